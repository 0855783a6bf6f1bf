"""Every example runs: the scripts, and each Python and shell block of the README and the docs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```" in page.read_text("utf-8")
]
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
ENVIRONMENT |= {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}


def run(words, folder):
    done = subprocess.run(words, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert not re.search(
        r"(<string>|examples.\w+\.py):\d+: UserWarning: (?!\d+ of \d+ calls failed)|^warning: ",
        done.stderr,
        re.M,
    ), done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "name", ["botorch_loop", "queue_simpy", "external_program", "spreadsheet", "clinic", "epidemic"]
)
def test_a_script_finds_its_set(name, tmp_path):
    assert float(run([sys.executable, ROOT / "examples" / f"{name}.py"], tmp_path).split()[-1]) < 0.06


@pytest.mark.parametrize(("name", "low", "high"), [("trial_power", 0.8, 0.88), ("clinic_staffing", 2, 5)])
def test_a_script_confirms_its_pick(name, low, high, tmp_path):
    printed = run([sys.executable, ROOT / "examples" / f"{name}.py"], tmp_path)
    assert (low < float(printed.split()[-1]) < high, "Confirmed by" in printed) == (True, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs(page, tmp_path):
    """A block that opens with a comment naming a file is that file. The rest run: Python, then shell.

    Blocks marked `console` set up the environment or need a cluster, and have tests of their own.
    """
    code = {"python": "", "sh": ""}
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if named := re.match(r"# ([\w/]+\.(?:py|yaml))\n", block):
            (tmp_path / named[1]).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / named[1]).write_text(block, "utf-8")
        elif language in code:
            code[language] += block
        else:
            assert language in ("console", "text")
    run([sys.executable, "-c", code["python"]], tmp_path)
    run(["bash", "-ec", code["sh"]], tmp_path)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
