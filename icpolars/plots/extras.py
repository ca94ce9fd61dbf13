"""What a survival chart shows on request: bands, numbers at risk, censoring marks and median lines."""

from __future__ import annotations

import math
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.arguments import Numbers
from icpolars.core.arrays import part_of_each
from icpolars.core.errors import InputError
from icpolars.curves.estimate import Estimate, Questions, beyond
from icpolars.curves.limits import Limits
from icpolars.kernels.curves.read import LOWER, SURVIVAL, UPPER
from icpolars.kernels.curves.refit import ENTRY
from icpolars.kernels.types import Floats
from icpolars.plots.steps import Sheet, only
from icpolars.plots.style import GREY, LABEL_WIDTH, Layout, thin

_BAND_CELLS = _MARK_CELLS = 500
_MOST_BAND_ROWS = 1_200
_MOST_TIMES_AT_RISK = 30
_TABLE_TOP, _LINE_HEIGHT = 56, 15  # In pixels, below the time axis.


def band_rows(
    estimate: Estimate, sheet: Sheet, limits: Limits, failure: bool
) -> tuple[pl.DataFrame, pl.Series]:
    """The limits as a step function, which can change only at the rows' ends; and each group's note."""
    offsets, _, ends, *_ = estimate.sample
    start, end = estimate.extent
    own, every = part_of_each(offsets), np.arange(len(estimate), dtype=np.int32)
    group = np.concatenate([own, own, every, every])
    time = np.concatenate([ends[:, LOWER], ends[:, UPPER], start, end])
    inside = (start[group] <= time) & (time <= end[group])
    group, time = group[inside], time[inside]
    with np.errstate(invalid="ignore"):
        share = (time / 2 - start[group] / 2) / (end[group] / 2 - start[group] / 2)
    grid = (
        pl.DataFrame({"group": group, "time": time, "cell": np.floor(np.nan_to_num(share) * _BAND_CELLS)})
        .group_by("group", "cell")
        .min()
        .sort("group", "time")
        .with_columns(next=pl.col("time").shift(-1).over("group"))
        .drop_nulls("next")
    )
    group, stretches = grid["group"].to_numpy().copy(), grid.select("time", "next").to_numpy()
    questions = Questions(SURVIVAL, "linear", group, (stretches / 2).sum(axis=1))
    (_, low, high), notes = limits.find(estimate, questions, np.ones(len(group), np.bool_))
    low, high = (1 - high, 1 - low) if failure else (low, high)
    # Both corners of each stretch, joined by lines: thinned steps would lag behind the curve.
    rows = sheet.rows("band", group.repeat(2), time=stretches.ravel(), low=low.repeat(2), high=high.repeat(2))
    return thin(rows, "time", ["low", "high"], _MOST_BAND_ROWS), sheet.first_notes(group, notes)


def band_layer(layout: Layout, x: alt.X, y: alt.Y) -> Any:
    area = alt.Chart().mark_area(opacity=0.13, clip=True)
    low = y.copy()
    low.shorthand = "low:Q"
    return only("band", area.encode(x, low, alt.Y2("high"), layout.colour()))


def round_times(start: float, end: float) -> Floats:
    """About six round times from `start` to `end`."""
    if not end > start:
        return np.array([start])
    rough = end / 7 - start / 7
    power = 10.0 ** math.floor(math.log10(rough))
    gap = power * next(factor for factor in (1, 2, 5, 10) if factor * power >= rough)
    return np.array(
        [float(f"{gap * k:.15g}") for k in range(math.ceil(start / gap), math.floor(end / gap) + 1)]
    )


def times_at_risk(at_risk: bool | Numbers, drawn: pl.Series) -> Floats:
    if isinstance(at_risk, bool | np.bool_):
        times = drawn.to_numpy()
        return round_times(times.min(), times.max()) if at_risk and len(times) else np.empty(0)
    times = np.unique(np.asarray(at_risk, np.float64))
    if len(times) > _MOST_TIMES_AT_RISK:
        raise InputError(f"`at_risk` has room for {_MOST_TIMES_AT_RISK} times, not {len(times):,}.")
    return times


def at_risk_rows(estimate: Estimate, sheet: Sheet, times: Floats) -> pl.DataFrame:
    """At each time, the subjects who have entered and are known not to have had the event before it."""
    offsets, _, ends, weight, *_ = estimate.sample
    counts = []
    for time in times:
        at = np.array(time)
        waiting = beyond(ends[:, ENTRY], at) if estimate.truncated else np.False_
        counts.append(np.add.reduceat(weight * ~(beyond(at, ends[:, LOWER]) | waiting), offsets[:-1]))
    every = np.arange(len(estimate), dtype=np.int32)
    line = sheet.labels.select(pl.int_range(pl.len()).over("panel")).to_series().to_numpy()
    text = [f"{count:,.0f}" for count in np.concatenate(counts)]
    numbers = sheet.rows(
        "at_risk",
        np.tile(every, len(times)),
        time=np.repeat(times, len(every)),
        line=np.tile(line, len(times)),
        text=text,
    )
    heading = sheet.rows("heading", every[line == 0])
    return pl.concat([numbers, sheet.rows("name", every, line=line), heading], how="diagonal")


def depth_of_table(sheet: Sheet, times: Floats) -> int:
    """How many pixels below the plot there is room, under the time axis and any numbers at risk."""
    lines = int(sheet.labels["panel"].unique_counts().to_numpy().max()) + 2 if len(times) else 0
    return _TABLE_TOP + _LINE_HEIGHT * lines


def at_risk_layers(layout: Layout, x: alt.X) -> list[Any]:
    """Text below the axis, inside the chart, so that it follows the panels and any change of size."""
    below = alt.ExprRef(f"{_TABLE_TOP} + {_LINE_HEIGHT} * (datum.line + 1)")
    base, size = alt.Chart().encode(y=alt.datum(0)), 12 if layout.plain else 11
    heading = base.mark_text(
        align="left", dy=_TABLE_TOP, dx=-8, fontSize=size, fontWeight="bold", text="Known to be at risk"
    )
    names = base.mark_text(align="right", dy=below, dx=-30, fontSize=size, limit=LABEL_WIDTH).encode(
        layout.colour(), text="curve:N"
    )
    return [
        only("heading", heading.encode(x=alt.value(0))),
        only("name", names.encode(x=alt.value(0))),
        only("at_risk", base.mark_text(dy=below, fontSize=size).encode(x, layout.colour(), text="text:N")),
    ]


def censoring_rows(estimate: Estimate, sheet: Sheet) -> pl.DataFrame:
    """A mark on the curve where a subject was last seen free of the event. Near ones are merged."""
    times, (start, end) = estimate.mapped.intervals, estimate.extent
    group, time = estimate.mapped.groups.of_row, times.left
    shown = (times.right == np.inf) & (start[group] <= time) & (time <= end[group])
    group, time = group[shown], time[shown]
    with np.errstate(invalid="ignore"):
        cell = np.floor(_MARK_CELLS * (time / 2 - start[group] / 2) / (end[group] / 2 - start[group] / 2))
    marks = pl.DataFrame({"group": group, "cell": cell, "time": time}).group_by("group", "cell").max()
    marks = marks.sort("group", "time")
    group, time = marks["group"].to_numpy().copy(), marks["time"].to_numpy().copy()
    return sheet.rows("censored", group, time=time, value=estimate.survival_at(group, time))


def censoring_layer(layout: Layout, x: alt.X, y: alt.Y) -> Any:
    marks = alt.Chart().mark_tick(orient="vertical", size=9, thickness=1.2, opacity=1)
    return only("censored", marks.encode(x, y, layout.colour(), tooltip=layout.tooltip(("time", "Censored"))))


def median_rows(estimate: Estimate, sheet: Sheet, medians: Floats) -> pl.DataFrame:
    """The corners of a line from the vertical axis across to each median that is reached, and down."""
    reached = np.flatnonzero(np.isfinite(medians)).astype(np.int32)
    # Each starts at the median before it, for dashes that overlap would run together.
    earlier = pl.col("median").shift(fill_value=estimate.extent[0].min()).over("panel", order_by="median")
    start = sheet.labels[reached].with_columns(median=medians[reached]).select(earlier).to_series()
    time = np.column_stack([start, medians[reached], medians[reached]]).ravel()
    return sheet.rows("median", reached.repeat(3), time=time, value=np.tile([0.5, 0.5, 0.0], len(reached)))


def median_layer(x: alt.X, y: alt.Y) -> Any:
    lines = alt.Chart().mark_line(color=GREY, strokeWidth=1, strokeDash=[4, 3], order=False)
    return only("median", lines.encode(x, y, detail="curve:N"))
