"""Survival and quantiles of a frailty model: for the population, at a frailty of 1, or in a cluster.

Each is a rising function of the link, the log cumulative hazard at a frailty of 1. So each model's own
limits serve, once the link's error takes in that of sigma or of the cluster's frailty.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.frailty.estimate import FrailtyEstimates, Mixed
from icpolars.models.frailty.options import Given
from icpolars.models.frailty.population import link_reaching, population
from icpolars.models.results.predict import Predictor, Subjects
from icpolars.models.results.readings import Reading

_AT_ONE = -np.expm1(-1.0)  # The chance of an event by a cumulative hazard of 1.


class Shift(NamedTuple):
    """For each subject: what is added to its link, that sum's derivative in sigma, and its cluster or -1."""

    offset: Floats
    tilt: Floats
    cluster: Longs


class Conditional(Predictor, Protocol):
    """A model's curves at a frailty of 1."""

    @property
    def estimates(self) -> Estimates: ...

    def link(self, subjects: Subjects, time: Floats) -> tuple[Floats, Floats]:
        """The link, and a finite number near it."""

    def shifted(self, shift: Shift) -> Conditional:
        """The curves of as many subjects as `shift` has."""

    def readings(self, subjects: Subjects, time: Floats, confidence: float) -> list[Reading]: ...


@dataclass(frozen=True)
class Shifted:
    """Stands in for the `estimates` of a parametric model's curves, so that they take a `Shift`."""

    estimates: Mixed
    shift: Shift

    @classmethod
    def of(cls, estimates: Estimates, shift: Shift) -> Estimates:
        return cast(Estimates, cls(cast(Mixed, estimates), shift))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.estimates, name)

    def scores(self, x: Floats, stratum: Ints) -> tuple[Floats, Floats]:
        z, score = self.estimates.scores(x, stratum)
        return z, score + self.shift.offset

    def standard_error(self, gradient: Floats, slots: Longs, stratum: Ints) -> Floats:
        return shifted_error(self.estimates, gradient, slots, stratum, self.shift.tilt, self.shift.cluster)


def shifted_error(
    estimates: Mixed, gradient: Floats, slots: Longs, stratum: Ints, tilt: Floats, cluster: Longs
) -> Floats:
    """The standard error of a shifted link, from the gradient of the link itself."""
    size, more, variance = estimates.covariance.shape[1], tilt[:, None], np.zeros(len(tilt))
    if (cluster >= 0).any():
        _, _, more, variance = cast(FrailtyEstimates, estimates).log_frailties(cluster)
    slots = np.column_stack([slots, np.broadcast_to(np.arange(size - more.shape[1], size), more.shape)])
    error = estimates.standard_error(np.column_stack([gradient, more]), slots, stratum)
    return np.sqrt(error**2 + variance)


@dataclass(frozen=True)
class FrailtyCurves:
    """A `Predictor`. For the curves of clusters, `cluster` has that of each subject in a question."""

    estimates: Mixed
    conditional: Conditional
    given: Given = "population"
    cluster: Longs | None = None

    @property
    def ready(self) -> Bools:
        return self.estimates.converged

    def __getattr__(self, name: str) -> Any:
        if name in ("edges", "jump_times"):
            return getattr(self.conditional, name)
        raise AttributeError(name)

    def _sigma(self, subjects: Subjects) -> Floats:
        return self.estimates.maximum.theta[subjects.study, -1]

    def _mix(self, subjects: Subjects, link: Floats) -> tuple[Floats, Floats, Floats]:
        """The cumulative hazard, and its derivatives in the link and in sigma."""
        if self.given == "population":
            return population(self.estimates.gamma, self._sigma(subjects), link)
        return np.exp(link), np.exp(link), np.zeros(len(link))

    def _frailties(self, subjects: Subjects) -> tuple[Longs, Floats, Floats]:
        """Each subject's cluster, the log of its mean frailty, and its mean log frailty."""
        if self.cluster is None:
            none = np.zeros(len(subjects.study))
            return np.full(len(none), -1), none, none
        return self.cluster, *cast(FrailtyEstimates, self.estimates).log_frailties(self.cluster)[:2]

    def _tilt(self, subjects: Subjects, link: Floats) -> Floats:
        """The change in the link that would do what a change in sigma does."""
        _, slope, by_sigma = self._mix(subjects, link)
        return np.where(slope > 0, by_sigma / slope, 0.0)

    @np.errstate(all="ignore")
    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        (link, near), (cluster, mean, centre) = (
            self.conditional.link(subjects, time),
            self._frailties(subjects),
        )
        hazard, slope, _ = self._mix(subjects, link + mean)
        survival = np.exp(-hazard)
        if not confidence:
            return {
                "survival": survival,
                "std_error": 0 * survival,
                "conf_low": survival,
                "conf_high": survival,
            }
        # The link is moved to 0, where survival keeps its digits however heavy the frailty's tail.
        shift = Shift(-near, self._tilt(subjects, near), cluster)
        found = self.conditional.shifted(shift).survival(subjects, time, confidence)
        low, high = (
            np.exp(-self._mix(subjects, np.log(-np.log(found[name])) + near + centre)[0])
            for name in ("conf_low", "conf_high")
        )
        return {
            "survival": survival,
            "std_error": np.where(survival > 0, survival * slope, 0.0) * np.e * found["std_error"],
            "conf_low": np.minimum(low, survival),
            "conf_high": np.maximum(high, survival),
        }

    @np.errstate(all="ignore")
    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        goal, (cluster, mean, centre) = np.log(-np.log1p(-prob)), self._frailties(subjects)
        if self.given == "population":
            goal = link_reaching(self.estimates.gamma, self._sigma(subjects), np.exp(goal))
        shift, at_one = Shift(centre - goal, self._tilt(subjects, goal), cluster), np.full(len(prob), _AT_ONE)
        found = self.conditional.shifted(shift).quantiles(subjects, at_one, confidence)
        if self.cluster is not None:
            curves = self.conditional.shifted(shift._replace(offset=mean - goal))
            found["time"] = time = curves.quantiles(subjects, at_one, 0.0)["time"]
            found["conf_low"] = np.where(time < found["conf_low"], time, found["conf_low"])
        return found

    @np.errstate(all="ignore")
    def hazard(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        """For a baseline that has one. The population's is that at the mean frailty of those who survive."""
        link, (cluster, mean, centre) = self.conditional.link(subjects, time)[0], self._frailties(subjects)
        growth, tilt = np.zeros((2, len(link)))
        if self.given == "population":
            gamma, sigma, step = self.estimates.gamma, self._sigma(subjects), 1e-4
            mean, later, wider = (
                np.log(population(gamma, sigma + by_sigma, link + by_link)[1]) - link - by_link
                for by_link, by_sigma in ((0.0, 0.0), (step, 0.0), (0.0, step))
            )
            centre, growth, tilt = mean, (later - mean) / step, (wider - mean) / step
        curves: Any = self.conditional.shifted(Shift(centre, tilt, cluster))
        middle, error = curves.log_hazard(subjects, time, growth)
        hazard, margin = (
            np.exp(middle + mean - centre),
            error * self.estimates.critical(confidence, subjects.stratum),
        )
        return {
            "hazard": hazard,
            "std_error": hazard * error,
            "conf_low": np.exp(middle - margin),
            "conf_high": np.maximum(np.exp(middle + margin), hazard),
        }

    @np.errstate(all="ignore")
    def hazards(self, rows: Longs) -> tuple[Floats, Floats]:
        """The population's, among those who were selected as these rows were."""
        data, members = self.estimates.clustered, self.estimates.members
        subjects, entered = Subjects.fitted(data, rows), np.zeros(len(rows))
        if members.copies == 2:
            assert data.cluster is not None
            assert data.intervals.entry is not None
            own = data.weight[rows] * np.exp(self.conditional.link(subjects, data.intervals.entry[rows])[0])
            entered = np.bincount(data.cluster[rows], own).astype(np.float64)[data.cluster[rows]]
        before, low, high = (
            self._mix(subjects, np.log(entered + hazard))[0]
            for hazard in (0.0, *self.conditional.hazards(rows))
        )
        return low - before, high - before

    def risk(self, subjects: Subjects) -> Floats:
        return self.estimates.scores(subjects.x, subjects.stratum)[1]

    @np.errstate(all="ignore")
    def readings(self, subjects: Subjects, time: Floats, confidence: float) -> list[Reading]:
        near, (cluster, none, _) = self.conditional.link(subjects, time)[1], self._frailties(subjects)
        last, readings = np.full(len(near), self.estimates.covariance.shape[1] - 1), []
        for one in self.conditional.shifted(Shift(-near, none, cluster)).readings(subjects, time, confidence):
            assert one.slots is not None
            own = -np.log(one.survival)
            hazard, slope, by_sigma = self._mix(subjects, np.log(own) + near)
            survival = np.exp(-hazard)
            scale = np.where((own > 0) & (own < np.inf), survival * slope / (one.survival * own), 0.0)
            gradient = np.column_stack([scale[:, None] * one.gradient, -survival * by_sigma])
            margin = None if one.margin is None else scale * one.margin
            slots = np.column_stack([one.slots, last])
            readings.append(replace(one, survival=survival, gradient=gradient, slots=slots, margin=margin))
        return readings
