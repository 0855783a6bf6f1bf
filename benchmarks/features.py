"""A matrix of features: studies with a known truth, which between them have every pair of features.

Each must be right by brute force, or be refused in words that name the cause. To add a feature,
add its name to `FEATURES` and its branch below; and to `REFUSALS`, if it cannot go with some other.
"""

import contextlib
import csv
import io
import re
import tempfile
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import combinations, cycle, product
from pathlib import Path

import numpy as np
from scipy import stats

import adabatch
from adabatch import Above, Below, Choice, Highest, Integer, Items, Random, Real
from adabatch.cli import main as command
from benchmarks import common

FEATURES = {
    "input": ("real", "log", "integer", "step", "choice", "fixed"),
    "law": ("none", "in bounds", "measure", "sampler"),
    "constraint": ("none", "text", "function", "mixture"),
    "inputs": (1, 2, 4, 12, 100),
    "limit": (
        "number",
        "band",
        "chance",
        "two outputs",
        "loose",
        "none",
        "ratio",
        "items",
        "options",
        "worst",
    ),
    "cost": ("none", "formula", "function", "output", "mixed"),
    "output": (
        "no noise",
        "no noise, said",
        "normal",
        "two values",
        "counts",
        "skewed",
        "failing",
        "flaky",
        "infinite",
    ),
    "telling": (
        "estimate",
        "overlap",
        "file",
        "summaries",
        "no ids",
        "corrected",
        "revised",
        "resumed",
        "log",
    ),
    "uncontrolled": ("none", "law", "records", "scatter"),
}
# These are slow, so a study has one only where that covers a new pair.
_SLOW = {"uncontrolled": "none"}
_LOG = 12_000
_RULED = ("FB", "MLB", "RB", "ABSUR", "ADSA", "DDSA", "FDSA")
# What nobody controls moves the level by one of these, each equally likely; or by anything between.
_MOVES = np.linspace(-0.045, 0.045, 90)
# Features that cannot go together, and the words with which they are refused.
REFUSALS = [
    ({"limit": "worst", "uncontrolled": "none"}, "no input is Random"),
    ({"limit": "worst", "uncontrolled": "records"}, "known only by some values"),
    ({"limit": "none", "cost": "none"}, "only beside a minimize that names an output"),
    ({"limit": "none", "cost": "formula"}, "only beside a minimize that names an output"),
    ({"limit": "none", "cost": "function"}, "only beside a minimize that names an output"),
    *(({"limit": "options", "cost": cost}, "takes no minimize") for cost in FEATURES["cost"][1:]),
    *(
        ({"limit": limit, "telling": "summaries"}, "needs each output")
        for limit in ("chance", "ratio", "items", "options")
    ),
    *(
        (other | {"law": law}, "x2, though that has a law")
        for law in ("in bounds", "measure")
        for other in ({"limit": "none"}, *({"cost": cost} for cost in FEATURES["cost"][1:]))
    ),
]
# For an answer that rests on a model: a miss of so much mass, or of so many sds of the cost, is a fault.
_SLACK_MASS, _SLACK_COST = 0.03, 0.5


def pairs(case):
    return set(combinations(case.items(), 2))


def refusal(case):
    """It must be refused with any of these words, if there are some."""
    return [words for features, words in REFUSALS if features.items() <= case.items()]


@cache
def cases():
    """In stages, so that a new feature only adds studies at the end. Large logs are the slowest."""
    first = FEATURES | {name: FEATURES[name][:-1] for name in ("limit", "cost")}
    stages = first | {"telling": FEATURES["telling"][:-1]}, first, FEATURES
    found, covered = [], set()
    for features in stages:
        found += _covering(features, _pairs_of(features) - covered)
        covered = _pairs_of(features)
    return found


@cache
def cases_in_step():
    """Every pair of the features that seeds can have in step; and then each other feature, once."""
    plain = {"limit": "number", "cost": "none", "telling": "estimate", "uncontrolled": "none"}
    features = FEATURES | {name: (value,) for name, value in plain.items()} | {"inputs": (1, 2, 4, 12)}
    found = _covering(features, _pairs_of(features))
    others = [(name, value) for name in ("limit", "cost", "uncontrolled") for value in FEATURES[name][1:]]
    small = [case for case in found if case["inputs"] < 4]
    return [*found, *(case | {name: value} for case, (name, value) in zip(cycle(small), others))]


def _pairs_of(features):
    return {
        ((a, x), (b, y)) for a, b in combinations(features, 2) for x, y in product(features[a], features[b])
    }


def _covering(features, wanted):
    """Greedily, until every pair is in a study that runs, or in one that is refused for that very pair."""
    rng, found = np.random.default_rng(0), []

    def gain(case):
        return {pair for pair in pairs(case) & wanted if not refusal(case) or refusal(dict(pair))}

    while wanted:
        plain = [pair for pair in wanted if all(_SLOW.get(name, value) == value for name, value in pair)]
        plain = [pair for pair in plain if refusal(dict(pair)) or not refusal(dict(pair) | _SLOW)]
        held = (_SLOW if plain else {}) | dict(min(plain or wanted, key=str))
        drawn = [
            {name: own[rng.integers(len(own))] for name, own in features.items()} | held for _ in range(200)
        ]
        found.append(max(drawn, key=lambda case: len(gain(case))))
        wanted -= gain(found[-1])
    return found


class Problem:
    """The first input is of the case's kind, and the second has its law. At most three of them matter.

    Every output rises with a *level* between 0 and 1, and so does the cost, which makes the limits bind.
    """

    def __init__(self, case, seed):
        self.case, rng, d = (
            case,
            np.random.default_rng(seed),
            min(
                case["inputs"],
                100
                - (case["input"] == "fixed")
                - (case["uncontrolled"] != "none")
                - (case["constraint"] == "mixture"),
            ),
        )
        first = {
            "log": Real(0.01, 100, log=True),
            "integer": Integer(1, 12),
            "step": Real(2, 8, step=0.5),
            "choice": Choice(["low", "mid", "top", "max"]),
        }.get(case["input"], (2, 8))
        self.bounds = {"x1": first} | {f"x{i}": (0, 1) for i in range(2, d + 1)}
        self.bounds |= {"g": 9.81} if case["input"] == "fixed" else {}
        if d == 1 and case["law"] != "none":  # The law needs a second input.
            self.bounds["x2"] = 0, 1
        self.share = f"x{d}" if d > 2 else "top-up"
        if case["constraint"] == "mixture":
            self.bounds |= {self.share: (0, 1), "the rest": (0, 1)}
        self.active = [name for name in ("x1", "x2", f"x{d}") if name in self.bounds]
        self.active = list(dict.fromkeys(self.active))
        self.weights, self.prices = rng.dirichlet(np.full(len(self.active), 4), 2)
        self.bend, self.low, self.high = (
            rng.uniform(-0.5, 0.5),
            *np.sort(rng.choice(200, 2, replace=False) - 50),
        )
        self.law = None if case["law"] == "none" else stats.beta(3, 2)
        self.keywords = {"seed": seed, "budget": self._budget()} | self._law() | self._constraint()
        self.points = self.draw(2**16, np.random.default_rng(0))
        self.points = {name: column[self.feasible(self.points)] for name, column in self.points.items()}
        self.cut = float(np.quantile(self.level(self.points), rng.uniform(0.4, 0.65))) + 0.013
        self.keywords |= {
            "bounds": self.bounds | self._uncontrolled(),
            "threshold": self._limits(),
        } | self._cost()
        if case["output"] == "no noise, said":
            self.keywords["noise_variance"] = 0

    def _budget(self):
        noisy = 3000 if self.case["output"] == "two values" or self.case["limit"] == "chance" else 700
        base = 100 if self.case["output"].startswith("no noise") else noisy
        return base * {12: 2, 100: 5 if base == 100 else 3}.get(self.case["inputs"], 1) + _LOG * (
            self.case["telling"] == "log"
        )

    def _uncontrolled(self):
        even = stats.uniform(_MOVES[0], np.ptp(_MOVES))
        entries = {"law": Random(even), "records": Random(_MOVES), "scatter": Real(0, 0, scatter=even)}
        return {} if self.case["uncontrolled"] == "none" else {"move": entries[self.case["uncontrolled"]]}

    def _law(self):
        if self.case["law"] == "in bounds":
            self.bounds["x2"] = self.law
        return {
            "measure": {"measure": {"x2": self.law}},
            "sampler": {"measure": self.draw},
        }.get(self.case["law"], {})

    def draw(self, n, rng):
        """Columns by name. Under the sampler, the last input follows the second."""
        u, columns = rng.random(n), {}
        for name, entry in self.bounds.items():
            columns[name] = np.full(n, entry) if name == "g" else rng.random(n)
        columns["x1"] = {
            "log": lambda: 0.01 * 1e4**u,
            "integer": lambda: 1 + np.floor(12 * u),
            "step": lambda: 2 + np.floor(13 * u) / 2,
            "choice": lambda: np.array(["low", "mid", "top", "max"], dtype=object)[(4 * u).astype(int)],
        }.get(self.case["input"], lambda: 2 + 6 * u)()
        if self.law:
            columns["x2"] = self.law.rvs(n, random_state=rng)
        if self.case["law"] == "sampler" and len(self.active) > 2:
            columns[self.active[2]] = (columns["x2"] + columns[self.active[2]]) / 2
        if self.case["constraint"] == "mixture":
            columns["the rest"] = 1 - columns[self.share]
        return columns

    def units(self, columns):
        x1 = np.asarray(columns["x1"])
        first = {
            "log": lambda: np.log10(x1 / 0.01) / 4,
            "integer": lambda: (x1 - 1) / 11,
            "choice": lambda: (x1 == "mid") / 3 + (x1 == "top") / 1.5 + (x1 == "max"),
        }.get(self.case["input"], lambda: (x1 - 2) / 6)()
        return np.column_stack([first, *(columns[name] for name in self.active[1:])]).astype(float)

    def level(self, columns):
        linear = self.units(columns) @ self.weights
        return linear + self.bend * linear * (1 - linear)

    def mean_at(self, level):
        scales = {"two values": (self.low, self.high - self.low), "counts": (0.5, 12)}
        offset, scale = scales.get(self.case["output"], (1, 4))
        return offset + scale * (0.05 + 0.9 * level)

    def law_at(self, level):
        """Of one output; `None` without noise."""
        mean = self.mean_at(level)
        return {
            "normal": lambda: stats.norm(mean, 0.4),
            **dict.fromkeys(("failing", "flaky", "infinite"), lambda: stats.norm(mean, 0.4)),
            "two values": lambda: stats.bernoulli(0.05 + 0.9 * level),
            "counts": lambda: stats.poisson(mean),
            "skewed": lambda: stats.lognorm(0.5, scale=mean * np.exp(-0.125)),
        }.get(self.case["output"], lambda: None)()

    def fails(self, columns):
        return (self.case["output"] in ("failing", "infinite")) & (self.level(columns) > self.cut + 0.25)

    def run(self, columns, rng):
        level = self.level(columns) + columns.get("move", 0)
        law, noise = self.law_at(level), 0.1 * rng.normal(size=(2, len(level)))
        y = self.mean_at(level) if law is None else np.reshape(law.rvs(random_state=rng), -1)
        y = self.low + (self.high - self.low) * y if self.case["output"] == "two values" else y
        noise *= law is not None
        outputs = {"out": y, "other": level + noise[0], "price": self.cost(columns) + noise[1]}
        if self.case["cost"] == "mixed":
            outputs["part"] = outputs["price"] - self.cost(columns) / 2
        size, kind = rng.integers(1, 4, len(level)), self.case["limit"]
        outputs |= {"total": y * size, "size": size} if kind == "ratio" else {}
        outputs |= {"rival": self.mean_at(self.cut) + noise[0], "poor": y - 500} if kind == "options" else {}
        odd = self.fails(columns)
        if self.case["output"] == "flaky":
            odd = rng.random(len(level)) < 0.02
        if self.case["output"] != "infinite":
            outputs = {name: np.where(odd, np.nan, values) for name, values in outputs.items()}
        else:
            # Half of the calls make a mean infinite, but only all of them rule out a chance.
            odd = odd & (rng.random(len(level)) < (1 if kind == "chance" else 0.5))
            worst = {"out": -np.inf, "total": -np.inf, "price": np.inf, "part": np.inf}
            outputs |= {name: np.where(odd, worst[name], outputs[name]) for name in worst.keys() & outputs}
        if kind == "items":
            outputs["many"] = np.array(
                [Items(own + np.linspace(-1, 1, n + 1)) for own, n in zip(outputs["out"], size, strict=True)]
            )
        return outputs

    def __call__(self, rng, **setting):
        outputs = self.run({name: np.array([value]) for name, value in setting.items()}, rng)
        return {name: values[0] for name, values in outputs.items()}

    def _limits(self):
        at, kind, law = float(self.mean_at(self.cut)), self.case["limit"], self.law_at(self.cut)
        if kind == "chance":
            # Between two of the values that a discrete output can take.
            at = at if law is None else float(law.median()) - 0.5 * hasattr(law.dist, "pmf")
            chance = 0.6 if law is None else float(law.sf(at))
            if self.case["uncontrolled"] != "none":
                chance = 0.5 if law is None else float(self.law_at(self.cut + _MOVES).sf(at).mean())
            if self.case["output"] == "two values":
                at, chance = (self.low + self.high) / 2, float(law.mean())
            return {"out": Above(at, probability=chance)}
        return {
            "number": {"out": Above(at)},
            "band": {"out": [Above(at), Below(float(self.mean_at(self.cut + 0.35)))]},
            "two outputs": {"out": Above(at), "other": Below(self.cut + 0.35)},
            "loose": {"out": Above(float(self.mean_at(-0.4)))},
            "worst": {"out": Above(float(self.mean_at(self.cut + _MOVES[0])), conditions=1)},
            "none": None,
            "ratio": {"total / size": Above(at)},
            "items": {"many": Above(at)},
            "options": Highest(["out", "rival", "poor"]),
        }[kind]

    def meets(self, columns):
        level, kind = self.level(columns), self.case["limit"]
        low = -1 if kind in ("loose", "none") else self.cut
        high = self.cut + 0.35 if kind in ("band", "two outputs") else 2
        return (low <= level) & (level <= high) & self.feasible(columns) & ~self.fails(columns)

    def _constraint(self):
        text = {"choice": "x1 != 'max'", "log": "x1 < 30", "integer": "x1 != 7"}.get(
            self.case["input"], "x1 < 7.2"
        )
        rules = {
            "text": text,
            "function": self.feasible,
            "mixture": f"{text} and {self.share} + the rest == 1",
        }
        return {"feasible": rules.get(self.case["constraint"])}

    def feasible(self, columns):
        x1 = np.asarray(columns["x1"])
        if self.case["constraint"] == "none":
            return np.ones(len(x1), dtype=bool)
        kind = self.case["input"]
        return (
            x1 != "max"
            if kind == "choice"
            else x1 != 7
            if kind == "integer"
            else x1 < (30 if kind == "log" else 7.2)
        )

    def _formula(self):
        first = {
            "log": "x1 ** 0.25 / 3",
            "choice": "(x1 == 'mid') / 3 + (x1 == 'top') / 1.5 + (x1 == 'max')",
        }.get(self.case["input"], "x1 / 8")
        terms = zip(self.prices.tolist(), [f"({first})", *self.active[1:]], strict=True)
        return " + ".join(f"{price} * {term}" for price, term in terms)

    def cost(self, columns):
        x1, units = np.asarray(columns["x1"]), self.units(columns)
        if self.case["input"] != "choice":
            units[:, 0] = x1**0.25 / 3 if self.case["input"] == "log" else x1 / 8
        return units @ self.prices

    def _cost(self):
        costs = {"formula": self._formula(), "function": self.cost, "output": "price"}
        costs["mixed"] = f"part + ({self._formula()}) / 2"
        return {"minimize": costs.get(self.case["cost"])}


def _by_file(problem, path, rng):
    """The command line takes no Python code, so a study with any is asked in Python and told by file."""
    code = {name: value for name, value in problem.keywords.items() if callable(value)}
    while not (study := adabatch.Study.load(path, **code)).done:
        with study:
            batch = study.ask()
        columns = {"id": batch.ids} | batch.columns() | problem.run(batch.columns(), rng)
        rows = list(zip(*(part.tolist() for part in columns.values()), strict=True))
        if by_run := ["--run", "id"] * ("many" in columns):  # A log, with a row for each item.
            rows = [(*row[:-1], item) for row in rows for item in row[-1].values]
        with (table := path.with_suffix(".csv")).open("w", newline="") as file:
            csv.writer(file).writerows([columns, *rows])
        with contextlib.redirect_stdout(io.StringIO()):
            assert command(["tell", *by_run, str(path), str(table)]) == 0
    return study


def _as_summaries(study, batch, outputs):
    """A site with a failure, which a summary cannot hold, is told call by call."""
    starts, columns = np.cumsum(batch.counts) - batch.counts, batch.columns()
    for start, count in zip(starts, batch.counts, strict=True):
        own = {name: values[start : start + count] for name, values in outputs.items()}
        site = {name: values[start : start + 1] for name, values in columns.items()}
        if not np.isfinite(own["out"]).all() or ("many" in own and not start):
            study.tell(None, own, ids=batch.ids[start : start + count])
        else:
            own.pop("many", None)
            sds = {name: [values.std(ddof=count > 1)] for name, values in own.items()}
            study.tell_summaries(site, {name: [values.mean()] for name, values in own.items()}, [count], sds)


def solve(problem, path):
    telling, keywords, rng = (
        problem.case["telling"],
        problem.keywords,
        np.random.default_rng(problem.keywords["seed"]),
    )
    if telling == "estimate":
        return adabatch.estimate(problem, **keywords)
    if telling == "overlap":
        with ThreadPoolExecutor(16) as workers:
            return adabatch.estimate(problem, **keywords, workers=workers, overlap=True)
    first = {"threshold": {"other": Above(0.5)}, "minimize": None} if telling == "revised" else {}
    study = adabatch.Study(**keywords | first, journal=path)
    if telling == "log":
        log = problem.draw(_LOG, rng)
        if problem.case["uncontrolled"] != "none":
            log["move"] = rng.choice(_MOVES, _LOG)
        study.tell(log, problem.run(log, rng))
    if telling == "file":
        study.close()
        return _by_file(problem, path, rng).result()
    while not study.done:
        batch = study.ask()
        assert len(batch), "The study is stuck."
        outputs = problem.run(batch.columns(), rng)
        if telling == "summaries":
            _as_summaries(study, batch, outputs)
        elif telling == "corrected":
            typos = (batch.ids % 5 == 0) & ~np.isnan(outputs["out"])
            study.tell(None, outputs | {"out": outputs["out"] + 1000 * typos}, ids=batch.ids)
            study.correct(batch.ids[typos], {name: values[typos] for name, values in outputs.items()})
        else:
            calls = study.calls
            study.tell(batch.columns(), outputs, ids=None if telling == "no ids" else batch.ids)
            assert study.calls == calls + len(batch), "Calls were lost."
        if telling in ("resumed", "no ids"):
            study.close()
            study = adabatch.Study(**keywords, journal=path)
        if first and (study.calls > study.budget / 8 or study.done):
            study.revise(**{name: keywords[name] for name in first})
            first = {}
    study.close()
    return study.result()


def faults_of_the_set(problem, result):
    inside, volume = problem.meets(problem.points), result.volume()
    some = {name: column[:4096] for name, column in problem.points.items()}
    error = np.mean(result.contains(some) != inside[:4096])
    if not volume.low - _SLACK_MASS <= inside.mean() <= volume.high + _SLACK_MASS:
        yield f"the volume is {inside.mean():.3f}, not {volume.low:.3f} to {volume.high:.3f}"
    if error > 3 * result.expected_error() + _SLACK_MASS:
        yield f"the error is {error:.3f}, not {result.expected_error():.3f}"


def faults_of_the_pick(problem, result):
    costs = problem.cost(problem.points)
    can_set = problem.meets(problem.points)
    if (pick := result.best()) is None:
        return
    setting = {name: np.array([value]) for name, value in pick.setting.items()}
    cost, least, slack = problem.cost(setting)[0], costs[can_set].min(), _SLACK_COST * costs.std()
    if not problem.feasible(setting)[0] or (pick.confirmed and not problem.meets(setting)[0]):
        yield f"the pick misses its limits at {problem.level(setting)[0]:.3f}, for {problem.cut:.3f}"
    # A ratio's denominator is random, whatever the output is.
    steady = problem.case["uncontrolled"] == "none" and problem.case["limit"] != "ratio"
    if pick.confirmed and steady and problem.case["output"] == "no noise":
        yield "a pick is confirmed by calls that show no noise"
    if pick.bound > least + slack / 5:
        yield f"the cheapest costs {least:.3f}, which is below the bound of {pick.bound:.3f}"
    if abs(pick.cost - cost) > slack:
        yield f"the pick costs {cost:.3f}, not {pick.cost:.3f}"
    if (problem.case["limit"] == "none") and pick.confirmed is not None:
        yield "a pick with no limit is said to be tested"
    for runner in result.runners_up(1):
        setting = {name: np.array([value]) for name, value in runner.setting.items()}
        if not problem.feasible(setting)[0] or runner.cost >= pick.cost:
            yield f"the runner-up {runner} is not feasible, or not cheaper"


def judge(case, seed):
    """What became of a study, and what is wrong with that."""
    problem, must = Problem(case, seed), refusal(case)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = solve(problem, Path(folder, "study.jsonl"))
            printed, objections = str(result), result.check().messages
        except Exception as error:
            refused = isinstance(error, ValueError) and any(words in str(error) for words in must)
            return "refused", [] if refused else [traceback.format_exc(limit=-3)]
        result = result["out"] if case["limit"] == "options" else result
        faults = [*(faults_of_the_set(problem, result) if case["limit"] != "none" else ())]
        faults += faults_of_the_pick(problem, result) if case["cost"] != "none" else ()
    if must:
        faults.append("it was not refused")
    if re.search(r"\bnan\b", printed) or (case["limit"] == "none" and re.search(r"\b[Tt]he set\b", printed)):
        faults.append(f"it prints: {printed}")
    faults += [
        f"it warns: {w.message}" for w in caught if w.category is RuntimeWarning or "bug" in str(w.message)
    ]
    if result.calls > result.context.question.budget:
        faults.append("it passed its budget")
    pick = result.best() if case["cost"] != "none" else None
    if case["cost"] != "none" and pick is None:
        return "no pick, and it says so", faults
    return ("objects" if objections else "right") + (", confirmed" if pick and pick.confirmed else ""), faults


def judge_in_step(case, seed):
    """Under one of the paper's schemes, `estimate_many` must give what `estimate` does, or refuse alike."""
    problem, rng = Problem(case, seed), np.random.default_rng(seed)
    keywords = problem.keywords | {"scheme": str(rng.choice(_RULED)), "model": str(rng.choice(["gp", "tgp"]))}
    del keywords["seed"]

    def designs(results):
        try:
            return [(own.design.sites, own.design.counts) for own in results()]
        except ValueError as error:
            return str(error)

    with contextlib.redirect_stderr(notes := io.StringIO()), warnings.catch_warnings(action="ignore"):
        together = designs(lambda: adabatch.estimate_many(problem, **keywords, seeds=2))
        alone = designs(lambda: [adabatch.estimate(problem, **keywords, seed=own) for own in range(2)])
    if isinstance(alone, str) or isinstance(together, str):
        return "refused", [] if str(alone) == str(together) else [f"they differ: {alone} and {together}"]
    same = all(
        np.array_equal(counts, own_counts) and np.allclose(sites, own_sites, atol=1e-9)
        for (sites, counts), (own_sites, own_counts) in zip(together, alone, strict=True)
    )
    return "alone" if "note:" in notes.getvalue() else "in step", [] if same else ["the designs differ"]


def _judged(how, index):
    first_seed, many = how
    case = (cases_in_step() if many else cases())[index]
    outcome, faults = (judge_in_step if many else judge)(case, first_seed + index)
    if faults:
        print(index, case, outcome, *faults, sep="\n  ", flush=True)
    return {"outcome": "faulty" if faults else outcome}


def main():
    options = common.arguments(
        __doc__,
        first={"type": int, "default": 0, "help": "the first study's seed"},
        many={"action": "store_true", "help": "set estimate_many against estimate instead"},
    )
    count = len(cases_in_step() if options.many else cases())
    outcomes = common.over_seeds(options, _judged, (options.first, options.many), count)["outcome"]
    common.header("Outcome", "Studies")
    for outcome, count in zip(*np.unique(outcomes, return_counts=True), strict=True):
        common.row(outcome, count)


if __name__ == "__main__":
    main()
