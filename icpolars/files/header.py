"""Where the table lies in a text file or a sheet, which may have a title above it and totals below."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from icpolars.core.errors import InputError
from icpolars.files.dates import MONTH
from icpolars.files.numbers import MISSING

SAMPLE_ROWS = 100
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average) ?:?", re.IGNORECASE)
_VALUE = re.compile(
    rf"[-+\u2212]?(?:inf|infinity|∞|[.,]?\d[-+\d\s.,:/'etz]*)|true|false"
    rf"|(?:\d\d?\W?{MONTH}|{MONTH}\W+\d\d?)[\d\W]+",
    re.IGNORECASE,
)


class Row(NamedTuple):
    """The stripped cells of a row that is not empty, and the line on which it starts."""

    line: int
    cells: Sequence[str]

    @property
    def filled(self) -> list[int]:
        return [place for place, cell in enumerate(self.cells) if cell]

    def tally(self, places: set[int], *, values: bool) -> int:
        """How many of the cells at `places` are numbers or dates; or how many are other words."""
        cells = (self.cells[place] for place in self.filled if place in places)
        return sum(is_value(cell) == values for cell in cells if cell.lower() not in MISSING)


def is_value(cell: str) -> bool:
    return _VALUE.fullmatch(unicodedata.normalize("NFKC", cell)) is not None


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells. Of equally common ones, the largest."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def find_header(rows: Sequence[Row], header_line: int | None) -> Row:
    """The header among a file's first rows. A row that may be data is never passed over as a title."""
    if not rows:
        raise InputError("The file is empty.")
    if header_line is not None:
        for row in rows:
            if row.line == header_line:
                return row
        raise InputError(f"`header_line` is {header_line}, but that line is empty.")
    body = rows[len(rows) // 2 :]
    used = {place for row in body for place in row.filled}
    typed = {place for place in used if _holds_values(body, place)}
    header, passed = None, 0
    for row in rows:
        # pandas and R leave the first column without a name.
        if len(row.filled) == 1 and used - {min(used)} - set(row.filled):
            continue
        words, values = row.tally(typed, values=False), row.tally(typed, values=True)
        if header is None:
            if values and not words:
                raise InputError(
                    f"Line {row.line} looks like data, and no line above it names the columns. "
                    "Add a header, or say which line it is with `header_line=`."
                )
            header = row
        elif values or (typed and not words):
            break
        elif _is_title(header, row, usual_width(rows), passed, sure=bool(typed)) and not _recurs(row, body):
            header, passed = row, 0
        elif typed:
            passed += 1
        else:
            break
    return header or rows[0]


def _holds_values(rows: Sequence[Row], place: int) -> bool:
    values, words = (sum(row.tally({place}, values=kind) for row in rows) for kind in (True, False))
    return values >= max(words, 1)


def _recurs(row: Row, body: Sequence[Row]) -> bool:
    """Whether a cell comes again in its column, as a label does and a name does not."""
    later = (other.cells for other in body if other.line > row.line and other.cells != row.cells)
    return any(
        cell and cell == again for cells in later for cell, again in zip(row.cells, cells, strict=False)
    )


def _is_title(upper: Row, lower: Row, width: int, between: int, *, sure: bool) -> bool:
    """Whether `upper` is a title above the header `lower`.

    Args:
        between: How many lines between them may be data, and so do not set them apart.
        sure: Whether `lower` has words above numbers.
    """
    if len(upper.cells) != len(lower.cells):
        smaller = len(lower.cells) == width
    else:
        smaller = len(upper.filled) < len(lower.filled) and upper.filled[0] == lower.filled[0]
    apart = lower.line > upper.line + 1 + between
    return (smaller or apart) if sure else (smaller and (apart or upper.cells[0].startswith("#")))


def _refuse_totals(cells: pl.DataFrame) -> None:
    """A row of totals would pass for one more subject."""
    last = [column for column in cells if cells.height > 1 and column[-1] is not None]
    if last and _TOTAL.fullmatch(label := str(last[0][-1])) and (last[0] == label).sum() == 1:
        raise InputError(
            f"The last row starts with {label!r}, so it may not be data. "
            "Leave it out with skip_footer=1, or keep it with skip_footer=0."
        )


def name_columns(header: Row, cells: pl.DataFrame, skip_footer: int | None) -> pl.DataFrame:
    """`cells` under the header's names. A column with neither a name nor a value is left out."""
    if skip_footer is None:
        _refuse_totals(cells)
    named: dict[str, pl.Series] = {}
    for place, column in enumerate(cells):
        name = header.cells[place] if place < len(header.cells) else ""
        if not name and column.null_count() == len(column):
            continue
        name = name or f"column_{len(named) + 1}"
        if name in named:
            raise InputError(
                f"Line {header.line} names two columns {name!r}. Rename one, or if that line is not the "
                "header, say which is with `header_line=`."
            )
        named[name] = column
    return pl.DataFrame(named)
