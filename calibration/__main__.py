"""Run every simulation, then write docs/validation.md. It takes about 45 minutes on two cores."""

from __future__ import annotations

import argparse
from pathlib import Path

import polars as pl

from calibration import (
    bayes_cox,
    curve_coverage,
    doubly_cox,
    model_coverage,
    other_coverage,
    other_test_size,
    rank_test_size,
    rmst_test_size,
)
from calibration.results import FOLDER
from icpolars.doors.validation.report import validate

_ROOT = Path(__file__).parent.parent
_SIMULATIONS = (
    rank_test_size,
    other_test_size,
    rmst_test_size,
    curve_coverage,
    model_coverage,
    bayes_cox,
    doubly_cox,
    other_coverage,
)
_RANGES = {"size": (3.5, 6.5), "coverage": (92.0, 99.0)}
# Each table's title, what it shows, and the column whose values are spread across the page, if any.
_TABLES = {
    "rank_test_size": (
        "Size of the rank tests",
        "Rejections at 5% when the arms do not differ, with 200 subjects unless the design says otherwise. "
        'With fast events, the median is about one gap between visits. For `"exact"`, each design is '
        "scaled down to at most 30 subjects. [Tests](tests.md) says how to choose.",
        "design",
    ),
    "other_test_size": (
        "Size of the tests of three arms, and of a numeric column",
        "The same designs. The third arm is a copy of the second's design. For `pairwise`, a trial counts if "
        "any adjusted p-value is 0.05 or less. `permutation_test` compares the true event times.",
        "design",
    ),
    "model_test_size": ("Size of the tests of a model's term", "The same designs.", "design"),
    "rmst_test_size": (
        "Size of `rmst_test`",
        "The same designs, up to day 300, with the coverage of its limits. It takes no strata. A result that "
        "the visits could explain has a `note`, so the rejections with none are shown too.",
        None,
    ),
    "survival_coverage": (
        "Limits for survival",
        "Trials of 200 subjects, by day. In `visits`, days 56, 168, 336 and 560 are the middles of visit "
        "windows, 63, 105 and 119 are their edges, and the rest lie between. The bootstrap is the default. "
        "Greenwood's formula and imputation are [known to be too narrow](curves.md) on such data.",
        "time",
    ),
    "quantile_and_rmst_coverage": ("Limits for quantiles and restricted means", "The same trials.", None),
    "model_coverage": (
        "Limits for regression coefficients",
        "Each model is the true one. Families are clusters of four that share an arm and a frailty, and "
        "are fitted with `cluster`.",
        None,
    ),
    "model_prediction_coverage": ("Limits for predictions", "The same fits.", None),
    "other_coverage": ("Other limits", "Trials of 100 to 600 subjects.", None),
    "bayes_cox": (
        "Bayesian Cox",
        "Simulations I and II of Pan, Cai and Wang (2020), where both coefficients are 1. Taking the right "
        "end as the event time is shown because it fails.",
        None,
    ),
    "bayes_cox_calibration": (
        "Calibration of its sampler",
        "With the truth drawn from the prior, its rank among the draws must be uniform. These limits are "
        "90%.",
        None,
    ),
    "doubly_cox_coverage": (
        "Doubly censored Cox",
        "The scenarios of Dejardin and Lesaffre (2013), with their Table 1 as `paper_bias`. They do not "
        "state the design in full, so digits cannot be compared. `overlap` is the percentage of subjects "
        "whose two intervals overlap. The midpoint and reduced methods are shown because they fail.",
        None,
    ),
    "doubly_cox_steadiness": (
        "Its independence of starting values",
        "The distance from long chains' means to the reported estimate, in standard errors.",
        None,
    ),
}


def _cells(table: pl.DataFrame) -> pl.DataFrame:
    """As text, with a size or a coverage in bold where it is out of range."""
    for name, (low, high) in _RANGES.items():
        if name in table:
            value = pl.col(name).cast(pl.Float64)
            text, fine = value.round(1).cast(pl.String), value.is_between(low, high) | ("nominal" in table)
            table = table.with_columns(
                pl.when(fine).then(text).otherwise(pl.format("**{}**", text)).alias(name)
            )
    return table.select(pl.all().str.replace(r"\.000$", "").fill_null(""))


def _markdown(name: str, across: str | None) -> str:
    table, footer = _cells(pl.read_csv(FOLDER / f"{name}.csv", infer_schema=False)), ""
    if across is not None:
        figure = next(column for column in _RANGES if column in table)
        footer = f"\n\nEach figure is from at least {table['trials'].cast(pl.Int64).min():,} trials."
        index = [column for column in table.columns[: table.columns.index(figure)] if column != across]
        table = table.pivot(across, index=index, values=figure).fill_null("")
    rows = [table.columns, ["---"] * table.width, *table.iter_rows()]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows) + footer


def write_report(data: Path) -> None:
    report = validate(data)
    calibration = (
        f"### {title}\n\n{text}\n\n{_markdown(name, across)}"
        for name, (title, text, across) in _TABLES.items()
    )
    parts = [
        "# Validation",
        "`python -m calibration` makes this page from real runs. `icpolars validate` reruns the comparisons"
        " on your own install; `--output FILE.md` writes them out.",
        f"**{report.verdict}**",
        "A figure from a paper must agree to its last printed digit, unless it is itself random. Figures "
        "that cannot be rerun are left out: Fay and Shaw's examples with random groups, and Dejardin and "
        "Lesaffre's Table 2, whose trial is not public. The papers' simulations are under Calibration.",
        "## Calibration",
        "Sizes and coverages are percentages. A size outside 3.5 to 6.5, or a coverage outside 92 to 99, is"
        " in **bold**. By chance alone, a size from 4,000 trials is good to about 0.7, and a coverage from "
        "1,000 to about 1.4.",
        *calibration,
        "## Comparisons",
        report.markdown(level=3),
    ]
    (_ROOT / "docs" / "validation.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    print(report.verdict)
    if report.failures:
        raise SystemExit(1)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m calibration", description=__doc__)
    parser.add_argument("--report-only", action="store_true", help="use the tables of the last run")
    external = _ROOT.parent / "shared" / "data" / "external"
    parser.add_argument(
        "--data", type=Path, default=external, help="the folder with mcrc.csv and nyc_h1n1.csv"
    )
    options = parser.parse_args()
    if not options.report_only:
        for simulation in _SIMULATIONS:
            simulation.main()
    write_report(options.data)


if __name__ == "__main__":
    main()
