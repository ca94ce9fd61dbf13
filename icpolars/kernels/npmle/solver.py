"""The NPMLE by Newton steps on a support that grows and shrinks."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.npmle.direct import approach
from icpolars.kernels.npmle.likelihood import (
    derivatives,
    gather,
    in_bands,
    kkt_error,
    log_likelihood,
    normalise,
    restrict,
    scatter,
)
from icpolars.kernels.npmle.newton_step import evaluate, newton_step
from icpolars.kernels.npmle.starting_masses import (
    current_status_masses,
    is_current_status,
    mend_start,
    sparse_start,
)
from icpolars.kernels.numerics.memory import empty_floats, empty_ints
from icpolars.kernels.numerics.sums import total
from icpolars.kernels.types import Bools, Floats, Ints, Longs

_MOST_STEPS_ON_A_SUPPORT = 6
_ROUNDING_LEVEL = 1e-15
_MOST_ROWS_POLISHED = 100_000
_SHORT_STEP = 0.1
_LONG_RUN, _LANES = 8, 4
_ROUGH, _ACCURATE, _ONE_BY_ONE = range(3)  # How much care a Newton step takes.
_MOST_ROUGH_ITERATIONS = 25


@kernel
def _candidates(mass: Floats, derivative: Floats, threshold: float, best_only: bool) -> Bools:
    """The support, with the steepest point above `threshold` in each of its gaps, or in all."""
    kept = np.zeros(len(mass), np.bool_)
    best, steepest = -1, threshold
    for point in range(len(mass)):
        if mass[point] > 0.0:
            kept[point] = True
            if best >= 0 and not best_only:
                kept[best] = True
                best, steepest = -1, threshold
        elif derivative[point] > steepest:
            best, steepest = point, derivative[point]
    if best >= 0:
        kept[best] = True
    return kept


@kernel
def _least_on_support(mass: Floats, derivative: Floats) -> float:
    least = math.inf
    for point in range(len(mass)):
        if mass[point] > 0.0:
            least = min(least, derivative[point])
    return least


@kernel
def _has_zero(mass: Floats) -> bool:
    zeros = 0
    for point in range(len(mass)):
        zeros += mass[point] == 0.0
    return zeros > 0


@kernel
def _interleaved(first: Ints, last: Ints, weight: Floats) -> tuple[Ints, Ints, Floats]:
    """The rows with neighbours set apart. In a run with one `first`, each addition waits for the last."""
    rows, row = len(first), 0
    new_first, new_last, new_weight = empty_ints(rows), empty_ints(rows), empty_floats(rows)
    for lane in range(_LANES):
        for to in range(lane, rows, _LANES):
            new_first[to], new_last[to], new_weight[to] = first[row], last[row], weight[row]
            row += 1
    return new_first, new_last, new_weight


@kernel
def _improve(first: Ints, last: Ints, weight: Floats, goal: float, care: int, mass: Floats) -> bool:
    """Take Newton steps until the Kuhn-Tucker error is down to `goal`. Returns whether any was taken."""
    subjects, moved = total(weight), False
    conductance, derivative = empty_floats(len(first)), empty_floats(len(mass) + 1)
    for _ in range(_MOST_STEPS_ON_A_SUPPORT):
        evaluate(first, last, weight, 0.0, mass, conductance, derivative)
        error = kkt_error(derivative[:-1], subjects)
        if moved and error <= goal:
            break
        accuracy = min(max(error, 1e-5, 0.01 * goal / error), 0.03) if care == _ROUGH else 1e-12
        step = newton_step(first, last, weight, conductance, derivative, accuracy, care == _ONE_BY_ONE, mass)
        moved |= step > 0.0
        if step == 0.0 and care == _ONE_BY_ONE:
            break
        # A rough solve neglects rows of small weight, and a short step is the sign of it.
        if step < _SHORT_STEP ** (care + 1):
            care = min(care + 1, _ONE_BY_ONE)
    return moved


@kernel
def _drop_dust(first: Ints, last: Ints, weight: Floats, tol: float, error: float, mass: Floats) -> float:
    """Zero masses that are below what `tol` resolves, if the certificate allows. Returns the error.

    They arise where a point has neither mass nor slack at the maximum, which ties make common.
    """
    swept, dusty = mass.copy(), False
    for point in range(len(mass)):
        if 0.0 < mass[point] < min(tol, 1e-9):
            swept[point], dusty = 0.0, True
    if not dusty:
        return error
    normalise(swept)
    swept_error = kkt_error(derivatives(first, last, weight, swept), total(weight))
    if swept_error > tol:
        return error
    for point in range(len(mass)):
        mass[point] = swept[point]
    return swept_error


@kernel
def maximise(
    first: Ints,
    last: Ints,
    weight: Floats,
    tol: float,
    max_iter: int,
    one_by_one: bool,
    cancel: Bools,
    mass: Floats,
) -> tuple[int, float]:
    """Take `mass`, which gives every row some, to the NPMLE. Returns the iterations and the error.

    An iteration checks all points, then works on the support and a few candidates, over which the
    rows merge. `one_by_one` adds and drops single points.
    """
    subjects, iterations, previous = total(weight), 0, math.inf
    # Convergence is quadratic, so one step past `tol` buys the digits that ties in an exact test need.
    target = 1e-4 * tol if len(first) <= _MOST_ROWS_POLISHED else tol
    if not one_by_one:
        iterations = approach(first, last, weight, target, max_iter, mass)
    while True:
        derivative = derivatives(first, last, weight, mass)
        error = kkt_error(derivative, subjects)
        settled = error <= target and _least_on_support(mass, derivative) >= subjects * (1.0 - 10.0 * target)
        if settled or max(error, previous) <= tol or iterations >= max_iter or cancel[0]:
            break
        kept = _candidates(mass, derivative, subjects * (1.0 + 1e-4 * min(tol, error)), one_by_one)
        few_first, few_last, few_weight, points = restrict(first, last, weight, kept)
        if len(few_first) > _LONG_RUN * len(points):
            few_first, few_last, few_weight = _interleaved(few_first, few_last, few_weight)
        few_mass = gather(mass, points)
        # While the support still grows, its own maximum is not worth reaching.
        growing = _has_zero(few_mass)
        goal = max(min(0.1, 10.0 * error) * error if growing else 0.0, target, _ROUNDING_LEVEL)
        care = _ONE_BY_ONE if one_by_one else min(iterations // _MOST_ROUGH_ITERATIONS, _ONE_BY_ONE)
        if not _improve(few_first, few_last, few_weight, goal, care, few_mass):
            break
        scatter(few_mass, points, mass)
        iterations, previous = iterations + 1, error
    return iterations, _drop_dust(first, last, weight, tol, error, mass) if error <= tol else error


@kernel
def start_masses(first: Ints, last: Ints, weight: Floats, shortcut: bool, mass: Floats) -> None:
    """Mend the given `mass`, or if it is all 0 fill it; with `shortcut`, by a closed form if one exists."""
    if total(mass) > 0.0:
        mend_start(first, last, weight, mass)
        return
    if shortcut and is_current_status(first, last, len(mass)):
        start = current_status_masses(first, last, weight, len(mass))
    else:
        start = sparse_start(first, last, weight, len(mass))
    for point in range(len(mass)):
        mass[point] = start[point]


@kernel
def fit_by_newton(
    start: int,
    stop: int,
    cancel: Bools,
    rows: tuple[Longs, Ints, Ints, Floats],
    offsets: Longs,
    tol: float,
    max_iter: int,
    one_by_one: bool,
    mass: Floats,
    iterations: Longs,
    errors: Floats,
) -> None:
    """Fit groups `start` to `stop`. `mass` comes in as the starting values, or zeros for none."""
    row_offsets, first, last, weight = rows
    for group in range(start, stop):
        own = slice(row_offsets[group], row_offsets[group + 1])
        own_mass = mass[offsets[group] : offsets[group + 1]]
        start_masses(first[own], last[own], weight[own], not one_by_one, own_mass)
        own_first, own_last, own_weight = in_bands(first[own], last[own], weight[own], len(own_mass))
        iterations[group], errors[group] = maximise(
            own_first, own_last, own_weight, tol, max_iter, one_by_one, cancel, own_mass
        )


@kernel
def log_likelihoods(rows: tuple[Longs, Ints, Ints, Floats], offsets: Longs, mass: Floats) -> Floats:
    row_offsets, first, last, weight = rows
    result = empty_floats(len(offsets) - 1)
    for group in range(len(result)):
        own = slice(row_offsets[group], row_offsets[group + 1])
        result[group] = log_likelihood(
            first[own], last[own], weight[own], mass[offsets[group] : offsets[group + 1]]
        )
    return result


@kernel
def survival_after(offsets: Longs, mass: Floats) -> Floats:
    """The mass beyond each point in its group, summed from the right so small tails keep their digits."""
    survival = empty_floats(len(mass))
    for group in range(len(offsets) - 1):
        beyond = 0.0
        for point in range(offsets[group + 1] - 1, offsets[group] - 1, -1):
            survival[point] = beyond
            beyond += mass[point]
        for point in range(offsets[group], offsets[group + 1]):
            survival[point] /= beyond
    return survival


@kernel
def on_support(rows: tuple[Longs, Ints, Ints, Floats], offsets: Longs, before: Longs) -> tuple[Ints, Ints]:
    """Each row's first and last among its group's points with mass, which `before` counts."""
    row_offsets, first, last, _ = rows
    new_first, new_last = empty_ints(len(first)), empty_ints(len(first))
    for group in range(len(offsets) - 1):
        own = before[offsets[group] :]
        for row in range(np.uint64(row_offsets[group]), np.uint64(row_offsets[group + 1])):
            new_first[row] = own[np.uint32(first[row])] - own[0]
            new_last[row] = own[np.uint32(last[row] + 1)] - own[0] - 1
    return new_first, new_last
