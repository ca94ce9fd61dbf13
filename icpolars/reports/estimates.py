"""The numbers of a report, each from the package's own call for it.

A table here has the columns of `Report.results` that it needs, with `arm` in place of `level`. A `note` is
warned of. A `remark` is no fault, and is only shown.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from icpolars.curves.npmle import summary
from icpolars.curves.quantiles import quantiles
from icpolars.curves.survival import survival
from icpolars.models.cox.semiparametric import cox
from icpolars.models.subgroups.subgroups import no_ratio
from icpolars.plots.wording import decimals_for, time_text
from icpolars.ranks.logrank import logrank
from icpolars.reports.study import Study, last_times, paired
from icpolars.trials.impute import impute

ANALYSES = {"interval": "Interval-censored", "detection": "Detection visit", "midpoint": "Midpoint"}
RESULTS = {
    **dict.fromkeys(("analysis", "statistic", "level"), pl.String),
    **dict.fromkeys(("time", "estimate", "conf_low", "conf_high"), pl.Float64),
    **dict.fromkeys(("note", "variable", "category"), pl.String),
}
BEYOND = "This time is beyond the arm's follow-up, where the data do not determine the rate."
# The kinds of event, as `summary` counts them.
KINDS = {
    "n_interval": "Between two visits",
    "n_left": "Before the first visit",
    "n_exact": "At an exact time",
}

_IMPUTED_AT: dict[str, Any] = {"detection": "right", "midpoint": "midpoint"}
_HALF = (0.5, 0.5 + 1e-7)


def as_results(study: Study, tables: list[pl.DataFrame]) -> pl.DataFrame:
    """`Report.results`, with the columns that only the document needs."""
    empty = pl.DataFrame(
        schema={**RESULTS, "arm": pl.Int64, "remark": pl.String, "low_not_reached": pl.Boolean}
    )
    table = pl.concat([empty, *tables], how="diagonal_relaxed")[empty.columns]
    return table.with_columns(
        pl.col("analysis").fill_null("interval"), level=pl.Series(study.levels).gather(table["arm"])
    )


def counts(study: Study) -> pl.DataFrame:
    """Each `category` of subject in each arm. With several arms, a null `arm` is all together."""
    kinds = summary.compute(study.rows, summary.bind(by="arm", **study.reading))
    table = kinds.select(
        "arm",
        Subjects="n",
        Events=pl.col("n") - pl.col("n_right"),
        **{label: name for name, label in KINDS.items()},
        Censored="n_right",
    ).unpivot(index="arm", variable_name="category", value_name="estimate")
    table = table.with_columns(variable=pl.lit("kind"))
    if "reason" in study.rows:
        reasons = study.rows.group_by("arm", category="reason").agg(estimate=pl.sum("freq"))
        every = kinds.select("arm").join(reasons.select(pl.col("category").unique()), how="cross")
        reasons = every.join(reasons, on=["arm", "category"], how="left").fill_null(0)
        order = (pl.col("category").str.starts_with("censored"), pl.col("category").str.starts_with("death"))
        reasons = reasons.sort(*order, "category", "arm").with_columns(variable=pl.lit("reason"))
        table = pl.concat([table, reasons], how="diagonal_relaxed")
    if len(study.levels) > 1:
        together = table.group_by("variable", "category", maintain_order=True).agg(pl.sum("estimate"))
        table = pl.concat([table, together], how="diagonal_relaxed")
    return table.with_columns(statistic=pl.lit("count"))


def side_by_side(study: Study, times: list[float]) -> Iterator[pl.DataFrame]:
    """The statistics of each of the `ANALYSES`."""
    weight = pl.col("freq")
    sizes = study.rows.group_by("arm").agg(n=weight.sum(), events=(weight * (pl.col("right") < np.inf)).sum())
    sizes = sizes.sort("arm")
    for analysis in ANALYSES:
        rows, reading = study.rows, study.reading
        curve: dict[str, Any] = {"within": "linear", "seed": study.seed}
        if conventional := analysis in _IMPUTED_AT:
            rows = impute.compute(rows, impute.bind(_IMPUTED_AT[analysis], **reading))
            reading, curve = {name: reading[name] for name in ("freq", "progress")}, {"se": "greenwood"}
        curve |= {"by": "arm", "confidence": study.confidence, **reading}
        tables = [
            sizes.unpivot(index="arm", variable_name="statistic", value_name="estimate"),
            _medians(study, rows, curve, conventional),
            *([_rates(study, rows, curve, times)] if times else []),
            *(_comparisons(study, rows, reading, sizes["events"], conventional) if study.levels[1:] else []),
        ]
        yield from (table.with_columns(analysis=pl.lit(analysis)) for table in tables)


def _medians(study: Study, rows: pl.DataFrame, curve: dict[str, Any], conventional: bool) -> pl.DataFrame:
    found = quantiles.compute(rows, quantiles.bind(probs=_HALF if conventional else 0.5, **curve))
    table = found.filter(prob=0.5).select(
        "arm",
        study.curve_note,
        pl.col("conf_low", "conf_high") / study.scale,
        estimate=pl.col("time") / study.scale,
    )
    # A lower limit that is not reached is given as the end of follow-up.
    unreached = table["estimate"].is_null() & (table["conf_low"] >= pl.Series(last_times(rows, study.scale)))
    if conventional:
        band = survival.compute(rows, survival.bind(**curve)).group_by("arm").agg(pl.min("conf_low"))
        unreached &= band.sort("arm")["conf_low"] > 0.5
        until = found.filter(prob=_HALF[1])["time"] / study.scale
        decimals = decimals_for(table["estimate"])
        remarks = [
            _flat_at_half(study, decimals, *ends) for ends in zip(table["estimate"], until, strict=True)
        ]
        table = table.with_columns(remark=pl.Series(remarks, dtype=pl.String))
    return table.with_columns(statistic=pl.lit("median"), low_not_reached=unreached)


def _flat_at_half(study: Study, decimals: int, start: float | None, end: float | None) -> str | None:
    """A reviewer who repeats the analysis in R would otherwise find another median, and not know why."""
    if start is None or end == start:
        return None
    if end is None:
        return (
            "The Kaplan-Meier curve ends at exactly one half. The median shown is when it gets there; other "
            "programs give a later time, or none."
        )
    middle = time_text((start + end) / 2, decimals)
    if middle == time_text(start, decimals):
        return None
    return (
        "The Kaplan-Meier curve stays at exactly one half until "
        f"{study.with_unit(time_text(end, decimals))}. R's survfit gives the middle of that stretch, "
        f"{study.with_unit(middle)}."
    )


def _rates(study: Study, rows: pl.DataFrame, curve: dict[str, Any], times: list[float]) -> pl.DataFrame:
    found = survival.compute(rows, survival.bind(times=[time * study.scale for time in times], **curve))
    last = pl.Series(last_times(rows, study.scale)).gather(found["arm"])
    shown = pl.lit(pl.Series(times * len(study.levels)))
    return found.select(
        "arm",
        "conf_low",
        "conf_high",
        study.curve_note,
        statistic=pl.lit("survival"),
        time=shown,
        estimate="survival",
        remark=pl.when(shown > last, pl.col("survival") > 0).then(pl.lit(BEYOND)),
    )


def _comparisons(
    study: Study, rows: pl.DataFrame, reading: dict[str, Any], events: pl.Series, conventional: bool
) -> list[pl.DataFrame]:
    """Each arm against the control, on those two arms' rows alone."""
    pairs = paired(rows, len(study.levels))
    shared = {"over": "comparison", "strata": study.blocks, **reading}
    likelihood, method = ("partial", "hypergeometric") if conventional else ("full", "asymptotic")
    fit = cox.compute(pairs, cox.bind(["arm"], likelihood=likelihood, confidence=study.confidence, **shared))
    tests = logrank.compute(pairs, logrank.bind(by="arm", method=method, **shared))
    no_events = no_ratio(
        pl.lit(study.names[0]), pl.lit(pl.Series(study.names[1:])), pl.lit(events[0]), pl.lit(events[1:])
    )
    ratios = fit.ratios.select(
        "conf_low",
        "conf_high",
        arm="comparison",
        statistic=pl.lit("hazard_ratio"),
        estimate="ratio",
        note=no_events.fill_null(fit.summary["note"]),
    )
    return [ratios, tests.select("note", arm="comparison", statistic=pl.lit("p_value"), estimate="p_value")]
