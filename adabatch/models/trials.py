"""Fitting a kernel behind a link, and racing rivals by their evidence."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch.models.evidence import Evidence, gaussian_evidence, maximize
from adabatch.models.hyperparameters import Vector
from adabatch.models.links import Link
from adabatch.models.observations import Observations
from adabatch.models.propagation import Propagation

# The log evidence that a rival pays for a link, for each fitted end, and for each kernel.
_LINK_PRICE, _END_PRICE = 3.0, 1.5
_KERNEL_PRICES = {"matern52": 1.0, "matern32": 2.0}
# After a few steps, a rival this far behind is not worth finishing.
_HOPELESS = 12.0
_FIRST_STEPS, _STEPS = 3, 15


@dataclass(frozen=True)
class Trial:
    """A link and a kernel's hyperparameters, fitted to some sites.

    Attributes:
        values: Of the kernel and the mean, for latent values standardised by `center` and `scale`.
        stand_ins: The targets and variances that stand for the sites.
        evidence: Minus infinity if the fit failed or did not converge.
    """

    link: Link
    kernel: str
    values: Array
    center: float = 0.0
    scale: float = 0.0
    stand_ins: tuple[Tensor, Tensor] | None = None
    evidence: float = -math.inf

    @property
    def score(self) -> float:
        """The evidence, less the price of what the plainest model lacks."""
        plain = self.link.name in ("identity", "probit")
        link = 0.0 if plain else _LINK_PRICE + _END_PRICE * sum(self.link.fits)
        return self.evidence - link - _KERNEL_PRICES.get(self.kernel, 0.0)


def improve(trial: Trial, vector: Vector, unit: Tensor, seen: Observations, steps: int = _STEPS) -> Trial:
    """The trial after up to `steps` steps in its hyperparameters, and a few in its link's ends."""
    sites = Propagation(seen, trial.link, trial.stand_ins)
    # Outputs of two values say little of the latent spread, but the link's own scale is then the natural one.
    center = sites.start.mean().item()
    scale = 1.0 if seen.values else sites.start.std(correction=0).item() or 1.0

    def settle(values: Array, sweeps: int, tolerance: float) -> tuple[Evidence, Tensor, Tensor]:
        prior = vector.linearize(values, unit)
        mean, covariance = prior.mean * scale + center, prior.covariance * scale**2
        rest = sites.run(mean, covariance, scale**2, sweeps, tolerance) - len(unit) * math.log(scale)
        found = gaussian_evidence(prior, (sites.targets - center) / scale, sites.noise / scale**2, False)
        return found._replace(value=found.value + rest), mean, covariance

    values = maximize(
        lambda v: settle(v, 6, 0.1)[0], trial.values, vector.limits(2 / len(unit) ** 0.5), steps=steps
    )[0]
    found, mean, covariance = settle(values, 8, 0.1)
    for _ in range(2 if any(trial.link.fits) and not seen.exact else 0):
        sites = Propagation(seen, sites.releveled(mean, covariance, scale**2), (sites.targets, sites.noise))
        found = settle(values, 8, 0.1)[0]
    evidence = found.value if sites.settled and math.isfinite(found.value) else -math.inf
    return Trial(sites.link, trial.kernel, values, center, scale, (sites.targets, sites.noise), evidence)


def race(
    entries: Iterable[Trial], vectors: Mapping[str, Vector], unit: Tensor, seen: Observations
) -> list[Trial]:
    """The entries fitted, then the best links with the other kernels; the highest score first.

    A rival that fails or does not converge drops out.
    """

    def attempt(trial: Trial, steps: int) -> Trial:
        try:
            return improve(trial, vectors[trial.kernel], unit, seen, steps)
        except (ValueError, ArithmeticError, torch.linalg.LinAlgError, np.linalg.LinAlgError):
            return replace(trial, evidence=-math.inf)

    def ranked(trials: list[Trial]) -> list[Trial]:
        return sorted(
            (trial for trial in trials if trial.evidence > -math.inf), key=lambda trial: -trial.score
        )

    trials = [attempt(entry, _FIRST_STEPS) for entry in entries]
    lead = max(trial.score for trial in trials)
    trials = ranked([attempt(t, _STEPS) if t.score > lead - _HOPELESS else t for t in trials])
    tried = {(trial.link.name, trial.kernel) for trial in trials}
    plain = [
        trial for trial in trials[1:] if trial.link.name == "identity" and trial.score > lead - 2 * _HOPELESS
    ]
    others = [
        replace(t, kernel=kernel)
        for t in trials[:1] + plain[:1]
        for kernel in vectors
        if (t.link.name, kernel) not in tried
    ]
    return ranked(trials + [attempt(other, _STEPS) for other in others])
