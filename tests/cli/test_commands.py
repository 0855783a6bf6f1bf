import csv
import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest

from adabatch import Study
from adabatch.cli import main
from adabatch.models.selection.contest import MODELS
from tests import toys

INIT = "init s.jsonl --input a=0:1 --input b=0:1 --threshold 0.8 --budget 150"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, fails=False):
        status, printed = main(line.split()), capsys.readouterr()
        assert status == int(fails), printed.err
        assert not fails or printed.err.count("\n") == 1
        return printed.err if fails else printed.out

    return run


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def save(*lines):
    with open("t.csv", "w", encoding="utf-8") as file:
        file.write("\n".join(lines))


@pytest.mark.slow
def test_the_round_trip_through_a_european_spreadsheet_gives_what_estimate_gives(cli):
    cli(INIT)
    while todo := table(cli("ask s.jsonl --seeds")):
        lines = []
        for row in reversed(todo):
            x = np.array([row["a"], row["b"]], dtype=float)
            y = float(toys.noisy(x, np.random.default_rng(int(row["seed"]))))
            lines.append(f"{y!r};{x[1]:.2f};{row['id']};{x[0]:.2f};fine".replace(".", ","))
        save("Results", "", " Y ;B;Id;A;note", *lines)
        assert f"Recorded {len(todo)} calls" in cli("tell s.jsonl t.csv")
        assert "Recorded 0 calls" in cli("tell s.jsonl t.csv")
    expected = toys.run(budget=150, vectorized=False)
    toys.assert_same(Study.load("s.jsonl").result(), expected)

    status = json.loads(cli("status s.jsonl --json"))
    assert (status["calls"], status["rounds"], status["done"]) == (150, expected.rounds, True)
    assert "has volume" in cli("status s.jsonl")
    save("b,a", "0.1,0.1", "0.9,0.9")
    assert [row["in_set"] for row in table(cli("predict s.jsonl t.csv"))] == ["0", "1"]
    cli("report s.jsonl")
    with open("s.summary.csv", encoding="utf-8-sig") as file:
        assert float(table(file.read())[0]["calls"]) == 150
    assert len(table(cli("ask s.jsonl --budget 160"))) == 10


def test_a_report_of_a_journal_leaves_the_users_files(cli, tmp_path):
    mine = "x,mean,count,sd\n" + "".join(f"{i / 8},{i / 8},10,0.1\n" for i in range(9))
    (tmp_path / "summary.csv").write_text(mine)
    cli("init s.jsonl --input x=0:1 --threshold 0.5 --budget 900 --model gp")
    cli("tell s.jsonl summary.csv")
    cli("report s.jsonl")
    assert (tmp_path / "summary.csv").read_text() == mine
    assert [path.name for path in tmp_path.glob("*.html")] == ["s.report.html"]


def test_an_empty_y_stays_outstanding_and_a_word_is_a_failure(cli):
    cli(INIT)
    assert json.loads(cli("status s.jsonl --json"))["calls"] == 0
    asked = len(table(cli("ask s.jsonl")))
    save("id,y", "0,1.5", "1,", "2,failed")
    assert "Recorded 2 calls.\n  failed: 1\n  rows without an output yet: 1\n" in cli("tell s.jsonl t.csv")
    assert [int(row["id"]) for row in table(cli("ask s.jsonl"))] == [1, *range(3, asked)]


def test_own_rows_count_once_though_the_file_grows(cli):
    cli(INIT)
    rows = ["a,b,y,mean,count,sd", "0.1,0.2,1,,,", "0.1,0.2,1,,,", "0.5,0.5,,2.5,10,0.3"]
    for extra, recorded in [([], 12), ([], 0), (["0.1,0.2,1,,,", "0.9,0.9,0,,,"], 2), (["0.1,0.2,1,,,"], 0)]:
        save(*rows, *extra)
        assert f"Recorded {recorded} calls" in cli("tell s.jsonl t.csv")
    save("a,b,y", "0.1,0.2,1", "0.3,0.3,0")
    assert "Recorded 2 calls" in cli("tell s.jsonl t.csv")
    design = Study.load("s.jsonl").result().design
    assert (design.counts.tolist(), design.sds[2]) == ([4, 1, 10, 1], pytest.approx(0.3))


@pytest.mark.parametrize("output", ["binary", "exact", "continuous"])
@pytest.mark.slow
def test_answers_without_ids_all_count_and_only_once(cli, output):
    cli("init s.jsonl --input x=0:1 --threshold 0.5 --budget 300 --model gp")
    rng = np.random.default_rng(0)
    simulate = {"binary": lambda x: int(rng.random() < x), "exact": float, "continuous": rng.normal}[output]
    while todo := [float(row["x"]) for row in table(cli("ask s.jsonl"))]:
        if output == "continuous" and os.path.exists("t.csv"):
            assert "Recorded 0 calls" in cli("tell s.jsonl t.csv")
        save("x,y", *(f"{x:.6f},{simulate(x)}" for x in todo))
        assert f"by their inputs: {len(todo)}\n" in cli("tell s.jsonl t.csv")
        assert "Recorded 0 calls" in cli("tell s.jsonl t.csv")
    assert Study.load("s.jsonl").calls == 300


def test_part_of_a_round_of_equal_outputs_counts_once(cli):
    cli("init s.jsonl --input x=0:1 --threshold 0.5 --budget 300")
    x = table(cli("ask s.jsonl"))[0]["x"]
    for rows, recorded in [(3, 3), (3, 0), (5, 2)]:
        save("x,y", *[f"{x},1"] * rows)
        assert f"Recorded {recorded} calls" in cli("tell s.jsonl t.csv")
    save("x,y", f"{float(x) + 0.001},1")
    assert "no id: 1\nIf those rows were meant to answer" in cli("tell s.jsonl t.csv")


def test_a_changed_output_is_pointed_out_and_the_last_tell_can_be_cut(cli, tmp_path):
    cli(INIT + " --initial-replicates 2")
    cli("ask s.jsonl")
    for y in (470, 0.47):
        save("id,y", "0,1", f"1,{y}")
        said = cli("tell s.jsonl t.csv")
    assert "as told before: 1\n" in said
    assert 'which is kept: 1; the first is t.csv, row 3, column "y"' in said
    journal = tmp_path / "s.jsonl"
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:-1]))
    assert "Recorded 2 calls" in cli("tell s.jsonl t.csv")
    assert Study.load("s.jsonl").result().design.means.tolist() == pytest.approx([0.735])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["id,y", "0,1", "999,1"], 'row 3, column "id" is 999'),
        (["id,y", "0,1", "0,2"], "twice in the file"),
        (["id,y", "0,1", "1,high"], 'row 3, column "y"'),
        (["id,a,b,y", "0,,,1", "1,0.99,0.99,1"], 'row 3, column "a" is 0.99, but id 1'),
        (["id,a,b,y", "0,,,1", ",0.5,,1"], 'row 3, column "b" is empty'),
        (["a,b,y", "0,0,1", "0,2,1"], 'row 3, column "b" is 2'),
        (["a,b,mean,count", "0,0,1,5"], 'row 2, column "sd" is empty'),
        (["a,b,stress", "0,0,1"], 'no column "y"'),
        (["a,y", "0,1"], 'no column "b"'),
    ],
)
def test_a_faulty_file_is_located_and_none_of_it_is_taken(cli, tmp_path, lines, message):
    cli(INIT)
    cli("ask s.jsonl")
    before = (tmp_path / "s.jsonl").read_bytes()
    save(*lines)
    assert message in cli("tell s.jsonl t.csv", fails=True)
    assert (tmp_path / "s.jsonl").read_bytes() == before


def test_names_stay_text_and_come_back(cli):
    cli(
        "init s.jsonl --input =1+1=0:1 --input größe=-1:1 --threshold -1e-3 --budget 30 "
        "--measure größe=norm:0:0.1"
    )
    header, first, *_ = cli("ask s.jsonl").splitlines()
    assert header == "\ufeffid,'=1+1,größe,y"
    save(header, first + "3.5")
    assert "Recorded 1 call." in cli("tell s.jsonl t.csv")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (INIT + " --input c=1:0", "low end"),
        (INIT + " --input c", "load=0:1"),
        (INIT + " --input Y=0:1", "cannot be called"),
        (INIT + " --input a=0:2", "twice"),
        (INIT + " --scheme FB --round-size 8", "for MSA"),
        (INIT + " --measure a=gauss:0:1", "gauss"),
        ("ask s.jsonl", "No such file"),
        ("report nowhere", "nowhere"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_no_file(cli, tmp_path, line, message):
    assert message in cli(line, fails=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("model", ["auto", *MODELS])
def test_init_starts_the_study_that_python_would(cli, model):
    cli(f"{INIT} --model {model}")
    with Study({"a": (0, 1), "b": (0, 1)}, 0.8, 150, model=model, journal="s.jsonl") as study:
        rows = study.ask().rows
    assert np.array_equal(rows, Study(toys.SQUARE, 0.8, 150, model=model).ask().rows)


def test_init_never_overwrites(cli):
    cli(INIT)
    assert "exists already" in cli(INIT, fails=True)


def test_ids_and_outputs_from_standard_input(cli, monkeypatch):
    cli(INIT)
    cli("ask s.jsonl")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"id,y\n0,1\n1,2\n")))
    assert "Recorded 2 calls" in cli("tell s.jsonl -")


MIXED = (
    "init s.jsonl --input dose=1e-3:10:log --input servers=1:6:int --input policy=FIFO,=1+1,007 "
    "--input g=9.81 "
    "--input wall=2:8:step=0.5 --feasible wall>servers --limit wait<=1 --limit fill>=0.5@0.8 --budget 90"
)


def fill_in(rows):
    for row in rows:
        row |= {
            "wait": f"{int(row['servers']) / 3 + int(row['id']) % 3 / 50}",
            "fill": "TRUE" if float(row["dose"]) > 0.01 else "false",
        }
    save(",".join(rows[0]), *(",".join(row.values()) for row in rows))


@pytest.mark.slow
def test_kinds_of_input_and_several_limits_by_file(cli, tmp_path):
    cli(MIXED)
    while todo := table(cli("ask s.jsonl")):
        assert {row["policy"] for row in todo} <= {"FIFO", "'=1+1", "007"}
        assert all(float(row["wall"]) > int(row["servers"]) and row["g"] == "9.81" for row in todo)
        fill_in(todo)
        cli("tell s.jsonl t.csv")
    assert "Importance of the inputs: " in cli("status s.jsonl")
    save("dose,servers,policy,wall", "5,1,007,8", "5,5,fifo,8", "5,2,FIFO,2")
    assert [row["in_set"] for row in table(cli("predict s.jsonl t.csv"))] == ["1", "0", "0"]
    assert cli("report s.jsonl").strip().endswith("s.report.html")
    page = (tmp_path / "s.report.html").read_text("utf-8")
    assert (
        page.index("wait &lt;= 1 and P(fill &gt;= 0.5) &gt;= 0.8")
        < page.index("Importance")
        < page.index("Allocations")
    )


def test_a_corrected_file_replaces_outputs_only_when_asked(cli):
    cli(INIT)
    assert [
        row["id"]
        for row in table(cli("ask s.jsonl --count 3") + cli("ask s.jsonl --count 2").partition("\n")[2])
    ] == list("01234")
    save("id,delay", "0,1", "1,470", "2,3")
    cli("tell s.jsonl t.csv --column y=delay")
    save("id,y", "0,1", "1,0.47", "2,failed")
    assert "which is kept: 2" in (said := cli("tell s.jsonl t.csv"))
    assert "--correct" in said
    assert "Corrected 2 calls" in cli("tell --correct s.jsonl t.csv")
    assert [row["y"] for row in table(cli("export s.jsonl"))] == ["1.0", "0.47", "failed"]


def test_what_is_exported_can_be_told_and_a_revision_keeps_it(cli):
    cli(INIT)
    cli("ask s.jsonl")
    save("id,a,b,y,mean,count,sd", "0,,,1,,,", "6,,,failed,,,", ",0.1,0.2,3,,,", ",0.5,0.5,,2.5,10,0.3")
    cli("tell s.jsonl t.csv")
    cli("revise s.jsonl --threshold 3 --input a=0:2")
    save(exported := cli("export s.jsonl"))
    assert "Recorded 0 calls" in cli("tell s.jsonl t.csv")
    cli(INIT.replace("s.jsonl", "other.jsonl"))
    cli("ask other.jsonl")
    assert "Recorded 13 calls" in cli("tell other.jsonl t.csv")
    assert cli("export other.jsonl") == exported
    assert json.loads(cli("status s.jsonl --json"))["threshold"] == 3


def test_commands_that_fit_nothing_load_no_torch(cli):
    cli(INIT)
    cli("ask s.jsonl")
    save("id,y", "0,1")
    lines = [INIT.replace("s.jsonl", "other.jsonl"), "tell s.jsonl t.csv", "ask s.jsonl", "export s.jsonl"]
    code = (
        "import sys, adabatch.cli; "
        f"sys.exit(any(adabatch.cli.main(line.split()) for line in {lines}) or 'torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_a_row_without_an_id_is_corrected_in_the_exported_file(cli):
    cli(INIT)
    save("a,b,y", "0.1,0.2,0.5", "0.3,0.4,70")
    cli("tell s.jsonl t.csv")
    save(cli("export s.jsonl").replace("70.0", "0.7"))
    cli("tell --correct s.jsonl t.csv")
    assert [(row["id"], float(row["y"])) for row in table(cli("export s.jsonl"))] == [
        ("-1", 0.5),
        ("-2", 0.7),
    ]
