"""Failure probabilities on the problems of the `otbenchmark` package, beside a plain AK-MCS loop."""

import time
import warnings
from functools import cache

import numpy as np
import torch
from scipy import stats
from scipy.special import ndtr

import adabatch
from adabatch.models import ReplicatedGP
from adabatch.problems import Problem
from benchmarks import common, kinds

NUMBERS = (8, 14, 22, 24, 25, 28, 31, 33, 35, 38, 53, 55, 57, 60, 75, 77, 89, 91, 107, 110, 111)
NAMES = {f"RP{number}": f"ReliabilityProblem{number}" for number in NUMBERS} | {
    "four branch": "FourBranchSerialSystemReliability",
    "beam": "AxialStressedBeamReliability",
    "R - S": "RminusSReliability",
}
MANY = {"RP54": "ReliabilityProblem54", "RP63": "ReliabilityProblem63"}
# Those with separate regions, kinks or jumps.
HARD = ("RP25", "RP28", "RP35", "RP55", "RP57", "RP77", "RP89", "RP110", "RP111", "four branch")
# Current OpenTURNS cannot parse these two.
TRANSCRIBED = {
    "RP77": lambda a, b, c: np.where(c <= 5, a - b - c, c - b),
    "RP110": lambda a, b: np.minimum(
        np.where(a <= 3.5, 0.85 - 0.1 * a, 4 - a), np.where(b <= 2, 2.3 - b, 0.5 - 0.1 * b)
    ),
}
# A point in each separate region of the problems that have several.
REGIONS = {
    "RP28": [(18500, 0.0074), (55000, 0.0025)],
    "RP35": [(0, 3.3), (2.3, 2.3), (-2.3, -2.3)],
    "RP57": [(2, 0.4), (-2.4, 0.9), (-2, -2)],
    "RP110": [(4.3, 0)],
    "RP111": [(3.8, 3.8), (-3.8, 3.8), (3.8, -3.8), (-3.8, -3.8)],
    "four branch": [(2.4, 2.4), (-2.4, -2.4), (2.8, -2.8), (-2.8, 2.8)],
    "RP25": [(2.6, 3.2)],
}


EXACT = {
    "RP54": lambda: stats.gamma(20).cdf(8.951),
    "RP63": lambda: stats.chi2(99).expect(lambda squares: ndtr(4.5 - 0.1 * squares)),
}


def rackwitz(n=40):
    """`n` log-normal loads of mean 1 and sd 0.2, against their sum's mean plus three sds; by convolution."""
    spread, limit = np.log1p(0.2**2) ** 0.5, n + 0.6 * n**0.5
    law, step = stats.lognorm(spread, scale=np.exp(-(spread**2) / 2)), limit / 20_000.5
    masses = np.diff(law.cdf((np.arange(2**16 + 1) - 0.5) * step))
    exact = np.fft.irfft(np.fft.rfft(masses) ** n)[20_001:].sum()
    return Problem(lambda x: limit - x.sum(axis=1), [law] * n, 0.0, "below", noise_variance=0.0), exact


def scipy_law(marginal):
    mean, sd, skew = (
        moment[0] for moment in (marginal.getMean(), marginal.getStandardDeviation(), marginal.getSkewness())
    )
    spread = np.log1p((sd / mean) ** 2) ** 0.5 if mean else 1.0
    scale = sd * 6**0.5 / np.pi
    laws = [stats.norm(mean, sd), stats.uniform(mean - 3**0.5 * sd, 12**0.5 * sd)]
    if skew > 1e-6:
        laws = [
            stats.gumbel_r(mean - np.euler_gamma * scale, scale),
            stats.expon(mean - sd, sd),
            stats.lognorm(spread, scale=mean * np.exp(-(spread**2) / 2)),
        ]
    (law,) = (
        law
        for law in laws
        if np.isclose(law.cdf(mean + 1.5 * sd), marginal.computeCDF(mean + 1.5 * sd), atol=1e-7)
    )
    return law


@cache
def load(name):
    """The problem, and its probability from a million weighted draws: the package rounds its own."""
    if name == "Rackwitz":
        return rackwitz()
    import openturns

    # The package uses names that current OpenTURNS has dropped.
    openturns.ComposedDistribution, openturns.LHS = openturns.JointDistribution, object
    import otbenchmark

    source = getattr(otbenchmark, (NAMES | MANY)[name])()
    event = source.getEvent()
    joint, function = event.getAntecedent().getDistribution(), event.getFunction()
    laws = [scipy_law(joint.getMarginal(i)) for i in range(joint.getDimension())]

    def margin(x):
        return TRANSCRIBED[name](*x.T) if name in TRANSCRIBED else np.asarray(function(x))[:, 0]

    problem = Problem(margin, laws, event.getThreshold(), "below", noise_variance=0.0)
    exact = EXACT[name]() if name in EXACT else problem.scorer(2**20).volume
    assert abs(exact / source.getProbability() - 1) < 0.07, (
        f"{name}: {exact} against {source.getProbability()}"
    )
    return problem, exact


def ours(case, seed):
    name, budget, mode = case
    problem, exact = load(name)
    options = (
        {"tolerance": 0.02 * exact}
        if mode == "tolerance"
        else {"noise_variance": 0}
        if mode == "told"
        else {}
    )
    # The noise's sd is a tenth of the margin at the inputs' medians.
    sd = 0.1 * abs(problem.truth(np.array([[law.median() for law in problem.bounds]]))[0]) * (mode == "noisy")
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = adabatch.estimate(
            lambda x, rng: problem.truth(x) + sd * rng.standard_normal(len(x)),
            problem.bounds,
            problem.threshold,
            budget,
            side="below",
            vectorized=True,
            seed=seed,
            **options,
        )
    volume = result.volume()
    return {
        "exact": exact,
        "miss": volume.estimate / exact - 1,
        "covered": volume.low <= exact <= volume.high,
        "upper": volume.high / exact,
        "calls": result.calls,
        "repeated": 1 - len(result.design) / result.calls,
        "found": result.contains(REGIONS[name]).all() if name in REGIONS else True,
        "flagged": not result.check().ok,
        "seconds": time.perf_counter() - start,
    }


def system(noise, index):
    """Nothing was set on these seeds."""
    case = kinds.systems(seed := 1000 + index, noise)
    result, exact = case.solve(seed), case.volume
    estimate, low, high = result.volume()
    return {"miss": estimate / exact - 1, "covered": low <= exact <= high, "flagged": not result.check().ok}


@torch.no_grad()
def ak_mcs(name, seed):
    """Echard's loop: add the draw of least `|mean|/sd` until that is 2, on up to a million draws."""
    (problem, exact), rng = load(name), np.random.default_rng(seed)
    scores = torch.from_numpy(rng.standard_normal((int(np.clip(400 / exact, 1e4, 1e6)), len(problem.bounds))))

    def run(z):
        x = np.column_stack(
            [law.ppf(ndtr(column)) for law, column in zip(problem.bounds, z.numpy().T, strict=True)]
        )
        return torch.from_numpy(problem.truth(x) - problem.threshold)

    X, shortlist, box = scores[:12], scores[:0], torch.tensor([[-7.5], [7.5]]).expand(2, scores.shape[1])
    while True:
        model = ReplicatedGP(X, run(X), 0.0, bounds=box).fit().surrogate()
        # All the draws are looked at only when those that were most in doubt are settled.
        for draws in (shortlist, scores):
            mean, sd = model.marginals(draws) if len(draws) else (torch.ones(1), torch.zeros(1))
            if (doubt := mean.abs() / sd).min() < 2 and len(X) < 250:
                break
        else:
            return {"miss": (mean < 0).double().mean().item() / exact - 1, "calls": len(X)}
        X, shortlist = torch.cat([X, draws[doubt.argmin()][None]]), draws[doubt.argsort()[1:5001]]


def table(options, title, names, budget, mode, seeds):
    print(f"\n{title}")
    common.header(
        "Problem",
        "Probability",
        "Worst miss",
        "Coverage",
        "Upper end",
        "Calls",
        "Repeated",
        "Found",
        "Flagged",
        "Seconds",
    )
    runs = []
    for name in [name for name in names if not options.only or name in options.only]:
        runs.append(found := common.over_seeds(options, ours, (name, budget, mode), seeds))
        shares = {key: f"{found[key].mean():.0%}" for key in ("covered", "repeated", "found", "flagged")}
        worst = f"{max(found['miss'], key=abs):+.1%}"
        middle = shares["covered"], f"{np.median(found['upper']):.2f}", f"{np.median(found['calls']):.0f}"
        rest = shares["repeated"], shares["found"], shares["flagged"], f"{np.median(found['seconds']):.1f}"
        common.row(name, f"{found['exact'][0]:.3g}", worst, *middle, *rest)
    pooled = {key: np.concatenate([run[key] for run in runs]) for key in runs[0]}
    off = np.abs(pooled["miss"]) > 0.1
    print(
        f"{off.sum()} of {len(off)} runs are over 10% off, "
        f"{(off & ~pooled['covered']).sum()} of them outside the interval. "
        f"Coverage {pooled['covered'].mean():.0%}; repeated {pooled['repeated'].mean():.0%}; "
        f"every region found in {pooled['found'].mean():.0%}; median calls {np.median(pooled['calls']):.0f}."
    )


def main():
    parts = ["hard", "all", "tolerance", "noisy", "many", "systems", "peer"]
    options = common.arguments(
        __doc__, only={"nargs": "*"}, parts={"nargs": "*", "default": parts, "choices": parts}
    )
    tables = {
        "hard": ("Noise-free, 150 calls", HARD, 150, "", 10),
        "all": ("Noise-free, 250 calls", NAMES, 250, "", 3),
        "tolerance": ("Stopped by a tolerance of 2% of the probability", NAMES, 250, "tolerance", 3),
        "noisy": ("With noise, 3,000 calls", REGIONS, 3000, "noisy", 10),
    }
    for name, budget in (
        {"RP54": 100, "RP63": 400, "Rackwitz": 112}.items() if "many" in options.parts else ()
    ):
        table(options, f"Many inputs, {budget} calls", [name], budget, "", 10)
    for part in options.parts:
        if part in tables:
            table(options, *tables[part])
    if "systems" in options.parts:  # Those without noise are in `honesty.py`.
        runs = common.over_seeds(options, system, 0.1, 12)
        print(
            f"\nSystems with noise: coverage {runs['covered'].mean():.0%}; "
            f"flagged {runs['flagged'].mean():.0%}; median miss {np.median(np.abs(runs['miss'])):.0%}, "
            f"worst {max(runs['miss'], key=abs):+.0%}."
        )
    if "peer" in options.parts:
        runs = [common.over_seeds(options, ak_mcs, name, 2) for name in NAMES]
        misses, calls = (np.concatenate([run[key] for run in runs]) for key in ("miss", "calls"))
        print(
            f"\nAK-MCS: {(np.abs(misses) > 0.1).sum()} of {len(misses)} runs are over 10% off; "
            f"median calls {np.median(calls):.0f}."
        )


if __name__ == "__main__":
    main()
