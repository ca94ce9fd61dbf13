"""The linear statistic of some scores, its permutation covariance, and its standardised form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icpolars.core.arrays import part_of_each
from icpolars.kernels.numerics.parts import add_up_chosen
from icpolars.kernels.ranks.layout import permutation_covariance, whiten
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.ranks.design import Design, centre

_LONGEST_SUM = 10_000  # Past this many terms, rounding errors have long since stopped adding up in step.


@dataclass(frozen=True)
class Standardised:
    """A statistic with a covariance, for every study.

    Attributes:
        sums: The statistic, for each column.
        covariance: Its matrices, flat.
        whitener: Matrices that turn it into independent standard coordinates.
        rank: How many coordinates.
        sound: Whether the covariance is positive, as far as it is not 0.
        coordinates: The whitener times the sums.
    """

    sums: Floats
    covariance: Floats
    whitener: Floats
    rank: Longs
    sound: Bools
    coordinates: Floats

    @classmethod
    def of(cls, design: Design, sums: Floats, covariance: Floats, typical: Floats) -> Standardised:
        """`typical` is a covariance that shows what size of variance is mere rounding."""
        whitener, rank, sound = whiten(design.layout.columns, design.layout.squares, covariance, typical)
        row, column = design.entries
        coordinates = np.bincount(row, whitener * sums[column]).astype(float)
        return cls(sums, covariance, whitener, rank, sound & (rank > 0), coordinates)


@dataclass(frozen=True)
class Scored:
    """A design with a score for each unit.

    Attributes:
        score: Centred in each block.
        error: How far each score may be from its value in exact arithmetic.
    """

    design: Design
    score: Floats
    error: Floats

    @classmethod
    def of(cls, design: Design, score: Floats, error: Floats) -> Scored:
        return cls(design, centre(score, design.layout.unit_size, design.layout.units), error)

    def _by_block(self, by_unit: Floats) -> Floats:
        layout = self.design.layout
        return np.add.reduceat(layout.unit_size * by_unit, layout.units[:-1])

    @cached_property
    def squares(self) -> Floats:
        """The sum of squared scores in each block."""
        return self._by_block(self.score**2)

    @cached_property
    def permutation(self) -> Standardised:
        """Observed minus expected sums, with their covariance when labels move within blocks."""
        design, layout = self.design, self.design.layout
        block = part_of_each(layout.arms)
        totals = add_up_chosen(layout.cell_arm, layout.cell_size, layout.cell_unit, self.score, len(block))
        # A block's total is 0 but for rounding, which a huge arm would otherwise keep.
        totals -= layout.arm_size / design.block_size[block] * np.bincount(block, totals)[block]
        column = layout.columns[design.study_of_block[block]] + layout.arm_column
        covariance = permutation_covariance(layout, self.squares / np.maximum(design.block_size - 1, 1))
        sums = np.bincount(column, layout.arm_value * totals).astype(float)
        return Standardised.of(design, sums, covariance, covariance)

    @cached_property
    def tolerance(self) -> Floats:
        """For each study, the distance within which two standardised statistics count as tied."""
        design, layout = self.design, self.design.layout
        size = self._by_block(np.abs(self.score))
        rounding = 4 * np.finfo(float).eps * np.minimum(design.total(design.block_size), _LONGEST_SUM)
        error = self._by_block(self.error) + rounding[design.study_of_block] * size
        largest = np.maximum.reduceat(np.abs(layout.arm_value), layout.arms[:-1])
        slack = 2 * (design.total(error * largest) + design.covariate_rounding * design.total(size))
        return slack * np.sqrt(np.add.reduceat(self.permutation.whitener**2, layout.squares[:-1]))
