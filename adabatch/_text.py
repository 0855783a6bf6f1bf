"""Wording that messages and pages share, and names as people type them."""

import difflib
import math
import re
import sys
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache


def print_in_utf8() -> None:
    """For commands. Redirected output otherwise has the system's code page, which lacks most letters."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def some_of(values: Iterable[object], word: str = "and", most: int = 8) -> str:
    """The first few that differ, as in `'a', 'b' and 'c'`."""
    shown = list(dict.fromkeys(map(repr, values)))
    *first, final = shown if len(shown) <= most else [*shown[:most], "others"]
    return f"{', '.join(first)} {word} {final}" if first else final


def digits_of_range(value: float, spread: float, digits: int = 4) -> str:
    """A number with so many digits of a range, however far that lies from zero."""
    extra = max(0, math.ceil(math.log10(abs(value) / spread))) if 0 < spread < abs(value) < math.inf else 0
    return f"{float(f'{value:.{min(digits + extra, 15)}g}'):.15g}"


@lru_cache(maxsize=1024)  # The search for a header asks about the same names on every row.
def column_key(name: str) -> str:
    """What is left of a name without its case and its spacing."""
    folded = re.sub(r"(?<=\w)_(?=\w)", " ", unicodedata.normalize("NFKC", name).casefold())
    return "".join(c for c in folded if not c.isspace() and unicodedata.category(c) != "Cf")


def same_name(name: str, others: Collection[str]) -> str | None:
    """The one of the others that is this name: exactly, or else alone in another case or spacing."""
    if name in others:
        return name
    alike = [other for other in others if column_key(other) == column_key(name)]
    return alike[0] if len(alike) == 1 else None


def near_miss(name: str, others: Iterable[str]) -> str | None:
    """The first of the others that looks like a slip for this name. Other digits make another name."""
    key = column_key(name)
    for other in others:
        slip = column_key(other)
        alike = sorted(key) == sorted(slip) or difflib.SequenceMatcher(None, key, slip).ratio() > 0.82
        if alike and re.findall(r"\d", key) == re.findall(r"\d", slip):
            return other
    return None
