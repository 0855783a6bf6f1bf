"""Findings that also say how far off a fit may be: from a bias, failed calls or changes over time."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import fdtrc

from adabatch._checks import Array, BoolArray
from adabatch.answers.fitted import Finding, Fitted
from adabatch.outputs.intervals import censored_mean
from adabatch.outputs.outliers import ordinary_range
from adabatch.space.domain import Domain

# Each test raises a false alarm about this often.
_CHANCE = 1e-3
_LEAST_OUTPUTS = 16
# The noise is wrong past this ratio of variances, or below its inverse square.
_WRONG_NOISE = 2.5
# A fit that follows the noise shifts the contour by about this share of a site's standard error.
_BY_NOISE = 0.5
# A site is near the contour if the other sites put it within this many sds, or its own outputs do.
NEAR = 2.5
# In standard errors of the sum of all residuals.
BIASED = 4.0
# A bias is slight if it is under this share of the sites' distance from the threshold.
SLIGHT = 1e-3
# The worst that failed calls could hide is so many sds of the error that is allowed for.
_SDS_TO_THE_WORST = 1.5


def findings(part: Fitted, domain: Domain, suspect: bool) -> Iterator[Finding]:
    """`suspect` says that failed calls may hide outputs."""
    yield from _bias(part)
    yield from _biased_failures(part, domain) if suspect else ()
    yield from _changes_over_time(part)


def _near_the_contour(part: Fitted) -> BoolArray:
    """Flags for the design's sites that lie nearest, and together have a third of the calls."""
    gaps = np.abs(part.posterior.region.margin(part.posterior.site_means))
    return gaps <= np.quantile(gaps, 1 / 3, weights=part.told.design.counts, method="inverted_cdf")


def noise_ratio(part: Fitted, near: BoolArray) -> float:
    """The outputs' variance near the contour over the model's, if they plainly differ; and otherwise 1."""
    design = part.told.design
    chosen = near & (design.counts > 1)
    dof = design.counts[chosen] - 1
    # Between two values, the mean decides the spread.
    if dof.sum() < 50 or chosen.sum() < 5 or not design.profile.varied.any() or design.profile.values:
        return 1.0
    ratios = (design.sds[chosen] / np.maximum(part.noise_sds[chosen], 1e-150)) ** 2
    # Long tails raise the mean ratio and lower the median, so both must be off the same way.
    mean, median = float(dof @ ratios / dof.sum()), np.median(ratios)
    return mean if min(mean, median) > _WRONG_NOISE or max(mean, median) < _WRONG_NOISE**-2 else 1.0


def unmodelled_noise(part: Fitted) -> float:
    """The error of a fit near the contour that follows noise which it takes for signal, or else 0."""
    design = part.told.design
    near = _near_the_contour(part) & (design.counts > 1)
    if (ratio := noise_ratio(part, near)) <= 1:
        return 0.0
    return _BY_NOISE * float(np.median(design.sds[near] ** 2 / design.counts[near]) * (1 - 1 / ratio)) ** 0.5


def _hidden_by_failures(part: Fitted, sides: Sequence[int]) -> float:
    """How far the mean near the contour moves, if the failed calls there lay past the outputs on a side."""
    design, near, found = part.told.design, _near_the_contour(part), part.failures
    values, counts = np.unique(design.raw_values[near[design.raw_sites]], return_counts=True)
    gaps = np.abs(part.posterior.region.margin(part.posterior.mean(found.sites)))
    close = ~found.dead & (
        gaps <= np.abs(part.posterior.region.margin(part.posterior.site_means[near])).max()
    )
    rate = found.failed[close].sum() / max((found.failed + found.worked)[close].sum(), 1)
    if not (failed := round(counts.sum() * rate / max(1 - rate, 0.1))) or not len(values):
        return 0.0
    mean, reaches = values @ counts / counts.sum(), []
    for side in sides:
        own = (side * values)[::side], counts[::side]
        end = censored_mean(*own, failed) if len(values) > 2 else max(side * np.array(design.extremes))
        reaches.append(end - side * mean)
    return float(rate * max(reaches))


def _biased_failures(part: Fitted, domain: Domain) -> Iterator[Finding]:
    """Whether the rate of failure rises or falls with the mean, or with an input."""
    found = part.failures
    if found.failed.any() and (trend := found.trend(part.posterior.mean(found.sites))):
        worst, side = trend
        words = (
            f"Calls fail more often where {('the mean', *domain.names)[worst]} is "
            f"{'high' if side > 0 else 'low'}. If failing depends on the output, as a timeout does, the "
            "calls that finish are a biased sample. So the interval is widened, and under a probability the "
            'failed calls are misses, unless you say failed="ignore". Let them finish, or have them return a '
            "number on the side where they belong."
        )
        yield Finding(words, _hidden_by_failures(part, (1, -1) if worst else (side,)) / _SDS_TO_THE_WORST)


def _changes_over_time(part: Fitted) -> Iterator[Finding]:
    """An analysis of variance of the residuals by round, and of their trend."""
    design, (values, places, rounds, times) = part.told.design, part.told.timeline
    if part.exact or len(values) < _LEAST_OUTPUTS:
        return
    fitted = part.posterior.model.output(part.posterior.site_means)
    residuals = (values - fitted[places]) / np.maximum(part.noise_sds[places], 1e-150)
    # The calls at one site share the model's miss there, so a site counts once in each round.
    cells, first, cell, counts = np.unique(
        rounds * len(design) + places, return_index=True, return_inverse=True, return_counts=True
    )
    roots, group = np.sqrt(counts), np.unique(cells // len(design), return_inverse=True)[1]
    scores = (np.bincount(cell, residuals) / roots).clip(-4, 4)
    scores -= roots * (roots @ scores) / counts.sum()
    sizes = np.bincount(group, counts)
    shifts = np.bincount(group, roots * scores) / sizes
    dof = len(cells) - len(sizes)
    if len(sizes) < 2 or dof < 8:
        return
    # Where an event is rare, small cells tie or are clipped, and so look quieter than the large ones that
    # decide a round's mean. The model's noise is therefore the least.
    scale = max(np.square(scores - roots * shifts[group]).sum() / dof, 1.0)
    ages = roots * (times[first] - np.average(times[first], weights=counts))
    trend = ages @ scores / np.linalg.norm(ages)
    drifts = fdtrc(1, dof, trend**2 / scale) < _CHANCE
    if not drifts and fdtrc(len(sizes) - 1, dof, sizes @ shifts**2 / (len(sizes) - 1) / scale) >= _CHANCE:
        return
    # A place is known by the few rounds that went there, and those near the contour are the late ones.
    error = np.sqrt(sizes @ shifts**2 / sizes.sum()) * np.median(part.noise_sds[_near_the_contour(part)])
    advice = "The model takes the mean to be the same in every call, so the interval is widened by that much."
    if drifts:
        words = (
            f"The outputs drift {'up' if trend > 0 else 'down'} over the calls. {advice} Find what changes."
        )
    else:
        words = (
            f"The outputs shift from round to round, as if each were run on another day. {advice} "
            "Remove what the calls of a round share, such as a seed, a batch or a calibration."
        )
    yield Finding(words, float(error))


def advice_on_fit(part: Fitted) -> str:
    if not part.chosen:
        return 'Try model="auto".'
    return (
        "More calls will help. If the mean jumps, or changes fast over part of an input's range, "
        "narrow that range."
    )


def spreads_of_sums(part: Fitted, misses: Array) -> Array:
    """The errors of the sites' sums. Sites that tie, as all have missed a rare event, take the model's."""
    design, profile = part.told.design, part.told.design.profile
    tied = ~profile.varied & bool(profile.values or profile.tie_squares)
    return np.fmax(np.abs(misses), part.noise_sds * np.sqrt(design.counts) * tied)


def _bias(part: Fitted) -> Iterator[Finding]:
    design = part.told.design
    if part.exact or not part.goal.limited or np.isfinite(ordinary_range(design, part.thresholds)).any():
        return
    misses = design.counts * (design.means - part.posterior.model.output(part.posterior.site_means))
    matters = SLIGHT * design.counts.sum() * np.median(part.thresholds.distance(design.means))
    if abs(misses.sum()) > max(BIASED * np.linalg.norm(spreads_of_sums(part, misses)), matters):
        words = (
            f"The outputs lie {'above' if misses.sum() > 0 else 'below'} the fitted mean far more than "
            "chance explains, as when rare large outputs decide the mean. The interval is widened by that "
            f"much. {advice_on_fit(part)}"
        )
        near = _near_the_contour(part)
        yield Finding(words, float(abs(misses[near].sum()) / design.counts[near].sum()))
