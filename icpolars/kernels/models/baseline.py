"""Maximise over the baseline, for given risks, by Newton steps on a support that grows and shrinks."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.models.chain_solver import connect, number_nodes, solve_network
from icpolars.kernels.models.jumps import Chain, Slopes, baseline_error, differentiate
from icpolars.kernels.npmle.candidates import candidates
from icpolars.kernels.npmle.likelihood import gather, prefix_sums, restrict, span_sum
from icpolars.kernels.numerics.sums import dot
from icpolars.kernels.types import Bools, Floats, Ints

_MOST_STEPS = 300
_MOST_HALVINGS = 40
_ROUNDED = 1e-10  # An error below this that no longer falls is rounding.


@kernel
def _maximise_on_face(
    first: Ints,
    last: Ints,
    slopes: Slopes,
    jump: Floats,
    free: Bools,
    ridge: float,
    accuracy: float,
    cancel: Bools,
    change: Floats,
) -> None:
    """Move `change` to the maximiser of the quadratic model in which only the free points have a jump."""
    _, derivative, size, conductance, leak = slopes
    node = number_nodes(free)
    load, sums = np.zeros(node[-1] + 1), prefix_sums(change)
    for point in range(len(jump) - 1):
        load[node[point + 1]] -= leak[point + 1] * sums[point + 1, 0]
        if free[point]:
            load[node[point]] -= derivative[point]
            load[node[point + 1]] += derivative[point]
    for span in range(len(first)):
        pull = conductance[span] * span_sum(sums, first[span], last[span])
        load[np.uint32(node[np.uint32(first[span])])] += pull
        load[np.uint32(node[np.uint32(last[span] + 1)])] -= pull
    network = connect(first, last, conductance, leak, jump, size, node, ridge)
    shift = solve_network(network, load, accuracy, cancel)
    for point in range(len(jump) - 1):
        change[point] += shift[node[point + 1]] - shift[node[point]]


@kernel
def _direction(
    chain: Chain, slopes: Slopes, jump: Floats, error: float, careful: bool, cancel: Bools
) -> Floats:
    """A change that leaves no jump below 0.

    Jumps that Newton's step sends below 0 are all dropped, and it is taken again. That nearly always
    gains. The `careful` way always does: it ignores convexity, and stops where the first jump vanishes.
    """
    loglik, derivative, size, conductance, leak = slopes
    kept = candidates(jump, derivative, size, max(1e-3 * error, 1e-13))
    first, last, merged, points = restrict(chain[0], chain[1], conductance, kept)
    node, few_leak = number_nodes(kept), np.zeros(len(points) + 1)
    for place in range(len(leak)):
        few_leak[node[place]] += leak[place]
    for place in range(len(few_leak) if careful else 0):
        few_leak[place] = max(few_leak[place], 0.0)
    few = loglik, gather(derivative, points), gather(size, points), merged, few_leak
    height, change, free = gather(jump, points), np.zeros(len(points)), np.ones(len(points), np.bool_)
    # Where mass can pass freely between two jumps the information is singular. Damping that fades with
    # the error (Levenberg's) keeps the step finite, and the convergence quadratic.
    damping = 0.1 if careful else 1e-3 if len(chain[4]) else 0.0
    ridge = max(damping * min(error, 1.0), 1e-9 if len(chain[4]) else 1e-30)
    accuracy = 1e-9 if careful else min(max(error, 1e-5), 0.03)
    dropped = True
    while dropped and not cancel[0]:
        _maximise_on_face(first, last, few, height, free, ridge, accuracy, cancel, change)
        dropped = False
        for place in range(len(points)):
            if height[place] + change[place] < 0.0 and not (careful and height[place] > 0.0):
                free[place], change[place], dropped = False, -height[place], True
    reach, whole = 1.0, np.zeros(len(jump))
    for place in range(len(points)):
        if height[place] + change[place] < 0.0:
            reach = min(reach, -height[place] / change[place])
    for place in range(len(points)):
        vanishes = height[place] + reach * change[place] <= 1e-14 * height[place]
        whole[points[place]] = -height[place] if vanishes else reach * change[place]
    return whole


@kernel
def maximise_baseline(
    chain: Chain, risk: Floats, tolerance: float, cancel: Bools, jump: Floats
) -> tuple[Slopes, float]:
    """Improve `jump` in place. Returns the derivatives where it ends, and the Kuhn-Tucker error."""
    slopes, trial = differentiate(chain, risk, jump), jump.copy()
    error, careful = baseline_error(jump, slopes[1], slopes[2]), len(jump) == 0
    for _ in range(_MOST_STEPS):
        if not tolerance < error < math.inf or cancel[0]:
            break
        change = _direction(chain, slopes, jump, error, careful, cancel)
        promise, step, moved = dot(slopes[1], change), 1.0, False
        for _ in range(_MOST_HALVINGS if careful else 6):
            if not promise > 0.0 or cancel[0]:
                break
            for point in range(len(jump)):
                trial[point] = jump[point] + step * change[point]
            tried = differentiate(chain, risk, trial)
            if tried[0] >= slopes[0] + 0.1 * step * promise - 1e-12 * (abs(slopes[0]) + 1.0):
                slopes, moved = tried, True
                break
            step *= 0.5
        if not moved:
            if careful or error < _ROUNDED:
                break
            careful = True
            continue
        for point in range(len(jump)):
            jump[point] = trial[point]
        previous, error, careful = error, baseline_error(jump, slopes[1], slopes[2]), False
        if 0.5 * previous < error < _ROUNDED:
            break
    return slopes, error
