"""The likelihood of Royston and Parmar's model: survival is that of an error at spline(log t) + x'beta."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D, Floats3D, Longs2D
from icpolars.kernels.models.errors import log_probability
from icpolars.kernels.models.gamma import Shape, shape_constants
from icpolars.kernels.numerics.dense import mirror
from icpolars.kernels.types import Bools, Floats


@kernel
def eta_terms(
    family: int, eta: float, gap: float, low: float, high: float, normal: Shape
) -> tuple[float, float, float, float, float, float]:
    """The log-likelihood of log times in (low, high], and its first and second derivatives in eta and gap.

    `eta` is the error at the first finite end, and `gap` its rise to the other, or an exact time's slope.
    """
    bounded = low > -math.inf and high < math.inf
    if bounded and not gap > 0.0:
        return -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    span = math.inf if not bounded else gap if high > low else 0.0
    lower, upper = (eta, eta + span) if low > -math.inf else (low, eta)
    value, m, s, _, mm, ms, ss, _, _, _ = log_probability(family, lower, upper, span, normal)
    if not bounded:
        return value, -m, 0.0, mm, 0.0, 0.0
    # Those derivatives are in a location and a log scale.
    by_log, mixed = eta * m - s, ms + m - eta * mm
    twice = (ss - eta * (eta * mm - m + 2.0 * mixed) - by_log) / (gap * gap)
    return value if span > 0.0 else value + math.log(gap) - low, -m, by_log / gap, mm, mixed / gap, twice


@kernel
def spline_chunks(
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
    log_left: Floats,
    log_right: Floats,
    log_entry: Floats,
    at_end: Floats2D,
    across: Floats2D,
    at_entry: Floats2D,
    family: int,
) -> None:
    """Sum over each chunk of rows. Its `theta` is beta, then the spline's heights at its knots.

    The three matrices are those of `RowBasis`.
    """
    width, size, normal = x.shape[1], theta.shape[1], shape_constants(0.0)
    level, rise = np.zeros(size), np.zeros(size)
    for chunk in range(start, stop):
        own, first, second, total = theta[chunk], np.zeros(size), np.zeros((size, size)), 0.0
        for row in range(chunks[chunk, 0], chunks[chunk, 1]):
            if cancel[0] or not total > -math.inf:
                break
            for part in range(2 if len(log_entry) else 1):
                count = -weight[row] if part else weight[row]
                low, high = (log_entry[row], math.inf) if part else (log_left[row], log_right[row])
                if low == -math.inf and high == math.inf:
                    continue
                eta = gap = 0.0
                for one in range(size):
                    if one < width:
                        level[one] = x[row, one]
                    else:
                        level[one] = at_entry[row, one - width] if part else at_end[row, one - width]
                        rise[one] = across[row, one - width]
                    eta += own[one] * level[one]
                    gap += own[one] * rise[one]
                value, by_eta, by_gap, twice_eta, mixed, twice_gap = eta_terms(
                    family, eta, gap, low, high, normal
                )
                total += count * value
                for one in range(size):
                    score = count * (by_eta * level[one] + by_gap * rise[one])
                    with_level = count * (twice_eta * level[one] + mixed * rise[one])
                    with_rise = count * (mixed * level[one] + twice_gap * rise[one])
                    first[one] += score
                    for other in range(one + 1):
                        second[one, other] -= with_level * level[other] + with_rise * rise[other]
                    if len(scores):
                        scores[row, one] += score
        mirror(second)
        loglik[chunk] = total
        for one in range(size):
            gradient[chunk, one] = first[one]
            for other in range(size):
                information[chunk, one, other] = second[one, other]
