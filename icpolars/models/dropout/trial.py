"""A two-arm trial with its dropouts, in an order that owes nothing to the frame's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, IntervalOptions
from icpolars.core.arrays import offsets_from
from icpolars.core.columns import get_column, unnamed
from icpolars.core.errors import InputError, suggest
from icpolars.core.invalid import InvalidRows
from icpolars.intervals.check import read_ends, same_time
from icpolars.intervals.clock import Clock
from icpolars.kernels.types import Longs
from icpolars.models.subgroups.arms import Arms
from icpolars.ranks.pairwise import Level
from icpolars.trials.assessments import read_flag

_MOST_DROPOUTS = 5_000_000
_REASONS = "{'Lost to follow-up': True, 'Ongoing': False}"


def read_dropouts(
    frame: pl.DataFrame,
    dropout: Column,
    until: Column | float | None,
    options: IntervalOptions,
    invalid: InvalidRows,
) -> pl.DataFrame:
    """For each row, whether it is a censored `dropout`, and `until` when it would have been followed."""
    clock, given = Clock(frame, options["origin"], invalid), get_column(frame, dropout, "dropout")
    ends = [get_column(frame, options["left"], "left"), get_column(frame, options["right"], "right")]
    left, right = read_ends(clock, ends, ("left", "right"), invalid)
    flags, censored = unnamed(read_flag(given, "dropout", invalid, _REASONS)), right == np.inf
    invalid.add(
        flags.is_null().to_numpy() & censored,
        "`dropout` is missing for a censored subject",
        [given],
        "Say whether each left early. If a blank means no, fill it in with false.",
    )
    left_early = flags.fill_null(False).to_numpy() & censored
    end, shown = np.full(frame.height, np.inf), ends[:1]
    if isinstance(until, str | pl.Expr):
        shown = [*shown, get_column(frame, until, "until")]
        end = clock.read(shown[-1], "until", np.nan)
    elif until is not None:
        end[:] = until
    invalid.add(
        left_early & ~(end >= left) & ~same_time(end, left),
        "a dropout's `until` is missing, or comes before the last visit",
        shown,
        "Give the planned end of follow-up, on the clock of `left`.",
    )
    return pl.DataFrame({"dropout": left_early, "until": np.where(left_early, end, np.inf)})


@dataclass(frozen=True)
class Trial:
    """The rows of each study, merged and sorted. A dropout of the chosen arm has a row to itself.

    Attributes:
        rows: The columns of `Arms.table`; `chosen`, for the arm whose dropouts fare worse; `dropout`, true
            only in that arm; `until`; and `curve`, a number for each stratum of each study.
        reading: The arguments with which an analysis reads `rows`.
        studies: For each: `arms`, their number; the names `control`, `other` and `arm`; and whether it
            `has_control` by the user's choice. `arm` is null if no arm has the name that was asked for.
    """

    rows: pl.DataFrame
    reading: dict[str, Any]
    studies: pl.DataFrame

    @classmethod
    def of(cls, arms: Arms, dropouts: pl.DataFrame, by: pl.Series, arm: Level | None) -> Trial:
        """`dropouts` is from `read_dropouts`, and `by` is the user's column."""
        table = arms.table.hstack(arms.rows.take(dropouts))
        table = table.with_columns(chosen=pl.col("arm") == 1 if arm is None else _is_level(arms, by, arm))
        imputed = pl.col("dropout") & pl.col("chosen")
        table = table.with_columns(dropout=imputed, until=pl.when(imputed).then("until").otherwise(np.inf))
        content = [name for name in dict.fromkeys(["study", "stratum", *table.columns]) if name != "freq"]
        table = table.group_by(content).agg(pl.sum("freq")).sort(content)
        if (count := table.filter("dropout")["freq"].sum()) > _MOST_DROPOUTS:
            raise InputError(
                f"There are {count:,.0f} dropouts to impute, and the limit is {_MOST_DROPOUTS:,}. "
                "Take fewer studies in one call."
            )
        copies = np.where(table["dropout"], table["freq"], 1).astype(np.int64)
        rows = table[np.repeat(np.arange(table.height), copies)].with_columns(
            freq=pl.when("dropout").then(1.0).otherwise("freq"),
            curve=pl.struct("study", "stratum").rle_id().cast(pl.Int64),
        )
        names = arms.names.join(
            table.select("study", "arm", "chosen").unique(), on=["study", "arm"], maintain_order="left"
        )
        studies = names.group_by("study", maintain_order=True).agg(
            arms=pl.len(),
            control=pl.first("name"),
            other=pl.last("name"),
            arm=pl.col("name").filter("chosen").first(),
            has_control=pl.any("is_control"),
        )
        return cls(rows, {**arms.options, "freq": "freq"}, studies)

    @cached_property
    def offsets(self) -> Longs:
        """Where each study's rows start."""
        return offsets_from(np.bincount(self.rows["study"].to_numpy()))

    def total(self, subjects: pl.Expr) -> Longs:
        """For each study, how many subjects are such."""
        counts = self.rows.select(pl.col("freq") * subjects).to_series().to_numpy()
        return np.add.reduceat(counts, self.offsets[:-1]).astype(np.int64)


def _is_level(arms: Arms, by: pl.Series, level: Level) -> pl.Series:
    """For each used row. As with `control`, `level` is a value or its name."""
    table = arms.table.select("study", "arm").with_columns(value=unnamed(arms.rows.take(by)))
    keys = table.unique(["study", "arm"]).join(arms.names, on=["study", "arm"])
    values = keys["name" if isinstance(level, str) else "value"].to_list()
    keys = keys.select(
        "study", "arm", chosen=pl.Series([value == level for value in values], dtype=pl.Boolean)
    )
    if not arms.studies.keys.width and not keys["chosen"].any():
        known = arms.names["name"].to_list()
        raise InputError(f"`arm` is {level!r}, but the arms are {known}.{suggest(level, known)}")
    return table.join(keys, on=["study", "arm"], how="left", maintain_order="left")["chosen"]
