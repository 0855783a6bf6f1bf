"""The base of our models, with what GPyTorch and BoTorch ask of any model."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from botorch.exceptions import UnsupportedError
from botorch.models.model import FantasizeMixin
from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from adabatch._checks import Array, IntArray, real_array
from adabatch.core.linalg import NOISE_FLOOR
from adabatch.core.tensors import to_numpy
from adabatch.design import Design, locate
from adabatch.designs import members_of, stacked
from adabatch.models.data import by_member, pool_rows
from adabatch.models.interop.transform import OutputUnits
from adabatch.models.pooled import PooledGP
from adabatch.space.domain import as_points


class SiteGP(PooledGP, FantasizeMixin):
    """A GP on the means of replicated outputs. A subclass says how noise is inferred.

    Everything that it takes and returns is in the user's units, but for GPyTorch's own `model(X)`,
    whose outputs are standardised. No method depends on train or eval mode, but for that one.
    """

    @property
    def train_targets(self) -> Tensor:
        """The standardised Gaussian outputs at the sites that give this model's posterior."""
        return self._as_shown(self.surrogate().site_targets()).to(self.bounds)

    @train_targets.setter
    def train_targets(self, targets: Tensor | None) -> None:
        if targets is not None:
            self.set_train_data(targets=targets)

    @property
    def outcome_transform(self) -> OutputUnits:
        return OutputUnits(self.surrogate())

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the data, and keep the hyperparameters. As on a stock model, `targets` are standardised.

        A row of `train_inputs` and `train_targets` stands for all the replicates of its site. It still does
        with another point or another target. Any other row is one replicate.
        """
        if self.batch_shape:
            raise UnsupportedError(
                "A batch's data cannot be replaced: build a new model, and load_state_dict."
            )
        shown, model = self._as_shown(np.arange(len(self.design))), self.surrogate()
        design = self.design.take(shown)
        old_points, old_targets = (
            to_numpy(old.double()) for old in (self.train_inputs[0], self.train_targets)
        )
        inputs = inputs[0] if isinstance(inputs, tuple) else inputs
        points = old_points if inputs is None else as_points(inputs, old_points.shape[1], "inputs")
        values = old_targets if targets is None else real_array(targets, "targets").ravel()
        if strict and len(points) not in (len(design), design.counts.sum()):
            raise RuntimeError("The number of inputs cannot change unless strict=False.")
        if np.array_equal(points, old_points) and np.array_equal(values, old_targets):
            return
        outputs = model.output(values * model.scaling.scale + model.scaling.center)
        pool_rows(points, outputs, points.shape[1])  # For its checks.
        rows, sites = _standing_for_sites(points, values, old_points, old_targets)
        # In float32, `train_inputs` are only the sites' roundings.
        at = locate(old_points, points)
        points, kept = np.where(at[:, None] < 0, points, design.sites[at]), design.take(sites)
        # A robust or a linked model's target is not its site's mean, so one that stays keeps that mean.
        shifts = np.where(values[rows] == old_targets[sites], 0, outputs[rows] - kept.means)
        kept = replace(
            kept,
            sites=points[rows],
            means=kept.means + shifts,
            raw_values=kept.raw_values + shifts[kept.raw_sites],
        )
        # The design keeps its own order, by which a state dict holds what it has of each site.
        kept = kept.take(np.argsort(shown[sites]))
        self._replace_design(
            kept.merge(Design.from_rows(np.delete(points, rows, 0), np.delete(outputs, rows)))
        )._show_in_order_of(points)

    def custom_fit(self, mll: MarginalLogLikelihood, **_: Any) -> MarginalLogLikelihood:
        """What `botorch.fit_gpytorch_mll` calls."""
        self.fit()
        return mll.eval()

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> Posterior:  # type: ignore[override]
        """The posterior at `batch x q x d` points; noise is that of one replicate, in the outputs' units."""
        return self.surrogate().in_outputs().posterior(X.to(self.bounds), *args, **kwargs)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any) -> Any:
        """A new model that has also seen `batch x n x 1` outputs at `batch x n x d` points.

        Plain rows join the design of a copy. Batches, gradients or given `noise` variances, in the
        outputs' units, make it a Gaussian update instead, which cannot be refitted.
        """
        plain = X.shape[:-2] == Y.shape[:-2] == self.batch_shape and X.ndim == Y.ndim >= 2
        if noise is None and plain and not (X.requires_grad or Y.requires_grad):
            points = real_array(X, "X")
            added = (pool_rows(*rows, self.design.sites.shape[-1]) for rows in by_member(points, Y, "Y"))
            merged = [old.merge(new) for old, new in zip(members_of(self.design), added, strict=True)]
            model = copy.deepcopy(self).set_design(stacked(merged, self._batch))
            return model._show_in_order_of(self._as_shown(self.design.sites), points)
        noise = None if noise is None else noise.to(self.bounds)
        return (
            self.surrogate()
            .in_outputs()
            .condition_on_observations(X.to(self.bounds), Y.to(self.bounds), noise)
        )

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None) -> Any:
        """What a `ModelListGP` calls to condition, without the outputs' last dimension."""
        return self.condition_on_observations(
            inputs, targets[..., None], None if noise is None else noise[..., None]
        )

    def forward(self, X: Tensor) -> MultivariateNormal:
        # GPyTorch's own inference must see the noise that goes with `train_targets`.
        noise = self.surrogate().solution.noise + NOISE_FLOOR
        self.likelihood.describe_sites(self.train_inputs[0], self._as_shown(noise).to(self.bounds))
        unit = self._scaling().cube.unit(X)
        covariance = self.covar_module(unit)
        if self.trend_module is not None:
            covariance = covariance + self.trend_module(unit)
        return MultivariateNormal(self.mean_module(unit), covariance)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self.prediction_strategy = None
        return super().__call__(*args, **kwargs)


def _standing_for_sites(
    points: Array, targets: Array, old_points: Array, old_targets: Array
) -> tuple[IntArray, IntArray]:
    """The rows that stand for old sites, and those sites. Of several rows at one, its target tells which."""
    place = locate(points, points)
    alone = np.bincount(place)[place] == 1
    if alone.all() and np.array_equal(targets, old_targets):
        return np.arange(len(points)), np.arange(len(points))
    sites = locate(old_points, points)
    rows = np.flatnonzero((sites >= 0) & (alone | (targets == old_targets[sites])))
    rows = np.sort(rows[np.unique(sites[rows], return_index=True)[1]])
    return rows, sites[rows]
