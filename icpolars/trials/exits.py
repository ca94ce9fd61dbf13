"""When each subject left follow-up, dead or alive, for a model that keeps death apart from the event."""

from __future__ import annotations

import polars as pl

from icpolars.trials.assessments import is_later
from icpolars.trials.spans import CUTOFF, DEATH, LAST_ALIVE, ORIGIN, TIME

DEAD = DEATH.high.is_not_null() & ~is_later(DEATH)


def last_assessed(flags: list[str]) -> pl.Expr:
    """An aggregate of a subject's visits. One with no answer may not have been held, so it shows nothing."""
    return TIME.low.filter(pl.any_horizontal(pl.col(flags).is_not_null())).max()


def exit_time(assessed: pl.Expr, unit: float) -> pl.Expr:
    """The death, or else the last time known alive up to the cutoff, on the clock of the spans."""
    cutoff = pl.coalesce(CUTOFF.low, ORIGIN.low + (CUTOFF.first_day - ORIGIN.first_day) * unit)
    alive = pl.max_horizontal(ORIGIN.low, assessed, LAST_ALIVE.low, DEATH.low)
    return pl.when(DEAD).then(DEATH.low).otherwise(pl.min_horizontal(alive, cutoff))
