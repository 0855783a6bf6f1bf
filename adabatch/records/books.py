"""The ledger and its journal, kept in step: the one way in for rounds and outputs."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from adabatch.records.intake import snapped
from adabatch.records.journal import Journal
from adabatch.records.ledger import Ledger, Told
from adabatch.records.plans import Plan, State
from adabatch.records.repeats import told_before
from adabatch.space.domain import Domain


class Books:
    """What a study has asked and been told. The journal comes first: what it could not take is not kept."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.ledger, self.state = domain, Ledger(domain.dimension), State()
        self.journal: Journal | None = None
        self._replayed_tells = 0

    def replay(self, journal: Journal, records: Iterable[dict[str, Any]]) -> None:
        """Take in a journal's records, and write to it from here on."""
        for record in records:
            if record["type"] == "told":
                self.ledger.record(Told.from_json(record))
            elif record["type"] == "round":
                self.open(Plan.from_json(record, self.state))
        self.journal, self._replayed_tells = journal, len(self.ledger.own_rows)

    def open(self, plan: Plan) -> None:
        if self.journal is not None:
            self.journal.append(plan.to_json(self.state))
        self.ledger.open(plan.sites, plan.counts, plan.initial)
        self.state = plan.state

    def tell(self, told: Told) -> Told:
        """Keep what is new of checked outputs, and return that."""
        ledger, rows = self.ledger, told.rows
        # Of an id's outputs the first usable one counts.
        order = np.argsort(np.isnan(told.values), kind="stable")
        first = order[np.unique(told.ids[order], return_index=True)[1]]
        first = first[ledger.is_new(told.ids[first], told.values[first])]
        if rows is not None:
            rows = rows[~told_before(rows, ledger, self.domain, self._replayed_tells)]
            rows = snapped(rows, ledger.outstanding()[0], self.domain)
            ledger.check_room(rows.points)
        new = replace(told, ids=told.ids[first], values=told.values[first], rows=rows or None)
        if new:
            if self.journal is not None:
                self.journal.append(new.to_json())
            ledger.record(new)
        return new

    def close(self) -> None:
        if self.journal is not None:
            self.journal.close()
