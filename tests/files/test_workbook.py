"""Excel's own cell types, and what its reader alone would pass over."""

import io
import struct
import zipfile
from datetime import date

import openpyxl
import pytest
import xlsxwriter
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import icpolars as ic
from tests.files.test_formats import sample, workbook
from tests.support import INF

ROWS = [["left", "right"], [1, 3], [2, 4]]


def edited(rows, edit):
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=rows)))
    edit(book.active)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def rewritten(content, change):
    """The workbook with `change` made to the bytes of its first sheet."""
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(saved := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if "worksheets/sheet1" in name else old.read(name))
    return saved.getvalue()


def test_a_formula_with_no_stored_value_is_named(read):
    content = workbook(data=[ROWS[0], [1, "=A2+2"], [2, 4]])
    with pytest.raises(ic.InputError, match="cell B2 has a formula"):
        read(content)
    assert read(rewritten(content, lambda xml: xml.replace(b"</f><v>", b"</f><v>3"))).rows() == [
        (1, 3),
        (2, 4),
    ]
    blank = rewritten(content, lambda xml: xml.replace(b'r="B2"', b'r="B2" t="str"'))
    assert read(blank).rows() == [(1, None), (2, 4)]
    assert read(workbook(data=[*ROWS, ["=SUM(A2:A3)"]]), skip_footer=1).rows() == [(1, 3), (2, 4)]


def test_so_is_one_for_which_xlsxwriter_stored_0(read):
    with xlsxwriter.Workbook(saved := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ROWS[0])
        sheet.write_row(1, 0, ["=B2-2", 3])
    with pytest.raises(ic.InputError, match="cell A2 has a formula"):
        read(saved.getvalue())


@pytest.mark.parametrize("layout", ["[h]:mm", "[h]:mm:ss", "[mm]:ss"])
@pytest.mark.parametrize("from_1904", [False, True])
def test_durations_are_days_beside_early_dates(read, layout, from_1904):
    def as_durations(sheet):
        for row in (3, 4):
            sheet.cell(row, 2).number_format = layout
        if from_1904:
            sheet.parent.epoch = CALENDAR_MAC_1904

    born = date(1931, 5, 14)
    rows = [[], [None, "right", "born"], [None, 40, born], [None, 500, born], [None, "Inf", born]]
    assert read(edited(rows, as_durations)).rows() == [(40, born), (500, born), (INF, born)]


def test_a_merged_cell_holds_for_all_its_rows(read):
    rows = [[None, "Title"], [None, *ROWS[0]], [None, 1, 3], [None, 2]]
    content = edited(rows, lambda sheet: [sheet.merge_cells(area) for area in ("B1:C1", "C3:C4")])
    assert read(content).rows() == [(1, 3), (2, 3)]


@pytest.mark.parametrize(
    "error", ["#NULL!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#GETTING_DATA", "#CALC!"]
)
def test_no_error_passes_for_an_open_end(read, error):
    content = rewritten(
        workbook(data=[*ROWS, [3, "#VALUE!"]]), lambda xml: xml.replace(b"#VALUE!", error.encode())
    )
    with pytest.raises(ic.InputError, match=r"#ERROR!|B4 holds the error"):
        read(content).ic.turnbull()


def test_a_stray_far_cell_is_named(read):
    with pytest.raises(ic.InputError, match="XFD1048576"):
        read(edited(ROWS, lambda sheet: sheet.cell(1_048_576, 16_384, " ")))
    styled = edited(ROWS, lambda sheet: setattr(sheet.cell(1_048_576, 16_384), "number_format", "0.0"))
    assert read(styled).height == read(edited(ROWS, lambda sheet: sheet.cell(9_000, 30, " "))).height == 2


def test_and_in_a_binary_workbook(read):
    """A row's record and a number's, before the record that ends the cells."""
    far = b"\x00\x04" + struct.pack("<I", 1_048_575) + b"\x05\x10" + struct.pack("<IId", 16_383, 0, 1)
    with pytest.raises(ic.InputError, match="XFD1048576"):
        read(
            rewritten(sample("trial.xlsb"), lambda part: part.replace(b"\x92\x01\x00", far + b"\x92\x01\x00"))
        )
