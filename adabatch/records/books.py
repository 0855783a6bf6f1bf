"""The ledgers and their journal, kept in step: the one way in for rounds, outputs and corrections."""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import islice
from typing import Any

import numpy as np

from adabatch._checks import Array, BoolArray, IntArray
from adabatch.batch import Batch
from adabatch.records.journal import FORMAT_VERSION, Journal, JournalError
from adabatch.records.ledger import Ledger
from adabatch.records.matching import matched
from adabatch.records.names import OutputNames
from adabatch.records.plans import CONFIRMATION, PILOT, Plan, State
from adabatch.records.question import CALLS, READERS, Question, holds_code, last_stored
from adabatch.records.repeats import Earlier
from adabatch.records.spool import Spool
from adabatch.records.told import Outputs, Rows, Told, outputs_from_json, outputs_to_json

# Goes before the first new record in an older journal. An older release fails on it, and shows its text.
_UPGRADE = {
    "type": "told",
    "version": FORMAT_VERSION,
    "ids": ["a newer format follows: upgrade adabatch"],
}

# An entry takes the memory of about this many outputs besides its own.
_ENTRY_SIZE = 40


class Books:
    """What a study has asked and been told. The journal comes first: what it could not take is not kept.

    Attributes:
        ledger: Of the calls. One fails there if it gave none of the outputs that have a limit.
        ledgers: One for each quantity.
        given: The ids below this have been handed out.
    """

    def __init__(self, question: Question) -> None:
        self.question, self.state, self.given = question, State(), 0
        self.journal: Journal | None = None
        self._entries: Spool[Plan | Outputs] = Spool()
        self._own_rows = 0
        self._corrections: dict[str, dict[int, float]] = {}
        self._summaries: dict[str, dict[int, tuple[int, float]]] = {}
        self.names, self._confirming = OutputNames(), False
        self._replayed_tells, self._outdated = 0, False
        self._seed_keys = question.rng(CALLS).integers(2**31, size=3).tolist()
        self._rebuild()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Books":
        """A journal's books, for work that fits nothing."""
        journal = Journal(path)
        stored, limits = last_stored(records := read_records(journal))
        if holds_code(stored["bounds"]):
            raise JournalError(
                "An input of this study is Python code, which a journal does not hold. Use Study.load."
            )
        given = (
            stored
            | {name: read(stored.get(name)) for name, read in READERS.items()}
            | limits
            | ({"minimize": None} if holds_code(stored["minimize"]) else {})
        )
        books = cls(Question(**Question.read(given)))
        books.replay(journal, records)
        return books

    def replay(self, journal: Journal, records: list[dict[str, Any]]) -> None:
        """Take in a journal's records, and write to it from here on."""
        asked, keys = 0, [goal.quantity.key for goal in self.question.asked]
        for record in records:
            if version := record.get("format_version", record.get("version")):
                self._outdated = version < FORMAT_VERSION
            elif record["type"] == "told":
                self._enter(outputs_from_json(record))
            elif record["type"] == "round":
                self._enter(plan := Plan.from_json(record, self.state, keys))
                self.state, asked = plan.state, asked + int(plan.counts.sum())
                self.given = self.given if record.get("held") else asked
            else:
                self._amend(record)
        self._rebuild()
        self.journal, self._replayed_tells = journal, len(self.ledger.own_rows)

    def _amend(self, record: dict[str, Any]) -> None:
        """Take in a record that changes what came before. Fits to other outputs or settings are dropped."""
        if record["type"] == "given":
            self.given = record["below"]
        elif record["type"] == "revised":
            self.state = State(notes=self.state.notes)
        elif record["type"] == "corrected":
            self.state = replace(self.state, fits={})
            for name, told in outputs_from_json(record).items():
                self._corrections.setdefault(name, {}).update(
                    zip(told.ids.tolist(), told.values.tolist(), strict=True)
                )
                if rows := told.rows:  # Then each id has one, with its new count and spread.
                    pairs = zip(rows.counts.tolist(), rows.sum_squares.tolist(), strict=True)
                    self._summaries.setdefault(name, {}).update(zip(told.ids.tolist(), pairs, strict=True))

    def write(self, record: dict[str, Any]) -> None:
        if self.journal is not None:
            if self._outdated:
                self.journal.append(_UPGRADE)
                self._outdated = False
            self.journal.append(record)

    def _enter(self, entry: Plan | Outputs) -> Plan | Outputs:
        """Keep an entry, from which the ledgers can be built again, and number its rows without ids."""
        if isinstance(entry, Plan):
            self._confirming = entry.stage == CONFIRMATION
            size = entry.sites.size
        else:
            self.names.see(entry)
            size = sum(len(told) + _ENTRY_SIZE for told in entry.values())
            if rows := next(iter(entry.values())).rows:
                entry = {name: replace(told, rows_before=self._own_rows) for name, told in entry.items()}
                self._own_rows += len(rows)
        self._entries.append(entry, size)
        return entry

    def _rebuild(self) -> None:
        dimension = self.question.domain.dimension
        self.ledgers = [Ledger(dimension) for _ in self.question.modelled]
        alone = len(self.ledgers) == 1 and self.question.takes_summaries
        self.ledger = self.ledgers[0] if alone else Ledger(dimension)
        for entry in self._entries:
            self._book(entry)
        self._earlier: dict[bool, Earlier] = {}
        self.ledger.barred = np.flatnonzero(~self.question.domain.allows(self.ledger.sites))

    def _book(self, entry: Plan | Outputs) -> None:
        if isinstance(entry, Plan):
            for ledger in {self.ledger, *self.ledgers}:
                ledger.open(entry.sites, entry.counts, entry.stage == PILOT)
            return
        quantities = [goal.quantity for goal in self.question.modelled]
        parts = [self._output(entry, quantity.output) for quantity in quantities]
        books = {self.ledger: reduce(_either, parts)}
        for ledger, quantity, part in zip(self.ledgers, quantities, parts, strict=True):
            books[ledger] = part if quantity.plain else part.mapped(quantity.read)
        for ledger, told in books.items():
            # A retry counts only where its call failed, which a correction or another limit can change.
            if not (new := ledger.is_new(told.ids, told.values)).all():
                told = replace(told, ids=told.ids[new], values=told.values[new])
            ledger.record(told)

    def _output(self, entry: Outputs, name: str, corrected: bool = True) -> Told:
        """One output of a tell."""
        told = entry.get(name)
        if told is None:
            other = next(iter(entry.values()))
            causes = dict.fromkeys(
                other.ids.tolist(), f"no output {name!r} among {', '.join(map(repr, entry))}"
            )
            told = replace(
                other.mapped(lambda values: np.full_like(values, np.nan)), causes=causes | other.causes
            )
        fixes = self._corrections.get(name) if corrected else None
        return told.corrected(fixes, self._summaries.get(name, {})) if fixes else told

    def open(self, plan: Plan, held: bool) -> None:
        """Ask for a round. A `held` one is handed out bit by bit."""
        self.write(plan.to_json(self.state) | ({"held": True} if held else {}))
        self._book(self._enter(plan))
        self.state, self.given = plan.state, self.given if held else self.ledger.asked

    @property
    def remaining(self) -> int:
        return self.question.budget - self.ledger.calls

    def outstanding(self) -> IntArray:
        """The ids that were asked for and not told, as far as the budget goes."""
        return self.ledger.waiting()[: max(self.remaining, 0)]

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
            self.write(record := {"type": "given", "below": int(ids[-1]) + 1})
            self._amend(record)
        rows, seeds = self.ledger.points_of(ids), ids
        starts = np.flatnonzero(np.diff(rows, axis=0, prepend=np.nan).any(axis=1))
        # A keyed permutation of the 31-bit numbers, so that no two calls share a seed.
        for key in self._seed_keys:
            seeds = ((seeds ^ key) * 0x2C1B3C6D) & 0x7FFFFFFF
            seeds ^= seeds >> 15
        return Batch(rows[starts], np.diff(starts, append=len(ids)), ids, seeds, self.question.domain)

    def tell(self, outputs: Outputs) -> Told:
        """Keep what is new of checked outputs, and return that of the first output with a limit."""
        ledger, domain = self.ledger, self.question.domain
        told = self._any_output(outputs, corrected=False)
        self.names.refuse_slips(outputs, [goal.quantity.output for goal in self.question.goals])
        for goal, own in zip(self.question.modelled, self.ledgers, strict=True):
            if (
                not goal.limited
                and (name := goal.quantity.output) not in outputs
                and told.any_finite
                and not len(own.design())
            ):
                raise ValueError(
                    f"minimize names {name!r}, which is neither an input nor among the outputs: "
                    f"{', '.join(map(repr, outputs))}."
                )
        if any(part.any_finite for part in outputs.values()):
            self.names.warn_of_absent(outputs, self.question.outputs)
        if told.rows is None and len(told.ids) == 1 and ledger.is_new(told.ids, told.values)[0]:
            self._keep(outputs)  # One new call, as `estimate` tells them.
            return told
        # Of an id's outputs the first usable one counts.
        order = np.argsort(~np.isfinite(told.values), kind="stable")
        first = order[np.unique(told.ids[order], return_index=True)[1]]
        first = first[ledger.is_new(told.ids[first], told.values[first])]
        fresh, points, closes = np.empty(0, dtype=bool), ledger.sites[:0], told.closes
        if rows := told.rows:
            if (rows.counts > 1).any() and not self.question.takes_summaries:
                raise ValueError("A limit with a probability needs each output: a summary cannot serve.")
            fresh, points = np.ones(len(rows), dtype=bool), rows.points
            if not told.measured:
                fresh = ~self._repeated(rows)
                points, closes = matched(rows[fresh], ledger, domain)
            ledger.check_room(points)
            if closes and self._confirming:
                domain.warn_once(
                    "away",
                    "These calls were not made at the very setting under test, so they cannot confirm it. "
                    "Run it as it is asked for, or declare coarse inputs with a step.",
                )

        def new(part: Told) -> Told:
            kept = replace(part.rows[fresh], points=points) if part.rows and fresh.any() else None
            return Told(part.ids[first], part.values[first], part.causes, kept, closes, told.measured)

        if len(first) or fresh.any():
            self._keep({name: new(part) for name, part in outputs.items()})
        return new(told)

    def _keep(self, entry: Outputs) -> None:
        if self.journal is not None:
            self.write(outputs_to_json(entry, "told"))
        self._book(self._enter(entry))

    def _tells(self) -> Iterator[Outputs]:
        return (entry for entry in self._entries if not isinstance(entry, Plan))

    def _any_output(self, entry: Outputs, corrected: bool) -> Told:
        """For each call, the first output with a limit that it gave."""
        return reduce(_either, (self._output(entry, name, corrected) for name in self.question.outputs))

    def _repeated(self, rows: Rows) -> BoolArray:
        """Flags for the rows that were told without ids before the journal was reopened."""
        flags = np.zeros(len(rows), dtype=bool)
        # A script may still hold a typo that was corrected since, or may have been mended too.
        for corrected in {False, bool(self._corrections)} if self._replayed_tells else ():
            if corrected not in self._earlier:
                tables = (self._any_output(entry, corrected).rows for entry in self._tells())
                self._earlier[corrected] = Earlier(list(islice(filter(None, tables), self._replayed_tells)))
            flags |= self._earlier[corrected].repeated(rows, self.ledger, self.question.domain)
        return flags

    def own_rows(self, name: str) -> Rows:
        """All the rows without ids, with one output as it is corrected."""
        tables = filter(None, (self._output(entry, name).rows for entry in self._tells()))
        return Rows.join([Rows.single(self.ledger.sites[:0], np.empty(0)), *tables])

    def outputs(self) -> tuple[IntArray, dict[str, Array]]:
        """All that was told, as corrected: the ids, and each output in an array that they index."""
        asked, own = self.ledger.asked, -1 - np.arange(self._own_rows)
        told, names = np.zeros(asked, dtype=bool), dict.fromkeys(self.question.outputs)
        for entry in self._tells():
            names |= dict.fromkeys(entry)
            told[next(iter(entry.values())).ids] = True
        values = {name: np.full(asked + len(own), np.nan) for name in [*names, *self._corrections]}
        for name, part in ((name, self._output(entry, name)) for entry in self._tells() for name in values):
            values[name][part.ids] = part.values
            if part.rows:
                values[name][own[part.rows_before :][: len(part.rows)]] = part.rows.values
        return np.concatenate([np.flatnonzero(told), own]), values

    def correct(self, outputs: Outputs) -> None:
        """Replace outputs that were told. NaN withdraws one."""
        ids = next(iter(outputs.values())).ids
        known = {*self.question.outputs, *self.names.beside}
        self.names.refuse_slips([n for n in outputs if n not in known], known - outputs.keys())
        told = [next(iter(entry.values())).ids for entry in self._tells()]
        if len(untold := np.setdiff1d(ids[ids >= 0], np.concatenate([ids[:0], *told]))):
            raise ValueError(
                f"id {untold[0]} was not told, so there is no output to correct. If its row was told without "
                "an id, it has a negative one, which `adabatch export` shows."
            )
        if len(np.unique(ids)) < len(ids):
            raise ValueError("An id stands twice among the corrections: give each once.")
        self.write(record := outputs_to_json(outputs, "corrected"))
        self._amend(record)
        self._rebuild()

    def revise(self, question: Question, description: dict[str, Any]) -> None:
        """Put another question to the same outputs."""
        old, new = self.question.domain, question.domain
        if old.names != new.names:
            raise ValueError(f"bounds must keep the inputs {', '.join(old.names)}, in that order.")
        values, own = self.outputs()[1], self.ledger.own_rows
        points = np.concatenate([self.ledger.sites, *(rows.points for rows in own)])
        for name, before, after, column in zip(old.names, old.inputs, new.inputs, points.T, strict=True):
            if (after.snap(column) != column).any() or (after.decode(column) != before.decode(column)).any():
                raise ValueError(
                    f'bounds["{name}"] must hold every point so far. It may widen, or add choices last.'
                )
        told = [name for name in values if not np.isnan(values[name]).all()]
        if told and (missing := [name for name in question.outputs if name not in told]):
            raise ValueError(
                f"No output {missing[0]!r} was told. The outputs are {', '.join(map(repr, told))}."
            )
        if not question.takes_summaries and any((rows.counts > 1).any() for rows in own):
            raise ValueError("A limit with a probability needs each output, but this study holds summaries.")
        self.write(record := {"type": "revised", "settings": description, **question.limits})
        self.question = question
        self._amend(record)
        self._rebuild()

    def close(self) -> None:
        if self.journal is not None:
            self.journal.close()


def read_records(journal: Journal) -> list[dict[str, Any]]:
    if not (records := list(journal.read())):
        raise JournalError(f"{journal.path} holds no study yet.")
    return records


def _either(first: Told, second: Told) -> Told:
    """The first's outputs, and the second's where it has none."""

    def either(one: Array, other: Array) -> Array:
        return np.where(np.isfinite(one) | np.isnan(other), one, other)

    rows = first.rows
    if rows and second.rows:
        rows = replace(rows, values=either(rows.values, second.rows.values))
    return replace(first, values=either(first.values, second.values), rows=rows)
