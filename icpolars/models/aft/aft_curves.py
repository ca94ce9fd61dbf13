"""Survival and quantiles of a fitted accelerated failure time model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from icpolars.intervals.check import Intervals
from icpolars.kernels.models.aft import error_hazards
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.results.predict import Subjects, survival_limits
from icpolars.models.results.readings import Reading


class Times(NamedTuple):
    """The times on the scale of the regression, as `aft_chunks` takes them."""

    left: Floats
    right: Floats
    length: Floats
    entry: Floats
    horizon: Floats
    window: Floats
    logged: bool

    @classmethod
    def of(cls, intervals: Intervals, logged: bool = True) -> Times:
        entry, horizon, none = intervals.entry, intervals.horizon, np.empty(0)
        ends = _on_scale(intervals.left, intervals.right, logged)
        if entry is None and horizon is None:
            return cls(*ends, none, none, none, logged)
        far = np.full(len(intervals.left), np.inf)
        window = _on_scale(-far if entry is None else entry, far if horizon is None else horizon, logged)
        return cls(*ends, *window, logged)


def log_times(intervals: Intervals) -> tuple[Floats, Floats, Floats, Floats]:
    """The logs of the left end, the right end, their ratio, and the entry (empty for none)."""
    return Times.of(intervals)[:4]


@np.errstate(all="ignore")
def _on_scale(left: Floats, right: Floats, logged: bool) -> tuple[Floats, Floats, Floats]:
    """Two ends and the distance between them."""
    if not logged:
        return left, right, right - left
    left = np.maximum(left, 0.0)
    low, high = np.log(left), np.log(right)
    ratio = high - low
    narrow = np.flatnonzero(ratio < 0.01)
    ratio[narrow] = np.log1p((right[narrow] - left[narrow]) / left[narrow])
    return low, high, ratio


def error_quantiles(family: int, prob: Floats, shape: Floats) -> tuple[Floats, Floats]:
    """The error's quantiles, by bisection, and their derivatives in the shape."""
    pairs, place = np.unique(prob + 1j * shape, return_inverse=True)
    goal, shape = -np.log1p(-pairs.real), pairs.imag.copy()
    middle = np.zeros(len(pairs))
    for halving in range(58):
        middle += np.where(error_hazards(family, np.sinh(middle), shape)[:, 0] < goal, 6.0, -6.0) / 2**halving
    _, by_z, by_shape = error_hazards(family, np.sinh(middle), shape).T
    return np.sinh(middle)[place], (-by_shape / by_z)[place]


@dataclass(frozen=True)
class AftCurves:
    """A `Predictor`. `slots` places each stratum's beta, intercept, log scale and shape.

    The regression is of the time's logarithm if `logged`, and otherwise of the time itself.
    """

    estimates: Estimates
    slots: Longs
    family: int
    logged: bool = True

    @property
    def ready(self) -> Bools:
        return self.estimates.converged

    def _parameters(self, subjects: Subjects) -> tuple[Floats, Floats, Floats, Floats]:
        """The standardised design with its intercept, then each subject's location, scale and shape."""
        z = self.estimates.problem.standard.apply(subjects.x, subjects.study, subjects.stratum)
        z = np.column_stack([z, np.ones(len(z))])
        own = self.estimates.maximum.theta[subjects.study[:, None], self.slots[subjects.stratum]]
        return z, (z * own[:, :-2]).sum(axis=1), np.exp(own[:, -2]), own[:, -1].copy()

    def _error(self, subjects: Subjects, *gradient: Floats) -> Floats:
        slots = self.slots[subjects.stratum]
        return self.estimates.standard_error(np.column_stack(gradient), slots, subjects.stratum)

    @np.errstate(all="ignore")
    def _slopes(self, subjects: Subjects, time: Floats) -> tuple[Floats, Floats]:
        """The cumulative hazard, and the gradient of its logarithm."""
        z, location, scale, shape = self._parameters(subjects)
        error = ((np.log(np.maximum(time, 0.0)) if self.logged else time) - location) / scale
        hazard, by_z, by_shape = error_hazards(self.family, error, shape).T
        slope = -by_z / hazard
        return hazard, np.column_stack([z * (slope / scale)[:, None], slope * error, by_shape / hazard])

    @np.errstate(all="ignore")
    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        hazard, gradient = self._slopes(subjects, time)
        critical = self.estimates.critical(confidence, subjects.stratum)
        return survival_limits(hazard, self._error(subjects, gradient), confidence, critical)

    def readings(self, subjects: Subjects, time: Floats, confidence: float) -> list[Reading]:
        return [Reading.of_hazard(*self._slopes(subjects, time), self.slots[subjects.stratum])]

    def risk(self, subjects: Subjects) -> Floats:
        return -self._parameters(subjects)[1]

    @np.errstate(all="ignore")
    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        z, location, scale, shape = self._parameters(subjects)
        error, by_shape = error_quantiles(self.family, prob, shape)
        centre = location + scale * error
        margin = self.estimates.critical(confidence, subjects.stratum) * self._error(
            subjects, z, scale * error, scale * by_shape
        )
        found = {"time": centre, "conf_low": centre - margin, "conf_high": centre + margin}
        return {name: np.exp(values) if self.logged else values for name, values in found.items()}

    @np.errstate(all="ignore")
    def hazards(self, rows: Longs) -> tuple[Floats, Floats]:
        """With a horizon, they are those of the distribution given an event by then."""
        data = self.estimates.problem.data
        _, location, scale, shape = self._parameters(Subjects.fitted(data, rows))
        times = Times.of(data.intervals, self.logged)

        def at(time: Floats) -> Floats:
            return error_hazards(self.family, (time[rows] - location) / scale, shape)[:, 0]

        last = None if data.intervals.horizon is None else at(times.horizon)

        def truncated(time: Floats) -> Floats:
            hazard = at(time)
            if last is None:
                return hazard
            return np.where(hazard < last, hazard - np.log(-np.expm1(hazard - last)), np.inf)

        before = truncated(times.entry) if len(times.entry) else 0.0
        return truncated(times.left) - before, truncated(times.right) - before
