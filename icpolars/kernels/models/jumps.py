"""The Cox and proportional odds likelihoods in the jumps of the baseline cumulative hazard.

A chain is a run of Turnbull intervals (points) whose last jump is infinite and is stored as 1. Node k
lies before point k. With G a subject's cumulative hazard and d the jumps in its span, a row adds

    Cox:   G(entry) - G(left) + log(1 - exp(-risk d))
    odds:  G(entry) - G(left) + log(1 - exp(-d)) + log(risk) + baseline(right) - G(right)

and only the first two terms if its span reaches the last point.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.models.errors import decay
from icpolars.kernels.npmle.likelihood import prefix_sums, span_sum
from icpolars.kernels.types import Floats, Ints, Longs

# The `first` and `last` point of each span, and where its rows start; each row's weight and entry node
# (empty without truncation); and whether the model is proportional odds. Rows are counted over all chains.
Chain = tuple[Ints, Ints, Longs, Floats, Ints, bool]
# The log-likelihood; its derivative in each jump, and the size of the terms in that; then minus the Hessian
# in the nodes, as a conductance for each span and a leak for each node.
Slopes = tuple[float, Floats, Floats, Floats, Floats]
# A number for each of a row's nodes: its entry, and those before and after its span.
AtEnds = tuple[float, float, float]


@kernel
def at_node(odds: bool, risk: float, level: float) -> tuple[float, float, float, float, float, float]:
    """G and its derivatives: two in the baseline, two in log risk, and the mixed one."""
    relative = risk * level
    if not odds:
        return relative, risk, 0.0, relative, relative, risk
    survival = 1.0 / (1.0 + relative)
    slope, failure = (risk + relative) * survival, relative * survival
    bend = slope * (1.0 - risk) * survival
    return math.log1p(relative), slope, bend, failure, failure * survival, slope * survival


@kernel
def node_levels(odds: bool, sums: Floats) -> Floats:
    """At each node, what the risk multiplies: the baseline's cumulative hazard, or its odds."""
    level = np.empty(len(sums))
    for node in range(len(sums)):
        hazard = sums[node, 0] + sums[node, 1]
        level[node] = math.expm1(hazard) if odds else hazard
    return level


@kernel
def row_terms(
    odds: bool, risk: float, at_entry: float, at_low: float, at_high: float, rise: float
) -> tuple[float, float, AtEnds, AtEnds]:
    """One subject's derivatives: two in log risk, then those in its three nodes, then the mixed ones.

    The nodes have these `node_levels`, and `rise` is the jumps in the span, or inf if it has the last.
    """
    _, by_low, _, one, two, mixed_low = at_node(odds, risk, at_low)
    one, two, by_low, mixed_low = -one, -two, -by_low, -mixed_low
    by_high = mixed_high = by_entry = mixed_entry = 0.0
    if at_entry > 0.0:
        _, by_entry, _, more_one, more_two, mixed_entry = at_node(odds, risk, at_entry)
        one, two = one + more_one, two + more_two
    if rise < math.inf:
        pace = 1.0 if odds else risk
        survives, fails = decay(pace * rise)
        by_high = pace * survives / fails
        by_low -= by_high
        if odds:
            _, slope, _, more_one, more_two, both = at_node(odds, risk, at_high)
            one, two = one + 1.0 - more_one, two - more_two
            by_high, mixed_high = by_high + 1.0 - slope, -both
        else:
            mixed_high = by_high * (1.0 - (risk + by_high) * rise)
            one, two, mixed_low = one + by_high * rise, two + mixed_high * rise, mixed_low - mixed_high
    return one, two, (by_entry, by_low, by_high), (mixed_entry, mixed_low, mixed_high)


@kernel
def differentiate(chain: Chain, risk: Floats, jump: Floats) -> Slopes:
    """One pass over the rows. `risk` starts at the chain's first row."""
    first, last, starts, weight, entry, odds = chain
    points, sums = len(jump), prefix_sums(jump)
    level, conductance, leak = node_levels(odds, sums), np.zeros(len(first)), np.zeros(points + 1)
    gains, costs, loglik = np.zeros(points + 1), np.zeros(points + 1), 0.0
    for span in range(len(first)):
        low, high = first[span], last[span] + 1
        rise = span_sum(sums, first[span], last[span])
        value = gain = curve = cost = 0.0
        for row in range(starts[span], starts[span + 1]):
            count, own = weight[row], risk[row - starts[0]]
            hazard, slope, bend, _, _, _ = at_node(odds, own, level[low])
            term = -hazard
            cost += count * slope
            if odds:
                leak[low] += count * bend
            if len(entry):
                hazard, slope, bend, _, _, _ = at_node(odds, own, level[entry[row]])
                term += hazard
                costs[entry[row]] -= count * slope
                leak[entry[row]] -= count * bend
            if high < points:
                pace = 1.0 if odds else own
                survives, fails = decay(pace * rise)
                ratio = pace / fails
                gain += count * ratio * survives
                curve += count * ratio * ratio * survives
                term += math.log(own * fails if odds else fails)
                if odds:
                    hazard, slope, bend, _, _, _ = at_node(odds, own, level[high])
                    term += sums[high, 0] + sums[high, 1] - hazard
                    costs[high] += count * (slope - 1.0)
                    leak[high] += count * bend
            value += count * term
        loglik += value
        conductance[span] = curve
        costs[low] += cost
        gains[high] += gain
        gains[low] -= gain
    derivative, size = np.zeros(points), np.ones(points)
    gain = cost = largest = 0.0
    for point in range(points - 2, -1, -1):
        gain, cost = gain + gains[point + 1], cost + costs[point + 1]
        largest = max(largest, abs(cost), abs(costs[point + 1]))
        derivative[point], size[point] = gain - cost, max(abs(cost), 1e-4 * largest, 1e-300)
    return loglik, derivative, size, conductance, leak


@kernel
def baseline_error(jump: Floats, derivative: Floats, size: Floats) -> float:
    """The worst breach of the Kuhn-Tucker conditions, relative to the terms that cancel in it."""
    error = 0.0
    for point in range(len(jump) - 1):
        breach = derivative[point] / size[point]
        if not math.isfinite(breach):
            return math.inf
        error = max(error, abs(breach) if jump[point] > 0.0 else breach)
    return error
