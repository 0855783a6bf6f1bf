"""A result in words."""

import numpy as np

from adabatch._text import counted
from adabatch.answers.analysis import Analysis
from adabatch.answers.crashes import CrashRegion
from adabatch.answers.decision import one_setting, pick_lines
from adabatch.answers.fitted import Fitted
from adabatch.answers.pick import Pick
from adabatch.models.likelihoods.presence import Presence

_ENDINGS = {
    None: "not finished",
    "budget": "stopped by the budget",
    "tolerance": "stopped by the tolerance",
    "exhausted": "stopped as no new point is left to run",
}
# An answer is weak once the expected error is this share of the set's smaller side.
_WEAK = 0.2
# An interval's ends are widened for rounding.
_FULL = 1 - 1e-11
# Mass that the bounds cut off is named once it is this share of the interval's width, and more than rounding.
_MATTERS, _ROUNDING = 0.1, 1e-11
_INFINITY_ADVICE = (
    "To allow a few such calls, give the limit a probability. If they are only failures, return NaN for "
    'them, or say failed="ignore"'
)
_NAMED_INPUTS, _IMPORTANT = 12, 0.01


def question(result: Analysis) -> str:
    if options := not result.context.title and result.context.question.options:
        return f"which of {', '.join(options.names)} is {options.word}"
    return result.context.title or " and ".join(
        region.in_words(estimand.name) for estimand, region in result.regions
    )


def decision(result: Analysis, pick: Pick | None) -> list[str]:
    """What is known of the one setting, or of the cheapest; nothing for a study that only maps its set."""
    if not result.measure.domain.freedom:
        return one_setting(result, pick, question(result))
    return pick_lines(result, pick, question(result)) if result.context.cost else []


def set_in_words(result: Analysis) -> str:
    """The set in a sentence."""
    name = f"The set {{{question(result)}}}"
    volume = result.volume()
    inside = result.integrals.inside
    if not inside.any():
        doubt = f": its volume could still be {volume.high:.2g}" if volume.high > 0 else ""
        return f"{name} is empty as far as the calls show{doubt}."
    if inside.all():
        doubt = f": a volume of {1 - volume.low:.2g} could still lie outside it" if volume.low < _FULL else ""
        return f"{name} is full as far as the calls show{doubt}."
    # Enough digits to tell the ends apart, also near 1.
    digits = next((n for n in range(4, 12) if f"{volume.low:.{n - 1}g}" != f"{volume.high:.{n - 1}g}"), 4)
    estimate, low, high = (f"{value:.{digits}g}" for value in volume)
    return f"{name} has volume {estimate} (95% interval {low} to {high})."


def meaning(result: Analysis) -> str:
    measure = result.measure
    feasible = "" if measure.domain.feasible is None else "feasible "
    if any(measure.laws) or measure.is_law:
        words = f"The volume is the probability of the set, for {feasible}inputs drawn from their law."
        return words + _cut_off(result)
    if measure.listed is not None and len(measure.listed[0]) == 1:
        return f"There is only one {feasible}setting, so the volume is 0 or 1."
    if measure.listed is not None:
        return f"The volume is the set's share of all {len(measure.listed[0]):,} {feasible}settings."
    logs = ", with log inputs on their log scale" if any(warp.log for warp in measure.warps) else ""
    return f"The volume is the set's share of all {feasible}settings within the bounds{logs}."


def _cut_off(result: Analysis) -> str:
    cut = result.measure.cut_off
    volume = result.volume() if cut > _ROUNDING and result.has_model else None
    if cut <= _ROUNDING or cut < _MATTERS * (volume.high - volume.low if volume else _MATTERS):
        return ""
    return (
        f" The bounds cut off {cut:.2g} of that law, where no call is made. The estimate is for the rest, "
        "and the interval allows for either side there. Widen the bounds or, if those inputs cannot occur, "
        "truncate the law."
    )


def _crossings(result: Analysis) -> list[str]:
    domain = result.measure.domain
    free = [(name, entry) for name, entry in zip(domain.names, domain.inputs, strict=True) if entry.size > 1]
    if len(free) > 1 or free[0][1].warp.levels:
        return []
    found = ["{} (95% interval {} to {})".format(*map(free[0][1].shown, ends)) for ends in result.crossings()]
    return [f"The limit is crossed at {free[0][0]} = {' and at '.join(found)}."] if found else []


def _is_weak(result: Analysis) -> bool:
    error, volume = result.expected_error(), result.volume().estimate
    if result.integrals.one_sided or result.stopped_by == "exhausted" or error < 1e-12:
        return False
    return error > _WEAK * min(volume, 1 - volume)


def _error(result: Analysis) -> str:
    weak = " That is large beside the set, so the map is weak." * _is_weak(result)
    return f"Expected misclassified mass: {result.expected_error():.2g}.{weak}"


def _active_inputs(result: Analysis) -> list[str]:
    domain, active = result.full.domain, result.on_all_inputs.active
    if active.all() or len(result.design) < result.joint.trusted_sites(domain.freedom):
        return []
    # An effect that is small beside the mean's range can still decide much of a rare set.
    shares = np.array(list(result.importance().values()))
    active = active | (shares > _IMPORTANT)
    if not (idle := sum(entry.size > 1 and not on for entry, on in zip(domain.inputs, active, strict=True))):
        return []
    largest = [index for index in np.lexsort([-result.on_all_inputs.effects, -shares]) if active[index]]
    names = ", ".join(result.names[index] for index in sorted(largest[:_NAMED_INPUTS]))
    more = f" and {len(largest) - _NAMED_INPUTS} lesser ones" if len(largest) > _NAMED_INPUTS else ""
    others = counted(idle, "other input")
    outputs = dict.fromkeys(part.goal.estimand.output for part in result.parts or result.unlimited)
    on = f" on {' or '.join(outputs)}" if all(outputs) and len(outputs) <= _NAMED_INPUTS else ""
    return [
        f"The inputs that matter{' to the limits' * bool(result.parts and result.unlimited)}: "
        f"{names}{more}. The calls show next to no effect of {others}{on}."
    ]


def _crash(result: Analysis, region: CrashRegion) -> str:
    crash = region.crash
    if crash.estimand is None:
        what = "Calls always fail"
        verdict = (
            "is unknown" if region.unknown else f"counts as {'inside' if crash.holds else 'outside'} the set"
        )
    else:
        part = result.parts[crash.estimand]
        what = f"{part.goal.estimand.output or 'The output'} is {crash.output:g}"
        verdict = f"{'meets' if crash.holds else 'misses'} its limit"
        if crash.output in part.failures.sometimes_infinite:
            what += " now and then, and so is its mean,"
            verdict += f". {_INFINITY_ADVICE}"
    if result.context.conditions is not None:
        return (
            f"{what} {region.place}. That is {region.mass:.2g} of the calls that the inputs' laws would give."
        )
    if not result.parts:
        verdict = "is passed over"
    return f"{what} {region.place}. That region has a mass of {region.mass:.2g}, and {verdict}."


def _pooled(part: Fitted) -> list[str]:
    if not part.from_large_log:
        return []
    if (cells := part.told.design.cells) is None:
        return [
            f"The outputs have next to no noise, so the model uses {len(part.told.design):,} sites, "
            "most of them near the contour."
        ]
    return [f"For the fit, the rows that were told unasked are pooled into {len(cells.rows):,} cells."]


def the_map(result: Analysis) -> list[str]:
    """Of the whole set."""
    if not (result.parts and result.measure.domain.freedom):
        return []
    return [*_crossings(result), set_in_words(result), meaning(result), _error(result)]


def _map_in_a_line(result: Analysis, pick: Pick | None) -> list[str]:
    """After a decision."""
    if not (result.parts and result.measure.domain.freedom):
        return []
    rough = "The calls were aimed at the pick, so the map is only rough. " * bool(result.rounds and pick)
    return [rough + " ".join([*_crossings(result), set_in_words(result)])]


def models(result: Analysis) -> list[str]:
    parts = result.parts + result.unlimited if result.context.cost else result.parts or result.unlimited
    text = []
    for part in parts:
        label = f"Model of {part.goal.estimand.name}" if len(parts) > 1 else "Model"
        chosen = ", chosen from the data" if part.chosen else ""
        text.append(f"{label}{chosen}: {part.model.in_words()}.")
    return text


def caveats(result: Analysis) -> list[str]:
    """What the calls showed of the simulator."""
    if not result.has_model:
        return []
    parts = result.parts or result.unlimited
    text = [
        *(_crash(result, region) for region in result.crashes),
        *_active_inputs(result),
        *_pooled(parts[0]),
    ]
    if all(part.exact for part in parts) and any(part.noise is Presence.ABSENT for part in parts):
        text.append("Repeated calls gave equal outputs, so the simulator seems to have no noise.")
    return [*text, *failed_outputs(result)]


def findings(result: Analysis, pick: Pick | None) -> list[str]:
    """The answer, what it means, and what it cost."""
    if own := result.own_findings():
        return own
    if result.context.cost or not result.has_model:
        return [*decision(result, pick), *_map_in_a_line(result, pick), *caveats(result), spent(result)]
    return [*decision(result, pick), *the_map(result), *models(result), *caveats(result), spent(result)]


def failed_outputs(result: Analysis) -> list[str]:
    """For each output that failed in more calls than failed altogether."""
    counts = {part.goal.estimand.output: len(part.told.failures) for part in result.parts + result.unlimited}
    return [
        f"The output {name} failed in {count:,} of {counted(result.calls, 'call')}."
        for name, count in counts.items()
        if count > result.failed and not result.context.question.options
    ]


def spent(result: Analysis) -> str:
    failed = f" ({result.failed:,} failed)" if result.failed else ""
    calls, sites = counted(result.calls, "call"), counted(len(result.design), "site")
    return f"{calls}{failed} at {sites} in {counted(result.rounds, 'round')}; {_ENDINGS[result.stopped_by]}."


def objections(result: Analysis) -> list[str]:
    return result.check().messages if result.has_model or result.parts else []


def lines(result: Analysis, pick: Pick | None) -> list[str]:
    """What `print(result)` shows."""
    if result.unlimited and not result.has_model:
        return [
            f"{part.goal.estimand.name} has no limit. Its model: {part.model.in_words()}."
            for part in result.unlimited
        ]
    return findings(result, pick) + [f"Check failed: {message}" for message in objections(result)]
