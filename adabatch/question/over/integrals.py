"""A figure of a column's posterior over the conditions, design by design: its mean, or a quantile.

Each design has nodes of its own, tilted toward the conditions under which it comes nearest to failing.
The doubt is that of moving every node by its sd together, cut by how far their errors are independent.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor
from torch.nn.functional import normalize

from adabatch import _progress
from adabatch._checks import Array
from adabatch.core.tensors import chunk_entries, like, running_sum
from adabatch.question.joint import Crash
from adabatch.question.over.noise import NoiseLaw
from adabatch.question.posterior import Posterior
from adabatch.question.regions import Level
from adabatch.space.conditions import Conditions, interpolate
from adabatch.space.laws import REACH

#: Nodes are moved by so many sds, so that the doubt feels a failure mode which the mean alone lacks.
STRETCH = 2.0
#: Each design gives so many nodes, drawn by their share in its doubt.
PAIRS = 16
# The search for the worst conditions takes so many steps from the usual ones, and from these pairs of others.
_STEPS, _STARTS = 3, 2
_DIFFERENCE = 0.5
_LEANS = (-3, -1.5, 1.5, 3, 0, 0, 0, 0)
# A node bears on a quantile within this share of the outputs' spread.
_BANDWIDTH = 0.15
_ROUNDING = 1e-9
# The most on which the doubt about a figure is worked out.
_DOUBT_NODES = 256


class Nodes(NamedTuple):
    """`n x N` of them, with the posterior at each.

    Attributes:
        conditions: Their values.
        sd: By the whole account of the doubt; `own_sd` is the model's.
        noise: The sd of one output: at each node if it is one of the conditions, and else on average.
        crashes: The z-score of each region of crashes.
    """

    conditions: Tensor
    points: Tensor
    weights: Tensor
    mean: Tensor
    sd: Tensor
    own_sd: Tensor
    noise: Tensor
    crashes: list[Tensor]


class Summary(NamedTuple):
    """Of `n` designs.

    Attributes:
        figures: `3 x n`, with the nodes moved down, not at all, and up.
        coherence: The share of that move which is doubt about the figure.
        common: The sd of an error that all designs share.
        spread: The sd of one call, in the outputs' units.
        centre: The conditions that bear on the figure, on average.
        pairs: `n x PAIRS` points of all the inputs.
    """

    figures: Tensor
    coherence: Tensor
    common: Tensor
    spread: Tensor
    centre: Tensor
    pairs: Tensor

    @classmethod
    def joined(cls, parts: Sequence["Summary"]) -> "Summary":
        figures, *others = zip(*parts, strict=True)
        return cls(torch.cat(figures, 1), *map(torch.cat, others))


@dataclass(frozen=True)
class Integral(ABC):
    """Figures are on the posterior's scale, unless the noise is one of the conditions.

    Attributes:
        crashes: Regions of all the inputs, where the column has no value.
        level: Toward which the nodes are tilted, in the outputs' units.
        chance: Of meeting that level, at the designs that matter. One half tilts nothing.
    """

    posterior: Posterior
    conditions: Conditions
    crashes: tuple[Crash, ...] = ()
    level: Level = Level(0.0)
    chance: float = 0.5
    noise: NoiseLaw | None = None

    @abstractmethod
    def summary(
        self, designs: Array, count: int, rng: np.random.Generator, at_level: bool = False
    ) -> Summary:
        """By about `count` nodes for each design. `at_level` aims them at the level, not the figure."""

    def output(self, figure: Any) -> Any:
        return figure if self.noise else self.posterior.model.output(figure)

    def latent(self, value: Any) -> Any:
        return value if self.noise else self.posterior.model.latent(value)

    def _values(self, conditions: Tensor, latent: Tensor, noise: Tensor | None) -> Tensor:
        """On the figure's scale."""
        if self.noise is None or noise is None:
            return latent
        errors = interpolate(like(self.noise.knots, latent), conditions[..., -1])
        return torch.addcmul(self.posterior.model.linked(latent), noise, errors)

    def _noise_sds(self, points: Tensor) -> Tensor:
        outputs = self.posterior.model.in_outputs()
        parts = points.flatten(0, -2).split(max(1024, chunk_entries(points) // len(self.posterior.sites)))
        return torch.cat([outputs.noise_variance(part) for part in parts]).sqrt().view(points.shape[:-1])

    def _at(self, designs: Tensor, conditions: Tensor, weights: Tensor, doubt: bool = True) -> Nodes:
        """For `n x N` values of the conditions. Without `doubt` the sds are 0."""
        _progress.step()
        points = self.conditions.points(designs[:, None], conditions)
        flat = points.flatten(0, 1)
        if doubt:
            mean, sd, own_sd = (part.view(weights.shape) for part in self.posterior.with_doubt(flat))
        else:
            mean = self.posterior.mean_on_device(flat).view(weights.shape)
            sd = own_sd = torch.zeros_like(mean)
        if self.noise:
            factors = interpolate(like(self.noise.widening, sd), conditions[..., -1])
            sd, own_sd = sd * factors, own_sd * factors
        crashes = [crash.belief.predicted_z_score(flat).view(weights.shape) for crash in self.crashes]
        noise = self._noise_sds(points if self.noise else points[:, -PAIRS:])
        noise = noise if self.noise else noise.square().mean(1, keepdim=True).sqrt()
        return Nodes(conditions, points, weights, mean, sd, own_sd, noise, crashes)

    def _margins(self, nodes: Nodes, latent: Tensor, move: float) -> Tensor:
        level = self.level.mapped(self.latent)
        margins = level.margin(self._values(nodes.conditions, latent, nodes.noise))
        for crash, z_score in zip(self.crashes, nodes.crashes, strict=True):
            side, far = 1 if crash.holds else -1, margins.abs().mean(1, keepdim=True)
            if crash.is_plateau:  # There the margins themselves are next to nothing.
                far = far.clamp_min(self.posterior.scale)
            # Its depth in the region stands in for a margin, which keeps the quantile smooth.
            depth = (z_score + move * side * level.sign).div(4).tanh() * far
            margins = side * torch.maximum(side * margins, torch.where(depth > -0.9 * far, depth, -torch.inf))
        return margins


class Tilted(Integral):
    """A weighted sum over nodes that lean toward the conditions which decide it."""

    @abstractmethod
    def _figure(self, nodes: Nodes, latent: Tensor, move: float) -> Tensor:
        """From a value for each node. Regions of crashes move by `move` sds too."""

    @abstractmethod
    def _influence(self, nodes: Nodes, figure: Tensor, spread: Tensor) -> Tensor:
        """How much of the doubt about the figure each node accounts for."""

    def _heights(self, designs: Tensor, scores: Tensor) -> Tensor:
        """How far the mean lies on the right side of the level, at `n x N x m` scores."""
        conditions = self.conditions.values(scores)
        points = self.conditions.points(designs[:, None], conditions)
        latent = self.posterior.model.mean(points.flatten(0, 1)).view(points.shape[:2])
        values = self._values(conditions, latent, self._noise_sds(points) if self.noise else None)
        return self.level.mapped(self.latent).margin(values)

    def _shifts(self, designs: Tensor, at_level: bool, rng: np.random.Generator) -> Tensor:
        """`n x 8 x m` tilts: toward the worst conditions that searches find, two at random, and none.

        They lie as far out as the `chance` says or, `at_level`, as far as the level is.
        """
        n, m, radius = len(designs), self.conditions.width + bool(self.noise), float(ndtri(self.chance))
        steps = like(_DIFFERENCE * np.concatenate([np.eye(m), -np.eye(m)]), designs)
        if not radius and not at_level:
            # A mean may rest on a long tail, so half of its nodes lean along the slope, either way.
            heights = self._heights(designs, steps.expand(n, -1, -1)).view(n, 1, 2, m)
            slope = normalize((heights[:, :, 0] - heights[:, :, 1]).nan_to_num(0, 0, 0), dim=2, eps=1e-300)
            return slope * like(_LEANS, slope)[:, None]
        far = like(rng.uniform(-1, 1, (n, _STARTS, m)), designs) * max(abs(radius), 1)
        scores = torch.cat([designs.new_zeros(n, 1, m), far, -far], 1)
        for step in range(_STEPS):
            heights = self._heights(designs, (scores[:, :, None] + steps).flatten(1, 2)).view(n, -1, 2, m)
            slopes = (heights[:, :, 0] - heights[:, :, 1]).nan_to_num(0, 0, 0) / (2 * _DIFFERENCE)
            size, down = slopes.norm(dim=2, keepdim=True), -normalize(slopes, dim=2, eps=1e-300)
            if at_level:
                at_zero = heights.mean((2, 3))[..., None] - (slopes * scores).sum(2, keepdim=True)
                aim = down * (at_zero / size).nan_to_num(0).clamp(-REACH + 1, REACH - 1)
            else:
                aim = down * radius
            # Half steps settle where whole ones would swing to and fro.
            aim = normalize(aim + scores, dim=2) * aim.norm(dim=2, keepdim=True) if step > 1 else aim
            scores = torch.where(size > 0, aim, scores)
        aside = normalize(far[:, :1], dim=2) * abs(radius)
        return torch.cat([scores, aside, -aside, 0 * aside], 1)

    def _nodes(
        self, designs: Tensor, shifts: Tensor | None, count: int, rng: np.random.Generator, doubt: bool = True
    ) -> Nodes:
        """By these tilts or, with none, all the conditions that there are."""
        if shifts is None:
            conditions, weights = (own.expand(len(designs), *own.shape) for own in self.conditions.listed)
        else:
            conditions, weights = self.conditions.nodes(shifts, count, rng)
        return self._at(designs, conditions, weights, doubt)

    def _chunks(
        self, designs: Array, count: int, at_level: bool, rng: np.random.Generator
    ) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Some of the designs, with their tilts unless `count` nodes are enough for all the conditions."""
        tensor = like(designs, self.conditions.reference)
        size = max(1, 2 * chunk_entries(tensor) // (count * (8 + self.conditions.domain.dimension)))
        listed = self.conditions.size <= count and not self.noise
        for part in tensor.split(size):
            yield part, None if listed else self._shifts(part, at_level, rng)

    @torch.no_grad()
    def summary(
        self, designs: Array, count: int, rng: np.random.Generator, at_level: bool = False
    ) -> Summary:
        """The doubt is far dearer than the figure, and needs fewer."""
        parts = []
        for part, shifts in self._chunks(designs, count, at_level, rng):
            few = self._nodes(part, shifts, min(count, _DOUBT_NODES), rng)
            found = self._summary(few, at_level, rng)
            if few.mean.shape[1] < count and shifts is not None:
                many = self._nodes(part, shifts, count, rng, doubt=False)
                found.figures.add_(self._figure(many, many.mean, 0) - self._figure(few, few.mean, 0))
            parts.append(found)
        return Summary.joined(parts)

    def _summary(self, nodes: Nodes, at_level: bool, rng: np.random.Generator) -> Summary:
        model, shares = self.posterior.model, normalize(nodes.weights, p=1, dim=1)
        outputs = model.linked(nodes.mean)
        spread = _sd(outputs, shares).hypot((nodes.noise.square() * shares).sum(1).sqrt())
        figure = self._figure(nodes, nodes.mean, 0)
        figure = torch.full_like(figure, float(self.latent(self.level.threshold))) if at_level else figure
        influence = normalize(
            self._influence(nodes, figure, spread) + 1e-200 * shares, p=1, dim=1, eps=1e-300
        )
        marks = like((np.arange(PAIRS) + rng.random((len(figure), 1))) / PAIRS, figure)
        chosen = torch.searchsorted(running_sum(influence), marks).clamp_max(influence.shape[1] - 1)
        pairs = nodes.points.take_along_dim(chosen[..., None], 1)
        at = model.predict(pairs)
        correlation = (model.covariance(at, at) / at.sd[:, None] / at.sd[..., None]).clamp(-1, 1)
        # All but the model's own error is taken to be the same at every node.
        own = (influence * (nodes.own_sd / nodes.sd).square().clamp_max(1)).sum(1)
        apart = own * (1 - correlation.mean((1, 2)).clamp(1 / PAIRS, 1))
        moves = (-STRETCH, 0, STRETCH)
        figures = torch.stack([self._figure(nodes, nodes.mean + k * nodes.sd, k) for k in moves])
        # Errors that differ from node to node widen the outputs' law, if the truth is as rough as the model
        # takes it to be. That is in doubt, so half of the widening counts, give or take as much.
        rough = like(rng.standard_normal(nodes.sd.shape), figure) * nodes.sd * apart.sqrt()[:, None]
        half = (self._figure(nodes, nodes.mean + rough, 0) - figures[1]) / 2
        common = half.hypot((influence * nodes.noise).sum(1) * (self.noise.error if self.noise else 0))
        centre = (influence[..., None] * nodes.conditions).sum(1)
        return Summary(figures + half, (1 - apart).sqrt(), common, spread, centre, pairs)


def _sd(values: Tensor, shares: Tensor) -> Tensor:
    return ((values - (values * shares).sum(1, keepdim=True)).square() * shares).sum(1).sqrt()


class Average(Tilted):
    """The mean of the calls that give a value."""

    def _shares(self, nodes: Nodes) -> Tensor:
        weights = nodes.weights
        for z_score in nodes.crashes:
            weights = weights * torch.special.ndtr(-z_score).clamp_min(1e-6)
        return normalize(weights, p=1, dim=1)

    def _figure(self, nodes: Nodes, latent: Tensor, move: float) -> Tensor:
        model = self.posterior.model
        return model.unlinked((model.linked(latent) * self._shares(nodes)).sum(1))

    def _influence(self, nodes: Nodes, figure: Tensor, spread: Tensor) -> Tensor:
        linked = self.posterior.model.linked
        return self._shares(nodes) * (linked(nodes.mean + nodes.sd) - linked(nodes.mean - nodes.sd))


class Percentile(Tilted):
    """The value that is met with the `chance`. A crash misses the level, unless it counts as holding."""

    def _figure(self, nodes: Nodes, latent: Tensor, move: float) -> Tensor:
        # The weights are precise only in the tail, so they are summed from its end.
        turn, tail = (1, 1 - self.chance) if self.chance >= 0.5 else (-1, self.chance)
        margins, order = (turn * self._margins(nodes, latent, move)).sort(1)
        # A chance that is met exactly, as by 95 rows of 100, counts as met.
        mass = running_sum(nodes.weights.gather(1, order))
        place = (mass <= tail * (1 + turn * _ROUNDING)).sum(1, keepdim=True).clamp_max(mass.shape[1] - 1)
        margin = turn * margins.gather(1, place)[:, 0]
        return float(self.latent(self.level.threshold)) + self.level.sign * margin

    def _influence(self, nodes: Nodes, figure: Tensor, spread: Tensor) -> Tensor:
        values = self._values(nodes.conditions, nodes.mean, nodes.noise)
        sd = (self._values(nodes.conditions, nodes.mean + nodes.sd, nodes.noise) - values).abs()
        width = sd.hypot(_BANDWIDTH * _sd(values, normalize(nodes.weights, p=1, dim=1))[:, None]) + 1e-150
        near = (-0.5 * ((values - figure[:, None]) / width).square()).exp() * sd / width
        for z_score in nodes.crashes:
            near = near + 2 * torch.special.ndtr(-z_score.abs())
        return nodes.weights * near

    @torch.no_grad()
    def indices(self, designs: Array, count: int, rng: np.random.Generator) -> Tensor:
        """`3 x n`: the normal score of each design's chance of meeting the level, its sd, and its rate of
        change with the figure.
        """
        found = []
        for part, shifts in self._chunks(designs, count, True, rng):
            nodes = self._nodes(part, shifts, count, rng)
            own = self._summary(nodes, True, rng)
            low, middle, high = (
                self._index(nodes, nodes.mean + k * nodes.sd, k) for k in (-STRETCH, 0, STRETCH)
            )
            sd = torch.maximum((high - middle).abs(), (middle - low).abs()) / STRETCH * own.coherence
            # The figure's own errors move the chance as they move the figure.
            rate = (high - low).abs() / (own.figures[2] - own.figures[0]).abs().clamp_min(1e-150)
            half = self.level.sign * (own.figures[1] - self._figure(nodes, nodes.mean, 0))
            middle, sd = middle + rate * half, sd.hypot(rate * own.common)
            found.append(torch.stack([middle, sd, rate]))
        return torch.cat(found, 1)

    def _index(self, nodes: Nodes, latent: Tensor, move: float) -> Tensor:
        met = self._margins(nodes, latent, move) >= 0
        meets, misses = (nodes.weights * met).sum(1), (nodes.weights * ~met).sum(1)
        index = torch.special.ndtri(torch.minimum(meets, misses).clamp(1e-14, 0.5))
        return torch.where(meets < misses, index, -index)
