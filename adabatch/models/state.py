"""What fitting changes in a model: kept in its module, mirrored on the host, and stored as plain lists."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.tensors import download, like, upload
from adabatch.design import Design
from adabatch.models.priors.trends import Trend
from adabatch.space.warp import Warp

_TREND = "trend_module."


class FittedState(torch.nn.Module):
    """The part of `SiteGP` that a `state_dict` and a journal see."""

    #: Of the `state_dict`. From 2 on it may hold a trend, and from 3 on that may have facets.
    _version = 3
    trend_module: Trend | None
    #: Buffers with a row for each site that the last fit saw.
    _per_site: tuple[str, ...] = ()
    #: Whether a state dict held those for more sites than there are, so that they were left out.
    _lacks_sites = False
    bounds: Tensor
    design: Design
    _warps: Sequence[Warp]
    _on_host: dict[str, Any]
    _cache: Any

    def _set_trend(self, state: dict[str, Tensor] | None) -> None:
        parts = {name: part.to(self.bounds) for name, part in (state or {}).items()}
        self.trend_module, self._cache = Trend(self._warps, **parts) if parts else None, None

    def fitted_arrays(self) -> dict[str, Array]:
        """All that fitting changes, on the host."""
        tensors = self._hyperparameters()
        return dict(zip(tensors, download([*tensors.values()]), strict=True))

    def saved(self) -> dict[str, Any]:
        """The same as plain lists."""
        return {name: array.tolist() for name, array in self.fitted_arrays().items()}

    def without_sites(self, saved: dict[str, Any]) -> dict[str, Any]:
        """What was `saved`, for a model of other sites."""
        return saved | {name: [] for name in self._per_site}

    def restore(self, saved: dict[str, Any]) -> None:
        """Undo `saved`, exactly. Values that are not this model's are refused."""
        try:
            arrays = [np.array(value, dtype=np.float64) for value in saved.values()]
            values = dict(zip(saved, upload(arrays, self.bounds), strict=True))
            self._set_trend(_within(values, _TREND))
            self.load_state_dict(
                self.state_dict() | {name: values.pop(name) for name in self._hyperparameters()}
            )
        except (KeyError, RuntimeError, TypeError, ValueError) as error:
            raise ValueError(f"The stored fit is not of a {type(self).__name__} like this: {error}") from None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self._on_host = {}
        if prefix + "output_scaling" in state_dict:
            self._set_trend(_within(state_dict, prefix + _TREND))
        for name in self._per_site:
            saved = state_dict.get(prefix + name, getattr(self, name))
            # A fold of a cross-validation has fewer sites than the model that it takes after.
            if len(saved) > len(self.design):
                saved = state_dict[prefix + name] = saved[:0]
                self._lacks_sites = True
            if not len(saved):  # Stored as a list, it has lost its shape.
                saved = getattr(self, name)[:0]
                state_dict |= {prefix + name: saved} if prefix + name in state_dict else {}
            setattr(self, name, self.bounds.new_zeros(saved.shape))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _hyperparameters(self) -> dict[str, Tensor]:
        """All that fitting changes."""
        trend = {} if self.trend_module is None else self.trend_module.state_dict(prefix=_TREND)
        return {**dict(self.named_parameters()), **dict(self.named_buffers(recurse=False)), **trend}

    def _read(self, buffer: str) -> Any:
        """A small buffer's values. A copy on the host spares a wait for the device each time."""
        tensor = getattr(self, buffer)
        if tensor.is_inference():
            return tensor.tolist()
        if self._on_host.get(buffer, (None,))[0] != _stamp(tensor):
            self._on_host[buffer] = _stamp(tensor), tensor.tolist()
        return self._on_host[buffer][1]

    def _write(self, buffer: str, values: Any) -> None:
        tensor = getattr(self, buffer).copy_(like(values, self.bounds))
        if not tensor.is_inference():
            self._on_host[buffer] = _stamp(tensor), np.array(values, dtype=np.float64).tolist()


def _stamp(tensor: Tensor) -> tuple[int, int]:
    """Changes whenever the tensor is replaced or written to."""
    return id(tensor), tensor._version  # noqa: SLF001


def _within(state: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): part for name, part in state.items() if name.startswith(prefix)}
