"""Gradient search from many starts at once, none of which affects another."""

from collections.abc import Callable

import torch
from torch import Tensor

from adabatch.core.tensors import Constant, row_times

# Each step tries these multiples of BFGS's at once, in place of a line search.
_LENGTHS = Constant([4.0, 2.0, 1.0, 0.5, 0.2, 0.05, 0.01, 1e-3, 1e-4])
# The first step moves this share of the box.
_FIRST_STEP = 0.05


def climb(
    objective: Callable[[Tensor], Tensor], starts: Tensor, bounds: Tensor, steps: int, tolerance: float = 1e-9
) -> Tensor:
    """Improve each of `... x d` starts within `2 x d` bounds. No point ends worse than it began.

    The search runs on the unit cube, so the inputs' units do not matter.

    Args:
        objective: From `t x ... x d` trial points to their `t x ...` values.
        tolerance: A start stops once a step gains less than this share of all that it has gained.
    """
    low, high = bounds
    width = high - low

    def point(unit: Tensor) -> Tensor:
        return torch.minimum(torch.addcmul(low, unit, width), high)

    @torch.enable_grad()
    def evaluate(unit: Tensor) -> tuple[Tensor, Tensor]:
        values = objective(point(unit.requires_grad_()))
        (slopes,) = torch.autograd.grad(values.sum(), unit)
        return values.detach().nan_to_num(-torch.inf), slopes.nan_to_num()

    x = ((starts.detach() - low) / width).nan_to_num().clamp(0, 1)
    first, slope = (part[0] for part in evaluate(x[None].clone()))
    value, live = first, torch.ones_like(first, dtype=torch.bool)
    lengths = _LENGTHS.like(x).view(-1, *[1] * x.ndim)
    inverse, fresh = _steepest(slope), live
    for _ in range(steps):
        free = ~((x <= 0) & (slope < 0) | (x >= 1) & (slope > 0))
        trials = (x + lengths * row_times(slope * free, inverse) * free).clamp(0, 1)
        values, slopes = evaluate(trials)
        new_value, best = values.max(0)
        best = best[None, ..., None].expand(1, *x.shape)
        new_x, new_slope = trials.detach().gather(0, best)[0], slopes.gather(0, best)[0]
        gained = live & (new_value - value > tolerance * (new_value - first).abs())
        # A bound can block BFGS's direction but not the slope's, so that is tried before stopping.
        live, fresh = gained | (live & ~fresh), ~gained
        if not live.any():
            break
        updated = _updated(inverse, new_x - x, (slope - new_slope) * free)
        inverse = torch.where(gained[..., None, None], updated, _steepest(slope * free))
        x = torch.where(gained[..., None], new_x, x)
        slope = torch.where(gained[..., None], new_slope, slope)
        value = torch.where(gained, new_value, value)
    return torch.where((value > first)[..., None], point(x), starts)


def _steepest(slope: Tensor) -> Tensor:
    """An inverse curvature under which the next step goes a set way up the slope."""
    largest = slope.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(slope.dtype).tiny ** 0.5)
    return torch.diag_embed((_FIRST_STEP / largest).expand_as(slope))


def _updated(inverse: Tensor, move: Tensor, change: Tensor) -> Tensor:
    """BFGS's inverse curvature, after a move over which the slope fell by `change`."""
    seen = torch.linalg.vecdot(move, change)[..., None, None]
    pushed = row_times(change, inverse)
    expected = torch.linalg.vecdot(change, pushed)[..., None, None]
    mixed = move[..., None] * pushed[..., None, :]
    update = ((1 + expected / seen) * move[..., None] * move[..., None, :] - mixed - mixed.mT) / seen
    # Where the objective bends upward, longer steps are safe.
    return torch.where(seen > 1e-6 * expected, inverse + update, 2 * inverse)
