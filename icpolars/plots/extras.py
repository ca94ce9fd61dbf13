"""What a survival chart shows on request: confidence bands, a p-value and the numbers at risk."""

from __future__ import annotations

import math
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.arrays import part_of_each
from icpolars.curves.estimate import Estimate, Questions, beyond
from icpolars.curves.limits import Limits
from icpolars.kernels.curves.read import LOWER, SURVIVAL, UPPER
from icpolars.kernels.curves.refit import ENTRY
from icpolars.kernels.types import Floats
from icpolars.plots.steps import Sheet, only
from icpolars.plots.style import LABEL_WIDTH, Layout, thin

_BAND_CELLS = 500
_MOST_BAND_ROWS = 1_200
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
    return only("band", area.encode(x, y, alt.Y2("high"), layout.colour()))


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


def at_risk_layers(layout: Layout, x: alt.X) -> list[Any]:
    """Text below the axis, inside the chart, so that it follows the panels and any change of size."""
    below = alt.ExprRef(f"{_TABLE_TOP} + {_LINE_HEIGHT} * (datum.line + 1)")
    base = alt.Chart().encode(y=alt.datum(0))
    heading = base.mark_text(
        align="left", dy=_TABLE_TOP, dx=-8, fontWeight="bold", text="Known to be at risk"
    )
    names = base.mark_text(align="right", dy=below, dx=-30, limit=LABEL_WIDTH).encode(
        layout.colour(), text="curve:N"
    )
    return [
        only("heading", heading.encode(x=alt.value(0))),
        only("name", names.encode(x=alt.value(0))),
        only("at_risk", base.mark_text(dy=below).encode(x, layout.colour(), text="text:N")),
    ]


def p_value_rows(sheet: Sheet, study: Any, p_values: pl.Series) -> pl.DataFrame:
    """A line of text for each panel. `study` has each group's row in `p_values`."""
    group = np.flatnonzero(sheet.labels["panel"].is_first_distinct()).astype(np.int32)
    text = [
        "Logrank: no p-value" if p is None else "Logrank p < 0.0001" if p < 1e-4 else f"Logrank p = {p:#.2g}"
        for p in p_values[study[group]]
    ]
    return sheet.rows("test", group, text=text)


def p_value_layer(failure: bool) -> Any:
    """In the corner that the curves leave free."""
    text = alt.Chart().mark_text(align="left", dx=8, dy=14 if failure else -12, fontSize=12)
    return only("test", text.encode(x=alt.value(0), y=alt.datum(int(failure)), text="text:N"))
