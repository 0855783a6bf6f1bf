"""A family of problems: paths of a Gaussian process."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from adabatch._checks import MAX_INPUTS, Array, choice, number, whole
from adabatch.core.kernels import SMOOTHNESS
from adabatch.problems.base import SCORING_POINTS, Problem
from adabatch.space.measure import sobol

_WAVES = 512
_CHUNK = 256
_QUANTILE_POINTS = 2**14
# Keeps a path's randomness apart from that of the study which has its seed.
_STREAM = 2003_08579


@dataclass(frozen=True, eq=False)
class _Path:
    """`f(x) = Σⱼ aⱼ cos(ωⱼᵀx + φⱼ) − level`, with `d x m` frequencies `ω`."""

    frequencies: Array
    phases: Array
    amplitudes: Array
    level: float = 0.0
    _scored: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)

    def __call__(self, x: Array) -> Array:
        """Each job of a sweep scores on the same points, which takes longer than its run."""
        if len(x) != SCORING_POINTS:
            return self._values(x)
        if (key := hashlib.sha1(np.asarray(x).tobytes()).digest()) not in self._scored:
            self._scored.clear()
            self._scored[key] = self._values(x)
        return self._scored[key].copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Path, (self.frequencies, self.phases, self.amplitudes, self.level)

    def _values(self, x: Array) -> Array:
        omega, phi, a = map(torch.tensor, (self.frequencies, self.phases, self.amplitudes))
        points = torch.tensor(np.ascontiguousarray(x), dtype=torch.float64)
        values = [torch.addmm(phi, chunk, omega).cos_() @ a for chunk in points.split(_CHUNK)]
        return torch.cat(values).numpy() - self.level


def gp_draw(
    dimension: int = 2,
    lengthscale: float = 0.25,
    kernel: str = "rbf",
    volume: float = 0.3,
    noise_variance: float = 0.25,
    seed: int = 0,
) -> Problem:
    """A path on the unit cube of a GP of variance 1, by random Fourier features.

    Args:
        kernel: `"rbf"`, `"matern52"` or `"matern32"`.
        volume: The path is shifted so that this share of the cube lies above the threshold, 0.
        seed: Chooses the path.
    """
    dimension = whole(dimension, "dimension", at_most=MAX_INPUTS)
    lengthscale = number(lengthscale, "lengthscale", above=0)
    smoothness = SMOOTHNESS[choice(kernel, "kernel", SMOOTHNESS)]
    if not 0.001 <= number(volume, "volume") <= 0.999:
        raise ValueError(f"volume is {volume}: give the set's share of the cube, from 0.001 to 0.999.")
    path = _path(dimension, lengthscale, smoothness, volume, whole(seed, "seed", at_least=0))
    return Problem(path, [(0, 1)] * dimension, noise_variance=noise_variance)


@lru_cache(maxsize=128)
def _path(dimension: int, lengthscale: float, smoothness: float, volume: float, seed: int) -> _Path:
    rng = np.random.default_rng([_STREAM, seed])
    # The kernel's spectral law is normal for the RBF, and Student's with 2ν degrees of freedom for a Matérn.
    frequencies = rng.standard_normal((dimension, _WAVES)) / lengthscale
    if smoothness < math.inf:
        frequencies /= np.sqrt(rng.chisquare(2 * smoothness, _WAVES) / (2 * smoothness))
    path = _Path(
        frequencies,
        phases=rng.uniform(0, 2 * math.pi, _WAVES),
        amplitudes=rng.standard_normal(_WAVES) * math.sqrt(2 / _WAVES),
    )
    level = np.quantile(path(sobol(_QUANTILE_POINTS, dimension, rng)), 1 - volume)
    return replace(path, level=float(level))
