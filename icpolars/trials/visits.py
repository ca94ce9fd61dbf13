"""`from_visits`: a table of assessments to one interval for each subject."""

from __future__ import annotations

import math
from datetime import date
from typing import Literal

import polars as pl

from icpolars.core.analysis import Arguments, Schema, analysis
from icpolars.core.arguments import Column, Columns, NonNegative, Number, Numbers, Positive
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError, warn
from icpolars.trials.assessments import Assessments, check_visits, is_later, may_be_later
from icpolars.trials.bracket import (
    CLEAR,
    CLEAR_ALIVE,
    CLEAR_HIGH,
    ONSET_DAY,
    SEEN,
    SEEN_DAY,
    bracket,
    gathered,
    spread,
)
from icpolars.trials.exits import DEAD, exit_time, last_assessed
from icpolars.trials.scheduled import Plan, only_scheduled, unscheduled
from icpolars.trials.spans import CUTOFF, DEATH, LAST_ALIVE, ORIGIN, TIME, earlier

_TOO_SHORT = (
    "death_as='interval' makes survival look too short, since an interval that ends at a death depends on "
    "the event. To allow for progression that a death hid, use death_as='separate' with `illness_death`."
)


def _columns(frame: pl.DataFrame, arguments: Arguments) -> Schema:
    ends = ["left", "right", *(["start_left", "start_right"] if arguments["start_event"] is not None else [])]
    ours = {**dict.fromkeys(ends, pl.Float64), "reason": pl.String}
    if arguments["death_as"] == "separate" or arguments["last_alive"] is not None:
        ours |= {"exit": pl.Float64, "dead": pl.Boolean}
    if arguments["window"] is not None:
        ours["unscheduled"] = pl.Int64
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
    schedule: Numbers | None = None,
    window: Column | NonNegative | None = None,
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
        schedule: Keep only the scheduled assessments. It is the time between them, or a list of their
            times since the origin. An event that was found at another time counts from the next of them.
        window: With `schedule`, how early or late a scheduled assessment may be: a number, or a column.
        on_invalid: `"raise"`, or `"drop"` to leave out each subject who has an invalid row, with a warning.

    Returns:
        A row for each subject: the keys, the `keep` columns, `left`, `right` (inf when right-censored),
        `start_left` and `start_right` if there is a `start_event`, and the `reason` for the interval.
        With `"separate"`, also `exit` (the death, or the last time known alive) and `dead`.
        With `schedule`, `unscheduled` counts the subject's assessments that were set aside or moved.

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
    if (schedule is None) != (window is None):
        raise InputError(
            "`schedule` and `window` go together: the planned times, and how far from them is on time."
        )
    plan = None if schedule is None else Plan.of(schedule)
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
        window=window,
    )
    rows = checked.rows
    if death is not None and checked.unit != 1:
        rows = _end_by_death(rows)
    made = rows
    if plan is not None:
        rows = only_scheduled(rows, list(flags), plan, checked.unit)
    found = _with_outcome(bracket(checked.subjects, rows, "event", cutoff is not None), max_gap, checked.unit)
    ends, partial = _ends(death_as, checked.unit), _is_partial(death_as)
    if start_event is not None:
        *start, widened = _start_ends(checked, rows, found, cutoff is not None)
        ends, partial = [*ends, *map(pl.lit, start)], partial | pl.lit(widened)
    columns = [*ends, _reason(partial).alias("reason")]
    if separate:
        assessed = gathered(checked.subjects, made, assessed=last_assessed(list(flags)))["assessed"]
        last = pl.max_horizontal(exit_time(pl.lit(assessed), checked.unit), CLEAR, SEEN, ORIGIN.low)
        columns += [_elapsed(last, last, checked.unit)[1].alias("exit"), DEAD.alias("dead")]
    table = found.select(columns).collect()
    if plan is not None:
        table = unscheduled(table, checked.subjects, rows)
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


def _with_outcome(found: pl.DataFrame, max_gap: float | None, unit: float) -> pl.LazyFrame:
    """Adds `died`, whether the event is a death, `end`, when it surely had come, and `after_gap`."""
    died = SEEN.is_null() & DEATH.high.is_not_null() & ~may_be_later(DEATH)
    end = pl.when(died).then(DEATH.high).otherwise(SEEN)
    after_gap = pl.lit(False)
    if max_gap is not None:
        after_gap = earlier(pl.max_horizontal(CLEAR, ORIGIN.low) + max_gap * unit, end)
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
        left, right = _elapsed(CLEAR, SEEN, unit)
        return [left.alias("left"), right.alias("right")]
    at_death = CLEAR_ALIVE
    if death_as == "exact":
        # The left end is open, so a death in March lies after the last day of February.
        widened = pl.max_horizontal(DEATH.low - unit, CLEAR_ALIVE)
        at_death = pl.when(DEATH.is_partial | ORIGIN.is_partial).then(widened).otherwise(DEATH.low)
    counts = ~pl.col("after_gap")
    left = pl.when(counts, "died").then(at_death).otherwise(CLEAR)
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
        "censored, no event": CLEAR.is_not_null(),
        "censored, no usable assessment": pl.lit(True),
    }
    reason = pl.coalesce(pl.when(holds).then(pl.lit(words)) for words, holds in reasons.items())
    return pl.when(partial).then(reason + "; partial date").otherwise(reason)


def _is_widened(uses_clear: pl.Expr, ended: pl.Expr) -> pl.Expr:
    """Whether the partial date of an assessment widened what `bracket` found. Null: no."""
    return pl.any_horizontal(
        uses_clear & (CLEAR_HIGH > CLEAR),
        SEEN_DAY != ONSET_DAY,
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
        .then(TIME.low <= pl.max_horizontal(CLEAR, ORIGIN.low))
        .otherwise(~earlier(SEEN_DAY, TIME.first_day))
    )
    facts = found.select("after_gap", CLEAR, SEEN, SEEN_DAY).collect()
    rows = rows.with_columns(spread(facts, pl.all())).filter(followed)
    start = bracket(checked.subjects, rows, "start_event", has_cutoff)
    # A start that counts came by the event, whatever later days its partial date allows.
    event, event_day = (pl.lit(column) for column in facts.select(SEEN, SEEN_DAY))
    runs_past = earlier(event_day, SEEN_DAY) & ~pl.lit(facts["after_gap"])
    left, right = _elapsed(CLEAR, pl.when(runs_past).then(event).otherwise(SEEN), checked.unit)
    widened = _is_widened(pl.lit(True), SEEN.is_not_null())
    return start.select(start_left=left, start_right=right, widened=widened)
