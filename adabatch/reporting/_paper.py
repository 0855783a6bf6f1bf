"""The folder for a paper: each figure as a PDF, and each table as LaTeX and CSV."""

import hashlib
import io
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path

import matplotlib as mpl

from adabatch._csv import write_csv
from adabatch.plots._style import fit_to_columns
from adabatch.reporting import _latex
from adabatch.reporting._gallery import Exhibit
from adabatch.reporting._sheets import Cell, Count, Sheet
from adabatch.reporting._statistics import Estimate
from adabatch.reporting.runs import replace_file
from adabatch.reporting.tables import read_file, strict

_WRITTEN = ".adabatch.json"
# TrueType outlines. Matplotlib's default is Type 3, which journals refuse.
_FONTS = {"pdf.fonttype": 42, "pdf.use14corefonts": False}


class Paper:
    """Gathers the files, so that none is written unless all can be."""

    def __init__(self, folder: Path, source: Path) -> None:
        """`source` is the report that the files belong to."""
        self._folder = folder
        self._source = Path(os.path.relpath(source.resolve(), folder.resolve())).as_posix()
        self._files: dict[str, bytes] = {}
        self._captions: dict[str, str] = {}
        self._stems: set[str] = set()

    def _stem(self, *words: str) -> str:
        """A new name that is safe on any disk and in LaTeX."""
        plain = re.sub(r"[^a-z0-9]+", "-", " ".join(words).lower())[:80].strip("-")
        numbered = (plain if n == 1 else f"{plain}-{n}" for n in range(1, len(self._stems) + 2))
        self._stems.add(stem := next(name for name in numbered if name not in self._stems))
        return stem

    def add_sheet(self, problem: str, sheet: Sheet) -> None:
        stem, narrow = self._stem(problem, sheet.name), sheet.narrowed()
        self._files[f"{stem}.tex"] = _latex.tabular(narrow).encode(errors="replace")
        self._files[f"{stem}.csv"] = _csv(sheet).encode(errors="replace")
        self._captions[f"{stem}.tex"] = narrow.caption

    def add_figure(self, problem: str, exhibit: Exhibit) -> None:
        name, buffer = f"{self._stem(problem, exhibit.name)}.pdf", io.BytesIO()
        fit_to_columns(exhibit.figure)
        with mpl.rc_context(_FONTS):  # type: ignore[arg-type]
            exhibit.figure.savefig(buffer, format="pdf", dpi=400, metadata={"CreationDate": None})
        self._files[name], self._captions[name] = buffer.getvalue(), exhibit.caption

    def write(self) -> None:
        """Also remove the figures of an earlier report that this one lacks, as they would contradict it.

        Raises:
            ValueError: If the folder is another report's, or a file that no report wrote, or that has been
                edited since, would be replaced.
        """
        files = self._files | {"all.tex": _latex.document(self._captions.items()).encode(errors="replace")}
        record = self._folder / _WRITTEN
        source, earlier = read_file(record, _parse_record) if record.exists() else (self._source, set())
        present = (path for path in self._folder.glob("*") if path.suffix in (".pdf", ".tex", ".csv"))
        ours = {path.name for path in present if _entry(path.name, path.read_bytes()) in earlier}
        if source != self._source and ours:
            raise ValueError(
                f"{self._folder} holds the files of another report, {source}: name another folder."
            )
        for path in (self._folder / name for name in files.keys() - ours):
            if path.exists():
                raise ValueError(
                    f"{path} is not as a report wrote it, so it is left as it is, and nothing was written. "
                    "Rename or move it, or name another folder."
                )
        self._folder.mkdir(parents=True, exist_ok=True)
        # The record comes first and keeps the old entries, so that a kill leaves no file looking foreign.
        entries = sorted(earlier | {_entry(name, content) for name, content in files.items()})
        replace_file(record, json.dumps({"report": self._source, "files": entries}))
        for name in ours - files.keys():
            (self._folder / name).unlink()
        for name, content in files.items():
            replace_file(self._folder / name, content)


def _parse_record(lines: Iterable[str]) -> tuple[str, set[str]]:
    record = json.loads("".join(lines))
    return record["report"], set(record["files"])


def _entry(name: str, content: bytes) -> str:
    """The same after git has changed the ends of the lines."""
    return hashlib.sha256(name.encode() + content.replace(b"\r\n", b"\n")).hexdigest()[:16]


def _csv(sheet: Sheet) -> str:
    def parts(cell: Cell) -> dict[str, object]:
        if isinstance(cell, Estimate):
            return {"": cell.mean, "_se": cell.error, "_low": cell.low, "_high": cell.high}
        return {"": cell.done if isinstance(cell, Count) else cell}

    header = [
        key + end for (key, _), cell in zip(sheet.columns, sheet.rows[0], strict=True) for end in parts(cell)
    ]
    rows = (strict([value for cell in row for value in parts(cell).values()]) for row in sheet.rows)
    write_csv(text := io.StringIO(), header, rows)
    return text.getvalue()
