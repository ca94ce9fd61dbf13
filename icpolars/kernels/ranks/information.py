"""The efficient observed information of the score test (Fay, 1996), in time linear in the support.

The nuisance parameters are the survival at the nodes between points. Node j lies just before point j.
A span joins two nodes, so their information is a graph Laplacian.
"""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.npmle.likelihood import restrict, span_sums
from icpolars.kernels.numerics.laplacian import assemble, solve
from icpolars.kernels.numerics.sums import dot, total
from icpolars.kernels.ranks.layout import Layout
from icpolars.kernels.ranks.scores import Support
from icpolars.kernels.types import Bools, Floats, Ints

_ACCURACY = 1e-5
_SETTLED = 1e-9
_MOST_REFINEMENTS = 20

# For each point: its score, the slope in survival of survival's derivative in the effect, just after it,
# and its weight in a model for the hazard's odds, which is 0 in a model for a transformed time.
Model = tuple[Floats, Floats, Floats]


@kernel
def _curvatures(mass: Floats, survival: Floats, model: Model) -> Floats:
    """At each node, the second derivative of survival in the effect."""
    score, slope, weight = model
    curvature, derivative, spread = np.zeros(len(mass) + 1), 0.0, 0.0
    for point in range(len(mass) - 1, 0, -1):
        derivative += mass[point] * score[point]
        curvature[point] = derivative * slope[point - 1]
    for point in range(len(mass) - 1):
        spread += weight[point] ** 2 * mass[point] * survival[point] / (mass[point] + survival[point]) ** 2
        curvature[point + 1] -= survival[point] * spread
    return curvature


@kernel
def _add_hazard_terms(mass: Floats, survival: Floats, weight: Floats, pull: Floats, load: Floats) -> None:
    """In a model for the hazard, the survival at a node also moves the effect on every later node."""
    later = 0.0
    for node in range(len(mass) - 1, 0, -1):
        here = survival[node - 1]
        load[node] -= weight[node] * survival[node] / (here * here) * later
        later += pull[node] * here
        load[node] += weight[node - 1] / (here + mass[node - 1]) * later


@kernel
def _solve_fully(edges: tuple[Ints, Ints, Floats], resistance: Floats, load: Floats, cancel: Bools) -> Floats:
    """Solve with the Laplacian, again on the residual until that gains nothing. NaN if it never settles."""
    tail, head, conductance = edges
    graph = assemble(tail, head, conductance, len(load))
    solution, residual, energy = np.zeros(len(load)), load.copy(), 0.0
    for _ in range(_MOST_REFINEMENTS):
        step = solve(graph, resistance, residual, _ACCURACY)
        gain = dot(step, residual)
        energy += gain
        for node in range(len(load)):
            solution[node] += step[node]
        if gain <= _SETTLED * energy or cancel[0]:
            return solution
        for edge in range(len(tail)):
            flow = conductance[edge] * (step[tail[edge]] - step[head[edge]])
            residual[tail[edge]] -= flow
            residual[head[edge]] += flow
    solution.fill(np.nan)
    return solution


@kernel
def _add_block(
    cancel: Bools, layout: Layout, support: Support, model: Model, block: int, width: int, matrix: Floats
) -> None:
    own = slice(support.points[block], support.points[block + 1])
    spans = slice(support.spans[block], support.spans[block + 1])
    mass, survival, first, last = (
        support.mass[own],
        support.survival[own],
        support.first[spans],
        support.last[spans],
    )
    score, slope, weight = model[0][own], model[1][own], model[2][own]
    nodes, base, subjects = len(mass) + 1, layout.arms[block], total(layout.unit_size[spans])
    curvature, product, resistance = (
        _curvatures(mass, survival, (score, slope, weight)),
        mass.copy(),
        mass.copy(),
    )
    for point in range(len(mass)):
        product[point] *= score[point]
        resistance[point] /= subjects
    chance, weighted = span_sums(first, last, mass), span_sums(first, last, product)

    # The block's last arm is the reference, whose row and column make the others add to 0.
    effects = 1 if width == 1 else layout.arms[block + 1] - base - 1
    direct, loads, pulls = np.zeros(effects), np.zeros((effects, nodes)), np.zeros((effects, nodes))
    for cell in range(layout.cells[block], layout.cells[block + 1]):
        span, arm = layout.cell_unit[cell] - support.spans[block], layout.cell_arm[cell]
        effect, begin, end = 0 if width == 1 else arm - base, first[span], last[span] + 1
        if effect == effects:
            continue
        mean, pull = (
            weighted[span] / chance[span],
            layout.cell_size[cell] * layout.arm_value[arm] / chance[span],
        )
        direct[effect] += (
            pull * layout.arm_value[arm] * (mean * weighted[span] - curvature[begin] + curvature[end])
        )
        pulls[effect, begin] += pull
        pulls[effect, end] -= pull
        if begin > 0:
            loads[effect, begin] += pull * (slope[begin - 1] - mean)
        if end < nodes - 1:
            loads[effect, end] -= pull * (slope[end - 1] - mean)
    for effect in range(effects):
        _add_hazard_terms(mass, survival, weight, pulls[effect], loads[effect])

    tail, head, conductance, _ = restrict(first, last, layout.unit_size[spans], np.ones(len(mass), np.bool_))
    chance = span_sums(tail, head, mass)
    for edge in range(len(tail)):
        head[edge] += 1
        conductance[edge] /= chance[edge] * chance[edge]
    reference = layout.arm_column[base + effects]
    for effect in range(effects):
        if cancel[0]:
            return
        solution = _solve_fully((tail, head, conductance), resistance, loads[effect], cancel)
        for other in range(effects):
            entry = (direct[effect] if other == effect else 0.0) - dot(solution, loads[other])
            row, column = layout.arm_column[base + effect], layout.arm_column[base + other]
            matrix[row * width + column] += entry
            if width > 1:
                matrix[row * width + reference] -= entry
                matrix[reference * width + column] -= entry
                matrix[reference * width + reference] += entry


@kernel
def efficient_information(
    start: int, stop: int, cancel: Bools, layout: Layout, support: Support, model: Model, matrices: Floats
) -> None:
    """For studies `start` to `stop`, the information on the effects that the nuisance parameters leave."""
    for study in range(start, stop):
        width = layout.columns[study + 1] - layout.columns[study]
        for block in range(layout.blocks[study], layout.blocks[study + 1]):
            if layout.arms[block + 1] - layout.arms[block] > 1 and not cancel[0]:
                _add_block(cancel, layout, support, model, block, width, matrices[layout.squares[study] :])
