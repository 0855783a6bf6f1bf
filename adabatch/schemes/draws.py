"""A round's draws from the measure, made on the device that needs them."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from adabatch.core.tensors import like, upload
from adabatch.space.measure import SOBOL_STEP, Measure, sobol_net, sobol_shift


@lru_cache(maxsize=8)
def _net(n: int, dimension: int, device: torch.device) -> Tensor:
    return torch.as_tensor(sobol_net(n, dimension), device=device)


def draw_each(measure: Measure, n: int, rngs: Sequence[np.random.Generator], reference: Tensor) -> Tensor:
    """`b x n x d`: what `measure.draw` gives each of `b` generators, to the last bit.

    On a box, only each one's shift of the Sobol net is drawn on the host. The draws are laid out by input.
    """
    if not measure.uniform:
        return like(np.array([measure.draw(n, rng) for rng in rngs]), reference)
    domain = measure.domain
    drawn = np.array([sobol_shift(domain.dimension, rng) for rng in rngs])
    shifts, (low, width, high) = upload(
        [drawn, np.array([domain.low, domain.width, domain.high])[..., None]], reference
    )
    digits = _net(n, domain.dimension, reference.device) ^ shifts.int()
    unit = digits.to(reference.dtype).add_(0.5).mul_(SOBOL_STEP)
    return unit.mul_(width).add_(low).clamp_max_(high).mT
