"""Designs that must hold under inputs that nobody controls. Seeds below 2,000 were tuned on."""

import os
import time
import warnings
from functools import cache

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import adabatch
from benchmarks import common
from benchmarks.designs import PUBLIC, Generated

FIRST_SEED = int(os.environ.get("FIRST_SEED", 2000))
STARTS = {"column": [240.0, 240.0], "Youn and Choi": [3.5, 3.3], "short column": [8.7, 25.0]}


@cache
def optimum(name):
    return PUBLIC[name].optimum(np.array(STARTS[name]))


def solved(name, seed):
    problem = PUBLIC[name]
    options = {
        "minimize": problem.cost,
        "feasible": problem.feasible,
        "noise_variance": 0,
        "vectorized": True,
    }
    return adabatch.estimate(
        problem, problem.inputs, problem.limits, problem.budget, seed=FIRST_SEED + seed, **options
    )


def judged(name, design):
    problem = PUBLIC[name]
    excess = problem.price(design) / problem.price(optimum(name)) - 1
    return {"excess": excess, "risk": problem.risks(design).max() / problem.risk}


def pick(name, seed):
    start, found = time.perf_counter(), solved(name, seed).best()
    seconds = time.perf_counter() - start
    return (judged(name, found.point) if found else {"excess": np.inf, "risk": 0}) | {"seconds": seconds}


def form(name):
    """OpenTURNS's first-order reliability method under SLSQP, from the middle of the box. Equal calls
    count once, and one call gives every margin.
    """
    import openturns as ot
    from scipy.optimize import minimize

    ot.Log.Show(ot.Log.NONE)
    problem, calls = PUBLIC[name], {}
    box, normal = np.array(problem.box, float), ot.RandomVector(ot.Normal(problem.width))

    def margins(design, z):
        inputs = [float(np.ravel(value)[0]) for value in problem.achieved(design, np.array([z]))]
        return calls.setdefault(tuple(inputs), problem.margins(*inputs))

    @cache
    def indices(*unit):
        design, found = box[:, 0] + unit * np.ptp(box, axis=1), []
        for output in problem.limits:
            scale = 1e6 if name == "column" else 1
            function = ot.PythonFunction(
                problem.width, 1, lambda z, key=output, s=scale: [margins(design, z)[key] / s]
            )
            function.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-5, function.getEvaluation()))
            event = ot.ThresholdEvent(ot.CompositeRandomVector(function, normal), ot.Less(), 0)
            solver = ot.AbdoRackwitz()
            solver.setStartingPoint([0] * problem.width)
            solver.setMaximumCallsNumber(1000)
            search = ot.FORM(solver, event)
            search.run()
            result = search.getResult()
            found.append(
                result.getHasoferReliabilityIndex() * (-1) ** result.getIsStandardPointOriginInFailureSpace()
            )
        return np.array(found) + ndtri(problem.risk)

    rules = [lambda unit: indices(*unit), *([lambda unit: unit[0] - unit[1]] if problem.feasible else [])]
    found = minimize(
        lambda unit: problem.price(box[:, 0] + unit * np.ptp(box, axis=1)) / problem.price(box.mean(axis=1)),
        np.full(len(box), 0.5),
        method="SLSQP",
        bounds=[(0, 1)] * len(box),
        constraints=[{"type": "ineq", "fun": rule} for rule in rules],
        options={"eps": 1e-3, "ftol": 1e-3},
    )
    return judged(name, box[:, 0] + found.x * np.ptp(box, axis=1)) | {"calls": len(calls)}


def picks(options):
    common.header(
        "Problem",
        "Calls",
        "Within 1%",
        "Worst excess",
        "Risk within 1.1",
        "Worst risk",
        "Seconds",
        "FORM: calls, excess, risk",
    )
    for name in STARTS:
        runs, peer = common.over_seeds(options, pick, name, 10), form(name)
        excess, risk, n = runs["excess"], runs["risk"], len(runs["risk"])
        common.row(
            name,
            PUBLIC[name].budget,
            f"{(excess <= 0.01).sum()} of {n}",
            f"{excess.max():.2%}",
            f"{(risk <= 1.1).sum()} of {n}",
            f"{risk.max():.2f}",
            f"{runs['seconds'].mean():.0f}",
            f"{peer['calls']}, {peer['excess']:.2%}, {peer['risk']:.2f}",
        )


@cache
def true_set(name):
    problem = PUBLIC[name]
    designs = qmc.scale(qmc.Sobol(len(problem.box), rng=1).random(2**13), *np.array(problem.box).T)
    return designs, np.array([problem.risks(design, 2**13).max() <= problem.risk for design in designs])


def mapped(name, seed):
    result, (designs, inside) = solved(name, seed), true_set(name)
    volume = result.volume()
    covered = volume.low - 1 / len(inside) <= inside.mean() <= volume.high + 1 / len(inside)
    return {"error": np.mean(result.contains(designs) != inside), "covered": covered, "volume": inside.mean()}


def sets(options):
    common.header("Problem", "Calls", "Volume", "Median error", "Worst", "Interval holds")
    for name in ("set 1", "set 2"):
        runs = common.over_seeds(options, mapped, name, 10)
        errors = f"{np.median(runs['error']):.4f}", f"{runs['error'].max():.4f}"
        common.row(
            name,
            PUBLIC[name].budget,
            f"{runs['volume'][0]:.3f}",
            *errors,
            f"{runs['covered'].sum()} of {len(runs['error'])}",
        )


def generated(first, seed):
    problem = Generated(first + seed)
    options, start = {"budget": problem.budget, "vectorized": True, "seed": seed}, time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = adabatch.estimate(problem, problem.inputs, problem.limit(problem.kind), **options)
        volume, seconds, hidden = result.volume(), time.perf_counter() - start, np.nan
        # A simulator that draws the inputs itself cannot tell them from its noise.
        if problem.kind != "conditions" or not problem.noise:
            limit = problem.limit(problem.kind.replace("conditions", "probability"))
            rival = adabatch.estimate(problem.hidden, problem.inputs[: problem.set], limit, **options)
            hidden = np.mean(rival.contains(problem.designs) != problem.inside)
    # The truth is a count over few designs, so it is set against the result's count over the same.
    inside, drawn = result.contains(problem.designs), qmc.Sobol(problem.set, rng=2).random(2**15)
    truth = problem.inside.mean() + result.contains(drawn).mean() - inside.mean()
    slack = 1 / len(inside)
    return {
        "error": np.mean(inside != problem.inside),
        "expected": result.expected_error(),
        "hidden": hidden,
        "covered": volume.low - slack <= truth <= volume.high + slack,
        "width": volume.high - volume.low,
        "unsafe": result.in_conservative_set(problem.designs[~problem.inside]).any(),
        "flagged": not result.check().ok,
        "noisy": bool(problem.noise),
        "seconds": seconds,
    }


def family(options):
    runs = common.over_seeds(options, generated, FIRST_SEED, 60)
    common.header(
        "Problems",
        "Runs",
        "Interval holds",
        "Error",
        "Expected",
        "Over that with the inputs hidden",
        "Unsafe",
        "Flagged",
        "Seconds",
    )
    for name, own in (("all", runs["error"] >= 0), ("no noise", ~runs["noisy"]), ("noisy", runs["noisy"])):
        paired = own & ~np.isnan(runs["hidden"])
        ratio = runs["error"][paired].mean() / runs["hidden"][paired].mean()
        figures = (f"{runs[key][own].mean():.4f}" for key in ("error", "expected"))
        common.row(
            name,
            own.sum(),
            f"{runs['covered'][own].mean():.0%}",
            *figures,
            f"{ratio:.2f}",
            runs["unsafe"][own].sum(),
            runs["flagged"][own].sum(),
            f"{runs['seconds'][own].mean():.0f}",
        )


def wide_margin(x, controlled):
    """Less a sum of normal inputs, whose sd is 1."""
    design, random = x[:, :controlled], x[:, controlled:]
    return 3 + 3 * np.sqrt(design).mean(axis=1) - random.sum(axis=1) / random.shape[1] ** 0.5


def rare_pick(case, seed):
    controlled, random, risk, budget = case
    names = [f"x{i}" for i in range(controlled)]
    inputs = dict.fromkeys(names, (0.01, 1)) | {f"u{i}": adabatch.Random(stats.norm()) for i in range(random)}
    options = {
        "minimize": " + ".join(names),
        "noise_variance": 0,
        "vectorized": True,
        "seed": FIRST_SEED + seed,
    }
    limit, start = adabatch.Above(0, probability=1 - risk), time.perf_counter()
    found = adabatch.estimate(lambda x: wide_margin(x, controlled), inputs, limit, budget, **options).best()
    least = controlled * ((-ndtri(risk) - 3) / 3) ** 2
    true_risk = ndtr(-3 - 3 * np.sqrt(found.point).mean())
    return {
        "excess": found.cost / least - 1,
        "risk": true_risk / risk,
        "seconds": time.perf_counter() - start,
    }


def rare(options):
    common.header("Controlled", "Random", "Risk", "Calls", "Median excess", "Worst", "Worst risk", "Seconds")
    for case in ((2, 20, 1e-6, 150), (5, 10, 1e-6, 150)):
        runs = common.over_seeds(options, rare_pick, case, 4)
        excess = f"{np.median(runs['excess']):.1%}", f"{runs['excess'].max():.1%}"
        common.row(*case, *excess, f"{runs['risk'].max():.2f}", f"{runs['seconds'].mean():.0f}")


def planning(random):
    """The seconds of each round of a noisy study of 15 inputs, and the share of those in large operations."""
    from torch.profiler import profile

    laws = [adabatch.Random(stats.norm()) if random else (-3, 3)] * 10
    limit = adabatch.Above(3, probability=0.99) if random else adabatch.Above(5)
    study, rng, seconds = adabatch.Study([(0.01, 1)] * 5 + laws, limit, 3000), np.random.default_rng(0), []
    while study.calls < 2400:
        start, batch = time.perf_counter(), study.ask()
        seconds.append(time.perf_counter() - start)
        outputs = wide_margin(batch.rows, 5) + np.sin(3 * batch.rows[:, 0] + batch.rows[:, 5]) / 2
        study.tell(batch.rows, outputs + 0.3 * rng.standard_normal(len(batch)), ids=batch.ids)
    memory, start = common.peak_megabytes(), time.perf_counter()
    with profile(record_shapes=True) as trace:
        study.ask()
        last = time.perf_counter() - start
    large = sum(
        event.self_cpu_time_total
        for event in trace.events()
        if any(shape and np.ndim(shape) == 1 and np.prod(shape) >= 10_000 for shape in event.input_shapes)
    )
    return np.mean(seconds[2:]), memory, large / 1e6 / last


def scale(options):
    common.header("Inputs", "Seconds a round", "Peak MB", "In operations on 10,000 entries or more")
    for name, random in (("15 plain", False), ("5 controlled, 10 random", True)):
        seconds, memory, share = common.alone(planning, random)
        common.row(name, f"{seconds:.2f}", f"{memory:.0f}", f"{share:.0%}")


def main():
    parts = {part.__name__: part for part in (picks, sets, family, rare, scale)}
    options = common.arguments(__doc__, parts={"nargs": "+", "choices": parts, "default": parts})
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
