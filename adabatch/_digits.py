"""How many digits a number was given with."""

import numpy as np

from adabatch._checks import Array

#: The precision of a float32.
SINGLE = float(np.finfo(np.float32).eps)


def last_place(values: Array) -> Array:
    """The worth of each number's last digit that is not zero, up to the thirteenth; 0 if it has more."""
    sizes = np.where(np.isfinite(values) & (values != 0), np.abs(values), 1.0)
    units = 10.0 ** (np.floor(np.log10(sizes) + 1e-9)[..., None] - np.arange(13))
    # A number that has passed through single precision is a decimal only to that precision.
    with np.errstate(over="ignore"):
        slack = np.where((sizes.astype(np.float32) == sizes) & (sizes % 1 > 0), SINGLE, 1e-14) * sizes
    whole = np.abs(np.rint(sizes[..., None] / units) * units - sizes[..., None]) <= slack[..., None]
    return np.where(values == 0, np.inf, (units * whole).max(axis=-1))
