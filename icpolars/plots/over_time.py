"""The chart of each hazard ratio over time."""

from __future__ import annotations

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.errors import InputError
from icpolars.core.notes import warn_of_notes
from icpolars.models.results.fit import Fit
from icpolars.models.results.over_time import Transform, offered
from icpolars.plots.style import GREY, PALETTE, Chart, finish, in_order, lay_out, safe_title

_TIMES = 60
_MOST_PANELS = 48
_TAIL = 0.02  # The share of the events at each end whose times are left out, as saying little.


def ratios_chart(fit: Fit, transform: Transform, names: pl.Series, title: str, time_label: str) -> Chart:
    """A panel for each term and study. `names` has the words for each row of the design's terms."""
    over_time, data = offered(fit._over_time, fit._title), fit._data
    transform, terms = over_time.stated(transform), data.design.terms.with_columns(name=names)
    if terms.height > _MOST_PANELS:
        raise InputError(
            f"A chart holds at most {_MOST_PANELS} terms in all, and this fit has {terms.height:,}. "
            "Use `ratios_over_time` for the numbers."
        )
    ends = data.intervals.right[
        (data.intervals.right < np.inf) & ((data.intervals.right > 0) | (transform != "log"))
    ]
    if not len(ends):
        raise InputError("The fit has no ratio to draw: see `note` in its summary.")
    low, high = np.quantile(ends, [_TAIL, 1 - _TAIL], method="nearest")
    times = np.geomspace(low, high, _TIMES) if transform == "log" else np.linspace(low, high, _TIMES)
    ratios = over_time.ratios(times, transform, fit._confidence)
    drawn = ratios.filter(pl.col("conf_low") > 0, pl.col("conf_high").is_finite())
    if drawn.is_empty():
        raise InputError(f"There is no ratio to draw. {ratios['note'][0] or ''}".rstrip())
    warn_of_notes("proportional", fit._keyed(ratios, "proportional"), data.studies.keys.columns)

    # A term that the fit already lets change has no constant ratio.
    changing = pl.concat_str("term", pl.lit(" * log(t)" if transform == "log" else " * t"))
    constant = (
        fit._tables["ratios"]
        .filter(pl.col("effect") == "hazard ratio", pl.col("stratum").is_null())
        .join(terms, left_on=["study", changing], right_on=["study", "term"], how="anti")
        .select("study", "term", constant="ratio")
    )
    drawn = drawn.join(constant, ["study", "term"], "left", maintain_order="left")
    drawn = drawn.join(terms["study", "term", "name"], ["study", "term"], maintain_order="left")
    drawn = drawn.select(
        "study",
        "time",
        "ratio",
        "conf_low",
        "conf_high",
        "constant",
        term=drawn["name"].cast(in_order(drawn["name"])),
    )
    table, layout = lay_out(fit._keyed(drawn, "proportional"), [], [*data.studies.keys.columns, "term"])
    x = alt.X("time:Q", title=safe_title(time_label))
    scale, name = alt.Scale(type="log", nice=False, padding=8), "Hazard ratio"
    base = alt.Chart().encode(x)
    tooltip = layout.tooltip(
        ("time", "Time"), ("ratio", name), ("conf_low", "Lower limit"), ("conf_high", "Upper limit")
    )
    layers = [
        base.mark_area(color=PALETTE[0], opacity=0.15).encode(
            alt.Y("conf_low:Q", title=name, scale=scale, axis=alt.Axis(format="~g", values=_ticks(table))),
            alt.Y2("conf_high"),
        ),
        alt.Chart().transform_calculate(one="1").mark_rule(color=GREY).encode(alt.Y("one:Q", title=name)),
        base.mark_line(color=PALETTE[1], strokeDash=[6, 4]).encode(alt.Y("constant:Q", title=name)),
        base.mark_line(color=PALETTE[0]).encode(alt.Y("ratio:Q", title=name), tooltip=tooltip),
    ]
    shape = "a power of time" if transform == "log" else "changing at a steady rate"
    subtitle = f"Each ratio as {shape}, with {100 * fit._confidence:g}% limits"
    subtitle += "; dashed, the fit's constant ratio" if table["constant"].count() else ""
    return finish(layers, table, layout, title, subtitle)


def _ticks(table: pl.DataFrame) -> list[float]:
    """Round ratios on both sides of 1, fewer as the limits span more powers of ten."""
    span = np.ptp(np.log10(table["conf_low", "conf_high"].to_numpy()))
    leading = [1, 1.5, 2, 3, 5, 7] if span < 1.3 else [1, 2, 5] if span < 3 else [1]
    return [float(f"{lead}e{power}") for power in range(-8, 9) for lead in leading]
