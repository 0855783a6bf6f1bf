"""The mean over paths, and whether its standard error can be believed."""

import math

from torch import Tensor

# A standard error must rest on so many paths, or this share of a small sample. Ordinary options have over
# 500 in 100,000; the heavy-tailed calls whose brackets missed had under 20.
_LEAST_PATHS, _LEAST_SHARE = 30, 0.01
# A mean gain of so many standard errors is no chance, even among a thousand that are tested.
_DRIFT_ERRORS = 5.5
_ROUNDING = 1e-9


def mean_and_error(values: Tensor) -> tuple[float, float]:
    return values.mean().item(), values.std().item() / math.sqrt(len(values))


def rests_on_few(values: Tensor) -> bool:
    """Whether a few of `n` values carry all their variance, so that rarer ones could move the mean far.

    With deviations `d`, as many as `(Σd²)² / Σd⁴` do. Of `n x m` values, any column counts.
    """
    mean = values.mean(0)
    largest = (values - mean).abs().amax(0)
    squares = ((values - mean) / largest).square()
    carrying = squares.sum(0).square() / squares.square().sum(0)
    few = carrying < min(_LEAST_PATHS, _LEAST_SHARE * len(values))
    return bool((few & (largest > _ROUNDING * mean.abs())).any())


def refuse_a_gain(gains: Tensor, scale: Tensor) -> None:
    """Of `n` or `n x m` gains from trading prices that a process asserts to be martingales.

    Args:
        scale: Beside which a gain may be rounding.
    """
    mean, error = gains.mean(0), gains.std(0) / math.sqrt(len(gains))
    if (mean.abs() > _DRIFT_ERRORS * error + _ROUNDING * scale).any():
        raise ValueError(
            "Trading the process's prices gains on average, so they do not grow at the rate less their "
            "dividend, and a hedge would bias the price. Mend the drift; or list only such prices in traded; "
            "or set dividend to None, as for a price that reverts to a mean."
        )
