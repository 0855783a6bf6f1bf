"""Rows that are not what they seem are refused, whatever their columns are called."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from adabatch import Below, Study
from adabatch.cli import main
from adabatch.logs.nearby import Nearby, ranks_within
from benchmarks import faulty_logs
from tests import toys

USERS = np.repeat(np.arange(10, 201, 10), 20)


def waits(seed=0):
    return np.random.default_rng(seed).gamma(8, (100 + 4 * USERS) / 8)


def study(**keywords):
    return Study({"users": (10, 200)}, Below(500), 10**5, **keywords)


def load_test():
    shed = np.random.default_rng(1).random(len(USERS)) < (USERS - 60) / 200
    return pd.DataFrame(
        {"users": USERS, "y": np.where(shed, 5, waits()).round(), "reply": np.where(shed, 503, 200)}
    )


@pytest.fixture
def by_file(tmp_path, capsys):
    journal, table = tmp_path / "s.jsonl", tmp_path / "log.csv"
    flags = "--input users=10:200 --threshold 500 --side below --budget 99999"
    toys.command("init", journal, *flags.split())

    def tell(frame, *flags):
        frame.to_csv(table, index=False)
        before, status = journal.read_bytes(), main(["tell", str(journal), str(table), *flags])
        assert (journal.read_bytes() == before) == bool(status)
        return "".join(capsys.readouterr())

    tell.journal = journal
    return tell


@pytest.mark.parametrize("kind", faulty_logs.FAULTY + faulty_logs.CLEAN, ids=lambda kind: kind.__name__)
@pytest.mark.slow
def test_generated_logs_are_refused_just_if_they_are_faulty(kind):
    refused = [faulty_logs.refusal(kind, 500_000 + seed)["refused"] for seed in range(12)]
    assert refused.count(kind in faulty_logs.FAULTY) >= 11


def test_a_refusal_names_the_column_its_values_and_the_ways_out(by_file):
    said = by_file(load_test())
    for words in ("lower where \"reply\" is '503'", "'200' and '503'", "--where", "--as-is", "Nothing was"):
        assert words in said
    assert f"Recorded {(load_test().reply == 200).sum()} calls" in by_file(
        load_test(), "--where", "reply == 200"
    )
    (crossing,) = Study.load(by_file.journal).result().crossings()
    assert crossing.low < 100 < crossing.high


def test_as_is_takes_any_log(by_file):
    assert "Recorded 400 calls" in by_file(load_test(), "--as-is")
    for frame in (load_test(), pl.DataFrame(load_test().to_dict("list")), load_test().to_dict("records")):
        told = study()
        with pytest.raises(ValueError, match=r"reply.*as_is=True"):
            told.tell(frame, load_test().y)
        assert told.calls == 0
        told.tell(frame, load_test().y, as_is=True)
        assert told.calls == 400


def test_steps_are_refused_with_the_column_that_numbers_their_runs(by_file):
    rows = np.arange(len(USERS))
    log = pd.DataFrame(
        {"users": USERS, "y": waits() * (rows % 10 + 1) / 10, "lap": rows % 10, "heat": rows // 10}
    )
    assert "--run heat" in by_file(log)
    assert "Recorded 40 calls" in by_file(log, "--run", "heat", "--last")


@pytest.mark.slow
def test_a_fault_is_found_late_in_a_long_log(by_file):
    clean = pd.DataFrame(
        {"users": np.tile(USERS, 20), "y": np.concatenate([waits(i) for i in range(20)]), "reply": 200}
    )
    log = pd.concat([clean, load_test(), load_test().assign(y=lambda log: log.y + 0.5)], ignore_index=True)
    assert "reply" in by_file(log.assign(note=lambda log: log.index.astype(str) + "x"))


def test_numbers_that_come_as_outputs_are_no_labels():
    y = waits()
    late = y * np.random.default_rng(2).lognormal(0, 0.1, len(y)) > 500
    told = Study({"users": (10, 200)}, {"y": Below(500)}, 1000)
    with pytest.raises(ValueError, match="late"):
        told.tell(log := pd.DataFrame({"users": USERS, "y": y, "late": late}), log)
    told.tell({"users": USERS}, {"y": y, "late": late})
    assert told.calls == 400


@pytest.mark.parametrize("code", [-99, -1, 9999, 12345.5])
def test_a_code_for_missing_is_refused(code):
    with pytest.raises(ValueError, match=f"exactly {code} in 8 rows"):
        study().tell({"users": USERS}, np.where(np.arange(400) % 50 == 0, code, waits()))


def test_a_code_among_ratings_is_refused():
    ratings = 1 + np.random.default_rng(0).binomial(4, USERS / 200)
    with pytest.raises(ValueError, match="exactly -99 in 40 rows"):
        study().tell({"users": USERS}, np.where(np.arange(400) % 10 == 0, -99, ratings))


def test_a_running_total_is_refused_but_sorted_calls_are_not():
    with pytest.raises(ValueError, match="running average or total"):
        study().tell({"users": USERS}, waits().reshape(20, 20).cumsum(axis=1).ravel())
    (told := study()).tell({"users": USERS}, np.sort(waits().reshape(20, 20)).ravel())
    assert told.calls == 400


def test_two_metrics_that_cross_are_refused():
    rng = np.random.default_rng(0)
    users, metric = rng.uniform(10, 200, 150).repeat(2), np.tile(["up", "down"], 150)
    y = rng.normal(500 + np.where(metric == "up", 4, -4) * (users - 105), 20)
    with pytest.raises(ValueError, match='here higher and there lower where "metric"'):
        study().tell({"users": users, "metric": metric}, y)


def test_modes_of_failure_and_counts_with_a_fixed_cost_are_taken():
    rng, told = np.random.default_rng(0), study()
    broke = rng.random(400) < USERS / 200
    told.tell(
        {"users": USERS, "mode": np.where(broke, rng.choice(["bend", "shear"], 400), "none")}, 900 * broke
    )
    study().tell({"users": USERS}, 1.37 * USERS + 100 * rng.poisson(1, 400))
    assert told.calls == 400


def test_with_ids_only_a_usual_code_is_refused():
    told = study(initial_sites=20, initial_replicates=3)
    ids, y = told.ask().ids, waits()[:60]
    with pytest.raises(ValueError, match="exactly -999"):
        told.tell(None, np.where(ids < 5, -999, y), ids=ids)
    told.tell(None, np.where(ids < 5, 9999, y), ids=ids)
    assert told.calls == 60


def test_copies_are_refused_unless_there_is_no_noise(by_file):
    log = pd.DataFrame({"users": USERS, "y": waits()})
    assert "--noise-variance 0" in by_file(pd.concat([log, log[:100]]))
    toys.command("revise", by_file.journal, "--noise-variance", 0)
    assert "Recorded 400 calls" in by_file(log.assign(y=4 * USERS))
    told = study()
    told.tell(log, log.y)
    with pytest.raises(ValueError, match=r"400 of 800 rows.*noise_variance=0"):
        told.tell(log, log.y)


def test_a_file_told_again_with_one_cell_changed_is_refused(by_file):
    log = pd.DataFrame({"users": USERS, "y": waits()})
    by_file(log)
    log.loc[3, "y"] = 150.0
    assert "only repeat another" in by_file(log)


def test_a_word_in_where_is_text_though_an_output_has_that_name(tmp_path):
    flags = "--input vus=1:99 --limit took<=5 --budget 99"
    toys.command("init", journal := tmp_path / "s", *flags.split())
    flags = "--column", "took=value", "--where", "metric == took", journal
    assert "Recorded 1 call" in toys.command("tell", *flags, table="metric,value,vus\nsent,1,10\ntook,4,10\n")


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 5)), min_size=1, max_size=30))
def test_ranks_within_groups_are_scipys(rows):
    group, values = np.array(rows).T
    found = ranks_within(values * 1.0, group)
    for own in (group == number for number in set(group)):
        assert found[own] == pytest.approx(stats.rankdata(values[own]) - (own.sum() + 1) / 2)


def test_the_surprise_bounds_the_chance_of_a_rare_label_among_rare_outputs():
    rng = np.random.default_rng(0)
    nearby = Nearby(USERS[:, None] / 200, 1.0 * (rng.random(400) < 0.02))
    surprises = np.array([nearby.surprise(1.0 * (rng.random(400) < 0.02)) for _ in range(2000)])
    for bar in (2, 4, 6):
        assert np.mean(surprises > bar) <= np.exp(-bar)
    assert (surprises > 2).any()


@pytest.mark.slow
def test_a_refusal_loads_no_torch(by_file, tmp_path):
    load_test().assign(users=np.linspace(10, 200, 400)).to_csv(table := tmp_path / "cloud.csv", index=False)
    script = "import sys; from adabatch.cli import main; print(main(sys.argv[1:]), 'torch' in sys.modules)"
    words = [sys.executable, "-c", script, "tell", by_file.journal, table]
    assert subprocess.run(words, capture_output=True, text=True, check=True).stdout.split() == ["1", "False"]
