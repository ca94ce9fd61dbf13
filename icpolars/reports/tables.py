"""The two main tables. Each is made from the results, so it shows no number that they lack."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import polars as pl

from icpolars.plots.wording import (
    NOT_ESTIMABLE,
    NOT_REACHED,
    decimals_for,
    p_text,
    percent_text,
    ratio_cell,
    time_text,
)
from icpolars.reports.document import Citations, Row, Table
from icpolars.reports.estimates import ANALYSES, BEYOND, KINDS
from icpolars.reports.study import Study

Result = dict[str, Any]

_MOST_COLUMNS = 5
_ABBREVIATIONS = {"CI": "confidence interval", NOT_ESTIMABLE: "not estimable", NOT_REACHED: "not reached"}


def abbreviations(shown: str) -> str:
    """A sentence that explains those in `shown`."""
    return "; ".join(f"{short}, {long}" for short, long in _ABBREVIATIONS.items() if short in shown) + "."


def subject_tables(study: Study, results: pl.DataFrame, citations: Citations) -> Iterator[Table]:
    """A column for each arm, in as many parts as it takes to fit a page."""
    counts = results.filter(statistic="count")
    sizes = dict(counts.filter(variable="kind", category="Subjects").select("arm", "estimate").iter_rows())
    arms, title = list(sizes), f"{citations.next('Table')} Subjects, events and censoring"
    parts = -(-len(arms) // _MOST_COLUMNS)
    across = -(-len(arms) // parts)
    for start in range(0, len(arms), across):
        shown, rows = arms[start : start + across], []
        for (variable, category), own in counts.group_by("variable", "category", maintain_order=True):
            count = dict(own.select("arm", "estimate").iter_rows())
            cells = tuple(
                _count_text(count[arm], None if category == "Subjects" else sizes[arm]) for arm in shown
            )
            if variable == "reason":
                heading = Row("Reason, n (%)", kind="group")
                rows += [heading] * (heading not in rows) + [Row(category.capitalize(), cells, "member")]
            elif category not in KINDS.values():
                rows.append(Row(category if category == "Subjects" else f"{category}, n (%)", cells))
            elif any(count.values()):
                rows.append(Row(category, cells, "member"))
        header = tuple("All arms" if arm is None else study.names[arm] for arm in shown)
        yield Table(title + " (continued)" * (start > 0), header, rows)


def _count_text(count: float, among: float | None) -> str:
    return f"{count:,.0f}" if among is None or not count else f"{count:,.0f} ({100 * count / among:.1f})"


def main_table(study: Study, results: pl.DataFrame, citations: Citations) -> Table:
    """A column for each analysis, and under each statistic a row for each arm."""
    limits, control = f"({percent_text(study.confidence)} CI)", study.control
    stratified = "Stratified " * bool(study.strata)
    medians, rates = results.filter(statistic="median"), results.filter(statistic="survival")
    decimals = decimals_for(medians["estimate"].fill_null(medians["conf_low"]))

    def group(label: str, own: pl.DataFrame, text: Callable[[Result], str]) -> list[Row]:
        rows = [Row(label, kind="group")] * bool(own.height)
        for arm in own["arm"].unique().sort():
            found = own.filter(arm=arm).iter_rows(named=True)
            cells = (text(one) + citations.cite(one["note"]) + citations.cite(one["remark"]) for one in found)
            rows.append(Row(study.names[arm], tuple(cells), "member"))
        return rows

    rows = group(f"{study.in_unit('Median')} {limits}", medians, lambda one: median_text(one, decimals))
    for time in rates["time"].unique(maintain_order=True):
        when = f"time {time:,.10g}" if study.unit is None else study.with_unit(f"{time:,.10g}")
        rows += group(f"Event-free at {when}, % {limits}", rates.filter(time=time), _rate_text)
    rows += group(
        f"{(stratified + 'hazard ratio').capitalize()} against {control} {limits}",
        results.filter(statistic="hazard_ratio"),
        lambda one: ratio_cell(one["estimate"], one["conf_low"], one["conf_high"]),
    )
    rows += group(
        f"{(stratified + 'logrank p-value').capitalize()} against {control}",
        results.filter(statistic="p_value"),
        lambda one: p_text(one["estimate"]),
    )
    caption = (
        "The interval-censored analysis uses only that an event lay between two visits. The others put it at "
        "the visit that found it, or midway between the two, and use Kaplan-Meier methods. "
        + abbreviations(" ".join(["CI", *(cell for row in rows for cell in row.cells)]))
    )
    return Table(
        f"{citations.next('Table')} Time to the event, in three analyses",
        (*ANALYSES.values(),),
        rows,
        caption,
    )


def median_text(result: Result, decimals: int) -> str:
    values = [result[name] for name in ("estimate", "conf_low", "conf_high")]
    if result.get("low_not_reached"):
        values[1] = None
    if result["note"] and all(value is None for value in values):
        return NOT_ESTIMABLE
    return "{} ({}, {})".format(*(time_text(value, decimals) for value in values))


def _rate_text(result: Result) -> str:
    if result["estimate"] is None or result["remark"] == BEYOND:
        return NOT_ESTIMABLE
    low, high = result["conf_low"], result["conf_high"]
    # At 0 and 1, Greenwood's limits have no width, which is no statement of confidence.
    limits = [NOT_ESTIMABLE if end is None or low == high else f"{100 * end:.1f}" for end in (low, high)]
    return f"{100 * result['estimate']:.1f} ({', '.join(limits)})"
