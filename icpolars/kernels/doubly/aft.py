"""The likelihood of a parametric duration whose start has a log-linear density in its window.

A row's probability is the mean, over the duration, of the share of the window from which that duration
reaches the second interval. For a uniform start the share is a trapezoid: its top is an ordinary interval,
and its two ramps are integrated over log time. A row's tilt is the rise in log-density across its window.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D, Floats3D, Longs2D
from icpolars.kernels.models.aft import MOST_SHAPE
from icpolars.kernels.models.errors import GAMMA, log_probability
from icpolars.kernels.models.gamma import NODES, WEIGHTS, Shape, Terms, shape_constants
from icpolars.kernels.numerics.dense import mirror
from icpolars.kernels.types import Bools, Floats

# The location, the scale, the error's family and its shape.
Law = tuple[float, float, int, Shape]

_MOST_PANELS = 400
_PANEL_TILT = 4.0  # The most that the start's log-density changes in one panel.
_NEGLIGIBLE = 30.0  # A fall in log-density past which a ramp adds nothing.


@kernel
def _terms(law: Law, log_low: float, log_high: float, log_ratio: float) -> Terms:
    location, scale, family, shape = law
    low, high = (log_low - location) / scale, (log_high - location) / scale
    return log_probability(family, low, high, log_ratio / scale, shape)


@kernel
def _mix(law: Law, terms: Terms, size: float, log_size: float, sums: Floats) -> None:
    """Add a part, of `size` * exp(`log_size`) times the probability in `terms`.

    `sums` has the log of its unit, the probability, and that times its relative derivatives m, s, mm, ms, ss.
    """
    value, m, s, q, mm, ms, ss, mq, sq, qq = terms
    value += log_size
    if not (value > -math.inf and size > 0.0):
        return
    if law[2] == GAMMA:  # The gamma is the generalised gamma whose shape is its scale.
        scale = law[1]
        s, ms, ss = s + scale * q, ms + scale * mq, ss + scale * (2.0 * sq + q + scale * qq)
    if value > sums[0]:
        shrink, sums[0] = math.exp(sums[0] - value), value
        for place in range(1, len(sums)):
            sums[place] *= shrink
    share = size * math.exp(value - sums[0])
    if share > 0.0:
        sums[1], sums[2], sums[3] = sums[1] + share, sums[2] + share * m, sums[3] + share * s
        sums[4] += share * (mm + m * m)
        sums[5] += share * (ms + m * s)
        sums[6] += share * (ss + s * s)


@kernel
def _mean_density(tilt: float, begin: float, length: float) -> float:
    """The start's mean density over a part of a window that runs from 0 to 1."""
    if tilt == 0.0:
        return 1.0
    rise = tilt * length
    return math.exp(tilt * begin) * (math.expm1(rise) / rise if rise else 1.0) * tilt / math.expm1(tilt)


@kernel
def _share(ends: Floats, tilt: float, duration: float, foot: float) -> float:
    """The chance of the starts from which `duration` reaches the second interval; for a time, the density."""
    window, span = ends[1] - ends[0], ends[3] - ends[2]
    length = min(abs(duration - foot), span) / window
    density = _mean_density(tilt, max(ends[2] - ends[0] - duration, 0.0) / window, length)
    return float(density * (length if span else 1.0 / window))


@kernel
def _add_ramp(
    law: Law, ends: Floats, tilt: float, low: float, high: float, foot: float, sums: Floats
) -> None:
    """Add the durations from `low` to `high`, over which the share is smooth. It is 0 at `foot`."""
    if not high > max(low, 0.0):
        return
    location, scale, family, _ = law
    bottom, top = math.log(low) if low > 0.0 else -math.inf, math.log(high)
    anchor, zero = min(max(location, bottom), top), np.float64(0.0)
    peak = _terms(law, anchor, anchor, zero)
    for sign in (-1.0, 1.0):
        edge, at = peak, anchor
        for _ in range(_MOST_PANELS):
            length = top - at if sign > 0.0 else at - bottom
            if not (length > 0.0 and peak[0] - edge[0] < _NEGLIGIBLE + max(at - anchor, 0.0)):
                break
            reach = scale * min(3.0 / abs(edge[1]), 1.5 / math.sqrt(abs(edge[4])))
            reach = min(reach, max(2.0, 0.5 * (top - at)), length)
            if family == GAMMA:
                reach = min(reach, max(1.5, 0.5 * (location - at)))
            if tilt:
                reach = min(reach, math.log1p(_PANEL_TILT * (ends[1] - ends[0]) / abs(tilt) / math.exp(at)))
            for node in range(len(NODES)):
                time = at + sign * 0.5 * reach * (1.0 + NODES[node])
                size = 0.5 * reach * WEIGHTS[node] / scale * _share(ends, tilt, math.exp(time), foot)
                _mix(law, _terms(law, time, time, zero), size, zero, sums)
            if reach == length:
                break
            at += sign * reach
            edge = _terms(law, at, at, zero)


@kernel
def _add_row(law: Law, ends: Floats, tilt: float, sums: Floats) -> None:
    """The probability of one row's second interval; for an exact time, its density."""
    opens, closes, left, right = ends[0], min(ends[1], ends[3]), ends[2], ends[3]
    window, usable, span = ends[1] - opens, closes - opens, right - left
    if span == 0.0:
        low, high, gap, log_share = left - closes, left - opens, usable, -math.log(window)
        if window == 0.0:
            log_share = -math.log(law[1]) - math.log(low)
    elif window == 0.0:
        low, high, gap, log_share = left - opens, right - opens, span, 0.0
    else:
        low, high = min(left - opens, right - closes), max(left - opens, right - closes)
        gap, log_share = abs(span - usable), math.log(min(span, usable) / window)
        _add_ramp(law, ends, tilt, left - closes, low, left - closes, sums)
        if right < math.inf:
            _add_ramp(law, ends, tilt, high, right - opens, right - opens, sums)
        log_share += math.log(_mean_density(tilt, 0.0, usable / window))
    if tilt and span < usable:  # The top slopes too.
        _add_ramp(law, ends, tilt, low, high, math.inf, sums)
    elif low <= 0.0 and high == math.inf:
        _mix(law, (log_share, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0), 1.0, 0.0, sums)
    elif high > 0.0 and (gap > 0.0 or window == 0.0):
        log_low, log_high = math.log(low) if low > 0.0 else -math.inf, math.log(high)
        log_ratio = math.log1p(gap / low) if gap < low else log_high - log_low
        _mix(law, _terms(law, log_low, log_high, log_ratio), 1.0, log_share, sums)


@kernel
def doubly_aft_chunks(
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
    ends: Floats2D,
    tilt: Floats,
    family: int,
) -> None:
    """Sum over each chunk of rows. Its `theta` is beta, then the intercept and the log scale."""
    width, sums = x.shape[1], np.empty(7)
    for chunk in range(start, stop):
        own, first, second = theta[chunk], gradient[chunk], information[chunk]
        scale = math.exp(own[width + 1])
        if family == GAMMA and not scale <= MOST_SHAPE:
            loglik[chunk] = -math.inf
        shape = shape_constants(scale if family == GAMMA else 0.0)
        for row in range(chunks[chunk, 0], chunks[chunk, 1]):
            if cancel[0] or not loglik[chunk] > -math.inf:
                break
            location = own[width]
            for column in range(width):
                location += own[column] * x[row, column]
            for place in range(len(sums)):
                sums[place] = 0.0 if place else -math.inf
            _add_row((location, scale, family, shape), ends[row], tilt[row], sums)
            count, m, s = weight[row], sums[2] / sums[1], sums[3] / sums[1]
            mm, ms = (sums[4] / sums[1] - m * m) / scale**2, (sums[5] / sums[1] - m * s) / scale
            loglik[chunk] += count * (sums[0] + math.log(sums[1]))
            first[width + 1] += count * s
            second[width + 1, width + 1] -= count * (sums[6] / sums[1] - s * s)
            for one in range(width + 1):
                pull = count * (x[row, one] if one < width else 1.0)
                first[one] += pull * m / scale
                second[width + 1, one] -= pull * ms
                for other in range(one + 1):
                    second[one, other] -= pull * mm * (x[row, other] if other < width else 1.0)
        mirror(second)
