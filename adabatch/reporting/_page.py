"""The report as one HTML page, which needs no script and no other file."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

from adabatch._text import counted
from adabatch.reporting import _html
from adabatch.reporting._differences import Contest
from adabatch.reporting._gallery import Exhibit
from adabatch.reporting._groups import IDENTITY, Problem, is_unfinished, levels, swept_keys
from adabatch.reporting._quantities import title
from adabatch.reporting._search import Failure
from adabatch.reporting._sheets import Sheet, lines
from adabatch.reporting._statistics import LEVEL
from adabatch.reporting.runs import Run, picture
from adabatch.reporting.tables import DamagedError

#: How the page begins in every release.
PAGE_OPENING = re.compile(r"<!DOCTYPE html>\n(<html.*\n)(<meta.*\n)*<title>adabatch report: ")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2733; background: #fff; max-width: 1280px;
  margin: 0 auto; padding: 1.2rem clamp(.8rem, 3vw, 2rem) 4rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; line-height: 1.2; margin: .6rem 0 }
h2 { margin: 2.4rem 0 .4rem; padding-bottom: .2rem; border-bottom: 2px solid #0b4f86 }
h3 { margin: 1.8rem 0 .6rem }
p { margin: .4rem 0 } a { color: #0b4f86 } nav a { margin-right: 1.2rem }
.note, figcaption, small { color: #55616e } .note, figcaption { font-size: .87rem }
.warning { background: #fff4dc; border-left: 4px solid #e69f00; padding: .5rem .8rem; margin: .8rem 0 }
.answer { font-weight: 600 } .bar { background: #0b4f86; height: .8rem; margin-top: .3rem }
.scroll { overflow: auto; max-height: 70rem; margin: .8rem 0;
  border: 1px solid #dde3e9; border-radius: 6px }
table { border-collapse: collapse; width: 100%; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .35rem .7rem; text-align: left; vertical-align: top; white-space: nowrap }
th { background: #eaf1f7; position: sticky; top: 0 } tbody tr:nth-child(even) { background: #f7f9fb }
.number { text-align: right } .prose { white-space: pre-wrap; min-width: 16rem }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 360px), 1fr));
  gap: 1.4rem }
figure { margin: 0; min-width: 0; break-inside: avoid } img { display: block; width: 100%; height: auto }
.wide { grid-column: 1 / -1; max-width: 1000px } .wide div { overflow-x: auto } .wide img { min-width: 720px }
@page { margin: 16mm }
@media print { body { font-size: 10.5pt; padding: 0 } h2, h3 { break-after: avoid }
  .scroll { max-height: none; overflow: visible }
  .scroll th, .scroll td { white-space: normal; padding: .2rem .4rem }
  .figures { grid-template-columns: 1fr 1fr } .wide img { min-width: 0 } }
"""


class Page:
    """Built from the top down."""

    def __init__(self, name: str, problems: Sequence[Problem], failures: Sequence[Failure]) -> None:
        self._failures = failures
        self._section: str | None = None
        groups = [group for problem in problems for group in problem.groups]
        swept = [key for key in IDENTITY if len(levels(groups, key)) > 1] + swept_keys(problems)
        results = [run.result for group in groups for run in group.runs]
        lead = f"{counted(len(results), 'run')} of {counted(sum(bool(g.runs) for g in groups), 'setting')}."
        self._parts = [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            "<title>adabatch report: "
            f"{escape(name)}</title><style>{_CSS}{_html.ACCOUNT_CSS}</style></head><body>",
            f"<h1>adabatch report: {escape(name)}</h1>",
        ]
        self._alone = (
            len(problems) == 1 and not failures and "account" in (results[0] if len(results) == 1 else ())
        )
        if not self._alone:
            self._add(f"<p>{lead}{escape(' Swept: ' + ', '.join(swept) + '.') if swept else ''}</p>")
            for text in _provenance(results):
                self.add_note(text)
        if len(problems) > 1:
            links = (f'<a href="#p{i}">{escape(problem.name)}</a>' for i, problem in enumerate(problems))
            self._add(f"<nav>{' '.join(links)}</nav>")
        if failures:
            tally = ", ".join(f"{n} {status}" for status, n in Counter(f.status for f in failures).items())
            self._add(f'<p class="warning">Not in the means: <a href="#failures">{tally}</a>.</p>')

    def _add(self, *parts: str) -> None:
        """Anything but a figure, so it ends a row of those."""
        self._parts += [*["</div>"] * (self._section is not None), *parts]
        self._section = None

    def add_note(self, text: str) -> None:
        self._add(f'<p class="note">{escape(text)}</p>')

    def add_warning(self, text: str) -> None:
        self._add(f'<p class="warning">{escape(text)}</p>')

    def begin(self, index: int, problem: Problem, contests: Sequence[Contest], drawn: bool) -> None:
        """A lone run has its whole account here and, if `drawn`, its picture."""
        lone, heading = lone_run([problem]), f'<h2 id="p{index}">{escape(problem.name or "Results")}</h2>'
        if not (lone and self._alone):
            self._add(heading)
        told = lone is not None and "account" in lone.result
        if not told and any(is_unfinished(run.result) for group in problem.groups for run in group.runs):
            self.add_warning("A study here is unfinished: this is its state so far.")
        if lone:
            self._add(_html.account(_sections(lone.result), self._picture(lone) if drawn else None))
            self._add("<h2>The algorithm's own figures</h2>", *_importance(lone.result))
        else:
            self._add(*_answer(problem, contests))
        if repeats := sum(group.repeats for group in problem.groups):
            self.add_warning(f"Left out: {counted(repeats, 'run')} with the setting and the seed of another.")

    def _picture(self, run: Run) -> Figure | None:
        try:
            return None if run.surface is None else picture(run, "")
        except DamagedError:
            return None  # The figures below say why.

    def add_sheet(self, _problem: str, sheet: Sheet) -> None:
        columns = [(name, "" if i < sheet.keys else "number") for i, (_, name) in enumerate(sheet.columns)]
        rows = (
            [escape(text) + (f" <small>{escape(small)}</small>" if small else "") for text, small in row]
            for row in lines(sheet)
        )
        self._add(*["<h3>Paired differences</h3>"] * (sheet.name == "differences"), _table(columns, rows))
        self.add_note(sheet.caption)

    def add_figure(self, _problem: str, exhibit: Exhibit) -> None:
        if exhibit.section != self._section:
            self._add(f'<h3>{escape(exhibit.section)}</h3><div class="figures">')
            self._section = exhibit.section
        width = exhibit.figure.get_figwidth()
        caption = escape(exhibit.caption)
        self._parts += [
            '<figure class="wide">' if width > 7 else "<figure>",
            f"<div>{_html.image(exhibit.figure, exhibit.caption)}</div>",
            f"<figcaption>{caption}</figcaption></figure>",
        ]

    def text(self) -> str:
        ending = ['<h2 id="failures">Runs without a result</h2>', _failures(self._failures)]
        self._add(*ending * bool(self._failures), "</body></html>\n")
        return "\n".join(self._parts)


def _provenance(results: Sequence[dict[str, Any]]) -> Iterator[str]:
    """A sentence for each set of versions and device, of the runs that recorded those."""
    kinds = Counter(
        (
            str(result.get("device_name")),
            ", ".join(f"{name} {own}" for name, own in result["versions"].items()),
        )
        for result in results
        if result.get("versions")
    )
    for (device, versions), n in kinds.most_common():
        yield f"{counted(n, 'run')} on {device}, with {versions}."


def _table(columns: Sequence[tuple[str, str]], rows: Iterable[Sequence[str]]) -> str:
    return f'<div class="scroll" tabindex="0">{_html.table(columns, rows)}</div>'


def lone_run(problems: Sequence[Problem]) -> Run | None:
    """The one run that there is, if it has an answer in words."""
    runs = [run for problem in problems for group in problem.groups for run in group.runs]
    return runs[0] if len(runs) == 1 and runs[0].result.get("summary") else None


def _sections(result: dict[str, Any]) -> list[dict[str, Any]]:
    """Its account. A folder of version 4 or less has only the printed lines."""
    if "account" in result:
        return list(result["account"])
    lines = [(str(line), "" if index else "answer") for index, line in enumerate(result["summary"])]
    lines += [(f"Check failed: {words}", "warning") for words in result.get("check") or ()]
    blocks = [{"text": text, "style": style} for text, style in lines]
    return [{"title": f"The answer for {result.get('question')}", "blocks": [*blocks, {"picture": True}]}]


def _importance(result: dict[str, Any]) -> Iterator[str]:
    shares = sorted((result.get("importance") or {}).items(), key=lambda item: -item[1])
    if len(shares) > 1 and shares[0][1] > 0:
        rows = (
            [escape(name), f"{share:.0%}", f'<div class="bar" style="width:{share:.0%}"></div>']
            for name, share in shares
        )
        yield _table(
            [("Input", ""), ("Importance", "number"), ("Its share in deciding the set", "prose")], rows
        )


def _answer(problem: Problem, contests: Sequence[Contest]) -> Iterator[str]:
    """Which of several settings won, and whether their checks failed."""
    results = [run.result for group in problem.groups for run in group.runs]
    yield from (_winner(problem, contest) for contest in contests)
    if failed := sum(bool(result.get("check")) for result in results):
        first = next(str(result["check"][0]) for result in results if result.get("check"))
        yield (
            f'<p class="warning">The check failed in {counted(failed, "run")}. In the first: '
            f"{escape(first)}</p>"
        )


def _winner(problem: Problem, contest: Contest) -> str:
    best, second = contest.ranked[:2]
    differences = contest.differences(contest.quantity, best)
    # The next in rank may lose clearly while one with fewer seeds does not.
    worse = -1 if contest.quantity == "value" else 1
    doubtful = [g for g, (own, p) in differences.items() if not (p < 1 - LEVEL and worse * own.mean > 0)]
    rival = doubtful[0] if doubtful else second
    margin = "not clearly ahead of" if doubtful else "clearly ahead of"
    first, next_ = (f"{problem.name_of(g)}, at {contest.means[g]:.4g}" for g in (best, rival))
    text = f"Best {title(contest.quantity).lower()}: {first}; {margin} {next_}."
    if not all(math.isclose(contest.means[g], g.estimate(contest.quantity).mean) for g in (best, rival)):
        text += " These means are over the seeds that all the settings share."
    if math.isnan(differences[rival][1]):
        text += " They share too few seeds for a test."
    return f'<p class="answer">{escape(text)}</p>'


def _failures(failures: Sequence[Failure]) -> str:
    def row(failure: Failure) -> list[str]:
        settings = failure.started.get("settings", {})
        keys = dict.fromkeys([*IDENTITY, *map(str, failure.started.get("overrides", [])), "seed"])
        what = " ".join(f"{key}={settings[key]}" for key in keys if key in settings)
        return [escape(cell) for cell in (failure.folder, failure.status, failure.cause, what)]

    return _table([("Folder", ""), ("Status", ""), ("Cause", "prose"), ("Run", "prose")], map(row, failures))
