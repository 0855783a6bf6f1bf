"""How far replicates at a point would cut its own chance of being misclassified."""

from collections.abc import Callable

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from adabatch._checks import number
from adabatch.acquisition.base import LookingAhead, PointwiseAcquisition, Weight
from adabatch.acquisition.reading import checked_noise
from adabatch.core.criteria import log_gsur
from adabatch.core.tensors import Each
from adabatch.models.likelihoods.noise import NoiseVariance


class GradientSUR(PointwiseAcquisition, LookingAhead):
    """`Φ(-|m|/s) - Φ(-|m|/s')`, where `s'` follows `replicates` more outputs."""

    def __init__(
        self,
        model: Model,
        replicates: float = 1,
        threshold: float = 0.0,
        noise_variance: NoiseVariance = None,
        weight: Weight = None,
        X_pending: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        """`noise_variance` is that of one replicate, in the outputs' units; `None` asks the model."""
        super().__init__(model, threshold, weight, X_pending, posterior_transform)
        self.replicates = number(replicates, "replicates", above=0)
        self.noise_variance = checked_noise(noise_variance, self.reading)

    def _ahead(self, X: Tensor, mean: Tensor, sd: Tensor) -> Callable[[Each], Tensor]:
        noise = self.reading.noise(self.noise_variance, self.threshold, X, mean, sd.square())
        m, log_density = mean - self.level, self.density(X).log()
        return lambda replicates: log_gsur(m, sd, noise, replicates) + log_density

    def ahead(self, X: Tensor) -> Callable[[Tensor], Tensor]:
        return self._ahead(X, *self.marginals(X))

    def utility(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        return self._ahead(X, mean, sd)(self.replicates)
