"""A trial whose deaths are kept apart from progression, in `exit` and `dead`."""

from __future__ import annotations

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, IntervalOptions
from icpolars.core.invalid import InvalidRows
from icpolars.multistate.illness_death.histories import read_exits


def read_deaths(
    frame: pl.DataFrame,
    exit: Column | None,
    dead: Column | None,
    options: IntervalOptions,
    invalid: InvalidRows,
) -> pl.DataFrame | None:
    """`exit` and `dead` for each row, if the call names one or the frame has both.

    They are found unasked, since the deaths in such a frame would otherwise pass for censoring.
    """
    if exit is None and dead is None and not {"exit", "dead"} <= set(frame.columns):
        return None
    exit, dead = "exit" if exit is None else exit, "dead" if dead is None else dead
    return pl.DataFrame(read_exits(frame, options, exit, dead, None, invalid), ["exit", "dead"], orient="col")


def first_events(histories: pl.DataFrame) -> pl.DataFrame:
    """The intervals of progression or death. A death is an exact time, as by default in `from_visits`."""
    died = pl.col("dead") & (pl.col("right") == np.inf)
    changed = [pl.when(died).then("exit").otherwise(end).alias(end) for end in ("left", "right")]
    if "right_closed" in histories:
        changed.append(pl.col("right_closed") | died)
    return histories.with_columns(changed).drop("exit", "dead")
