import csv
import datetime
import io
import re
import sys
import zipfile
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from adabatch._csv import write_csv
from adabatch.tables import reader as tables

quick = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def read(data, required=("a",), **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            sys, "stdin", io.TextIOWrapper(io.BytesIO(data.encode() if isinstance(data, str) else data))
        )
        return tables.read_table("-", required=required, optional=["id"], outputs=["y"], **options)


def workbook(**sheets):
    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file)
    return file.getvalue()


def test_blank_and_failed_cells_and_their_places(tmp_path):
    path = tmp_path / "done.csv"
    path.write_text('Run 3\n\nnote, Y ,A\n"two\nlines",#DIV/0!,1\n,,\n,,2\n,0.5,\n')
    table = tables.read_table(path, required=["a"], optional=["id"], outputs=["y"])
    assert (len(table), list(table.columns)) == (3, ["a", "y"])
    assert_array_equal(table.columns["y"], [np.nan, np.nan, 0.5])
    assert table.blank["y"].tolist() == [False, True, False]
    assert table.blank["a"].tolist() == [False, False, True]
    assert table.where(1, "a") == f'{path}, row 6, column "a"'


@pytest.mark.parametrize(
    "word", ["nan", "-Inf", "N/A", "#N/A", "#VALUE!", "Failed", "error", "1e999", "None"]
)
def test_only_outputs_can_fail(word):
    table = read(f"a,y\n1,{word}")
    assert_array_equal(table.columns["y"], [{"-Inf": -np.inf, "1e999": np.inf}.get(word, np.nan)])
    assert not table.blank["y"][0]
    with pytest.raises(ValueError, match='row 2, column "a"'):
        read(f"a,y\n{word},1")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a,y\n1.234,1", {}, [1.234]),
        ("a;y\n1,234;0,5", {}, [1.234]),
        ("a;y\n1.234;1\n2.000,5;1", {}, [1234, 2000.5]),
        ("a;y\n1.234;0,5\n0.5;1", {}, [1.234, 0.5]),
        ("a;y\n1,234;1", {"decimal": ","}, [1.234]),
        ("a;y\n1,234;1", {"decimal": "."}, [1234]),
        ("a\n1,5\n−2\n1\u00a0234,5\n1'000\n'-3", {}, [1.5, -2, 1234.5, 1000, -3]),
        ("a;y\n0,5-;1\n1.234,5-;1", {}, [-0.5, -1234.5]),
        ("A (W/(m K)),y [s]\n1,2", {}, [1]),
        ("a (old),a\n1,2", {}, [2]),
        ("a (run 3)\na,y\n1,2", {}, [1]),
        ("a (kN)\n1\n2", {}, [1, 2]),
        ("case,a\nlow,1\naverage,2\nhigh,3", {}, [1, 2, 3]),
        ("a,y\n1,2\na,y\n3,4,,\n\x1a", {}, [1, 3]),
    ],
)
def test_spellings_of_numbers(text, options, expected):
    assert read(text, **options).columns["a"].tolist() == expected


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a;y\n1;2\n1,234;2", "row 3, column \"a\": '1,234' could be 1.234 or 1234. Name the decimal mark"),
        ("a;y\n1.234;0,5", "--decimal"),
        ("a,y\n1,12 kg", "row 2, column \"y\": '12 kg' is not"),
        ("a,y\n1_0,1", "'1_0' is not"),
        ("a,y\n10²,1", "'10²' is not"),
        ("a,y\n1,5,2", "row 2, column 3: the header has 2 cells, but this row has 3"),
        ("a,y\nkN,s\n1,2", "If the row holds units, delete it"),
        ("a,y\n1,2\nSumme,2", "If the row holds totals or a note, delete it"),
        ("run,a,y\nr1,1,2\nr2,3,4\nAverage,2,3", "row 4: 'Average' marks a row of totals"),
        ("a,y\n1,(0.5)", "'(0.5)' could be 0.5 or, as in accounts, -0.5"),
        ("a,y\n1,2\n2,NA", "row 3, column \"y\": 'NA' could be a call that failed or one not yet run"),
        ("a,y\nTRUE,1", "'TRUE' is not"),
        ("a (N),a (kN)\n1,2", 'columns 1 and 2 are both "a"'),
        ("b,y\n1,2", "--column a=HEADER"),
        ('a,note\n1,"open\n2,x', "row 2: a quote"),
        ("a,y,A\n1,2,3", 'columns 1 and 3 are both "a"'),
        ("title\nb,y\n1,2", 'no column "a". The nearest to a header is row 2'),
        ("\n", "is empty"),
        (b"\xd0\xcf\x11\xe0\xa1", "old .xls"),
        (b"PK\x03\x04 torn", "is damaged"),
        (workbook(one=[["a"], ["=1+1"]]), 'row 2, column "a": the cell is a formula with no saved result'),
        (workbook(one=[["a"], [datetime.date(2024, 5, 1)]]), 'row 2, column "a": the cell is a date'),
        (workbook(one=[["a"]], two=[["a"]]), "choose one with --sheet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_errors_say_where_and_why(data, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(data)


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("Größe", "cp1252"),
        ("сила", "cp1251"),
        ("速度", "cp932"),
        ("a", "utf-16"),
        ("a", "utf-16-be"),
        ("a", "utf-32"),
    ],
)
def test_another_encoding_is_named_as_the_cause_and_read_with_the_option(name, codec):
    data = f"{name};y\n0,5;1".encode(codec)
    with pytest.raises(ValueError, match=r"not text in UTF-8.*--encoding"):
        read(data, [name])
    assert read(data, [name], encoding=codec).columns[name].tolist() == [0.5]


@pytest.mark.parametrize("named", [None, "utf-8"])
def test_a_byte_order_mark_does_no_harm(named):
    assert read("a;y\n0,5;1".encode("utf-8-sig"), encoding=named).columns["a"].tolist() == [0.5]


def test_a_stray_byte_far_down_is_named():
    with pytest.raises(ValueError, match="not text in UTF-8"):
        read(("a;y;note\n" + "1;1;\n" * 5000 + "1;1;schön").encode("cp1252"))


def test_an_ambiguous_code_page_needs_the_option():
    data = "é,ä\n1,2".encode("cp1252").replace(b"\xe4", "é".encode("cp850"))
    with pytest.raises(ValueError, match="--encoding"):
        read(data, ["é"])
    assert read(data, ["é"], encoding="cp850").columns["é"].tolist() == [2]


def test_untidy_headers_and_stray_bytes():
    data = "Größe Max,note\n2,".encode() + b"cafe\0"
    assert read(data, ["größe_max"]).columns["größe_max"].tolist() == [2]


def test_names_that_we_write_are_read_back():
    names, file = ["-x", "T", "t", "a, b"], io.StringIO()
    write_csv(file, names, [[1, 2, 3, 4]])
    assert [column[0] for column in read(file.getvalue(), names).columns.values()] == [1, 2, 3, 4]


def test_the_sheet_with_the_columns_is_read():
    data = workbook(notes=[["hello"]], runs=[["Title"], [], ["A", "y"], [1.234, "#N/A"], ["0,5"]])
    table = read(data)
    assert table.columns["a"].tolist() == [1.234, 0.5]
    assert table.blank["y"].tolist() == [False, True]
    assert table.where(1, "a") == 'standard input, sheet "runs", row 5, column "a"'
    assert read(workbook(one=[["a"], [1]], two=[["a"], [2]]), sheet="Two").columns["a"].tolist() == [2]


def test_formulas_give_their_saved_results():
    saved = io.BytesIO()
    original = io.BytesIO(workbook(one=[["a", "y"], [1, 5], ["=1+1", "=T(1)"]]))
    with zipfile.ZipFile(original) as old, zipfile.ZipFile(saved, "w") as new:
        for name in old.namelist():
            xml = re.sub(rb"1\+1</f><v( ?/>|></v>)", b"1+1</f><v>2</v>", old.read(name))
            new.writestr(name, xml.replace(b'r="B3"', b'r="B3" t="str"'))
    table = read(saved.getvalue())
    assert table.columns["a"].tolist() == [1, 2]
    assert table.blank["y"].tolist() == [False, True]


def test_size_limits(monkeypatch, tmp_path):
    packed = workbook(one=[["a"]] + [[1]] * 2000)
    monkeypatch.setattr(tables, "MAX_FILE_BYTES", len(packed))
    with pytest.raises(ValueError, match="unpacks to"):
        read(packed)
    (tmp_path / "big.csv").write_bytes(b"a\n" + b"1\n" * len(packed))
    with pytest.raises(ValueError, match="over the limit"):
        tables.read_table(tmp_path / "big.csv", required=["a"])


def test_a_short_row_ends_in_blank_cells():
    table = read("id,a,y\n0,1,5\n1,2\n2")
    assert_array_equal(table.columns["a"], [1, 2, np.nan])
    assert table.blank["y"].tolist() == [False, True, True]


@pytest.mark.parametrize(("na", "blank"), [("failed", False), ("blank", True)])
def test_na_means_what_the_user_says(na, blank):
    table = read("a,y\n1,NA\n2,nan\n3,4", na=na)
    assert_array_equal(table.columns["y"], [np.nan, np.nan, 4])
    assert table.blank["y"].tolist() == [blank, False, False]


def test_na_outside_the_outputs():
    assert read("id,a,y\nNA,1,2", na="blank").blank["id"].tolist() == [True]
    assert_array_equal(read("a,sd\n1,NA", nullable=["sd"]).columns["sd"], [np.nan])
    with pytest.raises(ValueError, match="--na is 'skip'"):
        read("a\n1", na="skip")


def test_true_and_false_are_outputs():
    for data in ("a,y\n1,TRUE\n2,false", workbook(one=[["a", "y"], [1, True], [2, False]])):
        assert read(data).columns["y"].tolist() == [1, 0]


def test_renamed_columns():
    table = read("a,y,Delay (s)\n1,2,3", rename={"y": "delay"})
    assert table.columns["y"].tolist() == [3]
    assert table.where(0, "y").endswith('column "delay"')
    swapped = read("a,y\n1,2", rename={"y": "a", "a": "y"}).columns
    assert (swapped["a"][0], swapped["y"][0]) == (2, 1)
    assert list(read("a,id\n1,2", rename={"y": "id"}).columns) == ["a", "y"]
    with pytest.raises(ValueError, match='no column "delay"'):
        read("a,y\n1,2", rename={"y": "delay"})
    with pytest.raises(ValueError, match='"delay" is not read from this file'):
        read("a,delay\n1,2", rename={"delay": "y"})


def test_a_long_cell_is_read_and_the_global_limit_kept():
    limit = csv.field_size_limit()
    assert read(f"a,log,y\n1,{'x' * 2 * limit},2").columns["y"].tolist() == [2]
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(
    ("values", "cells", "expected"),
    [
        (["FIFO", "Last in"], [" fifo ", "LASTIN", ""], [0, 1, np.nan]),
        (["a", "A", "NA"], ["A", "a", "NA"], [1, 0, 2]),
        ([0.5, 1000, 1 / 3], ["0,50", "1E+03", 1000.0, "0.333333333"], [0, 1, 1, 2]),
        ([True, False], ["FALSE", True], [1, 0]),
        (["-x", "'-x"], ["'-x", "''-x", "-x"], [0, 1, 0]),
        (["1", "007"], [7, 1.0, "007"], [1, 0, 1]),
    ],
)
def test_choices_are_read_as_indices(values, cells, expected):
    rows, file = [["a", "y"], *([cell, 1] for cell in cells)], io.StringIO()
    csv.writer(file).writerows(rows)
    for data in (file.getvalue(), workbook(one=rows)):
        table = read(data, choices={"a": values})
        assert_array_equal(table.columns["a"], expected)
        assert_array_equal(table.blank["a"], np.isnan(expected))


@pytest.mark.parametrize(
    ("values", "cell", "message"),
    [
        (["FIFO", "LIFO"], "SJF", "'SJF' is not one of 'FIFO', 'LIFO'"),
        (["ab", "AB"], "Ab", "'Ab' could be 'ab' or 'AB'"),
        (["7", "007"], 7, "'7' could be '7' or '007'"),
        ([1.5, 1500], "1,500", "'1,500' could be 1.5 or 1500"),
        ([True, False], 1, "'1' is not one of True, False"),
    ],
)
def test_an_unknown_or_ambiguous_choice_is_refused(values, cell, message):
    with pytest.raises(ValueError, match=re.escape(f'row 2, column "a": {message}')):
        read(workbook(one=[["a"], [cell]]), choices={"a": values})


def test_a_late_cell_settles_earlier_ones():
    assert read("a;y\n" + "1,234;1\n" * 2000 + "0.5;1").columns["a"].tolist() == [1234] * 2000 + [0.5]


@quick
@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=8),
    dialect=st.tuples(st.sampled_from(",;\t"), st.sampled_from(["\n", "\r\n", "\r"]), st.sampled_from(".,")),
    codec=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    order=st.permutations(range(3)),
    title=st.sampled_from([[], [["Résumé; run 3, final"], []]]),
    padding=st.sampled_from(["", " "]),
)
@pytest.mark.slow
def test_any_way_of_saving_gives_the_same_numbers(values, dialect, codec, order, title, padding):
    delimiter, ending, mark = dialect
    values = [*values, 0.5]
    rows = [[" GRÖSSE ", "Y", "note"]] + [
        [padding + repr(v).replace(".", mark), "", 'é "x";\n'] for v in values
    ]
    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, lineterminator=ending, quoting=csv.QUOTE_ALL)
    writer.writerows(title + [[row[i] for i in order] for row in rows])
    table = read(file.getvalue().encode(codec), ["Größe"], encoding=codec)
    assert table.columns["Größe"].tolist() == values
    assert table.blank["y"].all()


@quick
@given(st.binary(max_size=30) | st.text('0123456789.,;e-" \n\t\0a', max_size=30).map(str.encode))
def test_any_bytes_give_finite_numbers_or_a_message(body):
    table = None
    with suppress(ValueError):
        table = read(b"a;y\n" + body)
    if table is None:
        with pytest.raises(ValueError, match=r"^standard input"):
            read(b"a;y\n" + body)
    else:
        assert_array_equal(np.isfinite(table.columns["a"]), ~table.blank["a"])
