"""A Newton step for the truncated likelihood, in the increments h of the cumulative hazard:

    sum over edges of weight * log(1 - exp(-sum of h over the edge))  -  sum of passing * h

An edge is a row's interval, or with a negative weight its window. Without the latter this is concave.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.npmle.likelihood import cover_sums, span_sums
from icpolars.kernels.numerics.laplacian import assemble, solve
from icpolars.kernels.numerics.sums import dot
from icpolars.kernels.types import Bools, Floats, Ints

Edges = tuple[Ints, Ints, Floats]

_SUFFICIENT_GAIN = 0.1
_MOST_HALVINGS = 12
_MOST_DAMPINGS = 12
_MOST_CORRECTIONS = 30


@kernel
def _add(sums: Floats, place: int, value: float) -> None:
    """Add to a float and keep its rounding error beside it (Knuth's two-sum)."""
    high = sums[place, 0]
    grown = high + value
    added = grown - high
    sums[place, 0] = grown
    sums[place, 1] += (high - (grown - added)) + (value - added)


@kernel
def gradient(edges: Edges, passing: Floats, hazard: Floats) -> tuple[Floats, Floats, Floats]:
    """Each edge's odds against an event; and each point's derivative, with the size of its negative part.

    The sums are compensated, since a point with one subject at risk can follow points with millions.
    """
    first, last, weight = edges
    odds, size = span_sums(first, last, hazard), len(hazard)
    steps, down = np.zeros((size + 1, 2)), np.zeros(size + 1)
    for edge in range(len(first)):
        odds[edge] = 1.0 / math.expm1(odds[edge])
        pull = weight[edge] * odds[edge]
        _add(steps, first[edge] + 0, pull)
        _add(steps, last[edge] + 1, -pull)
        if pull < 0.0:
            down[first[edge]] -= pull
            down[last[edge] + 1] += pull
    slope, scale = np.empty(size), np.empty(size)
    for point in range(size):
        slope[point] = (steps[point, 0] - passing[point]) + steps[point, 1]
        scale[point] = max(down[point] + passing[point], 1.0)
        _add(steps, point + 1, steps[point, 0])
        steps[point + 1, 1] += steps[point, 1]
        down[point + 1] += down[point]
    return odds, slope, scale


@kernel
def kuhn_tucker_error(slope: Floats, scale: Floats, hazard: Floats) -> float:
    """The largest relative derivative that is positive, or that is negative where the hazard is not 0."""
    largest = 0.0
    for point in range(len(hazard)):
        if not math.isfinite(slope[point]):
            return math.inf
        if hazard[point] > 0.0 or slope[point] > 0.0:
            largest = max(largest, abs(slope[point]) / scale[point])
    return largest


@kernel
def _bend(edges: Edges, conductance: Floats, ridge: Floats, vector: Floats) -> Floats:
    """Minus the Hessian, with its ridge, times `vector`."""
    first, last, _ = edges
    flow = span_sums(first, last, vector)
    for edge in range(len(first)):
        flow[edge] *= conductance[edge]
    product = cover_sums(first, last, flow, len(vector))
    for point in range(len(vector)):
        product[point] += ridge[point] * vector[point]
    return product


@kernel
def _maximise_on_face(
    edges: Edges,
    conductance: Floats,
    ridge: Floats,
    spread: Floats,
    free: Bools,
    accuracy: float,
    residual: Floats,
    change: Floats,
) -> None:
    """Add to `change` the Newton step in the free points for the derivative `residual`.

    The intervals' part of the Hessian is a Laplacian. It preconditions conjugate gradients on the whole.
    """
    first, last, _ = edges
    size, count = len(free), len(first)
    # `solve` holds both end nodes at 0, and here only one end is fixed: node 0 is joined to nothing.
    node, resistance, gaps = np.empty(size + 1, np.int32), np.full(size + 1, 1e200), 1
    tail, head = np.zeros(count + size, np.int32), np.zeros(count + size, np.int32)
    positive, concave = np.zeros(count + size), True
    for point in range(size):
        node[point] = gaps
        if free[point]:
            resistance[gaps] = spread[point]
            tail[count + point], head[count + point], positive[count + point] = gaps, gaps + 1, ridge[point]
            gaps += 1
    node[size] = gaps
    for edge in range(count):
        if conductance[edge] > 0.0:
            tail[edge], head[edge], positive[edge] = (
                node[first[edge]],
                node[last[edge] + 1],
                conductance[edge],
            )
        concave &= conductance[edge] >= 0.0
    graph = assemble(tail, head, positive, gaps + 1)
    smoothed, direction, product = np.zeros(size), np.zeros(size), np.zeros(size)
    curvature = goal = 0.0
    for correction in range(_MOST_CORRECTIONS):
        load = np.zeros(gaps + 1)
        for point in range(size):
            if free[point]:
                load[node[point]] -= residual[point]
                load[node[point] + 1] += residual[point]
        shift = solve(graph, resistance[:gaps], load, accuracy)
        for point in range(size):
            smoothed[point] = shift[node[point + 1]] - shift[node[point]]
        energy = dot(residual, smoothed)
        if correction == 0:
            goal = max(accuracy * accuracy, 1e-8) * energy
        if not energy > goal:
            return
        keep = -dot(smoothed, product) / curvature if correction else 0.0
        for point in range(size):
            direction[point] = smoothed[point] + keep * direction[point]
        if not concave:
            product = _bend(edges, conductance, ridge, direction)
            curvature = dot(direction, product)
        curved = curvature > 0.0
        step = dot(residual, direction) / curvature if curved else 0.0 if correction else 1.0
        for point in range(size):
            change[point] += step * direction[point]
            residual[point] -= step * product[point]
        if not curved:
            return


@kernel
def _climb(edges: Edges, passing: Floats, odds: Floats, rise: float, change: Floats, hazard: Floats) -> bool:
    """Move along `change` by the longest of 1, 1/2, ... that gains enough of the promised `rise`."""
    first, last, weight = edges
    growth, cost, step = span_sums(first, last, change), dot(passing, change), 1.0
    for _ in range(_MOST_HALVINGS):
        gain = -step * cost
        for edge in range(len(first)):
            relative = -math.expm1(-step * growth[edge]) * odds[edge]
            # An edge that loses nearly all its chance at once would lose its digits too.
            gain += weight[edge] * math.log1p(relative) if relative > -0.99 else -math.inf
        if gain >= _SUFFICIENT_GAIN * step * rise:
            for point in range(len(hazard)):
                hazard[point] = max(hazard[point] + step * change[point], 0.0)
            return True
        step *= 0.5
    return False


@kernel
def hazard_step(
    edges: Edges, passing: Floats, odds: Floats, slope: Floats, scale: Floats, error: float, hazard: Floats
) -> bool:
    """Improve `hazard` in place, and return whether that worked.

    Points that the step sends below 0 are dropped, and it is solved again. The Hessian can be singular
    or indefinite, so it has a ridge. That grows while steps fail, which leads to a projected gradient.
    """
    first, last, weight = edges
    size = len(hazard)
    conductance, positive = np.empty(len(first)), np.empty(len(first))
    for edge in range(len(first)):
        conductance[edge] = weight[edge] * odds[edge] * (1.0 + odds[edge])
        positive[edge] = max(conductance[edge], 0.0)
    diagonal = cover_sums(first, last, positive, size)
    ridge, spread, free = np.empty(size), np.empty(size), np.empty(size, np.bool_)
    damping, accuracy = max(1e-4 * min(error, 1.0), 1e-11), min(max(error, 1e-5), 0.03)
    for _ in range(_MOST_DAMPINGS):
        change = np.zeros(size)
        for point in range(size):
            ridge[point] = damping * max(diagonal[point], 1e-9 * scale[point])
            spread[point] = hazard[point] / scale[point]
            free[point] = hazard[point] > 0.0 or slope[point] > 0.0
        residual, dropped = slope.copy(), True
        while dropped:
            _maximise_on_face(edges, conductance, ridge, spread, free, accuracy, residual, change)
            dropped = False
            for point in range(size):
                if free[point] and hazard[point] + change[point] < 0.0:
                    free[point], change[point], dropped = False, -hazard[point], True
            if dropped:
                for point in range(size):
                    change[point] *= not free[point]
                residual = _bend(edges, conductance, ridge, change)
                for point in range(size):
                    residual[point] = slope[point] - residual[point]
        rise = dot(slope, change)
        if rise > 0.0 and _climb(edges, passing, odds, rise, change, hazard):
            return True
        damping = max(30.0 * damping, 1e-4)
    return False
