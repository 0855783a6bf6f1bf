"""The cheapest staffing with which 95% of the patients in `clinic.py` wait at most a quarter of an hour."""

from clinic import BOUNDS, waits

import adabatch


def day(arrivals, nurses, doctors, rng):
    return {"wait": adabatch.Items(waits(arrivals, nurses, doctors, rng))}


if __name__ == "__main__":
    bounds, limit = BOUNDS | {"arrivals": 0.6}, {"wait": adabatch.Below(15, probability=0.95)}
    result = adabatch.estimate(day, bounds, limit, budget=800, minimize="40 * nurses + 110 * doctors")
    print(result)
    curve = result.trade_off([2, 5, 10, 15, 30])
    curve.plot().savefig("trade_off.png")
    for minutes, pick in curve:
        print(f"Within {minutes:g} minutes:", pick and f"{pick.setting} costs {pick.cost:g}")
    print("The share of patients that fresh calls vouch for:", result.best().estimates["wait"][1])
