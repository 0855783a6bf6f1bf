"""Telling one simulator from another, by its name and its arguments. Mending its code changes neither."""

import dataclasses
import dis
import hashlib
import inspect
import json
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from numbers import Number
from os import PathLike
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from adabatch._secrets import masked, slow_digest
from adabatch.simulators.command import Command

_SCRIPT = ("__main__", "__mp_main__")


def identity(simulate: Any) -> dict[str, str]:
    """As a journal stores it. The arguments may hold a secret, so only a digest of them is kept."""
    module, name, arguments = _parts(simulate)
    found = {"module": "" if module in _SCRIPT else module, "name": name}
    return found | {"arguments": slow_digest(json.dumps(_plain(arguments))) if any(arguments) else ""}


def difference(stored: Mapping[str, str], given: Mapping[str, str]) -> str | None:
    """In words. A function that is run from its own file has no module to compare."""
    named = ["module", "name"] if stored["module"] and given["module"] else ["name"]
    there, here = (".".join(own[key] for key in named) for own in (stored, given))
    if there != here:
        return f"{there}, not of {here}"
    return f"{there} with other arguments" if stored["arguments"] != given["arguments"] else None


def _parts(simulate: Any) -> tuple[str, str, list[Any]]:
    if isinstance(simulate, Command):
        # A key that is changed, or the place of the program, makes no other simulator.
        program, *rest = (masked(word, simulate.env) for word in simulate.args)
        return "", "a command", [program.replace("\\", "/").rpartition("/")[2], rest, simulate.cwd]
    if isinstance(simulate, partial):
        module, name, arguments = _parts(simulate.func)
        return module, name, [*arguments, simulate.args, simulate.keywords]
    named = simulate if hasattr(simulate, "__qualname__") else type(simulate)
    owner = getattr(simulate, "__self__", simulate)
    arguments = [owner] if _has_fields(owner) else []
    if inspect.isfunction(named):
        arguments += _enclosed(named)
    if inspect.isfunction(named) and named.__name__ == "<lambda>":
        # It has no name, so it is known by what it says.
        code = named.__code__
        arguments += [
            code.co_names,
            code.co_code.hex(),
            [value for value in code.co_consts if not isinstance(value, CodeType)],
        ]
    return getattr(named, "__module__", None) or "", named.__qualname__, arguments


def _has_fields(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def _enclosed(function: FunctionType) -> list[Any]:
    """The numbers and the text that a factory gave it. A flag, a list or a counter may change as it runs."""
    counters = {step.argval for step in dis.get_instructions(function) if step.opname == "STORE_DEREF"}
    found = []
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # An empty cell.
            value = cell.cell_contents
            if (
                name not in counters
                and (isinstance(value, Number | str) or _has_fields(value))
                and not isinstance(value, bool)
            ):
                found.append([name, value])
    return found


def _plain(value: Any) -> Any:
    """What is the same in every process. Of most objects, that is only the name."""
    if value is None or isinstance(value, str | Number | PathLike):
        return str(value).removesuffix(".0")
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return sorted(([str(key), _plain(item)] for key, item in value.items()), key=lambda pair: pair[0])
    if isinstance(value, np.ndarray) and value.dtype != object:
        return hashlib.sha256(value.tobytes()).hexdigest()
    if _has_fields(value):
        return [_plain(getattr(value, field.name)) for field in dataclasses.fields(value) if field.init]
    return getattr(value, "__qualname__", type(value).__qualname__)
