"""Solve with the baseline's information: a Laplacian whose first node is held at 0 and whose end is free."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.numerics.laplacian import assemble, factor_chain, multiply
from icpolars.kernels.numerics.sums import dot
from icpolars.kernels.types import Bools, Floats, Ints, Longs

# The graph from `assemble`, then a rough resistance for each gap.
Network = tuple[tuple[Floats, Floats, Ints, Ints, Floats], Floats]
_MOST_ITERATIONS = 1_000


@kernel
def number_nodes(kept: Bools) -> Ints:
    """For each node, how many kept points lie before it."""
    node = np.zeros(len(kept) + 1, np.int32)
    for point in range(len(kept)):
        node[point + 1] = node[point] + kept[point]
    return node


@kernel
def connect(
    first: Ints,
    last: Ints,
    conductance: Floats,
    leak: Floats,
    jump: Floats,
    size: Floats,
    node: Ints,
    ridge: float,
) -> Network:
    """The network on the nodes that `node` leaves distinct. `ridge` ties down a jump that no row bends."""
    tail, head = np.empty(len(first), np.int32), np.empty(len(first), np.int32)
    for span in range(len(first)):
        tail[span], head[span] = node[np.uint32(first[span])], node[np.uint32(last[span] + 1)]
    graph = assemble(tail, head, conductance, np.int64(node[-1]) + 1)  # type: ignore[arg-type]
    resistance, height = np.zeros(node[-1]), 0.0
    for point in range(len(jump) - 1):
        height += jump[point]
    for point in range(len(jump) - 1):
        graph[0][node[point + 1]] += leak[point + 1]
        if node[point + 1] > node[point]:
            resistance[node[point]] = jump[point] / size[point]
            graph[1][node[point]] += ridge * size[point] / max(height, 1e-100)
    return graph, resistance


@kernel
def _root(parent: Longs, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def hold_loose_jumps(first: Ints, last: Ints, leak: Floats, jump: Floats, size: Floats, link: Floats) -> None:
    """Stiffen the link before each set of nodes that nothing ties to the first, so that its jump stays put.

    Under truncation, mass can pass freely between two jumps if as much risk enters between them as leaves.
    That is common at coefficients of 0, and would make the information singular.
    """
    nodes = len(jump)
    parent, grip = np.arange(nodes), np.zeros(nodes)
    for span in range(len(first)):
        if last[span] + 1 < nodes:
            one, other = _root(parent, np.int64(first[span])), _root(parent, last[span] + 1)  # type: ignore[arg-type]
            parent[max(one, other)] = min(one, other)
    for node in range(nodes):
        grip[_root(parent, node)] += leak[node]
    for node in range(1, nodes):
        if parent[node] == node and grip[node] < 1e-9 * size[node - 1]:
            link[node - 1] += 1e6 * size[node - 1] / jump[node - 1]


@kernel
def solve_network(network: Network, load: Floats, accuracy: float, cancel: Bools) -> Floats:
    """Conjugate gradients, preconditioned by the sum of an ICM-like step and EM's.

    The node beyond the infinite jump is joined to nothing, and stays at 0.
    """
    (leak, link, tail, head, conductance), resistance = network
    end = len(load) - 1
    inverse, carry = factor_chain(leak, link)
    solution, residual, product = np.zeros(end + 1), load.copy(), np.zeros(end + 1)
    smoothed, direction, drop = np.zeros(end + 1), np.zeros(end + 1), np.zeros(end + 1)
    previous = goal = 0.0
    for iteration in range(_MOST_ITERATIONS):
        forward = backward = flow = level = energy = 0.0
        for node in range(1, end):
            forward = residual[node] + carry[node - 1] * forward
            smoothed[node] = forward * inverse[node]
        for node in range(end - 1, 0, -1):
            smoothed[node] = backward = smoothed[node] + carry[node] * backward
            flow += residual[node]
            drop[node] = flow * resistance[node - 1]
        for node in range(1, end):
            level += drop[node]
            smoothed[node] += level
            energy += residual[node] * smoothed[node]
        goal = goal if iteration else accuracy * accuracy * energy
        if cancel[0] or not energy > goal:
            break
        keep, previous = energy / previous if iteration else 0.0, energy
        for node in range(1, end):
            direction[node] = smoothed[node] + keep * direction[node]
        multiply(leak, link, tail, head, conductance, direction, product)
        step = energy / dot(direction, product)
        if not 0.0 < step < np.inf:
            break
        for node in range(1, end):
            solution[node] += step * direction[node]
            residual[node] -= step * product[node]
    return solution
