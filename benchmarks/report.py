"""A new process that reads a trial of 600 and saves its report, beside one that only imports."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import polars as pl

import icpolars as ic
from benchmarks.harness import Comparison, print_comparisons, timed

_SCRIPT = """
import icpolars as ic
ic.read("trial.csv").ic.report(
    by="arm", control="control", strata="stratum", times=[6, 12], unit="months",
    subgroups=["stratum", "older"],
).save("report.{}")
"""


def _seconds(script: str, folder: str) -> float:
    """The interpreter's own start is counted, as it is for a user."""
    command = [sys.executable, "-W", "ignore", "-c", script]
    return timed(partial(subprocess.run, command, cwd=folder, check=True), budget=10)[0]


def _reports() -> Iterator[Comparison]:
    trial = ic.simulate(
        300,
        arms={"control": 1, "drug": 0.7},
        strata={"north": 1, "south": 1.3},
        covariate=1.2,
        jitter=7,
        missed=0.1,
        deaths=0.15,
        whole_days=True,
    )
    with tempfile.TemporaryDirectory() as folder:
        trial.with_columns(older=pl.col("x") > 0).write_csv(Path(folder, "trial.csv"))
        imports = _seconds("import polars, numpy", folder)
        for ending, target in (("html", 1 / 15), ("docx", None)):
            job = f"the {ending} report of 600 subjects, in a new process"
            yield Comparison(
                job, _seconds(_SCRIPT.format(ending), folder), "import polars, numpy", imports, target
            )


def main() -> None:
    """The target is for a wheel, whose kernels are compiled already: run this where one is installed."""
    rows = list(_reports())
    print_comparisons(rows)
    print(
        f"The HTML report takes {rows[0].seconds / rows[0].other_seconds:.1f} times as long as the imports."
    )


if __name__ == "__main__":
    main()
