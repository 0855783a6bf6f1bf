"""A released import path."""

from adabatch.records.journal import JournalError  # noqa: F401
