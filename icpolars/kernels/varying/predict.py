"""The cumulative hazard along a path of covariates, its variance, and its likelihood-ratio limits.

It is the sum of the jumps times u, the path's risk at each point. Task t has the pieces from
`paths.offsets[t]` on, whose rows are those of `z`, in the stratum `strata[t]`.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Bools2D, Floats2D
from icpolars.kernels.models.chain_solver import number_nodes
from icpolars.kernels.models.partial import DYING, HAZARD, OWN_VARIANCE, VARIANCE
from icpolars.kernels.npmle.likelihood import gather
from icpolars.kernels.numerics.multiplier import next_guess
from icpolars.kernels.numerics.sums import dot
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.kernels.varying.baseline import (
    LEAST_RIDGE,
    Events,
    curvature_on,
    event_terms,
    maximise_jumps,
    rises,
    sizes,
    solve,
    support_of,
)
from icpolars.kernels.varying.profile import Layout, State, add_along, open_stratum
from icpolars.kernels.varying.risks import Pieces, level_and_slope, over_pieces

# The subjects' clusters, where each stratum's subjects start, and each cluster's efficient scores.
Clusters = tuple[Ints, Longs, Floats2D]

_TOLERANCE = 1e-6
_CLOSE_ENOUGH = 1e-2  # In the logarithm of the deviance. The tangent then goes the rest of the way.
_NO_EVENTS = 2.15  # With no events, the mid-p 95% limit has a deviance this far above chi-square's.
_FREE = 2.5  # From this guess on, the cheapest jump costs next to nothing, and the deviance is a line.


@kernel
def path_hazards(
    start: int,
    stop: int,
    cancel: Bools,
    strata: Ints,
    paths: Pieces,
    z: Floats2D,
    theta: Floats2D,
    timed: Bools2D,
    support: tuple[Floats, Floats, Floats2D],
    hazard: Floats,
    gradient: Floats2D,
) -> None:
    """The hazards and their total derivatives. Ends count in `support`: the jumps' g, sizes and drifts."""
    g, jump, drift = support
    for task in range(start, stop):
        marked = timed[strata[task]]
        for piece in range(
            paths.offsets[task], paths.offsets[task] if cancel[0] else paths.offsets[task + 1]
        ):
            x = z[paths.row[piece]]
            a, b = level_and_slope(x, theta[strata[task]], marked)
            for point in range(paths.low[piece], paths.high[piece]):
                risk = math.exp(a + b * g[point])
                hazard[task] += risk * jump[point]
                for column in range(len(x)):
                    own = x[column] * g[point] if marked[column] else x[column]
                    gradient[task, column] += risk * (jump[point] * own + drift[point, column])


@kernel
def _path_risk(paths: Pieces, task: int, z: Floats2D, beta: Floats, timed: Bools, g: Floats) -> Floats:
    u = np.zeros(len(g))
    for piece in range(paths.offsets[task], paths.offsets[task + 1]):
        a, b = level_and_slope(z[paths.row[piece]], beta, timed)
        for point in range(paths.low[piece], paths.high[piece]):
            u[point] = math.exp(a + b * g[point])
    return u


@kernel
def path_variances(
    start: int,
    stop: int,
    cancel: Bools,
    strata: Ints,
    paths: Pieces,
    z: Floats2D,
    theta: Floats2D,
    timed: Bools2D,
    layout: Layout,
    jumps: Floats,
    by_point: Floats2D,
    clusters: Clusters,
    variance: Floats,
    robust: Floats2D,
) -> None:
    """The variances given the coefficients. `by_point` is the partial likelihood's, or is empty.

    With clusters, a row of `robust` gets the sum of the products of their influences with their efficient
    scores, and last that of their squares.
    """
    cluster, subjects, efficient = clusters
    influence, sums, task = np.zeros(len(cluster)), np.zeros(len(efficient)), start
    while task < stop and not cancel[0]:
        stratum = np.int64(strata[task])
        own = slice(layout.points[stratum], layout.points[stratum + 1])
        lived, events, _, ended = open_stratum(layout, stratum, theta[stratum], timed[stratum])  # type: ignore[arg-type]
        jump, details = jumps[own], by_point[own]
        rise, size = (
            rises(events, jump),
            sizes(over_pieces(lived[0], lived[1], lived[2], events[7], lived[3])),
        )
        _, slope, bend = event_terms(events[4], rise)
        curvature, points = curvature_on(events, support_of(jump), rise, bend, jump, size)
        for event in range(len(slope) if len(details) else 0):
            at = details[events[5][event]]
            counted = at[HAZARD] * at[HAZARD] / (at[DYING] * rise[event])
            slope[event] = events[4][event] * (counted - at[OWN_VARIANCE]) / at[VARIANCE]
        while task < stop and strata[task] == stratum and not cancel[0]:
            u, move = (
                _path_risk(paths, task, z, theta[stratum], timed[stratum], layout.g[own]),
                np.zeros(len(jump)),
            )
            few = gather(u, points)
            if not len(details):
                few = solve(curvature, np.ones(len(few), np.bool_), LEAST_RIDGE, few, 1e-7, cancel)
            for place in range(len(points)):
                move[points[place]] = few[place] * (details[points[place], VARIANCE] if len(details) else 1.0)
            variance[task] = dot(u, move)
            if len(cluster):
                add_along(lived, events, ended, slope, move, influence)
                for subject in range(subjects[stratum], subjects[stratum + 1]):
                    sums[cluster[subject]] += influence[subject]
                for subject in range(subjects[stratum], subjects[stratum + 1]):
                    whole, influence[subject], sums[cluster[subject]] = sums[cluster[subject]], 0.0, 0.0
                    robust[task, -1] += whole * whole
                    for column in range(efficient.shape[1]):
                        robust[task, column] += whole * efficient[cluster[subject], column]
            task += 1


@kernel
def _limit(
    events: Events,
    cost: Floats,
    u: Floats,
    fitted: Floats,
    critical: float,
    effect: float,
    upper: bool,
    cancel: Bools,
) -> tuple[float, float]:
    """The hazard at which the deviance over the design `effect` is `critical`, and a normal limit's margin.

    The maximum with the hazard held is that with a multiple of u added to the costs, or for the `upper`
    limit taken from them. Each jump that this removes is a parameter lost, and adds 1 to `critical`.
    """
    jump, tilted, most, scatter = fitted.copy(), cost.copy(), math.inf, 0.0
    best, hazard = event_terms(events[4], rises(events, jump))[0] - dot(cost, jump), dot(u, jump)
    for point in range(len(u)):
        if u[point] > 0.0 and cost[point] > 0.0:
            most = min(most, cost[point] / u[point])
            scatter += u[point] * u[point] * jump[point] / cost[point]
    share = math.sqrt(critical * effect / scatter) / most
    guess = math.log(min(0.6 * share, 1.5) if upper else share)
    more, counted = _NO_EVENTS if hazard == 0.0 else 0.0, False
    low, high, earlier, earlier_miss = -math.inf, math.inf, math.nan, math.nan
    for _ in range(60):
        multiplier = most * (math.expm1(-math.exp(guess)) if upper else math.exp(guess))
        for point in range(len(u)):
            tilted[point] = cost[point] + multiplier * u[point]
        loglik, error, _, _ = maximise_jumps(events, tilted, _TOLERANCE, cancel, jump)
        hazard = dot(u, jump)
        deviance = 2.0 * (best - loglik - multiplier * hazard) / effect
        if not error < 1e3 * _TOLERANCE or cancel[0]:
            break
        if not upper and hazard == 0.0 and deviance < critical:
            return 0.0, 0.0
        miss = math.log(max(deviance, 1e-9) / critical)
        stuck = high - low < 1e-6 or (upper and guess >= _FREE and miss < 0.0)
        if not counted and (abs(miss) < _CLOSE_ENOUGH or stuck):
            lost = number_nodes(support_of(fitted))[-1] - number_nodes(support_of(jump))[-1]
            counted, more = True, more + max(lost, 0)
            shift = math.log1p(more / critical)
            critical, miss, earlier_miss = critical + more, miss - shift, earlier_miss - shift
            high, stuck = math.inf if more else high, stuck and (not more or guess >= _FREE)
        if abs(miss) < _CLOSE_ENOUGH or stuck:
            slope = -multiplier / effect
            return max(hazard + 0.5 * (critical - deviance) / slope, 0.0), critical / abs(slope)
        low, high = (guess, high) if miss < 0.0 else (low, guess)
        guess, earlier, earlier_miss = next_guess(guess, miss, earlier, earlier_miss, low, high), guess, miss
        guess = min(guess, _FREE) if upper else guess
    return math.nan, math.nan


@kernel
def path_limits(
    start: int,
    stop: int,
    cancel: Bools,
    strata: Ints,
    paths: Pieces,
    z: Floats2D,
    timed: Bools2D,
    layout: Layout,
    state: State,
    critical: Floats,
    effect: Floats,
    upper: bool,
    hazard: Floats,
    margin: Floats,
) -> None:
    """One limit for each task, at the fitted coefficients. Somebody must outlive each point of its path."""
    for task in range(start, stop):
        if cancel[0]:
            return
        stratum = np.int64(strata[task])
        own, beta = slice(layout.points[stratum], layout.points[stratum + 1]), state[0][stratum]
        lived, events, _, _ = open_stratum(layout, stratum, beta, timed[stratum])  # type: ignore[arg-type]
        cost = over_pieces(lived[0], lived[1], lived[2], events[7], lived[3])
        u = _path_risk(paths, task, z, beta, timed[stratum], layout.g[own])
        hazard[task], margin[task] = _limit(
            events, cost, u, state[2][own], critical[task], effect[task], upper, cancel
        )
