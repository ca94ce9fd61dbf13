"""The NPMLE under truncation. Intervals and windows are each (first, last, weight) in Turnbull intervals."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.curves.hazard_step import Edges, gradient, hazard_step, kuhn_tucker_error
from icpolars.kernels.intervals.merge import merge_pairs
from icpolars.kernels.npmle.candidates import candidates
from icpolars.kernels.npmle.likelihood import cover_sums, gather, restrict, scatter, span_sums
from icpolars.kernels.numerics.sums import total
from icpolars.kernels.types import Bools, Floats, Ints, Longs

VANISHING = 1e-4  # If the search stalls, a window with less mass is on its way to none.
_MOST_STEPS_ON_A_SUPPORT = 6
_LARGEST_START = 3.0
_DUST = 1e-9


@kernel
def _edges(spans: Edges, windows: Edges, points: int, backwards: bool) -> tuple[Edges, Floats, Bools]:
    """The likelihood's edges, the subjects known to pass each point, and where the hazard is infinite.

    That is at the last point, and wherever an event may lie and no subject is known to survive it.
    """
    count = len(spans[0])
    size = count + len(windows[0])
    first, last, weight = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size)
    passing = np.zeros(points)
    for row in range(size):
        rows, place, sign = (spans, row, 1.0) if row < count else (windows, row - count, -1.0)
        begin, end = rows[0][place], rows[1][place]
        first[row], last[row] = (points - 1 - end, points - 1 - begin) if backwards else (begin + 0, end + 0)
        weight[row] = sign * rows[2][place]
        passing[first[row]] -= weight[row]
    first, last, weight, _ = merge_pairs(first, last, weight, points, points)
    events, limits = np.zeros(len(first)), np.zeros(len(first))
    for edge in range(len(first)):
        if last[edge] < points - 1:
            events[edge], limits[edge] = weight[edge] > 0.0, weight[edge] < 0.0
    events, limits = cover_sums(first, last, events, points), cover_sums(first, last, limits, points)
    infinite, before = np.empty(points, np.bool_), np.zeros(points + 1, np.int32)
    for point in range(points):
        passing[point] += passing[point - 1] if point else 0.0
        if passing[point] < 1e-3:  # A Lagrange multiplier among the weights leaves rounding error.
            passing[point] = 0.0
        infinite[point] = point == points - 1 or (passing[point] == limits[point] == 0.0 < events[point])
        before[point + 1] = before[point] + infinite[point]
    kept = 0
    for edge in range(len(first)):
        if weight[edge] != 0.0 and before[first[edge]] == before[last[edge] + 1]:
            first[kept], last[kept], weight[kept] = first[edge], last[edge], weight[edge]
            kept += 1
    return (first[:kept], last[:kept], weight[:kept]), passing, infinite


@kernel
def _start(edges: Edges, passing: Floats, hazard: Floats) -> None:
    """Add hazard on the fewest points that give some to every starved edge, then take two EM steps."""
    first, last, weight = edges
    held = span_sums(first, last, hazard)
    events = np.zeros(len(first))
    for edge in range(len(first)):
        events[edge] = max(weight[edge], 0.0)
    events = cover_sums(first, last, events, len(hazard))
    latest, subjects = len(hazard), total(events) + total(passing)
    for edge in range(len(first) - 1, -1, -1):
        if last[edge] < latest and not held[edge] * subjects > 1e-3:
            latest = first[edge]
            hazard[latest] += 1.0 / (len(hazard) - latest)
    for _ in range(2):
        _, slope, scale = gradient(edges, passing, hazard)
        for point in range(len(hazard)):
            hazard[point] *= max(1.0 + slope[point] / (scale[point] + events[point]), 0.0)


@kernel
def _maximise(
    edges: Edges, passing: Floats, tol: float, max_iter: int, cancel: Bools, hazard: Floats
) -> tuple[int, float]:
    """An iteration checks all points, then works on the support and a few candidates."""
    iterations, previous = 0, math.inf
    while True:
        _, slope, scale = gradient(edges, passing, hazard)
        error = kuhn_tucker_error(slope, scale, hazard)
        if error <= 1e-4 * tol or max(error, previous) <= tol or error == math.inf:
            return iterations, error
        if iterations >= max_iter or cancel[0]:
            return iterations, error
        kept = candidates(hazard, slope, scale, 1e-4 * min(tol, error))
        first, last, weight, points = restrict(edges[0], edges[1], edges[2], kept)
        few, few_passing, few_hazard = (first, last, weight), gather(passing, points), gather(hazard, points)
        goal, moved = max(min(0.1, 10.0 * error) * error, 1e-14), False
        for _ in range(_MOST_STEPS_ON_A_SUPPORT):
            odds, slope, scale = gradient(few, few_passing, few_hazard)
            left = kuhn_tucker_error(slope, scale, few_hazard)
            if (moved and left <= goal) or not hazard_step(
                few, few_passing, odds, slope, scale, left, few_hazard
            ):
                break
            moved = True
        if not moved:
            return iterations, error
        scatter(few_hazard, points, hazard)
        iterations, previous = iterations + 1, error


@kernel
def _drop_dust(spans: Edges, mass: Floats) -> None:
    """Zero the tiny masses in which next to no event is expected: the search nears 0 but may not reach it."""
    first, last, weight = spans
    pull = span_sums(first, last, mass)
    for row in range(len(pull)):
        pull[row] = weight[row] / pull[row] if pull[row] > 0.0 else 0.0
    events_per_mass = cover_sums(first, last, pull, len(mass))
    for point in range(len(mass)):
        if mass[point] < _DUST and mass[point] * events_per_mass[point] < 10.0 * _DUST:
            mass[point] = 0.0


@kernel
def maximise_truncated(
    spans: Edges, windows: Edges, tol: float, max_iter: int, cancel: Bools, mass: Floats
) -> tuple[int, float]:
    """Take `mass`, which may be all 0, to the maximum or its limit. Returns the iterations and the error."""
    points = len(mass)
    # Right truncation is left truncation with time reversed, and only then is it concave.
    backwards = True
    for window in range(len(windows[0])):
        backwards &= windows[0][window] == 0
    edges, passing, infinite = _edges(spans, windows, points, backwards)
    hazard, beyond = np.zeros(points), 0.0
    for point in range(points - 1, -1, -1):
        own = mass[points - 1 - point if backwards else point]
        if beyond > 0.0 and passing[point] > 0.0:
            hazard[point] = min(math.log1p(own / beyond), _LARGEST_START)
        beyond += own
    _start(edges, passing, hazard)
    iterations, error = _maximise(edges, passing, tol, max_iter, cancel, hazard)
    surviving = 1.0
    for point in range(points):
        increment = math.inf if infinite[point] else hazard[point]
        mass[points - 1 - point if backwards else point] = -surviving * math.expm1(-increment)
        surviving *= math.exp(-increment)
    _drop_dust(spans, mass)
    return iterations, error


@kernel
def fit_truncated(
    start: int,
    stop: int,
    cancel: Bools,
    rows: tuple[Longs, Ints, Ints, Floats],
    windows: tuple[Longs, Ints, Ints, Floats],
    offsets: Longs,
    tol: float,
    max_iter: int,
    mass: Floats,
    iterations: Longs,
    errors: Floats,
) -> None:
    """Fit groups `start` to `stop`. `mass` comes in as the starting values, or zeros for none."""
    for group in range(start, stop):
        own, seen = slice(rows[0][group], rows[0][group + 1]), slice(windows[0][group], windows[0][group + 1])
        iterations[group], errors[group] = maximise_truncated(
            (rows[1][own], rows[2][own], rows[3][own]),
            (windows[1][seen], windows[2][seen], windows[3][seen]),
            tol,
            max_iter,
            cancel,
            mass[offsets[group] : offsets[group + 1]],
        )
