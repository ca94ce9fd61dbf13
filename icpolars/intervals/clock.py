"""Numbers, dates and durations as times on one scale."""

from __future__ import annotations

from datetime import date

import polars as pl

from icpolars.core.arguments import Column
from icpolars.core.arrays import frozen
from icpolars.core.columns import get_column, unnamed
from icpolars.core.errors import InputError
from icpolars.core.hints import FROM_STATUS
from icpolars.core.invalid import InvalidRows
from icpolars.intervals.iso import parse_iso
from icpolars.kernels.types import Floats

_TICKS_PER_DAY = {"ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}
_FLOAT32_WHOLE = 2**24  # Up to here a whole Float32 prints as itself.


class Clock:
    """Reads each time column of one call, and sees that they are all on the same scale."""

    def __init__(self, frame: pl.DataFrame, origin: Column | date | None, invalid: InvalidRows) -> None:
        self._invalid = invalid
        self._origin: pl.Series | None = None
        if origin is not None:
            given = get_column(frame, pl.lit(origin) if isinstance(origin, date) else origin, "origin")
            self._origin = self._parsed(given, "origin", dates=True) if is_text(given) else given
            if not is_calendar(self._origin):
                raise InputError(
                    f"`origin` must hold dates, but the column {given.name!r} is {given.dtype}. "
                    "To shift numeric times, subtract in `left=` and `right=`."
                )
            blank = unnamed(self._origin).is_null()
            invalid.add(blank, "`origin` is missing", [given], "Fill in the missing values.")

    def read(self, column: pl.Series, argument: str, missing: float) -> Floats:
        """`column` as read-only floats, in days if it holds dates or durations; nulls become `missing`."""
        if column.null_count() == len(column):
            column = column.cast(pl.Null)
        elif is_text(column):
            column = self._parsed(column, argument, dates=self._origin is not None)
        if is_calendar(column):
            column = self._since_origin(column, argument)
        elif self._origin is not None and column.dtype != pl.Null:
            raise InputError(
                f"`origin` is for Date or Datetime times, but `{argument}` (the column {column.name!r}) "
                f"is {column.dtype}. Give all times as dates, or leave `origin` out."
            )
        if isinstance(column.dtype, pl.Duration):
            days = (
                unnamed(column).to_physical().cast(pl.Float64).to_numpy()
                / _TICKS_PER_DAY[column.dtype.time_unit]
            )
            column = pl.Series(days, nan_to_null=True)
        elif not (column.dtype.is_numeric() or column.dtype == pl.Null):
            raise InputError(
                f"`{argument}` must hold numbers, dates or durations, but the column {column.name!r} "
                f"is {column.dtype}.{f' {FROM_STATUS}' if column.dtype == pl.Boolean else ''}"
            )
        times = _widened(unnamed(column))
        return frozen((times.fill_null(missing) if times.has_nulls() else times).to_numpy())

    def _parsed(self, column: pl.Series, argument: str, *, dates: bool) -> pl.Series:
        if not dates:
            numbers = unnamed(column).cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False)
            _mark_unread(column, numbers, argument, self._invalid)
            return numbers
        parsed = read_iso(column, argument, self._invalid)
        self._invalid.add(
            parsed["first"] != parsed["last"],
            f"`{argument}` is a partial date",
            [column],
            "Give whole dates. `from_visits` takes partial ones, and widens the interval to fit.",
        )
        return parsed["earliest"].alias(column.name)

    def _since_origin(self, column: pl.Series, argument: str) -> pl.Series:
        if self._origin is None:
            raise InputError(
                f"`{argument}` (the column {column.name!r}) holds dates, so time needs a start: "
                "give `origin=`, a column or one date."
            )
        check_zones(column, self._origin, argument)
        elapsed = unnamed(column).dt.epoch("us") - unnamed(self._origin).dt.epoch("us")
        return elapsed.cast(pl.Duration("us"))


def _widened(numbers: pl.Series) -> pl.Series:
    """As Float64. A Float32 is the decimal that it prints as: a plain cast would put 0.1 after 0.1."""
    if numbers.dtype == pl.Float32:
        whole = (numbers == numbers.floor()) & (numbers.abs() <= _FLOAT32_WHOLE)
        if not (whole | ~numbers.is_finite()).all():
            numbers = numbers.cast(pl.String)
    return numbers.cast(pl.Float64)


def read_iso(column: pl.Series, argument: str, invalid: InvalidRows) -> pl.DataFrame:
    """`parse_iso` of a text column, with `earliest` and `latest`: in UTC if the text has time zones."""
    parsed = parse_iso(unnamed(column).cast(pl.String))
    _mark_unread(column, parsed["first"], argument, invalid)
    ends = [pl.col("first").alias("earliest"), pl.col("last").alias("latest")]
    if parsed["offset"].null_count() < parsed.height:
        invalid.add(
            parsed["first"].is_not_null() & parsed["offset"].is_null(),
            f"`{argument}` has no time zone, though other rows have",
            [column],
            "Give all of them one, or none.",
        )
        ends = [(end - pl.col("offset")).dt.replace_time_zone("UTC") for end in ends]
    return parsed.with_columns(ends)


def check_zones(column: pl.Series, origin: pl.Series, argument: str) -> None:
    if _is_zoned(column) != _is_zoned(origin):
        raise InputError(
            f"Only one of `{argument}` ({column.dtype}) and `origin` ({origin.dtype}) has a "
            "time zone. Give both one, or neither, with `.dt.replace_time_zone()`."
        )


def _mark_unread(column: pl.Series, parsed: pl.Series, argument: str, invalid: InvalidRows) -> None:
    if parsed.null_count() > column.null_count():
        invalid.add(
            parsed.is_null() & (unnamed(column).cast(pl.String).str.strip_chars() != ""),
            f"`{argument}` is text that is no time",
            [column],
            "Give numbers, or dates such as 2021-03-04 with `origin=`; an open end is null or inf.",
        )


def is_text(column: pl.Series) -> bool:
    return column.dtype in (pl.String, pl.Categorical, pl.Enum)


def is_calendar(column: pl.Series) -> bool:
    return column.dtype in (pl.Date, pl.Datetime)


def _is_zoned(column: pl.Series) -> bool:
    return isinstance(column.dtype, pl.Datetime) and column.dtype.time_zone is not None
