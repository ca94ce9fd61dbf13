"""From a test's `by`, `strata` and `over` to the layout that its kernels take."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, Columns
from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.columns import get_column, get_columns, unnamed
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.core.rows import Rows
from icpolars.kernels.intervals.merge import add_up, merge_pairs
from icpolars.kernels.numerics.parts import subtract_by_part
from icpolars.kernels.ranks.layout import Layout
from icpolars.kernels.types import Bools, Floats, Ints, Longs

MOST_LEVELS = 1_000
_MOST_COVARIANCES = 50_000_000


@dataclass(frozen=True)
class Labels:
    """The columns that label the frame's rows. Reading them marks the rows where they are invalid."""

    by: pl.Series
    over: pl.DataFrame
    over_and_strata: pl.DataFrame
    trend: bool

    @classmethod
    def read(
        cls,
        frame: pl.DataFrame,
        invalid: InvalidRows,
        by: Column,
        strata: Columns | None,
        over: Columns | None,
        trend: bool = False,
    ) -> Labels:
        labels, keys = get_column(frame, by, "by"), get_columns(frame, over=over)
        both = keys if strata is None else get_columns(frame, over=over, strata=strata)
        if trend and not (labels.dtype.is_numeric() or labels.dtype in (pl.Boolean, pl.Enum)):
            raise InputError(
                f"A trend needs numbers or an Enum in `by`, but {labels.name!r} is {labels.dtype}. "
                "Give the order with `pl.col(...).cast(pl.Enum([...]))`."
            )
        invalid.add_missing([labels], "by")
        invalid.add_missing(both.get_columns()[keys.width :], "strata")
        if trend and labels.dtype.is_float():
            infinite = unnamed(labels).is_infinite()
            invalid.add(infinite, "`by` is infinite", [labels], "A trend needs finite numbers.")
        return cls(labels, keys, both, trend)

    def group(self, rows: Rows) -> tuple[Groups, Groups]:
        """The studies, and the blocks: each stratum of each study."""
        studies = rows.group(self.over)
        stratified = self.over_and_strata.width > self.over.width
        return studies, rows.group(self.over_and_strata) if stratified else studies


def names_of(levels: pl.Series) -> pl.Series:
    try:
        return levels.cast(pl.String)
    except pl.exceptions.PolarsError:
        return pl.Series([str(level) for level in levels.to_list()])


@dataclass(frozen=True)
class Design:
    """Who is compared with whom, in every study.

    Attributes:
        studies: The `over` keys.
        levels: The distinct values of `by` in all studies; for a trend, the one name "trend".
        column_level: For each column of each study's statistic, its place in `levels`.
        column_size: Its subjects.
        cell_of_row: Each row's cell in the layout.
        level_count: For each study, how many values `by` has.
        covariate_unit: For each study, the power of 2 by which a trend's covariate was divided; else 1.
        covariate_rounding: For each study, how far float rounding may have moved an `arm_value`.
    """

    layout: Layout
    studies: Groups
    levels: pl.Series
    column_level: Ints
    column_size: Floats
    cell_of_row: Ints
    level_count: Longs
    trend: bool
    covariate_unit: Floats
    covariate_rounding: Floats

    @cached_property
    def level_names(self) -> pl.Series:
        return names_of(self.levels)

    @cached_property
    def width(self) -> Longs:
        return self.layout.columns[1:] - self.layout.columns[:-1]

    @cached_property
    def linear(self) -> Bools:
        """For each study, whether its statistic has a sign."""
        return self.width <= 2

    @cached_property
    def study_of_block(self) -> Ints:
        return part_of_each(self.layout.blocks)

    @cached_property
    def column_of_cell(self) -> Ints:
        """For each cell, its place among the columns of all studies."""
        layout = self.layout
        start = layout.columns[self.study_of_block[part_of_each(layout.cells)]]
        return (start + layout.arm_column[layout.cell_arm]).astype(np.int32)

    @cached_property
    def block_size(self) -> Floats:
        return np.add.reduceat(self.layout.arm_size, self.layout.arms[:-1])

    @cached_property
    def mixed(self) -> Bools:
        """For each block, whether it has two arms or more. The others add nothing."""
        return self.layout.arms[1:] - self.layout.arms[:-1] > 1

    @cached_property
    def entries(self) -> tuple[Longs, Longs]:
        """The row and the column of each entry of the studies' matrices, as places among all columns."""
        study = part_of_each(self.layout.squares)
        row, column = np.divmod(np.arange(len(study)) - self.layout.squares[study], self.width[study])
        return row + self.layout.columns[study], column + self.layout.columns[study]

    def total(self, by_block: Floats) -> Floats:
        """For each study, the sum over its mixed blocks."""
        return np.add.reduceat(np.where(self.mixed, by_block, 0.0), self.layout.blocks[:-1])


def lay_out(
    labels: Labels, rows: Rows, studies: Groups, blocks: Groups, units: Longs, unit_of_row: Ints
) -> Design:
    """Count the subjects by response and level. `units` is where each block's distinct responses start."""
    levels = rows.group(labels.by.alias("by").to_frame())
    study_of_block = np.arange(len(blocks), dtype=np.int32) if blocks is studies else blocks.within(studies)
    freq = np.empty(0) if rows.freq is None else rows.freq
    cell_unit, cell_level, cell_size, cell_of_row = merge_pairs(
        unit_of_row, levels.of_row, freq, units[-1], len(levels)
    )
    cell_block = part_of_each(units)[cell_unit]
    arm_block, arm_level, arm_size, cell_arm = merge_pairs(
        cell_block, cell_level, cell_size, len(blocks), len(levels)
    )
    arm_study, arms = study_of_block[arm_block], offsets_from(np.bincount(arm_block))
    study, column_level, column_size, column = merge_pairs(
        arm_study, arm_level, arm_size, len(studies), len(levels)
    )
    level_count, names = np.bincount(study), levels.keys.to_series()
    if labels.trend:
        covariate = (names.to_physical() if names.dtype == pl.Enum else names).cast(pl.Float64).to_numpy()
        study_arms = offsets_from(np.bincount(arm_study))
        value, unit, rounding = rescale(covariate[arm_level], study_arms)
        value, rounding = centre(value, arm_size, arms), np.maximum.reduceat(rounding, study_arms[:-1])
        names, width, column = pl.Series(["trend"]), np.ones(len(studies), np.int64), arm_study
        column_level = np.zeros(len(studies), np.int32)
        column_size = np.bincount(study, column_size).astype(float)
    else:
        _refuse_too_many(level_count, labels.by.name)
        value, width = np.ones(len(arm_size)), level_count
        unit, rounding = np.ones(len(studies)), np.zeros(len(studies))
    columns = offsets_from(width)
    layout = Layout(
        blocks=offsets_from(np.bincount(study_of_block)),
        columns=columns,
        squares=offsets_from(width * width),
        units=units,
        arms=arms,
        cells=np.searchsorted(cell_unit, units.astype(np.int32)),
        unit_size=add_up(cell_unit, cell_size, units[-1]),
        arm_size=arm_size,
        arm_column=(column - columns[arm_study]).astype(np.int32),
        arm_value=value,
        cell_size=cell_size,
        cell_unit=cell_unit,
        cell_arm=cell_arm,
    )
    return Design(
        layout,
        studies,
        names,
        column_level,
        column_size,
        cell_of_row,
        level_count,
        labels.trend,
        unit,
        rounding,
    )


def rescale(values: Floats, parts: Longs) -> tuple[Floats, Floats, Floats]:
    """Divide each part by a power of 2, so that squares neither overflow nor vanish.

    Returns the new values, each part's divisor, and how far storage as a float may have moved each value.
    """
    unit = np.ldexp(0.5, np.frexp(np.maximum.reduceat(np.abs(values), parts[:-1]))[1])
    scaled = values / np.repeat(unit, np.diff(parts))
    whole = (values == np.floor(values)) & (np.abs(values) <= 2.0**53)
    return scaled, unit, np.where(whole, 0.0, np.finfo(float).eps * np.abs(scaled))


def centre(values: Floats, sizes: Floats, parts: Longs) -> Floats:
    """Each value less the weighted mean of its part: exactly 0 where a part's values are all equal."""
    shifted, starts = np.empty(len(values)), parts[:-1]
    subtract_by_part(values, parts, values[starts], shifted)
    means = np.add.reduceat(sizes * shifted, starts) / np.add.reduceat(sizes, starts)
    subtract_by_part(shifted, parts, means, shifted)
    return shifted


def _refuse_too_many(level_count: Longs, name: str) -> None:
    remedy = "For a numeric covariate use trend=True; for separate analyses use `over`."
    if level_count.max() > MOST_LEVELS:
        raise InputError(
            f"`by` has {level_count.max():,} levels in {name!r}, and a test compares at most "
            f"{MOST_LEVELS:,} groups, since their covariance grows with the square. {remedy}"
        )
    if (level_count**2).sum() > _MOST_COVARIANCES:
        raise InputError(
            f"The covariances of all studies would hold {(level_count**2).sum():,} numbers, and one call "
            f"gives at most {_MOST_COVARIANCES:,}. Test fewer studies at a time."
        )
