"""The calls that a study asks for."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from adabatch._frames import to_frame

if TYPE_CHECKING:
    from adabatch.space.domain import Domain


@dataclass(frozen=True, eq=False)
class Batch:
    """Simulator calls to make, by site and by call.

    Attributes:
        sites: `q x d` points, in the user's units.
        counts: `q` replicates to run at each.
        ids: `n` ids, one per call, in rising order.
        seeds: `n` seeds below 2³¹, one per call, distinct within a study.
    """

    sites: NDArray[np.floating]
    counts: NDArray[np.int64]
    ids: NDArray[np.int64]
    seeds: NDArray[np.int64]
    domain: "Domain | None" = field(default=None, repr=False)

    @property
    def rows(self) -> NDArray[np.floating]:
        """`n x d`: the point of each call. Where a choice is of numbers, use `columns` or `records`."""
        if self.domain is not None:
            self.domain.refuse_indices(self.sites, "the calls")
        return self._points

    @property
    def _points(self) -> NDArray[np.floating]:
        """The `rows`, with each choice by its index."""
        return np.repeat(self.sites, self.counts, axis=0)

    def columns(self) -> dict[str, np.ndarray]:
        """Each input's value in each call, by name."""
        if self.domain is None:
            return {f"x{i + 1}": column for i, column in enumerate(self._points.T)}
        return self.domain.columns(self._points)

    def records(self) -> list[dict[str, Any]]:
        """A dict for each call: its inputs, as a simulator that takes them by name would get them."""
        columns = {name: column.tolist() for name, column in self.columns().items()}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def to_frame(self) -> Any:
        """A data frame with a row for each call: its `id`, its `seed` and its inputs.

        Beside an input of the same name, those are `call id` and `call seed`.
        """
        inputs, own = self.columns(), {"id": self.ids, "seed": self.seeds}
        return to_frame({f"call {name}" if name in inputs else name: v for name, v in own.items()} | inputs)

    def __repr__(self) -> str:
        return f"Batch({len(self):,} calls at {len(self.sites):,} sites)"

    def __len__(self) -> int:
        return len(self.ids)
