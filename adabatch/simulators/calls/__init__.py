"""Calling a function, a module or a program."""

from adabatch.simulators.calls.task import SimulatorError  # noqa: F401  (A released import path.)
