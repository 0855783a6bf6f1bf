"""Which staffing keeps a clinic's mean wait under five minutes? Two of the three inputs are whole numbers."""

import numpy as np
import simpy

import adabatch

BOUNDS = {"arrivals": (0.2, 1.0), "nurses": adabatch.Integer(1, 5), "doctors": adabatch.Integer(2, 12)}
PATIENTS, NURSE_MINUTES, DOCTOR_MINUTES = 100, 3, 8


def waits(arrivals, nurses, doctors, rng):
    """One day: patients arrive at random, and each waits for a nurse and then for a doctor."""
    clinic, waited = simpy.Environment(), np.zeros(PATIENTS)
    stages = [
        (simpy.Resource(clinic, nurses), NURSE_MINUTES),
        (simpy.Resource(clinic, doctors), DOCTOR_MINUTES),
    ]

    def patient(index, arrival):
        yield clinic.timeout(arrival)
        for staff, minutes in stages:
            joined = clinic.now
            with staff.request() as turn:
                yield turn
                waited[index] += clinic.now - joined
                yield clinic.timeout(rng.exponential(minutes))

    for index, arrival in enumerate(np.cumsum(rng.exponential(1 / arrivals, PATIENTS))):
        clinic.process(patient(index, arrival))
    clinic.run()
    return waited


def mean_wait(arrivals, nurses, doctors, rng):
    return waits(arrivals, nurses, doctors, rng).mean()


if __name__ == "__main__":
    result = adabatch.estimate(mean_wait, BOUNDS, adabatch.Below(5), budget=800)
    print(result)
    for doctors in (5, 7, 9):
        (most, low, high), *_ = result.crossings("arrivals", at={"nurses": 3, "doctors": doctors})
        print(
            f"3 nurses and {doctors} doctors cope with {most:.2f} arrivals a minute ({low:.2f} to "
            f"{high:.2f})."
        )
    print("Expected error:", result.expected_error())
