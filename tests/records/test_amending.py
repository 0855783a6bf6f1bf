import pickle
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

import adabatch
from adabatch import Choice, JournalError, Study
from adabatch.models import ReplicatedGP
from adabatch.models.conditioning import expecting
from adabatch.records.journal import Journal
from tests import toys
from tests.toys import SQUARE

SAMPLES = Path(__file__).parent / "samples"


def test_planning_allows_for_the_calls_in_flight(rows, probes):
    model = ReplicatedGP(*rows).fit()
    points = torch.cat([rows[0][:1], probes[:2]])
    expected = expecting(model.surrogate(), points.numpy(), np.array([2, 2, 2])).predict(probes)
    later = model.condition_on_observations(points.repeat(2, 1), torch.zeros(6, 1))
    torch.testing.assert_close(expected.variance, later.posterior(probes).variance[:, 0], rtol=1e-4, atol=0)
    torch.testing.assert_close(expected.mean, model.posterior(probes).mean[:, 0])


@pytest.mark.parametrize("scheme", ["MSA", "ADSA", "FB"])
@pytest.mark.slow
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
        assert (study.calls, study.loop.records.overall.design().means.tolist()) == (3, [1.0, 2.0])


def test_outputs_that_moved_to_disk_can_be_corrected_and_pickled(monkeypatch):
    def corrected():
        study = Study(SQUARE, 0.8, 300, model="gp")
        toys.finish(study)
        study.correct([5], [0.125])
        return study

    held = corrected()
    monkeypatch.setattr("adabatch.records.growing._MOST_BYTES_HELD", 50)
    spilled = corrected()
    toys.assert_same(held.result(), spilled.result())
    assert isinstance(spilled.loop.calls._rows._room.base, np.memmap)
    toys.assert_same(held.result(), pickle.loads(pickle.dumps(spilled)).result())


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
    result, calls = study.result(), study.loop.calls
    assert result.calls == 120
    assert calls["id"][calls.rows_of(np.array([1]))].tolist() == [-2]
    assert study.loop.records.overall.crashed().values.tolist() == [np.inf]
    assert result.design.counts @ result.design.means == pytest.approx(227.345)
    assert calls["count"][calls.own_rows[0]] == 5
    assert (result.best().setting, result.best().confirmed) == ({"load": 0.6246, "policy": "FIFO"}, True)


def test_format_3_with_every_way_of_telling_opens_as_its_release_exported_it(tmp_path):
    path = shutil.copy(SAMPLES / "journal-v3-78e22c8.jsonl", tmp_path / "j")
    assert toys.command("export", path).split() == (SAMPLES / "journal-v3-78e22c8.csv").read_text().split()
    study = Study.load(path)
    result = study.result()
    assert study.loop.records.outstanding().tolist() == list(range(199, 208))
    assert result.rounds == 12
    assert len(result.design) == 37
    assert result.best().setting == {"load": 0.642, "policy": "FIFO"}
    assert result.best().estimates["wait"][0] == pytest.approx(1.865175)


def test_format_4_opens_whole(tmp_path):
    path = shutil.copy(SAMPLES / "journal-v4.jsonl", tmp_path / "j")
    assert toys.command("export", path).split() == (SAMPLES / "journal-v4.csv").read_text().split()
    study = Study.load(path)
    calls = study.loop.calls
    assert calls["id"][calls.rows_of(np.arange(6))].tolist() == [-1, -2, -3, 3, 4, -4]
    assert calls.values("rmse", calls.rows_of(np.array([3]))) == [1.25]
    assert "Measured by 10 fresh calls" in str(study.result())


@pytest.mark.parametrize(("scheme", "told", "outstanding"), [("MLB", 160, 10), ("DDSA", 295, 69)])
def test_a_scheme_of_format_4_resumes_with_its_notes(scheme, told, outstanding, tmp_path):
    path = shutil.copy(SAMPLES / f"journal-v4-{scheme}-7bfc1df.jsonl", tmp_path / "j")
    rng = np.random.default_rng(0)
    with Study.load(path) as study:
        assert (study.calls, len(study.ask())) == (told, outstanding)
        while not study.done:
            batch = study.ask()
            study.tell(None, rng.normal(2 * batch.rows[:, 0], 0.3), ids=batch.ids)
        assert study.result().crossings()[0].estimate == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("sample", ["v1", "v2", "v3"])
def test_an_older_release_meets_the_mark_before_a_revision(sample, tmp_path):
    path = shutil.copy(SAMPLES / f"journal-{sample}.jsonl", tmp_path / "j")
    with Study.load(path) as study:
        study.revise(budget=999, crashes="inside")
    records = list(Journal(path).read())
    # They start from the last record with this key.
    last = [record["settings"] for record in records if "settings" in record][-1]
    assert "upgrade adabatch" in last.pop("side")
    assert last.keys() < records[0]["settings"].keys()
    assert Study.load(path).loop.settings.crashes == "inside"


def test_the_mark_of_a_newer_release_is_met_first(tmp_path):
    journal = Journal(shutil.copy(SAMPLES / "journal-v3.jsonl", tmp_path / "j"))
    list(journal.read())
    journal.append({"type": "anything", "upgraded_to": 6, "budget": None, "question": None})
    journal.close()
    with pytest.raises(JournalError, match=r"version 6.*Upgrade"):
        Study.load(journal.path)


def test_a_huge_budget_makes_no_huge_round():
    study = Study(SQUARE, 0.8, 2 * 10**9, model="gp")
    sites = toys.GRID[::50]
    study.tell_summaries(sites, toys.bowl(sites), [10**7] * len(sites), [0.2] * len(sites))
    assert len(study.ask()) == 2**20


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
@pytest.mark.slow
def test_kills_amid_overlap_and_corrections_lose_nothing():
    code = "from benchmarks.cluster import *; torch.set_num_threads(1); adabatch.estimate; sys.exit(kills(8))"
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode == 0


def test_format_5_opens_whole(tmp_path):
    study = Study.load(shutil.copy(SAMPLES / "journal-v5.jsonl", tmp_path / "j"))
    records = study.loop.records
    assert (records.simulator["name"], records.booleans, records.question.failed) == (
        "trial",
        {"ok"},
        "ignore",
    )
    assert "Confirmed by 20 fresh calls (2 failed)" in str(study.result())
