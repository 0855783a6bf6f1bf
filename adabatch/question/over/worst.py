"""The worst that a column's mean is over the conditions, design by design.

Where that worst lies is itself unknown, so it is worse than the fit's own worst: wherever the fit errs, some
place errs the bad way. Its law is therefore that of the worst of joint draws, at the places that could be it.
"""

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.tensors import like, to_numpy
from adabatch.question.over.integrals import PAIRS, STRETCH, Integral, Nodes, Summary
from adabatch.space.measure import sobol

# So many nodes span the conditions. Of those, so many are rivals for the worst, in so many joint draws.
_NODES, _RIVALS, _DRAWS = 160, 32, 400
# Designs that are drawn together. Their draws cost the cube of their rivals.
_TOGETHER = 10
# The fit's own worst is then sought by so many tries at each of these distances on the unit cube.
_TRIES, _REACHES = 24, (0.3, 0.15, 0.05)
# The worst often lies on a face, so the nodes reach this far past each, and are drawn back.
_PAST = 0.1
_QUANTILES = ndtr([-STRETCH, 0, STRETCH])


class Worst(Integral):
    """The lowest mean if the `level` is a floor, and otherwise the highest."""

    @torch.no_grad()
    def summary(
        self, designs: Array, count: int, rng: np.random.Generator, at_level: bool = False
    ) -> Summary:
        """Conditions of no more than `count` values are all tried."""
        tensor = like(designs, self.conditions.reference)
        listed = self.conditions.size <= count
        return Summary.joined(
            [self._summary(self._candidates(part, listed, rng), rng) for part in tensor.split(_TOGETHER)]
        )

    def _candidates(self, designs: Tensor, listed: bool, rng: np.random.Generator) -> Nodes:
        n = len(designs)
        if listed:
            values = self.conditions.listed[0].expand(n, -1, -1)
        else:
            width = self.conditions.width
            even = (sobol(_NODES, width, rng) + rng.random((n, 1, width))) % 1
            unit = like(((1 + 2 * _PAST) * even - _PAST).clip(0, 1), designs)
            values = self.conditions.spanning(
                torch.cat([unit, self._worst_by_the_mean(designs, unit, rng)], 1)
            )
        return self._at(designs, values, torch.ones_like(values[..., 0]))

    def _worst_by_the_mean(self, designs: Tensor, unit: Tensor, rng: np.random.Generator) -> Tensor:
        """`n x 1 x m` places on the unit cube, improved from the worst of `n x N x m`."""

        def worst_of(unit: Tensor) -> Tensor:
            nodes = self._at(
                designs, self.conditions.spanning(unit), torch.ones_like(unit[..., 0]), doubt=False
            )
            return unit.take_along_dim(self._margins(nodes, nodes.mean, 0).argmin(1)[:, None, None], 1)

        worst = worst_of(unit)
        # Each further condition takes one more pass.
        for reach in np.repeat(_REACHES, min(unit.shape[2], 4)):
            steps = like(reach * rng.standard_normal((len(unit), _TRIES, unit.shape[2])), unit)
            worst = worst_of(torch.cat([worst, (worst + steps).clamp(0, 1)], 1))
        return worst

    def _summary(self, nodes: Nodes, rng: np.random.Generator) -> Summary:
        margins = self._margins(nodes, nodes.mean, 0)
        moved = [self._margins(nodes, nodes.mean + way * nodes.sd, way) for way in (-1, 1)]
        sd = (moved[1] - moved[0]).abs().clamp_min(1e-150) / 2

        # Rivals are drawn by the root of their chance to pass the fit's worst, so that they spread.
        least, place = margins.min(1, keepdim=True)
        odds = 0.5 * torch.special.log_ndtr(((least - margins) / sd).clamp_min(-1e3))
        odds = (odds + like(rng.gumbel(size=odds.shape), odds)).scatter(1, place, torch.inf)
        rivals = odds.topk(min(_RIVALS, odds.shape[1])).indices
        points = nodes.points.take_along_dim(rivals[..., None], 1)

        errors = sd.gather(1, rivals)[..., None] * self._scores(points, rng)
        worst, which = (margins.gather(1, rivals)[..., None] + errors).min(1)
        quantiles = worst.quantile(like(_QUANTILES, worst), dim=1)
        figures = (float(self.latent(self.level.threshold)) + self.level.sign * quantiles).sort(0).values

        # The draws' worst places are where calls should go.
        pairs = points.take_along_dim(which[:, :PAIRS, None], 1)
        centre = nodes.conditions.take_along_dim(place[..., None], 1)[:, 0]
        ones = torch.ones_like(figures[1])
        return Summary(figures, ones, 0 * ones, nodes.noise[:, 0], centre, pairs)

    def _scores(self, points: Tensor, rng: np.random.Generator) -> Tensor:
        """`n x K x draws` joint errors at `n x K` points, in sds. Points that are the same err alike."""
        distinct, place = np.unique(to_numpy(points.flatten(0, 1)), axis=0, return_inverse=True)
        scores = self.posterior.scores(distinct, _DRAWS, rng).mT
        return scores[torch.as_tensor(place.ravel(), device=scores.device)].view(*points.shape[:2], -1)
