"""Exact sums over the orders of events that some intervals allow, when hazards are proportional.

A row precedes another if its last Turnbull interval is before the other's first. A row that reaches the
last interval precedes none, so it is taken as censored once its predecessors have failed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.types import Floats, Ints, Longs


class Orders(NamedTuple):
    """The allowed orders of one stratum, as paths from the first state to the last.

    In stage k the rows that end before Turnbull interval k have failed. A state says how many have failed
    in each class that holds k. Once all that end at k have, it passes on to the next stage in no time.

    Attributes:
        opening: Where the classes that start at each Turnbull interval start.
        stage: Each state's.
        onward: The state that it passes on to, or -1 if it waits for an event.
        edges: Where each state's edges start. An edge is one more event.
        target: The state that each edge leads to.
        failing: Its class.
        ways: The subjects of that class who are left.
    """

    opening: Longs
    stage: Longs
    onward: Longs
    edges: Longs
    target: Longs
    failing: Longs
    ways: Floats


@kernel
def allowed_orders(first: Ints, last: Ints, count: Floats, states: int) -> Orders:
    """From classes of equal rows in order of `first`, and the number of states before the last."""
    stages, room = first[-1], (states + 1) * int(math.log2(states + 1.0) + 1.0)
    opening, edges = np.zeros(stages + 2, np.int64), np.zeros(states + 2, np.int64)
    stage, onward = np.zeros(states + 1, np.int64), np.zeros(states + 1, np.int64)
    target, failing, ways = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
    for member in range(len(first)):
        opening[first[member] + 1] = member + 1
    held, holding, base, edge = np.empty(len(first), np.int64), 0, 0, 0
    for now in range(stages):
        for member in range(opening[now], opening[now + 1]):
            if last[member] < stages:
                held[holding] = member
                holding += 1
        size = 1
        for place in range(holding):
            size *= int(count[held[place]]) + 1
        for state in range(base, base + size):
            # A state's number has a digit for each class: how many of it have failed.
            digits, stride, later, later_stride, waits = state - base, 1, base + size, 1, False
            for place in range(holding):
                member = held[place]
                radix = int(count[member]) + 1
                digits, failed = divmod(digits, radix)
                if failed < count[member]:
                    target[edge], failing[edge], ways[edge] = state + stride, member, count[member] - failed
                    edge, waits = edge + 1, waits or last[member] == now
                if last[member] > now:
                    later, later_stride = later + failed * later_stride, later_stride * radix
                stride *= radix
            edge = edge if waits else edges[state]
            stage[state], onward[state], edges[state + 1] = now, -1 if waits else later, edge
        kept = 0
        for place in range(holding):
            if last[held[place]] > now:
                held[kept] = held[place]
                kept += 1
        holding, base = kept, base + size
    return Orders(opening, stage, onward, edges, target, failing, ways)


@kernel
def _chances(orders: Orders, count: Floats, risk: Floats, rate: Floats, chance: Floats) -> float:
    """The log-likelihood. Fills in each state's total `rate`, and each edge's `chance` given the data."""
    opening, stage, onward, edges, target, failing, ways = orders
    to_come, remaining = np.zeros(len(opening)), np.zeros(len(stage))
    for now in range(len(opening) - 3, -1, -1):
        to_come[now] = to_come[now + 1]
        for member in range(opening[now + 1], opening[now + 2]):
            to_come[now] += count[member] * risk[member]
    for state in range(len(stage) - 2, -1, -1):
        if onward[state] >= 0:
            remaining[state] = remaining[onward[state]]
            continue
        top, total, rate[state] = -math.inf, 0.0, to_come[stage[state]]
        for edge in range(edges[state], edges[state + 1]):
            top = max(top, remaining[target[edge]])
        for edge in range(edges[state], edges[state + 1]):
            own = ways[edge] * risk[failing[edge]]
            chance[edge] = own * math.exp(remaining[target[edge]] - top)
            rate[state], total = rate[state] + own, total + chance[edge]
        for edge in range(edges[state], edges[state + 1]):
            chance[edge] /= total
        remaining[state] = top + math.log(total / rate[state])
    return float(remaining[0])


@kernel
def sum_over_orders(
    orders: Orders, last: Ints, count: Floats, risk: Floats, wilcoxon: bool, slope: Floats
) -> float:
    """The log-likelihood, and in `slope` its derivative in the logarithm of each class's `risk`.

    With risks of 1 those are the sums of the logrank scores, or if `wilcoxon` of Wilcoxon's.
    """
    opening, stage, onward, edges, target, failing, _ = orders
    rate, chance = np.zeros(len(stage)), np.zeros(edges[-2])
    loglik = _chances(orders, count, risk, rate, chance)
    # The chance of passing through a state, and that times the mean cumulative hazard, or survival, there.
    reached, level = np.zeros(len(stage)), np.zeros(len(stage))
    reached[0], level[0] = 1.0, 1.0 if wilcoxon else 0.0
    at_cut = np.zeros(len(opening))
    slope.fill(0.0)
    for state in range(len(stage) - 1):
        if onward[state] >= 0:
            reached[onward[state]] += reached[state]
            level[onward[state]] += level[state]
            at_cut[stage[state] + 1] += level[state] - reached[state] if wilcoxon else -level[state]
            continue
        here, total = reached[state], rate[state]
        after = level[state] * total / (total + 1.0) if wilcoxon else level[state] + here / total
        for edge in range(edges[state], edges[state + 1]):
            member = failing[edge]
            reached[target[edge]] += chance[edge] * here
            level[target[edge]] += chance[edge] * after
            slope[member] += chance[edge] * (2.0 * after - here if wilcoxon else here - risk[member] * after)
    for now in range(len(opening) - 1):
        for member in range(opening[now], opening[now + 1]):
            if last[member] == len(opening) - 2:
                slope[member] = count[member] * risk[member] * at_cut[now]
    return loglik
