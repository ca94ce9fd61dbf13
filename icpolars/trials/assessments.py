"""Users' visits as checked assessments, and one row of facts for each subject."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from icpolars.core.arguments import Column
from icpolars.core.columns import get_column, unnamed
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.intervals.clock import Clock, is_text
from icpolars.kernels.types import Bools
from icpolars.trials.spans import (
    CUTOFF,
    DEATH,
    LAST_ALIVE,
    ORIGIN,
    TIME,
    Span,
    SpanReader,
    column_or_constant,
    earlier,
)

_ANSWERS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0"), False),
}
# As R and SAS write a missing value, which stays text in a column of words.
_NO_ANSWER = ["", "na", "n/a", "."]
WINDOW = "window"
_RESPONSES = "{'PD': True, 'SD': False, 'NE': None}"


@dataclass(frozen=True)
class Assessments:
    """The valid subjects of a table of visits.

    Attributes:
        labels: For each subject in order, the user's keys and kept columns.
        subjects: For each subject, the `ORIGIN`, `DEATH`, `LAST_ALIVE` and `CUTOFF` columns.
        rows: For each visit, `subject` (a place in `subjects`), those columns again, the `TIME` columns
            a Boolean for each flag, and any `WINDOW`.
        unit: One day on the clock of these columns.
    """

    labels: pl.DataFrame
    subjects: pl.DataFrame
    rows: pl.LazyFrame
    unit: float


def is_later(span: Span) -> pl.Expr:
    """Whether it is surely after the cutoff."""
    return earlier(CUTOFF.last_day, span.first_day) | earlier(CUTOFF.high, span.low)


def may_be_later(span: Span) -> pl.Expr:
    return earlier(CUTOFF.first_day, span.last_day) | earlier(CUTOFF.low, span.high)


class InvalidSubjects(InvalidRows):
    """Names the subject of each invalid row, and drops subjects whole: part of a history would mislead."""

    def __init__(self, keys: pl.DataFrame, height: int) -> None:
        super().__init__()
        self._keys = keys
        self._marked = np.zeros(height, bool)
        self.groups = Groups.of(keys, height)
        self.first_row = np.empty(len(self.groups), np.uint32)
        self.first_row[self.groups.of_row[::-1]] = np.arange(height, dtype=np.uint32)[::-1]

    def add(self, rows: Bools | pl.Series, problem: str, shown: Iterable[pl.Series], remedy: str) -> None:
        if rows.any():
            self._marked |= rows.fill_null(False).to_numpy() if isinstance(rows, pl.Series) else rows
            named = [*self._keys, *(column for column in shown if column.name not in self._keys)]
            super().add(rows, problem, named, remedy)

    def add_varying(self, compared: Iterable[pl.Series], shown: pl.Series, argument: str) -> None:
        """Mark the rows in which `compared` is not what it is in the subject's first row."""
        first = pl.Series(self.first_row[self.groups.of_row])
        for column in map(unnamed, compared):
            if column.dtype.is_object():
                raise InputError(f"`{argument}`: the column {shown.name!r} holds Python objects.")
            if (differs := column.ne_missing(column.gather(first))).any():
                self.add(
                    differs,
                    f"`{argument}` differs within a subject",
                    [shown, shown[first].alias("in the subject's first row")],
                    "Give each subject one value, on all of its rows.",
                )

    def settle(self, on_invalid: str) -> Bools | None:
        if on_invalid == "drop" and self._marked.any():
            spoilt = np.isin(self.groups.of_row, self.groups.of_row[self._marked])
            self.add(spoilt, "the subject has another invalid row", [], "Subjects are dropped whole.")
        return super().settle(on_invalid)


def check_visits(
    frame: pl.DataFrame,
    over: pl.DataFrame,
    subject: pl.DataFrame,
    kept: pl.DataFrame,
    times: dict[Span, Column | date | float | None],
    flags: dict[str, Column],
    on_invalid: str,
    *,
    exits: bool,
    window: Column | float | None = None,
) -> Assessments:
    """Read the columns that `times` and `flags` name, then raise for or drop the invalid subjects.

    With `exits`, the time from the origin to a death has to be one number.
    """
    invalid = InvalidSubjects(pl.DataFrame([*over, *subject]), frame.height)
    invalid.add_missing(subject, "subject")
    given = {
        span: column_or_constant(frame, value, span.argument)
        for span, value in times.items()
        if value is not None
    }
    origin = given.get(ORIGIN, pl.Series("origin", [0.0]).new_from_index(0, frame.height))
    reader = SpanReader(frame, origin, invalid)
    shown = {argument: get_column(frame, column, argument) for argument, column in flags.items()}
    rows = pl.DataFrame(
        {"subject": invalid.groups.of_row.astype(np.uint32)}
        | {argument: read_flag(column, argument, invalid) for argument, column in shown.items()}
    )
    for span, column in given.items():
        columns = reader.origin if span is ORIGIN else reader.read(column, span)
        rows = rows.hstack(columns)
        if span is not TIME and isinstance(times[span], str | pl.Expr):
            compared = columns.get_columns() if is_text(column) or span is CUTOFF else [columns[:, 0]]
            invalid.add_varying(compared, column, span.argument)
    for column in kept:
        invalid.add_varying([column], column, "keep")
    absent = [
        pl.lit(0.0 if span is ORIGIN else None, pl.Float64).alias(name)
        for span in times.keys() - given.keys()
        for name in span.names
    ]
    rows = rows.with_columns(absent)
    _check_order(rows, given, shown, invalid, exits)
    if window is not None:
        column = column_or_constant(frame, window, WINDOW)
        width = Clock(frame, None, invalid).read(column, WINDOW, np.nan)
        answered = rows.select(pl.any_horizontal(pl.col(list(flags)).is_not_null())).to_series().to_numpy()
        problem = "`window` is missing, negative or infinite"
        invalid.add(answered & ~((width >= 0) & (width < np.inf)), problem, [column], "Give 0 or more.")
        rows = rows.with_columns(pl.Series(WINDOW, width))

    valid = invalid.settle(on_invalid)
    first = invalid.first_row if valid is None else invalid.first_row[valid[invalid.first_row]]
    facts = rows.select(*ORIGIN.names, *DEATH.names, *LAST_ALIVE.names, *CUTOFF.names)[first]
    if valid is not None:
        rows = rows.filter(valid).with_columns(pl.col("subject").rank("dense") - 1)
    labels = pl.DataFrame([column[first] for column in (*over, *subject, *kept)])
    return Assessments(labels, facts, rows.lazy(), reader.unit)


def read_flag(column: pl.Series, argument: str, invalid: InvalidRows, example: str = _RESPONSES) -> pl.Series:
    """A column of yes, no or null as Booleans. `example` shows how to recode one that holds other words."""
    if column.dtype in (pl.Boolean, pl.Null):
        return column.cast(pl.Boolean)
    if is_text(column):
        text = unnamed(column).cast(pl.String).str.strip_chars().str.to_lowercase()
        flags = text.replace_strict(_ANSWERS, default=None, return_dtype=pl.Boolean)
        unread = flags.is_null() & ~text.is_in(_NO_ANSWER)
    elif column.dtype.is_numeric():
        numbers = unnamed(column).cast(pl.Float64).fill_nan(None)
        flags, unread = numbers == 1, (numbers != 0) & (numbers != 1)
    else:
        raise InputError(f"`{argument}` must be Boolean, but the column {column.name!r} is {column.dtype}.")
    invalid.add(
        unread,
        f"`{argument}` is neither true, false nor null",
        [column],
        f"Say what counts, as in {argument}=pl.col({column.name!r}).replace_strict({example}).",
    )
    return flags


def _check_order(
    rows: pl.DataFrame,
    given: dict[Span, pl.Series],
    flags: dict[str, pl.Series],
    invalid: InvalidRows,
    exits: bool,
) -> None:
    def add(holds: pl.Expr, problem: str, spans: list[Span], remedy: str) -> None:
        if spans[0] in given:
            shown = [given[span] for span in spans if span in given]
            invalid.add(rows.lazy().select(holds).collect().to_series(), problem, shown, remedy)

    def unknown(span: Span) -> pl.Expr:
        return ~span.low.is_finite().fill_null(False)

    def by_origin(span: Span) -> pl.Expr:
        return span.high.is_not_null() & ~earlier(ORIGIN.low, span.high)

    usable = pl.any_horizontal(pl.col(list(flags)).is_not_null())
    too_early = "Such a subject was never at risk: check the dates."
    add(unknown(ORIGIN), "`origin` is missing", [ORIGIN], "Leave out subjects who never started.")
    add(
        usable & unknown(TIME),
        "an assessment has no `time`",
        [TIME],
        "Give its time, or make its `event` null so that it is passed over.",
    )
    for argument in flags:
        problem = f"`{argument}` is true at or before the origin"
        add(pl.col(argument) & by_origin(TIME), problem, [TIME, ORIGIN], too_early)
    add(by_origin(DEATH), "`death` is at or before the origin", [DEATH, ORIGIN], too_early)
    add(
        usable & earlier(DEATH.last_day, TIME.first_day) & ~is_later(TIME),
        "a visit comes after `death`",
        [DEATH, TIME],
        "One of the two dates is wrong.",
    )
    if not exits:
        return
    add(LAST_ALIVE.low.is_infinite(), "`last_alive` is infinite", [LAST_ALIVE], "Give a time, or null.")
    add(
        earlier(DEATH.last_day, LAST_ALIVE.first_day),
        "`last_alive` comes after `death`",
        [LAST_ALIVE, DEATH],
        "One of the two dates is wrong.",
    )
    whole = "death_as='separate' needs the day: complete the date by the study's own rule."
    add(ORIGIN.is_partial, "`origin` is a partial date", [ORIGIN], whole)
    add(DEATH.is_partial & ~is_later(DEATH), "`death` is a partial date", [DEATH], whole)
