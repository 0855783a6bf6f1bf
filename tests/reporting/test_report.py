import csv
import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pytest

from adabatch.reporting import _report, write_report
from adabatch.reporting._gallery import exhibits
from adabatch.reporting._groups import organize
from adabatch.reporting.runs import write_run

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(_report, "exhibits", lambda problem, room: [])


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def swept(runs):
    return [problem.keys for problem in organize(runs, [])]


def drawn(runs):
    (problem,) = organize(runs, [])
    return {exhibit.caption: exhibit.figure for exhibit in exhibits(problem, 9)}


def test_seeds_are_averaged_with_their_standard_error(make_run, tmp_path, no_figures):
    runs = [make_run("ADSA", seed, error_rate=error) for seed, error in enumerate([0.1, 0.2, 0.6, None])]
    page = write_report(tmp_path, [*runs, make_run("FB", seconds=None)]).read_text(encoding="utf-8")
    fb, adsa = summary(tmp_path)
    assert (adsa["n"], float(adsa["error_rate"])) == ("4", pytest.approx(0.3))
    assert float(adsa["error_rate_se"]) == pytest.approx((0.07 / 3) ** 0.5)
    assert (fb["n"], fb["sites"], fb["sites_se"], fb["seconds"], fb["value"]) == ("1", "200.0", "", "", "")
    assert float(adsa["error_rate_high"]) == pytest.approx(0.3 + 4.3027 * (0.07 / 3) ** 0.5, abs=1e-4)
    assert "0.30 <small>[0.00, 0.96] (n = 3)</small>" in page


def test_keys_that_follow_from_others_are_not_swept(make_run):
    runs = [
        make_run(
            scheme,
            seed,
            problem=problem,
            settings={"c_bt": c_bt, "budget": len(problem)},
            defaults={"scheme.c_bt": c_bt, "scheme.name": scheme, "problem.seed": seed},
        )
        for problem in ("branin", "hartman6")
        for scheme in ("ADSA", "DDSA")
        for c_bt in (40, 2.5)
        for seed in (0, 1)
    ]
    assert swept(runs) == [["c_bt"], ["c_bt"]]
    groups = organize(runs, [])[0].groups
    assert [(group.settings["c_bt"], len(group.runs)) for group in groups] == [(2.5, 2), (40, 2)] * 2


def test_runs_with_different_settings_are_never_pooled(make_run):
    assert swept([make_run(defaults={"scheme.levels": levels}) for levels in ([1, 2], [1, 3])]) == [
        ["scheme.levels"]
    ]
    assert swept([make_run(), make_run(settings={"extra": 1})]) == [["extra"]]
    assert swept([make_run(), make_run(seed=1, stopped_by=None)]) == [["status"]]
    assert swept([make_run(settings={"c_bt": 10}), make_run(settings={"c_bt": 10.0})]) == [[]]


def test_runs_without_a_result_are_listed_with_their_cause(make_run, tmp_path, no_figures):
    for job in range(3):
        write_run(tmp_path / "day" / str(job), make_run(seed=job))
    (tmp_path / "day/1/history.csv").write_text("")
    (tmp_path / "day/2/result.json").rename(tmp_path / "day/2/started.json")
    (tmp_path / "3/.hydra").mkdir(parents=True)
    (tmp_path / "4").mkdir()
    (tmp_path / "4/started.json").write_text(json.dumps({"settings": make_run("FB").result["settings"]}))
    (tmp_path / "4/error.txt").write_text('Traceback:\n  File "a.py", line 1\n    f()\nOSError: no <disk>\n')
    page = write_report(tmp_path).read_text(encoding="utf-8")
    rows = re.findall(r'<tr><td>([^<]*)</td><td>(\w+)</td><td class="prose">([^<]*)', page)
    assert [row[:2] for row in rows] == [
        ("3", "unfinished"),
        ("4", "failed"),
        ("day/1", "unreadable"),
        ("day/2", "unfinished"),
    ]
    assert [unescape(row[2]) for row in rows[1:3]] == [
        "OSError: no <disk>",
        "history.csv is damaged: it lacks 'round'.",
    ]
    assert [(r["scheme"], r["n"], r["failed_runs"]) for r in summary(tmp_path)] == [
        ("FB", "0", "1"),
        ("ADSA", "1", "1"),
    ]


def test_a_sweep_in_which_all_failed_has_a_report_and_an_empty_folder_has_none(tmp_path):
    with pytest.raises(ValueError, match="no runs"):
        write_report(tmp_path)
    with pytest.raises(ValueError, match="not a folder"):
        write_report(tmp_path / "typo")
    (tmp_path / "error.txt").write_text("It broke")
    assert "It broke" in write_report(tmp_path).read_text(encoding="utf-8")


def test_a_repeated_seed_counts_once(make_run, tmp_path, no_figures):
    page = write_report(tmp_path, [make_run(seed=0), make_run(seed=1), make_run(seed=0)]).read_text("utf-8")
    assert "Left out: 1 run with the setting and the seed of another." in page
    assert next(csv.DictReader((tmp_path / "summary.csv").read_text("utf-8-sig").splitlines()))["n"] == "2"


def test_a_large_sweep_is_compared_at_one_noise_level_and_says_which(make_run):
    figures = drawn(
        [
            make_run(
                scheme,
                settings={"c_bt": c_bt, "problem.noise_variance": noise},
                sites=c_bt * noise,
                surface=True,
            )
            for scheme in ("RB", "ADSA", "DDSA")
            for c_bt in (1, 10, 40)
            for noise in (1, 2, 3, 4, 5, 6, 7)
        ]
    )
    assert len(figures) <= 25
    assert (
        "Error rate against time, with the Pareto front. Labels give c_bt. At problem.noise_variance=4."
        in figures
    )
    lines = figures["Sites against c_bt. At problem.noise_variance=4."].axes[0].lines
    assert [line.get_xydata().tolist() for line in lines] == [[[1, 4], [10, 40], [40, 160]]] * 3


def test_a_mean_curve_ends_at_the_mean_final_error(make_run):
    runs = [make_run(seed=seed) for seed in range(3)]
    (line,) = drawn(runs)["Error rate against time. Means, with 95% intervals."].axes[0].lines
    assert line.get_ydata()[-1] == pytest.approx(np.mean([run.result["error_rate"] for run in runs]))


def test_an_option_is_shown_at_one_date(make_run):
    run = make_run(option=True, surface=True)
    figures = drawn([run, make_run("FB", option=True)])
    assert {
        "Option value against time, with the Pareto front.",
        "Exercise boundary and design: ADSA, seed 0, date 2.",
    } < set(figures)
    line = figures["Replicates by site, in the run with the lowest seed."].axes[0].lines[1]
    assert line.get_ydata().sum() == run.result["calls"]


def test_without_truth_or_times_only_the_designs_are_drawn(make_run):
    runs = [make_run(scheme, truth=False, seconds=None) for scheme in ("FB", "RB")]
    assert [caption.split()[0] for caption in drawn(runs)] == ["Sites", "Design", "Replicates", "Allocations"]


def test_a_study_with_no_outputs_yet_is_stored_and_reported(make_run, tmp_path):
    run = make_run(
        truth=False, stopped_by=None, calls=0, sites=0, seconds=None, volume=None, expected_error=None
    )
    for table in (run.design, run.allocations, run.history):
        table.update({key: column[:0] for key, column in table.items()})
    write_run(tmp_path, run)
    page = write_report(tmp_path).read_text(encoding="utf-8")
    assert ("unfinished" in page, "<img" in page, summary(tmp_path)[0]["calls"]) == (True, False, "0.0")


@pytest.fixture(scope="module")
def oddly_named(make_run, tmp_path_factory):
    name = '="><script>$\\x$'
    odd = {
        "problem": name,
        "model": name,
        "inputs": [name, "_b", "c"],
        "surface": True,
        "settings": {name: name},
    }
    return write_report(tmp_path_factory.mktemp("odd"), [make_run(name, **odd)]), name


def test_names_stay_text_and_the_page_needs_nothing_else(oddly_named):
    path, name = oddly_named
    page = path.read_text(encoding="utf-8")
    assert "<script" not in page
    assert name in unescape(page)
    assert set(re.findall(r'(?:src|href)="(.{10})', page)) == {"data:image"}
    assert summary(path.parent)[0]["scheme"] == "'" + name


@pytest.mark.skipif(BROWSER is None, reason="no Chromium on PATH")
def test_a_browser_shows_every_figure_and_never_scrolls_sideways(oddly_named, tmp_path):
    # The page allows no script, so a frame around it does the measuring.
    shutil.copy(oddly_named[0], tmp_path)
    (tmp_path / "frame.html").write_text("""
        <iframe src="report.html" width="360"></iframe><iframe src="report.html" width="1300"></iframe>
        <script>onload = () => {
          document.title = JSON.stringify([frames[0], frames[1]].map(({document: page}) => [
            [...page.images].filter(image => image.naturalWidth > 0).length,
            page.documentElement.scrollWidth - page.documentElement.clientWidth])) }</script>""")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += [
        "--disable-background-networking",
        "--disable-component-update",
        "--allow-file-access-from-files",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        BROWSER,
        *flags,
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        (tmp_path / "frame.html").as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert json.loads(re.search("<title>(.*)</title>", shown)[1]) == [[6, 0], [6, 0]]


@pytest.mark.slow
def test_a_sweep_says_which_setting_won_and_draws_no_key_that_is_ignored(make_run, tmp_path):
    def runs(**extra):
        cases = [(c_bt, seed) for c_bt in (5, 10) for seed in range(3)]
        made = [
            make_run(seed=seed, error_rate=(0.1 + seed / 100) / c_bt, overrides=["c_bt"], **extra)
            for c_bt, seed in cases
        ]
        for run, (c_bt, _) in zip(made, cases, strict=True):
            run.result["settings"] = run.result["settings"] | {"c_bt": c_bt}
        return made

    page = write_report(tmp_path, runs()).read_text("utf-8")
    assert "c_bt=10, at 0.011; clearly ahead of" in page
    assert "Against c_bt" in page
    assert "Against c_bt" not in write_report(tmp_path, runs(unused=["c_bt"])).read_text("utf-8")


@pytest.mark.parametrize("name", ["summary.csv", "report.html"])
def test_a_report_replaces_its_own_files_and_no_others(make_run, tmp_path, no_figures, name):
    write_report(tmp_path, [make_run()])
    assert "2 runs" in write_report(tmp_path, [make_run(seed=0), make_run(seed=1)]).read_text("utf-8")
    with_notes = (tmp_path / "summary.csv").read_text("utf-8").replace("\n", ",note\n")
    for mine in (b"x,mean\n1,2\n", b"", "<h1>Mine</h1>".encode("utf-16"), with_notes.encode()):
        (tmp_path / name).write_bytes(mine)
        before = {path: path.read_bytes() for path in tmp_path.iterdir()}
        with pytest.raises(ValueError, match=f"{name} is not a report as adabatch writes it"):
            write_report(tmp_path, [make_run()])
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
