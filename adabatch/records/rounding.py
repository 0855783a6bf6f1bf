"""Telling a number that was rounded from one that was measured."""

import numpy as np

from adabatch._checks import Array, BoolArray
from adabatch._digits import SINGLE, last_place
from adabatch.space.domain import Domain

#: No rounding is coarser than this share of an input's range, unless it keeps three digits.
COARSEST = 0.06


def is_near(points: Array, sites: Array, domain: Domain) -> BoolArray:
    """`n x d` flags: each coordinate could be meant for its site's. NaN stands for the site's own."""
    gaps = np.abs(points - sites)
    with np.errstate(all="ignore"):
        near = np.abs(domain.to_unit(points) - domain.to_unit(sites)) <= COARSEST
    # Three digits of a narrow range far from zero; or a few decimals of a log input, which may leave 0.
    near |= (gaps <= 5e-3 * np.abs(sites)) | (
        (gaps <= COARSEST * domain.width) & is_rounding(points, sites, domain)
    )
    stepped = np.array([entry.size < np.inf for entry in domain.inputs])
    return (near & ~(stepped & (domain.snap(points) != sites))) | np.isnan(points)


def is_rounding(points: Array, sites: Array, domain: Domain) -> BoolArray:
    """`n x d` flags: each coordinate is its site's, rounded or cut to the digits that were told."""
    gaps = np.abs(points - sites)
    with np.errstate(all="ignore"):
        same = ~(gaps > SINGLE * np.abs(sites)) | (
            np.abs(domain.to_unit(points) - domain.to_unit(sites)) <= 1e-4
        )
    if same.all():
        return same
    units = last_place(points)
    # A zero shows no digits, so it has those of the coarsest other number in its column.
    others = np.where(np.isinf(units), 0, units).max(axis=0)
    units = np.where(np.isinf(units) & (others > 0), others, units)
    cut = (np.abs(points) <= np.abs(sites)) & (gaps < units)
    return same | cut | (gaps <= 0.5001 * units + SINGLE * np.abs(sites))
