"""Problems with inputs that nobody controls, and their truth: five public ones, and a generated family."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import stats
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from adabatch import Above, Below, Random, Real
from benchmarks import family


@cache
def scores(n, width):
    return ndtri(qmc.Sobol(width, rng=0).random(n))


def lognormal(mean, variation):
    spread = np.log1p(variation**2) ** 0.5
    return stats.lognorm(spread, scale=mean * np.exp(-(spread**2) / 2))


@dataclass(frozen=True)
class Public:
    """Each of the `margins` must be positive, but for the `risk`.

    Attributes:
        achieved: From a design and `n x width` normal scores to all the inputs, in the order of `inputs`.
    """

    inputs: dict
    margins: Callable
    achieved: Callable
    width: int
    risk: float
    budget: int
    cost: str | None = None
    feasible: str | None = None

    @property
    def box(self):
        own = [entry for entry in self.inputs.values() if not isinstance(entry, Random)]
        return [(entry.low, entry.high) if isinstance(entry, Real) else entry for entry in own]

    def __call__(self, x):
        return self.margins(*x.T)

    @property
    def limits(self):
        names = self.margins(*self.achieved(np.mean(self.box, axis=1), np.zeros((1, self.width))))
        return dict.fromkeys(names, Above(0, probability=1 - self.risk))

    def risks(self, design, n=2**20):
        margins = self.margins(*self.achieved(design, scores(n, self.width)))
        return np.array([np.mean(margin < 0) for margin in margins.values()])

    def price(self, design):
        return np.prod(design) if "*" in self.cost else np.sum(design)

    def optimum(self, start):
        def quantiles(design):
            margins = self.margins(*self.achieved(design, scores(2**20, self.width))).values()
            return [np.quantile(margin, self.risk) / margin.std() for margin in margins]

        rules = [quantiles, *([lambda design: design[0] - design[1]] if self.feasible else [])]
        found = minimize(
            lambda design: self.price(design) / self.price(start),
            start,
            method="SLSQP",
            bounds=self.box,
            constraints=[{"type": "ineq", "fun": rule} for rule in rules],
            options={"eps": 1e-4 * start[0], "ftol": 1e-10},
        )
        return found.x


def _at(law, z):
    return law.ppf(ndtr(z.clip(-7, 7)))


def _lognormal_at(law, z):
    return law.median() * np.exp(law.args[0] * z)


def _camel(x, s):
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * s + (4 * s**2 - 4) * s**2


def _branin(x, s):
    return (
        (s - 5.1 * x**2 / (4 * np.pi**2) + 5 * x / np.pi - 6) ** 2
        + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x)
        + 10
    )


STRUT = {"k": lognormal(0.6, 0.1), "E": lognormal(1e4, 0.05), "L": lognormal(3000, 0.01)}
LOADS = stats.multivariate_normal([500, 2000], [[100**2, 0.5 * 100 * 400], [0.5 * 100 * 400, 400**2]])
YIELD, SKEWED = lognormal(5, 0.1), stats.beta(7.5, 1.9, scale=15)


@cache
def _skewed(n):
    return _at(SKEWED, scores(n, 1)[:, 0])


PUBLIC = {
    "column": Public(
        {"b": (150, 350), "h": (150, 350)} | {name: Random(law) for name, law in STRUT.items()},
        lambda b, h, k, E, L: {"buckling": k * np.pi**2 * E * b * h**3 / (12 * L**2) - 1.4622e6},
        lambda d, z: [*d, *map(_lognormal_at, STRUT.values(), z.T)],
        3, 0.05, 40, "b * h", "b >= h",
    ),
    "Youn and Choi": Public(
        {name: Real(0, 10, scatter=stats.norm(0, 0.3)) for name in "xy"},
        lambda x, y: {
            "g1": x**2 * y / 20 - 1,
            "g2": (x + y - 5) ** 2 / 30 + (x - y - 12) ** 2 / 120 - 1,
            "g3": 80 / (x**2 + 8 * y + 5) - 1,
        },
        lambda d, z: (d + 0.3 * z).T,
        2, ndtr(-3), 40, "x + y",
    ),
    "short column": Public(
        {"b": (5, 15), "h": (15, 25), ("P", "M"): Random(LOADS), "Y": Random(YIELD)},
        lambda b, h, P, M, Y: {"g": 1 - 4 * M / (b * h**2 * Y) - (P / (b * h * Y)) ** 2},
        lambda d, z: [
            *d,
            *(LOADS.mean + z[:, :2] @ np.linalg.cholesky(LOADS.cov).T).T,
            _lognormal_at(YIELD, z[:, 2]),
        ],
        3, 0.00621, 43, "b * h",
    ),
    "set 1": Public(
        {"x": (0, 10), "s": Random(SKEWED)},
        lambda x, s: {"g": _branin(x, s) / 12 + 3 * np.sin(x**1.25) + np.sin(s**1.25) - 7.5},
        lambda d, z: [*d, _skewed(len(z))],
        1, 0.05, 50,
    ),
    "set 2": Public(
        {"x1": (-2, 2), "x2": (-2, 2)} | {name: Random(stats.uniform(-1, 2)) for name in ("s1", "s2")},
        lambda x1, x2, s1, s2: {"g": (_camel(x1, s1) + _camel(x2, s2)) / 2 - 1.2},
        lambda d, z: [*d, *(2 * ndtr(z) - 1).T],
        2, 0.15, 340,
    ),
}  # fmt: skip

_LAWS = (stats.norm(), stats.lognorm(0.4), stats.gumbel_r(), stats.uniform(), stats.beta(2, 5))
_SURFACES = (family.smooth, family.rough, family.ridges, family.bumps, family.kinks, family.products)
#: Each is a function of the mean, the inputs and a normal score, and rises with that score.
NOISES = {
    "even": lambda x, z: z,
    "skewed": lambda x, z: (np.exp(0.7 * z) - np.exp(0.245)) / 1.016,
    "varying": lambda x, z: np.exp(1.2 * (x[..., 0] - 0.5)) * z,
}


class Generated:
    """Some inputs of a surface are random. Odd seeds have noise.

    Attributes:
        inside: The truth at each of the `designs`.
    """

    def __init__(self, seed):
        rng = np.random.default_rng([30, seed])
        self.set, self.random = int(rng.integers(1, 4)), int(rng.integers(1, 5))
        self.noise = str(rng.choice(list(NOISES))) if seed % 2 else None
        self.kind = str(rng.choice(["mean", "probability", "probability", "conditions"]))
        self.laws = [_LAWS[i] for i in rng.integers(len(_LAWS), size=self.random)]
        maker = _SURFACES[rng.integers(len(_SURFACES))]
        self.name, self._surface = maker.__name__, maker(rng, self.set + self.random)
        self._width, self.sign = rng.uniform(0.06, 0.16), int(rng.choice([-1, 1]))
        self.chance = float(rng.choice([0.8, 0.9, 0.95, 0.99] + [0.999] * (self.noise is None)))
        self.budget = int(rng.choice([25, 50]) * (self.set + self.random) * (8 if self.noise else 1))
        self.designs = qmc.Sobol(self.set, rng=1).random(1024)
        # Wide, weighted draws give a small risk's quantile precisely.
        wide = 1.5 if self.chance > 0.9 and self.kind != "mean" else 1.0
        z = wide * scores(2**14 if self.chance > 0.95 else 2**12, self.random + 1)
        weights = np.exp(-np.square(z).sum(axis=1) * (1 - wide**-2) / 2)
        conditions = np.column_stack([_at(law, own) for law, own in zip(self.laws, z.T, strict=False)])
        calls = (np.column_stack([np.tile(design, (len(z), 1)), conditions]) for design in self.designs)
        means = np.array([self.mean(x) for x in calls])
        self.sd = means.std(axis=1).mean() * 10 ** rng.uniform(-0.8, 0) if self.noise else 0.0
        if self.kind == "probability" and self.noise:
            means += self.sd * NOISES[self.noise](self.designs[:, None], z[:, -1])
        tail = 1 - self.chance if self.sign > 0 else self.chance
        figures = (
            means.mean(axis=1)
            if self.kind == "mean"
            else np.quantile(means, tail, axis=1, weights=weights, method="inverted_cdf")
        )
        self.level = float(np.quantile(figures, rng.uniform(0.2, 0.8)))
        self.inside = self.sign * (figures - self.level) >= 0

    def mean(self, x):
        moments = np.array([law.stats() for law in self.laws]).T
        moved = (x[:, self.set :] - moments[0]) / moments[1] ** 0.5 * self._width
        return self._surface(np.column_stack([x[:, : self.set], 0.5 + 0.6 * np.tanh(moved / 0.6)]))

    def __call__(self, x, rng):
        noise = NOISES[self.noise](x, rng.standard_normal(len(x))) if self.noise else 0
        return self.mean(x) + self.sd * noise

    def hidden(self, x, rng):
        """The same simulator, which draws the random inputs itself."""
        return self(np.column_stack([x, *(law.rvs(len(x), random_state=rng) for law in self.laws)]), rng)

    @property
    def inputs(self):
        return [(0, 1)] * self.set + [Random(law) for law in self.laws]

    def limit(self, kind):
        return (Above if self.sign > 0 else Below)(
            self.level, **({} if kind == "mean" else {kind: self.chance})
        )
