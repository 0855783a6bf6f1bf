"""Our error and design size beside the paper's Tables 2 and 3."""

import numpy as np
from scipy.stats import qmc

from adabatch import problems
from benchmarks import common, plain_mlb

# Mean error, its standard deviation over the paper's 50 runs, and the mean number of sites.
TABLE_2 = {
    "branin": {
        "FB": (0.019, 0.005, 200),
        "ABSUR": (0.021, 0.007, 35),
        "RB": (0.021, 0.008, 39),
        "MLB": (0.018, 0.008, 38),
        "ADSA": (0.020, 0.008, 34),
        "DDSA": (0.022, 0.007, 37),
    },
    "hartman6": {
        "FB": (0.030, 0.004, 600),
        "ABSUR": (0.070, 0.015, 160),
        "RB": (0.058, 0.014, 143),
        "MLB": (0.037, 0.008, 241),
        "ADSA": (0.043, 0.007, 172),
        "DDSA": (0.050, 0.009, 142),
    },
}
SCHEMES = list(TABLE_2["branin"])
TABLE_3 = {
    "gp": [(0.034, 0.029), (0.037, 0.039), (0.039, 0.035), (0.041, 0.041), (0.033, 0.042), (0.034, 0.043)],
    "tgp": [(0.024, 0.010), (0.036, 0.014), (0.032, 0.014), (0.030, 0.018), (0.031, 0.013), (0.034, 0.018)],
    "hetgp": [(0.035, 0.010), (0.031, 0.011), (0.035, 0.010), (0.034, 0.017), (0.035, 0.010), (0.030, 0.010)],
}


def no_worse(errors, mean, sd):
    return errors.mean() <= mean + 2 * np.hypot(common.standard_error(errors), sd / np.sqrt(50))


def table_2(options):
    common.header("Problem", "Scheme", "Seeds", "Error", "Paper", "Sites", "Paper", "")
    for problem, schemes in TABLE_2.items():
        for scheme, (mean, sd, sites) in schemes.items():
            seeds = 200 if (problem, scheme) == ("branin", "MLB") else 50
            ours = common.score_many(options, f"problem={problem} scheme={scheme}", seeds)
            errors, size = ours["error"], ours["sites"].mean()
            met = no_worse(errors, mean, sd) and abs(size / sites - 1) <= (0 if scheme == "DDSA" else 0.2)
            figures = common.mean(errors), f"{mean:.3f}", f"{size:.0f}", sites
            common.row(problem, scheme, len(errors), *figures, common.verdict(met))


def mlb_as_published(options):
    """MLB with the settings nearest to the paper's, one at a time and together."""
    common.header("Problem", "Settings", "Seeds", "Error", "Paper", "Sites", "Paper")
    for problem, seeds in (("branin", 200), ("hartman6", 50)):
        mean, sd, sites = TABLE_2[problem]["MLB"]
        for settings in ("model=paper", "optimizer=gradient", "model=paper optimizer=gradient"):
            ours = common.score_many(options, f"problem={problem} scheme=MLB {settings}", seeds)
            errors = common.mean(ours["error"]), f"{mean:.3f} ± {sd / np.sqrt(50):.4f}"
            common.row(problem, settings, len(ours["error"]), *errors, f"{ours['sites'].mean():.0f}", sites)


def _plain_mlb(_, seed):
    problem = problems.branin()
    contains, sites = plain_mlb.run(problem, 2000, seed)
    return {"error": problem.scorer().error_rate(contains), "sites": sites}


def mlb_and_luck(options):
    """Whether the paper's lowest figure for branin could be luck, as it scores 50 runs on 500 points."""
    plain = common.over_seeds(options, _plain_mlb, None, 200)
    print(f"\nMLB in plain NumPy: {common.mean(plain['error'])}, with {plain['sites'].mean():.0f} sites")
    rng, sets, seeds = np.random.default_rng(0), 20, options.seeds or 400
    points = np.vstack([qmc.LatinHypercube(2, seed=rng).random(500) for _ in range(sets)])
    inside, tables = problems.branin().truth(points) >= 0, {}
    for scheme in SCHEMES[1:]:
        results, _ = common.solve_many(f"problem=branin scheme={scheme}", seeds)
        errors = np.array([(own.contains(points) != inside).reshape(sets, -1).mean(1) for own in results])
        # Each of 5,000 tables has 50 runs, with a set of test points for each.
        tables[scheme] = errors[
            rng.integers(seeds, size=(5000, 50)), rng.integers(sets, size=(5000, 50))
        ].mean(1)
        shift = errors.mean(0).std()
        print(f"{scheme}: {errors.mean():.4f}; one fixed set of test points shifts it by {shift:.4f}")
    low = {scheme: means < 0.0185 for scheme, means in tables.items()}
    some = np.any([*low.values()], 0)
    print(
        f"Tables with 0.018 or less: {low['MLB'].mean():.0%} for MLB, and {some.mean():.0%} for some scheme"
    )


def table_3(options):
    common.header("Model", "Scheme", "Error", "Paper", "Rounds", "")
    for model, published in TABLE_3.items():
        cases = dict(zip(SCHEMES, published, strict=True)) | {"MSA": None}
        for scheme, paper in (cases | ({"cIMSPE": (0.032, 0.016)} if model == "hetgp" else {})).items():
            case = f"problem=branin_hetero scheme={scheme} model={model}"
            ours = common.score_many(options, case, 5 if scheme == "cIMSPE" else 50)
            errors, rounds = ours["error"], f"{ours['rounds'].mean():.0f}"
            verdict = common.verdict(no_worse(errors, *paper)) if paper else ""
            common.row(
                model, scheme, common.mean(errors), f"{paper[0]:.3f}" if paper else "", rounds, verdict
            )


if __name__ == "__main__":
    options = common.arguments(__doc__, table={"type": int, "choices": [2, 3], "help": "only this one"})
    for number, table in ((2, table_2), (2, mlb_as_published), (2, mlb_and_luck), (3, table_3)):
        if options.table in (None, number):
            table(options)
