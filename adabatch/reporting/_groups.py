"""Which runs differ only in their seeds, and what was swept between the rest."""

import json
import math
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from adabatch._config_keys import changes_the_problem, ignored
from adabatch.plots._style import scheme_order
from adabatch.reporting._quantities import limits
from adabatch.reporting._search import Failure
from adabatch.reporting._statistics import Estimate, estimate
from adabatch.reporting.runs import Run

IDENTITY = ("problem", "scheme", "model")
_SHARED_SECONDS = (
    "The seconds of seeds that advanced together are each one's share of its batch: less than it takes alone."
)
_UNLIKE_SECONDS = "Only some of these settings did, so their times cannot be compared with the others'."
_T = TypeVar("_T")


@dataclass(eq=False)
class Group:
    """The runs of one setting.

    Attributes:
        settings: All but the seed and those that its scheme ignores, each a number or a text.
        overrides: The keys that were set by hand or swept.
        runs: Those with a result, by seed.
        failed: How many have none.
        repeats: How many were left out, as another has the same seed.
    """

    settings: dict[str, float | str]
    overrides: list[str] = field(default_factory=list)
    runs: list[Run] = field(default_factory=list)
    failed: int = 0
    repeats: int = 0
    _estimates: dict[str, Estimate] = field(default_factory=dict, init=False)

    @property
    def shares_seconds(self) -> bool:
        """Whether some run's seconds are its share of a batch's."""
        return any(run.result.get("batched") for run in self.runs)

    @property
    def unused(self) -> Sequence[str]:
        """The keys that were set, but that change nothing here."""
        return self.runs[0].result.get("unused") or () if self.runs else ()

    def text(self, key: str) -> str:
        """A setting as it is shown; empty if this group has no such key."""
        value = self.settings.get(key, "")
        return f"{value:.12g}" if isinstance(value, float) else str(value)

    def given(self, key: str) -> Any:
        """A setting as its runs had it, a list or a flag too; `None` if this group has no such key."""
        own = self.runs[0].result.get("settings") or {}
        return own.get(key, self.settings[key]) if key in self.settings else None

    def by_seed(self, quantity: str) -> dict[Hashable, float]:
        """A quantity, in each run that knows it. A run without a seed pairs with no other."""
        found = {}
        for run in self.runs:
            value, seed = run.result.get(quantity), run.result.get("seed")
            value = value.get("estimate") if isinstance(value, dict) else value
            if isinstance(value, int | float | np.number) and math.isfinite(value):
                found[object() if seed is None else seed] = float(value)
        return found

    def values(self, quantity: str) -> list[float]:
        return list(self.by_seed(quantity).values())

    def estimate(self, quantity: str) -> Estimate:
        """A quantity's mean over the seeds."""
        if quantity not in self._estimates:
            found = estimate(self.values(quantity), yes_or_no=quantity == "coverage")
            low, high = np.clip([found.low, found.high], *limits(quantity)).tolist()
            if quantity.endswith("seconds") and self.shares_seconds:  # A batch is timed only once.
                low = high = math.nan
            self._estimates[quantity] = found._replace(low=low, high=high)
        return self._estimates[quantity]


@dataclass(frozen=True)
class Problem:
    """One comparison's runs on one problem: its `groups`, in order, and the `keys` swept between them."""

    groups: list[Group]
    keys: list[str]

    @property
    def comparison(self) -> str:
        return self.groups[0].text("comparison")

    @property
    def name(self) -> str:
        return ": ".join(filter(None, [self.comparison, self.groups[0].text("problem")]))

    @property
    def metrics(self) -> list[str]:
        """Those that its jobs named."""
        runs = (run for group in self.groups for run in group.runs)
        return list(dict.fromkeys(str(name) for run in runs for name in run.result.get("metrics") or ()))

    @property
    def variant_keys(self) -> list[str]:
        return [key for key in self.keys if changes_the_problem(key)]

    def variants(self) -> list[list[Group]]:
        """The groups, gathered by the task that they were given, such as a noise level and a budget."""
        return split_by(self.groups, self.variant_keys)

    def name_of(self, group: Group, among: Sequence[Group] | None = None) -> str:
        """By its scheme, its model and the swept keys that it uses, or those that differ `among` some."""
        keys = [key for key in ("model", *self.keys) if key in group.settings and key not in group.unused]
        keys = [key for key in keys if among is None or varies(among, key)]
        words = (worded(key, group.text(key)) for key in keys)
        return ", ".join([group.text("scheme"), *words])


def timed_alike(groups: Iterable[Group]) -> bool:
    return len({group.shares_seconds for group in groups if group.runs}) < 2


def timing_notes(groups: Sequence[Group]) -> list[str]:
    """What a reader of their seconds must know."""
    return [_SHARED_SECONDS] * any(g.shares_seconds for g in groups) + [_UNLIKE_SECONDS] * (
        not timed_alike(groups)
    )


def short(key: str) -> str:
    """As a legend or a column has it."""
    return re.sub(r"^(problem\.(arguments\.)?|scheme\.|acquisition\.)", "", key)


def worded(key: str, value: str) -> str:
    """A setting in a label. The names of models and criteria speak for themselves."""
    return value if key in ("model", "acquisition") else f"{short(key)}={value}"


def swept_keys(problems: Sequence[Problem]) -> list[str]:
    """Those that tell apart the settings of all these problems, besides `IDENTITY`."""
    named = ["comparison"] * any(problem.comparison for problem in problems)
    return list(dict.fromkeys([*named, *(key for problem in problems for key in problem.keys)]))


def organize(runs: Sequence[Run], failures: Sequence[Failure]) -> list[Problem]:
    """Sort runs into problems and groups. A failure counts in the group that it would have joined."""
    groups: dict[Hashable, Group] = {}

    def group_of(record: dict[str, Any]) -> Group:
        overrides = [str(key).lstrip("+~") for key in record.get("overrides") or []]
        settings = _settings(record, overrides)
        group = groups.setdefault(frozenset(settings.items()), Group(settings))
        group.overrides += [key for key in overrides if key not in group.overrides]
        return group

    # Of the runs of one seed, that of a job of many comes first, so that its figures are like the others'.
    for run in sorted(
        runs, key=lambda run: (rank(_plain(run.result.get("seed"))), "batched" not in run.result)
    ):
        group, seed = group_of(run.result), run.result.get("seed")
        if seed is not None and group.runs and group.runs[-1].result.get("seed") == seed:
            group.repeats += 1
        else:
            group.runs.append(run)
    for failure in failures:
        if failure.started:
            group_of(failure.started).failed += failure.runs
    problems = []
    for members in split(groups.values(), lambda group: (group.text("comparison"), group.text("problem"))):
        keys = _swept(members)
        members.sort(key=lambda group: _order(group, keys))
        problems.append(Problem(members, keys))
    return sorted(problems, key=lambda problem: problem.name)


def is_unfinished(result: dict[str, Any]) -> bool:
    """Whether this is the state of a study that has yet to stop."""
    return result.get("stopped_by", "") is None


def split(items: Iterable[_T], by: Callable[[_T], Hashable]) -> list[list[_T]]:
    """Gather items with equal keys, in order of first appearance."""
    parts: dict[Hashable, list[_T]] = {}
    for item in items:
        parts.setdefault(by(item), []).append(item)
    return list(parts.values())


def split_by(groups: Iterable[Group], keys: Sequence[str]) -> list[list[Group]]:
    """Gather groups that agree on these keys."""
    return split(groups, lambda group: tuple(group.settings.get(key) for key in keys))


def rank(value: float | str) -> tuple[bool, float | str]:
    """A sort key that puts numbers before texts."""
    return isinstance(value, str), value


def levels(groups: Iterable[Group], key: str) -> list[float | str]:
    """The values that a key takes, in order."""
    return sorted({group.settings[key] for group in groups if key in group.settings}, key=rank)


def varies(groups: Sequence[Group], key: str) -> bool:
    """Whether a key differs between groups, other than by some schemes having no such key."""
    return len(levels(groups, key)) > 1 or len(split_by(groups, [*IDENTITY, key])) > len(
        split_by(groups, IDENTITY)
    )


def hold(groups: Sequence[Group], keys: Sequence[str]) -> list[Group]:
    """Keep, of each scheme and model, the groups at the middle value of each key."""
    kept = []
    for family in split_by(groups, IDENTITY):
        for key in keys:
            if own := levels(family, key):
                shared = levels(groups, key)
                middle = shared[len(shared) // 2]
                value = middle if middle in own else own[len(own) // 2]
                family = [group for group in family if group.settings.get(key) == value]
        kept += family
    return kept


def _plain(value: Any) -> float | str:
    """A setting in a form that can be hashed and sorted, and in which 10 equals 10.0."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str) or (type(value) in (int, float) and math.isfinite(value)):
        return value
    return json.dumps(value, default=str, ensure_ascii=False, sort_keys=True)


def _settings(record: dict[str, Any], overrides: Sequence[str]) -> dict[str, float | str]:
    given = {key: record.get(key) or "" for key in IDENTITY} | (record.get("settings") or {})
    seed = given.pop("seed", record.get("seed"))
    if is_unfinished(record):
        given["status"] = "unfinished"
    # A config may hand the run's seed on to its parts, as in "problem.seed: ${seed}".
    copies = {key for key in given if key.endswith(".seed") and given[key] == seed and key not in overrides}
    # Older releases lack some keys, which is the same as to leave them unset.
    unset = {key for key in ("comparison", "problem.table") if given.get(key) is None}
    left_out = copies | unset | ignored(given)
    return {key: _plain(value) for key, value in given.items() if key not in left_out}


def _swept(groups: Sequence[Group]) -> list[str]:
    named = dict.fromkeys(key for group in groups for key in group.overrides if key not in IDENTITY)
    keys = [key for key in named if varies(groups, key)]
    # Groups may differ in a key that nobody overrode, if a config was edited between runs.
    others = {key for group in groups for key in group.settings}
    for key in sorted(others, key=lambda key: (key.count("."), key)):
        if len(split_by(groups, [*IDENTITY, *keys, key])) > len(split_by(groups, [*IDENTITY, *keys])):
            keys.append(key)
    return keys


def _order(group: Group, keys: Sequence[str]) -> tuple[Any, ...]:
    """Rivals stand together."""
    task = [rank(group.settings.get(key, "")) for key in keys if changes_the_problem(key)]
    values = [rank(group.settings.get(key, "")) for key in keys]
    return task, scheme_order(group.text("scheme")), group.text("model"), values
