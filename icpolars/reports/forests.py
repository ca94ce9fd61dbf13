"""The section on subgroups: a forest plot for each arm against the control."""

from __future__ import annotations

from collections.abc import Iterator

import polars as pl

from icpolars.core.errors import InputError
from icpolars.models.subgroups.subgroups import subgroups
from icpolars.plots.style import MOST_CURVES
from icpolars.plots.subgroups import MISSING, forest, scale_for
from icpolars.reports.document import Citations, Figure, Section
from icpolars.reports.study import Study, paired
from icpolars.reports.tables import abbreviations

_ROWS_ON_A_PAGE = 38


def subgroup_section(study: Study, citations: Citations) -> Section:
    if not study.variables.width:
        return Section([])
    held = {f"variable_{place}": column for place, column in enumerate(study.variables)}
    pairs = paired(study.rows.with_columns(**held), len(study.names))
    arguments = subgroups.bind(
        by="arm",
        variables=[pl.col(key).alias(column.name) for key, column in held.items()],
        strata=study.blocks,
        over="comparison",
        within="linear",
        confidence=study.confidence,
        **study.reading,
    )
    found = subgroups.compute(pairs, arguments).with_columns(pl.col("median_1", "median_2") / study.scale)
    section, ends = Section([]), scale_for(found)
    for (arm,), table in found.group_by("comparison", maintain_order=True):
        if table.height > MOST_CURVES:
            raise InputError(f"`subgroups` has {table.height:,} levels, and a report shows {MOST_CURVES}.")
        control, other = study.names[0], study.names[arm]
        note = pl.col("note").str.replace_many(["arm '0'", "arm '1'"], [f"arm '{control}'", f"arm '{other}'"])
        table = table.with_columns(note, arm_1=pl.lit(control), arm_2=pl.lit(other))
        section.results += _results(table, arm)
        title = f"{citations.next('Figure')} Subgroups: {other} against {control}"
        for page, part in enumerate(_pages(table)):
            chart = forest(
                part, study.confidence, ends, unit=study.unit or "", has_overall=not page, cite=citations.cite
            )
            caption = (
                f"Interval-censored analysis. Below 1, events come later in {study.quoted(arm)}. A larger "
                "mark rests on more events, and an arrow is a limit beyond the scale. "
                f"{abbreviations('CI NE NR')}"
            )
            section.blocks.append(Figure(title + f" (part {page + 1})" * bool(page), chart, caption))
    # The control's own numbers come again in each comparison.
    every = pl.concat(section.results, how="diagonal_relaxed").unique(maintain_order=True)
    return Section(section.blocks, [every])


def _pages(table: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Runs of rows that fit a page. A variable is split only if it needs more than a page by itself."""
    page = table.head(1)
    for rest in table.slice(1).partition_by("variable"):
        for part in rest.iter_slices(_ROWS_ON_A_PAGE - 3):
            if page.height + page["variable"].n_unique() + part.height + 1 > _ROWS_ON_A_PAGE:
                yield page
                page = page.clear()
            page = page.vstack(part)
    yield page


def _results(table: pl.DataFrame, arm: int) -> list[pl.DataFrame]:
    overall = pl.int_range(pl.len()) == 0
    table = table.with_columns(category=pl.when(~overall).then(pl.col("level").fill_null(MISSING)))
    tests = table.slice(1).unique("variable", keep="first", maintain_order=True)

    def rows(
        statistic: str, own: int, *columns: str, estimate: str, source: pl.DataFrame = table
    ) -> pl.DataFrame:
        return source.select("variable", *columns, statistic=pl.lit(statistic), arm=own, estimate=estimate)

    return [
        *(
            rows(f"subgroup_{name}", own, "category", estimate=f"{name}_{side}")
            for side, own in ((1, 0), (2, arm))
            for name in ("n", "events", "median")
        ),
        rows("subgroup_hazard_ratio", arm, "category", "conf_low", "conf_high", "note", estimate="ratio"),
        rows("interaction_p_value", arm, estimate="p_interaction", source=tests),
    ]
