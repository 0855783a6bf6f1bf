"""Settings at which the calls speak against the fit, by an amount that nothing measures.

Answers leave those open: each is as likely in the set as not, and the volume's interval takes them all in.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from adabatch._checks import Array, BoolArray
from adabatch._text import counted
from adabatch.answers.call_checks import BIASED, NEAR, SLIGHT, advice_on_fit, spreads_of_sums
from adabatch.answers.crashes import CrashRegion
from adabatch.answers.fitted import Fitted
from adabatch.core.tensors import to_numpy
from adabatch.question.estimands.share import Share
from adabatch.question.estimands.worst import WorstCase
from adabatch.question.joint import Joint
from adabatch.question.over.integrator import Integrator
from adabatch.space.domain import Domain

_CHANCE = 1e-3
# So many neighbouring sites are pooled, and must be this many of their own standard errors on the wrong side.
_NEIGHBOURS, _POOLED = 24, 3.5
_EMPTY_CALLS = 5
_LEFT_OPEN = "The settings about them are left open: none is called safe, and the interval takes them in."


class Dispute(NamedTuple):
    """
    Attributes:
        covers: Gives flags for `n x d` settings of the controlled inputs.
        part: The fit that it is about, if it is about one.
    """

    words: str
    covers: Callable[[Array], BoolArray]
    part: Fitted | None = None


def about_sites(part: Fitted, domain: Domain, designs_of: Callable[[Array], Array]) -> Iterator[Dispute]:
    """Each covers the settings whose nearest site is one of its own. `domain` is of all the inputs."""
    sites, controlled = designs_of(part.told.design.sites), domain.controlled
    for find in (_undefined, _wrong_sides, _far_misfit):
        for flags, words in find(part, domain):
            effects = part.belief.relevance.effects
            weights = np.sqrt(effects) if effects.any() else 1.0
            trees = [KDTree(controlled.to_unit(own) * weights) for own in (sites[flags], sites[~flags])]
            yield Dispute(words, partial(_nearer_to_the_first, trees, controlled, weights), part)


def _nearer_to_the_first(
    trees: list[KDTree], domain: Domain, weights: Array | float, points: Array
) -> BoolArray:
    first, second = (tree.query(domain.to_unit(points) * weights)[0] for tree in trees)
    return first <= second


def _undefined(part: Fitted, domain: Domain) -> Iterator[tuple[BoolArray, str]]:
    if not isinstance(part.denominator, Fitted):
        return
    design = part.denominator.told.design
    empty = (design.means == 0) & (design.sum_squares == 0)
    # By chance, calls are empty no more often than they are at the other sites.
    usual = np.mean(design.raw_values[~empty[design.raw_sites]] == 0) if not empty.all() else 0
    if design.counts[empty].sum() > _EMPTY_CALLS and usual ** design.counts[empty].max() < _CHANCE:
        words = (
            f"At {counted(int(empty.sum()), 'site')}, such as {domain.in_words(design.sites[empty][0])}, "
            f"no call had any items, or a denominator above 0, so the figure is not defined there. "
            f"{_LEFT_OPEN} Leave them out with the bounds or feasible."
        )
        # The two columns may have lost different calls, or have been pooled in different ways.
        nearest = KDTree(domain.to_unit(design.sites)).query(domain.to_unit(part.told.design.sites))[1]
        yield empty[nearest], words


def _wrong_sides(part: Fitted, _: Domain) -> Iterator[tuple[BoolArray, str]]:
    if not part.exact:
        return
    design, region = part.told.design, part.column_region
    distances = np.abs(region.margin(design.means))
    # A plateau at the limit has a model of its own.
    wrong = (part.posterior.contains(design.sites) != region.contains(design.means)) & (distances > 0)
    # Sites that have closed in on the contour fall on either side of it by rounding.
    closed_in = np.median(distances) <= SLIGHT * np.median(distances[:10])
    if wrong.sum() > 0.1 * len(design) and not closed_in:
        words = f"The outputs have no noise, yet the fit puts {wrong.sum():,} sites on the wrong side."
        yield wrong, f"{words} {_LEFT_OPEN} {advice_on_fit(part)}"


def _far_misfit(part: Fitted, domain: Domain) -> Iterator[tuple[BoolArray, str]]:
    """Sites that the fit takes to be settled, but whose outputs lie on the other side, alone or pooled."""
    design, model = part.told.design, part.posterior.model
    margin = part.posterior.region.margin(part.posterior.site_means)
    far = np.abs(margin) > NEAR * part.posterior.left_out.sd
    against = -np.sign(margin) * part.column_region.margin(design.means) * design.counts * far
    # A site's own spread allows for a long tail, and the model's for outputs that tie.
    errors = np.fmax(design.sds, part.noise_sds) * np.sqrt(design.counts)
    wrong = (against > BIASED * errors) & ((design.counts > 2) | part.exact)
    if len(design) > _NEIGHBOURS:
        scaled = to_numpy(model.scaled(model.sites))
        pools = KDTree(scaled).query(scaled, _NEIGHBOURS)[1]
        spreads = spreads_of_sums(part, against) * far
        wrong |= against[pools].sum(axis=1) > _POOLED * np.linalg.norm(spreads[pools], axis=1)
    if wrong.any():
        words = (
            f"Far from the contour, the outputs at {counted(int(wrong.sum()), 'site')} are plainly on the "
            f"other side than the fit, as at {domain.in_words(design.sites[wrong][0])}."
        )
        yield wrong, f"{words} {_LEFT_OPEN} {advice_on_fit(part)}"


def about_conditions(
    parts: Sequence[Fitted],
    crashes: Sequence[CrashRegion],
    designs: Joint,
    integrator: Integrator,
    rng: np.random.Generator,
) -> Iterator[Dispute]:
    """A figure over the conditions is not known where some of them crash, unless the user has said what a
    crash is, and the figure is a share of misses or a worst case.
    """
    shares = all(
        isinstance(own, WorstCase) or (isinstance(own, Share) and not own.misses_and_meets)
        for own in (part.goal.estimand for part in parts)
    )
    for region in crashes:
        crash = region.crash
        if crash.estimand is not None or (shares and not region.unknown):
            continue
        cause = f"Calls always fail {region.place}."
        if shares:
            words = f'{cause} They count as misses. Say crashes="outside" if that is right, or else "inside".'
            yield Dispute(words, lambda points: np.zeros(len(points), dtype=bool))
            continue
        words = (
            f"{cause} A mean, or the chance of a pass/fail output, is not known for a design that meets such "
            "conditions, so those designs are left open: none is called safe, and the interval takes them "
            "in. "
            'Let those calls give a value, or say failed="ignore" for the mean of the others.'
        )
        meets = integrator.now_and_then(crash, rng)
        yield Dispute(words, lambda points, meets=meets: meets.contains(points) & designs.works(points))  # type: ignore[misc]
