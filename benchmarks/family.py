"""A generated family of level-set problems with a known truth: one for each seed.

A problem is a surface on the unit cube, bent by a link and seen through noise. Some inputs are idle.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr, ndtri
from scipy.stats import qmc

from benchmarks import wide


def _direction(rng, d):
    vector = rng.normal(size=d)
    return vector / np.linalg.norm(vector)


def _waves(rng, frequencies):
    phases, heights = rng.uniform(0, 2 * np.pi, len(frequencies)), rng.normal(size=len(frequencies))
    return lambda x: np.cos(x @ frequencies.T + phases) @ heights * np.sqrt(2 / len(heights))


def _reach(rng, d):
    """Inverse lengthscales that leave a surface about as hard in many inputs as in few."""
    return rng.uniform(3, 7) / d**0.6 * rng.lognormal(0, 0.4, d)


def smooth(rng, d):
    return _waves(rng, rng.normal(size=(40, d)) * _reach(rng, d))


def rough(rng, d):
    """Nearly a draw from a Matérn GP of smoothness 3/2."""
    return _waves(rng, rng.normal(size=(120, d)) * _reach(rng, d) / np.sqrt(rng.chisquare(3, (120, 1)) / 3))


def ridges(rng, d):
    directions = np.array([_direction(rng, d) * rng.uniform(2, 7) for _ in range(rng.integers(1, 4))])
    shifts = rng.normal(size=len(directions))
    return lambda x: (np.sin(z := (x - 0.5) @ directions.T + shifts) + 0.4 * z).sum(axis=1)


def bumps(rng, d):
    centres = rng.random((rng.integers(2, 6), d))
    widths = rng.uniform(0.1, 0.25, (len(centres), 1)) * d**0.5 * rng.lognormal(0, 0.2, centres.shape)
    heights = rng.uniform(0.5, 1.5, len(centres))
    return lambda x: np.exp(-0.5 * np.square((x[:, None] - centres) / widths).sum(axis=2)) @ heights


def kinks(rng, d):
    """The largest of several planes, as the longest path of a project is."""
    slopes = rng.normal(size=(rng.integers(2, 6), d))
    offsets, tilt = rng.normal(0, 0.15, len(slopes)), 0.2 * rng.normal(size=d)
    return lambda x: ((x - 0.5) @ slopes.T + offsets).max(axis=1) + x @ tilt


def poles(rng, d):
    """It blows up just outside a corner, as a queue does."""
    shares, gap = rng.dirichlet(np.full(d, 2.0)), 10 ** rng.uniform(-2, -0.7)
    return lambda x: 1 / (1 + gap - x @ shares)


def switches(rng, d):
    """Two regimes with a jump between them. The threshold may lie in the jump, or in either regime."""
    normal, at = _direction(rng, d), rng.uniform(-0.15, 0.15)
    first, second = smooth(rng, d), smooth(rng, d)
    slopes = 10 ** rng.uniform(-1.3, -0.2, 2)
    return lambda x: np.where((x - 0.5) @ normal > at, 2 + slopes[0] * first(x), slopes[1] * second(x))


def steps(rng, d):
    """A staircase with sloping treads, as whole machines or shifts give."""
    base, rises, tread = smooth(rng, d), rng.uniform(1, 3), rng.uniform(0.15, 0.5)
    return lambda x: np.floor(z := rises * base(x)) + tread * z


SURFACES = {f.__name__: f for f in (smooth, rough, ridges, bumps, kinks, poles, switches, steps)}


def valleys(rng, d):
    """A narrow valley that bends."""
    along, across, bend = _direction(rng, d), _direction(rng, d), rng.uniform(-4, 4)
    walls = rng.uniform(3, 30)
    return lambda x: walls * ((x - 0.5) @ across - bend * (t := (x - 0.5) @ along) ** 2) ** 2 + t


def products(rng, d):
    """A product of powers, as a formula of engineering is."""
    powers, offsets = rng.choice([-2, -1, -0.5, 0.5, 1, 2], d), rng.uniform(0.2, 1.5, d)
    return lambda x: np.prod((x + offsets) ** powers, axis=1)


def ripples(rng, d):
    """A trend under a fast, small wave."""
    trend, wave = _direction(rng, d), _direction(rng, d) * rng.uniform(12, 30)
    height = rng.uniform(0.02, 0.12)
    return lambda x: x @ trend + height * np.sin(x @ wave)


def bottlenecks(rng, d):
    """The least of several saturating rates."""
    halves, tops = rng.uniform(0.05, 0.6, d), rng.uniform(0.8, 1.3, d)
    return lambda x: (tops * (x + 0.05) / (x + 0.05 + halves)).min(axis=1)


#: Kinds that were added after every constant was set. Seeds from 2,000 on draw these.
HELD_OUT = {f.__name__: f for f in (valleys, products, ripples, bottlenecks)}


def saws(rng, d):
    """A cost per item, where the items go in whole trucks."""
    trucks, shares, rest = rng.uniform(3, 9), rng.dirichlet(np.full(d, 0.5)), rng.normal(size=d) * 0.3
    return lambda x: np.ceil(q := 0.7 + trucks * (x @ shares)) / q + 0.2 * x @ rest


def loads(rng, d):
    """A sum of exponential loads, as RP54 is."""
    weights = rng.lognormal(0, rng.uniform(0, 1), d)
    return lambda x: -np.log1p(-0.999 * x) @ weights


def squares(rng, d):
    """A sum of squares less one input, as RP63 is."""
    return lambda x: 0.1 * np.square(z := ndtri(0.001 + 0.998 * x))[:, 1:].sum(axis=1) - z[:, 0]


#: Seeds from 4,000 on have 20 to 40 inputs. These use 20 or more of them; the first kinds, 2 to 6.
WIDE = {"loads": loads, "squares": squares} | {
    name: lambda rng, d, f=f: f for name, f in wide.FUNCTIONS.items()
}


def _link(name, rng, share):
    """A rising function of a standardised surface. `share` of the surface lies below zero."""
    rate, shift = rng.uniform(0.5, 1.6), rng.uniform(-1, 1)
    knee = rng.uniform(0.15, 0.8)
    return {
        "none": lambda z: z,
        "exponential": lambda z: np.exp(rate * np.minimum(z, 6)),
        "saturating": lambda z: expit(2 * rate * z + 1.5 * shift),
        "hinge": lambda z: np.maximum(z + knee, 0) if share > 0.3 else np.minimum(z - knee, 0),
    }[name]


LINKS = ("none", "exponential", "saturating", "hinge")
NOISES = ("even", "varying", "skewed", "heavy", "counts", "binary", "mostly zero", "none")


def _noise(name, rng, values, threshold, d):
    """A rising map from the linked surface to the outputs' mean, and a sampler given `x` and that mean."""
    low, high = np.quantile(values, [0.1, 0.9])
    spread = min(high - low, 4 * np.quantile(np.abs(values - threshold), 0.4)) / 2.5
    sd, tilt = spread * 10 ** rng.uniform(-0.8, 0.15), _direction(rng, d) * rng.uniform(2, 5)
    floor, size = values.min() - rng.uniform(0.02, 0.5) * spread, 10 ** rng.uniform(-0.3, 1.3)
    cv, share, skew = rng.uniform(0.3, 1.2), rng.uniform(0.1, 0.4), rng.uniform(0.5, 1)
    dof, shift, steep = rng.uniform(2.5, 5), rng.uniform(-1.3, 1.3), rng.uniform(0.6, 2)
    lapse = rng.choice([0, 0.1])

    def positive(f):
        return size * np.maximum(f - floor, 1e-3 * spread) / (threshold - floor)

    def chance(f):
        return lapse + (1 - 1.5 * lapse) * ndtr(shift + steep * (f - threshold) / spread)

    def same(f):
        return f

    return {
        "even": (same, lambda x, m, r: m + sd * r.normal(size=len(m))),
        "varying": (same, lambda x, m, r: m + sd * np.exp((x - 0.5) @ tilt / 2) * r.normal(size=len(m))),
        "skewed": (
            positive,
            lambda x, m, r: m * r.lognormal(-np.log1p(cv**2) / 2, np.log1p(cv**2) ** 0.5, len(m)),
        ),
        "heavy": (same, lambda x, m, r: m + 0.7 * sd * r.standard_t(dof, len(m))),
        "counts": (positive, lambda x, m, r: r.poisson(m) * 1.0),
        "binary": (chance, lambda x, m, r: (r.random(len(m)) < m) * 1.0),
        "mostly zero": (
            positive,
            lambda x, m, r: (
                (r.random(len(m)) < share) * m / share * r.lognormal(-(skew**2) / 2, skew, len(m))
            ),
        ),
        "none": (same, lambda x, m, r: m),
    }[name]


@dataclass(frozen=True)
class Generated:
    """A vectorised simulator on the unit cube, whose set is `truth(x) >= threshold`."""

    kinds: dict[str, str]
    inputs: int
    budget: int
    threshold: float
    truth: Callable
    sample: Callable

    @property
    def bounds(self):
        return [(0, 1)] * self.inputs

    def __call__(self, x, rng):
        return self.sample(x, self.truth(x), rng)

    def points(self, log_size):
        return qmc.Sobol(self.inputs, rng=1).random_base2(log_size)

    def volume(self):
        parts = np.array_split(self.points(18), 32)
        return float(np.mean([np.mean(self.truth(part) >= self.threshold) for part in parts]))


def _kinds(seed):
    surfaces = SURFACES if seed < 2000 else HELD_OUT if seed < 4000 else SURFACES | WIDE
    rng = np.random.default_rng([2003_08579, seed])
    kinds = {"surface": rng.choice(list(surfaces)), "link": rng.choice(LINKS, p=[0.4, 0.2, 0.2, 0.2])}
    kinds = {part: str(kind) for part, kind in (kinds | {"noise": rng.choice(NOISES)}).items()}
    inputs = int(rng.choice([1, 2, 2, 2, 3, 3, 4, 4, 5, 6, 7, 9]))
    return kinds, inputs if seed < 4000 else int(rng.choice([20, 24, 30, 40])), rng


def inputs_of(seed):
    return _kinds(seed)[1]


def generate(seed, inputs=None, **chosen):
    """The `inputs`, and the `surface`, `link` or `noise`, may be chosen rather than drawn."""
    kinds, own, rng = _kinds(seed)
    kinds, inputs = kinds | chosen, inputs or own
    active = rng.permutation(inputs)[: inputs - rng.binomial(inputs - 1, 0.2)]
    if seed >= 4000:
        active = rng.permutation(inputs)[
            : rng.integers(20, inputs + 1) if kinds["surface"] in WIDE else rng.integers(2, 7)
        ]
    surface, share = (
        (SURFACES | HELD_OUT | WIDE | {"saws": saws})[kinds["surface"]](rng, len(active)),
        rng.uniform(0.06, 0.94),
    )
    trial = surface(qmc.Sobol(inputs, rng=0).random_base2(13)[:, active])
    level, scale = np.quantile(trial, share), np.subtract(*np.quantile(trial, [0.84, 0.16])) / 2
    link = _link(kinds["link"], rng, share)
    threshold = float(link(np.zeros(1))[0])
    mean, sample = _noise(kinds["noise"], rng, link((trial - level) / scale), threshold, inputs)
    calls = rng.uniform(30, 80) if kinds["noise"] == "none" else rng.uniform(300, 1000)
    calls = calls if seed < 4000 else calls / 6

    def truth(x):
        return mean(link((surface(x[:, active]) - level) / scale))

    return Generated(kinds, inputs, int(calls * inputs), float(mean(np.array([threshold]))[0]), truth, sample)
