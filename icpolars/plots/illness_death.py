"""The charts of an illness-death fit."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from typing import Any

import altair as alt
import polars as pl

from icpolars.core.arguments import Columns, check_argument
from icpolars.core.errors import InputError
from icpolars.core.notes import warn_of_notes
from icpolars.models.results.chart_curves import predicted_curves
from icpolars.models.results.fit import as_frame
from icpolars.multistate.illness_death.checks import MODEL, NONPARAMETRIC, checked_states
from icpolars.multistate.illness_death.fit import IllnessDeathFit
from icpolars.multistate.illness_death.nonparametric import NonparametricStates
from icpolars.plots.fit_charts import FitPlots
from icpolars.plots.style import (
    PALETTE,
    Chart,
    curve_layers,
    finish,
    lay_out,
    safe_title,
    solid_and_dashed,
    thin,
)

_SURVIVAL = "Progression-free survival"
_STATES = {"survival": "Free of progression", "progressed": "Alive after progression", "dead": "Dead"}
_STATE_COLOURS = [PALETTE[0], PALETTE[4], PALETTE[7]]
_TRANSITIONS = {
    "progression": "Progression",
    "death": "Death without progression",
    "first_event": "Progression or death",
    "death_after": "Death after progression",
}


class IllnessDeathPlots(FitPlots):
    """Charts of an illness-death fit. Each is an Altair chart, and can be changed like one."""

    _fit: IllnessDeathFit

    def survival(
        self,
        new: pl.DataFrame | Mapping[str, Any] | None = None,
        *,
        by: Columns | None = None,
        bands: bool = True,
        title: str | None = None,
        time_label: str | None = None,
        y_label: str | None = None,
    ) -> Chart:
        """Progression-free survival, with pointwise limits. The arguments are those of any fit's chart."""
        label = _SURVIVAL if y_label is None else y_label
        return super().survival(new, by=by, bands=bands, title=title, time_label=time_label, y_label=label)

    def forest(self, effect: str | None = None, *, title: str | None = None) -> Chart:
        """Each transition's hazard ratios with their limits. The arguments are those of any fit's chart."""
        named, ratios = copy(self._fit), self._fit._tables["ratios"]
        term = pl.format("{}, {}", pl.col("transition").replace(_TRANSITIONS), "term")
        named._tables = {**named._tables, "ratios": ratios.with_columns(term=term)}
        return FitPlots(named).forest(effect, title=title)

    def states(
        self,
        new: pl.DataFrame | Mapping[str, Any] | None = None,
        *,
        by: Columns | None = None,
        title: str | None = None,
        time_label: str | None = None,
    ) -> Chart:
        """The chances of being free of progression, alive after one, and dead, stacked.

        The top of the lowest band is progression-free survival, and that of the next is overall survival.

        Args:
            new: A row for each panel, as in `predict`.
            by: Without `new`, the categorical covariates or strata whose levels get a panel each.
            title: The chart's title, by default the model's name.
            time_label: The title of the time axis.

        Example:
            >>> trial = ic.simulate(200, deaths=0.15, after_progression=90)
            >>> chart = trial.ic.illness_death("arm").plot.states()
        """
        check_argument("by", by, Columns | None)
        if new is not None and by is not None:
            raise InputError("`new` and `by` both choose the panels: give one of them.")
        fit, time = self._fit, _label("time_label", time_label, "Time")
        labels, curves, remarks = predicted_curves(fit, None if new is None else as_frame(new), by)
        named, layout = lay_out(labels if labels.width else pl.DataFrame({"panels": [0]}), [], labels.columns)
        table = named["curve", "panel"][curves["number"]].hstack(curves["time", *_STATES]).drop_nulls()
        table = thin(table, "time", list(_STATES)).unpivot(list(_STATES), index=["curve", "panel", "time"])
        table = table.with_columns(
            state=pl.col("variable").replace(_STATES),
            layer=pl.col("variable").replace_strict(list(_STATES), range(3)),
        )
        stepped = isinstance(fit._predictor, NonparametricStates)
        if stepped and (split := fit._predictor.split_notes).is_not_null().any():
            warn_of_notes("states", split.to_frame(), [])
            remarks = [*remarks, "with too few deaths put after an unseen progression"]
        scale = alt.Scale(domain=list(_STATES.values())[::-1], range=_STATE_COLOURS[::-1])
        base = alt.Chart().encode(
            alt.X("time:Q", title=safe_title(time), scale=alt.Scale(nice=False)),
            alt.Y("value:Q", title="Probability", stack="zero", scale=alt.Scale(domain=[0, 1])),
            alt.Color("state:N", scale=scale, title=None),
            alt.Order("layer:Q"),
        )
        shown = [alt.Tooltip("state:N", title="State"), *layout.tooltip(("time", time), ("value", "Chance"))]
        layers = [
            base.mark_area(interpolate="step-after" if stepped else "linear", opacity=0.85, clip=True),
            base.mark_circle(opacity=0, size=80, clip=True).encode(tooltip=shown),
        ]
        subtitle = ", ".join(["The chance of each state", *remarks])
        return finish(layers, table.drop("variable"), layout, self._title(title), subtitle)

    def check(
        self,
        by: Columns | None = None,
        *,
        title: str | None = None,
        time_label: str | None = None,
        y_label: str | None = None,
    ) -> Chart:
        """The fit, averaged over each group's subjects, over that group's nonparametric estimate.

        That estimate puts each progression as late as it can, and the shading is the range of its maxima. If
        the model holds, each dashed line meets its steps at the times of the visits, and runs below between.

        Args:
            by: Columns of the fitted frame. By default as in `survival`.
            title: As in `survival`, like `time_label` and `y_label`.

        Example:
            >>> trial = ic.simulate(200, deaths=0.15, after_progression=90)
            >>> chart = trial.ic.illness_death("arm").plot.check()
        """
        check_argument("by", by, Columns | None)
        x = "time", _label("time_label", time_label, "Time")
        y, unit = ("survival", _label("y_label", y_label, _SURVIVAL)), alt.Scale(domain=[0, 1])
        labels, curves, remarks = checked_states(self._fit, by)
        table, layout = self._lay_out(labels, curves)
        table = pl.concat([thin(part, "time", ["survival"]) for part in table.partition_by("source")])
        dashes = solid_and_dashed(NONPARAMETRIC, MODEL)
        layers = []
        for source, band in ((NONPARAMETRIC, ("survival_min", "survival")), (MODEL, None)):
            *area, line, points = curve_layers(layout, x, y, band, step=band is not None, y_scale=unit)
            own = [*area, line.encode(dashes), points.encode(tooltip=layout.tooltip(x, y))]
            layers += [
                one.transform_filter(alt.FieldEqualPredicate(field="source", equal=source)) for one in own
            ]
        subtitle = ", ".join(["The fit should meet the steps at the visits, and run below between", *remarks])
        return finish(layers, table, layout, self._title(title), subtitle)


def _label(argument: str, given: str | None, default: str) -> str:
    check_argument(argument, given, str | None)
    return default if given is None else given
