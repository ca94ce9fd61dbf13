"""The sum over the allowed orders when odds are proportional: an integral over the times of the events."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.ranks.orders import Orders
from icpolars.kernels.types import Floats, Ints

_MOST_VALUES = 2**24
_EVENTS_IN_PANEL = 12.0

# Gauss and Legendre's nodes and weights on (0, 1), and the share of each weight that lies before each node.
Rule = tuple[Floats, Floats, Floats2D]


@kernel
def _nodes(rule: Rule, low: float, high: float, panels: int) -> tuple[Floats, Floats]:
    """Times, and weights for their logarithms. The two tails are panels in time and in its reciprocal."""
    nodes, weights, _ = rule
    size, width = len(nodes), (high - low) / panels
    time, weight = np.empty(size * (panels + 2)), np.empty(size * (panels + 2))
    for node in range(size):
        time[node], time[-1 - node] = nodes[node] * math.exp(low), math.exp(high) / nodes[node]
        weight[node] = weight[-1 - node] = weights[node] / nodes[node]
        for panel in range(panels):
            place = size * (panel + 1) + node
            time[place], weight[place] = math.exp(low + width * (panel + nodes[node])), width * weights[node]
    return time, weight


@kernel
def _cumulate(rule: Rule, mass: Floats, forwards: bool, into: Floats) -> None:
    """The integral of `mass` up to each node, or from it onwards."""
    share, size, passed = rule[2], len(rule[0]), 0.0
    origin, sign = (0, 1) if forwards else (len(mass) - 1, -1)
    for panel in range(0, len(mass), size):
        for node in range(size):
            part = passed
            for other in range(size):
                part += share[node, other] * mass[origin + sign * (panel + other)]
            into[origin + sign * (panel + node)] = part
        for node in range(size):
            passed += mass[origin + sign * (panel + node)]


@kernel
def integrate_over_orders(
    orders: Orders, last: Ints, count: Floats, risk: Floats, rule: Rule, slope: Floats
) -> float:
    """As `sum_over_orders`, where `risk` multiplies the odds. NaN if the risks are too far apart."""
    opening, stage, onward, edges, target, failing, ways = orders
    subjects, low, high, stages = 0.0, math.inf, -math.inf, len(opening) - 2
    for member in range(len(count)):
        subjects += count[member]
        low, high = min(low, -math.log(risk[member])), max(high, -math.log(risk[member]))
    low, high = low - math.log(subjects) - 1.0, high + math.log(subjects) + 1.0
    panels = (high - low) * max(1.0, subjects / _EVENTS_IN_PANEL) + 1.0
    slope.fill(0.0)
    if not panels * len(rule[0]) * len(stage) < _MOST_VALUES:
        return math.nan
    time, weight = _nodes(rule, low, high, int(panels))
    nodes = len(time)
    alive, density = np.empty((len(count), nodes)), np.empty((len(count), nodes))
    # For each stage: the chance that the classes censored at its end outlive each time.
    outlive = np.empty((stages + 1, nodes))
    outlive.fill(1.0)
    for now in range(stages + 1):
        for member in range(opening[now], opening[now + 1]):
            for node in range(nodes):
                survival = alive[member, node] = 1.0 / (1.0 + risk[member] * time[node])
                density[member, node] = weight[node] * risk[member] * time[node] * survival * survival
                if now > 0 and last[member] == stages:
                    outlive[now - 1, node] *= survival ** count[member]

    # Given the time of a state's latest event: the chance of all that follows, and the mass of that time.
    future, past, work = np.zeros((len(stage), nodes)), np.zeros((len(stage), nodes)), np.zeros(nodes)
    future[-1].fill(1.0)
    for state in range(len(stage) - 2, -1, -1):
        if onward[state] >= 0:
            for node in range(nodes):
                future[state, node] = outlive[stage[state], node] * future[onward[state], node]
            continue
        work.fill(0.0)
        for edge in range(edges[state], edges[state + 1]):
            for node in range(nodes):
                work[node] += ways[edge] * density[failing[edge], node] * future[target[edge], node]
        _cumulate(rule, work, False, future[state])
    likelihood = 0.0 if stages else 1.0
    for node in range(nodes):
        likelihood += work[node]
    work.fill(1.0)
    for state in range(len(stage) - 1):
        now = stage[state]
        if onward[state] >= 0:
            for node in range(nodes):
                past[onward[state], node] += past[state, node] * outlive[now, node]
            for member in range(opening[now + 1], opening[now + 2]):
                for node in range(nodes if last[member] == stages else 0):
                    chance = past[state, node] * future[state, node] / likelihood
                    slope[member] += chance * count[member] * (alive[member, node] - 1.0)
            continue
        if state:
            _cumulate(rule, past[state], True, work)
        for edge in range(edges[state], edges[state + 1]):
            member, to, pull = failing[edge], target[edge], 0.0
            for node in range(nodes):
                mass = ways[edge] * density[member, node] * work[node]
                past[to, node] += mass
                pull += mass * future[to, node] * (2.0 * alive[member, node] - 1.0)
            slope[member] += pull / likelihood
    return math.log(likelihood) if likelihood > 0.0 else math.nan
