"""A family behind a link, by expectation propagation."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.evidence import Evidence, Linearization, gaussian_evidence
from adabatch.core.kernels import Prior
from adabatch.models.inference.propagation import Propagation, StandIns
from adabatch.models.likelihoods.base import Likelihood, Solution
from adabatch.models.likelihoods.family import Family
from adabatch.models.priors.links import Link
from adabatch.models.solvers.dense import Solver

# A jump is a latent GP of boundless variance; held back, the lengthscales would shrink in its place.
_MOST_SIGNAL = 1e6
_SWEEPS, _FINAL_SWEEPS = 15, 40


class Linked(Likelihood):
    """Propagation starts from the `warm` pseudo-observations, until moments agree to `mismatch` sds.

    With several links, `evidence` takes a batch of priors, one for each.

    Attributes:
        last: The prior that `evidence` saw last, and the log evidence that it found for each link.
    """

    last: tuple[Linearization, Array]

    def __init__(
        self,
        family: Family,
        links: Sequence[Link],
        warm: StandIns | None,
        mismatch: float,
        scaling: Tensor | None = None,
    ) -> None:
        """`scaling` is as for `Propagation`; by default it follows from the sites."""
        self.family, self.links = family, links
        self._warm, self._mismatch, self._scaling = warm, mismatch, scaling

    @cached_property
    def sites(self) -> Propagation:
        return Propagation(self.family, self.links, self._warm, self._scaling)

    def signal_range(self, sites: Any) -> tuple[Any, float]:
        return super().signal_range(sites)[0], _MOST_SIGNAL

    def evidence(self, prior: Linearization, own: Array) -> Evidence:
        sites, mean = self.sites, prior.mean
        rest = sites.run(mean, prior.covariance, _SWEEPS, self._mismatch)
        targets, noise = sites.targets.view_as(mean), sites.noise.view_as(mean)
        found = gaussian_evidence(prior, targets, noise, False, sites.solved, rest)
        # A propagation that has not converged can claim any evidence.
        self.last = prior, np.where(sites.settled & np.isfinite(found.value), found.value, -np.inf)
        return found._replace(value=self.last[1].reshape(mean.shape[:-1])[()])

    def relevel(self) -> None:
        """Take a step in the links' fitted ends, under the last prior."""
        sites, prior = self.sites, self.last[0]
        links = sites.releveled(prior.mean, prior.covariance)
        self.sites = Propagation(self.family, links, sites.pseudo_observations, sites.scaling)

    def solve(self, prior: Prior, unit: Tensor, solver: Solver) -> Solution:
        family, mean, warm = self.family, prior.mean(unit), unit.new_zeros(2, len(unit))
        if self._warm is not None:
            warm[:, : len(self._warm[0])] = torch.stack(self._warm)
        scaling = self.sites.scaling if self._scaling is None else self._scaling
        center, scale = scaling.flatten()
        targets, noise = (warm[0] - center) / scale, warm[1] / scale.square()
        # A site is matched to those of its own part alone; the posterior then takes them all.
        for part in solver.parts(unit) if self._mismatch < np.inf else ():
            sites = Propagation(family[part], self.links, (warm[0, part], warm[1, part]), scaling)
            within = unit[part]
            sites.run(mean[part], prior.covariance(within, within), _FINAL_SWEEPS, self._mismatch)
            targets[part], noise[part] = sites.targets[:, 0], sites.noise[:, 0]
        factor = solver.factorize(prior, unit, noise)
        return Solution(factor.solve(targets - mean), noise, factor, noise * family.counts, family.noise)
