"""Survival, quantiles and areas of a curve, each as (reported, least, most) over the places of its mass.

A curve is a table of steps, a row for each interval with mass. Its `OPENING` is its lower end, moved
down by just over float rounding if that end is closed.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.types import Floats, Longs

OPENING, LOWER, UPPER, BEFORE, AFTER = range(5)  # The last two are survival on either side.
RIGHT, LINEAR, LEFT = range(3)
SURVIVAL, QUANTILE, AREA = range(3)
# The rows of a ramp: the integral of a step weight, at the end of each piece. The last end is tau.
CUT, SLOPE, LEVEL = range(3)
TIE = 1e-9  # Survival this near to a quantile's level has reached it.

Reading = tuple[float, float, float]
# What to read, `within`, where each group's values start, the times or probabilities, and the ramp.
Questions = tuple[int, int, Longs, Floats, Floats2D]


@kernel
def steps_passed(steps: Floats, time: float) -> int:
    """How many steps end by `time`."""
    low, high, time = 0, len(steps), time + ROUNDING * abs(time)
    while low < high:
        middle = (low + high) // 2
        if steps[middle, UPPER] <= time:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def survival_at(steps: Floats, within: int, time: float) -> Reading:
    step = steps_passed(steps, time)
    if step == len(steps):
        return 0.0, 0.0, 0.0
    most, least, lower, upper = (
        steps[step, BEFORE],
        steps[step, AFTER],
        steps[step, LOWER],
        steps[step, UPPER],
    )
    if steps[step, OPENING] >= time - ROUNDING * abs(time):
        return most, most, most
    if within == RIGHT or (within == LINEAR and upper == math.inf):
        return most, least, most
    if within == LEFT or lower == -math.inf or lower == upper:
        return least, least, most
    share = max((0.5 * time - 0.5 * lower) / (0.5 * upper - 0.5 * lower), 0.0)
    return most - share * (most - least), least, most


@kernel
def _quantile(steps: Floats, within: int, probability: float) -> Reading:
    """The first time at which survival is down to 1 - `probability`; inf if that is not reached."""
    low, high, level = 0, len(steps) - 1, 1.0 - probability
    while low < high:
        middle = (low + high) // 2
        if steps[middle, AFTER] > level + TIE:
            low = middle + 1
        else:
            high = middle
    lower, upper = steps[low, LOWER], steps[low, UPPER]
    if within == RIGHT or upper == math.inf or lower == upper:
        return upper, lower, upper
    if within == LEFT or lower == -math.inf:
        return lower, lower, upper
    share = min(max((steps[low, BEFORE] - level) / (steps[low, BEFORE] - steps[low, AFTER]), 0.0), 1.0)
    return (1.0 - share) * lower + share * upper, lower, upper


@kernel
def _level(ramp: Floats, piece: int, time: float) -> float:
    if piece == ramp.shape[1]:
        return float(ramp[LEVEL, piece - 1])
    slope = ramp[SLOPE, piece]
    return float(ramp[LEVEL, piece] + (slope * time - slope * ramp[CUT, piece] if slope > 0.0 else 0.0))


@kernel
def _area(steps: Floats, within: int, ramp: Floats) -> Reading:
    """The integral of weight times survival, which is the mean of the ramp at the event time."""
    spread = least = most = 0.0
    piece, pieces = 0, ramp.shape[1]
    for step in range(len(steps)):
        lower, upper, mass = steps[step, LOWER], steps[step, UPPER], steps[step, BEFORE] - steps[step, AFTER]
        while piece < pieces and ramp[CUT, piece] < lower:
            piece += 1
        low = level = _level(ramp, piece, lower)
        mean, time, width = 0.0, lower, 0.5 * upper - 0.5 * lower
        while True:
            end = min(ramp[CUT, piece], upper) if piece < pieces else upper
            high = _level(ramp, piece, end)
            mean += (0.5 * end - 0.5 * time) / width * (0.5 * level + 0.5 * high)
            if end >= upper:
                break
            piece, time, level = piece + 1, end, high
        if not 0.0 < width < math.inf:
            mean = low if lower == -math.inf else high
        if mass > 0.0:
            spread, least, most = spread + mass * mean, least + mass * low, most + mass * high
    return most if within == RIGHT else least if within == LEFT else spread, least, most


@kernel
def answer(steps: Floats, questions: Questions, group: int, column: int, answers: Floats) -> None:
    """Write the readings for one group's questions to `answers[:, question, column]`."""
    kind, within, offsets, values, ramp = questions
    for question in range(offsets[group], offsets[group + 1]):
        if kind == SURVIVAL:
            reading = survival_at(steps, within, values[question])
        elif kind == QUANTILE:
            reading = _quantile(steps, within, values[question])
        else:
            reading = _area(steps, within, ramp)
        answers[0, question, column], answers[1, question, column], answers[2, question, column] = reading


@kernel
def answer_all(offsets: Longs, steps: Floats2D, questions: Questions) -> Floats:
    answers = np.empty((3, len(questions[3]), 1))
    for group in range(len(offsets) - 1):
        answer(steps[offsets[group] : offsets[group + 1]], questions, group, int(np.int64(0)), answers)
    return answers
