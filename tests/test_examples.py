"""Every example runs: the scripts, and each Python and shell block of the README and the docs."""

import re
import sys

import pytest

from docs.refresh import BLOCK, PAGES, ROOT, figures, refreshed, run


@pytest.mark.parametrize(
    "name", ["botorch_loop", "queue_simpy", "external_program", "spreadsheet", "clinic", "epidemic"]
)
def test_a_script_finds_its_set(name, tmp_path):
    assert float(run([sys.executable, ROOT / "examples" / f"{name}.py"], tmp_path).split()[-1]) < 0.06


@pytest.mark.parametrize(("name", "low", "high"), [("trial_power", 0.8, 0.88), ("clinic_staffing", 2, 5)])
def test_a_script_confirms_its_pick(name, low, high, tmp_path):
    printed = run([sys.executable, ROOT / "examples" / f"{name}.py"], tmp_path)
    assert (low < float(printed.split()[-1]) < high, "Confirmed by" in printed) == (True, True)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("cantilever", 7e-4, 1.1e-3),
        ("trial_assurance", 0.89, 0.99),
        ("clinic_percentile", 0.95, 1),
        ("queue_policies", 0, 0.1),
    ],
)
def test_a_script_ends_in_a_sound_decision(name, low, high, tmp_path):
    assert low < float(run([sys.executable, ROOT / "examples" / f"{name}.py"], tmp_path).split()[-1]) < high


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs(page, tmp_path):
    text = page.read_text("utf-8")
    # Figures vary from one machine to the next, but how each printed block begins does not.
    before, after = (
        [re.sub(r"[\d.,e+-]*\d", "#", block).split()[:3] for _, block in BLOCK.findall(version)]
        for version in (text, refreshed(text, tmp_path))
    )
    assert before == after
    assert all((tmp_path / name).exists() for name in figures(text))


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
