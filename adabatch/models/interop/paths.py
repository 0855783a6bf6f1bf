"""BoTorch's pathwise sampling, which reads a model's parts and so must be shown the scaling."""

import copy
from typing import Any

from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.sampling.pathwise.utils import get_output_transform
from botorch.settings import validate_input_scaling

from adabatch.models.base import SiteGP
from adabatch.models.solvers.cholesky import NOISE_FLOOR


def _paths(draw: Any, model: SiteGP, **options: Any) -> Any:
    """Draw from the stock model that has the same prior and posterior, and map to the user's units."""
    surrogate = model.surrogate()
    cube = surrogate.scaling.cube
    with validate_input_scaling(False):
        stock = SingleTaskGP(
            cube.unit(surrogate.sites),
            surrogate.site_targets()[:, None],
            (surrogate.solution.noise + NOISE_FLOOR)[:, None],
            covar_module=copy.deepcopy(model.covar_module),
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
