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


@pytest.mark.parametrize("word", ["nan", "-Inf", "NA", "#N/A", "#VALUE!", "Failed", "error", "1e999", "None"])
def test_only_outputs_can_fail(word):
    table = read(f"a,y\n1,{word}")
    assert np.isnan(table.columns["y"][0])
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
        ("a,y\n1", 'row 2, column "y": the header has 2 cells, but this row has 1'),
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


@pytest.mark.parametrize(("name", "codec"), [("Größe", "cp1252"), ("сила", "cp1251"), ("速度", "cp932")])
def test_the_names_settle_the_code_page(name, codec):
    assert read(f"{name};y\n0,5;1".encode(codec), [name]).columns[name].tolist() == [0.5]


def test_an_ambiguous_code_page_needs_the_option():
    data = "é,ä\n1,2".encode("cp1252").replace(b"\xe4", "é".encode("cp850"))
    with pytest.raises(ValueError, match="--encoding"):
        read(data, ["é"])
    assert read(data, ["é"], encoding="cp850").columns["é"].tolist() == [2]


def test_untidy_headers_and_stray_bytes():
    data = "Größe Max,note\n2,".encode() + b"caf\xe9\0"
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
def test_any_way_of_saving_gives_the_same_numbers(values, dialect, codec, order, title, padding):
    delimiter, ending, mark = dialect
    values = [*values, 0.5]
    rows = [[" GRÖSSE ", "Y", "note"]] + [
        [padding + repr(v).replace(".", mark), "", 'é "x";\n'] for v in values
    ]
    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, lineterminator=ending, quoting=csv.QUOTE_ALL)
    writer.writerows(title + [[row[i] for i in order] for row in rows])
    table = read(file.getvalue().encode(codec), ["Größe"])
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
