"""Fitting a kernel behind a link, and racing rivals by their evidence."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch.models.inference.optimizer import fit
from adabatch.models.inference.propagation import StandIns
from adabatch.models.likelihoods.family import Family
from adabatch.models.likelihoods.linked import Linked
from adabatch.models.priors.hyperparameters import StationaryVector, Vector
from adabatch.models.priors.links import Link
from adabatch.models.priors.trends import Trend, TrendVector

# These were set on `benchmarks/shapes.py` and, for time, on hartman6.
# The log evidence that a rival pays for a link, for each fitted end, for a trend and for each kernel.
_LINK_PRICE, _END_PRICE = 3.0, 1.5
_TREND_PRICE = 3.0
_KERNEL_PRICES = {"matern52": 1.0, "matern32": 2.0}
# Rivals are fitted only to within the first of these, and one that trails by the second has lost.
_CLOSE_ENOUGH, _CLEARLY = 0.3, 2.0
# In sds, of the moments at which a rival's propagation stops.
_MISMATCH = 0.15
# Propagation gives the evidence only to about this.
_ROUGHLY = 0.15
_FIRST_STEPS, _STEPS, _FINALISTS = 3, 25, 2
# Without noise a first look says little, as evidence swings by thousands with the lengthscales. The sinh is
# what resolves a contour among outputs of any range, and the rough link what survives a kink.
_FINALISTS_WITHOUT_NOISE = ("sinh", "rough")
# The first look is on a few sites, and the finalists are compared on more.
_FIRST_SITES, _SITES_PER_INPUT = 70, 10
# This leaves a quadratic trend in very many inputs twice as many sites as coefficients.
_LEAST_PER_INPUT = 4


@dataclass(frozen=True)
class Trial:
    """A link and a kernel's hyperparameters, fitted to some sites.

    Attributes:
        values: Of the kernel and the mean, for latent values standardised by `center` and `scale`.
        pseudo_observations: The targets and variances that stand for the sites.
        evidence: Minus infinity if the fit failed or did not converge.
    """

    link: Link
    kernel: str
    values: Array
    center: float = 0.0
    scale: float = 0.0
    pseudo_observations: StandIns | None = None
    evidence: float = -math.inf
    trend: Trend | None = None

    @property
    def price(self) -> float:
        """In log evidence, of what the plainest model lacks."""
        plain = self.link.name in ("identity", "probit")
        link = 0.0 if plain else _LINK_PRICE + _END_PRICE * sum(self.link.fits)
        return (
            link
            + _KERNEL_PRICES.get(self.kernel, 0.0)
            + (_TREND_PRICE * self.trend.parts if self.trend else 0.0)
        )

    @property
    def score(self) -> float:
        return self.evidence - self.price


def improve(
    trials: Sequence[Trial],
    vector: Vector,
    unit: Tensor,
    family: Family,
    steps: int = _STEPS,
    tolerance: float = 0.0,
    needed: float | None = None,
) -> list[Trial]:
    """Trials of one kernel after up to `steps` steps in their hyperparameters, and one in their links' ends.

    Several are fitted as one batch, without their pseudo-observations. `tolerance` and, in a race, the
    evidence `needed` end the search early, as for `maximize`.
    """
    links, warm = (
        [trial.link for trial in trials],
        trials[0].pseudo_observations if len(trials) == 1 else None,
    )
    likelihood = Linked(family, links, warm, _MISMATCH * (2 if steps == 1 else 1))
    tolerance = max(tolerance, 0.02 if likelihood.sites.all_pinned else _ROUGHLY)
    least = -math.inf if needed is None else needed
    starts = np.array([trial.values for trial in trials]) if len(trials) > 1 else trials[0].values
    values, none, _ = fit(vector, unit, likelihood, starts, tolerance, steps=steps, needed=least)
    if not np.array_equal(likelihood.last[0].values, values):
        likelihood.evidence(vector.linearize(values, unit), none)
    if (
        any(any(link.fits) for link in links)
        and not family.exact
        and steps > 1
        and likelihood.last[1].max() > least
    ):
        likelihood.relevel()
        # Only a rival needs its evidence anew. Any other fit is followed by a propagation anyway.
        if needed is not None or likelihood.sites.noise.isinf().any():
            likelihood.evidence(vector.linearize(values, unit), none)
    sites = likelihood.sites
    pseudo_observations = zip(*(part.split(len(unit)) for part in sites.pseudo_observations), strict=True)
    found = zip(
        trials,
        sites.links,
        np.atleast_2d(values),
        *sites.scaling[..., 0].tolist(),
        pseudo_observations,
        likelihood.last[1],
        strict=True,
    )
    return [
        Trial(link, trial.kernel, end, center, scale, own, float(evidence), trial.trend)
        for trial, link, end, center, scale, own, evidence in found
    ]


def race(
    entries: Sequence[Trial],
    vectors: Mapping[str, Vector],
    unit: Tensor,
    family: Family,
    order: Tensor,
    incumbent: str | None,
    margin: float,
    most: int,
    screen: Callable[[Tensor, Tensor, Tensor], list[Trend]] | None,
    challenge: bool = False,
) -> list[Trial]:
    """Look at the entries as one batch, fit the best few, and try the best with other kernels and a trend.

    A rival that fails or does not converge drops out. The others are returned, the highest score first.

    Args:
        order: The sites' indices, those that best tell rivals apart first.
        incumbent: The link chosen last, which is always a finalist. The entries start from its lengthscales.
        margin: A finalist is given up once it cannot come this close to the best.
        most: The sites that finalists are compared on, unless there are very many inputs.
        screen: From sites, targets and their noise variances, trends to race too.
        challenge: Stop if the identity leads at the first look, as no link will then beat it by far.
    """

    def attempt(trials: Sequence[Trial], steps: int, size: int, rivals: Sequence[Trial] = ()) -> list[Trial]:
        first, sites = trials[0], order[:size].sort().values
        needed = max((rival.score for rival in rivals), default=-math.inf) - margin + first.price
        if first.pseudo_observations is not None and len(first.pseudo_observations[0]) != len(sites):
            trials = [replace(trial, pseudo_observations=None) for trial in trials]
        vector: Any = vectors[first.kernel]
        vector = vector if first.trend is None else TrendVector(vector, first.trend)
        if len(trials) == 1 or isinstance(vector, StationaryVector):
            with suppress(ValueError, ArithmeticError, torch.linalg.LinAlgError, np.linalg.LinAlgError):
                return improve(trials, vector, unit[sites], family[sites], steps, _CLOSE_ENOUGH, needed)
        # One that fails must not take the others with it.
        return [found for trial in trials if len(trials) > 1 for found in attempt([trial], steps, size)]

    def ranked(trials: list[Trial]) -> list[Trial]:
        return sorted(
            (trial for trial in trials if trial.evidence > -math.inf), key=lambda trial: -trial.score
        )

    most = max(most, _LEAST_PER_INPUT * unit.shape[1])
    few = min(_FIRST_SITES + _SITES_PER_INPUT * unit.shape[1], most)
    looks = ranked(attempt(entries, 1 if incumbent else _FIRST_STEPS, few))
    if challenge and not family.exact and looks and looks[0].link.name == "identity":
        return looks[:1]
    close = looks[: _FINALISTS * (2 if margin == math.inf else 1)]
    seeded = {incumbent, *(_FINALISTS_WITHOUT_NOISE if family.exact else ())}
    close += [entry for entry in entries if entry.link.name in seeded - {trial.link.name for trial in close}]
    close = _with_plainest(close, entries[0]) if "rbf" in vectors else close
    trials: list[Trial] = []
    for trial in close:
        trials = ranked(trials + attempt([trial], _STEPS, most, trials))
    if trials:
        best = trials[0]
        for side in _other_kernels(best.kernel, list(vectors)):
            for kernel in side:
                other = ranked(attempt([replace(best, kernel=kernel)], _STEPS, most, trials))
                trials = ranked(trials + other)
                if other and other[0].score < best.score - _CLEARLY:
                    break  # The next would lose too.
    if screen is not None:
        plain = [trial for trial in trials if trial.link.name == "identity"]
        for trial in {trial.link.name: trial for trial in plain[:1] + trials[:1]}.values():
            assert trial.pseudo_observations is not None
            sites = unit[order[:most].sort().values]
            for trend in screen(sites, *trial.pseudo_observations):
                values = np.append(vectors[trial.kernel].fresh(), np.zeros(trend.degree))
                trials = ranked(trials + attempt([replace(trial, values=values, trend=trend)], _STEPS, most))
    return trials


def _with_plainest(finalists: list[Trial], first: Trial) -> list[Trial]:
    """The plainest model gains most from more sites, so it is always given its full chance."""
    if first.link.name != "identity":
        return finalists
    return [trial for trial in finalists if trial.link.name != "identity"] + [replace(first, kernel="rbf")]


def _other_kernels(kernel: str, kernels: list[str]) -> tuple[list[str], ...]:
    """Of `kernels` that run from smooth to rough: the smoother ones and the rougher, the nearest first."""
    place = kernels.index(kernel)
    return kernels[:place][::-1], kernels[place + 1 :]
