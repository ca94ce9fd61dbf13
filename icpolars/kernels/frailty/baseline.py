"""Maximise a shared frailty likelihood over the jumps of the baseline, for given risks and sigma.

Clusters tie a study's strata together, so their points make one line, with node k before point k.
A member survives the jumps from its first node to its second, and fails in those up to its third.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.frailty.moments import (
    BEND,
    INTERVAL,
    SLOPE,
    Clusters,
    Moments,
    cluster_moments,
    first_derivatives,
    respond,
)
from icpolars.kernels.models.chain_solver import connect, number_nodes, solve_network
from icpolars.kernels.models.jumps import baseline_error
from icpolars.kernels.npmle.candidates import candidates
from icpolars.kernels.npmle.likelihood import prefix_sums, span_sum
from icpolars.kernels.numerics.sums import dot
from icpolars.kernels.types import Bools, Floats, Ints

# The clusters; each member's three nodes and its risk; and which points have an infinite jump, stored as 0.
Study = tuple[Clusters, Ints, Ints, Ints, Floats, Bools]
# The log-likelihood and the moments; each member's baseline hazard before and within its interval; and
# the derivative in each jump, with the size of the terms in it.
Slopes = tuple[float, Moments, Floats, Floats, Floats, Floats]

_MOST_STEPS = 200
_MOST_ITERATIONS = 200


@kernel
def onto_points(study: Study, before: Floats, within: Floats, rise: Floats) -> Floats:
    """Derivatives in the jumps, from those in each member's `before` and log `within`."""
    clusters, begin, low, high, risk, infinite = study
    load, result, total = np.zeros(len(infinite) + 1), np.zeros(len(infinite)), 0.0
    for member in range(len(risk)):
        gain = within[member] / rise[member] if clusters[3][member] == INTERVAL else 0.0
        load[begin[member]] -= before[member] * risk[member]
        load[low[member]] += before[member] * risk[member] - gain
        load[high[member]] += gain
    for point in range(len(infinite) - 1, -1, -1):
        result[point] = total = 0.0 if infinite[point] else total + load[point + 1]
    return result


@kernel
def onto_members(study: Study, change: Floats, rise: Floats) -> tuple[Floats, Floats]:
    """What a change in the jumps does to each member's `before` and log `within`."""
    clusters, begin, low, high, risk, _ = study
    level, before, within = np.zeros(len(change) + 1), np.empty(len(risk)), np.zeros(len(risk))
    for point in range(len(change)):
        level[point + 1] = level[point] + change[point]
    for member in range(len(risk)):
        before[member] = risk[member] * (level[low[member]] - level[begin[member]])
        if clusters[3][member] == INTERVAL:
            within[member] = (level[high[member]] - level[low[member]]) / rise[member]
    return before, within


@kernel
def differentiate(gamma: bool, sigma: float, study: Study, jump: Floats) -> Slopes:
    clusters, begin, low, high, risk, _ = study
    sums, before = prefix_sums(jump), np.empty(len(risk))
    rise, within = np.empty(len(risk)), np.empty(len(risk))
    for member in range(len(risk)):
        before[member] = risk[member] * span_sum(sums, begin[member], low[member] - 1)
        rise[member] = span_sum(sums, low[member], high[member] - 1)
        within[member] = risk[member] * rise[member]
    moments = cluster_moments(gamma, sigma, clusters, before, within)
    loglik, by_before, by_within, _ = first_derivatives(clusters, moments)
    derivative = onto_points(study, by_before, by_within, rise)
    for member in range(len(risk)):
        by_before[member], by_within[member] = max(-by_before[member], 0.0), 0.0
    size = onto_points(study, by_before, by_within, rise)
    for point in range(len(jump)):
        size[point] = max(size[point], 1e-300)
    return loglik, moments, before, rise, derivative, size


@kernel
def bend(study: Study, slopes: Slopes, change: Floats, missing: float) -> Floats:
    """The information in the jumps, times a change in them."""
    before, within = onto_members(study, change, slopes[3])
    moved = within.copy()
    respond(study[0], slopes[1], before, within, 0.0, missing)
    for member in range(len(moved)):
        within[member] += study[0][2][member] * slopes[1][0][member, SLOPE] * moved[member]
    return onto_points(study, before, within, slopes[3])


@kernel
def solve(
    study: Study,
    slopes: Slopes,
    jump: Floats,
    free: Bools,
    load: Floats,
    settings: tuple[float, float, float],
    cancel: Bools,
) -> tuple[Floats, bool]:
    """The change in the `free` jumps that the information turns into `load`, and whether it is concave.

    Conjugate gradients, preconditioned by the information that known frailties would give. The `settings`
    are `respond`'s `missing`, a ridge and the accuracy. The last point must count as free.
    """
    (missing, ridge, accuracy), members, rise, size = settings, slopes[1][0], slopes[3], slopes[5]
    conductance, last, node = np.zeros(len(rise)), np.empty(len(rise), np.int32), number_nodes(free)
    for member in range(len(rise)):
        last[member] = study[3][member] - 1
        if study[0][3][member] == INTERVAL:
            curve = members[member, SLOPE] - members[member, BEND]
            conductance[member] = study[0][2][member] * curve / (rise[member] * rise[member])
    network = connect(study[2], last, conductance, np.zeros(len(node)), jump, size, node, max(ridge, 1e-9))
    solution, residual, direction = np.zeros(len(jump)), load.copy(), np.zeros(len(jump))
    smoothed, product = np.zeros(len(jump)), np.zeros(len(jump))
    height, goal, curvature = 1e-100, 0.0, 1.0
    for point in range(len(jump)):
        height += jump[point]
    for iteration in range(_MOST_ITERATIONS):
        at_nodes = np.zeros(node[-1] + 1)
        for point in range(len(jump) - 1):
            if free[point]:
                at_nodes[node[point]] -= residual[point]
                at_nodes[node[point + 1]] += residual[point]
        level = solve_network(network, at_nodes, max(accuracy, 0.01), cancel)
        for point in range(len(jump) - 1):
            smoothed[point] = level[node[point + 1]] - level[node[point]]
        energy = dot(residual, smoothed)
        goal = goal if iteration else accuracy * accuracy * energy
        if cancel[0] or not energy > goal:
            break
        # The preconditioner is not exact, so each direction is made conjugate to the last outright.
        keep = -dot(smoothed, product) / curvature
        for point in range(len(jump)):
            direction[point] = smoothed[point] + keep * direction[point]
        product = bend(study, slopes, direction, missing)
        for point in range(len(jump)):
            product[point] += ridge * size[point] / height * direction[point]
        curvature = dot(direction, product)
        if not curvature > 0.0:
            return solution, False
        step = dot(residual, direction) / curvature
        for point in range(len(jump)):
            solution[point] += step * direction[point]
            residual[point] -= step * product[point]
    return solution, True


@kernel
def _direction(
    study: Study, slopes: Slopes, jump: Floats, error: float, caution: int, cancel: Bools
) -> Floats:
    """A change that leaves no jump below 0; or none, if the quadratic model is not concave.

    Without `caution` it is Newton's. Then less of the missing information is taken off, which makes the
    model concave; and last of all the step stops where the first jump vanishes, so that it must gain.
    """
    free, change = candidates(jump, slopes[4], slopes[5], max(1e-3 * error, 1e-13)), np.zeros(len(jump))
    missing = (1.0, 0.9, 0.0)[caution]
    settings = missing, (1e-4, 1e-2, 0.1)[caution] * min(error, 1.0), min(max(error, 1e-4), 0.03)
    load, dropped, free[-1] = slopes[4], True, True
    while dropped and not cancel[0]:
        more, concave = solve(study, slopes, jump, free, load, settings, cancel)
        if not concave:
            return np.zeros(len(jump))
        dropped = False
        for point in range(len(jump)):
            change[point] += more[point]
            if jump[point] + change[point] < 0.0 and not (caution == 2 and jump[point] > 0.0):
                free[point], change[point], dropped = False, -jump[point], True
        if dropped:
            load = bend(study, slopes, change, missing)
            for point in range(len(jump)):
                load[point] = slopes[4][point] - load[point]
    reach = 1.0
    for point in range(len(jump)):
        reach = min(reach, -jump[point] / change[point]) if jump[point] + change[point] < 0.0 else reach
    for point in range(len(jump)):
        vanishes = jump[point] + reach * change[point] <= 1e-14 * jump[point]
        change[point] = -jump[point] if vanishes else reach * change[point]
    return change


@kernel
def _rescaling(study: Study, slopes: Slopes, jump: Floats) -> Floats:
    """Newton's step in the log of a multiple of all jumps, which large clusters leave weakly determined."""
    slope, change = dot(slopes[4], jump), np.empty(len(jump))
    step = slope / max(dot(jump, bend(study, slopes, jump, 1.0)) - slope, abs(slope), 1e-300)
    for point in range(len(jump)):
        change[point] = math.expm1(step) * jump[point]
    return change


@kernel
def maximise_jumps(
    gamma: bool, sigma: float, study: Study, tolerance: float, cancel: Bools, jump: Floats
) -> tuple[Slopes, float]:
    """Improve `jump` in place. Returns the derivatives where it ends, and the Kuhn-Tucker error."""
    slopes, trial, turn = differentiate(gamma, sigma, study, jump), jump.copy(), 0
    error = baseline_error(jump, slopes[4], slopes[5])
    for _ in range(_MOST_STEPS):
        if not (tolerance < error < math.inf and math.isfinite(slopes[0])) or turn > 3 or cancel[0]:
            break
        if turn == 1:
            change = _rescaling(study, slopes, jump)
        else:
            change = _direction(study, slopes, jump, error, max(turn - 1, 0), cancel)
        promise, step, moved = dot(slopes[4], change), 1.0, False
        while promise > 0.0 and step > (1e-10 if turn == 3 else 0.1) and not (moved or cancel[0]):
            for point in range(len(jump)):
                trial[point] = jump[point] + step * change[point]
            tried = differentiate(gamma, sigma, study, trial)
            if tried[0] >= slopes[0] + 0.1 * step * promise - 1e-11 * (abs(slopes[0]) + 1.0):
                slopes, moved = tried, True
                for point in range(len(jump)):
                    jump[point] = trial[point]
            step *= 0.5
        error, turn = baseline_error(jump, slopes[4], slopes[5]), 0 if moved and turn != 1 else turn + 1
    return slopes, error
