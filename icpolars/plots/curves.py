"""Charts of the NPMLE: `survival`, `link` and `hazard`."""

from __future__ import annotations

from typing import Literal, Unpack

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.analysis import Declared
from icpolars.core.arguments import Column, Columns, Fraction, IntervalOptions, Numbers, Positive, Whole
from icpolars.core.columns import as_list, get_columns
from icpolars.core.errors import InputError
from icpolars.curves.estimate import Estimate
from icpolars.curves.hazard import smoothed
from icpolars.curves.limits import CONFIDENCE, Limits, Se, Transform
from icpolars.curves.quantiles import quantiles
from icpolars.curves.resampling import RESAMPLES, Resamples
from icpolars.kernels.types import Floats
from icpolars.models.fitting.tables import join_notes
from icpolars.plots import captions, extras
from icpolars.plots.steps import Sheet, Turnbull, curve_notes, step_layers, step_rows, time_title
from icpolars.plots.style import Chart, curve_layers, finish, safe_title, thin

# Each link's axis title, and what parallel curves mean.
_LINKS = {
    "cloglog": ("log(-log survival)", "proportional hazards"),
    "logit": ("Log odds of the event", "proportional odds"),
    "probit": ("Probit of the event's probability", "a shift on the normal scale"),
}
_TURNBULL = {
    "shaded": "Within a box, the data do not say where the curve falls.",
    "dashed": "Along a dashed line, the data do not say where the curve falls.",
    "gaps": "Within a gap, the data do not say where the curve falls.",
    "shaded_plain": "Within a pale box, the data do not say where the curve falls.",
    "gaps_plain": "Where the line slopes, the data do not say where the curve falls.",
}


@Declared
def survival(
    frame: pl.DataFrame,
    *,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    weights: Column | None = None,
    style: Literal["boxes", "plain"] = "boxes",
    turnbull: Turnbull = "shaded",
    panels: bool = False,
    title: str | None = None,
    time_label: str | None = None,
    y_label: str | None = None,
    failure: bool = False,
    censoring: bool = False,
    medians: bool = False,
    p_value: bool = False,
    hazard_ratio: bool = False,
    strata: Columns | None = None,
    at_risk: bool | Numbers = False,
    bands: bool = False,
    se: Se = "auto",
    transform: Transform = "loglog",
    resamples: Resamples = RESAMPLES,
    confidence: Fraction = CONFIDENCE,
    seed: Whole = 0,
    **options: Unpack[IntervalOptions],
) -> Chart:
    """The survival curve of each group.

    Args:
        by: The groups that get a curve each.
        over: Columns whose values get a panel each, such as studies.
        weights: Sampling weights, as in `df.ic.survival`. The numbers at risk still count subjects.
        style: `"plain"` is for print: an unbroken line, straight across pale boxes, and no grid.
        turnbull: How to draw the intervals within which the curve is unknown.
        panels: Give each group of `by` a panel of its own.
        title: The chart's title. With `""` there is no heading at all.
        time_label: The title of the time axis, such as `"Months"`.
        y_label: The title of the vertical axis.
        failure: Draw the chance of the event by each time, which is 1 - survival.
        censoring: Mark the times at which subjects are right-censored.
        medians: Draw a line to each median of `quantiles`; in the plain style, with `within="linear"`.
        p_value: Show the p-value of `logrank`, with its defaults, for one `by` column.
        hazard_ratio: Show the ratio from `cox` of each group against the first, with its limits.
        strata: For the p-value and the hazard ratio. The curves pool the strata.
        at_risk: Add a table of the subjects known to be at risk: True, or the times for it.
        bands: Draw pointwise confidence bands.
        se: For `bands`, as in `df.ic.survival`.
        transform: Likewise.
        resamples: Likewise.

    Returns:
        An Altair chart.

    Example:
        >>> chart = ic.datasets.load("bcos").ic.plot.survival(by="treatment", p_value=True, at_risk=True)
        >>> chart.title.text
        'Survival'
    """
    limits = Limits(se, confidence, resamples, seed, transform)
    if not bands and limits != Limits("auto", confidence if hazard_ratio else CONFIDENCE, RESAMPLES, 0):
        raise InputError(
            "`se`, `transform`, `resamples`, `confidence` and `seed` are for bands: add bands=True."
        )
    one_by, plain = get_columns(frame.clear(), by=by).width == 1, style == "plain"
    if p_value and (not one_by or entry is not None or horizon is not None):
        raise InputError("`p_value` needs one `by` column, and the logrank test does not allow truncation.")
    if p_value and weights is not None:
        raise InputError("`p_value` is the logrank test's, which takes no `weights`. Use hazard_ratio=True.")
    if hazard_ratio and (not one_by or horizon is not None):
        raise InputError("`hazard_ratio` needs one `by` column, and `cox` does not allow `horizon`.")
    if strata is not None and not (p_value or hazard_ratio):
        raise InputError("`strata` is for p_value=True or hazard_ratio=True. For a curve each, use `by`.")
    if plain and turnbull == "dashed":
        raise InputError("The plain style's line is solid. For that line alone, use turnbull='gaps'.")
    estimate = Estimate.of(frame, options, over, by, entry, horizon, weights)
    sheet = Sheet.of(frame, estimate.mapped.groups, over, panels, plain)
    notes, cautions = curve_notes(estimate)
    layout, turned = sheet.layout, 1 - pl.col("value") if failure else pl.col("value")
    line = step_rows(estimate, sheet, lambda survival: 1 - survival if failure else survival, np.asarray)
    times = extras.times_at_risk(at_risk, line["time"])
    axis = layout.axis(values=times.tolist() or alt.Undefined, tickCount=8 if plain else alt.Undefined)
    x_title, x_scale = time_title(time_label, options["origin"]), alt.Scale(zero=False, nice=False)
    x, y_scale = alt.X("time:Q", title=x_title, scale=x_scale, axis=axis), alt.Scale(domain=[0, 1])
    if y_label is None:
        y_label = "Probability of the event" if failure else "Survival probability"
    y = alt.Y("value:Q", title=safe_title(y_label), scale=y_scale, axis=layout.axis())
    tables, layers = [line], step_layers(layout, turnbull, x, y_label, y_scale)
    remarks = [_TURNBULL[turnbull + "_plain" * plain]] if line["until"].count() else []
    if censoring:
        tables.append(extras.censoring_rows(estimate, sheet).with_columns(value=turned))
        layers.append(extras.censoring_layer(layout, x, y))
        remarks += ["Ticks mark censoring."] if tables[-1].height else []
    if medians:
        asked = {"by": by, "over": over, "entry": entry, "horizon": horizon, "weights": weights}
        found = quantiles.compute(
            frame,
            quantiles.bind(within="linear" if plain else "right", probs=0.5, se=None, **asked, **options),
        )
        tables.append(extras.median_rows(estimate, sheet, found["time"].to_numpy()))
        layers.insert(0, extras.median_layer(x, y))
    if p_value or hazard_ratio:
        studies = estimate.mapped.intervals.rows.group(get_columns(frame, over=over))
        shared, study, found_lines = (
            {"over": over, "strata": strata, **options},
            sheet.groups.within(studies),
            [],
        )
        if hazard_ratio:
            arm, fitted = get_columns(frame, by=by).to_series(), {"entry": entry, "confidence": confidence}
            fitted |= {} if weights is None else {"weights": weights}
            found_lines.append(captions.ratio_lines(frame, studies, arm, shared | fitted))
        if p_value:
            found_lines.append(captions.p_value_lines(frame, studies, shared | {"by": as_list(by)[0]}))
        text = captions.caption_rows(sheet, study, pl.concat(lines for lines, _ in found_lines))
        drawn, below = pl.concat(tables, how="diagonal"), extras.depth_of_table(sheet, times)
        layers.append(captions.caption_layer(sheet, text, drawn, failure, below))
        tables.append(text)
        notes = join_notes(notes, *(own[study] for _, own in found_lines))
    if bands:
        rows, band_notes = extras.band_rows(estimate, sheet, limits, failure)
        tables, notes = [*tables, rows], notes.fill_null(band_notes)
        layers.insert(0, extras.band_layer(layout, x, y))
        remarks.insert(0, f"Pointwise {100 * confidence:.10g}% bands.")
    if len(times):
        tables.append(extras.at_risk_rows(estimate, sheet, times))
        layers += extras.at_risk_layers(layout, x)
    sheet.warn("survival", notes)
    if title is None:
        title = "Cumulative incidence" if failure else "Survival"
    chart = finish(layers, pl.concat(tables, how="diagonal"), layout, title, " ".join(remarks + cautions))
    # A shared axis would be drawn beyond the text.
    return (
        chart.resolve_axis(x="independent", y="independent")
        if (len(times) or p_value or hazard_ratio) and layout.panel_title
        else chart
    )


@Declared
def link(
    frame: pl.DataFrame,
    *,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    weights: Column | None = None,
    link: Literal["cloglog", "logit", "probit"] = "cloglog",
    log_time: bool = False,
    turnbull: Turnbull = "shaded",
    panels: bool = False,
    time_label: str | None = None,
    **options: Unpack[IntervalOptions],
) -> Chart:
    """Each curve on a link's scale, to choose scores and models (Fay and Shaw, 2010, Figure 2).

    Curves a constant height apart suggest proportional hazards and logrank scores on `"cloglog"`,
    proportional odds and Wilcoxon scores on `"logit"`, and normal scores on `"probit"`. Survival of 0 or 1
    has no place on these scales.

    Args:
        by: The groups that get a curve each.
        over: Columns whose values get a panel each.
        weights: As in `survival`.
        link: The scale.
        log_time: Use a logarithmic time axis, on which a straight line means a Weibull, a log-logistic or
            a log-normal distribution, by the link.
        turnbull: As in `survival`.
        panels: As in `survival`.
        time_label: As in `survival`.

    Returns:
        An Altair chart.

    Example:
        >>> ic.datasets.load("bcos").ic.plot.link(by="treatment", link="logit").title.text
        'Check of proportional odds'
    """
    from scipy.special import logit, ndtri

    def height(survival: Floats) -> Floats:
        return (
            np.log(-np.log(survival))
            if link == "cloglog"
            else -(logit if link == "logit" else ndtri)(survival)
        )

    estimate = Estimate.of(frame, options, over, by, entry, horizon, weights)
    if log_time and estimate.mapped.floor.min() < 0:
        raise InputError("`log_time` needs event times above 0. Count time from an earlier origin.")
    sheet = Sheet.of(frame, estimate.mapped.groups, over, panels)
    rows = step_rows(estimate, sheet, height, np.log if log_time else np.asarray)
    scale = alt.Scale(type="log" if log_time else "linear", zero=False, nice=False)
    x = alt.X("time:Q", title=time_title(time_label, options["origin"]), scale=scale)
    y_title, meaning = _LINKS[link]
    layers = step_layers(sheet.layout, turnbull, x, y_title, alt.Scale(zero=False))
    notes, cautions = curve_notes(estimate)
    sheet.warn("link", notes)
    subtitle = " ".join(["It holds if the curves are parallel.", *cautions])
    return finish(layers, rows, sheet.layout, f"Check of {meaning}", subtitle)


@Declared
def hazard(
    frame: pl.DataFrame,
    *,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    weights: Column | None = None,
    times: Numbers | None = None,
    bandwidth: Positive | None = None,
    density: bool = False,
    panels: bool = False,
    time_label: str | None = None,
    **options: Unpack[IntervalOptions],
) -> Chart:
    """The smoothed hazard of each group. Its last stretch rests on few subjects.

    Args:
        by: The groups that get a curve each.
        over: Columns whose values get a panel each.
        weights: As in `survival`.
        times: As in `df.ic.hazard`.
        bandwidth: As in `df.ic.hazard`.
        density: Draw the density in place of the hazard.
        panels: As in `survival`.
        time_label: As in `survival`.

    Returns:
        An Altair chart.

    Example:
        >>> ic.datasets.load("bcos").ic.plot.hazard(by="treatment").title.text
        'Smoothed hazard'
    """
    estimate = Estimate.of(frame, options, over, by, entry, horizon, weights)
    sheet = Sheet.of(frame, estimate.mapped.groups, over, panels)
    group, columns, notes = smoothed(estimate, None if times is None else np.unique(times), bandwidth)
    name = "density" if density else "hazard"
    rows = thin(sheet.rows("line", group, time=columns["time"], value=columns[name]), "time", ["value"])
    x, y = ("time", time_title(time_label, options["origin"])), ("value", name.capitalize())
    layers = curve_layers(sheet.layout, x, y, step=False, x_scale=alt.Scale(zero=False, nice=False))
    of_curves, cautions = curve_notes(estimate)
    sheet.warn("hazard", of_curves.fill_null(sheet.first_notes(group, notes)))
    return finish(layers, rows, sheet.layout, f"Smoothed {name}", " ".join(cautions))
