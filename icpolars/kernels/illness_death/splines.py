"""The illness-death likelihood with hazards that are sums of B-splines. Those of order 1 are pieces.

Derivatives are first taken in the splines' weights, in which the hazards are linear, and then carried over
to the weights' logarithms.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.illness_death.rows import Histories, Layout, add_row, fill_effects, gauss_rule
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.matrices import Floats2D, Floats3D, Floats4D, Longs2D
from icpolars.kernels.numerics.dense import mirror
from icpolars.kernels.types import Bools, Floats

_PLACES, _WEIGHTS = gauss_rule(8)
_MOST_PANELS = 100
_PANEL_HAZARD = 2.0  # The cumulative hazard that one panel of the rule takes to about ten digits.
# The rows of the work array that hold the splines' integrals at some times, and their values at the exit.
_ENTRY, _LEFT, _TOP, _END, _VALUE_AT_END, _SINCE, _VALUE, _BEFORE = range(8)


class Sums(NamedTuple):
    """Sums over the paths. D is the splines' integral from the left end to where a path leaves good health.

    Attributes:
        moments: Of the paths' chances times D, in row 0. Row 1 has the derivative of their sum in the weights
            of progression's hazard at that time.
        products: Those two again, each times D.
    """

    moments: Floats2D
    products: Floats3D


@kernel
def _piece_of(starts: Floats, time: float) -> int:
    """A piece holds its right end, to within rounding."""
    piece = 0
    while piece + 1 < len(starts) and starts[piece + 1] < time * (1 - ROUNDING):
        piece += 1
    return piece


@kernel
def _read(
    starts: Floats, table: Floats3D, piece: int, time: float, low: int, high: int, work: Floats2D, into: int
) -> None:
    """Put the integrals of splines `low` to `high` in row `into`, and their values in row `_VALUE`."""
    since = time - starts[piece]
    for spline in range(low, high):
        integral = value = 0.0
        for power in range(table.shape[2] - 1, -1, -1):
            value = value * since + integral
            integral = integral * since + table[piece, spline, power]
        work[into, spline], work[_VALUE, spline] = integral, value


@kernel
def _sum_progressions(
    starts: Floats, table: Floats3D, weight: Floats2D, left: float, top: float, work: Floats2D, sums: Sums
) -> float:
    """The chance of progressing in (left, top] and living to `top`, if well at `left`. It fills `sums`."""
    moments, products = sums
    low, last, total = _piece_of(starts, left), _piece_of(starts, top), 0.0
    high = last + table.shape[2] - 1
    for spline in range(low, high):
        work[_BEFORE, spline] = work[_LEFT, spline]
    for piece in range(low, last + 1):
        begin, end = left if piece == low else starts[piece], top if piece == last else starts[piece + 1]
        if end <= begin and left < top:
            continue
        _read(starts, table, piece, end, low, high, work, _SINCE)
        hazard = 0.0
        for spline in range(low, high):
            rise, work[_BEFORE, spline] = work[_SINCE, spline] - work[_BEFORE, spline], work[_SINCE, spline]
            hazard += (weight[0, spline] + weight[1, spline] + weight[2, spline]) * rise
        panels = int(hazard / _PANEL_HAZARD) + 1 if hazard < _PANEL_HAZARD * _MOST_PANELS else _MOST_PANELS
        width = (end - begin) / panels
        for node in range(panels * len(_PLACES) if left < top else 1):
            panel, place = divmod(node, len(_PLACES))
            _read(starts, table, piece, begin + width * (panel + _PLACES[place]), low, high, work, _SINCE)
            exponent = rate = 0.0
            for spline in range(low, high):
                exponent += weight[2, spline] * (work[_TOP, spline] - work[_SINCE, spline])
                work[_SINCE, spline] -= work[_LEFT, spline]
                exponent += (weight[0, spline] + weight[1, spline]) * work[_SINCE, spline]
                rate += weight[0, spline] * work[_VALUE, spline]
            surviving = math.exp(-exponent) * (width * _WEIGHTS[place] if left < top else 1.0)
            total += surviving * rate
            for one in range(low, high):
                exposed, ill = surviving * rate * work[_SINCE, one], surviving * work[_VALUE, one]
                moments[0, one] += exposed
                moments[1, one] += ill
                for other in range(low, high):
                    products[0, one, other] += exposed * work[_SINCE, other]
                    products[1, one, other] += ill * work[_SINCE, other]
    return total


@kernel
def _mix_paths(
    weight: Floats2D,
    hidden: float,
    stayed: float,
    dead: bool,
    band: tuple[int, int],
    work: Floats2D,
    sums: Sums,
    first: Floats,
    second: Floats2D,
) -> float:
    """Join the paths with progression, and the one that `stayed` well, with the hazard of any death.

    Returns the logarithm of their sum. Its derivatives leave out the hazard after progression from the left
    end to the top, which the caller counts for every path and D takes back.
    """
    moments, products = sums
    (low, high), size = band, weight.shape[1]
    direct = after = 0.0 if dead else 1.0
    for spline in range(low, high):
        work[_SINCE, spline] = work[_TOP, spline] - work[_LEFT, spline]
        work[_VALUE, spline] = work[_VALUE_AT_END, spline] if dead else 0.0
        direct += weight[1, spline] * work[_VALUE, spline]
        after += weight[2, spline] * work[_VALUE, spline]
    total = after * hidden + direct * stayed
    hidden, stayed, after = hidden / total, stayed / total, after / total
    for one in range(low, high):
        exposed = after * moments[0, one] + direct * stayed * work[_SINCE, one]
        first[one] = after * moments[1, one] - exposed
        first[size + one] = stayed * work[_VALUE, one] - exposed
        first[2 * size + one] = hidden * work[_VALUE, one] + exposed
    for one in range(low, high):
        value, since = work[_VALUE, one], work[_SINCE, one]
        for other in range(low, high):
            value_2, since_2 = work[_VALUE, other], work[_SINCE, other]
            both = after * products[0, one, other] + direct * stayed * since * since_2
            ill, ill_2 = after * products[1, one, other], after * products[1, other, one]
            dies, dies_2 = stayed * value * since_2, stayed * value_2 * since
            later, later_2 = value * moments[0, other] / total, value_2 * moments[0, one] / total
            second[one, other] = both - ill - ill_2
            second[size + one, other] = both - dies - ill_2
            second[size + one, size + other] = both - dies - dies_2
            second[2 * size + one, other] = ill_2 - both - later + value * moments[1, other] / total
            second[2 * size + one, size + other] = dies_2 - both - later
            second[2 * size + one, 2 * size + other] = both + later + later_2
    return math.log(total)


@kernel
def _to_logarithms(
    weight: Floats2D, band: tuple[int, int], work: Floats2D, first: Floats, second: Floats2D
) -> float:
    """Carry `_mix_paths`'s derivatives over to the log weights and log hazard ratios, and add those of the
    cumulative hazards that every path shares. Returns the sum of those."""
    (low, high), size, shared = band, weight.shape[1], 0.0
    effects = 3 * size
    for transition in range(3):
        for earlier in range(transition + 1):
            for one in range(low, high):
                at = transition * size + one
                for other in range(low, high):
                    to = earlier * size + other
                    entry = second[at, to] - first[at] * first[to]
                    second[at, to] = entry = entry * weight[transition, one] * weight[earlier, other]
                    second[effects + transition, to] += entry
                    if earlier < transition:
                        second[effects + earlier, at] += entry
    for transition in range(3):
        for spline in range(size):
            at, late = transition * size + spline, transition == 2
            exposure = work[_END if late else _LEFT, spline] - work[_LEFT if late else _ENTRY, spline]
            first[at] = weight[transition, spline] * (first[at] - exposure)
            second[at, at] += first[at]
            second[effects + transition, at] += first[at]
            first[effects + transition] += first[at]
            for other in range(3):
                second[effects + other, effects + transition] += second[effects + other, at]
            shared += weight[transition, spline] * (
                work[_END, spline] - work[_TOP, spline] if late else exposure
            )
    return shared


@kernel
def spline_chunks(
    start: int,
    stop: int,
    cancel: Bools,
    chunks: Longs2D,
    theta: Floats2D,
    loglik: Floats,
    gradient: Floats2D,
    information: Floats3D,
    scores: Floats2D,
    rows: Histories,
    layout: Layout,
    all_starts: Floats2D,
    tables: Floats4D,
) -> None:
    """Sum over each chunk of rows. A baseline is the log weight of each spline.

    For each stratum, `all_starts` has where its pieces start, padded with inf, and `tables` each spline's
    integral on each piece, as a polynomial in the time since that start.
    """
    width, size, order = len(layout.column), tables.shape[2], tables.shape[3] - 1
    effect, baseline, weight = np.empty(3), np.empty((3, size)), np.empty((3, size))
    first, second = np.empty(3 * size + 3), np.empty((3 * size + 3, 3 * size + 3))
    work, sums = np.empty((8, size)), Sums(np.empty((2, size)), np.empty((2, size, size)))
    for chunk in range(start, stop):
        own, starts, table, total = theta[chunk], all_starts[chunks[chunk, 2]], tables[chunks[chunk, 2]], 0.0
        for place in range(3 * size):
            baseline[place // size, place % size] = math.exp(own[width + place])
        for row in range(chunks[chunk, 0], chunks[chunk, 1]):
            if cancel[0]:
                return
            fill_effects(rows.z, row, layout, own, effect)
            for transition in range(3):
                risk = math.exp(effect[transition])
                for spline in range(size):
                    weight[transition, spline] = risk * baseline[transition, spline]
            left, right, end, dead = rows.left[row], rows.right[row], rows.exit[row], rows.dead[row]
            top, stayed = min(right, end), 0.0
            for into, time in enumerate((rows.entry[row], left, top, end)):
                _read(starts, table, _piece_of(starts, time), time, 0, size, work, into)
            for spline in range(size):
                work[_VALUE_AT_END, spline] = work[_VALUE, spline]
                stayed -= (weight[0, spline] + weight[1, spline]) * (work[_TOP, spline] - work[_LEFT, spline])
            stayed = math.exp(stayed) if right == math.inf else 0.0
            first.fill(0.0)
            second.fill(0.0)
            sums.moments.fill(0.0)
            sums.products.fill(0.0)
            hidden = 0.0
            if left < top or left == right:
                hidden = _sum_progressions(starts, table, weight, left, top, work, sums)
            band = _piece_of(starts, left), _piece_of(starts, end if dead else top) + order
            value = _mix_paths(weight, hidden, stayed, dead, band, work, sums, first, second)
            total += rows.weight[row] * (value - _to_logarithms(weight, band, work, first, second))
            add_row(rows, row, layout, first, second, gradient[chunk], information[chunk], scores)
        mirror(information[chunk])
        loglik[chunk] = total
