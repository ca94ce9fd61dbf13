"""The chart of the data themselves: `intervals`."""

from __future__ import annotations

from typing import Unpack

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.analysis import Declared
from icpolars.core.arguments import Columns, IntervalOptions
from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.columns import get_columns
from icpolars.intervals.check import check_intervals
from icpolars.plots.steps import Sheet, only, time_title
from icpolars.plots.style import Chart, finish

_MOST_BARS = 2_000


@Declared
def intervals(
    frame: pl.DataFrame,
    *,
    by: Columns | None = None,
    over: Columns | None = None,
    panels: bool = False,
    time_label: str | None = None,
    **options: Unpack[IntervalOptions],
) -> Chart:
    """A bar for each subject, across the times at which the event may have come, in order of time.

    An exact time is a dot, and a bar with no end is pale and runs to the edge. Of over 2,000 subjects,
    so many are drawn, evenly spaced in that order: more than the chart has rows of pixels.

    Args:
        by: The groups, which get a colour each.
        over: Columns whose values get a panel each.
        panels: Give each group of `by` a panel of its own.
        time_label: The title of the time axis, such as `"Months"`.

    Returns:
        An Altair chart.

    Example:
        >>> ic.datasets.load("bcos").ic.plot.intervals(by="treatment").data.height
        94
    """
    checked = check_intervals(frame, options)
    groups = checked.rows.group(get_columns(frame, over=over, by=by))
    sheet = Sheet.of(frame, groups, over, panels)
    ends = {"left": checked.left, "right": checked.right}
    rows = pl.DataFrame({"group": groups.of_row, **ends, "weight": checked.rows.weight}).sort("group", *ends)
    sizes = np.bincount(groups.of_row, checked.rows.weight)
    bars = np.minimum(np.ceil(sizes * min(_MOST_BARS / sizes.sum(), 1.0)), sizes).astype(np.int64)
    offsets = offsets_from(bars)
    group = part_of_each(offsets)
    rank = np.floor((np.arange(len(group)) - offsets[group] + 0.5) * (sizes / bars)[group])
    earlier = np.cumsum(sizes) - sizes
    chosen = rows[np.searchsorted(rows["weight"].cum_sum().to_numpy(), earlier[group] + rank, side="right")]
    panel_start = (
        sheet.labels.with_columns(at=earlier).select(pl.col("at").min().over("panel"))["at"].to_numpy()
    )
    subject = (earlier - panel_start)[group] + rank + 1

    left, right = chosen["left"].to_numpy(), chosen["right"].to_numpy()
    times = np.concatenate([side[np.isfinite(side)] for side in (left, right)])
    least, most = float(times.min()), float(times.max())
    margin = (0.05 * most - 0.05 * least) or 0.05 * abs(most) or 1.0
    begin = 0.0 if least >= 0 and right.min() > 0 else least - margin
    edges = [begin if left.min() <= 0 else least - margin, most + margin]
    kind = np.select([left == right, np.isinf(left) | np.isinf(right)], ["exact", "open"], "closed")
    table = sheet.rows("", group, subject=subject, left=left, right=right).with_columns(part=kind)

    layout = sheet.layout
    crowd = table["panel"].unique_counts().to_numpy().max()
    thickness = float(np.clip(0.7 * layout.size["height"] / crowd, 0.5, 8))
    base = (
        alt.Chart()
        .transform_calculate(
            start=f"isValid(datum.left) ? datum.left : {edges[0]!r}",
            end=f"isValid(datum.right) ? datum.right : {edges[1]!r}",
        )
        .encode(
            alt.X(
                "start:Q",
                title=time_title(time_label, options["origin"]),
                scale=alt.Scale(domain=edges, nice=False),
            ),
            alt.Y(
                "subject:Q",
                title="Subject",
                scale=alt.Scale(domain=[0, float(subject.max()) + 1], nice=False, reverse=True),
                axis=alt.Axis(tickMinStep=1, grid=False),
            ),
            layout.colour(),
            tooltip=layout.tooltip(("left", "Left"), ("right", "Right")),
        )
    )
    layers = [
        only("open", base.mark_rule(strokeWidth=thickness, opacity=0.3).encode(alt.X2("end"))),
        only("closed", base.mark_rule(strokeWidth=thickness).encode(alt.X2("end"))),
        only("exact", base.mark_circle(size=max(2 * thickness**2, 4), opacity=1)),
    ]
    remark = "A pale bar is censored, and runs to the edge." if "open" in kind else ""
    if len(group) < sizes.sum():
        remark += f" {len(group):,} of {sizes.sum():,.0f} subjects are drawn, evenly spaced."
    return finish(layers, table, layout, "When each event may have come", remark.strip())
