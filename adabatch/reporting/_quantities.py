"""The figures of a run that a report averages."""

import math

#: Each one's key in a run's result, and its name on a page. A user's own metric goes by its key.
QUANTITIES = {
    "error_rate": "Error rate",
    "value": "Option value",
    "sites": "Sites",
    "rounds": "Rounds",
    "calls": "Calls",
    "seconds": "Seconds",
    "expected_error": "Expected error",
    "volume": "Volume",
    "std_error": "Monte Carlo s.e.",
    "upper_bound": "Upper bound",
    "failed": "Failed calls",
    "f1": "F1",
    "inside": "Estimated set's volume",
    "cost": "Cost of the pick",
    "true_volume": "True volume",
    "cpu_seconds": "CPU seconds",
    "precision": "Precision",
    "recall": "Recall",
    "coverage": "Coverage",
}
#: Settings are ranked by the first of these that their runs have.
RANKING = ("error_rate", "value", "expected_error")
_SHARES = ("error_rate", "expected_error", "volume", "f1", "inside", "true_volume", "precision", "recall")
_OF_ANY_SIGN = ("value", "upper_bound", "cost")


def title(quantity: str) -> str:
    return QUANTITIES.get(quantity, quantity)


def limits(quantity: str) -> tuple[float, float]:
    """The least and the most that it can be."""
    if quantity in _SHARES:
        return 0, 1
    return 0 if quantity in QUANTITIES and quantity not in _OF_ANY_SIGN else -math.inf, math.inf
