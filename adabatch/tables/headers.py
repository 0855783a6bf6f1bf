"""Finding the row of a table that names its columns."""

import re
import shlex
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice, product

from adabatch._csv import unprotect
from adabatch._text import column_key, same_name

MAX_HEADER_ROW = 1000

_MAX_NAME_LENGTH = 1000
_UNIT = re.compile(r"[\s_]*(?:[(（](?:[^()（）]|\([^()]*\))*[)）]|\[[^\[\]]*\])$")
_NUMERIC = re.compile(r"[-+]?[.,]?\d[-+\d.,eE]*")

# Dakota and NumPy write the header as a comment.
_COMMENT = re.compile(r"^[#%]\s*")
# Optuna, MLflow, scikit-learn and Ray Tune put these before each input's name.
_PREFIX = re.compile(r"^(?:params?[_. ]|config/)", re.IGNORECASE)


def is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


class MissingColumnError(ValueError):
    """No row holds all the required names."""


@dataclass(frozen=True)
class Wanted:
    """The columns to look for.

    Attributes:
        names: All of them. With none, the header is the widest row of text above the first number.
        required: Those that must be there.
        rename: The file's header for those that it calls something else. They must be there too.
        others: Whether the file's other columns are wanted too.
        inputs: Those that may have a prefix such as `params_`.
        outputs: Those that a file has unless it holds summaries.
    """

    names: Sequence[str]
    required: Sequence[str]
    rename: Mapping[str, str]
    others: bool = False
    inputs: Collection[str] = ()
    outputs: Collection[str] = ()

    def __post_init__(self) -> None:
        for name, header in self.rename.items():
            if name not in self.names:
                raise MissingColumnError(
                    f'--column {name}={header}: "{name}" is not read from this file. Before the = goes one '
                    f"of {', '.join(self.names)}, and after it the file's header."
                )

    @cached_property
    def headers(self) -> dict[str, str]:
        """The text to look for, by name."""
        return {name: self.rename.get(name, name).strip() for name in self.names}

    @cached_property
    def _keys(self) -> dict[str, Callable[[str], str]]:
        # Inputs such as "T" and "t" differ only by their exact spelling.
        spellings = Counter(map(column_key, set(self.headers.values())))
        return {
            name: column_key if spellings[column_key(header)] == 1 else str
            for name, header in self.headers.items()
        }

    def positions(self, cells: Sequence[str]) -> dict[str, list[int]]:
        """The cells that match each name. A cell serves one name: a renamed one, or the closest."""
        if not self.names:
            named = [] if any(map(is_numeric, cells)) else list(filter(None, cells))
            return {name: [i for i, cell in enumerate(cells) if cell == name] for name in named}
        whole = [cell[:_MAX_NAME_LENGTH] for cell in cells]
        bare = [_UNIT.sub("", cell) for cell in whole]
        found: dict[str, list[int]] = {}
        taken: set[int] = set()
        others = [name for name in self.names if name not in self.rename]
        uncommented = [[_COMMENT.sub("", t) for t in texts[:1]] + texts[1:] for texts in (whole, bare)]
        unprefixed = [[_PREFIX.sub("", text) for text in texts] for texts in uncommented]
        for candidates, texts in chain(
            product((list(self.rename), others), (whole, bare)),
            product([[*self.rename, *self.required, *self.inputs, *self.outputs]], uncommented),
            product([[name for name in others if name in self.inputs]], unprefixed),
        ):
            names = [name for name in dict.fromkeys(candidates) if name not in found]
            keyed = {key: list(map(key, texts)) for key in {self._keys[name] for name in names}}
            for name in names:
                key = self._keys[name]
                sought = key(self.headers[name])
                matches = [i for i, text in enumerate(keyed[key]) if text == sought and i not in taken]
                if matches:
                    found[name] = matches
                    taken.update(matches)
        return {name: found[name] for name in self.names if name in found}

    def missing(self, found: Collection[str]) -> dict[str, str]:
        """The headers, by name, that must be there and are not."""
        return {name: self.headers[name] for name in (*self.required, *self.rename) if name not in found}


@dataclass(frozen=True)
class Header:
    """A row that may be the header.

    Attributes:
        row: Its number, from 1. In a file with no header, that of the row above the first numbers.
        cells: Its text.
        positions: For each name that it holds, the cells that match.
        missing: The required headers that it lacks, by name.
        others: Whether its other cells name columns too.
        cut_short: Whether the search for a header ended at `MAX_HEADER_ROW`.
        numbered: Whether the file has no header, so that the cells are `#1`, `#2` and so on.
    """

    row: int
    cells: list[str]
    positions: dict[str, list[int]]
    missing: dict[str, str]
    others: bool = False
    cut_short: bool = False
    numbered: bool = False

    @property
    def found(self) -> bool:
        """Whether it is the header."""
        return bool(self.positions) and not self.missing

    @property
    def rank(self) -> tuple[bool, int, int, int]:
        """Higher for a better match."""
        return self.found, len(self.positions), -self.row, len(self.cells)

    def behind_row_names(self) -> "Header":
        """With a first column that has no name."""
        positions = {name: [i + 1 for i in places] for name, places in self.positions.items()}
        return replace(self, cells=["", *self.cells], positions=positions)

    def aliases(self) -> dict[str, int]:
        """The position for each name that a user may call a column by. None stands for two columns."""
        return self.own_aliases() | {name: places[0] for name, places in self.positions.items()}

    def own_aliases(self) -> dict[str, int]:
        """Those that the file itself gives."""
        found: dict[str, int] = {}
        # NetLogo's "[step]" is all brackets.
        bare = [_COMMENT.sub("", _UNIT.sub("", cell[:_MAX_NAME_LENGTH])) or cell[1:-1] for cell in self.cells]
        for texts in (self.cells, bare):
            counts = Counter(texts)
            found = {text: i for i, text in enumerate(texts) if text and counts[text] == 1} | found
        return found

    def place(self, name: str, flag: str, source: str) -> int:
        """The position of the column that a flag names."""
        aliases = self.aliases()
        if (known := same_name(name, aliases)) is None:
            raise ValueError(
                f"{flag} is {name!r}, but {source} has no one column of that name. "
                f"It has {', '.join(repr(cell[:40]) for cell in self.cells if cell)}."
            )
        return aliases[known]

    def columns(self, source: str, hint: str) -> dict[str, int]:
        """The position of each name, or an error for missing or repeated ones."""
        limit = f" The header must be within the first {MAX_HEADER_ROW:,} rows." if self.cut_short else ""
        if not self.cells:
            raise ValueError(f"{source} is empty: it needs a header row that names its columns.{limit}")
        if self.numbered and not self.found:
            flags = " ".join(f"--column {shlex.quote(f'{n}=#{i}')}" for i, n in enumerate(self.missing, 1))
            raise MissingColumnError(
                f"{source} has no header: row {self.row + 1} holds {len(self.cells)} values. Give the place "
                f"of each input and output, as in {flags or '--column NAME=#1'}."
            )
        if not self.found:
            missing = ", ".join(f'"{name}"' for name in self.missing.values()) or "that is needed"
            shown = ", ".join(repr(cell[:40]) for cell in self.cells[:20])
            raise MissingColumnError(
                f"{source} has no column {missing}. The nearest to a header is row {self.row}, with "
                f"{shown}. Add the column, or give its header with "
                f"--column {next(iter(self.missing), 'NAME')}=HEADER{hint}.{limit}"
            )
        for name, (first, *others) in self.positions.items():
            if others:
                raise ValueError(
                    f'{source}, row {self.row}: columns {first + 1} and {others[0] + 1} are both "{name}". '
                    f"Rename or remove one, or give the right one in full with --column {name}=HEADER."
                )
        found = {name: position for name, (position,) in self.positions.items()}
        spare = [_UNIT.sub("", cell[:_MAX_NAME_LENGTH]) for cell in self.cells] if self.others else []
        counts, taken = Counter(map(column_key, spare)), set(found.values())
        return {
            n: i for i, n in enumerate(spare) if n and i not in taken and counts[column_key(n)] == 1
        } | found


def find_header(rows: Iterable[Sequence[object]], wanted: Wanted) -> Header:
    """The first row that holds all the required names, or else the one that holds the most names."""
    best, number = Header(0, [], {}, wanted.missing(())), 0
    for number, row in enumerate(islice(rows, MAX_HEADER_ROW), 1):
        cells = [unprotect(cell.strip()).strip() if isinstance(cell, str) else str(cell) for cell in row]
        if (best.found or not wanted.names) and any(map(is_numeric, cells)):
            break
        positions = wanted.positions(cells)
        header = Header(number, cells, positions, wanted.missing(positions), wanted.others)
        if any(cells) and (not best.cells or header.rank[:2] > best.rank[:2]):
            best = header
        # A lone "load (run 3)" may be a title, with the header still to come above the first number.
        may_be_a_title = sum(map(bool, cells)) <= 1 and _UNIT.search("".join(cells)[-_MAX_NAME_LENGTH:])
        if header.found and wanted.names and not may_be_a_title:
            return header
    return replace(best, cut_short=number == MAX_HEADER_ROW)


def headless(readings: Mapping[str, Iterable[Sequence[str]]], wanted: Wanted) -> tuple[str, Header] | None:
    """The separator of a file that starts with numbers, and a header that names its columns #1, #2 and so on.

    Args:
        readings: The file's rows, by separator.
    """
    firsts = {
        delimiter: next(((n, row) for n, row in enumerate(rows) if any(row) and not is_comment(row)), (0, []))
        for delimiter, rows in readings.items()
    }
    counts = {d: sum(is_numeric(c.strip()) for c in row) for d, (_, row) in firsts.items()}
    delimiter = max(counts, key=lambda d: (counts[d], -len(firsts[d][1])))
    above, row = firsts[delimiter]
    if 2 * counts[delimiter] < len(row) + (len(row) <= 2):
        return None
    header = find_header([[f"#{i + 1}" for i in range(len(row))]], wanted)
    missing = {
        n: n for n in (*wanted.required, *wanted.outputs) if n not in header.positions
    } | header.missing
    return delimiter, replace(
        header, missing=missing if not header.found else {}, row=above, others=False, numbered=True
    )


def is_comment(cells: Sequence[str]) -> bool:
    return bool(cells) and (cells[0] == "#" or cells[0].startswith("# "))
