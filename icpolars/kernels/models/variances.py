"""The variance of the baseline cumulative hazard were the coefficients known: plain, or a sandwich."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.models.chain_solver import solve_network
from icpolars.kernels.models.jumps import Chain, differentiate, node_levels, row_terms
from icpolars.kernels.models.profile import Layout, State, open_chain, support_network
from icpolars.kernels.npmle.likelihood import prefix_sums, span_sum
from icpolars.kernels.types import Bools, Floats, Ints, Longs


@kernel
def _node_scores(chain: Chain, risk: Floats, jump: Floats, node: Ints) -> tuple[Ints, Floats]:
    """For each of the chain's rows, its three nodes of the support and its score in each."""
    first, last, starts, weight, entry, odds = chain
    sums = prefix_sums(jump)
    level = node_levels(odds, sums)
    nodes, scores = np.empty((len(risk), 3), np.int32), np.empty((len(risk), 3))
    for span in range(len(first)):
        low, high = first[span], last[span] + 1
        rise = span_sum(sums, first[span], last[span]) if high < len(jump) else math.inf
        for row in range(starts[span], starts[span + 1]):
            own, begin = row - starts[0], entry[row] if len(entry) else 0
            slopes = row_terms(odds, risk[own], level[begin], level[low], level[high], rise)[2]
            nodes[own, 0], nodes[own, 1], nodes[own, 2] = node[begin], node[low], node[high]
            for end in range(3):
                scores[own, end] = weight[row] * slopes[end]
    return nodes, scores


@kernel
def _sandwich(
    nodes: Ints, scores: Floats, moves: Floats, cluster: Ints, efficient: Floats, sums: Floats, mixed: Floats
) -> float:
    """The sum of the clusters' squared influences. `mixed` gets their products with the `efficient` scores.

    `sums` has a zero for each cluster, before and after.
    """
    for row in range(len(nodes)):
        for end in range(3):
            sums[cluster[row]] += scores[row, end] * moves[nodes[row, end]]
    squares = 0.0
    for row in range(len(nodes)):
        influence, sums[cluster[row]] = sums[cluster[row]], 0.0
        if influence != 0.0:
            squares += influence * influence
            for column in range(len(mixed)):
                mixed[column] += influence * efficient[cluster[row], column]
    return squares


@kernel
def level_variances(
    start: int,
    stop: int,
    cancel: Bools,
    chains: Longs,
    offsets: Longs,
    points: Longs,
    layout: Layout,
    state: State,
    cluster: Ints,
    efficient: Floats2D,
    variance: Floats,
    mixed: Floats2D,
) -> None:
    """Fill `variance` for the cumulative hazard after each of some points.

    `cluster` is empty, or has each row's place in `efficient`, the clusters' scores for the coefficients.
    Then the variance is the sandwich, and `mixed` gets the covariance with those scores.
    """
    sums = np.zeros(len(efficient))
    for task in range(start, stop):
        number = chains[task]
        base = layout[0][number]
        jump = state[2][base : layout[0][number + 1]]
        chain, risk = open_chain(layout, number, state[0][number])
        network, node = support_network(chain, differentiate(chain, risk, jump), jump)
        nodes, scores = np.empty((0, 3), np.int32), np.empty((0, 3))
        if len(cluster):
            nodes, scores = _node_scores(chain, risk, jump, node)
        for place in range(offsets[task], offsets[task + 1]):
            load, at = np.zeros(node[-1] + 1), node[points[place] - base + 1]
            load[at] = 1.0
            # The plain variance has the square of the solver's error, and the sandwich the error itself.
            moves = solve_network(network, load, 1e-7 if len(cluster) else 1e-5, cancel)
            if len(cluster):
                own = cluster[chain[2][0] :]
                variance[place] = _sandwich(nodes, scores, moves, own, efficient, sums, mixed[place])
            else:
                variance[place] = moves[at]
