"""Whether a result's own account of its error can be trusted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import chdtrc

from adabatch._checks import Array, BoolArray
from adabatch._text import counted
from adabatch._warnings import default_errors
from adabatch.answers.call_checks import BIASED, SLIGHT, advice_on_fit, findings, spreads_of_sums
from adabatch.answers.condition_checks import of_conditions
from adabatch.answers.crashes import CrashRegion
from adabatch.answers.fitted import Fitted
from adabatch.answers.integrals import Integrals
from adabatch.core.tensors import to_numpy
from adabatch.models import LinkedGP
from adabatch.models.priors.links import LINKS
from adabatch.models.selection.contest import Contest
from adabatch.outputs.outliers import ordinary_range, out_of_place
from adabatch.outputs.thresholds import Thresholds
from adabatch.question.unseen import surprises
from adabatch.space.dimension import are_many
from adabatch.space.domain import Domain
from adabatch.space.measure import Measure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A site is near the contour if the other sites put it within this many sds, or its own outputs do.
_NEAR = 2.5
# A misfit must be this many times the expected variance, and this unlikely by chance.
_MISFIT, _CHANCE = 2.0, 1e-3
_WRONG_NOISE = 2.5
# The log evidence by which a rival is far better.
_FAR_BETTER = 12.0
# An unseen part matters once it could be this share of the smaller side.
_UNSEEN_SHARE = 0.1
# So does a region of crashes, or once it has this mass.
_CRASH_MASS = 0.01
# So many neighbouring sites are pooled, and must be this many of their own standard errors on the wrong side.
_NEIGHBOURS, _POOLED = 24, 3.5
_NAMED_IDS = 8
_EMPTY_CALLS = 5


class Residuals(NamedTuple):
    """One column's sites, in its units: what the other sites predict, and what was seen."""

    name: str
    thresholds: Thresholds
    predicted: Array
    means: Array
    scores: Array
    near: np.ndarray
    sds: Array
    model_sds: Array


@default_errors
@dataclass(frozen=True)
class Check:
    """What looks wrong with a result.

    Attributes:
        messages: A few plain sentences for each finding, with what to do.
    """

    messages: list[str]
    residuals: list[Residuals]

    @property
    def ok(self) -> bool:
        return not self.messages

    def plot(self) -> "Figure":
        """Left-out predictions against the sites' means, and the sites' spread against their mean."""
        from adabatch.plots.diagnostics import diagnostics

        return diagnostics(self.residuals)

    def __repr__(self) -> str:
        return (
            "\n".join(f"Check failed: {message}" for message in self.messages)
            or "The checks found nothing wrong."
        )


def check(
    parts: Sequence[Fitted], integrals: Integrals, crashes: Sequence[CrashRegion], measure: Measure
) -> Check:
    """`measure` is on all the inputs of the fits."""
    domain, over = measure.domain, measure is not integrals.measure
    residuals, messages = [_residuals(part) for part in parts], []
    sites = min(len(part.told.design) for part in parts)
    volume = integrals.volume(0.95).estimate
    smaller = min(volume, 1 - volume)
    trusted = integrals.joint.trusted_sites(domain.freedom)
    figures = (
        "neither the interval nor the expected error"
        if parts[0].goal.limited
        else "neither the pick nor its bound"
    )
    if sites < min(trusted, (domain.size if over else len(integrals.points)) / 2):
        messages.append(
            f"With so few sites ({sites:,}), {figures} can be trusted. "
            f"Raise the budget until there are at least {trusted}."
        )
    else:
        for part, found in zip(parts, residuals, strict=True):
            prefix = f"For {part.goal.estimand.name}: " if len(parts) > 1 else ""
            of_the_set = (
                (
                    *_wrong_sides(part),
                    *_misfit(part, found),
                    *_far_misfit(part, found, domain),
                    *_surprises(part, measure, smaller),
                    *_noise(part, found),
                    *_rival(part),
                    *_coarse_cells(part),
                )
                if part.goal.limited
                else ()
            )
            of_the_calls = (each.words for each in findings(part, domain))
            own = *_undefined(part, domain), *_dwarfs(part, found), *of_the_set, *of_the_calls
            messages += [prefix + finding for finding in own]
    if not integrals.one_sided and integrals.unseen > _UNSEEN_SHARE * smaller:
        messages.append(
            f"The calls cannot rule out another region, of mass up to {integrals.unseen:.2g}, in the tails "
            "beyond every site. The interval allows for it. More calls by MSA would look there."
        )
    if over:
        messages += of_conditions(parts, crashes)
    for region in crashes:
        if not over and region.unknown and region.mass >= min(_UNSEEN_SHARE * smaller, _CRASH_MASS):
            cause = f"Nothing is known of a mass of {region.mass:.2g}, as calls always fail {region.place}."
            advice = 'Say crashes="outside" if such settings are no use'
            if parts[0].goal.limited:
                cause += " It is left out of the set, but the interval allows for it."
                advice += ', or crashes="inside" if a crash is itself the failure that you seek'
            messages.append(f"{cause} {advice}.")
    return Check(list(dict.fromkeys(messages)), residuals)


@torch.no_grad()
def _residuals(part: Fitted) -> Residuals:
    model, design, region = part.posterior.model, part.told.design, part.posterior.region
    left_out, _, scores, _ = part.posterior.left_out
    own = to_numpy(model.site_targets()) * model.scaling.scale + model.scaling.center
    sd = np.abs(own - left_out) / np.maximum(np.abs(scores), 1e-12)
    near = (np.abs(region.margin(left_out)) < _NEAR * sd) | (
        region.contains(left_out) != region.contains(own)
    )
    near &= (part.column_region.margin(design.means) != 0) | design.profile.varied
    predicted = model.output(left_out)
    return Residuals(
        part.goal.estimand.name,
        part.thresholds,
        predicted,
        design.means,
        scores,
        near,
        design.sds,
        part.noise_sds,
    )


def _undefined(part: Fitted, domain: Domain) -> Iterator[str]:
    if not isinstance(part.denominator, Fitted):
        return
    design = part.denominator.told.design
    empty = (design.means == 0) & (design.sum_squares == 0)
    # By chance, calls are empty no more often than they are at the other sites.
    usual = np.mean(design.raw_values[~empty[design.raw_sites]] == 0) if not empty.all() else 0
    if design.counts[empty].sum() > _EMPTY_CALLS and usual ** design.counts[empty].max() < _CHANCE:
        yield (
            f"At {counted(int(empty.sum()), 'site')}, such as {domain.in_words(design.sites[empty][0])}, "
            "no call had any items, or a denominator above 0. The figure is not defined there, so neither "
            "is the set: leave those settings out with the bounds or feasible."
        )


def _wrong_sides(part: Fitted) -> Iterator[str]:
    if not part.exact:
        return
    design, region = part.told.design, part.column_region
    distances = np.abs(region.margin(design.means))
    # A plateau at the limit has a model of its own.
    wrong = np.count_nonzero(
        (part.posterior.contains(design.sites) != region.contains(design.means)) & (distances > 0)
    )
    # Sites that have closed in on the contour fall on either side of it by rounding.
    closed_in = np.median(distances) <= SLIGHT * np.median(distances[:10])
    if wrong > 0.1 * len(design) and not closed_in:
        yield (
            f"The outputs have no noise, yet the fit puts {wrong:,} sites on the wrong side. "
            f"{advice_on_fit(part)}"
        )


def _misfit(part: Fitted, found: Residuals) -> Iterator[str]:
    # One wild site is not a misfit of the contour, so none counts for more than four sds.
    squares = np.minimum(found.scores[found.near] ** 2, 16)
    # Heavy tails raise the mean square alone. The median of a chi-squared of one degree is 0.455.
    if (
        len(squares) >= 5
        and min(squares.mean(), np.median(squares) / 0.455) > _MISFIT
        and chdtrc(len(squares), squares.sum()) < _CHANCE
    ):
        yield (
            f"Near the contour, a site that is left out is missed by {squares.mean() ** 0.5:.1f} times as "
            "much as the model expects, so the interval and the expected error are too small. "
            f"{advice_on_fit(part)}"
        )


def _far_misfit(part: Fitted, found: Residuals, domain: Domain) -> Iterator[str]:
    """Sites that the fit takes to be settled, but whose outputs lie on the other side, alone or pooled."""
    design, model = part.told.design, part.posterior.model
    margin = part.posterior.region.margin(part.posterior.site_means)
    far = np.abs(margin) > _NEAR * part.posterior.left_out.sd
    against = -np.sign(margin) * part.column_region.margin(design.means) * design.counts * far
    # A site's own spread allows for a long tail, and the model's for outputs that tie.
    errors = np.fmax(found.sds, found.model_sds) * np.sqrt(design.counts)
    wrong = (against > BIASED * errors) & ((design.counts > 2) | part.exact)
    if len(design) > _NEIGHBOURS:
        scaled = to_numpy(model.scaled(model.sites))
        pools = KDTree(scaled).query(scaled, _NEIGHBOURS)[1]
        spreads = spreads_of_sums(part, against) * far
        wrong |= against[pools].sum(axis=1) > _POOLED * np.linalg.norm(spreads[pools], axis=1)
    if wrong.any():
        yield (
            f"Far from the contour, the outputs at {counted(int(wrong.sum()), 'site')} are plainly on the "
            f"other side than the fit, as at {domain.in_words(design.sites[wrong][0])}. A part of the set, "
            f"or a hole in it, may be missing. {advice_on_fit(part)}"
        )


def _surprises(part: Fitted, measure: Measure, smaller: float) -> Iterator[str]:
    if part.exact and len(sites := surprises(part.posterior, measure, smaller)[0]):
        yield (
            f"The outputs at {counted(len(sites), 'site')} are far from what the other sites predict, as "
            "when a second failure mode is at work there. The fit has not traced it, so the true probability "
            "may lie well outside the interval. More calls by MSA would follow it up."
        )


def _noise(part: Fitted, found: Residuals) -> Iterator[str]:
    design = part.told.design
    chosen = found.near & (design.counts > 1)
    dof = design.counts[chosen] - 1
    # Between two values, the mean decides the spread.
    if dof.sum() < 50 or chosen.sum() < 5 or not design.profile.varied.any() or design.profile.values:
        return
    ratios = (found.sds[chosen] / np.maximum(found.model_sds[chosen], 1e-150)) ** 2
    # Long tails raise the mean ratio and lower the median, so both must be off the same way.
    mean, median = dof @ ratios / dof.sum(), np.median(ratios)
    if min(mean, median) > _WRONG_NOISE or max(mean, median) < _WRONG_NOISE**-2:
        advice = (
            advice_on_fit(part)
            if part.model.learns_noise
            else "Leave noise_variance out, so that it is learnt."
        )
        yield (
            f"Near the contour the outputs spread {mean**0.5:.2g} times as widely as the model takes them "
            f"to. {advice}"
        )


def _rival(part: Fitted) -> Iterator[str]:
    if part.choice is not None or isinstance(part.model, LinkedGP) or part.told.design.profile.values:
        return
    trials = Contest.hold(part.build, challenge=True).trials
    plain = max((trial.score for trial in trials if trial.link.name == "identity"), default=-np.inf)
    if trials[0].score > plain + _FAR_BETTER:
        yield (
            f"A model with {LINKS[trials[0].link.name].words} fits far better than the one named. "
            'Try model="auto".'
        )


def _coarse_cells(part: Fitted) -> Iterator[str]:
    if part.told.design.cells is not None and are_many(inputs := int(part.posterior.relevance.active.sum())):
        yield (
            f"The rows are pooled into cells, which are coarse where {inputs} inputs matter. The interval "
            "and the expected error may be far too small: test the set on rows that you have held back."
        )


def _unexplained_dwarfs(part: Fitted, found: Residuals) -> BoolArray:
    """Which raw outputs dwarf all the rest, unless the mean's or the noise's own shape explains them."""
    design = part.told.design
    low, high = ordinary_range(design, part.thresholds)
    wild = (design.raw_values < low) | (design.raw_values > high)
    outputs, sites = design.raw_values[wild], np.unique(design.raw_sites[wild])
    # A mean that blows up, or a long tail, gives many unequal outputs, or ones that the model foresees.
    scattered = np.count_nonzero(~wild[np.isin(design.raw_sites, sites)]) > 0
    distance = part.thresholds.distance
    foreseen = distance(found.predicted[sites]) > 1e-3 * distance(design.means[sites])
    repeated = len(np.unique(outputs)) <= len(outputs) / 2
    explained = not repeated and (len(outputs) > 2 if scattered else foreseen.all())
    return wild & (not explained)


def _dwarfs(part: Fitted, found: Residuals) -> Iterator[str]:
    design = part.told.design
    if design.profile.values:
        return
    wild = _unexplained_dwarfs(part, found) | out_of_place(design, part.thresholds, found.predicted)
    if not wild.any():
        return
    outputs = design.raw_values[wild]
    assert design.raw_ids is not None
    ids = sorted(design.raw_ids[wild].tolist(), key=abs)
    named = ", ".join(map(str, ids[:_NAMED_IDS])) + (" and more" if len(ids) > _NAMED_IDS else "")
    places = f"ids {named}" if len(ids) > 1 else f"id {named}"
    largest = f"{outputs[np.abs(outputs).argmax()]:.4g}"
    subject = (
        f"{len(outputs):,} outputs of up to {largest} lie"
        if len(outputs) > 1
        else f"An output of {largest} lies"
    )
    yield (
        f"{subject} far from the rest ({places}). Mend a typo with study.correct or "
        "`adabatch tell --correct`; for a run that broke down, return infinity or NaN rather than a penalty. "
        "If such outputs are real, rare ones decide the mean, and it needs many more calls."
    )
