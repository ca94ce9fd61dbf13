"""The times of a table of visits, each as the span in which it is known to lie."""

from __future__ import annotations

import math
from datetime import date

import polars as pl

from icpolars.core.arguments import Column
from icpolars.core.columns import get_column, unnamed
from icpolars.core.errors import InputError
from icpolars.core.invalid import InvalidRows
from icpolars.intervals.clock import Clock, check_zones, is_calendar, is_text, read_iso
from icpolars.kernels.intervals.ends import ROUNDING

_MICROSECONDS_A_DAY = 86_400e6


class Span:
    """The expressions for the Float64 columns that `SpanReader` makes of one argument.

    Attributes:
        low: The earliest time that fits: the number itself, or microseconds for a date.
        high: The latest. It differs from `low` only for a partial date.
        first_day: The calendar day of `low`, on which order is judged. A number is its own day.
        last_day: The same for `high`.
    """

    def __init__(self, argument: str) -> None:
        self.argument = argument
        self.names = [f"{argument}_{part}" for part in ("low", "high", "first_day", "last_day")]
        self.low, self.high, self.first_day, self.last_day = map(pl.col, self.names)
        self.is_partial = (self.first_day != self.last_day).fill_null(False)

    def columns(self, *parts: pl.Series) -> pl.DataFrame:
        return pl.DataFrame(dict(zip(self.names, parts, strict=True)))


TIME, ORIGIN, DEATH, LAST_ALIVE, CUTOFF = map(Span, ("time", "origin", "death", "last_alive", "cutoff"))


def earlier(one: pl.Expr, other: pl.Expr) -> pl.Expr:
    """Whether `one` comes before `other` by more than float rounding. False if either is null."""
    return (one < other - ROUNDING * other.abs()).fill_null(False)


def column_or_constant(frame: pl.DataFrame, value: Column | date | float, argument: str) -> pl.Series:
    column = value if isinstance(value, str | pl.Expr) else pl.lit(value).alias(argument)
    return get_column(frame, column, argument)


class SpanReader:
    """Reads time columns onto the clock of the origin: dates if that is a date, and otherwise numbers.

    Attributes:
        unit: One day, or one unit of a numeric time, on that clock.
        origin: The `ORIGIN` columns.
    """

    def __init__(self, frame: pl.DataFrame, origin: pl.Series, invalid: InvalidRows) -> None:
        self._invalid = invalid
        self._numbers = Clock(frame, None, invalid)
        self._dated = is_calendar(origin) or is_text(origin)
        self._reference: pl.Series | None = None
        self.unit = _MICROSECONDS_A_DAY if self._dated else 1.0
        self.origin = self.read(origin, ORIGIN)

    def read(self, column: pl.Series, span: Span) -> pl.DataFrame:
        """The columns of `span`: null where `column` is null, NaN or empty text."""
        if not self._dated or column.null_count() == len(column):
            if is_calendar(column) and column.null_count() < len(column):
                raise InputError(
                    f"`{span.argument}` (the column {column.name!r}) holds dates, so time needs a start: "
                    "give `origin=`, a column of dates or one date."
                )
            return span.columns(*[self._as_numbers(column, span)] * 4)
        if is_text(column):
            parsed = read_iso(column, span.argument, self._invalid)
            ends, timed = [parsed["earliest"], parsed["latest"]], parsed["timed"]
            days = [parsed["first"], parsed["last"]]
        elif is_calendar(column):
            ends = days = [unnamed(column)]
            timed = pl.Series([column.dtype != pl.Date])
        elif span is CUTOFF:
            return self._days_since_origin(column)
        else:
            raise InputError(
                f"`origin` holds dates, but `{span.argument}` (the column {column.name!r}) is "
                f"{column.dtype}. Give all times as dates, or all as numbers."
            )
        if self._reference is None:
            self._reference = ends[0]
        if ends[0].null_count() < len(column) and (span is not CUTOFF or timed.any()):
            check_zones(ends[0], self._reference, span.argument)
        ends = [end.dt.epoch("us").cast(pl.Float64) for end in ends]
        days = [day.dt.date().to_physical().cast(pl.Float64) for day in days]
        if span is CUTOFF:  # With no time of day, it takes in the whole of its day.
            ends = [pl.select(pl.when(timed).then(end)).to_series() for end in ends]
        return span.columns(ends[0], ends[-1], days[0], days[-1])

    def _as_numbers(self, column: pl.Series, span: Span) -> pl.Series:
        numbers = pl.Series(self._numbers.read(column, span.argument, math.nan), nan_to_null=True)
        # A death or a cutoff that never comes may be written as inf.
        return numbers.set(numbers == math.inf, None) if span in (DEATH, CUTOFF) else numbers

    def _days_since_origin(self, column: pl.Series) -> pl.DataFrame:
        elapsed = self._as_numbers(column, CUTOFF) * self.unit
        low, high = self.origin.select(ORIGIN.low + elapsed, ORIGIN.high + elapsed)
        return CUTOFF.columns(low, high, *[low.clear(len(low))] * 2)
