"""Put what the manual's examples print and draw into its pages: `python docs/refresh.py [page]`.

A `text` block shows what the block before it prints. A picture in `figures/` is one that the page's examples
save under that name. A block that opens with a comment naming a file is that file, and `console` blocks,
which set up the environment or need a cluster, are not run.

A study's path turns on the last digits of its arithmetic, so the figures hold exactly only on the kind of
machine that made them. Refreshing every page records which kind that is.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```" in page.read_text("utf-8")
]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)
MADE_WITH = ROOT / "docs" / "figures" / "arithmetic.txt"
_ARITHMETIC = """
import hashlib, numpy as np, scipy.special, torch
x = np.random.default_rng(0).random((300, 300))
t = torch.tensor(x)
root = torch.linalg.cholesky(t @ t.T + torch.eye(300))
parts = torch.cholesky_inverse(root), t.exp2().log().erf().sum(0), x @ np.exp(x), scipy.special.ndtri(x)
print(hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in parts)).hexdigest()[:16])
"""
_MARK = "=== end of block ==="
_ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
_ENVIRONMENT |= {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}


def run(words, folder):
    """What a command prints. It must end well, and give no warning but that of failed calls."""
    done = subprocess.run(words, cwd=folder, env=_ENVIRONMENT, capture_output=True, text=True)
    warning = r"(<string>|examples.\w+\.py):\d+: UserWarning: (?!\d+ of \d+ calls failed)|^warning: "
    if done.returncode or re.search(warning, done.stderr, re.M):
        raise RuntimeError(done.stdout + done.stderr)
    return done.stdout


@cache
def arithmetic():
    """A digest of how this machine and its libraries round."""
    return run([sys.executable, "-c", _ARITHMETIC], ROOT)


def refreshed(text, folder):
    """A page with what its examples print now. They run in the folder: Python first, and then the shell."""
    blocks, code = list(BLOCK.finditer(text)), {"python": {}, "sh": {}}
    for place, (language, block) in enumerate(match.groups() for match in blocks):
        if named := re.match(r"# ([\w/]+\.(?:py|yaml))\n", block):
            (folder / named[1]).parent.mkdir(parents=True, exist_ok=True)
            (folder / named[1]).write_text(block, "utf-8")
        elif language not in ("console", "text"):
            code[language][place] = block
    printed = {}
    for language, words, mark in [
        ("python", [sys.executable, "-c"], "print({!r})"),
        ("sh", ["bash", "-ec"], "echo {!r}"),
    ]:
        script = "".join(f"{block}{mark.format(_MARK)}\n" for block in code[language].values())
        printed |= zip(code[language], run([*words, script], folder).split(f"{_MARK}\n"), strict=False)
    for place, match in reversed(list(enumerate(blocks))):
        if match[1] == "text" and place - 1 in printed:
            shown = printed[place - 1].replace(f"{folder.resolve()}{os.sep}", "")
            text = text[: match.start(2)] + shown + text[match.end(2) :]
    return text


def figures(text):
    return re.findall(r"figures/(\w+\.png)", text)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        MADE_WITH.write_text(arithmetic())
    for page in PAGES:
        text = page.read_text("utf-8")
        if page.stem in sys.argv or (len(sys.argv) == 1 and ("```text" in text or figures(text))):
            with tempfile.TemporaryDirectory() as folder:
                page.write_text(refreshed(text, Path(folder)), "utf-8")
                for name in figures(text):
                    shutil.copy(Path(folder, name), ROOT / "docs" / "figures")
