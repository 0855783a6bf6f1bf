"""A linear, additive quadratic or faceted trend beside a stationary kernel.

Its coefficients are independent and normal, with one variance for each power. They are integrated out, so the
trend is one more term of the covariance, and the posterior holds the doubt about them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.evidence import Linearization
from adabatch.core.kernels import Prior, StationaryPrior
from adabatch.core.tensors import like, row_times
from adabatch.models.priors.hyperparameters import StationaryVector, Vector
from adabatch.space.cube import Warps
from adabatch.space.warp import Warp

_LOG_VARIANCE_RANGE = (-20.0, 10.0)
Basis = Callable[[Tensor], Tensor]


class Trend(Kernel):
    """The trend's covariance on the unit cube, as a GPyTorch kernel.

    Attributes:
        own_units: Whether it is a polynomial in the user's units, rather than on the model's scale.
        moments: The centre and the scale of each column.
        raw_variances: For each power, the log of the variance that its terms have together.
        facets: Planes in the linear terms, if any. Where each is the least, the trend is a plane of its own.
    """

    own_units: Tensor
    moments: Tensor
    facets: Tensor | None

    def __init__(
        self,
        warps: Sequence[Warp],
        own_units: Tensor,
        moments: Tensor,
        raw_variances: Tensor,
        facets: Tensor | None = None,
    ) -> None:
        with torch.device("cpu"):  # It makes a constraint, which reads its own bounds.
            super().__init__()
        self._warps, self._own = warps, bool(own_units)
        self.register_buffer("own_units", own_units.to(moments).clone())
        self.register_buffer("moments", moments.clone())
        self.register_buffer("facets", None if facets is None else facets.clone())
        self.raw_variances = torch.nn.Parameter(raw_variances.detach().clone())

    @classmethod
    def over(cls, unit: Tensor, warps: Sequence[Warp], own_units: bool, degree: int) -> "Trend":
        """Scaled to `k x d` sites."""
        columns = Warps(warps, unit).values(unit) if own_units else unit
        sd = columns.std(0, correction=0)
        moments = torch.stack([columns.mean(0), torch.where(sd > 0, sd, 1.0)])
        return cls(warps, torch.tensor(float(own_units), device="cpu"), moments, unit.new_zeros(degree))

    def with_facets(self, planes: Tensor) -> "Trend":
        return Trend(self._warps, self.own_units, self.moments, self.raw_variances, planes)

    @property
    def degree(self) -> int:
        return len(self.raw_variances)

    @property
    def parts(self) -> int:
        """Its powers or its facets, each of which has a coefficient for every input."""
        return self.degree if self.facets is None else len(self.facets)

    def in_words(self) -> str:
        shape = "a linear trend" if self.degree == 1 else "a quadratic trend"
        shape = shape if self.facets is None else f"a trend of {self.parts} planes"
        return shape + (" in the inputs' own units" if self._own else "")

    def basis(self) -> Basis:
        """From `... x n x d` points to `... x n x degree x p` terms, whose squares sum to about 1."""
        center, scale = self.moments.clone()
        warps = Warps(self._warps, center) if self._own else None
        return _Terms(warps, center, scale, self.degree, None if self.facets is None else self.facets.clone())

    def features(self, unit: Tensor) -> Tensor:
        """Those whose inner products are the covariance."""
        return _weighted(self.basis()(unit), (self.raw_variances / 2).exp())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        a, b = self.features(x1), self.features(x2)
        return (a * b).sum(-1) if diag else a @ b.mT


@dataclass(frozen=True)
class _Terms:
    warps: Warps | None
    center: Tensor
    scale: Tensor
    degree: int
    facets: Tensor | None

    def __call__(self, unit: Tensor) -> Tensor:
        z = ((self.warps.values(unit) if self.warps else unit) - self.center) / self.scale
        powers = torch.stack([z, (z.square() - 1) / 2**0.5][: self.degree], -2) / z.shape[-1] ** 0.5
        terms = torch.nn.functional.pad(powers, (0, 1), value=1.0)
        if self.facets is None:
            return terms
        at_work = (terms @ self.facets.mT).argmin(-1, keepdim=True)
        own = at_work == torch.arange(len(self.facets), device=unit.device)
        return (own[..., None] * terms[..., None, :]).flatten(-2)


def _weighted(terms: Tensor, sds: Tensor) -> Tensor:
    return (terms * sds[:, None]).flatten(-2)


@dataclass(frozen=True)
class TrendPrior(Prior):
    """The trend's features follow those of the `rest`."""

    rest: StationaryPrior
    basis: Basis
    sds: Tensor
    parts: int

    @property
    def lengthscale(self) -> Tensor:
        return self.rest.lengthscale

    @property
    def has_facets(self) -> bool:
        return self.parts > len(self.sds)

    @property
    def coefficients(self) -> int:
        return 1 + self.parts * len(self.lengthscale)

    def mean(self, x: Tensor) -> Tensor:
        return self.rest.mean(x)

    def features(self, x: Tensor) -> Tensor:
        return torch.cat([self.rest.features(x), _weighted(self.basis(x), self.sds)], -1)

    def _split(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the `rest`, and the trend's."""
        own = len(self.lengthscale) + 2
        return features[..., :own], features[..., own:]

    def variance(self, features: Tensor) -> Tensor:
        own, terms = self._split(features)
        return self.rest.variance(own) + terms.square().sum(-1)

    def closeness(self, a: Tensor, b: Tensor) -> Tensor:
        return self.rest.kernel(self._split(a)[0], self._split(b)[0])

    def kernel(self, a: Tensor, b: Tensor) -> Tensor:
        return (self._split(a)[1] @ self._split(b)[1].mT).add_(self.closeness(a, b))

    def weighted_sum(self, weights: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """The trend's coefficients come first, which spares its `n x m` covariances."""
        coefficients = row_times(weights, self._split(a)[1])
        return row_times(weights, self.closeness(a, b)) + row_times(coefficients, self._split(b)[1].mT)


class TrendVector(Vector):
    """The hyperparameters of the `rest`, and then the trend's log variances."""

    def __init__(self, rest: StationaryVector, trend: Trend) -> None:
        super().__init__(rest.mean_module, rest.covar_module)
        self._rest, self._trend, self._basis = rest, trend, trend.basis()

    @property
    def parameters(self) -> list[Tensor]:
        return [*self._rest.parameters, self._trend.raw_variances]

    def limits(self, least_signal: Any, most_signal: float) -> Array:
        return np.vstack(
            [self._rest.limits(least_signal, most_signal), [_LOG_VARIANCE_RANGE] * self._trend.degree]
        )

    def fresh(self) -> Array:
        return np.append(self._rest.fresh(), np.zeros(self._trend.degree))

    def prior(self) -> TrendPrior:
        sds = (self._trend.raw_variances.detach() / 2).exp()
        return TrendPrior(self._rest.prior(), self._basis, sds, self._trend.parts)

    def linearize(self, values: Array, x: Tensor) -> Linearization:
        degree = self._trend.degree
        rest = self._rest.linearize(values[:-degree], x)
        terms = self._basis(x) * like(np.exp(values[-degree:, None] / 2), x)
        flat = terms.flatten(1)

        def pull_back(by_covariance: Tensor, by_mean: Tensor) -> Tensor:
            own = ((by_covariance @ flat).view_as(terms) * terms).sum((0, 2))
            return torch.cat([rest.pull_back(by_covariance, by_mean), own])

        def directions(weights: Tensor) -> Tensor:
            return torch.cat(
                [rest.directions(weights), (terms * (weights.mT @ flat).view(degree, -1)).sum(2)], 1
            )

        return replace(
            rest,
            values=values,
            covariance=torch.addmm(rest.covariance, flat, flat.mT),
            pull_back=pull_back,
            directions=directions,
        )
