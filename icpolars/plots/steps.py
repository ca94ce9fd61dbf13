"""The NPMLE as the rows and layers of a chart.

All layers of a chart in panels share one table, so each row says which `part` it belongs to.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.arguments import Columns
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.core.notes import warn_of_notes
from icpolars.curves.borrowed import Borrowed
from icpolars.curves.estimate import Estimate
from icpolars.kernels.curves.read import AFTER, BEFORE, LOWER, UPPER
from icpolars.kernels.types import Floats, Ints
from icpolars.plots.style import Layout, lay_out, safe_title, thin

Turnbull = Literal["shaded", "dashed", "gaps"]

_MOST_VERTICES = 2_000
_MOST_BOXES = 500
_NARROWEST_BOX = 1e-3  # Of the time axis. A narrower interval looks like a jump.


@dataclass(frozen=True)
class Sheet:
    """The labels of the groups of a chart, and its layout."""

    groups: Groups
    labels: pl.DataFrame
    layout: Layout

    @classmethod
    def of(
        cls, frame: pl.DataFrame, groups: Groups, over: Columns | None, panels: bool, plain: bool = False
    ) -> Sheet:
        """`groups` has the `over` keys, which make panels, then the `by` keys, which do so with `panels`."""
        names, studies = groups.keys.columns, get_columns(frame.clear(), over=over).width
        if panels and len(names) == studies:
            raise InputError("`panels` gives each group of `by` a panel, so it needs `by`.")
        keys = groups.keys if names else pl.DataFrame({"only": [0]})
        labels, layout = lay_out(keys, names[studies:], names if panels else names[:studies])
        return cls(groups, labels.select("curve", "panel"), replace(layout, plain=plain))

    def rows(self, part: str, group: Ints, **columns: Any) -> pl.DataFrame:
        return self.labels[group].with_columns(pl.DataFrame(columns).get_columns(), part=pl.lit(part))

    def first_notes(self, group: Ints, notes: pl.Series) -> pl.Series:
        """For each group, the first note on its rows, or null."""
        noted = pl.DataFrame({"group": group, "note": notes}).drop_nulls().unique("group", keep="first")
        return pl.Series([None] * len(self.groups), dtype=pl.String).scatter(noted["group"], noted["note"])

    def warn(self, name: str, notes: pl.Series) -> None:
        """Warn of the groups' notes, since a chart has no column for them."""
        keys = self.groups.keys.rename({"note": "note "}, strict=False)
        warn_of_notes(f"plot.{name}", pl.DataFrame([*keys, notes.alias("note")]), keys.columns)


def curve_notes(estimate: Estimate) -> tuple[pl.Series, list[str]]:
    """Each curve's note, and a remark for the chart itself: a figure travels without its warnings."""
    borrowed = Borrowed.of(estimate)
    times = borrowed.steps["time"].unique().sort()
    shown = ", ".join(f"{time:g}" for time in times.head(3)) + (" and later" if len(times) > 3 else "")
    remark = f"The fall at {shown} is not to be trusted: an exact time draws the mass of wide intervals."
    return estimate.curves.notes.fill_null(borrowed.notes), [remark] if len(times) else []


def only(part: str, layer: Any) -> Any:
    return layer.transform_filter(alt.FieldEqualPredicate(field="part", equal=part))


def time_title(label: str | None, origin: object) -> str:
    if label is not None:
        return safe_title(label)
    return "Time" if origin is None else "Days"


def step_rows(
    estimate: Estimate, sheet: Sheet, height: Callable[[Floats], Floats], place: Callable[[Floats], Floats]
) -> pl.DataFrame:
    """The corners of each curve, with `value` the `height` of its survival. `place` is the time scale.

    A Turnbull interval is a row with no `value`, which breaks the line, and with a box: from `time` and
    `low` to `until` and `high`.
    """
    steps, group, breaks = estimate.steps, estimate.group, estimate.curves.breaks
    start, end = estimate.extent
    sound = breaks.sound[estimate.points]
    lower, upper = steps[:, LOWER], steps[:, UPPER]
    with np.errstate(all="ignore"):
        before, after = height(steps[:, BEFORE]), height(steps[:, AFTER])
        ends = np.stack([place(lower), place(upper)]) / 2
        width, drawn = ends[1] - ends[0], ends[np.isfinite(ends)]
    narrowest = _NARROWEST_BOX * (np.ptp(drawn) if len(drawn) else 0)
    boxes = np.flatnonzero(sound & np.isfinite(width) & (width > narrowest))
    boxes = boxes[np.argsort(-width[boxes], kind="stable")[:_MOST_BOXES]]
    shown = np.flatnonzero(start <= end).astype(np.int32)
    with np.errstate(all="ignore"):
        first = np.where(breaks.start[shown] > -np.inf, estimate.survival_at(shown, start[shown]), 1.0)
        opens = height(np.where(steps[estimate.offsets[shown], LOWER] > -np.inf, first, np.nan))
        closes = height(estimate.survival_at(shown, end[shown]))
    corner = np.flatnonzero(sound)
    parts = [
        (shown, estimate.offsets[shown], 0, {"time": start[shown], "value": opens}),
        (group[corner], corner, 1, {"time": lower[corner], "value": before[corner]}),
        (
            group[boxes],
            boxes,
            2,
            {"time": lower[boxes], "until": upper[boxes], "low": before[boxes], "high": after[boxes]},
        ),
        (group[corner], corner, 3, {"time": upper[corner], "value": after[corner]}),
        (shown, estimate.offsets[shown + 1] - 1, 4, {"time": end[shown], "value": closes}),
    ]
    table = pl.concat(
        [sheet.rows("line", own, order=5 * step + turn, **columns) for own, step, turn, columns in parts],
        how="diagonal",
    ).sort("order")
    with np.errstate(all="ignore"):
        table = table.with_columns(place=place(table["time"].to_numpy())).filter(pl.col("place").is_finite())
    return thin(table, "place", ["value"], _MOST_VERTICES).drop("order", "place")


def step_layers(layout: Layout, turnbull: Turnbull, x: alt.X, y_title: str, y_scale: Any) -> list[Any]:
    """The layers that draw `step_rows`."""
    base = only("line", alt.Chart().encode(x, layout.colour()))
    title = safe_title(y_title)

    def y(name: str) -> Any:
        return alt.Y(f"{name}:Q", title=title, scale=y_scale, axis=layout.axis())

    line = base.mark_line(strokeWidth=2, strokeJoin="round", clip=True).encode(y("value"), **layout.dashes())
    if layout.plain:  # It runs on across the boxes.
        line = line.transform_filter("!isValid(datum.until)")
    points = base.mark_circle(opacity=0, size=80, clip=True).encode(
        y("value"), tooltip=layout.tooltip(("time", "Time"), ("value", y_title))
    )
    if turnbull == "gaps":
        return [line, points]
    boxes = base.transform_filter("isValid(datum.low) && isValid(datum.high)").encode(
        y("low"),
        alt.X2("until"),
        alt.Y2("high"),
        tooltip=layout.tooltip(("time", "From"), ("until", "To"), ("low", "Before"), ("high", "After")),
    )
    if turnbull == "shaded":
        return [boxes.mark_rect(opacity=0.12 if layout.plain else 0.45, clip=True), line, points]
    return [boxes.mark_rule(strokeDash=[3, 3], strokeWidth=1.5, clip=True), line, points]
