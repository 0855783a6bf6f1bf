"""How far a link's plateau may be from flat.

Far out on a plateau the latent GP is sure, whatever the outputs there do. So a second GP, outside the link,
takes their residuals. It can carry the mean through a threshold nearby.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from adabatch.core.posterior import Scaling
from adabatch.models.doubt.residual import MOST_SITES, Residual, residual_gp
from adabatch.models.doubt.terms import Marginals
from adabatch.models.latent import LatentSurrogate
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.thresholds import Thresholds

# These were set on seeds 0 to 199 of `benchmarks/family.py`.
# The plateau's own sd is any of these shares of that of the sites' means, until its outputs say otherwise.
_HEIGHTS = (0.003, 0.01, 0.03, 0.1, 0.3)
# A mean has reached a plateau within this share of that sd.
_REACHED = 0.2


@dataclass(frozen=True)
class Plateau(Residual):
    """The floor (`side` -1) or the ceiling (1) beyond a latent `threshold`. Its GP is in output units."""

    model: LatentSurrogate
    threshold: float
    side: int

    name = "plateau"

    def _flatness(self, at: Marginals) -> tuple[Tensor, Tensor]:
        return _flatness(self.model, at.mean, self.threshold, self.side, self.residual.scaling.scale)

    def reach(self, at: Marginals) -> Tensor:
        """It holds only as far as the threshold. Beyond that the link is steeper, and would magnify it."""
        flatness, slope = self._flatness(at)
        return torch.where(flatness > 0, flatness / slope, 0.0)

    def output_sd(self, at: Marginals) -> Tensor:
        return self.scaled_sd(at, self._flatness(at)[0])


def _flatness(
    model: LatentSurrogate, latent: Tensor, threshold: float, side: int, spread: float
) -> tuple[Tensor, Tensor]:
    """From 0 at the threshold to 1 where the link is flat; and the link's mean slope between the two.

    A change in the mean counts on the latent scale as that change over this slope. Where the plateau lies at
    the threshold itself, a mean that has all but reached it is on it too, on either side.
    """
    link, gap, step = model.link, latent - threshold, 1e-4 * model.scaling.scale
    mean, above, below, level = link(torch.stack([latent, latent + step, latent - step, latent - gap]))
    local = (above - below) / (2 * step)
    slope = torch.where(gap.abs() > step, (mean - level) / gap, local)
    beyond = (1 - local / slope) * (side * gap > step)
    reached = 1 - (link.ends[side > 0] - mean).abs() / (_REACHED * spread)
    return torch.where(slope > 0, torch.maximum(beyond, reached).clamp(0, 1), 0.0), slope


def plateaus(model: Surrogate, thresholds: Thresholds) -> list[Plateau]:
    """One for each fitted end of the model's link. `thresholds` are on the latent scale."""
    if not isinstance(model, LatentSurrogate) or not any(model.link.fits):
        return []
    # An edge of a band that lies past an end of the link is out of the latent GP's reach.
    (floor, ceiling), slack = model.link.ends, 1e-9 * model.link.scale
    reached = [edge for edge in thresholds if floor + slack < model.output(edge) < ceiling - slack]
    thresholds = Thresholds(min(reached), max(reached)) if reached else thresholds
    family, found = model.family, []
    scaling = Scaling(model.scaling.cube, 0.0, family.means.std(correction=0).item() or model.link.scale)
    # A posterior that counts on calls in flight has sites besides.
    index = family.counts.argsort(descending=True, stable=True)[: 3 * MOST_SITES]
    latent = model.mean(model.sites[index])
    for side, threshold, fitted in zip((-1, 1), thresholds, model.link.fits, strict=True):
        if not fitted:
            continue
        flatness = _flatness(model, latent, threshold, side, scaling.scale)[0] * (family.sides[index] == 0)
        if len(on := (flatness > 0.5).nonzero()[:MOST_SITES, 0]):
            sites, own, scale = model.sites[index[on]], family[index[on]], scaling.scale * flatness[on]
            mean, spread = model.output_moments(*model.marginals(sites))
            noise = own.variance(mean) / own.weights + spread.square()
            residual = residual_gp(sites, (own.means - mean) / scale, noise / scale**2, scaling, _HEIGHTS)
            found.append(Plateau(0.0, residual, model, threshold, side))
    return found
