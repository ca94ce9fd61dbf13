"""A Newton step for the masses of competing causes, by preconditioned conjugate gradients.

`layout` lists the points twice: by cause and then time, and by time alone. An event of known cause is a
span of the first list, and a row that allows every cause is a span of the second. Any further places
serve a row of some other shape.
"""

from __future__ import annotations

import numpy as np

from icpolars.kernels.competing.ascent import step_length, walk_to_boundary
from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.npmle.likelihood import cover_sums, gather, quotients, span_sums
from icpolars.kernels.numerics.sums import dot, total
from icpolars.kernels.types import Bools, Floats, Ints

# Each row's first and last place in the layout, its weight, the layout, and each point's cause.
Sample = tuple[Ints, Ints, Floats, Ints, Ints]
_MOST_ITERATIONS = 500
_RIDGE = 0.1  # Below the curvature of any one subject.
_ALONE, _OWN, _ALL = range(3)


@kernel
def row_sums(sample: Sample, values: Floats) -> Floats:
    """For each row, the sum of `values` over its points: of masses, the row's probability."""
    return span_sums(sample[0], sample[1], gather(values, sample[3]))


@kernel
def point_sums(sample: Sample, values: Floats) -> Floats:
    """For each point, the sum of `values` over the rows that hold it."""
    first, last, _, layout, cause = sample
    covered, sums = cover_sums(first, last, values, len(layout)), np.zeros(len(cause))
    for place in range(len(layout)):
        sums[layout[place]] += covered[place]
    return sums


@kernel
def _stiffness(sample: Sample, curvature: Floats) -> Floats2D:
    """The Hessian without its terms that tie two times together.

    For each point, what is left is a curvature in its mass alone, one in its own cause's incidence, and
    one in the incidence of all causes.
    """
    first, last, _, layout, cause = sample
    points = len(cause)
    stiffness = np.zeros((points, 3))
    for row in range(len(first)):
        begin, end = first[row], last[row]
        if begin == end:
            stiffness[layout[end], _ALONE] += curvature[row]
        elif end < 2 * points:
            kind = _OWN if end < points else _ALL
            stiffness[layout[end], kind] += curvature[row]
            if begin > points or (0 < begin < points and cause[begin - 1] == cause[begin]):
                stiffness[layout[begin - 1], kind] += curvature[row]
    return stiffness


@kernel
def _factor(sample: Sample, stiffness: Floats2D, free: Bools) -> Floats2D:
    """Riccati's recursion, backwards in time. A point gets a gain for each cause, then its inverse pivot."""
    layout, cause = sample[3], sample[4]
    points, causes = len(cause), cause[-1] + 1
    later, factor = np.zeros((causes, causes)), np.zeros((points, causes + 1))
    for place in range(2 * points - 1, points - 1, -1):
        point = layout[place]
        own = cause[point]
        later[own, own] += stiffness[point, _OWN]
        for one in range(causes):
            for other in range(causes):
                later[one, other] += stiffness[point, _ALL]
        if not free[point]:
            continue
        alone = stiffness[point, _ALONE] + _RIDGE
        pivot = max(later[own, own], 0.0) + alone
        factor[point, causes] = 1.0 / pivot
        for one in range(causes):
            factor[point, one] = later[one, own] / pivot
        for one in range(causes):
            for other in range(causes):
                later[one, other] -= factor[point, one] * factor[point, other] * pivot
        for one in range(causes):
            later[one, own] = later[own, one] = factor[point, one] * alone
    return factor


@kernel
def _precondition(sample: Sample, factor: Floats2D, spread: Floats, residual: Floats, result: Floats) -> None:
    """Solve with `_factor`'s matrix, which mends local errors, and add EM's step, which mends broad ones."""
    layout, cause = sample[3], sample[4]
    points, causes = len(cause), factor.shape[1] - 1
    pull, moved = np.zeros(causes), np.zeros(causes)
    for place in range(2 * points - 1, points - 1, -1):
        point = layout[place]
        force = pull[cause[point]] + residual[point]
        result[point] = force * factor[point, causes]
        for one in range(causes):
            pull[one] -= factor[point, one] * force
    for place in range(points, 2 * points):
        point = layout[place]
        for one in range(causes):
            result[point] -= factor[point, one] * moved[one]
        moved[cause[point]] += result[point]
        if factor[point, causes] > 0.0:
            result[point] += spread[point] * residual[point]


@kernel
def _hessian_times(sample: Sample, curvature: Floats, vector: Floats) -> Floats:
    sums = row_sums(sample, vector)
    for row in range(len(sums)):
        sums[row] *= curvature[row]
    return point_sums(sample, sums)


@kernel
def _maximise_on_face(
    sample: Sample,
    curvature: Floats,
    factor: Floats2D,
    spread: Floats,
    slack: Floats,
    accuracy: float,
    change: Floats,
) -> None:
    """Take `change` to the maximum of the quadratic model, over the points that are free in `factor`."""
    points = len(change)
    residual, smoothed, direction = (
        _hessian_times(sample, curvature, change),
        np.zeros(points),
        np.zeros(points),
    )
    _precondition(sample, factor, spread, slack, smoothed)
    goal, previous = accuracy**2 * dot(slack, smoothed), 0.0
    for point in range(points):
        residual[point] = slack[point] - residual[point]
    for iteration in range(_MOST_ITERATIONS):
        _precondition(sample, factor, spread, residual, smoothed)
        energy = dot(residual, smoothed)
        if not energy > goal:
            break
        keep = energy / previous if iteration else 0.0
        goal = max(goal, 1e-20 * energy)
        for point in range(points):
            direction[point] = smoothed[point] + keep * direction[point]
        product = _hessian_times(sample, curvature, direction)
        bend = dot(direction, product)
        if not bend > 1e-14 * energy:
            break
        step, previous = energy / bend, energy
        for point in range(points):
            change[point] += step * direction[point]
            residual[point] -= step * product[point]


@kernel
def newton_step(sample: Sample, accuracy: float, one_by_one: bool, mass: Floats) -> float:
    """Improve `mass` in place, and return the length of the step taken: 1 in full, 0 for none.

    Points that the quadratic model sends below 0 are dropped, all at once or `one_by_one`, which is
    slower and always gains.
    """
    weight, points = sample[2], len(mass)
    subjects, probability = total(weight), row_sums(sample, mass)
    ratio = quotients(weight, probability)
    slack, curvature = point_sums(sample, ratio), quotients(ratio, probability)
    stiffness = _stiffness(sample, curvature)
    free, spread = np.empty(points, np.bool_), np.empty(points)
    for point in range(points):
        slack[point] -= subjects
        free[point], spread[point] = mass[point] > 0.0 or slack[point] > 0.0, mass[point] / subjects
    change, feasible, dropped = np.zeros(points), np.zeros(points), True
    while dropped:
        _maximise_on_face(
            sample, curvature, _factor(sample, stiffness, free), spread, slack, accuracy, change
        )
        vanishing, dropped = walk_to_boundary(mass, change, free, feasible), False
        for point in range(points):
            if free[point] and mass[point] + change[point] < 0.0 and (point == vanishing or not one_by_one):
                free[point], change[point], dropped = False, -mass[point], True
    step = step_length(weight, probability, row_sums(sample, change), dot(slack, change))
    for point in range(points):
        mass[point] = max(mass[point] + step * change[point], 0.0)
    return step
