"""Sites that no smooth model of the finite outputs can place: they fail, give infinity, or tie at a limit."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, xlogy
from scipy.stats import rankdata

from adabatch._checks import MAX_SITES, Array, BoolArray, IntArray
from adabatch.design import Design, locate
from adabatch.outputs.profile import Kind
from adabatch.outputs.summaries import Crashed
from adabatch.space.spacing import even_keys

_NEIGHBOURS = 6
# The log likelihood by which dead sites must beat one rate of failure. Chance passes it once in 500.
_CLUSTERED = 4.0
# So many sites must fail on a second visit, and none recover, before one visit is trusted.
_WITNESSES = 5
# A trend in the failures takes so many of them, and is seen by chance this often.
_LEAST_FAILURES, _CHANCE = 5, 1e-3
# A site is clear of infinities if its nearest calls, enough to expect so many, have none. If under this share
# of the sites is, that is chance.
_EXPECTED, _CLEAR_SHARE = 6, 0.1
# No more neighbours than this are searched for those calls.
_MOST_NEIGHBOURS = 256
# A plateau has at least so many sites, and with noise so many calls that repeat another there.
FLAT_SITES, _FLAT_REPEATS = 3, 6


def _always(unit: Array, odd: IntArray, usual: IntArray) -> BoolArray:
    """Flags for the sites where all calls are odd, and not by chance.

    A site is so about as often as its neighbours are, and any other has odd calls at one rate: EM.
    """
    suspect = usual == 0
    near = KDTree(unit).query(unit, list(range(2, min(_NEIGHBOURS + 2, len(unit) + 1))))[1]

    def log_luck(rate: float) -> Array:
        return xlogy(odd, rate) + xlogy(usual, 1 - rate)

    dead = suspect * 0.5
    for _ in range(30):
        flakes = (1 - dead) @ odd
        luck = log_luck((flakes + 0.1) / (flakes + usual.sum() + 1))
        prior = (dead[near].sum(axis=1) + 3 / len(unit)) / (near.shape[1] + 0.5 + 3 / len(unit))
        mixed = np.logaddexp(np.log1p(-prior) + luck, np.where(suspect, np.log(prior), -np.inf))
        dead = np.exp(np.where(suspect, np.log(prior) - mixed, -np.inf))
    gain = mixed.sum() - log_luck(odd.sum() / (odd + usual).sum()).sum()
    return (dead > 0.5) & (gain > _CLUSTERED)


def _sometimes(unit: Array, odd: IntArray, calls: IntArray, stray: BoolArray) -> BoolArray:
    """Flags for the sites that give odd calls now and then, as the `stray` ones have, though they have not.

    A site is clear once the calls nearest to it have none, and are so many that they would.
    """
    near = KDTree(unit).query(unit, list(range(1, min(_MOST_NEIGHBOURS, len(unit)) + 1)))[1]
    seen, made = odd[near].cumsum(axis=1), calls[near].cumsum(axis=1)
    if not (seen[stray, -1] >= 2).any():
        return stray
    # From one odd call to the next, there are about so many calls.
    second = (seen[stray] >= 2).argmax(axis=1)
    apart = np.median((made[stray] / seen[stray].clip(2))[np.arange(len(second)), second])
    enough = np.minimum((made < _EXPECTED * 2 * apart).sum(axis=1), near.shape[1] - 1)
    prone = seen[np.arange(len(unit)), enough] > 0
    return prone | (np.mean(~prone) < _CLEAR_SHARE)


class Failures:
    """Every site of one quantity: those of its design, and then those that never gave it.

    Of a large log, it holds only a sample.

    Attributes:
        worked: The calls at each site that gave a finite output; `failed` counts the others.
        outputs: What the failed calls there mostly gave: NaN, or an infinity.
        dead: Flags for the sites that always fail, or whose mean is infinite. Failures must cluster for that.
        sometimes_infinite: For an infinity that comes among finite outputs, how often each site gave it, and
            its rate where it comes.
    """

    def __init__(
        self, design: Design, crashed: Crashed, to_unit: Callable[[Array], Array], suspect: bool = True
    ) -> None:
        """Unless calls are `suspect`, an infinity among finite outputs is only a failure."""
        self.design, self._to_unit = design, to_unit
        self.sometimes_infinite: dict[float, tuple[IntArray, float]] = {}
        if not len(crashed.points) and len(design) <= MAX_SITES:
            self.sites, self.worked, self.failed = design.sites, design.counts, np.zeros_like(design.counts)
            self.outputs, self.dead = np.full(len(design), np.nan), np.zeros(len(design), dtype=bool)
            return
        signs = Design.from_rows(crashed.points, np.sign(np.nan_to_num(crashed.values)))
        place = locate(design.sites, signs.sites)
        self.sites = np.concatenate([design.sites, signs.sites[place < 0]])
        place[place < 0] = np.arange(len(design), len(self.sites))
        self.worked = np.pad(design.counts, (0, len(self.sites) - len(design)))
        self.failed, self.outputs = np.zeros_like(self.worked), np.full(len(self.sites), np.nan)
        self.failed[place] = signs.counts
        self.outputs[place] = np.where(np.abs(signs.means) > 0.5, np.copysign(np.inf, signs.means), np.nan)
        if len(self.sites) > MAX_SITES:
            kept = _sample(self.worked + self.failed)
            self.sites, self.outputs = self.sites[kept], self.outputs[kept]
            self.worked, self.failed = self.worked[kept], self.failed[kept]
        self.dead = np.zeros(len(self.sites), dtype=bool)
        if len(design) and not self.worked.all():
            self.dead = _always(to_unit(self.sites), self.failed, self.worked)
        for infinity in (-np.inf, np.inf) if suspect and len(design) else ():
            self._mind_strays(crashed.points[crashed.infinite & (crashed.values == infinity)], infinity)

    def _mind_strays(self, points: Array, infinity: float) -> None:
        """One infinite output makes a mean infinite, however many are finite."""
        infinite = np.bincount(locate(self.sites, points) + 1, minlength=len(self.sites) + 1)[1:]
        stray = (infinite > 0) & ~self.dead
        # The first few sites of a region that is always infinite do not cluster yet.
        if not (self.worked[stray].any() or stray.sum() >= _WITNESSES):
            return
        calls, prone = self.worked + self.failed, stray
        if self.design.profile.kind is not Kind.NOISE_FREE or self.worked[stray].any():
            prone = _sometimes(self._to_unit(self.sites), infinite, calls, stray) & ~self.dead
        rate = infinite[prone].sum() / calls[prone].sum()
        # In many inputs no site has near neighbours, but a trend still shows that some are clear.
        means = np.append(self.design.means, np.median(self.design.means))[
            locate(self.design.sites, self.sites)
        ]
        some_finite = self.worked[prone].any()
        if (prone | self.dead).all() and self.trend(means):
            prone, rate = stray, min(2 * rate, 1.0)
        self.dead, self.outputs[prone] = self.dead | prone, infinity
        if some_finite:
            self.sometimes_infinite[infinity] = infinite, rate

    @property
    def rate(self) -> float:
        """The share of calls that fail by chance."""
        return float(self.failed[~self.dead].sum() / max((self.failed + self.worked)[~self.dead].sum(), 1))

    def trend(self, means: Array) -> tuple[int, int] | None:
        """A score test of whether the rate of failure follows the sites' `means`, or else an input.

        It gives 0 for the means or the input's number from 1, and the sign; `None` if chance explains it.
        """
        alive = ~self.dead
        failed, calls = self.failed[alive], (self.failed + self.worked)[alive]
        if failed.sum() < _LEAST_FAILURES:
            return None
        rate, inputs = self.rate, self.sites.shape[1]
        ranks = rankdata(np.column_stack([means, self.sites])[alive], axis=0)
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
        tests = np.append(1, np.full(inputs, max(np.count_nonzero(spreads[1:]), 1)))
        chances = 4 * ndtr(-np.abs(scores)) * tests
        worst = 0 if chances[0] < _CHANCE else int(chances.argmin())
        return (worst, 1 if scores[worst] > 0 else -1) if chances[worst] < _CHANCE else None

    def as_misses(self) -> Design:
        """A design of passes and fails, with the failed calls among the fails if those follow a trend.

        They follow no mean here, as a site whose calls all failed has none.
        """
        if len(self.design) > MAX_SITES or not self.trend(np.zeros(len(self.sites))):
            return self.design
        missed = ~self.dead & (self.failed > 0)
        points = self.sites[missed].repeat(self.failed[missed], axis=0)
        return self.design.merge(Design.from_rows(points, np.zeros(len(points))))

    def worth_retrying(self, visits: IntArray) -> Array:
        """The sites that have only failed, in one round. An outage or bad luck does not last to the next."""
        suspect = self.worked == 0
        settled = np.count_nonzero(suspect & (visits > 1)) >= _WITNESSES and not self.failed[~suspect].any()
        return self.sites[suspect & (visits < 2) & ~(self.dead & settled)]

    def plateaus(self, levels: Iterable[float], exact: bool) -> Iterable[tuple[float, Array, Array]]:
        """Each level at which some sites' outputs all tie, those sites, and the others."""
        for level in levels:
            if np.count_nonzero(self.design.means == level) >= FLAT_SITES:
                design = self._sampled
                if (flat := self._flat(design, level, exact)).any():
                    yield level, design.sites[flat], design.sites[~flat]

    @cached_property
    def _sampled(self) -> Design:
        design = self.design
        return design if len(design) <= MAX_SITES else design.take(_sample(design.counts))

    def _flat(self, design: Design, level: float, exact: bool) -> BoolArray:
        flat = (design.means == level) & ~design.profile.varied
        if exact or flat.sum() < FLAT_SITES:
            return flat & (flat.sum() >= FLAT_SITES)
        repeats = (design.counts[flat] - 1).sum()
        ties = np.bincount(design.raw_sites, design.raw_values == level, len(design)).astype(np.int64)
        ties[flat] = design.counts[flat]
        # Counts meet a level by chance. What is measured does not, unless that level is its floor or ceiling.
        values, copies = np.unique(design.raw_values[design.raw_values != level], return_counts=True)
        measured = len(values) > copies.sum() / 2
        if not (
            measured
            or (repeats >= _FLAT_REPEATS and (level in design.extremes or repeats > ties[~flat].sum()))
        ):
            return np.zeros_like(flat)
        return flat if flat.all() else _always(self._to_unit(design.sites), ties, design.counts - ties)


def _sample(calls: IntArray) -> IntArray:
    return np.sort(np.argsort(even_keys(calls))[:MAX_SITES])
