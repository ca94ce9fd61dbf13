"""From a time and a status code to an interval."""

from __future__ import annotations

from datetime import date
from typing import Literal

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns
from icpolars.core.columns import get_column, get_columns, unnamed
from icpolars.core.errors import InputError
from icpolars.core.invalid import InvalidRows
from icpolars.intervals.check import same_time
from icpolars.intervals.clock import Clock, is_text
from icpolars.kernels.types import Floats

# R's codes for `Surv(type = "interval")`, and what a status of 0 and of 1 is under each other kind.
_AFTER, _EXACT, _BEFORE, _BETWEEN = range(4)
_MEANINGS = {"right": (_AFTER, _EXACT), "left": (_BEFORE, _EXACT), "current": (_AFTER, _BEFORE)}
_WORDS = dict.fromkeys(("true", "t", "yes", "y"), "1") | dict.fromkeys(("false", "f", "no", "n"), "0")


@analysis({"left": pl.Float64, "right": pl.Float64}, rows="input", positional=("time", "event"))
def from_status(
    frame: pl.DataFrame,
    *,
    time: Column = "time",
    event: Column | None = None,
    censored: Column | None = None,
    kind: Literal["right", "left", "current", "interval"] = "right",
    time_2: Column | None = None,
    origin: Column | date | None = None,
    over: Columns | None = None,
    on_invalid: Literal["raise", "drop"] = "raise",
) -> pl.DataFrame:
    """The frame with `left` and `right`, from a time and a status in each row.

    Args:
        time: The time of the event, of censoring or of the one inspection. Dates need `origin`.
        event: 1 or true for an event, and 0 or false for none. With `kind="interval"`, a code from 0 to 3.
        censored: In place of `event`, as ADaM's CNSR: 0 for an event, and any positive code for none.
        kind: `"right"`: an event is at `time`, and otherwise after it. `"left"`: an event is at `time`, and
            otherwise before it. `"current"`: an event had happened by `time`, and otherwise comes after it.
            `"interval"`: as in R's `Surv`, 0 is after `time`, 1 at it, 2 by it, and 3 from it to `time_2`.
        time_2: With `kind="interval"`, the right end where the code is 3. Other rows do not use it.
        over: The studies, by which Spark shares out the rows. Each row is converted by itself.

    Returns:
        The frame's rows and columns, then `left` and `right`. An open end is -inf or inf.

    Example:
        >>> adtte = pl.DataFrame({"AVAL": [30, 45], "CNSR": [0, 2]})
        >>> adtte.ic.from_status(time="AVAL", censored="CNSR").select("left", "right").rows()
        [(30.0, 30.0), (45.0, inf)]
    """
    if time_2 is not None and kind != "interval":
        raise InputError("`time_2` is for kind='interval'. Give that, or leave `time_2` out.")
    get_columns(frame.clear(), over=over)
    invalid = InvalidRows()
    code = _read_codes(frame, event, censored, kind, invalid)
    clock, given = Clock(frame, origin, invalid), get_column(frame, time, "time")
    first = clock.read(given, "time", np.nan)
    invalid.add(~np.isfinite(first), "`time` is missing or infinite", [given], "Give each row a finite time.")
    shown, second = [given], np.full(frame.height, np.nan)
    if time_2 is not None:
        ends = unnamed(column := get_column(frame, time_2, "time_2"))
        shown.append(
            pl.select(pl.when(pl.Series(code == _BETWEEN)).then(ends)).to_series().alias(column.name)
        )
        second = clock.read(shown[-1], "time_2", np.nan)
        second = np.where(same_time(first, second), first, second)
    invalid.add(
        (code == _BETWEEN) & ~(second >= first),
        "the code is 3, and `time_2` is missing or below `time`",
        shown,
        "Give the interval's right end as `time_2`.",
    )
    right = np.select([code == _AFTER, code == _BETWEEN], [np.inf, second], first)
    table = frame.hstack(pl.DataFrame({"left": np.where(code == _BEFORE, -np.inf, first), "right": right}))
    valid = invalid.settle(on_invalid)
    return table if valid is None else table.filter(pl.Series(valid))


def _read_codes(
    frame: pl.DataFrame, event: Column | None, censored: Column | None, kind: str, invalid: InvalidRows
) -> Floats:
    """Each row's status as one of R's four codes."""
    if event is not None and censored is None:
        column = get_column(frame, event, "event")
        status = _as_numbers(column, "event")
        if kind == "interval":
            remedy = "Give 0 for after `time`, 1 for at it, 2 for by it, and 3 for between it and `time_2`."
            invalid.add(~np.isin(status, range(4)), "`event` is not 0, 1, 2 or 3", [column], remedy)
            return status
        _refuse_one_and_two(column.name, status)
        remedy = f"Say which values are events, as in event=pl.col({column.name!r}).is_in([...])."
        invalid.add(~np.isin(status, (0, 1)), "`event` is not 0, 1, true or false", [column], remedy)
    elif censored is not None and event is None:
        if kind == "interval":
            raise InputError("With kind='interval', give the codes from 0 to 3 as `event`, not `censored`.")
        column = get_column(frame, censored, "censored")
        reasons = _as_numbers(column, "censored")
        sound = np.isfinite(reasons) & (reasons >= 0) & (reasons == np.floor(reasons))
        remedy = "Give 0 for an event, and a positive code for each reason for censoring."
        invalid.add(~sound, "`censored` is missing, negative or fractional", [column], remedy)
        status = (reasons == 0).astype(np.float64)
    else:
        raise InputError(
            "`from_status` needs one of `event=`, where 1 is an event, and `censored=`, where 0 is."
        )
    return np.where(status == 1, *_MEANINGS[kind][::-1]).astype(np.float64)


def _as_numbers(column: pl.Series, argument: str) -> Floats:
    """NaN for what is no number and no word for true or false."""
    values = unnamed(column)
    if is_text(column):
        values = values.cast(pl.String).str.strip_chars().str.to_lowercase().replace(_WORDS)
    elif not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null)):
        raise InputError(f"`{argument}` must hold codes, but the column {column.name!r} is {column.dtype}.")
    return values.cast(pl.Float64, strict=False).to_numpy()


def _refuse_one_and_two(name: str, status: Floats) -> None:
    """Even with `on_invalid="drop"`, which would drop the events and count the censored as events."""
    if (status == 2).any() and np.isin(status[~np.isnan(status)], (1, 2)).all():
        raise InputError(
            f"`event`: the column {name!r} holds 2 and never 0. If it is coded as R allows, with 1 for "
            f"censored and 2 for an event, write event=pl.col({name!r}) == 2, or in SQL `= 2`."
        )
