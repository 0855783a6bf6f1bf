"""A stock BoTorch model as a study's: it is fitted by BoTorch, and its prior then serves our posterior."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.exceptions import ModelFittingError, UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from botorch.utils.transforms import is_ensemble
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor, nn

from adabatch._checks import accepts
from adabatch._warnings import warn
from adabatch.core.linalg import NOISE_FLOOR
from adabatch.core.tensors import like
from adabatch.models.base import SiteGP
from adabatch.models.data import Data
from adabatch.models.likelihoods.noise import NoiseVariance
from adabatch.models.replicated import ReplicatedGP
from adabatch.simulators.calls.seeding import seeded_globals


def is_stock(factory: Any) -> bool:
    """Whether it is a BoTorch model's class that is not ours, or a partial of one."""
    kind = partial(factory).func if callable(factory) else None
    return isinstance(kind, type) and issubclass(kind, Model) and not issubclass(kind, SiteGP)


class _Borrowed(nn.Module):
    """A stock model's prior, from our unit cube to our standardised outputs.

    Attributes:
        units: Our output is `units[0] + units[1]` times its own.
    """

    def __init__(self, stock: Any, box: Tensor) -> None:
        """`box` is what the unit cube is to the stock model."""
        super().__init__()
        self.mean, self.kernel = stock.mean_module, stock.covar_module
        self.inputs = getattr(stock, "input_transform", nn.Identity()).eval()
        self.units = nn.Parameter(box.new_tensor([0, 1]), requires_grad=False)
        self.register_buffer("box", box)

    box: Tensor

    def seen(self, unit: Tensor) -> Tensor:
        return self.inputs.eval()(self.box[0] + unit * (self.box[1] - self.box[0]))


class _Mean(Mean):
    def __init__(self, borrowed: _Borrowed) -> None:
        super().__init__()
        self.borrowed = borrowed

    def forward(self, x: Tensor) -> Tensor:
        own = self.borrowed
        return own.units[0] + own.units[1] * own.mean(own.seen(x))


class _Kernel(Kernel):
    def __init__(self, borrowed: _Borrowed) -> None:
        super().__init__()
        self.borrowed = borrowed

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        own = self.borrowed
        covariance = own.kernel(own.seen(x1), own.seen(x2), diag=diag)
        return own.units[1].square() * (covariance if diag else covariance.to_dense())


class StockGP(ReplicatedGP):
    """`build(train_X, train_Y, train_Yvar)` gets the sites, their means, and the variances of those means.

    The sites are on the unit cube, unless `build` is a partial with an `input_transform`. A replicate's
    variance is the one given, or else that which a `ReplicatedGP` learns.
    """

    takes_batches = False

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        noise_variance: NoiseVariance = None,
        *,
        bounds: Any,
        build: Callable[..., Any],
    ) -> None:
        super().__init__(train_X, train_Y, noise_variance, site_noise=True, bounds=bounds)
        self._build = partial(build)
        self._name = self._build.func.__name__
        if not accepts(build, "train_Yvar"):
            raise self._refusal("takes no train_Yvar, so it cannot be told how precise each site's mean is")
        if self._build.keywords.get("input_transform") is not None and self._warps:
            raise self._refusal(
                "has an input_transform, but these inputs have scales of their own: leave it out"
            )
        data = self._data()
        self._take(self._stock(data, torch.ones_like(data.counts)), data)

    def _refusal(self, why: str) -> UnsupportedError:
        return UnsupportedError(f"model={self._name} {why}. A study needs one exact GP of one output.")

    @property
    def _box(self) -> Tensor:
        if self._build.keywords.get("input_transform") is not None:
            return self.bounds.clone()
        return like(np.outer([0, 1], np.ones(self.dimension)), self.bounds)

    def _stock(self, data: Data, variances: Tensor) -> Any:
        """Unfitted, on these standardised variances of the sites' means."""
        scaling, (low, high) = self._scaling(), self._box
        means = data.means * scaling.scale + scaling.center
        # Modules among a partial's keywords would be shared between fits.
        build = partial(self._build.func, *self._build.args, **copy.deepcopy(self._build.keywords))
        with seeded_globals(0):
            return build(
                low + data.unit * (high - low),
                means[:, None],
                train_Yvar=variances[:, None] * scaling.scale**2,
            )

    def _take(self, stock: Any, data: Data) -> None:
        """Its mean and its kernel become this model's."""
        outputs = getattr(stock, "outcome_transform", None)
        if is_ensemble(stock) or not isinstance(stock, ExactGP) or stock.batch_shape:
            raise self._refusal("is an ensemble, a batch or an approximation")
        if not isinstance(outputs, Standardize | None):
            raise self._refusal(
                f'transforms its outputs by {type(outputs).__name__}: model="auto" chooses a link'
            )
        if not (hasattr(stock, "mean_module") and hasattr(stock, "covar_module")):
            raise self._refusal("has no mean_module and covar_module")
        borrowed, scaling = _Borrowed(stock.eval(), self._box), self._scaling()
        center, scale = (0.0, 1.0) if outputs is None else (outputs.means.item(), outputs.stdvs.item())
        borrowed.units.data = like([center - scaling.center, scale], self.bounds) / scaling.scale
        with torch.no_grad():
            seen = borrowed.seen(data.unit[:8])
            prior = stock.forward(seen)
            same = torch.allclose(prior.covariance_matrix, borrowed.kernel(seen).to_dense())
            if not (same and torch.allclose(prior.mean, borrowed.mean(seen))):
                raise self._refusal("has a forward that is more than its mean_module and covar_module")
        self.mean_module, self.covar_module = _Mean(borrowed), _Kernel(borrowed)

    def _fit(self, data: Data, fresh: Any) -> None:
        plain = ReplicatedGP(
            data.sites, data.means[:, None], self._known_noise, site_noise=True, bounds=self._layout
        )
        plain.set_design(self.design)
        if self.learns_noise:
            plain.patience = self.patience
            plain.fit()
            self._log_noise.write(plain._log_noise.read())  # noqa: SLF001
            self._write("prior_dof", plain._read("prior_dof"))  # noqa: SLF001
        solution = self._likelihood(data).solve(plain.surrogate().prior, data.unit, self.solver)
        stock = self._stock(data, solution.noise + NOISE_FLOOR)
        try:
            with torch.enable_grad(), seeded_globals(0):
                fit_gpytorch_mll(ExactMarginalLogLikelihood(stock.likelihood, stock))
        except ModelFittingError as error:
            return warn(f"BoTorch could not fit the {self._name}, so its last fit serves again. {error}")
        self._take(stock, data)

    @property
    def _layout(self) -> Any:
        return self.layout if self._warps else self.bounds

    def _hyperparameters(self) -> dict[str, Tensor]:
        """An input transform may learn its buffers too."""
        buffers = self.named_buffers()
        learnt = {
            name: own for name, own in buffers if ".borrowed.inputs._" in name and own.is_floating_point()
        }
        return super()._hyperparameters() | learnt

    def in_words(self) -> str:
        return f"BoTorch's {self._name}: {super().in_words()}"
