"""The shape of the noise, read from raw replicates: whether it is skewed, and centres for heavy tails.

Under symmetric noise a site's spread says nothing of which way its mean is off, so it may set the site's
weight, and a robust centre may stand for its mean. Under skewed noise both pull the fit toward the
median: the quiet sites are those that have not yet drawn from the long tail.
"""

from dataclasses import replace
from typing import Generic

import numpy as np
from scipy.special import chdtri, ndtri

from adabatch._checks import Array, BoolArray
from adabatch.outputs.summaries import AnyDesign

# These were set on the noises of `benchmarks/noise.py`, and on the spikes of `benchmarks/kinds.py`.
_LEAST_REPLICATES = 3
_LEAST_SITES = 3
# Residuals are weighted by 1/(1 + (z/_REACH)²), in median absolute deviations: about a t with ν = 4.
_REACH = 3.0
# A site's own spread is shrunk toward the typical one as if by this many replicates.
_PRIOR_REPLICATES = 4
# In standard errors. Symmetric noise passes it about once in a hundred.
_MOST_SKEW = 2.5
# The same for skew whose direction differs between sites; its statistic has the longer tail.
_MOST_MIXED_SKEW = 3.0
# The level of the test of equal spreads, which skew makes too bold.
_CHANCE = 1e-3
# Under Gaussian noise the centres are about 0.9 times as precise as the means.
_LEAST_GAIN = 1.05
# A site is wild if its centre is this many times as precise as its mean.
_WILD = 10.0
# An output with less weight than the first is all but ignored. A few spikes cannot pass `_MOST_SKEW`. So if
# the sum of such outputs keeps the second share of their size, it need only pass what two typos could give.
_IGNORED, _ONE_SIDED, _PAST_TYPOS = 0.1, 0.8, 1.5
# Spikes are rare if they are under this share of the outputs.
_RARE = 0.05


class Tails(Generic[AnyDesign]):
    """The raw replicates of the sites that have several, and that differ.

    Attributes:
        skewed: Whether the means lie to one side of the medians, or too far from the robust centres on
            either side; or the far outputs lie to one side.
    """

    def __init__(self, design: AnyDesign, varied: BoolArray) -> None:
        self._design = design
        known = np.bincount(design.raw_sites, minlength=len(design)) == design.counts
        self._chosen = chosen = known & (design.counts >= _LEAST_REPLICATES) & varied
        self.skewed = False
        if chosen.sum() < _LEAST_SITES:
            return
        rows = chosen[design.raw_sites]
        self._site, self._values = (np.cumsum(chosen) - 1)[design.raw_sites[rows]], design.raw_values[rows]
        self._counts, sds = design.counts[chosen], design.sds[chosen]
        medians = self._medians(self._values)
        self._deviations = np.abs(self._values - medians[self._site])
        drift = (design.means[chosen] - medians) * np.sqrt(self._counts) / sds
        self.skewed = bool(abs(drift.sum()) > _MOST_SKEW * np.linalg.norm(drift))
        self._find_centers(medians, self._medians(self._deviations))
        self.skewed = self.skewed or self._has_spikes() or self._mixed_skew() > _MOST_MIXED_SKEW

    @property
    def symmetric(self) -> bool:
        """Whether enough replicates were seen, and show no skew."""
        return not self.skewed and self._chosen.sum() >= _LEAST_SITES

    def spreads_differ(self) -> bool:
        """Whether they may, by Fligner and Killeen's test. A long tail alone makes the variances differ.

        A site's least deviation from its median is 0 or a twin of the next. It is left out, as with few
        replicates it would decide the test. Three replicates then leave too little to judge by.
        """
        from scipy.stats import rankdata  # It loads slowly, and the commands that fit nothing do without it.

        if np.median(self._counts) <= _LEAST_REPLICATES:
            return True
        kept = np.delete(np.lexsort((self._deviations, self._site)), np.cumsum(self._counts) - self._counts)
        scores = ndtri(0.5 + rankdata(self._deviations[kept]) / (2 * len(kept) + 2))
        totals = np.bincount(self._site[kept], scores - scores.mean())
        return bool(totals**2 @ (1 / (self._counts - 1)) > scores.var() * chdtri(len(totals) - 1, _CHANCE))

    def _find_centers(self, medians: Array, deviations: Array) -> None:
        """Each site's Student-t centre, by reweighting from its median."""
        site, counts, self._centers = self._site, self._counts, medians
        # Where most outputs tie, the median deviation is 0.
        typical = np.median(deviations) or np.median(self._design.sds[self._chosen])
        own = (counts - 2) / (counts - 2 + _PRIOR_REPLICATES)
        self._reach = _REACH * np.maximum(deviations, 0.1 * typical) ** own * typical ** (1 - own)
        for _ in range(6):
            self._residuals = self._values - self._centers[site]
            self._weights = 1 / (1 + (self._residuals / self._reach[site]) ** 2)
            pull = np.bincount(site, self._weights * self._residuals) / np.bincount(site, self._weights)
            self._centers = self._centers + pull
        self._far = self._residuals * (self._weights < _IGNORED)

    def _has_spikes(self) -> bool:
        """Whether the outputs that a centre ignores lie to one side. If rare, they move no median."""
        least = _PAST_TYPOS if self._one_sided() else _MOST_SKEW
        return bool(abs(self._far.sum()) > least * np.linalg.norm(self._far))

    def _one_sided(self) -> bool:
        return bool(abs(self._far.sum()) > _ONE_SIDED * np.abs(self._far).sum())

    def means_less_spikes(self) -> Array:
        """A spike raises both a site's mean and its variance, which would pass for a variance law.

        If the spreads differ anyway there may well be one, so the means stay whole. So they do if far
        outputs are common, as each site then has its share of them.
        """
        means = self._design.means.copy()
        rare = self.skewed and np.mean(self._far != 0) < _RARE
        if rare and self._one_sided() and not self.spreads_differ():
            means[self._chosen] -= np.bincount(self._site, self._far) / self._counts
        return means

    def _mixed_skew(self) -> float:
        """How far the squared gaps between means and centres pass what symmetry allows, in standard errors.

        Each gap is divided by the spread of its own terms, so heavy tails alone do not count.
        """
        site, weights = self._site, self._weights
        slope = np.maximum(np.bincount(site, weights * (2 * weights - 1)) / self._counts, 0.1)
        terms = self._residuals / self._reach[site] * (1 - weights / slope[site])
        terms /= np.sqrt(np.bincount(site, terms**2) + 1e-300)[site]
        excess = np.bincount(site, terms) ** 2 - 1
        return float(excess.sum() / np.sqrt(1 + 2 * (len(excess) - np.sum(terms**4))))

    def _medians(self, values: Array) -> Array:
        ordered, counts = values[np.lexsort((values, self._site))], self._counts
        starts = np.cumsum(counts) - counts
        return (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2

    def robust_summaries(self) -> tuple[AnyDesign, float]:
        """The design with each site's Student-t centre for its mean, and sums of squares to match.

        Also returns the factor by which the true variance of a replicate exceeds what those imply. The
        means stay unless the noise is symmetric and the centres are more precise.
        """
        design, chosen = self._design, self._chosen
        if not self.symmetric:
            return design, 1.0
        site, counts, centers, reach = self._site, self._counts, self._centers, self._reach
        residuals, weights = self._residuals, self._weights
        # The sandwich variance of an M-estimate, with its slope pooled over the sites.
        robust = np.bincount(site, (weights * residuals) ** 2) / np.mean(weights * (2 * weights - 1)) ** 2
        robust *= counts / (counts - 1.2)  # It runs low at few replicates.
        plain, scaled = design.sum_squares[chosen] / reach**2, robust / reach**2
        # A few wild sites do not make the tails heavy everywhere: the others then keep their means.
        wild = plain > _WILD * scaled
        heavy = plain[~wild].sum() > _LEAST_GAIN * scaled[~wild].sum() or wild.sum() > 2
        changed = wild | heavy
        index = np.flatnonzero(chosen)[changed]
        means, squares = design.means.copy(), design.sum_squares.copy()
        means[index], squares[index] = centers[changed], robust[changed]
        gain = max(1.0, float(plain.sum() / scaled.sum())) if heavy else 1.0
        return replace(design, means=means, sum_squares=squares), gain
