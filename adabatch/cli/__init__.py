"""The `adabatch` command, and the code behind `python -m adabatch.run`."""

from adabatch.cli.arguments import main

__all__ = ["main"]
