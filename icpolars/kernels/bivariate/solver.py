"""The bivariate NPMLE, by Newton steps on a support that grows and shrinks."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.bivariate.quadratic import best_change
from icpolars.kernels.bivariate.rectangles import Rectangles, cover_sums, member_sums, members
from icpolars.kernels.competing.ascent import step_length
from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.npmle.likelihood import kkt_error, quotients
from icpolars.kernels.numerics.dense import mirror
from icpolars.kernels.numerics.sums import dot, total
from icpolars.kernels.types import Bools, Floats, Ints, Longs

_MOST_ITERATIONS = 500
_FIRST_EM_STEPS = 10
_POLISHED = 1e-12


@kernel
def _candidates(x: Ints, y: Ints, cells: int, mass: Floats, derivative: Floats, threshold: float) -> Longs:
    """The support, and the steepest other point above `threshold` in each square of a grid as fine as it."""
    support = 0
    for point in range(len(mass)):
        support += mass[point] > 0.0
    side = 2 + int(math.sqrt(2.0 * support))
    best, across, up = np.full(side * side, -1), side / (x[-1] + 1.0), side / cells
    for point in range(len(mass)):
        if derivative[point] > threshold and mass[point] == 0.0:
            square = int(x[point] * across) * side + int(y[point] * up)
            if best[square] < 0 or derivative[point] > derivative[best[square]]:
                best[square] = point
    chosen, count = np.empty(support + len(best), np.int64), 0
    for point in range(len(mass)):
        if mass[point] > 0.0 or best[int(x[point] * across) * side + int(y[point] * up)] == point:
            chosen[count] = point
            count += 1
    return chosen[:count]


@kernel
def pair_sums(starts: Longs, listed: Ints, values: Floats, points: int) -> Floats2D:
    """For each pair of points, the sum of `values` over the rectangles that hold both."""
    sums = np.zeros((points, points))
    for row in range(len(values)):
        own, value = listed[starts[row] : starts[row + 1]], values[row]
        for place in range(len(own)):
            line = sums[own[place]]
            for other in range(place + 1):
                line[np.uint32(own[other])] += value
    mirror(sums)
    return sums


@kernel
def _em_step(starts: Longs, listed: Ints, weight: Floats, mass: Floats) -> None:
    ratio, derivative = quotients(weight, member_sums(starts, listed, mass)), np.zeros(len(mass))
    for row in range(len(weight)):
        for place in range(starts[row], starts[row + 1]):
            derivative[listed[place]] += ratio[row]
    subjects = total(weight)
    for point in range(len(mass)):
        mass[point] *= derivative[point] / subjects


@kernel
def _start(rectangles: Rectangles, x: Ints, y: Ints, mass: Floats) -> Longs:
    """Few points, with one in every rectangle. They are given a mass of 1."""
    bare = np.ones(len(rectangles[0]))
    while True:
        chosen = _candidates(x, y, rectangles[2], mass, cover_sums(rectangles, bare, x, y), 0.5)
        for point in chosen:
            mass[point] = 1.0
        starts = members(rectangles[0], x, y, chosen)[0]
        for row in range(len(bare)):
            bare[row] = starts[row] == starts[row + 1]
        if total(bare) == 0.0:
            return chosen


@kernel
def fit_rectangles(
    rectangles: Rectangles, weight: Floats, x: Ints, y: Ints, cancel: Bools
) -> tuple[Floats, Floats, Floats]:
    """The mass and the derivative at each point, and each rectangle's probability."""
    mass, subjects = np.zeros(len(x)), total(weight)
    chosen = _start(rectangles, x, y, mass)
    (starts, listed), few = members(rectangles[0], x, y, chosen), np.ones(len(chosen))
    iterations, previous = 0, math.inf
    while True:
        for _ in range(1 if iterations else _FIRST_EM_STEPS):
            _em_step(starts, listed, weight, few)
        for place in range(len(chosen)):
            mass[chosen[place]] = few[place]
        probability = member_sums(starts, listed, few)
        ratio = quotients(weight, probability)
        derivative = cover_sums(rectangles, ratio, x, y)
        error = kkt_error(derivative, subjects)
        at_rounding = max(error, previous) <= 1e3 * _POLISHED
        if error <= _POLISHED or at_rounding or iterations >= _MOST_ITERATIONS or cancel[0]:
            return mass, derivative, probability
        chosen = _candidates(x, y, rectangles[2], mass, derivative, subjects * (1.0 + _POLISHED))
        starts, listed = members(rectangles[0], x, y, chosen)
        few, slack = np.empty(len(chosen)), np.empty(len(chosen))
        for place in range(len(chosen)):
            few[place], slack[place] = mass[chosen[place]], derivative[chosen[place]] - subjects
        hessian = pair_sums(starts, listed, quotients(ratio, probability), len(chosen))
        change = best_change(hessian, slack, few, subjects * max(_POLISHED, 1e-3 * min(error, 1.0)), cancel)
        step = step_length(weight, probability, member_sums(starts, listed, change), dot(slack, change))
        for place in range(len(chosen)):
            few[place] = max(few[place] + step * change[place], 0.0)
        iterations, previous = iterations + 1, error
