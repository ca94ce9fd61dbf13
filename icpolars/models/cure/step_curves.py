"""The curves of a cure model with a nonparametric baseline. Its limits join those of `cox` to incidence's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from icpolars.core.arrays import part_of_each
from icpolars.kernels.types import Floats, Ints, Longs
from icpolars.models.cox.profile_curves import ProfileCurves
from icpolars.models.cure.curves import CureCurves, first_slots, mix
from icpolars.models.cure.profile import CureProfile
from icpolars.models.results.predict import Subjects
from icpolars.models.results.readings import Reading

_NO_CHANCE = 1e-5  # Of being susceptible.
_SPENT = 3.0  # A cumulative hazard that leaves few of the susceptible.


@dataclass(frozen=True)
class StepCure(CureCurves, ProfileCurves):
    """The baseline's link is that of the susceptible. The limits' link is that of all subjects."""

    profile: CureProfile

    @cached_property
    def ends(self) -> Longs:
        """For each stratum, the point after which all who are left are, but for rounding, taken as cured."""
        (points, spans, (first, _, starts, weight, _, _), _), state = self.profile.layout, self.profile.state
        stratum = part_of_each(spans)
        share = np.add.reduceat(weight / self.profile.mixture[0], starts[:-1])
        needed = np.where(share > _NO_CHANCE, points[stratum] + first, 0)
        group = self.profile.mapped.group
        over = (np.arange(len(group)) >= np.maximum.reduceat(needed, spans[:-1])[group]) & (state[3] > _SPENT)
        return np.minimum.reduceat(np.where(over, np.arange(len(group)), points[group + 1] - 1), points[:-1])

    def _scores(self, subjects: Subjects) -> tuple[Floats, Floats]:
        z = self._z(subjects)
        return z, self._linear(z, subjects.stratum)[1]

    def baseline(self) -> pl.DataFrame:
        return ProfileCurves.baseline(self)

    @np.errstate(all="ignore")
    def latent(self, subjects: Subjects, time: Floats) -> Floats:
        mapped, stratum = self.profile.mapped, subjects.stratum
        point = self._search(mapped.turnbull["upper"].to_numpy(), stratum, time, "right") - 1
        return np.exp(self._link_after(point, stratum) + self._scores(subjects)[1])

    def latent_at_ends(self, rows: Longs) -> tuple[Floats, Floats]:
        low, high = ProfileCurves.hazards(self, rows)
        return np.where(self.profile.cured[rows], np.inf, low), high

    def _design_effect(self, point: Longs, stratum: Ints) -> Floats:
        """The likelihood ratio is Cox's, so it is also scaled for not knowing who is susceptible."""
        effect, (point, known) = np.ones(len(point)), self._nearest_jump(point, stratum)
        distinct, place = np.unique(point[known], return_inverse=True)
        ratio = self._level_parts(distinct)[1] / self.profile.known_susceptible(distinct)
        effect[known] = np.fmax(ratio, 1e-6)[place]
        return effect

    def _level(self, point: Longs, stratum: Ints) -> tuple[Floats, Floats]:
        """The gradient of the baseline's link near each point, and its error given the coefficients."""
        return self._slopes(point, stratum, np.zeros((len(point), self.estimates.maximum.theta.shape[1])))

    def _at(self, link: Floats, drift: Floats, stratum: Ints, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The cumulative hazard of all subjects; its logarithm's gradient, and the derivative in `link`."""
        logit, score = self._linear(z, stratum)
        hazard, by_logit, by_link = mix(logit, np.exp(link + score))
        return hazard, self._gradient(z, stratum, by_logit, by_link) + by_link[:, None] * drift, by_link

    def _baseline_limit(
        self, upper: bool, step: Longs, point: Longs, stratum: Ints, error: Floats, critical: Floats
    ) -> tuple[Floats, Floats]:
        """After the last event no susceptible subject is left, by definition."""
        critical = np.where(point < self.ends[stratum], critical, 0.0)
        limit, margin = super()._baseline_limit(upper, step, point, stratum, error, critical)
        # The search can fail when a fraction of a subject is still at risk. Nothing then bounds the hazard.
        spent = np.isnan(limit) & (self.profile.state[3][point] > _SPENT) & (critical > 0) & upper
        return np.where(spent, np.inf, limit), margin

    def _link_limit(
        self, upper: bool, step: Longs, point: Longs, stratum: Ints, z: Floats, confidence: float
    ) -> Floats:
        critical, (drift, error) = self.estimates.critical(confidence, stratum), self._level(point, stratum)
        link, margin = self._baseline_limit(upper, step, point, stratum, error, critical)
        hazard, gradient, by_link = self._at(link, drift, stratum, z)
        further = np.hypot(margin * by_link, critical * self._error(gradient, stratum)) - margin * by_link
        return np.log(hazard) + (further if upper else -further)

    @np.errstate(all="ignore")
    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        """Mass counts from its interval's right end, but for the lower limit from its left end."""
        z, stratum = self._z(subjects), subjects.stratum
        points = self._points_at(stratum, time)
        drift, error = self._level(points[False][1], stratum)
        hazard, gradient, by_link = self._at(self._link_after(points[False][1], stratum), drift, stratum, z)
        low, high = (self._link_limit(side, *points[side], stratum, z, confidence) for side in (True, False))
        return {
            "survival": np.exp(-hazard),
            "std_error": np.exp(-hazard) * hazard * np.hypot(by_link * error, self._error(gradient, stratum)),
            "conf_low": np.exp(-np.exp(low)),
            "conf_high": np.exp(-np.exp(high)),
        }

    @np.errstate(all="ignore")
    def readings(self, subjects: Subjects, time: Floats, confidence: float) -> list[Reading]:
        """The estimate, and the curves at each limit of the baseline."""
        z, (questions, place) = (
            self._z(subjects),
            np.unique(subjects.stratum + 1j * time, return_inverse=True),
        )
        stratum = questions.real.astype(np.int32)
        critical, readings = self.estimates.critical(confidence, stratum), []
        points = self._points_at(stratum, questions.imag)
        sides: tuple[Literal[-1, 0, 1], ...] = (0, -1, 1)
        for side in sides:
            step, point = points[side < 0]
            drift, error = self._level(point, stratum)
            link, margin = self._link_after(point, stratum), critical * error
            if side:
                link, margin = self._baseline_limit(side < 0, step, point, stratum, error, critical)
            hazard, gradient, by_link = self._at(link[place], drift[place], subjects.stratum, z)
            reading = Reading.of_hazard(hazard, gradient, first_slots(gradient))
            moves = reading.survival * hazard * by_link * margin[place]
            readings.append(replace(reading, margin=moves, side=side))
        return readings

    @np.errstate(all="ignore")
    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        """Limits are the times at which those of survival reach the goal, which they may never do."""
        z, stratum = self._z(subjects), subjects.stratum
        logit, score = self._linear(z, stratum)
        link = self._latent_goal(logit, prob) - score
        point = self._search(self._baseline_link, stratum, np.nan_to_num(link) - 1e-9, "left")
        time = self.profile.mapped.turnbull["upper"].to_numpy()[np.minimum(point, self.ends[stratum])]
        goal = np.log(-np.log1p(-prob))
        low, high = (self._crossing(upper, goal, stratum, z, confidence) for upper in (True, False))
        return {"time": np.where(np.isnan(link), np.nan, time), "conf_low": low, "conf_high": high}
