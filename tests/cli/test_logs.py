"""Other tools' files, each in its writer's layout."""

import contextlib
import csv
import io
import re
import shlex
import sys

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from adabatch import Study
from adabatch.cli import main
from tests import toys

PLAIN = "--input a=0:9 --input b=0:9 --threshold 1"
ROWS = [[1, 2, 3.5], [4, 5.125, 6]]
NETLOGO = """\
"BehaviorSpace results (NetLogo 6.4.0)","Table version 2.0"
"spread.nlogo"
"sweep"
"01/01/2026 10:00:00:000 +0000"
"min-pxcor","max-pxcor","min-pycor","max-pycor"
"-16","16","-16","16"
"[run number]","num-nurses","[step]","count sick"
""" + "".join(
    f'"{run}","{nurses}","{step}","{10 * run + step}"\n'
    for step in range(3)  # Runs in parallel write their rows in turn.
    for run, nurses in enumerate([2, 2, 5], 1)
)
CLINIC = "--input num-nurses=1:9:int --limit 'count sick<=20'"
OPTUNA = """\
,number,value,datetime_start,duration,params_a,params_b,state
0,0,3.5,2026-01-01 10:00:00.1,0 days 00:00:00.002786,1,2,COMPLETE
1,1,0.1,2026-01-01 10:00:00.2,0 days 00:00:00.000646,3,3,PRUNED
2,2,,2026-01-01 10:00:00.3,0 days 00:00:00.000646,7,,FAIL
3,3,6,2026-01-01 10:00:00.4,0 days 00:00:00.000646,4,5.125,COMPLETE
"""


@pytest.fixture
def tell(tmp_path, monkeypatch, capsys):
    """Gives the new study's calls without their ids, and what went to standard error."""
    monkeypatch.chdir(tmp_path)

    def run(content, flags="", study=PLAIN):
        (tmp_path / "s.jsonl").unlink(missing_ok=True)
        toys.command("init", "s.jsonl", "--budget", 99, *shlex.split(study))
        (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
        main(["tell", "s.jsonl", "t", *shlex.split(flags)])
        header, *rows = csv.reader(io.StringIO(toys.command("export", "s.jsonl")))
        rows = [
            [cell for name, cell in zip(header, row, strict=True) if " item " not in name] for row in rows
        ]
        calls = [[cell if cell.isalpha() else float(cell) for cell in row[1:]] for row in rows]
        return calls, capsys.readouterr().err

    return run


def saved(**options):
    np.savetxt(file := io.StringIO(), ROWS, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "%eval_id interface a     b     y \n1   NO_ID   1   2   3.5 \n2   NO_ID   4   5.125   6 \n",
        "%a b y\n1 2 3.5\n4 5.125 6\n",
        "  a  b  y\r\n  1 \t2\xa03,5\r\n  4  5,1250  6\r\n",
        "# a b y\n1 1 2 3.5\n2 4 5.125 6\n",
        saved(header="a b y", footer="the end"),
        saved(header="Results\na,b,y", delimiter=",", footer="the end"),
        '"a" "b" "my note" "y"\n"7" 1 2 "no word" 3.5\n"Mazda RX4" 4 5.125 "" 6\n',
        '"a","b","y"\n"1",1,2,3.5\n"2",4,5.125,6\n',
        '"","a","b","y"\n"1",1,2,3.5\n"2",4,5.125,6\n',
        "#,a,b,y\n# 1,1,2,3.5\n# 2,4,5.125,6\n",
        "#id,a,b,y\n7,1,2,3.5\n8,4,5.125,6\n",
        "params.a,config/b,params_id,y\n1,2,7,3.5\n4,5.125,8,6\n",
        "a,params_a,b,y\n1,0,2,3.5\n4,0,5.125,6\n",
    ],
)
def test_other_layouts_are_read(tell, text):
    assert tell(text) == (ROWS, "")


@pytest.mark.parametrize("text", [saved(), saved(delimiter=",", header="Run 3"), "1;2;3,5\n4;5,125;6"])
def test_a_file_with_no_header_is_read_with_the_flags_that_its_refusal_gives(tell, text):
    flags = "--column 'a=#1' --column 'b=#2' --column 'y=#3'"
    assert flags in tell(text)[1]
    assert tell(text, flags) == (ROWS, "")


def test_whole_numbers_are_never_taken_for_a_header(tell):
    assert tell("4 5 6\n1 2 3\n", "--column a=#3 --column b=#2 --column y=#1")[0] == [[6, 5, 4], [3, 2, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b note y\n1 2 ok 3\n4 5 6\n", "row 3: there are 4 columns, but this row has 3"),
        ("my note a b y\n7 1 2 3\n", "quote any name that holds a space"),
        ("a b y\n1 1 2 3\n2 4 5 6\n", "row.names=FALSE"),
        ('"a","b","y"\n"1","2","3","5"\n', "the header has 3 cells"),
        ('"a" "b" "y"\n"1" 1 2 NA\n', "--na failed"),
        ("a depth y\n1 2 3\n", "--column b=HEADER"),
    ],
)
def test_cells_that_could_be_out_of_place_are_refused(tell, text, message):
    calls, said = tell(text)
    assert calls == []
    assert message in said


def test_a_log_of_steps_is_refused_with_the_flag_to_add(tell):
    calls, said = tell(NETLOGO, study=CLINIC)
    assert calls == []
    assert len(tell(NETLOGO, "--as-is", CLINIC)[0]) == 9
    assert '"[run number]" shows only 3 runs in 9 rows' in said
    assert "--run '[run number]'" in said


@pytest.mark.parametrize(
    ("flags", "outputs"),
    [
        ("--run '[run number]'", [11, 21, 31]),
        ("--run Run_Number --last", [12, 22, 32]),
        ("--run '[run number]' --where 'step > 0'", [11.5, 21.5, 31.5]),
        ("--where '[step] == 1'", [11, 21, 31]),
    ],
)
def test_a_runs_rows_are_one_call(tell, flags, outputs):
    assert tell(NETLOGO, flags, CLINIC) == ([[n, y] for n, y in zip([2, 2, 5], outputs, strict=True)], "")


def test_a_run_is_its_number_and_its_inputs_and_fails_with_any_row(tell):
    text = "rep,a,b,y\nx,1,1,2\nx,1,1,\nx,1,1,4\nx,2,1,5\nz,1,1,failed\nz,1,1,8\n"
    assert tell(text, "--run rep")[0] == [[1, 1, 3], [2, 1, 5], [1, 1, "failed"]]
    assert tell(text, "--run rep --last")[0] == [[1, 1, 4], [2, 1, 5], [1, 1, 8]]
    assert tell(text, "--run a --last")[0] == [[1, 1, 8], [2, 1, 5]]


def test_the_steps_of_calls_that_were_asked_for(tmp_path):
    toys.command("init", journal := tmp_path / "s.jsonl", "--budget", 99, *PLAIN.split())
    toys.command("ask", journal)
    for recorded in (2, 0):
        said = toys.command("tell", "--run", "id", journal, table="id,y\n0,1\n1,5\n0,2\n")
        assert f"Recorded {recorded} calls" in said
    assert [row["y"] for row in csv.DictReader(io.StringIO(toys.command("export", journal)))] == [
        "1.5",
        "5.0",
    ]


def test_the_flags_serve_a_workbook(tell):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["Run", "a", "b", "y", "ok"], [1, 1, 2, 3, True], ["1", 1, 2, 4, True], [2, 4, 5, 6, False]]:
        book.active.append(row)
    book.save(file)
    assert tell(file.getvalue(), "--run run --where 'ok == TRUE'") == (ROWS[:1], "")


def test_pruned_trials_are_refused_with_the_flag_that_leaves_them_out(tell):
    calls, said = tell(OPTUNA, "--column y=value")
    assert calls == []
    assert "'PRUNED' in 1 row with an output (it has 'COMPLETE', 'PRUNED' and 'FAIL')" in said
    assert tell(OPTUNA, "--column y=value " + said[said.index("--where") : said.index(". If every")]) == (
        ROWS,
        "",
    )


@pytest.mark.parametrize(
    "flags",
    [
        "--where 'state == COMPLETE'",
        "--where 'State in (\"complete\", 7)'",
        "--where 'value > 1'",
        "--where 'a != 3' --where 'number != 2'",
    ],
)
def test_only_the_rows_that_meet_a_condition_are_read(tell, flags):
    assert tell(OPTUNA.replace(",3,3,", ",3,oops,"), f"--column y=value {flags}") == (ROWS, "")


def test_the_text_of_the_rows_left_out_is_shown(tmp_path):
    toys.command("init", journal := tmp_path / "s.jsonl", "--budget", 99, *PLAIN.split())
    said = toys.command("tell", "--where", "s == ok", journal, table="a,b,y,s\n1,1,1,OK\n1,1,2,ok.\n1,1,3,no")
    assert "left out by --where: 2, where s is 'ok.' or 'no'" in said


def test_a_condition_on_text_that_never_occurs_is_pointed_out(tell):
    assert "state is never 'PRUNNED'" in tell(OPTUNA, "--column y=value --where 'state != PRUNNED'")[1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--where 'stat == COMPLETE'", "'stat' is no column. The columns are number, value"),
        ("--where 'state == DONE'", "no row of t, where state has 'COMPLETE', 'PRUNED' and 'FAIL'"),
        ("--where 'state = COMPLETE'", "Write == to compare"),
        ("--where 'state == timed-out'", "needs quotes"),
        ("--where 'state != b'", "no text in quotes"),
        ("--where number", "no condition"),
        ("--run trial", "no one column of that name"),
        ("--run value", 'row 4, column "value" is empty'),
        ("--last", "needs --run"),
    ],
)
def test_a_faulty_flag_is_refused(tell, flags, message):
    calls, said = tell(OPTUNA, f"--column y=value {flags}")
    assert calls == []
    assert message in said


def test_a_file_with_no_rows_serves_every_flag(tell):
    assert tell("run,a,b,y,state\n", "--run run --where 'state == ok and y > 0'") == ([], "")


def test_a_summary_is_no_part_of_a_run(tell):
    assert "Leave out --run" in tell("run,a,b,mean,count,sd\n1,1,1,2,5,1\n", "--run run")[1]


@pytest.mark.parametrize(
    ("columns", "sign"),
    [
        ({"run": [1, 1, 1, 2, 2, 2] * 2}, '"run" shows only 4 runs'),
        ({"RunId": [0, 1] * 6, "Step": [0, 0, 1, 1, 2, 2] * 2}, '"Step" moves on'),
        ({"epoch": [1, 2, 3] * 4}, '"epoch" seems to count'),
        ({"note": ["", "crashed", "fine"] * 4}, "'crashed' in 4 rows"),
        ({"job status": ["done", "Out of memory"] * 6}, "'Out of memory' in 6 rows"),
        ({"killed": [False, True] * 6}, "'True' in 6 rows"),
        ({"converged": [1.0, 0.0] * 6}, "in 6 rows"),
        ({"exit_code": [0, 0, 137] * 4}, "'137' in 4 rows"),
        ({"run": range(12)}, None),
        ({"step": range(12)}, None),
        ({"replicate": list(range(6)) * 2}, None),
        ({"replicate": [1, 2, 3] * 4}, None),
        ({"run": [1, 1, 1, 2, 2, 2] * 2, "rep": [1, 2, 3] * 4}, None),
        ({"run number": range(12), "step": [40] * 12}, None),
        ({"seed": [42] * 12}, None),
        ({"time": [0.3, 0.5, 0.2, 0.9, 1.1, 0.4] * 2}, None),
        ({"state": ["Ohio", "Iowa"] * 6, "status": ["pass", "fail"] * 6, "killed": range(12)}, None),
    ],
    ids=str,
)
@pytest.mark.slow
def test_files_and_frames_get_the_same_refusals_and_no_false_ones(tell, columns, sign):
    columns = {"a": [1] * 6 + [2] * 6, "b": [1] * 12, "y": range(12)} | columns
    frame = pd.DataFrame(columns)
    said = tell(frame.to_csv())[1]
    assert sign in said if sign else not said
    for rows in (frame, pl.DataFrame(columns)):
        study = Study({"a": (0, 9), "b": (0, 9)}, 1, 99)
        with pytest.raises(ValueError, match=re.escape(sign)) if sign else contextlib.nullcontext():
            study.tell(rows, rows["y"])
        assert study.calls == (0 if sign else 12)


def test_an_export_raises_no_alarm(tell):
    study = "--input a=0:9 --limit 'wait<=1'"
    calls, _ = tell("a,wait,run,status\n" + "1,2,1,0\n1,3,1,0\n2,failed,2,failed\n" * 2, study=study)
    assert tell(toys.command("export", "s.jsonl"), study=study) == (calls, "")


def test_an_input_may_be_called_y_beside_named_outputs(tell):
    assert tell("X,Y,depth\n1,2,3\n", study="--input X=0:9 --input Y=0:9 --limit depth<=1") == (
        [[1, 2, 3]],
        "",
    )


def test_netlogos_text_keeps_its_quotes(tell):
    assert tell('"p","y"\n"""LIFO""","2"\n', study="--input p=FIFO,LIFO --threshold 1")[0] == [["LIFO", 2]]


@pytest.mark.parametrize(
    ("flags", "header"),
    [
        ("--minimize -Load --limit wait<=1", "wait"),
        ("--minimize 4*num-beds+Load --limit wait<=1", "wait"),
        ("--minimize Load --limit wait<=1 --limit Load<=2", "wait,Load"),
        ("--minimize Load", "Load"),
        ("--minimize T --limit wait<=1", "wait,T"),
        ("--minimize total-cost --limit wait<=1", "wait,total-cost"),
    ],
)
def test_a_cost_is_an_input_unless_it_is_an_output(tmp_path, flags, header):
    inputs = "--input load=0:1 --input t=0:1 --input num-beds=1:9:int --budget 99"
    toys.command("init", journal := tmp_path / "s.jsonl", *inputs.split(), *flags.split())
    assert toys.command("export", journal) == f"id,load,t,num-beds,{header}\n"


def test_redirected_output_is_utf8_whatever_the_code_page(tmp_path, monkeypatch):
    streams = {name: io.TextIOWrapper(io.BytesIO(), "cp1252") for name in ("stdout", "stderr")}
    for name, stream in streams.items():
        monkeypatch.setattr(sys, name, stream)
    line = ["init", str(tmp_path / "σ.jsonl"), "--input", "σ=0:1", "--threshold", "1", "--budget", "99"]
    assert [main(line), main(line)] == [0, 1]
    for stream in streams.values():
        stream.flush()
        assert "σ.jsonl" in stream.buffer.getvalue().decode("utf-8")
