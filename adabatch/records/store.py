"""The table of calls and its journal, kept in step: the one way in for rounds, outputs and corrections."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch._warnings import warn
from adabatch.batch import Batch
from adabatch.outputs import items
from adabatch.question.estimands.share import Share
from adabatch.question.limits import Goal
from adabatch.question.sources.formula import (
    Combination,
    calls_a_function_of,
    looks_like_a_formula,
    parse_formula,
    spaced,
)
from adabatch.question.sources.items import ItemsMeeting
from adabatch.question.unanswerable import risks_beyond_the_data
from adabatch.records.admission import Admission, admit
from adabatch.records.calls import Calls
from adabatch.records.journal import FORMAT_VERSION, Journal, JournalError, version_of
from adabatch.records.names import OutputNames
from adabatch.records.plans import CONFIRMATION, Plan, State
from adabatch.records.question import CALLS, READERS, Question, holds_code, last_stored
from adabatch.records.repeats import Earlier
from adabatch.records.requests import NONE
from adabatch.records.told import Entry, Told, first_usable
from adabatch.records.views import View

_UPGRADE = "a newer format follows: upgrade adabatch"
_FORMULAS = 4


def seed_keys(question: Question) -> IntArray:
    return question.rng(CALLS).integers(2**31, size=3)


def call_seeds(ids: IntArray, keys: IntArray) -> IntArray:
    """A keyed permutation of the 31-bit numbers, so that no two calls of a study share a seed."""
    seeds = ids
    for key in keys:
        seeds = ((seeds ^ key) * 0x2C1B3C6D) & 0x7FFFFFFF
        seeds ^= seeds >> 15
    return seeds


class Records:
    """What a study has asked and been told. The journal comes first: what it could not take is not kept.

    Attributes:
        calls: The table.
        views: Of the column that each modelled goal is fitted to.
        overall: A view in which a call fails only if it gave none of the outputs that are modelled.
        given: The ids below this have been handed out.
        ends: The rows of the table each time that the budget was spent, with no call still out.
        booleans: The outputs that have come as booleans, and so can take no third value.
        simulator: What the journal knows of the one that gave its outputs.
        said_exact: Whether the user says that there is no noise.
    """

    def __init__(self, question: Question) -> None:
        self.state, self.given, self.calls = State(), 0, Calls(question.domain.dimension)
        self.journal: Journal | None = None
        self.ends: list[int] = []
        self.booleans: set[str] = set()
        self.simulator: dict[str, str] | None = None
        self.said_exact = False
        self._old_keys: list[str] = []  # Older formats have no formulas.
        self._mark: dict[str, Any] | None = None
        self.names, self._earlier = OutputNames(), Earlier(self.calls, 0)
        self._seed_keys = seed_keys(question)
        self._put(question)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Records":
        """A journal's records, for work that fits nothing."""
        journal = Journal(path)
        stored, limits = last_stored(records := read_records(journal))
        if holds_code(stored["bounds"]):
            raise JournalError(
                "An input of this study is Python code, which a journal does not hold. Use Study.load."
            )
        given = stored | {name: read(stored.get(name)) for name, read in READERS.items()} | limits
        own = cls(Question(**Question.read(given)))
        noise = stored["noise_variance"]
        own.said_exact = all(
            each == 0 for each in (dict(noise).values() if isinstance(noise, list) else [noise])
        )
        own.replay(journal, records)
        return own

    def _put(self, question: Question) -> None:
        calls = self.calls
        self.question = question = question.seeing([*calls.outputs, *self._old_keys])
        goals, thin = question.modelled, question.domain.designs is not None
        self.views = [View(calls, goal.outputs, goal.column, goal.reads, thin) for goal in goals]
        alone = len(goals) == 1 and goals[0].plain and not thin
        reads = [*question.outputs, *(name for goal in _item_shares(question) for name in goal.reads)]
        self.overall = (
            self.views[0] if alone else View(calls, question.outputs, partial(_any_output, question), reads)
        )
        asked = np.unique(calls.requests.run_sites)
        calls.requests.barred = asked[~question.domain.allows(calls.sites[asked])]

    def replay(self, journal: Journal, records: list[dict[str, Any]]) -> None:
        """Take in a journal's records, and write to it from here on."""
        keys = [goal.estimand.key for goal in self.question.asked]
        budget = self.question.budget
        if (
            records
            and (version_of(records[0]) or 0) < _FORMULAS
            and isinstance(first := records[0]["settings"]["threshold"], dict)
        ):
            self._old_keys = [key for key, _ in first.get("outputs", ())]
        for record in records:
            budget = record.get("budget", budget)
            if version := version_of(record):
                self._mark = _upgrade_mark(records[0]["settings"]) if version < FORMAT_VERSION else None
            elif record["type"] == "round":
                self._opened(Plan.from_json(record, self.state, keys), record.get("held", False))
            elif record["type"] == "told":
                corrections = record.get("corrected")
                self._told(Entry.from_json(record), corrections and Entry.from_json(corrections))
            elif record["type"] == "corrected":
                self._told(None, Entry.from_json(record))
            elif record["type"] == "given":
                self.given = record["below"]
            elif record["type"] == "booleans":
                self.booleans.update(record["outputs"])
            elif record["type"] == "simulator":
                self.simulator = record["simulator"]
            elif record["type"] == "revised":
                self.state = State(notes=self.state.notes)
            self._mind_end(budget)
        self._put(self.question)
        self.journal, self._earlier = journal, Earlier(self.calls, len(self.calls))

    def write(self, record: dict[str, Any]) -> None:
        if self.journal is not None:
            if self._mark:
                self.journal.append(self._mark)
                self._mark = None
            self.journal.append(record)

    def note_booleans(self, outputs: Iterable[str]) -> None:
        """Only the first outputs show that a limit on their mean is a risk, which may be too small."""
        if new := sorted(set(outputs) - self.booleans):
            faults = risks_beyond_the_data(
                self.question.domain,
                [goal for goal in self.question.goals if goal.plain and not isinstance(goal.estimand, Share)],
                new,
            )
            if not self.calls.spent and (fault := next(faults, None)):
                raise ValueError(fault)
            self.write({"type": "booleans", "outputs": new})
            self.booleans.update(new)

    def note_simulator(self, simulator: dict[str, str]) -> None:
        if simulator != self.simulator:
            self.write({"type": "simulator", "simulator": simulator})
            self.simulator = simulator

    def open(self, plan: Plan, held: bool) -> None:
        """Ask for a round. A `held` one is handed out bit by bit."""
        self.write(plan.to_json(self.state) | ({"held": True} if held else {}))
        self._opened(plan, held)

    def _opened(self, plan: Plan, held: bool) -> None:
        self.calls.ask(plan.sites, plan.counts, plan.stage)
        self.state, self.given = plan.state, self.given if held else len(self.calls.requests)

    @property
    def remaining(self) -> int:
        return self.question.budget - self.calls.spent

    def outstanding(self) -> IntArray:
        """The ids that were asked for and not told, as far as the budget goes."""
        return self.calls.requests.waiting()[: max(self.remaining, 0)]

    def ready(self, n: int | None) -> IntArray:
        """All the outstanding ids, or up to `n` that were not handed out."""
        ids = self.outstanding()
        return ids if n is None else ids[ids >= self.given][:n]

    def claim(self) -> None:
        """Become the journal's only writer, or raise."""
        if self.journal is not None:
            self.journal.claim()

    def hand_out(self, ids: IntArray) -> Batch:
        """The calls of these rising ids, which then count as given."""
        if len(ids) and ids[-1] >= self.given:
            self.write({"type": "given", "below": int(ids[-1]) + 1})
            self.given = int(ids[-1]) + 1
        rows, seeds = self.calls.points_of(ids), call_seeds(ids, self._seed_keys)
        starts = np.flatnonzero(np.diff(rows, axis=0, prepend=np.nan).any(axis=1))
        return Batch(rows[starts], np.diff(starts, append=len(ids)), ids, seeds, self.question.domain)

    def admit(self, told: Told) -> Admission:
        """What is new of a tell, or an error. Nothing is kept yet."""
        question = self.question.seeing(told.values)
        if not told.values.keys() >= set(question.outputs):
            self._mind_absent_outputs(told, question)
        if question.formulas:
            _mind_unpaired_items(told, question)
        admission = admit(told, self.calls, question, self._earlier)
        if admission.entry.rows:
            self._mind_rows_that_answer_nothing(admission.entry)
        return admission

    def _mind_absent_outputs(self, told: Told, question: Question) -> None:
        self.names.refuse_slips(told.values, [name for goal in question.goals for name in goal.outputs])
        if not told.any_finite:
            return
        known = {*told.values, *self.calls.outputs, *self._old_keys}
        names = ", ".join(map(repr, items.own_columns(told.values)))
        for goal in question.goals:
            key = goal.estimand.output
            if not goal.source and key not in known and calls_a_function_of(key, known):
                raise ValueError(
                    f"{key!r} is none of the outputs, {names}, and a formula of them may only add, subtract, "
                    "scale and divide. For min or max, give each output a limit of its own: the set is then "
                    "where both limits hold, and the rest is where either fails. Or let the simulator return "
                    "it as an output."
                )
            if key in question.formulas and not goal.source and key not in known:
                try:
                    parse_formula(key)
                except ValueError as error:
                    raise ValueError(f"{key!r} is none of the outputs, {names}. {error}.") from None
            if goal.source and (absent := [name for name in goal.outputs if name not in known]):
                what = "is an option" if question.options else f"is in the formula {key!r}"
                advice = " An option cannot be a formula." * looks_like_a_formula(absent[0])
                raise ValueError(f"{absent[0]!r} {what}, but is none of the outputs: {names}.{advice}")
            if not goal.source and key not in known and (formula := spaced(key, known)):
                raise ValueError(
                    f"{key!r} is none of the outputs, {names}. For a formula, write {formula!r}."
                )
        for goal, view in zip(self.question.modelled, self.views, strict=True):
            absent = [name for name in goal.outputs if name not in told.values]
            if absent and not goal.limited and not len(view.design()):
                raise ValueError(
                    f"minimize names {absent[0]!r}, which is neither an input nor among the outputs: "
                    f"{', '.join(map(repr, told.values))}."
                )
        self.names.warn_of_absent(told.values, question.outputs)

    def _mind_rows_that_answer_nothing(self, entry: Entry) -> None:
        calls, requests = self.calls, self.calls.requests
        if entry.closes and requests.openings[-1].stage == CONFIRMATION:
            self.question.domain.warn_once(
                "away",
                "These calls were not made at the very setting under test, so they cannot confirm it. "
                "Run it as it is asked for, or declare coarse inputs with a step.",
            )
        elif entry.rows and not entry.closes:
            waiting = len(requests.waiting())
            if entry.rows.counts.sum() == waiting and not calls.visits(entry.rows.points).any():
                warn(
                    f"These rows answer none of the {waiting:,} outstanding calls, so the study will ask for "
                    "those again rather than adapt. Tell them with ids=batch.ids, or declare coarse inputs "
                    "with a step."
                )

    def keep(self, entry: Entry | None, corrections: Entry | None = None) -> None:
        """Write what was admitted, and any corrections of outputs that were told before, as one record.

        It joins the table of calls, from which each `View` takes it when a design is next asked for.
        """
        if corrections:
            self._check_corrections(corrections)
        if self.journal is not None:
            if entry:
                self.write(
                    {"type": "told", **entry.to_json()}
                    | ({"corrected": corrections.to_json()} if corrections else {})
                )
            elif corrections:
                self.write({"type": "corrected", **corrections.to_json()})
        self._told(entry, corrections)
        if any(own and self.question.seeing(own.values) is not self.question for own in (entry, corrections)):
            self._put(self.question)
        self._mind_end(self.question.budget)

    def _mind_end(self, budget: int) -> None:
        calls = self.calls
        if calls.spent >= budget and self.ends[-1:] != [len(calls)]:
            unanswered = calls.requests.unanswered()
            self.ends += [] if (unanswered < self.given).any() else [len(calls)]

    def _told(self, entry: Entry | None, corrections: Entry | None) -> None:
        if entry:
            self.names.see(entry.values)
            self.calls.add(entry)
        if corrections:
            self.calls.correct(corrections)
            self.state = replace(self.state, fits={})

    def _check_corrections(self, entry: Entry) -> None:
        known, rows = {*self.question.outputs, *self.names.beside}, self.calls.rows_of(entry.ids)
        self.names.refuse_slips(
            [name for name in entry.values if name not in known], known - entry.values.keys()
        )
        if len(untold := entry.ids[rows == NONE]):
            raise ValueError(
                f"id {untold[0]} was not told, so there is no output to correct. If its row was told without "
                "an id, it has a negative one, which `adabatch export` shows."
            )
        if len(np.unique(rows)) < len(rows):
            raise ValueError("An id stands twice among the corrections: give each once.")
        for name in (name for name in entry.values if items.are_items(name, self.question.told)):
            kept = {own: self.calls.values(own, rows) for own in (name, *items.sketch_of(name))}
            same = [
                np.isclose(entry.values.get(own, old), old, 1e-9, 0, equal_nan=True)
                for own, old in kept.items()
            ]
            if (
                stale := ~same[0]
                & np.all(same[1:], axis=0)
                & ~np.isnan(entry.values[name] + kept[items.sketch_of(name)[0]])
            ).any():
                raise ValueError(
                    f"The output {name or 'y'} of id {entry.ids[stale][0]} is items, so its mean cannot be "
                    "corrected alone. Give all its items again, with --run id, or withdraw it."
                )

    def revise(self, question: Question, description: dict[str, Any]) -> None:
        """Put another question to the same outputs."""
        question = question.seeing([*self.calls.outputs, *self._old_keys])
        old, new = self.question.domain, question.domain
        if old.names != new.names:
            raise ValueError(f"bounds must keep the inputs {', '.join(old.names)}, in that order.")
        calls = self.calls
        for name, before, after, column in zip(old.names, old.inputs, new.inputs, calls.sites.T, strict=True):
            if (after.snap(column) != column).any() or (after.decode(column) != before.decode(column)).any():
                raise ValueError(
                    f'bounds["{name}"] must hold every point so far. It may widen, or add choices last.'
                )
        told = [
            name for name in calls.outputs if not np.isnan(calls.values(name, np.arange(len(calls)))).all()
        ]
        if told and (missing := [name for name in question.outputs if name not in told]):
            raise ValueError(
                f"No output {missing[0]!r} was told. "
                f"The outputs are {', '.join(map(repr, items.own_columns(told)))}."
            )
        if question.refuses_summaries and (calls["count"] > 1).any():
            raise ValueError(f"{question.refuses_summaries}, but this study holds summaries.")
        self.write({"type": "revised", "question": description, **question.limits})
        self.state = State(notes=self.state.notes)
        self._put(question)
        self._mind_end(question.budget)

    def close(self) -> None:
        if self.journal is not None:
            self.journal.close()


def read_records(journal: Journal) -> list[dict[str, Any]]:
    if not (records := list(journal.read())):
        raise JournalError(f"{journal.path} holds no study yet.")
    return records


def _mind_unpaired_items(told: Told, question: Question) -> None:
    for goal in question.modelled:
        if not (isinstance(goal.source, Combination) and goal.source.items):
            continue
        for values in (told.values, *([told.rows.values] if told.rows else ())):
            present = [name for name in goal.outputs if name in values]
            counts = np.array([values.get(items.count_of(name), 1 + 0 * values[name]) for name in present])
            if len(present) > 1 and (np.fmax.reduce(counts) > np.fmin.reduce(counts)).any():
                raise ValueError(
                    f"The outputs in {goal.estimand.output!r} have unequal numbers of items in one call, so "
                    "they do not pair off. Return totals as plain numbers, and limit a ratio of those."
                )


def _item_shares(question: Question) -> list[Goal]:
    return [goal for goal in question.goals if isinstance(goal.source, ItemsMeeting)]


def _any_output(question: Question, outputs: Mapping[str, Array]) -> Array:
    """An infinite item only misses a limit, though it leaves its call no mean."""
    shares = [goal.column(outputs) for goal in _item_shares(question)]
    return first_usable([*(outputs[name] for name in question.outputs), *shares])


def _upgrade_mark(settings: dict[str, Any]) -> dict[str, Any]:
    """Precedes the first new record in an older journal. Each older release stops, and shows its words.

    The first meets them as it reads the ids. The next two start from the last `settings`, which is why a
    revision holds a `question` instead.
    """
    return {
        "type": "told",
        "upgraded_to": FORMAT_VERSION,
        "ids": [_UPGRADE],
        "settings": settings | {"side": _UPGRADE},
    }
