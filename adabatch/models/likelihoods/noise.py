"""How far the sites' own noise variances scatter about a common scale.

A site's variance is taken to be inverse-gamma about the scale, as if `prior_dof` replicates had been
seen there already. Infinite `prior_dof` means that every site has the scale itself. A finite one lets a
site with a wild replicate be noisy alone, rather than spoil the fit around it.
"""

import numpy as np
from scipy.special import gammaln
from torch import Tensor

from adabatch._checks import Array

#: Stands for infinity, and can be stored as JSON.
NO_DISPERSION = 1e8
#: No site is weighted as if its variance were under this share of `loud_variance`. Otherwise a flat,
#: noise-free region decides the kernel alone, and the fit ignores the noisy sites beside it.
LEAST_NOISE_SHARE = 0.03
_PRIOR_DOF = np.array([3, 4, 5.5, 8, 12, 18, 28, 45, 80, 150, 400, NO_DISPERSION])[:, None]
# Half the 0.2% point of a chi-squared with one degree of freedom: Gaussian noise rarely passes it.
_LEAST_GAIN = 4.8


def fit_dispersion(squares: Array, dof: Array) -> tuple[float, float]:
    """The scale and `prior_dof` that best explain sums of squares with these degrees of freedom."""
    nu = _PRIOR_DOF
    scale = np.full_like(nu, np.median(squares / dof))
    for _ in range(12):
        # A Newton step in the log scale, in which the likelihood is concave.
        share = squares / (nu * scale + squares)
        slope = ((nu + dof) * share - dof).sum(axis=1, keepdims=True)
        curvature = ((nu + dof) * share * (1 - share)).sum(axis=1, keepdims=True)
        step = np.clip(slope / curvature, -2, 2)
        scale *= np.exp(step)
        if np.abs(step).max() < 1e-3:
            break
    terms = gammaln((nu + dof) / 2) - gammaln(nu / 2) - dof / 2 * np.log(nu * scale)
    evidence = (terms - (nu + dof) / 2 * np.log1p(squares / (nu * scale))).sum(axis=1)
    best = int(evidence.argmax()) if evidence.max() > evidence[-1] + _LEAST_GAIN else -1
    return float(scale[best, 0]), float(nu[best, 0])


def site_variances(scale: Tensor, prior_dof: float, sum_squares: Tensor, counts: Tensor) -> Tensor:
    """Each site's variance of one replicate: its own spread, shrunk toward the scale."""
    if prior_dof >= NO_DISPERSION:
        return scale
    return (prior_dof * scale + sum_squares) / (prior_dof + counts - 1)
