"""BoTorch's pathwise sampling, which reads a model's parts and so must be shown the scaling."""

import copy
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths
from botorch.sampling.pathwise.features import FeatureMap
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.sampling.pathwise.utils import get_output_transform
from botorch.settings import validate_input_scaling
from gpytorch.kernels import AdditiveKernel
from torch import Tensor

from adabatch.core.linalg import NOISE_FLOOR
from adabatch.models.base import SiteGP


class _WithTrend(AdditiveKernel):
    """A named kernel, and then a trend."""


class _Features(FeatureMap):
    """BoTorch's random features of the first, and the trend's exact ones."""

    def __init__(self, kernel: _WithTrend, **options: Any) -> None:
        super().__init__()
        self.rest, self.trend = GenKernelFeatures(kernel.kernels[0], **options), kernel.kernels[1]
        self.batch_shape, self.input_transform, self.output_transform = self.rest.batch_shape, None, None
        self.num_outputs = self.rest.num_outputs + len(self.trend.features(self.trend.moments[0]))

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([self.rest(x), self.trend.features(x)], -1)


@GenKernelFeatures.register(_WithTrend)
def _features(kernel: _WithTrend, **options: Any) -> _Features:
    return _Features(kernel, **options)


def _paths(draw: Any, model: SiteGP, **options: Any) -> Any:
    """Draw from the stock model that has the same prior and posterior, and map to the user's units."""
    surrogate = model.surrogate()
    cube = surrogate.scaling.cube
    kernel = (
        model.covar_module
        if model.trend_module is None
        else _WithTrend(model.covar_module, model.trend_module)
    )
    with validate_input_scaling(False):
        stock = SingleTaskGP(
            cube.unit(surrogate.sites),
            surrogate.site_targets()[..., None],
            (surrogate.solution.noise + NOISE_FLOOR)[..., None],
            covar_module=copy.deepcopy(kernel),
            mean_module=copy.deepcopy(model.mean_module),
            outcome_transform=None,
        )
    paths = draw(stock.eval(), **options)
    paths.input_transform, paths.output_transform = cube.unit, get_output_transform(model)
    return paths


@DrawMatheronPaths.register(SiteGP)
def _posterior_paths(model: SiteGP, **options: Any) -> Any:
    return _paths(draw_matheron_paths, model, **options)


@DrawKernelFeaturePaths.register(SiteGP)
def _prior_paths(model: SiteGP, **options: Any) -> Any:
    return _paths(draw_kernel_feature_paths, model, **options)
