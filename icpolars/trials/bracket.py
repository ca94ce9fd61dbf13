"""The two assessments between which each subject's event lies."""

from __future__ import annotations

import polars as pl

from icpolars.trials.assessments import is_later, may_be_later
from icpolars.trials.spans import DEATH, TIME, earlier

# What `bracket` finds for a subject.
SEEN, SEEN_DAY, ONSET_DAY = pl.col("seen"), pl.col("seen_day"), pl.col("onset_day")
CLEAR, CLEAR_HIGH, CLEAR_ALIVE = pl.col("clear"), pl.col("clear_high"), pl.col("clear_alive")


def bracket(subjects: pl.DataFrame, rows: pl.LazyFrame, flag: str, has_cutoff: bool) -> pl.DataFrame:
    """`subjects` with the first assessment at which `flag` is true, and the last clear one before it.

    Returns:
        `seen` and `seen_day`, by when the event was surely seen; `onset_day`, the first day on which it may
        have been; `clear`, the last time known to be clear; `clear_high`, the latest that a partial clear
        date can be; `clear_alive`, as `clear` but before the day of death; `same_day` and `unordered`,
        whether a clear assessment was passed over for sharing the event's day, or perhaps doing so; `cut`
        and `maybe_cut`, whether the cutoff took an assessment, and one that may have come before it.
    """
    rows, late = rows.filter(pl.col(flag).is_not_null()), may_be_later(TIME)
    seen, seen_day = TIME.high, TIME.last_day
    if has_cutoff:
        found = gathered(subjects, rows.filter(late), cut=pl.len() > 0, maybe_cut=(~is_later(TIME)).any())
        # An event that may have come after the cutoff does not count, but still casts doubt on clear visits.
        rows = rows.filter(~is_later(TIME), pl.col(flag) | ~late)
        seen, seen_day = pl.when(~late).then(seen), pl.when(~late).then(seen_day)
    else:
        found = subjects.with_columns(cut=False, maybe_cut=False)
    found = gathered(
        found, rows.filter(flag), seen=seen.min(), seen_day=seen_day.min(), onset_day=TIME.first_day.min()
    )
    # Days settle the order. Times are compared too, as days in two time zones can disagree with them.
    before = ONSET_DAY.is_null() | (earlier(TIME.last_day, ONSET_DAY) & (TIME.low < SEEN).fill_null(True))
    clears = (
        rows.filter(~pl.col(flag))
        .with_columns(spread(found, SEEN, SEEN_DAY, ONSET_DAY))
        .select(
            "subject",
            TIME.low,
            TIME.high,
            before=before,
            alive=SEEN.is_null() & earlier(TIME.first_day, DEATH.last_day) & (TIME.low < DEATH.high),
            overlaps=~before & ~earlier(SEEN_DAY, TIME.first_day),
            partial=TIME.is_partial,
            same_day=~TIME.is_partial & (SEEN_DAY == ONSET_DAY),
        )
        .collect()
        .lazy()
    )
    found = gathered(found, clears.filter("before"), clear=TIME.low.max())
    found = gathered(found, clears.filter("before", "partial"), clear_high=TIME.high.max())
    found = gathered(found, clears.filter("alive"), clear_alive=TIME.low.max())
    return gathered(
        found, clears.filter("overlaps"), same_day=pl.col("same_day").any(), unordered=pl.col("partial").any()
    )


# A subject's number is its place among the subjects, so these two need no join.
def gathered(subjects: pl.DataFrame, rows: pl.LazyFrame, **aggregates: pl.Expr) -> pl.DataFrame:
    """`subjects` with `aggregates` of their `rows`, which are null for a subject with none."""
    place, *columns = rows.group_by("subject").agg(**aggregates).collect()
    return subjects.hstack([column.clear(subjects.height).scatter(place, column) for column in columns])


def spread(subjects: pl.DataFrame, *columns: pl.Expr) -> list[pl.Expr]:
    """Columns of `subjects` on the row of each visit."""
    return [pl.lit(column).gather(pl.col("subject")) for column in subjects.select(columns)]
