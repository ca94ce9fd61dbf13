"""Cox's partial likelihood, with Efron's or Breslow's treatment of ties.

A point is a time at which events may fall. A row survives the points from its `entry` up to, but not
including, its `exit`; if it has an event, that is at its `exit`. Sums over rows are kept as a row of
`1 + terms` numbers: that of the risk scores, then those of the risk scores times each covariate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D, Floats3D, Longs2D
from icpolars.kernels.types import Bools, Floats, Ints, Longs

# The columns of `by_point`. The hazard's slopes on the coefficients follow, with their signs changed.
DYING, HAZARD, VARIANCE, OWN_VARIANCE, SLOPES = range(5)
_BLOCK = 32  # Efron's terms are summed in blocks this many times shorter than their distance from the pole.


class RiskSets(NamedTuple):
    """The rows, by stratum.

    Attributes:
        rows: Where each stratum's rows start.
        points: Where its points start.
        entry: Each row's first point at risk, counted within its stratum.
        exit: The first point that it is not known to survive.
        events: The number of events that it stands for.
        weight: Its weight.
        z: Its covariates.
        efron: Whether tied events leave the risk set by degrees.
    """

    rows: Longs
    points: Longs
    entry: Ints
    exit: Ints
    events: Floats
    weight: Floats
    z: Floats2D
    efron: bool


@kernel
def _add(total: Floats2D, place: int | np.int64, values: Floats2D, source: int | np.int64) -> None:
    for column in range(total.shape[1]):
        total[place, column] += values[source, column]


@kernel
def _sum_over_survivors(values: Floats2D, entry: Ints, exit: Ints, points: int) -> Floats2D:
    """For each point, the sum of the `values` of the rows that survive it.

    Late entrants go through a segment tree. Subtracting them instead would lose the small risk scores.
    """
    total = np.zeros((points, values.shape[1]))
    tree = np.zeros((2 * points if entry.max() > 0 else 0, values.shape[1]))
    for row in range(len(entry)):
        if entry[row] > 0:
            low, high = entry[row] + points, exit[row] + points
            while low < high:
                if low & 1:
                    _add(tree, low, values, row)
                if high & 1:
                    _add(tree, high - 1, values, row)
                low, high = (low + 1) >> 1, high >> 1
        elif exit[row] > 0:
            _add(total, exit[row] - 1, values, row)
    for point in range(points - 1, 0, -1):
        _add(total, point - 1, total, point)
    for node in range(2, len(tree)):
        _add(tree, node, tree, node >> 1)
    for node in range(points, len(tree)):
        _add(total, node - points, tree, node)
    return total


@kernel
def _sum_over_survived(values: Floats2D, entry: Ints, exit: Ints) -> Floats2D:
    """For each row, the sum of the `values` of the points that it survives."""
    points, width = values.shape
    before, total = np.zeros((points + 1, width)), np.zeros((len(entry), width))
    tree = np.zeros((2 * points if entry.max() > 0 else 0, width))
    for point in range(points):
        _add(before, point + 1, before, point)
        _add(before, point + 1, values, point)
    for node in range(len(tree) - 1, 1, -1):
        if node >= points:
            _add(tree, node, values, node - points)
        _add(tree, node >> 1, tree, node)
    for row in range(len(entry)):
        if entry[row] == 0:
            _add(total, row, before, np.int64(exit[row]))
            continue
        low, high = entry[row] + points, exit[row] + points
        while low < high:
            if low & 1:
                _add(total, row, tree, low)
            if high & 1:
                _add(total, row, tree, high - 1)
            low, high = (low + 1) >> 1, high >> 1
    return total


@kernel
def _tie_means(dying: float, events: float) -> tuple[float, float, float, float, float, float]:
    """The means of log(a), a, g a, a^2, g a^2 and g^2 a^2 over g = 1 / events, 2 / events, ..., 1.

    Here 1 / a = 1 - dying * (1 - g) is the share of the risk set that is left, and `dying` the share of it
    that has the events. A `freq` may be huge, so far from the pole of `a` a block of terms is summed by
    Gauss's three-point rule for equally spaced points, which is good to twelve digits there.
    """
    logs = first = first_g = second = second_g = second_gg = done = 0.0
    while done < events:
        size = min(done // _BLOCK, events - done)
        size = size if size >= 3 else 1.0
        reach = math.sqrt((3 * size * size - 7) / 20) if size > 1 else 0.0
        outer = (size * size - 1) / (24 * reach * reach) if size > 1 else 0.0
        for side in range(-int(size > 1), int(size > 1) + 1):
            g = (done + (size + 1) / 2 + side * reach) / events
            share = size / events * (outer if side else 1 - 2 * outer)
            a = 1 / (1 - dying * (1 - g))
            logs += share * math.log(a)
            first, first_g = first + share * a, first_g + share * g * a
            second, second_g = second + share * a * a, second_g + share * g * a * a
            second_gg += share * g * g * a * a
        done += size
    return logs, first, first_g, second, second_g, second_gg


@kernel
def add_events(
    surviving: Floats2D,
    dying: Floats2D,
    counts: Floats2D,
    efron: bool,
    information: Floats2D,
    by_point: Floats2D,
) -> float:
    """Return the denominators' part of the log-likelihood, and take the means' squares from `information`.

    Each point's row of `surviving` becomes the step in the cumulative hazard and its slopes, as a survivor
    meets them. That of `dying` becomes the same for one who has the event there.
    """
    loglik, terms = 0.0, len(information)
    for point in range(len(counts)):
        events, weight = counts[point, 0], counts[point, 1]
        rest, tied = surviving[point], dying[point]
        at_risk = rest[0] + tied[0] if events else math.inf
        for column in range(terms + 1):
            rest[column], tied[column] = rest[column] / at_risk, tied[column] / at_risk
        if not events:
            continue
        logs, first, first_g, second, second_g, second_gg = _tie_means(tied[0], events if efron else 1.0)
        loglik += weight * (logs - math.log(at_risk))
        for term in range(1, terms + 1):
            with_rest = weight * (rest[term] * second + tied[term] * second_g)
            with_tied = weight * (rest[term] * second_g + tied[term] * second_gg)
            for other in range(1, term + 1):
                information[term - 1, other - 1] -= with_rest * rest[other] + with_tied * tied[other]
        step = weight / at_risk
        if len(by_point):
            by_point[point, DYING], by_point[point, HAZARD] = weight, step * first
            by_point[point, VARIANCE] = step * second / at_risk
            by_point[point, OWN_VARIANCE] = step * second_g / at_risk
        for term in range(1, terms + 1):
            slope = step * (rest[term] * second + tied[term] * second_g)
            own = step * (rest[term] * second_g + tied[term] * second_gg)
            if len(by_point):
                by_point[point, SLOPES + term - 1] = slope
                by_point[point, SLOPES + terms + term - 1] = rest[term] * first + tied[term] * first_g
            rest[term], tied[term] = slope, own
        rest[0], tied[0] = step * first, step * first_g
    return loglik


@kernel
def _add_stratum(
    sets: RiskSets,
    stratum: int,
    beta: Floats,
    gradient: Floats,
    information: Floats2D,
    by_row: Floats2D,
    by_point: Floats2D,
) -> float:
    """Return a stratum's log-likelihood, and add to the gradient and the information's lower triangle."""
    begin, end, terms = sets.rows[stratum], sets.rows[stratum + 1], len(beta)
    entry, exit, z = sets.entry[begin:end], sets.exit[begin:end], sets.z[begin:end]
    events, weight = sets.events[begin:end], sets.weight[begin:end]
    points = sets.points[stratum + 1] - sets.points[stratum]
    by_point = by_point[sets.points[stratum] : sets.points[stratum + 1]]
    risk, dying, counts = np.zeros((len(z), terms + 1)), np.zeros((points, terms + 1)), np.zeros((points, 2))
    loglik = 0.0
    for row in range(len(z)):
        score = 0.0
        for term in range(terms):
            score += z[row, term] * beta[term]
        risk[row, 0] = weight[row] * math.exp(score)
        for term in range(terms):
            risk[row, term + 1] = risk[row, 0] * z[row, term]
        if events[row]:
            loglik += weight[row] * score
            _add(dying, np.int64(exit[row]), risk, row)
            counts[exit[row], 0] += events[row]
            counts[exit[row], 1] += weight[row]
    steps = _sum_over_survivors(risk, entry, exit, points)
    loglik += add_events(steps, dying, counts, sets.efron, information, by_point)
    met = _sum_over_survived(steps, entry, exit)
    for row in range(len(z)):
        observed = weight[row] if events[row] else 0.0
        if observed:
            _add(met, row, dying, np.int64(exit[row]))
        expected = risk[row, 0] * met[row, 0]
        for term in range(terms):
            gradient[term] += (observed - expected) * z[row, term]
            for other in range(term + 1):
                information[term, other] += expected * z[row, term] * z[row, other]
        if len(by_row):
            by_row[begin + row, 0] = expected / weight[row]
            for term in range(terms):
                centre = observed * by_point[exit[row], SLOPES + terms + term] if observed else 0.0
                shifted = risk[row, 0] * met[row, term + 1] - centre
                by_row[begin + row, term + 1] = (observed - expected) * z[row, term] + shifted
    return loglik


@kernel
def partial_studies(
    start: int,
    stop: int,
    cancel: Bools,
    strata: Longs2D,
    theta: Floats2D,
    sets: RiskSets,
    loglik: Floats,
    gradient: Floats2D,
    information: Floats3D,
    by_row: Floats2D,
    by_point: Floats2D,
) -> None:
    """The log-likelihood, gradient and information of each study, whose `strata` are a range.

    `by_row` and `by_point` are both empty, or are filled too. `by_row` gets each row's expected events for
    one subject, then its weighted score residuals. `by_point` gets the columns named above, and last the
    risk set's mean covariates.
    """
    for task in range(start, stop):
        own = information[task]
        for stratum in range(strata[task, 0], strata[task, 1]):
            if cancel[0]:
                return
            loglik[task] += _add_stratum(sets, stratum, theta[task], gradient[task], own, by_row, by_point)
        for term in range(len(own)):
            for other in range(term):
                own[other, term] = own[term, other]
