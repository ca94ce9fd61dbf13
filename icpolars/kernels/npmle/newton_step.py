"""A Newton step for the NPMLE that keeps the masses at 0 or above."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.npmle.likelihood import climb, normalise, prefix_sums, span_sum, span_sums
from icpolars.kernels.numerics.laplacian import assemble, solve
from icpolars.kernels.numerics.memory import empty_floats, empty_ints, zero_floats
from icpolars.kernels.numerics.sums import total
from icpolars.kernels.types import Bools, Floats, Ints

_SAFE_FALL = 0.375  # While no mass falls by more than this share, a full step passes the test in `climb`.


@kernel
def evaluate(
    first: Ints,
    last: Ints,
    weight: Floats,
    less: float,
    mass: Floats,
    conductance: Floats,
    derivative: Floats,
) -> None:
    """Write each row's conductance, and each point's derivative `less` a constant, with a place to spare."""
    sums = prefix_sums(mass)
    derivative[:] = 0.0
    for row in range(len(first)):
        inverse = 1.0 / span_sum(sums, first[row], last[row])
        pull = weight[row] * inverse
        conductance[row] = pull * inverse
        derivative[np.uint32(first[row])] += pull
        derivative[np.uint32(last[row] + 1)] -= pull
    running = -less
    for point in range(len(mass)):
        running += derivative[point]
        derivative[point] = running


@kernel
def _maximise_on_face(
    first: Ints,
    last: Ints,
    conductance: Floats,
    derivative: Floats,
    subjects: float,
    mass: Floats,
    free: Bools,
    accuracy: float,
    change: Floats,
) -> None:
    """Set `change` to the maximiser of the quadratic model that leaves mass on the free points alone."""
    node = empty_ints(len(mass) + 1)
    resistance = empty_floats(len(mass))
    gaps, spare, latest = 0, 0.0, 0
    for point in range(len(mass)):
        node[point] = gaps
        if free[point]:
            resistance[gaps] = mass[point] / subjects
            change[point] += spare
            gaps, spare, latest = gaps + 1, 0.0, point
        else:
            spare += change[point] + mass[point]
            change[point] = -mass[point]
    node[len(mass)] = gaps
    change[latest] += spare

    load = zero_floats(gaps + 1)
    for point in range(len(mass)):
        if free[point]:
            load[node[point]] -= derivative[point] - subjects
            load[node[point] + 1] += derivative[point] - subjects
    tail, head = empty_ints(len(first)), empty_ints(len(first))
    if gaps == len(mass):
        for row in range(len(first)):
            tail[row], head[row] = first[row], last[row] + 1
    else:
        sums = prefix_sums(change)
        for row in range(len(first)):
            tail[row], head[row] = node[np.uint32(first[row])], node[np.uint32(last[row] + 1)]
            pull = conductance[row] * span_sum(sums, first[row], last[row])
            load[np.uint32(tail[row])] += pull
            load[np.uint32(head[row])] -= pull
    shift = solve(assemble(tail, head, conductance, gaps + 1), resistance[:gaps], load, accuracy)
    for point in range(len(mass)):
        if free[point]:
            change[point] += shift[node[point] + 1] - shift[node[point]]


@kernel
def _drop_all_negative(mass: Floats, change: Floats, free: Bools) -> bool:
    dropped = False
    for point in range(len(mass)):
        if free[point] and mass[point] + change[point] < 0.0:
            free[point], dropped = False, True
    return dropped


@kernel
def _drop_first_to_vanish(mass: Floats, change: Floats, free: Bools, feasible: Floats) -> bool:
    """Walk from `feasible` towards `change` until a mass reaches 0, and drop that point."""
    reach, vanishing = 2.0, -1
    for point in range(len(mass)):
        if free[point] and mass[point] + change[point] < 0.0:
            fraction = (mass[point] + feasible[point]) / (feasible[point] - change[point])
            if fraction < reach:
                reach, vanishing = fraction, point
    if vanishing < 0:
        return False
    for point in range(len(mass)):
        feasible[point] = max(feasible[point] + reach * (change[point] - feasible[point]), -mass[point])
    free[vanishing] = False
    return True


@kernel
def _is_safe(mass: Floats, change: Floats, derivative: Floats, subjects: float) -> bool:
    """Whether a full step surely gains. With no point dropped, its curvature equals its slope."""
    slope, falls = 0.0, 0
    for point in range(len(mass)):
        slope += (derivative[point] - subjects) * change[point]
        falls += change[point] < -_SAFE_FALL * mass[point]
    return falls == 0 and 0.0 < slope < np.inf


@kernel
def newton_step(
    first: Ints,
    last: Ints,
    weight: Floats,
    conductance: Floats,
    derivative: Floats,
    accuracy: float,
    one_by_one: bool,
    mass: Floats,
) -> float:
    """Improve `mass` in place, and return the length of the step taken: 1 in full, 0 for none.

    Points that the quadratic model sends below 0 are dropped and it is maximised again. Dropping them
    `one_by_one` is support reduction (Groeneboom, Jongbloed and Wellner, 2008), and always gains.
    Dropping them all at once takes far fewer solves, and nearly always gains.
    """
    subjects = total(weight)
    free = np.empty(len(mass), np.bool_)
    for point in range(len(mass)):
        free[point] = mass[point] > 0.0 or derivative[point] > subjects
    change, feasible = zero_floats(len(mass)), zero_floats(len(mass))
    dropped, faces = True, 0
    while dropped:
        faces += 1
        _maximise_on_face(first, last, conductance, derivative, subjects, mass, free, accuracy, change)
        if one_by_one:
            dropped = _drop_first_to_vanish(mass, change, free, feasible)
        else:
            dropped = _drop_all_negative(mass, change, free)
    if faces > 1 or not _is_safe(mass, change, derivative, subjects):
        return climb(first, last, weight, span_sums(first, last, mass), derivative, change, mass)
    for point in range(len(mass)):
        mass[point] += change[point]
    normalise(mass)
    return 1.0
