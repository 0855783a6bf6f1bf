"""What a likelihood gives the fitting loop, and what it gives a posterior."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.evidence import Evidence, Linearization
from adabatch.core.kernels import Prior
from adabatch.core.posterior import Factor
from adabatch.models.likelihoods.noise import Noise
from adabatch.models.solvers.dense import Solver


@dataclass(frozen=True)
class Solution:
    """A model's inference at its `k` sites, in standardised units.

    Attributes:
        weights: The `factor`'s solve of the sites' means less the prior's.
        noise: The variance of each site's mean, or its Gaussian equivalent.
        factor: Of `K + diag(noise)`.
        replicate_noise: The look-ahead variance of one more replicate at each site.
        replicate: The noise of one replicate anywhere.
        gaussian: Whether `noise` is `replicate_noise` over the counts.
    """

    weights: Tensor
    noise: Tensor
    factor: Factor
    replicate_noise: Tensor
    replicate: Noise
    gaussian: bool = True

    @cached_property
    def coefficients(self) -> Tensor:
        """The posterior mean is the prior's plus `k(x, factor.basis) @ coefficients`."""
        return self.factor.coefficients(self.weights)


class Likelihood(ABC):
    """What the outputs at `k` sites say of the GP's standardised values there.

    Attributes:
        start: Its own `... x m` hyperparameters, from which a fit starts.
        limits: Their `... x m x 2` bounds.
    """

    start: Array = np.empty(0)
    limits: Array = np.empty((0, 2))

    def signal_range(self, sites: Any) -> tuple[Any, float]:
        """Bounds on the prior's variance.

        Noisy means cannot rule out a signal of about the lower one. A fit that did would be flat and
        certain, and no scheme would then look for what the noise hid.
        """
        return 2 / np.sqrt(sites), 1e4

    def restart(self) -> None:  # noqa: B027
        """A search begins. In a batch, the one before went on for as long as any member needed."""

    @abstractmethod
    def evidence(self, prior: Linearization, own: Array) -> Evidence:
        """Its derivatives are in the prior's hyperparameters, and then in its `own`."""

    @abstractmethod
    def solve(self, prior: Prior, unit: Tensor, solver: Solver) -> Solution:
        """Infer the GP at the sites, which are on the unit cube."""
