"""The chart of `tipping_point`: the hazard ratio and its limits against delta."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Unpack

import altair as alt
import polars as pl

from icpolars.core.analysis import Declared
from icpolars.core.arguments import Column, Columns, Fraction, IntervalOptions, Number, Numbers, Whole
from icpolars.core.columns import get_column, get_columns
from icpolars.models.dropout import tipping_point as analysis
from icpolars.plots.style import GREY, PALETTE, Chart, curve_layers, finish, lay_out
from icpolars.plots.wording import arm_prefix, delta_text, percent_text
from icpolars.ranks.pairwise import Level

_DELTA = "Delta: the dropouts' hazard over that of those who stayed"
_MOST_TICKS = 10


@Declared
def tipping_point(
    frame: pl.DataFrame,
    *,
    by: Column,
    dropout: Column = "dropout",
    deltas: Numbers = analysis.DELTAS,
    arm: Level | None = None,
    control: Level | None = None,
    until: Column | Number | None = None,
    strata: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    imputations: analysis.Imputed = analysis.IMPUTATIONS,
    title: str = "Tipping point",
    confidence: Fraction = 0.95,
    seed: Whole = 0,
    **options: Unpack[IntervalOptions],
) -> Chart:
    """The hazard ratio of `df.ic.tipping_point` against delta, with a mark where significance is lost.

    Args:
        by: As in `df.ic.tipping_point`.
        dropout: Likewise.
        deltas: Likewise.
        arm: Likewise.
        control: Likewise.
        until: Likewise.
        strata: Likewise.
        over: Columns whose values get a panel each.
        imputations: As in `df.ic.tipping_point`.
        title: The chart's title.

    Returns:
        An Altair chart.

    Example:
        >>> bcos = ic.datasets.load("bcos").with_columns(dropout=pl.col("left") < 36)
        >>> bcos.ic.plot.tipping_point(by="treatment", arm="Rad", deltas=[1, 2, 4]).title.text
        'Tipping point'
    """
    table = analysis.tipping_point(
        frame,
        by=by,
        dropout=dropout,
        deltas=deltas,
        arm=arm,
        control=control,
        until=until,
        strata=strata,
        over=over,
        entry=entry,
        imputations=imputations,
        confidence=confidence,
        seed=seed,
        **options,
    )
    prefix = arm_prefix(get_column(frame.clear(), by, "by"))
    subtitle = f"The band is the {percent_text(confidence)} confidence interval."
    if table.select("control", "arm").n_unique() == 1 and table["arm"][0] is not None:
        subtitle = (
            f"Delta acts on the dropouts of {prefix}{table['arm'][0]}, and the ratio is against "
            f"{prefix}{table['control'][0]}. {subtitle}"
        )
    return tipping_chart(table, get_columns(frame.clear(), over=over).columns, title, subtitle)


def tipping_chart(table: pl.DataFrame, over: list[str], title: str = "", subtitle: str = "") -> Chart:
    """With no `title` it is plain, for print."""
    table, layout = lay_out(table, panels=over)
    layout = replace(layout, plain=not title)
    # One row of each panel carries the marks.
    tipping = pl.when(pl.col("panel").is_first_distinct()).then("tipping_delta")
    table = table.select("curve", "panel", "delta", "ratio", "conf_low", "conf_high", tipping=tipping)
    words = [None if delta is None else f"Lost at {delta_text(delta)}" for delta in table["tipping"]]
    table = table.with_columns(words=pl.Series(words, dtype=pl.String))

    deltas = table["delta"].unique().sort().to_list()
    shown = pl.concat([table[name] for name in ("ratio", "conf_low", "conf_high")]).drop_nulls().to_list()
    shown = [1.0, *(value for value in shown if 0 < value < math.inf)]
    across, up = (min(1.0, deltas[0]), max(1.0, deltas[-1])), (min(shown) / 1.08, max(shown) * 1.08)
    x_scale, y_scale = (alt.Scale(type="log", domain=list(ends), nice=False) for ends in (across, up))
    x_title = "Delta" if over else _DELTA
    curve = curve_layers(
        layout,
        ("delta", x_title),
        ("ratio", "Hazard ratio"),
        ("conf_low", "conf_high"),
        step=False,
        x_scale=x_scale,
        y_scale=y_scale,
    )
    x_ticks = deltas if len(deltas) <= _MOST_TICKS else _ticks(*across)
    x_axis, y_axis = (layout.axis(values=ticks, format="~g") for ticks in (x_ticks, _ticks(*up)))
    dots = alt.Chart().mark_circle(color=PALETTE[0], opacity=1, size=36)
    dots = dots.encode(
        alt.X("delta:Q", title=x_title, axis=x_axis), alt.Y("ratio:Q", title="Hazard ratio", axis=y_axis)
    )
    marked = alt.Chart().transform_filter("isValid(datum.tipping)").encode(alt.X("tipping:Q", title=x_title))
    is_late = f"datum.tipping > {across[0] ** 0.3 * across[1] ** 0.7!r}"
    side: dict[str, Any] = {
        "align": alt.ExprRef(f"{is_late} ? 'right' : 'left'"),
        "dx": alt.ExprRef(f"{is_late} ? -5 : 5"),
    }
    layers = [
        dots,
        alt.Chart().mark_rule(color=GREY).encode(y=alt.datum(1)),
        *curve,
        marked.mark_rule(color=PALETTE[1], strokeDash=[5, 3], strokeWidth=1.5),
        marked.mark_text(color=PALETTE[1], y=8, fontSize=12, **side).encode(text="words:N"),
    ]
    return finish(layers, table, layout, title, subtitle, **({} if over else {"height": 260}))


def _ticks(low: float, high: float) -> list[float]:
    """The finest round values that do not crowd a logarithmic axis."""
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for steps in ((1, 1.2, 1.5, 2, 3, 4, 5, 6, 7, 8, 9), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1,)):
        ticks = [float(f"{step}e{power}") for power in powers for step in steps]
        if len(ticks := [tick for tick in ticks if low <= tick <= high]) <= _MOST_TICKS:
            break
    return ticks
