"""A family behind a link, by expectation propagation."""

import math
from functools import cached_property

import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch.models.inference.evidence import Evidence, gaussian_evidence
from adabatch.models.inference.propagation import Propagation, StandIns
from adabatch.models.likelihoods.base import Likelihood, Solution
from adabatch.models.likelihoods.family import Family
from adabatch.models.priors.hyperparameters import Linearization
from adabatch.models.priors.links import Link
from adabatch.models.solvers.dense import Solver

# A jump is a latent GP of boundless variance; held back, the lengthscales would shrink in its place.
_MOST_SIGNAL = 1e6
_SWEEPS, _FINAL_SWEEPS = 15, 40


class Linked(Likelihood):
    """Propagation starts from the `warm` stand-ins, and ends once moments agree to within `mismatch` sds.

    Attributes:
        last: The prior that `evidence` saw last, and the log evidence that it found.
    """

    last: tuple[Linearization, float]

    def __init__(self, family: Family, link: Link, warm: StandIns | None, mismatch: float) -> None:
        self.family, self.link, self._warm, self._mismatch = family, link, warm, mismatch

    @cached_property
    def sites(self) -> Propagation:
        return Propagation(self.family, self.link, self._warm)

    @cached_property
    def scaling(self) -> tuple[float, float]:
        """The centre and the scale that standardise the latent values."""
        start = self.sites.start
        return start.mean().item(), 1.0 if self.family.natural_scale else start.std(
            correction=0
        ).item() or 1.0

    def signal_range(self, sites: int) -> tuple[float, float]:
        return super().signal_range(sites)[0], _MOST_SIGNAL

    def _latent(self, prior: Linearization) -> tuple[Tensor, Tensor, float]:
        center, scale = self.scaling
        return prior.mean * scale + center, prior.covariance * scale**2, scale**2

    def evidence(self, prior: Linearization, own: Array) -> Evidence:
        sites, (center, scale) = self.sites, self.scaling
        rest = sites.run(*self._latent(prior), _SWEEPS, self._mismatch) - len(prior.mean) * math.log(scale)
        known = sites.solved and (sites.solved[0].div_(scale), sites.solved[1].mul_(scale**2))
        found = gaussian_evidence(
            prior, (sites.targets - center) / scale, sites.noise / scale**2, False, known
        )
        # A propagation that has not converged can claim any evidence.
        value = found.value + rest
        self.last = prior, value if sites.settled and math.isfinite(value) else -math.inf
        return found._replace(value=self.last[1])

    def relevel(self) -> None:
        """Take a step in the link's fitted ends, under the last prior."""
        link = self.sites.releveled(*self._latent(self.last[0]))
        self.sites = Propagation(self.family, link, (self.sites.targets, self.sites.noise))

    def solve(self, unit: Tensor, mean: Tensor, covariance: Tensor, solver: Solver) -> Solution:
        family, (center, scale) = self.family, self.scaling
        found = mean.new_zeros(len(mean), 2)
        if self._warm is not None:
            found[: len(self._warm[0])] = torch.stack(self._warm, 1)
        # A site is matched to those of its own part alone; the posterior then takes them all.
        for part in solver.parts(unit):
            sites = Propagation(family[part], self.link, (found[part, 0], found[part, 1]))
            prior = mean[part] * scale + center, covariance[part[:, None], part].mul_(scale**2)
            sites.run(*prior, scale**2, _FINAL_SWEEPS, self._mismatch)
            found[part] = torch.stack([sites.targets, sites.noise], 1)
        targets, noise = (found[:, 0] - center) / scale, found[:, 1] / scale**2
        factor = solver.factorize(covariance, noise)
        return Solution(factor.solve(targets - mean), noise, factor, noise * family.counts, family.noise)
