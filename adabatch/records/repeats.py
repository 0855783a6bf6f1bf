"""Recognising rows without ids that were told before."""

from dataclasses import replace

import numpy as np

from adabatch._checks import BoolArray, IntArray
from adabatch.design import locate, row_keys
from adabatch.records.ledger import Ledger
from adabatch.records.matching import snapped
from adabatch.records.told import Rows
from adabatch.space.domain import Domain

# New outputs that would equal old ones less often than this are taken for the old ones.
_COINCIDENCE = 1e-4


def told_before(rows: Rows, ledger: Ledger, domain: Domain, tables: list[Rows]) -> BoolArray:
    """Flags for the rows that repeat one of the `tables`, which are the ledger's first tells of rows.

    That takes a table which holds all of an earlier one, or lies wholly within those before it. Files
    that only share some rows are separate data. Outputs such as 0 or 1 repeat whole tables by chance, so
    if those all answer outstanding calls, only a table of the same round counts as their original.
    """
    repeated = np.zeros(len(rows.values), dtype=bool)
    if not len(repeated) or not tables:
        return repeated
    # The ledger holds a rounded row at the site that it answered.
    before = Rows.join(tables)
    both = Rows.join([rows, before])
    outputs = np.unique(_keys(replace(both, points=both.points[:, :0])), return_inverse=True)[1]
    keys = _keys(snapped(rows, before.points, domain, (outputs[: len(rows)], outputs[len(rows) :])))
    earlier, seen = [_keys(part) for part in tables], _keys(before)
    here, tie_rate = _numbered(keys), 1 - len(np.unique(seen)) / len(seen)
    if tie_rate ** len(np.unique(keys)) > _COINCIDENCE and _all_outstanding(rows, ledger, domain):
        earlier = earlier[ledger.own_rows_settled :]
    elif np.isin(here, _numbered(seen)).all():
        return ~repeated
    held = [part for part in earlier if np.isin(_numbered(part), here).all()]
    return np.isin(here, _numbered(np.concatenate(held))) if held else repeated


def _all_outstanding(rows: Rows, ledger: Ledger, domain: Domain) -> bool:
    sites, counts = ledger.by_site(ledger.waiting())
    site = locate(sites, snapped(rows, sites, domain).points)
    return bool((site >= 0).all() and (np.bincount(site, rows.counts, len(sites)) <= counts).all())


def _keys(rows: Rows) -> IntArray:
    """A number for each row. Twelve digits count, so it survives a spreadsheet's cut to 15."""
    table = np.column_stack([rows.points, np.nan_to_num(rows.values, nan=np.inf), rows.counts])
    fraction, exponent = np.frexp(table)
    keys = row_keys(np.ldexp(np.round(fraction, 12), exponent))
    return np.fromiter(map(hash, keys), dtype=np.int64, count=len(keys))


def _numbered(keys: IntArray) -> IntArray:
    """The keys, each raised by the number of its equals before it."""
    order, numbered = np.argsort(keys, kind="stable"), keys.copy()
    numbered[order] += np.arange(len(order)) - np.searchsorted(keys[order], keys[order])
    return numbered
