"""What a scheme is, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from adabatch._checks import whole
from adabatch.core.rules import rounded
from adabatch.schemes.round import Round
from adabatch.space.dimension import SITES_PER_INPUT


class Proposal(NamedTuple):
    """The next batch: `q x d` sites, new or old, and `q` counts, which may be zero."""

    sites: Tensor
    counts: Tensor


@dataclass(frozen=True, kw_only=True)
class Scheme(ABC):
    """A rule for the next batch. It neither simulates nor fits, and keeps no state of its own.

    Attributes:
        multiple_of: Rounds each batch to a multiple of this, such as the number of workers.
    """

    multiple_of: int = 1

    #: Whether it plans as MSA does: in rounds so large that each gets a new fit, with calls that explore, and
    #: with regard to `Round.outputs`, `Round.others` and `Round.aim`.
    multi_site: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._check("multiple_of", whole)

    @abstractmethod
    def propose(self, step: Round) -> Proposal:
        """The next batch. Calls past the budget are cut."""

    @property
    def starts_in_stages(self) -> bool:
        """Whether a small first round may precede the rest of the initial design."""
        return False

    def initial_sites(self, dimension: int, budget: int) -> int:
        """The default size of the initial design."""
        return SITES_PER_INPUT * dimension

    def least_sites(self, sites: int, calls: int, budget: int, dimension: int) -> int:
        """The fewest sites that this can end with, from a design of `sites` sites and `calls` calls."""
        return sites

    def batch_size(self, size: float, step: Round) -> int:
        """`size` made a whole multiple, at least one, and cut to the budget."""
        return min(self._rounded(size), step.remaining)

    def _rounded(self, size: float) -> int:
        return int(rounded(size, self.multiple_of))

    def _check(
        self, name: str, check: Callable[..., Any], *args: Any, optional: bool = False, **limits: Any
    ) -> None:
        """Replace a field by its checked form."""
        if not (optional and getattr(self, name) is None):
            object.__setattr__(self, name, check(getattr(self, name), name, *args, **limits))


def runs_users_code(scheme: object) -> bool:
    """Whether it is the user's own, or has a criterion that is."""
    return not type(scheme).__module__.startswith("adabatch.") or callable(
        getattr(scheme, "acquisition", None)
    )
