"""Which goals a formula, or an output of items, stands for."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

from adabatch.outputs.items import are_items
from adabatch.question.estimands.chance import Chance
from adabatch.question.estimands.mean import Mean
from adabatch.question.estimands.share import Share
from adabatch.question.limits import Goal
from adabatch.question.regions import Band, Level
from adabatch.question.sources.formula import Combination, looks_like_a_formula, parse_formula
from adabatch.question.sources.items import ItemChance, ItemsMeeting


def formula_of(key: str, told: Collection[str]) -> Combination | None:
    """A key stays a name if an output has it. So does one that is no formula, as an output may yet."""
    if key not in told and looks_like_a_formula(key):
        with suppress(ValueError):
            return parse_formula(key)
    return None


def with_sources(goal: Goal, told: Collection[str]) -> list[Goal]:
    """`told` are the table's columns. A ratio needs a goal for each edge of its region."""
    estimand, key = goal.estimand, goal.estimand.output
    if goal.source is not None:
        return [goal]
    source = formula_of(key, told)
    itemized = [are_items(name, told) for name in (source.outputs if source else estimand.outputs)]
    if source is None and not any(itemized):
        return [goal]
    if source is None and type(estimand) is Chance:
        meeting = ItemsMeeting(key, estimand.level, level=goal.region.edges[0].threshold)
        return [replace(goal, estimand=ItemChance(key, estimand.level), source=meeting)]
    source = replace(source or Combination(((key, 1.0),)), items=any(itemized))
    if not source.items and (not source.below or type(estimand) is Chance):
        return [replace(goal, source=source)]
    what = f"{key or 'The output'} is a {'figure of items' if source.items else 'ratio'}"
    if not goal.limited:
        raise ValueError(f"{what}, which minimize cannot take. Return the cost as one number for each call.")
    if isinstance(estimand, Share):
        return [replace(goal, source=replace(source, level=estimand.level.threshold))]
    if type(estimand) is not Mean or goal.moving or not isinstance(goal.region, Level | Band):
        raise ValueError(f"{what}, so it takes only a fixed limit on its mean, by Above or Below.")
    return [
        replace(goal, region=edge, source=replace(source, level=edge.threshold)) for edge in goal.region.edges
    ]
