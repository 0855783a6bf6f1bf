"""A released import path."""

from adabatch.answers.result import Result  # noqa: F401
