"""Steps of three more algorithms for the NPMLE. Each chooses a direction, and climbs to the top along it."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.bivariate.quadratic import best_change
from icpolars.kernels.compile import kernel
from icpolars.kernels.npmle.likelihood import cover_sums, derivatives, normalise, quotients, span_sums
from icpolars.kernels.numerics.sums import total
from icpolars.kernels.types import Bools, Floats, Ints

_MOST_SEARCHES = 60
_NEAR_THE_TOP = 1e-6  # The slope that is left, as a share of the first.
_MOST_VERTICES = 64  # Their system is dense.
_STEPS_IN_A_SIMPLEX = 3


@kernel
def _best_step(first: Ints, last: Ints, weight: Floats, mass: Floats, change: Floats, slope: float) -> float:
    """The step from 0 to 1 along `change` that gains most. `slope` is the log-likelihood's at 0.

    The slope further on is found as its fall from that one, which keeps its digits near the maximum.
    """
    if not slope > 0.0:
        return 0.0
    growth = quotients(span_sums(first, last, change), span_sums(first, last, mass))
    low, high, step = 0.0, math.inf, 0.0
    for _ in range(_MOST_SEARCHES):
        left_over, bend = slope, 0.0
        for row in range(len(weight)):
            relative = growth[row] / max(1.0 + step * growth[row], 0.0)
            left_over -= step * weight[row] * growth[row] * relative
            bend += weight[row] * relative * relative
        if abs(left_over) <= _NEAR_THE_TOP * slope or (step == 1.0 and left_over > 0.0):
            return step
        low, high = (step, high) if left_over > 0.0 else (low, step)
        step = min(step + left_over / bend, 1.0)
        if not low < step < high:
            step = 0.5 * (low + min(high, 1.0))
    return low


@kernel
def _move(first: Ints, last: Ints, weight: Floats, change: Floats, slope: float, mass: Floats) -> None:
    step = _best_step(first, last, weight, mass, change, slope)
    for point in range(len(mass)):
        mass[point] = max(mass[point] + step * change[point], 0.0)
    normalise(mass)


@kernel
def exchange_vertices(first: Ints, last: Ints, weight: Floats, derivative: Floats, mass: Floats) -> None:
    """Move mass from the flattest point that has any to the steepest of all (Böhning, 1986)."""
    steepest, flattest = 0, -1
    for point in range(len(mass)):
        if derivative[point] > derivative[steepest]:
            steepest = point
        if mass[point] > 0.0 and (flattest < 0 or derivative[point] < derivative[flattest]):
            flattest = point
    change = np.zeros(len(mass))
    change[steepest], change[flattest] = mass[flattest], -mass[flattest]
    _move(first, last, weight, change, mass[flattest] * (derivative[steepest] - derivative[flattest]), mass)


@kernel
def project_gradient(first: Ints, last: Ints, weight: Floats, derivative: Floats, mass: Floats) -> None:
    """Follow the gradient less its mean, on the support and the empty points above that mean (Wu, 1978)."""
    subjects, mean, free = total(weight), -math.inf, len(mass) + 1
    while True:  # The mean rises as empty points fall below it.
        summed, count = 0.0, 0
        for point in range(len(mass)):
            if mass[point] > 0.0 or derivative[point] - subjects > mean:
                summed, count = summed + (derivative[point] - subjects), count + 1
        if count >= free:
            break
        mean, free = summed / count, count
    change, longest, blocking, slope = np.zeros(len(mass)), math.inf, -1, 0.0
    for point in range(len(mass)):
        excess = derivative[point] - subjects - mean
        if mass[point] > 0.0 or excess > 0.0:
            change[point], slope = excess, slope + excess * excess
            if excess < 0.0 and mass[point] < -longest * excess:
                longest, blocking = -mass[point] / excess, point
    if blocking >= 0:
        for point in range(len(mass)):
            change[point] *= longest
        change[blocking] = -mass[blocking]
        _move(first, last, weight, change, slope * longest, mass)


@kernel
def _vertices(derivative: Floats, subjects: float) -> Ints:
    """The points that would gain from more mass; if they are many, the steepest of each run of them."""
    rising = 0
    for point in range(len(derivative)):
        rising += derivative[point] > subjects
    vertices, seen = np.full(min(rising, _MOST_VERTICES), -1, np.int32), 0
    for point in range(len(derivative)):
        if derivative[point] > subjects:
            run, seen = seen * len(vertices) // rising, seen + 1
            if vertices[run] < 0 or derivative[point] > derivative[vertices[run]]:
                vertices[run] = point
    return vertices


@kernel
def _simplex_information(
    first: Ints, last: Ints, weight: Floats, vertices: Ints, old: Floats, mass: Floats
) -> Floats:
    """Minus the Hessian in the shares of the `vertices` and, last, of the `old` masses."""
    size, before = len(vertices), np.zeros(len(mass) + 1, np.int32)
    for vertex in vertices:
        before[vertex + 1] = 1
    for point in range(len(mass)):
        before[point + 1] += before[point]
    now, earlier = span_sums(first, last, mass), span_sums(first, last, old)
    bend, information = quotients(quotients(weight, now), now), np.zeros((size + 1, size + 1))
    for row in range(len(weight)):
        begin, end = before[first[row]], before[last[row] + 1] - 1
        if begin <= end:
            information[begin, end] += bend[row]
        bend[row] *= earlier[row]
        information[size, size] += bend[row] * earlier[row]
    crossed, running = cover_sums(first, last, bend, len(mass)), np.zeros(size)
    for one in range(size):
        information[one, size] = information[size, one] = crossed[vertices[one]]
        holding_both = 0.0
        for other in range(size - 1, one - 1, -1):
            running[other] += information[one, other]
            holding_both += running[other]
            information[one, other] = information[other, one] = holding_both
    return information


@kernel
def _mix(old: Floats, vertices: Ints, shares: Floats, mixture: Floats) -> None:
    for point in range(len(old)):
        mixture[point] = shares[-1] * old[point]
    for place in range(len(vertices)):
        mixture[vertices[place]] += shares[place]


@kernel
def search_simplex(
    first: Ints, last: Ints, weight: Floats, derivative: Floats, cancel: Bools, mass: Floats
) -> None:
    """The best mixture of the masses and of the rising points (Lesperance and Kalbfleisch, 1992)."""
    subjects = total(weight)
    vertices, old, change = _vertices(derivative, subjects), mass.copy(), np.empty(len(mass))
    shares, slack = np.zeros(len(vertices) + 1), np.empty(len(vertices) + 1)
    shares[-1] = 1.0
    for _ in range(_STEPS_IN_A_SIMPLEX):
        slack[-1] = slope = 0.0
        for point in range(len(mass)):
            slack[-1] += old[point] * (derivative[point] - subjects)
        for place in range(len(vertices)):
            slack[place] = derivative[vertices[place]] - subjects
        information = _simplex_information(first, last, weight, vertices, old, mass)
        shift = best_change(information, slack, shares, 0.0, cancel)
        for place in range(len(shares)):
            slope += slack[place] * shift[place]
        _mix(old, vertices, shift, change)
        step = _best_step(first, last, weight, mass, change, slope)
        for place in range(len(shares)):
            shares[place] = max(shares[place] + step * shift[place], 0.0)
        _mix(old, vertices, shares, mass)
        derivative = derivatives(first, last, weight, mass)
    if len(vertices) == _MOST_VERTICES:  # Those left out could only shrink, so self-consistency serves them.
        for point in range(len(mass)):
            mass[point] *= max(derivative[point], 0.0)
    normalise(mass)
