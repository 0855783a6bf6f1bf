"""Moving arrays to and from a device, and indexing under leading dimensions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

#: One number for each member: a float that all share, or a tensor of `... x 1`.
Each = float | Tensor

# A CPU is quickest within its cache, and a GPU with few, large operations.
_CPU_CHUNK, _DEVICE_CHUNK = 2**19, 2**23


def like(values: Any, reference: Tensor) -> Tensor:
    """`values` as a tensor with the dtype and device of `reference`."""
    return torch.as_tensor(values, dtype=reference.dtype, device=reference.device)


def to_numpy(tensor: Tensor) -> NDArray[np.floating[Any]]:
    return (tensor.detach() if tensor.requires_grad else tensor).cpu().numpy()


def download(parts: Sequence[Tensor]) -> list[NDArray[np.floating[Any]]]:
    """Several tensors on the host, for one wait. All take the widest of their dtypes."""
    flat = to_numpy(torch.cat([part.flatten() for part in parts]))
    arrays, start = [], 0
    for part in parts:
        arrays.append(flat[start : start + part.numel()].reshape(part.shape))
        start += part.numel()
    return arrays


def upload(parts: Sequence[NDArray[Any]], reference: Tensor) -> list[Tensor]:
    """Several arrays as `like` gives them, for one wait."""
    flat = like(np.concatenate([part.ravel() for part in parts]), reference)
    pieces = flat.split_with_sizes([part.size for part in parts])
    return [piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True)]


def each_like(figures: Any, reference: Tensor) -> list[Each]:
    """Several figures of each member, from the host. With no leading dimension they stay there, as floats."""
    array = np.array(figures, dtype=np.float64)
    return array.tolist() if array.ndim == 1 else list(like(array[..., None], reference))


class Constant:
    """A fixed array, which goes to each device only once."""

    def __init__(self, values: Any) -> None:
        self._values = np.array(values, dtype=np.float64)
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def __len__(self) -> int:
        return len(self._values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Constant, (self._values,)

    def like(self, reference: Tensor) -> Tensor:
        """It is shared, so it must not be changed in place."""
        key = reference.device, reference.dtype
        if key not in self._copies:
            with torch.inference_mode(False):
                self._copies[key] = like(self._values, reference)
        return self._copies[key]


def chunk_entries(reference: Tensor) -> int:
    """The most entries of a matrix to work on at once, on that tensor's device."""
    return _CPU_CHUNK if reference.device.type == "cpu" else _DEVICE_CHUNK


def largest(counts: Tensor, bound: int) -> int:
    """The largest of the members' counts, on a CPU. Elsewhere a bound on them, which needs no wait."""
    return int(counts.max()) if counts.device.type == "cpu" else bound


def only_where(needed: Tensor, function: Callable[..., Tensor], *rows: Tensor) -> Tensor:
    """A function of some rows where they are `needed`, and zeros elsewhere.

    A CPU skips the others. A GPU works them out too, as choosing rows would make the host wait.
    """
    if needed.device.type != "cpu":
        found = function(*rows)
        return found.masked_fill(~needed.view(-1, *[1] * (found.ndim - 1)), 0)
    index = needed.nonzero()[:, 0]
    found = function(*(part[index] for part in rows))
    return found.new_zeros(len(needed), *found.shape[1:]).index_copy_(0, index, found)


def for_matrices(each: Each) -> Each:
    """In a shape that broadcasts with `... x n x m`."""
    return each[..., None] if isinstance(each, Tensor) else each


def at_each(each: Each, points: Tensor) -> Tensor:
    """The number at each of `... x n x d` points. It may be a view, so it must not be changed in place."""
    if isinstance(each, Tensor):
        return torch.broadcast_tensors(each, points[..., 0])[0]
    return points.new_full(points.shape[:-1], each)


def choose(condition: bool | Tensor, yes: Any, no: Any) -> Any:
    """`torch.where`, also for a condition that all members share."""
    if isinstance(condition, Tensor):
        return torch.where(condition, yes, no)
    return yes if condition else no


def take_rows(rows: Tensor, index: Tensor) -> Tensor:
    """From `... x n x d` rows, each member's `... x m` chosen ones."""
    if rows.ndim == 2:
        return rows.index_select(0, index)
    if not rows.is_contiguous():
        return rows.mT.gather(-1, index[..., None, :].expand(*rows.shape[:-2], rows.shape[-1], -1)).mT
    # This copies whole rows, which is several times as fast as a `gather` of their entries.
    n, d = rows.shape[-2:]
    starts = torch.arange(0, rows.shape[:-1].numel(), n, device=rows.device).view(*rows.shape[:-2], 1)
    return rows.reshape(-1, d).index_select(0, (index + starts).flatten()).view(*index.shape, d)


def row_times(vector: Tensor, matrix: Tensor) -> Tensor:
    """`vᵀM`: `... x n` and `... x n x m` give `... x m`."""
    if vector.ndim == 1:
        return vector @ matrix
    return (vector.unsqueeze(-2) @ matrix).squeeze(-2)


def running_sum(values: Tensor) -> Tensor:
    """`cumsum` along the last dimension. CUDA's of a lone row adds in an order that varies between runs."""
    if values.device.type == "cpu" or values.numel() > values.shape[-1]:
        return values.cumsum(-1)
    return torch.stack([values, values]).cumsum(-1)[0]


def add_rows(totals: Tensor, index: Tensor, rows: Tensor) -> Tensor:
    """`index_add_` along the first dimension. CUDA's adds a repeated index's rows in an order that varies."""
    if totals.device.type == "cpu":
        return totals.index_add_(0, index, rows)
    return totals.index_put_((index,), rows, accumulate=True)
