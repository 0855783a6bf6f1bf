"""What a round costs besides its calls, as the paper models it. It loads no torch."""

from collections.abc import Sequence
from typing import Any

_PAPER = (0.137, 8.15e-4, 1.99e-6)


def paper_coefficients(dimension: int) -> list[float]:
    """The paper's `θ`, times the `3d` that its design sizes need."""
    return [3 * dimension * coefficient for coefficient in _PAPER]


def round_overhead(theta: Sequence[float], sites: Any) -> Any:
    """`θ₀ + θ₁k + θ₂k²` at `k` sites, which may be an array or a tensor."""
    constant, linear, square = theta
    return constant + sites * (linear + sites * square)
