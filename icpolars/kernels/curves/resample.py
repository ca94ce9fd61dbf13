"""Bootstrap and permutation resamples of curves.

Task i is column `i % batch` of group `groups[i // batch]`, `batch` being the last length of `answers`.
Its resample has the number `done` + column. A fit that does not converge is marked in `failed[i]`.
"""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.curves.draws import draw_with_replacement, draw_without_replacement, rows_of_subjects
from icpolars.kernels.curves.read import LOWER, UPPER, Questions, answer
from icpolars.kernels.curves.refit import FIRST, OPENS, Sample, group_of, refit, steps_of
from icpolars.kernels.matrices import Floats3D
from icpolars.kernels.numerics.random import open_stream
from icpolars.kernels.numerics.sums import total
from icpolars.kernels.types import Bools, Floats, Ints, Longs, Words

_TOL = 1e-6  # The solvers go one step past their tolerance, which leaves about 1e-10.
_FAILURE = 1e-4


@kernel
def _start_for(places: Ints, ends: Floats, weight: Floats, drawn: Floats, mass: Floats) -> Floats:
    """`mass`, but at each exact time in proportion to how often it was drawn.

    Otherwise the mass of those not drawn would pass to their neighbours, and take many steps to remove.
    """
    if places.shape[1] > OPENS:
        return mass
    start, seen = np.zeros(len(mass)), np.zeros(len(mass))
    for row in range(len(weight)):
        at, exact = np.uint32(places[row, FIRST]), ends[row, LOWER] == ends[row, UPPER]
        start[at] += exact * drawn[row]
        seen[at] += exact * weight[row]
    for point in range(len(mass)):
        start[point] = mass[point] * (start[point] / seen[point] if seen[point] > 0.0 else 1.0)
    return start if total(start) > 0.0 else mass


@kernel
def bootstrap(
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
    truncated: bool | None,
    sampling: Floats,
) -> None:
    """Draw subjects with replacement. `sampling` has each row's sampling weight, or is empty for none."""
    batch, rows, subjects = answers.shape[2], np.empty(0, np.int32), 0
    for task in range(start, stop):
        if cancel[0]:
            return
        group, column = groups[task // batch], task % batch
        places, ends, weight, mass = group_of(sample, group)
        if task == start or column == 0:
            subjects = int(total(weight))
            rows = rows_of_subjects(weight, subjects)
        drawn = draw_with_replacement(open_stream(keys[group], done + column), weight, subjects, rows)
        start_mass = _start_for(places, ends, weight, drawn, mass)
        for row in range(len(drawn) if len(sampling) else 0):
            drawn[row] *= sampling[sample[0][group] + row]
        fitted, error = refit(places, drawn, start_mass, truncated, _TOL, cancel)
        failed[task] = not error <= _FAILURE
        answer(steps_of(places, ends, drawn, fitted), questions, group, column, answers)


@kernel
def permute(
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
    sizes: Longs,
) -> None:
    """Split each pooled group at random, `sizes` to its first part. Answers are second minus first."""
    batch = answers.shape[2]
    for task in range(start, stop):
        if cancel[0]:
            return
        group, column = groups[task // batch], task % batch
        places, ends, weight, mass = group_of(sample, group)
        stream, question = open_stream(keys[group], done + column), questions[2][group]
        drawn = draw_without_replacement(stream, weight, int(total(weight)), sizes[group])
        difference = 0.0
        for _ in range(2):
            fitted, error = refit(places, drawn, mass, None, _TOL, cancel)
            failed[task] |= not error <= _FAILURE
            answer(steps_of(places, ends, drawn, fitted), questions, group, column, answers)
            difference = answers[0, question, column] - difference
            for row in range(len(weight)):
                drawn[row] = weight[row] - drawn[row]
        answers[0, question, column] = difference
