"""What a solver gives a posterior."""

from abc import ABC, abstractmethod

from torch import Tensor


class Factor(ABC):
    """The covariance `C` of `k` sites' means, noise included, in a form that can be solved with.

    A prediction is made from its prior covariances with a *basis* of `m` points: the sites themselves, unless
    the solver approximates.

    Attributes:
        basis: Those points' features, as the prior gives them.
    """

    basis: Tensor

    @abstractmethod
    def solve(self, vector: Tensor) -> Tensor:
        """`C⁻¹ vector`."""

    @abstractmethod
    def times(self, vector: Tensor) -> Tensor:
        """Undo `solve`."""

    @abstractmethod
    def inverse_diagonal(self) -> Tensor:
        """That of `C⁻¹`, from which leave-one-out predictions follow."""

    @abstractmethod
    def coefficients(self, weights: Tensor) -> Tensor:
        """Of the basis in the posterior mean, from the `solve` of the sites' means."""

    @abstractmethod
    def whiten(self, cross: Tensor, first: int | None = None) -> Tensor:
        """From `n x m` covariances with the basis, rows whose inner products are what the sites explain.

        Args:
            first: Only so many columns, which is cheaper, and explains less.
        """

    @abstractmethod
    def unwhiten(self, whitened: Tensor) -> Tensor:
        """From one such row, the `k` covariances with the sites."""

    def solve_whitened(self, whitened: Tensor) -> Tensor:
        """`solve` of what `unwhiten` gives."""
        return self.solve(self.unwhiten(whitened))
