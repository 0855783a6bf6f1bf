"""Paired differences, costs, shares of runs, and the files for a paper."""

import csv
import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy import stats

from adabatch.cli import main
from adabatch.reporting import _report, read_runs, write_report
from adabatch.reporting._gallery import exhibits
from adabatch.reporting._groups import organize
from adabatch.reporting._profiles import profiles
from adabatch.reporting.runs import write_run

SPREAD = np.array([0.02, 0.3, 0.1, 0.22, 0.05, 0.4, 0.17, 0.08])
GAIN = np.array([10, 12, 9, 11, 10, 13, 8, 10]) / 1e3


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(_report, "exhibits", lambda problem, room: [])


@pytest.fixture
def rivals(make_run):
    """ADSA is always a little better, but the seeds differ far more. It lacks seed 0."""
    errors = {"FB": SPREAD, "ADSA": SPREAD - GAIN}
    runs = [make_run(name, seed, error_rate=own[seed]) for name, own in errors.items() for seed in range(8)]
    return runs[:8] + runs[9:]


def rows(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def test_differences_are_paired_over_the_shared_seeds(rivals, tmp_path, no_figures):
    page = write_report(tmp_path, rivals, baseline={"scheme": "fb"}, paper=tmp_path / "p").read_text("utf-8")
    (row,) = rows(tmp_path / "p/branin-differences.csv")
    assert (row["scheme"], row["baseline"], row["pairs"]) == ("ADSA", "FB", "7")
    assert float(row["error_rate_difference"]) == pytest.approx(-GAIN[1:].mean())
    assert float(row["error_rate_p"]) == pytest.approx(stats.ttest_1samp(GAIN[1:], 0).pvalue)
    assert float(row["error_rate_difference_high"]) < -0.008
    assert "paired t-test" in page
    # FB's lucky seed 0 makes its mean the lower, but it loses under every seed that they share.
    assert "Best error rate: ADSA, gp" in page


def test_settings_are_compared_only_on_the_same_task(make_run, tmp_path, no_figures):
    runs = [
        make_run(scheme, seed, settings={"budget": budget}, error_rate=(1 + seed + (scheme == "FB")) / budget)
        for scheme in ("FB", "RB")
        for budget in (100, 1000)
        for seed in range(3)
    ]
    write_report(tmp_path, runs, paper=tmp_path)
    found = [
        (r["budget"], r["baseline"], r["error_rate_difference"])
        for r in rows(tmp_path / "branin-differences.csv")
    ]
    assert [(*row[:2], float(row[2])) for row in found] == [
        ("100", "RB", pytest.approx(0.01)),
        ("1000", "RB", pytest.approx(0.001)),
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--baseline scheme=RB", "matches no setting: scheme is FB or ADSA"),
        ("--baseline shceme=FB", "no run has the key shceme"),
        ("--baseline scheme=ADSA", "matches 2 settings of branin. Name their c_bt too"),
        ("--baseline FB", "such as scheme=FB"),
        ("--baseline scheme=FB --baseline scheme=ADSA", "names a key twice"),
        ("--target-error 5", "between 0 and 1"),
        ("--baseline scheme=adsa,c_bt=10.0", None),
    ],
)
def test_a_baseline_must_name_one_setting(make_run, tmp_path, capsys, no_figures, flags, message):
    for job, run in enumerate([make_run("FB"), *(make_run(settings={"c_bt": c}) for c in (5, 10))]):
        write_run(tmp_path / str(job), run)
    assert main(["report", str(tmp_path), *flags.split()]) == (message is not None)
    assert (message or "") in capsys.readouterr().err
    assert (tmp_path / "report.html").exists() == (message is None)


def test_keys_that_a_scheme_ignores_name_no_setting(make_run, tmp_path):
    cases = [
        ("ADSA", "c_bt", 10, 1),
        ("ADSA", "c_bt", 40, 1),
        ("ABSUR", "T_sim", 10, 1),
        ("ABSUR", "T_sim", 10, 2),
    ]
    for job, (scheme, used, c_bt, price) in enumerate([*cases, ("ADSA", "c_bt", 40, 2)]):
        settings = {"c_bt": c_bt, "T_sim": price}
        own = {"scheme._target_": scheme, f"scheme.{used}": settings[used]}
        write_run(tmp_path / str(job), make_run(scheme, settings=settings, defaults=own))
    found = [(row["scheme"], row["c_bt"], row["T_sim"]) for row in read_runs(tmp_path)]
    assert found == [("ABSUR", None, 1), ("ABSUR", None, 2), ("ADSA", 10, None), ("ADSA", 40, None)]


def test_cost_is_the_calls_price_and_the_overhead_that_the_caption_names(make_run):
    runs = [make_run(scheme, defaults={"T_sim": 0.5}) for scheme in ("FB", "RB")]
    drawn = {one.caption: one.figure for one in exhibits(organize(runs, [])[0], 0) if "cost" in one.name}
    (measured, first), (modelled, second) = drawn.items()
    assert ("× 0.5" in measured, "as measured" in measured, "paper's model" in modelled) == (True,) * 3
    result = runs[0].result
    by_the_paper = sum(6 * (0.137 + 8.15e-4 * k + 1.99e-6 * k**2) for k in range(10, 200))
    ends = [figure.axes[0].lines[0].get_xdata()[-1] - 0.5 * result["calls"] for figure in (first, second)]
    assert ends == pytest.approx([result["seconds"] - result["simulator_seconds"], by_the_paper])


def test_a_run_reaches_an_error_once_it_stays_there_and_problems_count_alike(make_run):
    def run(problem, seed, since):
        made = make_run("FB", seed, problem=problem)
        calls = made.history["calls"]
        made.history["error_rate"] = np.where((calls >= since) | (calls == 200), 0.01, 0.5)
        return made

    runs = [run("a", 0, 500), *(run("b", seed, since) for seed, since in enumerate([1000, 1500, 9999]))]
    assert not list(profiles(organize(runs[1:], []), 0.02))
    (exhibit,) = profiles(organize([*runs, make_run("RB", problem="a")], []), 0.02)
    (line,) = exhibit.figure.axes[0].lines
    assert np.interp([300, 700, 1200, 2000], *line.get_data()) == pytest.approx([0, 1 / 2, 2 / 3, 5 / 6])
    assert "Only settings that ran on every problem" in exhibit.caption


def test_a_damaged_design_costs_only_its_figures(make_run, tmp_path):
    write_run(tmp_path, make_run(truth=False))
    (tmp_path / "design.csv").write_text("")
    page = write_report(tmp_path).read_text("utf-8")
    assert ("1 run of 1 setting" in page, "design.csv is damaged" in page) == (True, True)


@pytest.fixture(scope="module")
def paper(make_run, tmp_path_factory):
    name, folder = "[a_b] 50% & #1 $x^2$ \\input{x} ~λé中\n--", tmp_path_factory.mktemp("paper")
    odd = {"problem": name, "settings": {name: name}, "truth": False, "seconds": None}
    runs = [make_run(s, seed, **odd, surface=s == "FB") for s in (name, "FB") for seed in range(2)]
    with pytest.warns(UserWarning, match="Glyph"):
        write_report(folder, runs, paper=folder / "p")
    return folder / "p"


@pytest.mark.slow
def test_figures_fit_a_column_and_embed_outline_fonts(paper):
    figures = [path.read_bytes() for path in paper.glob("*.pdf")]
    assert len(figures) == 6
    for content in figures:
        assert (b"/FontFile2" in content, b"/Type3" in content) == (True, False)
        assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", content)[1]) == pytest.approx(3.4 * 72)


@pytest.mark.slow
def test_users_text_stays_text_in_latex(paper):
    (table,) = (path.read_text("utf-8") for path in paper.glob("*-results.tex"))
    assert r"{[}a\_b{]} 50\% \& \#1 \$x\textasciicircum{}2\$ \textbackslash{}input\{x\}" in table
    assert {len(re.findall(r"(?<!\\)&", line)) for line in table.splitlines() if line.endswith(r"\\")} == {4}


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="no pdflatex on PATH")
def test_the_latex_compiles(paper, tmp_path):
    words = ["pdflatex", "-halt-on-error", f"-output-directory={tmp_path}", "all.tex"]
    done = subprocess.run(words, cwd=paper, capture_output=True, text=True, errors="replace", input="")
    assert (done.returncode, "Overfull" in done.stdout) == (0, False), done.stdout


def test_the_papers_folder_loses_no_file_of_the_users(rivals, tmp_path, no_figures):
    write_report(tmp_path, rivals, paper=tmp_path / "p")
    write_report(tmp_path, rivals[1:], paper=tmp_path / "p")
    (tmp_path / "p/branin-results.tex").write_text("% my edits")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(ValueError, match=r"branin-results\.tex is not as a report wrote it"):
        write_report(tmp_path, rivals, paper=tmp_path / "p")
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_the_papers_folder_keeps_no_stale_table_and_takes_no_second_sweep(rivals, tmp_path, no_figures):
    write_report(tmp_path, rivals, paper=tmp_path / "p")
    shutil.copy(tmp_path / "p/branin-differences.tex", tmp_path / "p/kept.tex")
    write_report(tmp_path, rivals[:8], paper=tmp_path / "p")
    assert {path.name for path in tmp_path.glob("p/*.tex")} == {"all.tex", "branin-results.tex", "kept.tex"}
    with pytest.raises(ValueError, match="holds the files of another report"):
        write_report(tmp_path / "other", rivals, paper=tmp_path / "p")
