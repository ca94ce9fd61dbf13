"""Cox's partial likelihood with covariates that change. Each event has one piece, of one point."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Bools2D, Floats2D, Floats3D, Longs2D
from icpolars.kernels.models.partial import SLOPES, add_events
from icpolars.kernels.numerics.dense import mirror
from icpolars.kernels.types import Bools, Floats
from icpolars.kernels.varying.profile import Layout, open_stratum
from icpolars.kernels.varying.risks import add_hazard_terms, moments, over_pieces, over_points, times_column


@kernel
def _column(table: Floats2D, column: int) -> Floats:
    values = np.empty(len(table))
    for row in range(len(table)):
        values[row] = table[row, column]
    return values


@kernel
def partial_studies(
    start: int,
    stop: int,
    cancel: Bools,
    strata: Longs2D,
    theta: Floats2D,
    timed: Bools2D,
    layout: Layout,
    count: Floats,
    efron: bool,
    loglik: Floats,
    gradient: Floats2D,
    information: Floats3D,
    scores: Floats2D,
    by_point: Floats2D,
) -> None:
    """The log-likelihood, gradient and information of each study. A subject stands for `count` tied events.

    `scores` and `by_point` are both empty, or are filled too. `scores` gets a row for each term with the
    subjects' weighted score residuals, then one with their expected events. `by_point` gets the columns of
    `add_events`, then the risk of all at the point.
    """
    z, terms = layout.z, theta.shape[1]
    for task in range(start, stop):
        for stratum in range(strata[task, 0], strata[task, 1]):
            if cancel[0]:
                return
            own = slice(layout.points[stratum], layout.points[stratum + 1])
            lived, events, inside_rows, ended = open_stratum(layout, stratum, theta[task], timed[task])
            (risks, low, high, weight, rows, subject), g, details = lived, layout.g[own], by_point[own]
            time, at = events[7], events[5]
            steps, dying = np.empty((len(g), terms + 1)), np.zeros((len(g), terms + 1))
            for column in range(-1, terms):
                values = times_column(weight, z, rows, column) if column >= 0 else weight
                sums = over_pieces(risks, low, high, time, values)
                for point in range(len(g)):
                    pace = g[point] if column >= 0 and timed[task, column] else 1.0
                    steps[point, column + 1] = sums[point] * pace
            counts, x, risk = np.zeros((len(g), 2)), np.empty((len(at), terms)), events[4].copy()
            for event in range(len(at)):
                score, point = 0.0, at[event]
                for column in range(terms):
                    x[event, column] = z[inside_rows[event], column] * (
                        g[point] if timed[task, column] else 1.0
                    )
                    score += x[event, column] * theta[task, column]
                loglik[task] += events[4][event] * score
                risk[event] *= math.exp(score)
                counts[point, 0] += count[ended[event]]
                counts[point, 1] += events[4][event]
                dying[point, 0] += risk[event]
                for column in range(terms):
                    dying[point, column + 1] += risk[event] * x[event, column]
            for point in range(len(details)):
                details[point, -1] = steps[point, 0] + dying[point, 0]
            loglik[task] += add_events(steps, dying, counts, efron, information[task], details)
            before = moments(risks, low, high, time, _column(steps, 0), g, timed[task])
            add_hazard_terms(z, rows, weight, before, timed[task], gradient[task], information[task])
            for event in range(len(at)):
                point, observed = at[event], events[4][event]
                expected = risk[event] * dying[point, 0]
                for column in range(terms):
                    gradient[task, column] += (observed - expected) * x[event, column]
                    for other in range(column + 1):
                        information[task, column, other] += expected * x[event, column] * x[event, other]
                    if len(scores):
                        shift = risk[event] * dying[point, column + 1]
                        shift -= observed * details[point, SLOPES + terms + column]
                        scores[column, ended[event]] += (observed - expected) * x[event, column] + shift
                if len(scores):
                    scores[terms, ended[event]] += expected
            for column in range(terms if len(scores) else 0):
                means = over_points(risks, low, high, time, _column(steps, column + 1))
                for piece in range(len(rows)):
                    own_part = z[rows[piece], column] * before[int(timed[task, column]), piece]
                    scores[column, subject[piece]] += weight[piece] * (means[piece] - own_part)
            for piece in range(len(rows) if len(scores) else 0):
                scores[terms, subject[piece]] += weight[piece] * before[0, piece]
        mirror(information[task])
