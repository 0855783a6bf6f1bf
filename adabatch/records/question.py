"""The settings that the records need. Reading them loads no torch."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from adabatch._checks import MAX_SITES, Array, choice, number, whole
from adabatch.outputs import items
from adabatch.outputs.items import Items
from adabatch.question.cost import Cost, OutputCost, parse_cost
from adabatch.question.estimands.chance import Chance
from adabatch.question.estimands.share import Share
from adabatch.question.estimands.worst import WorstCase
from adabatch.question.limits import (
    Goal,
    describe_threshold,
    goals_of,
    merged,
    parse_threshold,
    restore_threshold,
)
from adabatch.question.mixed_cost import InputsPart
from adabatch.question.options import Options
from adabatch.question.regions import SIGNS, Level
from adabatch.question.sources.formula import looks_like_a_formula
from adabatch.question.sources.goals import with_sources
from adabatch.question.unanswerable import chosen_laws, risks_beyond_the_data, unbounded_conditions
from adabatch.space.condition import Condition
from adabatch.space.domain import Domain
from adabatch.space.uncontrolled import restore_entry

if TYPE_CHECKING:
    from adabatch.question.moving import MovingThreshold

# Separate streams of one seed. Schemes share the first, so their runs are paired.
INITIAL, PLANNING, CALLS, RESULT = range(4)
#: Of the settings that older journals, and older configs, lack.
DEFAULTS = {"crashes": "unknown", "minimize": None, "confirm": 0.4, "failed": "suspect"}
#: These may differ each time that a journal is opened.
LIMITS = ("budget", "tolerance")


def setting(check: Callable[..., Any], *arguments: Any, optional: bool = False, **limits: Any) -> Any:
    """A field that `check(value, name, *arguments, **limits)` reads."""

    def read(value: Any, name: str) -> Any:
        return None if optional and value is None else check(value, name, *arguments, **limits)

    return field(metadata={"read": read})


@dataclass(frozen=True)
class Question:
    """Keywords of `Study`, checked. A new one needs a line here and in the two public signatures."""

    domain: Domain
    threshold: Any = setting(parse_threshold, optional=True)
    budget: int = setting(whole, at_most=2**31)
    side: str = setting(choice, SIGNS)
    tolerance: float | None = setting(number, optional=True, above=0, below=1)
    initial_sites: int | None = setting(whole, optional=True, at_most=MAX_SITES)
    initial_replicates: int | None = setting(whole, optional=True)
    refit_every: int = setting(whole)
    seed: int = setting(whole, at_least=0)
    confirm: float = setting(number, at_least=0, below=1)
    minimize: Any = setting(lambda value, _: value)
    crashes: str = setting(choice, ("unknown", "outside", "inside"))
    failed: str = setting(choice, ("suspect", "ignore"))
    #: Those of the table's columns that say what an output is: items, or no formula.
    told: frozenset[str] = field(default=frozenset(), kw_only=True)

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """The fields that `setting` declares, and the domain."""
        domain = Domain.parse(given["bounds"], given.get("feasible"))
        return {"domain": domain} | {
            f.name: f.metadata["read"](given[f.name], f.name) for f in fields(cls) if f.metadata
        }

    def changed(self, **changes: Any) -> Self:
        """Unlike `replace`, it repeats no check and no warning."""
        other = object.__new__(type(self))
        vars(other).update({f.name: getattr(self, f.name) for f in fields(self)} | changes)
        return other

    @cached_property
    def formulas(self) -> list[str]:
        """The keys that are formulas, unless an output has one for its name."""
        return list(filter(looks_like_a_formula, self.threshold)) if isinstance(self.threshold, dict) else []

    def seeing(self, columns: Collection[str]) -> Self:
        """With its goals as they are, once the table has these columns too."""
        new = {name for name in columns if name in self.formulas or name.endswith(items.MARK)} - self.told
        if not new:
            return self
        other = self.changed(told=self.told | new)
        other._check_cost()  # noqa: SLF001
        return other

    def _check_cost(self) -> None:
        if any(goal.is_ratio for index, goal in enumerate(self.modelled) if index == self.cost_index):
            raise ValueError(
                "minimize names a ratio or an output of items. Return the cost as one number for each call."
            )

    @property
    def options(self) -> Options | None:
        return self.threshold if isinstance(self.threshold, Options) else None

    def __post_init__(self) -> None:
        if self.options and (self.minimize is not None or not self.domain.controlled.freedom):
            raise ValueError(
                f"{type(self.options).__name__} maps where each option wins, so it takes no minimize, and "
                "some input must vary. For the cheapest setting where one wins, use "
                "result[name].best(minimize=...)."
            )
        self._check_conditions()
        self._check_cost()
        if self.cost and self.tolerance is not None:
            raise ValueError("tolerance is for mapping the whole set, so it cannot stand beside minimize.")
        if not self.goals:
            self._check_without_limits()
        if self.confirmed_share and self.moving:
            raise ValueError(
                "Fresh calls at one setting cannot test a threshold that follows the function: give a "
                "number, or with minimize give confirm=0."
            )

    def _check_conditions(self) -> None:
        if self.domain.designs is None:
            if any(isinstance(goal.estimand, Share | WorstCase) for goal in self.asked):
                raise ValueError(
                    "A limit has conditions, but no input is Random or has scatter. For the chance that one "
                    "output meets it, give it a probability instead."
                )
            return
        if self.has_a_worst_case and (fault := next(unbounded_conditions(self.domain), None)):
            raise ValueError(fault)
        if self.moving:
            raise ValueError("A threshold that follows the function cannot stand beside Random or scatter.")
        cost = (
            InputsPart.of(self.minimize, self.domain.names)
            if isinstance(self.minimize, str)
            else self.minimize
        )
        self.domain.refuse_random(cost if callable(cost) and not isinstance(cost, type) else None, "minimize")

    def _check_without_limits(self) -> None:
        if not isinstance(self.cost, OutputCost):
            raise ValueError(
                'threshold may be None only beside a minimize that names an output, as in minimize="rmse", '
                'or "y" for a simulator that returns a plain number.'
            )
        if not (freedom := self.domain.controlled.freedom) or self.crashes == "inside":
            cause = 'crashes="inside" has no meaning' if freedom else "some input must vary"
            raise ValueError(f"With no limit, {cause}.")

    def faults(self) -> list[str]:
        """Why its answer would be wrong, each with the way out."""
        found = [
            *risks_beyond_the_data(self.domain, self.goals),
            *chosen_laws(self.with_laws if self.cost else ()),
        ]
        for name, text in (("feasible", self.domain.controlled.feasible), ("minimize", self.minimize)):
            if isinstance(text, str | Condition):
                found += (Condition(text) if isinstance(text, str) else text).ambiguities(
                    self.domain.names, name
                )
        return found

    def refuse_faults(self) -> None:
        """For a new study. One that is stored goes on."""
        if found := self.faults():
            raise ValueError(found[0])

    @property
    def has_a_worst_case(self) -> bool:
        return any(isinstance(goal.estimand, WorstCase) for goal in self.asked)

    @property
    def suspects_failures(self) -> bool:
        """Whether a call that failed may hide a miss."""
        return self.failed == "suspect" and self.crashes != "inside"

    @property
    def with_laws(self) -> list[str]:
        """The controlled inputs that have one."""
        domain = self.domain.controlled
        return [name for name, entry in zip(domain.names, domain.inputs, strict=True) if entry.law()]

    @property
    def moving(self) -> "MovingThreshold | None":
        return self.goals[0].moving if self.goals else None

    @cached_property
    def cost_index(self) -> int | None:
        """The place among the `modelled` of a cost that is an output."""
        if not isinstance(self.cost, OutputCost):
            return None
        return next((i for i, goal in enumerate(self.modelled) if goal.estimand == self.cost.estimand), None)

    @cached_property
    def asked(self) -> tuple[Goal, ...]:
        """One for each limit, as it was given."""
        goals = tuple(
            own for goal in goals_of(self.threshold, self.side) for own in with_sources(goal, self.told)
        )
        return goals if self.domain.designs is None else tuple(goal.over_conditions() for goal in goals)

    @cached_property
    def goals(self) -> tuple[Goal, ...]:
        """One for each estimand."""
        return merged(self.asked)

    @cached_property
    def cost(self) -> Cost | None:
        return parse_cost(
            self.minimize, self.domain.controlled, list(dict.fromkeys(g.estimand.output for g in self.goals))
        )

    @cached_property
    def modelled(self) -> tuple[Goal, ...]:
        """The `goals`, and after them a cost that is an output with no limit on its mean."""
        cost = self.cost
        if not isinstance(cost, OutputCost) or not self.domain.controlled.freedom:
            return self.goals
        if any(goal.estimand == cost.estimand for goal in self.goals):
            return self.goals
        return *self.goals, *with_sources(Goal(cost.estimand, Level(np.nan), limited=False), self.told)

    @property
    def confirmed_share(self) -> float:
        """The most of the budget that goes to fresh calls at one setting."""
        if not self.domain.freedom:
            return 1.0
        return self.confirm if self.cost and self.domain.controlled.freedom else 0.0

    @property
    def refuses_summaries(self) -> str | None:
        """Why, if it does."""
        if any(goal.source for goal in self.modelled):
            return "A study of a formula, of items or of options needs each output"
        estimand = next((goal.estimand.tested for goal in self.modelled if goal.needs_each_output), None)
        return f"{estimand.limit_in_words} needs each output" if estimand else None

    @cached_property
    def outputs(self) -> list[str]:
        """The names of those that are modelled."""
        return list(dict.fromkeys(name for goal in self.modelled for name in goal.outputs))

    def with_items(
        self, columns: Mapping[str, Array], given: Mapping[str, Sequence[Items | None]]
    ) -> dict[str, Array]:
        """Outputs by name, with the columns that keep those `given` as items."""
        found = dict(columns)
        for name, calls in given.items():
            estimands = (goal.estimand for goal in self.goals if goal.estimand.output == name)
            kept = items.as_columns(
                name, calls, (own.level for own in estimands if isinstance(own, Chance | Share))
            )
            if taken := kept.keys() & columns.keys() - {name}:
                raise ValueError(
                    f"The name {min(taken)!r} is needed for the items of {name!r}: rename that output."
                )
            found |= kept
        return found

    @property
    def limits(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in LIMITS}

    def rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    def method_in_words(self) -> dict[str, str]:
        """The settings that decide a study's course, beside its question, seed and budget."""
        given = {name: getattr(self, name) for name in ("tolerance", "initial_sites", "initial_replicates")}
        given |= {"confirm": self.confirm if self.cost else None}
        return {name: f"{value:g}" for name, value in given.items() if value is not None}

    def describe(self) -> dict[str, Any]:
        """As a journal stores it, but for the limits."""
        plain = {
            f.name: getattr(self, f.name) for f in fields(Question) if f.metadata and f.name not in LIMITS
        }
        feasible = self.domain.controlled.feasible
        own = {"bounds": self.domain.describe(), "threshold": describe_threshold(self.threshold)}
        own["minimize"] = self.cost and self.cost.describe()
        return plain | own | {"feasible": feasible.text if isinstance(feasible, Condition) else feasible}


#: Every setting of a study, in Python, on the command line and in a journal.
KEYWORDS = (
    "bounds",
    *(f.name for f in fields(Question) if f.metadata),
    *("feasible", "measure", "noise_variance", "scheme", "model", "device"),
)

#: Undo what `describe` does to these settings.
READERS: dict[str, Callable[[Any], Any]] = {
    "bounds": lambda rows: {
        tuple(key) if isinstance(key, list) else key: restore_entry(*entry) for key, *entry in rows
    },
    "threshold": restore_threshold,
    "minimize": lambda cost: None if holds_code(cost) else restore_threshold(cost),
    "feasible": lambda text: Condition(text, stored=True) if isinstance(text, str) else None,
}


def holds_code(value: Any) -> bool:
    """Whether a stored setting was Python code, of which a journal has only the name."""
    if isinstance(value, dict):
        return "code" in value or holds_code(list(value.values()))
    return isinstance(value, list) and any(map(holds_code, value))


def last_stored(records: list[dict[str, Any]]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings and the limits that a journal's records end with."""
    limits = [record for record in records if "budget" in record]
    settings = [record[key] for record in limits for key in ("settings", "question") if key in record]
    return DEFAULTS | settings[-1], {name: limits[-1][name] for name in LIMITS}


def keywords_among(names: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a function's arguments, or of a command's flags, that are settings of a study."""
    return {name: names[name] for name in KEYWORDS if name in names}
