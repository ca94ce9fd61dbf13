"""`impute`: an exact time in place of each interval, for the conventional analyses."""

from __future__ import annotations

from collections.abc import Callable
from typing import Concatenate, Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import Analysis, Arguments, P, Schema
from icpolars.core.arguments import Column, Columns, IntervalOptions
from icpolars.core.columns import get_column, get_columns
from icpolars.core.errors import InputError
from icpolars.core.invalid import InvalidRows
from icpolars.intervals.check import check_intervals, read_ends, same_time
from icpolars.intervals.clock import Clock


class _Rewriting(Analysis[P]):
    """An analysis whose columns take the place of the frame's own of the same names."""

    def schema(self, frame: pl.DataFrame, arguments: Arguments) -> pl.Schema:
        return pl.Schema({**frame.schema, **_columns(frame, arguments)})


def _targets(frame: pl.DataFrame, arguments: Arguments) -> dict[str, str]:
    """The column that each time is written to: the one it came from, or else the argument's name."""
    names = {}
    for argument in ("left", "right") if arguments["entry"] is None else ("left", "right", "entry"):
        column = arguments[argument]
        name = get_column(frame.clear(), column, argument).name
        names[argument] = name if isinstance(column, str) or column.meta.is_column() else argument
    if len(set(names.values())) < len(names):
        raise InputError(f"`impute` writes each time to its own column, but these are the same: {names}.")
    return names


def _columns(frame: pl.DataFrame, arguments: Arguments) -> Schema:
    return dict.fromkeys(_targets(frame, arguments).values(), pl.Float64)


def _rewriting(function: Callable[Concatenate[pl.DataFrame, P], pl.DataFrame]) -> Analysis[P]:
    return _Rewriting(function, _columns, ("over",), "input")


@_rewriting
def impute(
    frame: pl.DataFrame,
    at: Literal["right", "midpoint", "left"] = "right",
    *,
    entry: Column | None = None,
    over: Columns | None = None,
    **options: Unpack[IntervalOptions],
) -> pl.DataFrame:
    """Replace each finite interval by an exact time, as the conventional analysis of a trial does.

    The result suits `logrank(method="hypergeometric")` and `cox(likelihood="partial")`. It pretends to know
    more than the visits saw, and is biased where the arms' visits differ.

    Args:
        at: `"right"`, the visit that found the event; `"midpoint"`; or `"left"`, the last visit before it.
            A left-censored interval is taken to start at time 0.
        entry: Left truncation. An interval that starts earlier is first cut to it.
        over: The studies, for SQL and Spark. Each row is imputed by itself.

    Returns:
        The frame, with `left` and `right` equal wherever there was an event, and a `right` of inf elsewhere.
        They and any `entry` keep their names and become floats: with `origin`, days since it.

    Example:
        >>> bcos = ic.datasets.load("bcos")
        >>> bcos.ic.impute(at="midpoint").select("left", "right").head(3).rows()
        [(45.0, inf), (8.0, 8.0), (3.5, 3.5)]
    """
    get_columns(frame.clear(), over=over)
    names = _targets(frame, {**options, "entry": entry})
    invalid = InvalidRows()
    clock = Clock(frame, options["origin"], invalid)
    shown = [get_column(frame, options["left"], "left"), get_column(frame, options["right"], "right")]
    left, right = read_ends(clock, shown, ("left", "right"), invalid)
    entered = np.full(frame.height, -np.inf)
    if entry is not None:
        shown.append(get_column(frame, entry, "entry"))
        entered = np.fmax(clock.read(shown[-1], "entry", -np.inf), -np.inf)
    start = np.maximum(left, entered)
    vague = (start < right) & (right < np.inf)
    if at != "right":
        invalid.add(
            vague & (start == -np.inf) & (right <= 0),
            "the event came by time 0, and its interval has no start",
            shown,
            "Give it a `left`, or use at='right'.",
        )
    start = np.where(start == -np.inf, 0.0, start)
    if at == "left":
        invalid.add(
            vague & same_time(start, entered),
            "at='left' would put the event at the entry, before the subject is at risk",
            shown,
            "Use at='midpoint' or at='right'.",
        )
    valid = check_intervals(frame, options, invalid, entry=entry).rows.valid
    with np.errstate(invalid="ignore"):
        time = {"right": right, "midpoint": start / 2 + right / 2, "left": start}[at]
    times = {
        "left": np.where(vague, time, left),
        "right": np.where(vague, time, right),
        "entry": np.where(entered > -np.inf, entered, np.nan),
    }
    table = frame.with_columns(pl.Series(name, times[own], nan_to_null=True) for own, name in names.items())
    return table if valid is None else table.filter(pl.Series(valid))
