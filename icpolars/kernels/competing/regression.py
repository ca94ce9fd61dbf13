"""The likelihood of a regression on the cumulative incidence of every cause.

Cause k has the incidence G(u), where u is its baseline plus its coefficients times the covariates. A
baseline's last B-spline coefficient is free, and each earlier one is less by a square, so it cannot fall.
The kernel's parameters are the coefficients of each cause in turn, and then each cause's baseline.

A row's probability is a function of a few linear forms, such as u at each of its ends. `_Forms` lists them.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.competing.baseline import MOST_ORDER, Splines, basis_at
from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D, Floats3D, Longs2D
from icpolars.kernels.types import Bools, Floats, Ints

# Covariates, weight, left, right, cause, and whether the row's covariates are new.
Rows = tuple[Floats2D, Floats, Floats, Floats, Ints, Bools]
# A row for each form: its parameters, then their number; its factors; and the probability's derivatives.
_Forms = tuple[Longs2D, Floats2D, Floats2D]
_SLOPE, _BEND, _WITH_NEXT = range(3)
MARGIN = 2e-7  # The penalty starts this far inside the bound, so that what it lets through is still inside.


@kernel
def _link(level: float, odds: bool) -> tuple[float, float, float, float, float]:
    """G, 1 - G, and G's first three derivatives."""
    size = math.exp(min(level, 200.0))
    if odds:
        rest = 1.0 / (1.0 + size)
        slope = size * rest * rest
        return size * rest, rest, slope, slope * (2.0 * rest - 1.0), slope * (1.0 - 6.0 * slope)
    rest = math.exp(-size)
    slope = rest * size
    chance = -math.expm1(-size) if size < 0.01 else 1.0 - rest
    return chance, rest, slope, slope * (1.0 - size), slope * ((1.0 - size) ** 2 - size)


@kernel
def _add_slopes(forms: _Forms, count: int, pull: float, gradient: Floats) -> None:
    slots, factors, derivatives = forms
    for form in range(count):
        for place in range(slots[form, -1]):
            gradient[slots[form, place]] += pull * derivatives[form, _SLOPE] * factors[form, place]


@kernel
def _add_chain_rule(
    forms: _Forms, count: int, pull: float, outer: float, gradient: Floats, half: Floats2D
) -> None:
    """Add a function of the probability with the slope `pull` and the curvature `-outer`.

    The information is `half` plus its transpose.
    """
    slots, factors, derivatives = forms
    _add_slopes(forms, count, pull, gradient)
    for form in range(count):
        slope = derivatives[form, _SLOPE]
        for other in range(form, count):
            product = outer * slope * derivatives[other, _SLOPE]
            if other == form:
                product = 0.5 * (product - pull * derivatives[form, _BEND])
            elif other == form + 1:
                product -= pull * derivatives[form, _WITH_NEXT]
            for place in range(slots[form, -1]):
                slot, scaled = np.uint64(slots[form, place]), product * factors[form, place]
                for second in range(slots[other, -1]):
                    half[slot, np.uint64(slots[other, second])] += scaled * factors[other, second]


@kernel
def _probability(
    splines: Splines,
    odds: bool,
    stratum: int,
    values: Floats,
    z: Floats,
    ends: tuple[float, float, int],
    basis: Floats2D,
    forms: _Forms,
) -> tuple[float, int]:
    """The probability or density of `ends` (left, right and cause), and the number of `forms` written."""
    (left, right, named), (slots, factors, derivatives) = ends, forms
    causes, width = splines[1].shape[1], len(z)
    size, censored = len(values) // causes - width, right == math.inf
    # Sums of G keep their digits while they are small, and sums of 1 - G after that.
    whole, small, count = 1.0 * censored, 0.0, 0
    for cause in range(max(named, 0), causes if named < 0 else named + 1):
        order = splines[1][stratum, cause]
        for side in range(1 if censored or left == right else 2):
            first = basis_at(splines, stratum, cause, right if side else left, basis)
            if first < 0:
                continue
            level = 0.0
            for place in range(order + width):
                if place < order:
                    slot, factor = causes * width + cause * size + first + place, basis[0, place]
                else:
                    slot, factor = cause * width + place - order, z[place - order]
                slots[count, place], factors[count, place] = slot, factor
                level += values[slot] * factor
            slots[count, -1] = order + width
            chance, rest, slope, bend, third = _link(level, odds)
            if left < right:
                sign = 2.0 * side - 1.0
                whole, small = (
                    (whole + sign, small - sign * rest) if rest < 0.5 else (whole, small + sign * chance)
                )
                derivatives[count, _SLOPE], derivatives[count, _BEND] = sign * slope, sign * bend
                derivatives[count, _WITH_NEXT] = 0.0
                count += 1
                continue
            rate = 0.0
            for place in range(order):
                slots[count + 1, place], factors[count + 1, place] = slots[count, place], basis[1, place]
                rate += values[slots[count, place]] * basis[1, place]
            slots[count + 1, -1] = order
            small += slope * rate
            derivatives[count, _SLOPE], derivatives[count, _BEND] = bend * rate, third * rate
            derivatives[count, _WITH_NEXT], derivatives[count + 1, _SLOPE] = bend, slope
            derivatives[count + 1, _BEND] = derivatives[count + 1, _WITH_NEXT] = 0.0
            count += 2
    return whole + small, count


@kernel
def _total(baselines: Floats, values: Floats, z: Floats2D, row: int, odds: bool) -> float:
    """A row's incidence of all causes where the `baselines` have these values."""
    total, width = 0.0, z.shape[1]
    for cause in range(len(baselines)):
        level = baselines[cause]
        for column in range(width):
            level += values[cause * width + column] * z[row, column]
        total += _link(level, odds)[0]
    return total


@kernel
def _to_roots(theta: Floats, starts: Longs2D, gradient: Floats) -> None:
    """Turn derivatives in B-spline coefficients into those in `theta`. `starts` bounds each baseline."""
    for cause in range(len(starts)):
        earlier = 0.0
        for slot in range(starts[cause, 0], starts[cause, 1]):
            earlier += gradient[slot]
            gradient[slot] = earlier * (-2.0 * theta[slot] if slot + 1 < starts[cause, 1] else 1.0)


@kernel
def _finish(theta: Floats, starts: Longs2D, gradient: Floats, information: Floats2D) -> None:
    """As `_to_roots`, for the gradient and for half of the information."""
    size = len(theta)
    for slot in range(size):
        _to_roots(theta, starts, information[slot])
    for slot in range(size):
        for other in range(slot):
            information[slot, other], information[other, slot] = (
                information[other, slot],
                information[slot, other],
            )
    for slot in range(size):
        _to_roots(theta, starts, information[slot])
    for slot in range(size):
        for other in range(slot + 1):
            information[slot, other] = information[other, slot] = (
                information[slot, other] + information[other, slot]
            )
    for cause in range(len(starts)):
        earlier = 0.0
        for slot in range(starts[cause, 0], starts[cause, 1] - 1):
            earlier += gradient[slot]
            information[slot, slot] += 2.0 * earlier
    _to_roots(theta, starts, gradient)


@kernel
def fine_gray_chunks(
    start: int,
    stop: int,
    cancel: Bools,
    chunks: Longs2D,
    theta: Floats2D,
    loglik: Floats,
    gradient: Floats2D,
    information: Floats3D,
    scores: Floats2D,
    rows: Rows,
    splines: Splines,
    odds: bool,
    last: Floats,
    stiffness: Floats,
    reporting: bool,
) -> None:
    """A kernel for `Chunked`. A penalty of some `stiffness` keeps the total below 1 at the `last` time.

    When `reporting`, the penalty is left out of the log-likelihood, and has the curvature of one subject.
    """
    z, weight, left, right, cause, fresh = rows
    causes, width = splines[1].shape[1], z.shape[1]
    size, longest = theta.shape[1] // causes - width, width + MOST_ORDER
    forms = (
        np.zeros((2 * causes, longest + 1), np.int64),
        np.zeros((2 * causes, longest)),
        np.zeros((2 * causes, 3)),
    )
    basis, starts, tops = np.empty((2, MOST_ORDER)), np.empty((causes, 2), np.int64), np.empty(causes)
    for task in range(start, stop):
        if cancel[0]:
            return
        stratum, values, own, half = chunks[task, 2], theta[task].copy(), gradient[task], information[task]
        for each in range(causes):
            starts[each, 0] = causes * width + each * size
            starts[each, 1] = starts[each, 0] + splines[2][stratum, each]
            for slot in range(starts[each, 1] - 2, starts[each, 0] - 1, -1):
                values[slot] = values[slot + 1] - values[slot] ** 2
            first = basis_at(splines, stratum, each, last[stratum], basis)
            tops[each] = -math.inf if first < 0 else 0.0
            for place in range(0 if first < 0 else splines[1][stratum, each]):
                tops[each] += values[starts[each, 0] + first + place] * basis[0, place]
        for row in range(chunks[task, 0], chunks[task, 1]):
            ends = left[row], right[row], int(np.int64(cause[row]))
            chance, count = _probability(splines, odds, stratum, values, z[row], ends, basis, forms)
            loglik[task] += weight[row] * math.log(chance) if chance > 0.0 else -math.inf
            pull = weight[row] / chance
            _add_chain_rule(forms, count, pull, pull / chance, own, half)
            if len(scores):
                _add_slopes(forms, count, pull, scores[row])
                _to_roots(theta[task], starts, scores[row])
            if fresh[row] and stiffness[stratum] > 0.0 and _total(tops, values, z, row, odds) > 1.0 - MARGIN:
                ends = last[stratum], math.inf, -1
                chance, count = _probability(splines, odds, stratum, values, z[row], ends, basis, forms)
                pull = stiffness[stratum] * (MARGIN - chance)
                loglik[task] -= 0.0 if reporting else 0.5 * pull * (MARGIN - chance)
                _add_chain_rule(forms, count, pull, pull**2 if reporting else stiffness[stratum], own, half)
        _finish(theta[task], starts, own, half)
