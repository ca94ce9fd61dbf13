"""Each curve of `attendance`, with limits from its profile likelihood."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.kernels.visits.attendance_em import (
    BY_SUBJECT,
    CONSTANT,
    FREE_LEAVING,
    FREE_RATIO,
    FREE_SPREAD,
    HABITS,
    LEAVE,
    RATIO,
    SHARES,
    SPREAD,
    WIDEST,
    Curve,
    climb,
    expect,
    workspace,
)

_EDGE, _NUDGE = 1e-9, 0.1
_MOST_TRIES = 40
_NO_VISIT = -1  # At which survival is held. A limit with none is the odds ratio's.


@kernel
def _limit(curve: Curve, best: Floats, top: float, free: int, held: int, side: int, goal: float) -> float:
    """Where the root deviance reaches `goal` on one side: in survival at a visit, or the log odds ratio."""
    theta, subjects = best.copy(), curve[1].sum()
    if held == _NO_VISIT:
        centre, distance = math.log(best[RATIO]), 4.0 / math.sqrt(subjects)
        room = WIDEST - side * centre
    else:
        centre = best[held + 1 : curve[0].shape[1] - 2].sum()
        distance = goal * math.sqrt((abs(centre * (1.0 - centre)) + 1.0 / subjects) / subjects)
        room = 0.5 + side * (0.5 - centre) - _EDGE
    inner, outer, earlier, earlier_root = 0.0, np.inf, 0.0, 0.0
    for _ in range(_MOST_TRIES):
        if room - inner < _EDGE:
            return side * np.inf if held == _NO_VISIT else 0.5 + side * 0.5
        distance = min(distance, room if held == _NO_VISIT else inner + 0.95 * (room - inner))
        value = centre + side * distance
        if held == _NO_VISIT:
            theta[RATIO] = math.exp(value)
        loglik = climb(curve, theta, free, held, value, 2e-4)
        if np.isnan(loglik):
            break
        root = math.sqrt(max(2.0 * (top - loglik), 0.0))
        inner, outer = (distance, outer) if root < goal else (inner, distance)
        secant = distance + (goal - root) * (distance - earlier) / (root - earlier_root + 1e-300)
        sound = inner < secant < min(outer, 4.0 * distance)
        if abs(root - goal) < 2e-3 or outer - inner < 1e-7:
            return float(centre + side * (secant if sound else distance))
        earlier, earlier_root = distance, root
        distance = secant if sound else min((inner + outer) / 2.0, 4.0 * distance)
    return np.nan


@kernel
def _overdispersion(curve: Curve, best: Floats, tol: float) -> float:
    """The sandwich variance of the log odds ratio over the model's own, or 1 if that is more.

    A subject's efficient score is the slope of its log-likelihood along the profile.
    """
    scores, curvature, work = np.zeros(len(curve[1])), 0.0, workspace(curve)
    for side in (-1.0, 0.0, 1.0):
        theta = best.copy()
        theta[RATIO] *= math.exp(side * _NUDGE)
        curvature += (
            (2.0 - 3.0 * abs(side)) * climb(curve, theta, FREE_LEAVING, _NO_VISIT, 0.0, tol) / _NUDGE**2
        )
        expect(curve, theta, work)
        for own in range(len(scores)):
            scores[own] += side * math.log(work[4][own]) / (2.0 * _NUDGE)
    variance = 0.0
    for own in range(len(scores)):
        variance += curve[1][own] * scores[own] ** 2
    return max(variance / curvature, 1.0) if curvature > 0.01 else 1.0


@kernel
def fit_attendance(
    start: int,
    stop: int,
    cancel: Bools,
    offsets: tuple[Longs, Longs, Longs],
    histories: Longs,
    weight: Floats,
    model: int,
    ratio: float,
    goals: Floats,
    by_visit: Floats2D,
    by_curve: Floats2D,
) -> None:
    """`offsets` are of each curve's visits, `weight` and `histories`. A `ratio` of NaN is estimated.

    `by_visit` gets survival, its limits, the NPMLE and the two chances of attending. `by_curve` gets the log
    odds ratio, its limits, the chi-square for a ratio of 1, and the two chances of leaving. What does not
    converge is NaN. `goals` has the critical value, and a larger one for a survival that is at 0 or 1.
    """
    free = FREE_RATIO | FREE_LEAVING if np.isnan(ratio) else 0
    for group in range(start, stop):
        row, visits = offsets[0][group], offsets[0][group + 1] - offsets[0][group]
        counts = weight[offsets[1][group] : offsets[1][group + 1]]
        own = histories[offsets[2][group] : offsets[2][group + 1]].reshape(len(counts), visits + 3)
        curve, size, plain = (own, counts, model), counts.sum(), np.ones(2 * visits + 5)
        plain[SPREAD] = plain[LEAVE] = plain[LEAVE + 1] = 0.0
        if np.isnan(climb((own, counts, CONSTANT), plain, 0, _NO_VISIT, 0.0, 1e-15 * size)):
            continue
        tol, best, top = max(1e-6, 1e-13 * size), plain, -np.inf
        # The likelihood need not be concave, so it is climbed from both sides.
        for begin in (0.2, 5.0):
            theta = plain.copy()
            theta[RATIO] = begin if free else ratio
            for visit in range(visits):
                theta[visits + 1 + visit] = 1.0
            if model == BY_SUBJECT:
                theta[SPREAD], theta[LEAVE], theta[LEAVE + 1] = 0.5, 0.02, 0.02
            loglik = climb(curve, theta, free | FREE_SPREAD, _NO_VISIT, 0.0, tol)
            if loglik > top + 1e-3:
                best, top = theta, loglik
            if not free:
                break
        if top == -np.inf:
            continue
        # The spread of habits settles slowly and matters little, so from here on it is mostly held.
        theta = best.copy()
        loglik = climb(curve, theta, free, _NO_VISIT, 0.0, 1e-14 * size)
        if loglik > top:
            best, top = theta, loglik
        found = by_curve[group]
        found[0], found[4], found[5] = math.log(best[RATIO]), best[LEAVE], best[LEAVE + 1]
        if free:
            scale, theta = _overdispersion(curve, best, tol), best.copy()
            theta[RATIO] = 1.0
            found[3] = (
                2.0 * (top - climb(curve, theta, FREE_LEAVING | FREE_SPREAD, _NO_VISIT, 0.0, 1e-5)) / scale
            )
            for side in range(2):
                goal = goals[0] * math.sqrt(scale)
                found[1 + side] = _limit(
                    curve, best, top, FREE_LEAVING | FREE_SPREAD, _NO_VISIT, 2 * side - 1, goal
                )
        for visit in range(visits):
            if cancel[0]:
                return
            survival, found = best[visit + 1 : visits + 1].sum(), by_visit[row + visit]
            found[0], found[3], found[4], found[5] = survival, plain[visit + 1 : visits + 1].sum(), 0.0, 0.0
            for habit in range(len(HABITS)):
                odds = best[visits + 1 + visit] * math.exp(best[SPREAD] * HABITS[habit])
                found[4] += SHARES[habit] * odds / (1.0 + odds)
                found[5] += SHARES[habit] * odds / (1.0 / best[RATIO] + odds)
            goal = goals[1] if survival * (1.0 - survival) * size < 0.01 else goals[0]
            for side in range(2):
                found[1 + side] = _limit(curve, best, top, free, visit, 2 * side - 1, goal)
