"""Excel workbooks. A sheet becomes a grid of text, which is then read as a CSV file is."""

from __future__ import annotations

import struct
from typing import Any

import polars as pl

from icpolars.core.errors import InputError, import_extra, suggest
from icpolars.files.cells import stripped, typed
from icpolars.files.header import SAMPLE_ROWS, Row, find_header, name_columns
from icpolars.files.options import Options

XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ERROR_TEXT = "#ERROR!"


def read_excel(content: bytes, options: Options) -> pl.DataFrame:
    fastexcel = import_extra("fastexcel", "excel", "Reading Excel files")
    if content.startswith(XLS_SIGNATURE) and _lacks_sectors(content):
        raise InputError("This Excel file is cut off. Copy it again.")
    try:
        book = fastexcel.read_excel(content)
        grid = _grid(book, _choose_sheet(book, options.sheet))
    except BaseException as error:
        # Damage can make the reader panic, and the class of that exception cannot be imported.
        if not isinstance(error, fastexcel.FastExcelError) and type(error).__name__ != "PanicException":
            raise
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"This is no Excel workbook, or it is damaged, cut off or has a password ({reason}). "
            "If it is a zip archive, unpack it first."
        ) from error
    grid = grid.with_row_index("line", 1).filter(pl.any_horizontal(pl.exclude("line").is_not_null()))
    grid = grid.head(max(grid.height - (options.skip_footer or 0), 0))
    first = grid.head(SAMPLE_ROWS + (options.header_line or 0)).fill_null("")
    header = find_header([Row(line, cells) for line, *cells in first.iter_rows()], options.header_line)
    cells = grid.filter(pl.col("line") > header.line).drop("line")
    return typed(name_columns(header, cells, options.skip_footer), options, "sure")


def _lacks_sectors(content: bytes) -> bool:
    """Whether an .xls file ends before the sectors that its table of sectors says are in use."""
    if len(content) < 512:
        return True
    size = 4096 if content[30] == 12 else 512
    starts = [(sector + 1) * size for sector in struct.unpack_from("<109i", content, 76) if sector >= 0]
    table = b"".join(content[start : start + size] for start in starts)
    used = -(-len(table.rstrip(b"\xff")) // 4)
    return len(table) < len(starts) * size or len(content) <= used * size


def _choose_sheet(book: Any, sheet: str | int | None) -> str:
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
    """Every cell from row 1 down, as text that loses nothing."""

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
    columns = []
    for place, (text, number) in enumerate(zip(grid, load("float").to_polars(), strict=True)):
        # Numbers come as text rounded to nine decimals, and durations as days in 1899 and 1900.
        exact: pl.Expr = pl.when(text.cast(pl.Float64, strict=False) != number).then(number)
        if (lasting := text.str.contains(r"^(1899|1900)-\S+ \d\d:")).any():
            days = load("duration").to_polars()[:, place].dt.total_days(fractional=True)
            exact = pl.when(lasting).then(days).otherwise(exact)
        column = pl.select(exact.cast(pl.String).fill_null(text.str.strip_suffix(" 00:00:00"))).to_series()
        columns.append(column.scatter(failed[place], _ERROR_TEXT) if place in failed else column)
    return stripped(pl.DataFrame({str(place): column for place, column in enumerate(columns)}))
