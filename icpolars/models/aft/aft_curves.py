"""Survival and quantiles of a fitted accelerated failure time model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from icpolars.intervals.check import Intervals
from icpolars.kernels.models.aft import error_hazards
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.results.predict import Subjects, survival_limits


@np.errstate(all="ignore")
def log_times(intervals: Intervals) -> tuple[Floats, Floats, Floats, Floats]:
    """The logs of the left end, the right end, their ratio, and the entry (empty for none)."""
    left, right = np.maximum(intervals.left, 0.0), intervals.right
    low, high = np.log(left), np.log(right)
    ratio = high - low
    narrow = np.flatnonzero(ratio < 0.01)
    ratio[narrow] = np.log1p((right[narrow] - left[narrow]) / left[narrow])
    return (
        low,
        high,
        ratio,
        np.empty(0) if intervals.entry is None else np.log(np.maximum(intervals.entry, 0)),
    )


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
    """A `Predictor`. `slots` places each stratum's beta, intercept, log scale and shape."""

    estimates: Estimates
    slots: Longs
    family: int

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
    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        z, location, scale, shape = self._parameters(subjects)
        error = (np.log(np.maximum(time, 0.0)) - location) / scale
        hazard, by_z, by_shape = error_hazards(self.family, error, shape).T
        slope = -by_z / hazard
        log_error = self._error(subjects, z * (slope / scale)[:, None], slope * error, by_shape / hazard)
        return survival_limits(
            hazard, log_error, confidence, self.estimates.critical(confidence, subjects.stratum)
        )

    @np.errstate(all="ignore")
    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        z, location, scale, shape = self._parameters(subjects)
        error, by_shape = error_quantiles(self.family, prob, shape)
        log_time = location + scale * error
        margin = self.estimates.critical(confidence, subjects.stratum) * self._error(
            subjects, z, scale * error, scale * by_shape
        )
        return {
            "time": np.exp(log_time),
            "conf_low": np.exp(log_time - margin),
            "conf_high": np.exp(log_time + margin),
        }

    def hazards(self, rows: Longs) -> tuple[Floats, Floats]:
        data = self.estimates.problem.data
        _, location, scale, shape = self._parameters(Subjects.fitted(data, rows))
        low, high, _, entry = log_times(data.intervals)

        def at(log_time: Floats) -> Floats:
            return error_hazards(self.family, (log_time[rows] - location) / scale, shape)[:, 0]

        before = at(entry) if len(entry) else 0.0
        return at(low) - before, at(high) - before
