"""What the parametric likelihoods share: a subject's history, and how its derivatives join a chunk's sums.

The transitions are numbered 0 (progression), 1 (death without it) and 2 (death after it).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.types import Bools, Floats, Longs


def gauss_rule(size: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


class Histories(NamedTuple):
    """A row for each subject, with 0 <= `entry` <= `left` <= `exit`. `right` is inf, or by `exit`."""

    z: Floats2D
    weight: Floats
    entry: Floats
    left: Floats
    right: Floats
    exit: Floats
    dead: Bools


class Layout(NamedTuple):
    """A kernel's parameters: the coefficients, and then the baselines of the three transitions in turn.

    Attributes:
        column: For each coefficient, its column of `z`. A common one comes once for each transition.
        transition: For each coefficient, the transition that it acts on.
    """

    column: Longs
    transition: Longs


@kernel
def fill_effects(z: Floats2D, row: int, layout: Layout, theta: Floats, effect: Floats) -> None:
    """The row's log hazard ratio in each transition."""
    effect[0] = effect[1] = effect[2] = 0.0
    for place in range(len(layout.column)):
        effect[layout.transition[place]] += theta[place] * z[row, layout.column[place]]


@kernel
def add_row(
    rows: Histories,
    row: int,
    layout: Layout,
    first: Floats,
    second: Floats2D,
    gradient: Floats,
    information: Floats2D,
    scores: Floats2D,
) -> None:
    """Add a row's derivatives to the gradient and to the information's lower triangle.

    `first` and `second` are in the baselines' parameters and then the three log hazard ratios.
    """
    z, count, column, transition = rows.z, rows.weight[row], layout.column, layout.transition
    width, own = len(column), len(first) - 3
    for one in range(width):
        value, effect = count * z[row, column[one]], own + transition[one]
        gradient[one] += value * first[effect]
        if len(scores):
            scores[row, one] = value * first[effect]
        for other in range(one + 1):
            information[one, other] -= value * z[row, column[other]] * second[effect, own + transition[other]]
        for other in range(own):
            information[width + other, one] -= value * second[effect, other]
    for one in range(own):
        gradient[width + one] += count * first[one]
        if len(scores):
            scores[row, width + one] = count * first[one]
        for other in range(one + 1):
            information[width + one, width + other] -= count * second[one, other]
