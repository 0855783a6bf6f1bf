"""The sweeper of `adabatch.run`. Hydra takes one only from this namespace.

Every Hydra program imports this file, so it loads adabatch only when it sweeps.
"""

from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper


class GridSweeper(BasicSweeper):
    """Hydra's basic sweeper, but for a union of `grids`, and it launches only the jobs that are missing."""

    def __init__(self, max_batch_size: int | None, params: Any = None, grids: Any = None) -> None:
        super().__init__(max_batch_size, params)
        self.grids = grids or [{}]

    def sweep(self, arguments: list[str]) -> Any:
        from adabatch.experiments.sweep import sweep

        return sweep(self, arguments)
