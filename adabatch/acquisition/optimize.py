"""The search over sites and their replicates together."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from adabatch._checks import whole
from adabatch.acquisition.per_cost import GainPerCost
from adabatch.acquisition.region import Constraints, Region
from adabatch.core.criteria import from_log
from adabatch.core.tensors import like

_GRID = 12


def optimize_site_and_replicates(
    acquisition: GainPerCost,
    bounds: Any,
    replicate_bounds: tuple[int, int],
    *,
    q: int = 1,
    num_restarts: int = 8,
    raw_samples: int = 1024,
    inequality_constraints: Constraints = None,
    equality_constraints: Constraints = None,
    fixed_features: Mapping[int, float] | None = None,
    seed: int = 0,
) -> tuple[Tensor, Any, Tensor]:
    """Maximise over the site and the number of replicates together.

    Points are screened on a grid of `r`. The best are refined by gradient, with `r` continuous on a log
    scale, and the winner then takes the best of the whole numbers beside its `r`.

    Args:
        acquisition: The criterion.
        bounds: `2 x d` low and high ends.
        replicate_bounds: The least and the most replicates.
        q: How many sites. Each is chosen with those before it pending.
        num_restarts: How many screened points to refine.
        raw_samples: How many points to screen.
        inequality_constraints: On a site's inputs, as `optimize_acqf` takes them: `Σ coefficient·x ≥ rhs`.
        equality_constraints: Likewise.
        fixed_features: Values of some inputs, by their indices.
        seed: Of the screened points.

    Returns:
        The `1 x d` site, its replicates, and the criterion's value there. With `q` above 1, the `q x d`
        sites, and tensors of `q` whole counts and `q` values.
    """
    if not isinstance(acquisition, GainPerCost):
        raise TypeError(
            f"acquisition must be a GainPerCost or an AdaptiveBatchSUR, not {type(acquisition).__name__}."
        )
    if members := tuple(acquisition.reading.batch_shape):
        raise UnsupportedError(
            f"The model is a batch of shape {members}, whose members have no one best site: search each "
            "alone."
        )
    region = Region(bounds, inequality_constraints, equality_constraints, fixed_features)
    if len(replicate_bounds) != 2:
        raise ValueError(f"replicate_bounds is {replicate_bounds}: give (least, most).")
    least = whole(replicate_bounds[0], "replicate_bounds[0]")
    most = whole(replicate_bounds[1], "replicate_bounds[1]", at_least=least)
    restarts, q = whole(num_restarts, "num_restarts"), whole(q, "q")
    reference = next(acquisition.model.parameters(), torch.as_tensor(bounds).double())
    candidates = like(region.draw(whole(raw_samples, "raw_samples"), seed), reference)
    pending, found = acquisition.X_pending, []
    try:
        for _ in range(q):
            found.append(_best(acquisition, region, candidates, (least, most), restarts))
            acquisition.set_X_pending(_with_pending(acquisition, found[-1][0]))
    finally:
        acquisition.set_X_pending(pending)
    chosen, values = (torch.stack(parts) for parts in zip(*found, strict=True))
    counts = chosen[:, -1].round().long()
    return (chosen[:, :-1], counts, values) if q > 1 else (chosen[:, :-1], int(counts), values[0])


def _with_pending(acquisition: GainPerCost, chosen: Tensor) -> Tensor:
    """The pending points and this one, each with its replicates."""
    pending = chosen[None, :][:0] if acquisition.X_pending is None else acquisition.X_pending.to(chosen)
    if pending.shape[-1] < len(chosen):
        pending = torch.nn.functional.pad(pending, (0, 1), value=acquisition.criterion.replicates)
    return torch.cat([pending, chosen[None]])


@torch.no_grad()
def _best(
    acquisition: GainPerCost, region: Region, sites: Tensor, limits: tuple[int, int], restarts: int
) -> tuple[Tensor, Tensor]:
    """A site with its whole `r` after it, and their value."""

    def objective(joint: Tensor) -> Tensor:
        """Of sites with `log r` after them."""
        return acquisition.at_sites(joint[..., None, :-1])(joint[..., -1:].exp())

    ends = np.log(np.array(limits, dtype=float))
    grid = like(np.linspace(ends[0], ends[1], _GRID), sites)
    screen = acquisition.at_sites(sites[:, None])
    scores, levels = torch.stack([screen(log_r.exp().expand(len(sites), 1)) for log_r in grid]).max(0)
    best = scores.topk(min(restarts, len(sites))).indices
    joint = region.improve(objective, torch.cat([sites[best], grid[levels[best], None]], 1), ends[:, None])
    relaxed = joint[:, -1:].exp()
    options = torch.cat(
        [torch.cat([joint[:, :-1], r.clamp(*limits).log()], 1) for r in (relaxed.floor(), relaxed.ceil())]
    )
    winner = options[objective(options).argmax()]
    # The best site for a whole number of replicates is not quite the best for the relaxed one.
    count, finals = round(float(winner[-1].exp())), []
    for r in range(max(count - 1, limits[0]), min(count + 1, limits[1]) + 1):
        start = torch.cat([winner[:-1], winner.new_full((1,), math.log(r))])
        finals.append(region.improve(objective, start[None], np.full((2, 1), math.log(r)))[0])
    score, index = objective(torch.stack(finals)).max(0)
    chosen = torch.cat([finals[index][:-1], finals[index][-1:].exp().round()])
    return chosen, from_log(score) if acquisition.logarithmic else score
