"""Charts of competing risks: the NPMLE of cumulative incidence, and a regression's curves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

import altair as alt
import polars as pl

from icpolars.core.analysis import Declared, refuse_clash
from icpolars.core.arguments import Column, Columns, Fraction, IntervalOptions, check_argument
from icpolars.core.columns import get_columns
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.curves.limits import CONFIDENCE
from icpolars.models.results.fit import as_frame
from icpolars.multistate.competing.chart_curves import band_rows, checked_causes, corners, predicted_causes
from icpolars.multistate.competing.estimate import Incidences
from icpolars.multistate.competing.fine_gray_fit import FineGrayFit
from icpolars.plots.extras import band_layer
from icpolars.plots.fit_charts import FitPlots
from icpolars.plots.steps import Sheet, Turnbull, step_layers, time_title
from icpolars.plots.style import (
    Chart,
    Field,
    Layout,
    curve_layers,
    finish,
    in_order,
    lay_out,
    solid_and_dashed,
    thin,
)

_TITLE = "Cumulative incidence"
_MOST_VERTICES = 2_000
_UNKNOWN_WITHIN = {"shaded": "Within a box", "dashed": "Along a dashed line", "gaps": "Within a gap"}


def _by_cause(keys: pl.DataFrame, cause: pl.Series, studies: int) -> tuple[pl.DataFrame, Layout]:
    """Causes share a panel, unless there are groups to compare: then each cause has its own."""
    refuse_clash("plot.incidence", keys.columns, ["cause"])
    table, outer = pl.DataFrame([*keys, cause.cast(in_order(cause.drop_nulls()))]), keys.columns[:studies]
    if keys.width == studies:
        return lay_out(table, ["cause"], outer)
    return lay_out(table, keys.columns[studies:], [*outer, "cause"])


@Declared
def incidence(
    frame: pl.DataFrame,
    *,
    cause: Column = "cause",
    by: Columns | None = None,
    over: Columns | None = None,
    turnbull: Turnbull = "shaded",
    title: str = _TITLE,
    time_label: str | None = None,
    bands: bool = False,
    confidence: Fraction = CONFIDENCE,
    **options: Unpack[IntervalOptions],
) -> Chart:
    """The cumulative incidence of each competing cause.

    Args:
        cause: As in `df.ic.incidence`.
        by: The groups that get a curve each. Each cause then has a panel.
        over: Columns whose values get panels of their own, such as studies.
        turnbull: How to draw the intervals within which a curve is unknown.
        title: The chart's title. With `""` there is no heading.
        time_label: The title of the time axis, such as `"Months"`.
        bands: Draw pointwise confidence bands.

    Returns:
        An Altair chart.

    Example:
        >>> rows = {"left": [0, 0, 6, 12], "right": [6, 6, 12, None], "cause": [1, 2, 1, 0]}
        >>> pl.DataFrame(rows).ic.plot.incidence(bands=True).title.text
        'Cumulative incidence'
    """
    if not bands and confidence != CONFIDENCE:
        raise InputError("`confidence` is for bands: add bands=True.")
    estimate = Incidences.of(frame, cause, options, over, by)
    if not estimate.answered.any():
        raise InputError(f"There is no curve to draw. {estimate.notes[0]}")
    group = estimate.events.group_of_curve
    keys, names = pl.DataFrame([key[group] for key in estimate.groups.keys]), estimate.labels()
    labels, layout = _by_cause(keys, names, get_columns(frame.clear(), over=over).width)
    sheet = Sheet(Groups(pl.DataFrame([*keys, names]), group), labels, layout)
    x = alt.X(
        "time:Q", title=time_title(time_label, options["origin"]), scale=alt.Scale(zero=False, nice=False)
    )
    y_scale, notes = alt.Scale(domainMin=0), estimate.notes[group]
    points = corners(estimate)
    line = sheet.rows("line", points["curve"].to_numpy(), **points.drop("curve").to_dict())
    tables, layers = (
        [thin(line, "time", ["value"], _MOST_VERTICES)],
        step_layers(layout, turnbull, x, _TITLE, y_scale),
    )
    remarks = [f"{_UNKNOWN_WITHIN[turnbull]}, the data do not say where the curve rises."] * (
        line["until"].count() > 0
    )
    if bands:
        curve, columns, band_notes = band_rows(estimate, confidence)
        tables.append(thin(sheet.rows("band", curve, **columns), "time", ["low", "high"], _MOST_VERTICES))
        layers.insert(0, band_layer(layout, x, alt.Y("low:Q", title=_TITLE, scale=y_scale)))
        remarks.insert(0, f"Pointwise {100 * confidence:.10g}% bands.")
        notes = notes.fill_null(sheet.first_notes(curve, band_notes))
    sheet.warn("incidence", notes)
    return finish(layers, pl.concat(tables, how="diagonal"), layout, title, " ".join(remarks))


class FineGrayPlots(FitPlots):
    """Charts of a `fine_gray` fit. Each is an Altair chart, and can be changed like one."""

    _fit: FineGrayFit

    def forest(self, effect: str | None = None, *, title: str | None = None) -> Chart:
        """Each cause's ratios with their limits, on a log scale. With `over`, a panel for each.

        Args:
            effect: The one in `ratios`.
            title: The chart's title, by default the model's name. With `""` there is no heading.
        """
        return FitPlots(self._fit._with_cause_in_terms()).forest(effect, title=title)

    def incidence(
        self,
        new: pl.DataFrame | Mapping[str, Any] | None = None,
        *,
        by: Columns | None = None,
        bands: bool = True,
        title: str | None = None,
        time_label: str | None = None,
        y_label: str | None = None,
    ) -> Chart:
        """The predicted incidence of each cause, with pointwise limits.

        Args:
            new: A row for each curve, as in `predict`.
            by: In place of `new`: the categorical covariates or strata whose levels get a curve each, by
                default the first. The others are held at their mean or their commonest level.
            bands: Draw pointwise confidence bands.
            title: As in `forest`.
            time_label: The title of the time axis.
            y_label: The title of the other axis.
        """
        check_argument("bands", bands, bool)
        check_argument("by", by, Columns | None)
        if new is not None and by is not None:
            raise InputError("Give `new` or `by`, not both.")
        fit, band = self._fit, ("conf_low", "conf_high")
        labels, curves, remarks = predicted_causes(fit, None if new is None else as_frame(new), by)
        (table, layout), stepped = self._lay_out_causes(labels, curves), fit._predictor.baselines.stepped
        layers = curve_layers(layout, *_axes(time_label, y_label), band if bands else None, step=stepped)
        what = "Predicted incidence" + (f" with {100 * fit._confidence:g}% limits" if bands else "")
        table = thin(table, "time", ["incidence", *band])
        return finish(layers, table, layout, self._title(title), ", ".join([what, *remarks]))

    def check(
        self,
        by: Columns | None = None,
        *,
        title: str | None = None,
        time_label: str | None = None,
        y_label: str | None = None,
    ) -> Chart:
        """Each cause's fitted incidence, averaged over each group's subjects, over that group's NPMLE.

        If the model holds, each dashed line follows its solid one.

        Args:
            by: Columns of the fitted frame. By default as in `incidence`.
            title: As in `incidence`, like `time_label` and `y_label`.
        """
        check_argument("by", by, Columns | None)
        labels, curves, remarks = checked_causes(self._fit, by)
        table, layout = self._lay_out_causes(labels, curves)
        table = pl.concat([thin(part, "time", ["incidence"]) for part in table.partition_by("source")])
        dashes = solid_and_dashed("NPMLE", "Model")
        line, points = curve_layers(layout, *_axes(time_label, y_label), step=False)
        subtitle = ", ".join(["The fit over the NPMLE", *remarks])
        return finish([line.encode(dashes), points], table, layout, self._title(title), subtitle)

    def _lay_out_causes(self, labels: pl.DataFrame, curves: pl.DataFrame) -> tuple[pl.DataFrame, Layout]:
        keys = pl.DataFrame([column[curves["number"]] for column in labels])
        named, layout = _by_cause(keys, curves["cause"], self._fit._data.studies.keys.width)
        return named.hstack(curves.drop("number", "cause")), layout


def _axes(time_label: str | None, y_label: str | None) -> tuple[Field, Field]:
    check_argument("time_label", time_label, str | None)
    check_argument("y_label", y_label, str | None)
    return ("time", time_title(time_label, None)), ("incidence", _TITLE if y_label is None else y_label)
