"""Several designs as one, for a model with batch dimensions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch.design import Design


@dataclass(frozen=True, eq=False)
class Designs:
    """A `Design`'s arrays under leading dimensions. A member is padded with its first site, with no calls.

    Attributes:
        members: Each one's own design, in the order of the flattened dimensions.
    """

    sites: Array
    counts: IntArray
    means: Array
    sum_squares: Array
    members: Sequence[Design]

    cells = None

    def __len__(self) -> int:
        return self.counts.shape[-1]


def members_of(design: Design | Designs) -> Sequence[Design]:
    return design.members if isinstance(design, Designs) else [design]


def stacked(members: Sequence[Design], shape: tuple[int, ...]) -> Any:
    """`Designs` with these leading dimensions or, with none, the one member."""
    if not shape:
        return members[0]
    size = max(map(len, members))

    def padded(name: str, repeats: bool) -> Any:
        first = getattr(members[0], name)
        array = np.zeros((len(members), size, *first.shape[1:]), dtype=first.dtype)
        for row, member in zip(array, members, strict=True):
            own = getattr(member, name)
            row[: len(own)] = own
            row[len(own) :] = own[0] * repeats
        return array.reshape(*shape, *array.shape[1:])

    return Designs(
        padded("sites", True),
        padded("counts", False),
        padded("means", True),
        padded("sum_squares", False),
        members,
    )


def for_each(design: Design | Designs, figure: Callable[[Design], Any]) -> np.ndarray:
    """A figure of each member, under the leading dimensions."""
    found = np.array([figure(member) for member in members_of(design)])
    return found.reshape(design.counts.shape[:-1] + found.shape[1:])
