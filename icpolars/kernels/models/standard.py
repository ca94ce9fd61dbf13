"""Centre and scale each study's covariates, and find those that add nothing."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.matrices import Bools2D, Floats2D
from icpolars.kernels.numerics.dense import cholesky
from icpolars.kernels.types import Bools, Floats, Longs

_COLLINEAR = 1e-10  # The share of its variance that a column must have to itself.


@kernel
def _standardise_column(
    offsets: Longs, x: Floats, weight: Floats, column: int, z: Floats, centre: Floats
) -> float:
    """Fill one column of `z` and `centre`. Returns the standard deviation, or 0 for a constant."""
    largest = 1e-300
    for row in range(offsets[0], offsets[-1]):
        largest = max(largest, abs(x[row, column]))
    shrink = 1.0 / largest  # So that squares neither overflow nor vanish.
    squares = subjects = spread = 0.0
    for block in range(len(offsets) - 1):
        anchor, moment, count = x[offsets[block], column] * shrink, 0.0, 0.0
        for row in range(offsets[block], offsets[block + 1]):
            moment += weight[row] * (x[row, column] * shrink - anchor)
            count += weight[row]
        mean = anchor + moment / count
        centre[block, column] = mean * largest
        subjects += count
        for row in range(offsets[block], offsets[block + 1]):
            z[row, column] = deviation = x[row, column] * shrink - mean
            squares += weight[row] * deviation * deviation
            spread = max(spread, abs(deviation))
    deviation = math.sqrt(squares / subjects) if spread > ROUNDING else 0.0
    stretch = 1.0 / deviation if deviation > 0.0 else 0.0
    for row in range(offsets[0], offsets[-1]):
        z[row, column] *= stretch
    return deviation * largest


@kernel
def standardise_studies(
    start: int,
    stop: int,
    cancel: Bools,
    first_block: Longs,
    offsets: Longs,
    x: Floats2D,
    weight: Floats,
    z: Floats2D,
    centre: Floats2D,
    scale: Floats2D,
    kept: Bools2D,
) -> None:
    """Centre within blocks of rows and scale within studies. A column that is not `kept` is zeroed."""
    width = x.shape[1]
    for study in range(start, stop):
        low, high = first_block[study], first_block[study + 1]
        for column in range(width):
            scale[study, column] = _standardise_column(
                offsets[low : high + 1], x, weight, column, z, centre[low:high]
            )
        gram = np.zeros((width, width))
        for row in range(offsets[low], offsets[high]):
            if cancel[0]:
                return
            for one in range(width):
                weighted = weight[row] * z[row, one]
                for other in range(one + 1):
                    gram[one, other] += weighted * z[row, other]
        cholesky(gram, _COLLINEAR)
        for column in range(width):
            kept[study, column] = gram[column, column] > 0.0
            if not kept[study, column]:
                for row in range(offsets[low], offsets[high]):
                    z[row, column] = 0.0
