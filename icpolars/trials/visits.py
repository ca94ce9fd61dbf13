"""`from_visits`: a table of assessments to one interval for each subject."""

from __future__ import annotations

import math
from datetime import date
from typing import Literal

import polars as pl

from icpolars.core.analysis import Arguments, Schema, analysis
from icpolars.core.arguments import Column, Columns, Number, Positive
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError, warn
from icpolars.trials.assessments import Assessments, check_visits, is_later, may_be_later
from icpolars.trials.exits import DEAD, exit_time, last_assessed
from icpolars.trials.spans import CUTOFF, DEATH, LAST_ALIVE, ORIGIN, TIME, earlier

# What `_bracket` finds for a subject.
_seen, _seen_day, _onset_day = pl.col("seen"), pl.col("seen_day"), pl.col("onset_day")
_clear, _clear_high, _clear_alive = pl.col("clear"), pl.col("clear_high"), pl.col("clear_alive")
_TOO_SHORT = (
    "death_as='interval' makes survival look too short, since an interval that ends at a death depends on "
    "the event. To allow for progression that a death hid, use death_as='separate' with `illness_death`."
)


def _columns(frame: pl.DataFrame, arguments: Arguments) -> Schema:
    ends = ["left", "right", *(["start_left", "start_right"] if arguments["start_event"] is not None else [])]
    ours = {**dict.fromkeys(ends, pl.Float64), "reason": pl.String}
    if arguments["death_as"] == "separate" or arguments["last_alive"] is not None:
        ours |= {"exit": pl.Float64, "dead": pl.Boolean}
    get_columns(frame, **{argument: arguments[argument] for argument in ("over", "subject", "keep")})
    kept = get_columns(frame, keep=arguments["keep"]).schema
    for name in kept.keys() & ours.keys():
        raise InputError(
            f"`from_visits` gives a column {name!r}, so it cannot keep yours of that name. "
            f"Keep `pl.col({name!r}).alias({name + '_'!r})` instead."
        )
    return {**kept, **ours}


@analysis(_columns, keys=("over", "subject"), rows="one", positional=("subject", "time", "event"))
def from_visits(
    frame: pl.DataFrame,
    *,
    subject: Columns | None = "subject",
    time: Column = "time",
    event: Column = "event",
    origin: Column | date | None = None,
    death: Column | None = None,
    death_as: Literal["exact", "interval", "separate"] = "exact",
    last_alive: Column | None = None,
    keep: Columns = (),
    start_event: Column | None = None,
    max_gap: Positive | None = None,
    cutoff: Column | date | Number | None = None,
    over: Columns | None = None,
    on_invalid: Literal["raise", "drop"] = "raise",
) -> pl.DataFrame:
    """One interval for each subject, from a row for each assessment.

    `right` is the first event, and `left` the last clear assessment on an earlier day, or 0. With no event
    the subject is right-censored at the last clear assessment. Rows may be in any order, and repeated.
    A partial date such as `2014-03` widens the interval.

    Args:
        subject: The column or columns that identify a subject. None: each group of `over` is a subject.
        time: When the assessment was made: numbers, durations, Dates, Datetimes or ISO 8601 text.
        event: True if the event had happened, false if not, and null if that could not be evaluated.
        origin: Where time starts: a column, or one date. Dates need one, and become days since then.
        death: The time of death, null for none. It is the event if no other came before it.
        death_as: `"exact"` takes such a death as an exact time (Pan, Cai and Wang, 2020). `"separate"`
            keeps every death apart from the event, for `illness_death`. `"interval"` puts the event between
            the last clear assessment and the death, with a warning: that makes survival look too short.
        last_alive: With `"separate"`, the last time that the subject was known to be alive. Without it the
            living exit at their last assessment, which overstates the hazard of death.
        keep: Columns with one value for each subject, such as the arm, to carry into the result.
        start_event: Like `event`, for an earlier event such as a response. Assessments after the event
            do not count towards it.
        max_gap: Censor at the last clear assessment if the event or death comes more than this after it.
        cutoff: Ignore what came later: a date, a number, or a column with null for no cutoff. With dates,
            a number is days since the origin.
        on_invalid: `"raise"`, or `"drop"` to leave out each subject who has an invalid row, with a warning.

    Returns:
        A row for each subject: the keys, the `keep` columns, `left`, `right` (inf when right-censored),
        `start_left` and `start_right` if there is a `start_event`, and the `reason` for the interval.
        With `"separate"`, also `exit` (the death, or the last time known alive) and `dead`.

    Example:
        >>> visits = pl.DataFrame({"subject": [1, 1, 2], "time": [42, 84, 40], "event": [False, True, False]})
        >>> visits.ic.from_visits().rows()
        [(1, 42.0, 84.0, 'event'), (2, 40.0, inf, 'censored, no event')]
    """
    if death is None and death_as != "exact":
        raise InputError("`death_as` says how to treat deaths, so it needs `death=`.")
    separate = death_as == "separate"
    if last_alive is not None and not separate:
        raise InputError("`last_alive` gives the living their `exit`, so it needs death_as='separate'.")
    if max_gap is not None and separate:
        raise InputError("Leave `max_gap` out with death_as='separate': `illness_death` allows for gaps.")
    flags = {"event": event} if start_event is None else {"event": event, "start_event": start_event}
    checked = check_visits(
        frame,
        get_columns(frame, over=over),
        get_columns(frame, subject=subject),
        get_columns(frame, keep=keep),
        {ORIGIN: origin, TIME: time, DEATH: death, LAST_ALIVE: last_alive, CUTOFF: cutoff},
        flags,
        on_invalid,
        exits=separate,
    )
    rows = checked.rows
    if death is not None and checked.unit != 1:
        rows = _end_by_death(rows)
    found = _with_outcome(
        _bracket(checked.subjects, rows, "event", cutoff is not None), max_gap, checked.unit
    )
    ends, partial = _ends(death_as, checked.unit), _is_partial(death_as)
    if start_event is not None:
        *start, widened = _start_ends(checked, rows, found, cutoff is not None)
        ends, partial = [*ends, *map(pl.lit, start)], partial | pl.lit(widened)
    columns = [*ends, _reason(partial).alias("reason")]
    if separate:
        assessed = _gathered(checked.subjects, rows, assessed=last_assessed(list(flags)))["assessed"]
        last = pl.max_horizontal(exit_time(pl.lit(assessed), checked.unit), _clear, _seen, ORIGIN.low)
        columns += [_elapsed(last, last, checked.unit)[1].alias("exit"), DEAD.alias("dead")]
    table = found.select(columns).collect()
    if death_as == "interval" and table["reason"].str.starts_with("death").any():
        warn(f"`from_visits`: {_TOO_SHORT}")
    return pl.DataFrame([*checked.labels, *table])


def _end_by_death(rows: pl.LazyFrame) -> pl.LazyFrame:
    """A visit with a partial date was made no later than the death."""
    runs_past = pl.when(DEATH.last_day < TIME.last_day, TIME.first_day <= DEATH.last_day)
    return rows.with_columns(
        time_high=runs_past.then(DEATH.high).otherwise(TIME.high),
        time_last_day=runs_past.then(DEATH.last_day).otherwise(TIME.last_day),
    )


def _bracket(subjects: pl.DataFrame, rows: pl.LazyFrame, flag: str, has_cutoff: bool) -> pl.DataFrame:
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
        found = _gathered(subjects, rows.filter(late), cut=pl.len() > 0, maybe_cut=(~is_later(TIME)).any())
        # An event that may have come after the cutoff does not count, but still casts doubt on clear visits.
        rows = rows.filter(~is_later(TIME), pl.col(flag) | ~late)
        seen, seen_day = pl.when(~late).then(seen), pl.when(~late).then(seen_day)
    else:
        found = subjects.with_columns(cut=False, maybe_cut=False)
    found = _gathered(
        found, rows.filter(flag), seen=seen.min(), seen_day=seen_day.min(), onset_day=TIME.first_day.min()
    )
    # Days settle the order. Times are compared too, as days in two time zones can disagree with them.
    before = _onset_day.is_null() | (earlier(TIME.last_day, _onset_day) & (TIME.low < _seen).fill_null(True))
    clears = (
        rows.filter(~pl.col(flag))
        .with_columns(_spread(found, _seen, _seen_day, _onset_day))
        .select(
            "subject",
            TIME.low,
            TIME.high,
            before=before,
            alive=_seen.is_null() & earlier(TIME.first_day, DEATH.last_day) & (TIME.low < DEATH.high),
            overlaps=~before & ~earlier(_seen_day, TIME.first_day),
            partial=TIME.is_partial,
            same_day=~TIME.is_partial & (_seen_day == _onset_day),
        )
        .collect()
        .lazy()
    )
    found = _gathered(found, clears.filter("before"), clear=TIME.low.max())
    found = _gathered(found, clears.filter("before", "partial"), clear_high=TIME.high.max())
    found = _gathered(found, clears.filter("alive"), clear_alive=TIME.low.max())
    return _gathered(
        found, clears.filter("overlaps"), same_day=pl.col("same_day").any(), unordered=pl.col("partial").any()
    )


# A subject's number is its place among the subjects, so these two need no join.
def _gathered(subjects: pl.DataFrame, rows: pl.LazyFrame, **aggregates: pl.Expr) -> pl.DataFrame:
    """`subjects` with `aggregates` of their `rows`, which are null for a subject with none."""
    place, *columns = rows.group_by("subject").agg(**aggregates).collect()
    return subjects.hstack([column.clear(subjects.height).scatter(place, column) for column in columns])


def _spread(subjects: pl.DataFrame, *columns: pl.Expr) -> list[pl.Expr]:
    """Columns of `subjects` on the row of each visit."""
    return [pl.lit(column).gather(pl.col("subject")) for column in subjects.select(columns)]


def _with_outcome(found: pl.DataFrame, max_gap: float | None, unit: float) -> pl.LazyFrame:
    """Adds `died`, whether the event is a death, `end`, when it surely had come, and `after_gap`."""
    died = _seen.is_null() & DEATH.high.is_not_null() & ~may_be_later(DEATH)
    end = pl.when(died).then(DEATH.high).otherwise(_seen)
    after_gap = pl.lit(False)
    if max_gap is not None:
        after_gap = earlier(pl.max_horizontal(_clear, ORIGIN.low) + max_gap * unit, end)
    return found.lazy().with_columns(died=died, end=end, after_gap=after_gap)


def _elapsed(left: pl.Expr, right: pl.Expr, unit: float) -> tuple[pl.Expr, pl.Expr]:
    """The widest interval since the origin. Null ends become 0 and inf."""

    def in_days(ticks: pl.Expr) -> pl.Expr:
        # By a column, since Polars would multiply by a constant's inverse and so miss whole days.
        return ticks / (ORIGIN.low * 0 + unit)

    return (
        in_days(left - ORIGIN.high).clip(lower_bound=0).fill_null(0),
        in_days(right - ORIGIN.low).fill_null(math.inf),
    )


def _ends(death_as: str, unit: float) -> list[pl.Expr]:
    if death_as == "separate":
        left, right = _elapsed(_clear, _seen, unit)
        return [left.alias("left"), right.alias("right")]
    at_death = _clear_alive
    if death_as == "exact":
        # The left end is open, so a death in March lies after the last day of February.
        widened = pl.max_horizontal(DEATH.low - unit, _clear_alive)
        at_death = pl.when(DEATH.is_partial | ORIGIN.is_partial).then(widened).otherwise(DEATH.low)
    counts = ~pl.col("after_gap")
    left = pl.when(counts, "died").then(at_death).otherwise(_clear)
    left, right = _elapsed(left, pl.when(counts).then("end"), unit)
    return [left.alias("left"), right.alias("right")]


def _reason(partial: pl.Expr) -> pl.Expr:
    died, after_gap, ended = pl.col("died"), pl.col("after_gap"), pl.col("end").is_not_null()
    reasons = {
        "censored, death after a gap": after_gap & died,
        "censored, event after a gap": after_gap,
        "death": died,
        "event, same day as a clear assessment": ended & pl.col("same_day"),
        "event": ended,
        "censored, cutoff": pl.col("cut") | DEATH.high.is_not_null(),
        "censored, no event": _clear.is_not_null(),
        "censored, no usable assessment": pl.lit(True),
    }
    reason = pl.coalesce(pl.when(holds).then(pl.lit(words)) for words, holds in reasons.items())
    return pl.when(partial).then(reason + "; partial date").otherwise(reason)


def _is_widened(uses_clear: pl.Expr, ended: pl.Expr) -> pl.Expr:
    """Whether the partial date of an assessment widened what `_bracket` found. Null: no."""
    return pl.any_horizontal(
        uses_clear & (_clear_high > _clear),
        _seen_day != _onset_day,
        pl.col("unordered"),
        ~ended & pl.col("maybe_cut"),
    )


def _is_partial(death_as: str) -> pl.Expr:
    died, ended = pl.col("died"), pl.col("end").is_not_null()
    uses_clear = ~died | pl.col("after_gap") | DEATH.is_partial | (death_as != "exact")
    return pl.any_horizontal(
        ORIGIN.is_partial,
        _is_widened(uses_clear, ended),
        died & DEATH.is_partial,
        ~ended & DEATH.high.is_not_null() & ~is_later(DEATH),
    )


def _start_ends(
    checked: Assessments, rows: pl.LazyFrame, found: pl.LazyFrame, has_cutoff: bool
) -> pl.DataFrame:
    """The start event's interval, from the assessments up to the event, or up to censoring for a gap.

    A third column says whether a partial date had a part in it.
    """
    followed = (
        pl.when("after_gap")
        .then(TIME.low <= pl.max_horizontal(_clear, ORIGIN.low))
        .otherwise(~earlier(_seen_day, TIME.first_day))
    )
    facts = found.select("after_gap", _clear, _seen, _seen_day).collect()
    rows = rows.with_columns(_spread(facts, pl.all())).filter(followed)
    start = _bracket(checked.subjects, rows, "start_event", has_cutoff)
    # A start that counts came by the event, whatever later days its partial date allows.
    event, event_day = (pl.lit(column) for column in facts.select(_seen, _seen_day))
    runs_past = earlier(event_day, _seen_day) & ~pl.lit(facts["after_gap"])
    left, right = _elapsed(_clear, pl.when(runs_past).then(event).otherwise(_seen), checked.unit)
    widened = _is_widened(pl.lit(True), _seen.is_not_null())
    return start.select(start_left=left, start_right=right, widened=widened)
