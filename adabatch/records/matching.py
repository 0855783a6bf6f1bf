"""Which outstanding calls the rows without ids answer."""

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch._digits import last_place
from adabatch.design import locate
from adabatch.records.calls import Calls
from adabatch.records.rounding import COARSEST
from adabatch.records.told import NO_IDS, Rows
from adabatch.space.domain import Domain

# A row within this share of each input's range from a site is at it.
_SAME_SITE = 1e-4


def _nearest(points: Array, sites: Array, slack: Array) -> IntArray:
    """For each point the nearest site that is within the slack in every input, or -1."""
    from scipy.spatial import KDTree

    distance, nearest = KDTree(sites / slack).query(points / slack, p=np.inf, distance_upper_bound=1 + 1e-6)
    return np.where(np.isfinite(distance), nearest, -1)


def snapped(
    points: Array, sites: Array, domain: Domain, tags: tuple[IntArray, IntArray] | None = None
) -> Array:
    """The points, with those that are only a few digits away from a site moved onto it.

    Args:
        tags: A number for each point and one for each site, which must be equal too.
    """
    if not len(sites) or not len(points):
        return points
    unit = domain.to_unit(sites)
    single = np.abs(domain.to_unit(sites * (1 + np.finfo(np.float32).eps.item())) - unit).max(axis=0)
    exact = np.array([entry.size < np.inf for entry in domain.inputs])
    slack = np.where(exact, 1e-13, np.clip(single, _SAME_SITE, 10 * _SAME_SITE))
    own = domain.to_unit(points)
    if tags is not None:
        own = np.column_stack([own, tags[0]])
        unit = np.column_stack([unit, tags[1]])
        slack = np.append(slack, 0.1)
    nearest = _nearest(own, unit, slack)
    return np.where(nearest[:, None] >= 0, sites[nearest], points)


def matched(
    rows: Rows, calls: Calls, domain: Domain, taken: IntArray = NO_IDS
) -> tuple[Array, tuple[int, ...]]:
    """The rows' points, snapped to outstanding sites, and the calls that the other rows stand for.

    A row that is a site rounded to the digits told answers its call, but stays at the point that was run.

    Args:
        taken: The ids that the same tell answers by name.
    """
    waiting = calls.requests.waiting()
    if not len(waiting := waiting[~np.isin(waiting, taken)] if len(taken) else waiting) or not len(rows):
        return rows.points, ()
    sites, room = calls.by_site(waiting)
    points = snapped(rows.points, sites, domain)
    own = locate(sites, points)
    room = room - np.bincount(own + 1, rows.counts, len(sites) + 1)[1:]
    loose, closes = calls.visits(points) == 0, []
    if loose.any():
        slack = np.minimum(last_place(points[loose]).min(axis=0) / 2, COARSEST * domain.width)
        nearest = _nearest(
            points[loose], sites, np.maximum(slack, 1e-12 * np.abs(sites).max(axis=0) + 1e-300)
        )
        wanted = np.minimum(np.bincount(nearest + 1, rows.counts[loose], len(sites) + 1)[1:], room)
        place = locate(sites, calls.points_of(waiting))
        # Sites that round to one point share its rows.
        spare = int(rows.counts[loose][nearest >= 0].sum() - wanted.clip(0).sum())
        twins = (
            _nearest(sites, points[loose], np.maximum(slack, 1e-300)) >= 0
            if spare
            else np.zeros(len(sites), bool)
        )
        for site in np.flatnonzero((wanted > 0) | twins):
            extra = int(min(spare, max(room[site] - wanted[site], 0))) * bool(twins[site])
            spare, ids = spare - extra, waiting[place == site]
            closes += ids[len(ids) - int(max(wanted[site], 0)) - extra :].tolist()
    return points, tuple(closes)


def answers_outstanding(rows: Rows, calls: Calls, domain: Domain) -> bool:
    """Whether every row would answer an outstanding call."""
    sites, counts = calls.by_site(calls.requests.waiting())
    points, closes = matched(rows, calls, domain)
    exact = np.bincount(locate(sites, points) + 1, rows.counts, len(sites) + 1)[1:]
    return bool(np.minimum(exact, counts).sum() + len(closes) >= rows.counts.sum())
