"""A study's settings, checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adabatch import schemes
from adabatch._checks import MAX_SITES, choice, number, whole
from adabatch._device import like, parse_device, to_numpy
from adabatch.design import Design
from adabatch.models import HeteroskedasticGP, ReplicatedGP, SiteGP, StudentTGP
from adabatch.models.base import KnownNoise, NoiseVariance
from adabatch.space.domain import Domain
from adabatch.space.measure import Measure, parse_measure
from adabatch.target.level import SIGNS
from adabatch.target.moving import MovingThreshold

SCHEMES: dict[str, type[schemes.Scheme]] = {
    name: getattr(schemes, name)
    for name in ("FB", "MLB", "RB", "ABSUR", "ADSA", "DDSA", "FDSA", "cIMSPE", "MSA")
}
MODELS: dict[str, partial[SiteGP]] = {
    "gp": partial(ReplicatedGP, site_noise=True),
    "tgp": partial(StudentTGP),
    "hetgp": partial(HeteroskedasticGP),
}
# Separate streams of one seed. Schemes share the first, so their runs are paired.
INITIAL, PLANNING, CALLS, RESULT = range(4)


def _setting(check: Callable[..., Any], *arguments: Any, optional: bool = False, **limits: Any) -> Any:
    """A field that `check(value, name, *arguments, **limits)` reads."""

    def read(value: Any, name: str) -> Any:
        return None if optional and value is None else check(value, name, *arguments, **limits)

    return field(metadata={"read": read})


@dataclass(frozen=True)
class Settings:
    """The keywords of `Study`, as objects. A new one needs a line here and in the two public signatures."""

    domain: Domain
    measure: Measure
    noise_variance: NoiseVariance
    threshold: float | MovingThreshold = _setting(
        lambda t, name: t if isinstance(t, MovingThreshold) else number(t, name)
    )
    budget: int = _setting(whole, at_most=2**31)
    side: str = _setting(choice, SIGNS)
    scheme: schemes.Scheme = _setting(lambda scheme, _: _parse_scheme(scheme))
    model: Callable[..., SiteGP] = _setting(lambda model, _: _parse_model(model))
    tolerance: float | None = _setting(number, optional=True, above=0, below=1)
    initial_sites: int | None = _setting(whole, optional=True, at_most=MAX_SITES)
    initial_replicates: int | None = _setting(whole, optional=True)
    refit_every: int = _setting(whole)
    seed: int = _setting(whole, at_least=0)
    device: torch.device = _setting(lambda device, _: parse_device(device))

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> "Settings":
        domain = Domain.parse(given["bounds"])
        read = {f.name: f.metadata["read"](given[f.name], f.name) for f in fields(cls) if f.metadata}
        measure, noise = (
            parse_measure(given["measure"], domain),
            _parse_noise(given["noise_variance"], domain),
        )
        return cls(domain, measure, noise, **read)

    def __post_init__(self) -> None:
        sites, replicates = self.initial_design()
        if sites * replicates > self.budget:
            raise ValueError(
                f"initial_sites and initial_replicates ask for {sites} x {replicates} calls, "
                f"but the budget is {self.budget}."
            )
        least = self.scheme.least_sites(sites, sites * replicates, self.budget, self.domain.dimension)
        if least > MAX_SITES:
            raise ValueError(
                f"scheme {type(self.scheme).__name__} would pass the limit of {MAX_SITES:,} sites with a "
                f"budget of {self.budget:,}. Give each site more replicates, or use MSA."
            )
        # A model's options are wrong now or never, and now no call has been spent.
        middle = self.domain.from_unit(np.full((1, self.domain.dimension), 0.5))
        with torch.no_grad():
            self.build_model(Design.from_rows(middle, np.zeros(1))).surrogate()

    def rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    def initial_design(self) -> tuple[int, int]:
        """Its sites and replicates. What the user left open shrinks to fit a third of the budget."""
        share = max(self.budget // 3, min(self.budget, 2))
        sites = self.initial_sites or self.scheme.initial_sites(self.domain.dimension, self.budget)
        # Two replicates tell noise from signal, so sites give way before the second one does.
        least = 2 if share >= 8 and not self.initial_sites else 1
        replicates = self.initial_replicates or min(10, max(least, share // sites))
        return self.initial_sites or min(sites, max(1, share // replicates)), replicates

    def build_model(self, design: Design) -> SiteGP:
        """An unfitted model of the design."""
        sites = torch.as_tensor(design.sites, device=self.device)
        box = like(self.domain.box, sites)
        model = self.model(
            sites, like(design.means, sites)[:, None], noise_variance=self.noise_variance, bounds=box
        )
        if not isinstance(model, SiteGP):
            raise TypeError(f"model must build an adabatch.models.SiteGP, not a {type(model).__name__}.")
        return model.set_design(design)


def _parse_scheme(scheme: Any) -> schemes.Scheme:
    if isinstance(scheme, type) and issubclass(scheme, schemes.Scheme):
        return scheme()
    return scheme if isinstance(scheme, schemes.Scheme) else SCHEMES[choice(scheme, "scheme", SCHEMES)]()


def _parse_model(model: Any) -> Callable[..., SiteGP]:
    if isinstance(model, torch.nn.Module):
        raise TypeError("model must build a model: pass its class, or a functools.partial of it.")
    return model if callable(model) else MODELS[choice(model, "model", MODELS)]


def _parse_noise(noise_variance: Any, domain: Domain) -> NoiseVariance:
    if not callable(noise_variance):
        return None if noise_variance is None else number(noise_variance, "noise_variance", at_least=0)
    trial = domain.from_unit(np.linspace(0.25, 0.75, domain.dimension + 2)[:, None])
    try:
        noise_variance(trial)
    except (TypeError, AttributeError):
        function = noise_variance  # It was written for tensors, which models pass.
    else:
        function = OnArrays(noise_variance)
    KnownNoise(function)(torch.from_numpy(trial))
    return function


@dataclass(frozen=True)
class OnArrays:
    """A function of NumPy points, called with tensors."""

    function: Callable[[Any], Any]

    def __call__(self, points: Tensor) -> Any:
        return self.function(to_numpy(points).copy())
