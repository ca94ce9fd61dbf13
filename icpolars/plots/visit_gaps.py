"""The gaps between visits in each arm, as histograms on one scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from icpolars.plots.style import PALETTE, chart_data, safe_title
from icpolars.plots.wording import wrapped

_BINS, _WIDTH, _ROW_HEIGHT, _LABEL_LETTERS = 40, 560, 64, 90


def visit_gaps(gaps: pl.DataFrame, means: pl.DataFrame, names: Sequence[str], axis_title: str) -> Any:
    """`gaps` has `arm` (a place in `names`), `gap` and `freq`; `means` has `arm` and its mean `gap`."""
    longest = float(gaps["gap"].to_numpy().max())
    power = 10.0 ** math.floor(math.log10(longest / _BINS))
    width = power * next(factor for factor in (1, 2, 2.5, 5, 10) if factor * power * _BINS >= longest)
    # Centred on round numbers, so that visits on schedule fall in the middle of a bar.
    bars = (
        gaps.group_by("arm", place=(pl.col("gap") / width).round())
        .agg(pl.sum("freq"))
        .sort("arm", "place")
        .select(
            "arm",
            start=((pl.col("place") - 0.5) * width).clip(lower_bound=0),
            end=(pl.col("place") + 0.5) * width,
            share=pl.col("freq") / pl.sum("freq").over("arm"),
        )
    )
    labels = pl.DataFrame(
        {"arm": np.arange(len(names)), "name": ["\n".join(wrapped(name, _LABEL_LETTERS)) for name in names]}
    )
    rows = pl.concat([bars, means.select("arm", mean="gap"), labels], how="diagonal_relaxed")
    colours = [PALETTE[arm % len(PALETTE)] for arm in range(len(names))]
    colour = alt.Color("arm:N", scale=alt.Scale(domain=list(range(len(names))), range=colours), legend=None)
    title, scale = safe_title(axis_title), alt.Scale(domain=[0, longest + width], nice=False)
    axis = alt.Axis(grid=False, tickCount=8, titleFontWeight="normal")
    above = alt.ExprRef(r"5 - 14 * length(split(datum.name, '\n'))")
    layers = [
        alt.Chart()
        .mark_rect(stroke="white", strokeWidth=0.5)
        .encode(
            alt.X("start:Q", title=title, scale=scale, axis=axis),
            alt.X2("end"),
            alt.Y("share:Q", title=None, axis=alt.Axis(format=".0%", tickCount=2)),
            colour,
            y2=alt.datum(0),
        ),
        alt.Chart().mark_rule(strokeDash=[4, 3]).encode(alt.X("mean:Q", title=title)),
        alt.Chart()
        .transform_filter("isValid(datum.name)")
        .mark_text(x=0, y=above, align="left", lineBreak="\n", fontSize=12, fontWeight="bold")
        .encode(text="name:N"),
    ]
    chart: Any = alt.layer(*layers, data=chart_data(rows))
    return chart.properties(width=_WIDTH, height=_ROW_HEIGHT).facet(
        row=alt.Row("arm:O", header=None), spacing=14
    )
