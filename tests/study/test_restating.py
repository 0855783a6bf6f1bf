"""The records do not depend on how a problem is put, and no sequence of steps leaves a study stuck."""

import io
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import adabatch
from adabatch import Above, Below, Study
from adabatch.cli import main
from adabatch.experiments.objects import _declared
from adabatch.experiments.yaml_traps import traps
from adabatch.reporting import read_run
from adabatch.reporting.capture import capture
from adabatch.reporting.runs import write_run
from tests import toys
from tests.toys import command

AB, BOTH = {"a": (0, 1), "b": (0, 1)}, {"wait": Below(1), "fill": Above(0.5)}


def tables(study):
    """Each estimand's design, with its sites in order."""
    designs = (view.design() for view in study.loop.records.views)
    return [np.c_[d.sites, d.counts, d.means, d.sum_squares][np.lexsort(d.sites.T)] for d in designs]


class Steps(RuleBasedStateMachine):
    @initialize(scheme=st.sampled_from([*toys.SCHEMES, None]))
    def start(self, scheme):
        self.folder, self.rng, self.given = Path(tempfile.mkdtemp()), np.random.default_rng(0), {}
        self.path, self.limits = self.folder / "j.jsonl", {"wait": Below(1)} if scheme else BOTH
        self.study = Study(AB, self.limits, 60, model="gp", scheme=scheme or "MSA", journal=self.path)
        self.tell_own(3)

    def outputs(self, rows, failing=0.0):
        noisy = (rows.T * [[2], [1]] + self.rng.normal(0, 0.2, (2, len(rows)))).round(6)
        return dict(zip(BOTH, np.where(self.rng.random(noisy.shape) < failing, np.nan, noisy), strict=True))

    @rule(n=st.one_of(st.none(), st.integers(1, 15)))
    def ask(self, n):
        batch = self.study.ask(n)
        assert self.study.loop.settings.domain.allows(batch.rows).all()
        self.given |= dict(zip(batch.ids.tolist(), batch.rows, strict=True))

    @precondition(lambda self: self.given)
    @rule(data=st.data(), how=st.sampled_from(["ids", "rows", "measured", "lost"]))
    def answer(self, data, how):
        ids = data.draw(st.lists(st.sampled_from(sorted(self.given)), min_size=1, max_size=12, unique=True))
        rows = np.array([self.given[call] for call in ids]) * (0.99 if how == "measured" else 1)
        self.study.tell(
            rows, None if how == "lost" else self.outputs(rows, 0.15), None if how == "rows" else ids
        )

    @rule(n=st.integers(1, 4))
    def tell_own(self, n):
        self.study.tell(rows := self.rng.random((n, 2)), self.outputs(rows))

    @rule(count=st.integers(1, 5))
    def tell_summary(self, count):
        rows = self.rng.random((1, 2))
        self.study.tell_summaries(rows, self.outputs(rows), [count], {"wait": [0.2], "fill": [0.1]})

    @rule(
        call=st.sampled_from([-2, -3]), name=st.sampled_from(list(BOTH)), output=st.sampled_from([None, 0.7])
    )
    def correct(self, call, name, output):
        self.study.correct([call], {name: [output]})

    @rule(
        change=st.sampled_from(
            [{"feasible": text} for text in ("a < 0.4", "a + b > 0.9", None)]
            + [{"scheme": "MSA", "threshold": BOTH}, {"scheme": "MSA", "minimize": "a - b"}]
            + [
                {"scheme": name, "threshold": {"fill": Above(0.4)}, "minimize": None}
                for name in ("ADSA", "FDSA")
            ]
            + [
                {"bounds": AB | {"b": (0, 1.5)}},
                {"model": "tgp"},
                {"noise_variance": 0.04},
                {"refit_every": 2},
            ]
            + [{"crashes": "inside"}, {"initial_sites": 4}, {"confirm": 0.2}, {"budget": 90}]
        )
    )
    def revise(self, change):
        self.study.revise(
            **{"budget": max(self.study.calls, self.study.budget)}
            | change
            | ({"budget": max(90, self.study.calls)} if "budget" in change else {})
        )

    @rule()
    def reload(self):
        before = tables(self.study)
        self.study.close()
        self.study = Study.load(self.path)
        np.testing.assert_equal(tables(self.study), before)

    @invariant()
    def every_call_is_an_output_or_a_failure(self):
        for view in self.study.loop.records.views:
            assert view.design().counts.sum() + view.failed == self.study.calls

    def teardown(self):
        if not hasattr(self, "study"):
            return
        study = self.study
        while not study.done:
            batch = study.ask()
            assert len(batch)
            study.tell(None, self.outputs(batch.rows), ids=batch.ids)
        study.close()
        limits = study.loop.settings.threshold
        Study(AB | {"b": (0, 1.5)}, limits, 500, journal=self.folder / "new.jsonl").close()
        exported = pd.read_csv(io.StringIO(command("export", self.path)), dtype=str).drop(columns="id")
        command("tell", self.folder / "new.jsonl", table=exported.to_csv(index=False))
        for new, old in zip(tables(Study.load(self.folder / "new.jsonl")), tables(study), strict=True):
            np.testing.assert_allclose(new, old, atol=1e-9)
        shutil.rmtree(self.folder)


TestSteps = pytest.mark.filterwarnings("ignore::UserWarning")(pytest.mark.slow(Steps.TestCase))
TestSteps.settings = settings(max_examples=30, stateful_step_count=14)


@settings(max_examples=25)
@given(
    st.integers(-12, 9),
    st.sampled_from([0, 7, -300]),
    st.booleans(),
    st.sampled_from(["array", "frame", "file"]),
    st.booleans(),
)
def test_the_records_do_not_depend_on_units_order_or_means_of_telling(power, offset, swapped, how, with_ids):
    unit = np.repeat(np.random.default_rng(0).random((6, 2)), 2, axis=0)
    names, y = ["b", "a"] if swapped else ["a", "b"], np.arange(12) ** 2 / 8
    with tempfile.TemporaryDirectory() as folder:
        path, scale = Path(folder, "j.jsonl"), 10.0**power
        with Study(
            dict.fromkeys(names, (offset * scale, (offset + 1) * scale)), 1, 90, journal=path
        ) as study:
            batch = study.ask()
            own = pd.DataFrame((unit + offset) * scale, columns=["a", "b"])
            asked = pd.DataFrame(batch.records()).map(lambda x: float(f"{x:.9g}"))
            for frame, outputs, ids in [
                (own, y, None),
                (asked, batch.ids / 4, batch.ids if with_ids else None),
            ]:
                if how == "file":
                    study.close()
                    frame = frame.assign(y=outputs, **({} if ids is None else {"id": ids}))
                    command("tell", "--decimal", ".", path, table=frame.to_csv(index=False))
                else:
                    study.tell(frame[names].to_numpy() if how == "array" else frame, outputs, ids)
        records = Study.load(path).loop.records
    design, order = records.overall.design(), slice(None, None, -1 if swapped else 1)
    places = [
        np.abs(design.sites[:, order] / scale - offset - point).max(axis=1).argmin() for point in unit[::2]
    ]
    assert design.means[places].tolist() == y.reshape(6, 2).mean(axis=1).tolist()
    assert (records.calls.spent, len(records.outstanding()), len(design)) == (
        12 + len(batch),
        0,
        6 + len(batch.sites),
    )


def test_a_summarys_count_and_sd_are_corrected(tmp_path):
    command("init", path := tmp_path / "j.jsonl", "--input", "x=0:1", "--threshold", 1, "--budget", 200)
    command("tell", path, table="x,mean,count,sd\n0.6,2.5,100,30\n")
    assert "Corrected 1" in command(
        "tell", "--correct", path, table="id,x,y,mean,count,sd\n-1,0.6,,2.5,10,0.5\n"
    )
    assert (command("export", path).splitlines()[1], Study.load(path).calls) == ("-1,0.6,,2.5,10,0.5", 10)


def test_a_file_keeps_other_outputs_reads_percentages_and_corrects_one_output(tmp_path):
    Study({"x": (0, 1)}, BOTH, 120, journal=(path := tmp_path / "j.jsonl")).close()
    printed = command("tell", path, table="x,wait,fill,cost (EUR),note\n0.1,1,,7,ok\n0.3,2,84.74%,8,late\n")
    assert ("failed for fill: 1" in printed, "without a limit: cost" in printed) == (True, True)
    assert "they hold text: note" in printed
    command("tell", "--correct", path, table="id,fill\n-1,0.5\n")
    assert command("export", path).splitlines() == [
        "id,x,wait,fill,cost",
        "-1,0.1,1.0,0.5,7.0",
        "-2,0.3,2.0,0.8474,8.0",
    ]


def test_the_command_line_hands_out_no_call_that_is_not_feasible(tmp_path):
    with Study(AB, 1, 300, journal=(path := tmp_path / "j.jsonl")) as study:
        study.ask()
        study.revise(feasible="a < 0.3")
    assert 0 < pd.read_csv(io.StringIO(command("ask", path)))["a"].max() < 0.3


@pytest.mark.parametrize("text", ["[0,1]", "(0, 1)", "0-1", "0..1", "0 to 1", "[0:1]"])
def test_a_range_typed_another_way_is_refused(text, tmp_path, capsys):
    assert (
        main(["init", str(tmp_path / "j"), "--input", f"load={text}", "--threshold", "1", "--budget", "9"])
        == 1
    )
    assert "load=0:1" in capsys.readouterr().err


@pytest.mark.slow
def test_a_header_past_the_limit_names_it(tmp_path, capsys):
    Study({"x": (0, 1)}, 1, 120, journal=(path := tmp_path / "j.jsonl")).close()
    (table := tmp_path / "t.csv").write_text("note,\n" * 1000 + "x,y\n0.5,1\n")
    assert main(["tell", str(path), str(table)]) == 1
    assert "first 1,000 rows" in capsys.readouterr().err


def test_yaml_may_order_keys_as_it_likes_and_its_traps_are_pointed_out(tmp_path):
    assert _declared({"log": True, "real": [1, 9]}, "x") == _declared({"real": [1, 9], "log": True}, "x")
    assert _declared({"loc": 3, "name": "norm"}, "x").mean() == 3
    (path := tmp_path / "p.yaml").write_text("a: {choice: [NO, 12:30, 010, true, 10, 'NO', SE]}\nb: no\n")
    assert [text.split("reads ")[1].split(".")[0] for text in traps(path)] == [
        "NO as False",
        "12:30 as 750",
        "010 as 8",
    ]


def test_a_runs_design_holds_a_choices_value(tmp_path):
    study = Study({"x": (0, 1), "policy": adabatch.Choice(["=A", "B"])}, 0.5, 40, model="gp")
    study.tell(None, np.random.default_rng(0).normal(study.ask().rows[:, 0], 0.1), ids=study.ask().ids)
    write_run(tmp_path, capture(study.result(), {"scheme": "MSA"}, {}))
    assert set(pd.read_csv(tmp_path / "design.csv")["policy"]) == {"'=A", "B"}
    assert read_run(tmp_path).design["sites"].tolist() == study.result().design.sites.tolist()


def test_a_correction_keeps_what_it_leaves_out_of_a_summary(tmp_path):
    command("init", path := tmp_path / "j.jsonl", "--input", "x=0:1", "--threshold", 1, "--budget", 200)
    command("tell", path, table="x,mean,count,sd\n0.5,2,50,0.25\n")
    for table, row in [
        ("y\n-1,2.5", "2.5,50,0.25"),
        ("sd\n-1,0.5", "2.5,50,0.5"),
        ("count\n-1,5", "2.5,5,0.5"),
    ]:
        command("tell", "--correct", path, table=f"id,{table}\n")
        assert command("export", path).splitlines()[1] == f"-1,0.5,,{row}"


def test_a_column_that_was_filled_in_beforehand_answers_no_call(tmp_path):
    with Study({"x": (0, 1)}, {"wait": Below(2)}, 120, journal=(path := tmp_path / "j.jsonl")) as study:
        study.ask()
    command("tell", path, table="id,wait,rig\n0,1.5,7\n0,1.5,8\n1,,7\n")
    command("tell", "--correct", path, table="id,wait,rig\n0,1.25,7\n1,,7\n")
    assert Study.load(path).loop.records.overall.design().means.tolist() == [1.25]
    assert Study.load(path).calls == 1


def test_a_call_at_a_measured_point_is_corrected_by_its_own_id(tmp_path):
    with Study({"x": (0, 1)}, 1, 120, journal=(path := tmp_path / "j.jsonl")) as study:
        x = study.ask().rows[0, 0] + 0.007
    command("tell", path, table=f"id,x,y\n0,{x},failed\n")
    assert "--correct" in command("tell", path, table=f"id,x,y\n0,{x},99\n")
    command("tell", "--correct", path, table=f"id,x,y\n0,{x},1.5\n")
    assert command("export", path).splitlines()[1:] == [f"-1,{x},1.5"]
