"""The section with the survival figure."""

from __future__ import annotations

import warnings
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from icpolars.core.errors import IcWarning
from icpolars.curves.survival import survival
from icpolars.plots import curves
from icpolars.plots.style import labels_of, safe_title
from icpolars.plots.wording import wrapped
from icpolars.reports.document import Citations, Figure, Section
from icpolars.reports.study import Study

_HEIGHT, _KEY_LETTERS = 270, 100


def curve_section(study: Study, citations: Citations) -> Section:
    # Long names, beside the numbers at risk, would leave the curves no room. They go in a key above.
    numbered = study.has_long_names
    names = [f"Arm {place + 1}" for place in range(len(study.names))] if numbered else study.names
    names = labels_of(pl.DataFrame({"name": names}))
    rows = study.rows.with_columns(
        pl.lit(pl.Series(names, dtype=pl.Enum(names))).gather(pl.col("arm")).alias("arm"),
        left=study.rows["left"].to_numpy() / study.scale,
        right=study.rows["right"].to_numpy() / study.scale,
    )
    # The chart's own notes would be in another unit than the tables'.
    steps = survival.compute(study.rows, survival.bind(by="arm", se=None, **study.reading))
    marks = "".join(map(citations.cite, steps.select(study.curve_note)["note"].unique(maintain_order=True)))
    with warnings.catch_warnings(action="ignore", category=IcWarning):
        chart: Any = curves.survival(
            rows,
            by="arm",
            style="plain",
            title="",
            censoring=True,
            medians=True,
            at_risk=study.ticks(),
            time_label=study.axis_title,
            y_label="Event-free probability",
            **study.reading,
        )
    chart.height = _HEIGHT
    key = [
        safe_title(line)
        for short, name in zip(names, study.names, strict=True)
        for line in wrapped(f"{short}: {name}", _KEY_LETTERS)
    ]
    chart.title = (
        alt.Title(key, anchor="start", fontSize=12, fontWeight="normal") if numbered else alt.Undefined
    )
    figure = Figure(
        f"{citations.next('Figure')} Time to the event, interval-censored analysis{marks}",
        chart,
        "Within any shaded box the data do not say where the curve falls. Ticks are censored subjects, and "
        "dashed lines are medians. A subject is known to be at risk up to the last clear visit.",
    )
    return Section([figure], [_at_risk(chart.data, names)])


def _at_risk(drawn: Any, names: list[str]) -> pl.DataFrame:
    """The numbers under the axis, from the chart's own data."""
    table = (
        drawn if isinstance(drawn, pl.DataFrame) else pl.from_dicts(drawn["values"], infer_schema_length=None)
    )
    return table.filter(part="at_risk").select(
        "time",
        statistic=pl.lit("at_risk"),
        arm=pl.col("curve").replace_strict(names, np.arange(len(names))),
        estimate=pl.col("text").str.replace_all(",", "").cast(pl.Float64),
    )
