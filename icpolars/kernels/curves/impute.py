"""Kaplan-Meier curves of data whose finite intervals are imputed from the NPMLE (Sun, 2001)."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.curves.read import AFTER, BEFORE, UPPER, Questions, answer
from icpolars.kernels.curves.refit import FIRST, LAST, Sample, group_of
from icpolars.kernels.matrices import Floats2D, Floats3D
from icpolars.kernels.numerics.random import multinomial, open_stream, uniform
from icpolars.kernels.types import Bools, Floats, Longs, Words


@kernel
def _scatter_events(stream: Words, steps: Floats, begin: int, end: int, count: int, events: Floats) -> None:
    """Add `count` events to steps `begin` to `end`, inclusive, in proportion to their masses."""
    if count > 4 * (end - begin):
        mass, drawn = np.empty(end - begin + 1), np.empty(end - begin + 1)
        for step in range(begin, end + 1):
            mass[step - begin] = steps[step, BEFORE] - steps[step, AFTER]
        multinomial(stream, count, mass, drawn)
        for step in range(begin, end + 1):
            events[step] += drawn[step - begin]
        return
    for _ in range(count):
        level = steps[end, AFTER] + uniform(stream) * (steps[begin, BEFORE] - steps[end, AFTER])
        low, high = begin, end
        while low < high:
            middle = (low + high) // 2
            if steps[middle, AFTER] > level:
                low = middle + 1
            else:
                high = middle
        events[low] += 1.0


@kernel
def impute(
    start: int,
    stop: int,
    cancel: Bools,
    groups: Longs,
    done: int,
    questions: Questions,
    answers: Floats3D,
    failed: Bools,
    sample: Sample,
    keys: Words,
    step_offsets: Longs,
    all_steps: Floats2D,
) -> None:
    """The tasks are as in `bootstrap`. None can fail."""
    batch = answers.shape[2]
    for task in range(start, stop):
        if cancel[0]:
            return
        group, column = groups[task // batch], task % batch
        places, ends, weight, mass = group_of(sample, group)
        steps, stream = (
            all_steps[step_offsets[group] : step_offsets[group + 1]],
            open_stream(keys[group], done + column),
        )
        before = np.zeros(len(mass) + 1, np.int64)
        for point in range(len(mass)):
            before[point + 1] = before[point] + (mass[point] > 0.0)
        events, censored, at_risk = np.zeros(len(steps)), np.zeros(len(steps)), 0.0
        for row in range(len(weight)):
            begin, end = before[places[row, FIRST]], before[places[row, LAST] + 1] - 1
            at_risk += weight[row]
            if ends[row, UPPER] == math.inf:
                censored[begin] += weight[row]
            elif begin == end:
                events[begin] += weight[row]
            else:
                _scatter_events(stream, steps, begin, end, int(weight[row]), events)
        imputed, surviving = steps.copy(), 1.0
        for step in range(len(steps)):
            at_risk -= censored[step]
            imputed[step, BEFORE] = surviving
            surviving *= 1.0 - events[step] / max(at_risk, 1.0) if step < len(steps) - 1 else 0.0
            imputed[step, AFTER] = surviving
            at_risk -= events[step]
        answer(imputed, questions, group, column, answers)
