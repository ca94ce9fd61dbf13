"""The calibration grid: every analysis, on every design that it applies to, judged by one rule.

An analysis joins with one declaration, in any module of `calibration/analyses/`:

    @judged("logrank", PLAIN, trials=2_000)
    def logrank(design: Design, trials: int) -> Iterator[pl.DataFrame]:
        yield size(design.null.draw(trials).ic.logrank(by="arm", **design.roles), "p-value")

It yields cells, made by `coverage` and `size`. A design is any object that the function understands.
`python -m calibration logrank` runs that analysis and keeps its cells in `calibration/cells/`.
"""

from __future__ import annotations

import importlib
import pkgutil
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

import icpolars as ic

FOLDER = Path(__file__).parent / "cells"
# The rule, in percent: the trials that may be wrong with no note, and the ordinary ones that may have a note.
MOST_WRONG = {"coverage": 9.0, "size": 6.5}
MOST_NOTED = 5.0
MONTE_CARLO_ERRORS = 2.0
_LEVEL = 0.05
_FIGURES = ("percent", "noted", "silently_wrong", "width", "bias")
SCHEMA = {
    **dict.fromkeys(("design", "quantity", "kind"), pl.String),
    "trials": pl.Int64,
    **dict.fromkeys(_FIGURES, pl.Float64),
}
Judge = Callable[[Any, int], Iterable[pl.DataFrame]]


@dataclass(frozen=True)
class Entry:
    """One analysis of the grid.

    Attributes:
        name: Its name in the report.
        judge: From a design and a number of trials to cells.
        designs: The designs, by name.
        trials: The trials of each, times the design's `effort` if it has one.
        hard: The designs in which a note is the right answer, so that it may fire in any share of trials.
        default: False for a method that users must ask for. It is shown, and cannot fail the grid.
        quick: The designs that CI runs.
        quick_trials: The trials of each of those.
        about: A sentence for the report.
    """

    name: str
    judge: Judge
    designs: Mapping[str, Any]
    trials: int = 1_000
    hard: Collection[str] = ()
    default: bool = True
    quick: Collection[str] = ()
    quick_trials: int = 200
    about: str = ""

    @property
    def path(self) -> Path:
        return FOLDER / (re.sub(r"\W+", "_", self.name).strip("_") + ".csv")

    @property
    def is_hard(self) -> pl.Expr:
        return pl.col("design").is_in(pl.Series(list(self.hard), dtype=pl.String).implode())

    def run(self, design: str, trials: int | None = None) -> pl.DataFrame:
        chosen = self.designs[design]
        trials = trials or round(self.trials * getattr(chosen, "effort", 1.0))
        with warnings.catch_warnings(action="ignore", category=ic.IcWarning):
            cells = pl.concat(list(self.judge(chosen, trials)))
        return cells.select(pl.lit(design).alias("design"), pl.all())

    def kept(self) -> pl.DataFrame:
        """The cells of the last run."""
        cells = pl.read_csv(self.path, schema=SCHEMA) if self.path.exists() else pl.DataFrame(schema=SCHEMA)
        return cells.filter(pl.col("design").is_in(list(self.designs)))

    def keep(self, cells: pl.DataFrame) -> None:
        """Replace the kept cells of the designs in `cells`."""
        merged = pl.concat([self.kept().join(cells, on="design", how="anti"), cells])
        order = pl.col("design").cast(pl.Enum(list(self.designs)))
        merged.sort(order, maintain_order=True).write_csv(self.path, float_precision=3)

    def verdicts(self, cells: pl.DataFrame) -> pl.DataFrame:
        """The cells with `breaks`: whether one breaks the rule by more than its Monte Carlo error."""

        def beyond(share: str, most: pl.Expr) -> pl.Expr:
            return pl.col(share) > most + MONTE_CARLO_ERRORS * (most * (100 - most) / pl.col("trials")).sqrt()

        wrong = beyond("silently_wrong", pl.col("kind").replace_strict(MOST_WRONG, return_dtype=pl.Float64))
        noisy = beyond("noted", pl.lit(MOST_NOTED)) & ~self.is_hard
        return cells.select(pl.lit(self.name).alias("analysis"), pl.all(), breaks=wrong | noisy)


_ENTRIES: dict[str, Entry] = {}


def judged(name: str, designs: Mapping[str, Any], **options: Any) -> Callable[[Judge], Judge]:
    """Declare an analysis of the grid. The options are `Entry`'s."""

    def declare(judge: Judge) -> Judge:
        _ENTRIES[name] = Entry(name, judge, designs, **options)
        return judge

    return declare


def entries() -> dict[str, Entry]:
    for module in pkgutil.iter_modules([str(Path(__file__).parent / "analyses")]):
        importlib.import_module(f"calibration.analyses.{module.name}")
    return _ENTRIES


def with_notes(table: pl.DataFrame, fit: ic.Fit) -> pl.DataFrame:
    """A fit's table, with the `note` of each study's summary where it has none of its own."""
    own = pl.col("note") if "note" in table else pl.lit(None, pl.String)
    joined = table.join(fit.summary.select("study", of_fit="note"), on="study", maintain_order="left")
    return joined.with_columns(note=own.fill_null(pl.col("of_fit"))).drop("of_fit")


def coverage(
    table: pl.DataFrame, quantity: str | pl.Expr, truth: ArrayLike, estimate: str | None = None
) -> pl.DataFrame:
    """A cell for each value of `quantity`, from rows with `conf_low`, `conf_high` and perhaps `note`.

    `truth` is one number, or one for each row. A row with a lower limit alone is open above, as for a median
    that is not reached. A row with no lower limit is a miss. The width is the mean of the finite ones.
    """
    true = pl.Series(np.broadcast_to(np.asarray(truth, np.float64), table.height))
    low, high = pl.col("conf_low"), pl.col("conf_high").fill_null(np.inf)
    covers = pl.col("truth").is_between(low, high).fill_null(False)
    width = pl.when((high - low).is_finite()).then(high - low)
    bias = pl.col(estimate) - pl.col("truth") if estimate else pl.lit(None, pl.Float64)
    return _cells(table.with_columns(truth=true), quantity, "coverage", ~covers, width, bias)


def size(table: pl.DataFrame, quantity: str | pl.Expr, p_value: str = "p_value") -> pl.DataFrame:
    """Likewise from tests of a true null. A missing p-value is no rejection, but with no note it is wrong."""
    missing = pl.lit(None, pl.Float64)
    return _cells(table, quantity, "size", pl.col(p_value) <= _LEVEL, missing, missing)


def _cells(
    table: pl.DataFrame, quantity: str | pl.Expr, kind: str, wrong: pl.Expr, width: pl.Expr, bias: pl.Expr
) -> pl.DataFrame:
    rows = table.with_columns(
        quantity=pl.lit(quantity) if isinstance(quantity, str) else quantity,
        wrong=wrong,
        noted=pl.col("note").is_not_null() if "note" in table else pl.lit(False),
        width=width,
        bias=bias,
    )
    share = 100 * pl.col("wrong").fill_null(False).mean()
    return rows.group_by("quantity", maintain_order=True).agg(
        kind=pl.lit(kind),
        trials=pl.len().cast(pl.Int64),
        percent=100 - share if kind == "coverage" else share,
        noted=100 * pl.col("noted").mean(),
        silently_wrong=100 * (pl.col("wrong").fill_null(True) & ~pl.col("noted")).mean(),
        width=pl.col("width").mean(),
        bias=pl.col("bias").mean(),
    )
