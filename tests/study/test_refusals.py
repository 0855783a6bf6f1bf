"""What is refused before anything is spent, and that a study which was stored with it goes on."""

import shutil
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import adabatch
from adabatch import Above, Below, Choice, Items, JournalError, Random, Real, Study
from adabatch.cli import main
from adabatch.simulators import Command, SimulatorError
from adabatch.simulators.identity import difference, identity
from tests import toys

SAMPLES = Path(__file__).parents[1] / "records" / "samples"


def line(x, rng, slope=1):
    return slope * x[0] + 0.05 * rng.normal()


def other(x, rng):
    return line(x, rng, 2)


def sloping(slope):
    def simulate(x, rng):
        return line(x, rng, slope)

    return simulate


@dataclass
class Line:
    slope: float

    def __call__(self, x, rng):
        return line(x, rng, self.slope)


def run(simulate, journal, budget=30, **keywords):
    return adabatch.estimate(simulate, [(0, 1)], 0.5, budget, journal=journal, **keywords)


def test_another_simulator_is_refused_on_a_journal(tmp_path):
    run(line, path := tmp_path / "j")
    before = path.read_bytes()
    with pytest.raises(JournalError, match=r"outputs of .*line, not of .*other.*same_simulator=True"):
        run(other, path, 60)
    assert path.read_bytes() == before
    run(other, path, same_simulator=True)
    assert run(other, path, 60).calls == 60
    with pytest.raises(JournalError, match="not of"):
        run(line, path, 60)


@pytest.mark.filterwarnings("ignore:.*calls failed")
def test_a_simulator_that_never_worked_may_be_replaced(tmp_path):
    with pytest.raises(SimulatorError):
        run(lambda x: None, tmp_path / "j", 200)
    assert run(line, tmp_path / "j", 200).calls == 200


def test_simulators_differ_by_their_names_and_their_arguments():
    def simulators():
        return [
            line,
            other,
            partial(line, slope=2),
            partial(line, slope=np.arange(2)),
            partial(line, slope=np.arange(3)),
            Line(1),
            Line(2),
            sloping(1),
            sloping(2),
            lambda x, rng: line(x, rng, 2),
            lambda x, rng: line(x, rng, 3),
            Command(["./sim", "{x}"]),
            Command(["./sim", "{x}", "--fast"]),
        ]

    same = [[difference(identity(a), identity(b)) is None for a in simulators()] for b in simulators()]
    np.testing.assert_array_equal(same, np.eye(13))


def test_a_journal_holds_no_argument_of_a_command(tmp_path):
    def command(timeout):
        return Command([sys.executable, "-S", "-c", "print({x1})", "hunter2"], timeout)

    run(command(60), tmp_path / "j", 4)
    assert "hunter2" not in (tmp_path / "j").read_text()
    assert run(command(90), tmp_path / "j", 6).calls == 6


def test_masked_items_are_left_out():
    masked = np.ma.masked_equal([1.0, -999, 3], -999)
    assert Items(masked).values.tolist() == Items(list(masked)).values.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ma.masked_equal([1.0, 2, -999, 3], -999), "masked"),
        (list(np.ma.masked_equal([1.0, 2, -999, 3], -999)), "masked"),
        (np.array([1, 2, 5], "m8[ns]"), "times"),
        (list(np.array([1, 2, 5], "m8[s]")), "give all numbers"),
        (pd.Series(pd.to_datetime(["2026-01-01", "2026-01-02", "2026-01-04"])), "times"),
    ],
)
def test_observed_values_that_are_no_numbers_are_refused(values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Study({"a": (0, 1), "b": Random(values)}, 0.5, 200)


def test_observed_values_may_be_a_tensor():
    rows = (
        Study({"a": (0, 1), "b": Random(torch.tensor([1.0, 2, 4], requires_grad=True))}, 0.5, 200).ask().rows
    )
    assert set(rows[:, 1]) == {1, 2, 4}


def test_a_limit_on_the_least_of_two_outputs_is_refused_at_the_first():
    calls = []
    with pytest.raises(ValueError, match="where both limits hold"):
        adabatch.estimate(
            lambda x: calls.append(x) or {"a": 1, "b": 2}, [(0, 1)], {"min(a, b)": Below(0)}, 100
        )
    assert len(calls) == 1


def test_a_risk_of_booleans_that_is_too_small_for_the_records_is_refused_at_the_first():
    calls, inputs = [], {"w": (0, 10), "load": Random(np.linspace(1, 5, 30))}
    with pytest.raises(ValueError, match="too small for the 30 observed values"):
        adabatch.estimate(lambda w, load: calls.append(w) or w > load, inputs, Above(0.995), 300)
    assert len(calls) == 1


def test_few_of_many_ingredients_are_listed_or_else_steps_are_named():
    names = "abcdefghij"
    rule = f"{' + '.join(names)} == 1 and {' + '.join(f'({name} > 0)' for name in names)} <= 3"
    study = Study(dict.fromkeys(names, Real(0, 1, step=0.1)), Above(1), 600, feasible=rule)
    points, weights = study.loop.settings.measure.listed
    assert len(np.unique(points, axis=0)) == 10 + 45 * 9 + 120 * 36
    assert weights == pytest.approx(1 / len(points))
    assert np.count_nonzero(study.ask().sites, axis=1).max() == 3
    with pytest.raises(ValueError, match="give each a coarse step"):
        Study(dict.fromkeys(names, (0, 1)), Above(1), 600, feasible=rule)


def test_init_refuses_what_a_study_does(tmp_path, capsys):
    flags = "--input wall=1:9 --input wind=norm:10:2 --threshold 2 --minimize wall --budget 99"
    assert main(["init", str(tmp_path / "j"), *flags.split()]) == 1
    assert "--random" in capsys.readouterr().err
    assert not (tmp_path / "j").exists()


def wall(wall, wind, rng):
    return wind / wall + 0.05 * rng.normal()


def margin(w, load):
    return w - load


def by_index(x, rng):
    return 10 * x[0] - [2, 4, 8][int(x[1])] + rng.normal()


LOADS = np.linspace(1, 5, 30)
STORED = {
    "law": (wall, {"wall": (1, 10), "wind": stats.norm(10, 2)}, Below(2), {"minimize": "wall"}, "has a law"),
    "records": (margin, {"w": (0, 10), "load": Random(LOADS)}, Above(0, probability=0.999), {}, "too small"),
    "choice": (by_index, {"load": (0, 1), "servers": Choice([2, 4, 8])}, Below(0), {}, ""),
}


@pytest.mark.parametrize("name", STORED)
@pytest.mark.filterwarnings("ignore:simulate gets one array")
@pytest.mark.slow
def test_a_study_that_is_now_refused_goes_on_from_a_journal_of_format_4(name, tmp_path):
    simulate, bounds, limit, keywords, objection = STORED[name]
    path = shutil.copy(SAMPLES / f"journal-v4-{name}-7bfc1df.jsonl", tmp_path / "j")
    with pytest.raises(ValueError, match=objection or "index of its choice"):
        adabatch.estimate(simulate, bounds, limit, 40, **keywords)
    with Study.load(path) as study:
        assert study.calls == 40
        study.revise(budget=45)
    result = adabatch.estimate(simulate, bounds, limit, 50, journal=path, **keywords)
    assert result.calls == 50
    assert objection in str(result.check())


def test_a_log_that_is_now_refused_opens_from_a_journal_of_format_4_and_may_be_told_again(tmp_path):
    path = shutil.copy(SAMPLES / "journal-v4-log-7bfc1df.jsonl", tmp_path / "j")
    table = "x,y,state\n0.1,0.13,COMPLETE\n0.5,0.57,COMPLETE\n0.9,0.21,PRUNED\n"
    assert "Recorded 0 calls" in toys.command("tell", path, table=table)
    assert len(Study.load(path).result().design) == 3
