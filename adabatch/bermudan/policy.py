"""When to exercise, and that as a file."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adabatch._checks import BoolArray, whole
from adabatch._device import parse_device
from adabatch.bermudan.payoffs import BasketPut, MaxCall, Payoff, pay
from adabatch.core.kernels import SMOOTHNESS, Prior, StationaryPrior
from adabatch.core.posterior import Scaling
from adabatch.core.tensors import chunk_entries
from adabatch.models import ReplicatedGP
from adabatch.models.priors.trends import TrendPrior
from adabatch.models.surrogate import Surrogate
from adabatch.space.cube import Cube
from adabatch.space.domain import as_points

#: Version 2 added trends. A policy that has none is still written as version 1.
FORMAT_VERSION = 2
_PAYOFFS: dict[str, Any] = {"BasketPut": BasketPut, "MaxCall": MaxCall}


@dataclass(frozen=True)
class Rule:
    """One date's posterior mean of payoff less continuation value.

    Attributes:
        trend: The `2 x d` coefficients of the unit cube's coordinates and of their squares, if any.
    """

    prior: Prior
    scaling: Scaling
    unit_sites: Tensor
    weights: Tensor
    trend: Tensor | None = None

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

    def advantage(self, states: Tensor) -> Tensor:
        """At `n x d` states. Beyond the box it is as at the nearest face, as a GP would forget the trend."""
        rows = max(256, chunk_entries(states) // (2 * len(self.weights)))
        parts = self.scaling.cube.unit(states).clamp_(0, 1).split(rows)
        return torch.cat([self._mean(part) for part in parts]) * self.scaling.scale + self.scaling.center

    def _mean(self, unit: Tensor) -> Tensor:
        mean = self.prior.covariance(unit, self.unit_sites) @ self.weights + self.prior.mean(unit)
        return mean if self.trend is None else mean + unit @ self.trend[0] + unit.square() @ self.trend[1]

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
        }
        return {"kernel": kernel, **numbers, **{name: tensor.tolist() for name, tensor in tensors.items()}}

    @classmethod
    def from_json(cls, stored: dict[str, Any], assets: int, device: torch.device) -> "Rule":
        def tensor(name: str, *shape: int) -> Tensor:
            return torch.tensor(stored[name], dtype=torch.float64, device=device).view(shape)

        signal, constant, center, scale = (
            float(stored[name]) for name in ("signal", "constant", "center", "scale")
        )
        prior = StationaryPrior(SMOOTHNESS[stored["kernel"]], tensor("lengthscale", assets), signal, constant)
        scaling = Scaling(Cube(tensor("low", assets), tensor("width", assets)), center, scale)
        sites = tensor("unit_sites", -1, assets)
        trend = tensor("trend", 2, assets) if "trend" in stored else None
        return cls(prior, scaling, sites, tensor("weights", len(sites)), trend)


class Policy:
    """An exercise rule for each date. It never exercises for nothing, and takes any payoff at maturity."""

    def __init__(self, payoff: Payoff, dates: int, assets: int, sort: bool, device: torch.device) -> None:
        self.dates, self.assets = dates, assets
        self.payoff, self.sort, self.device = payoff, sort, device
        # A date without a rule had next to no paths in the money, and holds.
        self.rules: dict[int, Rule] = {}

    def states(self, prices: Tensor) -> Tensor:
        """What the rules see of `n x d` prices."""
        return prices.sort(dim=1, descending=True).values if self.sort else prices

    def exercises(self, date: int, prices: Tensor, payoffs: Tensor) -> Tensor:
        exercise = payoffs > 0
        if date == self.dates:
            return exercise
        if date not in self.rules:
            return torch.zeros_like(exercise)
        paying = exercise.nonzero()[:, 0]
        exercise[paying] = self.rules[date].advantage(self.states(prices[paying])) >= 0
        return exercise

    @torch.no_grad()
    def should_exercise(self, date: int, prices: Any) -> BoolArray:
        """For each of `n x d` prices, whether to exercise at `date`, which runs from 1 to `dates`."""
        date = whole(date, "date", at_most=self.dates)
        points = torch.as_tensor(as_points(prices, self.assets, "prices"), device=self.device)
        return self.exercises(date, points, pay(self.payoff, points)).cpu().numpy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy as JSON. A payoff function is not stored."""
        payoff: Any = self.payoff
        built_in = type(payoff) in _PAYOFFS.values()
        stored = {
            "format": "adabatch-policy",
            "format_version": 1
            if all(rule.trend is None for rule in self.rules.values())
            else FORMAT_VERSION,
            "payoff": {"name": type(payoff).__name__, "strike": payoff.strike} if built_in else None,
            "dates": self.dates,
            "assets": self.assets,
            "sorted": self.sort,
            "rules": {date: rule.to_json() for date, rule in sorted(self.rules.items())},
        }
        draft = Path(f"{os.fspath(path)}.partial")
        draft.write_text(json.dumps(stored, allow_nan=False) + "\n", encoding="utf-8")
        draft.replace(path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], payoff: Payoff | None = None, device: Any = "cpu"
    ) -> "Policy":
        """Read a saved policy. `payoff` is needed if it was a function of your own."""
        place = parse_device(device)
        try:
            stored = json.loads(Path(path).read_bytes())
            version = stored["format_version"] if stored["format"] == "adabatch-policy" else None
            if version <= FORMAT_VERSION:  # type: ignore[operator]
                if payoff is None and (named := stored["payoff"]):
                    payoff = _PAYOFFS[named["name"]](named["strike"])
                dates, assets, sort = stored["dates"], stored["assets"], stored["sorted"]
                rules = {
                    int(date): Rule.from_json(rule, assets, place) for date, rule in stored["rules"].items()
                }
        except (ValueError, KeyError, TypeError, RuntimeError, AttributeError) as error:
            raise ValueError(f"{path} is not a saved policy, or is damaged: {error!r}") from None
        if version > FORMAT_VERSION:  # type: ignore[operator]
            raise ValueError(
                f"{path} has format version {version}, newer than this release reads. Upgrade adabatch."
            )
        if payoff is None:
            raise ValueError(f"{path} does not hold its payoff function: pass it as payoff=.")
        policy = cls(payoff, dates, assets, sort, place)
        policy.rules = rules
        return policy
