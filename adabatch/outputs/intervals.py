"""Confidence bounds on a mean from the outputs at one site, with no model.

No such bound holds for every law, as a rare output may be of any size. So each assumes how far out one more
output could lie, and is that of a Bayesian bootstrap with this output added. For outputs of two values that
is Clopper and Pearson's exact bound. A call that failed is such an output too: one that nobody saw.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaincinv, ndtri, stdtrit

from adabatch._checks import Array, IntArray
from adabatch._digits import last_place

# One more output lies past the largest by the ratio of that to the sixth largest, to this power. Both were
# set on log-normal and Pareto laws, with 30 and 240 outputs.
_TOP, _REACH = 6, 0.85
# Beside outputs that tie, a rare one of which nothing is known lies so many times as far as the limit.
_UNSEEN = 100
# Summaries hide their skew, so their bounds are wider by this over the root of their count. That is enough
# for a log-normal law with a σ of 1.5.
_HIDDEN_SKEW = 10.0
# Beside them, a failed call lies so many sds out.
_HIDDEN_REACH = 6.0
# Past a cut, a tail reaches this many times as far as an exponential one. A log-normal's with σ = 1 does.
_LONGER_TAIL = 1.6
_PASS_FAIL = (0.0, 1.0), (0.0, 100.0)


@dataclass(frozen=True)
class Sample:
    """Finite outputs at one site, each the mean of `counts` calls, with what is known beside them.

    Attributes:
        limits: The values that their mean is set against.
        two_values: The only ones that they can take, if that is known.
        extremes: The least and the greatest output at other sites, if there are any.
        ends: How far out one more could lie, where that is known and the outputs do not show it.
        failed: The calls besides that gave no value, and may have hidden the worst.
    """

    values: Array
    counts: IntArray
    sum_squares: Array
    limits: tuple[float, ...] = ()
    two_values: tuple[float, float] | None = None
    extremes: tuple[float, float] | None = None
    ends: tuple[float, float] | None = None
    failed: int = 0

    @classmethod
    def of(cls, values: Array) -> "Sample":
        return cls(values, np.ones(len(values), dtype=np.int64), np.zeros(len(values)))

    def __getitem__(self, index: np.ndarray) -> "Sample":
        rows = {name: getattr(self, name)[index] for name in ("values", "counts", "sum_squares")}
        return replace(self, **rows)

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    @property
    def mean(self) -> float:
        return float(self.values[0] + self.counts @ (self.values - self.values[0]) / self.size)

    @property
    def sd(self) -> float:
        squares = self.sum_squares.sum() + self.counts @ (self.values - self.mean) ** 2
        return math.sqrt(squares / max(self.size - 1, 1))

    @property
    def ties(self) -> bool:
        """Whether all are equal, but for rounding."""
        return self.sd <= 1e-12 * abs(self.mean)


class Bounds(NamedTuple):
    """`assumes` ends a sentence that begins "That assumes", where there is more to say than usual."""

    low: float
    high: float
    assumes: str = ""


def mean_bounds(sample: Sample, risk: float) -> Bounds:
    """Each side fails with about this risk at most."""
    mean, n = sample.mean, sample.size
    student = -float(stdtrit(max(n - 1, 1), risk)) * sample.sd / n**0.5
    if (outputs := _outputs(sample)) is None:
        width = student * (1 + _HIDDEN_SKEW / n**0.5)
        width += _HIDDEN_REACH * sample.sd * sample.failed / (n + sample.failed)
        return Bounds(
            mean - width, mean + width, "no more skew than the bounds leave room for, which summaries hide"
        )
    values, counts = outputs
    known, assumes = sample.two_values, ""
    if sample.ends:
        ends = sample.ends
    elif known is not None and np.isin(values, known).all():
        ends = known
    elif len(values) == 1:
        ends = _unseen(sample, -1), _unseen(sample, 1)
        assumes = (
            f"that any rare other output lies between {ends[0]:.4g} and {ends[1]:.4g}, as all were equal"
        )
    elif tuple(values) in _PASS_FAIL:
        ends = values[0], values[1]
    else:
        ends = -_one_more(-values[::-1], counts[::-1]), _one_more(values, counts)
    if (
        len(values) == 2
        and known is None
        and sample.extremes
        and all(not values[0] <= at <= values[1] for at in sample.limits)
    ):
        # Two values say as little as one of how far a third could lie, and other sites have shown some.
        ends = min(ends[0], _unseen(sample, -1)), max(ends[1], _unseen(sample, 1))
    failed, continuous = sample.failed, len(values) > 2 and not sample.ends
    sides = (-values[::-1], counts[::-1], -ends[0]), (values, counts, ends[1])
    low, high = (_upper(*_with_failed(*side, failed, continuous), risk) for side in sides)
    low = -low
    if len(values) > 2 or (len(values) == 2 and ends != tuple(values)):
        # A few outputs can lie close together by chance.
        low, high = min(low, mean - student), max(high, mean + student)
    return Bounds(low, high, assumes)


def _outputs(sample: Sample) -> tuple[Array, IntArray] | None:
    """The distinct outputs and how often each came; `None` if summaries hide them."""
    if sample.ties:
        return np.array([sample.mean]), np.array([sample.size])
    if not sample.sum_squares.any():
        values, which = np.unique(sample.values, return_inverse=True)
        return values, np.bincount(which, sample.counts).astype(np.int64)
    n, sds = sample.counts, np.sqrt(sample.sum_squares / np.maximum(sample.counts - 1, 1))
    for low, high in [sample.two_values] if sample.two_values else _PASS_FAIL:
        # Between two values the mean decides the sd, whether that was divided by n or by n - 1.
        hits = np.rint(n * (sample.values - low) / (high - low)).clip(0, n)
        spread = (high - low) * np.sqrt(hits * (n - hits) / n)
        rounding = np.minimum(last_place(np.array([sample.values, sds])), 0.1 * (high - low)) / 2
        rounding = rounding * (n > 1) + 1e-6 * (high - low)
        right_mean = np.abs(low + hits / n * (high - low) - sample.values) <= rounding[0]
        right_sd = (spread / np.sqrt(n) - rounding[1] <= sds) & (
            sds <= spread / np.sqrt(np.maximum(n - 1, 1)) + rounding[1]
        )
        if (right_mean & right_sd).all():
            return np.array([low, high]), np.array([sample.size - hits.sum(), hits.sum()], dtype=np.int64)
    return None


def _unseen(sample: Sample, side: int) -> float:
    """How far out on one side a rare output could lie, beside outputs that all tie."""
    value = sample.mean
    gaps = [side * (limit - value) for limit in sample.limits]
    gap = min((gap for gap in gaps if gap >= 0), default=None)
    if gap is None:
        return value + side * (abs(value) or 1.0)  # No limit lies that way.
    far = _UNSEEN * gap or abs(value) or 1.0
    seen = [step for end in sample.extremes or () if (step := side * (end - value)) > gap]
    return value + side * min([far, *seen])


def _with_failed(
    values: Array, counts: IntArray, more: float, failed: int, continuous: bool
) -> tuple[Array, IntArray, float]:
    """Rising values with a stand-in for the failed calls, their counts, and where one `more` could lie."""
    if not failed:
        return values, counts, more
    stand_in = censored_mean(values, counts, failed) if continuous else more
    return np.append(values, stand_in), np.append(counts, failed), max(more, stand_in)


def censored_mean(values: Array, counts: IntArray, failed: int) -> float:
    """That of outputs which were cut off at the largest of these rising values, by an exponential tail.

    Its scale is the total by which the top `k` and the failed pass the next, over `k`, plus a standard error.
    """
    from_top = np.cumsum(counts[::-1])
    first = int(np.searchsorted(from_top, min(max(_TOP, 2 * failed), from_top[-1] / 2)))
    top = slice(len(values) - min(first + 1, len(values) - 1), None)
    base, k = values[top.start - 1], counts[top].sum()
    scale = (counts[top] @ (values[top] - base) + failed * (values[-1] - base)) / k
    return float(values[-1] + _LONGER_TAIL * scale * (1 + k**-0.5))


def _one_more(values: Array, counts: IntArray) -> float:
    """As far past the largest of these rising values as the top of them suggests."""
    if len(values) == 2 and (counts[-1] > 1 or values[-1] == 0):
        return float(values[-1])
    ranks = np.cumsum(counts)
    median = values[np.searchsorted(ranks, ranks[-1] / 2)]
    above = int(counts[values > median].sum())
    if not above:
        # Most outputs are the largest, which is then a ceiling; but a few outputs show little.
        return float(values[-1] + (values[-1] - values[0]) * (counts[-1] < _TOP))
    top, lesser = (
        values[-1] - median,
        values[np.searchsorted(ranks, ranks[-1] + 1 - min(_TOP, (above + 1) // 2))] - median,
    )
    return float(median + top * (top / lesser) ** _REACH * max(1, 2 * _TOP / above))


def _upper(values: Array, counts: IntArray, more: float, risk: float) -> float:
    """The mean under Dirichlet weights on these outputs and one `more` passes this with the chance `risk`."""
    values, counts = np.append(values[counts > 0], more), np.append(counts[counts > 0], 1)
    low, width = values[0], more - values[0]
    if not width:
        return float(more)
    unit = (values - low) / width
    if np.isin(unit, (0, 1)).all():
        return float(low + width * betaincinv(counts @ unit, counts @ (1 - unit), 1 - risk))

    def mean_at(tilt: float) -> tuple[float, Array]:
        weights = counts / (1 - tilt * unit)
        return weights @ unit / weights.sum(), weights

    def excess(log_gap: float) -> float:
        """Barndorff-Nielsen's saddlepoint approximation to the normal score, less the one wanted."""
        _, weights = mean_at(-math.expm1(log_gap))
        ratios = weights / counts * (counts.sum() / weights.sum())
        root = math.sqrt(max(-2 * counts @ np.log(ratios), 1e-300))
        return root + math.log(math.sqrt(counts @ (ratios - 1) ** 2) / root) / root + float(ndtri(risk))

    near = -0.05 / math.sqrt(counts.sum())
    log_gap = (
        near if excess(near) >= 0 else -30.0 if excess(-30.0) <= 0 else brentq(excess, -30.0, near, rtol=1e-6)
    )
    return float(low + width * mean_at(-math.expm1(log_gap))[0])
