"""From a table of measurements to start and stop rows."""

from __future__ import annotations

from datetime import date
from typing import Literal

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns
from icpolars.core.columns import find_name, get_column, unnamed
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.intervals.clock import Clock
from icpolars.models.varying.options import Names, listed
from icpolars.models.varying.read import in_time_order, later, subject_keys


@analysis({"start": pl.Float64, "stop": pl.Float64}, rows="input", positional=("subject", "time"))
def carry_forward(
    frame: pl.DataFrame,
    *,
    subject: Columns,
    time: Column,
    values: Names | None = None,
    over: Columns | None = None,
    origin: Column | date | None = None,
    on_invalid: Literal["raise", "drop"] = "raise",
) -> pl.DataFrame:
    """Turn measurements into the start and stop rows that `cox` and `piecewise` take.

    A value holds from its own time until the subject's next, and the last holds for ever. None is carried
    back, so the value found at the visit that found an event plays no part in that event.

    Args:
        subject: The columns that say whose measurement each row is.
        time: When it was made. One at or before time 0, such as at screening, gives the value at the start.
        values: The names of the columns in which a missing value becomes the subject's last known one. By
            default, all of them. In SQL, fill them beforehand with `last_value(x IGNORE NULLS)`.
        origin: If `time` holds dates: a column or one date. Time is days since then.

    Returns:
        The frame in its own order, with `start` and `stop`, which is null in a subject's last row.

    Example:
        >>> labs = pl.DataFrame({"id": 1, "day": [0, 30, 90], "albumin": [4.1, None, 3.2]})
        >>> labs.ic.carry_forward(subject="id", time="day").select("albumin", "start", "stop").rows()
        [(4.1, 0.0, 30.0), (4.1, 30.0, 90.0), (3.2, 90.0, None)]
    """
    invalid = InvalidRows()
    filled = [find_name(name, frame.columns, "values") for name in listed(values)] or frame.columns
    keys, column = subject_keys(frame, over, subject, invalid), get_column(frame, time, "time")
    start = Clock(frame, origin, invalid).read(column, "time", np.nan)
    invalid.add(~np.isfinite(start), "`time` is missing or infinite", [*keys, column], "Fill it in.")
    who = Groups.of(keys, frame.height).of_row
    order = np.arange(frame.height)[in_time_order(who, start)]
    twice, repeated = (
        (np.diff(who[order]) == 0) & ~later(start[order][1:], start[order][:-1]),
        np.zeros(len(who), np.bool_),
    )
    twice &= np.isfinite(start[order][1:])
    repeated[order[1:][twice]] = repeated[order[:-1][twice]] = True
    remedy = "Give one row for each subject and time, with a column for each thing that is measured."
    invalid.add(repeated, "a subject is measured twice at one time", [*keys, column], remedy)
    if (valid := invalid.settle(on_invalid)) is not None:
        order = order[valid[order]]

    # In this order, each row takes its values from the latest that has one, within its subject.
    places, first, back = np.arange(len(order)), np.diff(who[order], prepend=-1) != 0, np.argsort(order)
    columns = []
    for own in frame:
        source = order
        if own.name in filled and (own.has_nulls() or own.dtype.is_float()):
            known = (
                unnamed(own).is_not_nan().fill_null(False)
                if own.dtype.is_float()
                else unnamed(own).is_not_null()
            )
            source = order[np.maximum.accumulate(np.where(known.to_numpy()[order] | first, places, 0))]
        columns.append(own[source[back]])
    stop = np.where(np.roll(first, -1), np.nan, np.roll(start[order], -1))
    return pl.DataFrame(
        [*columns, pl.Series("start", start[order][back]), pl.Series("stop", stop[back], nan_to_null=True)]
    )
