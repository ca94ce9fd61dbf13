"""A table of visits as it would be if only the scheduled ones had been made."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from icpolars.core.arguments import Numbers
from icpolars.core.errors import InputError, warn
from icpolars.kernels.types import Floats
from icpolars.trials.assessments import WINDOW, is_later
from icpolars.trials.bracket import gathered
from icpolars.trials.spans import DEATH, LAST_ALIVE, ORIGIN, TIME, earlier

_OFF = pl.col("off_schedule")
_ROUNDING = 1e-9  # Of the time between visits.


@dataclass(frozen=True)
class Plan:
    """The time between visits (no dimensions), or their sorted times (one dimension)."""

    times: Floats

    @classmethod
    def of(cls, schedule: Numbers) -> Plan:
        times = np.asarray(schedule, np.float64)
        if times.min() < 0 or times.max() == 0:
            raise InputError("`schedule` counts from the origin, so its times must be above 0.")
        return cls(np.unique(times[times > 0]) if times.ndim else times)

    def next_from(self, time: Floats) -> Floats:
        """The first planned time at or after each, or inf."""
        if not self.times.ndim:
            return np.multiply(self.times, np.maximum(np.ceil(time / self.times - _ROUNDING), 1.0))
        return np.append(self.times, np.inf)[np.searchsorted(self.times * (1 + _ROUNDING), time)]


def only_scheduled(rows: pl.LazyFrame, flags: list[str], plan: Plan, unit: float) -> pl.LazyFrame:
    """`Assessments.rows` with the answers of unscheduled visits taken out, and columns for `unscheduled`.

    Scans stop at an event, so to forget one would censor just those who had it. It is kept instead for the
    next planned time, when it would have been found, unless the subject's follow-up had ended by then.
    """
    table = rows.collect()
    low, high, window = (
        column.to_numpy()
        for column in table.select(
            low=(TIME.low - ORIGIN.high) / unit, high=(TIME.high - ORIGIN.low) / unit, window=pl.col(WINDOW)
        )
    )
    # A partial date is on schedule only if all of it is.
    in_window = plan.next_from(high - window) <= (low + window) * (1 + _ROUNDING)
    marked = table.lazy().with_columns(
        in_window=pl.Series(in_window),
        is_baseline=pl.Series(high <= window),
        due=ORIGIN.low + pl.Series(plan.next_from(high)) * unit,
    )
    due, found = pl.col("due"), pl.any_horizontal(pl.col(flags)).fill_null(False)
    answered = pl.any_horizontal(pl.col(flags).is_not_null())
    marked = marked.with_columns(
        off_schedule=answered & ~pl.col("in_window") & (found | ~pl.col("is_baseline")) & ~is_later(TIME),
        was_event=pl.col("event"),
        was_on=TIME.first_day,
        follows=answered & ~pl.col("is_baseline") & ~is_later(TIME),
        due_day=due if unit == 1 else TIME.last_day + ((due - TIME.high) / unit).round(),
    )
    day = pl.col("due_day")
    is_held = due.is_finite() & ~earlier(pl.coalesce(DEATH.high, LAST_ALIVE.high), due)
    answers = {}
    for flag in flags:
        # A clear visit after the event counts for nothing, even if the event now comes after it.
        found_on = TIME.first_day.filter(_OFF & pl.col(flag)).min().over("subject")
        counts = pl.when(flag).then(~_OFF | is_held).otherwise(~_OFF & ~earlier(found_on, TIME.first_day))
        answers[flag] = pl.when(counts).then(flag)
    moved = _OFF & found & is_held
    times = zip(TIME.names, (due, due, day, day), strict=True)
    return (
        marked.with_columns(
            **answers, **{name: pl.when(moved).then(new).otherwise(name) for name, new in times}
        )
        .collect()
        .lazy()
    )


def unscheduled(table: pl.DataFrame, subjects: pl.DataFrame, rows: pl.LazyFrame) -> pl.DataFrame:
    """The subjects' intervals with a count of what `only_scheduled` did, and a word in `reason`."""
    first = pl.col("was_event") & (pl.col("was_on") == pl.col("was_on").filter("was_event").min())
    found = gathered(subjects, rows, off=_OFF.sum(), made=pl.sum("follows"), first=(first & _OFF).any())
    off, made = int(found["off"].sum()), int(found["made"].sum())
    if 2 * off > made:
        warn(
            f"`from_visits`: {off:,} of {made:,} assessments are off the `schedule`. Check that it and "
            "`window` are in the unit of the times, which is days for dates."
        )
    said = pl.when(pl.lit(found["first"])).then(pl.col("reason") + "; found off schedule")
    return table.with_columns(reason=said.otherwise("reason"), unscheduled=found["off"].cast(pl.Int64))
