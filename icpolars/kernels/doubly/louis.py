"""Louis's (1982) formula: the observed information is the complete data's, less the score's variance.

The parameters are the coefficients, then the log hazard in each piece. Subjects are independent given
the data, so each adds its own variance. Given the start, the expectation over the duration has a closed
form; the one over the start is taken at nodes that do not move with the parameters.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel, summing_kernel
from icpolars.kernels.doubly.envelope import AREA, LEVEL, envelop, new_table, piece_of, start_at
from icpolars.kernels.doubly.pieces import PSEUDO_EVENTS, pseudo_exposure
from icpolars.kernels.doubly.study import Studies, Study, cumulative_hazard, relative_risk, study_of
from icpolars.kernels.matrices import Floats2D, Floats3D
from icpolars.kernels.models.errors import decay
from icpolars.kernels.numerics.dense import mirror
from icpolars.kernels.types import Bools, Floats, Longs

_PANELS = 2.0 * math.pi  # About 6; no simple share of it is whole, where rounding would decide the count.
_START, _WEIGHT, _PASSED, _WITHIN, _BEYOND = range(5)  # The rows of `nodes`.
_GAUSS = 0.5 / math.sqrt(3.0)


@kernel
def _place_nodes(
    ends: Floats, cells: Floats, power: float, knots: Floats, guide: Floats, table: Floats, nodes: Floats
) -> int:
    """Write starts and their masses, closest where the cumulative hazard `guide` makes the start likely."""
    if ends[0] == ends[1]:
        nodes[_START, 0], nodes[_WEIGHT, 0] = ends[0], 1.0
        return 1
    segments, area, cells, power = envelop(ends, cells, power, 1.0, knots, guide, table)
    count, window = 0, 0.0
    for segment in range(segments):
        mass = table[segment, LEVEL] - table[segment, LEVEL + 1]
        if mass > 0.0:
            window += mass
            panels = 1 + int(_PANELS * table[segment, AREA] / area) if area > 0.0 else 1
            for node in range(2 * panels):
                share = (node // 2 + 0.5 + (_GAUSS if node % 2 else -_GAUSS)) / panels
                nodes[_START, count] = start_at(table, segment, share, cells, power)
                nodes[_WEIGHT, count] = 0.5 * mass / panels
                count += 1
    for node in range(count):
        nodes[_WEIGHT, node] /= window
    return count


@summing_kernel
def _given_start(
    ends: Floats, count: int, knots: Floats, hazard: Floats, nodes: Floats, given: Floats
) -> float:
    """The log-likelihood over the pieces of `hazard`. Weighs the nodes, and fills `given` for each.

    `given[0, piece]` becomes the score in that log hazard, and `given[1, piece]` the piece's part of the
    second interval's hazard, over the interval's chance.
    """
    left, right = ends[2], ends[3]
    bracketed, reach = left < right < math.inf, right if right < math.inf else left
    for node in range(count):
        nodes[_PASSED, node] = nodes[_WITHIN, node] = 0.0
    for piece in range(len(hazard)):
        lower, upper, rate = knots[piece], knots[piece + 1], hazard[piece]
        for node in range(count):
            shortest, longest = left - nodes[_START, node], reach - nodes[_START, node]
            before = rate * max(min(shortest, upper) - lower, 0.0)
            inside = rate * max(min(longest, upper) - max(shortest, lower), 0.0)
            given[0, piece, node], given[1, piece, node] = -before, inside
            nodes[_PASSED, node] += before
            nodes[_WITHIN, node] += inside
    least, total = math.inf, 0.0
    for node in range(count):
        least = min(least, nodes[_PASSED, node])
    for node in range(count):
        chance = decay(nodes[_WITHIN, node])[1] if bracketed else 1.0
        nodes[_BEYOND, node], nodes[_WITHIN, node] = 1.0 - chance, 1.0 / chance if chance > 0.0 else 0.0
        if left == right:
            piece = piece_of(knots, left - nodes[_START, node])
            chance = hazard[piece]
            given[0, piece, node] += 1.0
        nodes[_WEIGHT, node] *= math.exp(least - nodes[_PASSED, node]) * chance
        total += nodes[_WEIGHT, node]
    for node in range(count):
        nodes[_WEIGHT, node] /= total
    for piece in range(len(hazard)):
        for node in range(count):
            given[1, piece, node] *= nodes[_WITHIN, node]
            given[0, piece, node] += nodes[_BEYOND, node] * given[1, piece, node]
    return math.log(total) - least


@summing_kernel
def _moments(count: int, pieces: int, nodes: Floats, given: Floats, score: Floats, moments: Floats) -> None:
    """The mean score, and in a lower triangle its variance plus the mean second derivatives.

    Left out of those is a diagonal: the score itself, less the events of an exact time.
    """
    for piece in range(pieces):
        mean = 0.0
        for node in range(count):
            mean += nodes[_WEIGHT, node] * given[0, piece, node]
        score[piece] = mean
        for other in range(piece + 1):
            moment = 0.0
            for node in range(count):
                bend = nodes[_BEYOND, node] * given[1, piece, node] * given[1, other, node]
                moment += nodes[_WEIGHT, node] * (given[0, piece, node] * given[0, other, node] - bend)
            moments[piece, other] = moment - mean * score[other]


@kernel
def _expected_events(
    ends: Floats, count: int, knots: Floats, nodes: Floats, given: Floats, events: Floats
) -> None:
    """Add the chance that the duration ended in each piece."""
    for node in range(count):
        if ends[2] == ends[3]:
            events[piece_of(knots, ends[2] - nodes[_START, node])] += nodes[_WEIGHT, node]
            continue
        alive = nodes[_WEIGHT, node] * nodes[_WITHIN, node]
        for piece in range(len(knots) - 1):
            if given[1, piece, node] > 0.0:
                ending = -alive * math.expm1(-given[1, piece, node] / nodes[_WITHIN, node])
                events[piece], alive = events[piece] + ending, alive - ending


@kernel
def _add_terms(covariates: Floats, row: int, by_piece: Floats, pieces: int, information: Floats) -> None:
    """A coefficient moves all of a subject's log hazards at once, so its entries are sums of theirs."""
    terms, total = covariates.shape[1], 0.0
    for piece in range(pieces):
        total += by_piece[piece]
        for term in range(terms):
            information[terms + piece, term] += by_piece[piece] * covariates[row, term]
    for term in range(terms):
        for other in range(term + 1):
            information[term, other] += total * covariates[row, term] * covariates[row, other]


@kernel
def _louis(
    study: Study,
    guide: Floats,
    parameters: Floats,
    cancel: Bools,
    gradient: Floats,
    observed: Floats,
    complete: Floats,
) -> float:
    """The log-likelihood. Fills its gradient and information, and unless it is empty the complete data's."""
    ends, weight, covariates, power, cells, knots = study
    terms, pieces = covariates.shape[1], len(knots) - 1
    baseline, hazard, score, events = np.empty(pieces), np.empty(pieces), np.empty(pieces), np.empty(pieces)
    table, moments, sums = new_table(pieces), np.empty((pieces, pieces)), np.empty(pieces)
    most = 2 * (len(table) + int(_PANELS) + 1)
    nodes, given, loglik = np.empty((_BEYOND + 1, most)), np.empty((2, pieces, most)), 0.0
    for piece in range(pieces):
        at = terms + piece
        baseline[piece] = math.exp(parameters[at])
        expected = baseline[piece] * pseudo_exposure(knots, piece)
        loglik += PSEUDO_EVENTS * (math.log(expected / PSEUDO_EVENTS) + 1.0) - expected
        gradient[at], observed[at, at] = PSEUDO_EVENTS - expected, expected
        if len(complete):
            complete[at, at] = expected
    for row in range(len(ends)):
        if cancel[0]:
            break
        risk, own, subjects = relative_risk(covariates, row, parameters), ends[row], weight[row]
        low = piece_of(knots, own[2] - own[1])
        end = piece_of(knots, (own[3] if own[3] < math.inf else own[2]) - own[0]) + 1
        for piece in range(end):  # The pieces before `low` are passed whatever the start.
            hazard[piece], events[piece] = risk * baseline[piece], 0.0
            score[piece] = -hazard[piece] * (knots[piece + 1] - knots[piece])
            loglik += subjects * score[piece] if piece < low else 0.0
        count, near = _place_nodes(own, cells, power[row], knots, guide, table, nodes), knots[low : end + 1]
        loglik += subjects * _given_start(own, count, near, hazard[low:end], nodes, given)
        _moments(count, end - low, nodes, given, score[low:], moments)
        if len(complete) or own[2] == own[3]:
            _expected_events(own, count, near, nodes, given, events[low:])
        total = 0.0
        for piece in range(end):
            at, total = terms + piece, total + score[piece]
            gradient[at] += subjects * score[piece]
            sums[piece] = subjects * ((events[piece] if own[2] == own[3] else 0.0) - score[piece])
            observed[at, at] += sums[piece]
            for other in range(low, piece + 1):
                moment = subjects * moments[piece - low, other - low]
                observed[at, terms + other] -= moment
                sums[piece] -= moment
                sums[other] -= moment * (other < piece)
        for term in range(terms):
            gradient[term] += subjects * total * covariates[row, term]
        _add_terms(covariates, row, sums, end, observed)
        if len(complete):
            for piece in range(end):
                sums[piece] = subjects * (events[piece] - score[piece])
                complete[terms + piece, terms + piece] += sums[piece]
            _add_terms(covariates, row, sums, end, complete)
    mirror(observed)
    mirror(complete)
    return loglik


@kernel
def louis_of_studies(
    start: int,
    stop: int,
    cancel: Bools,
    studies: Studies,
    chosen: Longs,
    crude: Floats2D,
    theta: Floats2D,
    loglik: Floats,
    gradient: Floats2D,
    observed: Floats3D,
    complete: Floats3D,
) -> None:
    """`crude` has a row of log hazards for each study; later arrays have one for each of `chosen`."""
    for task in range(start, stop):
        study = study_of(studies, chosen[task])
        guide = cumulative_hazard(study[5], crude[chosen[task]])
        loglik[task] = _louis(
            study, guide, theta[task], cancel, gradient[task], observed[task], complete[task]
        )
