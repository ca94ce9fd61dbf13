"""The maximum over splines that never fall, for any likelihood in which they have slots.

Between two knots the slope is a quadratic. With Bernstein coefficients a, b and c it is nowhere negative
exactly when a >= 0, c >= 0 and b + sqrt(a c) >= 0. That set is convex, so a barrier finds its maximum.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.fitting.estimate import Problem
from icpolars.models.fitting.likelihood import Likelihood
from icpolars.models.fitting.newton import Maximum, invert
from icpolars.models.fitting.tables import diagonal
from icpolars.models.spline.basis import Basis

_BARRIERS = (1e-4, 1e-6, 1e-8)  # For each subject. The last is about what it costs in log-likelihood.
_PULL = 0.01  # Keeps the barrier from raising for ever a slope of which the data say nothing.
_VAGUE = 100.0  # A parameter with this standard error is set by the barrier, not by the data.
_LEVEL = 1e-3  # A slope below this, over the span of the knots, has been stopped at 0.


@dataclass(frozen=True)
class RisingProblem(Problem):
    """A `Problem` whose every climb ends at splines that never fall. Those of `start` must rise.

    Attributes:
        basis: The splines.
        at_knots: For each stratum, the slots of its spline's heights.
    """

    basis: Basis = field(kw_only=True)
    at_knots: Longs = field(kw_only=True)

    def climb(self, likelihood: Likelihood, start: Floats, free: Bools, wanted: Bools) -> Maximum:
        found = super().climb(likelihood, start, free, wanted)
        again = wanted & ~(found.reached & (self._least_slope(found.theta) > 0))
        if not again.any():
            return found
        is_height = np.zeros(free.shape, np.bool_)
        is_height[self.data.study_of_stratum[:, None], self.at_knots] = True
        theta, steps = np.where(is_height & free, 0.9 * start + 0.1 * self.start, start), found.iterations
        for strength in _BARRIERS:
            held = super().climb(_Barred(self, likelihood, strength), theta, free, again)
            theta, steps = held.theta, steps + held.iterations
        studies = np.flatnonzero(again & np.isfinite(held.loglik))
        loglik, information = held.loglik.copy(), held.information.copy()
        loglik[studies], _, information[studies] = likelihood.evaluate(theta[studies], studies)
        # The barrier's curvature would take a slope of 0 as known, so the errors do without it if they can.
        inverse, concave = invert(information, free & again[:, None], self.unit)
        information[~concave] = held.information[~concave]
        vague = concave[:, None] & (diagonal(inverse) > _VAGUE**2)
        held = replace(held, loglik=loglik, information=information, flat=held.flat | vague)
        return replace(found.replaced(held, again), iterations=steps)

    def constrained(self, theta: Floats) -> Bools:
        """For each study, whether a spline is level somewhere, where it would otherwise fall."""
        return self._least_slope(theta) < _LEVEL

    def control_slopes(self, theta: Floats, studies: Longs) -> tuple[Longs, Longs, Floats, Floats]:
        """For each piece in some studies: its row of `theta`, its slots, and its a, b and c.

        Those come as a matrix in the heights, and then as values.
        """
        row_of_study = np.full(len(self.data.studies), -1)
        row_of_study[studies] = np.arange(len(studies))
        row = row_of_study[self.data.study_of_stratum]
        stratum, piece = np.nonzero(self.basis.real[:, 1:] & (row >= 0)[:, None])
        row, slots, matrix = row[stratum], self.at_knots[stratum], self.basis.control_slopes[stratum, piece]
        return row, slots, matrix, np.einsum("pck,pk->cp", matrix, theta[row[:, None], slots])

    @np.errstate(all="ignore")
    def _least_slope(self, theta: Floats) -> Floats:
        row, _, _, (a, b, c) = self.control_slopes(theta, np.arange(len(theta)))
        ends = np.minimum(a, c)
        least = np.full(len(theta), np.inf)
        np.minimum.at(least, row, np.where(b < ends, (a * c - b * b) / (a - 2 * b + c), ends))
        return least


@dataclass(frozen=True)
class _Barred:
    """A likelihood plus a multiple of log a + log c + log(b + sqrt(a c)) for each piece."""

    problem: RisingProblem
    likelihood: Likelihood
    strength: float

    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        row, slots, matrix, (a, b, c) = self.problem.control_slopes(theta, studies)
        root, none = np.sqrt(a * c), np.zeros(len(a))
        room, weight = b + root, self.strength * self.problem.data.subjects[studies][row]
        value = np.bincount(row, weight * (np.log(a) + np.log(c) + np.log(room) - _PULL * (a + b + c)))
        # The information is a sum of four squares, and the first three roots add up to the gradient.
        roots = [
            [1 / a, none, none],
            [none, none, 1 / c],
            [root / (2 * a * room), 1 / room, root / (2 * c * room)],
            np.sqrt(root / room) / 2 * np.array([1 / a, none, -1 / c]),
        ]
        vectors = np.einsum("rcp,pck->prk", np.array(roots), matrix)
        first = weight[:, None] * (vectors[:, :3].sum(axis=1) - _PULL * matrix.sum(axis=1))
        second = weight[:, None, None] * (vectors.transpose(0, 2, 1) @ vectors)
        gradient, information = np.zeros(theta.shape), np.zeros((*theta.shape, theta.shape[1]))
        np.add.at(gradient, (row[:, None], slots), first)
        np.add.at(information, (row[:, None, None], slots[:, :, None], slots[:, None, :]), second)
        if len(inside := np.flatnonzero(np.isfinite(value))):
            own = self.likelihood.evaluate(theta[inside], studies[inside])
            for total, part in zip((value, gradient, information), own, strict=True):
                total[inside] += part
        return value.astype(np.float64), gradient, information
