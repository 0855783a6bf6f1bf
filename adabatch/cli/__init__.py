"""The `adabatch` command."""

from adabatch.cli.arguments import main

__all__ = ["main"]
