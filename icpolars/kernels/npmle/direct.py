"""Newton steps for a small curve, each solved exactly by elimination.

With a few dozen points, merging the rows and setting up conjugate gradients cost more than they save. These
steps only give `maximise` its start: it checks the result, and goes on from wherever they stopped.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.npmle.newton_step import evaluate
from icpolars.kernels.numerics.sums import dot, total
from icpolars.kernels.types import Floats, Ints

_MOST_ROWS = 2_000
_MOST_POINTS = 64
_MOST_STEPS = 20
_MOST_OVERSHOOT = 0.2  # The slope downhill at a step's end, as a share of that uphill at its start.
_SHORTER, _LEAST_STEP = 0.7, 0.01


@kernel
def _choose(mass: Floats, excess: Floats, threshold: float, free: Ints) -> int:
    """List the support, with the steepest point above `threshold` in each of its gaps. Returns how many."""
    count, steepest = 0, threshold
    for point in range(len(mass)):
        held = mass[point] > 0.0
        count += held & (steepest > threshold)
        steeper = held | (excess[point] > steepest)
        free[np.uint32(count if steeper else len(mass))] = point
        count += held
        steepest = threshold if held else max(steepest, excess[point])
    return count + (steepest > threshold)


@kernel
def _eliminate(links: Floats, reach: Ints, size: int, end_value: float, values: Floats) -> None:
    """Turn the loads in `values` into the nodes' values, with the first node at 0 and the last given.

    `links[i * size + j]` joins nodes i < j, and `reach[i]` is the furthest inner node that i joins.
    Pivots are sums of conductances, so no digits are lost.
    """
    one, width = np.uint64(1), np.uint64(size)  # Unsigned, so Numba skips its test for negatives.
    end, furthest = width - one, one
    for node in range(one, end):  # Links to the last node join those to the first, in the first row.
        links[node] += links[node * width + end]
        values[node] += links[node * width + end] * end_value
    for node in range(one, end):
        furthest = reach[node] = max(furthest, np.uint64(max(reach[node], np.int64(node))))
        own, pivot = node * width, links[node]
        for other in range(node + one, furthest + one):
            pivot += links[own + other]
        links[own + node] = inverse = 1.0 / pivot
        for other in range(node + one, furthest + one):
            share, theirs = links[own + other] * inverse, other * width
            links[other] += share * links[node]
            values[other] += share * values[node]
            for third in range(other + one, furthest + one):
                links[theirs + third] += share * links[own + third]
    values[0], values[end] = 0.0, end_value
    for back in range(one, end):
        solved = end - back
        load, row = values[solved], solved * width
        for other in range(solved + one, np.uint64(reach[solved]) + one):
            load += links[row + other] * values[other]
        values[solved] = load * links[row + solved]


@kernel
def _link(
    first: Ints, last: Ints, conductance: Floats, free: Ints, node: Ints, links: Floats, reach: Ints
) -> None:
    """The Laplacian whose nodes are the gaps between the `free` points."""
    size = len(free) + 1
    node[:] = 0
    for place in range(len(free)):
        node[np.uint32(free[place] + 1)] = 1
    passed = 0
    for point in range(len(node)):
        passed += node[point]
        node[point] = passed
    links[: size * size] = 0.0
    reach[:size] = furthest = 0
    for row in range(len(first)):
        tail, head = node[np.uint32(first[row])], node[np.uint32(last[row] + 1)]
        links[np.uint32(tail * size + head)] += conductance[row]
        furthest = reach[np.uint32(tail)] = max(furthest, head if head < size - 1 else 0)


@kernel
def _find_change(
    first: Ints, last: Ints, conductance: Floats, excess: Floats, mass: Floats, free: Ints, change: Floats
) -> bool:
    """Maximise the quadratic model, dropping all points that it sends below 0 until there are none.

    While no mass is dropped, the unknowns are the changes, which keeps their digits. After that they are
    the new cumulative masses, which need no other load. Returns whether any was.
    """
    count, before, dropped = len(free), len(free) + 1, False
    links, values = np.empty(before * before), np.empty(before)
    node, reach = np.empty(len(mass) + 1, np.int32), np.empty(before, np.int32)
    while 0 < count < before:
        _link(first, last, conductance, free[:count], node, links, reach)
        for place in range(1, count):
            values[place] = (1 + dropped) * (excess[free[place - 1]] - excess[free[place]])
        _eliminate(links, reach, count + 1, 1.0 * dropped, values)
        for point in range(len(mass)):
            change[point] = -mass[point]
        before, count, dropping = count, 0, False
        for place in range(before):
            point = free[count] = free[place]
            change[point] = values[place + 1] - values[place] - dropped * mass[point]
            stays = mass[point] + change[point] > 0.0
            count, dropping = count + stays, dropping | ((not stays) & (mass[point] > 0.0))
        dropped |= dropping
    return dropped


@kernel
def approach(first: Ints, last: Ints, weight: Floats, target: float, max_steps: int, mass: Floats) -> int:
    """Move `mass` until its Kuhn-Tucker error should be below `target`. Returns the steps taken."""
    if len(first) > _MOST_ROWS:
        return 0
    points, subjects = len(mass), total(weight)
    conductance, excess = np.empty(len(first)), np.empty(points + 1)  # Of the derivative over `subjects`.
    free, change, trial = np.empty(points + 1, np.int32), np.empty(points), np.empty(points)
    evaluate(first, last, weight, subjects, mass, conductance, excess)
    for steps in range(min(max_steps, _MOST_STEPS)):
        count, error = _choose(mass, excess, 1e-2 * target * subjects, free), 0.0
        for place in range(count):
            error = max(error, abs(excess[free[place]]) / subjects)
        if not target < error < math.inf or count > _MOST_POINTS:
            return steps
        dropped = _find_change(first, last, conductance, excess, mass, free[:count], change)
        uphill, step = dot(change, excess), 1.0
        # Convergence is quadratic, so from here the step need not be checked twice.
        is_last = not dropped and error * error < min(0.1 * target, 1e-10)
        while True:
            if not uphill > 0.0 or step < _LEAST_STEP:
                return steps
            for point in range(points):
                trial[point] = mass[point] + step * change[point]
            if is_last:
                break
            evaluate(first, last, weight, subjects, trial, conductance, excess)
            if -_MOST_OVERSHOOT * uphill <= dot(change, excess) < math.inf:
                break
            step *= _SHORTER
        for point in range(points):
            mass[point] = trial[point]
        if is_last:
            return steps + 1
    return min(max_steps, _MOST_STEPS)
