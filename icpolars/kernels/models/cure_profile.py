"""The profile likelihood of the mixture cure model whose latency is Cox's, with exact derivatives.

Give each censored row its chance of being susceptible as a weight, and Cox's likelihood lies below this one
and touches it. So Cox's kernels give the gradient and the steps of EM, and the Hessian but for one term.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D, Floats3D, Longs2D
from icpolars.kernels.models.baseline import maximise_baseline
from icpolars.kernels.models.chain_solver import solve_network
from icpolars.kernels.models.cure import softplus
from icpolars.kernels.models.jumps import Chain, Slopes, differentiate, node_levels, row_terms
from icpolars.kernels.models.profile import TOLERANCE, Layout, State, open_chain, support_network
from icpolars.kernels.npmle.likelihood import prefix_sums, span_sum
from icpolars.kernels.numerics.dense import mirror
from icpolars.kernels.numerics.sums import dot
from icpolars.kernels.types import Bools, Floats, Longs

# For each row: its weight; 1 if it had the event, -1 if it is taken as cured, or else 0; the design of
# incidence, with its intercept; and the logit at the last evaluation. The layout has the weights of EM.
Mixture = tuple[Floats, Longs, Floats2D, Floats]

_MOST_STEPS = 200
_LEAST_CHANCE = 1e-9  # Keeps a jump finite where all who outlast it are best taken as cured.
_NEGLIGIBLE = 1e-4  # Subjects at risk: with fewer, a breach counts in proportion.
_ROUNDED = 1e-5


@kernel
def _slopes(chain: Chain, mixture: Mixture, risk: Floats, jump: Floats) -> Slopes:
    """`differentiate` for the mixture, but for terms that the baseline does not move. It sets the weights."""
    first, _, starts, weight, _, _ = chain
    count, kind, _, logit = mixture
    level, more, doubts = node_levels(False, prefix_sums(jump)), 0.0, np.zeros(len(jump) + 1)
    for span in range(len(first)):
        for row in range(starts[span], starts[span + 1]):
            if kind[row] == 0:
                own = risk[row - starts[0]]
                hazard = own * level[first[span]]
                value, held, doubt = softplus(logit[row] - hazard)
                weight[row] = count[row] * (held + _LEAST_CHANCE)
                more += count[row] * (value + held * hazard)
                doubts[first[span]] -= count[row] * doubt * own * own
    loglik, derivative, size, conductance, _ = differentiate(chain, risk, jump)
    return loglik + more, derivative, size, conductance, doubts


@kernel
def _breaches(slopes: Slopes, jump: Floats, floor: float) -> tuple[float, float, float]:
    """The Kuhn-Tucker error on the support and off it, and the steepest relative fall on it."""
    on = off = fall = 0.0
    for point in range(len(jump) - 1):
        breach = slopes[1][point] / (slopes[2][point] + floor)
        if not math.isfinite(breach):
            return math.inf, math.inf, 0.0
        if jump[point] > 0.0:
            on, fall = max(on, abs(breach)), max(fall, -slopes[1][point] / slopes[2][point])
        else:
            off = max(off, breach)
    return on, off, fall


@kernel
def _maximise(
    chain: Chain, mixture: Mixture, risk: Floats, cancel: Bools, jump: Floats
) -> tuple[Slopes, float]:
    """Improve `jump` in place: by Newton's steps on the support, and EM's to change it or if those fail."""
    slopes, trial = _slopes(chain, mixture, risk, jump), jump.copy()
    floor, error, failed = _NEGLIGIBLE * mixture[0][chain[2][0]], math.inf, False
    for _ in range(_MOST_STEPS):
        on, off, fall = _breaches(slopes, jump, floor)
        previous, error = error, max(on, off)
        if cancel[0] or not TOLERANCE < error < math.inf or previous <= error < 100.0 * TOLERANCE:
            break
        if failed or off > max(0.1 * on, TOLERANCE):
            maximise_baseline(chain, risk, 0.5 * error, cancel, jump)
            slopes = _slopes(chain, mixture, risk, jump)
            on, off, fall = _breaches(slopes, jump, floor)
        network, node = support_network(chain, slopes, jump)
        # Far out on a flat tail the likelihood is convex. Fading the term that makes it so leads back.
        leak, load = network[0][0], np.zeros(node[-1] + 1)
        for point in range(len(jump) - 1):
            leak[node[point + 1]] -= min(2.0 * fall, 1.0) * slopes[4][point + 1]
            if jump[point] > 0.0:
                load[node[point]] -= slopes[1][point]
                load[node[point + 1]] += slopes[1][point]
        shift = solve_network(network, load, min(max(on, 1e-6), 0.01), cancel)
        failed, step = True, 1.0
        for _ in range(3):
            moved = False
            for point in range(len(jump) - 1):
                trial[point] = max(jump[point] + step * (shift[node[point + 1]] - shift[node[point]]), 0.0)
                moved |= trial[point] != jump[point]
            tried = _slopes(chain, mixture, risk, trial)
            if moved and tried[0] >= slopes[0] - 1e-13 * (abs(slopes[0]) + 1.0):
                slopes, failed = tried, step < 1.0
                for point in range(len(jump)):
                    jump[point] = trial[point]
                step = 0.0
                break
            step *= 0.3
        if step > 0.0:
            slopes = _slopes(chain, mixture, risk, jump)
    return slopes, error


@kernel
def _profile_chain(
    layout: Layout,
    mixture: Mixture,
    state: State,
    number: int,
    theta: Floats,
    cancel: Bools,
    gradient: Floats,
    information: Floats,
    scores: Floats,
) -> float:
    """Maximise over one chain and add its derivatives. Returns its log-likelihood, or -inf on failure.

    If `scores` is not empty it gets each row's efficient score, for which the drift must be current.
    """
    (count, kind, incidence, logit), latency, width = mixture, layout[3], len(theta)
    base, end = layout[0][number], layout[0][number + 1]
    chain, risk = open_chain(layout, number, theta)
    first, last, starts, weight, _, _ = chain
    for row in range(starts[0], starts[-1]):
        logit[row] = dot(incidence[row], theta)
    jump, drift = state[2][base:end].copy(), state[4][base:end]
    slopes, error = _maximise(chain, mixture, risk, cancel, jump)
    if not (error <= _ROUNDED and math.isfinite(slopes[0])):
        return -math.inf
    network, node = support_network(chain, slopes, jump)
    sums, mixed, total = prefix_sums(jump), np.zeros((width, node[-1] + 1)), slopes[0]
    level = node_levels(False, sums)
    for span in range(len(first)):
        low, high = first[span], last[span] + 1
        rise = span_sum(sums, first[span], last[span]) if high < len(jump) else math.inf
        for row in range(starts[span], starts[span + 1]):
            own, share = risk[row - starts[0]], weight[row] / count[row]
            by_eta, twice_eta, (_, by_low, by_high), (_, mixed_low, mixed_high) = row_terms(
                False, own, 0.0, level[low], level[high], rise
            )
            prior, chance, spread = softplus(logit[row])
            total += count[row] * ((logit[row] if kind[row] > 0 else 0.0) - prior)
            _, held, doubt = softplus(logit[row] + by_eta) if kind[row] == 0 else (0.0, share, 0.0)
            for one in range(width):
                z, x = count[row] * incidence[row, one], count[row] * latency[row, one]
                score, unsure = (held - chance) * z + share * by_eta * x, doubt * (z + by_eta * x)
                gradient[one] += score
                mixed[one, node[low]] += share * mixed_low * x + unsure * by_low
                mixed[one, node[high]] += share * mixed_high * x
                with_logit, with_eta = unsure - spread * z, unsure * by_eta + share * twice_eta * x
                for other in range(one + 1):
                    information[one, other] -= (
                        with_logit * incidence[row, other] + with_eta * latency[row, other]
                    )
                if len(scores):
                    through = by_high * drift[high - 1, one] + (by_low * drift[low - 1, one] if low else 0.0)
                    scores[row, one] = score + weight[row] * through
    state[1][number] = error
    for point in range(len(jump)):
        state[2][base + point] = jump[point]
        state[3][base + point] = level[point + 1] if point < len(jump) - 1 else math.inf
    for one in range(width):
        state[0][number, one] = theta[one]
        moves = solve_network(network, mixed[one], 1e-7, cancel)
        for point in range(len(jump)):
            drift[point, one] = moves[node[point + 1]]
            gradient[one] += slopes[1][point] * (moves[node[point + 1]] - moves[node[point]])
        for other in range(one + 1):
            information[one, other] -= dot(moves, mixed[other])
    return total


@kernel
def cure_studies(
    start: int,
    stop: int,
    cancel: Bools,
    chains: Longs2D,
    theta: Floats2D,
    layout: Layout,
    mixture: Mixture,
    state: State,
    loglik: Floats,
    gradient: Floats2D,
    information: Floats3D,
    scores: Floats2D,
) -> None:
    """Task t covers the chains from `chains[t, 0]` to `chains[t, 1]`, at the coefficients `theta[t]`."""
    for task in range(start, stop):
        for number in range(chains[task, 0], chains[task, 1]):
            loglik[task] += _profile_chain(
                layout, mixture, state, number, theta[task], cancel, gradient[task], information[task], scores
            )
        mirror(information[task])


@kernel
def cure_variances(
    start: int,
    stop: int,
    cancel: Bools,
    chains: Longs,
    offsets: Longs,
    points: Longs,
    layout: Layout,
    mixture: Mixture,
    state: State,
    variance: Floats,
) -> None:
    """Fill `variance` for the cumulative hazard after each of some points, were the coefficients known."""
    for task in range(start, stop):
        base = layout[0][chains[task]]
        jump = state[2][base : layout[0][chains[task] + 1]]
        chain, risk = open_chain(layout, chains[task], state[0][chains[task]])
        network, node = support_network(chain, _slopes(chain, mixture, risk, jump), jump)
        for place in range(offsets[task], offsets[task + 1]):
            load, at = np.zeros(node[-1] + 1), node[points[place] - base + 1]
            load[at] = 1.0
            variance[place] = solve_network(network, load, 1e-5, cancel)[at]
