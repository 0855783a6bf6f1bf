"""A study's settings, checked."""

from collections.abc import Callable
from dataclasses import dataclass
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
# With fewer sites per input than this, a fit's account of its own error is not trusted.
TRUSTED_SITES_PER_INPUT = 5


@dataclass(frozen=True)
class Settings:
    """The keywords of `Study`, as objects."""

    domain: Domain
    threshold: float | MovingThreshold
    budget: int
    side: str
    scheme: schemes.Scheme
    model: Callable[..., SiteGP]
    noise_variance: NoiseVariance
    measure: Measure
    tolerance: float | None
    initial_sites: int | None
    initial_replicates: int | None
    refit_every: int
    seed: int
    device: torch.device

    @classmethod
    def parse(cls, bounds: Any, **given: Any) -> "Settings":
        def optional(name: str, check: Callable[..., Any], **limits: Any) -> Any:
            return None if given[name] is None else check(given[name], name, **limits)

        domain, threshold = Domain.parse(bounds), given["threshold"]
        settings = cls(
            domain=domain,
            threshold=threshold if isinstance(threshold, MovingThreshold) else number(threshold, "threshold"),
            budget=whole(given["budget"], "budget", at_most=2**31),
            side=choice(given["side"], "side", ("above", "below")),
            scheme=_parse_scheme(given["scheme"]),
            model=_parse_model(given["model"]),
            noise_variance=_parse_noise(given["noise_variance"], domain),
            measure=parse_measure(given["measure"], domain),
            tolerance=optional("tolerance", number, above=0, below=1),
            initial_sites=optional("initial_sites", whole, at_most=MAX_SITES),
            initial_replicates=optional("initial_replicates", whole),
            refit_every=whole(given["refit_every"], "refit_every"),
            seed=whole(given["seed"], "seed", at_least=0),
            device=parse_device(given["device"]),
        )
        settings._check_together()
        return settings

    def _check_together(self) -> None:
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

    @property
    def sign(self) -> int:
        return 1 if self.side == "above" else -1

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
        box = like(np.stack([self.domain.low, self.domain.high]), sites)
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
