"""BoTorch's pathwise sampling, which reads a model's parts and so must be shown the scaling."""

import copy
from typing import Any

from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.settings import validate_input_scaling
from torch import Tensor
from torch.nn import Module

from adabatch.models.base import SiteGP
from adabatch.models.evidence import NOISE_FLOOR
from adabatch.models.linked import LinkedGP
from adabatch.models.links import Link


class _Linked(Module):
    """Takes standardised paths to the latent scale, and then through the link."""

    def __init__(self, to_latent: Any, link: Link) -> None:
        super().__init__()
        self.to_latent, self.link = to_latent, link

    def forward(self, values: Tensor) -> Tensor:
        return self.link(self.to_latent(values))


@DrawMatheronPaths.register(SiteGP)
def _draw_paths(model: SiteGP, **options: Any) -> Any:
    """Draw from the stock model that has the same posterior."""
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
    # A transform learns its moments from data: these three have just the centre and the scale.
    center, scale = model.output_scaling
    stock.outcome_transform = Standardize(1, min_stdv=0.0)
    stock.outcome_transform(center + scale * center.new_tensor([[-1], [0], [1]]))
    paths = draw_matheron_paths(stock.eval(), **options)
    paths.input_transform = cube.unit
    if isinstance(model, LinkedGP):
        paths.output_transform = _Linked(paths.output_transform, model.link)
    return paths
