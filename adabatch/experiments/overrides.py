"""Overrides as users type them, to those that Hydra needs. It loads no torch."""

import re
from collections.abc import Sequence


def completed(words: Sequence[str]) -> list[str]:
    """Hydra may add a builder's arguments, which no file can list. A table replaces the default problem."""
    words = [re.sub(r"^\+?(?=problem\.arguments\.[^=]+=)", "++", word) for word in words]
    tables = [index for index, word in enumerate(words) if word.startswith("problem.table=")]
    if tables and not any(word.startswith("problem=") for word in words):
        words.insert(tables[0], "problem=table")
    return words
