"""Limits for the baseline cumulative hazard that invert the likelihood ratio, at the fitted coefficients.

As for a curve, the maximum with the hazard at a time held fixed is that of the data with one more row, whose
weight is the Lagrange multiplier: an event by that time for the upper limit, or censored there for the lower.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.models.baseline import maximise_baseline
from icpolars.kernels.models.jumps import Chain, differentiate
from icpolars.kernels.models.profile import Layout, State, open_chain
from icpolars.kernels.numerics.multiplier import next_guess
from icpolars.kernels.numerics.sums import total
from icpolars.kernels.types import Bools, Floats, Longs

# Each row's left end, right end and entry (empty without truncation), in the order of the layout.
RowEnds = tuple[Floats, Floats, Floats]

_TOLERANCE = 1e-6
_MOST_TRIES = 60
_CLOSE_ENOUGH = 1e-2  # In the logarithm of the deviance. The tangent then goes the rest of the way.
_NO_EVENTS = 2.15  # With no events, the mid-p 95% limit has a deviance this far above chi-square's.
_BOUNDLESS = 30.0


@kernel
def _with_point(
    chain: Chain, risk: Floats, ends: RowEnds, at: int, time: float, upper: bool, points: int
) -> tuple[Chain, Floats]:
    """The chain with a new point `at`, which the constrained maximum can need, and the further row last.

    For an `upper` limit the point is just before `time`, and otherwise just after it.
    """
    first, last, starts, weight, entry, odds = chain
    rows, most = len(risk), 2 * len(first) + 1
    new_first, new_last, new_starts = (
        np.empty(most, np.int32),
        np.empty(most, np.int32),
        np.zeros(most + 1, np.int64),
    )
    new_weight, new_risk = np.zeros(rows + 1), np.ones(rows + 1)
    new_entry, spans, to = np.zeros(rows + 1 if len(entry) else 0, np.int32), 0, 0
    for span in range(len(first)):
        borders = first[span] == at if upper else last[span] == at - 1
        for gaining in range(1 + borders):
            for row in range(starts[span], starts[span + 1]):
                gains = borders and (ends[0][row] <= time if upper else ends[1][row] > time)
                if gains == gaining:
                    new_weight[to], new_risk[to] = weight[row], risk[row - starts[0]]
                    if len(entry):
                        new_entry[to] = entry[row] + (
                            entry[row] > at or (entry[row] == at and ends[2][row] > time)
                        )
                    to += 1
            if to > new_starts[spans]:
                new_first[spans] = first[span] + (first[span] >= at) - (gaining if upper else 0)
                new_last[spans] = last[span] + (last[span] >= at) + (0 if upper else gaining)
                spans += 1
                new_starts[spans] = to
    new_first[spans], new_last[spans], new_starts[spans + 1] = (
        0 if upper else at,
        at if upper else points,
        rows + 1,
    )
    grown = new_first[: spans + 1], new_last[: spans + 1], new_starts[: spans + 2]
    return (grown[0], grown[1], grown[2], new_weight, new_entry, odds), new_risk


@kernel
def _support(jump: Floats) -> int:
    count = 0
    for point in range(len(jump)):
        count += jump[point] > 0.0
    return count


@kernel
def _limit(
    chain: Chain,
    risk: Floats,
    jump: Floats,
    best: float,
    critical: float,
    effect: float,
    upper: bool,
    cancel: Bools,
) -> tuple[float, float]:
    """The cumulative hazard at which the deviance over the design `effect` is `critical`.

    Also returns how far the hazard would move, at its pace there, as the root deviance went from 0 to that.

    Each jump that the constraint removes there is a parameter lost, and adds its expected 1 to `critical`.
    """
    weight, reach = chain[3], np.int64(chain[1][-1]) + 1 if upper else np.int64(chain[0][-1])
    subjects, hazard = total(weight), total(jump[:reach])
    odds = 1.0 / max(math.expm1(min(hazard, _BOUNDLESS)), 1.0 / subjects)
    guess = 0.5 * math.log(critical * effect * (1.0 + subjects * (1.0 / odds if upper else odds)))
    fitted, counted, unseen = _support(jump), False, 0.0
    if upper and hazard == 0.0:
        unseen = _NO_EVENTS
        jump[reach - 1] = 1.0 / subjects
    low, high, earlier, earlier_miss = -math.inf, math.inf, math.nan, math.nan
    for _ in range(_MOST_TRIES):
        weight[-1] = math.exp(guess)
        slopes, error = maximise_baseline(chain, risk, _TOLERANCE, cancel, jump)
        hazard = total(jump[:reach])
        own = math.log(-math.expm1(-hazard)) if upper else -hazard
        deviance = 2.0 * (best - slopes[0] + weight[-1] * own) / effect
        if not error < 1e3 * _TOLERANCE or cancel[0]:
            break
        if deviance < critical and (hazard > _BOUNDLESS if upper else hazard == 0.0):
            return math.inf if upper else 0.0, 0.0
        miss = math.log(max(deviance, 1e-9) / critical)
        if not counted and (abs(miss) < _CLOSE_ENOUGH or high - low < 1e-6):
            counted, more = True, unseen + max(fitted - _support(jump), 0)
            shift = math.log1p(more / critical)
            critical, miss, earlier_miss = critical + more, miss - shift, earlier_miss - shift
            high = math.inf if more else high
        low, high = (guess, high) if miss < 0.0 else (low, guess)
        if abs(miss) < _CLOSE_ENOUGH or high - low < 1e-6:
            slope = (weight[-1] / math.expm1(hazard) if upper else -weight[-1]) / effect
            return max(hazard + 0.5 * (critical - deviance) / slope, 0.0), critical / abs(slope)
        guess, earlier, earlier_miss = next_guess(guess, miss, earlier, earlier_miss, low, high), guess, miss
    return math.nan, math.nan


@kernel
def hazard_limits(
    start: int,
    stop: int,
    cancel: Bools,
    chains: Longs,
    passed: Longs,
    times: Floats,
    critical: Floats,
    effect: Floats,
    upper: bool,
    layout: Layout,
    state: State,
    ends: RowEnds,
    hazard: Floats,
    margin: Floats,
) -> None:
    """Task t is in the chain `chains[t]`, of whose points `passed[t]` count as before `times[t]`."""
    for task in range(start, stop):
        if cancel[0]:
            return
        number, at = chains[task], passed[task]
        fitted = state[2][layout[0][number] : layout[0][number + 1]]
        chain, risk = open_chain(layout, number, state[0][number])
        jump = np.zeros(len(fitted) + 1)
        for point in range(len(fitted)):
            jump[point + (point >= at)] = fitted[point]
        jump[-1] = 1.0
        best = differentiate(chain, risk, fitted)[0]
        grown, risk = _with_point(chain, risk, ends, at, times[task], upper, len(fitted))
        hazard[task], margin[task] = _limit(
            grown, risk, jump, best, critical[task], effect[task], upper, cancel
        )
