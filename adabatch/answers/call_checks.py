"""Findings about the calls themselves: which of them fail, and whether the simulator changes over time."""

from collections.abc import Iterator

import numpy as np
from scipy.special import fdtrc, ndtr
from scipy.stats import rankdata

from adabatch._checks import Array
from adabatch.answers.fitted import Fitted
from adabatch.space.domain import Domain

# Each test raises a false alarm about this often.
_CHANCE = 1e-3
_LEAST_FAILURES = 5
_LEAST_OUTPUTS = 16


def biased_failures(part: Fitted, domain: Domain) -> Iterator[str]:
    """A score test of whether the rate of failure rises or falls with the mean, or with an input."""
    found = part.failures
    sites, failed = found.sites[~found.dead], found.failed[~found.dead]
    calls = failed + found.worked[~found.dead]
    if failed.sum() < _LEAST_FAILURES:
        return
    rate = failed.sum() / calls.sum()
    ranks = rankdata(np.column_stack([part.posterior.mean(sites), sites]), axis=0)
    ranks -= np.average(ranks, axis=0, weights=calls)
    excess = failed - rate * calls
    spreads = calls @ ranks**2
    # Calls that fail together, as in an outage, scatter about the trend more than a binomial law says.
    scatter = excess[:, None] - calls[:, None] * ranks * (excess @ ranks) / (spreads + 1e-300)
    leverages = (calls[:, None] * ranks**2 / (spreads + 1e-300)).clip(max=0.9)
    variances = np.maximum(
        rate * (1 - rate) * spreads, np.square(scatter * ranks / (1 - leverages)).sum(axis=0)
    )
    scores = excess @ ranks / np.sqrt(variances + 1e-300)
    chances = 4 * ndtr(-np.abs(scores)) * np.append(1, np.full(domain.dimension, domain.freedom))
    if chances.min() < _CHANCE:
        worst = 0 if chances[0] < _CHANCE else int(chances.argmin())
        yield (
            f"Calls fail more often where {('the mean', *domain.names)[worst]} is "
            f"{'high' if scores[worst] > 0 else 'low'}. If failing depends on the output, as a timeout does, "
            "the calls that finish are a biased sample, and the set is wrong. Let them finish, or have them "
            "return a number on the side where they belong."
        )


def changes_over_time(part: Fitted, sds: Array) -> Iterator[str]:
    """An analysis of variance of the residuals by round, and of their trend. `sds` are the sites' noise."""
    design, (values, places, rounds, times) = part.told.design, part.told.timeline
    if part.exact or len(values) < _LEAST_OUTPUTS:
        return
    fitted = part.posterior.model.output(part.posterior.site_means)
    residuals = (values - fitted[places]) / np.maximum(sds[places], 1e-150)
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
    advice = "The model takes the mean to be the same in every call, so the interval is too narrow."
    if fdtrc(1, dof, trend**2 / scale) < _CHANCE:
        yield f"The outputs drift {'up' if trend > 0 else 'down'} over the calls. {advice} Find what changes."
    elif fdtrc(len(sizes) - 1, dof, sizes @ shifts**2 / (len(sizes) - 1) / scale) < _CHANCE:
        yield (
            f"The outputs shift from round to round, as if each were run on another day. {advice} "
            "Remove what the calls of a round share, such as a seed, a batch or a calibration."
        )
