"""The curves of a fitted cure model, in which survival falls only to the cured share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.cure.parts import of_incidence
from icpolars.models.cure.problem import WeibullLayout
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.tables import with_nulls
from icpolars.models.results.crossing import first_crossing
from icpolars.models.results.predict import Subjects, survival_limits
from icpolars.models.results.readings import Reading

_LATEST = 5.0  # The log cumulative hazard by which a Weibull has done all its falling.


@np.errstate(all="ignore")
def expit(logit: Floats) -> Floats:
    return np.exp(-np.logaddexp(0.0, -logit))


@np.errstate(all="ignore")
def mix(logit: Floats, latent: Floats) -> tuple[Floats, Floats, Floats]:
    """The cumulative hazard of all subjects, from the logit of being susceptible and that of the susceptible.

    Also returns the derivatives of its logarithm, in the logit and in the logarithm of `latent`.
    """
    failed, cured = -expit(logit) * np.expm1(-latent), expit(-logit)
    hazard = np.where(
        failed < 0.5, -np.log1p(-failed), np.logaddexp(0, logit) - np.logaddexp(0, logit - latent)
    )
    by_logit = np.where(hazard == 0, cured, cured * failed * np.exp(hazard) / hazard)
    by_latent = np.where(hazard == 0, 1.0, expit(logit - latent) * latent / hazard)
    return hazard, by_logit, np.where(latent == np.inf, 0.0, by_latent)


class CureCurves(ABC):
    """A `Predictor`, but for the baseline. `z` is rows of the standardised design."""

    estimates: Estimates

    @property
    def ready(self) -> Bools:
        return self.estimates.converged

    @abstractmethod
    def latent(self, subjects: Subjects, time: Floats) -> Floats:
        """The cumulative hazard of the susceptible."""

    @abstractmethod
    def baseline(self) -> pl.DataFrame:
        """The distribution among the susceptible, when every term is 0."""

    @cached_property
    def _incidence(self) -> Bools:
        return of_incidence(self.estimates.problem.data)

    def _z(self, subjects: Subjects) -> Floats:
        return self.estimates.problem.standard.apply(subjects.x, subjects.study, subjects.stratum)

    def _linear(self, z: Floats, stratum: Ints) -> tuple[Floats, Floats]:
        """The logit of being susceptible, and the log hazard ratio of latency."""
        study, width = self.estimates.problem.data.study_of_stratum[stratum], z.shape[1]
        theta, first = self.estimates.maximum.theta[:, : width + 1][study], self._incidence[study]
        products = z * theta[:, :width]
        return theta[:, width] + (products * first).sum(axis=1), (products * ~first).sum(axis=1)

    def _gradient(self, z: Floats, stratum: Ints, by_logit: Floats, by_latent: Floats) -> Floats:
        """In the coefficients and the intercept, given the baseline."""
        first = self._incidence[self.estimates.problem.data.study_of_stratum[stratum]]
        return np.column_stack([z * np.where(first, by_logit[:, None], by_latent[:, None]), by_logit])

    def _error(self, gradient: Floats, stratum: Ints) -> Floats:
        return self.estimates.standard_error(gradient, first_slots(gradient), stratum)

    @np.errstate(all="ignore")
    def _latent_goal(self, logit: Floats, prob: Floats) -> Floats:
        """The log cumulative hazard of the susceptible when `prob` of all have had the event; or NaN."""
        return np.log(-np.log1p(-prob / expit(logit)))

    def cured(self, subjects: Subjects, confidence: float) -> dict[str, Floats]:
        """The chance of being cured, with limits from its logit."""
        z, stratum = self._z(subjects), subjects.stratum
        logit, margin = self._linear(z, stratum)[0], np.zeros(len(z))
        error = margin
        if confidence:
            error = self._error(self._gradient(z, stratum, margin + 1, margin), stratum)
            margin = self.estimates.critical(confidence, stratum) * error
        return {
            "cured": expit(-logit),
            "std_error": expit(logit) * expit(-logit) * error,
            "conf_low": expit(-logit - margin),
            "conf_high": expit(-logit + margin),
        }

    @np.errstate(all="ignore")
    def risk(self, subjects: Subjects) -> Floats:
        """The chance of an event by the median time of a susceptible subject with average covariates."""
        logit, score = self._linear(self._z(subjects), subjects.stratum)
        return mix(logit, np.log(2) * np.exp(score))[0]

    @np.errstate(all="ignore")
    def hazards(self, rows: Longs) -> tuple[Floats, Floats]:
        data = self.estimates.problem.data
        subjects, times = Subjects.fitted(data, rows), data.intervals
        logit = self._linear(self._z(subjects), subjects.stratum)[0]
        low, high = (mix(logit, latent)[0] for latent in self.latent_at_ends(rows))
        before = 0.0 if times.entry is None else mix(logit, self.latent(subjects, times.entry[rows]))[0]
        return low - before, np.where(times.right[rows] < np.inf, high - before, np.inf)

    def latent_at_ends(self, rows: Longs) -> tuple[Floats, Floats]:
        data = self.estimates.problem.data
        subjects, times = Subjects.fitted(data, rows), data.intervals
        return self.latent(subjects, times.left[rows]), self.latent(subjects, times.right[rows])


def first_slots(gradient: Floats) -> Longs:
    return np.broadcast_to(np.arange(gradient.shape[1]), gradient.shape)


@dataclass(frozen=True)
class WeibullCure(CureCurves):
    """The susceptible have the log cumulative hazard level + shape (log t - centre) + z'beta."""

    estimates: Estimates
    layout: WeibullLayout

    def _line(self, z: Floats, stratum: Ints) -> tuple[Floats, Floats]:
        """Each subject's log cumulative hazard at the centre, and the shape."""
        study = self.estimates.problem.data.study_of_stratum[stratum]
        level, log_shape = self.estimates.maximum.theta[study[:, None], self.layout.slots[stratum, -2:]].T
        return level + self._linear(z, stratum)[1], np.exp(log_shape)

    def _eta(self, z: Floats, stratum: Ints, time: Floats) -> Floats:
        level, shape = self._line(z, stratum)
        return level + shape * (np.log(np.maximum(time, 0.0)) - self.layout.centre[stratum])

    def _at(self, z: Floats, stratum: Ints, eta: Floats) -> tuple[Floats, Floats, Longs]:
        """The cumulative hazard of all subjects, the gradient of its logarithm, and the slots of that."""
        hazard, by_logit, by_latent = mix(self._linear(z, stratum)[0], np.exp(eta))
        by_shape = np.where(np.isfinite(eta), by_latent * (eta - self._line(z, stratum)[0]), 0.0)
        gradient = np.column_stack([self._gradient(z, stratum, by_logit, by_latent), by_latent, by_shape])
        return hazard, gradient, self.layout.slots[stratum]

    @np.errstate(all="ignore")
    def latent(self, subjects: Subjects, time: Floats) -> Floats:
        return np.exp(self._eta(self._z(subjects), subjects.stratum, time))

    @np.errstate(all="ignore")
    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        z, stratum = self._z(subjects), subjects.stratum
        hazard, gradient, slots = self._at(z, stratum, self._eta(z, stratum, time))
        error = self.estimates.standard_error(gradient, slots, stratum)
        return survival_limits(hazard, error, confidence, self.estimates.critical(confidence, stratum))

    @np.errstate(all="ignore")
    def readings(self, subjects: Subjects, time: Floats, confidence: float) -> list[Reading]:
        z, stratum = self._z(subjects), subjects.stratum
        return [Reading.of_hazard(*self._at(z, stratum, self._eta(z, stratum, time)))]

    @np.errstate(all="ignore")
    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        """Limits are the times at which those of survival reach the goal, which they may never do."""
        z, stratum = self._z(subjects), subjects.stratum
        goal, eta = np.log(-np.log1p(-prob)), self._latent_goal(self._linear(z, stratum)[0], prob)
        critical, (level, shape) = self.estimates.critical(confidence, stratum), self._line(z, stratum)

        def limit(direction: int) -> Floats:
            def excess(at: Floats) -> Floats:
                hazard, gradient, slots = self._at(z, stratum, at)
                margin = critical * self.estimates.standard_error(gradient, slots, stratum)
                return margin - direction * (np.log(hazard) - goal)

            return first_crossing(excess, np.fmin(eta, _LATEST), direction)

        low, high = limit(-1), limit(1)
        never = np.isnan(eta) & ~np.isnan(low)
        low[never & (low > _LATEST - 1e-3)], high[never] = np.inf, np.inf
        found = {"time": eta, "conf_low": low, "conf_high": high}
        return {
            name: np.exp(self.layout.centre[stratum] + (at - level) / shape) for name, at in found.items()
        }

    @np.errstate(all="ignore")
    def own_parameters(self) -> tuple[Floats, Floats]:
        """Each stratum's log scale and log shape when every term is 0, and their gradients in its slots."""
        data, standard = self.estimates.problem.data, self.estimates.problem.standard
        study, stratum = data.study_of_stratum, np.arange(len(data.strata), dtype=np.int32)
        z = standard.apply(np.zeros((len(study), data.design.width)), study, stratum)
        (level, shape), none = self._line(z, stratum), np.zeros(len(study))
        gradients = np.zeros((len(study), 2, self.layout.slots.shape[1]))
        gradients[:, 0] = np.column_stack(
            [self._gradient(z, stratum, none, -1 / shape), -1 / shape, level / shape]
        )
        gradients[:, 1, -1] = 1.0
        return np.column_stack([self.layout.centre - level / shape, np.log(shape)]), gradients

    @np.errstate(all="ignore")
    def baseline(self) -> pl.DataFrame:
        data = self.estimates.problem.data
        scale, shape = np.where(self.ready[data.study_of_stratum], np.exp(self.own_parameters()[0]).T, np.nan)
        return data.strata.keys.hstack(with_nulls({"scale": scale, "shape": shape}))
