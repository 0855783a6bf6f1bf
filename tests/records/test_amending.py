import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

import adabatch
from adabatch import Choice, JournalError, Study
from adabatch.models import ReplicatedGP
from tests import toys
from tests.toys import SQUARE

SAMPLES = Path(__file__).parent / "samples"
BUDGET = 60
OUTPUTS = st.one_of(st.none(), st.floats(0, 2))


class Books(RuleBasedStateMachine):
    """A study beside plain dicts of what was given out and told."""

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.study = Study(
            [(0, 1)],
            1.0,
            BUDGET,
            model="gp",
            initial_sites=4,
            initial_replicates=2,
            journal=self.folder / "j",
        )
        self.given, self.told, self.withdrawn, self.threshold = {}, {}, set(), 1.0
        self.ask(2)
        self.study.tell(None, [0.5], ids=[0])
        self.told[0] = 0.5

    def teardown(self):
        self.study.close()
        shutil.rmtree(self.folder)

    @rule(n=st.one_of(st.none(), st.integers(1, 25)))
    def ask(self, n):
        batch = self.study.ask(n)
        calls = dict(zip(batch.ids.tolist(), batch.rows[:, 0].tolist(), strict=True))
        if n is None:
            assert self.given.keys() - self.told.keys() <= calls.keys()
            assert not calls.keys() & self.told.keys()
        else:
            assert (len(calls), calls.keys() & self.given.keys()) == (min(n, BUDGET - len(self.given)), set())
        assert all(self.given.setdefault(call, x) == x for call, x in calls.items())

    @rule(data=st.data())
    def tell(self, data):
        outputs = data.draw(st.dictionaries(st.sampled_from(sorted(self.given)), OUTPUTS, min_size=1))
        self.study.tell(None, list(outputs.values()), ids=list(outputs))
        self.told |= {
            call: y
            for call, y in outputs.items()
            if self.told.get(call) is None and call not in self.withdrawn
        }

    @precondition(lambda self: len(self.told) > 1)
    @rule(data=st.data(), output=OUTPUTS)
    def correct(self, data, output):
        call = data.draw(st.sampled_from(sorted(self.told)[1:]))
        self.study.correct([call], [output])
        self.told[call] = output
        self.withdrawn = self.withdrawn | {call} if output is None else self.withdrawn - {call}

    @rule(threshold=st.floats(0.5, 1.5))
    def revise(self, threshold):
        self.study.revise(threshold=threshold)
        self.threshold = threshold

    @rule()
    def reload(self):
        self.study.close()
        self.study = Study.load(self.folder / "j")

    @invariant()
    def the_books_agree(self):
        design, by_site = self.study.loop.ledger.design(), {}
        for call, output in self.told.items():
            if output is not None:
                by_site.setdefault(self.given[call], []).append(output)
        assert (self.study.calls, self.study.loop.settings.threshold) == (len(self.told), self.threshold)
        assert {failure.id for failure in self.study.loop.ledger.failures} == {
            call for call, y in self.told.items() if y is None
        }
        assert dict(zip(design.sites[:, 0], design.counts, strict=True)) == {
            x: len(y) for x, y in by_site.items()
        }
        assert design.means.tolist() == pytest.approx([np.mean(by_site[x]) for x in design.sites[:, 0]])


TestBooks = Books.TestCase
TestBooks.settings = settings(max_examples=25, stateful_step_count=20)


def test_planning_allows_for_the_calls_in_flight(rows, probes):
    model = ReplicatedGP(*rows).fit()
    points = torch.cat([rows[0][:1], probes[:2]])
    expecting = model.surrogate().expecting(points.numpy(), np.array([2, 2, 2])).predict(probes)
    later = model.condition_on_observations(points.repeat(2, 1), torch.zeros(6, 1))
    torch.testing.assert_close(expecting.variance, later.posterior(probes).variance[:, 0], rtol=1e-4, atol=0)
    torch.testing.assert_close(expecting.mean, model.posterior(probes).mean[:, 0])


@pytest.mark.parametrize("scheme", ["MSA", "ADSA", "FB"])
def test_overlapping_rounds_spend_the_budget_exactly(scheme, tmp_path):
    seen = []

    def simulate(x, rng):
        seen.append(rng.random())
        time.sleep(0.01 * rng.lognormal())
        return toys.noisy(x, rng)

    with ThreadPoolExecutor(16) as pool:
        result = toys.run(
            simulate, 400, vectorized=False, workers=pool, overlap=True, scheme=scheme, journal=tmp_path / "j"
        )
    assert result.calls == len(set(seen)) == len(seen) == Study.load(tmp_path / "j").calls == 400
    assert toys.error(result) < 0.05


def test_an_overlapping_run_first_repeats_the_calls_that_were_lost(tmp_path):
    with Study(SQUARE, 0.8, 100, journal=tmp_path / "j") as study:
        lost = study.ask(40)
    result = toys.run(budget=100, overlap=True, journal=tmp_path / "j")
    assert result.calls == result.design.counts.sum() == 100
    assert np.isin(lost.sites, result.design.sites).all()


def test_idle_workers_bring_one_suggestion(monkeypatch):
    monkeypatch.setattr("adabatch.study.driver._LONG_RUN", 0)
    with ThreadPoolExecutor(8) as pool, pytest.warns(UserWarning, match="overlap=True") as caught:
        toys.run(budget=100, vectorized=False, workers=pool)
    assert len(caught) == 1


def test_a_late_output_is_kept_though_its_call_was_given_up():
    study = Study(SQUARE, 0.8, 100)
    batch = study.ask()
    study.tell(None, [None, *toys.outputs(batch)[1:]], ids=batch.ids)
    study.ask()
    study.tell(None, [0.25], ids=[0])
    assert (study.calls, study.result().failed) == (len(batch), 0)


def test_revising_keeps_every_output(tmp_path):
    bounds = {"x": (0, 1), "kind": Choice(["a", "b"])}
    adabatch.estimate(lambda x, kind, rng: x + 0.05 * rng.normal(), bounds, 0.3, 100, journal=tmp_path / "j")
    study, before = Study.load(tmp_path / "j"), (tmp_path / "j").read_bytes()
    for change in ({"x": (0, 0.5)}, {"kind": Choice(["b", "a"])}):
        with pytest.raises(ValueError, match="every point so far"):
            study.revise(bounds=bounds | change)
    study.revise(
        threshold=0.6,
        side="below",
        scheme="ADSA",
        model="gp",
        bounds={"x": (0, 2), "kind": Choice(list("abc"))},
    )
    result = Study.load(tmp_path / "j").result()
    assert (result.calls, result.contains({"x": [0.4, 0.8], "kind": "a"}).tolist()) == (100, [True, False])
    assert (tmp_path / "j").read_bytes().startswith(before)
    with pytest.raises(JournalError, match="revise"):
        Study(bounds, 0.3, 100, journal=tmp_path / "j")


def test_only_an_output_that_was_told_can_be_corrected():
    study = Study(SQUARE, 0.8, 100)
    study.ask()
    with pytest.raises(ValueError, match="id 3 was not told"):
        study.correct([3], [1.0])


def test_rows_told_without_ids_are_corrected_by_negative_ones(tmp_path):
    with Study(SQUARE, 0.8, 100, journal=tmp_path / "j") as study:
        study.tell([[0.1, 0.1], [0.2, 0.2]], [1.0, 20.0])
        study.tell([[0.3, 0.3]], [3.0])
        study.correct([-2, -3], [2.0, None])
        with pytest.raises(ValueError, match="-4"):
            study.correct([-4], [1.0])
    with Study.load(tmp_path / "j") as study:
        study.tell([[0.1, 0.1], [0.2, 0.2]], [1.0, 20.0])  # The script with the typo runs again.
        assert (study.calls, study.loop.ledger.design().means.tolist()) == (3, [1.0, 2.0])


def test_outputs_that_moved_to_disk_can_be_corrected_and_pickled(monkeypatch):
    def corrected():
        study = Study(SQUARE, 0.8, 300, model="gp")
        toys.finish(study)
        study.correct([5], [0.125])
        return study

    held = corrected()
    monkeypatch.setattr("adabatch.records.spool._MOST_HELD", 50)
    spilled = corrected()
    toys.assert_same(held.result(), spilled.result())
    entries = spilled.loop.books._entries
    assert len(entries._held) < len(list(entries)) == len(list(pickle.loads(pickle.dumps(entries))))


def test_format_1_takes_a_correction_behind_a_line_that_older_releases_refuse(tmp_path):
    path = shutil.copy(SAMPLES / "journal-v1.jsonl", tmp_path / "j")
    Study.load(path).correct([1], [0.675 + 10])
    design = Study.load(path).result().design
    assert design.counts @ design.means == pytest.approx(104.5999 + 10)
    assert "upgrade adabatch" in path.read_text().splitlines()[-2]


def test_format_2_opens_whole_and_goes_on(tmp_path):
    study = Study.load(shutil.copy(SAMPLES / "journal-v2.jsonl", tmp_path / "j"))
    result = study.result()
    assert (result.calls, result.failed, result.names) == (
        70,
        1,
        ("dose", "servers", "policy", "strength", "gravity"),
    )
    assert (result["wait"].threshold, result["fill"].threshold) == (2.5, 0.8)
    assert result["wait"].design.counts @ result["wait"].design.means == pytest.approx(242.642)
    assert (len(study.ask()), len(study.ask(40))) == (11, 40)


def test_format_3_opens_whole(tmp_path):
    study = Study.load(shutil.copy(SAMPLES / "journal-v3.jsonl", tmp_path / "j"))
    result, ledger = study.result(), study.loop.ledger
    assert (result.calls, ledger.aliases, ledger.crashed().values.tolist()) == (120, {1: -2}, [np.inf])
    assert (result.design.counts @ result.design.means, ledger.own_rows[0].counts[0]) == (
        pytest.approx(227.345),
        5,
    )
    assert (result.best().setting, result.best().confirmed) == ({"load": 0.6246, "policy": "FIFO"}, True)


def test_a_huge_budget_makes_no_huge_round():
    study = Study(SQUARE, 0.8, 2 * 10**9, model="gp")
    sites = toys.GRID[::50]
    study.tell_summaries(sites, toys.bowl(sites), [10**7] * len(sites), [0.2] * len(sites))
    assert len(study.ask()) == 2**20


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_kills_amid_overlap_and_corrections_lose_nothing():
    code = "from benchmarks.cluster import *; torch.set_num_threads(1); adabatch.estimate; sys.exit(kills(8))"
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode == 0
