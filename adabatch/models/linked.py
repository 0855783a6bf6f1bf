"""A latent GP behind a monotone link, with noise that follows the mean."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from scipy.special import ndtri
from scipy.stats import rankdata
from torch import Tensor

from adabatch._checks import Array, IntArray, choice, number
from adabatch.core.kernels import Prior
from adabatch.core.tensors import like, to_numpy
from adabatch.design import Design, locate
from adabatch.models.base import SiteGP
from adabatch.models.data import Data
from adabatch.models.doubt.left_out import left_out
from adabatch.models.latent import LatentSurrogate
from adabatch.models.likelihoods.binomial import Binomial
from adabatch.models.likelihoods.family import Family
from adabatch.models.likelihoods.linked import Linked
from adabatch.models.likelihoods.noise import NO_DISPERSION, KnownNoise, Noise, NoiseVariance, fit_dispersion
from adabatch.models.likelihoods.presence import noise_presence
from adabatch.models.likelihoods.quasi import Integrated, Quasi
from adabatch.models.likelihoods.variance_law import VarianceLaw, fit_law, loud, variance_near
from adabatch.models.priors.hyperparameters import Vector
from adabatch.models.priors.links import BY_CODE, LINKS, Link
from adabatch.models.replicated import ReplicatedGP
from adabatch.models.selection.race import Trial, improve, race
from adabatch.models.selection.screen import promising_trends
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.outliers import without_dwarfs
from adabatch.outputs.tails import Tails
from adabatch.outputs.thresholds import Thresholds
from adabatch.space.cube import Layout
from adabatch.space.spacing import most_telling

# Without noise, outputs are still trusted only to this share of their usual distance from the threshold.
_EXACTNESS = 1e-5
_LEAST_DOF = 8
_UNFITTED = -1
# In log evidence. A rival that is farther behind has no say in the answers.
_RIVAL_MARGIN = 7.0
# Finalists are compared on so many sites, or on fewer if the winner only serves to plan.
_FINALISTS_SITES, _PLANNING_SITES = 320, 220


class LinkedGP(SiteGP):
    """The mean is a rising function, the link, of a GP. The noise is a fitted function of the mean.

    Outputs that take two values, such as 0 and 1, get a binomial likelihood. `posterior` is the Gaussian
    with the right mean and variance at each point, in the outputs' units; `surrogate()` is the latent GP.

    Example:
        >>> model = LinkedGP(train_X, train_Y, link="log").fit()
    """

    link_parameters: Tensor
    noise_law: Tensor
    prior_dof: Tensor
    stand_ins: Tensor  # Each site's pseudo-observation, by the name that stored fits have for it.
    _sides: Array
    _per_site = ("stand_ins",)
    #: Whether outputs that dwarf the rest count by their size, as in a mean over sites, not by their side.
    keeps_dwarfs = False
    #: For a cost, the end that is sought: 0 for the floor, 1 for the ceiling. No link may fit that end. Calls
    #: crowd about a minimum, where they look like a plateau, and such a link would rule out anything cheaper.
    open_end: int | None = None

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        noise_variance: NoiseVariance = None,
        *,
        link: str = "auto",
        threshold: float | Thresholds | None = None,
        **options: Any,
    ) -> None:
        """Pool the rows into sites. Call `fit` next.

        Args:
            train_X: `n x d` points; equal rows are replicates.
            train_Y: `n x 1` outputs.
            noise_variance: Of one replicate: `None` to learn it, a number, or a function of an
                `n x d` tensor.
            link: `"auto"` takes the one with the most evidence at each fit. Or `"identity"`, `"log"`,
                `"softplus"`, `"logistic"`, `"probit"`, `"sinh"`, or another name in `links.LINKS`.
            threshold: The level near which the fit matters most; by default the outputs' median.
            options: `bounds`, `kernel`, `mean` and `prior`, as `SiteGP` describes them, on the latent scale.
        """
        self._wanted = choice(link, "link", ("auto", *LINKS))
        self.threshold = (
            threshold if isinstance(threshold, Thresholds | None) else number(threshold, "threshold")
        )
        super().__init__(train_X, train_Y, noise_variance, **options)

    def _add_parameters(self) -> None:
        self.likelihood.raw_noise.requires_grad_(False)
        self.register_buffer("link_parameters", torch.tensor([_UNFITTED, 0, 1, 0, 0], dtype=torch.float64))
        self.register_buffer("noise_law", torch.tensor(VarianceLaw(1.0), dtype=torch.float64))
        self.register_buffer("prior_dof", torch.tensor(NO_DISPERSION, dtype=torch.float64))
        self.register_buffer("stand_ins", torch.zeros(0, 2, dtype=torch.float64))

    @property
    def link(self) -> Link:
        """The link in use; the identity before the first fit."""
        code, offset, scale, *errors = self._read("link_parameters")
        return Link(
            "identity" if code == _UNFITTED else BY_CODE[int(code)], offset, scale, (errors[0], errors[1])
        )

    @property
    def _precise(self) -> bool:
        return self.patience.tolerance <= SiteGP.patience.tolerance

    @property
    def law(self) -> VarianceLaw:
        return VarianceLaw(*self._read("noise_law"))

    @property
    def needs_own_likelihood(self) -> bool:
        """Whether the other models would misread the outputs: some dwarf the rest, or none has noise."""
        return bool(
            self._exact or len(self._summaries.raw_values) < len(self.design.raw_values) or self._sides.any()
        )

    def _summarize(self, design: Design) -> Design:
        order = np.argsort(design.means, kind="stable")
        middle = order[np.searchsorted(np.cumsum(design.counts[order]), design.counts.sum() / 2)]
        self._values = design.profile.values if self._known_noise is None else None
        self._exact = noise_presence(self._known_noise, like(design.sites, self.bounds), design).exact
        typical = float(np.mean(self._values) if self._values else design.means[middle])
        given = typical if self.threshold is None else self.threshold
        self._thresholds = (
            given.reached(design.means) if isinstance(given, Thresholds) else Thresholds(given, given)
        )
        self._sides, self._just_fitted = np.zeros(len(design)), False
        if self._values is None and not self.keeps_dwarfs:
            design, self._sides = without_dwarfs(design, self._thresholds)
        return design

    @property
    def _level(self) -> float:
        """The threshold at which the noise is the least. No site counts as far quieter than those near it."""
        design, (low, high) = self._summaries, self._thresholds
        return low if low == high else min(low, high, key=partial(variance_near, design.means, design.sds**2))

    def _tails(self) -> Tails[Design]:
        """Of the sites whose noise matters: a quiet plateau's says nothing of a skew at the contour."""
        design = self._summaries
        heard = loud(design.means, design.sum_squares / design.counts, self._level)
        return replace(design, sum_squares=design.sum_squares * heard).profile.tails

    def _standardize(self) -> None:
        # A fit standardises the latent values, which depend on the link that it finds.
        if not self._read("output_scaling")[1]:
            super()._standardize()

    def _least_variance(self) -> float:
        gaps = self._thresholds.distance(self._summaries.means)
        size = np.quantile(gaps[gaps > 0], 0.75) if gaps.any() else abs(self._level) or 1.0
        return float(max(_EXACTNESS * size, 1e-13 * abs(self._level)) ** 2)

    def fit_noise(self) -> None:
        """Fit the variance law, and how far the sites scatter about it, from the replicates alone."""
        design, law, prior_dof = self._summaries, VarianceLaw(1.0), NO_DISPERSION
        if self._known_noise is None and self._values is None and not self._exact:
            means, squares, dof = self._spreads()
            law = VarianceLaw(self._least_variance())
            if len(dof):
                law = fit_law(means, squares, dof, self._level, (design.means.min(), design.means.max()))
            if len(dof) >= 3:
                scale, scatter = fit_dispersion(squares / to_numpy(law(like(means, self.bounds))), dof)
                if scatter < NO_DISPERSION and self._tails().symmetric:
                    law, prior_dof = law._replace(level=law.level * scale), scatter
        self._write("noise_law", law)
        self._write("prior_dof", prior_dof)

    def _spreads(self) -> tuple[Array, Array, Array]:
        """Means, sums of squares and degrees of freedom. Sites that tie say nothing of the law."""
        design = self._summaries
        heard = loud(design.means, design.profile.varied * design.sum_squares / design.counts, self._level)
        chosen, dof = design.profile.varied & heard, design.counts - 1.0
        if dof[chosen].sum() >= _LEAST_DOF or len(design) < 5:
            return design.profile.tails.means_less_spikes()[chosen], design.sum_squares[chosen], dof[chosen]
        return _alike_sites(design.take(self.subset()), self.layout, self.bounds)

    def _noise(self) -> Noise:
        """What multiplies the variance law."""
        if self.learns_noise and not self._exact:
            return Noise(KnownNoise(1.0), self._read("prior_dof"))
        return Noise(KnownNoise(self._known_noise or 0.0), least=self._least_variance())

    def _observe(self) -> Family:
        design, noise, law = self._summaries, self._noise(), self.law
        if noise.prior_dof < NO_DISPERSION:
            design = self._tails().robust_summaries()[0]
        summaries = np.array([design.counts, design.means, design.sum_squares, self._sides])
        counts, means, squares, sides = like(summaries, self.bounds)
        factors = noise.at_sites(like(design.sites, self.bounds), counts, squares / law(means))
        return self._family(counts, means, counts / factors, sides, self._thresholds, noise, self._exact)

    def _family(self, *fields: Any) -> Family:
        """The law of the outputs given their mean, from the fields that every `Family` has."""
        if self._values:
            return Binomial(*fields, *self._values)  # type: ignore[call-arg]
        return Quasi(*fields, Integrated(self.law, self.bounds), self._sides.any())  # type: ignore[call-arg]

    def _links(self, family: Family, overview: IntArray) -> list[Link]:
        links = family.links(overview)
        if self._wanted == "auto":
            return list(links.values())
        wanted = "log_floor" if self._wanted == "log" and "log" not in links else self._wanted
        return [links.get(wanted) or family.span(wanted)]

    def race(
        self,
        vectors: dict[str, Vector],
        kernel: str,
        values: Array,
        incumbent: Link | None = None,
        trends: bool = False,
        guessing: bool = False,
        challenge: bool = False,
    ) -> list[Trial]:
        """Every link that suits the data, fitted from one start and ranked by evidence.

        Args:
            incumbent: The link chosen last, from whose fit the `values` are.
            trends: Whether trends run too, for which the `vectors` must be of named kernels.
            guessing: Whether a trend may have facets that too few sites settle. Calls then go there.
            challenge: Whether to stop as soon as the identity leads.
        """
        self.fit_noise()
        unit, family = self._data().unit, self._observe()
        telling = most_telling(to_numpy(unit), self._summaries.counts, 30 + 10 * unit.shape[1])
        fresh = self._links(family, telling[: 10 * unit.shape[1]])
        order = torch.as_tensor(telling, device=unit.device)
        if incumbent is not None and any(incumbent.fits) and incumbent.spans(self._thresholds):
            fresh = [link for link in fresh if link.name != incumbent.name] + [incumbent]
        if self.open_end is not None and self._wanted == "auto":
            fresh = [link for link in fresh if not link.fits[self.open_end]]
        entries = [Trial(link, kernel, values) for link in fresh]
        # A first contest that is also the last has nothing else to go on, so it gives up on no rival.
        margin = 0.0 if not self._precise else _RIVAL_MARGIN if incumbent else np.inf
        name = incumbent.name if incumbent else None
        most = (_FINALISTS_SITES if self._precise else _PLANNING_SITES) + self.solver.extra_sites(len(unit))
        screen = partial(promising_trends, self._warps, family.exact, guessing) if trends else None
        trials = (
            race(entries, vectors, unit, family, order, name, margin, most, screen, challenge) or entries[:1]
        )
        whole = trials[0].pseudo_observations is not None and len(trials[0].pseudo_observations[0]) == len(
            unit
        )
        return trials if whole else [replace(trial, pseudo_observations=None) for trial in trials]

    def adopt(self, trial: Trial) -> "LinkedGP":
        """Take a trial's link and hyperparameters."""
        link = trial.link
        self._write("link_parameters", [LINKS[link.name].code, link.offset, link.scale, *link.errors])
        self._write("output_scaling", [trial.center, trial.scale or 1.0])
        self.start_from(trial.values, trial.trend)
        self.stand_ins = (
            self.stand_ins[:0]
            if trial.pseudo_observations is None
            else torch.stack(trial.pseudo_observations, 1)
        )
        return self

    def _trial(self) -> Trial:
        center, scale = self._read("output_scaling")
        warm = (self.stand_ins[:, 0], self.stand_ins[:, 1]) if len(self.stand_ins) else None
        return Trial(self.link, "own", self._vector.read(), center, scale, warm, trend=self.trend_module)

    def _fit(self, data: Data, fresh: bool) -> None:
        trial = self._trial()
        if (
            self._wanted == "auto"
            or self._read("link_parameters")[0] == _UNFITTED
            or not trial.link.spans(self._thresholds)
        ):
            trial = self.race({"own": self._vector}, "own", trial.values)[0]
            trial = replace(trial, trend=self.trend_module)
        else:
            self.fit_noise()
        (better,) = improve(
            [trial], self._vector, data.unit, self._observe(), tolerance=self.patience.tolerance
        )
        self._just_fitted = better.evidence > -np.inf
        self.adopt(better if self._just_fitted else trial)

    def _likelihood(self, data: Data) -> Linked:
        warm = self.stand_ins[:, 0], self.stand_ins[:, 1]
        # For planning, the pseudo-observations that a fit to this very design left are close enough.
        mismatch = 0.05 if self._precise else np.inf if self._just_fitted else 0.2
        return Linked(self._observe(), [self.link], warm, mismatch, self.output_scaling.view(2, 1, 1))

    def _infer(self, prior: Prior) -> Surrogate:
        likelihood = self._likelihood(data := self._data())
        return LatentSurrogate(likelihood.links[0], likelihood.family, *self._solved(prior, data, likelihood))

    def in_words(self) -> str:
        noise = self._observe().words if self.learns_noise or self._exact else "the noise that was given"
        return f"{LINKS[self.link.name].words}{self._trend_words()}, with {noise}"


def _alike_sites(design: Design, layout: Layout, reference: Tensor) -> tuple[Array, Array, Array]:
    """With few replicates: the means, sums of squares and degrees of freedom of groups of sites instead.

    A GP on the outputs' ranks, which suits any link, puts the sites in order. A group is a run of them
    over which the outputs do not rise.
    """
    scores = ndtri(rankdata(design.means) / (len(design) + 1))
    pilot = ReplicatedGP(like(design.sites, reference), scores, bounds=layout, kernel="matern52")
    predicted = left_out(pilot.fit().surrogate()).mean[locate(pilot.design.sites, design.sites)]
    design = design.take(np.argsort(predicted))
    runs = isotonic_regression(design.means, weights=design.counts)
    starts = runs.blocks[:-1]
    squares = np.add.reduceat(design.sum_squares + design.counts * (design.means - runs.x) ** 2, starts)
    return runs.x[starts][squares > 0], squares[squares > 0], runs.weights[squares > 0] - 1
