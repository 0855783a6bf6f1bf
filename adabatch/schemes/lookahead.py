"""How a weighted posterior variance would fall under calls not yet made."""

import copy

import torch
from torch import Tensor

from adabatch.models.surrogate import Prediction, Surrogate


class Lookahead:
    """Tracks the gain of calls at the design's sites and at new points, by rank-one updates.

    Variances do not depend on the outputs, so a whole round can be planned before any is seen. The
    updates are kept as two thin factors: the large covariance is read, but never rewritten.

    Attributes:
        candidates: The design's sites, then the new points.
        variance: Of `f` at each candidate, after the calls observed so far.
    """

    def __init__(
        self,
        model: Surrogate,
        new: Prediction,
        targets: Prediction,
        weights: Tensor,
        steps: int,
        sites: Tensor | None = None,
    ) -> None:
        """Prepare for up to `steps` observations, to cut the weighted sum of the targets' variances.

        `sites` stand in for the model's own, where those of another output lead.
        """
        self._model, own = model, sites is None or torch.equal(sites, model.sites)
        old = model.predict(model.sites if sites is None else sites)
        self.candidates = old.join(new)
        self.variance = self.candidates.variance
        self._noise = torch.cat([model.site_noise if own else model.noise_at(old), model.noise_at(new)])
        self._cross = model.covariance(self.candidates, targets).mul_(weights.sqrt())
        self._squares = torch.linalg.vector_norm(self._cross, dim=1).square()
        self._left = self._cross.new_empty(steps, len(self.candidates))
        self._right = self._cross.new_empty(steps, len(targets))
        self._steps = 0

    def gains(self, replicates: int) -> Tensor:
        """The fall in weighted variance from `replicates` more calls at each candidate."""
        return self._squares.clamp_min(0) / self.variance.add(self._noise, alpha=1 / replicates)

    def observe(self, index: Tensor, replicates: int) -> None:
        """Count on `replicates` calls at the candidate whose index the 1-element tensor holds."""
        left, right = self._left[: self._steps], self._right[: self._steps]
        earlier = left[:, index][:, 0]
        column = self._model.covariance(self.candidates[index], self.candidates)[0]
        scale = self.variance[index].add(self._noise[index], alpha=1 / replicates).rsqrt()
        a = torch.addmv(column, left.mT, earlier, alpha=-1).mul_(scale)
        b = torch.addmv(self._cross[index][0], right.mT, earlier, alpha=-1).mul_(scale)
        overlap = torch.addmv(self._cross @ b, left.mT, right @ b, alpha=-1)
        self._squares = torch.addcmul(self._squares, a, (a * (b @ b)).sub_(overlap, alpha=2))
        self.variance = torch.addcmul(self.variance, a, a, value=-1).clamp_min_(0)
        self._left[self._steps], self._right[self._steps] = a, b
        self._steps += 1

    def fork(self) -> "Lookahead":
        """A copy whose observations leave this one as it is."""
        other = copy.copy(self)
        vars(other).update(_left=self._left.clone(), _right=self._right.clone())
        return other
