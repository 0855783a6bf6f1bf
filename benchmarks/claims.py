"""Whether what a decision claims holds: its confirmation, the picks of `trade_off`, and its `bound`.

Seeds below 1,000 were tuned on.
"""

import os
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

import adabatch
from adabatch import Above, Below, Integer
from benchmarks import cheapest, common

FIRST_SEED = int(os.environ.get("FIRST_SEED", 10_000))


def timing_out(draw, share):
    """Calls that return NaN past the quantile that cuts off this share."""
    cut = np.quantile(draw(np.random.default_rng(0), 10**6), 1 - share)
    return lambda rng, n: np.where((y := draw(rng, n)) < cut, y, np.nan)


# Each has a mean of 1, and the most that may be confirmed under a limit just below that.
HAIRS = {
    "98% zeros, else 50": (lambda rng, n: (rng.random(n) < 0.02) * 50.0, 0.055),
    "98% zeros, else exponential": (lambda rng, n: (rng.random(n) < 0.02) * rng.exponential(50, n), 0.055),
    "98% zeros, else log-normal": (cheapest.LAWS["98% zeros"][1], 0.055),
    "exponential, whose longest tenth time out": (
        timing_out(lambda rng, n: rng.exponential(1, n), 0.1),
        0.08,
    ),
    "the same with 2%": (timing_out(lambda rng, n: rng.exponential(1, n), 0.02), None),
    "log-normal with σ = 1, whose longest tenth time out": (timing_out(cheapest.log_normal(1)[1], 0.1), None),
}


def by_a_hair(case, seed):
    name, calls = case
    rng = np.random.default_rng([FIRST_SEED, seed])
    unit = 10 ** rng.uniform(-3, 3)
    study = adabatch.Study({"x": 0}, Below(0.9999 * unit), calls)
    study.tell(None, unit * HAIRS[name][0](rng, calls), ids=study.ask().ids)
    return {"confirmed": bool(study.result().best().confirmed)}


def flaky_trial(failing, seed):
    power, ranges, limit, cost, budget, _ = cheapest.TRIALS["clusters"]

    def simulate(x, rng):
        passed = rng.random(len(x)) < power(x)
        return np.where(rng.random(len(x)) < failing, np.nan, passed)

    bounds, settings = [Integer(*ends) for ends in ranges], cheapest.grid(ranges)
    with warnings.catch_warnings(action="ignore"):
        result = adabatch.estimate(
            simulate,
            bounds,
            Above(limit),
            budget,
            minimize=cheapest.by_columns(cost),
            vectorized=True,
            seed=FIRST_SEED + seed,
        )
    return cheapest.judged(
        result, lambda x: power(x) >= limit, cost, cost(settings)[power(settings) >= limit].min()
    )


@dataclass
class Service:
    """A generated decision: more of each input lowers a shortfall, such as a wait, and costs more."""

    seed: int
    cost_is_output: bool
    most_inputs: int = 4

    def __post_init__(self):
        rng = np.random.default_rng([FIRST_SEED + self.seed, 7])
        self.inputs = d = int(rng.integers(1, self.most_inputs + 1))
        self.whole = rng.random(d) < 0.3
        self.high = np.where(self.whole, rng.integers(8, 40, d), rng.uniform(5, 30, d))
        self.shares, self.prices = rng.dirichlet(np.full(d, 3.0)), rng.uniform(0.5, 2, d) / self.high
        self.shape, self.noise, self.steep = rng.integers(5), rng.integers(4), rng.uniform(0.7, 2)
        self.spread, self.cost_spread, self.bend = (
            rng.uniform(0.2, 0.8),
            rng.uniform(0.03, 0.3),
            rng.uniform(0, 1),
        )
        self.points = self.settings(qmc.Sobol(d, rng=rng).random(2**13))
        self.limit = float(np.quantile(self.shortfall(self.points), rng.uniform(0.15, 0.6)))
        self.budget = int(rng.choice([300, 600, 1200]) * d**0.5)

    def settings(self, unit):
        x = 1 + unit.clip(0, 1) * (self.high - 1)
        return np.where(self.whole, x.round(), x)

    def shortfall(self, x):
        unit, steep = x / self.high, self.steep
        total = unit @ self.shares
        return [
            lambda: np.prod(unit ** (-steep * self.shares), axis=1),
            lambda: (self.shares / unit).sum(axis=1) ** steep,
            lambda: np.exp(-3 * steep * total),
            lambda: 1 / (1 + np.exp(6 * steep * (total - 0.3))),
            lambda: np.exp(-4 * steep * total**2) + 0.02 / unit.min(axis=1) ** 0.5,
        ][self.shape]()

    def cost(self, x):
        """As an output, it also pays for the shortfall, so its least may lie inside the set."""
        spent = 1 + x @ self.prices + self.bend * (x @ self.prices) ** 2
        return spent + self.cost_is_output * self.bend * np.log1p(self.shortfall(x) / self.limit)

    def __call__(self, x, rng):
        mean, spread, n = self.shortfall(x), self.spread, len(x)
        shortfall = [
            lambda: rng.gamma(spread**-2, mean * spread**2),
            lambda: mean * rng.lognormal(-(spread**2) / 2, spread, n),
            lambda: mean + spread * self.limit * rng.normal(size=n),
            lambda: rng.poisson(mean / self.limit / spread**2) * self.limit * spread**2,
        ][self.noise]()
        return {"short": shortfall, "cost": self.cost(x) * (1 + self.cost_spread * rng.normal(size=n))}

    def least_cost(self, limit):
        """Among many points, and then among ever closer ones about the best."""
        rng, points = np.random.default_rng(0), np.vstack([self.points, self.high])
        for reach in np.geomspace(0.3, 1e-4, 40):
            costs = np.where(self.shortfall(points) <= limit, self.cost(points), np.inf)
            best = points[costs.argmin()]
            moves = reach * rng.normal(size=(1000, self.inputs)) * (rng.random((1000, self.inputs)) < 0.7)
            points = np.vstack([best, self.settings((best - 1) / (self.high - 1) + moves)])
        return costs.min()

    def study(self, limited=True):
        bounds = [
            Integer(1, int(high)) if whole else (1, high)
            for high, whole in zip(self.high, self.whole, strict=True)
        ]
        return adabatch.estimate(
            self,
            bounds,
            {"short": Below(self.limit)} if limited else None,
            self.budget,
            minimize="cost" if self.cost_is_output else cheapest.by_columns(self.cost),
            vectorized=True,
            seed=self.seed,
        )


FACTORS = 0.1, 0.3, 0.6, 1.5, 3, 10


def traded(cost_is_output, seed):
    problem = Service(seed, cost_is_output)
    found = {"missed": [], "excess": [], "possible": [], "bounded": []}
    for limit, pick in problem.study().trade_off([problem.limit * factor for factor in FACTORS]):
        least, point = problem.least_cost(limit), pick and pick.point[None]
        found["possible"].append(np.isfinite(least))
        found["missed"].append(problem.shortfall(point)[0] > limit if pick else np.nan)
        found["excess"].append(problem.cost(point)[0] / least - 1 if pick else np.nan)
        found["bounded"].append(pick.bound <= least + 1e-9 if pick and pick.bound is not None else np.nan)
    return found


def bounded(case, seed):
    limited, most_inputs = case
    problem = Service(seed, True, most_inputs)
    if (pick := problem.study(limited).best()) is None:
        return {"holds": np.nan, "gap": np.nan}
    least = problem.least_cost(problem.limit if limited else np.inf)
    return {"holds": float(pick.bound <= least), "gap": 1 - pick.bound / least}


def main():
    parts = ["hair", "flaky", "trade_off", "bound"]
    options = common.arguments(__doc__, parts={"nargs": "*", "default": parts})
    if "hair" in options.parts:
        sizes = 30, 100, 240, 1000
        common.header("Confirmed of 2,000", *(f"{calls:,} calls" for calls in sizes), "Target")
        for name, (_, most) in HAIRS.items():
            shares = [
                common.over_seeds(options, by_a_hair, (name, n), 2000)["confirmed"].mean() for n in sizes
            ]
            common.row(
                name,
                *(f"{share:.1%}" for share in shares),
                common.verdict(max(shares) <= most) if most else "",
            )
    if "flaky" in options.parts:
        common.header(
            "Calls that fail", "Runs", "Confirmed", "Wrong and confirmed", "Median excess", "Target"
        )
        runs = [common.over_seeds(options, flaky_trial, failing, 150) for failing in (0, 0.02)]
        for name, own in zip(("none", "2%"), runs, strict=True):
            counts = len(own["wrong"]), own["confirmed"].sum(), (own["wrong"] & own["confirmed"]).sum()
            met = common.verdict(counts[1] >= 0.9 * runs[0]["confirmed"].sum())
            common.row(name, *counts, f"{np.nanmedian(own['excess']):.1%}", met if own is runs[1] else "")
    if "trade_off" in options.parts:
        common.header(
            "Cost",
            "Limit over the study's",
            "Can be met",
            "Picks",
            "Missed",
            "Median excess",
            "Bound holds",
            "Target",
        )
        for is_output in (False, True):
            runs = common.over_seeds(options, traded, is_output, 100)
            for name, part in [*((factor, [i]) for i, factor in enumerate(FACTORS)), ("all", slice(None))]:
                own = {key: values[:, part] for key, values in runs.items()}
                missed = np.nanmean(own["missed"])
                counts = own["possible"].sum(), np.isfinite(own["missed"]).sum()
                shares = (
                    f"{share:.1%}"
                    for share in (missed, np.nanmedian(own["excess"]), np.nanmean(own["bounded"]))
                )
                common.row(
                    "an output" if is_output else "a formula",
                    name,
                    *counts,
                    *shares,
                    common.verdict(missed <= 0.06),
                )
    if "bound" in options.parts:
        common.header("The cost is an output", "Picks", "Bound holds", "Median gap below the least", "Target")
        for name, case in {
            "with a limit": (True, 4),
            "with none": (False, 4),
            "in up to 12 inputs": (True, 12),
        }.items():
            runs = common.over_seeds(options, bounded, case, 100)
            holds = np.nanmean(runs["holds"])
            common.row(
                name,
                np.isfinite(runs["holds"]).sum(),
                f"{holds:.0%}",
                f"{np.nanmedian(runs['gap']):.1%}",
                common.verdict(holds >= 0.93),
            )


if __name__ == "__main__":
    main()
