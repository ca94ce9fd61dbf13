"""EM for a curve on a schedule and the odds of attending. See docs/methods/informative-visits.md.

A curve of m visits has m + 1 masses: the event is first there to be found at each visit, or at none. Its
parameters are those masses and the m odds of attending before the event; then the `SPREAD` of the subjects'
habits, the chances of leaving for good before the event and after it, and the odds `RATIO`.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D, Longs2D
from icpolars.kernels.types import Floats

# The distinct histories and their subjects, and the model. A history has 0, 1 or 2 for each visit: missed,
# attended or not due. Then come its first and last mass, and where its closing run of missed visits starts.
Curve = tuple[Longs2D, Floats, int]
# By habit and state: the chance of each answer at each visit, its expected count, and the chance of the rest
# of a history. Then each mass's events, each history's chance, and by state those who leave and who stay.
Work = tuple[Floats2D, Floats2D, Floats2D, Floats, Floats, Floats2D]

CONSTANT, BY_VISIT, BY_SUBJECT = 0, 1, 2  # The models. Only the last has habits and leaving.
SPREAD, LEAVE, RATIO = -4, -3, -1
FREE_RATIO, FREE_LEAVING, FREE_SPREAD = 1, 2, 4
WIDEST = 12.0  # Of a log odds ratio.
HABITS, SHARES = (0.0, -math.sqrt(3.0), math.sqrt(3.0)), (2 / 3, 1 / 6, 1 / 6)  # Gauss and Hermite's rule.
_PRIOR = 0.25  # Subjects added to those who leave in each state, and to those who stay, to keep off the edge.
_MOST_ODDS, _MOST_SPREAD = 1e12, 5.0
_MOST_STEPS = 20_000


@kernel
def workspace(curve: Curve) -> Work:
    rows, visits = 2 * (len(HABITS) if curve[2] == BY_SUBJECT else 1), curve[0].shape[1] - 3
    chance, count, rest = (
        np.ones((rows, 3 * visits)),
        np.zeros((rows, 3 * visits)),
        np.zeros((rows + 1, visits + 1)),
    )
    return chance, count, rest, np.zeros(visits + 1), np.zeros(len(curve[1])), np.zeros((2, 2))


@kernel
def _odds(theta: Floats, visit: int, row: int) -> float:
    odds = theta[(len(theta) - 3) // 2 + visit] * (theta[RATIO] if row % 2 else 1.0)
    return float(odds * math.exp(theta[SPREAD] * HABITS[row // 2]))


@kernel
def expect(curve: Curve, theta: Floats, work: Work) -> float:
    """The log-likelihood. A pass backwards gives a history's chance, and one forwards what is expected."""
    histories, weight, model = curve
    chance, count, rest, events, totals, leaving = work
    visits, rows, loglik = len(events) - 1, len(chance), 0.0
    for row in range(rows):
        for visit in range(visits):
            odds = _odds(theta, visit, row)
            chance[row, 3 * visit] = (1.0 - theta[LEAVE + row % 2]) / (1.0 + odds)
            chance[row, 3 * visit + 1] = odds * chance[row, 3 * visit]
    count.fill(0.0)
    events.fill(0.0)
    leaving.fill(_PRIOR)
    for state in range(2 if model == BY_SUBJECT else 0):
        loglik += _PRIOR * math.log(theta[LEAVE + state] * (1.0 - theta[LEAVE + state]))
    for own in range(len(weight)):
        first, last, closing = histories[own, visits], histories[own, visits + 1], histories[own, visits + 2]
        total = 1e-300
        for row in range(0, rows, 2):
            later = before = theta[visits] if last == visits else 0.0
            after = 1.0
            for visit in range(visits - 1, -1, -1):
                rest[row, visit], rest[row + 1, visit], rest[rows, visit] = before, after, later
                code = 3 * visit + histories[own, visit]
                before, after = chance[row, code] * before, chance[row + 1, code] * after
                if visit >= closing and histories[own, visit] == 0:
                    before, after = before + theta[LEAVE] * later, after + theta[LEAVE + 1]
                if first <= visit <= last:
                    before, later = before + theta[visit] * after, later + theta[visit]
            total += before * (SHARES[row // 2] if rows > 2 else 1.0)
        totals[own] = total
        loglik += weight[own] * math.log(total)
        for row in range(0, rows, 2):
            well, had, gone = weight[own] / total * (SHARES[row // 2] if rows > 2 else 1.0), 0.0, 0.0
            for visit in range(visits):
                code, mass = (
                    3 * visit + histories[own, visit],
                    theta[visit] if first <= visit <= last else 0.0,
                )
                had, after = had + well * mass, chance[row + 1, code] * rest[row + 1, visit]
                count[row + 1, code] += had * after
                events[visit] += mass * (well * after + gone)
                if visit >= closing and histories[own, visit] == 0:
                    events[visit] += mass * well * theta[LEAVE + 1]
                    gone += well * theta[LEAVE]
                    leaving[0, 0] += well * theta[LEAVE] * rest[rows, visit]
                    leaving[1, 0] += had * theta[LEAVE + 1]
                well, had = well * chance[row, code], had * chance[row + 1, code]
                count[row, code] += well * rest[row, visit]
            if last == visits:
                events[visits] += theta[visits] * (well + gone)
    for row in range(rows):
        for visit in range(visits):
            leaving[row % 2, 1] += count[row, 3 * visit] + count[row, 3 * visit + 1]
    return loglik


@kernel
def _share_out(events: Floats, begin: int, end: int, whole: float, theta: Floats) -> None:
    total = 0.0
    for visit in range(begin, end):
        total += events[visit] + 1e-200
    for visit in range(begin, end):
        theta[visit] = whole * (events[visit] + 1e-200) / total


@kernel
def _rescaling(count: Floats2D, theta: Floats, begin: int, end: int, only_after: int) -> float:
    """The observed odds of attending some visits over the fitted ones: a step of proportional fitting."""
    came, missed, to_come, to_miss = 1e-100, 1e-100, 1e-100, 1e-100
    for row in range(only_after, len(count), 1 + only_after):
        for visit in range(begin, end):
            odds, due = _odds(theta, visit, row), count[row, 3 * visit] + count[row, 3 * visit + 1]
            came, missed = came + count[row, 3 * visit + 1], missed + count[row, 3 * visit]
            to_come, to_miss = to_come + due * odds / (1.0 + odds), to_miss + due / (1.0 + odds)
    return float((came / to_come) / (missed / to_miss))


@kernel
def _spread_step(count: Floats2D, theta: Floats) -> float:
    score, information = 0.0, 1e-9
    for row in range(2, len(count)):
        for visit in range(count.shape[1] // 3):
            odds, due = _odds(theta, visit, row), count[row, 3 * visit] + count[row, 3 * visit + 1]
            score += HABITS[row // 2] * (count[row, 3 * visit + 1] - due * odds / (1.0 + odds))
            information += HABITS[row // 2] ** 2 * due * odds / (1.0 + odds) ** 2
    return float(min(max(score / information, -0.3), 0.3))


@kernel
def climb(curve: Curve, theta: Floats, free: int, held: int, level: float, tol: float) -> float:
    """EM from `theta`, with survival at `level` at the visit `held`, unless that is negative.

    Returns the log-likelihood, or NaN if it does not settle.
    """
    work = workspace(curve)
    _, count, _, events, _, leaving = work
    visits, earlier, gain = len(events) - 1, -np.inf, np.inf
    for visit in range(visits + 1):  # EM is slow to revive a mass that has gone.
        theta[visit] = 0.999 * theta[visit] + 0.001 / (visits + 1)
    for step in range(_MOST_STEPS):
        loglik = expect(curve, theta, work)
        # Gains fall geometrically, so what is left to gain is their sum.
        if step > 3 and abs(loglik - earlier) * gain <= tol * max(gain - (loglik - earlier), 1e-2 * gain):
            return loglik
        gain, earlier = max(loglik - earlier, 1e-300), loglik
        if held < 0:
            _share_out(events, 0, visits + 1, 1.0, theta)
        else:
            _share_out(events, 0, held + 1, 1.0 - level, theta)
            _share_out(events, held + 1, visits + 1, level, theta)
        width = visits if curve[2] == CONSTANT else 1
        for begin in range(0, visits, width):
            odds = theta[visits + 1 + begin] * _rescaling(count, theta, begin, begin + width, 0)
            for visit in range(begin, begin + width):
                theta[visits + 1 + visit] = min(max(odds, 1.0 / _MOST_ODDS), _MOST_ODDS)
        if free & FREE_RATIO:
            ratio = theta[RATIO] * _rescaling(count, theta, 0, visits, 1)
            theta[RATIO] = min(max(ratio, math.exp(-WIDEST)), math.exp(WIDEST))
        if free & FREE_SPREAD:
            theta[SPREAD] = min(abs(theta[SPREAD] + _spread_step(count, theta)), _MOST_SPREAD)
        for state in range(2 if curve[2] == BY_SUBJECT else 0):
            other = state if free & FREE_LEAVING else 1 - state
            left = leaving[state, 0] + leaving[other, 0]
            theta[LEAVE + state] = left / (left + leaving[state, 1] + leaving[other, 1])
    return np.nan
