"""The profile likelihood of the coefficients, with its exact gradient and Hessian."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D, Floats3D, Longs2D
from icpolars.kernels.models.baseline import maximise_baseline
from icpolars.kernels.models.chain_solver import (
    Network,
    connect,
    hold_loose_jumps,
    number_nodes,
    solve_network,
)
from icpolars.kernels.models.jumps import Chain, Slopes, node_levels, row_terms
from icpolars.kernels.npmle.likelihood import gather, prefix_sums, restrict, span_sum
from icpolars.kernels.numerics.dense import cholesky, mirror
from icpolars.kernels.numerics.sums import dot
from icpolars.kernels.types import Bools, Floats, Ints, Longs

# Where each chain's points start, and its spans; the parts of a `Chain`, for all chains; the design.
Layout = tuple[Longs, Longs, Chain, Floats2D]
# For each chain, the coefficients at which it was last maximised, and its Kuhn-Tucker error. For each point:
# its jump, the cumulative hazard after it, and the derivatives of that in the coefficients.
State = tuple[Floats2D, Floats, Floats, Floats, Floats2D]

TOLERANCE = 1e-8


@kernel
def open_chain(layout: Layout, number: int, beta: Floats) -> tuple[Chain, Floats]:
    """One chain, and its rows' risks."""
    _, spans, (first, last, starts, weight, entry, odds), z = layout
    low, high = spans[number], spans[number + 1]
    risk = np.empty(starts[high] - starts[low])
    for row in range(len(risk)):
        score = 0.0
        for column in range(len(beta)):
            score += beta[column] * z[starts[low] + row, column]
        risk[row] = math.exp(min(max(score, -200.0), 200.0))
    return (first[low:high], last[low:high], starts[low : high + 1], weight, entry, odds), risk


@kernel
def _extrapolate(odds: bool, jump: Floats, drift: Floats, beta: Floats, before: Floats) -> Floats:
    """Jumps for new coefficients, by moving the log of the cumulative hazard, or odds, along its tangent."""
    moved, old, reached = jump.copy(), 0.0, 0.0
    for point in range(len(jump) - 1):
        if jump[point] > 0.0:
            shift, old = 0.0, old + jump[point]
            for column in range(len(beta)):
                shift += drift[point, column] * (beta[column] - before[column])
            factor = math.exp(min(max(shift / (-math.expm1(-old) if odds else old), -30.0), 30.0))
            new = math.log1p(math.expm1(old) * factor) if odds else old * factor
            moved[point] = max(new - reached, 0.3 * jump[point] * new / old)
            reached += moved[point]
    return moved


@kernel
def support_network(chain: Chain, slopes: Slopes, jump: Floats) -> tuple[Network, Ints]:
    """The baseline's information on its support, and the support's node for each node."""
    kept = np.empty(len(jump), np.bool_)
    for point in range(len(jump)):
        kept[point] = jump[point] > 0.0
    first, last, merged, points = restrict(chain[0], chain[1], slopes[3], kept)
    node, leak = number_nodes(kept), np.zeros(len(points) + 1)
    for place in range(len(node)):
        leak[node[place]] += slopes[4][place]
    each = number_nodes(np.ones(len(points), np.bool_))
    height, size = gather(jump, points), gather(slopes[2], points)
    network = connect(first, last, merged, leak, height, size, each, 1e-30)
    if len(chain[4]):
        hold_loose_jumps(first, last, leak, height, size, network[0][1])
    return network, node


@kernel
def _coefficient_terms(
    chain: Chain, z: Floats, risk: Floats, jump: Floats, node: Ints, drift: Floats, scores: Floats
) -> tuple[Floats, Floats, Floats]:
    """The gradient and information in the coefficients, and their mixed derivatives with the nodes.

    If `scores` is not empty it gets each row's efficient score, for which `drift` must be current.
    """
    first, last, starts, weight, entry, odds = chain
    width, sums = z.shape[1], prefix_sums(jump)
    level, mixed = node_levels(odds, sums), np.zeros((width, node[-1] + 1))
    gradient, information = np.zeros(width), np.zeros((width, width))
    for span in range(len(first)):
        low, high = first[span], last[span] + 1
        rise = span_sum(sums, first[span], last[span]) if high < len(jump) else math.inf
        for row in range(starts[span], starts[span + 1]):
            own, begin = risk[row - starts[0]], entry[row] if len(entry) else 0
            one, two, (by_entry, by_low, by_high), (mixed_entry, mixed_low, mixed_high) = row_terms(
                odds, own, level[begin], level[low], level[high], rise
            )
            for column in range(width):
                weighted = weight[row] * z[row, column]
                gradient[column] += weighted * one
                mixed[column, node[low]] += weighted * mixed_low
                mixed[column, node[high]] += weighted * mixed_high
                if begin:
                    mixed[column, node[begin]] += weighted * mixed_entry
                for other in range(column + 1):
                    information[column, other] -= weighted * two * z[row, other]
                if len(scores):
                    through = by_high * drift[high - 1, column] + by_entry * drift[begin - 1, column]
                    through += by_low * drift[low - 1, column] if low else 0.0
                    scores[row, column] = weighted * one + weight[row] * through
    return gradient, information, mixed


@kernel
def _profile_chain(
    layout: Layout,
    state: State,
    number: int,
    beta: Floats,
    tolerance: float,
    cancel: Bools,
    gradient: Floats,
    information: Floats,
    scores: Floats,
    unprofiled: Floats,
) -> float:
    """Maximise over one chain and add its derivatives. Returns its log-likelihood, or -inf on failure."""
    own = slice(layout[0][number], layout[0][number + 1])
    before, errors, kept_jump, level, drift = (
        state[0][number],
        state[1],
        state[2][own],
        state[3][own],
        state[4][own],
    )
    chain, risk = open_chain(layout, number, beta)
    jump = _extrapolate(chain[5], kept_jump, drift, beta, before)
    slopes, error = maximise_baseline(chain, risk, tolerance, cancel, jump)
    if not (error <= 10.0 * TOLERANCE and math.isfinite(slopes[0])):
        return -math.inf
    network, node = support_network(chain, slopes, jump)
    partial, direct, mixed = _coefficient_terms(chain, layout[3], risk, jump, node, drift, scores)
    errors[number], height = error, 0.0
    for point in range(len(jump)):
        height += jump[point]
        kept_jump[point], level[point] = jump[point], height if point < len(jump) - 1 else math.inf
    for column in range(len(beta)):
        before[column] = beta[column]
        moves = solve_network(network, mixed[column], 1e2 * tolerance, cancel)
        # The second term makes the gradient's error quadratic in the baseline's.
        gradient[column] += partial[column]
        for point in range(len(jump)):
            drift[point, column] = moves[node[point + 1]]
            gradient[column] += slopes[1][point] * (moves[node[point + 1]] - moves[node[point]])
        unprofiled[column] += abs(direct[column, column])
        for other in range(column + 1):
            information[column, other] += direct[column, other] - dot(moves, mixed[other])
    return slopes[0]


@kernel
def profile_studies(
    start: int,
    stop: int,
    cancel: Bools,
    chains: Longs2D,
    beta: Floats2D,
    layout: Layout,
    state: State,
    loglik: Floats,
    gradient: Floats2D,
    information: Floats3D,
    scores: Floats2D,
) -> None:
    """Task t covers the chains from `chains[t, 0]` to `chains[t, 1]`, at the coefficients `beta[t]`."""
    width = beta.shape[1]
    for task in range(start, stop):
        for tolerance in (TOLERANCE, 1e-14):
            total, first, second, unprofiled = 0.0, np.zeros(width), np.zeros((width, width)), np.zeros(width)
            for number in range(chains[task, 0], chains[task, 1]):
                total += _profile_chain(
                    layout, state, number, beta[task], tolerance, cancel, first, second, scores, unprofiled
                )
            mirror(second)
            loglik[task] = total
            for column in range(width):
                gradient[task, column] = first[column]
                for other in range(width):
                    information[task, column, other] = second[column, other]
            # Where nearly all the information cancels, what is left needs the baseline to every digit.
            cholesky(second, 0.0)
            cancels = False
            for column in range(width):
                cancels |= second[column, column] ** 2 < 1e-4 * unprofiled[column]
            if not (cancels and total > -math.inf):
                break


@kernel
def profile_heights(
    start: int,
    stop: int,
    cancel: Bools,
    chains: Longs2D,
    beta: Floats2D,
    tolerance: Floats,
    layout: Layout,
    state: State,
    loglik: Floats,
) -> None:
    """As `profile_studies`, for the log-likelihood alone. The `state` is left as it is."""
    for task in range(start, stop):
        for number in range(chains[task, 0], chains[task, 1]):
            own = slice(layout[0][number], layout[0][number + 1])
            chain, risk = open_chain(layout, number, beta[task])
            jump = _extrapolate(chain[5], state[2][own], state[4][own], beta[task], state[0][number])
            loglik[task] += maximise_baseline(chain, risk, tolerance[task], cancel, jump)[0][0]
