"""Questions that need many models or large integrals, on simulators that cost nothing."""

import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import stats

import adabatch
from adabatch import Above, Below, Choice, Lowest, Random, Real
from benchmarks import common

_QUIET = {"vectorized": True, "progress": False}


def options(**keywords):
    """Which of twelve options is the cheapest, over four inputs."""
    names, slopes = list("abcdefghijkl"), np.random.default_rng(0).normal(size=(4, 12))

    def costs(x, rng):
        return dict(zip(names, (np.sin(2 * x) @ slopes + 0.3 * rng.normal(size=(len(x), 12))).T, strict=True))

    return adabatch.estimate(costs, [(0, 1)] * 4, Lowest(names), 2000, **_QUIET, **keywords)


def reliability(**keywords):
    """The cheapest of three sizes that bears three random loads in 99% of cases."""

    def margin(a, b, c, u, v, w, rng):
        load = np.exp(0.3 * u + 0.2 * v) + 0.3 * w + 1
        return a * b + c - load + 0.2 * rng.normal(size=len(a))

    inputs = dict.fromkeys("abc", (1, 2)) | {name: Random(stats.norm()) for name in "uvw"}
    limit = Above(0, probability=0.99)
    return adabatch.estimate(margin, inputs, limit, 2000, minimize="a + b + c", **_QUIET, **keywords)


def project(**keywords):
    """The cheapest lengths of thirteen tasks that meet two deadlines."""

    def outcome(x, rng):
        times = rng.exponential(x)
        total = times.sum(1) / 2 + (1 / x).sum(1)
        return {"first": times[:, :6].max(1), "second": times[:, 4:].max(1), "total": total}

    inputs, limits = [Real(0.1, 5, log=True)] * 13, {"first": Below(3), "second": Below(3.5)}
    return adabatch.estimate(outcome, inputs, limits, 10_000, minimize="total", **_QUIET, **keywords)


def kinds(**keywords):
    """A log of 20,000 rows, with two numbers and a choice of forty."""
    rng, names = np.random.default_rng(0), [f"k{i}" for i in range(40)]
    x, kind = rng.random((20_000, 2)), rng.integers(40, size=20_000)
    outputs = x.sum(1) + np.sin(kind) / 3 + 0.2 * rng.normal(size=len(x))
    study = adabatch.Study({"a": (0, 1), "b": (0, 1), "kind": Choice(names)}, Below(1), len(x), **keywords)
    study.tell({"a": x[:, 0], "b": x[:, 1], "kind": [names[i] for i in kind]}, outputs)
    return study.result()


STUDIES = {
    "Twelve options": options,
    "A pick under three random inputs": reliability,
    "A pick of thirteen inputs": project,
    "A log with a choice of forty": kinds,
}


# Five values of a decision's limit, and whose it is.
_TRADED = {reliability: ([-0.2, -0.1, 0, 0.1, 0.2], None), project: ([2.6, 2.8, 3, 3.2, 3.4], "first")}


def seconds(name, trade):
    """Of the study, of `print`, and of `trade_off` if that is wanted and it has one."""
    marks = [time.process_time()]
    result = STUDIES[name]()
    marks.append(time.process_time())
    str(result)
    marks.append(time.process_time())
    if trade and (traded := _TRADED.get(STUDIES[name])):
        result.trade_off(traded[0], output=traded[1])
        marks.append(time.process_time())
    return np.diff(marks)


@contextmanager
def package_of(checkout):
    """New processes import that checkout's package, and these benchmarks."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "adabatch").symlink_to(checkout.resolve() / "adabatch")
        with mock.patch.object(sys, "path", [folder, *sys.path]):
            yield


def main():
    against = {"type": Path, "help": "a checkout of another release, to time beside this one"}
    other = common.arguments(__doc__, against=against).against
    common.header("Study", "Seconds", "`print` over that", "`trade_off` over that", "Speed-up, with `print`")
    for name in STUDIES:
        study, printing, *trading = common.alone(seconds, name, True)
        gain = ""
        if other:
            with package_of(other):
                gain = f"{common.alone(seconds, name, False).sum() / (study + printing):.1f}"
        traded = "".join(f"{own / study:.2f}" for own in trading)
        common.row(name, f"{study:.1f}", f"{printing / study:.2f}", traded, gain)


if __name__ == "__main__":
    main()
