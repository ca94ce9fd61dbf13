"""The charts of a `Fit`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.arguments import Columns, check_argument
from icpolars.core.errors import InputError, counted
from icpolars.models.results.chart_curves import checked_curves, predicted_curves
from icpolars.models.results.fit import Fit, as_frame
from icpolars.plots.style import (
    GREY,
    LABEL_WIDTH,
    PALETTE,
    Chart,
    Layout,
    curve_layers,
    finish,
    in_order,
    lay_out,
    safe_title,
    thin,
)

_TIME, _SURVIVAL = ("time", "Time"), ("survival", "Survival")
_ROW_HEIGHT = 26


class FitPlots:
    """Charts of a fitted model. Each is an Altair chart, and can be changed like one."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def forest(self, effect: str | None = None) -> Chart:
        """Each ratio with its limits, on a log scale. With `over`, a panel for each term.

        Args:
            effect: One of those in `ratios`, such as a Weibull fit's `"hazard ratio"`. By default the first.

        Example:
            >>> chart = ic.datasets.load("bcos").ic.cox("treatment").plot.forest()
        """
        fit, ratios = self._fit, self._fit._tables["ratios"]
        effects = ratios["effect"].unique(maintain_order=True).to_list()
        if effects and effect is not None and effect not in effects:
            raise InputError(f"`effect` must be one of {effects}, not {effect!r}.")
        effect = effect or fit._effect
        own = ratios.filter(pl.col("effect") == effect)
        drawn = own.filter(pl.col("ratio").is_between(0, np.inf, closed="none"))
        if drawn.is_empty():
            raise InputError("The fit has no ratio to draw: it has no terms, or its summary has a `note`.")
        keys = fit._data.studies.keys.columns
        names = pl.format("{} in stratum {}", "term", "stratum").fill_null(pl.col("term"))
        terms = drawn.select(names).to_series()
        drawn = drawn.select("study", "ratio", "conf_low", "conf_high", term=terms.cast(in_order(terms)))
        table = fit._keyed(drawn, "forest")
        table, layout = lay_out(table, keys or ["term"], ["term"] if keys else [])
        table = table.with_columns(
            place=pl.col("curve").cast(pl.Enum(layout.curves)).to_physical().cast(pl.Int32)
        )
        title, scale = safe_title(effect.capitalize()), alt.Scale(type="log", nice=False, padding=12)
        order = alt.EncodingSortField("place", op="min")
        base = alt.Chart().encode(
            alt.Y("curve:N", sort=order, title=layout.curve_title if keys else None).axis(
                labelLimit=LABEL_WIDTH
            ),
            tooltip=layout.tooltip(
                ("ratio", title), ("conf_low", "Lower limit"), ("conf_high", "Upper limit")
            ),
        )
        layers = [
            base.mark_rule(color=PALETTE[0], strokeWidth=2).encode(
                alt.X("conf_low:Q", title=title, scale=scale), alt.X2("conf_high")
            ),
            base.mark_square(color=PALETTE[0], size=90, opacity=1).encode(alt.X("ratio:Q", title=title)),
            alt.Chart()
            .transform_calculate(one="1")
            .mark_rule(color=GREY)
            .encode(alt.X("one:Q", title=title)),
        ]
        subtitle = f"{title}s with {100 * fit._confidence:g}% limits"
        if missing := own.height - drawn.height:
            subtitle += f"; {counted(missing, 'term')} with no estimate"
        return finish(
            layers, table, layout, fit._title, subtitle, height=_ROW_HEIGHT * (len(layout.curves) + 1)
        )

    def survival(self, new: pl.DataFrame | Mapping[str, Any] | None = None, *, bands: bool = True) -> Chart:
        """Predicted survival curves, with pointwise limits.

        Args:
            new: A row for each curve, as in `predict`. By default there is a curve for each stratum and
                level of the categorical and two-valued covariates, with the others at their means.
            bands: Draw pointwise confidence bands.

        Example:
            >>> chart = ic.datasets.load("bcos").ic.cox("treatment").plot.survival()
        """
        check_argument("bands", bands, bool)
        fit, band = self._fit, ("conf_low", "conf_high")
        labels, curves, at_means = predicted_curves(fit, None if new is None else as_frame(new))
        table, layout = self._lay_out(labels, curves)
        layers = curve_layers(
            layout,
            _TIME,
            _SURVIVAL,
            band if bands else None,
            step=hasattr(fit._predictor, "jump_times"),
            y_scale=alt.Scale(domain=[0, 1]),
        )
        parts = ["Predicted survival" + (f" with {100 * fit._confidence:g}% limits" if bands else "")]
        if bands and curves["conf_low"].count() < curves["survival"].count():
            parts.append("where the fit has them")
        parts += [f"at the mean of {', '.join(at_means)}"] if at_means else []
        table = thin(table, "time", ["survival", *band] if bands else ["survival"])
        return finish(layers, table, layout, fit._title, ", ".join(parts))

    def check(self, by: Columns | None = None) -> Chart:
        """The fit, averaged over each group's subjects, over that group's NPMLE.

        If the model holds, each dashed line follows its solid steps.

        Args:
            by: Columns of the fitted frame. By default the strata, and the categorical and two-valued
                covariates.

        Example:
            >>> chart = ic.datasets.load("bcos").ic.aft("treatment").plot.check()
        """
        check_argument("by", by, Columns | None)
        table, layout = self._lay_out(*checked_curves(self._fit, by))
        table = pl.concat([thin(part, "time", ["survival"]) for part in table.partition_by("source")])
        scale = alt.Scale(domain=["NPMLE", "Model"], range=[[1, 0], [6, 4]])
        dashes = alt.StrokeDash(
            "source:N", scale=scale, title=None, legend=alt.Legend(symbolStrokeColor=GREY)
        )
        layers = []
        for source, step in (("NPMLE", True), ("Model", hasattr(self._fit._predictor, "jump_times"))):
            line, points = curve_layers(layout, _TIME, _SURVIVAL, step=step, y_scale=alt.Scale(domain=[0, 1]))
            chosen = alt.FieldEqualPredicate(field="source", equal=source)
            layers += [line.encode(dashes).transform_filter(chosen), points.transform_filter(chosen)]
        return finish(layers, table, layout, self._fit._title, "The fit over the NPMLE")

    def _lay_out(self, labels: pl.DataFrame, curves: pl.DataFrame) -> tuple[pl.DataFrame, Layout]:
        """`labels` has the keys and the user's columns for each curve, and `curves` a `number` in it."""
        keys = self._fit._data.studies.keys.columns
        named, layout = lay_out(
            labels if labels.width else pl.DataFrame({"curves": [0]}),
            [name for name in labels.columns if name not in keys],
            keys,
        )
        return named["curve", "panel"][curves["number"]].hstack(curves.drop("number")), layout
