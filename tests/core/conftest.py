"""A batch of ragged designs, and for each member the same GP written out in full."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from adabatch.core import pool, rules
from adabatch.models import ReplicatedGP

THRESHOLD = 0.8


def noise(x):
    return 0.05 + 0.4 * x[..., 0]


@dataclass
class Dense:
    """By explicit inverses, in NumPy."""

    sites: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    lengthscale: float
    signal: float
    level: float

    def kernel(self, a, b):
        return self.signal * np.exp(-0.5 * np.square((a[:, None] - b) / self.lengthscale).sum(-1))

    def weights(self, x):
        """Of the sites' means in the posterior mean at each point."""
        inverse = np.linalg.inv(
            self.kernel(self.sites, self.sites) + np.diag(noise(self.sites) / self.counts)
        )
        return self.kernel(x, self.sites) @ inverse

    def m(self, x):
        return self.level + self.weights(x) @ (self.means - self.level) - THRESHOLD

    def covariance(self, x):
        return self.kernel(x, x) - self.weights(x) @ self.kernel(self.sites, x)

    def s(self, x):
        return np.sqrt(self.signal - (self.weights(x) * self.kernel(x, self.sites)).sum(1))

    def after(self, points, calls):
        """With more calls, which change only the variances."""
        points, calls = points[calls > 0], calls[calls > 0]
        sites, counts = np.concatenate([self.sites, points]), np.concatenate([self.counts, calls])
        return Dense(sites, counts, np.zeros(len(sites)), self.lengthscale, self.signal, self.level)


@dataclass
class Batch:
    posterior: object
    pool: pool.Pool
    dense: list

    def turn(self, remaining=10_000, multiple=1):
        return rules.Turn(
            self.posterior, torch.full((len(self.dense), 1), float(remaining)).double(), multiple
        )

    def draws(self, member):
        return self.pool.prediction.points[member].numpy()

    def pick(self, calls):
        """Each member's draw nearest to the contour."""
        at = self.pool.prediction
        return at[(at.mean - THRESHOLD).abs().argmin(-1, keepdim=True)]


@pytest.fixture(scope="session")
def batch():
    rng, X, Y, designs = np.random.default_rng(0), [], [], []
    for k in [4, 6, 9, 13, 18, 24, 30, 40] * 2:
        sites = rng.random((k, 2))
        rows = sites[np.concatenate([np.arange(k), rng.choice(k, 200 - k, p=rng.dirichlet(np.ones(k)))])]
        X.append(rows)
        Y.append(rows[:, 0] ** 2 + rows[:, 1] + np.sqrt(noise(rows)) * rng.normal(size=len(rows)))
        sites, site, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
        designs.append((sites, counts, np.bincount(site, Y[-1]) / counts))
    model = ReplicatedGP(np.array(X), np.array(Y), noise, bounds=[[0, 0], [1, 1]])
    lengthscales = rng.uniform(0.3, 1.5, len(X))
    model.covar_module.base_kernel.lengthscale = torch.tensor(lengthscales).view(-1, 1, 1)
    dense = [
        Dense(*design, lengthscale, design[2].var(), design[2].mean())
        for design, lengthscale in zip(designs, lengthscales, strict=True)
    ]
    points = torch.tensor(rng.random((len(X), 150, 2)))
    return Batch(model.surrogate(), pool.whole(model.surrogate(), points, THRESHOLD), dense)
