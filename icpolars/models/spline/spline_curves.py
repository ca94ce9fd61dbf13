"""Survival, quantiles and hazards of a fitted spline model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.kernels.models.aft import error_hazards
from icpolars.kernels.models.errors import EXTREME, LOGISTIC
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.aft.aft_curves import error_quantiles, log_times
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.tables import with_nulls
from icpolars.models.results.crossing import first_crossing
from icpolars.models.results.predict import Subjects
from icpolars.models.results.readings import Reading
from icpolars.models.spline.basis import Basis


@dataclass(frozen=True)
class SplineCurves:
    """A `Predictor`. `slots` places each stratum's beta and heights, and `knots` has the knots as times."""

    estimates: Estimates
    slots: Longs
    basis: Basis
    knots: Floats
    family: int

    @property
    def ready(self) -> Bools:
        return self.estimates.converged

    @property
    def edges(self) -> Floats:
        """For `compare`: the knots that a larger model must have. A straight line needs none."""
        bent = np.where(self.basis.counts[:, None] > 2, self.knots, np.inf)
        return np.column_stack([bent, np.full(len(bent), np.inf)])

    @cached_property
    def _at_knots(self) -> tuple[Longs, Longs]:
        data = self.estimates.problem.data
        return data.study_of_stratum[:, None].astype(np.int64), self.slots[:, data.design.width :]

    @cached_property
    def determined(self) -> Bools:
        """For each stratum, whether the data determine its spline."""
        return np.all(self.estimates.known[self._at_knots], axis=1)

    @cached_property
    def heights(self) -> Floats:
        """Each stratum's spline at its knots, at the centre of the covariates; NaN if not `determined`."""
        return np.where(self.determined[:, None], self.estimates.maximum.theta[self._at_knots], np.nan)

    def _eta(self, subjects: Subjects, log_time: Floats) -> tuple[Floats, Floats]:
        """The spline plus the terms, and the gradient of that."""
        z, score = self.estimates.scores(subjects.x, subjects.stratum)
        rows = self.basis.at(log_time, subjects.stratum)
        eta = score + (rows * self.heights[subjects.stratum]).sum(axis=1)
        return np.where(np.isfinite(log_time), eta, log_time), np.column_stack([z, rows])

    def _slope(self, subjects: Subjects, log_time: Floats) -> tuple[Floats, Floats]:
        rows = self.basis.at(log_time, subjects.stratum, slope=True)
        return (rows * self.heights[subjects.stratum]).sum(axis=1), rows

    def _error(self, subjects: Subjects, gradient: Floats, confidence: float) -> tuple[Floats, Floats]:
        """The standard error, and the margin of the limits."""
        if not confidence:
            return np.zeros(len(gradient)), np.zeros(len(gradient))
        error = self.estimates.standard_error(gradient, self.slots[subjects.stratum], subjects.stratum)
        return error, error * self.estimates.critical(confidence, subjects.stratum)

    def _cumulative(self, eta: Floats) -> tuple[Floats, Floats]:
        """The cumulative hazard and its derivative."""
        hazard, rate, _ = np.where(
            np.isnan(eta), np.nan, error_hazards(self.family, eta, np.zeros(len(eta))).T
        )
        return hazard, rate

    @np.errstate(all="ignore")
    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        eta, gradient = self._eta(subjects, np.log(np.maximum(time, 0.0)))
        error, margin = (
            np.where(np.isinf(eta), 0.0, one) for one in self._error(subjects, gradient, confidence)
        )
        hazard, rate = self._cumulative(eta)
        survival = np.exp(-hazard)
        return {
            "survival": survival,
            "std_error": np.where(survival == 0, 0.0, survival * rate) * error,
            "conf_low": np.exp(-self._cumulative(eta + margin)[0]) if confidence else survival,
            "conf_high": np.exp(-self._cumulative(eta - margin)[0]) if confidence else survival,
        }

    @np.errstate(all="ignore")
    def readings(self, subjects: Subjects, time: Floats, confidence: float) -> list[Reading]:
        eta, gradient = self._eta(subjects, np.log(np.maximum(time, 0.0)))
        hazard, rate = self._cumulative(eta)
        return [Reading.of_hazard(hazard, gradient * (rate / hazard)[:, None], self.slots[subjects.stratum])]

    def risk(self, subjects: Subjects) -> Floats:
        return self.estimates.scores(subjects.x, subjects.stratum)[1]

    @np.errstate(all="ignore")
    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        """Limits are the times at which those of survival reach the goal."""
        goal = error_quantiles(self.family, prob, np.zeros(len(prob)))[0]
        log_time = self.basis.reaching(
            goal - self.risk(subjects), self.heights[subjects.stratum], subjects.stratum
        )
        # A spline that ends level never gets there.
        log_time[np.isinf(np.log(np.exp(log_time)))] = np.nan

        def limit(direction: int) -> Floats:
            def excess(at: Floats) -> Floats:
                eta, gradient = self._eta(subjects, at)
                return self._error(subjects, gradient, confidence)[1] - direction * (eta - goal)

            return np.exp(first_crossing(excess, log_time, direction))

        return {"time": np.exp(log_time), "conf_low": limit(-1), "conf_high": limit(1)}

    @np.errstate(all="ignore")
    def hazard(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        """The hazard at one time above 0 for each subject, with limits from its logarithm."""
        eta, gradient = self._eta(subjects, np.log(time))
        (slope, rows), (_, rate) = self._slope(subjects, np.log(time)), self._cumulative(eta)
        growth = {EXTREME: np.ones(len(eta)), LOGISTIC: 1 - rate}.get(self.family, rate - eta)
        gradient *= growth[:, None]
        gradient[:, -rows.shape[1] :] += rows / slope[:, None]
        hazard, (error, margin) = rate * slope / time, self._error(subjects, gradient, confidence)
        return {
            "hazard": hazard,
            "std_error": hazard * error,
            "conf_low": hazard * np.exp(-margin),
            "conf_high": hazard * np.exp(margin),
        }

    @np.errstate(all="ignore")
    def hazards(self, rows: Longs) -> tuple[Floats, Floats]:
        data = self.estimates.problem.data
        subjects, (low, high, _, entry) = Subjects.fitted(data, rows), log_times(data.intervals)

        def at(log_time: Floats) -> Floats:
            return self._cumulative(self._eta(subjects, log_time[rows])[0])[0]

        before = at(entry) if len(entry) else 0.0
        return at(low) - before, at(high) - before

    def baseline(self, confidence: float) -> pl.DataFrame:
        data = self.estimates.problem.data
        stratum, knot = np.argwhere(self.basis.real).astype(np.int32).T
        study, time = data.study_of_stratum[stratum], self.knots[stratum, knot]
        found = self.survival(
            Subjects(study, stratum, np.zeros((len(study), data.design.width))), time, confidence
        )
        columns = {name: np.where(self.ready[study], values, np.nan) for name, values in found.items()}
        return data.strata.keys[stratum].hstack(with_nulls({"knot": time, **columns}))
