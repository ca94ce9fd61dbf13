"""What the Excel reader does not tell, from a workbook's own parts: far cells, bare formulas and merges."""

from __future__ import annotations

import io
import posixpath
import re
import struct
import zipfile
from dataclasses import dataclass
from functools import reduce
from xml.etree import ElementTree

import polars as pl

from icpolars.core.errors import InputError
from icpolars.files.unpack import check_growth

MOST_SPREAD, ALWAYS_SPANNED = 10, 10_000_000
_TAG = r"(?:\w+:)?"
_ELEMENT = rf"(?s)<{_TAG}row\b[^>]*>|<{_TAG}c(?:\s[^>]*)?/>|<{_TAG}c(?:\s[^>]*)?>.*?</{_TAG}c>"
_MERGE = re.compile(rf"""<{_TAG}mergeCell\s+ref=["']([A-Z]+)(\d+):([A-Z]+)(\d+)""".encode())
_OLD_ERRORS = ["#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#N/A"]
_ROW_RECORD, _CELL_RECORDS = 0, range(2, 12)  # In an .xlsb sheet.
Cell = tuple[int, int]  # A row and a column, both from 1.


@dataclass(frozen=True)
class Survey:
    """A sheet's formulas that have no stored value, and the two corners of each merged area."""

    uncomputed: tuple[Cell, ...] = ()
    merged: tuple[tuple[Cell, Cell], ...] = ()


def cell_name(cell: Cell) -> str:
    row, column = cell
    letters = ""
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row}"


def _column_number(letters: str) -> int:
    return reduce(lambda number, letter: 26 * number + ord(letter) - ord("A") + 1, letters, 0)


class Workbook:
    """An .xlsx or .xlsb file. An .xls file is no archive, and is too small to span much."""

    def __init__(self, content: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        size = sum(member.file_size for member in self._archive.infolist())
        check_growth(len(content), size, "If it is sound, save the table as CSV.")
        if self._archive.testzip() is not None:
            raise zipfile.BadZipFile("a part fails its checksum")
        self._parts = {name.lower().replace("\\", "/"): name for name in self._archive.namelist()}

    def _read(self, part: str) -> bytes:
        return self._archive.read(self._parts[part.lower()])

    def survey(self, sheet: str) -> Survey:
        """Raises if the sheet spans too much for the reader, which holds every cell, filled or not."""
        if "xl/workbook.xml" not in self._parts:
            for part in self._parts:
                if re.fullmatch(r"xl/worksheets/sheet[^/]*\.bin", part):
                    _check_span(_binary_cells(self._read(part)), "A sheet")
            return Survey()
        book = self._read("xl/workbook.xml")
        entry = next(
            one for one in ElementTree.fromstring(book).iterfind(".//{*}sheet") if one.get("name") == sheet
        )
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        links = ElementTree.fromstring(self._read("xl/_rels/workbook.xml.rels"))
        target = next(one.attrib["Target"] for one in links if one.get("Id") == link)
        xml = self._read(posixpath.normpath(posixpath.join("/xl", target.removeprefix("xl/")))[1:])
        cells = _cells(xml.decode(errors="replace"))
        _check_span(cells.filter("filled"), f"The sheet {sheet!r}")
        for row, column, value in cells.filter(
            pl.col("type") == "e", ~pl.col("value").is_in(["", *_OLD_ERRORS])
        )["row", "column", "value"].iter_rows():
            raise InputError(
                f"The cell {cell_name((row, column))} holds the error {value}. Mend or clear it."
            )
        formulas = cells.filter("formula")
        # XlsxWriter stores 0 for every formula, and asks Excel to work them out on opening.
        if not (re.search(rb'fullCalcOnLoad="(1|true)"', book) and (formulas["value"] == "0").all()):
            formulas = formulas.filter(pl.col("value") == "", ~pl.col("type").is_in(["str", "inlineStr"]))
        merged = (
            ((int(top), _column_number(left.decode())), (int(bottom), _column_number(right.decode())))
            for left, top, right, bottom in (_MERGE.findall(xml) if b"mergeCell" in xml else [])
        )
        return Survey(tuple(formulas["row", "column"].iter_rows()), tuple(merged))


def _cells(xml: str) -> pl.DataFrame:
    """Each cell's `row`, `column`, `type` and stored `value`, and if it is `filled` or has a `formula`."""
    element = pl.col("element")

    def attribute(name: str, pattern: str) -> pl.Expr:
        return element.str.extract(rf"""^<[^>]*\s{name}=["']{pattern}""")

    def counted_on(given: pl.Expr, count: pl.Expr) -> pl.Expr:
        """A row or a cell that does not give its place follows the one before."""
        return count.cast(pl.Int64) + (given - count.cast(pl.Int64)).forward_fill().fill_null(0)

    elements = pl.Series("element", [xml]).str.extract_all(_ELEMENT).item().to_frame("element")
    elements = elements.with_columns(
        is_row=element.str.contains(f"^<{_TAG}row"),
        number=attribute("r", "[A-Z]*([0-9]{1,9})").cast(pl.Int64),
        letters=attribute("r", "([A-Z]{1,6})"),
    )
    numbers = {letters: _column_number(letters) for letters in elements["letters"].drop_nulls().unique()}
    given = pl.col("letters").replace_strict(numbers, default=None, return_dtype=pl.Int64)
    rows = elements.with_columns(row=counted_on(pl.col("number"), pl.col("is_row").cum_sum()), given=given)
    return rows.filter(~pl.col("is_row")).select(
        "row",
        column=counted_on(pl.col("given"), element.cum_count()).over("row"),
        type=attribute("t", r"(\w+)").fill_null(""),
        value=element.str.extract(f"<{_TAG}v(?: [^>]*)?>([^<]*)").fill_null(""),
        filled=element.str.contains(rf"<{_TAG}(?:v|is)\b"),
        formula=element.str.contains(rf"<{_TAG}f\b"),
    )


def _binary_cells(part: bytes) -> pl.DataFrame:
    """Each filled cell's `row` and `column`. Records start with a kind and a size, 7 bits a byte."""
    cells, at, row = [], 0, 0
    while at < len(part):
        head = [0, 0]
        for field in range(2):
            for shift in range(0, 28, 7):
                head[field] |= (part[at] & 0x7F) << shift
                at += 1
                if part[at - 1] < 0x80:
                    break
        if head[0] == _ROW_RECORD:
            row = struct.unpack_from("<I", part, at)[0] + 1
        elif head[0] in _CELL_RECORDS:
            cells.append((row, struct.unpack_from("<I", part, at)[0] + 1))
        at += head[1]
    return pl.DataFrame(cells, {"row": pl.Int64, "column": pl.Int64}, orient="row")


def _check_span(cells: pl.DataFrame, sheet: str) -> None:
    if cells.is_empty():
        return
    row, column = pl.col("row"), pl.col("column")
    height, width = cells.select(row.max(), column.max() - column.min() + 1).row(0)
    if height * width > max(ALWAYS_SPANNED, MOST_SPREAD * cells.height):
        furthest = cells.sort(row / row.median() + column / column.median())["row", "column"].row(-1)
        raise InputError(
            f"{sheet} spans {height * width:,} cells, nearly all empty, and the limit for such a sheet is "
            f"{ALWAYS_SPANNED:,}. Delete what lies far from the table, such as cell {cell_name(furthest)}."
        )
