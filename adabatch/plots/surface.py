"""A posterior sampled on grids: all that its picture needs, without the model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["Slice", "Surface", "sample_surface"]


def resolution(inputs: int) -> int:
    """Grid points a side, by the number of inputs shown: more slices are each drawn smaller."""
    return {1: 301, 2: 81}.get(inputs, 41)


@dataclass(frozen=True)
class Slice:
    """The posterior along one input or over two, with the others held at the anchor.

    Attributes:
        axes: The indices of the one or two inputs that vary.
        grids: The values that each of them takes.
        mean: The posterior mean, indexed `[i, j]` by `grids`; NaN where `f` is undefined.
        sd: The posterior standard deviation, likewise.
        truth: The true `f`, likewise, if it is known.
        margin: A smoother measure than the mean of how far inside the set each point is.
        depth: That in standard deviations.
        low: The low end of the band along one input, where it is not symmetric; `high` is the other.
        binding: With several limits, the index of the one that is least sure to hold.
        crash: Positive where the simulator always fails.
        cost: What the study minimises.
    """

    axes: tuple[int, ...]
    grids: tuple[NDArray, ...]
    mean: NDArray
    sd: NDArray
    truth: NDArray | None = None
    margin: NDArray | None = None
    depth: NDArray | None = None
    low: NDArray | None = None
    high: NDArray | None = None
    binding: NDArray | None = None
    crash: NDArray | None = None
    cost: NDArray | None = None


@dataclass(frozen=True)
class Surface:
    """Slices through a posterior, and the level set that is sought in it.

    Attributes:
        names: The names of all `d` inputs.
        threshold: The level of the contour.
        side: `"above"` for the set `{f >= threshold}`, or `"below"`.
        anchor: The `(d,)` point that every slice passes through.
        slices: One curve, or a slice for each pair of the inputs shown.
        title: What defines the set.
        output: The name of `f`.
        log_output: Whether the model took `f` on a log scale.
        log_inputs: The indices of the inputs to draw on one.
        choices: For each unordered input's index, the text of its values.
        limits: Each in words, if there are several.
        crossings: Along one input, each as `(estimate, low, high)`.
        failed: The points at which a call failed.
        pick: The cheapest setting found, if the study has a cost.
        shares: The indices of the inputs with a total. Those that a slice holds keep their proportions.
        corners: Of three shares' triangle, each as `(index, least, most)`. The slice is over the first two.
        options: Their names, in a map of winners. A slice's `binding` is then the winner's index.
    """

    names: tuple[str, ...]
    threshold: float
    side: str
    anchor: NDArray
    slices: tuple[Slice, ...]
    title: str = ""
    output: str = "f"
    log_output: bool = False
    log_inputs: Sequence[int] = ()
    choices: dict[int, list[str]] = field(default_factory=dict)
    limits: Sequence[str] = ()
    crossings: Sequence[Sequence[float]] = ()
    failed: Sequence[Sequence[float]] = ()
    pick: Sequence[float] = ()
    shares: Sequence[int] = ()
    corners: Sequence[Sequence[float]] = ()
    options: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.side not in ("above", "below"):
            raise ValueError(f'side is {self.side!r}: it must be "above" or "below".')


def sample_surface(
    predict: Callable[[NDArray], tuple[NDArray, NDArray]],
    names: Sequence[str],
    low: ArrayLike,
    high: ArrayLike,
    threshold: float,
    side: str,
    anchor: ArrayLike,
    inputs: Sequence[int],
    truth: Callable[[NDArray], NDArray] | None = None,
) -> Surface:
    """Sample a posterior along one input, or over each pair of several.

    Args:
        predict: Maps `(n, d)` points to the `(n,)` posterior mean and standard deviation.
        names: The names of the `d` inputs.
        low: The `(d,)` low corner of the box to show.
        high: Its `(d,)` high corner.
        threshold: The level of the contour.
        side: `"above"` or `"below"`.
        anchor: The `(d,)` values at which inputs are held where they do not vary.
        inputs: The indices of the inputs to vary.
        truth: Maps `(n, d)` points to the `(n,)` true values, if they are known.
    """
    inputs = [int(i) for i in inputs]
    if not inputs or len(set(inputs)) < len(inputs) or not all(0 <= i < len(names) for i in inputs):
        raise ValueError(f"inputs is {inputs}: it must hold distinct indices from 0 to {len(names) - 1}.")
    start, stop, held = (np.array(point, dtype=float) for point in (low, high, anchor))
    size = resolution(len(inputs))

    def sample(axes: tuple[int, ...]) -> Slice:
        grids = tuple(np.linspace(start[i], stop[i], size) for i in axes)
        shape = (size,) * len(axes)
        points = np.tile(held, (size ** len(axes), 1))
        points[:, axes] = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(len(points), -1)
        mean, sd = (np.asarray(values, dtype=float).reshape(shape) for values in predict(points))
        true = None if truth is None else np.asarray(truth(points), dtype=float).reshape(shape)
        return Slice(axes, grids, mean, sd, true)

    slices = tuple(sample(axes) for axes in combinations(inputs, min(len(inputs), 2)))
    return Surface(tuple(names), float(threshold), side, held, slices)
