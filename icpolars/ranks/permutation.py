"""Linear permutation tests on any numeric column."""

from __future__ import annotations

from typing import Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import analysis
from icpolars.core.arguments import Column, Columns, Count, RowOptions, Whole
from icpolars.core.arrays import offsets_from
from icpolars.core.columns import get_column
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.core.rows import check_rows
from icpolars.kernels.types import Floats
from icpolars.ranks.design import Labels, lay_out, rescale
from icpolars.ranks.inference import TEST_COLUMNS, run_test
from icpolars.ranks.plan import Alternative, TwoSided, make_plan
from icpolars.ranks.statistic import Scored

_COLUMNS = {"n": pl.Int64, "estimate": pl.Float64, **TEST_COLUMNS}


@analysis(_COLUMNS, rows="one", positional=("value", "by"))
def permutation_test(
    frame: pl.DataFrame,
    *,
    value: Column,
    by: Column,
    method: Literal["asymptotic", "exact", "monte_carlo"] = "asymptotic",
    strata: Columns | None = None,
    trend: bool = False,
    alternative: Alternative = "two_sided",
    two_sided: TwoSided = "central",
    resamples: Count | None = None,
    over: Columns | None = None,
    seed: Whole = 0,
    **options: Unpack[RowOptions],
) -> pl.DataFrame:
    """Test whether a numeric column differs between groups, as R's `perm` does (Fay and Shaw, 2010).

    Args:
        value: The numbers to compare. For a rank test, give their ranks.
        by: As in `logrank`.
        method: `"asymptotic"`, `"exact"` or `"monte_carlo"`.
        strata: Blocks within which labels move.
        trend: As in `logrank`.
        alternative: `"greater"` tests for larger values in the first level, or with a larger covariate,
            and `"less"` for smaller ones.
        two_sided: As in `logrank`.
        resamples: For `"monte_carlo"`; 9,999 by default.

    Returns:
        The columns of `logrank`, and `estimate`: the first level's mean less the second's, or for a trend
        the correlation, both within strata. It is null for three groups or more. A group's `score` is its
        total less the expected total.

    Example:
        >>> chicks = ic.datasets.load("chick_weight").filter(pl.col("diet") >= 3)
        >>> test = chicks.ic.permutation_test(value="weight", by="diet")
        >>> test.select(pl.col("estimate", "z").round(4)).row(0)
        (31.7444, 1.1412)
    """
    plan, invalid = make_plan(method, alternative, two_sided, resamples, seed), InvalidRows()
    values = _read_values(get_column(frame, value, "value"), invalid)
    labels = Labels.read(frame, invalid, by, strata, over, bool(trend))
    rows = check_rows(frame, options, invalid)
    studies, blocks = labels.group(rows)
    units = Groups.of(pl.DataFrame({"block": blocks.of_row, "value": rows.take(values)}), rows.count)
    starts = offsets_from(np.bincount(units.keys["block"].to_numpy()))
    design = lay_out(labels, rows, studies, blocks, starts, units.of_row)
    score, unit, error = rescale(units.keys["value"].to_numpy(), starts[design.layout.blocks])
    scored = Scored.of(design, score, error)
    outcome = run_test(scored, plan, all_alike="All subjects who can be compared have the same value.")
    estimate = pl.Series("estimate", _estimate(scored, unit), nan_to_null=True)
    return studies.table(outcome.table("value", method, unit).insert_column(1, estimate))


def _read_values(column: pl.Series, invalid: InvalidRows) -> Floats:
    if not (column.dtype.is_numeric() or column.dtype == pl.Boolean):
        raise InputError(f"`value` must hold numbers, but the column {column.name!r} is {column.dtype}.")
    values = column.cast(pl.Float64).to_numpy()
    invalid.add(~np.isfinite(values), "`value` is missing or infinite", [column], "Give finite numbers.")
    return values


def _estimate(scored: Scored, unit: Floats) -> Floats:
    design, layout = scored.design, scored.design.layout
    starts, leading = layout.arms[:-1], scored.permutation.sums[layout.columns[:-1]]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if design.trend:
            spread = design.total(np.add.reduceat(layout.arm_size * layout.arm_value**2, starts))
            estimate = np.clip(leading / np.sqrt(spread * design.total(scored.squares)), -1.0, 1.0)
        else:
            first = layout.arm_size[starts]
            estimate = leading / design.total(first * (design.block_size - first) / design.block_size) * unit
    return np.where(design.linear & (design.total(design.block_size) > 0), estimate, np.nan)
