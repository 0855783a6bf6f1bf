"""Each site's centre under a Student-t likelihood on its raw replicates.

Under symmetric heavy tails this is far less variable than the site's mean. Under skewed noise it
estimates something nearer the median, which is the wrong target, so the means are then kept.
"""

from dataclasses import replace

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch.design import Design

_LEAST_REPLICATES = 3
# Residuals are weighted by 1/(1 + (z/_REACH)²), in median absolute deviations: about a t with ν = 4.
_REACH = 3.0
# A site's own spread is shrunk toward the typical one as if by this many replicates.
_PRIOR_REPLICATES = 4
_MOST_SKEW = 2.5


def _medians(values: Array, site: IntArray, counts: IntArray) -> Array:
    ordered, starts = values[np.lexsort((values, site))], np.cumsum(counts) - counts
    return (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2


def robust_summaries(design: Design) -> tuple[Design, float]:
    """The design with robust centres for means, and sums of squares that give their variances.

    Also returns the factor by which the true variance of a replicate exceeds those. It is 1, and the
    design is unchanged, unless the centres are the more precise and show no drift from the means.
    """
    known = np.bincount(design.raw_sites, minlength=len(design)) == design.counts
    chosen = known & (design.counts >= _LEAST_REPLICATES) & (design.sum_squares > 0)
    if chosen.sum() < 3:
        return design, 1.0
    rows = chosen[design.raw_sites]
    site, values = (np.cumsum(chosen) - 1)[design.raw_sites[rows]], design.raw_values[rows]
    counts, means, squares = design.counts[chosen], design.means[chosen], design.sum_squares[chosen]
    centers = _medians(values, site, counts)
    deviations = _medians(np.abs(values - centers[site]), site, counts)
    if not np.quantile(deviations, 0.25) > 0:
        return design, 1.0  # Outputs that mostly tie are discrete, not heavy-tailed.
    typical, own = np.median(deviations), (counts - 2) / (counts - 2 + _PRIOR_REPLICATES)
    reach = _REACH * np.maximum(deviations, 0.1 * typical) ** own * typical ** (1 - own)
    for _ in range(6):
        residuals = values - centers[site]
        weights = 1 / (1 + (residuals / reach[site]) ** 2)
        centers = centers + np.bincount(site, weights * residuals) / np.bincount(site, weights)
    # The sandwich variance of an M-estimate, with the slope pooled over the sites.
    robust = np.bincount(site, (weights * residuals) ** 2) / np.mean(weights * (2 * weights - 1)) ** 2
    gain = float(np.average(squares / robust, weights=counts - 1))
    drift = (means - centers) * np.sqrt(counts * (counts - 1) / squares)
    if gain <= 1 or abs(drift.sum()) > _MOST_SKEW * np.linalg.norm(drift):
        return design, 1.0
    new_means, new_squares = design.means.copy(), design.sum_squares.copy()
    new_means[chosen], new_squares[chosen] = centers, robust
    return replace(design, means=new_means, sum_squares=new_squares), gain
