"""The integral over one frailty w = exp(sigma z), by a trapezoid rule that is centred and scaled for it.

The integrand's logarithm is concave in z, and smooth in sigma through 0. See docs/methods/frailty.md.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.models.errors import decay
from icpolars.kernels.types import Bools, Floats

# Whether the frailty is gamma; sigma; the cumulative hazard survived; the events with exact times; then for
# a Poisson count that shares z: its own sigma, the count, and its mean at z = 0.
Integrand = tuple[bool, float, float, float, float, float, float]

MOST_NODES = 8_192
_DEPTH = 28.0  # The nodes end where the integrand has fallen by this, on the log scale.
_BY_CURVATURE, _BY_EXPONENT = 46.0, 15.0  # These put the rule's error near 1e-10.


@kernel
def gamma_shape(x: float, w: float) -> tuple[float, float, float]:
    """(exp(x) - 1 - x) / x**2 and its first two derivatives. `w` is exp(x)."""
    if abs(x) > 0.1:
        inverse = 1.0 / x
        ratio = (w - 1.0) * inverse
        value = (ratio - 1.0) * inverse
        first = (ratio - 2.0 * value) * inverse
        return value, first, (ratio - value - 3.0 * first) * inverse
    value = first = second = 0.0
    for factorial in (3628800.0, 362880.0, 40320.0, 5040.0, 720.0, 120.0, 24.0, 6.0, 2.0):
        second = second * x + 2.0 * first
        first = first * x + value
        value = value * x + 1.0 / factorial
    return value, first, second


@kernel
def _slopes(integrand: Integrand, within: Floats, weight: Floats, z: float) -> tuple[float, float]:
    """The logarithm's derivative in z, and minus its second."""
    gamma, sigma, before, exact, spread, count, mean = integrand
    w, rate = math.exp(sigma * z), mean * math.exp(spread * z)
    first, second = exact - before * w, before * w
    for event in range(len(within)):
        hazard = within[event] * w
        survives, fails = decay(hazard)
        slope = hazard * survives / fails
        first += weight[event] * slope
        second -= weight[event] * slope * (1.0 - hazard - slope)
    pull = math.expm1(sigma * z) / sigma if gamma and sigma != 0.0 else z
    stiffness = (w if gamma else 1.0) + sigma * sigma * second + spread * spread * rate
    return sigma * first + spread * (count - rate) - pull, stiffness


@kernel
def _centre_and_step(integrand: Integrand, within: Floats, weight: Floats) -> tuple[float, float]:
    """The mode, and a step that resolves both its curvature and the edge that many events make."""
    _, sigma, before, events, spread, _, _ = integrand
    for event in range(len(within)):
        events, before = events + weight[event], before + 0.5 * weight[event] * min(within[event], 1.0)
    scale, low, high, second = max(abs(sigma), abs(spread), 1e-3), -math.inf, math.inf, 1.0
    z = sigma * (math.log1p(scale * scale * events) - math.log1p(scale * scale * before)) / (scale * scale)
    for _ in range(200):
        first, second = _slopes(integrand, within, weight, z)
        low, high = (z, high) if first > 0.0 else (low, z)
        if not first * first > 1e-6 * second:
            z += first / second
            break
        z += min(max(first / second, -3.0 / scale), 3.0 / scale)
        if not low < z < high:
            z = 0.5 * (low + high)
    edge = _BY_EXPONENT * max(abs(sigma) * (1.0 + 0.8 * math.log(max(events, 1.0))), abs(spread))
    return z, 2.0 * math.pi / math.sqrt(_BY_CURVATURE * second + edge * edge)


@kernel
def integrate(
    integrand: Integrand, within: Floats, weight: Floats, nodes: Floats2D, slopes: Floats
) -> tuple[float, int]:
    """The log of the integral, without the density's constant, and the number of nodes.

    `within` has the hazard in each event's interval. The rows of `nodes` get z, w and the posterior mass.
    For each node in turn, `slopes` gets the derivatives of the events' log probabilities in log `within`.
    The number is -1 if `slopes` is too short, and the integral is NaN if it cannot be found.
    """
    gamma, sigma, before, exact, spread, count, mean = integrand
    centre, step = _centre_and_step(integrand, within, weight)
    used, top, total = 0, 0.0, 0.0
    for way in (-1.0, 1.0):
        z = centre if way < 0.0 else centre + step
        while True:
            if (used + 1) * len(within) > len(slopes):
                return math.nan, -1
            w, product = math.exp(sigma * z), 1.0
            height = exact * sigma * z - z * z * (gamma_shape(sigma * z, w)[0] if gamma else 0.5) - before * w
            if mean > 0.0:
                height += count * spread * z - mean * math.exp(spread * z)
            for event in range(len(within)):
                survives, fails = decay(within[event] * w)
                slopes[used * len(within) + event] = within[event] * w * survives / fails
                if weight[event] == 1.0 and product * fails > 1e-290:
                    product *= fails
                else:
                    height += weight[event] * math.log(fails)
            height += math.log(product)
            top = top if used else height
            if used == MOST_NODES or (not math.isfinite(height - top) and not height < top):
                return math.nan, 0
            if height < top - _DEPTH:
                break
            nodes[0, used], nodes[1, used], nodes[2, used] = z, w, math.exp(height - top)
            total, used, z = total + nodes[2, used], used + 1, z + way * step
    for node in range(used):
        nodes[2, node] /= total
    return top + math.log(total * step), used


@kernel
def density_slopes(gamma: bool, sigma: float, z: float, w: float) -> tuple[float, float]:
    """The first two derivatives in sigma of the log density of z, without its constant."""
    if not gamma:
        return 0.0, 0.0
    _, first, second = gamma_shape(sigma * z, w)
    return -z * z * z * first, -z * z * z * z * second


@kernel
def survivor(gamma: bool, sigma: float, hazard: float, nodes: Floats2D) -> tuple[float, float, float, float]:
    """For those who survive a `hazard`: the log integral, the mean of w, and two derivatives in sigma.

    With a hazard of 0 these are the density's constant and its derivatives.
    """
    none = nodes[0, :0]
    value, used = integrate((gamma, sigma, hazard, 0.0, 0.0, 0.0, 0.0), none, none, nodes, none)
    mean = first = second = 0.0
    for node in range(used):
        z, w, mass = nodes[0, node], nodes[1, node], nodes[2, node]
        one, two = density_slopes(gamma, sigma, z, w)
        one, two = one - z * hazard * w, two - z * z * hazard * w
        mean, first, second = mean + mass * w, first + mass * one, second + mass * (two + one * one)
    return value, mean, first, second - first * first


@kernel
def population_hazards(
    start: int, stop: int, cancel: Bools, gamma: bool, sigma: Floats, hazard: Floats, result: Floats2D
) -> None:
    """The rows of `result` get -log E exp(-w hazard), and its derivatives in log `hazard` and in sigma."""
    nodes, constant = np.empty((3, MOST_NODES)), (0.0, 0.0, 0.0, 0.0)
    for place in range(start, stop):
        if cancel[0]:
            return
        if place == start or sigma[place] != sigma[place - 1]:
            constant = survivor(gamma, sigma[place], 0.0, nodes)
        value, mean, first, _ = survivor(gamma, sigma[place], hazard[place], nodes)
        result[0, place], result[2, place] = constant[0] - value, constant[2] - first
        result[1, place] = mean * hazard[place]
        if constant[0] - value < 1e-6:  # The difference has lost its digits, and the trapezoid has not.
            result[0, place] = 0.5 * (mean + constant[1]) * hazard[place]
            result[2, place] = 0.0 if gamma else sigma[place] * result[0, place]
