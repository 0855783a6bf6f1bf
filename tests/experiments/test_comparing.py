"""Metrics, families, tables and criteria of one's own, and sweeps that grow."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import adabatch
from adabatch.problems import gp_draw
from adabatch.reporting import read_run, read_runs

pytestmark = pytest.mark.slow

MINE = """
import dataclasses
import numpy as np
import torch
from adabatch.acquisition import ContourUCB
from adabatch.problems import Problem

class Straddle(ContourUCB):
    def __init__(self, model, threshold, scale):
        super().__init__(model, threshold, rho=scale * float(torch.rand(())))

def at_centre(result, problem):
    return problem.truth(np.full((1, len(result.names)), 0.5))[0] + result.calls

def fussy(result, problem):
    return float(open("number.txt").read())

SCALE = 1

def ramp(slope=1.0, seed=0, moving=False):
    level = 0.2 + 0.1 * seed * moving
    return Problem(lambda x: SCALE * slope * x[:, 0], [(0, 1)], level, noise_variance=0.01)
"""


@pytest.fixture(autouse=True)
def mine(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "my_bench", raising=False)
    (tmp_path / "my_bench.py").write_text(MINE)
    for name, text in {
        "acquisition/mine": "_target_: my_bench.Straddle\nscale: 2\n",
        "problem/ramp": "builder: my_bench.ramp\nbudget: 150\n",
    }.items():
        (tmp_path / "mine" / name).parent.mkdir(parents=True)
        (tmp_path / "mine" / f"{name}.yaml").write_text(text)


def test_each_seed_of_a_family_gets_the_design_and_the_scores_of_its_own_problem(run, tmp_path):
    metrics = "metrics=[precision,recall,coverage,my_bench.at_centre]"
    printed = run(f"problem=gp_draw problem.arguments.volume=0.4 scheme=RB budget=300 seeds=[1,4] {metrics}")
    assert "one by one" not in printed.err
    for row in read_runs(tmp_path / "out"):
        problem = gp_draw(volume=0.4, seed=row["seed"])
        scheme, seed = adabatch.schemes.RB(), row["seed"]
        keywords = {"model": "gp", "noise_variance": 0.25, "vectorized": True, "scheme": scheme, "seed": seed}
        alone = adabatch.estimate(problem, problem.bounds, 0, 300, **keywords)
        stored = read_run(tmp_path / "out", seed)
        assert stored.result["batched"]
        np.testing.assert_array_equal(stored.design["sites"], alone.design.sites)
        points = np.random.default_rng(0).random((20_000, 2))
        said, truly = alone.contains(points), problem.truth(points) >= 0
        expected = [np.mean(said != truly), truly[said].mean(), said[truly].mean(), said.mean(), 0.4]
        found = [row[name] for name in ("error_rate", "precision", "recall", "inside", "true_volume")]
        assert found == pytest.approx(expected, abs=0.012)
        assert row["coverage"] == (alone.volume().low <= row["true_volume"] <= alone.volume().high)
        assert row["my_bench.at_centre"] == pytest.approx(300 + problem.truth(np.full((1, 2), 0.5))[0])
        assert stored.result["versions"]["adabatch"] == adabatch.__version__
        assert 0 < row["cpu_seconds"] < 2 * row["seconds"] + 0.05


def test_arguments_are_swept_and_a_family_may_move_its_threshold(run, tmp_path):
    line = "--config-dir mine -m problem=ramp scheme=FB seeds=2 problem.arguments.moving=true"
    assert "do not advance together" in run(f"{line} problem.arguments.slope=1,2").err
    frame = pd.DataFrame(read_runs(tmp_path / "out"))
    assert list(frame)[:5] == ["problem", "scheme", "model", "problem.arguments.slope", "seed"]
    assert frame["true_volume"].tolist() == pytest.approx([0.8, 0.7, 0.9, 0.85], abs=1e-3)
    assert frame["inside"].tolist() == pytest.approx([0.8, 0.7, 0.9, 0.85], abs=0.03)


@pytest.mark.parametrize("seeds", ["seed=1", "seeds=[1,2]"])
def test_a_new_metric_joins_a_finished_run_and_a_failing_one_loses_nothing(run, tmp_path, seeds):
    line = f"--config-dir mine -m problem=ramp scheme=FB {seeds}"
    assert (
        "my_bench.fussy raised FileNotFoundError" in run(f"{line} metrics=[my_bench.fussy]", fails=True).err
    )
    before = read_runs(tmp_path / "out")
    (tmp_path / "number.txt").write_text("7")
    assert "repeated" in run(f"{line} metrics=[my_bench.fussy]").out
    assert read_runs(tmp_path / "out") == [row | {"my_bench.fussy": 7} for row in before]
    assert "0 will run" in run(f"{line} metrics=[my_bench.fussy]").out
    (tmp_path / "my_bench.py").write_text(MINE.replace("SCALE = 1", "SCALE = 0.5"))
    del sys.modules["my_bench"]
    assert "Has the code changed?" in run(f"{line} metrics=[recall]", fails=True).err
    assert "recall" not in read_runs(tmp_path / "out")[0]


def test_a_job_returns_its_first_metric_also_when_it_is_skipped(run, tmp_path, monkeypatch):
    from adabatch.experiments import job

    returned, original = [], job.run_job
    monkeypatch.setattr(job, "run_job", lambda config: returned.append(original(config)))
    for _ in range(2):
        run("-m hydra/sweeper=basic scheme=FB budget=220 seeds=2 metrics=[f1,error_rate]")
    assert returned == [pytest.approx(np.mean([row["f1"] for row in read_runs(tmp_path / "out")]))] * 2


def test_a_criterion_of_ones_own_is_a_file_whose_keys_can_be_swept(run, tmp_path):
    line = "--config-dir mine -m problem=ramp scheme=FB acquisition=mine"
    assert "acquisition.scael is not an argument" in run(f"{line} +acquisition.scael=1", fails=True).err
    assert not (tmp_path / "out").exists()
    run(f"{line} acquisition.scale=0,50")
    near, far = (read_run(path).design["sites"][10:, 0] for path in sorted(tmp_path.glob("out/acq*")))
    assert np.abs(near - 0.2).mean() < 0.05 < np.abs(far - 0.2).mean()
    assert [row["acquisition.scale"] for row in read_runs(tmp_path / "out")] == [0, 50]
    assert "2 jobs had finished earlier, and 1 will run" in run(f"{line},cucb acquisition.scale=0,50").out
    assert "no such key" in run(f"{line},cucb acquisition.scael=0", fails=True).err


def test_an_edited_criterion_is_not_pooled_with_the_old_one(run, tmp_path):
    line = "--config-dir mine -m problem=ramp scheme=FB acquisition=mine"
    run(f"{line} seeds=1")
    for old, new, refused in [("import torch", "import torch  # a note", False), ("rho=", "rho=9 + ", True)]:
        (tmp_path / "my_bench.py").write_text(MINE.replace(old, new))
        del sys.modules["my_bench"]
        assert ("my_bench.Straddle has been edited" in run(f"{line} seeds=2", fails=refused).err) == refused


@pytest.fixture
def measured(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"load (kN)": rng.random(150), "alloy": rng.choice(["steel", "brass"], 150)})
    frame["strain"] = frame["load (kN)"] + 0.3 * (frame["alloy"] == "brass")
    frame.to_csv(tmp_path / "rig.csv")
    return frame


@pytest.mark.parametrize(
    "setting",
    ["scheme=MSA", "scheme=ADSA seeds=1 problem.noise_variance=0.01", "scheme=FB optimizer=gradient"],
)
def test_only_a_tables_rows_are_run_and_scored(run, tmp_path, measured, setting):
    run(f"problem.table=rig.csv problem.threshold=0.7 budget=90 {setting}")
    stored = read_run(tmp_path / "out")
    assert set(stored.design["sites"][:, 0]) <= set(measured["load (kN)"])
    assert stored.result["true_volume"] == pytest.approx(np.mean(measured["strain"] >= 0.7))
    assert 150 * stored.result["error_rate"] == pytest.approx(round(150 * stored.result["error_rate"]))
    assert stored.result["error_rate"] < 0.1


def test_an_edited_table_is_another_problem_and_one_with_a_gap_starts_no_run(run, tmp_path, measured):
    line = "-m problem.table=rig.csv problem.threshold=0.7 budget=40 seeds=1"
    run(line)
    measured.assign(strain=measured["strain"] + 0.1).to_csv(tmp_path / "rig.csv")
    run(line)
    assert len({row["true_volume"] for row in read_runs(tmp_path / "out")}) == 2
    measured.assign(strain=measured["strain"].mask(measured.index == 3)).to_csv(tmp_path / "rig.csv")
    assert 'row 5, column "strain" is empty' in run(line, fails=True).err
    assert len([path for path in (tmp_path / "out").iterdir() if path.is_dir()]) == 2


def test_a_comparison_narrows_the_papers_preset_and_stays_apart(run, tmp_path):
    run("experiment=paper comparison=T_sim,table2 problem=branin scheme=ABSUR T_sim=0.01 budget=220 seeds=1")
    rows = read_runs(tmp_path / "out")
    assert [row["comparison"] for row in rows] == ["T_sim"] * 3 + ["table2"]


@pytest.mark.slowest
def test_a_sweep_that_is_killed_again_and_again_ends_as_one_that_was_not(run, tmp_path):
    sweep = "-m scheme=MSA,RB,DDSA budget=300 seeds=8"
    run(sweep)
    words = [sys.executable, "-m", "adabatch.run", *sweep.split(), "hydra.sweep.dir=killed"]
    rng, kills, finished = np.random.default_rng(0), 0, 0
    while True:
        with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
            next((line for line in process.stdout if "#" in line), None)
            time.sleep(rng.uniform(0.2, 0.8 + 0.2 * kills))
            if process.poll() == 0:
                break
            os.kill(process.pid, signal.SIGKILL)
        kills += 1
        now = sum(len(path.read_text().splitlines()) - 1 for path in tmp_path.glob("killed/*/runs.csv"))
        assert now >= finished
        finished = now

    def untimed(folder):
        return [{k: v for k, v in row.items() if "seconds" not in k} for row in read_runs(tmp_path / folder)]

    assert (kills > 1, untimed("killed")) == (True, untimed("out"))


@pytest.mark.slowest
def test_a_familys_seeds_share_their_workers(run, tmp_path):
    run("problem=gp_draw scheme=DDSA budget=260 seeds=3 workers=2")
    parallel = (tmp_path / "out").rename(tmp_path / "parallel")
    run("problem=gp_draw scheme=DDSA budget=260 seeds=3")
    assert (parallel / "design.csv").read_text() == (tmp_path / "out/design.csv").read_text()
    assert json.loads((parallel / "result.json").read_text())["family"]
