"""Carrying a simulator to another process, and its exceptions back."""

import functools
import pickle
import traceback
from contextlib import suppress
from typing import Any

import cloudpickle

from adabatch.simulators.calls.seeding import seed_torch_on_import
from adabatch.simulators.calls.task import Evaluate, Task
from adabatch.simulators.scheduling.timing import Finished, timed


class RemoteTraceback(Exception):
    """The traceback of an exception in a worker, shown as its cause."""


class Raised:
    """An exception in a form that survives pickling, whatever it holds."""

    def __init__(self, error: BaseException) -> None:
        self._traceback = "".join(traceback.format_exception(error)).rstrip()
        self._summary = f"{type(error).__name__}: {error}"
        self._pickles = []
        # Plain pickling calls the constructor with `args`, which fails or garbles a custom message.
        for form in (error, (type(error), error.args, vars(error)), (type(error), (str(error),), {})):
            with suppress(Exception):
                self._pickles.append(cloudpickle.dumps(form))

    def rebuild(self) -> BaseException:
        """The exception, with the worker's traceback as its cause."""
        error: BaseException = RuntimeError(self._summary)
        for data in self._pickles:
            with suppress(Exception):
                form = pickle.loads(data)
                if isinstance(form, tuple):
                    kind, args, attributes = form
                    form = kind.__new__(kind)
                    form.args = args
                    vars(form).update(attributes)
                error = form
                if f"{type(error).__name__}: {error}" == self._summary:
                    break
        error.__cause__ = RemoteTraceback(f"in a worker\n{self._traceback}")
        return error


def received(message: Any) -> Any:
    """What a worker sent, with an exception in place of a `Raised`."""
    return message.rebuild() if isinstance(message, Raised) else message


class Portable:
    """A simulator that any pickler can send, be it a lambda. Threads call it as it is."""

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate
        self._payload: bytes | None = None

    def __call__(self, task: Task) -> Finished:
        return timed(self._evaluate, task)

    def __reduce__(self) -> tuple[Any, ...]:
        return load, (self.payload(),)

    def payload(self) -> bytes:
        """The simulator as bytes for `load`, pickled once."""
        if self._payload is None:
            try:
                self._payload = cloudpickle.dumps(self._evaluate)
            except Exception as error:
                raise TypeError(
                    f"simulate cannot be sent to other processes ({error}). Open files, locks and "
                    "connections inside it, or pass a ThreadPoolExecutor as workers."
                ) from error
        return self._payload


class Remote:
    """The simulator in a worker: unpickled at its first call, and returning what it would raise."""

    def __init__(self, payload: bytes) -> None:
        self._payload = payload

    def __reduce__(self) -> tuple[Any, ...]:
        # A scheduler, such as that behind Dask's `get_executor`, may unpickle a task and pickle it again.
        return load, (self._payload,)

    def __call__(self, task: Task) -> Finished | Raised:
        try:
            return timed(self._evaluate, task)
        except BaseException as error:
            return Raised(error)

    @functools.cached_property
    def _evaluate(self) -> Evaluate:
        seed_torch_on_import()
        try:
            return pickle.loads(self._payload)
        except Exception as error:
            error.add_note("A worker could not load simulate: its modules must be importable there.")
            raise


@functools.lru_cache(maxsize=1)
def load(payload: bytes) -> Remote:
    """One `Remote` for all the tasks that carry this simulator to a process."""
    return Remote(payload)
