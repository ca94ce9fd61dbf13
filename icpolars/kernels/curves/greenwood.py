"""Greenwood's standard errors. Where an event's step is not known, expected counts stand in."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.curves.read import (
    AFTER,
    BEFORE,
    LEFT,
    LOWER,
    RIGHT,
    SURVIVAL,
    UPPER,
    Questions,
    steps_passed,
    survival_at,
)
from icpolars.kernels.curves.refit import FIRST, LAST, Sample, group_of
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.npmle.likelihood import prefix_sums, span_sum
from icpolars.kernels.types import Floats, Ints, Longs


@kernel
def _terms(places: Ints, ends: Floats, weight: Floats, mass: Floats, steps: Floats) -> Floats:
    """d / (n (n - d)) for each step, where d / n is its hazard; 0 where the curve falls to 0."""
    sums, pull = prefix_sums(mass), np.zeros(len(mass) + 1)
    for row in range(len(weight)):
        chance = span_sum(sums, places[row, FIRST], places[row, LAST])
        if ends[row, UPPER] < math.inf and chance > 0.0:
            pull[places[row, FIRST]] += weight[row] / chance
            pull[places[row, LAST] + 1] -= weight[row] / chance
    terms, step, events_per_mass = np.zeros(len(steps)), 0, 0.0
    for point in range(len(mass)):
        events_per_mass += pull[point]
        if mass[point] > 0.0:
            if steps[step, AFTER] > 0.0 and events_per_mass > 0.0:
                terms[step] = mass[point] / (events_per_mass * steps[step, BEFORE] * steps[step, AFTER])
            step += 1
    return terms


@kernel
def _area_error(steps: Floats, terms: Floats, within: int, tau: float) -> float:
    """The root of the sum of each term times the squared area from its step to `tau`."""
    error, area, later = 0.0, 0.0, tau
    for step in range(len(steps) - 1, -1, -1):
        lower, upper = min(steps[step, LOWER], tau), min(steps[step, UPPER], tau)
        time = upper if within == RIGHT else lower if within == LEFT else 0.5 * lower + 0.5 * upper
        area, later = area + steps[step, AFTER] * (later - time), time
        error = math.hypot(error, area * math.sqrt(terms[step]))
    return error


@kernel
def greenwood_errors(
    sample: Sample, step_offsets: Longs, all_steps: Floats2D, questions: Questions
) -> Floats:
    """The standard error of each survival, or of each area up to the question's value."""
    kind, within, offsets, values, _ = questions
    errors = np.empty(len(values))
    for group in range(len(offsets) - 1):
        if offsets[group] == offsets[group + 1]:
            continue
        places, ends, weight, mass = group_of(sample, group)
        steps = all_steps[step_offsets[group] : step_offsets[group + 1]]
        terms = _terms(places, ends, weight, mass, steps)
        sums = prefix_sums(terms)
        for question in range(offsets[group], offsets[group + 1]):
            if kind != SURVIVAL:
                errors[question] = _area_error(steps, terms, within, values[question])
                continue
            survival, least, most = survival_at(steps, within, values[question])
            step = min(steps_passed(steps, values[question]), len(steps) - 1)
            share = (most - survival) / (most - least) if least < most else 0.0
            before, after = most * math.sqrt(sums[step, 0]), least * math.sqrt(sums[step + 1, 0])
            errors[question] = before + share * (after - before)
    return errors
