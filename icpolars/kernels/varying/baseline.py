"""Maximise over the jumps of a baseline when each subject's risk changes from point to point.

With D the sum of jumps times risks in an event's interval, the log-likelihood is the sum over events of
log(1 - exp(-D)), less each jump times its cost: the risk of all who are known to outlive its point.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.models.chain_solver import number_nodes, solve_network
from icpolars.kernels.models.errors import decay
from icpolars.kernels.npmle.candidates import candidates
from icpolars.kernels.npmle.likelihood import gather, prefix_sums, restrict, span_sum
from icpolars.kernels.numerics.laplacian import assemble
from icpolars.kernels.numerics.sums import dot, total
from icpolars.kernels.types import Bools, Floats, Ints
from icpolars.kernels.varying.risks import Risks, over_pieces, over_points, renumbered

# The pieces inside the events' intervals: their risks, ends and events. Then each event's weight, and its
# first and last point, sorted by the first. Last, the points' times from `unit_time`.
Events = tuple[Risks, Ints, Ints, Ints, Floats, Ints, Ints, Floats]
# Minus the Hessian on some points: the events in terms of them, and each one's curvature in its D. Then the
# edges of the Laplacian that it would be if no risk changed within an interval; the jumps; their costs.
Curvature = tuple[Events, Floats, tuple[Ints, Ints, Floats], Floats, Floats]

LEAST_RIDGE = 1e-10
_MOST_STEPS = 300
_MOST_ITERATIONS = 200
_REMEMBERED = 40


@kernel
def rises(events: Events, jump: Floats) -> Floats:
    """Each event's D."""
    risks, low, high, event, weight, _, _, time = events
    parts, rise = over_points(risks, low, high, time, jump), np.zeros(len(weight))
    for piece in range(len(parts)):
        rise[np.uint32(event[piece])] += parts[piece]
    return rise


@kernel
def spread(events: Events, values: Floats) -> Floats:
    """The transpose of `rises`: from a value for each event to one for each point."""
    risks, low, high, event, _, _, _, time = events
    return over_pieces(risks, low, high, time, gather(values, event))


@kernel
def event_terms(weight: Floats, rise: Floats) -> tuple[float, Floats, Floats]:
    """The events' log-likelihood, and each one's slope and curvature in its D."""
    loglik, slope, bend = 0.0, np.empty(len(rise)), np.empty(len(rise))
    for event in range(len(rise)):
        survives, fails = decay(rise[event])
        loglik += weight[event] * math.log(fails) if fails > 0.0 else -math.inf
        slope[event] = weight[event] * survives / fails
        bend[event] = slope[event] / fails
    return loglik, slope, bend


@kernel
def curvature_on(
    events: Events, kept: Bools, rise: Floats, bend: Floats, jump: Floats, size: Floats
) -> tuple[Curvature, Ints]:
    """The curvature on the `kept` points, which include the support; and those points."""
    risks, low, high, event, weight, first, last, time = events
    node, sums, conductance = number_nodes(kept), prefix_sums(jump), np.empty(len(rise))
    for each in range(len(rise)):
        mean_risk = rise[each] / span_sum(sums, first[each], last[each])
        conductance[each] = bend[each] * mean_risk * mean_risk
    tail, head, merged, points = restrict(first, last, conductance, kept)
    few = (
        risks,
        renumbered(low, node),
        renumbered(high, node),
        event,
        weight,
        first,
        last,
        gather(time, points),
    )
    return (few, bend, (tail, head, merged), gather(jump, points), gather(size, points)), points


@kernel
def _multiply(curvature: Curvature, ridge: float, vector: Floats) -> Floats:
    events, bend, _, jump, size = curvature
    rise, height = rises(events, vector), total(jump)
    for event in range(len(rise)):
        rise[event] *= bend[event]
    product = spread(events, rise)
    for point in range(len(vector)):
        product[point] += ridge * size[point] / height * vector[point]
    return product


@kernel
def solve(
    curvature: Curvature, free: Bools, ridge: float, load: Floats, accuracy: float, cancel: Bools
) -> Floats:
    """Conjugate gradients over the `free` points, with a solve of the Laplacian as the preconditioner.

    That solve is itself inexact, so each direction is made conjugate to the earlier ones explicitly.
    """
    _, _, (first, last, conductance), jump, size = curvature
    count, node, height = len(load), number_nodes(free), total(jump)
    nodes = np.int64(node[-1]) + 2
    graph = assemble(renumbered(first, node), renumbered(last, node[1:]), conductance, nodes)  # type: ignore[arg-type]
    resistance = np.zeros(nodes - 1)
    for point in range(count):
        if free[point]:
            resistance[node[point]] = jump[point] / size[point]
            graph[1][node[point]] += ridge * size[point] / height
    solution, residual, gained = np.zeros(count), load.copy(), 0.0
    directions, products = np.empty((_REMEMBERED, count)), np.empty((_REMEMBERED, count))
    for iteration in range(_MOST_ITERATIONS):
        at_nodes, direction = np.zeros(nodes), np.zeros(count)
        for point in range(count):
            if free[point]:
                at_nodes[node[point]] -= residual[point]
                at_nodes[node[point + 1]] += residual[point]
        level = solve_network((graph, resistance), at_nodes, max(0.3 * accuracy, 1e-4), cancel)
        for point in range(count):
            direction[point] = level[node[point + 1]] - level[node[point]]
        if cancel[0] or not dot(direction, residual) > accuracy * accuracy * gained:
            break
        for earlier in range(min(iteration, _REMEMBERED)):
            overlap = dot(direction, products[earlier])
            for point in range(count):
                direction[point] -= overlap * directions[earlier, point]
        product = _multiply(curvature, ridge, direction)
        energy, along = dot(direction, product), dot(direction, residual)
        if not 0.0 < energy < math.inf:
            break
        gained += along * along / energy
        for point in range(count):
            solution[point] += along / energy * direction[point]
            residual[point] -= along / energy * product[point]
            directions[iteration % _REMEMBERED, point] = direction[point]
            products[iteration % _REMEMBERED, point] = product[point] / energy
    return solution


@kernel
def _direction(
    curvature: Curvature, derivative: Floats, error: float, careful: bool, cancel: Bools
) -> Floats:
    """A change that leaves no jump below 0.

    Jumps that Newton's step sends below 0 are all dropped, and it is taken again. The `careful` way stops
    where the first jump vanishes, and always gains. The damping fades with the error (Levenberg's).
    """
    jump = curvature[3]
    change, free, load = np.zeros(len(jump)), np.ones(len(jump), np.bool_), derivative.copy()
    ridge = max((0.1 if careful else 1e-3) * min(error, 1.0), LEAST_RIDGE)
    accuracy, dropped = 1e-6 if careful else min(max(error, 1e-4), 0.03), True
    while dropped and not cancel[0]:
        shift, dropped = solve(curvature, free, ridge, load, accuracy, cancel), False
        for point in range(len(jump)):
            change[point] += shift[point]
            if jump[point] + change[point] < 0.0 and not (careful and jump[point] > 0.0):
                free[point], change[point], dropped = False, -jump[point], True
        if dropped:
            load = _multiply(curvature, ridge, change)
            for point in range(len(jump)):
                load[point] = derivative[point] - load[point]
    reach = 1.0
    for point in range(len(jump)):
        if jump[point] + change[point] < 0.0:
            reach = min(reach, -jump[point] / change[point])
    for point in range(len(jump)):
        vanishes = jump[point] + reach * change[point] <= 1e-14 * jump[point]
        change[point] = -jump[point] if vanishes else reach * change[point]
    return change


@kernel
def sizes(cost: Floats) -> Floats:
    """The costs as a scale for the derivatives, kept above the rounding of their running sums."""
    size, largest = np.empty(len(cost)), 1e-290
    for point in range(len(cost) - 1, -1, -1):
        largest = max(largest, cost[point])
        size[point] = max(cost[point], 1e-5 * largest)
    return size


@kernel
def support_of(jump: Floats) -> Bools:
    kept = np.empty(len(jump), np.bool_)
    for point in range(len(jump)):
        kept[point] = jump[point] > 0.0
    return kept


@kernel
def first_jumps(events: Events, cost: Floats, jump: Floats) -> None:
    """Start on the fewest points that leave no interval empty, with each event shared among its own."""
    _, _, _, _, weight, first, last, _ = events
    latest_first, chosen = np.full(len(jump), -1, np.int64), -1
    for event in range(len(weight)):
        latest_first[last[event]] = max(latest_first[last[event]], first[event])
    for point in range(len(jump)):
        jump[point] = 1.0 if latest_first[point] > chosen else 0.0
        chosen = point if jump[point] else chosen
    rise, size = rises(events, jump), sizes(cost)
    for event in range(len(weight)):
        rise[event] = weight[event] / rise[event]
    shares = spread(events, rise)
    for point in range(len(jump)):
        jump[point] = math.log1p(shares[point] / size[point]) if jump[point] else 0.0


@kernel
def maximise_jumps(
    events: Events, cost: Floats, tolerance: float, cancel: Bools, jump: Floats
) -> tuple[float, float, Floats, Floats]:
    """Improve `jump` in place. Returns the log-likelihood, Kuhn-Tucker error, derivatives and events' D."""
    weight, size, rise = events[4], sizes(cost), rises(events, jump)
    loglik, slope, bend = event_terms(weight, rise)
    loglik, error, careful, derivative = loglik - dot(cost, jump), math.inf, len(jump) < 0, cost
    for _ in range(_MOST_STEPS):
        derivative, error = spread(events, slope), 0.0
        for point in range(len(jump)):
            derivative[point] -= cost[point]
            breach = derivative[point] / size[point]
            error = max(error, abs(breach) if jump[point] > 0.0 else breach)
        if not math.isfinite(loglik):
            return -math.inf, math.inf, derivative, rise
        if not error > tolerance or cancel[0]:
            break
        kept = candidates(jump, derivative, size, max(1e-3 * error, 0.1 * tolerance))
        curvature, points = curvature_on(events, kept, rise, bend, jump, size)
        gradient, paid, trial = gather(derivative, points), gather(cost, points), np.empty(len(points))
        change = _direction(curvature, gradient, error, careful, cancel)
        promise, step, moved = dot(gradient, change), 1.0, False
        for _ in range(40 if careful else 6):
            if not promise > 0.0:
                break
            for place in range(len(points)):
                trial[place] = jump[points[place]] + step * change[place]
            new_rise = rises(curvature[0], trial)
            value, new_slope, new_bend = event_terms(weight, new_rise)
            value -= dot(paid, trial)
            if value >= loglik + 0.1 * step * promise - 1e-12 * (abs(loglik) + 1.0):
                loglik, rise, slope, bend, moved = value, new_rise, new_slope, new_bend, True
                break
            step *= 0.5
        if careful and not moved:
            break
        careful = not moved
        for place in range(len(points) if moved else 0):
            jump[points[place]] = trial[place]
    return loglik, error, derivative, rise
