import csv
import itertools
import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import adabatch
from adabatch.experiments.objects import build, level_set
from adabatch.reporting import read_run, write_report
from tests import toys

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.slow


def results(folder):
    return [json.loads(path.read_text()) for path in sorted(folder.rglob("result.json"))]


def test_the_headline_command_runs_from_a_wheel(tmp_path):
    building = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(building, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    assert (tmp_path / "site/adabatch/py.typed").exists()
    words = [sys.executable, "-m", "adabatch.run", "scheme=ADSA", "problem=hartman6"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
    folder = Path(done.stdout.split("files")[-1].strip())
    assert str(tmp_path / "site") in (folder / ".hydra/hydra.yaml").read_text()
    assert "/6000" not in done.stderr  # No bar goes to a log.
    stored = read_run(folder)
    assert stored.result["error_rate"] == stored.history["error_rate"][-1] < 0.06
    assert stored.history["round"].tolist() == list(range(stored.result["rounds"] + 1))
    assert (stored.history["seconds"][1:] > stored.history["seconds"][:-1]).all()
    assert (
        stored.design["count"].sum()
        == stored.allocations["count"].sum()
        == stored.history["calls"][-1]
        == 6000
    )
    assert {"hyperparameters.json", "contour.png"} <= {path.name for path in folder.iterdir()}


@pytest.mark.slowest
def test_a_sweep_in_either_case_is_reported(run, tmp_path):
    printed = run("-m scheme=ddsa,Fb c_bt=5,20 budget=300 seed=0,1")
    assert printed.err.count("FB does not use c_bt") == 1
    write_report(tmp_path / "out")
    with (tmp_path / "out/summary.csv").open(encoding="utf-8-sig") as file:
        rows = {(row["scheme"], row["c_bt"]): row for row in csv.DictReader(file)}
    assert {row["n"] for row in rows.values()} == {"2"}
    assert float(rows["DDSA", "5"]["sites"]) > float(rows["DDSA", "20"]["sites"])


@pytest.mark.parametrize("launcher", ["joblib hydra.launcher.n_jobs=2", "submitit_local"])
@pytest.mark.slowest
def test_a_parallel_sweep_equals_a_serial_one(run, tmp_path, launcher):
    sweep = "-m scheme=absur T_sim=0.001,0.1 budget=400"
    run(sweep)
    words = [
        sys.executable,
        "-m",
        "adabatch.run",
        *f"{sweep} hydra/launcher={launcher} hydra.sweep.dir=par".split(),
    ]
    subprocess.run(words, check=True, capture_output=True)
    serial, parallel = (
        {path.parent.name: path.read_text() for path in (tmp_path / folder).glob("*/design.csv")}
        for folder in ("out", "par")
    )
    assert (len(serial), serial) == (2, parallel)


def test_an_option_stores_its_policy(run, tmp_path):
    assert "value" in run("problem=maxcall2d budget=200 problem.option.dates=3 pricing.paths=2000").out
    assert adabatch.bermudan.Policy.load(tmp_path / "out/policy.json").dates == 3
    assert set(read_run(tmp_path / "out").design["date"]) == {1, 2}
    assert write_report(tmp_path / "out").exists()


def test_a_problem_of_ones_own(run, tmp_path):
    (tmp_path / "mine/problem").mkdir(parents=True)
    (tmp_path / "mine/own_ramp.py").write_text("def ramp(x, rng):\n    return x[0] + 0.1 * rng.normal()\n")
    text = "function: own_ramp.ramp\nbounds: {load: [0, 1]}\nthreshold: 0.25\nbudget: 200\n"
    (tmp_path / "mine/problem/ramp.yaml").write_text(text)
    (tmp_path / "mine/problem/typo.yaml").write_text(text + "treshold: 1\n")
    run("--config-dir mine -m problem=ramp seed=0,1")
    found = results(tmp_path / "out")
    assert [(r["problem"], r["error_rate"]) for r in found] == [("ramp", None)] * 2
    assert found[1]["volume"]["estimate"] == pytest.approx(0.75, abs=0.03)
    assert "Did you mean problem.threshold?" in run("--config-dir mine problem=typo", fails=True).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("scheme=ASDA", "scheme is 'ASDA': choose from ABSUR, ADSA, cIMSPE, DDSA,"),
        ("problem.known_noise=no", "give True or False"),
        ("problem=put2d pricing.upper_bound=no", "give True or False"),
        ("problem.bounds=[[0,1]]", "truth must map (n, 1) points"),
        ("problem.bounds={a:'(0,1)'}", 'bounds["a"] is the text'),
        ("bugdet=10", "bugdet"),
        ("+bugdet=10", "Did you mean budget?"),
        ("scheme=MLB scheme.etta=0.5", "etta"),
        ("scheme=MLB +scheme.etta=0.5", "etta"),
        ("+model.kernal=rbf", "kernal"),
        ("scheme=ADSA c_bt=-1", "c_bt is -1"),
        ("budget=many", "budget must be a number"),
        ("problem.noise_variance=-1", "noise_variance"),
        ("problem=put2d problem.option.process.correlation=2", "correlation"),
        ("device=cuda:99", "CUDA GPU"),
        ("seed=1,2", "multirun"),
        ("-m seeds=3,7", "a sweep over counts"),
        ("seeds=0", "seeds is 0"),
        ("seeds=2 journal=j.jsonl", "A journal holds one study"),
        ("seeds=2 problem.threshold=${seed}", "the same for all the seeds"),
        ("-m budget=0,-1", "budget is 0"),
        ("scheme=[", "["),
        ("-m scheme=FB,RB metrics=[f2]", "f2 is not a metric: choose from error_rate, f1,"),
        ("metrics=[]", "give a list of names"),
        ("metrics=[math.sqrt]", "math.sqrt must be a function of (result, problem)"),
        ("metrics=[math.nothing]", "cannot be imported"),
        ("problem=put2d metrics=[recall]", "scores against the true set"),
        ("problem=put2d problem.arguments.a=1", "are for a builder"),
        ("-m problem=gp_draw,branin problem.arguments.volume=0.2", "volume is not an argument of branin"),
        ("-m problem=gp_draw problem.arguments.volume=0.2,2", "volume is 2"),
        ("problem=gp_draw problem.arguments.noise_variance=1", "set problem.noise_variance"),
        ("problem.table=absent.csv problem.threshold=1", "absent.csv"),
        ("problem.table=absent.csv", "problem.threshold is not set"),
        ("problem=branin problem.table=absent.csv", "sets builder and table"),
        ("experiment=paper comparison=table9", "choose from table2, table2_large, table3, c_bt, T_sim"),
    ],
)
def test_a_mistake_is_one_line(run, line, message):
    *before, last = run(line, fails=True).err.splitlines()
    assert message in last
    # In a sweep, Hydra first says which job it was.
    assert all(line.startswith("-m") and own.startswith("Error executing job") for own in before)


def names(group):
    return sorted(path.stem for path in (ROOT / "configs" / group).glob("*.yaml"))


def composed(*overrides):
    with initialize_config_dir(str(ROOT / "configs"), version_base="1.3"):
        return compose("config", list(overrides), return_hydra_config=True)


def start(config):
    """The first batch of a config, or for an option its contract."""
    settings = {
        key: OmegaConf.to_container(config[key], resolve=True) for key in ("problem", "scheme", "model")
    }
    keywords = {key: build(settings[key], key) for key in ("scheme", "model")}
    if config.problem.option:
        return build(settings["problem"]["option"], "option").schedule.last
    return len(adabatch.Study(**level_set(settings["problem"])[1], budget=config.budget, **keywords).ask())


@pytest.mark.parametrize("group", ["problem", "scheme", "model", "acquisition", "optimizer"])
def test_every_config_builds(group):
    for name in set(names(group)) - {"table"}:  # That one needs a file.
        assert start(composed("scheme=ADSA", f"{group}={name}")) > 0


def test_configs_have_the_librarys_defaults():
    for name in names("scheme"):
        config = composed(f"scheme={name}", "problem=kink3")
        assert (
            build(OmegaConf.to_container(config.scheme, resolve=True), "")
            == getattr(adabatch.schemes, name)()
        )


@pytest.mark.parametrize("name", names("experiment"))
def test_every_experiment_builds(name):
    sweeper = composed(f"experiment={name}").hydra.sweeper
    for swept, end in itertools.product(sweeper.grids or [sweeper.params], (0, -1)):
        picks = [f"{key}={str(values).split(',')[end]}" for key, values in swept.items()]
        assert start(composed(*picks)) > 0


def test_an_experiment_sweeps_and_takes_overrides(run, tmp_path):
    run("experiment=noise scheme=RB seed=0 budget=100")
    assert len({r["settings"]["problem.noise_variance"] for r in results(tmp_path / "out")}) == 5


def contents(folder):
    own = (path for path in folder.rglob("*") if path.is_file() and path.name != "multirun.yaml")
    return {path: path.read_bytes() for path in own}


def test_a_finished_run_is_skipped_or_refused_but_never_touched(run, tmp_path):
    assert "branin does not use problem.timeout" in run("budget=50 problem.timeout=1 journal=j.jsonl").err
    before = contents(tmp_path / "out")
    assert "skipped" in run("problem.timeout=1 budget=50 journal=j.jsonl").out
    adabatch.Study(toys.SQUARE, 0, 9, journal=tmp_path / "other.jsonl").close()
    for line, message in {
        "budget=50 seed=5": "finished run with seed=0, not 5",
        "budget=60": "finished run with budget=50, not 60",
        "budget=60 journal=new.jsonl": "finished run with budget=50, not 60",
        "budget=60 journal=other.jsonl": "other settings",
        "budget=abc journal=j.jsonl": "budget must be a number",
    }.items():
        assert message in run(f"{line} problem.timeout=1", fails=True).err
    assert contents(tmp_path / "out") == before


@pytest.mark.parametrize("name", ["design.csv", "result.json", "started.json", ".hydra/config.yaml"])
def test_a_run_replaces_no_file_of_the_users(run, tmp_path, name):
    mine = tmp_path / "out" / name
    mine.parent.mkdir(parents=True)
    mine.write_text("{}")
    assert "left as it is" in run("budget=50", fails=True).err
    assert {path: text for path, text in contents(tmp_path / "out").items() if text} == {mine: b"{}"}


def test_a_sweep_in_its_folder_again_runs_only_what_is_missing(run, tmp_path):
    run("-m budget=50 seed=0,1")
    next((tmp_path / "out").glob("budget=50,seed=1,*/result.json")).unlink()
    first = next((tmp_path / "out").glob("budget=50,seed=0,*"))
    before = contents(first)
    assert run("-m seed=5,1,0 scheme=msa budget=50").out.count("skipped") == 1
    assert contents(first) == before
    assert sorted(result["seed"] for result in results(tmp_path / "out")) == [0, 1, 5]


def test_a_run_that_goes_further_keeps_its_curve_and_its_seconds(run, tmp_path):
    run("budget=300 journal=j.jsonl")
    first = read_run(tmp_path / "out")
    run("budget=400 journal=j.jsonl")
    second = read_run(tmp_path / "out")
    for key, column in first.history.items():
        np.testing.assert_array_equal(second.history[key][: len(column)], column)
    assert second.result["calls"] == 400
    assert second.result["seconds"] == second.history["seconds"][-1] > first.result["seconds"]


def test_a_run_resumed_from_its_journal_alone_claims_no_time(run, tmp_path):
    run("budget=300 journal=j.jsonl")
    (tmp_path / "out/result.json").unlink()
    assert "resumed" in run("budget=400 journal=j.jsonl").out
    stored = read_run(tmp_path / "out")
    assert (stored.result["calls"], stored.result["seconds"]) == (400, None)
    assert np.isnan(stored.history["seconds"]).all()
    assert write_report(tmp_path / "out").exists()


def test_no_value_of_the_environment_is_stored(run, tmp_path, monkeypatch):
    script = 'test $2 -lt $3 || echo "usage: $1" >&2; test $2 -lt $3 && echo $0'
    (tmp_path / "mine/problem").mkdir(parents=True)
    (tmp_path / "mine/problem/rig.yaml").write_text(
        f"command: [sh, -c, '{script}', '{{load}}', '--pass=${{oc.env:RIG}}', '{{id}}', '${{seed}}']\n"
        "bounds: {load: [0, 1]}\nthreshold: 0.5\nbudget: 20\n"
    )
    for secret in ("made-up-789", "made-up-790"):
        monkeypatch.setenv("RIG", secret)
        line = "--config-dir mine -m problem=rig seed=0,17 journal=out/${oc.env:RIG}${seed}"
        printed = run(line, fails=True)
        assert "usage: --pass=${RIG}" in printed.out
        assert "made-up" not in printed.out + printed.err
    assert "Swept: environment" in write_report(tmp_path / "out").read_text("utf-8")
    kept = [text for path, text in contents(tmp_path / "out").items()]
    assert not any(b"made-up" in text for text in kept)
    assert "--pass=${oc.env:RIG}" in results(tmp_path / "out")[0]["settings"]["problem.command"]


def test_a_sweep_of_the_threshold_shows_the_volume(run, tmp_path):
    run("-m problem.threshold=0,0.5 budget=100")
    assert "Volume against problem.threshold" in write_report(tmp_path / "out").read_text("utf-8")


def test_a_sweep_names_each_failure_and_goes_on(run, tmp_path):
    printed = run("-m scheme=FB scheme.replicates=0,10,-1 budget=50", fails=True).out
    assert "failed: replicates is 0" in printed
    assert "failed: replicates is -1" in printed
    assert len(results(tmp_path / "out")) == 1


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    "setting", ["scheme=ADSA", "scheme=RB model=tgp problem=branin_hetero", "scheme=MSA"]
)
def test_many_seeds_store_what_each_stores_alone(run, tmp_path, setting):
    printed = run(f"{setting} budget=400 seeds=[5,2]")
    assert ("2 seeds" in printed.out, "one by one" in printed.err) == (True, "MSA" in setting)
    folder = (tmp_path / "out").rename(tmp_path / "many")
    rows = table(folder / "runs.csv")
    assert ",".join(rows[0]) == "seed,calls,sites,rounds,seconds,cpu_seconds,error_rate,f1,inside,true_volume"
    run(f"{setting} budget=400 seed=2")
    together, alone = read_run(folder, seed=2), read_run(tmp_path / "out")
    for key in ("calls", "sites", "rounds", "error_rate", "threshold", "side", "inputs", "failed"):
        assert together.result[key] == alone.result[key]
    np.testing.assert_equal((together.design, together.allocations), (alone.design, alone.allocations))
    scored = np.isfinite(together.history["error_rate"])
    assert scored[[0, 1, -1]].all()
    for key in ("round", "calls", "sites", "error_rate"):
        np.testing.assert_array_equal(together.history[key][scored], alone.history[key][scored])
    np.testing.assert_allclose(together.surface.slices[0].mean, alone.surface.slices[0].mean, atol=1e-5)
    fitted = json.loads((tmp_path / "out/hyperparameters.json").read_text())["hyperparameters"]
    for name, values in fitted.items():
        np.testing.assert_allclose(together.result["hyperparameters"][name], values, atol=1e-7)
    # What is misclassified is what lies in just one of the two sets.
    inside, error = (together.result[key] for key in ("inside", "error_rate"))
    assert together.result["f1"] == pytest.approx(
        1 - error / (inside + adabatch.problems.branin().scorer().volume)
    )
    with pytest.raises(ValueError, match=r"holds the seeds \[2, 5\]"):
        read_run(folder)


def test_many_seeds_need_no_volume_or_check_and_are_reported(run, tmp_path, monkeypatch):
    for name in ("volume", "check", "importance"):
        monkeypatch.setattr(adabatch.Result, name, None)
    run("-m scheme=DDSA,MSA budget=300 seeds=3")
    assert not list(tmp_path.rglob("*.png"))
    page = write_report(tmp_path / "out").read_text("utf-8")
    assert "6 runs of 2 settings" in page
    assert page.count("Contour and design: ") == 4  # Each caption is its picture's text too.
    assert ("so their times cannot be compared" in page, "Pareto front" in page) == (True, False)


def test_more_seeds_join_a_folder_even_after_a_kill(run, tmp_path):
    def stored(folder):
        runs = (read_run(tmp_path / folder, seed) for seed in (1, 2, 17))
        return [(own.design, own.allocations, own.result["error_rate"]) for own in runs]

    run("scheme=ADSA budget=300 seeds=[1,2,17]")
    whole = (tmp_path / "out").rename(tmp_path / "whole")
    shutil.copytree(whole, tmp_path / "out")
    for name, end in {"design.csv": "\n17,3,", "history.csv": "\n17,3,", "fits.jsonl": '"seed":17'}.items():
        text = (whole / name).read_text()
        (tmp_path / "out" / name).write_text(text[: text.index(end) + 2])
    (tmp_path / "out/runs.csv").write_text("".join((whole / "runs.csv").read_text().splitlines(True)[:3]))
    assert "No result yet for 1 seed." in write_report(tmp_path / "out").read_text("utf-8")
    before = table(tmp_path / "out/runs.csv")
    assert "skipped     1 seed " in run("scheme=ADSA budget=300 seeds=[17,2]").out
    assert table(tmp_path / "out/runs.csv")[:2] == before
    np.testing.assert_equal(stored("out"), stored("whole"))
    assert OmegaConf.load(tmp_path / "out/.hydra/config.yaml").seeds == [1, 2, 17]
    assert "finished run with seeds=, not one seed" in run("scheme=ADSA budget=300 seed=3", fails=True).err


def test_a_setting_is_one_job_and_one_rival_however_it_is_spelt(run, tmp_path):
    assert run("-m scheme=FB budget=220 c_bt=2,10 seeds=2").out.count("FB with gp") == 1
    assert (
        "1 job had finished earlier, and 0 will run" in run("-m scheme=FB budget=220 c_bt=10.0 seeds=2").out
    )
    run("-m scheme=RB,FB budget=220 c_bt=2 seed=1 journal=${hydra:sweep.dir}/${hydra:sweep.subdir}/j.jsonl")
    page = write_report(tmp_path / "out").read_text("utf-8")
    headline = page.partition("Best error rate")[2].partition("</p>")[0]
    assert ("FB, gp, at" in headline, "RB, gp, at" in headline, "Left out: 1 run" in page) == (True,) * 3
    assert len(list(tmp_path.glob("out/*/j.jsonl"))) == 2


def test_a_job_keeps_the_seeds_that_do_not_raise_and_counts_failed_calls(run, tmp_path):
    (tmp_path / "mine/problem").mkdir(parents=True)
    (tmp_path / "mine/shaky.py").write_text(
        "def f(x, rng):\n    u = rng.random()\n    if u < 0.004: raise OSError('diverged')\n"
        "    return None if u < 0.01 else x[0] + 0.1 * rng.normal()"
    )
    (tmp_path / "mine/problem/shaky.yaml").write_text(
        "{function: shaky.f, bounds: [[0, 1]], threshold: 0.5, budget: 150}"
    )
    said = run(
        "--config-dir mine problem=shaky scheme=ADSA seeds=6 hydra.output_subdir=.hydra", fails=True
    ).err
    kept = [int(row["seed"]) for row in table(tmp_path / "out/runs.csv")]
    assert 0 < len(kept) < 6
    assert all(
        (f"Seed {seed} has no result. OSError: diverged" in said) != (seed in kept) for seed in range(6)
    )
    failed = sum(read_run(tmp_path / "out", seed).result["failed"] for seed in kept)
    assert (
        f"failed      {failed} call"
        in run(f"--config-dir mine problem=shaky scheme=ADSA seeds={kept}".replace(", ", ",")).out
    )


def test_many_seeds_of_an_option_a_decision_and_a_problem_without_a_truth(run, tmp_path):
    (tmp_path / "mine/problem").mkdir(parents=True)
    (tmp_path / "mine/seeded_ramp.py").write_text(
        "def ramp(load, kind, rng):\n    return load + rng.normal(0, 0.1)\n"
    )
    text = "function: seeded_ramp.ramp\nbounds: {load: [0, 1], kind: {choice: ['=a', b]}}\nthreshold: 0.25\n"
    (tmp_path / "mine/problem/ramp.yaml").write_text(text)
    (tmp_path / "mine/problem/cheap.yaml").write_text(text + "minimize: load\n")
    run("-m problem=maxcall2d budget=200 problem.option.dates=3 pricing.paths=2000 seeds=2")
    run("--config-dir mine -m problem=ramp,cheap budget=200 seeds=2")
    cheap, option, ramp = (
        next((tmp_path / "out").glob(f"*problem={name},*")) for name in ("cheap", "maxcall2d", "ramp")
    )
    assert adabatch.bermudan.Policy.load(option / "policies/1.json").dates == 3
    assert set(read_run(option, 1).design["date"]) == {1, 2}
    assert [float(row["inside"]) for row in table(ramp / "runs.csv")] == pytest.approx([0.75] * 2, abs=0.05)
    assert {row["kind"] for row in table(ramp / "design.csv")} == {"'=a", "b"}
    assert 0.25 < read_run(cheap, 1).result["cost"] < 0.45
    page = write_report(tmp_path / "out").read_text("utf-8")
    assert all(words in page for words in ("Exercise boundary", "Option value", "Cost of the pick"))


def test_a_preset_runs_its_seeds_in_one_job_for_each_setting(run, tmp_path):
    run("experiment=noise scheme=RB problem.noise_variance=1,4 budget=100")
    assert [len(table(path)) for path in tmp_path.glob("out/*/runs.csv")] == [20, 20]
