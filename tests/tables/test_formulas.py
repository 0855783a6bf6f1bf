import io
import re
import zipfile

import openpyxl
import pytest
from openpyxl.worksheet.formula import ArrayFormula

from adabatch.tables.reader import read_table


def saved(path, rows, result, calculated):
    """A workbook in which every formula has this stored result."""
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            xml = re.sub(rb"</f><v( ?/>|></v>)", b"</f><v>%d</v>" % result, old.read(name))
            new.writestr(name, xml.replace(b' fullCalcOnLoad="1"', b"") if calculated else xml)
    return path


@pytest.mark.parametrize(
    "rows", [[["a", "y"], [0, "=A2"]], [["other", "y"], [ArrayFormula("A2:B2", "=C2:D2"), 0]]]
)
def test_a_stored_zero_counts_only_if_it_was_calculated(tmp_path, rows):
    path = tmp_path / "done.xlsx"
    assert read_table(saved(path, rows, 0, True), required=["y"]).columns["y"].tolist() == [0]
    with pytest.raises(ValueError, match='row 2, column "y": the cell is a formula with no saved result'):
        read_table(saved(path, rows, 0, False), required=["y"])


def test_typed_zeros_and_formulas_in_other_columns_are_harmless(tmp_path):
    path = saved(tmp_path / "done.xlsx", [["y", "twice"], [0, "=2*A2"]], 0, False)
    assert read_table(path, required=["y"]).columns["y"].tolist() == [0]
