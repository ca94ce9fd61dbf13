"""The posterior's curvature, which gives the joint moves their shape.

Strata share only the coefficients, so the matrix is kept as one block for each stratum, a block for
the coefficients, and the cross terms. Its Cholesky factor has the same pattern.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from icpolars.kernels.bayes.posterior import Prior, Sample, combine, relative_risks, spline_weights
from icpolars.kernels.compile import kernel
from icpolars.kernels.numerics.dense import cholesky, solve_lower, solve_upper
from icpolars.kernels.types import Floats

_LOST_PIVOT = 1e-14


class Blocks(NamedTuple):
    """`strata[stratum, spline, spline]` and `terms[term, term]`, lower triangles; `cross[term, spline]`."""

    strata: Floats
    cross: Floats
    terms: Floats


@kernel
def empty_blocks(prior: Prior, size: int) -> Blocks:
    terms = len(prior.binary)
    strata = np.zeros(((size - terms) // prior.splines, prior.splines, prior.splines))
    return Blocks(strata, np.zeros((terms, size - terms)), np.zeros((terms, terms)))


@kernel
def add_curvature(sample: Sample, prior: Prior, position: Floats, share: float, blocks: Blocks) -> None:
    """Add `share` of the information at `position`, in a form that is always positive definite."""
    weights, risk = spline_weights(sample, position), relative_risks(sample, position)
    within, parts = combine(sample.within, weights), np.empty(prior.splines)
    first, offsets, values = sample.within
    covariates = sample.covariates
    strata, cross, terms = blocks
    for row in range(len(risk)):
        width, half = offsets[row + 1] - offsets[row], 0.5 * risk[row] * within[row]
        information = (
            share * sample.weight[row] * (1.0 if sample.exact[row] else (half / math.sinh(half)) ** 2)
        )
        if width == 0 or not information > 0.0:
            continue
        stratum, begin = divmod(first[row], prior.splines)
        for one in range(width):
            parts[one] = weights[first[row] + one] * values[offsets[row] + one] / within[row]
            for other in range(one + 1):
                strata[stratum, begin + one, begin + other] += information * parts[one] * parts[other]
        for term in range(len(terms)):
            scaled = information * covariates[term, row]
            for one in range(width):
                cross[term, first[row] + one] += scaled * parts[one]
            for other in range(term + 1):
                terms[term, other] += scaled * covariates[other, row]
    for stratum in range(len(strata)):
        for spline in range(prior.splines):
            strata[stratum, spline, spline] += share
    for term in range(len(terms)):
        terms[term, term] += share * (prior.ratio_shape if prior.binary[term] else prior.precision[term])


@kernel
def factorise(blocks: Blocks) -> None:
    """Overwrite the matrix with its Cholesky factor L."""
    strata, cross, terms = blocks
    splines = strata.shape[1]
    for stratum in range(len(strata)):
        _cholesky(strata[stratum])
        for term in range(len(terms)):
            solve_lower(strata[stratum], cross[term, stratum * splines :])
    for term in range(len(terms)):
        for other in range(term + 1):
            for place in range(cross.shape[1]):
                terms[term, other] -= cross[term, place] * cross[other, place]
    _cholesky(terms)


@kernel
def whiten(factor: Blocks, gradient: Floats) -> Floats:
    """Solve L z = gradient: the gradient on the scale where the posterior is near standard normal."""
    strata, cross, terms = factor
    white, splines = gradient.copy(), cross.shape[1]
    for stratum in range(len(strata)):
        solve_lower(strata[stratum], white[stratum * strata.shape[1] :])
    for term in range(len(terms)):
        for place in range(splines):
            white[splines + term] -= cross[term, place] * white[place]
    solve_lower(terms, white[splines:])
    return white


@kernel
def colour(factor: Blocks, white: Floats) -> Floats:
    """Solve L' step = white: a step on that scale, as a change of position."""
    strata, cross, terms = factor
    step, splines = white.copy(), cross.shape[1]
    solve_upper(terms, step[splines:])
    for term in range(len(terms)):
        for place in range(splines):
            step[place] -= cross[term, place] * step[splines + term]
    for stratum in range(len(strata)):
        solve_upper(strata[stratum], step[stratum * strata.shape[1] :])
    return step


@kernel
def _cholesky(matrix: Floats) -> None:
    """Any positive definite shape gives valid moves, so a pivot that is lost to rounding becomes 1."""
    cholesky(matrix, _LOST_PIVOT)
    for row in range(len(matrix)):
        if matrix[row, row] == 0.0:
            matrix[row, row] = 1.0
