"""A result as an account that can be filed: sections of plain text, which a run's folder can hold.

A section is a `title` and its `blocks`. A block is a `text` with a `style`, a table of `columns` and `rows`,
a list of `items`, or the place for the `picture`.
"""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from adabatch._provenance import versions
from adabatch._text import counted
from adabatch.answers import decision, summary
from adabatch.answers.analysis import Analysis
from adabatch.answers.pick import Pick
from adabatch.answers.runners_up import RunnerUp
from adabatch.question.cost import Cost, OutputCost
from adabatch.question.estimands.worst import WorstCase
from adabatch.space.condition import Condition
from adabatch.space.inputs import Input
from adabatch.space.laws import Law
from adabatch.space.uncontrolled import Normal, Rows, Scattered, Uncontrolled

Block = dict[str, Any]

_CRASHES = {
    "unknown": "Settings at which the simulator always fails are left out.",
    "outside": "Settings at which the simulator always fails count as missing the limits.",
    "inside": "Settings at which the simulator always fails count as meeting the limits.",
}


def account(
    result: Analysis, pick: Pick | None, runners: Sequence[RunnerUp], facts: Mapping[str, str]
) -> list[dict[str, Any]]:
    """`facts` are further ones that are needed to repeat it."""
    decides = bool(result.context.cost) or not result.measure.domain.freedom
    first, *rest = summary.decision(result, pick) if decides else summary.findings(result, pick)
    sections = {
        "The decision" if decides else "The answer": [
            *[_text("The study is unfinished: this is its state so far.", "warning")]
            * (result.stopped_by is None),
            _text(first + _standing(result, pick), "answer"),
            *map(_text, rest),
            *(_text(f"Check failed: {words}", "warning") for words in summary.objections(result)),
        ],
        "The question": _question(result, pick),
        "The evidence": _evidence(result, pick, decides),
        "What it assumes": [{"items": [*_assumptions(result, pick)]}],
        "Why not a cheaper setting?": _runners_up(result, pick, runners),
        "The picture": [{"picture": True}],
        "To repeat it": [_table(["", ""], [*(_repeating(result) | dict(facts)).items()])],
        "The map of all settings": map(_text, summary.the_map(result) if decides else ()),
    }
    listed = {title: [*blocks] for title, blocks in sections.items()}
    return [{"title": title, "blocks": blocks} for title, blocks in listed.items() if blocks]


def _standing(result: Analysis, pick: Pick | None) -> str:
    if pick is None or not (result.parts and result.context.cost):
        return ""
    return " Fresh calls confirm it." if pick.confirmed else " It is not confirmed."


def _text(text: str, style: str = "") -> Block:
    return {"text": text, "style": style}


def _table(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> Block:
    return {"columns": [*columns], "rows": [[*row] for row in rows]}


def _question(result: Analysis, pick: Pick | None) -> Iterator[Block]:
    question, domain = result.context.question, result.full.domain
    asked, cost = summary.question(result), result.context.cost
    if question.options and not result.context.title:
        yield _text(f"At each setting, {asked}?")
    elif not result.measure.domain.freedom:
        yield _text(f"Does the one setting meet {asked}?")
    elif cost:
        yield _text(f"Which is the cheapest setting{f' at which {asked}' * bool(asked)}?")
        yield _text(f"The cost is {_cost_in_words(cost)}.")
    elif asked:
        yield _text(f"Where does {asked} hold?")
    estimands = [estimand for estimand, _ in result.regions]
    if any(estimand.plain for estimand in estimands) and not question.options:
        yield _text(
            "An output's name, or f for a lone output, stands for its mean over repeated calls.", "note"
        )
    if any(isinstance(estimand, WorstCase) for estimand in estimands):
        yield _text("worst(…) is that mean under the worst values of the inputs that nobody sets.", "note")
    controlled = result.measure.domain
    laws = dict(zip(controlled.names, result.measure.laws, strict=True))
    rows = [
        [name, _values_in_words(entry, laws.get(name))]
        for name, entry in zip(domain.names, domain.inputs, strict=True)
    ]
    if pick is not None:
        picked = dict(zip(controlled.names, map(_shown, controlled.inputs, pick.point), strict=True))
        rows = [[name, values, picked.get(name, "")] for name, values in rows]
    yield _table(["Input", "Values", "Pick"][: len(rows[0])], rows)
    if (feasible := controlled.feasible) is not None:
        rule = feasible.text if isinstance(feasible, Condition) else "a Python function allows it"
        yield _text(f"A setting is feasible only if {rule}.")


def _shown(entry: Input, value: float) -> str:
    return entry.shown(value, 6)


def _cost_in_words(cost: Cost) -> str:
    if isinstance(cost, OutputCost):
        if cost.text:
            return f"{cost.text}, in which an output stands for its mean"
        figure = f"the mean of {cost.estimand.output or 'the output'}"
        return "minus " * (cost.sign < 0) + (figure if cost.estimand.plain else cost.estimand.name)
    described = cost.describe()
    return described if isinstance(described, str) else "a Python function of the inputs"


def _values_in_words(entry: Input, law: Law | None = None) -> str:
    if isinstance(entry, Scattered):
        return f"{_values_in_words(entry.as_set)}, with a scatter of {_law_in_words(entry.scatter)}"
    if isinstance(entry, Uncontrolled):
        if isinstance(source := entry.source, Rows):
            what = "a sampler" if source.drawn else counted(len(source.values), "observed value")
            return f"random, by {what}"
        jointly = ", and depends on others" * isinstance(source, Normal)
        return f"random: {_values_in_words(entry.entry)}{jointly}"
    if isinstance(entry.kind, tuple):
        return f"one of {', '.join(map(str, entry.kind))}"
    if entry.size == 1:
        return f"fixed at {_shown(entry, entry.low)}"
    if entry.law():
        return _law_in_words(entry.law())
    step = getattr(entry, "step", None)
    remarks = [
        "whole numbers" if entry.kind is int and step == 1 else f"in steps of {step:g}" if step else "",
        "on a log scale" * entry.warp.log,
        f"by the law {_law_in_words(law)}" if law else "",
    ]
    return ", ".join(filter(None, [f"{_shown(entry, entry.low)} to {_shown(entry, entry.high)}", *remarks]))


def _law_in_words(law: Law | None) -> str:
    source = law.source if law else None
    if (family := getattr(source, "dist", None)) is None:
        return type(source).__name__
    given = [*map(str, source.args), *(f"{name}={value}" for name, value in source.kwds.items())]  # type: ignore[union-attr]
    return f"{family.name}({', '.join(given)})"


def _evidence(result: Analysis, pick: Pick | None, decides: bool) -> Iterator[Block]:
    if pick is not None and (rows := decision.figures_at(result, pick)):
        yield _table(["At the pick", "From", "Estimate", "Interval"], rows)
    if pick is not None and pick.estimates:
        yield _text(
            "A test looks at its calls several times, and is stricter the earlier it stops. That sets the "
            "level of its intervals.",
            "note",
        )
    if decides:
        yield from map(_text, [*summary.caveats(result), summary.spent(result)])
    if result.has_model and not summary.objections(result):
        yield _text("The checks of the fit found nothing wrong.")


def _assumptions(result: Analysis, pick: Pick | None) -> Iterator[str]:
    question = result.context.question
    yield "The simulator is right, and its calls are independent, with a mean that does not drift."
    if pick is not None and pick.confirmed:
        yield (
            "The confirmation uses no model, and only the calls that were made to test the pick. The "
            "chance that a "
            "study wrongly confirms any setting is at most 5%, unless a rare output lies far beyond those "
            "seen."
        )
    if result.has_model:
        others = "Every other figure rests" if pick is not None and pick.estimates else "All figures rest"
        yield (
            f"{others} on a model of the calls, a Gaussian process. It can miss a narrow feature that no "
            "call came near, and says nothing beyond the inputs' values above."
        )
        yield from summary.models(result) if result.context.cost else ()
    if result.context.conditions is not None:
        yield "The random inputs and any scatter follow the laws above, and keep to their ranges."
    if result.failed:
        yield _CRASHES[question.crashes]
        if question.failed == "ignore":
            yield "The user has said that calls fail for reasons that have nothing to do with their outputs."


def _runners_up(result: Analysis, pick: Pick | None, runners: Sequence[RunnerUp]) -> Iterator[Block]:
    if pick is None or pick.cost is None or not result.parts:
        return
    if not runners:
        yield _text("No cheaper setting was found, whether or not it meets the limits.")
        return
    rows = []
    for runner in runners:
        changed = {name: value for name, value in runner.setting.items() if value != pick.setting[name]}
        limit, estimate, low, high = runner.misses
        middle, ends = decision.interval_in_words(estimate, low, high)
        rows.append(
            [
                ", ".join(f"{name} = {value}" for name, value in changed.items()),
                decision.cost_in_digits(runner.cost, pick),
                decision.chance_in_words(runner.probability),
                limit,
                "" if np.isnan(estimate) else f"{middle} ({ends})" if ends else middle,
            ]
        )
    columns = [
        "What differs from the pick",
        "Cost",
        "Chance of meeting all limits",
        "Weakest limit",
        "Estimate (95% interval)",
    ]
    yield _table(columns, rows)
    if pick.estimates and runners[0].probability > 0.9:
        yield _text(
            "Some of these may well meet the limits. But they lie so near them that the test could have "
            "failed to show it, and none has been confirmed. A larger budget can confirm a cheaper setting."
        )
    yield _text(
        "Each is the safest setting for its saving, by the model. That is where the model is likeliest to "
        "be too hopeful, so the intervals are wider than the chances imply.",
        "note",
    )


def _repeating(result: Analysis) -> dict[str, str]:
    question = result.context.question
    return {
        "Versions": ", ".join(f"{name} {own}" for name, own in versions().items()),
        "Seed": str(question.seed),
        "Calls": f"{result.calls:,}, of a budget of {question.budget:,}",
        **question.method_in_words(),
        "Date of this account": datetime.date.today().isoformat(),
    }
