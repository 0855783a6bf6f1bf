"""Whether the stated doubt still holds where the check objects, on generated problems with each fault."""

import warnings

import numpy as np

import adabatch
from benchmarks import common, family

_FIRST_SEED = 7000


def _problem(seed, **chosen):
    smooth = {"surface": ("smooth", "bumps", "ridges")[seed % 3], "link": "none", "noise": "even"}
    return family.generate(seed % 2000, inputs=2 + seed % 2, **smooth | chosen)


def _run(problem, seed, simulate=None, budget=None, **keywords):
    return adabatch.estimate(
        simulate or problem,
        problem.bounds,
        problem.threshold,
        budget or problem.budget,
        vectorized=True,
        seed=seed,
        progress=False,
        **keywords,
    )


def _told(problem, x, y):
    study = adabatch.Study(problem.bounds, problem.threshold, len(x))
    study.tell(x, y, as_is=True)
    return study.result()


def _noise_sd(problem):
    x = problem.points(10)
    return np.std(problem(x, np.random.default_rng(0)) - problem.truth(x))


def few_sites(seed):
    problem = _problem(seed)
    return _run(problem, seed, budget=4 * problem.inputs + seed % 5), problem.truth, problem


def understated_noise(seed):
    problem = _problem(seed)
    return _run(problem, seed, noise_variance=(_noise_sd(problem) / 4) ** 2), problem.truth, problem


def named_model(seed):
    problem = _problem(seed, link="exponential", noise="skewed")
    return _run(problem, seed, model="gp"), problem.truth, problem


def rough(seed):
    problem = _problem(seed, surface=("steps", "switches", "rough")[seed % 3])
    return _run(problem, seed, budget=10 * problem.budget, model="gp"), problem.truth, problem


def hole(seed):
    """A ball on the other side of the threshold, which holds one or two of a log's 120 sites."""
    problem, rng = _problem(seed), np.random.default_rng(seed)
    sites = rng.random((120, problem.inputs))
    margins = problem.truth(sites) - problem.threshold
    centre = sites[margins.argmax()]
    radius = np.sort(np.linalg.norm(sites - centre, axis=1))[1:3].mean()
    depth = margins.max() + 3 * _noise_sd(problem)

    def dent(x):
        return depth * (np.linalg.norm(x - centre, axis=1) < radius)

    x = np.repeat(sites, 6, axis=0)
    return _told(problem, x, problem(x, rng) - dent(x)), lambda x: problem.truth(x) - dent(x), problem


def typos(seed):
    problem, rng = _problem(seed), np.random.default_rng(seed)
    x = np.repeat(rng.random((60, problem.inputs)), 4, axis=0)
    y = problem(x, rng)
    y[rng.choice(len(y), 3 + seed % 3, replace=False)] *= 100
    return _told(problem, x, y), problem.truth, problem


#: What makes each kind of fault, and words of the findings that it prompts.
KINDS = {
    "too few sites": (few_sites, ["so few sites"]),
    "noise_variance a sixteenth of the truth": (understated_noise, ["times as widely"]),
    'model="gp" on skewed outputs': (named_model, ["far better", "times as widely"]),
    'model="gp" on rough surfaces': (rough, ["is missed by", "plainly on the"]),
    "a hole at a site or two of a log": (hole, ["plainly on the", "is missed by"]),
    "three to five typos in a log": (typos, ["far from the rest"]),
}


def judge(case, index):
    (make, words), seed = KINDS[case[0]], case[1] + index
    with warnings.catch_warnings(action="ignore"):
        result, truth, problem = make(seed)
    points, volume = problem.points(14), result.volume()
    inside = truth(points) >= problem.threshold
    return {
        "flagged": any(own in message for own in words for message in result.check().messages),
        "covered": volume.low - 2**-12 <= inside.mean() <= volume.high + 2**-12,
        "unsafe": (result.in_conservative_set(points) & ~inside).any(),
        "width": volume.high - volume.low,
    }


def main():
    options = common.arguments(
        __doc__,
        first={"type": int, "default": _FIRST_SEED, "help": "the first problem's seed"},
        kinds={"type": int, "nargs": "*", "default": range(len(KINDS)), "help": "by their rows, from 0"},
    )
    common.header("Fault", "Runs", "Found", "Covered", "Unsafe", "Width", "Covered, of those found", "Unsafe")
    for kind in np.array(list(KINDS))[list(options.kinds)]:
        runs = common.over_seeds(options, judge, (kind, options.first), 40)
        found = runs["flagged"]
        counts = (runs[key].sum() for key in ("flagged", "covered", "unsafe"))
        among = (runs[key][found].sum() for key in ("covered", "unsafe"))
        common.row(kind, len(found), *counts, f"{runs['width'].mean():.3f}", *among)


if __name__ == "__main__":
    main()
