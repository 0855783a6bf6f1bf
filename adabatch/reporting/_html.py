"""The pieces of a page. All text that passes through here stays text."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

from adabatch.plots._style import COLUMN

_DPI = 130
_CAPTION = (
    "The answer by the model. A band is where it is in doubt. Sites are the settings that were simulated, "
    "and replicates are their calls."
)
#: Of an account, which may stand in a notebook's page. So every rule is kept to its own element.
ACCOUNT_CSS = """
.adabatch { max-width: 52rem; overflow-wrap: anywhere }
.adabatch h2 { font-size: 1.15rem; margin: 1.5rem 0 .4rem;
  border-bottom: 1px solid #0b4f86; break-after: avoid }
.adabatch p, .adabatch ul { margin: .4rem 0 } .adabatch .note { opacity: .75; font-size: .87em }
.adabatch .answer { font-weight: 600; font-size: 1.1em }
.adabatch .warning { border-left: 4px solid #e69f00; padding: .3rem .8rem; background: #e69f0022 }
.adabatch table { border-collapse: collapse; width: 100%; margin: .6rem 0; font-size: .92em }
.adabatch th, .adabatch td { padding: .25rem .6rem; text-align: left; vertical-align: top;
  white-space: normal; overflow-wrap: break-word; border-bottom: 1px solid #8884; position: static }
.adabatch tr, .adabatch figure { break-inside: avoid } .adabatch figure { margin: 0 }
.adabatch img { max-width: 100%; max-height: 26rem; width: auto; height: auto }
"""


def table(columns: Sequence[tuple[str, str]], rows: Iterable[Sequence[str]]) -> str:
    """From each column's name and class, and from cells that are HTML already."""
    kinds = [f' class="{kind}"' if kind else "" for _, kind in columns]
    head = "".join(f"<th{kind}>{escape(name)}</th>" for (name, _), kind in zip(columns, kinds, strict=True))
    cells = ("".join(f"<td{kind}>{cell}</td>" for cell, kind in zip(row, kinds, strict=True)) for row in rows)
    body = "\n".join(f"<tr>{row}</tr>" for row in cells)
    head = f"<thead><tr>{head}</tr></thead>" if any(name for name, _ in columns) else ""
    return f"<table>{head}<tbody>{body}</tbody></table>"


def image(figure: Figure, caption: str) -> str:
    buffer = io.BytesIO()
    # A chart is drawn in lines, which stay sharp. A surface would take megabytes so.
    if is_chart := figure.get_figwidth() <= COLUMN:
        figure.savefig(buffer, format="svg", dpi=3 * _DPI, metadata={"Date": None, "Creator": None})
    else:
        figure.savefig(buffer, format="png", dpi=_DPI)
    kind = "svg+xml" if is_chart else "png"
    source = f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return f'<img alt="{escape(caption)}" src="{source}">'


def account(sections: Sequence[dict[str, Any]], picture: Figure | None) -> str:
    """Those that `answers.account` gives. They may come from a file, so even their styles are escaped."""
    parts = []
    for section in sections:
        if blocks := [html for block in section["blocks"] for html in _block(block, picture)]:
            parts += [f"<h2>{escape(section['title'])}</h2>", *blocks]
    return "\n".join(['<div class="adabatch">', *parts, "</div>"])


def _block(block: dict[str, Any], picture: Figure | None) -> Iterator[str]:
    match block:
        case {"text": text, "style": style}:
            yield f'<p class="{escape(style)}">{escape(text)}</p>'
        case {"columns": columns, "rows": rows}:
            yield table([(name, "") for name in columns], ([*map(escape, row)] for row in rows))
        case {"items": items}:
            yield f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"
        case {"picture": True} if picture is not None:
            caption = f'<figcaption class="note">{_CAPTION}</figcaption>'
            yield f"<figure>{image(picture, _CAPTION)}{caption}</figure>"
