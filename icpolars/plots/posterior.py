"""The charts of a Bayesian fit's draws."""

from __future__ import annotations

from collections.abc import Sequence

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.errors import InputError, suggest
from icpolars.curves.confidence import tails
from icpolars.models.bayes.bayes_fit import BayesFit
from icpolars.plots.fit_charts import FitPlots
from icpolars.plots.style import (
    MOST_TERM_PANELS,
    PALETTE,
    TERM_PANEL_HEIGHT,
    Chart,
    Layout,
    finish,
    in_order,
    lay_out,
)

_MOST_TRACE_POINTS = 12_000
_GRID = 128


class PosteriorPlots(FitPlots):
    """Charts of a Bayesian fit. Each is an Altair chart, and can be changed like one."""

    _fit: BayesFit

    def trace(self, terms: str | Sequence[str] | None = None) -> Chart:
        """The draws in order, a line for each chain. Chains that have mixed lie over each other.

        Args:
            terms: Some of those in `draws`. By default the coefficients, or with none the spline weights.

        Example:
            >>> chart = ic.datasets.load("bcos").ic.bayes_cox("treatment").plot.trace()
        """
        draws, layout = self._panels(terms)
        stride = -(-draws.height // _MOST_TRACE_POINTS)
        chains = list(map(str, draws["chain"].unique().sort()))
        table = draws.filter(pl.col("draw") % stride == 0).select(
            "panel", "draw", "value", curve=pl.col("chain").cast(pl.String)
        )
        layout = Layout(chains, "Chain", layout.panels, layout.panel_title)
        lines = (
            alt.Chart()
            .mark_line(strokeWidth=0.7, opacity=0.7)
            .encode(
                alt.X("draw:Q", title="Draw"),
                alt.Y("value:Q", title="Value", scale=alt.Scale(zero=False)),
                layout.colour(),
            )
        )
        subtitle = "The draws of each chain" + (f", one in {stride:,}" if stride > 1 else "")
        chart = finish([lines], table, layout, self._fit._title, subtitle, height=TERM_PANEL_HEIGHT)
        return chart.resolve_scale(y="independent")

    def posterior(self, terms: str | Sequence[str] | None = None) -> Chart:
        """Each posterior density, shaded between its credible limits.

        Args:
            terms: As in `trace`.

        Example:
            >>> chart = ic.datasets.load("bcos").ic.bayes_cox("treatment").plot.posterior()
        """
        draws, layout = self._panels(terms)
        confidence, densities = self._fit._confidence, []
        for (panel,), own in draws.group_by("panel", maintain_order=True):
            densities.append(_density(own["value"].to_numpy(), confidence).with_columns(panel=pl.lit(panel)))
        base = alt.Chart().encode(
            alt.X("value:Q", title="Value", scale=alt.Scale(zero=False, nice=False)),
            alt.Y("density:Q", title="Density", stack=None),
        )
        layers = [
            base.mark_area(color=PALETTE[0], opacity=0.25).transform_filter("datum.inside"),
            base.mark_line(color=PALETTE[0], strokeWidth=2),
            base.mark_circle(opacity=0, size=80).encode(
                tooltip=layout.tooltip(("value", "Value"), ("density", "Density"))
            ),
        ]
        subtitle = f"Posterior densities, shaded between the {100 * confidence:g}% credible limits"
        chart = finish(
            layers, pl.concat(densities), layout, self._fit._title, subtitle, height=TERM_PANEL_HEIGHT
        )
        return chart.resolve_scale(x="independent", y="independent")

    def _panels(self, terms: str | Sequence[str] | None) -> tuple[pl.DataFrame, Layout]:
        """The chosen draws, with a `panel` for each study and term."""
        chosen = self._fit._parameters
        if chosen.is_empty():
            raise InputError("The fit has no draws to show: see `note` in its summary.")
        if terms is not None:
            names = list(terms) if isinstance(terms, list | tuple) and terms else [terms]
            known = chosen["term"].unique(maintain_order=True).to_list()
            for name in names:
                if not (isinstance(name, str) and name in known):
                    raise InputError(f"`terms`: there is no term {name!r} in `draws`.{suggest(name, known)}")
            chosen = chosen.filter(pl.col("term").is_in(names))
        elif chosen["coefficient"].any():
            chosen = chosen.filter("coefficient")
        if chosen.height > MOST_TERM_PANELS:
            raise InputError(
                f"A chart holds at most {MOST_TERM_PANELS} panels, and this one would have "
                f"{chosen.height:,}. Name some `terms`, or fit a study alone: its draws will be the same."
            )
        draws = self._fit._draws_of(chosen).with_columns(pl.col("term").cast(in_order(chosen["term"])))
        return lay_out(draws, panels=[*self._fit._data.studies.keys.columns, "term"])


def _density(values: np.ndarray, confidence: float) -> pl.DataFrame:
    """A kernel estimate on a grid that includes the credible limits."""
    from arviz_stats.base import array_stats

    limits, least, span = np.quantile(values, tails(confidence)), values.min(), np.ptp(values) or 1.0
    grid, density, _ = array_stats.kde((values - least) / span, bw="silverman")
    at = np.union1d(np.linspace(least, values.max(), _GRID), limits)
    inside = (at >= limits[0]) & (at <= limits[1])
    return pl.DataFrame(
        {"value": at, "density": np.interp((at - least) / span, grid, density) / span, "inside": inside}
    )
