"""The criteria with fixed and with adaptive batches, from `experiment=criteria`; and their speed."""

import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

from adabatch import acquisition, plots
from adabatch.problems import gp_draw
from adabatch.reporting import _curves
from adabatch.reporting._groups import organize
from adabatch.reporting._search import find_runs
from benchmarks import common

_PROBLEMS = ("gp_draw", "branin", "hartman6")
_BATCHES = {"FB": "fixed", "ABSUR": "adaptive", "MSA": "MSA"}
_INTEGRATED = ("TargetedIMSE", "IntegratedSUR", "TruVar", "MILE", "EAVC")


def _cost(group):
    """Of each run so far, as the paper models it."""
    return _curves.cost(group.runs[0].result["settings"]["T_sim"], _curves.paper_overhead)


def _error_at(group, cost):
    """The mean when each run has spent so much, or at its end."""
    grid, mean, *_ = _curves.mean_curve(group, _cost(group), "error_rate", log=True)
    return np.interp(cost, grid, mean)


def table(problems):
    rows = defaultdict(list)
    for name in _PROBLEMS:
        groups = problems[f"criteria: {name}"].groups
        (absur,) = (g for g in groups if (g.text("scheme"), g.text("acquisition")) == ("ABSUR", "gsur"))
        cost = np.mean([_cost(absur)(run)[-1] for run in absur.runs])
        for group in groups:
            error, sites = group.estimate("error_rate"), group.estimate("sites").mean
            cells = [f"{error.mean:.4f} ± {error.error:.4f}", f"{_error_at(group, cost):.4f}", f"{sites:.0f}"]
            rows[_BATCHES[group.text("scheme")], group.text("acquisition")] += cells
    common.header("Batches", "Criterion", *(own for name in _PROBLEMS for own in (name, "At cost", "Sites")))
    for key, cells in rows.items():
        common.row(*key, *cells)


def at_equal_sites(groups, picture):
    """Each criterion's error is interpolated, over `T_sim` and on log scales, to gSUR's numbers of sites."""
    lines = defaultdict(list)
    for group in groups:
        lines[group.text("acquisition")].append(group)
    sites, errors = (
        {name: np.array([group.values(quantity) for group in line]) for name, line in lines.items()}
        for quantity in ("sites", "error_rate")
    )

    def ratio(name, seeds):
        (x, y), (x0, y0) = (
            [np.log(own[n][:, seeds].mean(1)) for own in (sites, errors)] for n in (name, "gsur")
        )
        shared = np.linspace(max(x.min(), x0.min()), min(x.max(), x0.max()), 20)
        return np.exp(np.mean(np.interp(shared, x, y) - np.interp(shared, x0, y0)))

    n = errors["gsur"].shape[1]
    resamples = np.random.default_rng(0).integers(n, size=(1000, n))
    inputs = groups[0].text("problem.arguments.dimension")
    for name in [name for name in lines if name != "gsur"]:
        low, high = np.quantile([ratio(name, seeds) for seeds in resamples], [0.025, 0.975])
        span = f"{sites[name].mean(1).min():.0f} to {sites[name].mean(1).max():.0f}"
        common.row(inputs, name, span, f"{ratio(name, np.arange(n)):.2f}", f"{low:.2f} to {high:.2f}")
    if picture:
        series = [plots.Series("ABSUR", sites[n].mean(1), errors[n].mean(1), setting=n) for n in lines]
        plots.against_key(series, "Sites", "Error rate").savefig(picture, dpi=170)


def _seconds(criterion, points):
    def once():
        start = time.process_time()
        with torch.no_grad():
            criterion()(points)
        return time.process_time() - start

    return min(once() for _ in range(5))


def speed():
    """To build it and score 512 candidates on 512 reference points, with a stock GP of 100 sites."""
    rng, problem = np.random.default_rng(0), gp_draw(3)
    X, references, points = (torch.tensor(rng.random((n, 3))) for n in (100, 512, 512))
    model = SingleTaskGP(X, torch.tensor(problem(X.numpy(), rng))[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    stock = _seconds(lambda: qNegIntegratedPosteriorVariance(model, references), points[:, None])
    common.header("Criterion", "Seconds", "Over BoTorch's")
    common.row("`qNegIntegratedPosteriorVariance`", f"{stock:.3f}", 1)
    for name in _INTEGRATED:
        own = _seconds(lambda name=name: getattr(acquisition, name)(model, references), points[:, None])
        common.row(f"`{name}`", f"{own:.3f}", f"{own / stock:.3f}")


def main():
    options = common.arguments(
        __doc__,
        sweep={"type": Path, "help": "the sweep's folder; without it, only the speed is measured"},
        picture={"type": Path, "help": "where to save the figure"},
    )
    if options.sweep is None:
        torch.set_num_threads(1)
        return speed()
    problems = {problem.name: problem for problem in organize(*find_runs(options.sweep))}
    common.header("Inputs", "Criterion", "Sites", "Error over ABSUR's", "95% interval")
    for index, groups in enumerate(problems["sites: gp_draw"].variants()):
        at_equal_sites(groups, None if index else options.picture)
    table(problems)


if __name__ == "__main__":
    main()
