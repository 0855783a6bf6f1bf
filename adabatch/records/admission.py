"""The one place that decides which rows of a `tell` are new."""

from dataclasses import dataclass, replace

import numpy as np

from adabatch._checks import MAX_LOG, Array, BoolArray, IntArray
from adabatch.records.calls import Calls
from adabatch.records.matching import matched
from adabatch.records.question import Question
from adabatch.records.repeats import Earlier, ranks, told_without_ids
from adabatch.records.requests import NONE
from adabatch.records.told import NO_IDS, Entry, Rows, Told, first_usable, take


@dataclass(frozen=True)
class Admission:
    """What a table takes of a tell, and why it takes no more.

    Attributes:
        new: Flags for the rows with ids that are taken.
        differing: The ids that are passed over though they came with another output than the one kept.
        repeated: How many rows without ids are passed over, as they were told before.
        alike: How many are taken though they equal an earlier tell, as chance could explain that.
    """

    entry: Entry
    new: BoolArray
    differing: IntArray
    repeated: int = 0
    alike: int = 0


def admit(told: Told, calls: Calls, question: Question, earlier: Earlier) -> Admission:
    """Nothing is changed, so a refusal leaves the table as it was."""
    ids, names = told.ids, question.outputs
    if told.rows is None and told.points is None and _all_awaited(ids, calls):
        return Admission(Entry(ids, told.values, told.causes), np.ones(len(ids), dtype=bool), NO_IDS)
    new, retry, same = _by_id(told, calls, names)
    moved = np.zeros(len(ids), dtype=bool)
    if told.points is not None:
        moved = new & ~retry & (told.points != calls.points_of(ids)).any(axis=1)
    parts, closes, repeated, alike = [], tuple[int, ...](), 0, 0
    if told.rows:
        if (told.rows.counts > 1).any() and (refusal := question.refuses_summaries):
            raise ValueError(f"{refusal}: a summary cannot serve.")
        # Matching is slow, and can only take off a row for each call that is out.
        _need_room(calls, told.rows.points[len(calls.requests.unanswered()) :])
        flags, alike = earlier.repeated(told.rows, question)
        points, closes = matched(told.rows[~flags], calls, question.domain, ids[new])
        parts.append(replace(told.rows[~flags], points=points))
        repeated = int(flags.sum())
    if told.points is not None and moved.any():
        parts.append(Rows.single(told.points[moved], take(told.values, moved)))
    rows = Rows.join(parts) if parts else None
    if rows:
        _need_room(calls, rows.points)
    closes, at_site = (*closes, *ids[moved].tolist()), new & ~moved
    entry = Entry(
        ids[at_site], take(told.values, at_site), told.causes, rows or None, closes, int(moved.sum()), same
    )
    return Admission(
        entry, new, _differing(told, calls, ~new & ~np.isin(ids, [call for call, _ in same])), repeated, alike
    )


def _need_room(calls: Calls, points: Array) -> None:
    if not calls.has_room(points):
        raise ValueError(
            f"These rows would take the study past the limit of {MAX_LOG:,} distinct rows, so none was kept. "
            "Tell a random sample of them, or round their inputs, so that rows which are close together "
            "share a site."
        )


def _all_awaited(ids: IntArray, calls: Calls) -> bool:
    """The usual tell, which needs no search: rising ids that nothing has answered, or could have."""
    requests = calls.requests
    if not len(ids) or ids[0] < 0 or (len(ids) > 1 and (ids[1:] <= ids[:-1]).any()):
        return False
    own = len(calls.own_rows)
    return requests.answers[ids].max() == NONE and not (
        own and own > requests.openings[requests.round_of(ids[:1])[0]].own_before
    )


def _by_id(
    told: Told, calls: Calls, names: list[str]
) -> tuple[BoolArray, BoolArray, tuple[tuple[int, int], ...]]:
    """Flags for the rows that are new and for the retries among them; and those told before without ids."""
    ids, (new, retry) = told.ids, np.zeros((2, len(told.ids)), dtype=bool)
    if not len(ids):
        return new, retry, ()
    values = {name: told.values.get(name, np.full(len(ids), np.nan)) for name in names}
    usable = np.isfinite(first_usable(list(values.values())))
    # Of an id's outputs the first usable one counts.
    order = np.argsort(~usable, kind="stable")
    first = np.sort(order[np.unique(ids[order], return_index=True)[1]])
    known = calls.rows_of(ids[first])
    untold, again, rows = first[known == NONE], first[known != NONE], known[known != NONE]

    failed = ~np.isfinite(first_usable([calls.values(name, rows) for name in names]))
    failed[failed] = ~calls.withdrawn(rows[failed], names)
    at_its_site = (calls.sites[calls["site"][rows]] == calls.points_of(ids[again])).all(axis=1)
    retry[again] = failed & usable[again] & (ids[again] >= 0) & at_its_site

    points = calls.points_of(ids[untold]) if told.points is None else told.points[untold]
    originals = told_without_ids(ids[untold], Rows.single(points, take(values, untold)), calls)
    found = originals != NONE
    new[untold] = ~found & _open_to(ids[untold], calls)
    same = zip(ids[untold[found]].tolist(), calls["id"][originals[found]].tolist(), strict=True)
    return new | retry, retry, tuple(same)


def _open_to(ids: IntArray, calls: Calls) -> BoolArray:
    """A row that stands in for a call gives way to it, if another call at its site can be the row's own.

    One at the very site also does until the next round opens, and is then the user's own data.
    """
    rows, requests = calls.answering(ids), calls.requests
    flags, held = rows == NONE, np.flatnonzero(rows != NONE)
    sites, periods = requests.site_of(ids[held]), calls["period"][rows[held]]
    flags[held] = (periods == len(requests.openings)) & (calls["site"][rows[held]] == sites)
    for period in np.unique(periods[~flags[held]]).tolist():
        own, spare = ~flags[held] & (periods == period), np.setdiff1d(calls.open_in(period), ids)
        room = np.bincount(requests.site_of(spare), minlength=len(calls.sites))
        flags[held[own]] = ranks(sites[own]) < room[sites[own]]
    return flags


def _differing(told: Told, calls: Calls, skipped: BoolArray) -> IntArray:
    rows = calls.answering(told.ids)
    skipped = skipped & (rows != NONE)
    other = np.zeros(np.count_nonzero(skipped), dtype=bool)
    for name in told.values.keys() & calls.outputs:
        values: Array = told.values[name][skipped]
        other |= np.isfinite(values) & ~np.isclose(
            values, calls.values(name, rows[skipped]), rtol=1e-6, atol=0
        )
    return told.ids[skipped][other]
