"""Choosing the link, the kernel and the noise model from the data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from gpytorch.means import ConstantMean
from scipy.stats import kendalltau

from adabatch._progress import working
from adabatch.core.kernels import SMOOTHNESS
from adabatch.design import Design
from adabatch.models.base import SiteGP
from adabatch.models.doubt.left_out import left_out
from adabatch.models.doubt.loud import loud_parts
from adabatch.models.heteroskedastic import HeteroskedasticGP
from adabatch.models.likelihoods.noise import NO_DISPERSION, fit_dispersion
from adabatch.models.linked import LinkedGP
from adabatch.models.priors.hyperparameters import StationaryVector, Vector, stationary_kernel
from adabatch.models.priors.lengthscales import Shared
from adabatch.models.priors.links import LINKS, Link
from adabatch.models.replicated import ReplicatedGP
from adabatch.models.selection.race import Trial
from adabatch.models.student_t import StudentTGP
from adabatch.outputs.outliers import ordinary_range
from adabatch.outputs.profile import Kind
from adabatch.outputs.thresholds import Thresholds

Factory = Callable[..., SiteGP]
#: Makes an unfitted model of the design from a factory.
Build = Callable[[Factory], Any]

# A false sign of skew costs only a little precision.
_BY_CHANCE = 0.05
# A spike raises its site's mean and its variance, which passes for a variance law of this power or more.
_STEEP = 3.0

MODELS: dict[str, partial[SiteGP]] = {
    "gp": partial(ReplicatedGP, site_noise=True),
    "tgp": partial(StudentTGP),
    "hetgp": partial(HeteroskedasticGP),
}


def factory(name: str) -> Factory:
    """The model that a name such as `"log/matern52"` or `"tgp/rbf"` stands for."""
    family, _, kernel = name.partition("/")
    if kernel not in SMOOTHNESS or family not in (*MODELS, *LINKS):
        raise ValueError(f"The stored fit is of a model {name!r}, which this release does not have.")
    if family in LINKS:
        return partial(LinkedGP, link=family, kernel=kernel, prior=Shared)
    return partial(
        MODELS[family], kernel=kernel, prior=Shared, **({"site_noise": True} if family == "hetgp" else {})
    )


@dataclass(frozen=True)
class Contest:
    """Every link and kernel that suits a design, ranked by evidence."""

    build: Build
    scorer: LinkedGP
    trials: list[Trial]

    @classmethod
    @torch.no_grad()
    def hold(
        cls,
        build: Build,
        incumbent: SiteGP | None = None,
        name: str | None = None,
        guessing: bool = False,
        challenge: bool = False,
    ) -> "Contest":
        """Rivals start from the lengthscales of the `incumbent`: the model chosen last, of this `name`.

        A `challenge` only asks whether a link far beats the identity, so it may leave the others unranked.
        """
        scorer = build(LinkedGP)
        dimension = scorer.dimension
        # These only describe priors: a race keeps its values on the host.
        with torch.device("cpu"):
            vectors: dict[str, Vector] = {
                kernel: StationaryVector(
                    ConstantMean().double(), stationary_kernel(smoothness, dimension, Shared)
                )
                for kernel, smoothness in SMOOTHNESS.items()
            }
        kernel, values = "matern52", vectors["rbf"].fresh()
        if incumbent is not None and name is not None:
            kernel = name.partition("/")[2]
            # Beside a trend, the lengthscales are those of what it leaves.
            if incumbent.trend_module is None:
                held = StationaryVector(incumbent.mean_module, incumbent.covar_module).read()
                values[: dimension + 1] = held[: dimension + 1]
        link = None
        if incumbent is not None:
            link = incumbent.link if isinstance(incumbent, LinkedGP) else Link("identity", 0.0, 1.0)
        # Inference mode trims each of the race's many small operations.
        with working("Choosing a model"), torch.inference_mode():
            trials = scorer.race(
                vectors, kernel, values, link, trends=True, guessing=guessing, challenge=challenge
            )
        return cls(build, scorer, trials)

    @cached_property
    def _linked(self) -> LinkedGP:
        """The best trial, fitted to the whole design."""
        trial = self.trials[0]
        model: LinkedGP = self.build(factory(f"{trial.link.name}/{trial.kernel}"))
        model.load_state_dict(
            {name: getattr(self.scorer, name) for name in ("noise_law", "prior_dof")}, strict=False
        )
        return model.adopt(trial).fit()

    def _skewed_summaries(self) -> bool:
        """A summary hides its skew, except that its spread then says which way its mean is off."""
        design = self.scorer.design
        summaries = design.profile.varied & (np.bincount(design.raw_sites, minlength=len(design)) == 0)
        if design.cells is not None or not self.scorer.learns_noise or len(set(design.sds[summaries])) < 3:
            return False
        misses = left_out(self._linked.surrogate()).scores
        return bool(kendalltau(misses[summaries], design.sds[summaries]).pvalue < _BY_CHANCE)

    def fit_winner(self) -> tuple[str, SiteGP]:
        """The best link and kernel, with a noise model to suit, fitted to the whole design; and its name."""
        best, scorer = self.trials[0], self.scorer
        name, profile, law = f"{best.link.name}/{best.kernel}", scorer.design.profile, scorer.law
        if (
            (profile.values and scorer.learns_noise)
            or scorer.needs_own_likelihood
            or self._skewed_summaries()
        ):
            return name, self._linked
        # If the variance law leaves the sites' spreads unexplained, a plain model's noise does better.
        follows = not law.constant and scorer.prior_dof.item() >= NO_DISPERSION
        if follows and not (law.rise + law.fall >= _STEEP and profile.tails.skewed):
            return name, self._linked
        family = _plain_family(scorer.design) if scorer.learns_noise else "gp"
        plain = best.link.name == "identity" and not follows
        # To the other models, a loud part looks like heavy tails, a steep law or a link's steep end. A large
        # log's cells have rows enough to tell those apart.
        if scorer.design.cells is None and (family == "tgp" or (family == "hetgp" and not plain)):
            surface = self._plain("hetgp")
            if loud_parts(surface[1].surrogate()):
                return surface
        return self._plain(family) if plain else (name, self._linked)

    def _plain(self, family: str) -> tuple[str, SiteGP]:
        best = next((trial for trial in self.trials if trial.link.name == "identity"), None)
        model = self.build(factory(name := f"{family}/{(best or self.trials[0]).kernel}"))
        if best is not None:
            model.start_from(best.values, best.trend)
        return name, model.fit()


def _plain_family(design: Design) -> str:
    """Student-t noise for heavy tails on both sides; a surface if the sites' variances may differ."""
    if (tails := design.profile.tails).skewed:
        return "hetgp" if tails.spreads_differ() else "gp"
    if tails.robust_summaries()[1] > 1:
        return "tgp"
    chosen = design.profile.varied
    if (
        chosen.sum() >= 3
        and fit_dispersion(design.sum_squares[chosen], design.counts[chosen] - 1.0)[1] >= NO_DISPERSION
    ):
        return "gp"
    return "hetgp"


def traits(design: Design, thresholds: Thresholds | None) -> str:
    """What about the outputs calls for a new choice as soon as it changes."""
    profile = design.profile
    if profile.values:
        return f"{profile.kind} {profile.values}"
    thresholds = thresholds or Thresholds(*[float(np.median(design.means))] * 2)
    name = "" if profile.kind is Kind.NOISY else str(profile.kind)
    return f"{name} dwarfed" if np.isfinite(ordinary_range(design, thresholds)).any() else name
