"""The chart of `smooth`: each smooth curve over its NPMLE."""

from __future__ import annotations

from typing import Literal, Unpack

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.analysis import Declared
from icpolars.core.arguments import (
    Column,
    Columns,
    Fraction,
    IntervalOptions,
    NonNegative,
    Numbers,
    Positive,
    Whole,
)
from icpolars.core.errors import InputError
from icpolars.curves.estimate import Estimate
from icpolars.curves.limits import CONFIDENCE, Limits
from icpolars.curves.resampling import RESAMPLES, Resamples
from icpolars.models.smooth.smooth import Boundary, Method, Smoothing, smoothed
from icpolars.plots.steps import Sheet, curve_notes, only, step_layers, step_rows, time_title
from icpolars.plots.style import Chart, curve_layers, finish, thin


@Declared
def smooth(
    frame: pl.DataFrame,
    *,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    weights: Column | None = None,
    show: Literal["survival", "density", "hazard"] = "survival",
    times: Numbers | None = None,
    method: Method = "logspline",
    knots: Numbers | None = None,
    penalty: NonNegative | None = None,
    bandwidth: Positive | None = None,
    boundary: Boundary = "reflect",
    bands: bool = False,
    resamples: Resamples = RESAMPLES,
    confidence: Fraction = CONFIDENCE,
    seed: Whole = 0,
    panels: bool = False,
    time_label: str | None = None,
    **options: Unpack[IntervalOptions],
) -> Chart:
    """Each group's smooth survival curve over its NPMLE, which shows whether it follows the data.

    Args:
        by: The groups that get a curve each.
        over: Columns whose values get a panel each.
        weights: As in `df.ic.smooth`.
        show: Draw the density or the hazard in place of survival, and without the NPMLE.
        times: As in `df.ic.smooth`.
        method: As in `df.ic.smooth`.
        knots: Likewise.
        penalty: Likewise.
        bandwidth: Likewise.
        boundary: Likewise.
        bands: Draw pointwise confidence bands for survival, from the bootstrap.
        resamples: For `bands`.
        panels: Give each group of `by` a panel of its own.
        time_label: The title of the time axis, such as `"Months"`.

    Returns:
        An Altair chart.

    Example:
        >>> ic.datasets.load("bcos").ic.plot.smooth(by="treatment").title.text
        'Smooth survival'
    """
    smoothing = Smoothing(method, knots, penalty, bandwidth, boundary)
    if not bands and (resamples, confidence, seed) != (RESAMPLES, CONFIDENCE, 0):
        raise InputError("`resamples`, `confidence` and `seed` are for bands: add bands=True.")
    if bands and show != "survival":
        raise InputError(f"`bands` are for survival. The {show} has no limits, so leave them out.")
    limits = Limits("bootstrap" if bands else None, confidence, resamples, seed)
    estimate = Estimate.of(frame, options, over, by, entry, horizon, weights)
    sheet = Sheet.of(frame, estimate.mapped.groups, over, panels)
    group, table = smoothed(estimate, None if times is None else np.unique(times), smoothing, limits)
    drawn = {"value": table[show]} | ({"low": table["conf_low"], "high": table["conf_high"]} if bands else {})
    rows = thin(sheet.rows("smooth", group, time=table["time"], **drawn), "time", list(drawn))
    notes, remarks = sheet.first_notes(group, table["note"]), []

    x_title, x_scale = time_title(time_label, options["origin"]), alt.Scale(zero=False, nice=False)
    y_title = "Survival probability" if show == "survival" else show.capitalize()
    y_scale = alt.Scale(domain=[0, 1]) if show == "survival" else alt.Undefined
    fields = ("time", x_title), ("value", y_title), ("low", "high") if bands else None
    curves = curve_layers(sheet.layout, *fields, step=False, x_scale=x_scale, y_scale=y_scale)
    layers = [only("smooth", layer) for layer in curves]
    if show == "survival":
        x = alt.X("time:Q", title=x_title, scale=x_scale)
        boxes, line, points = step_layers(sheet.layout, "shaded", x, y_title, y_scale)
        boxes.mark.opacity, line.mark.strokeWidth, line.mark.opacity = 0.2, 1, 0.6
        layers = [boxes, line, points, *layers]
        rows = pl.concat([step_rows(estimate, sheet, np.asarray, np.asarray), rows], how="diagonal")
        of_steps, cautions = curve_notes(estimate)
        notes = notes.fill_null(of_steps)
        remarks = [f"Pointwise {100 * confidence:.10g}% bands."] if bands else []
        remarks += ["The thin steps and the boxes are the estimate without smoothing.", *cautions]
    sheet.warn("smooth", notes)
    return finish(layers, rows, sheet.layout, f"Smooth {show}", " ".join(remarks))
