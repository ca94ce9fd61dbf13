"""The profile likelihood of covariates that change, with its exact gradient and Hessian."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Bools2D, Floats2D, Floats3D, Longs2D
from icpolars.kernels.models.chain_solver import number_nodes
from icpolars.kernels.npmle.likelihood import gather
from icpolars.kernels.numerics.dense import mirror
from icpolars.kernels.numerics.sums import dot, total
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.kernels.varying.baseline import (
    LEAST_RIDGE,
    Curvature,
    Events,
    curvature_on,
    event_terms,
    first_jumps,
    maximise_jumps,
    rises,
    sizes,
    solve,
    spread,
    support_of,
)
from icpolars.kernels.varying.risks import (
    Pieces,
    Risks,
    add_hazard_terms,
    bin_risks,
    moments,
    over_pieces,
    over_points,
    renumbered,
    times_column,
    unit_time,
)

TOLERANCE = 1e-9


class Layout(NamedTuple):
    """The subjects' paths over the points at which a baseline may jump.

    Attributes:
        points: Where each stratum's points start.
        g: Each point's transformed time.
        lived: The pieces that a subject is known to outlive.
        inside: Those in an event's interval. Their `subject` is the event's number within the stratum.
        events: Where each stratum's events start.
        subject: Each event's subject.
        first: Its first point, by which a stratum's events are sorted.
        last: Its last point.
        weight: Each subject's weight.
        z: The rows of covariates.
    """

    points: Longs
    g: Floats
    lived: Pieces
    inside: Pieces
    events: Longs
    subject: Ints
    first: Ints
    last: Ints
    weight: Floats
    z: Floats2D


# For each stratum, the coefficients at which it was last maximised, and its Kuhn-Tucker error. For each
# point, its jump and that jump's derivatives in the coefficients.
State = tuple[Floats2D, Floats, Floats, Floats2D]
# A stratum's pieces that are outlived: their risks, ends, weights, rows and subjects.
Lived = tuple[Risks, Ints, Ints, Floats, Ints, Ints]


@kernel
def open_stratum(
    layout: Layout, stratum: int, beta: Floats, timed: Bools
) -> tuple[Lived, Events, Ints, Ints]:
    """A stratum at some coefficients. Also the rows of its events' pieces, and the events' subjects."""
    time, middle, half = unit_time(layout.g[layout.points[stratum] : layout.points[stratum + 1]])
    pieces = layout.lived
    own = slice(pieces.offsets[stratum], pieces.offsets[stratum + 1])
    rows, subject = pieces.row[own], pieces.subject[own]
    risks = bin_risks(layout.z, rows, beta, timed, middle, half)
    lived = risks, pieces.low[own], pieces.high[own], gather(layout.weight, subject), rows, subject
    pieces = layout.inside
    own, ended = (
        slice(pieces.offsets[stratum], pieces.offsets[stratum + 1]),
        slice(layout.events[stratum], layout.events[stratum + 1]),
    )
    events = (
        bin_risks(layout.z, pieces.row[own], beta, timed, middle, half),
        pieces.low[own],
        pieces.high[own],
        pieces.subject[own],
        gather(layout.weight, layout.subject[ended]),
        layout.first[ended],
        layout.last[ended],
        time,
    )
    return lived, events, pieces.row[own], layout.subject[ended]


@kernel
def on_support(lived: Lived, kept: Bools) -> Lived:
    node = number_nodes(kept)
    return lived[0], renumbered(lived[1], node), renumbered(lived[2], node), lived[3], lived[4], lived[5]


@kernel
def add_along(lived: Lived, events: Events, ended: Ints, slope: Floats, move: Floats, into: Floats) -> None:
    """Add to each subject's place the derivative of its log-likelihood along a `move` of the jumps."""
    risks, low, high, weight, _, subject = lived
    lost, gained = over_points(risks, low, high, events[7], move), rises(events, move)
    for piece in range(len(lost)):
        into[subject[piece]] -= weight[piece] * lost[piece]
    for event in range(len(gained)):
        into[ended[event]] += slope[event] * gained[event]


@kernel
def _add_derivatives(
    z: Floats2D,
    timed: Bools,
    g: Floats,
    lived: Lived,
    curvature: Curvature,
    inside_rows: Ints,
    ended: Ints,
    slope: Floats,
    cancel: Bools,
    gradient: Floats,
    information: Floats2D,
    scores: Floats2D,
) -> Floats2D:
    """Add a stratum's profile derivatives, on its support. Returns those of the jumps, a row for each term.

    If `scores` is not empty, its row for each term gets every subject's efficient score.
    """
    events, bend, _, jump, _ = curvature
    risks, low, high, weight, rows, subject = lived
    inside_risks, inside_low, inside_high, event, _, _, _, time = events
    before = moments(risks, low, high, time, jump, g, timed)
    within = moments(inside_risks, inside_low, inside_high, time, jump, g, timed)
    pull, width = gather(slope, event), len(timed)
    for piece in range(len(pull)):
        pull[piece] = -pull[piece]
    add_hazard_terms(z, rows, weight, before, timed, gradient, information)
    add_hazard_terms(z, inside_rows, pull, within, timed, gradient, information)
    by_event, mixed = np.zeros((width, len(slope))), np.empty((width, len(jump)))
    drift, free = np.empty((width, len(jump))), np.ones(len(jump), np.bool_)
    for column in range(width):
        power, bent = int(timed[column]), np.empty(len(slope))
        for piece in range(len(event)):
            by_event[column, event[piece]] += z[inside_rows[piece], column] * within[power, piece]
        for each in range(len(slope)):
            bent[each] = bend[each] * by_event[column, each]
        weighted, through = times_column(weight, z, rows, column), spread(events, bent)
        lost = over_pieces(risks, low, high, time, weighted)
        won = over_pieces(
            inside_risks, inside_low, inside_high, time, times_column(pull, z, inside_rows, column)
        )
        for point in range(len(jump)):
            mixed[column, point] = -through[point] - (lost[point] + won[point]) * (g[point] if power else 1.0)
        move = solve(curvature, free, LEAST_RIDGE, mixed[column], 1e-7, cancel)
        for point in range(len(jump)):
            drift[column, point] = move[point]
        for other in range(column + 1):
            information[column, other] += dot(bent, by_event[other]) - dot(move, mixed[other])
        if len(scores):
            add_along(lived, events, ended, slope, move, scores[column])
            for piece in range(len(rows)):
                scores[column, subject[piece]] -= weighted[piece] * before[power, piece]
            for each in range(len(slope)):
                scores[column, ended[each]] += slope[each] * by_event[column, each]
    return drift


@kernel
def profile_studies(
    start: int,
    stop: int,
    cancel: Bools,
    strata: Longs2D,
    theta: Floats2D,
    timed: Bools2D,
    rough: Floats,
    layout: Layout,
    state: State,
    loglik: Floats,
    gradient: Floats2D,
    information: Floats3D,
    scores: Floats2D,
) -> None:
    """Task t covers the strata from `strata[t, 0]` to `strata[t, 1]`, at the coefficients `theta[t]`.

    If `rough` is not empty, it has the tolerances for log-likelihoods alone, and the `state` is left alone.
    """
    for task in range(start, stop):
        beta = theta[task]
        for stratum in range(strata[task, 0], strata[task, 1]):
            own = slice(layout.points[stratum], layout.points[stratum + 1])
            before, kept_jump, kept_drift = state[0][stratum], state[2][own], state[3][own]
            if layout.events[stratum] == layout.events[stratum + 1]:
                for column in range(0 if len(rough) else len(beta)):
                    before[column] = beta[column]
                continue
            lived, events, inside_rows, ended = open_stratum(layout, stratum, beta, timed[task])
            cost, jump = over_pieces(lived[0], lived[1], lived[2], events[7], lived[3]), kept_jump.copy()
            for point in range(len(jump)):
                for column in range(len(beta) if kept_jump[point] > 0.0 else 0):
                    jump[point] += kept_drift[point, column] * (beta[column] - before[column])
                jump[point] = max(jump[point], 0.2 * kept_jump[point])
            tolerance = rough[task] if len(rough) else TOLERANCE
            value, error, derivative, rise = -math.inf, math.inf, cost, cost
            for fresh in range(0 if total(jump) > 0.0 else 1, 2):
                if fresh:
                    first_jumps(events, cost, jump)
                value, error, derivative, rise = maximise_jumps(events, cost, tolerance, cancel, jump)
                if error <= 100.0 * tolerance:
                    break
            loglik[task] += value if error <= 100.0 * tolerance else -math.inf
            if len(rough) or loglik[task] == -math.inf:
                continue
            kept, (_, slope, bend) = support_of(jump), event_terms(events[4], rise)
            curvature, points = curvature_on(events, kept, rise, bend, jump, sizes(cost))
            drift = _add_derivatives(
                layout.z,
                timed[task],
                gather(layout.g[own], points),
                on_support(lived, kept),
                curvature,
                inside_rows,
                ended,
                slope,
                cancel,
                gradient[task],
                information[task],
                scores,
            )
            state[1][stratum] = error
            for point in range(len(jump)):
                kept_jump[point] = jump[point]
            for column in range(len(beta)):
                before[column] = beta[column]
                for place in range(len(points)):
                    kept_drift[points[place], column] = drift[column, place]
                    # This makes the gradient's error quadratic in the baseline's.
                    gradient[task, column] += derivative[points[place]] * drift[column, place]
        mirror(information[task])
