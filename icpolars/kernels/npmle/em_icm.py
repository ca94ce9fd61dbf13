"""The classical algorithms for the NPMLE: EM with polishing, ICM, both in turn, and `directions`."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.npmle.directions import exchange_vertices, project_gradient, search_simplex
from icpolars.kernels.npmle.likelihood import (
    climb,
    cover_sums,
    derivatives,
    kkt_error,
    normalise,
    quotients,
    span_sums,
)
from icpolars.kernels.npmle.solver import maximise
from icpolars.kernels.npmle.starting_masses import mend_start, sparse_start
from icpolars.kernels.numerics.isotonic import isotonic, masses_of
from icpolars.kernels.numerics.sums import total
from icpolars.kernels.types import Bools, Floats, Ints, Longs

EM, ICM, EMICM, VERTEX_EXCHANGE, INTRA_SIMPLEX, PROJECTED_GRADIENT = range(6)
_POLISH_EVERY = 25
_FIRST_POLISH_SHARE = 0.01
_DOUBTFUL_MASS = 1e-4


@kernel
def _em_step(derivative: Floats, mass: Floats) -> None:
    """Turnbull's (1976) self-consistency step."""
    for point in range(len(mass)):
        mass[point] *= max(derivative[point], 0.0)
    normalise(mass)


@kernel
def _icm_step(first: Ints, last: Ints, weight: Floats, derivative: Floats, mass: Floats) -> None:
    """A diagonal Newton step in cumulative mass, made monotone (Groeneboom and Wellner, 1992)."""
    probability = span_sums(first, last, mass)
    curvature = np.zeros(len(mass) + 1)
    for row in range(len(first)):
        bend = weight[row] / probability[row] ** 2
        curvature[first[row]] += bend
        curvature[last[row] + 1] += bend
    target, cumulative = np.empty(len(mass) - 1), 0.0
    for point in range(len(target)):
        cumulative += mass[point]
        target[point] = curvature[point + 1] * cumulative + derivative[point] - derivative[point + 1]
    change = masses_of(isotonic(target, curvature[1:-1]))
    for point in range(len(mass)):
        change[point] -= mass[point]
    climb(first, last, weight, probability, derivative, change, mass)


@kernel
def _polish(first: Ints, last: Ints, weight: Floats, derivative: Floats, bound: Floats, mass: Floats) -> None:
    """Set shrinking masses to 0, on trial, once they are under `bound` of the rows that hold them."""
    probability = span_sums(first, last, mass)
    bend = cover_sums(first, last, quotients(quotients(weight, probability), probability), len(mass))
    subjects, polished = total(weight), mass.copy()
    for point in range(len(mass)):
        if derivative[point] < subjects and mass[point] * bend[point] < bound[point] * derivative[point]:
            polished[point] = 0.0
    left_over = span_sums(first, last, polished)
    for row in range(len(first)):
        if left_over[row] < 0.5 * probability[row]:
            for point in range(first[row], last[row] + 1):
                polished[point] = mass[point]
    for point in range(len(mass)):
        mass[point] = polished[point]
    normalise(mass)


@kernel
def _restore(
    first: Ints, last: Ints, weight: Floats, derivative: Floats, bound: Floats, mass: Floats
) -> bool:
    """Give mass back to zeros that break the Kuhn-Tucker conditions more than the support does."""
    subjects, on_support = total(weight), 0.0
    for point in range(len(mass)):
        if mass[point] > 0.0:
            on_support = max(on_support, derivative[point] - subjects)
    change, wronged = np.zeros(len(mass)), 0
    for point in range(len(mass)):
        if derivative[point] - subjects > 2.0 * on_support and mass[point] == 0.0:
            change[point] = 1.0
            bound[point] *= 0.25  # Or the same point could be polished away for ever.
            wronged += 1
    if not wronged:
        return False
    for point in range(len(mass)):
        change[point] = 0.5 * (change[point] / wronged - mass[point])
    return climb(first, last, weight, span_sums(first, last, mass), derivative, change, mass) > 0.0


@kernel
def _has_doubtful_mass(mass: Floats) -> bool:
    """Whether a certified fit may still carry mass that belongs at 0. Only Newton steps can tell."""
    doubtful = False
    for point in range(len(mass)):
        doubtful |= 0.0 < mass[point] < _DOUBTFUL_MASS
    return doubtful


@kernel
def _iterate(
    first: Ints,
    last: Ints,
    weight: Floats,
    algorithm: int,
    tol: float,
    max_iter: int,
    cancel: Bools,
    mass: Floats,
) -> tuple[int, float]:
    subjects, iterations = total(weight), 0
    bound = np.full(len(mass), _FIRST_POLISH_SHARE)
    polished = False
    while True:
        derivative = derivatives(first, last, weight, mass)
        error = kkt_error(derivative, subjects)
        if iterations >= max_iter or cancel[0] or (error <= tol and (polished or algorithm != EM)):
            break
        iterations += 1
        if algorithm == EM and (error <= tol or iterations % _POLISH_EVERY == 0):
            # Gentleman and Geyer (1994). EM alone never reaches a zero, and never leaves one.
            polished = error <= tol or not _restore(first, last, weight, derivative, bound, mass)
            if polished:
                _polish(first, last, weight, derivative, bound, mass)
            continue
        polished = False
        if algorithm == VERTEX_EXCHANGE:
            exchange_vertices(first, last, weight, derivative, mass)
        elif algorithm == INTRA_SIMPLEX:
            search_simplex(first, last, weight, derivative, cancel, mass)
        elif algorithm == PROJECTED_GRADIENT:
            project_gradient(first, last, weight, derivative, mass)
        elif algorithm != EM:
            _icm_step(first, last, weight, derivative, mass)
        if algorithm == EMICM:
            derivative = derivatives(first, last, weight, mass)
        if algorithm in (EM, EMICM):
            _em_step(derivative, mass)
    if error <= tol <= _DOUBTFUL_MASS**2 and (algorithm > EMICM or _has_doubtful_mass(mass)):
        settled = mass.copy()
        # A literal False would compile `maximise` a second time.
        _, settled_error = maximise(first, last, weight, tol, max_iter, bool(0), cancel, settled)
        if settled_error <= tol:
            error = settled_error
            for point in range(len(mass)):
                mass[point] = settled[point]
    return iterations, error


@kernel
def fit_by_em_icm(
    start: int,
    stop: int,
    cancel: Bools,
    rows: tuple[Longs, Ints, Ints, Floats],
    offsets: Longs,
    tol: float,
    max_iter: int,
    algorithm: int,
    mass: Floats,
    iterations: Longs,
    errors: Floats,
) -> None:
    """Fit groups `start` to `stop`. `mass` comes in as the starting values, or zeros for none."""
    row_offsets, first, last, weight = rows
    for group in range(start, stop):
        own = slice(row_offsets[group], row_offsets[group + 1])
        own_mass = mass[offsets[group] : offsets[group + 1]]
        if total(own_mass) == 0.0:
            # An exchange or a projected gradient empties one point at a time, so these start with few.
            sparse = sparse_start(first[own], last[own], weight[own], len(own_mass))
            for point in range(len(sparse)):
                own_mass[point] = sparse[point] if algorithm > EMICM else 1.0
        mend_start(first[own], last[own], weight[own], own_mass)
        iterations[group], errors[group] = _iterate(
            first[own], last[own], weight[own], algorithm, tol, max_iter, cancel, own_mass
        )
