"""The Cox frailty model's likelihood, maximised over the baseline, in the coefficients and then sigma."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.frailty.baseline import (
    Slopes,
    Study,
    bend,
    maximise_jumps,
    onto_members,
    onto_points,
    solve,
)
from icpolars.kernels.frailty.moments import (
    CLUSTER_COLUMNS,
    LOADINGS,
    MEMBER_COLUMNS,
    RANK,
    W_LOADING,
    Z_LOADINGS,
    Clusters,
    first_derivatives,
    open_study,
    respond,
)
from icpolars.kernels.matrices import Floats2D, Floats3D, Longs2D
from icpolars.kernels.numerics.dense import mirror
from icpolars.kernels.numerics.sums import dot
from icpolars.kernels.types import Bools, Floats, Ints, Longs

# Where each study's clusters start, and its points; the clusters; each member's three nodes within its
# study, and its row of the design; and which points have an infinite jump.
Layout = tuple[Longs, Longs, Clusters, Ints, Ints, Ints, Floats2D, Bools]
# For each study, the parameters at which it was last maximised, and its Kuhn-Tucker error. For each point,
# its jump, and the derivatives of the cumulative hazard after it.
State = tuple[Floats2D, Floats, Floats, Floats2D]
# What a fit keeps for its limits. The members' moments, the hazards that they survived, and the baseline's
# in their intervals; the size of each point's terms; and for each cluster its moments, the gradient of its
# mean of z, and the standard error that the baseline's overall level gives that mean.
Posterior = tuple[Floats2D, Floats, Floats, Floats, Floats2D]

TOLERANCE = 1e-8


@kernel
def _open(layout: Layout, number: int, theta: Floats) -> tuple[Study, Floats2D]:
    """One study, and its design."""
    first, points, clusters, begin, low, high, z, infinite = layout
    own = slice(clusters[0][first[number]], clusters[0][first[number + 1]])
    design = z[own]
    risk = np.empty(len(design))
    for member in range(len(design)):
        score = 0.0
        for column in range(design.shape[1]):
            score += theta[column] * design[member, column]
        risk[member] = math.exp(min(max(score, -200.0), 200.0))
    opened = open_study(clusters, first[number], first[number + 1])
    return (
        opened,
        begin[own],
        low[own],
        high[own],
        risk,
        infinite[points[number] : points[number + 1]],
    ), design


@kernel
def _along_tangent(infinite: Bools, jump: Floats, drift: Floats2D, theta: Floats, before: Floats) -> Floats:
    """Jumps for new parameters, with each baseline's log cumulative hazard moved along its tangent."""
    moved, old, reached = np.zeros(len(jump)), 0.0, 0.0
    for point in range(len(jump)):
        if infinite[point]:
            old = reached = 0.0
        elif jump[point] > 0.0:
            old += jump[point]
            factor = math.exp(
                min(max((dot(drift[point], theta) - dot(drift[point], before)) / old, -30.0), 30.0)
            )
            moved[point] = max(old * factor - reached, 0.3 * jump[point] * factor)
            reached += moved[point]
    return moved


@kernel
def _on_support(
    study: Study, slopes: Slopes, jump: Floats, load: Floats, missing: float, cancel: Bools
) -> tuple[Floats, bool]:
    """Solve with the information in the jumps that are above 0."""
    free = np.empty(len(jump), np.bool_)
    for point in range(len(jump)):
        free[point] = jump[point] > 0.0 or point == len(jump) - 1
    return solve(study, slopes, jump, free, load, (missing, 1e-9, 1e-6), cancel)


@kernel
def _profile_derivatives(
    study: Study,
    z: Floats2D,
    slopes: Slopes,
    jump: Floats,
    cancel: Bools,
    gradient: Floats,
    information: Floats2D,
    drift: Floats2D,
    posterior: Floats2D,
) -> None:
    clusters, moments, before, rise, width = study[0], slopes[1], slopes[2], slopes[3], z.shape[1]
    _, by_before, by_within, gradient[width] = first_derivatives(clusters, moments)
    one, two, moves = np.empty(len(z)), np.empty(len(z)), np.empty((width + 1, len(jump)))
    for slot in range(width + 1):
        for member in range(len(z)):
            two[member] = z[member, slot] if slot < width else 0.0
            one[member] = before[member] * two[member]
            gradient[slot] += by_before[member] * one[member] + by_within[member] * two[member]
        on_sigma, shift = respond(clusters, moments, one, two, 1.0 * (slot == width), 1.0)
        information[slot, slot] = on_sigma if slot == width else 0.0
        for member in range(len(z)):
            one[member] -= by_before[member] * z[member, slot] if slot < width else 0.0
            for other in range(min(slot + 1, width)):
                information[slot, other] += (one[member] * before[member] + two[member]) * z[member, other]
        mixed = onto_points(study, one, two, rise)
        move, level = _on_support(study, slopes, jump, mixed, 1.0, cancel)[0], 0.0
        for point in range(len(jump)):
            moves[slot, point] = move[point]
            drift[point, slot] = level = 0.0 if study[5][point] else level - move[point]
        # This makes the gradient's error quadratic in the baseline's.
        gradient[slot] -= dot(move, slopes[4])
        for other in range(slot + 1):
            information[slot, other] -= dot(mixed, moves[other])
        if len(posterior):
            moved = onto_members(study, move, rise)
            through = respond(clusters, moments, moved[0], moved[1], 0.0, 1.0)[1]
            for cluster in range(len(shift)):
                posterior[cluster, CLUSTER_COLUMNS + slot] = shift[cluster] - through[cluster]
    mirror(information)


@kernel
def _keep(study: Study, slopes: Slopes, jump: Floats, kept: Posterior) -> None:
    (members, table), moved = slopes[1], onto_members(study, jump, slopes[3])
    shift = respond(study[0], slopes[1], moved[0], moved[1], 0.0, 1.0)[1]
    error = 1.0 / math.sqrt(max(dot(jump, bend(study, slopes, jump, 1.0)), 1e-300))
    for member in range(len(members)):
        kept[1][member], kept[2][member] = slopes[2][member], slopes[3][member]
        for column in range(MEMBER_COLUMNS):
            kept[0][member, column] = members[member, column]
    for point in range(len(jump)):
        kept[3][point] = slopes[5][point]
    for cluster in range(len(table)):
        kept[4][cluster, -1] = shift[cluster] * error
        for column in range(CLUSTER_COLUMNS):
            kept[4][cluster, column] = table[cluster, column]


@kernel
def _part(layout: Layout, number: int, kept: Posterior) -> Posterior:
    low, high = layout[0][number], layout[0][number + 1]
    own, points = (
        slice(layout[2][0][low], layout[2][0][high]),
        slice(layout[1][number], layout[1][number + 1]),
    )
    return kept[0][own], kept[1][own], kept[2][own], kept[3][points], kept[4][low:high]


@kernel
def frailty_profiles(
    start: int,
    stop: int,
    cancel: Bools,
    studies: Longs,
    gamma: bool,
    theta: Floats2D,
    layout: Layout,
    state: State,
    loglik: Floats,
    gradient: Floats2D,
    information: Floats3D,
    kept: Posterior,
) -> None:
    """A study that cannot be maximised gets -inf and keeps its `state`. `kept` may have no rows."""
    for task in range(start, stop):
        number, own = studies[task], theta[task]
        points = slice(layout[1][number], layout[1][number + 1])
        (study, z), old, drift = _open(layout, number, own), state[2][points], state[3][points]
        jump = _along_tangent(study[5], old, drift, own, state[0][number])
        slopes, error = maximise_jumps(gamma, own[-1], study, TOLERANCE, cancel, jump)
        if not (error <= 10.0 * TOLERANCE and math.isfinite(slopes[0])):
            loglik[task] = -math.inf
            continue
        loglik[task], state[1][number], part = slopes[0], error, _part(layout, number, kept)
        _profile_derivatives(
            study, z, slopes, jump, cancel, gradient[task], information[task], drift, part[4]
        )
        for slot in range(len(own)):
            state[0][number, slot] = own[slot]
        for point in range(len(jump)):
            old[point] = jump[point]
        if len(kept[0]):
            _keep(study, slopes, jump, part)


@kernel
def log_level_variances(
    start: int,
    stop: int,
    cancel: Bools,
    asked: Longs2D,
    layout: Layout,
    state: State,
    kept: Posterior,
    variance: Floats2D,
) -> None:
    """Given the parameters, the variance of a log cumulative hazard plus a cluster's mean log frailty.

    A row of `asked` has the study, and within it the stratum's first point, the last that counts, and
    the cluster or -1. The second row of `variance` is for the hazard alone, with the frailties known.
    """
    for task in range(start, stop):
        number, first, last, cluster = asked[task, 0], asked[task, 1], asked[task, 2], asked[task, 3]
        study, part = _open(layout, number, state[0][number])[0], _part(layout, number, kept)
        jump, level = state[2][layout[1][number] : layout[1][number + 1]], 0.0
        (starts, _, weight, _), members, table = study[0], part[0], part[4]
        before, within, sigma = np.zeros(len(weight)), np.zeros(len(weight)), state[0][number, -1]
        for member in range(starts[max(cluster, 0)], starts[cluster + 1]):
            before[member] = -sigma * weight[member] * table[cluster, W_LOADING] * table[cluster, Z_LOADINGS]
            for rank in range(RANK):
                loading = members[member, LOADINGS + rank] * table[cluster, Z_LOADINGS + rank]
                within[member] += sigma * weight[member] * loading
        load = onto_points(study, before, within, part[2])
        for point in range(first, last + 1):
            level += jump[point]
        slopes = 0.0, (members, table), part[1], part[2], load, part[3]
        for known in range(2):
            for point in range(first, last + 1):
                load[point] += 1.0 / level
            move, concave = _on_support(study, slopes, jump, load, 1.0 - known, cancel)
            variance[known, task] = dot(move, load) if concave else math.nan
            load = np.zeros(len(jump))
