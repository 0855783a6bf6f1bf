"""The report as one HTML page, which needs no script and no other file."""

import base64
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from itertools import groupby

from adabatch._text import counted
from adabatch.reporting._gallery import Exhibit, exhibits
from adabatch.reporting._groups import (
    IDENTITY,
    SHARED_SECONDS,
    Group,
    Problem,
    is_unfinished,
    levels,
    split,
    split_by,
    varies,
)
from adabatch.reporting._search import Failure
from adabatch.reporting._summary import QUANTITIES

#: How the page begins in every release.
PAGE_OPENING = re.compile(r"<!DOCTYPE html>\n(<html.*\n)(<meta.*\n)*<title>adabatch report: ")
_MOST_ILLUSTRATED = 8
_SINGLE_RUNS = 18
_DPI = 130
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
@media print { .scroll { max-height: none; overflow: visible } }
"""


def render(title: str, problems: Sequence[Problem], failures: Sequence[Failure]) -> str:
    """The whole page."""
    groups = [group for problem in problems for group in problem.groups]
    swept = [key for key in IDENTITY if len(levels(groups, key)) > 1]
    swept += dict.fromkeys(key for problem in problems for key in problem.keys)
    runs = sum(len(group.runs) for group in groups)
    lead = f"{counted(runs, 'run')} of {counted(sum(bool(group.runs) for group in groups), 'setting')}."
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>adabatch report: {escape(title)}</title><style>{_CSS}</style></head><body>",
        f"<h1>adabatch report: {escape(title)}</h1>",
        f"<p>{lead}{escape(' Swept: ' + ', '.join(swept) + '.') if swept else ''}</p>",
    ]
    if len(problems) > 1:
        links = (f'<a href="#p{i}">{escape(problem.name)}</a>' for i, problem in enumerate(problems))
        parts.append(f"<nav>{' '.join(links)}</nav>")
    if failures:
        tally = ", ".join(f"{n} {status}" for status, n in Counter(f.status for f in failures).items())
        parts.append(f'<p class="warning">Not in the means: <a href="#failures">{tally}</a>.</p>')
    room = min(9, max(2, _SINGLE_RUNS // max(1, len(problems))))
    for index, problem in enumerate(problems):
        parts += [
            f'<h2 id="p{index}">{escape(problem.name or "Results")}</h2>',
            *_answer(problem),
            *_results(problem),
        ]
        if index < _MOST_ILLUSTRATED:
            parts += _figures(exhibits(problem, room))
        else:
            parts.append('<p class="note">For its figures, report on this problem\'s runs alone.</p>')
    if failures:
        parts += ['<h2 id="failures">Runs without a result</h2>', _failures(failures)]
    return "\n".join([*parts, "</body></html>\n"])


def _table(columns: Sequence[tuple[str, str]], rows: Iterable[Sequence[str]]) -> str:
    """A table from each column's name and class, and from cells that are HTML already."""
    kinds = [f' class="{kind}"' if kind else "" for _, kind in columns]
    head = "".join(f"<th{kind}>{escape(name)}</th>" for (name, _), kind in zip(columns, kinds, strict=True))
    cells = ("".join(f"<td{kind}>{cell}</td>" for cell, kind in zip(row, kinds, strict=True)) for row in rows)
    body = "\n".join(f"<tr>{row}</tr>" for row in cells)
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="scroll" tabindex="0">{table}</div>'


def _answer(problem: Problem) -> Iterator[str]:
    """A lone run's question, answer, check and importances; or which of several settings won."""
    results = [run.result for group in problem.groups for run in group.runs]
    if len(results) == 1 and results[0].get("summary"):
        (result,), (first, *rest) = results, map(str, results[0]["summary"])
        question = f"<b>{escape(str(result.get('question')))}</b>"
        yield (
            f"<p>At each setting, {question}?</p>"
            if "shares" in result
            else f"<p>Where does {question} hold?</p>"
        )
        yield from (f'<p class="answer">{escape(first)}</p>', f"<p>{escape(' '.join(rest))}</p>")
        warnings = [
            f'<p class="warning">Check failed: {escape(str(text))}</p>' for text in result.get("check") or []
        ]
        yield from warnings or ["<p>The checks of the fit found nothing wrong.</p>"]
        shares = sorted((result.get("importance") or {}).items(), key=lambda item: -item[1])
        if len(shares) > 1 and shares[0][1] > 0:
            rows = (
                [escape(name), f"{share:.0%}", f'<div class="bar" style="width:{share:.0%}"></div>']
                for name, share in shares
            )
            yield _table(
                [("Input", ""), ("Importance", "number"), ("Its share in deciding the set", "prose")], rows
            )
        return
    for rivals in split_by(problem.groups, [key for key in problem.keys if key.startswith("problem.")]):
        yield from _winner(rivals, problem.keys)
    if failed := sum(bool(result.get("check")) for result in results):
        first = next(str(result["check"][0]) for result in results if result.get("check"))
        yield (
            f'<p class="warning">The check failed in {counted(failed, "run")}. In the first: '
            f"{escape(first)}</p>"
        )


def _winner(groups: Sequence[Group], keys: Sequence[str]) -> Iterator[str]:
    quantity = next(
        (name for name in ("error_rate", "value") if any(g.values(name) for g in groups)), "expected_error"
    )
    sign = -1 if quantity == "value" else 1

    def name(group: Group) -> str:
        used = [key for key in keys if key in group.settings and key not in group.unused]
        return ", ".join(
            [group.text("scheme"), group.text("model"), *(f"{key}={group.text(key)}" for key in used)]
        )

    ranked = sorted((g for g in groups if g.values(quantity)), key=lambda g: sign * g.estimate(quantity)[0])
    # Groups that differ only in keys that they ignore are one rival.
    rivals = [same[0] for same in split(ranked, name)][:2]
    if len(rivals) < 2:
        return
    (best, best_error), (second, second_error) = (group.estimate(quantity) for group in rivals)
    first, next_ = map(name, rivals)
    margin = (
        "clearly ahead of"
        if abs(best - second) > 2 * math.hypot(best_error, second_error)
        else "not clearly ahead of"
    )
    text = f"Best {QUANTITIES[quantity].lower()}: {first}, at {best:.4g}; {margin} {next_}, at {second:.4g}."
    yield f'<p class="answer">{escape(text)}</p>'


def _results(problem: Problem) -> Iterator[str]:
    groups, keys = problem.groups, ["scheme", "model", *problem.keys]
    shown = [name for name in QUANTITIES if any(group.values(name) for group in groups)]
    hidden = {"expected_error"} if "error_rate" in shown else set()
    if not any(any(group.values("failed")) for group in groups):
        hidden.add("failed")
    shown = [name for name in shown if name not in hidden]

    def row(group: Group) -> list[str]:
        n = f"{len(group.runs)}" + (
            f" <small>of {len(group.runs) + group.failed}</small>" if group.failed else ""
        )
        return [*(escape(group.text(key)) for key in keys), n, *(_estimate(group, name) for name in shown)]

    numbers = ["n", *(QUANTITIES[name] for name in shown)]
    columns = [(key, "") for key in keys] + [(name, "number") for name in numbers]
    yield _table(columns, map(row, groups))
    notes = _describe_set(groups)
    fixed = {key: g.text(key) for g in groups for key in g.overrides if key in g.settings and key not in keys}
    if fixed := {key: value for key, value in fixed.items() if key != "problem" and not varies(groups, key)}:
        notes.append(f"Fixed: {', '.join(f'{key}={value}' for key, value in fixed.items())}.")
    if any(len(group.runs) > 1 for group in groups):
        notes.append("Means over n seeds; ±, bars and bands around curves are one standard error.")
    if any(group.shares_seconds for group in groups):
        notes.append(SHARED_SECONDS)
    if "value" in shown:
        notes.append("Sites, rounds and calls are means over the dates.")
    elif "expected_error" in shown:
        notes.append(
            "The truth is unknown: the expected error is the model's own estimate of its error rate."
        )
    yield f'<p class="note">{escape(" ".join(notes))}</p>'
    if any(is_unfinished(run.result) for group in groups for run in group.runs):
        yield '<p class="warning">A study here is unfinished: this is its state so far.</p>'
    if repeats := sum(group.repeats for group in groups):
        left_out = f"Left out: {counted(repeats, 'run')} with the setting and the seed of another."
        yield f'<p class="warning">{left_out}</p>'


def _describe_set(groups: Sequence[Group]) -> list[str]:
    """Sentences on the set that was sought, if all runs sought the same, and on a lone run's volume."""
    results = [run.result for group in groups for run in group.runs]
    sought = {(str(result.get("side")), result.get("threshold")) for result in results}
    if (
        len(sought) != 1
        or (len(results) == 1 and results[0].get("summary"))
        or results[0].get("threshold") is None
    ):
        return []
    ((side, threshold),) = sought
    notes = [f"The set is f {'≥' if side == 'above' else '≤'} {threshold:.10g}."]
    low, high = ((results[0].get("volume") or {}).get(end) for end in ("low", "high"))
    if len(results) == 1 and isinstance(low, int | float) and isinstance(high, int | float):
        notes.append(f"The credible interval of its volume is {low:.3g} to {high:.3g}.")
    return notes


def _estimate(group: Group, quantity: str) -> str:
    """A mean, to the second digit of its standard error."""
    mean, error = group.estimate(quantity)
    if math.isnan(mean):
        return "–"
    if error > 0:
        digits = min(6, max(0, 1 - math.floor(math.log10(error))))
        text = f"{mean:,.{digits}f} <small>± {error:,.{digits}f}</small>"
    else:
        text = f"{mean:,.0f}" if abs(mean) >= 1000 else f"{mean:.{5 if quantity == 'value' else 3}g}"
    known = len(group.values(quantity))
    return f"{text} <small>(n = {known})</small>" if known < len(group.runs) else text


def _figures(drawn: Iterable[Exhibit]) -> Iterator[str]:
    for section, members in groupby(drawn, lambda exhibit: exhibit.section):
        yield f'<h3>{escape(section)}</h3><div class="figures">'
        for exhibit in members:
            buffer = io.BytesIO()
            exhibit.figure.savefig(buffer, format="png", dpi=_DPI)
            source, caption = base64.b64encode(buffer.getvalue()).decode(), escape(exhibit.caption)
            yield '<figure class="wide">' if exhibit.figure.get_figwidth() > 7 else "<figure>"
            yield f'<div><img alt="{caption}" src="data:image/png;base64,{source}"></div>'
            yield f"<figcaption>{caption}</figcaption></figure>"
        yield "</div>"


def _failures(failures: Sequence[Failure]) -> str:
    def row(failure: Failure) -> list[str]:
        settings = failure.started.get("settings", {})
        keys = dict.fromkeys([*IDENTITY, *map(str, failure.started.get("overrides", [])), "seed"])
        what = " ".join(f"{key}={settings[key]}" for key in keys if key in settings)
        return [escape(cell) for cell in (failure.folder, failure.status, failure.cause, what)]

    return _table([("Folder", ""), ("Status", ""), ("Cause", "prose"), ("Run", "prose")], map(row, failures))
