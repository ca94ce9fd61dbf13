"""Newton's method for all studies at once, which also finds the parameters that have no finite estimate.

Arrays have a row for each study and a column for each parameter, padded to the largest study.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from icpolars.kernels.types import Bools, Floats, Longs

# From the parameters of some studies, and their numbers: log-likelihoods, gradients and informations.
Evaluate = Callable[[Floats, Longs], tuple[Floats, Floats, Floats]]

_MOST_ITERATIONS = 150
_MOST_RETREATS = 30
_FLOOR = 1e-13  # An eigenvalue below this share of the largest is rounding error.
_STEADY = 1.25
_VAGUE = 1e4  # A standard error of this many units is no estimate.
_FAR = 5.0  # In a climb that does not end, a parameter that has moved this many units is running away.
_FIRST_RADIUS = 2.0


@dataclass(frozen=True)
class Maximum:
    """Where each study's climb ended.

    Attributes:
        theta: The parameters.
        loglik: The log-likelihood there.
        information: Minus its Hessian.
        iterations: The steps taken.
        reached: Whether the gradient vanished, so that `loglik` is the supremum.
        flat: For each parameter, whether the likelihood fails to pin it down.
    """

    theta: Floats
    loglik: Floats
    information: Floats
    iterations: Longs
    reached: Bools
    flat: Bools

    def replaced(self, other: Maximum, studies: Bools) -> Maximum:
        """With another climb's end in some studies."""
        parts = {name: part.copy() for name, part in vars(self).items()}
        for name, part in parts.items():
            part[studies] = getattr(other, name)[studies]
        return Maximum(**parts)


def _spectra(information: Floats, free: Bools, unit: Floats) -> Iterator[tuple[Any, ...]]:
    """For the studies with each number of free parameters: their places, eigenvalues, floor and vectors."""
    sizes = free.sum(axis=1)
    for size in np.unique(sizes[sizes > 0]):
        rows = np.flatnonzero(sizes == size)[:, None]
        slots = np.nonzero(free[rows[:, 0]])[1].reshape(-1, size)
        units = unit[rows, slots]
        block = information[rows[:, :, None], slots[:, :, None], slots[:, None, :]]
        values, vectors = np.linalg.eigh(block * units[:, :, None] * units[:, None, :])
        floor = _FLOOR * np.maximum(np.abs(values).max(axis=1, keepdims=True), 1.0)
        yield rows, slots, values, floor, vectors * units[:, :, None]


def invert(information: Floats, free: Bools, unit: Floats) -> tuple[Floats, Bools]:
    """The inverse over the free parameters, zero elsewhere, and whether no eigenvalue is clearly negative."""
    inverse, concave = np.zeros(information.shape), np.ones(len(free), np.bool_)
    for rows, slots, values, floor, vectors in _spectra(information, free, unit):
        block = (vectors / np.maximum(values, floor)[:, None, :]) @ vectors.transpose(0, 2, 1)
        inverse[rows[:, :, None], slots[:, :, None], slots[:, None, :]] = block
        concave[rows[:, 0]] = (values > -1e5 * floor).all(axis=1)
    return inverse, concave


def _newton_step(gradient: Floats, information: Floats, free: Bools, unit: Floats) -> Floats:
    """The step, which climbs even where the surface is not concave; and the variances under two floors."""
    result = np.zeros((3, *gradient.shape))
    for rows, slots, values, floor, vectors in _spectra(information, free, unit):
        along = (vectors * gradient[rows, slots][:, :, None]).sum(axis=1) / np.maximum(np.abs(values), floor)
        result[0, rows, slots] = (vectors * along[:, None, :]).sum(axis=2)
        for place, least in ((1, floor), (2, 4 * floor)):
            result[place, rows, slots] = (vectors**2 / np.maximum(values, least)[:, None, :]).sum(axis=2)
    return result


def _is_finite(loglik: Floats, gradient: Floats, information: Floats) -> Bools:
    return np.isfinite(loglik) & np.isfinite(gradient).all(axis=1) & np.isfinite(information).all(axis=(1, 2))


@np.errstate(all="ignore")
def maximise(
    evaluate: Evaluate, start: Floats, free: Bools, unit: Floats, subjects: Floats, wanted: Bools
) -> Maximum:
    """Climb from `start` in the `free` parameters of the `wanted` studies. `unit` is a moderate step.

    At a finite maximum the variances settle. On the way to infinity the gradient vanishes as well, but
    the variance grows about e-fold with each step; along a ridge it is set by the floor. That marks
    a parameter as flat, whatever its units.
    """
    count, size = start.shape
    theta, trial, step = start.copy(), start.copy(), np.zeros(start.shape)
    loglik, information = np.full(count, -np.inf), np.zeros((count, size, size))
    slope, radius, earlier = np.zeros(count), np.full(count, _FIRST_RADIUS), np.zeros(start.shape)
    iterations, retreats, calm = np.full(count, -1), np.zeros(count, np.int64), np.zeros(count, np.int64)
    reached, flat, active = np.zeros(count, np.bool_), np.zeros(start.shape, np.bool_), wanted.copy()
    # Bounds on g' I^-1 g, the squared distance to the maximum in standard errors. They allow for rounding.
    settled, drifted = np.clip(1e-15 * subjects, 1e-12, 1e-9) + 1e-20 * subjects, 1e-9 + 1e-12 * subjects
    while len(tried := np.flatnonzero(active)):
        value, gradient, curvature = evaluate(trial[tried], tried)
        rounding = 1e-12 * (np.abs(loglik[tried]) + subjects[tried])
        gained = _is_finite(value, gradient, curvature)
        gained &= value >= loglik[tried] + 1e-4 * slope[tried] - rounding

        back = tried[~gained]
        step[back] *= 0.3
        slope[back] *= 0.3
        radius[back] = np.abs(step[back] / unit[back]).max(axis=1, initial=0.0)
        retreats[back] += 1
        active[back] = (retreats[back] < _MOST_RETREATS) & (iterations[back] >= 0)

        on, gradient = tried[gained], gradient[gained]
        theta[on], loglik[on], information[on] = trial[on], value[gained], curvature[gained]
        iterations[on] += 1
        full, variance, floored = _newton_step(gradient, information[on], free[on], unit[on])
        before = np.where(iterations[on, None] > 0, earlier[on], floored)
        flat[on] = (variance > _STEADY * np.minimum(before, floored)) | (before > _STEADY * variance)
        flat[on] |= variance > (_VAGUE * unit[on]) ** 2
        earlier[on] = floored
        decrement = (full * gradient).sum(axis=1)
        drifting = flat[on].any(axis=1)
        enough = np.where(drifting, drifted[on], settled[on])
        calm[on] = np.where(decrement <= enough, calm[on] + 1, 0)
        reached[on] = calm[on] > drifting
        active[on] = ~reached[on] & (iterations[on] < _MOST_ITERATIONS)

        share = np.minimum(1.0, radius[on] / np.abs(full / unit[on]).max(axis=1, initial=1e-300))
        step[on], slope[on] = full * share[:, None], decrement * share
        radius[on] *= np.where(share < 1, 2.0, 1.0)
        trial[tried] = theta[tried] + step[tried]
    flat[~reached] = (np.abs(theta - start) > _FAR * unit)[~reached]
    return Maximum(theta, loglik, information, np.maximum(iterations, 0), reached, flat)
