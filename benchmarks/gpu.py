"""Every model and scheme on a GPU against the CPU: whether they agree, and how long each takes.

It needs only what adabatch itself needs, and ends within its `--minutes`. It fails if any case disagrees or
raises. Each case runs twice on the GPU and the second is timed, as some kernels are compiled at first use.
"""

import argparse
import sys
import time
import traceback
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch

import adabatch
from adabatch import acquisition, models
from adabatch._device import parse_device
from adabatch.bermudan.averages import mean_and_error
from benchmarks import common, questions
from benchmarks.options import priced

PROBLEM = adabatch.problems.hartman6()
RULED = ("FB", "MLB", "RB", "ABSUR", "ADSA", "DDSA", "FDSA")


class Answer(NamedTuple):
    """Figures, and how far each is in doubt by its own account."""

    values: np.ndarray
    sds: np.ndarray


class Case(NamedTuple):
    """`run` takes the device. Unless both take the `same_path`, they need only agree within the doubt."""

    name: str
    run: Callable[[str], Answer]
    same_path: bool = False
    #: Whether its first run on the CPU prepares the next.
    warms: bool = False


_INTEGRATED = acquisition.IntegratedSUR, acquisition.TruVar, acquisition.MILE, acquisition.EAVC


def answer(results):
    points = np.random.default_rng(0).random((256, len(results[0].names)))
    return Answer(*np.concatenate([result.predict(points) for result in results], axis=1))


def many(overrides, seeds, device):
    """Only some results are read, as that is not done in step."""
    results, _ = common.solve_many(f"{overrides} device={device}", seeds)
    return answer(results[:: max(seeds // 4, 1)])


def one(overrides, device):
    return answer([common.solve(f"{overrides} device={device}", 0)[0]])


def default(calls, device):
    keywords = {"noise_variance": 1.0, "vectorized": True, "device": device, "progress": False}
    str(result := adabatch.estimate(PROBLEM, PROBLEM.bounds, PROBLEM.threshold, calls, **keywords))
    return answer([result])


def told(sites, device, seed=0):
    rng = np.random.default_rng(int(seed))
    rows = np.repeat(rng.random((sites, 6)), 5, axis=0)
    study = adabatch.Study(PROBLEM.bounds, PROBLEM.threshold, len(rows), device=device)
    study.tell(rows, PROBLEM(rows, rng))
    str(result := study.result())
    return answer([result])


def fitted(kind, batch, device):
    """A model's posterior, and the criteria on it with their gradients."""
    rng = np.random.default_rng(0)
    rows = np.repeat(rng.random((*batch, 150, 6)), 6, axis=-2)
    outputs = PROBLEM(rows.reshape(-1, 6), rng).reshape(*batch, -1, 1)
    X, Y, points = (torch.as_tensor(part, device=device) for part in (rows, outputs, rng.random((64, 6))))
    model = getattr(models, kind)(X, Y).fit()
    posterior = model.posterior(points)
    values, sds = [posterior.mean.flatten()], [posterior.variance.flatten().sqrt()]
    if not batch:
        criteria = acquisition.ContourUCB(model), acquisition.GradientSUR(model, 10)
        for criterion in (*criteria, *(kind(model, points, 10) for kind in _INTEGRATED)):
            at = points[:, None].clone().requires_grad_()
            for part in (found := criterion(at), *torch.autograd.grad(found.sum(), at)):
                values.append(part.detach().flatten())
                sds.append(values[-1].std().expand_as(values[-1]))
    return Answer(*(torch.cat(parts).cpu().numpy() for parts in (values, sds)))


def question(study, device):
    str(result := study(device=device))
    return Answer(*result.parts[0].belief.moments(result.measure.draw(256, np.random.default_rng(0))))


def option(overrides, paths, device):
    """A GPU draws other paths than the CPU does, so the two policies differ by a little too."""
    found = priced(overrides, f"device={device}", 0, paths=paths, progress=False)
    return Answer(np.array([found.value]), np.array([np.hypot(found.std_error, 3e-4 * found.value)]))


@cache
def _policy(name, device):
    return priced(name, f"device={device} budget=500", 0, paths=2, progress=False).follower


def paths_alone(name, count, device):
    """The policy is learnt at the first call on each device, which is not the one that is timed."""
    paths = _policy(name, device)
    value, error = mean_and_error(paths.continuation(0, paths.market.spots(count), np.random.default_rng(0)))
    return Answer(np.array([value]), np.array([np.hypot(error, 1e-3 * value)]))


CASES = [
    *(
        Case(f"{kind}, with criteria", partial(fitted, kind, ()), same_path=True)
        for kind in ("ReplicatedGP", "StudentTGP", "HeteroskedasticGP", "LinkedGP")
    ),
    *(
        Case(f"{kind}, a batch of 16", partial(fitted, kind, (16,)), True)
        for kind in ("ReplicatedGP", "StudentTGP")
    ),
    *(Case(f"{scheme}, 32 seeds of branin", partial(many, f"scheme={scheme}", 32), True) for scheme in RULED),
    *(
        Case(
            f"ADSA with {setting}, 32 seeds",
            partial(many, f"problem=branin_hetero scheme=ADSA {setting}", 32),
            True,
        )
        for setting in ("model=gp", "model=tgp", "model=paper", "optimizer=gradient", "acquisition=timse")
    ),
    Case("ADSA, one study of hartman6", partial(one, "problem=hartman6 scheme=ADSA"), True),
    Case("cIMSPE, one study", partial(one, "scheme=cIMSPE budget=300")),
    *(
        Case(f"MSA with {model}", partial(one, f"problem=branin_hetero model={model}"))
        for model in ("gp", "tgp", "hetgp", "linked", "auto")
    ),
    Case("A Bermudan max-call", partial(option, "maxcall2d budget=2000 initial_sites=20", 100_000)),
    Case("ADSA, 32 seeds of hartman6", partial(many, "problem=hartman6 scheme=ADSA", 32), True),
    Case("The default on hartman6, with `print`", partial(default, 6000)),
    Case("The same with 30,000 calls", partial(default, 30_000)),
    Case("The same with 300,000 calls", partial(default, 300_000)),
    Case("9,000 told sites, with `print`", partial(told, 9000)),
]
QUESTIONS = [
    Case(f"{name}, with `print`", partial(question, study)) for name, study in questions.STUDIES.items()
]
OPTIONS = [
    *(
        Case(f"A million paths of {name}", partial(paths_alone, name, 1_000_000), warms=True)
        for name in ("geometric5d", "heston")
    ),
    Case("200,000 paths of geometric100d", partial(paths_alone, "geometric100d", 200_000), warms=True),
    Case("Learning and pricing geometric100d", partial(option, "geometric100d", 100_000)),
    Case("The same of swing, on 20 dates", partial(option, "swing problem.option.dates=20", 100_000)),
]
SETS = {"usual": CASES, "questions": QUESTIONS, "options": OPTIONS}


def timed(case, device):
    """An answer is on the host, so the device has finished."""
    start = time.perf_counter()
    return case.run(device), time.perf_counter() - start


def verdict(case, here, there, again):
    gap = np.sqrt(np.mean(np.square(here.values - there.values) / (here.sds**2 + there.sds**2)))
    if not gap <= (0.02 if case.same_path else 3.0):
        return gap, "DISAGREE"
    return gap, "agree" if np.array_equal(there.values, again.values) else "DOES NOT REPEAT"


def against_cpu(device, cases, deadline=np.inf):
    """Whether all the cases that there was time for agree."""
    common.header("Case", "CPU seconds", "GPU seconds", "Speed-up", "Gap, in sds", "")
    agreed = True
    for case in cases:
        if time.perf_counter() > deadline:
            common.row(case.name, "", "", "", "", "skipped: out of time")
            continue
        try:
            if case.warms:
                case.run("cpu")
            (here, slow), again, (there, fast) = timed(case, "cpu"), case.run(device), timed(case, device)
        except Exception as error:
            traceback.print_exc()
            common.row(case.name, "", "", "", "", f"RAISES {type(error).__name__}")
            agreed = False
            continue
        gap, word = verdict(case, here, there, again)
        common.row(case.name, f"{slow:.2f}", f"{fast:.2f}", f"{slow / fast:.1f}", f"{gap:.1g}", word)
        agreed &= word == "agree"
    return agreed


def thousand(device, seconds):
    """As many of 1,000 seeds as a trial of 50 says that there is time for."""
    overrides = f"problem=hartman6 scheme=ADSA device={device}"
    seeds = int(min(1000, seconds / common.solve_many(overrides, 50)[1]))
    if seeds > 50:
        each = common.solve_many(overrides, seeds)[1]
        memory = torch.cuda.max_memory_allocated(device) / 2**30
        print(f"\n{seeds:,} seeds of ADSA on hartman6: {each * seeds:.1f} s, in {memory:.1f} GiB of the GPU")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--threads", type=int, default=1, help="of the CPU")
    parser.add_argument("--minutes", type=float, default=8.0)
    parser.add_argument("--only", default="", help="the cases with this in their names")
    parser.add_argument("--cases", default="usual", choices=list(SETS))
    options, start = parser.parse_args(), time.perf_counter()
    try:
        device = str(parse_device(options.device))
    except ValueError as error:
        parser.error(str(error))
    if device == "cpu":
        parser.error("there is no GPU to set against the CPU.")
    torch.set_num_threads(options.threads)
    print(f"{torch.cuda.get_device_name(device)}, torch {torch.__version__}; {options.threads} CPU thread(s)")
    default(700, "cpu"), CASES[0].run("cpu")  # Some modules are imported at first use.
    end = start + 60 * options.minutes
    cases = [case for case in SETS[options.cases] if options.only in case.name]
    # The last minute is for the case that is under way, and the one before for the many seeds.
    agreed = against_cpu(device, cases, end - 120)
    if options.cases == "usual" and not options.only:
        thousand(device, end - 60 - time.perf_counter())
    print(f"\nIn all {time.perf_counter() - start:.0f} s.")
    sys.exit(0 if agreed else 1)


if __name__ == "__main__":
    main()
