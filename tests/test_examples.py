"""Every example runs: the scripts, and each Python and shell block of the README and the docs."""

import re
import sys
from functools import partial

import pytest

from docs.refresh import BLOCK, MADE_WITH, PAGES, ROOT, arithmetic, figures, refreshed, run

slowest = partial(pytest.param, marks=pytest.mark.slowest)


@pytest.mark.parametrize(
    "name",
    ["botorch_loop", "clinic", "epidemic", *map(slowest, ["queue_simpy", "external_program", "spreadsheet"])],
)
@pytest.mark.slow
def test_a_script_finds_its_set(name, tmp_path):
    assert float(run([sys.executable, ROOT / "examples" / f"{name}.py"], tmp_path).split()[-1]) < 0.06


@pytest.mark.parametrize(("name", "low", "high"), [("trial_power", 0.8, 0.88), ("clinic_staffing", 2, 5)])
@pytest.mark.slow
def test_a_script_confirms_its_pick(name, low, high, tmp_path):
    printed = run([sys.executable, ROOT / "examples" / f"{name}.py"], tmp_path)
    assert (low < float(printed.split()[-1]) < high, "Confirmed by" in printed) == (True, True)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        slowest("cantilever", 7e-4, 1.1e-3),
        slowest("trial_assurance", 0.89, 0.99),
        slowest("trial_two_arms", 0.044, 0.05),
        ("clinic_percentile", 0.95, 1),
        slowest("queue_policies", 0, 0.14),  # Twice the true regret, by brute force.
    ],
)
@pytest.mark.slow
def test_a_script_ends_in_a_sound_decision(name, low, high, tmp_path):
    assert low < float(run([sys.executable, ROOT / "examples" / f"{name}.py"], tmp_path).split()[-1]) < high


def comparable(text, exactly):
    """A page's blocks without their times and dates. On another kind of machine, only how each begins."""
    blocks = [re.sub(r"[\d.]+ s\b|\d{4}-\d\d-\d\d\S*", "#", block) for _, block in BLOCK.findall(text)]
    return blocks if exactly else [re.sub(r"[\d.,e+-]*\d", "#", block).split()[:3] for block in blocks]


def test_a_stale_figure_is_told_from_another_time():
    page = "```text\nThe set has volume 0.784.\ntime 0.14 s\n```"
    assert comparable(page, True) == comparable(page.replace("0.14", "1.2"), True)
    assert comparable(page, True) != comparable(page.replace("0.784", "0.785"), True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_a_page_runs(page, tmp_path):
    text = page.read_text("utf-8")
    fresh, exactly = refreshed(text, tmp_path), arithmetic() == MADE_WITH.read_text()
    assert comparable(fresh, exactly) == comparable(text, exactly), "Run python docs/refresh.py."
    assert all((tmp_path / name).exists() for name in figures(text))


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            linked = page.parent / (target or page.name)
            assert linked.exists(), f"{page.name} links to {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text("utf-8").lower(), re.M)
                anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in anchors, f"{page.name} links to {target}#{anchor}"
