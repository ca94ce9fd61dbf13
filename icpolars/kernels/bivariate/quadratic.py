"""The maximum of a quadratic over masses of 0 or more, by Lawson and Hanson's active sets.

The Cholesky factor of the free points is updated as each one comes or goes.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.competing.ascent import walk_to_boundary
from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.numerics.sums import dot
from icpolars.kernels.types import Bools, Floats, Longs

_RIDGE = 1e-10  # Points often depend on others. With this, a step along such a ridge ends at a mass of 0.


@kernel
def _append(hessian: Floats2D, factor: Floats2D, order: Longs, size: int, point: int) -> None:
    row, begin = factor[size], 0
    for place in range(size):
        entry = hessian[point, order[place]]
        begin += begin == place and entry == 0.0
        row[place] = (entry - dot(row[begin:place], factor[place, begin:place])) / factor[place, place]
    pivot = hessian[point, point] - dot(row[:size], row[:size])
    row[size], order[size] = math.sqrt(max(pivot, 0.0) + _RIDGE * hessian[point, point]), point


@kernel
def _remove(factor: Floats2D, order: Longs, size: int, point: int) -> None:
    """Close up the rows, and make them triangular again by Givens rotations."""
    gone = 0
    while order[gone] != point:
        gone += 1
    cosine, sine = np.empty(size), np.empty(size)
    for place in range(gone, size - 1):
        old, new = factor[place + 1], factor[place]
        for column in range(gone):
            new[column] = old[column]
        carried = old[gone]
        for column in range(gone, place):
            new[column] = cosine[column] * carried + sine[column] * old[column + 1]
            carried = cosine[column] * old[column + 1] - sine[column] * carried
        new[place] = math.hypot(carried, old[place + 1])
        cosine[place], sine[place] = carried / new[place], old[place + 1] / new[place]
        order[place] = order[place + 1]


@kernel
def _solve(factor: Floats2D, order: Longs, size: int, load: Floats, change: Floats) -> None:
    solution = np.empty(size)
    for place in range(size):
        known = dot(factor[place, :place], solution[:place])
        solution[place] = (load[order[place]] - known) / factor[place, place]
    for place in range(size - 1, -1, -1):
        row = factor[place]
        solved = change[order[place]] = solution[place] / row[place]
        for column in range(place):
            solution[column] -= row[column] * solved


@kernel
def best_change(hessian: Floats2D, slack: Floats, mass: Floats, least: float, cancel: Bools) -> Floats:
    """Maximise `slack @ change - change @ hessian @ change / 2` over `mass + change >= 0`.

    A point with no mass comes in if its slope is above `least`. One that has gone out stays out.
    """
    points, size = len(mass), 0
    factor, order = np.empty((points, points)), np.empty(points, np.int64)
    free, waiting = np.zeros(points, np.bool_), np.zeros(points, np.bool_)
    change, feasible, load = np.zeros(points), np.zeros(points), slack.copy()
    for point in range(points):
        free[point], waiting[point] = mass[point] > 0.0, mass[point] == 0.0
        if free[point] and not cancel[0]:
            _append(hessian, factor, order, size, point)
            size += 1
    while not cancel[0]:
        _solve(factor, order, size, load, change)
        vanishing = walk_to_boundary(mass, change, free, feasible)
        if vanishing >= 0:
            _remove(factor, order, size, vanishing)
            size, free[vanishing], change[vanishing] = size - 1, False, -mass[vanishing]
            for point in range(points):
                load[point] += hessian[vanishing, point] * mass[vanishing]
            continue
        best, steepest = -1, 0.0
        for point in range(points):
            if waiting[point]:
                slope = slack[point] - dot(hessian[point], change)
                if slope > least and slope * slope > steepest * hessian[point, point]:
                    best, steepest = point, slope * slope / hessian[point, point]
        if best < 0:
            break
        _append(hessian, factor, order, size, best)
        size, free[best], waiting[best] = size + 1, True, False
    return change
