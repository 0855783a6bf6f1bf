import csv
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from adabatch.reporting import read_run, write_report
from adabatch.reporting.runs import picture, write_run

SAMPLE = Path(__file__).parent / "samples" / "v1"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "run")


@pytest.mark.parametrize("option", [False, True])
def test_a_run_comes_back_as_it_was_written(make_run, tmp_path, option):
    run = make_run("MLB", option=option, surface=True)
    write_run(tmp_path, run)
    back = read_run(tmp_path)
    assert back.result == run.result | {"format_version": 5}
    for table in ("design", "allocations", "history"):
        np.testing.assert_equal(getattr(back, table), getattr(run, table))
    np.testing.assert_allclose(back.surface.slices[0].mean, run.surface.slices[0].mean, atol=1e-6)
    assert (back.surface.slices[0].truth is None) == option
    assert (tmp_path / "contour.png").read_bytes().startswith(b"\x89PNG")


def test_inputs_may_have_any_name(make_run, tmp_path):
    run = make_run(inputs=["count", "=x", "date", 'é,"\n'])
    write_run(tmp_path, run)
    assert (tmp_path / "design.csv").read_text(encoding="utf-8").startswith("site,count,'=x,date,")
    np.testing.assert_equal(read_run(tmp_path).design, run.design)


def test_a_surface_on_a_large_offset_keeps_its_shape(make_run, tmp_path):
    run = make_run(inputs=["x"], surface=True)
    (piece,) = run.surface.slices
    run.surface = replace(run.surface, threshold=1e8, slices=(replace(piece, mean=piece.mean + 1e8),))
    write_run(tmp_path, run)
    np.testing.assert_allclose(read_run(tmp_path).surface.slices[0].mean - 1e8, piece.mean, atol=1e-6)


def test_the_result_is_strict_json(make_run, tmp_path):
    write_run(tmp_path, make_run(error_rate=np.float32("nan"), seconds=np.inf, calls=np.int64(7)))
    result = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert (result["error_rate"], result["seconds"], result["calls"]) == (None, None, 7)


def test_a_write_that_fails_leaves_no_result(make_run, folder):
    run = make_run()
    del run.history["calls"]
    with pytest.raises(KeyError):
        write_run(folder, run)
    assert not (folder / "result.json").exists()


@pytest.mark.parametrize("resaved", [False, True])
def test_format_1_is_read_even_after_a_spreadsheet_saved_it(folder, resaved):
    for path in folder.iterdir() if resaved else ():
        path.write_text(path.read_text(), encoding="utf-8-sig", newline="\r\n")
    run = read_run(folder)
    assert (run.result["scheme"], run.result["error_rate"]) == ("ADSA", 0.05)
    assert run.design["sites"].tolist() == [[0.1, 10], [0.9, 40], [0.5, 25]]
    np.testing.assert_equal(run.design["sd"], [0.5, 0.25, np.nan])
    assert np.bincount(run.allocations["site"], run.allocations["count"]).tolist() == [4, 6, 1]
    np.testing.assert_equal(run.history["error_rate"], [np.nan, 0.05])
    np.testing.assert_equal(run.surface.slices[0].mean, [[-1, -0.5, np.nan], [0.5, 1, 1.5]])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("result.json", '{"format_version": 6}', "has format 6.*upgrade"),
        ("result.json", '{"format_ver', "result.json is damaged"),
        ("result.json", "[]", "must be an object"),
        ("result.json", '{"format_version": 2}', "lacks 'scheme'"),
        ("result.json", '{"format_version": 1, "seconds": "long"}', "seconds is 'long'"),
        ("design.csv", "", "design.csv is damaged"),
        ("design.csv", "site,x,count,mean,sd\n0,1,2", "5 cells"),
        ("design.csv", "site,x,count,mean,sd\n0,1,2,3,4", "design.csv .* 1 inputs"),
        ("allocations.csv", "round,site,count\n0,0,", "count must hold whole numbers"),
        ("history.csv", "round,calls\n", "lacks 'sites'"),
        ("history.csv", None, "history.csv cannot be read"),
        ("surface.json", '{"names": ["x"], "slices": []}', "no slices"),
    ],
)
def test_a_damaged_or_newer_file_is_named(folder, name, text, message):
    (folder / name).unlink()
    if text is not None:
        (folder / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        read_run(folder)


def test_format_2_opens_whole():
    run = read_run(SAMPLE.with_name("v2"))
    assert (run.result["question"], run.result["calls"], run.result["importance"]) == (
        "wait <= 5",
        120,
        {"load": 1.0},
    )
    assert (run.surface.output, len(run.surface.crossings), run.design["count"].sum()) == ("wait", 1, 120)
    assert (run.surface.slices[0].low <= run.surface.slices[0].high).all()


def test_format_3_opens_whole():
    run = read_run(SAMPLE.with_name("v3"))
    assert (run.result["pick"]["setting"], run.design["count"].sum()) == (
        {"load": 0.6246, "policy": "FIFO"},
        119,
    )
    assert (set(run.design["sites"][:, 1]), list(run.surface.pick)) == ({0, 1}, [0.6246, 0])


def test_format_3_of_a_hydra_run_opens_whole():
    run = read_run(SAMPLE.with_name("v3-78e22c8"))
    assert run.result["pick"]["setting"] == {"servers": 5}
    assert run.design["count"].sum() == run.allocations["count"].sum() == run.history["calls"][-1] == 200
    assert list(run.surface.pick) == [5]


def test_the_sample_of_format_4_opens_whole():
    run = read_run(SAMPLE.with_name("v4"))
    assert run.result["conditions"] == ["load"]
    assert run.design["sites"].shape[1] == 4
    assert [corner[0] for corner in run.surface.corners] == [0, 1, 2]
    assert np.nanmax(run.surface.slices[0].cost) == pytest.approx(3)
    assert len(picture(run, "").axes[0].texts) > 3


@pytest.mark.parametrize("sample", ["v4-7bfc1df", "v5"])
def test_a_hydra_run_of_format_4_or_5_opens_whole(sample):
    run = read_run(SAMPLE.with_name(sample))
    assert run.result["volume"]["estimate"] == pytest.approx(0.5215, abs=1e-4)
    assert run.design["count"].sum() == run.allocations["count"].sum() == run.history["calls"][-1] == 160
    assert run.surface.slices[0].truth[[0, -1]].tolist() == [0, 2]


@pytest.fixture
def many(tmp_path):
    return shutil.copytree(SAMPLE.with_name("v5-seeds"), tmp_path / "many")


@pytest.mark.parametrize("resaved", [False, True])
def test_many_seeds_of_format_5_open_whole(many, resaved):
    for path in many.glob("*.csv") if resaved else ():
        text = re.sub(r"^(\d+),", r"\1.0,", path.read_text(), flags=re.M)
        path.write_text(text + ",,,\n", encoding="utf-8-sig", newline="\r\n")
    first, second = (read_run(many, seed) for seed in (1, 4))
    assert (first.result["error_rate"], second.result["f1"]) == pytest.approx((0.017014, 0.994368), abs=1e-6)
    assert (len(first.design["sites"]), len(second.design["sites"])) == (12, 11)
    assert second.design["count"].sum() == second.allocations["count"].sum() == 160
    assert (first.surface.names, second.surface) == (("load",), None)
    assert second.result["hyperparameters"]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("runs.csv", "error_rate", "Error rate", "no run wrote its column 'Error rate'"),
        ("runs.csv", ",", ";", "no run wrote its column 'seed;calls"),
        ("runs.csv", "\n4,160", "\n4", "not every row has 8 cells"),
        ("design.csv", "\n4,", "\n5,", "no rows of seed 4"),
        ("history.csv", "seed", "run", "first column must be seed"),
    ],
)
def test_an_edited_table_of_many_seeds_is_named(many, name, old, new, message):
    (many / name).write_text((many / name).read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"{name} is damaged: .*{message}"):
        read_run(many, 1)


def test_a_report_averages_one_setting_over_formats(tmp_path):
    for sample in ("v4-7bfc1df", "v5-seeds"):
        shutil.copytree(SAMPLE.with_name(sample), tmp_path / sample)
    write_report(tmp_path)
    (row,) = csv.DictReader((tmp_path / "summary.csv").read_text("utf-8-sig").splitlines())
    assert row["n"] == "3"
