"""The way from a model's standardised values to the outputs' units, in the form that BoTorch looks for."""

from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from adabatch.core.tensors import for_matrices
from adabatch.models.interop.model import Normal
from adabatch.models.surrogate import Surrogate


class OutputUnits(OutcomeTransform):
    """For BoTorch's tools that compute on a model's parts, and then undo its `outcome_transform`."""

    def __init__(self, surrogate: Surrogate) -> None:
        super().__init__()
        self._surrogate = surrogate

    @property
    def _is_linear(self) -> bool:
        """BoTorch asks this to learn whether posteriors stay Gaussian. Ours do, also behind a link."""
        return True

    def forward(self, Y: Tensor, Yvar: Tensor | None = None, X: Any = None) -> tuple[Tensor, Tensor | None]:
        """Nothing: our models take their data in the outputs' units."""
        return Y, Yvar

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Any = None
    ) -> tuple[Tensor, Tensor | None]:
        model, scaling = self._surrogate, self._surrogate.scaling
        scale = for_matrices(scaling.scale)
        latent = Y * scale + for_matrices(scaling.center)
        sd = None if Yvar is None else model.output_moments(latent, Yvar.sqrt() * scale)[1]
        return model.linked(latent), None if sd is None else sd.square()

    def untransform_posterior(self, posterior: Any, X: Any = None) -> GPyTorchPosterior:
        if self._surrogate.batch_shape:
            raise UnsupportedError(
                "A batched model's posterior is in the outputs' units already. To cross-validate, build a "
                "model of each member."
            )
        scaling, normal = self._surrogate.scaling, posterior.distribution
        sd = normal.variance.clamp_min(torch.finfo(normal.mean.dtype).tiny).sqrt()
        mean, stretched = self._surrogate.output_moments(
            normal.mean * scaling.scale + scaling.center, sd * scaling.scale
        )
        ratio = stretched / sd
        covariance = normal.covariance_matrix * ratio[..., None] * ratio[..., None, :]
        return GPyTorchPosterior(Normal(mean, DenseLinearOperator(covariance)))
