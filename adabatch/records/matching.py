"""Which outstanding calls the rows without ids answer."""

from dataclasses import replace

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch._warnings import warn
from adabatch.design import locate
from adabatch.records.ledger import Ledger
from adabatch.records.rounding import COARSEST, last_place
from adabatch.records.told import Rows
from adabatch.space.domain import Domain

# A row within this share of each input's range from a site is at it.
_SAME_SITE = 1e-4


def _nearest(points: Array, sites: Array, slack: Array) -> IntArray:
    """For each point the nearest site that is within the slack in every input, or -1."""
    from scipy.spatial import KDTree

    distance, nearest = KDTree(sites / slack).query(points / slack, p=np.inf, distance_upper_bound=1 + 1e-6)
    return np.where(np.isfinite(distance), nearest, -1)


def snapped(rows: Rows, sites: Array, domain: Domain, tags: tuple[IntArray, IntArray] | None = None) -> Rows:
    """The rows, with those that are only a few digits away from a site moved onto it.

    Args:
        tags: A number for each row and one for each site, which must be equal too.
    """
    if not len(sites) or not len(rows):
        return rows
    unit = domain.to_unit(sites)
    single = np.abs(domain.to_unit(sites * (1 + np.finfo(np.float32).eps.item())) - unit).max(axis=0)
    exact = np.array([entry.size < np.inf for entry in domain.inputs])
    slack = np.where(exact, 1e-13, np.clip(single, _SAME_SITE, 10 * _SAME_SITE))
    own = domain.to_unit(rows.points)
    if tags is not None:
        own = np.column_stack([own, tags[0]])
        unit = np.column_stack([unit, tags[1]])
        slack = np.append(slack, 0.1)
    nearest = _nearest(own, unit, slack)
    return replace(rows, points=np.where(nearest[:, None] >= 0, sites[nearest], rows.points))


def matched(rows: Rows, ledger: Ledger, domain: Domain, quiet: bool = False) -> tuple[Array, tuple[int, ...]]:
    """The rows' points, snapped to outstanding sites, and the calls that the other rows stand for.

    A row that is a site rounded to the digits told answers its call, but stays at the point that was run.
    """
    waiting = ledger.waiting()
    sites, room = ledger.by_site(waiting)
    points = snapped(rows, sites, domain).points
    if not len(sites) or not len(rows):
        return points, ()
    own = locate(sites, points)
    room = room - np.bincount(own + 1, rows.counts, len(sites) + 1)[1:]
    loose, closes = ledger.find(points) < 0, []
    if loose.any():
        slack = np.minimum(last_place(points[loose]).min(axis=0) / 2, COARSEST * domain.width)
        nearest = _nearest(
            points[loose], sites, np.maximum(slack, 1e-12 * np.abs(sites).max(axis=0) + 1e-300)
        )
        wanted = np.minimum(np.bincount(nearest + 1, rows.counts[loose], len(sites) + 1)[1:], room)
        place = locate(sites, ledger.points_of(waiting))
        # Sites that round to one point share its rows.
        spare = int(rows.counts[loose][nearest >= 0].sum() - wanted.clip(0).sum())
        twins = (
            _nearest(sites, points[loose], np.maximum(slack, 1e-300)) >= 0
            if spare
            else np.zeros(len(sites), bool)
        )
        for site in np.flatnonzero((wanted > 0) | twins):
            extra = int(min(spare, max(room[site] - wanted[site], 0))) * bool(twins[site])
            spare, calls = spare - extra, waiting[place == site]
            closes += calls[len(calls) - int(max(wanted[site], 0)) - extra :].tolist()
    if loose.all() and not closes and rows.counts.sum() == len(waiting) and not quiet:
        warn(
            f"These rows answer none of the {len(waiting):,} outstanding calls, so the study will ask for "
            "those again rather than adapt. Tell them with ids=batch.ids, or declare coarse inputs with a "
            "step."
        )
    return points, tuple(closes)
