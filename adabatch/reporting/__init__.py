"""Stored runs to tables and a page."""

from adabatch.reporting._report import read_runs, write_report
from adabatch.reporting._search import read_run
from adabatch.reporting.runs import Run

__all__ = ["Run", "read_run", "read_runs", "write_report"]
