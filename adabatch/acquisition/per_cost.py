"""Criteria of a point and its replicates together."""

from collections.abc import Callable
from typing import Any

from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from adabatch._checks import number
from adabatch.acquisition.base import LevelSetAcquisition, LookingAhead, Weight
from adabatch.acquisition.sur import GradientSUR
from adabatch.core.criteria import per_cost
from adabatch.models.likelihoods.noise import NoiseVariance


class GainPerCost(LevelSetAcquisition):
    """A criterion that looks ahead, over `r·simulation_cost + overhead`. A loss is multiplied by that.

    Takes `batch x q x (d + 1)`, with the replicates `r` last; they need not be whole. Each point counts for
    what it adds to the pending points and those before it.
    """

    def __init__(self, criterion: Any, simulation_cost: float = 0.01, overhead: float = 0.5) -> None:
        """`criterion` is built already. Its own `replicates` serve only pending points without `r`."""
        if isinstance(criterion, type):
            raise TypeError(
                f"criterion must be built already, as in GainPerCost({criterion.__name__}(model, ...))."
            )
        if not (isinstance(criterion, LookingAhead) and isinstance(criterion, LevelSetAcquisition)):
            raise UnsupportedError(
                f"{type(criterion).__name__} does not look ahead, so it cannot weigh replicates. Take "
                "GradientSUR, IntegratedSUR, TargetedIMSE, TruVar, MILE or EAVC."
            )
        pending = criterion.X_pending
        super().__init__(criterion.model, criterion.threshold, None, None, criterion.posterior_transform)
        self.criterion: Any = criterion
        self.logarithmic = criterion.logarithmic
        self.set_X_pending(pending)
        self.simulation_cost = number(simulation_cost, "simulation_cost", at_least=0)
        self.overhead = number(overhead, "overhead", at_least=0)
        if not self.simulation_cost + self.overhead:
            raise ValueError("simulation_cost and overhead are both 0: one must be positive.")

    def at_sites(self, X: Tensor) -> Callable[[Tensor], Tensor]:
        """From the `batch x q` replicates at `batch x q x d` sites, to the `batch` scores."""
        criterion, own = self.criterion, (self.criterion.X_pending, self.criterion.threshold)
        criterion.X_pending, criterion.threshold = self.X_pending, self.threshold
        try:
            gains = criterion.ahead(X)
        finally:
            criterion.X_pending, criterion.threshold = own

        def scores(replicates: Tensor) -> Tensor:
            cost = replicates * self.simulation_cost + self.overhead
            return self.total(per_cost(gains(replicates), cost, self.logarithmic))

        return scores

    def scores(self, X: Tensor) -> Tensor:
        return self.at_sites(X[..., :-1])(X[..., -1])


class AdaptiveBatchSUR(GainPerCost):
    """`GainPerCost` of `GradientSUR`: the paper's ABSUR."""

    def __init__(
        self,
        model: Model,
        simulation_cost: float = 0.01,
        overhead: float = 0.5,
        threshold: float = 0.0,
        noise_variance: NoiseVariance = None,
        weight: Weight = None,
        X_pending: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        """`noise_variance` is that of one replicate, in the outputs' units; `None` asks the model."""
        criterion = GradientSUR(model, 1, threshold, noise_variance, weight, X_pending, posterior_transform)
        super().__init__(criterion, simulation_cost, overhead)
