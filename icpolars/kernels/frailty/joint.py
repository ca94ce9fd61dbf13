"""The likelihood of an event and a Poisson count of visits that share one normal frailty."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.frailty.moments import EXACT, INTERVAL
from icpolars.kernels.frailty.parametric import Hazards
from icpolars.kernels.frailty.quadrature import MOST_NODES, integrate
from icpolars.kernels.matrices import Floats2D, Floats3D, Longs2D
from icpolars.kernels.types import Bools, Floats, Ints, Longs

# For each subject: its weight, with its sign; its kind; its visits; their log rate; and its exposure.
Visits = tuple[Floats, Ints, Floats, Floats, Floats]
# What a subject's likelihood depends on: `before`, log `within`, the log rate, and z's two multipliers.
_BEFORE, _WITHIN, _RATE, _SPREAD, _SIGMA = 0, 1, 2, 3, 4


@kernel
def _subject(
    own: tuple[int, float, float, float, float],
    spread: float,
    sigma: float,
    nodes: Floats2D,
    slopes: Floats,
    sums: Floats2D,
) -> float:
    """The log integral. `sums` gets its Hessian in the first five rows, and its gradient in the sixth."""
    kind, before, within, count, mean = own
    exact, events, score = 1.0 * (kind == EXACT), np.full(2 * (kind == INTERVAL), within), sums[6]
    events[1:] = 1.0
    integrand = False, sigma, before, exact, spread, count, mean
    value, used = integrate(integrand, events[:1], events[1:], nodes, slopes)
    sums.fill(0.0)
    for node in range(used):
        z, w, mass = nodes[0, node], nodes[1, node], nodes[2, node]
        slope, expected = slopes[node] if kind == INTERVAL else exact, mean * math.exp(spread * z)
        bend = slope * (1.0 - within * w - slope) if kind == INTERVAL else 0.0
        score[_BEFORE], score[_WITHIN], score[_RATE] = -w, slope, count - expected
        score[_SPREAD], score[_SIGMA] = z * (count - expected), z * (slope - before * w)
        for one in range(5):
            sums[5, one] += mass * score[one]
            for other in range(one + 1):
                sums[one, other] += mass * score[one] * score[other]
        sums[_WITHIN, _WITHIN] += mass * bend
        sums[_RATE, _RATE] -= mass * expected
        sums[_SPREAD, _RATE] -= mass * z * expected
        sums[_SPREAD, _SPREAD] -= mass * z * z * expected
        sums[_SIGMA, _BEFORE] -= mass * z * w
        sums[_SIGMA, _WITHIN] += mass * z * bend
        sums[_SIGMA, _SIGMA] += mass * z * z * (bend - before * w)
    for one in range(5):
        for other in range(one + 1):
            sums[one, other] = sums[other, one] = sums[one, other] - sums[5, one] * sums[5, other]
    return value - 0.5 * math.log(2.0 * math.pi) + (math.log(within) if kind == EXACT else 0.0)


@kernel
def joint_studies(
    start: int,
    stop: int,
    cancel: Bools,
    places: Longs,
    theta: Floats2D,
    hazards: Hazards,
    visits: Visits,
    slots: Longs2D,
    width: int,
    loglik: Floats,
    gradient: Floats2D,
    information: Floats3D,
) -> None:
    """As `parametric_studies`, with each task's subjects from one of the `places` to the next.

    After the event's, a stratum's `slots` have the visits' coefficients and intercept, then their
    multiplier of z and the event's.
    """
    (before, within, d_before, d_within, stratum), (weight, kind, count, rate, exposure) = hazards, visits
    size, event = slots.shape[1], d_before.shape[1]
    nodes, slopes, sums = np.empty((3, MOST_NODES)), np.empty(MOST_NODES + 1), np.empty((7, 5))
    chain, pushed = np.zeros((size, 5)), np.empty(5)
    chain[size - 3, _RATE] = chain[size - 2, _SPREAD] = chain[size - 1, _SIGMA] = 1.0
    for task in range(start, stop):
        for row in range(places[task], places[task + 1]):
            if cancel[0]:
                return
            own = (
                np.int64(kind[row]),
                before[row],
                within[row],
                count[row],
                exposure[row] * math.exp(rate[row]),
            )
            value = _subject(own, theta[task, -2], theta[task, -1], nodes, slopes, sums)  # type: ignore[arg-type]
            loglik[task] += weight[row] * (value + count[row] * rate[row])
            at, by_before, by_within = slots[stratum[row]], sums[5, _BEFORE], sums[5, _WITHIN]
            for place in range(event):
                chain[place, _BEFORE], chain[place, _WITHIN] = d_before[row, place], d_within[row, place]
            for place in range(width):
                chain[event + place, _RATE] = d_within[row, place]
            for one in range(size):
                for part in range(5):
                    gradient[task, at[one]] += weight[row] * sums[5, part] * chain[one, part]
                    pushed[part] = 0.0
                    for other in range(5):
                        pushed[part] += sums[part, other] * chain[one, other]
                for other in range(one + 1):
                    total = 0.0
                    for part in range(5):
                        total += pushed[part] * chain[other, part]
                    if other < width:
                        total += by_before * chain[other, _WITHIN] * chain[one, _BEFORE]
                    else:
                        total -= by_within * chain[other, _WITHIN] * chain[one, _WITHIN]
                    information[task, at[one], at[other]] -= weight[row] * total
                    if other < one:
                        information[task, at[other], at[one]] -= weight[row] * total
            before[row], within[row] = weight[row] * by_before, weight[row] * by_within
