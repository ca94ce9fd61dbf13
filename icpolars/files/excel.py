"""Excel workbooks. A sheet becomes a grid of text, which is then read as a CSV file is."""

from __future__ import annotations

import struct
import zipfile
import zlib
from collections.abc import Callable
from functools import cache
from typing import Any
from xml.etree.ElementTree import ParseError

import polars as pl

from icpolars.core.errors import InputError, import_extra, suggest
from icpolars.files.cells import stripped, typed
from icpolars.files.header import SAMPLE_ROWS, Row, find_header, name_columns
from icpolars.files.options import Options
from icpolars.files.workbook import Cell, Survey, Workbook, cell_name

XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ERROR_TEXT = "#ERROR!"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    ParseError,
    EOFError,
    LookupError,
    RuntimeError,
    StopIteration,
)


def read_excel(content: bytes, options: Options) -> pl.DataFrame:
    fastexcel = import_extra("fastexcel", "excel", "Reading Excel files")
    if content.startswith(XLS_SIGNATURE) and _lacks_sectors(content):
        raise InputError("This Excel file is cut off. Copy it again.")
    try:
        survey = cache(
            (lambda _: Survey()) if content.startswith(XLS_SIGNATURE) else Workbook(content).survey
        )
        book = fastexcel.read_excel(content)
        name = _choose_sheet(book, options.sheet, survey)
        found = survey(name)
        grid = _grid(book, name)
    except BaseException as error:
        # Damage can make the reader panic, and the class of that exception cannot be imported.
        panicked = type(error).__name__ == "PanicException"
        if not (isinstance(error, (fastexcel.FastExcelError, *_DAMAGE)) or panicked):
            raise
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"This is no Excel workbook, or it is damaged, cut off or has a password ({reason}). "
            "If it is a zip archive, unpack it first."
        ) from error
    grid = grid.with_row_index("line", 1)
    filled = grid.filter(pl.any_horizontal(pl.exclude("line").is_not_null()))
    lines = sorted({*filled["line"].to_list(), *(row for row, _ in found.uncomputed)})
    last = max(lines[: max(len(lines) - (options.skip_footer or 0), 0)], default=0)
    first = filled.filter(pl.col("line") <= last).head(SAMPLE_ROWS + (options.header_line or 0)).fill_null("")
    header = find_header([Row(line, cells) for line, *cells in first.iter_rows()], options.header_line)
    for cell in found.uncomputed:
        if header.line <= cell[0] <= last:
            raise InputError(
                f"The cell {cell_name(cell)} has a formula with no stored value, as when a program wrote the "
                "file. Open the file in Excel or LibreOffice, recalculate it and save it."
            )
    grid = _unmerged(grid, [area for area in found.merged if area[0][0] > header.line])
    cells = grid.filter(pl.col("line").is_in([line for line in lines if header.line < line <= last]))
    return typed(name_columns(header, cells.drop("line"), options.skip_footer), options, "sure")


def _unmerged(grid: pl.DataFrame, areas: list[tuple[Cell, Cell]]) -> pl.DataFrame:
    """The value of a merged area in each of its cells. Left empty, they would pass for open ends."""
    if not areas:
        return grid
    columns = {column.name: column.to_list() for column in grid}
    for (top, left), (bottom, right) in areas:
        if str(left) in columns and top <= grid.height:
            value, end = columns[str(left)][top - 1], min(bottom, grid.height)
            for name in map(str, range(left, min(right, left + grid.width) + 1)):
                if name in columns:
                    columns[name][top - 1 : end] = [value] * (end - top + 1)
    return pl.DataFrame(columns, grid.schema)


def _lacks_sectors(content: bytes) -> bool:
    """Whether an .xls file ends before the sectors that its table of sectors says are in use."""
    if len(content) < 512:
        return True
    size = 4096 if content[30] == 12 else 512
    starts = [(sector + 1) * size for sector in struct.unpack_from("<109i", content, 76) if sector >= 0]
    table = b"".join(content[start : start + size] for start in starts)
    used = -(-len(table.rstrip(b"\xff")) // 4)
    return len(table) < len(starts) * size or len(content) <= used * size


def _choose_sheet(book: Any, sheet: str | int | None, survey: Callable[[str], Survey]) -> str:
    names: list[str] = book.sheet_names
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if sheet is not None:
        # The command line gives a number as text.
        if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
            return names[int(sheet) - 1]
        raise InputError(f"There is no sheet {sheet!r}.{suggest(sheet, names)} The sheets are {names}.")
    if len(names) == 1:
        return names[0]
    for name in names:
        survey(name)
    sheets = [book.load_sheet(name, header_row=None, dtypes="string") for name in names]
    widths = {sheet.name: sheet.width for sheet in sheets if sheet.width and sheet.visible == "visible"}
    # Beside a table, a sheet of one column is notes.
    filled = [name for name, width in widths.items() if width > 1] or list(widths)
    if len(filled) > 1:
        raise InputError(f"The sheets {filled} all hold data. Choose one, as in sheet={filled[0]!r}.")
    if not filled:
        raise InputError("No visible sheet holds data. Name a hidden one with `sheet=`.")
    return filled[0]


def _grid(book: Any, name: str) -> pl.DataFrame:
    """Every cell from row 1 down, as text that loses nothing. A column is named by its number from 1."""

    def load(dtype: str) -> Any:
        return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype)

    if not (sheet := load("string")).width:
        raise InputError(f"The sheet {name!r} is empty.")
    batch, errors = sheet.to_arrow_with_errors()
    grid = pl.DataFrame(batch)
    # A cell such as #DIV/0! would come as null, and so pass for an open end.
    failed: dict[int, list[int]] = {}
    for error in errors.errors if errors else []:
        if "Error(NA)" not in error.detail:
            failed.setdefault(error.offset_position[1], []).append(error.offset_position[0])
    columns, durations = [], cache(lambda: load("duration").to_polars())
    for place, (text, number) in enumerate(zip(grid, load("float").to_polars(), strict=True)):
        # Numbers come as text rounded to nine decimals, and durations as dates counted from 1899 or 1904.
        exact: pl.Expr = pl.when(text.cast(pl.Float64, strict=False) != number).then(number)
        if (early := text.str.contains(r"^(18|19[0-4])\S+ \d\d:")).any():
            days = durations()[:, place].dt.total_days(fractional=True)
            row = (early & days.is_not_null()).arg_max() or 0
            lasting = _is_duration(book, name, row, sheet.selected_columns[place].absolute_index)
            # A time of day is a part of a day too, and so is a small number that was shown as a date.
            chosen = days.is_not_null() & (lasting or text.str.contains("^(1899|1900)-"))
            exact = pl.when(chosen).then(days).otherwise(exact)
        column = pl.select(exact.cast(pl.String).fill_null(text.str.strip_suffix(" 00:00:00"))).to_series()
        columns.append(column.scatter(failed[place], _ERROR_TEXT) if place in failed else column)
    names = [str(column.absolute_index + 1) for column in sheet.selected_columns]
    return stripped(pl.DataFrame(dict(zip(names, columns, strict=True))))


def _is_duration(book: Any, name: str, row: int, column: int) -> bool:
    """Whether a cell has a format such as [h]:mm. The reader tells that only by the type that it guesses."""
    alone = book.load_sheet(name, header_row=None, skip_rows=row, n_rows=1, use_columns=[column])
    return alone.selected_columns[0].dtype == "duration"
