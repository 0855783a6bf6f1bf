"""Warnings that point at the user's own line, and NumPy's kept apart from the user's settings."""

import contextlib
import functools
import inspect
import os
import warnings
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np

Decorated = TypeVar("Decorated", bound=Callable[..., Any])

_PACKAGE = os.path.dirname(__file__) + os.sep


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(
        (_PACKAGE, functools.__file__, contextlib.__file__)
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


class Once:
    """Gives one warning on each topic."""

    def __init__(self) -> None:
        self.topics: set[Any] = set()

    def __call__(self, topic: Any, message: str) -> None:
        if topic not in self.topics:
            warn(message)
            self.topics.add(topic)


def default_errors(target: Decorated) -> Decorated:
    """Run a function, or a class's methods, under NumPy's defaults for floating-point faults.

    Chances underflow all the time, and a simulator may have made NumPy raise on that.
    """
    if isinstance(target, type):
        for name, member in list(vars(target).items()):
            if isinstance(member, cached_property):
                member.func = default_errors(member.func)
            elif isinstance(member, property) and member.fget:
                setattr(target, name, member.getter(default_errors(member.fget)))
            elif inspect.isfunction(member):
                setattr(target, name, default_errors(member))
        return target

    @wraps(target)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        with np.errstate(all="warn", under="ignore"):
            return target(*arguments, **keywords)

    return wrapped  # type: ignore[return-value]
