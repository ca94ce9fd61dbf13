"""The section on dropouts: how much worse they must have fared to overturn each comparison."""

from __future__ import annotations

from typing import Any

import polars as pl

from icpolars.models.dropout.tipping_point import NO_DROPOUTS, tipping_point
from icpolars.plots.tipping_point import tipping_chart
from icpolars.plots.wording import delta_text, listed, p_text, percent_text, ratio_cell
from icpolars.reports.document import Citations, Figure, Heading, Paragraph, Row, Section, Table
from icpolars.reports.study import Study, paired
from icpolars.reports.tables import abbreviations

_PURPOSE = (
    "The analyses above take a subject who dropped out to have fared like those who stayed, which the data "
    "cannot confirm. Here the dropouts of the arm that looks better have their hazard multiplied by delta "
    "after their last visit."
)


def dropout_section(study: Study, main: pl.DataFrame, citations: Citations) -> Section:
    """`main` has the primary hazard ratios, which say which arm of each comparison looks better."""
    if "dropout" not in study.rows:
        return Section([])
    counts = study.rows.group_by("arm").agg(estimate=(pl.col("freq") * pl.col("dropout")).sum()).sort("arm")
    each = listed(f"{count:,.0f} in {study.quoted(arm)}" for arm, count in counts.iter_rows())
    section = Section(
        [Heading("Dropouts"), Paragraph(f"The dropouts with no event seen number {each}. {_PURPOSE}")],
        [counts.with_columns(statistic=pl.lit("dropouts"))],
    )
    pairs = paired(study.rows, len(study.names))
    ratios = main.filter(analysis="interval", statistic="hazard_ratio")
    for arm, ratio in ratios.select("arm", "estimate").iter_rows():
        better = arm if ratio is None or ratio <= 1 else 0
        arguments = tipping_point.bind(
            by="arm",
            arm=min(better, 1),
            until="until",
            strata=study.blocks,
            confidence=study.confidence,
            seed=study.seed,
            **study.reading,
        )
        table = tipping_point.compute(pairs.filter(comparison=arm), arguments)
        first = table.row(0, named=True)
        section.blocks.append(Paragraph(_finding(study, arm, better, table)))
        if first["ratio"] is not None and first["dropouts"]:
            section.blocks += _shown(study, arm, better, table, citations)
            section.results += _results(table, arm, study.levels[better])
    return section


def _finding(study: Study, arm: int, better: int, table: pl.DataFrame) -> str:
    first, last = table.row(0, named=True), table.row(-1, named=True)
    subject = f"The hazard ratio of {study.quoted(arm)} against {study.quoted(0)}"
    if first["ratio"] is None:
        return f"{subject} has no estimate, so there is nothing to overturn."
    if NO_DROPOUTS in (first["note"] or ""):
        return f"{subject} stands as it is, since {study.quoted(better)} has no dropout with follow-up left."
    if not _is_significant(study, first):
        return f"{subject} is not significant to begin with, so there is no tipping point."
    whose = f"if the dropouts of {study.quoted(better)} had"
    if first["tipping_delta"] is not None:
        times = delta_text(first["tipping_delta"])
        return f"{subject} loses its significance {whose} {times} times the hazard of those who stayed."
    if not _is_significant(study, last):
        return f"{subject} is significant at each delta that has an estimate."
    return f"{subject} stays significant even {whose} {last['delta']:g} times the hazard of those who stayed."


def _is_significant(study: Study, row: dict[str, Any]) -> bool:
    return row["p_value"] is not None and row["p_value"] < 1 - study.confidence


def _shown(
    study: Study, arm: int, better: int, table: pl.DataFrame, citations: Citations
) -> list[Table | Figure]:
    rows = [
        Row(
            f"Delta = {one['delta']:g}" + " (the primary analysis)" * (one["delta"] == 1),
            (
                ratio_cell(one["ratio"], one["conf_low"], one["conf_high"]) + citations.cite(one["note"]),
                p_text(one["p_value"]),
            ),
        )
        for one in table.iter_rows(named=True)
    ]
    title = f"Tipping point: {study.names[arm]} against {study.names[0]}"
    whose, level = f"Delta acts on the dropouts of {study.quoted(better)}.", percent_text(study.confidence)
    short = abbreviations(" ".join(["CI", *(cell for row in rows for cell in row.cells)]))
    return [
        Table(
            f"{citations.next('Table')} {title}",
            (f"Hazard ratio ({level} CI)", "p-value"),
            rows,
            f"{whose} The p-value is that of the hazard ratio, and not the logrank test's. {short}",
        ),
        Figure(
            f"{citations.next('Figure')} {title}",
            tipping_chart(table, []),
            f"{whose} The band is the {level} confidence interval.",
        ),
    ]


def _results(table: pl.DataFrame, arm: int, better: str) -> list[pl.DataFrame]:
    """`variable` is the arm whose dropouts fare worse, and `category` the delta."""
    table = table.with_columns(
        arm=arm, variable=pl.lit(better), category=pl.Series([f"{delta:g}" for delta in table["delta"]])
    )
    keys = ("arm", "variable", "category")
    return [
        table.select(
            *keys, "conf_low", "conf_high", "note", statistic=pl.lit("tipping_hazard_ratio"), estimate="ratio"
        ),
        table.select(*keys, statistic=pl.lit("tipping_p_value"), estimate="p_value"),
        table.head(1).select(*keys[:2], statistic=pl.lit("tipping_delta"), estimate="tipping_delta"),
    ]
