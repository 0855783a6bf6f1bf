"""The quasi-likelihood, which needs only the variance as a function of the mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from adabatch.core.tensors import like
from adabatch.models.likelihoods.family import Family
from adabatch.models.likelihoods.variance_law import VarianceLaw

_CELLS = 300


@dataclass(frozen=True)
class Integrated:
    """Integrals of a law from the threshold to any mean. They are exact for the law made a fine staircase."""

    law: VarianceLaw
    reference: Tensor

    @cached_property
    def _cells(self) -> tuple[Tensor, Tensor, Tensor]:
        """The inner edges; each cell's edge nearer the threshold; and the integrands and integrals there."""
        law = self.law
        steps = law.margin * np.sinh(np.linspace(0, 24, _CELLS))
        marks = np.concatenate([[0.0], law.low - law.threshold + steps, law.high - law.threshold - steps])
        edges = like(np.unique(marks), self.reference)
        zero = int((edges < 0).sum())
        inverse = 1 / law(law.threshold + (edges[1:] + edges[:-1]) / 2)
        parts = torch.stack([inverse, inverse * (edges[1:] + edges[:-1]) / 2, inverse.sqrt()]) * edges.diff()
        # Summing outward from the threshold keeps its precision where it matters.
        below, above = -parts[:, :zero].flip(1).cumsum(1).flip(1), parts[:, zero:].cumsum(1)
        totals = torch.cat([below, parts.new_zeros(3, 1), above], 1)
        near = torch.arange(len(inverse), device=edges.device)
        near = near + (near < zero)
        return edges[1:-1], edges[near], torch.cat([inverse[None], totals[:, near]])

    def _locate(self, mean: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        inner, starts, table = self._cells
        gap = mean - self.law.threshold
        cell = torch.searchsorted(inner, gap.detach().contiguous())
        return gap, starts[cell], cell, table

    def quasi(self, outputs: Tensor, mean: Tensor) -> Tensor:
        """`∫(output - t)/V(t) dt` from the threshold to `mean`: a log likelihood, up to a constant."""
        law = self.law
        if law.constant:
            return (outputs - mean).square() * (-0.5 / law.level)
        (gap, start, cell, table), own = self._locate(mean), outputs - law.threshold
        within = (gap - start) * (own - (gap + start) / 2) * table[0][cell]
        return own * table[1][cell] - table[2][cell] + within

    def stabilized(self, mean: Tensor) -> Tensor:
        """`∫dt/√V(t)`: the scale on which one replicate has unit variance."""
        if self.law.constant:
            return mean / self.law.level**0.5
        gap, start, cell, table = self._locate(mean)
        return table[3][cell] + (gap - start) * table[0][cell].sqrt()


@dataclass(frozen=True)
class Quasi(Family):
    """It targets the mean, whatever the noise's shape."""

    law: Integrated
    #: Whether any site only shows its side.
    censored: bool

    @property
    def words(self) -> str:
        return (
            "no noise"
            if self.exact
            else "one noise level"
            if self.law.law.constant
            else "noise that follows the mean"
        )

    def variance(self, mean: Tensor) -> Tensor:
        return self.law.law(mean)

    def stabilized(self, mean: Tensor) -> Tensor:
        return self.law.stabilized(mean)

    @cached_property
    def _peaks(self) -> Tensor:
        return self.law.quasi(self.means, self.means)[:, None]

    def log_likelihood(self, mean: Tensor) -> Tensor:
        logs = self.weights[:, None] * (self.law.quasi(self.means[:, None], mean) - self._peaks)
        if not self.censored:
            return logs
        past = log_ndtr((mean - self.means[:, None]) * (self.sides / self.errors)[:, None])
        return torch.where(self.sides[:, None] == 0, logs, past)
