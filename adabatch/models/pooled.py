"""What the models share: pooled data, scaling and fitting."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
import torch
from botorch.models.gpytorch import GPyTorchModel
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, Mean, ZeroMean
from gpytorch.models import ExactGP
from torch import Tensor

from adabatch._checks import MAX_INPUTS, Array, IntArray, choice, flag, number, real_array
from adabatch._progress import working
from adabatch._warnings import warn
from adabatch.core.kernels import SMOOTHNESS, Prior
from adabatch.core.posterior import Scaling
from adabatch.core.tensors import like, to_numpy, upload
from adabatch.design import Design, locate
from adabatch.designs import Designs, members_of, stacked
from adabatch.models.data import Data, input_box, training_design
from adabatch.models.inference.optimizer import PRECISE, fit
from adabatch.models.interop.likelihood import SiteLikelihood
from adabatch.models.interop.parameters import Honouring, LogParameter
from adabatch.models.likelihoods.base import Likelihood
from adabatch.models.likelihoods.noise import KnownNoise, NoiseVariance
from adabatch.models.priors.hyperparameters import (
    ModuleVector,
    StationaryVector,
    Vector,
    stationary_kernel,
)
from adabatch.models.priors.lengthscales import Independent
from adabatch.models.priors.trends import Trend, TrendVector
from adabatch.models.solvers.dense import Solver
from adabatch.models.solvers.inducing import InducingSolver
from adabatch.models.solvers.subset import solver_for
from adabatch.models.state import FittedState
from adabatch.models.surrogate import Surrogate
from adabatch.space.cube import Cube, Layout, columns_of

_MEANS = {"constant": ConstantMean, "zero": ZeroMean}
_FRESH_START_SITES_PER_INPUT = 25


class PooledGP(FittedState, ExactGP, GPyTorchModel):
    """The part of `SiteGP` that holds a design and is fitted to it."""

    _num_outputs = 1
    bounds: Tensor
    output_scaling: Tensor
    likelihood: SiteLikelihood
    patience = PRECISE
    #: Whether the training data may have batch dimensions.
    takes_batches = False
    #: That of a batch.
    batch_solver = Solver()
    #: The site of each row of `train_inputs` and `train_targets`, unless those follow the design.
    _shown: IntArray | None = None

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        noise_variance: NoiseVariance = None,
        *,
        bounds: Any = None,
        kernel: str | Kernel = "rbf",
        mean: str | Mean = "constant",
        prior: bool | type[Independent] = True,
        train_Yvar: Any = None,
    ) -> None:
        """Pool the rows into sites. Call `fit` next.

        Args:
            train_X: `batch x n x d` points; equal rows are replicates. Each member of a batch is scaled and
                fitted by itself.
            train_Y: `batch x n x 1` outputs.
            noise_variance: Of one replicate: `None` to learn it, a number, or a function of an
                `n x d` tensor.
            bounds: `2 x d` box that is scaled to the unit cube; by default the data's range.
            kernel: `"rbf"`, `"matern52"`, `"matern32"`, or a GPyTorch kernel on the unit cube.
            mean: `"constant"`, `"zero"` (in the outputs' own units) or a GPyTorch mean.
            prior: Whether a named kernel's lengthscales get BoTorch's log-normal prior.
            train_Yvar: `batch x n x 1` known variances of the rows, in place of `noise_variance`.
        """
        points = real_array(train_X, "train_X")
        shape, batch = points.shape, points.shape[:-2]
        if len(shape) < 2 or not points.size or shape[-1] > MAX_INPUTS:
            raise ValueError(f"train_X has shape {shape}: expected (n, d), with at most {MAX_INPUTS} inputs.")
        if batch and not self.takes_batches:
            raise ValueError(
                f"train_X has shape {shape}, but a {type(self).__name__} takes no batch dimensions: fit one "
                "for each, or use a ReplicatedGP or a StudentTGP."
            )
        if train_Yvar is not None and noise_variance is not None:
            raise ValueError("noise_variance and train_Yvar both give the noise: leave one out.")
        design, of_rows = training_design(points, train_Y, train_Yvar)
        noise_variance = noise_variance if of_rows is None else of_rows
        if noise_variance is not None and not callable(noise_variance):
            noise_variance = number(noise_variance, "noise_variance", at_least=0)
        bounds, warps = bounds if isinstance(bounds, Layout) else (bounds, ())
        device = train_X.device if isinstance(train_X, Tensor) else torch.device("cpu")
        # GPyTorch's modules read their own values as they are made, which is quick only on the host.
        with torch.device("cpu"):
            super().__init__(None, None, SiteLikelihood(batch))
            self._batch = batch
            self.register_buffer(
                "bounds", torch.as_tensor(bounds if warps else input_box(bounds, design.sites))
            )
            self._warps, self._on_host = warps, dict[str, Any]()
            self.register_buffer("output_scaling", torch.zeros(*batch, 2, dtype=torch.float64))
            if isinstance(mean, Mean):
                self.mean_module = copy.deepcopy(mean)
            else:
                self.mean_module = _MEANS[choice(mean, "mean", _MEANS)](batch_shape=torch.Size(batch))
            if isinstance(kernel, Kernel):
                self.covar_module = copy.deepcopy(kernel)
            else:
                smoothness = SMOOTHNESS[choice(kernel, "kernel", SMOOTHNESS)]
                if not isinstance(prior, type):
                    prior = flag(prior, "prior") and Independent
                self.covar_module = stationary_kernel(smoothness, self.dimension, prior or None, batch)
        self.register_module("trend_module", None)
        self.to(device, torch.float64)
        closed_form = isinstance(kernel, str) and isinstance(mean, str)
        self._view: Vector = (StationaryVector if closed_form else ModuleVector)(
            self.mean_module, self.covar_module, batch
        )
        self._known_noise = noise_variance
        self._cache: tuple[Tensor, Surrogate] | None = None
        self.set_design(design)._show_in_order_of(points)
        self._standardize()
        if noise_variance is not None:
            self.likelihood.raw_noise.requires_grad_(False)
        with torch.device("cpu"):
            self._add_parameters()
        self.to(self.bounds)

    @abstractmethod
    def _add_parameters(self) -> None:
        """Register what the noise model learns, and give it a starting value."""

    @abstractmethod
    def _fit(self, data: Data, fresh: Any) -> None:
        """Fit the hyperparameters, from their values now and, where `fresh` holds, from the defaults too."""

    @abstractmethod
    def _likelihood(self, data: Data) -> Likelihood:
        """Under the hyperparameters as they stand."""

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size(self._batch)

    @property
    def solver(self) -> Solver:
        if self._batch:
            return self.batch_solver
        if (cells := self.design.cells) is None:
            return solver_for(len(self.design))
        rows = self._scaling().cube.unit(like(cells.rows, self.bounds))
        # A sample of a cell's rows is off centre, which would pass a slope off as noise.
        return InducingSolver(rows + (like(cells.centres, rows) - rows.mean(1))[:, None])

    @property
    def _vector(self) -> Vector:
        """The hyperparameters of the mean and the kernel, also of ones that were assigned since."""
        if assigned := self._modules.keys() & {"input_transform", "outcome_transform"}:
            raise ValueError(
                f"A {type(self).__name__} scales its data itself, and takes no {assigned.pop()}."
            )
        if not self._view.views(self.mean_module, self.covar_module):
            self._view = ModuleVector(
                self.mean_module.to(self.bounds), self.covar_module.to(self.bounds), self._batch
            )
            self._cache = None
            if self.trend_module is not None:
                warn("The model's kernel or mean was changed, so it has lost the trend that went with them.")
                self.trend_module = None
        if self.trend_module is None or not isinstance(self._view, StationaryVector):
            return self._view
        return TrendVector(self._view, self.trend_module)

    def start_from(self, values: Array, trend: Trend | None) -> None:
        """Take a trend, or none, and the hyperparameters that go with it."""
        self._set_trend(trend and trend.state_dict())
        self._vector.write(values)

    @property
    def dimension(self) -> int:
        """The columns that the kernel sees."""
        return columns_of(self._warps) or int(self.bounds.shape[-1])

    @property
    def layout(self) -> Layout:
        """The `bounds` that give another model the same view of the inputs."""
        return Layout(to_numpy(self.bounds), self._warps)

    @property
    def learns_noise(self) -> bool:
        return self._known_noise is None

    def _summarize(self, design: Design) -> Design:
        """The centres and spreads that the model is fitted to. Outputs that tie by chance still get noise."""
        credit = design.profile.tie_squares * (design.counts - 1) / design.counts
        return replace(design, sum_squares=np.where(design.profile.varied, design.sum_squares, credit))

    def _summarize_all(self, design: Any) -> Any:
        return stacked([self._summarize(member) for member in members_of(design)], self._batch)

    def set_design(self, design: Design | Designs) -> Self:
        """Replace the data by a design that extends it, and keep the hyperparameters."""
        self.design, self._summaries = cast(Design, design), self._summarize_all(design)
        self._cache, self.prediction_strategy, self._shown = None, None, None
        self._upload()
        return self

    def _upload(self) -> None:
        design = self._summaries
        self._columns = upload([design.sites, design.counts, design.means, design.sum_squares], self.bounds)
        self.train_inputs = (self._as_shown(self._columns[0]),)

    def _show_in_order_of(self, *rows: Array) -> Self:
        """A design sorts its sites, but BoTorch and Ax pair the training data with their rows by place."""
        if not self._batch:
            self._shown = np.array([*dict.fromkeys(locate(self.design.sites, np.concatenate(rows)).tolist())])
            self.train_inputs = (self._as_shown(self._columns[0]),)
        return self

    def _as_shown(self, by_site: Any) -> Any:
        return by_site if self._shown is None else by_site[self._shown]

    @property
    def _sizes(self) -> IntArray:
        """How many sites each member has."""
        return np.count_nonzero(self.design.counts, axis=-1)

    def _replace_design(self, design: Design) -> Self:
        for name in self._per_site:
            setattr(self, name, getattr(self, name)[:0])
        return self.set_design(design)

    def _copy(self) -> Self:
        """In float64, as float32 cannot factor the covariance of sites with little noise."""
        shared = {id(part): part for part in (self.design, self._summaries, self._known_noise)}
        return copy.deepcopy(self, shared).double()

    def subset(self) -> IntArray:
        """The indices of the sites that hyperparameters are fitted to: all, unless the design is large."""
        return self.solver.subset(self._data().unit, self._summaries.counts, self._summaries.means)

    def reduced(self) -> Self:
        """This model or, if its design is large, a copy that holds only the `subset`."""
        if self._batch or len(subset := self.subset()) == len(self.design):
            return self
        return self._copy()._replace_design(self.design.take(subset))

    def fit(self) -> Self:
        """Maximise the marginal likelihood, times the prior if there is one."""
        worker = self.reduced()
        worker = worker if worker.bounds.dtype == torch.float64 else worker._copy()
        worker._standardize()
        with torch.no_grad(), working(f"Fitting {len(self.design):,} sites"):
            small = worker._sizes < _FRESH_START_SITES_PER_INPUT * self.dimension
            worker._fit(worker._data(), small & self.patience.afresh)
        if worker is not self:
            self.load_state_dict(
                worker.state_dict() | {name: self._widened(worker, name) for name in self._per_site}
            )
        return self.eval()

    def _widened(self, worker: Self, name: str) -> Tensor:
        """A per-site buffer of a model of some of the sites, with zeros for the others."""
        rows = getattr(worker, name)
        if not len(rows):
            return rows
        place = torch.as_tensor(locate(self.design.sites, worker.design.sites), device=rows.device)
        return rows.new_zeros(len(self.design), *rows.shape[1:]).index_copy_(0, place, rows)

    def surrogate(self) -> Surrogate:
        """The posterior as it stands, cached until the data or a hyperparameter changes."""
        vector = self._vector
        with torch.no_grad():
            stamp = torch.cat([tensor.reshape(-1) for tensor in self._hyperparameters().values()])
            if self._cache is None or not torch.equal(self._cache[0], stamp):
                if self._cache is not None:
                    self._on_host = {}
                precise = self.bounds.dtype == torch.float64
                self._cache = stamp, self._infer(vector.prior()) if precise else self._copy().surrogate()
        return self._cache[1]

    def _infer(self, prior: Prior) -> Surrogate:
        data = self._data()
        return Surrogate(*self._solved(prior, data, self._likelihood(data)))

    def _solved(self, prior: Prior, data: Data, likelihood: Likelihood) -> tuple[Any, ...]:
        """The arguments of a `Surrogate`."""
        solver = self.solver
        return (
            prior,
            self._scaling(),
            data.sites,
            data.counts,
            likelihood.solve(prior, data.unit, solver),
            solver,
        )

    def in_words(self) -> str:
        """What the model assumes, for a reader who has never seen a GP."""
        return f"a mean on the outputs' own scale{self._trend_words()}"

    def _trend_words(self) -> str:
        return "" if self.trend_module is None else f", following {self.trend_module.in_words()}"

    def noise_variance(self, X: Tensor) -> Tensor:
        """The `... x n` variance of one replicate at `... x n x d` points."""
        return self.surrogate().in_outputs().noise_variance(X.to(self.bounds)).to(self.bounds)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        # ExactGP's own would convert `train_targets` too, which follow from the design.
        self._cache, self._on_host = None, {}
        torch.nn.Module._apply(self, fn)
        if self.train_inputs is not None:
            self._upload()
        return self

    def load_state_dict(  # type: ignore[override]
        self, state_dict: Any, strict: bool = True, keep_transforms: bool = True, assign: bool = False
    ) -> None:
        """The data is held in the outputs' units, so there is nothing to transform anew."""
        super().load_state_dict(state_dict, strict, keep_transforms=False, assign=assign)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": None, "prediction_strategy": None}

    def _scaling(self) -> Scaling:
        cube = Cube.of(self.bounds, self._warps)
        if self._batch:
            return Scaling(cube, *self.output_scaling.clone().split(1, -1))
        center, scale = self._read("output_scaling")
        return Scaling(cube, center, scale or 1.0)

    @property
    def _variance_unit(self) -> Any:
        """That of the standardised outputs, for each member, on the host."""
        return np.square(np.array(self._read("output_scaling"))[..., 1])

    def _standardize(self) -> None:
        """Centre and scale the outputs afresh."""
        design = self._summaries

        def average(values: Array) -> Array:
            return values.mean(-1, where=design.counts > 0, keepdims=True)

        # Measuring from the first mean makes the centre of constant outputs exact.
        first = design.means[..., :1]
        center = first + average(design.means - first)
        if isinstance(self.mean_module, ZeroMean):
            center = np.zeros_like(center)
        between = average((design.means - center) ** 2)
        within = average(design.sum_squares) / average(design.counts)
        scale = np.ones_like(center)
        for better in (abs(center), np.sqrt(within), np.sqrt(between)):
            scale = np.where(better > 0, better, scale)
        self._write("output_scaling", np.concatenate([center, scale], -1))

    def _data(self) -> Data:
        scaling = self._scaling()
        sites, counts, means, squares = self._columns
        standardized = (means - scaling.center) / scaling.scale
        return Data(sites, scaling.cube.unit(sites), counts, standardized, squares / scaling.scale**2)

    def _known(self) -> KnownNoise | None:
        """The user's noise variance, in standardised units."""
        return (
            None if self._known_noise is None else KnownNoise(self._known_noise, self._scaling().scale ** 2)
        )

    def _maximize(
        self, data: Data, likelihood: Likelihood, fresh: Any, own: Sequence[LogParameter] = ()
    ) -> None:
        """Fit the prior's hyperparameters with the likelihood's, which are stored as its `own` parameters."""
        vector = self._vector
        values, logs, _ = fit(
            vector,
            data.unit,
            Honouring(likelihood, own),
            vector.read(),
            self.patience.tolerance,
            fresh,
            self._sizes,
            evaluations=self.patience.evaluations,
        )
        vector.write(values)
        for place, parameter in enumerate(own):
            parameter.write(logs[..., place])
