"""Outputs that no simulator gave: a code for a missing one, and rows that were copied."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from adabatch._checks import Array
from adabatch._text import counted
from adabatch.design import hashes, mixed
from adabatch.logs.log import MOST_STATES, Fault

# The spacing of outputs is judged by so many of them. A gap of more spacings than the second number parts two
# kinds of row, and one of more than the third sets a code apart. By chance, that is 1 in 1,000 and in
# 100,000.
_NEAREST, _GAP, _CODE_GAP = 12, 10, 22
# A log may have so many codes on either side. Each is this many times as common as the outputs beside it.
_CODES, _COMMONER = 3, 3
_NINES = re.compile(r"-?9[9.]+")
# So many rows, and this share of those that differ, must have copies; and this many times as many as rounding
# explains.
_LEAST_COPIES, _COPIED_SHARE, _BEYOND_ROUNDING = 10, 0.1, 10
# A value at more than this share of the points is a floor, a count or the like, which calls repeat.
_COMMON = 0.02


def _spacing(nearest: Array) -> float:
    return float(np.ptp(nearest[:_NEAREST])) / (min(len(nearest), _NEAREST) - 1)


def adjoin(lower: Array, upper: Array) -> bool:
    """Whether two sets of distinct, rising outputs could be one that was cut in two."""
    if not len(lower) or not len(upper):
        return True
    few = len(lower) + len(upper) <= MOST_STATES
    return all(
        upper[0] - lower[-1] <= _GAP * _spacing(side) if len(side) > 1 else few or side[0] == 0
        for side in (lower[::-1], upper)
    )


def codes(outputs: Array, name: str, asked: bool) -> Iterator[Fault]:
    """Values that are repeated, and lie apart from the rest.

    Args:
        asked: Whether the rows answer an `ask`. A simulator may give a penalty, so then only -99 and the like
            are codes.
    """
    values, rows = np.unique(outputs[np.isfinite(outputs)], return_counts=True)
    for side, copies in ((values, rows), (values[::-1], rows[::-1])):
        for count in range(1, min(_CODES, len(side) - 2) + 1):
            code, beside = side[count - 1], side[count:]
            nines = bool(_NINES.fullmatch(f"{code:.12g}"))
            # Among counts or ratings every value is repeated, so only its digits mark a code.
            common = len(beside) >= _NEAREST and copies[count - 1] >= _COMMONER * np.median(
                copies[count : count + _NEAREST]
            )
            if (
                code == 0
                or not ((nines and copies[count - 1] > 1) or common)
                or (asked and not (nines and code < 0))
            ):
                break
            # The tail of positive outputs may be thin, but it ends at zero.
            negative = (
                (nines or code == -1) and code < 0 <= beside[0] and (nines or beside[-1] > 2 * _NEAREST)
            )
            if negative or abs(beside[0] - code) > _CODE_GAP * _spacing(beside):
                words = (
                    f"{name} is exactly {code:.12g} in {counted(int(copies[count - 1]), 'row')}, apart from "
                    f"its other values ({beside.min():.4g} to {beside.max():.4g}), as a code for missing is"
                )
                column = name if name.isidentifier() else f"`{name}`"
                yield Fault(
                    words,
                    f"Write failed in those cells, or leave them out with --where '{column} != {code:.12g}'.",
                    "Tell NaN for those, or leave them out.",
                )
                break


def copies(points: Array, outputs: Sequence[Array]) -> Iterator[Fault]:
    """Rows that are equal in the inputs and in all the outputs, more often than noisy calls would be."""
    site = np.unique(hashes(points), return_inverse=True)[1]
    figures = hashes(np.column_stack(outputs))
    _, first, rows = np.unique(mixed(figures, site), return_index=True, return_counts=True)
    _, kind, sites = np.unique(figures[first], return_inverse=True, return_counts=True)
    # Whatever the outputs are like, no chance makes every count a multiple of one number.
    rarer = kind != np.bincount(kind, rows).argmax()
    throughout = np.gcd.reduce(rows) > 1 and rarer.sum() >= 2 * _LEAST_COPIES
    unusual = sites[kind] <= max(_COMMON * (site.max() + 1), 3)
    copied, by_rounding = (
        np.count_nonzero(unusual & (rows > 1)),
        min(_near_ties(site[first], y[first]) for y in outputs),
    )
    least = max(_LEAST_COPIES, _COPIED_SHARE * len(rows), _BEYOND_ROUNDING * by_rounding)
    if throughout or (copied >= least and len(sites) > MOST_STATES):
        cause = "Remove the copies or, if the simulator has no noise,"
        yield Fault(
            f"{(rows - 1).sum():,} of {len(points):,} rows only repeat another, with the same inputs and "
            "outputs",
            f"{cause} first give `adabatch revise` --noise-variance 0, which is noise_variance=0.",
            f"{cause} say noise_variance=0.",
        )


def _near_ties(site: np.ndarray, values: Array) -> int:
    """How many of these distinct rows lie within a few steps of rounding of another at their point."""
    order = np.lexsort((values, site))
    gaps = np.diff(values[order])[np.diff(site[order]) == 0]
    # A count that is scaled by an input has a step of its own at each point.
    even = np.append(np.isclose(gaps[1:], gaps[:-1], rtol=1e-6, atol=0), False)[: len(gaps)]
    return int(np.count_nonzero(even | (gaps <= 3.5 * gaps.min(initial=np.inf))))
