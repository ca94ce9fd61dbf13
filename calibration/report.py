"""Write docs/validation.md from the grid's kept cells and a run of the comparisons."""

from __future__ import annotations

from pathlib import Path

import altair as alt
import polars as pl

from calibration.designs import ALL
from calibration.grid import MONTE_CARLO_ERRORS, MOST_NOTED, MOST_WRONG, Entry, entries
from icpolars.doors.validation.report import validate

ROOT = Path(__file__).parent.parent
_COLOURS = {
    "holds": "#9ecae1",
    "holds with a note": "#fee391",
    "breaks the rule": "#e6550d",
    "breaks it; not held to it": "#d9d9d9",
}
_OWN = "designs of its own"


def _heat_map(cells: pl.DataFrame) -> alt.LayerChart:
    """A tile for each analysis and design, with its worst cell."""
    holds, noted, breaks, optional = map(pl.lit, _COLOURS)
    shared = pl.when(pl.col("design").is_in(list(ALL))).then("design").otherwise(pl.lit(_OWN))
    tiles = cells.group_by("analysis", shared, maintain_order=True).agg(
        worst=pl.col("silently_wrong").max().round(0),
        verdict=pl.when(pl.col("breaks").any())
        .then(pl.when(pl.col("default").all()).then(breaks).otherwise(optional))
        .otherwise(
            pl.when((pl.col("hard") & (pl.col("noted") > MOST_NOTED)).any()).then(noted).otherwise(holds)
        ),
    )
    base = alt.Chart(tiles, width=alt.Step(24), height=alt.Step(17)).encode(
        alt.X("design:N", sort=[*ALL, _OWN], title=None).axis(orient="top", labelAngle=-50, labelLimit=220),
        alt.Y("analysis:N", sort=None, title=None).axis(labelLimit=260),
    )
    scale = alt.Scale(domain=list(_COLOURS), range=list(_COLOURS.values()))
    colour = alt.Color("verdict:N", scale=scale, title=None).legend(orient="bottom")
    return base.mark_rect(stroke="white").encode(colour) + base.mark_text(fontSize=10).encode(text="worst:Q")


def _table(entry: Entry, cells: pl.DataFrame) -> str:
    """A row for each design, with the range of its cells."""

    def spread(kind: str) -> pl.Expr:
        percent = pl.col("percent").filter(pl.col("kind") == kind).round(1)
        least, most = percent.min(), percent.max()
        return (
            pl.when(least == most).then(least.cast(pl.String)).otherwise(pl.format("{} to {}", least, most))
        )

    name = (
        pl.when(pl.col("breaks").any().over("design")).then(pl.format("**{}**", "design")).otherwise("design")
    )
    rows = cells.group_by(name.alias("design"), maintain_order=True).agg(
        pl.col("trials").min(),
        spread("coverage").alias("coverage"),
        spread("size").alias("size"),
        pl.col("noted").max().round(1).alias("with a note, at most"),
        pl.col("silently_wrong").max().round(1).alias("wrong with no note, at most"),
    )
    rows = rows.select(column.cast(pl.String).fill_null("") for column in rows if column.count())
    lines = ["| " + " | ".join(row) + " |" for row in [rows.columns, ["---"] * rows.width, *rows.iter_rows()]]
    about = entry.about + ("" if entry.default else " This is not a default.")
    return "\n\n".join(filter(None, [f"### {entry.name}", about.strip(), "\n".join(lines)]))


def write_report(data: Path) -> bool:
    """Returns whether every comparison agrees."""
    report, grid = validate(data), sorted(entries().values(), key=lambda entry: not entry.default)
    parts = [
        entry.verdicts(entry.kept()).with_columns(default=entry.default, hard=entry.is_hard) for entry in grid
    ]
    cells = pl.concat(parts)
    _heat_map(cells).save(ROOT / "docs" / "images" / "calibration.png", scale_factor=1.5)
    defaults = cells.filter("default")
    page = [
        "# Validation",
        "![Each analysis on each design of simulated trial](images/calibration.png)",
        "Each tile is one analysis on one design of simulated trial. Its number is the percentage of trials "
        "that were wrong with no note, in the worst of the coefficients, tests, days and quartiles that "
        "were judged. A trial is wrong if its 95% limits miss the truth, or if its test rejects a true null "
        "at 5%.",
        f"The rule for a default is that at most {MOST_WRONG['coverage']:g}% of limits and "
        f"{MOST_WRONG['size']:g}% of tests are wrong with no note, and that a note is given in at most "
        f"{MOST_NOTED:g}% of ordinary trials. A cell breaks the rule if it passes one of these by more than "
        f"{MONTE_CARLO_ERRORS:g} Monte Carlo standard errors. **Of the defaults' {defaults.height:,} cells, "
        f"{defaults['breaks'].sum():,} break it.** In the yellow tiles the design is a hard one for that "
        "analysis, and the note says why.",
        "The grey tiles are methods that you must ask for, and are not held to the rule. `aft` is judged "
        "only where its distribution is the true one. Where it is not, its limits can miss with no note, so "
        "look at `fit.plot.check()`.",
        f"Beside the simulations, our numbers are compared with those of papers and other packages. "
        f"**{report.verdict}**",
        "`python -m calibration` makes this page from real runs. `icpolars validate` reruns the comparisons "
        "on your own install, and `--output FILE.md` writes them out.",
        "## Calibration",
        "The figures are percentages, and a design is in **bold** if one of its cells breaks the rule. "
        "Unless its name says otherwise, a trial has 200 subjects, a median of 150 days in the control arm, "
        "a hazard ratio of 0.6, and scans within a week of every eighth week. `calibration/designs.py` has "
        "the designs in full, and `calibration/cells/` has every cell with its bias and the mean width of "
        "its limits.",
        *(_table(entry, own) for entry, own in zip(grid, parts, strict=True)),
        "## Comparisons",
        "A figure from a paper must agree to its last printed digit, unless it is itself random. Figures "
        "that cannot be rerun are left out: Fay and Shaw's examples with random groups, and Dejardin and "
        "Lesaffre's Table 2, whose trial is not public.",
        report.markdown(level=3),
    ]
    (ROOT / "docs" / "validation.md").write_text("\n\n".join(page) + "\n", encoding="utf-8")
    print(report.verdict)
    return not report.failures
