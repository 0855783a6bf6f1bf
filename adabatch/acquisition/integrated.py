"""Criteria of what replicates at `q` points would teach about the whole domain."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from adabatch._checks import choice, number
from adabatch.acquisition.base import LevelSetAcquisition, LookingAhead, Weight
from adabatch.acquisition.reading import as_points, checked_noise
from adabatch.core import criteria, integrals
from adabatch.core.integrals import Targets
from adabatch.core.posterior import condition
from adabatch.models.likelihoods.noise import NoiseVariance
from adabatch.question.regions import SIGNS

_POINTS_PER_POSTERIOR = 256


class _Part(NamedTuple):
    """Some batches of `q` points, with what `condition` takes for one replicate at each."""

    targets: Targets
    mean: Tensor
    within: Tensor
    noise: Tensor
    across: Tensor

    def gain(self, replicates: Tensor) -> Tensor:
        return condition(self.within, (self.noise / replicates).expand_as(self.mean), self.across)


class IntegratedAcquisition(LevelSetAcquisition, LookingAhead):
    """A sum over reference points, of a gain that depends on what they learn.

    Attributes:
        averages: Whether the sum is divided by the number of those points.
    """

    reference_points: Tensor
    averages = True

    def __init__(
        self,
        model: Model,
        reference_points: Tensor,
        replicates: float = 1,
        threshold: float = 0.0,
        noise_variance: NoiseVariance = None,
        weight: Weight = None,
        X_pending: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        """
        Args:
            model: A fitted BoTorch model with a Gaussian posterior.
            reference_points: `m x d` points to sum over.
            replicates: Outputs to be drawn at each of the `q` points, and at each pending one.
            threshold: The level, in the units of the posterior.
            noise_variance: Of one replicate, in the same units; `None` asks the model.
            weight: The measure's density at the reference points, if they were not drawn from it.
            X_pending: `p x d` points whose outputs are still to come. A further column has their calls.
            posterior_transform: Gives `f` from the model's outputs.
        """
        super().__init__(model, threshold, weight, X_pending, posterior_transform)
        self.register_buffer("reference_points", as_points(reference_points, "reference_points"))
        self.replicates = number(replicates, "replicates", above=0)
        self.noise_variance = checked_noise(noise_variance, self.reading)
        self._first_targets(1)  # It refuses a model that cannot serve.

    @abstractmethod
    def integral(self, targets: Targets, gain: Tensor) -> Tensor:
        """One of `adabatch.core.integrals`."""

    @torch.no_grad()
    def _first_targets(self, n: int | None = None) -> Targets:
        """The first `n` reference points as they are now."""
        references = self.reference_points[:n].to(next(self.model.parameters(), self.reference_points))
        return next(self._parts(references[None, :1], references)).targets

    def _parts(self, X: Tensor, references: Tensor) -> Iterator[_Part]:
        """The batches of `X` become one dimension, ahead of the model's own, and are taken some at a time."""
        reading = self.reading
        log_weights = self.density(references).log() - self.averages * math.log(len(references))
        for points in self._folded(X, 2).split(max(1, _POINTS_PER_POSTERIOR // X.shape[-2])):
            parts = reading.with_references(points, references, f"{type(self).__name__} needs")
            at_targets, variance, mean, within, across = parts
            own = within.diagonal(dim1=-2, dim2=-1)
            noise = reading.noise(self.noise_variance, self.threshold, points, mean, own)
            targets = Targets(at_targets - self.level, variance, log_weights.to(mean))
            yield _Part(targets, mean, within, noise, across)

    def _folded(self, values: Tensor, own: int) -> Tensor:
        members, last = self.reading.batch_shape, values.shape[-own:]
        shape = np.broadcast_shapes(values.shape[:-own], members)
        return values.expand(*shape, *last).reshape(-1, *shape[len(shape) - len(members) :], *last)

    def _unfolded(self, parts: list[Tensor], X: Tensor) -> Tensor:
        """Undo `_folded` and the split, for values with one last dimension of their own."""
        reading = self.reading
        joined, first = torch.cat(parts, int(reading.is_ensemble)), int(reading.is_ensemble)
        shape = np.broadcast_shapes(X.shape[:-2], reading.batch_shape)
        return joined.view(*joined.shape[:first], *shape, joined.shape[-1])

    def _pending_replicates(self, X: Tensor) -> Tensor:
        if self.X_pending is not None and self.X_pending.shape[-1] > X.shape[-1]:
            return self.X_pending[..., -1].to(X)
        return X.new_full((0 if self.X_pending is None else self.X_pending.shape[-2],), self.replicates)

    def _joint(self, part: _Part, replicates: Tensor) -> Tensor:
        return self.integral(part.targets, part.gain(replicates))

    def scores(self, X: Tensor) -> Tensor:
        """Of these points and the pending ones together, as in BoTorch."""
        replicates = torch.cat([self._pending_replicates(X), X.new_full(X.shape[-2:-1], self.replicates)])
        parts = self._parts(self.after_pending(X), self.reference_points.to(X))
        return self.total(self._unfolded([self._joint(part, replicates)[..., None] for part in parts], X))

    def ahead(self, X: Tensor) -> Callable[[Tensor], Tensor]:
        pending, first = self._pending_replicates(X), int(self.reading.is_ensemble)
        parts = list(self._parts(self.after_pending(X), self.reference_points.to(X)))

        def added(part: _Part, replicates: Tensor) -> Tensor:
            gain = part.gain(torch.cat([pending.expand(*replicates.shape[:-1], -1), replicates], -1))
            scores, now = [], part.targets.variance
            for row in range(len(pending), gain.shape[-2]):
                # Outputs that are still to come are taken to leave the means as they are.
                left = torch.maximum(now - gain[..., :row, :].square().sum(-2), 1e-6 * now) if row else now
                scores.append(
                    self.integral(part.targets._replace(variance=left), gain[..., row : row + 1, :])
                )
            return torch.stack(scores, -1)

        def gains(replicates: Tensor) -> Tensor:
            folded = self._folded(replicates.expand(X.shape[:-1]), 1)
            shares = folded.split([part.mean.shape[first] for part in parts])
            return self._unfolded([added(*pair) for pair in zip(parts, shares, strict=True)], X)

        return gains


class TargetedIMSE(IntegratedAcquisition):
    """The fall in variance, weighted by the posterior density of `f` at the threshold (Picheny)."""

    def integral(self, targets: Targets, gain: Tensor) -> Tensor:
        return integrals.log_timse(targets, gain)


class IntegratedSUR(IntegratedAcquisition):
    """The expected fall in `p(1 - p)`, where `p` is the probability of being in the set."""

    def integral(self, targets: Targets, gain: Tensor) -> Tensor:
        return integrals.log_isur(targets, gain)


class EAVC(IntegratedAcquisition):
    """The expected absolute change in the set's share of the reference points (Letham and others)."""

    def integral(self, targets: Targets, gain: Tensor) -> Tensor:
        return integrals.log_eavc(targets, gain)

    def _joint(self, part: _Part, replicates: Tensor) -> Tensor:
        one_trial = len(replicates) == self.replicates == 1 and self.noise_variance is None
        if not (one_trial and self.reading.is_probit):
            return super()._joint(part, replicates)
        return integrals.log_eavc_of_a_trial(
            part.targets, part.across[..., 0, :], part.mean, part.within[..., 0]
        )


class TruVar(IntegratedAcquisition):
    """The fall in `Σ max(βs², η²)` over the unclassified reference points (Bogunovic and others).

    A point is unclassified while `m ± √β·s` holds the threshold.

    Attributes:
        eta: This epoch's target, to be given to the next round's criterion.
    """

    averages = False
    eta: Tensor

    def __init__(
        self,
        model: Model,
        reference_points: Tensor,
        replicates: float = 1,
        threshold: float = 0.0,
        noise_variance: NoiseVariance = None,
        weight: Weight = None,
        X_pending: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        beta: float = criteria.LSE_BETA,
        eta: Any = None,
    ) -> None:
        """`eta` falls tenfold whenever no such `√β·s` is above it. It starts at a tenth of the largest."""
        shared = (replicates, threshold, noise_variance, weight, X_pending, posterior_transform)
        super().__init__(model, reference_points, *shared)
        self.beta, targets = number(beta, "beta", above=0), self._first_targets()
        if eta is not None and not isinstance(eta, Tensor):
            eta = targets.m.new_tensor(number(eta, "eta", at_least=0))
        self.register_buffer("eta", integrals.truvar_target(targets, self.beta, eta))

    def integral(self, targets: Targets, gain: Tensor) -> Tensor:
        return integrals.log_truvar(targets, gain, self.beta, self.eta.to(gain))


class MILE(IntegratedAcquisition):
    """The expected rise in the number of reference points with `m - β·s > 0` (Zanette and others).

    It can be negative. With `side="below"` it counts those surely below the threshold.
    """

    averages = logarithmic = False

    def __init__(
        self,
        model: Model,
        reference_points: Tensor,
        replicates: float = 1,
        threshold: float = 0.0,
        noise_variance: NoiseVariance = None,
        weight: Weight = None,
        X_pending: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        beta: float = criteria.MILE_BETA,
        side: str = "above",
    ) -> None:
        shared = (replicates, threshold, noise_variance, weight, X_pending, posterior_transform)
        super().__init__(model, reference_points, *shared)
        self.beta, self.side = number(beta, "beta", at_least=0), choice(side, "side", SIGNS)

    def integral(self, targets: Targets, gain: Tensor) -> Tensor:
        return integrals.mile(targets._replace(m=SIGNS[self.side] * targets.m), gain, self.beta)
