"""Columns of text as numbers, dates and Booleans, where the whole file leaves only one way to read them."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Literal

import polars as pl

from icpolars.core.columns import unnamed
from icpolars.core.errors import InputError
from icpolars.files.dates import are_iso, date_readings, may_be_dates, without_gaps
from icpolars.files.numbers import (
    MISSING,
    OTHER_FORMS,
    as_whole,
    first_values,
    in_ascii,
    names_an_id,
    number_readings,
    without_words,
)
from icpolars.files.options import Options
from icpolars.files.quick_dates import quick_dates

Readings = dict[str, pl.Series]
# How far a file's kind shows that the point in 1.234 is a decimal point. If "plausible", not beside 840.
Points = Literal["sure", "likely", "plausible", "unknown"]
BLANKS = " \t\r\n\u00a0\u3000"
_COMPOSED = "[\u00a0\u0300-\u036f]"
_UNTIDY = f"^$|^[{BLANKS}]|[{BLANKS}]$|{_COMPOSED}"
BOOLEANS = {"true": True, "false": False}
_MARKS, _ORDERS = {".", ","}, {"dmy", "mdy", "ymd"}
_SAMPLE = 50


def stripped(cells: pl.DataFrame) -> pl.DataFrame:
    """Text in which labels that look alike are alike, and null if it is empty.

    Outer spaces go, no-break spaces become plain ones, and a letter and its accent become one character.
    """
    return pl.DataFrame(
        {column.name: _stripped(unnamed(column)) if column.dtype == pl.String else column for column in cells}
    )


def _stripped(text: pl.Series) -> pl.Series:
    # Looking is quicker than rewriting, and most files need none.
    if not text.str.contains(_UNTIDY).any():
        return text
    text = text.str.strip_chars(BLANKS)
    if text.str.contains(_COMPOSED).any():
        text = text.str.replace_all("\u00a0", " ", literal=True).str.normalize("NFC")
    return text.set((text == "").fill_null(False), None)


def typed(table: pl.DataFrame, options: Options, points: Points) -> pl.DataFrame:
    """Give the stripped String columns of `table` their types."""
    as_text = options.text_columns(table.columns)
    open_columns = [column for column in table if column.name not in as_text]
    with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
        found = list(pool.map(lambda column: _readings(column, options), open_columns))
    marks, orders = set(_MARKS), set(_ORDERS)
    for readings in found:
        for agreed, kind in [(marks, _MARKS), (orders, _ORDERS)]:
            if readings and readings.keys() <= kind:
                agreed.intersection_update(readings)
    columns = table.to_dict()
    for column, readings in zip(open_columns, found, strict=True):
        if readings.keys() & _MARKS:
            columns[column.name] = _as_numbers(column, readings, marks, options.decimal, points)
        elif readings.keys() & _ORDERS:
            columns[column.name] = _as_dates(column, readings, orders, options.date_order)
        else:
            columns[column.name] = readings.get("", column)
    return pl.DataFrame(columns)


def _readings(column: pl.Series, options: Options) -> Readings:
    """The column under each decimal mark or order of dates that fits, or under "" if it needs neither."""
    cells = unnamed(column)
    readings = _plain_readings(cells, column.name, options)
    if readings or not cells.str.contains(OTHER_FORMS).any():
        return readings
    # Labels keep their own letters, since a column with no reading stays as it is.
    return _plain_readings(in_ascii(cells), column.name, options)


def _plain_readings(cells: pl.Series, name: str, options: Options) -> Readings:
    first = first_values(cells, _SAMPLE)
    sample = pl.Series([cell for cell in first if cell.lower() not in MISSING], dtype=pl.String)
    if not first:
        return {}
    if sample.str.contains("(?i)^(true|false)$").all():
        words = without_words(cells).str.to_lowercase()
        if words.null_count() == len(words):
            return {"": words}
        if words.is_in(list(BOOLEANS)).all():
            return {"": words == "true"}
    if (dates := quick_dates(cells, sample)) is not None:
        return {"": dates}
    if sample.str.contains("^0[0-9]+$").any() and _are_digits(ids := without_words(cells)):
        return {"": ids}
    compact = options.date_order == "ymd" and sample.str.contains("^(18|19|20)[0-9]{6}$").all()
    looks_numeric = sample.str.contains(r"(?i)^[-+\u2212]?([0-9.,\s'\u2019]+(e[-+]?[0-9]+)?|inf|infinity|∞)$")
    if not compact and looks_numeric.all() and (numbers := number_readings(cells)):
        fractional = any(reading.dtype.is_float() for reading in numbers.values())
        return {"": without_words(cells)} if fractional and names_an_id(name) else numbers
    if not compact and not may_be_dates(without_gaps(sample).drop_nulls()):
        return {}
    cells = without_gaps(cells)
    distinct = cells.drop_nulls().unique().sort()
    if readings := date_readings(cells, distinct, name, options.date_order, options.first_year):
        return readings
    if compact:
        return number_readings(cells)
    # Partial dates stay text, for `from_visits`.
    return {"": cells} if are_iso(distinct) else {}


def _are_digits(cells: pl.Series) -> bool:
    """The cast is the quicker, but fails on very long ids."""
    return as_whole(cells) is not None or cells.str.contains("^[0-9]+$").all()


def _doubtful_cell(column: pl.Series, readings: Readings) -> str | None:
    """The first cell on which the readings differ."""
    one, *others = readings.values()
    for other in others:
        if other is not one and (differs := one.ne_missing(other)).any():
            return column[differs.arg_max() or 0]
    return None


def _as_numbers(
    column: pl.Series, readings: Readings, marks: set[str], decimal: str | None, points: Points
) -> pl.Series:
    cell = _doubtful_cell(column, readings)
    if cell is None and len(readings) > 1:
        return readings["."]
    has_comma = unnamed(column).str.contains(",", literal=True)
    if points == "sure" and not has_comma.any() and "." in readings:
        return readings["."]
    if decimal is not None:
        return readings.get(decimal, column)
    # Among decimal points 1,2 may be a list, unless semicolons were chosen to make room for such commas.
    if cell is None and (marks or "." in readings or points == "unknown"):
        return next(iter(readings.values()))
    if len(marks) == 1:
        return readings[min(marks)]
    if points == "plausible" and not unnamed(column).str.contains("^[1-9][0-9]{0,2}$").any():
        points = "likely"
    if marks and points == "likely" and not has_comma.any():
        return readings["."]
    raise InputError(
        f"The column {column.name!r} has {cell or column[has_comma.arg_max() or 0]!r}, and the file does not "
        "settle whether its decimal mark is a point or a comma. Give decimal='.' or decimal=',', or leave "
        f"the column as it is with text={column.name!r}."
    )


def _as_dates(column: pl.Series, readings: Readings, orders: set[str], order: str | None) -> pl.Series:
    if order is not None:
        return readings.get(order, column)
    readings = {key: dates for key, dates in readings.items() if key in orders} or readings
    if (cell := _doubtful_cell(column, readings)) is not None:
        choices = " or ".join(f"date_order={key!r}" for key in readings)
        raise InputError(
            f"The column {column.name!r} has {cell!r}, and the file does not settle the order of day, month "
            f"and year. Give {choices}, or leave the column as it is with text={column.name!r}."
        )
    return next(iter(readings.values()))
