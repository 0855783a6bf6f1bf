"""Recognising calls that were told before, where an id does not say so.

Equal rows are taken for the same calls only if they are too many or too exact to be equal by chance.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from adabatch._checks import Array, BoolArray, IntArray
from adabatch._digits import last_place
from adabatch.design import mixed
from adabatch.records.calls import Calls
from adabatch.records.matching import answers_outstanding, snapped
from adabatch.records.question import Question
from adabatch.records.requests import NONE
from adabatch.records.told import Rows

# Rows that fresh calls would equal less often than this are the same calls.
_COINCIDENCE = 0.01
# The chance that a 0, a 1 or a failure comes again at its point, before any was seen to.
_PASS_FAIL_TIE = 0.7
# That of a digit; and the factor for a fraction, as counts and codes tie more often than what is measured.
_DIGIT, _FRACTION = 0.1, 0.9


def _output_keys(rows: Rows) -> np.ndarray:
    """A number for each row's outputs. Twelve digits count, so it survives a spreadsheet's cut to 15."""
    keys = mixed(np.zeros(len(rows), dtype=np.uint64), rows.counts)
    for values in rows.values.values():
        fraction, exponent = np.frexp(np.where(np.isfinite(values), values, np.inf))
        keys = mixed(keys, np.ldexp(np.round(fraction, 12), exponent) + 0.0)
    return keys


def _tie_chances(rows: Rows) -> Array:
    """That a fresh call gives a row's very outputs, judged by their digits alone."""
    chances = np.ones(len(rows))
    for values in rows.values.values():
        plain = ~np.isfinite(values) | (values == 0) | (values == 1)
        sizes = np.where(plain, 1, np.abs(values))
        by_digits = last_place(sizes) / 10 ** (np.floor(np.log10(sizes) + 1e-9) + 1)
        chances *= np.where(plain, 1, np.maximum(by_digits, 1e-14) * np.where(sizes % 1, _FRACTION, 1))
    return np.clip(chances * np.where(rows.counts > 1, _DIGIT, 1), 1e-100, _PASS_FAIL_TIE)


def _versions(calls: Calls, rows: IntArray, names: Collection[str]) -> list[Rows]:
    """These rows as they are and as they were: a script may still hold a typo that was corrected since."""
    now = calls.read(rows, names)
    if not calls.first_told:
        return [now]
    first = {name: calls.first_told.get(name, {}) for name in names}
    values = {
        name: np.array(
            [first[name].get(row, value) for row, value in zip(rows.tolist(), column, strict=True)]
        )
        for name, column in now.values.items()
    }
    return [now, replace(now, values=values)]


def ranks(keys: np.ndarray) -> IntArray:
    """How many equal keys come before each."""
    order = np.argsort(keys, kind="stable")
    turns = np.empty(len(keys), dtype=np.int64)
    turns[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return turns


class _Sorted:
    """Keys that can be looked up in a time that hardly grows with their number."""

    def __init__(self, keys: np.ndarray) -> None:
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]

    def count(self, keys: np.ndarray) -> IntArray:
        return self._keys.searchsorted(keys, "right") - self._keys.searchsorted(keys)

    def places(self, keys: np.ndarray) -> IntArray:
        """Of all that are among these."""
        keys = np.unique(keys)
        counts = self.count(keys)
        starts = self._keys.searchsorted(keys) - np.cumsum(counts) + counts
        return self._order[np.repeat(starts, counts) + np.arange(counts.sum())]


class _Index:
    """The first rows of a table, by their sites and outputs."""

    def __init__(self, calls: Calls, rows: Rows) -> None:
        self._calls, self._sites = calls, calls["site"][: len(rows)].astype(np.int64)
        self._tells, self._outputs = calls["tell"][: len(rows)].astype(np.int64), _output_keys(rows)
        self._keys = mixed(self._outputs, self._sites)
        self._worked = np.logical_and.reduce([np.isfinite(values) for values in rows.values.values()])
        self._by_output, self._by_key = _Sorted(self._outputs), _Sorted(self._keys)
        self._site_sizes, self._tell_sizes = np.bincount(self._sites), np.bincount(self._tells)

    def _distinct_by_site(self, keys: np.ndarray, rows: BoolArray | slice = slice(None)) -> IntArray:
        return np.bincount(self._sites[rows][np.unique(mixed(keys, self._sites)[rows], return_index=True)[1]])

    @cached_property
    def _tells_by_site(self) -> IntArray:
        return self._distinct_by_site(mixed(np.zeros_like(self._keys), self._tells))

    @cached_property
    def _shows_noise(self) -> bool:
        return bool(self._distinct_by_site(self._outputs, self._worked).max(initial=0) > 1)

    def _sites_of(self, rows: Rows, outputs: np.ndarray, question: Question) -> IntArray:
        """The table holds a rounded row at the site that it answered, so this moves it there too."""
        calls, sites = self._calls, self._calls.find(rows.points)
        unknown = np.flatnonzero(self._by_key.count(mixed(outputs, sites)) == 0)
        if len(like := self._by_output.places(outputs[unknown])):
            like = like[np.unique(self._keys[like], return_index=True)[1]]
            tags = np.unique(np.concatenate([outputs[unknown], self._outputs[like]]), return_inverse=True)[1]
            own, others = tags[: len(unknown)], tags[len(unknown) :]
            moved = snapped(
                rows.points[unknown], calls.sites[self._sites[like]], question.domain, (own, others)
            )
            sites[unknown] = calls.find(moved)
        return sites

    def _candidates(self, keys: np.ndarray) -> BoolArray:
        """All of a tell that lies within the earlier rows; or the earlier tells that it holds whole.

        Files that only share some rows are separate data.
        """
        turns = ranks(keys)
        if (turns < self._by_key.count(keys)).all():
            return np.ones(len(keys), dtype=bool)
        rows = self._by_key.places(keys)
        held = ranks(mixed(self._keys[rows], self._tells[rows])) < _Sorted(keys).count(self._keys[rows])
        tells, which, sizes = np.unique(self._tells[rows[held]], return_inverse=True, return_counts=True)
        whole = rows[held][(sizes == self._tell_sizes[tells])[which]]
        return turns < _Sorted(self._keys[whole]).count(keys)

    def equal(self, rows: Rows, question: Question) -> tuple[BoolArray, float, bool]:
        """Flags for the rows that may be repeats, their chance otherwise, and whether they were asked for."""
        outputs = _output_keys(rows)
        if not self._by_output.count(outputs).any():
            return np.zeros(len(rows), dtype=bool), 1.0, False
        sites = self._sites_of(rows, outputs, question)
        keys = mixed(outputs, sites)
        if not (flags := self._candidates(keys)).any():
            return flags, 1.0, False
        awaited = answers_outstanding(rows[flags], self._calls, question.domain)
        outputs, sites, keys, places = outputs[flags], sites[flags], keys[flags], np.flatnonzero(flags)
        if awaited and (len(keys) == 1 or not self._shows_noise) and self._before_this_round(keys):
            return flags, 1.0, True  # Without noise, a site that is asked for again must repeat its output.
        sizes, by_digits = self._site_sizes[sites], _tie_chances(rows[flags])
        ties = np.max(
            [
                by_digits,
                (self._by_output.count(outputs) - 1) / len(self._keys),
                (self._by_key.count(keys) - 1) / sizes,
            ],
            axis=0,
        )
        # In any order, each need only equal one of the rows at its site, and any rows of the tell might have.
        n, k = len(rows), len(keys)
        choices = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
        log_chance = np.log(np.minimum(sizes * ties, 1)).sum() + choices
        _, first, counts = np.unique(sites, return_index=True, return_counts=True)
        if k > 1 and np.ptp(places) < k and (start := self._keys.tobytes().find(keys.tobytes())) >= 0:
            starts = (np.max(sizes[first] - counts) + 1) * (n - k + 1)
            log_chance = min(log_chance, np.log(ties).sum() + np.log(starts))
            if not awaited and self._answered_a_round(start // keys.itemsize, k):
                return flags, 0.0, False
        if not awaited:  # Fresh calls would have had to come to each further point again, unasked.
            once = np.sort(first[self._tells_by_site[sites[first]] == 1])[1:]
            log_chance += np.log(np.maximum(by_digits[once], _DIGIT)).sum()
        return flags, math.exp(min(log_chance, 0)), awaited

    def _before_this_round(self, keys: np.ndarray) -> bool:
        return bool(self._by_key.places(keys).max() < self._calls.requests.openings[-1].rows_before)

    def _answered_a_round(self, start: int, size: int) -> bool:
        """Whether these rows are one whole tell, which answered calls. Those are not run twice."""
        tells = self._tells[start : start + size]
        whole = (tells == tells[0]).all() and self._tell_sizes[tells[0]] == size
        return bool(whole and np.isin(np.arange(start, start + size), self._calls.requests.answers).any())


class Earlier:
    """The rows that a table held when its journal was reopened, which a script or a file may tell again."""

    def __init__(self, calls: Calls, size: int) -> None:
        self._calls, self._size = calls, size
        self._indexed: tuple[object, list[str], list[_Index]] = (None, [], [])

    def _indices(self, outputs: list[str]) -> tuple[list[str], list[_Index]]:
        calls = self._calls
        if self._indexed[0] != (state := (calls.edits, outputs)):
            rows = np.arange(self._size)
            names = [name for name in outputs if np.isfinite(calls.values(name, rows)).any()] or outputs
            indices = [_Index(calls, told) for told in _versions(calls, rows, names)]
            self._indexed = state, names, indices
        return self._indexed[1:]

    def repeated(self, rows: Rows, question: Question) -> tuple[BoolArray, int]:
        """Flags for the rows that were told before; and how many others are worth a word, as they may be."""
        repeats, alike = np.zeros(len(rows), dtype=bool), 0
        if not self._size:
            return repeats, alike
        names, indices = self._indices(question.outputs)
        rows = replace(
            rows, values={name: rows.values.get(name, np.full(len(rows), np.nan)) for name in names}
        )
        for index in indices:
            flags, chance, awaited = index.equal(rows, question)
            if chance < _COINCIDENCE * (1 - 1e-9):
                repeats |= flags
            elif not awaited and (
                flags.sum() > 1 or _tie_chances(rows[flags]).min(initial=1) < _PASS_FAIL_TIE
            ):
                alike = int(flags.sum())
        return repeats, 0 if repeats.any() else alike


def told_without_ids(ids: IntArray, told: Rows, calls: Calls) -> IntArray:
    """For ids that have no row of their own: the row under which each was told before, or `NONE`.

    That is one without an id and with the same outputs, which came to its site since it was asked for.
    """
    originals, requests = np.full(len(ids), NONE), calls.requests
    if not len(ids):
        return originals
    opening = requests.openings[int(requests.round_of(ids).min())]
    rows = calls.own_rows[opening.own_before :]
    rows = rows[~np.isin(rows, list(calls.known_as))]
    if not len(rows):
        return originals
    # A rounded row is at the site of the call that it stands in for, and a measured one where it was run.
    places = calls["site"][rows].astype(np.int64)
    answered = opening.first + np.flatnonzero(np.isin(requests.answers[opening.first :], rows))
    places[np.searchsorted(rows, requests.answers[answered])] = requests.site_of(answered)
    sites, run_at = requests.site_of(ids), calls.find(told.points)
    sites = np.where(np.isin(run_at, places), run_at, sites)
    rows, places = rows[np.isin(places, sites)], places[np.isin(places, sites)]

    versions = [mixed(_output_keys(each), places) for each in _versions(calls, rows, told.values)]
    keys, own_keys = versions[0], mixed(_output_keys(told), sites)
    alike: dict[int, list[int]] = defaultdict(list)
    for row, *own in zip(rows.tolist(), *(version.tolist() for version in versions), strict=True):
        for key in set(own):
            alike[key].append(row)
    taken = set()
    for i, (key, index) in enumerate(zip(own_keys.tolist(), requests.round_of(ids).tolist(), strict=True)):
        since = bisect_left(alike[key], requests.openings[index].rows_before)
        while originals[i] == NONE and since < len(alike[key]):
            if (row := alike[key].pop(since)) not in taken:
                originals[i] = row
                taken.add(row)

    found, site = originals != NONE, np.unique(sites, return_inverse=True)[1]
    pairs, here, there = np.bincount(site, found)[site], np.bincount(site)[site], _Sorted(places).count(sites)
    ties = np.maximum(_tie_chances(told), (_Sorted(keys).count(own_keys) - 1) / there.clip(1))
    # Outputs that can tie must agree at a site as a whole, and be many or of calls that count as answered.
    whole = (pairs == here) | (pairs == there)
    in_turn = (np.diff(originals[found]) > 0).all()
    many = in_turn & (np.bincount(site, found * np.log(ties))[site] < math.log(_COINCIDENCE))
    answered_here = np.bincount(site, calls.answering(ids) != NONE)[site] > 0
    return np.where((ties * here * there < _COINCIDENCE) | (whole & (answered_here | many)), originals, NONE)
