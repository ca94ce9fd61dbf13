"""The charts of a `Fit`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.arguments import Columns, check_argument
from icpolars.core.errors import InputError, counted
from icpolars.models.fitting.tables import DIFFERENCE
from icpolars.models.results.chart_curves import checked_curves, marginal_curves, predicted_curves
from icpolars.models.results.fit import Fit, as_frame
from icpolars.models.results.marginal import Values
from icpolars.models.results.over_time import LOG, Transform
from icpolars.models.results.pool import Method, Test
from icpolars.plots.over_time import ratios_chart
from icpolars.plots.pooled import pooled_forest
from icpolars.plots.style import (
    GREY,
    LABEL_WIDTH,
    PALETTE,
    Chart,
    Field,
    Layout,
    curve_layers,
    finish,
    in_order,
    lay_out,
    ratio_text,
    safe_title,
    solid_and_dashed,
    thin,
)

_ROW_HEIGHT = 26
_MOST_TICKS = 9


class FitPlots:
    """Charts of a fitted model. Each is an Altair chart, and can be changed like one."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def forest(self, effect: str | None = None, *, title: str | None = None) -> Chart:
        """Each ratio with its limits, on a log scale. With `over`, a panel for each term.

        For `aft` with normal or logistic errors it draws the coefficients, which are differences.

        Args:
            effect: One of those in `ratios`, such as a Weibull fit's `"hazard ratio"`. By default the first.
            title: The chart's title, by default the model's name. With `""` there is no heading.

        Example:
            >>> chart = ic.datasets.load("bcos").ic.cox("treatment").plot.forest()
        """
        fit, ratios, heading = self._fit, self._fit._tables["ratios"], self._title(title)
        if fit._effect == DIFFERENCE:
            slopes = fit._tables["coefficients"].join(
                fit._data.design.terms, ["study", "term"], "semi", maintain_order="left"
            )
            differences = slopes.with_columns(
                effect=pl.lit(DIFFERENCE), stratum=pl.lit(None, pl.String), ratio="estimate"
            )
            ratios = pl.concat([differences[ratios.columns], ratios])
        effects = ratios["effect"].unique(maintain_order=True).to_list()
        if effects and effect is not None and effect not in effects:
            raise InputError(f"`effect` must be one of {effects}, not {effect!r}.")
        effect = effect or fit._effect
        own = ratios.filter(pl.col("effect") == effect)
        linear = effect == DIFFERENCE
        drawn = own.filter(pl.col("ratio").is_between(-np.inf if linear else 0, np.inf, closed="none"))
        if drawn.is_empty():
            raise InputError("The fit has no ratio to draw: it has no terms, or its summary has a `note`.")
        keys = fit._data.studies.keys.columns
        names = pl.format("{} in stratum {}", "term", "stratum").fill_null(pl.col("term"))
        terms = drawn.with_columns(term=_in_words(drawn["term"], fit)).select(names).to_series()
        drawn = drawn.select("study", "ratio", "conf_low", "conf_high", term=terms.cast(in_order(terms)))
        table = fit._keyed(drawn, "forest")
        table, layout = lay_out(table, keys or ["term"], ["term"] if keys else [])
        table = table.with_columns(
            place=pl.col("curve").cast(pl.Enum(layout.curves)).to_physical().cast(pl.Int32),
            text=pl.Series([ratio_text(*row) for row in drawn["ratio", "conf_low", "conf_high"].iter_rows()]),
        )
        title, scale = (
            safe_title(effect.capitalize()),
            alt.Scale(type="linear" if linear else "log", nice=False, padding=12),
        )
        order = alt.EncodingSortField("place", op="min")
        axis = alt.Axis() if linear else alt.Axis(values=_ticks(table), format="~g")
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
                alt.X("conf_low:Q", title=title, scale=scale, axis=axis), alt.X2("conf_high")
            ),
            base.mark_square(color=PALETTE[0], size=90, opacity=1).encode(alt.X("ratio:Q", title=title)),
            base.mark_text(align="left", dx=8).encode(x=alt.value("width"), text="text:N"),
            alt.Chart()
            .transform_calculate(one="0" if linear else "1")
            .mark_rule(color=GREY)
            .encode(alt.X("one:Q", title=title)),
        ]
        subtitle = f"{title}s with {100 * fit._confidence:g}% limits"
        if missing := own.height - drawn.height:
            subtitle += f"; {counted(missing, 'term')} with no estimate"
        return finish(layers, table, layout, heading, subtitle, height=_ROW_HEIGHT * (len(layout.curves) + 1))

    def pool(
        self,
        term: str | None = None,
        *,
        method: Method = "reml",
        test: Test = "auto",
        title: str | None = None,
    ) -> Chart:
        """A forest plot of one term: each study's ratio, and beneath them the one that `fit.pool` gives.

        A square's area is its study's weight. More than 60 studies are drawn in the order of their ratios.

        Args:
            term: A term of `coefficients`. By default the formula's first.
            method: As in `fit.pool`, like `test`.
            title: The chart's title, by default the term.

        Example:
            >>> chart = ic.simulate(100, studies=5).ic.cox("arm", over="study").plot.pool()
        """
        return pooled_forest(self._fit, term, method, test, title)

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
        """Predicted survival curves, with pointwise limits.

        Args:
            new: A row for each curve, as in `predict`.
            by: Without `new`, the categorical covariates or strata whose levels get a curve each. By default
                the first in the formula, with at most six levels. The other covariates are held at their
                means or commonest levels, as the subtitle says.
            bands: Draw pointwise confidence bands.
            title: As in `forest`.
            time_label: The title of the time axis.
            y_label: The title of the vertical axis.

        Example:
            >>> chart = ic.datasets.load("bcos").ic.cox("treatment").plot.survival()
        """
        check_argument("bands", bands, bool)
        check_argument("by", by, Columns | None)
        if new is not None and by is not None:
            raise InputError("`new` and `by` both choose the curves: give one of them.")
        fit, band = self._fit, ("conf_low", "conf_high")
        labels, curves, remarks = predicted_curves(
            fit, None if new is None else as_frame(new), by, limits=bands
        )
        table, layout = self._lay_out(labels, curves)
        layers = curve_layers(
            layout,
            *_axes(time_label, y_label),
            band if bands else None,
            step=hasattr(fit._predictor, "jump_times"),
            y_scale=alt.Scale(domain=[0, 1]),
        )
        parts = ["Predicted survival" + (f" with {100 * fit._confidence:g}% limits" if bands else "")]
        if bands and curves["conf_low"].count() < curves["survival"].count():
            parts.append("where the fit has them")
        table = thin(table, "time", ["survival", *band] if bands else ["survival"])
        return finish(layers, table, layout, self._title(title), ", ".join(parts + remarks))

    def marginal(
        self,
        by: str | None = None,
        *,
        values: Values | None = None,
        difference: bool = False,
        bands: bool = True,
        title: str | None = None,
        time_label: str | None = None,
        y_label: str | None = None,
    ) -> Chart:
        """The adjusted curves of `fit.marginal`, or their differences, with pointwise limits.

        Args:
            by: As in `fit.marginal`, like `values`.
            difference: Draw each level's difference from the first.
            bands: As in `survival`, like `title`, `time_label` and `y_label`.

        Example:
            >>> chart = ic.datasets.load("bcos").ic.aft("treatment").plot.marginal("treatment")
        """
        check_argument("difference", difference, bool)
        check_argument("bands", bands, bool)
        fit, (x, y) = self._fit, _axes(time_label, y_label)
        labels, curves = marginal_curves(fit, by, values)
        what = "incidence" if "incidence" in curves.columns else "survival"
        field, band, subtitle = what, ("conf_low", "conf_high"), f"Adjusted {what}"
        if difference:
            field, band = "difference", ("difference_low", "difference_high")
            curves = curves.filter(pl.col(field).is_not_null().any().over("number"))
            if by is None or curves.is_empty():
                raise InputError(
                    "There is no difference to draw: `by` must name a column with two levels or more."
                )
            subtitle = f"Difference in adjusted {what} from the first level of {by}"
            subtitle += f", {labels[by][0]}," if len(fit._data.studies) == 1 else ""
            numbers, place = np.unique(curves["number"].to_numpy(), return_inverse=True)
            labels, curves = labels[numbers], curves.with_columns(number=place)
        y = (
            field,
            y[1] if y_label is not None else f"Difference in {what}" if difference else what.capitalize(),
        )
        table, layout = self._lay_out(labels, curves["number", "time", field, *band])
        scale = alt.Undefined if difference else alt.Scale(domain=[0, 1])
        step = hasattr(fit._predictor, "jump_times")
        layers = curve_layers(layout, x, y, band if bands else None, step=step, y_scale=scale)
        if difference:
            layers.append(alt.Chart().mark_rule(color=GREY).encode(y=alt.datum(0)).transform_sample(1))
        subtitle += f" with {100 * fit._confidence:g}% limits" if bands else ""
        table = thin(table, "time", [field, *band] if bands else [field])
        return finish(layers, table, layout, self._title(title), subtitle.rstrip(","))

    def check(
        self,
        by: Columns | None = None,
        *,
        title: str | None = None,
        time_label: str | None = None,
        y_label: str | None = None,
    ) -> Chart:
        """The fit, averaged over each group's subjects, over that group's NPMLE.

        If the model holds, each dashed line follows its solid steps.

        Args:
            by: Columns of the fitted frame. By default as in `survival`.
            title: As in `survival`, like `time_label` and `y_label`.

        Example:
            >>> chart = ic.datasets.load("bcos").ic.aft("treatment").plot.check()
        """
        check_argument("by", by, Columns | None)
        labels, curves, remarks = checked_curves(self._fit, by)
        (table, layout), axes = self._lay_out(labels, curves), _axes(time_label, y_label)
        table = pl.concat([thin(part, "time", ["survival"]) for part in table.partition_by("source")])
        dashes = solid_and_dashed("NPMLE", "Model")
        layers = []
        for source, step in (("NPMLE", True), ("Model", hasattr(self._fit._predictor, "jump_times"))):
            line, points = curve_layers(layout, *axes, step=step, y_scale=alt.Scale(domain=[0, 1]))
            chosen = alt.FieldEqualPredicate(field="source", equal=source)
            layers += [line.encode(dashes).transform_filter(chosen), points.transform_filter(chosen)]
        return finish(
            layers, table, layout, self._title(title), ", ".join(["The fit over the NPMLE", *remarks])
        )

    def proportional(
        self,
        time_transform: Transform | None = LOG,
        *,
        title: str | None = None,
        time_label: str | None = None,
    ) -> Chart:
        """Each hazard ratio over time, with limits, beside the constant one. Level lines are proportional.

        Args:
            time_transform: As in `Fit.test_proportional`.
            title: As in `survival`, like `time_label`.

        Example:
            >>> chart = ic.datasets.load("bcos").ic.cox("treatment").plot.proportional()
        """
        check_argument("time_transform", time_transform, Transform | None)
        fit, ((_, label), _) = self._fit, _axes(time_label, None)
        names = _in_words(fit._data.design.terms["term"], fit)
        return ratios_chart(fit, time_transform or LOG, names, self._title(title), label)

    def _title(self, title: str | None) -> str:
        check_argument("title", title, str | None)
        return self._fit._title if title is None else title

    def _lay_out(self, labels: pl.DataFrame, curves: pl.DataFrame) -> tuple[pl.DataFrame, Layout]:
        """`labels` has the keys and the user's columns for each curve, and `curves` a `number` in it."""
        keys = self._fit._data.studies.keys.columns
        named, layout = lay_out(
            labels if labels.width else pl.DataFrame({"curves": [0]}),
            [name for name in labels.columns if name not in keys],
            keys,
        )
        return named["curve", "panel"][curves["number"]].hstack(curves.drop("number")), layout


def _axes(time_label: str | None, y_label: str | None) -> tuple[Field, Field]:
    check_argument("time_label", time_label, str | None)
    check_argument("y_label", y_label, str | None)
    return ("time", "Time" if time_label is None else time_label), (
        "survival",
        "Survival" if y_label is None else y_label,
    )


def _ticks(table: pl.DataFrame) -> Any:
    """Round ratios for a logarithmic axis. Vega's own are good only where the range is narrow or vast."""
    values = table["ratio", "conf_low", "conf_high"].to_numpy()
    low, high = min(np.nanmin(values), 1.0), max(np.nanmax(values), 1.0)
    for leading in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3]):
        ticks = np.outer(10.0 ** np.arange(-3, 4), leading).ravel().round(6)
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        if 3 < len(ticks) <= _MOST_TICKS:
            return ticks.tolist()
    return alt.Undefined


def _in_words(terms: pl.Series, fit: Fit) -> pl.Series:
    """A level's term as "arm: drug vs placebo", where every study has that one reference."""
    references: dict[str, set[str]] = {}
    for coding in fit._data.design.codings:
        if isinstance(coding, str):
            continue
        for name, levels in coding.levels.items():
            terms_of = {f"{name}[T.{level}]": str(level) for level in levels}
            left_out = {level for term, level in terms_of.items() if term not in coding.names}
            for term in terms_of.keys() & set(coding.names):
                references.setdefault(term, set()).update(
                    f"{name}: {terms_of[term]} vs {one}" for one in left_out
                )
    return terms.replace({term: words.pop() for term, words in references.items() if len(words) == 1})
