"""Solve with a graph Laplacian whose nodes lie on a line, in time linear in its edges.

In cumulative mass a row touches two unknowns, so it is an edge, and the Hessian is the Laplacian.
The first and the last node are held at 0.
"""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.numerics.memory import empty_floats, empty_ints, zero_floats
from icpolars.kernels.numerics.sums import dot, total
from icpolars.kernels.types import Floats, Ints

_MOST_ITERATIONS = 500


@kernel
def assemble(
    tail: Ints, head: Ints, conductance: Floats, nodes: int
) -> tuple[Floats, Floats, Ints, Ints, Floats]:
    """Split the edges `tail < head` into a chain and the rest, and merge nothing else.

    Returns each node's conductance to all but its neighbours, that of the link to the next node, and
    the long edges between inner nodes.
    """
    leak, link = zero_floats(nodes), zero_floats(nodes)
    long_tail, long_head = empty_ints(len(tail)), empty_ints(len(tail))
    long_conductance, edges = empty_floats(len(tail)), 0
    for edge in range(len(tail)):
        low, high = np.uint32(tail[edge]), np.uint32(head[edge])
        if high == low + 1:
            link[low] += conductance[edge]
        elif high > low:
            leak[low] += conductance[edge]
            leak[high] += conductance[edge]
            long_tail[edges], long_head[edges], long_conductance[edges] = low, high, conductance[edge]
            edges += int(low > 0 and high < nodes - 1)
    return leak, link, long_tail[:edges], long_head[:edges], long_conductance[:edges]


@kernel
def multiply(
    leak: Floats, link: Floats, tail: Ints, head: Ints, conductance: Floats, vector: Floats, product: Floats
) -> None:
    for node in range(1, len(vector) - 1):
        here = vector[node]
        product[node] = (
            leak[node] * here
            + link[node - 1] * (here - vector[node - 1])
            + link[node] * (here - vector[node + 1])
        )
    for edge in range(len(tail)):
        low, high = np.uint32(tail[edge]), np.uint32(head[edge])
        product[low] -= conductance[edge] * vector[high]
        product[high] -= conductance[edge] * vector[low]


@kernel
def factor_chain(leak: Floats, link: Floats) -> tuple[Floats, Floats]:
    """The tridiagonal part's inverse pivots and multipliers, with no subtraction to lose digits."""
    inverse, carry = zero_floats(len(leak)), zero_floats(len(leak))
    behind = link[0]
    for node in range(1, len(leak) - 1):
        grounded = behind + leak[node]
        pivot = grounded + link[node]
        inverse[node] = 1.0 / pivot if pivot > 0.0 else 0.0
        carry[node] = link[node] * inverse[node]
        behind = grounded * carry[node]
    return inverse, carry


@kernel
def _precondition(
    inverse: Floats, carry: Floats, resistance: Floats, residual: Floats, result: Floats
) -> None:
    """Add the solutions for two chains: the tridiagonal part, and one with the given resistances.

    The first is an ICM-like step and mends local errors; the second is EM's, and mends broad ones.
    """
    nodes = len(residual)
    forward = flow = drop = 0.0
    for node in range(1, nodes - 1):
        forward = residual[node] + carry[node - 1] * forward
        result[node] = forward * inverse[node]
        flow += residual[node]
        drop += flow * resistance[node]
    whole = total(resistance)
    flow -= drop / whole if whole > 0.0 else 0.0
    backward = level = 0.0
    for node in range(nodes - 2, 0, -1):
        backward = result[node] + carry[node] * backward
        level += flow * resistance[node]
        flow -= residual[node]
        result[node] = backward + level


@kernel
def solve(
    graph: tuple[Floats, Floats, Ints, Ints, Floats], resistance: Floats, load: Floats, accuracy: float
) -> Floats:
    """The node values at which the Laplacian gives `load`, by conjugate gradients.

    `graph` is from `assemble`. `resistance` has a rough value for each gap between nodes, with the
    long edges shared out among the gaps that they cross. `accuracy` is relative, in the energy norm.
    """
    leak, link, tail, head, conductance = graph
    nodes = len(load)
    inverse, carry = factor_chain(leak, link)
    solution, residual, product = zero_floats(nodes), load.copy(), zero_floats(nodes)
    smoothed, direction = zero_floats(nodes), zero_floats(nodes)
    previous = goal = 0.0
    for iteration in range(_MOST_ITERATIONS):
        _precondition(inverse, carry, resistance, residual, smoothed)
        energy = dot(residual, smoothed)
        if iteration == 0:
            goal = accuracy * accuracy * energy
        if not energy > goal:
            break
        keep = energy / previous if iteration else 0.0
        for node in range(nodes):
            direction[node] = smoothed[node] + keep * direction[node]
        multiply(leak, link, tail, head, conductance, direction, product)
        curvature = dot(direction, product)
        if not curvature > 0.0:
            break
        step, previous = energy / curvature, energy
        for node in range(nodes):
            solution[node] += step * direction[node]
            residual[node] -= step * product[node]
    return solution
