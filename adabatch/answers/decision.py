"""The pick, and what fresh calls showed of it, in words."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from adabatch._text import counted, digits_of_range
from adabatch.answers.analysis import Analysis
from adabatch.answers.evidence import LEAST_CALLS
from adabatch.answers.pick import Pick, estimates_of
from adabatch.answers.verdicts import MOST_DRAWN, Outcome, Verdict, risk_of, standing
from adabatch.question.cost import OutputCost
from adabatch.question.estimands.share import Share

_ONE_SETTING = {Outcome.PASSED: "are met", Outcome.REFUTED: "are missed"}
# A continuous input is at an end of its range within this share of it. So many of those are named.
_AT_AN_END, _NAMED_ENDS = 1e-3, 6
# A verdict by the model needs this chance, so that it agrees with the 95% interval beside it.
_SURE = 0.975
# No budget is advised that is over so many times the present one.
_MOST_GROWTH = 100
_ON_ITS_OWN = (
    "The model smooths over small steps from one setting to the next, which a worst case may have. So "
    "test the pick in a study of its own, with every input that you set fixed at it."
)
_ON_THE_MODEL = "That rests on the model, as no fresh calls have tested it."


def cost_in_digits(value: float | None, pick: Pick) -> str:
    """With enough of them to tell the pick's from its bound."""
    value, gap = value or 0.0, (pick.cost or 0) - (pick.bound or 0)
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 and gap > 10 else digits_of_range(value, 10 * gap, 3)


def chance_in_words(chance: float) -> str:
    """A model is never certain."""
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"


def interval_in_words(middle: float, low: float, high: float) -> tuple[str, str]:
    """With enough digits to tell the ends apart, however far they are from zero. Equal ends are left out."""
    digits = next((n for n in range(4, 15) if f"{low:.{n - 1}g}" != f"{high:.{n - 1}g}"), 6)
    ends = f"{low:.{digits}g} to {high:.{digits}g}" if low < high else ""
    return "not known" if np.isnan(middle) else f"{middle:.{digits}g}", ends


def _measured(result: Analysis, verdict: Verdict) -> Iterator[tuple[str, str, str]]:
    """Each estimand's name, its estimate, and its interval with the level."""
    for estimand, found in estimates_of(result, verdict).items():
        middle, ends = interval_in_words(*found[:3])
        yield estimand.name, middle, ends and f"{100 * found.level:.10g}% interval {ends}"


def _shown(result: Analysis, verdict: Verdict) -> str:
    return ", ".join(
        f"{name} is {middle}{ends and f' ({ends})'}" for name, middle, ends in _measured(result, verdict)
    )


def _of_the_pick(verdict: Verdict, pick: Pick | None) -> bool:
    return pick is not None and bool(pick.estimates) and verdict.test.point == pick.point.tolist()


def figures_at(result: Analysis, pick: Pick) -> list[list[str]]:
    """Rows of what is estimated, from what, the estimate and its interval."""
    rows = [
        [name, counted(verdict.calls, "fresh call"), middle, ends]
        for verdict in standing(result.context.verdicts)
        if _of_the_pick(verdict, pick)
        for name, middle, ends in _measured(result, verdict)
    ]
    # Where the simulator fails or ties, the fits have no say.
    for part in (
        result.parts + result.unlimited
        if result.has_model and result.joint.works(pick.point[None])[0]
        else ()
    ):
        middle, ends = interval_in_words(*part.interval(pick.point))
        rows.append([part.goal.estimand.name, "the model", middle, ends and f"95% interval {ends}"])
    return rows


def _more(result: Analysis, verdict: Verdict) -> str:
    """The calls with which one more test would settle it four times in five, if the means stay put."""
    question, index, needed = result.context.question, verdict.spent, 0.0
    for goal, estimate in zip(question.goals, verdict.estimates, strict=True):
        error, margin = estimate.error, abs(goal.region.margin(np.array(estimate.mean)))
        if not (margin > 0 and 0 < error < np.inf):
            return "They give no sign of how many more calls would settle it."
        needed = max(needed, verdict.calls * (error * (ndtri(0.8) - ndtri(risk_of(index))) / margin) ** 2)
    more = float(f"{max(needed - verdict.calls, LEAST_CALLS - verdict.calls + verdict.failed, 1):.2g}")
    words = f"About {more:,.0f} more calls there would settle it"
    tested = more + sum(each.test.asked for each in result.context.verdicts)
    if result.context.conditions is not None and tested > MOST_DRAWN:
        return f"{words}, but with random inputs tests have at most {MOST_DRAWN:,} calls."
    if not (share := question.confirmed_share):
        return f"{words}."
    budget = math.ceil(max(result.calls + more, tested / share))
    if budget > _MOST_GROWTH * question.budget:
        return "It lies so near its limit that only a vast number of calls would settle it."
    step = 10 ** max(len(str(budget)) - 3, 0)
    part = f" Tests get {share:.0%} of a budget, so go" if share < 1 else " Go"
    return f"{words}.{part} on with budget={math.ceil(budget / step) * step}."


def _fresh(result: Analysis, verdict: Verdict) -> str:
    calls, shown = counted(verdict.calls, "fresh call"), _shown(result, verdict)
    calls += f" ({verdict.failed:,} failed)" if verdict.failed else ""
    assumed = dict.fromkeys(estimate.assumes for estimate in verdict.estimates if estimate.assumes)
    assumes = f" That assumes {', and '.join(assumed)}." if assumed else ""
    if verdict.outcome is Outcome.PASSED and verdict.silent:
        return f"Not confirmed, though in {calls} {shown}. {_no_noise(result, verdict.silent)}"
    if verdict.outcome is Outcome.PASSED:
        if all(np.isnan(estimate.mean) for estimate in verdict.estimates):
            return f"Confirmed by {calls}, as a crash counts as inside the set."
        return f"Confirmed by {calls}: {shown}.{assumes}"
    if verdict.outcome is Outcome.MEASURED:
        return f"Measured by {calls}: {shown}."
    if verdict.outcome is Outcome.OPEN:
        return f"Not confirmed yet, after {calls}: {shown}."
    if verdict.outcome is Outcome.REFUTED:
        return f"Refuted by {calls}: {shown}."
    if verdict.outcome is Outcome.DROPPED and result.has_model:
        return f"Given up after {calls}: {shown}."
    if verdict.but_for_failures:
        advice = (
            "The failed calls count against it, as those may be the worst, like waits that time out. If "
            'failures have nothing to do with the outputs, say failed="ignore".'
        )
    elif any(
        goal.region.margin(np.array(own.mean)) == 0
        for goal, own in zip(result.context.question.goals, verdict.estimates, strict=True)
    ):
        advice = (
            "That is the limit itself, so any rare other output would break it. Give the limit a probability."
        )
    elif "equal" in assumes:
        advice = (
            "All were equal, but a rare output could lie far off. Return booleans for pass or fail; if there "
            "is no noise, say noise_variance=0."
        )
    else:
        advice = _more(result, verdict)
    return f"Not confirmed, as {calls} settled nothing: {shown}. {advice}"


def _no_noise(result: Analysis, outputs: tuple[str, ...]) -> str:
    every = set(outputs) == set(result.context.question.outputs)
    subject, value = ("The simulator", 0) if every else (" and ".join(outputs), dict.fromkeys(outputs, 0))
    return (
        f"{subject} has shown no noise, as when a seed is fixed, and one run says little of a mean. If there "
        f"is none, say noise_variance={value}. Otherwise draw from rng, or pass {{seed}} to the program."
    )


def _by_the_model(result: Analysis, pick: Pick) -> list[str]:
    """Each limit's figure at a design. A chance near 1 is given as its risk."""
    lines = []
    for part in result.parts:
        estimand, figures = part.goal.estimand, part.interval(pick.point)
        name, digits = estimand.name, 4
        if isinstance(estimand, Share):
            missed = estimand.level.in_words(estimand.output or ("output" if estimand.of_calls else "f"))
            what = "risk that" if estimand.of_calls else "share of the conditions in which"
            name = f"the {what} {missed} fails"
            figures, digits = [1 - figures[i] for i in (0, 2, 1)], 3
        middle, low, high = (
            f"{figure:.{digits}g}" if figure > 1e-12 or not isinstance(estimand, Share) else "0"
            for figure in figures
        )
        lines.append(f"By the model, {name} is {middle} (95% interval {low} to {high}).")
    return lines


def one_setting(result: Analysis, pick: Pick | None, question: str) -> list[str]:
    if result.parts and pick is not None:
        chance, setting = pick.probability or 0, result.measure.domain.in_words(pick.point, 6)
        state = (
            "are met" if chance >= _SURE else "are missed" if chance <= 1 - _SURE else "are still in doubt"
        )
        return [
            f"At {setting} the limits {{{question}}} {state}.",
            *_by_the_model(result, pick),
            "That rests on a model of how the outputs vary with the conditions.",
        ]
    setting, tested = (
        result.measure.domain.in_words(result.measure.domain.low, 6),
        standing(result.context.verdicts),
    )
    outcome = tested[-1].outcome if tested and not tested[-1].silent else Outcome.OPEN
    state = _ONE_SETTING.get(outcome, "are still in doubt")
    return [f"At {setting} the limits {{{question}}} {state}.", *(_fresh(result, v) for v in tested)]


def _gap(pick: Pick) -> str:
    cost, bound = pick.cost or 0.0, pick.bound or 0.0
    gap = float(f"{cost - bound:.3g}")
    if not gap:
        return "nothing"
    return f"at most {gap:,.12g}" + (f" ({100 * gap / cost:.2g}%)" if bound > 0 else "")


def _on_the_bounds(result: Analysis, pick: Pick) -> list[str]:
    """An input that is all but at an end of its range was stopped there."""
    domain, ends = result.measure.domain, []
    places = domain.to_unit(pick.point[None])[0]
    for name, entry, value, place in zip(domain.names, domain.inputs, pick.point, places, strict=True):
        if entry.size > 1 and not isinstance(entry.kind, tuple):
            slack = _AT_AN_END * (entry.size == np.inf)
            if value <= entry.low or place < slack:
                ends.append(f"{name} is at its lowest")
            elif value >= entry.high or place > 1 - slack:
                ends.append(f"{name} is at its highest")
    if len(ends) > _NAMED_ENDS:
        ends[_NAMED_ENDS - 1 :] = [f"{len(ends) - _NAMED_ENDS + 1} more inputs are at an end"]
    words = f"The pick is on a bound of the search: {', '.join(ends)}. A wider range may be cheaper."
    return [words] if ends else []


def pick_lines(result: Analysis, pick: Pick | None, question: str) -> list[str]:
    """What leads the result of a study with a cost."""
    domain, own, others = result.measure.domain, [], []
    for verdict in standing(result.context.verdicts):
        if _of_the_pick(verdict, pick):
            own.append(_fresh(result, verdict))
        elif verdict.outcome not in (Outcome.PASSED, Outcome.MEASURED):
            others.append(
                f"Also tried: {domain.in_words(np.array(verdict.test.point), 6)}. {_fresh(result, verdict)}"
            )
    if pick is None:
        wanted = f"meet {{{question}}}" if question else "run"
        return [f"No setting is likely enough to {wanted}. More calls may find one.", *others]
    chance = f"The model gives it a chance of {min(pick.probability or 0, 0.99):.0%} to meet the limits."
    if not own and result.parts and result.context.conditions is not None:
        own = [*_by_the_model(result, pick), f"{_ON_THE_MODEL} {chance}"]
    elif not own:
        own = ["No fresh call has tested it." + f" {chance}" * bool(question)]
    if isinstance(result.context.cost, OutputCost) and not pick.estimates:
        own.append("Its cost is the model's estimate, and likely a little higher.")
    if result.context.question.has_a_worst_case:
        own.append(_ON_ITS_OWN)
    aim = f" for {{{question}}}" if question else ""
    which = " that runs" if any(region.unknown for region in result.crashes) else ""
    lines = [
        f"Cheapest setting found{aim}: {domain.in_words(pick.point, 6)}, "
        f"at a cost of {cost_in_digits(pick.cost, pick)}.",
        *own,
        f"The true cheapest{which} costs no less than {cost_in_digits(pick.bound, pick)} (95% bound), "
        f"so {_gap(pick)} is left to save.",
        *_on_the_bounds(result, pick),
        *others,
    ]
    if (settings := result.measure.settings) is not None:
        lines.append(
            f"The pick is the best of {len(settings):,} draws from the measure, and sets every input."
        )
    return lines
