"""Labelled containers, told by their behaviour, so that no data frame library need be installed."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np


def labelled_columns(value: Any) -> dict[Any, Any] | None:
    """The columns of a dict, a list of dicts, a data frame, one of its rows or a structured array."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, list | tuple):
        if not all(row is None or isinstance(row, Mapping) for row in value):
            return None
        rows = [row or {} for row in value]
        keys = dict.fromkeys(key for row in rows for key in row)
        return {key: [row.get(key) for row in rows] for key in keys} or None
    if isinstance(value, np.ndarray | np.void):
        return value.dtype.names and {name: value[name] for name in value.dtype.names}  # type: ignore[return-value]
    for attribute in ("column_names", "columns", "index"):
        labels = getattr(value, attribute, None)
        if labels is not None and not callable(labels):
            return (
                {label: value[label] for label in labels} if any(isinstance(x, str) for x in labels) else None
            )
    return None


def columns_of_table(value: Any) -> dict[Any, Any] | None:
    """`labelled_columns`, where a series is one column and not a row."""
    flat = getattr(value, "ndim", 2) == 1 and not getattr(value.dtype, "names", None)
    return None if flat else labelled_columns(value)


def are_booleans(value: Any) -> bool:
    """Whether it is one, or an array, a tensor, a column or a list of them, of which some may be missing."""
    kind = str(getattr(value, "dtype", getattr(value, "type", type(value).__name__))).lower()
    if isinstance(value, list | tuple) or (kind == "object" and np.ndim(value) > 0):
        present = (item for item in value if item is not None and not (type(item) is float and item != item))
        return are_booleans(next(present, None))
    return "bool" in kind


def units_of(value: Any) -> set[str]:
    """Those that a quantity or a list of them carries, as pint, astropy and unyt have them."""
    if isinstance(value, list | tuple):
        return {unit for item in value if type(item) is not float for unit in units_of(item)}
    if hasattr(value, "index") or not (hasattr(value, "magnitude") or hasattr(value, "to_value")):
        return set()
    return {str(value.units if hasattr(value, "units") else getattr(value, "unit", ""))}


def aligned(values: Any, rows: Any) -> Any:
    """A pandas column in the order of `rows`, if both have the same row labels."""
    own, wanted = getattr(values, "index", None), getattr(rows, "index", None)
    if not (hasattr(own, "is_unique") and hasattr(wanted, "is_unique")) or own is None or wanted is None:
        return values
    if own.equals(wanted):
        return values
    same = own.is_unique and wanted.is_unique and len(own) == len(wanted) and own.isin(wanted).all()
    return values.reindex(wanted) if same else values


def to_frame(columns: Mapping[str, Any]) -> Any:
    """A pandas data frame or, if only polars is installed, one of that."""
    for library in ("pandas", "polars"):
        try:
            return import_module(library).DataFrame(dict(columns))
        except ImportError:
            continue
    raise ImportError("to_frame needs pandas or polars: pip install pandas.")
