"""How the subjects of many tests are laid out, and the permutation covariance that follows from it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.numerics.random import absorb
from icpolars.kernels.types import Bools, Floats, Ints, Longs, Words

_NO_VARIANCE = 1e-10
_NEGATIVE_VARIANCE = -1e-7


class Layout(NamedTuple):
    """A study has blocks, its strata. A block has units, its distinct responses, and arms, its levels.

    A cell is the subjects of one unit in one arm. A study's statistic has a column for each level,
    or one in all for a trend, and a subject adds its score times `arm_value` to `arm_column`.

    Attributes:
        blocks: Where each study's blocks start.
        columns: Where each study's columns start.
        squares: Where each study's columns-by-columns matrix starts.
        units: Where each block's units start.
        arms: Where each block's arms start.
        cells: Where each block's cells start.
        arm_column: Counted from 0 within the study.
        arm_value: 1, or the covariate less its mean in the block.
    """

    blocks: Longs
    columns: Longs
    squares: Longs
    units: Longs
    arms: Longs
    cells: Longs
    unit_size: Floats
    arm_size: Floats
    arm_column: Ints
    arm_value: Floats
    cell_size: Floats
    cell_unit: Ints
    cell_arm: Ints


@kernel
def add_label_spread(layout: Layout, block: int, width: int, factor: float, matrix: Floats) -> None:
    """Add `factor` times the block's sum of squares and products of the labels about their mean."""
    size, column, value = layout.arm_size, layout.arm_column, layout.arm_value
    begin, end = layout.arms[block], layout.arms[block + 1]
    if end - begin < 2:
        return
    subjects = 0.0
    for arm in range(begin, end):
        subjects += size[arm]
    for arm in range(begin, end):
        if width == 1:
            matrix[0] += factor * size[arm] * value[arm] * value[arm]
            continue
        for other in range(begin, end):
            partners = subjects - size[arm] if other == arm else -size[other]
            matrix[column[arm] * width + column[other]] += factor * (size[arm] * partners / subjects)


@kernel
def permutation_covariance(layout: Layout, variance: Floats) -> Floats:
    """Each study's covariance of the statistic, from the variance of the scores in each block."""
    matrices = np.zeros(layout.squares[-1])
    for study in range(len(layout.blocks) - 1):
        width = layout.columns[study + 1] - layout.columns[study]
        for block in range(layout.blocks[study], layout.blocks[study + 1]):
            add_label_spread(layout, block, width, variance[block], matrices[layout.squares[study] :])
    return matrices


@kernel
def whiten(
    columns: Longs, squares: Longs, covariance: Floats, typical: Floats
) -> tuple[Floats, Longs, Bools]:
    """For each covariance V a matrix W with W'W a generalised inverse, V's rank, and whether V is sound.

    This is Cholesky's method with pivots, which are judged against the diagonal of `typical`. Rows of W
    past the rank are 0. With one or two columns, the first row standardises the first column.
    """
    whitener, rest = np.zeros(len(covariance)), covariance.copy()
    rank, sound = np.zeros(len(columns) - 1, np.int64), np.ones(len(columns) - 1, np.bool_)
    for study in range(len(rank)):
        width, base = columns[study + 1] - columns[study], squares[study]
        basis = np.zeros(width * width)
        for column in range(width):
            basis[column * (width + 1)] = 1.0
        for _ in range(width):
            pivot, best = -1, _NO_VARIANCE
            for column in range(width):
                diagonal = base + column * (width + 1)
                share = rest[diagonal] / typical[diagonal] if typical[diagonal] > 0.0 else 0.0
                if not share >= _NEGATIVE_VARIANCE:
                    sound[study] = False
                elif share > 2.0 * best:
                    pivot, best = column, share
            if pivot < 0:
                break
            top = pivot * width
            variance = rest[base + top + pivot]
            for row in range(0, width * width, width):
                if row != top:
                    slope = rest[base + row + pivot] / variance
                    for column in range(width):
                        rest[base + row + column] -= slope * rest[base + top + column]
                        basis[row + column] -= slope * basis[top + column]
            for column in range(width):
                whitener[base + rank[study] * width + column] = basis[top + column] / math.sqrt(variance)
                rest[base + top + column] = 0.0
            rank[study] += 1
    return whitener, rank, sound


@kernel
def fingerprints(layout: Layout, seed: int) -> Words:
    """For each study, a word from the seed and its own cells. Blocks with one arm leave no trace."""
    keys = np.empty(len(layout.blocks) - 1, np.uint64)
    for study in range(len(keys)):
        key = absorb(np.uint64(0), seed)
        for block in range(layout.blocks[study], layout.blocks[study + 1]):
            if layout.arms[block + 1] - layout.arms[block] > 1:
                for cell in range(layout.cells[block], layout.cells[block + 1]):
                    key = absorb(key, layout.cell_unit[cell] - layout.units[block])
                    key = absorb(key, layout.cell_arm[cell] - layout.arms[block])
                    key = absorb(key, int(layout.cell_size[cell]))
        keys[study] = key
    return keys
