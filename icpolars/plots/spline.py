"""The chart of a spline model's hazard."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.arguments import Columns, check_argument
from icpolars.core.errors import InputError
from icpolars.models.results.chart_curves import predicted_curves
from icpolars.models.results.fit import as_frame
from icpolars.plots.fit_charts import FitPlots
from icpolars.plots.style import Chart, curve_layers, finish, thin

_HEADROOM = 2.0  # The axis goes at most this many times as high as the highest estimate.


class SplinePlots(FitPlots):
    """Charts of a `spline` fit."""

    def hazard(
        self,
        new: pl.DataFrame | Mapping[str, Any] | None = None,
        *,
        by: Columns | None = None,
        bands: bool = True,
        title: str | None = None,
        time_label: str | None = None,
    ) -> Chart:
        """Predicted hazards over time, with pointwise limits.

        Args:
            new: As in `survival`, like `by`, `bands`, `title` and `time_label`.

        Example:
            >>> chart = ic.datasets.load("bcos").ic.spline("treatment").plot.hazard()
        """
        check_argument("bands", bands, bool)
        check_argument("by", by, Columns | None)
        check_argument("time_label", time_label, str | None)
        if new is not None and by is not None:
            raise InputError("`new` and `by` both choose the curves: give one of them.")
        fit: Any = self._fit
        asking, band = fit._asking(fit._predictor.hazard), ("conf_low", "conf_high")
        labels, curves, remarks = predicted_curves(
            asking, None if new is None else as_frame(new), by, limits=bands
        )
        table, layout = self._lay_out(labels, curves.filter(pl.col("time") > 0))
        highest, upper = (table[name].fill_null(0.0).to_numpy().max() for name in ("hazard", "conf_high"))
        top = float(min(upper, _HEADROOM * highest))
        parts = ["Predicted hazard" + (f" with {100 * fit._confidence:g}% limits" if bands else "")]
        if upper > top:
            parts.append("which go above the chart in places")
        axes = ("time", "Time" if time_label is None else time_label), ("hazard", "Hazard")
        layers = curve_layers(
            layout, *axes, band if bands else None, step=False, y_scale=alt.Scale(domain=[0, top])
        )
        table = table.with_columns(pl.col("conf_high").replace(np.inf, 1e3 * top))
        table = thin(table, "time", ["hazard", *band] if bands else ["hazard"])
        return finish(layers, table, layout, self._title(title), ", ".join(parts + remarks))
