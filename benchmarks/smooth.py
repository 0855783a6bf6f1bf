"""What the doubt costs where the mean is smooth: a queue's crossing, and the cheapest staffing."""

import numpy as np

import adabatch
from adabatch import Below
from benchmarks import cheapest, common


def crossing(_, seed):
    """The mean wait of one server, over its load. It is 4 at a load of 0.8."""

    def wait(x, rng):
        return x[:, 0] / (1 - x[:, 0]) * rng.gamma(2, 0.5, len(x))

    result = adabatch.estimate(wait, [(0.3, 0.95)], Below(4), 400, vectorized=True, seed=seed)
    estimate, low, high = result.crossings()[0]
    return {"width": high - low, "miss": estimate - 0.8, "covered": low <= 0.8 <= high}


def mean_wait(x):
    """Sakasegawa's, for so many agents at such a speed, and ten calls a minute."""
    agents, speed = x.T
    load = 10 / (agents * speed)
    return load ** (np.sqrt(2 * (agents + 1)) - 1) / (agents * speed * (1 - load))


def payroll(x):
    return x[:, 0] * (1 + x[:, 1] ** 2)


def staffing(_, seed):
    bounds, limit = np.array([(13, 25), (0.8, 1.4)]), 0.05
    grid = np.stack(np.meshgrid(*np.linspace(*bounds.T, 1000).T), -1).reshape(-1, 2)
    result = adabatch.estimate(
        lambda x, rng: mean_wait(x) * rng.gamma(1, 1, len(x)),
        bounds.tolist(),
        Below(limit),
        600,
        minimize=cheapest.by_columns(payroll),
        vectorized=True,
        seed=seed,
    )
    least = payroll(grid)[mean_wait(grid) <= limit].min()
    return cheapest.judged(result, lambda x: mean_wait(x) <= limit, payroll, least)


def main():
    options = common.arguments(__doc__)
    runs = common.over_seeds(options, crossing, None, 40)
    common.header("Runs", "The crossing's median width", "What its error needs", "Coverage")
    widths = np.median(runs["width"]), 3.92 * np.sqrt(np.mean(runs["miss"] ** 2))
    common.row(len(runs["miss"]), *(f"{width:.4f}" for width in widths), f"{runs['covered'].mean():.0%}")
    runs = common.over_seeds(options, staffing, None, 30)
    common.header("Runs", "The pick's mean excess cost", "Confirmed", "Wrong")
    excess = common.mean(100 * runs["excess"][runs["picked"]], 2)
    common.row(len(runs["excess"]), f"{excess}%", runs["confirmed"].sum(), runs["wrong"].sum())


if __name__ == "__main__":
    main()
