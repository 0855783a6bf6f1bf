"""Running a `Command` and reading what it prints."""

import json
import math
import os
import re
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from typing import IO, Any

from adabatch._secrets import masked
from adabatch.outputs.items import Items
from adabatch.simulators.calls.inputs import Inputs
from adabatch.simulators.calls.returns import read
from adabatch.simulators.calls.task import STUDY_SPAN, Outputs, Task
from adabatch.simulators.command import Command, check, fill, locate
from adabatch.simulators.pools.groups import ProcessGroups, describe_exit

_KEPT_BYTES = 1 << 20
_STDERR_CHARACTERS = 2000
_MAX_NUMBER_CHARACTERS = 400
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?")


class Program:
    """A command, as a function from a task of one call to its output."""

    vectorized = False

    def __init__(self, command: Command, inputs: Inputs) -> None:
        check(command, inputs)
        self._command = command
        self._inputs = inputs
        self._groups: ProcessGroups | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_groups": None}

    @contextmanager
    def supervised(self) -> Iterator[None]:
        """On leaving, end the programs that any thread of this process still runs."""
        with closing(ProcessGroups()) as self._groups:
            yield

    def __call__(self, task: Task) -> Outputs:
        if self._groups is not None:
            return self._run(task, self._groups)
        with closing(ProcessGroups()) as groups:
            return self._run(task, groups)

    def _run(self, task: Task, groups: ProcessGroups) -> Outputs:
        command = self._command
        values = self._inputs.values(task.rows[0])
        process = _launch(
            command, fill(command, values | {"seed": int(task.seeds[0]), "id": int(task.ids[0]) % STUDY_SPAN})
        )
        groups.add(process.pid)
        try:
            stdout = _Tail(process.stdout, _KEPT_BYTES)
            stderr = _Tail(process.stderr, _KEPT_BYTES)
            code = process.wait(command.timeout)
        except subprocess.TimeoutExpired:
            code = None
        finally:
            if process.returncode is None:
                groups.end(process.pid)
            else:
                # A child left in the background would hold the pipes open.
                groups.release(process.pid)
            process.wait()
        printed = (stdout.text().splitlines() or [""])[-1].strip()
        # Masking comes before any cut, which could leave part of a secret.
        line = masked(printed, command.env)
        errors = masked(stderr.text(), command.env)[-_STDERR_CHARACTERS:]
        outputs = task.failed("")
        if code is None:
            cause = f"timed out after {command.timeout:g} s"
        elif code:
            cause = describe_exit(code)
        elif not (outputs := read(task, _parse(printed, command.env), vectorized=False)).causes:
            return outputs
        elif line.startswith("{"):
            cause = f"printed {line[:200]!r} last, not a JSON object with a finite number"
        else:
            cause = f"printed {line[-200:]!r} last, not a finite number" if line else "printed nothing"
        cause = f"the program {cause}" + (f"; its stderr ends: {errors}" if errors else "")
        return replace(outputs, causes=task.failed(cause).causes)


def _launch(command: Command, args: list[str]) -> subprocess.Popen[bytes]:
    """Start the program out of the reach of Ctrl-C, which would make its call look failed."""
    options: dict[str, Any]
    if sys.platform == "win32":
        # Windows would look for the program in our folder and on our PATH, not the command's.
        args = [locate(command, args[0]) or args[0], *args[1:]]
        options = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    else:
        options = {"start_new_session": True}
    return subprocess.Popen(
        args,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        bufsize=0,
        cwd=command.cwd,
        env=os.environ | command.env if command.env else None,
        **options,
    )


class _Tail:
    """Drains a pipe in the background and keeps its end."""

    def __init__(self, pipe: IO[bytes] | None, size: int) -> None:
        self._size = size
        self._end = b""
        self._thread = threading.Thread(target=self._drain, args=(pipe,), daemon=True)
        self._thread.start()

    def _drain(self, pipe: IO[bytes]) -> None:
        with pipe:
            while data := pipe.read(1 << 16):
                data = self._end + data
                # Blank lines must not push out the last line that says something.
                length = len(data.rstrip())
                self._end = data[:length][-self._size :] + data[length:][-self._size :]

    def text(self) -> str:
        # A daemon that left the process group may never close the pipe.
        self._thread.join(2)
        return self._end.decode("utf-8-sig", "replace").strip()


def _parse(line: str, env: dict[str, str]) -> float | dict[str, Any]:
    """The JSON object, truth value or number that is the whole line, Fortran's `1.5D+02` included, or NaN."""
    if line.startswith("{"):
        with suppress(ValueError, RecursionError):
            return {name: _output(value, env) for name, value in json.loads(line, parse_int=float).items()}
    line = line.lower()
    if re.fullmatch(r"[+-]?inf(inity)?", line):
        return float(line)
    if line in ("true", "false"):
        return line == "true"
    readable = len(line) <= _MAX_NUMBER_CHARACTERS and _NUMBER.fullmatch(line)
    return float(line.replace("d", "e")) if readable else math.nan


def _output(value: Any, env: dict[str, str]) -> Any:
    """A value of a JSON object. One that is no output may be quoted in an error."""
    if isinstance(value, str):
        return masked(value, env)
    if isinstance(value, dict) and list(value) == ["items"]:
        with suppress(TypeError):
            return Items(value["items"])
    return value
