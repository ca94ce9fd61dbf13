"""The illness-death likelihood with Weibull hazards (Joly, Commenges, Helmer and Letenneur, 2002).

On the scale x of log time, a transition's cumulative hazard is exp(level + shape * x). The likelihood is a
sum over paths: one for each quadrature node at which progression may have come, and one without it.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.illness_death.rows import Histories, Layout, add_row, fill_effects, gauss_rule
from icpolars.kernels.matrices import Floats2D, Floats3D, Longs2D
from icpolars.kernels.numerics.dense import mirror
from icpolars.kernels.types import Bools, Floats

_SHORT, _PANEL, _TAIL = gauss_rule(5), gauss_rule(8), gauss_rule(16)
_MOST_PANELS = 100
_NEGLIGIBLE = 35.0  # A path this far below another, on the log scale, adds nothing.
_TAIL_POWER = 4.0


@kernel
def _cumulative(level: Floats, shape: Floats, x: float) -> tuple[float, float, float]:
    return (
        math.exp(level[0] + shape[0] * x),
        math.exp(level[1] + shape[1] * x),
        math.exp(level[2] + shape[2] * x),
    )


@kernel
def _place_nodes(level: Floats, shape: Floats, low: float, top: float, nodes: Floats2D) -> int:
    """Fill `nodes` with places and weights on (low, top), and count them.

    Panels go down from the top, as wide as the hazards allow. Once the cumulative hazards are small, a power
    of the time takes the rest in one rule, and with it the singularity at time 0.
    """
    lowest, highest, count = _cumulative(level, shape, low), _cumulative(level, shape, top), 0
    leaving = highest[0] + highest[1] - lowest[0] - lowest[1]
    for _ in range(_MOST_PANELS):
        one, two, three = _cumulative(level, shape, top)
        if highest[2] - three > leaving + _NEGLIGIBLE:
            return count
        fall = one + two - lowest[0] - lowest[1] - (three - lowest[2])
        if fall > 1.25 * _NEGLIGIBLE:
            top -= (fall - _NEGLIGIBLE) / (shape[0] * one + shape[1] * two)
            continue
        steepest = max(shape[0], shape[1] if two > 1e-12 else 0.0, shape[2] if three > 1e-12 else 0.0)
        pace = (shape[0] * one + shape[1] * two + shape[2] * three) / 4 + steepest / 2
        effort = pace * (top - low)
        if effort > 2.0 and one + two + three <= 1.5 and steepest <= 4 * shape[0]:
            break
        width = min(top - low, 1 / pace)
        places, weights = _PANEL if effort > 0.25 else _SHORT
        for node in range(len(places)):
            nodes[count, 0], nodes[count, 1] = top - width * places[node], width * weights[node]
            count += 1
        if effort <= 1.0:
            return count
        top -= width
    power = _TAIL_POWER / shape[0]
    reach = -math.expm1((low - top) / power)
    places, weights = _TAIL
    for node in range(len(places)):
        root = 1.0 - reach * places[node]
        nodes[count, 0], nodes[count, 1] = top + power * math.log(root), power * reach * weights[node] / root
        count += 1
    return count


@kernel
def _row(
    level: Floats,
    shape: Floats,
    times: tuple[float, float, float, float],
    dead: float,
    nodes: Floats2D,
    path: Floats2D,
    first: Floats,
    second: Floats2D,
) -> float:
    """A subject's log-likelihood, with densities in x. Its derivatives are in each level and log shape.

    The gradient is the mean of the paths' gradients, and the Hessian adds their covariance.
    """
    entry, left, right, end = times
    seen, top = right < math.inf, min(right, end)
    count = _place_nodes(level, shape, left, top, nodes) if left < top else 0
    if left == right:
        nodes[0, 0], nodes[0, 1], count = left, 1.0, 1
    at_left, at_end = _cumulative(level, shape, left), _cumulative(level, shape, end)
    at_top = math.exp(level[2] + shape[2] * top)
    for one in range(6):
        first[one] = 0.0
        for other in range(one + 1):
            second[one, other] = 0.0
    slope, bend, total = path[0], path[1], 0.0
    after, dying = shape[2] * end, shape[2] * at_end[2] if dead else 1.0
    for node in range(count + (not seen)):
        hidden = node < count
        x = nodes[node, 0] if hidden else end
        ill, died, later = _cumulative(level, shape, x)
        power, direct = shape[0] * x, shape[1] * x
        ills, dies = (1.0, 0.0) if hidden else (0.0, dead)
        slope[0], slope[1] = ills - ill, ills * (1 + power) - ill * power
        slope[2], slope[3] = dies - died, dies * (1 + direct) - died * direct
        bend[0], bend[1] = -ill, -ill * power
        bend[2], bend[3] = -died, -died * direct
        bend[4] = bend[5] = slope[4] = slope[5] = curve = 0.0
        chance = math.exp(at_left[0] + at_left[1] - ill - died + later - at_top)
        if hidden:
            since = shape[2] * x
            chance *= nodes[node, 1] * shape[0] * ill * dying
            bend[4], bend[5] = later - at_end[2], later * since - at_end[2] * after
            slope[4], slope[5] = bend[4] + dead, bend[5] + dead * (1 + after)
            curve = bend[5] + later * since * since - at_end[2] * after * after + dead * after
        elif dead:
            chance *= shape[1] * died
        total += chance
        second[1, 1] += chance * (ills * power + bend[1] * (1 + power))
        second[3, 3] += chance * (dies * direct + bend[3] * (1 + direct))
        second[5, 5] += chance * curve
        for one in range(6):
            first[one] += chance * slope[one]
            second[one, one - one % 2] += chance * bend[one]
            for other in range(one + 1):
                second[one, other] += chance * slope[one] * slope[other]
    for one in range(6):
        first[one] /= total
        for other in range(one + 1):
            second[one, other] = second[one, other] / total - first[one] * first[other]
    value = math.log(total) - at_left[0] - at_left[1] - (at_end[2] - at_top)
    for transition in range(2 if entry > -math.inf else 0):
        power, at = shape[transition] * entry, 2 * transition
        spared = math.exp(level[transition] + power)
        value += spared
        first[at] += spared
        first[at + 1] += spared * power
        second[at, at] += spared
        second[at + 1, at] += spared * power
        second[at + 1, at + 1] += spared * power * (1 + power)
    return value


@kernel
def _copy_levels(first: Floats, second: Floats2D) -> None:
    """A log hazard ratio acts as its transition's level does."""
    for transition in range(3):
        at, level = 6 + transition, 2 * transition
        first[at] = first[level]
        for other in range(9):
            source = other if other < 6 else 2 * (other - 6)
            second[at, other] = second[max(level, source), min(level, source)]


@kernel
def weibull_chunks(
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
    centre: Floats,
) -> None:
    """Sum over each chunk of rows. A baseline is a level and a log shape, with x = log(time) - `centre`."""
    width = len(layout.column)
    level, shape, first, second = np.empty(3), np.empty(3), np.empty(9), np.empty((9, 9))
    nodes, path = np.empty((8 * _MOST_PANELS + 16, 2)), np.empty((2, 6))
    for chunk in range(start, stop):
        own, shift, total = theta[chunk], centre[chunks[chunk, 2]], 0.0
        for transition in range(3):
            shape[transition] = math.exp(own[width + 2 * transition + 1])
        for row in range(chunks[chunk, 0], chunks[chunk, 1]):
            if cancel[0]:
                return
            if rows.exit[row] == rows.entry[row]:
                continue
            fill_effects(rows.z, row, layout, own, level)
            for transition in range(3):
                level[transition] += own[width + 2 * transition]
            entry, left = np.log(rows.entry[row]) - shift, np.log(rows.left[row]) - shift
            right, end = math.log(rows.right[row]) - shift, math.log(rows.exit[row]) - shift
            dead = 1.0 if rows.dead[row] else 0.0
            value = _row(level, shape, (entry, left, right, end), dead, nodes, path, first, second)
            value -= dead * (end + shift) + (left + shift if left == right else 0.0)
            total += rows.weight[row] * value
            _copy_levels(first, second)
            add_row(rows, row, layout, first, second, gradient[chunk], information[chunk], scores)
        mirror(information[chunk])
        loglik[chunk] = total
