"""Observed values of random inputs, from a file."""

from collections.abc import Sequence

import numpy as np

from adabatch._checks import Array
from adabatch.tables.reader import read_table


def read_observed(path: str, names: Sequence[str]) -> Array:
    """`n x d` numbers, from the columns with these names."""
    table = read_table(path, required=names)
    for name in names:
        if table.blank[name].any():
            raise ValueError(f"{table.where(int(table.blank[name].argmax()), name)} is empty.")
    return np.column_stack([table.columns[name] for name in names])
