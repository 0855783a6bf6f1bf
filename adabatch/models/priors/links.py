"""Rising maps from a latent GP to the mean of the outputs: `offset + scale·h(g)`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

_TINY = 1e-13
_LARGEST_EXPONENT = 150.0


class Shape(NamedTuple):
    """`h`, its inverse, and the ends of its range."""

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    low: float = -math.inf
    high: float = math.inf

    def mirrored(self) -> "Shape":
        return Shape(lambda g: -self.forward(-g), lambda u: -self.inverse(-u), -self.high, -self.low)


_IDENTITY = Shape(lambda g: g, lambda u: u)
_SINH = Shape(lambda g: g.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).sinh(), torch.asinh)
_EXP = Shape(lambda g: g.clamp_max(_LARGEST_EXPONENT).exp(), torch.log, 0.0)
_SOFTPLUS = Shape(
    lambda g: torch.nn.functional.softplus(g, threshold=36), lambda u: u + (-(-u).expm1()).log(), 0.0
)
_LOGISTIC = Shape(torch.sigmoid, torch.logit, 0.0, 1.0)
_PROBIT = Shape(ndtr, ndtri, 0.0, 1.0)


class Kind(NamedTuple):
    """A shape, whether its floor and its ceiling are fitted, and what it says of the mean in plain words.

    Attributes:
        code: What a stored fit knows it by. It never changes, and is never given to another.
    """

    code: int
    shape: Shape
    fits: tuple[bool, bool]
    words: str


LINKS = {
    "identity": Kind(0, _IDENTITY, (False, False), "a mean on the outputs' own scale"),
    "log": Kind(1, _EXP, (False, False), "a mean on a log scale"),
    "log_floor": Kind(2, _EXP, (True, False), "a mean on a log scale above a floor"),
    "log_ceiling": Kind(3, _EXP.mirrored(), (False, True), "a mean on a log scale below a ceiling"),
    "softplus": Kind(4, _SOFTPLUS, (True, False), "a mean that levels off at a floor"),
    "softplus_ceiling": Kind(5, _SOFTPLUS.mirrored(), (False, True), "a mean that levels off at a ceiling"),
    "hinge": Kind(6, _SOFTPLUS, (True, False), "a mean that stops at a floor"),
    "hinge_ceiling": Kind(7, _SOFTPLUS.mirrored(), (False, True), "a mean that stops at a ceiling"),
    "logistic": Kind(8, _LOGISTIC, (True, True), "a mean that moves between two plateaus"),
    "sinh": Kind(9, _SINH, (False, False), "a mean on a log scale either side of the threshold"),
    "rough": Kind(10, _IDENTITY, (False, False), "a mean with kinks or jumps"),
    "probit": Kind(11, _PROBIT, (False, False), "a probability"),
    "probit_floor": Kind(12, _PROBIT, (True, False), "a probability that levels off at a floor"),
    "probit_ceiling": Kind(13, _PROBIT, (False, True), "a probability that levels off at a ceiling"),
}
BY_CODE = {kind.code: name for name, kind in LINKS.items()}


@dataclass(frozen=True)
class Link:
    """One of `LINKS`, placed on the outputs' scale. `errors` are the standard errors of its fitted ends."""

    name: str
    offset: float
    scale: float
    errors: tuple[float, float] = (0.0, 0.0)

    @property
    def fits(self) -> tuple[bool, bool]:
        return LINKS[self.name].fits

    @property
    def ends(self) -> tuple[float, float]:
        """The floor and the ceiling of the mean; infinite where it has none."""
        shape = LINKS[self.name].shape
        return self.offset + self.scale * shape.low, self.offset + self.scale * shape.high

    def spans(self, values: tuple[float, float]) -> bool:
        return self.ends[0] < values[0] and values[1] < self.ends[1]

    def __call__(self, latent: Tensor) -> Tensor:
        return LINKS[self.name].shape.forward(latent) * self.scale + self.offset

    def latent(self, mean: Tensor) -> Tensor:
        """The inverse. A mean at or past an end lies far out on that side."""
        shape = LINKS[self.name].shape
        return shape.inverse(((mean - self.offset) / self.scale).clamp(shape.low + _TINY, shape.high - _TINY))

    def moved(self, floor: float, ceiling: float) -> "Link":
        """With its ends raised by these amounts."""
        if all(map(math.isfinite, self.ends)):
            return replace(self, offset=self.offset + floor, scale=self.scale + ceiling - floor)
        return replace(self, offset=self.offset + floor + ceiling)

    def slopes(self, mean: Tensor) -> Tensor:
        """`2 x ...`: how far a mean moves with the floor and with the ceiling."""
        if all(map(math.isfinite, self.ends)):
            share = (mean - self.offset) / self.scale
            return torch.stack([1 - share, share])
        return mean.new_ones(2, *mean.shape)
