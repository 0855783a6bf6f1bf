"""An external program as a simulator: its description, and its arguments for one call."""

import math
import numbers
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from typing import Any

from adabatch.simulators.calls.inputs import Inputs

_BRACES = re.compile(r"\{\{|\}\}|\{([^{}]*)\}|[{}]")


class Command:
    """A program that runs once per call, without a shell, and prints its output on its last line.

    That line is a number, `true` or `false`, or a JSON object of named outputs. A non-zero exit status, a
    timeout or a last line without a finite number is a failed call.

    Args:
        args: The program and its arguments. `{name}` stands for the input of that name, in full
            precision, and `{seed}` and `{id}` for the call's. `{name:.0f}` applies a format, and
            `{{` and `}}` are literal braces.
        timeout: Seconds after which the program and all that it started get SIGTERM, and later SIGKILL.
        cwd: The folder to run in, from which a relative path to the program starts too.
        env: Variables to add to the environment. Their values are masked in what a failed call keeps.

    Example:
        >>> Command(["./sim", "--load", "{load}", "--seed", "{seed}"], timeout=60)
        Command(['./sim', '--load', '{load}', '--seed', '{seed}'], timeout=60)
    """

    def __init__(
        self,
        args: Sequence[str | os.PathLike[str] | float],
        timeout: float | None = None,
        cwd: str | os.PathLike[str] | None = None,
        env: Mapping[str, object] | None = None,
    ) -> None:
        if isinstance(args, str | bytes) or not isinstance(args, Sequence):
            raise TypeError(
                f"args is {args!r}: no shell splits it, so give a list such as ['./sim', '--x', '{{x}}']."
            )
        if not args:
            raise ValueError("args is empty: give the program, then its arguments.")
        for index, arg in enumerate(args):
            if not isinstance(arg, str | os.PathLike | numbers.Real):
                raise TypeError(f"args[{index}] is {arg!r}: give a string. In YAML, quote a '{{name}}'.")
        if timeout is not None and not isinstance(timeout, numbers.Real):
            raise TypeError(f"timeout is {timeout!r}: give a number of seconds, or None.")
        if timeout is not None and not 0 < timeout < math.inf:
            raise ValueError(f"timeout is {timeout!r}: give a positive number of seconds, or None.")
        if cwd is not None and not isinstance(cwd, str | os.PathLike):
            raise TypeError(f"cwd is {cwd!r}: give the path of a folder, or None.")
        if env is not None and not isinstance(env, Mapping):
            raise TypeError(f"env is {env!r}: give a mapping from variable names to values, or None.")
        self.args = [os.fspath(arg) if isinstance(arg, os.PathLike) else str(arg) for arg in args]
        self.timeout = timeout
        self.cwd = None if cwd is None else os.fspath(cwd)
        self.env = {str(name): str(value) for name, value in (env or {}).items()}

    def __repr__(self) -> str:
        # The environment is left out, as it may hold secrets.
        options = {"timeout": self.timeout, "cwd": self.cwd}
        shown = "".join(f", {name}={value!r}" for name, value in options.items() if value is not None)
        return f"Command({self.args!r}{shown})"


def fill(command: Command, values: Mapping[str, Any]) -> list[str]:
    """The command's arguments with every placeholder replaced."""

    def replace(match: re.Match[str]) -> str:
        if match[0] in ("{{", "}}"):
            return match[0][0]
        field = match[1] or ""
        name, _, spec = (field, "", "") if field in values else field.rpartition(":")
        if name not in values:
            known = ", ".join(f"{{{name}}}" for name in values)
            raise ValueError(
                f"args has the unknown placeholder {match[0]} in {match.string!r}: use {known}, "
                "or write {{ and }} for literal braces."
            )
        try:
            return format(values[name], spec)
        except ValueError as error:
            example = name if isinstance(values[name], str) else f"{name}:.3f"
            raise ValueError(f"args has a bad format in {match[0]}: {error}. Try {{{example}}}.") from None

    return [_BRACES.sub(replace, arg) for arg in command.args]


def check(command: Command, inputs: Inputs) -> None:
    """Refuse a command that could not run with these inputs."""
    for name in ("seed", "id"):
        if name in inputs.names:
            raise ValueError(f"An input is named {name!r}, but {{{name}}} is the call's {name}: rename it.")
    programs = {fill(command, values | {"seed": 0, "id": 0})[0] for values in inputs.examples()}
    if command.cwd is not None and not os.path.isdir(command.cwd):
        raise ValueError(f"cwd is {command.cwd!r}, which is not a folder: create it or correct the path.")
    for program in sorted(programs):
        if locate(command, program) is None:
            raise ValueError(_not_runnable(command, program))


def locate(command: Command, program: str) -> str | None:
    """The program's absolute path, as seen from the command's folder and with its `PATH`."""
    path = os.path.join(command.cwd or "", program) if os.path.dirname(program) else program
    found = shutil.which(path, path=command.env.get("PATH"))
    return found and os.path.abspath(found)


def _not_runnable(command: Command, program: str) -> str:
    if not os.path.isfile(os.path.join(command.cwd or "", program)):
        fix = "was not found: correct its path" + (", and give each argument apart" if " " in program else "")
    elif os.path.dirname(program):
        fix = "is not executable: run chmod +x on it, or put its interpreter first"
    else:
        fix = f"is not on the PATH: write './{program}', or put its interpreter first"
    return f"args[0], the program {program!r}, {fix}."
