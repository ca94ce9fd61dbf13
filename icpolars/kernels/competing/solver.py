"""The NPMLE of competing causes, by Newton steps on a support that grows and shrinks."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.competing.newton_step import Sample, newton_step, point_sums, row_sums
from icpolars.kernels.compile import kernel
from icpolars.kernels.npmle.likelihood import gather, kkt_error, log_likelihood, quotients, restrict, scatter
from icpolars.kernels.numerics.sums import total
from icpolars.kernels.types import Bools, Floats, Ints, Longs

# Where each group's rows and points start, then a `Sample` of all groups, counted from 0 within each.
Samples = tuple[Longs, Longs, Ints, Ints, Floats, Ints, Ints]
_MOST_ITERATIONS = 500
_FIRST_EM_STEPS = 8
_SHORT_STEP = 0.1
_POLISHED = 1e-12


@kernel
def sample_of(samples: Samples, group: int) -> Sample:
    row_offsets, offsets, first, last, weight, layout, cause = samples
    rows, begin, end = slice(row_offsets[group], row_offsets[group + 1]), offsets[group], offsets[group + 1]
    return first[rows], last[rows], weight[rows], layout[2 * begin : 2 * end], cause[begin:end]


@kernel
def _derivatives(sample: Sample, mass: Floats) -> Floats:
    return point_sums(sample, quotients(sample[2], row_sums(sample, mass)))


@kernel
def _em_step(sample: Sample, mass: Floats) -> None:
    """It leaves masses that add up to 1."""
    derivative, whole = _derivatives(sample, mass), 0.0
    for point in range(len(mass)):
        mass[point] *= max(derivative[point], 0.0)
        whole += mass[point]
    for point in range(len(mass)):
        mass[point] /= whole


@kernel
def _candidates(cause: Ints, mass: Floats, derivative: Floats, threshold: float) -> Bools:
    """The support, with the steepest point above `threshold` in each gap of each cause."""
    kept = np.zeros(len(mass), np.bool_)
    best, steepest = -1, threshold
    for point in range(len(mass)):
        kept[point] = mass[point] > 0.0
        if not kept[point] and derivative[point] > steepest:
            best, steepest = point, derivative[point]
        if best >= 0 and (kept[point] or point + 1 == len(mass) or cause[point + 1] != cause[point]):
            kept[best] = True
            best, steepest = -1, threshold
    return kept


@kernel
def _restricted(sample: Sample, kept: Bools) -> tuple[Sample, Ints]:
    """The sample in terms of the kept points alone, and those points."""
    first, last, weight, layout, cause = sample
    listed = np.empty(len(layout), np.bool_)
    for place in range(len(layout)):
        listed[place] = kept[layout[place]]
    first, last, weight, places = restrict(first, last, weight, listed)
    number, few_cause, count = np.empty(len(kept), np.int32), np.empty(len(places), np.int32), 0
    for point in range(len(kept)):
        if kept[point]:
            number[point], few_cause[count] = count, cause[point]
            count += 1
    few_layout = np.empty(len(places), np.int32)
    for place in range(len(places)):
        few_layout[place] = number[layout[places[place]]]
    return (first, last, weight, few_layout, few_cause[:count]), places[:count]


@kernel
def maximise(sample: Sample, tol: float, cancel: Bools, mass: Floats) -> tuple[int, float]:
    """Take `mass`, which gives every row some, to the NPMLE. Returns the iterations and the error."""
    subjects, iterations, careful, previous = total(sample[2]), 0, False, math.inf
    while True:
        derivative = _derivatives(sample, mass)
        error = kkt_error(derivative, subjects)
        at_rounding = max(error, previous) <= 1e3 * _POLISHED
        if not tol < error < math.inf or at_rounding or iterations >= _MOST_ITERATIONS or cancel[0]:
            return iterations, error
        few, points = _restricted(
            sample, _candidates(sample[4], mass, derivative, subjects * (1.0 + 0.1 * tol))
        )
        few_mass = gather(mass, points)
        accuracy = 1e-7 if careful else min(max(error, 1e-4), 0.03)
        step = newton_step(few, accuracy, careful, few_mass)
        _em_step(few, few_mass)
        scatter(few_mass, points, mass)
        iterations, careful, previous = iterations + 1, step < _SHORT_STEP, error


@kernel
def _start(sample: Sample, mass: Floats) -> None:
    """Mass on few points, with one in every row, improved by EM."""
    first, last, _, layout, _ = sample
    kept, latest = np.zeros(len(mass), np.bool_), len(layout)
    for row in range(len(first) - 1, -1, -1):
        if last[row] < latest:
            latest = first[row]
            kept[layout[latest]] = True
    few, points = _restricted(sample, kept)
    few_mass = np.ones(len(points))
    for _ in range(_FIRST_EM_STEPS):
        _em_step(few, few_mass)
    scatter(few_mass, points, mass)


@kernel
def fit_incidences(
    start: int,
    stop: int,
    cancel: Bools,
    samples: Samples,
    mass: Floats,
    slack: Floats,
    loglik: Floats,
    iterations: Longs,
    errors: Floats,
) -> None:
    """Fit groups `start` to `stop`. `mass` comes in as zeros. `slack` is 1 - derivative / subjects."""
    offsets = samples[1]
    for group in range(start, stop):
        sample, own = sample_of(samples, group), mass[offsets[group] : offsets[group + 1]]
        _start(sample, own)
        iterations[group], errors[group] = maximise(sample, _POLISHED, cancel, own)
        loglik[group] = log_likelihood(sample[0], sample[1], sample[2], gather(own, sample[3]))
        derivative, subjects = _derivatives(sample, own), total(sample[2])
        for point in range(len(own)):
            slack[offsets[group] + point] = 1.0 - derivative[point] / subjects
