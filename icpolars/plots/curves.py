"""Charts of the NPMLE: `survival`, `link` and `hazard`."""

from __future__ import annotations

from typing import Literal, Unpack

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.analysis import Declared
from icpolars.core.arguments import Column, Columns, Fraction, IntervalOptions, Numbers, Positive, Whole
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.curves.estimate import Estimate
from icpolars.curves.hazard import smoothed
from icpolars.curves.limits import CONFIDENCE, Limits, Se, Transform
from icpolars.curves.resampling import RESAMPLES, Resamples
from icpolars.kernels.types import Floats
from icpolars.plots import extras
from icpolars.plots.steps import Sheet, Turnbull, step_layers, step_rows, time_title
from icpolars.plots.style import Chart, curve_layers, finish, thin
from icpolars.ranks.logrank import logrank

_MOST_TIMES_AT_RISK = 30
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
}


@Declared
def survival(
    frame: pl.DataFrame,
    *,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
    turnbull: Turnbull = "shaded",
    panels: bool = False,
    time_label: str | None = None,
    failure: bool = False,
    p_value: bool = False,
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
        turnbull: How to draw the intervals within which the curve is unknown.
        panels: Give each group of `by` a panel of its own.
        time_label: The title of the time axis, such as `"Months"`.
        failure: Draw the chance of the event by each time, which is 1 - survival.
        p_value: Show the p-value of `logrank`, with its defaults, for one `by` column.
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
    if not bands and limits != Limits("auto", CONFIDENCE, RESAMPLES, 0):
        raise InputError(
            "`se`, `transform`, `resamples`, `confidence` and `seed` are for bands: add bands=True."
        )
    if p_value and (get_columns(frame.clear(), by=by).width != 1 or entry is not None or horizon is not None):
        raise InputError("`p_value` needs one `by` column, and the logrank test does not allow truncation.")
    estimate = Estimate.of(frame, options, over, by, entry, horizon)
    sheet, notes = Sheet.of(frame, estimate.mapped.groups, over, panels), estimate.curves.notes
    line = step_rows(estimate, sheet, lambda survival: 1 - survival if failure else survival, np.asarray)
    times = _times_at_risk(at_risk, line["time"])
    axis = alt.Axis(values=times.tolist()) if len(times) else alt.Undefined
    x = alt.X(
        "time:Q",
        title=time_title(time_label, options["origin"]),
        scale=alt.Scale(zero=False, nice=False),
        axis=axis,
    )
    y_title = "Probability of the event" if failure else "Survival probability"
    y_scale = alt.Scale(domain=[0, 1])
    tables, layers = [line], step_layers(sheet.layout, turnbull, x, y_title, y_scale)
    remarks = [_TURNBULL[turnbull]] if line["until"].count() else []
    if bands:
        rows, band_notes = extras.band_rows(estimate, sheet, limits, failure)
        tables, notes = [*tables, rows], notes.fill_null(band_notes)
        layers.insert(0, extras.band_layer(sheet.layout, x, alt.Y("low:Q", title=y_title, scale=y_scale)))
        remarks.insert(0, f"Pointwise {100 * confidence:.10g}% bands.")
    if p_value:
        (label,) = by if isinstance(by, list | tuple) else [by]
        tested = logrank.compute(frame, logrank.bind(by=label, over=over, **options))
        studies = estimate.mapped.intervals.rows.group(get_columns(frame, over=over))
        tested, study = _for_each_study(tested, studies), sheet.groups.within(studies)
        tables.append(extras.p_value_rows(sheet, study, tested["p_value"]))
        layers.append(extras.p_value_layer(failure))
        notes = notes.fill_null(tested["note"][study])
    if len(times):
        tables.append(extras.at_risk_rows(estimate, sheet, times))
        layers += extras.at_risk_layers(sheet.layout, x)
    sheet.warn("survival", notes)
    title = "Cumulative incidence" if failure else "Survival"
    chart = finish(layers, pl.concat(tables, how="diagonal"), sheet.layout, title, " ".join(remarks))
    # A shared axis would be drawn beyond the numbers.
    return (
        chart.resolve_axis(x="independent", y="independent")
        if len(times) and sheet.layout.panel_title
        else chart
    )


def _for_each_study(tested: pl.DataFrame, studies: Groups) -> pl.DataFrame:
    """The tests' `p_value` and `note`. A study whose `by` is all null is drawn, but its rows get no test."""
    columns = tested["p_value", "note"]
    if tested.height == len(studies):
        return columns
    keys = studies.keys.vstack(tested[:, : studies.keys.width])
    place = Groups.of(keys, keys.height).of_row[len(studies) :]
    return pl.DataFrame([column.clear(len(studies)).scatter(place, column) for column in columns])


def _times_at_risk(at_risk: bool | Numbers, drawn: pl.Series) -> Floats:
    if isinstance(at_risk, bool | np.bool_):
        times = drawn.to_numpy()
        return extras.round_times(times.min(), times.max()) if at_risk and len(times) else np.empty(0)
    times = np.unique(np.asarray(at_risk, np.float64))
    if len(times) > _MOST_TIMES_AT_RISK:
        raise InputError(f"`at_risk` has room for {_MOST_TIMES_AT_RISK} times, not {len(times):,}.")
    return times


@Declared
def link(
    frame: pl.DataFrame,
    *,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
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

    estimate = Estimate.of(frame, options, over, by, entry, horizon)
    if log_time and estimate.mapped.floor.min() < 0:
        raise InputError("`log_time` needs event times above 0. Count time from an earlier origin.")
    sheet = Sheet.of(frame, estimate.mapped.groups, over, panels)
    rows = step_rows(estimate, sheet, height, np.log if log_time else np.asarray)
    scale = alt.Scale(type="log" if log_time else "linear", zero=False, nice=False)
    x = alt.X("time:Q", title=time_title(time_label, options["origin"]), scale=scale)
    y_title, meaning = _LINKS[link]
    layers = step_layers(sheet.layout, turnbull, x, y_title, alt.Scale(zero=False))
    sheet.warn("link", estimate.curves.notes)
    return finish(layers, rows, sheet.layout, f"Check of {meaning}", "It holds if the curves are parallel.")


@Declared
def hazard(
    frame: pl.DataFrame,
    *,
    by: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    horizon: Column | None = None,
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
    estimate = Estimate.of(frame, options, over, by, entry, horizon)
    sheet = Sheet.of(frame, estimate.mapped.groups, over, panels)
    group, columns, notes = smoothed(estimate, None if times is None else np.unique(times), bandwidth)
    name = "density" if density else "hazard"
    rows = thin(sheet.rows("line", group, time=columns["time"], value=columns[name]), "time", ["value"])
    x, y = ("time", time_title(time_label, options["origin"])), ("value", name.capitalize())
    layers = curve_layers(sheet.layout, x, y, step=False, x_scale=alt.Scale(zero=False, nice=False))
    sheet.warn("hazard", estimate.curves.notes.fill_null(sheet.first_notes(group, notes)))
    return finish(layers, rows, sheet.layout, f"Smoothed {name}")
