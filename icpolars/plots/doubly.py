"""Charts for doubly censored data: the two distributions, and the stochastic EM's trace."""

from __future__ import annotations

from typing import Unpack

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.analysis import Declared
from icpolars.core.arguments import Column, Columns, Count, Positive
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError
from icpolars.models.doubly import doubly_npmle as npmle
from icpolars.models.doubly.doubly_fit import DoublyFit
from icpolars.models.doubly.ends import DoublyOptions
from icpolars.plots.fit_charts import FitPlots
from icpolars.plots.steps import time_title
from icpolars.plots.style import (
    MOST_TERM_PANELS,
    TERM_PANEL_HEIGHT,
    Chart,
    Layout,
    curve_layers,
    finish,
    lay_out,
    thin,
)

_LINES = {"estimate": "each iteration", "running_mean": "running mean"}


@Declared
def doubly_npmle(
    frame: pl.DataFrame,
    *,
    start_left: Column = "start_left",
    start_right: Column = "start_right",
    by: Columns | None = None,
    over: Columns | None = None,
    step: Positive | None = None,
    tol: Positive = npmle.TOL,
    max_iter: Count = npmle.MAX_ITER,
    time_label: str | None = None,
    **options: Unpack[DoublyOptions],
) -> Chart:
    """The survival curves of the start and of the duration, a panel for each.

    Args:
        start_left: As in `df.ic.doubly_npmle`, like `start_right`, `step`, `tol` and `max_iter`.
        by: The groups that get a curve each.
        over: Columns whose values get a pair of panels each, such as studies.
        time_label: The title of the time axis.

    Returns:
        An Altair chart. A curve slopes where the data do not say at which time it falls.

    Example:
        >>> chart = ic.simulate(100, start_median=60).ic.plot.doubly_npmle(by="arm")
    """
    table = npmle.doubly_npmle(
        frame,
        start_left=start_left,
        start_right=start_right,
        by=by,
        over=over,
        step=step,
        tol=tol,
        max_iter=max_iter,
        **options,
    )
    studies, groups = (get_columns(frame.clear(), keys=keys).columns for keys in (over, by))
    table = table.filter(table["mass"].is_not_null())
    if table.is_empty():
        raise InputError("There is no curve to draw: the warning says why.")
    table = table.with_columns(table["distribution"].cast(pl.Enum(["start", "duration"])))
    table, layout = lay_out(table, groups, [*studies, "distribution"])
    lower, after, line = pl.col("lower"), pl.col("survival"), ("panel", "curve")
    corners = [
        table.group_by(line).agg(time=lower.min().clip(upper_bound=0), survival=1.0, place=-1),
        table.select(*line, time=lower, survival=after + pl.col("mass"), place=2 * pl.int_range(pl.len())),
        table.select(*line, time="upper", survival=after, place=2 * pl.int_range(pl.len()) + 1),
    ]
    points = pl.concat(corners, how="vertical_relaxed").filter(pl.col("time") < np.inf).sort(*line, "place")
    x, y = ("time", time_title(time_label, options["origin"])), ("survival", "Survival probability")
    layers = curve_layers(layout, x, y, step=False, y_scale=alt.Scale(domain=[0, 1]))
    layers[0] = layers[0].encode(order="place:Q")
    title = "Time to the start, and duration from it"
    return finish(layers, thin(points, "time", ["survival"]), layout, title).resolve_scale(x="independent")


class DoublyPlots(FitPlots):
    """Charts of a doubly censored model. Each is an Altair chart, and can be changed like one."""

    _fit: DoublyFit

    def trace(self) -> Chart:
        """Each coefficient of `doubly_cox` at each iteration, with the running mean that is its estimate.

        Example:
            >>> chart = ic.simulate(100, start_median=60).ic.doubly_cox("arm").plot.trace()
        """
        fit = self._fit
        if "trace" not in fit._tables or fit.trace.is_empty():
            raise InputError("This fit has no trace: only `doubly_cox` with terms runs a chain.")
        table, layout = lay_out(fit.trace, (), [*fit._data.studies.keys.columns, "term"])
        if len(layout.panels) > MOST_TERM_PANELS:
            raise InputError(
                f"A chart holds at most {MOST_TERM_PANELS} traces, and this fit has {len(layout.panels):,}. "
                "Fit fewer studies, or draw a part of `trace`."
            )
        lines = pl.concat(
            table.select("panel", "iteration", curve=pl.lit(label), value=column).drop_nulls()
            for column, label in _LINES.items()
        )
        layout = Layout(list(_LINES.values()), "Estimate", layout.panels, layout.panel_title)
        x, y = ("iteration", "Iteration"), ("value", "Log hazard ratio")
        layers = curve_layers(layout, x, y, step=False, y_scale=alt.Scale(zero=False))
        chart = finish(
            layers, thin(lines, "iteration", ["value"]), layout, fit._title, height=TERM_PANEL_HEIGHT
        )
        return chart.resolve_scale(y="independent")
