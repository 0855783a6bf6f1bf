"""At which arrival and service rates does the mean wait in a SimPy queue pass half a minute?"""

import numpy as np
import simpy

import adabatch

LIMIT = 0.5


def mean_wait(rates, rng, customers=300, warm_up=50):
    arrival, service = rates
    environment, waits = simpy.Environment(), []
    counter = simpy.Resource(environment)

    def customer():
        arrived = environment.now
        with counter.request() as turn:
            yield turn
            waits.append(environment.now - arrived)
            yield environment.timeout(rng.exponential(1 / service))

    def street():
        for _ in range(customers):
            yield environment.timeout(rng.exponential(1 / arrival))
            environment.process(customer())

    environment.process(street())
    environment.run()
    return np.mean(waits[warm_up:])


if __name__ == "__main__":
    bounds = {"arrivals per minute": (0.4, 1.4), "services per minute": (1.6, 2.6)}
    result = adabatch.estimate(mean_wait, bounds, LIMIT, budget=800, model="hetgp", workers=2)
    print(result)
    result.plot().savefig("queue.png")

    # For an M/M/1 queue the mean wait has a closed form.
    rates = np.random.default_rng(0).uniform(*np.transpose(list(bounds.values())), size=(10_000, 2))
    arrival, service = rates.T
    exact = arrival / (service * (service - arrival)) >= LIMIT
    print(f"Against the closed form: error rate {np.mean(result.contains(rates) != exact):.3f}")
