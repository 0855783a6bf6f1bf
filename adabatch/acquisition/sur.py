"""Criteria of how far replicates at a point would cut its own chance of being misclassified."""

from botorch.models.model import Model
from torch import Tensor

from adabatch._checks import number
from adabatch.acquisition.base import (
    LevelSetAcquisition,
    PointwiseAcquisition,
    Weight,
    from_log,
    replicate_noise,
    single_points,
)
from adabatch.core.criteria import log_absur, log_gsur
from adabatch.models.likelihoods.noise import NoiseVariance


class GradientSUR(PointwiseAcquisition):
    """`Φ(-|m|/s) - Φ(-|m|/s')`, where `s'` follows `replicates` more outputs. Takes `batch x 1 x d`."""

    def __init__(
        self,
        model: Model,
        replicates: float = 1,
        threshold: float = 0.0,
        noise_variance: NoiseVariance = None,
        weight: Weight = None,
        X_pending: Tensor | None = None,
    ) -> None:
        """`noise_variance` is that of one replicate, in the outputs' units; `None` asks the model."""
        super().__init__(model, threshold, weight, X_pending)
        self.replicates = number(replicates, "replicates", above=0)
        self.noise = replicate_noise(model, noise_variance, self.threshold)

    def utility(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        noise = self.noise(X.unsqueeze(-2)).squeeze(-1)
        return log_gsur(mean - self.level, sd, noise, self.replicates) + self.density(X).log()


class AdaptiveBatchSUR(LevelSetAcquisition):
    """`GradientSUR` per unit of cost, `r·simulation_cost + overhead`.

    Takes `batch x 1 x (d + 1)`, with the replicates `r` last; they need not be whole.
    """

    def __init__(
        self,
        model: Model,
        simulation_cost: float = 0.01,
        overhead: float = 0.5,
        threshold: float = 0.0,
        noise_variance: NoiseVariance = None,
        weight: Weight = None,
        X_pending: Tensor | None = None,
    ) -> None:
        """`noise_variance` is that of one replicate, in the outputs' units; `None` asks the model."""
        super().__init__(model, threshold, weight, X_pending)
        self.simulation_cost = number(simulation_cost, "simulation_cost", at_least=0)
        self.overhead = number(overhead, "overhead", at_least=0)
        if not self.simulation_cost + self.overhead:
            raise ValueError("simulation_cost and overhead are both 0: one must be positive.")
        self.noise = replicate_noise(model, noise_variance, self.threshold)

    def log_value(self, X: Tensor, mean: Tensor, sd: Tensor, replicates: Tensor) -> Tensor:
        """The logarithm at `batch x d` points with these marginals. `replicates` broadcasts with `batch`."""
        noise = self.noise(X.unsqueeze(-2)).squeeze(-1)
        value = log_absur(mean - self.level, sd, noise, replicates, self.simulation_cost, self.overhead)
        return value if self.weight is None else value + self.density(X).log()

    def forward(self, X: Tensor) -> Tensor:
        """The `batch` values at `batch x 1 x (d + 1)` points."""
        points = single_points(X)
        sites = points[..., :-1]
        return from_log(self.log_value(sites, *self.marginals(sites), points[..., -1]))
