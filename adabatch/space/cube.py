"""The map between the user's units and the unit cube on which models and gradient searches work."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Cube:
    """Takes the box from `low` to `low + width` to the unit cube."""

    low: Tensor
    width: Tensor

    @classmethod
    def of(cls, bounds: Tensor) -> "Cube":
        return cls(bounds[0].clone(), bounds[1] - bounds[0])

    def unit(self, x: Tensor) -> Tensor:
        return (x - self.low) / self.width

    def point(self, unit: Tensor) -> Tensor:
        return torch.addcmul(self.low, unit, self.width)
