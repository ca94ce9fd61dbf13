"""The chart of the bivariate NPMLE: where its mass lies."""

from __future__ import annotations

from typing import Any, Unpack

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.analysis import Declared
from icpolars.core.arguments import Column, Columns
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError
from icpolars.multistate.bivariate import bivariate_npmle as npmle
from icpolars.multistate.bivariate.rectangles import BivariateOptions
from icpolars.plots.style import GREY, PALETTE, WIDTH, Chart, finish, lay_out, safe_title

_MARGIN = 0.08  # Of an axis: how far an open end is drawn past the last time.
_SIDE = 300
_MOST_RECTANGLES = 20_000
_KINDS = {True: "unique", False: "not unique"}


@Declared
def bivariate_npmle(
    frame: pl.DataFrame,
    *,
    left_2: Column = "left_2",
    right_2: Column = "right_2",
    by: Columns | None = None,
    over: Columns | None = None,
    title: str = "Joint distribution of two times",
    time_label: str = "Time of the first event",
    time_label_2: str = "Time of the second event",
    **options: Unpack[BivariateOptions],
) -> Chart:
    """The rectangles that hold the joint distribution of two times, each with a circle as large as its mass.

    Args:
        left_2: As in `df.ic.bivariate_npmle`, like `right_2`.
        by: The groups that get a panel each.
        over: More columns whose values get panels, such as studies.
        title: The chart's title. With `""` there is no heading.
        time_label: The title of the first event's axis.
        time_label_2: That of the second's.
        closed: Which ends belong to the intervals, for both events.

    Returns:
        An Altair chart. A rectangle with an open end runs to the edge.

    Example:
        >>> rows = {"left": [0, 2, 6], "right": [4, 5, None], "left_2": [1, 0, 5], "right_2": [3, 2, 8]}
        >>> chart = pl.DataFrame(rows).ic.plot.bivariate_npmle()
    """
    table = npmle.bivariate_npmle(frame, left_2=left_2, right_2=right_2, by=by, over=over, **options)
    table = table.filter(table["mass"].is_not_null())
    if table.is_empty():
        raise InputError("There is no mass to draw: the warning says why.")
    if table.height > _MOST_RECTANGLES:
        raise InputError(f"A chart holds at most {_MOST_RECTANGLES:,} rectangles. Draw fewer groups.")
    table, layout = lay_out(table, (), get_columns(frame.clear(), over=over, by=by).columns)
    columns: dict[str, Any] = {"kind": table["unique"].replace_strict(_KINDS, return_dtype=pl.String)}
    scales, open_ended = {}, False
    for axis, names in (("x", ["lower", "upper"]), ("y", ["lower_2", "upper_2"])):
        ends = table[names].to_numpy()
        low, high = ends[np.isfinite(ends)].min(initial=0.0), ends[np.isfinite(ends)].max(initial=0.0)
        room = _MARGIN * (high - low or 1.0)
        domain = [float(low - room * (ends.min() == -np.inf)), float(high + room)]
        open_ended |= bool(np.isinf(ends).any())
        drawn = ends.clip(domain[0], domain[1])
        columns |= {f"{axis}_from": drawn[:, 0], f"{axis}_to": drawn[:, 1], axis: drawn.mean(axis=1)}
        scales[axis] = alt.Scale(domain=domain, nice=False)

    def channels(suffix: str) -> list[Any]:
        return [
            alt.X(f"x{suffix}:Q", title=safe_title(time_label), scale=scales["x"]),
            alt.Y(f"y{suffix}:Q", title=safe_title(time_label_2), scale=scales["y"]),
        ]

    colours = alt.Scale(domain=list(_KINDS.values()), range=list(PALETTE[:2]))
    legend = None if table["unique"].all() else alt.Legend(title=None)
    ends_shown = (
        ("lower", "First, from"),
        ("upper", "First, to"),
        ("lower_2", "Second, from"),
        ("upper_2", "Second, to"),
    )
    boxes = alt.Chart().mark_rect(fill=GREY, fillOpacity=0.12, stroke=GREY, strokeWidth=0.8)
    circles = (
        alt.Chart()
        .mark_circle(opacity=0.7)
        .encode(
            *channels(""),
            alt.Size("mass:Q", title="Mass", scale=alt.Scale(range=[0, 600], domainMin=0)),
            alt.Color("kind:N", scale=colours, legend=legend),
            tooltip=layout.tooltip(("mass", "Mass"), *ends_shown),
        )
    )
    layers = [boxes.encode(*channels("_from"), alt.X2("x_to"), alt.Y2("y_to")), circles]
    subtitle = (
        "Each circle's mass lies somewhere in its rectangle." + " Open ends run to the edge." * open_ended
    )
    rows = table.select("curve", "panel", "mass", *(name for name, _ in ends_shown)).hstack(
        pl.DataFrame(columns)
    )
    side = _SIDE if len(layout.panels) > 1 else WIDTH - 100
    return finish(layers, rows, layout, title, subtitle, width=side, height=side)
