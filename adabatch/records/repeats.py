"""Recognising rows without ids that were told before."""

from bisect import bisect_left
from collections import Counter
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from adabatch._checks import BoolArray, IntArray
from adabatch.design import locate, row_keys
from adabatch.records.ledger import Ledger
from adabatch.records.matching import matched, snapped
from adabatch.records.told import Rows
from adabatch.space.domain import Domain

# New outputs that would equal old ones less often than this are taken for the old ones.
_COINCIDENCE = 1e-4


class Earlier:
    """A ledger's first tells of rows, indexed so that a search does not grow with them."""

    def __init__(self, tables: list[Rows]) -> None:
        before = Rows.join(tables)
        keys = _keys(before).tolist()
        self._seen = Counter(keys)
        self._tie_rate = 1 - len(self._seen) / len(keys)
        self._points, self._outputs = before.points, _keys(replace(before, points=before.points[:, :0]))
        self._rows_by_output: dict[int, list[int]] = {}
        for row in dict(zip(keys, range(len(keys)), strict=True)).values():
            self._rows_by_output.setdefault(int(self._outputs[row]), []).append(row)
        # By a table's least key and then by all its keys, the places of the tables that hold just those.
        self._tables: dict[int, dict[tuple[int, ...], list[int]]] = {}
        for place, (start, end) in enumerate(pairwise([0, *accumulate(map(len, tables))])):
            own = tuple(sorted(keys[start:end]))
            self._tables.setdefault(own[0], {}).setdefault(own, []).append(place)

    def repeated(self, rows: Rows, ledger: Ledger, domain: Domain) -> BoolArray:
        """Flags for the rows that repeat one of the tables.

        That takes a table which holds all of an earlier one, or lies wholly within those before it. Files
        that only share some rows are separate data. Outputs such as 0 or 1 repeat whole tables by chance, so
        if those all answer outstanding calls, only a table of the same round counts as their original.
        So it is for the one call that is outstanding, as without noise it must repeat its site's output.
        """
        keys = self._matching_keys(rows, domain)
        here, start = Counter(keys), 0
        by_chance = self._tie_rate ** len(here) > _COINCIDENCE or len(keys) == 1 == len(ledger.waiting())
        if by_chance and _all_outstanding(rows, ledger, domain):
            start = ledger.own_rows_settled
        elif all(count <= self._seen[key] for key, count in here.items()):
            return np.ones(len(keys), dtype=bool)
        held: Counter[int] = Counter()
        for table, places in (item for key in here for item in self._tables.get(key, {}).items()):
            if len(table) <= len(keys) and all(n <= here[key] for key, n in Counter(table).items()):
                held.update(
                    {key: n * (len(places) - bisect_left(places, start)) for key, n in Counter(table).items()}
                )
        flags = []
        for key in keys:
            flags.append(held[key] > 0)
            held[key] -= 1
        return np.array(flags, dtype=bool)

    def _matching_keys(self, rows: Rows, domain: Domain) -> list[int]:
        """The ledger holds a rounded row at the site that it answered, so this moves it there too."""
        keys, outputs = _keys(rows).tolist(), _keys(replace(rows, points=rows.points[:, :0]))
        unknown = {
            output for output, key in zip(outputs.tolist(), keys, strict=True) if key not in self._seen
        }
        if not (like := [row for output in unknown for row in self._rows_by_output.get(output, ())]):
            return keys
        tags = np.unique(np.concatenate([outputs, self._outputs[like]]), return_inverse=True)[1]
        return _keys(
            snapped(rows, self._points[like], domain, (tags[: len(rows)], tags[len(rows) :]))
        ).tolist()


def _all_outstanding(rows: Rows, ledger: Ledger, domain: Domain) -> bool:
    sites, counts = ledger.by_site(ledger.waiting())
    points, closes = matched(rows, ledger, domain, quiet=True)
    exact = np.bincount(locate(sites, points) + 1, rows.counts, len(sites) + 1)[1:]
    return bool(np.minimum(exact, counts).sum() + len(closes) >= rows.counts.sum())


def _keys(rows: Rows) -> IntArray:
    """A number for each row. Twelve digits count, so it survives a spreadsheet's cut to 15."""
    table = np.column_stack([rows.points, np.nan_to_num(rows.values, nan=np.inf), rows.counts])
    fraction, exponent = np.frexp(table)
    keys = row_keys(np.ldexp(np.round(fraction, 12), exponent))
    return np.fromiter(map(hash, keys), dtype=np.int64, count=len(keys))
