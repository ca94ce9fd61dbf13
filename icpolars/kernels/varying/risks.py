"""Sums of risks that change with time, without a table of subjects by times.

A piece is a run of points over which one row of covariates holds. Its risk at point k is exp(a + b g[k]),
where g is the transformed time. Pieces with nearly the same b share a bin, in which exp(b g) is a short
power series about the bin's centre. Each power then needs only a running sum over the points.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.numerics.memory import empty_floats, empty_ints, zero_floats
from icpolars.kernels.types import Bools, Floats, Ints, Longs

_NEGLIGIBLE = 1e-14
_WIDEST = 300.0  # No log risk is taken further from 0, so that sums of their products stay finite.


class Pieces(NamedTuple):
    """Runs of points, by stratum.

    Attributes:
        offsets: Where each stratum's pieces start.
        row: Each piece's row of covariates.
        subject: Its subject.
        low: Its first point, counted within the stratum.
        high: The point after its last.
    """

    offsets: Longs
    row: Ints
    subject: Ints
    low: Ints
    high: Ints


# The pieces in order of bins, and where each bin starts; each bin's b and number of powers; each piece's risk
# at the middle time, and its b less its bin's. Here time runs from -1 to 1. If all share one b, there is
# no order.
Risks = tuple[Ints, Longs, Floats, Longs, Floats, Floats]


@kernel
def unit_time(g: Floats) -> tuple[Floats, float, float]:
    """Increasing times on a scale from -1 to 1, with their middle and half their range."""
    middle, half = (0.5 * (g[0] + g[-1]), 0.5 * (g[-1] - g[0])) if len(g) else (0.0, 0.0)
    time = np.zeros(len(g))
    for point in range(len(g) if half > 0.0 else 0):
        time[point] = (g[point] - middle) / half
    return time, middle, half


@kernel
def level_and_slope(x: Floats, beta: Floats, timed: Bools) -> tuple[float, float]:
    """The a and b of one row of covariates."""
    a = b = 0.0
    for column in range(len(x)):
        a, b = (a, b + beta[column] * x[column]) if timed[column] else (a + beta[column] * x[column], b)
    return a, b


@kernel
def bin_risks(z: Floats2D, rows: Ints, beta: Floats, timed: Bools, middle: float, half: float) -> Risks:
    """The risks of some `rows` of `z`. The `timed` columns are multiplied by g."""
    risk, slope, least, most = empty_floats(len(rows)), empty_floats(len(rows)), math.inf, -math.inf
    for piece in range(len(rows)):
        a = b = 0.0
        for column in range(len(beta)):  # `level_and_slope`, without the cost of a view of the row.
            part = beta[column] * z[np.uint32(rows[piece]), column]
            a, b = (a, b + part) if timed[column] else (a + part, b)
        a, b = a + b * middle, b * half
        sound = abs(a) + abs(b) < _WIDEST
        risk[piece], slope[piece] = math.exp(a) if sound else math.nan, b if sound else 0.0
        least, most = min(least, slope[piece]), max(most, slope[piece])
    if not most > least:  # One bin with one power, which needs no order.
        return (
            empty_ints(0),
            np.zeros(1, np.int64),
            np.full(1, least if len(rows) else 0.0),
            np.ones(1, np.int64),
            risk,
            slope,
        )
    bins = int(most - least) + 1
    starts, order = np.zeros(bins + 2, np.int64), empty_ints(len(rows))
    lowest, highest = np.full(bins, math.inf), np.full(bins, -math.inf)
    for piece in range(len(rows)):
        own = int(slope[piece] - least)
        starts[own + 2] += 1
        lowest[own], highest[own] = min(lowest[own], slope[piece]), max(highest[own], slope[piece])
    centre, powers = np.zeros(bins), np.zeros(bins, np.int64)
    for own in range(bins):
        starts[own + 2] += starts[own + 1]
        centre[own], term = 0.5 * (lowest[own] + highest[own]), 1.0 if highest[own] >= lowest[own] else 0.0
        while term > _NEGLIGIBLE:
            powers[own] += 1
            term *= 0.5 * (highest[own] - lowest[own]) / powers[own]
    for piece in range(len(rows)):
        own = int(slope[piece] - least)
        order[starts[own + 1]] = piece
        starts[own + 1] += 1
        slope[piece] -= centre[own]
    return order, starts, centre, powers, risk, slope


@kernel
def _table(points: int, powers: Longs) -> Floats2D:
    """Zeros for each end of a point and each power, which all bins use in turn."""
    most = 1
    for own in range(len(powers)):
        most = max(most, powers[own])
    return zero_floats((points + 1) * most).reshape((points + 1, most))


@kernel
def over_points(risks: Risks, low: Ints, high: Ints, time: Floats, values: Floats) -> Floats:
    """For each piece, the sum over its points of their `values` times its risk there."""
    order, starts, centre, powers, risk, slope = risks
    sums, running = empty_floats(len(risk)), _table(len(time), powers)
    for own in range(len(centre)):
        count = powers[own]
        for point in range(len(time) if count else 0):
            term = values[point] * math.exp(centre[own] * time[point])
            for power in range(count):
                running[point + 1, power] = running[point, power] + term
                term *= time[point] * (1.0 / (power + 1))
        if not len(order):
            for each in range(len(risk)):
                sums[each] = risk[each] * (
                    running[np.uint32(high[each]), 0] - running[np.uint32(low[each]), 0]
                )
            break
        for place in range(starts[own], starts[own + 1]):
            piece, total = np.uint32(order[place]), 0.0
            first, beyond = np.uint32(low[piece]), np.uint32(high[piece])
            for power in range(count - 1, -1, -1):
                total = total * slope[piece] + (running[beyond, power] - running[first, power])
            sums[piece] = total * risk[piece]
    return sums


@kernel
def over_pieces(risks: Risks, low: Ints, high: Ints, time: Floats, values: Floats) -> Floats:
    """For each point, the sum over the pieces that hold it of their `values` times their risks there."""
    order, starts, centre, powers, risk, slope = risks
    sums, changes = zero_floats(len(time)), _table(len(time), powers)
    for own in range(len(centre)):
        count = powers[own]
        running, factor = np.zeros(count), np.ones(count)
        for power in range(1, count):
            factor[power] = factor[power - 1] / power
        earliest, latest = len(time), 0
        for place in range(starts[own], starts[own + 1] if len(order) else len(risk)):
            piece = np.uint32(order[place] if len(order) else place)
            first, beyond, term = np.uint32(low[piece]), np.uint32(high[piece]), values[piece] * risk[piece]
            if first < beyond:
                earliest, latest = min(earliest, low[piece]), max(latest, high[piece])
                for power in range(count):
                    changes[beyond, power] += term
                    changes[first, power] -= term
                    term *= slope[piece]
        # From the end, where few are at risk, so that the many who start early are never subtracted.
        for point in range(latest - 1, earliest - 1, -1):
            total = 0.0
            for power in range(count - 1, -1, -1):
                running[power] += changes[point + 1, power]
                total, changes[point + 1, power] = total * time[point] + running[power] * factor[power], 0.0
            sums[point] += total * math.exp(centre[own] * time[point]) if centre[own] else total
        for power in range(count):
            changes[earliest, power] = 0.0
    return sums


@kernel
def renumbered(ends: Ints, node: Ints) -> Ints:
    """Pieces' ends among some kept points. `node` counts those before each point."""
    new = empty_ints(len(ends))
    for piece in range(len(ends)):
        new[piece] = node[np.uint32(ends[piece])]
    return new


@kernel
def moments(
    risks: Risks, low: Ints, high: Ints, time: Floats, values: Floats, g: Floats, timed: Bools
) -> Floats2D:
    """`over_points` of the `values`, and if any column is `timed`, of them times g and times its square."""
    count = 1
    for column in range(len(timed)):
        count = 3 if timed[column] else count
    if count == 1:
        return over_points(risks, low, high, time, values).reshape((1, len(low)))
    sums, weighted = empty_floats(count * len(low)).reshape((count, len(low))), values.copy()
    for power in range(count):
        own = over_points(risks, low, high, time, weighted)
        for piece in range(len(low)):
            sums[power, piece] = own[piece]
        for point in range(len(g)):
            weighted[point] *= g[point]
    return sums


@kernel
def add_hazard_terms(
    z: Floats2D,
    rows: Ints,
    weight: Floats,
    sums: Floats2D,
    timed: Bools,
    gradient: Floats,
    information: Floats2D,
) -> None:
    """Add the derivatives of minus the pieces' weighted hazards, from their `moments`. A lower triangle."""
    for column in range(len(timed)):
        total, own = 0.0, sums[int(timed[column])]
        for piece in range(len(rows)):
            total += weight[piece] * z[np.uint32(rows[piece]), column] * own[piece]
        gradient[column] -= total
        for other in range(column + 1):
            total, own = 0.0, sums[int(timed[column]) + int(timed[other])]
            for piece in range(len(rows)):
                row = np.uint32(rows[piece])
                total += weight[piece] * z[row, column] * z[row, other] * own[piece]
            information[column, other] += total


@kernel
def times_column(weight: Floats, z: Floats2D, rows: Ints, column: int) -> Floats:
    """Each piece's `weight` times one of its covariates."""
    product = empty_floats(len(rows))
    for piece in range(len(rows)):
        product[piece] = weight[piece] * z[np.uint32(rows[piece]), column]
    return product
