"""The table of calls, beside a plain list of them."""

import io
import shutil
import tempfile
import warnings
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from adabatch import Above, Below, Study
from adabatch.question.regions import Band
from adabatch.records.plans import SEARCH, Plan, State
from tests.toys import command

BUDGET = 400
# Each question, and the column of each of its estimands.
QUESTIONS = [
    ({"a": Above(1)}, [lambda y: y["a"]]),
    ({"b": Below(1)}, [lambda y: y["b"]]),
    ({"a": Above(0.5), "b": Below(1.5)}, [lambda y: y["a"], lambda y: y["b"]]),
    ({"a": Above(1, probability=0.6)}, [lambda y: np.nan if np.isnan(y["a"]) else float(y["a"] >= 1)]),
]
FAULTS = st.sampled_from(
    [{}, {}, {}, {"a": np.nan}, {"b": np.nan}, {"a": np.inf}, {"a": np.nan, "b": np.nan}]
)


@dataclass
class Call:
    id: int
    x: float
    outputs: dict
    asked_as: int | None = None
    corrected: set = field(default_factory=set)


def by_name(outputs):
    return {name: [each[name] for each in outputs] for name in "ab"}


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.path, self.rng = Path(tempfile.mkdtemp(), "j.jsonl"), np.random.default_rng(0)
        self.limits, self.columns = QUESTIONS[0]
        start = {"model": "gp", "initial_sites": 4, "initial_replicates": 3}
        self.study = Study([(0, 1)], self.limits, BUDGET, journal=self.path, **start)
        self.calls, self.given, self.tells, self.reopened_at = [], {}, [], 0
        self.ask(None)
        self.tell_own_rows([{}])

    def teardown(self):
        self.study.close()
        shutil.rmtree(self.path.parent)

    def run(self, fault):
        return dict(zip("ab", self.rng.uniform(0, 2, 2), strict=True)) | fault

    def tell_without_ids(self, xs, faults, asked_as):
        own = sum(call.id < 0 for call in self.calls)
        new = [Call(-1 - own - i, x, self.run(faults[i]), asked_as[i]) for i, x in enumerate(xs)]
        self.tells.append(([[x] for x in xs], by_name([call.outputs for call in new])))
        self.study.tell(*self.tells[-1])
        self.calls += new

    @property
    def outstanding(self):
        return sorted(self.given.keys() - {call.asked_as for call in self.calls})

    @rule(n=st.one_of(st.none(), st.integers(1, 15)))
    def ask(self, n):
        batch, before = self.study.ask(n), self.outstanding
        calls = dict(zip(batch.ids.tolist(), batch.rows[:, 0].tolist(), strict=True))
        if n is None:
            assert sorted(calls.keys() & self.given.keys()) == before
        else:
            assert len(calls) == n
            assert not calls.keys() & self.given.keys()
        assert all(self.given.setdefault(call, x) == x for call, x in calls.items())

    @rule(data=st.data())
    def tell_with_ids(self, data):
        """Some are new, some retry a failure, and some come again with another output."""
        known = {call.asked_as: call for call in self.calls}
        faults = data.draw(st.dictionaries(st.sampled_from(sorted(self.given)), FAULTS, min_size=1))
        faults = {i: fault for i, fault in faults.items() if i not in known or known[i].id >= 0}
        outputs = {i: self.run(fault) for i, fault in faults.items()}
        if outputs:
            self.study.tell(None, by_name(outputs.values()), ids=list(outputs))
        for i, new in outputs.items():
            if (call := known.get(i)) is None:
                self.calls.append(Call(i, self.given[i], new, i))
            elif self.works(new) and not self.works(call.outputs):
                kept = {name for name in call.corrected if not np.isinf(call.outputs[name])}
                if not kept & self.limits.keys():
                    call.outputs = call.outputs | {n: y for n, y in new.items() if n not in kept and y == y}

    def works(self, outputs):
        return any(np.isfinite(outputs[name]) for name in self.limits)

    @precondition(lambda self: self.outstanding)
    @rule(faults=st.lists(FAULTS, min_size=1, max_size=6))
    def answer_without_ids(self, faults):
        ids = self.outstanding[: len(faults)]
        self.tell_without_ids([self.given[i] for i in ids], [{}, *faults], ids)

    @rule(faults=st.lists(FAULTS, min_size=1, max_size=3))
    def tell_own_rows(self, faults):
        self.tell_without_ids(self.rng.random(len(faults)).tolist(), faults, [None] * len(faults))

    @precondition(lambda self: any(call.id < 0 and call.asked_as is not None for call in self.calls))
    @rule(data=st.data())
    def tell_again_with_ids(self, data):
        loose = [call for call in self.calls if call.id < 0 and call.asked_as is not None]
        again = [loose[i] for i in data.draw(st.sets(st.integers(0, len(loose) - 1), min_size=1))]
        self.study.tell(
            None, by_name([call.outputs for call in again]), ids=[call.asked_as for call in again]
        )

    @precondition(lambda self: self.reopened_at)
    @rule(data=st.data())
    def run_the_script_again(self, data):
        rows, outputs = data.draw(st.sampled_from(self.tells[: self.reopened_at]))
        if all(np.isfinite(values).any() for values in outputs.values()):
            with pytest.warns(UserWarning, match=f"Skipped {len(rows)} row"):
                self.study.tell(rows, outputs)

    @precondition(lambda self: len(self.calls) > 1)
    @rule(data=st.data(), name=st.sampled_from("ab"), withdraw=st.booleans())
    def correct(self, data, name, withdraw):
        call = self.calls[data.draw(st.integers(1, len(self.calls) - 1))]
        call.outputs = call.outputs | {name: np.nan if withdraw else self.run({})[name]}
        call.corrected.add(name)
        self.study.correct([call.id], {name: [call.outputs[name]]})

    @rule(index=st.integers(0, len(QUESTIONS) - 1))
    def revise(self, index):
        self.limits, self.columns = QUESTIONS[index]
        self.study.revise(threshold=self.limits)

    @rule()
    def reopen(self):
        self.study.close()
        self.study, self.reopened_at = Study.load(self.path), len(self.tells)

    @invariant()
    def every_view_is_the_list(self):
        records = self.study.loop.records
        assert self.study.calls == len(self.calls)
        assert [i for i in records.outstanding() if i in self.given] == self.outstanding
        for view, column in zip(records.views, self.columns, strict=True):
            design, values = view.design(), [(call, column(call.outputs)) for call in self.calls]
            usable = sorted((call.id, call.x, y) for call, y in values if np.isfinite(y))
            raw = design.raw_ids, design.sites[design.raw_sites, 0], design.raw_values
            assert sorted(zip(*raw, strict=True)) == usable
            for x, count, mean in zip(design.sites[:, 0], design.counts, design.means, strict=True):
                assert count * mean == pytest.approx(sum(y for _, at, y in usable if at == x))
            failed = [call.id if call.id >= 0 else None for call, y in values if not np.isfinite(y)]
            assert Counter(failure.id for failure in view.failures()) == Counter(failed)

    @invariant()
    def the_export_is_the_list(self):
        table = pd.read_csv(io.StringIO(command("export", self.path)), na_values="failed")
        listed = sorted([call.id, call.x, call.outputs["a"], call.outputs["b"]] for call in self.calls)
        np.testing.assert_allclose(table[["id", "x1", "a", "b"]].sort_values("id"), listed, rtol=1e-12)


TestMachine = pytest.mark.filterwarnings("ignore::UserWarning")(pytest.mark.slow(Machine.TestCase))
TestMachine.settings = settings(max_examples=40, stateful_step_count=25)


def tell_reopened(path, *told):
    with Study.load(path) as study:
        study.tell(*told)
        return study.calls


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.random(n) < 0.9,
        lambda rng, n: 100.0 * (rng.random(n) < 0.9),
        lambda rng, n: rng.poisson(20, n),
        lambda rng, n: rng.normal(5, 0.5, n).round(1),
    ],
)
@pytest.mark.parametrize("size", [1, 5])
@pytest.mark.filterwarnings("ignore:Kept")
@pytest.mark.slow
def test_trials_that_tie_by_chance_are_all_kept(draw, size, tmp_path):
    Study([(0, 1)], 0.8, 500, journal=(path := tmp_path / "j")).close()
    for outputs in draw(np.random.default_rng(0), (40, size)):
        tell_reopened(path, [[0.5]] * size, outputs)
    assert Study.load(path).calls == 40 * size


@pytest.mark.parametrize(
    ("rows", "outputs"),
    [
        ([[0.5]], [1.7]),
        ([[0.5]] * 40, np.random.default_rng(0).random(40) < 0.5),
        (np.linspace(0, 1, 30)[:, None], np.ones(30)),
    ],
)
def test_a_tell_too_long_or_too_exact_for_chance_is_skipped_and_said(rows, outputs, tmp_path):
    Study([(0, 1)], 0.8, 500, journal=(path := tmp_path / "j")).close()
    tell_reopened(path, rows, outputs)
    for _ in range(2):
        with pytest.warns(UserWarning, match=f"Skipped {len(rows)} row"):
            assert tell_reopened(path, rows, outputs) == len(rows)


def test_a_short_tell_that_comes_again_is_kept_and_said(tmp_path):
    Study([(0, 1)], 0.8, 500, journal=(path := tmp_path / "j")).close()
    tell_reopened(path, [[0.5]], [12])
    for calls in (2, 3):
        with pytest.warns(UserWarning, match="Kept 1 row though the same was told before"):
            assert tell_reopened(path, [[0.5]], [12]) == calls


@pytest.mark.parametrize("part", [slice(20), slice(20, 40), slice(40)])
@pytest.mark.parametrize("kind", ["numbers", "pass or fail"])
@pytest.mark.parametrize("ids_first", [False, True])
def test_rows_told_with_ids_and_without_count_once(part, kind, ids_first, tmp_path):
    with Study({"x": 4}, Below(5), 40, journal=(path := tmp_path / "j")) as study:
        ids = study.ask().ids[part]
    y = np.random.default_rng(3).normal(4.7, 1, len(ids)).round(3)
    told = [[4]] * len(ids), y if kind == "numbers" else y > 4.7
    tell_reopened(path, *told, ids if ids_first else None)
    with pytest.warns(UserWarning, match=f"Skipped {len(ids)} rows"):
        assert tell_reopened(path, *told, None if ids_first else ids) == len(ids)
    assert Study.load(path).ask().ids.tolist() == sorted(set(range(40)) - set(ids))


@pytest.mark.parametrize("shift", [lambda x: x.round(2), lambda x: 0.99 * x], ids=["rounded", "measured"])
def test_rows_off_their_sites_count_once_when_their_ids_follow(shift):
    study = Study([(0, 1)], 0.5, 300)
    batch = study.ask()
    told = shift(batch.rows), np.random.default_rng(0).normal(size=len(batch))
    with warnings.catch_warnings(action="ignore"):
        study.tell(*told)
        study.tell(*told, ids=batch.ids)
    assert study.calls == len(batch)
    assert study.ask().ids.min() == len(batch)


def test_a_late_call_is_kept_though_a_row_without_an_id_stood_in_for_it():
    study = Study([(0, 1)], 0.5, 300, initial_replicates=2, model="gp")
    batch = study.ask()
    study.tell(batch.rows[1:], np.random.default_rng(0).normal(size=len(batch) - 1))
    study.ask(30)
    study.tell(None, [0.123], ids=[0])
    assert study.calls == len(batch)
    assert study.ask().ids.min() == len(batch)


def test_second_replicates_that_tie_with_the_first_are_new():
    study = Study([(0, 1)], 0.5, 300, initial_sites=20, initial_replicates=2)
    sites = study.ask().sites
    study.tell(sites, sites[:, 0] > 0.5)
    study.tell(None, sites[:, 0] > 0.5, ids=study.ask().ids)
    assert study.calls == 40


@pytest.mark.filterwarnings("ignore:Skipped")
def test_rows_whose_ids_follow_keep_their_corrections_and_can_be_retried():
    study = Study({"x": 4}, Below(5), 12)
    ids, outputs = study.ask().ids, np.append(np.random.default_rng(0).normal(size=11), np.nan)
    study.tell([[4]] * 12, outputs)
    study.correct([-1], [9.0])
    study.tell(None, outputs, ids=ids)
    study.tell(None, [7.7], ids=ids[-1:])
    assert sorted(study.result().design.raw_values) == sorted([9.0, *outputs[1:-1], 7.7])


def test_a_row_that_is_told_again_with_a_later_id_frees_the_earlier_one():
    study = Study({"x": 4}, Below(5), 2)
    study.ask()
    study.revise(budget=9)
    study.loop.records.open(Plan(np.array([[4.0]]), np.array([1]), SEARCH, State()), held=False)
    study.tell([[4]], [1.2345])
    with pytest.warns(UserWarning, match="Skipped 1 row"):
        study.tell(None, [1.2345], ids=[2])
    assert study.ask().ids.tolist() == [0, 1]


def test_a_tell_that_is_refused_at_the_limit_on_sites_keeps_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("adabatch.records.calls.MAX_LOG", 1000)
    study = Study([(0, 1), (0, 1)], 0.5, 50000, journal=(path := tmp_path / "j"))
    batch = study.ask()
    old = np.random.default_rng(0).random((1000, 2))
    study.tell(old, old.sum(1))
    rows, before = batch.rows.copy(), path.read_bytes()
    rows[0, 0] += 0.0123456
    with pytest.raises(ValueError, match="distinct rows, so none was kept"):
        study.tell(rows, rows.sum(1), ids=batch.ids)
    assert study.calls == len(old)
    assert path.read_bytes() == before


def test_a_file_with_every_kind_of_row_is_one_record(tmp_path):
    with Study({"x": (0, 1)}, 1, 120, journal=(path := tmp_path / "j.jsonl")) as study:
        x = study.ask().rows[:, 0]
        study.tell(None, [9.0], ids=[0])
    lines = len(path.read_text().splitlines())
    command("tell", "--correct", path, table=f"id,x,y\n0,,1\n1,,2\n5,{x[5] + 0.007},3\n")
    assert len(path.read_text().splitlines()) == lines + 1
    assert [row.split(",")[::2] for row in command("export", path).split()[1:]] == [
        ["0", "1.0"],
        ["1", "2.0"],
        ["-1", "3.0"],
    ]


def test_the_check_names_only_the_typo_among_equal_outputs():
    x = np.repeat(np.linspace(0, 1, 41), 5)[:, None]
    y = np.round(1000 * x[:, 0] + np.random.default_rng(1).normal(0, 1, len(x)))
    y[20] = 900
    assert np.count_nonzero(y == 900) > 1
    study = Study([(0, 1)], 100, len(x))
    study.tell(x, y)
    assert "(id -21)" in study.result().check().messages[0]


FORMS = [0.4, Below(0.4), (Above(0.3), Below(0.8)), [Above(0.3)], Band(0.2, 0.6), Above(0.4, probability=0.9)]


@pytest.mark.parametrize("old", FORMS)
@pytest.mark.parametrize("new", FORMS[1:])
def test_revise_takes_every_limit_that_a_study_does(old, new, tmp_path):
    with Study([(0, 1)], old, 100, journal=tmp_path / "j") as study:
        study.revise(threshold=new)
    assert Study.load(tmp_path / "j").loop.settings.goals == Study([(0, 1)], new, 100).loop.settings.goals


def test_a_number_takes_the_place_of_a_region():
    study = Study([(0, 1)], Band(0.2, 0.6), 100)
    with pytest.raises(ValueError, match="has no side"):
        study.revise(side="below")
    study.revise(threshold=0.5, side="below")
    assert study.loop.settings.threshold == [Below(0.5)]
