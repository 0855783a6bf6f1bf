"""One learnt boundary, as little as it takes to evaluate and to store it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from adabatch.core.kernels import SMOOTHNESS, Prior, StationaryPrior
from adabatch.core.posterior import Scaling
from adabatch.core.tensors import chunk_entries
from adabatch.models import ReplicatedGP
from adabatch.models.priors.trends import TrendPrior
from adabatch.models.surrogate import Surrogate
from adabatch.space.cube import Cube

# Of so many draws, this share lies beyond a rule's reach.
_DRAWS, _BEYOND = 6000, 0.0005


@dataclass(frozen=True)
class Rule:
    """The posterior mean of what exercising gains over holding on.

    Attributes:
        trend: The `2 x p` coefficients of the unit cube's coordinates and of their squares, if any.
        reach: A point whose covariance with every site is less than this takes the nearest site's value.
    """

    prior: Prior
    scaling: Scaling
    unit_sites: Tensor
    weights: Tensor
    trend: Tensor | None = None
    reach: float = 0.0

    @classmethod
    def of(cls, model: Surrogate) -> "Rule":
        if model.prior.has_facets:  # A file holds none, so a kernel follows the same values at the sites.
            means = model.linked(model.site_means())[:, None]
            model = ReplicatedGP(model.sites, means, 0.0, kernel="matern32").fit().surrogate()
        # Only the sign of the advantage matters, so a latent scale serves once its zero is the outputs'.
        scaling = replace(model.scaling, center=model.scaling.center - float(model.latent(0.0)))
        prior, sites, weights = model.prior, model.scaling.cube.unit(model.sites), model.solution.weights
        if not isinstance(prior, TrendPrior):
            return cls(prior, scaling, sites, weights)
        # Three values along each input settle an additive quadratic.
        steps = torch.eye(sites.shape[1]).to(sites)
        points = torch.cat([steps, -steps, 0 * steps])
        values = (prior.covariance(points, sites) - prior.rest.covariance(points, sites)) @ weights
        ahead, behind, origin = values.view(3, -1)
        rest = replace(prior.rest, constant=prior.rest.constant + origin[0].item())
        return cls(
            rest, scaling, sites, weights, torch.stack([ahead - behind, ahead + behind - 2 * origin]) / 2
        )

    def within(self, draws: Tensor) -> "Rule":
        """With a reach that holds nearly all of these `n x p` features.

        Farther out a GP returns to its constant, which says to hold however deep in the money.
        """
        unit = self.scaling.cube.unit(draws[:_DRAWS])
        return replace(
            self, reach=self.prior.covariance(unit, self.unit_sites).amax(1).quantile(_BEYOND).item()
        )

    def advantage(self, features: Tensor) -> Tensor:
        """At `n x p` features. Beyond the box it is as at the nearest face."""
        rows = max(256, chunk_entries(features) // (2 * len(self.weights)))
        found = []
        for unit in self.scaling.cube.unit(features).clamp_(0, 1).split(rows):
            cross = self.prior.covariance(unit, self.unit_sites)
            closeness, nearest = cross.max(1)
            found.append(self._at_sites[nearest].where(closeness < self.reach, self._mean(unit, cross)))
        return torch.cat(found) * self.scaling.scale + self.scaling.center

    def _mean(self, unit: Tensor, cross: Tensor) -> Tensor:
        mean = cross @ self.weights + self.prior.mean(unit)
        return mean if self.trend is None else mean + unit @ self.trend[0] + unit.square() @ self.trend[1]

    @cached_property
    def _at_sites(self) -> Tensor:
        return self._mean(self.unit_sites, self.prior.covariance(self.unit_sites, self.unit_sites))

    def to_json(self) -> dict[str, Any]:
        prior, scaling = self.prior, self.scaling
        if not isinstance(prior, StationaryPrior):
            raise TypeError("Only a policy with a named kernel and mean can be saved.")
        kernel = next(name for name, smoothness in SMOOTHNESS.items() if smoothness == prior.smoothness)
        tensors = {"lengthscale": prior.lengthscale, "low": scaling.cube.low, "width": scaling.cube.width}
        tensors |= {"unit_sites": self.unit_sites, "weights": self.weights}
        tensors |= {} if self.trend is None else {"trend": self.trend}
        numbers = {
            "signal": float(prior.signal),
            "constant": float(prior.constant),
            "center": scaling.center,
            "scale": scaling.scale,
            "reach": self.reach,
        }
        return {"kernel": kernel, **numbers, **{name: tensor.tolist() for name, tensor in tensors.items()}}

    @classmethod
    def from_json(cls, stored: dict[str, Any], size: int, device: torch.device) -> "Rule":
        def tensor(name: str, *shape: int) -> Tensor:
            return torch.tensor(stored[name], dtype=torch.float64, device=device).view(shape)

        signal, constant, center, scale = (
            float(stored[name]) for name in ("signal", "constant", "center", "scale")
        )
        prior = StationaryPrior(SMOOTHNESS[stored["kernel"]], tensor("lengthscale", size), signal, constant)
        scaling = Scaling(Cube(tensor("low", size), tensor("width", size)), center, scale)
        sites = tensor("unit_sites", -1, size)
        trend = tensor("trend", 2, size) if "trend" in stored else None
        return cls(prior, scaling, sites, tensor("weights", len(sites)), trend, float(stored["reach"]))
