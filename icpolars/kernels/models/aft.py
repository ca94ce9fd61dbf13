"""The accelerated failure time likelihood: log T = intercept + x'beta + scale * error."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D, Floats3D, Longs2D
from icpolars.kernels.models.errors import log_probability
from icpolars.kernels.models.gamma import shape_constants
from icpolars.kernels.numerics.dense import mirror
from icpolars.kernels.types import Bools, Floats

MOST_SHAPE = 20.0


@kernel
def aft_chunks(
    start: int,
    stop: int,
    cancel: Bools,
    chunks: Longs2D,
    theta: Floats2D,
    loglik: Floats,
    gradient: Floats2D,
    information: Floats3D,
    scores: Floats2D,
    x: Floats2D,
    weight: Floats,
    left: Floats,
    right: Floats,
    length: Floats,
    entry: Floats,
    horizon: Floats,
    window: Floats,
    logged: bool,
    family: int,
) -> None:
    """Sum over each chunk of rows. Its `theta` is beta, then the intercept, log scale and shape.

    The times are logarithms if `logged`. `length` is from `left` to `right`, and `window` from `entry` to
    `horizon`. Without truncation those last three are empty.
    """
    width = x.shape[1]
    at_scale, at_shape = width + 1, width + 2
    for chunk in range(start, stop):
        own, first, second = theta[chunk], np.zeros(width + 3), np.zeros((width + 3, width + 3))
        inverse, shape = math.exp(-own[at_scale]), shape_constants(own[at_shape])
        total = 0.0 if abs(own[at_shape]) <= MOST_SHAPE else -math.inf
        for row in range(chunks[chunk, 0], chunks[chunk, 1]):
            if cancel[0] or not total > -math.inf:
                break
            location = own[width]
            for column in range(width):
                location += own[column] * x[row, column]
            for part in range(2 if len(entry) else 1):
                if part:
                    count, low, high, gap = -weight[row], entry[row], horizon[row], window[row]
                else:
                    count, low, high, gap = weight[row], left[row], right[row], length[row]
                if low == -math.inf and high == math.inf:
                    continue
                value, m, s, q, mm, ms, ss, mq, sq, qq = log_probability(
                    family, (low - location) * inverse, (high - location) * inverse, gap * inverse, shape
                )
                total += count * (value if gap > 0.0 else value - own[at_scale] - (low if logged else 0.0))
                unit = count * inverse
                m, mm, ms, mq = unit * m, unit * inverse * mm, unit * ms, unit * mq
                for one in range(width + 1):
                    here = x[row, one] if one < width else 1.0
                    first[one] += m * here
                    for other in range(one):
                        second[one, other] -= mm * here * x[row, other]
                    second[one, one] -= mm * here * here
                    second[at_scale, one] -= ms * here
                    second[at_shape, one] -= mq * here
                    if len(scores):
                        scores[row, one] += m * here
                first[at_scale] += count * s
                first[at_shape] += count * q
                second[at_scale, at_scale] -= count * ss
                second[at_shape, at_scale] -= count * sq
                second[at_shape, at_shape] -= count * qq
                if len(scores):
                    scores[row, at_scale] += count * s
                    scores[row, at_shape] += count * q
        mirror(second)
        loglik[chunk] = total
        for one in range(width + 3):
            gradient[chunk, one] = first[one]
            for other in range(width + 3):
                information[chunk, one, other] = second[one, other]


@kernel
def error_hazards(family: int, z: Floats, q: Floats) -> Floats:
    """A row for each error: its cumulative hazard, then the derivatives of that in `z` and in `q`."""
    result, shape = np.zeros((len(z), 3)), shape_constants(0.0)
    for row in range(len(z)):
        if z[row] == math.inf:
            result[row, 0] = math.inf
        elif z[row] > -math.inf:
            if q[row] != shape[0]:
                shape = shape_constants(q[row])
            terms = log_probability(family, z[row], math.inf, math.inf, shape)
            result[row, 0] = 0.0 - terms[0] if terms[0] > -math.inf else math.inf
            result[row, 1], result[row, 2] = terms[1], -terms[3]
    return result
