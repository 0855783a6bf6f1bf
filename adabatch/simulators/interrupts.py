"""Putting off Ctrl-C while a finished call is on its way to being recorded."""

import signal
import threading


class Interrupts:
    """A context in which the first Ctrl-C waits for `check` while `held` is true.

    It does nothing outside the main thread, or if the application has its own handler.
    """

    def __init__(self) -> None:
        self.held = False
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

    def check(self) -> None:
        """Raise the interrupt that was put off, if any."""
        if self._pending:
            raise KeyboardInterrupt

    def _handle(self, *_: object) -> None:
        if self._pending or not self.held:
            raise KeyboardInterrupt
        self._pending = True
