"""Progress on standard error, shown only where a person is watching unless the user says otherwise."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm.auto import tqdm

# Work shows itself only once it has taken these seconds.
_PATIENCE = 2.0

_wanted: ContextVar[bool | None] = ContextVar("wanted", default=None)
_work: ContextVar[Any] = ContextVar("work", default=None)


def _shown() -> bool:
    if (wanted := _wanted.get()) is not None:
        return wanted
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(total: int, unit: str, progress: bool | None, initial: int = 0) -> Iterator[Any]:
    """A bar. `progress`, unless `None`, also decides for the long work that is done under it."""
    token = _wanted.set(_wanted.get() if progress is None else progress)
    try:
        with tqdm(total=total, initial=initial, unit=unit, disable=not _shown()) as bar:
            yield bar
    finally:
        _wanted.reset(token)


@contextmanager
def working(label: str) -> Iterator[None]:
    """If this takes long, show the label, the seconds and a count of the `step`s, and clear them after.

    Work within other work shows its own label, on the other's clock.
    """
    if not _shown():
        yield
        return
    if (outer := _work.get()) is not None:
        before, outer.desc = outer.desc, label
        try:
            yield
        finally:
            outer.desc = before
        return
    with tqdm(desc=label, bar_format="{desc}: step {n} [{elapsed}]", delay=_PATIENCE, leave=False) as bar:
        token = _work.set(bar)
        try:
            yield
        finally:
            _work.reset(token)


def step() -> None:
    if (bar := _work.get()) is not None:
        bar.update()
