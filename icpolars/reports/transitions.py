"""The section on the illness-death model."""

from __future__ import annotations

import numpy as np
import polars as pl

from icpolars.multistate.illness_death.illness_death import illness_death
from icpolars.plots.wording import decimals_for, p_text, percent_text, ratio_cell
from icpolars.reports.document import Citations, Heading, Paragraph, Row, Section, Table
from icpolars.reports.study import Study, paired
from icpolars.reports.tables import abbreviations, median_text

_TRANSITIONS = {
    "first_event": "Progression or death",
    "progression": "Progression",
    "death": "Death without progression",
    "death_after": "Death after progression",
}
_PURPOSE = (
    "A subject who died with no progression seen may have progressed after the last visit. The analyses "
    "above take the death as the first event, which makes the time to it look longer. This model allows "
    "for that."
)


def transition_section(study: Study, citations: Citations) -> Section:
    if study.histories is None:
        return Section([])
    medians, limits = _medians(study, study.histories), f"({percent_text(study.confidence)} CI)"
    decimals = decimals_for(medians["estimate"])
    rows = [Row(study.in_unit("Median time to progression or death"), kind="group")]
    for one in medians.iter_rows(named=True):
        text = median_text(one, decimals) + citations.cite(one["note"])
        rows.append(Row(study.names[one["arm"]], (text, ""), "member"))
    results = [medians.with_columns(statistic=pl.lit("model_median"))]
    if study.names[1:]:
        ratios = _ratios(study, study.histories)
        for label in _TRANSITIONS.values():
            rows.append(Row(f"{label}: hazard ratio against {study.control}", kind="group"))
            for one in ratios.filter(category=label).iter_rows(named=True):
                text = ratio_cell(one["estimate"], one["conf_low"], one["conf_high"])
                cells = (text + citations.cite(one["note"]), p_text(one["p_value"]))
                rows.append(Row(study.names[one["arm"]], cells, "member"))
        results += [
            ratios.with_columns(statistic=pl.lit("transition_hazard_ratio")),
            ratios.select("arm", "category", statistic=pl.lit("transition_p_value"), estimate="p_value"),
        ]
    caption = abbreviations(" ".join(["CI", *(cell for row in rows for cell in row.cells)]))
    table = Table(
        f"{citations.next('Table')} Illness-death model", (f"Estimate {limits}", "p-value"), rows, caption
    )
    return Section(
        [Heading("Progression and death"), Paragraph(_PURPOSE), table],
        [part.with_columns(analysis=pl.lit("illness_death")) for part in results],
    )


def _medians(study: Study, histories: pl.DataFrame) -> pl.DataFrame:
    """From a fit to each arm by itself. One beyond the arm's follow-up would rest on the model alone."""
    fit = illness_death.compute(histories, illness_death.bind(over="arm", **study.reading))
    found = fit._predict(pl.DataFrame(), np.array([0.5]), False, study.confidence)
    found = fit.summary.select("arm", of_fit="note").join(found, on="arm", how="left", maintain_order="left")
    last = histories.group_by("arm").agg(pl.max("exit")).sort("arm")["exit"]
    times = {"estimate": "time", "conf_low": "conf_low", "conf_high": "conf_high"}
    return found.select(
        "arm",
        pl.col("of_fit").fill_null(pl.col("note")).alias("note"),
        **{name: pl.when(pl.col(own) <= last).then(pl.col(own) / study.scale) for name, own in times.items()},
    )


def _ratios(study: Study, histories: pl.DataFrame) -> pl.DataFrame:
    """A row for each `arm` and `category` of transition. The first event's is from a fit of its own."""
    pairs, tables = paired(histories, len(study.names)), []
    shared = {"over": "comparison", "strata": study.blocks, "confidence": study.confidence, **study.reading}
    for common in (True, False):
        fit = illness_death.compute(pairs, illness_death.bind(["arm"], common=common, **shared))
        own = fit.coefficients.filter((pl.col("transition") == "first_event") == common)
        tables.append(own.join(fit.summary["comparison", "note"], on="comparison", maintain_order="left"))
    return pl.concat(tables).select(
        pl.col("estimate", "conf_low", "conf_high").exp(),
        "p_value",
        "note",
        arm="comparison",
        category=pl.col("transition").replace_strict(_TRANSITIONS),
    )
