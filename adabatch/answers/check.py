"""Whether a result's own account of its error can be trusted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy.special import chdtrc

from adabatch._checks import Array, BoolArray, IntArray
from adabatch._text import counted
from adabatch._warnings import default_errors
from adabatch.answers.call_checks import NEAR, advice_on_fit, noise_ratio
from adabatch.answers.crashes import CrashRegion
from adabatch.answers.disputes import Dispute
from adabatch.answers.fitted import Fitted
from adabatch.answers.integrals import Integrals
from adabatch.core.tensors import to_numpy
from adabatch.models import LinkedGP
from adabatch.models.priors.links import LINKS
from adabatch.models.selection.contest import Contest
from adabatch.outputs.outliers import MOST_STRAYS, ordinary_range, out_of_place
from adabatch.outputs.thresholds import Thresholds
from adabatch.question.joint import Joint
from adabatch.question.unseen import surprises
from adabatch.space.dimension import are_many
from adabatch.space.measure import Measure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A misfit must be this many times the expected variance, and this unlikely by chance.
_MISFIT, _CHANCE = 2.0, 1e-3
# The log evidence by which a rival is far better.
_FAR_BETTER = 12.0
# An unseen part matters once it could be this share of the smaller side.
_UNSEEN_SHARE = 0.1
# So does a region of crashes, or once it has this mass.
_CRASH_MASS = 0.01
_NAMED_IDS = 8


class Residuals(NamedTuple):
    """One column's sites, in its units: what the other sites predict, and what was seen.

    Attributes:
        values: The only two that its outputs have taken, if so.
    """

    name: str
    thresholds: Thresholds
    predicted: Array
    means: Array
    scores: Array
    near: np.ndarray
    sds: Array
    model_sds: Array
    counts: IntArray
    values: tuple[float, float] | None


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


def sites_needed(parts: Sequence[Fitted], joint: Joint, measure: Measure, full: Measure) -> int:
    """So many, if the fits have too few for their doubt to be trusted, and else 0.

    `measure` is on the inputs of the `joint`, and `full` on all those of the fits.
    """
    sites, trusted = min(len(part.told.design) for part in parts), joint.trusted_sites(full.domain.freedom)
    settings = len(measure.listed[0]) if measure is full and measure.listed else full.domain.size
    return trusted if sites < min(trusted, settings / 2) else 0


def check(
    parts: Sequence[Fitted],
    integrals: Integrals,
    crashes: Sequence[CrashRegion],
    disputes: Sequence[Dispute],
    measure: Measure,
) -> Check:
    """`measure` is on all the inputs of the fits."""
    over = measure is not integrals.measure
    residuals, messages = [_residuals(part) for part in parts], []
    volume = integrals.volume(0.95).estimate
    smaller = min(volume, 1 - volume)
    if needed := sites_needed(parts, integrals.joint, integrals.measure, measure):
        sites = min(len(part.told.design) for part in parts)
        outcome = (
            "the intervals rule nothing out, and no setting is called safe"
            if parts[0].goal.limited
            else "neither the pick nor its bound can be trusted"
        )
        messages.append(
            f"With so few sites ({sites:,}), {outcome}. Raise the budget until there are at least {needed}."
        )
    else:
        for part, found in zip(parts, residuals, strict=True):
            own = [*_dwarfs(part, found), *(each.words for each in disputes if each.part is part)]
            if part.goal.limited:
                own += _misfit(part, found)
                own += _surprises(part, measure, smaller)
                own += _noise(part, found)
                own += _rival(part)
                own += _coarse_cells(part)
            own += [each.words for each in part.findings]
            prefix = f"For {part.goal.estimand.name}: " if len(parts) > 1 else ""
            messages += [prefix + finding for finding in own]
    if not integrals.one_sided and integrals.unseen > _UNSEEN_SHARE * smaller:
        messages.append(
            f"The calls cannot rule out another region, of mass up to {integrals.unseen:.2g}, in the tails "
            "beyond every site. The interval allows for it. More calls by MSA would look there."
        )
    messages += [each.words for each in disputes if each.part is None]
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
    near = (np.abs(region.margin(left_out)) < NEAR * sd) | (region.contains(left_out) != region.contains(own))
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
        design.counts,
        design.profile.values,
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
            "much as the model expects, so the doubt is widened as far as the sites show. "
            f"{advice_on_fit(part)}"
        )


def _surprises(part: Fitted, measure: Measure, smaller: float) -> Iterator[str]:
    if part.exact and len(sites := surprises(part.posterior, measure, smaller)[0]):
        yield (
            f"The outputs at {counted(len(sites), 'site')} are far from what the other sites predict, as "
            "when a second failure mode is at work there. The fit has not traced it, so the estimate may be "
            "far off, and those sites rule nothing out in the interval. More calls by MSA would follow it up."
        )


def _noise(part: Fitted, found: Residuals) -> Iterator[str]:
    if (ratio := noise_ratio(part, found.near)) != 1:
        advice = (
            advice_on_fit(part)
            if part.model.learns_noise
            else "Leave noise_variance out, so that it is learnt."
        )
        yield (
            f"Near the contour the outputs spread {ratio**0.5:.2g} times as widely as the model takes them "
            f"to. {advice}"
        )


def _rival(part: Fitted) -> Iterator[str]:
    if part.chosen or isinstance(part.model, LinkedGP) or part.told.design.profile.values:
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


def _far_outputs(part: Fitted, found: Residuals) -> BoolArray:
    """Flags for the raw outputs that may be typos."""
    design = part.told.design
    if design.profile.values:
        return np.zeros(len(design.raw_values), dtype=bool)
    return _unexplained_dwarfs(part, found) | out_of_place(design, part.thresholds, found.predicted)


def _count_in_the_mean(part: Fitted, wild: BoolArray) -> bool:
    """Whether more than a stray or two stand among ordinary outputs. They then bend the whole fit."""
    sites = part.told.design.raw_sites
    return int(np.isin(sites[wild], sites[~wild]).sum()) > MOST_STRAYS


def rests_on_far_outputs(part: Fitted) -> bool:
    return _count_in_the_mean(part, _far_outputs(part, _residuals(part)))


def _dwarfs(part: Fitted, found: Residuals) -> Iterator[str]:
    design, wild = part.told.design, _far_outputs(part, found)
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
        + " Until then, no setting is called safe."
        * (part.goal.limited and _count_in_the_mean(part, wild))
    )
