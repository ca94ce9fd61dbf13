"""The studies of a call, as the kernels of `doubly_cox` take them."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.types import Floats, Longs

# A study: its rows' ends, weights, covariates and start powers, then the start's cells, and the knots.
Study = tuple[Floats, Floats, Floats, Floats, Floats, Floats]
# The same for all studies, with a padded row of knots each; then the offsets of the rows and of the cells,
# and the numbers of pieces.
Studies = tuple[Floats2D, Floats, Floats2D, Floats, Floats2D, Floats2D, Longs, Longs, Longs]


@kernel
def study_of(studies: Studies, study: int) -> Study:
    ends, weight, covariates, power, cells, knots, row_offsets, cell_offsets, pieces = studies
    first, end = row_offsets[study], row_offsets[study + 1]
    return (
        ends[first:end],
        weight[first:end],
        covariates[first:end],
        power[first:end],
        cells[cell_offsets[study] : cell_offsets[study + 1]],
        knots[study][: pieces[study] + 1],
    )


@kernel
def cumulative_hazard(knots: Floats, log_hazard: Floats) -> Floats:
    cumulative = np.zeros(len(knots))
    for piece in range(len(knots) - 1):
        growth = math.exp(log_hazard[piece]) * (knots[piece + 1] - knots[piece])
        cumulative[piece + 1] = cumulative[piece] + growth
    return cumulative


@kernel
def relative_risk(covariates: Floats, row: int, theta: Floats) -> float:
    predictor = 0.0
    for term in range(covariates.shape[1]):
        predictor += covariates[row, term] * theta[term]
    return math.exp(predictor)
