"""What is believed of one estimand, at points in the user's units. Schemes and answers see nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array, BoolArray
from adabatch.core.posterior import Prediction
from adabatch.models.doubt.left_out import LeftOut
from adabatch.models.relevance import Relevance
from adabatch.models.surrogate import Surrogate
from adabatch.question.regions import Anywhere, Region

#: Joint draws of a belief.
DRAWS = 1000


class Targets(NamedTuple):
    """Points at which a model's variance matters to the set, and the log of how much at each."""

    model: Surrogate
    prediction: Prediction
    log_weights: Tensor


class Belief(ABC):
    """It is about Gaussian on a scale of its own, from which `output` leads to the estimand's units.

    A point's *z-score* is the normal score of its chance of lying in the region.

    Attributes:
        region: What is asked of it, on its own scale.
    """

    region: Region

    @property
    @abstractmethod
    def sites(self) -> Array:
        """The points that it has seen."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """About how widely its mean varies."""

    @property
    @abstractmethod
    def relevance(self) -> Relevance: ...

    @property
    @abstractmethod
    def left_out(self) -> LeftOut: ...

    @abstractmethod
    def against(self, region: Region) -> Self:
        """The same belief, of which something else is asked."""

    @abstractmethod
    def against_each(self, levels: Callable[[Array], Array], sign: int) -> Self:
        """For planning, the same belief with a level in the estimand's units that differs by point."""

    @abstractmethod
    def output(self, latent: Any) -> Any:
        """A number or an array on its own scale, in the estimand's units."""

    @abstractmethod
    def latent(self, value: Any) -> Any:
        """Undo `output`."""

    @abstractmethod
    def mean(self, points: Array) -> Array: ...

    @abstractmethod
    def marginals(self, points: Array) -> Array:
        """The means and the sds."""

    @abstractmethod
    def mean_and_z_score(self, points: Array) -> tuple[Array, Array]:
        """The means and the z-scores."""

    @abstractmethod
    def rough_z_score(self, points: Array) -> Array:
        """A cheap one, which lies nearer to 0."""

    @abstractmethod
    def draws(self, points: Array, rng: np.random.Generator, only: Collection[str] = ()) -> Array:
        """`DRAWS x n` joint values. `only` names the sources of error that count, if not all do."""

    @abstractmethod
    def moments(self, points: Array) -> Array:
        """The means and the sds in the estimand's units."""

    @abstractmethod
    def effect_sizes(self, points: Array, scores: Array) -> Array:
        """At these normal scores of the belief, how far each point lies inside, in sds of one call there."""

    @abstractmethod
    def predict(self, points: Tensor) -> Prediction:
        """The marginals on the device, with what `targets` will need."""

    @abstractmethod
    def targets(self, at: Prediction, log_weights: Tensor) -> Targets:
        """What calls must inform, to settle points that are in doubt by these weights."""

    @abstractmethod
    def z_score_unassumed(self, at: Prediction) -> Array | None:
        """If what it only assumes, such as a flat plateau, need not hold; `None` if there is none."""

    def screened(self, points: Array, sure: float) -> tuple[Array, Array]:
        """`mean_and_z_score` for an integral, to which a z-score past `sure` matters only by its sign."""
        return self.mean_and_z_score(points)

    @abstractmethod
    def z_score_of(self, at: Prediction) -> Array:
        """From what `predict` gave."""

    def within_a_tooth(self, points: Array) -> BoolArray:
        """Flags for the points that a narrow tooth of the mean, which no site has hit, could take outside."""
        return np.zeros(len(points), dtype=bool)

    def trusted_sites(self, inputs: int) -> int:
        """For so many inputs that vary: with fewer, its account of its own error is not trusted."""
        return self.relevance.trusted_sites(inputs)

    def left_out_margins(self, usual: Array) -> tuple[Array, Array, Array]:
        """The sites; how far each lies from the region's edge; and how far the other sites put it.

        Distances are in the estimand's units, over the median of those of the `usual` points.
        """
        means = self.mean(usual), self.mean(self.sites), self.left_out.mean
        typical, seen, predicted = (self.region.mapped(self.output).margin(self.output(m)) for m in means)
        unit = np.median(typical) or np.inf
        return self.sites, seen / unit, predicted / unit

    def predicted_z_score(self, points: Tensor) -> Tensor:
        """That of `predict`, on the device, if its region is one level."""
        at = [self.predict(part) for part in points.split(4096)]
        return torch.cat([self.region.edges[0].depth(own.mean, own.sd) for own in at])

    def unlimited(self) -> Self:
        """The same belief, of which nothing is asked."""
        return self.against(Anywhere(self.region.edges[0]))

    def contains(self, points: Array) -> BoolArray:
        return self.region.contains(self.mean(points))

    def margin(self, values: Array) -> Array:
        """How far values on its own scale lie inside, in units that other beliefs share."""
        return self.region.margin(values) / self.scale
