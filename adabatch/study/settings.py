"""A study's settings, checked: its question, and how to answer it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from adabatch import schemes
from adabatch._checks import MAX_SITES, choice, number
from adabatch._device import parse_device
from adabatch.core.tensors import like, to_numpy
from adabatch.design import Design
from adabatch.designs import Designs
from adabatch.models import LinkedGP, SiteGP
from adabatch.models.likelihoods.noise import KnownNoise, NoiseVariance
from adabatch.models.likelihoods.presence import Presence, noise_presence
from adabatch.models.selection.contest import MODELS, Factory
from adabatch.models.stock import StockGP, is_stock
from adabatch.question.cost import OutputCost
from adabatch.question.estimands.share import Share
from adabatch.question.estimands.worst import WorstCase
from adabatch.question.limits import Goal
from adabatch.question.over.noise import is_wild
from adabatch.records.question import INITIAL, Question, setting
from adabatch.space.conditions import Conditions, FullMeasure
from adabatch.space.cube import Layout
from adabatch.space.domain import Domain
from adabatch.space.measure import Measure, parse_measure
from adabatch.space.mixture import measure_on

SCHEMES: dict[str, type[schemes.Scheme]] = {
    name: getattr(schemes, name)
    for name in ("FB", "MLB", "RB", "ABSUR", "ADSA", "DDSA", "FDSA", "cIMSPE", "MSA")
}
_LARGEST_PILOT = 2**26
_NOISE_TRIALS = 1024
# Seeds times calls times inputs, from which an H100 beat its host's CPU in `benchmarks/gpu.py`.
_WORK_FOR_A_GPU = 100_000
# In normal scores, calls explore the conditions this much farther than the smallest risk, and no less far.
_FURTHER, _LEAST_REACH = 0.3, 2.3


def _parse_scheme(scheme: Any, name: str) -> schemes.Scheme:
    if isinstance(scheme, type) and issubclass(scheme, schemes.Scheme):
        return scheme()
    return scheme if isinstance(scheme, schemes.Scheme) else SCHEMES[choice(scheme, name, SCHEMES)]()


def _parse_model(model: Any, name: str) -> Factory | None:
    if isinstance(model, torch.nn.Module):
        raise TypeError("model must build a model: pass its class, or a functools.partial of it.")
    return model if callable(model) else MODELS.get(choice(model, name, ("auto", *MODELS)))


@dataclass(frozen=True)
class Settings(Question):
    """All the keywords of `Study`, as objects. `model` is `None` where it is chosen from the data."""

    measure: Measure = field(kw_only=True)
    noise_variance: NoiseVariance | dict[str, NoiseVariance] = field(kw_only=True)
    scheme: schemes.Scheme = setting(_parse_scheme)
    model: Factory | None = setting(_parse_model)
    device: torch.device = setting(lambda device, _: parse_device(device))

    @classmethod
    def parse(cls, given: Mapping[str, Any], seeds: int = 1) -> "Settings":
        """`seeds` is how many such studies there are."""
        read = cls.read(given)
        if given["device"] == "auto" and not _pays_for_a_gpu(read["domain"], seeds * read["budget"]):
            read["device"] = torch.device("cpu")
        measure = parse_measure(given["measure"], read["domain"].controlled, measure_on)
        return cls(
            measure=measure, noise_variance=_parse_noise(given["noise_variance"], read["domain"]), **read
        )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.domain.freedom:
            return
        sites, replicates = self.initial_design()
        name = type(self.scheme).__name__
        if self.domain.designs is not None and not isinstance(self.scheme, schemes.MSA):
            raise ValueError(f"scheme {name} cannot plan for inputs that are Random or scatter: use MSA.")
        if self.options and not isinstance(self.scheme, schemes.MSA):
            raise ValueError(f"scheme {name} cannot plan for options: use MSA.")
        if self.cost and not self.scheme.multi_site:
            raise ValueError(
                f"scheme {name} maps the whole set, and cannot aim at a cost to minimize: use MSA."
            )
        if sites * replicates > self.budget:
            raise ValueError(
                f"initial_sites and initial_replicates ask for {sites} x {replicates} calls, "
                f"but the budget is {self.budget}."
            )
        if sites * replicates > _LARGEST_PILOT:
            raise ValueError(
                f"initial_sites and initial_replicates ask for {sites * replicates:,} calls in one round: "
                f"the limit is {_LARGEST_PILOT:,}. Run them yourself, and use tell_summaries."
            )
        least = self.scheme.least_sites(sites, sites * replicates, self.budget, self.domain.freedom)
        if min(least, self.domain.size) > MAX_SITES:
            raise ValueError(
                f"scheme {name} would pass the limit of {MAX_SITES:,} sites with a "
                f"budget of {self.budget:,}. Give each site more replicates, or use MSA."
            )
        if (edges := sum(len(goal.region.edges) for goal in self.goals)) > 1 and not self.scheme.multi_site:
            raise ValueError(f"scheme {name} plans for one limit, but there are {edges}: use MSA.")
        if isinstance(self.noise_variance, dict) and (
            odd := self.noise_variance.keys() - {*self.outputs, *self.formulas}
        ):
            raise ValueError(f"noise_variance names {odd.pop()!r}, which is not an output with a limit.")
        # A model's options are wrong now or never, and now no call has been spent.
        if self.model is not None:
            design = Design.from_rows(self.domain.from_unit(np.full((1, 1), 0.5)), np.zeros(1))
            with torch.no_grad():
                self.build_model(self.modelled[0], design, self.model).surrogate()

    @property
    def with_laws(self) -> list[str]:
        return self.measure.with_laws

    @cached_property
    def conditions(self) -> Conditions | None:
        return None if self.domain.designs is None else Conditions(self.domain, self.measure, self.device)

    @cached_property
    def exploring(self) -> Measure:
        """Where calls may go. With conditions it is on all the inputs, and reaches as far as the risks do."""
        if self.conditions is None:
            return self.measure
        if self.has_a_worst_case:
            return FullMeasure(self.conditions, np.inf)
        chances = [goal.region.edges[0].threshold for goal in self.goals if isinstance(goal.estimand, Share)]
        return FullMeasure(self.conditions, max([_LEAST_REACH, *(np.abs(ndtri(chances)) + _FURTHER)]))

    def method_in_words(self) -> dict[str, str]:
        names = (name for name, model in {"auto": None, **MODELS}.items() if model is self.model)
        found = {"scheme": repr(self.scheme), "model": next(names, None) or _name_of(self.model)}
        if (noise := self.noise_variance) is not None:
            found["noise_variance"] = "a Python function" if callable(noise) else str(noise)
        return found | super().method_in_words()

    def noise_of(self, goal: Goal) -> NoiseVariance:
        """The known variance of what a limit's model is fitted to."""
        noise = self.noise_variance
        noise = noise.get(goal.estimand.output) if isinstance(noise, dict) else noise
        if goal.source is None:
            return noise if goal.estimand.plain else None
        # Of the variance of a formula, the outputs' own say only whether it is 0.
        return 0.0 if goal.estimand.plain and self.denies_noise(goal) else None

    def denies_noise(self, goal: Goal) -> bool:
        """Whether the user says that none of its outputs has any."""
        noise = self.noise_variance
        return all((noise.get(name) if isinstance(noise, dict) else noise) == 0 for name in goal.outputs)

    def noise_in(self, goal: Goal, design: Design) -> Presence:
        return noise_presence(self.noise_of(goal), torch.as_tensor(design.sites, device=self.device), design)

    @cached_property
    def noise_free(self) -> bool:
        """Whether the user says so, which is all that is known before any call."""
        known = list(map(self.noise_of, self.modelled))
        draws = self.exploring.draw(_NOISE_TRIALS, self.rng(INITIAL)) if any(map(callable, known)) else ()
        points = torch.as_tensor(draws, device=self.device)
        return all(noise_presence(noise, points).exact for noise in known)

    def is_noise_free(self, designs: Iterable[Design]) -> bool:
        """By the user's word or, for a scheme that adapts, by the design of each modelled goal."""
        shown = (self.noise_in(*pair).exact for pair in zip(self.modelled, designs, strict=True))
        return self.noise_free or (self.scheme.multi_site and all(shown))

    def initial_design(self) -> tuple[int, int]:
        """Its sites and replicates. What the user left open shrinks to fit a third of the budget."""
        share = max(self.budget // 3, min(self.budget, 2))
        sites = self.initial_sites or self.scheme.initial_sites(self.domain.freedom, self.budget)
        # Under a tolerance the budget is only a cap, and draws from laws say little of their tails.
        if self.tolerance and not self.initial_sites and self.scheme.multi_site and any(self.measure.laws):
            sites = max(sites // 2, 1)
        # Two replicates tell noise from signal, so sites give way before the second one does.
        least = 2 if share >= 8 and not self.initial_sites else 1
        replicates = 1 if self.noise_free else self.initial_replicates or min(10, max(least, share // sites))
        return self.initial_sites or min(sites, max(1, share // replicates)), replicates

    def training_data(self, goal: Goal, design: Design) -> tuple[Goal, Design]:
        """The goal as these outputs have it, and what its model is fitted to.

        Where the noise decides a chance and has long tails, only whether each output passed can be trusted.
        """
        share = goal.estimand
        if self.conditions is None or not isinstance(share, Share):
            return goal, design
        if share.of_calls and is_wild(design, self.conditions, goal.region.edges[0].threshold):
            design = share.as_pass_or_fail(design)
        return goal.seeing(design.profile.values), design

    def refuse_faults(self) -> None:
        super().refuse_faults()
        if self.model is not None and is_stock(self.model):  # Only one that is built shows whether it serves.
            sites = self.exploring.spread(8, self.rng())
            self.build_model(
                self.modelled[0], Design.from_rows(sites, np.arange(len(sites), dtype=float)), self.model
            )

    def build_model(self, goal: Goal, design: Design | Designs, factory: Factory) -> SiteGP:
        """An unfitted model of the design."""
        sites, warps = torch.as_tensor(design.sites, device=self.device), self.exploring.warps
        bounds = (
            like(self.domain.box, sites)
            if all(warp.linear for warp in warps) and self.conditions is None
            else Layout(self.domain.box, warps)
        )
        factory = partial(StockGP, build=factory) if is_stock(factory) else partial(factory)
        if isinstance(factory.func, type) and issubclass(factory.func, LinkedGP):
            own = goal.thresholds
            factory = partial(
                factory, threshold=own if len(goal.region.edges) > 1 or own is None else own.low
            )
        # A factory takes plain rows, so it gets the sites' means, and the model then gets the whole design.
        means = like(design.means[..., :MAX_SITES, None], sites)
        model = factory(sites[..., :MAX_SITES, :], means, noise_variance=self.noise_of(goal), bounds=bounds)
        if not isinstance(model, SiteGP):
            raise TypeError(
                f"model must build an adabatch.models.SiteGP, not a {type(model).__name__}. "
                "For a stock BoTorch model, give its class or a functools.partial of that."
            )
        if isinstance(model, LinkedGP) and self.conditions is not None:
            model.keeps_dwarfs = not isinstance(goal.estimand, Share | WorstCase)
        if (
            isinstance(model, LinkedGP)
            and isinstance(self.cost, OutputCost)
            and goal.estimand == self.cost.estimand
        ):
            model.open_end = int(self.cost.sign < 0)
        return model.set_design(design)


def _name_of(factory: Any) -> str:
    built = getattr(factory, "func", factory)
    return str(getattr(built, "__name__", type(built).__name__))


def _pays_for_a_gpu(domain: Domain, calls: int) -> bool:
    """Small studies are all small operations, but an integral over conditions is always large."""
    return domain.designs is not None or calls * domain.freedom >= _WORK_FOR_A_GPU


def _parse_noise(noise_variance: Any, domain: Domain) -> Any:
    if isinstance(noise_variance, Mapping):
        return {name: _parse_noise(value, domain) for name, value in noise_variance.items()}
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
