"""The posterior of a GP on the means of replicates.

With `rᵢ` calls of variance `τᵢ²` and mean `ȳᵢ` at each of `k` sites, and `C = K + diag(τ²/r)`:

    m(x)     = μ(x) + k(x)ᵀ C⁻¹ (ȳ - μ)
    v(x, x') = k(x, x') - k(x)ᵀ C⁻¹ k(x')

Laplace's approximation and expectation propagation reduce other likelihoods to such a mean and variance for
each site, so this serves every model.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adabatch.core.kernels import Prior
from adabatch.core.linalg import NOISE_FLOOR, factorize_posterior, inverse_diagonal, solve
from adabatch.core.tensors import Each, chunk_entries, for_matrices, row_times, take_rows, to_numpy

_LEAST_VARIANCE = 1e-4 * NOISE_FLOOR


def condition(
    within: Tensor,
    noise: Tensor,
    across: Tensor,
    factorize: Callable[[Tensor, Tensor], Tensor] = factorize_posterior,
) -> Tensor:
    """What noisy outputs at `q` points teach: `A = L⁻¹·across`, where `LLᵀ = within + diag(noise)`.

    The covariance of `n` targets falls by `AᵀA`. Their mean moves by `Aᵀa`, where `a` is what this gives for
    a column of the outputs less their means.

    Args:
        within: `... x q x q` covariances of the points.
        noise: `... x q` variances of their outputs.
        across: `... x q x n` covariances of the points with the targets.
    """
    if not within.shape[-1]:
        return across
    if within.shape[-1] == 1:
        total = within.clamp_min(0) + noise[..., None]
        return across * total.clamp_min(torch.finfo(total.dtype).tiny).rsqrt()
    return torch.linalg.solve_triangular(factorize(within, noise), across, upper=False)


class Factor(ABC):
    """`C`, in a form that can be solved with.

    A prediction is made from its prior covariances with a *basis* of `m` points: the sites themselves, unless
    the factor approximates.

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


@dataclass(frozen=True)
class Cholesky(Factor):
    """Exact, by the `... x k x k` `lower` triangular root."""

    basis: Tensor
    lower: Tensor

    def solve(self, vector: Tensor) -> Tensor:
        return solve(self.lower, vector)

    def times(self, vector: Tensor) -> Tensor:
        return self.unwhiten(row_times(vector, self.lower))

    def inverse_diagonal(self) -> Tensor:
        return inverse_diagonal(self.lower)

    def coefficients(self, weights: Tensor) -> Tensor:
        return weights

    def whiten(self, cross: Tensor, first: int | None = None) -> Tensor:
        lower = self.lower
        if first is not None and first < lower.shape[-1]:
            lower = lower[..., :first, :first].contiguous()
            cross = cross[..., :first]
        # Solving from the left leaves each point's row in one piece, on which its norm is far quicker.
        return torch.linalg.solve_triangular(lower, cross.mT, upper=False).mT

    def unwhiten(self, whitened: Tensor) -> Tensor:
        return row_times(whitened, self.lower.mT)

    def solve_whitened(self, whitened: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.lower.mT, whitened[..., None], upper=True)[..., 0]


@dataclass(frozen=True)
class Scaling:
    """A model's units.

    Attributes:
        cube: Its `unit` takes `... x n x d` points to the unit cube.
        center: Of the standardised outputs: a float, or `... x 1` for a batch.
        scale: Likewise.
    """

    cube: Any
    center: Any
    scale: Any


@dataclass(frozen=True)
class Prediction:
    """The posterior at `... x n x d` points, with the features and the solve that covariances reuse."""

    points: Tensor
    mean: Tensor
    variance: Tensor
    features: Tensor
    whitened: Tensor

    @property
    def sd(self) -> Tensor:
        return self.variance.sqrt()

    def marginals(self) -> NDArray[np.floating[Any]]:
        """The means and the sds, on the host."""
        return to_numpy(torch.stack([self.mean, self.sd]))

    def __len__(self) -> int:
        return self.mean.shape[-1]

    def __getitem__(self, index: Tensor | slice) -> "Prediction":
        """Some points: the same for all members, or by `... x m` indices each one's own."""
        if isinstance(index, Tensor) and index.ndim > 1:
            return Prediction(
                take_rows(self.points, index),
                self.mean.gather(-1, index),
                self.variance.gather(-1, index),
                take_rows(self.features, index),
                take_rows(self.whitened, index),
            )
        place = (slice(None),) * (self.mean.ndim - 1) + (index,)
        return Prediction(*(part[place] for part in vars(self).values()))

    def join(self, other: "Prediction") -> "Prediction":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Prediction(*(torch.cat(pair, self.mean.ndim - 1) for pair in pairs))


class Posterior(ABC):
    """Means, variances and covariances in the user's units, from one factor.

    Points are `... x n x d`, and may have more leading dimensions than the posterior has.

    Attributes:
        sites: `... x k x d` points of the design.
        counts: `... x k` calls at each.
        factor: Of `C`, in standardised units.
        coefficients: The standardised mean is the prior's plus `k(x, factor.basis) @ coefficients`.
    """

    prior: Prior
    scaling: Scaling
    sites: Tensor
    counts: Tensor

    @property
    @abstractmethod
    def factor(self) -> Factor: ...

    @property
    @abstractmethod
    def coefficients(self) -> Tensor: ...

    @property
    @abstractmethod
    def site_noise(self) -> Tensor:
        """`... x k` variances `τ²` of one more call at each site."""

    @abstractmethod
    def noise_at(self, at: Prediction) -> Tensor:
        """The same at other points."""

    @property
    def _variance_unit(self) -> Each:
        return self.scaling.scale**2

    def _in_outputs(self, unit: Tensor, explained: Tensor) -> Tensor:
        return (self.prior.mean(unit) + explained) * self.scaling.scale + self.scaling.center

    def mean(self, X: Tensor) -> Tensor:
        """`m` at any number of points. It costs `k` for each, where a variance costs `k²`."""
        result = self.sites.new_empty(*self.counts.shape[:-1], X.shape[-2])
        least = 16 if X.device.type == "cpu" else 1024
        width = max(least, chunk_entries(X) // self.factor.basis.shape[:-1].numel())
        for start in range(0, X.shape[-2], width):
            unit = self.scaling.cube.unit(X[..., start : start + width, :])
            explained = self.prior.weighted_sum(
                self.coefficients, self.factor.basis, self.prior.features(unit)
            )
            result[..., start : start + width] = self._in_outputs(unit, explained)
        return result

    def predict(self, X: Tensor, first: int | None = None) -> Prediction:
        """`m` and `s² = v(x, x)`. With only the `first` of the basis, `s²` is a cheap upper bound."""
        if X.ndim < 2 or X.shape[-1] != self.sites.shape[-1]:
            raise ValueError(f"X has shape {tuple(X.shape)}: expected (..., n, {self.sites.shape[-1]}).")
        if X.shape[:-2] != self.counts.shape[:-1]:
            return self._predict_folded(X)
        unit = self.scaling.cube.unit(X)
        features = self.prior.features(unit)
        cross = self.prior.kernel(features, self.factor.basis)
        mean = self._in_outputs(unit, row_times(self.coefficients, cross.mT))
        whitened = self.factor.whiten(cross, first)
        explained = torch.linalg.vector_norm(whitened, dim=-1).square()
        variance = (self.prior.variance(features) - explained).clamp_min(_LEAST_VARIANCE)
        return Prediction(X, mean, variance * self._variance_unit, features, whitened)

    def _predict_folded(self, X: Tensor) -> Prediction:
        """Further leading dimensions become more points, as broadcasting would copy the factor for each."""
        members = self.counts.shape[:-1]
        shape = np.broadcast_shapes(X.shape[:-2], members)
        own = len(members)
        # A dimension of the members that has size 1 counts as a further one.
        kept = [axis for axis, size in enumerate(members, len(shape) - own) if size > 1]
        folded = X.expand(*shape, *X.shape[-2:]).movedim(kept, list(range(len(kept))))
        flat = self.predict(folded.reshape(*members, -1, X.shape[-1]))
        parts = (part.reshape(folded.shape[:-1] + part.shape[own + 1 :]) for part in vars(flat).values())
        return Prediction(*(part.movedim(list(range(len(kept))), kept) for part in parts))

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        """The `... x n x m` covariances `v` between two sets of points."""
        prior = self.prior.kernel(a.features, b.features)
        unit = self._variance_unit
        if a.whitened.ndim == b.whitened.ndim == 2 and not isinstance(unit, Tensor):
            return torch.addmm(prior, a.whitened, b.whitened.mT, beta=unit, alpha=-unit)
        return (a.whitened @ b.whitened.mT).sub_(prior).mul_(-for_matrices(unit))

    def variance_drop(
        self,
        targets: Prediction,
        sources: Prediction,
        noise: Tensor,
        factorize: Callable[[Tensor, Tensor], Tensor] = factorize_posterior,
    ) -> Tensor:
        """How far `s²` falls at `... x n` targets on seeing `... x q` sources with these noise variances."""
        within = sources.variance[..., None] if len(sources) == 1 else self.covariance(sources, sources)
        gain = condition(within, noise, self.covariance(targets, sources).mT, factorize)
        return torch.linalg.vector_norm(gain, dim=-2).square()

    def influence(self, targets: Prediction, weights: Tensor) -> Tensor:
        """`U = C⁻¹ K(sites, targets) ω`: the `... x k` weights that the sites' means have in `Σ ω·m`."""
        return self.factor.solve_whitened(row_times(weights, targets.whitened))
