"""Finding the row of a table that names its columns."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

from adabatch._csv import unprotect

MAX_HEADER_ROW = 1000


class MissingColumnError(ValueError):
    """No row holds all the required names."""


@dataclass(frozen=True)
class Header:
    """A row that may be the header.

    Attributes:
        row: Its number, from 1.
        cells: Its text.
        positions: For each name that it holds, the cells that match.
        missing: The required names that it lacks.
    """

    row: int
    cells: list[str]
    positions: dict[str, list[int]]
    missing: list[str]

    @property
    def found(self) -> bool:
        """Whether it is the header."""
        return bool(self.positions) and not self.missing

    @property
    def rank(self) -> tuple[bool, int, int, int]:
        """Higher for a better match."""
        return self.found, len(self.positions), -self.row, len(self.cells)

    def columns(self, source: str, hint: str) -> dict[str, int]:
        """The position of each name, or an error for missing or repeated ones."""
        if not self.cells:
            raise ValueError(f"{source} is empty: it needs a header row that names its columns.")
        if not self.found:
            missing = ", ".join(f'"{name}"' for name in self.missing) or "that is needed"
            shown = ", ".join(repr(cell[:40]) for cell in self.cells[:20])
            raise MissingColumnError(
                f"{source} has no column {missing}. The nearest to a header is row {self.row}, with "
                f"{shown}. Add or rename columns{hint}."
            )
        for name, (first, *others) in self.positions.items():
            if others:
                raise ValueError(
                    f'{source}, row {self.row}: columns {first + 1} and {others[0] + 1} are both "{name}". '
                    "Rename or remove one."
                )
        return {name: position for name, (position,) in self.positions.items()}


def find_header(rows: Iterable[Sequence[object]], required: Sequence[str], names: Sequence[str]) -> Header:
    """The first row that holds all `required` names, or else the one that holds the most `names`."""
    keys = [column_key(name) for name in names]
    best = Header(0, [], {}, list(required))
    for number, row in enumerate(islice(rows, MAX_HEADER_ROW), 1):
        cells = [unprotect(cell.strip()).strip() if isinstance(cell, str) else str(cell) for cell in row]
        by_key: dict[str, list[int]] = {}
        for position, cell in enumerate(cells):
            by_key.setdefault(column_key(cell), []).append(position)
        positions = {}
        for name, key in zip(names, keys, strict=True):
            matches = by_key.get(key, [])
            if keys.count(key) > 1:  # Inputs such as "T" and "t" differ only by their exact spelling.
                matches = [position for position in matches if cells[position] == name.strip()]
            if matches:
                positions[name] = matches
        header = Header(number, cells, positions, [name for name in required if name not in positions])
        if header.found:
            return header
        if any(cells) and (not best.cells or len(positions) > len(best.positions)):
            best = header
    return best


def column_key(name: str) -> str:
    folded = re.sub(r"(?<=\w)_(?=\w)", " ", unicodedata.normalize("NFKC", name).casefold())
    return "".join(c for c in folded if not c.isspace() and unicodedata.category(c) != "Cf")
