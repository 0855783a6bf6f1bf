"""The cheapest staffing that keeps the mean wait in `clinic.py` under five minutes."""

from clinic import BOUNDS, mean_wait

import adabatch

if __name__ == "__main__":
    bounds = BOUNDS | {"arrivals": 0.6}
    result = adabatch.estimate(
        mean_wait, bounds, adabatch.Below(5), budget=500, minimize="40 * nurses + 110 * doctors"
    )
    print(result)
    print("Safe ranges:", result.ranges())
    mean, low, high = result.best().estimates["y"]
    print("With that staff, the mean wait is at most", high)
