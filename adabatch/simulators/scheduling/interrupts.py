"""Putting off Ctrl-C while a finished call is on its way to being recorded."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Interrupts:
    """A context in which the first Ctrl-C waits for `check` inside `holding(True)`.

    It does nothing outside the main thread, or if the application has its own handler.
    """

    def __init__(self) -> None:
        self._held = False
        self._pending = False
        self._installed = False

    def __enter__(self) -> "Interrupts":
        main = threading.current_thread() is threading.main_thread()
        self._installed = main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self._installed:
            signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._installed and signal.getsignal(signal.SIGINT) == self._handle:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if kind is None:
            self.check()

    @contextmanager
    def holding(self, held: bool) -> Iterator[None]:
        """Put off Ctrl-C in this block, or let it through. One that was put off is raised at its end."""
        before, self._held = self._held, held
        try:
            yield
        finally:
            self._held = before
        self.check()

    def check(self) -> None:
        """Raise the interrupt that was put off, if any."""
        if self._pending:
            raise KeyboardInterrupt

    def _handle(self, *_: object) -> None:
        if self._pending or not self._held:
            raise KeyboardInterrupt
        self._pending = True
