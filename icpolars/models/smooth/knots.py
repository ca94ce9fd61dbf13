"""The knots of logspline, and its basis: natural cubic splines whose coefficients are slopes.

A table of knots has a row for each curve, in order, and is padded with inf. K knots have K - 1 coefficients.
The first is the log density's slope before the first knot, and the last its slope after the last.
"""

from __future__ import annotations

import numpy as np

from icpolars.kernels.curves.local_em import LEFT, RIGHT
from icpolars.kernels.types import Floats, Ints, Longs
from icpolars.models.smooth.data import SmoothData, distinct_times

_MOST_BY_DEFAULT = 25
_GROWTH = 4.0 ** np.arange(1, 6)
CLOSEST = 1e-9  # Of the follow-up. Nearer knots, or events, cannot be told apart.
_APART = 1e-6  # Of the later knot's time.


def count_of(knots: Floats) -> Longs:
    return np.count_nonzero(knots < np.inf, axis=1).astype(np.int64)


def _visits(data: SmoothData) -> tuple[Ints, Floats]:
    """The curve and the time of every end that tells early events from late ones."""
    ends = data.rows[:, [LEFT, RIGHT]]
    seen = (ends > data.floor[data.group, None]) & (ends < data.ceiling[data.group, None])
    return data.group[np.nonzero(seen)[0]], ends[seen]


def most_knots(data: SmoothData) -> Longs:
    """How many knots the data can determine: one more than the distinct times at which subjects were seen."""
    return np.diff(distinct_times(*_visits(data), len(data))[0]) + 1


def placed_knots(data: SmoothData, inner: int | None) -> Floats:
    """Knots at the ends of follow-up and at quantiles of the events, which are closer in the tails."""
    if inner is None:
        wanted = np.minimum(np.ceil(2.5 * data.events**0.2) + 1, _MOST_BY_DEFAULT)
        counts = np.maximum(np.minimum(np.maximum(wanted, 3), most_knots(data)), 2).astype(np.int64)
    else:
        counts = np.full(len(data), inner + 2)
    even = np.arange(counts.max()) / (counts[:, None] - 1)
    knots = data.quantiles((even + np.sin(np.pi / 2 * even) ** 2) / 2)
    knots[:, 0], knots[even == 1], knots[even > 1] = 0.0, 1.0, np.inf
    if inner is None:
        knots = _between_visits(data, _across_a_long_tail(knots))
    inside = knots[:, 1:-1]
    inside[(inside < CLOSEST) | (inside >= knots[:, 2:] * (1 - _APART) - CLOSEST)] = np.inf
    knots.sort(axis=1)
    return np.ascontiguousarray(knots[:, : count_of(knots).max()])


def _across_a_long_tail(knots: Floats) -> Floats:
    """With more knots, ever further apart, where the last piece is far longer than the one before it."""
    every, last = np.arange(len(knots))[:, None], count_of(knots)[:, None] - 2
    gap = np.maximum(knots[every, last] - knots[every, np.maximum(last - 1, 0)], _APART)
    more = knots[every, last] + gap * _GROWTH
    return np.sort(np.column_stack([knots, np.where((last > 0) & (more < 0.4), more, np.inf)]), axis=1)


def _between_visits(data: SmoothData, knots: Floats) -> Floats:
    """With none before the first visit, nor two between the same visits: no row could tell their effect."""
    (group, visits), first = _visits(data), np.ones(len(data))
    np.minimum.at(first, group, visits)
    knots[:, 1:] = np.maximum(knots[:, 1:], first[:, None])
    owner = np.arange(len(data), dtype=np.int32).repeat(knots.shape[1])
    _, edges, place = distinct_times(np.append(owner, group), np.append(knots, visits), len(data))
    passed = np.cumsum(np.bincount(place[knots.size :], minlength=len(edges)))[place[: knots.size]]
    idle = np.diff(passed.reshape(knots.shape), axis=1)[:, 1:] == 0
    knots[:, 1:-1][idle & (knots[:, 1:-1] < 1)] = np.inf
    return np.sort(knots, axis=1)


@np.errstate(all="ignore")
def basis_of(knots: Floats) -> Floats:
    """The basis's cubics by curve, piece, power and coefficient, as `kernels.curves.logspline` takes them.

    Each is the difference of two ramps. A ramp's slope climbs smoothly from 0 to 1 over three knots.
    """
    curves, size = knots.shape
    piece = np.arange(size + 1)[:, None]
    anchor = knots[:, np.maximum(piece - 1, 0)]
    low, middle, high = knots[:, None, :-2], knots[:, None, 1:-1], knots[:, None, 2:]
    passed = piece - np.arange(size - 2)  # How many of each ramp's three knots are behind the piece.
    ramps = np.zeros((curves, size + 1, 4, size))
    ramps[:, :, 0, 0], ramps[:, :, 1, 0] = anchor[..., 0] - knots[:, :1], 1.0
    inner = ramps[..., 1:-1]
    # From the first knot a ramp is a cube; up to the third, a line and a cube.
    for turn, knot, gap in ((1, low, middle - low), (2, high, middle - high)):
        since, scale = anchor - knot, np.where(passed == turn, 1 / (3 * gap * (high - low)), 0.0)
        for power, factor in enumerate((1, 3, 3, 1)):
            inner[:, :, power] += factor * since ** (3 - power) * scale
    inner[:, :, 0] += np.where(passed >= 2, anchor - (low + middle + high) / 3, 0.0)
    inner[:, :, 1] += passed >= 2
    ramps = np.where((anchor < np.inf)[..., None] & np.isfinite(ramps), ramps, 0.0)
    inner = ramps[..., 1:-1]
    inner *= (high < np.inf)[:, None]
    return np.ascontiguousarray(ramps[..., :-1] - ramps[..., 1:])
