"""Tables, and a document of all the tables and figures, in LaTeX. Users' text stays text."""

import re
import unicodedata
from collections.abc import Iterable

from adabatch.reporting._sheets import Sheet, lines

_SYMBOLS = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    # After a row's end, these would be read as its options.
    **{mark: f"{{{mark}}}" for mark in '[]*`"!?'},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "-": "-{}",
    "–": "--",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "Δ": r"$\Delta$",
    "×": r"$\times$",
    "₀": "$_0$",
    "₁": "$_1$",
    "₂": "$_2$",
    "²": "$^2$",
}
_LATIN = "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿ"
_GREEK = "αβγδεζηθικλμνξπρστυφχψω"
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{booktabs,graphicx}
\setlength{\parindent}{0pt}
\newsavebox{\held}
% An item, shrunk if it would not fit the page, above its caption.
\newcommand{\exhibit}[2]{\sbox{\held}{#1}%
  \ifdim\wd\held>\linewidth\sbox{\held}{\resizebox{\linewidth}{!}{\usebox{\held}}}\fi
  \ifdim\dimexpr\ht\held+\dp\held>0.8\textheight\sbox{\held}{\resizebox*{!}{0.8\textheight}{\usebox{\held}}}\fi
  \begin{minipage}{\linewidth}\centerline{\usebox{\held}}\smallskip\small #2\end{minipage}\par\bigskip}
\begin{document}
"""


def escaped(text: str) -> str:
    return "".join(map(_character, " ".join(text.split())))


def _character(mark: str) -> str:
    if mark in _SYMBOLS or mark in _LATIN or " " <= mark <= "~":
        return _SYMBOLS.get(mark, mark)
    if mark in _GREEK:
        return f"$\\{unicodedata.name(mark).split()[-1].lower().replace('lamda', 'lambda')}$"
    code = f"{{[}}U+{ord(mark):04X}{{]}}"
    # Only XeTeX and LuaTeX can set every character.
    return rf"\ifdefined\Umathchar {mark}\else{code}\fi{{}}" if mark.isprintable() else code


def _number(text: str) -> str:
    """A figure of ours, which never starts a row, with true minus signs."""
    return re.sub(r"(?<!e)-(?=\d)", "$-$", text).replace("< ", "$<$").replace("–", "--")


def tabular(sheet: Sheet) -> str:
    """It needs booktabs. The caption stands above it, as a comment."""
    rows = [[escaped(title) for _, title in sheet.columns]]
    for cells in lines(sheet):
        numbers = [
            _number(text) + (rf" {{\scriptsize {_number(small)}}}" if small else "")
            for text, small in cells[sheet.keys :]
        ]
        rows.append([*(escaped(text) for text, _ in cells[: sheet.keys]), *numbers])
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    columns = "l" * sheet.keys + "r" * (len(sheet.columns) - sheet.keys)
    parts = [
        f"% {escaped(sheet.caption)}",
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        head,
        r"\midrule",
    ]
    return "\n".join([*parts, *body, r"\bottomrule", "\\end{tabular}\n"])


def document(items: Iterable[tuple[str, str]]) -> str:
    """From each file's name and caption."""
    parts = [_PREAMBLE]
    for name, caption in items:
        command = "includegraphics" if name.endswith(".pdf") else "input"
        parts.append(rf"\exhibit{{\{command}{{{name}}}}}{{\textbf{{{escaped(name)}}}. {escaped(caption)}}}")
    return "\n".join([*parts, "\\end{document}\n"])
