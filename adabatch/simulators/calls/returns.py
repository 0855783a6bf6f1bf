"""What a simulator returned, as outputs."""

import math
import numbers
import sys
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adabatch._frames import are_booleans, units_of
from adabatch._secrets import shown
from adabatch.outputs.items import without_items
from adabatch.simulators.calls.task import Outputs, Task


def read(task: Task, returned: Any, vectorized: bool) -> Outputs:
    """The outputs in a number, an array, a mapping or a data frame. Anything else raises."""
    if type(returned) in (float, np.float64) and not vectorized and math.isfinite(returned):
        return Outputs(task.ids, np.array([returned]), {})
    if type(returned) is np.ndarray and returned.shape == task.ids.shape and returned.dtype == np.float64:
        if np.isfinite(returned).all():
            return Outputs(task.ids, returned.copy(), {})
    elif returned is None:
        return task.failed("the simulator returned None")
    if (split := without_items(returned))[1]:
        return replace(read(task, split[0], vectorized), items=split[1])
    if isinstance(returned, Mapping):
        return _named(task, returned, vectorized)
    if not hasattr(returned, "columns"):
        return _single(task, returned, vectorized)
    # Arrow's `columns` are the data, and not their labels.
    labels = list(getattr(returned, "column_names", returned.columns))
    outputs = _named(task, {label: returned[label] for label in labels}, vectorized)
    if len(labels) > 1 or not outputs.named:
        return outputs
    # A frame of one column is an `n x 1` array too, so it serves a study of one unnamed output.
    booleans = outputs.booleans and outputs.booleans | {""}
    return replace(outputs, values=outputs.named[str(labels[0])].copy(), booleans=booleans)


def _single(task: Task, returned: Any, vectorized: bool) -> Outputs:
    values = _real_array(returned)
    if values is None:
        raise TypeError(f"simulate returned {shown(returned)}: {_expected(task, vectorized)}.")
    if not _one_per_call(values, task):
        what = "a tuple of shape" if isinstance(returned, tuple) else "shape"
        hint = "" if vectorized or isinstance(returned, tuple) else " (vectorized=True passes many at once)"
        raise ValueError(f"simulate returned {what} {values.shape}: {_expected(task, vectorized)}{hint}.")
    values = values.reshape(len(task))
    failed = np.flatnonzero(~np.isfinite(values))
    causes = {int(task.ids[i]): f"the simulator returned {values[i]}" for i in failed}
    units = {"": own} if (own := units_of(returned)) else {}
    return Outputs(task.ids, values, causes, units=units, booleans=frozenset([""] * are_booleans(returned)))


def _named(task: Task, entries: Mapping[Any, Any], vectorized: bool) -> Outputs:
    arrays = {str(name): a for name, entry in entries.items() if (a := _real_array(entry)) is not None}
    # Beside the outputs there may be a message, or a whole trajectory.
    named = {name: array.reshape(len(task)) for name, array in arrays.items() if _one_per_call(array, task)}
    if vectorized and not named and any(entries.get(name) is not None for name in arrays):
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(f"simulate returned the shapes {shapes}: {_expected(task, vectorized)}.")
    failed = ~np.isfinite(list(named.values())).reshape(len(named), len(task)).any(axis=0)
    causes = {}
    if failed.any():
        text = shown(list(entries) if vectorized else dict(entries))
        causes = dict.fromkeys(task.ids[failed].tolist(), f"the simulator returned no finite number: {text}")
    unread = {
        str(name): shown(entry)
        for name, entry in entries.items()
        if str(name) not in named and entry is not None
    }
    units = {
        str(name): own for name, entry in entries.items() if str(name) in named and (own := units_of(entry))
    }
    booleans = frozenset(str(name) for name, entry in entries.items() if are_booleans(entry))
    return Outputs(task.ids, np.full(len(task), np.nan), causes, named, unread, units, booleans=booleans)


def _one_per_call(values: NDArray[np.float64], task: Task) -> bool:
    n = len(task)
    return values.size == 1 if n == 1 else values.shape in ((n,), (n, 1))


def _expected(task: Task, vectorized: bool) -> str:
    if vectorized:
        return (
            f"expected real numbers of shape ({len(task)},) or ({len(task)}, 1), one for each row of its "
            f"input of shape {task.rows.shape}, or a dict of such columns by name"
        )
    return (
        "expected one real number, or a dict of named numbers such as {'wait': 1.5, 'cost': 20}. For a value "
        "for each customer, return adabatch.Items(values)"
    )


def _real_array(returned: Any) -> NDArray[np.float64] | None:
    """A float64 copy with NaN for missing entries, or `None` if these are not real numbers."""
    if isinstance(returned, list | tuple):
        returned = [_plain(item) for item in returned]
    try:
        array = np.asanyarray(_plain(returned))
    except (TypeError, ValueError):
        return None
    if array.dtype == object:
        items = [_plain(item) for item in array.flat]
        if all(isinstance(item, numbers.Real | np.bool_ | Decimal) for item in items):
            return np.array(items, dtype=np.float64).reshape(array.shape)
    return np.array(array, dtype=np.float64) if array.dtype.kind in "biuf" else None


def _plain(item: Any) -> Any:
    """A tensor as an array, and NaN in place of `None`, pandas' `NA` and whatever a mask hides."""
    if item is None or type(item).__name__ == "NAType":
        return math.nan
    if isinstance(item, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(item), np.nan, item.data) if item.dtype.kind in "biufO" else item
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(item, torch.Tensor):
        tensor = item.detach().cpu()
        return (tensor.cdouble().resolve_conj() if tensor.is_complex() else tensor.double()).numpy()
    return item
