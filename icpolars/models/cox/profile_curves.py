"""Survival and quantiles of a fitted Cox or proportional odds model.

The link is the log of the cumulative hazard, or of the odds, on which the covariates act by a shift.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.cox.baseline_limits import BaselineLimit, nudged, search_within
from icpolars.models.cox.profile import Profile
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.results.predict import Subjects
from icpolars.models.results.readings import Reading

_DEPENDENT = 1e-10  # An eigenvalue of the scores' products below this share of the largest is rounding.
_LEAST_EFFECT = 1e-6  # The search needs a deviance above 0.
_LIMIT_STEPS = 40
# The share of a baseline's margin that averages out over strata. The rest is for a bias that they share.
_RANDOM = 2 / 3


def _times(matrices: Floats, study: Ints, vectors: Floats) -> Floats:
    """Each row of `vectors` times its study's matrix, which is not copied for each."""
    product = np.zeros(vectors.shape)
    for slot in range(vectors.shape[1]):
        product[:, slot] = (matrices[study, slot] * vectors).sum(axis=1)
    return product


@dataclass(frozen=True)
class ProfileCurves:
    """A `Predictor`. Points are counted through all strata."""

    estimates: Estimates
    profile: Profile
    odds: bool

    @property
    def ready(self) -> Bools:
        return self.estimates.converged

    @cached_property
    def ends(self) -> Longs:
        """For each stratum, its first infinite jump, at which survival reaches 0."""
        points = self.profile.layout[0]
        return points[np.searchsorted(points, self.profile.mapped.offsets[:-1]) + 1] - 1

    @cached_property
    def _baseline_link(self) -> Floats:
        level = self.profile.state[3]
        return np.where(
            np.arange(len(level)) < self.ends[self.profile.mapped.group], self._link(level), np.inf
        )

    @np.errstate(all="ignore")
    def _link(self, hazard: Floats) -> Floats:
        return np.log(np.expm1(hazard) if self.odds else hazard)

    @np.errstate(all="ignore")
    def _hazard(self, link: Floats) -> Floats:
        return np.logaddexp(0.0, link) if self.odds else np.exp(link)

    def _scores(self, subjects: Subjects) -> tuple[Floats, Floats]:
        return self.estimates.scores(subjects.x, subjects.stratum)

    def _search(self, values: Floats, stratum: Ints, wanted: Floats, side: Literal["left", "right"]) -> Longs:
        return search_within(self.profile.mapped.group, values, stratum, wanted, side)

    def _link_after(self, point: Longs, stratum: Ints) -> Floats:
        return np.where(point < self.profile.mapped.offsets[stratum], -np.inf, self._baseline_link[point])

    @cached_property
    def _cluster_scores(self) -> tuple[Floats, Floats]:
        """Each cluster's efficient scores, and for each study the pseudo-inverse of their products."""
        studies, theta = np.flatnonzero(self.ready), self.estimates.maximum.theta
        scores = self.profile.copy().cluster_scores(theta[studies], studies)
        products = self.profile.data.cluster_products(scores)
        return scores, np.asarray(np.linalg.pinv(products, _DEPENDENT, hermitian=True), np.float64)

    def _level_parts(self, points: Longs) -> tuple[Floats, Floats]:
        """For the cumulative hazard after each point: its slopes on the coefficients, and the variance left.

        The slopes are its derivatives, unless clusters make the baseline's scores covary with theirs.
        """
        profile, drift = self.profile, self.profile.state[4][points]
        if profile.data.cluster is None:
            return drift, profile.variances(points)[0]
        scores, precision = self._cluster_scores
        variance, mixed = profile.variances(points, scores)
        study = profile.data.study_of_stratum[profile.mapped.group[points]]
        on_scores = _times(precision, study, mixed)
        left = np.maximum(variance - (on_scores * mixed).sum(axis=1), 0.0)
        return drift + _times(self.estimates.maximum.information, study, on_scores), left

    def _error_parts(self, point: Longs, stratum: Ints, z: Floats) -> tuple[Floats, Floats]:
        """The parts of a link's standard error after a point: the coefficients', and the baseline's."""
        gradient, from_baseline = self._slopes(point, stratum, z)
        slots = np.broadcast_to(np.arange(z.shape[1]), gradient.shape)
        return self.estimates.standard_error(gradient, slots, stratum), from_baseline

    def _slopes(self, point: Longs, stratum: Ints, z: Floats) -> tuple[Floats, Floats]:
        """A link's gradient in the coefficients, and its standard error given them.

        Where the link is infinite, they are those of the nearest finite jump.
        """
        point, known = self._nearest_jump(point, stratum)
        distinct, place = np.unique(point[known], return_inverse=True)
        slopes, variance = self._level_parts(distinct)
        pace = self._pace(self.profile.state[3][point[known]])
        gradient, from_baseline = z.copy(), np.zeros(len(z))
        gradient[known] += slopes[place] / pace[:, None]
        from_baseline[known] = np.sqrt(variance)[place] / pace
        return gradient, from_baseline

    def _nearest_jump(self, point: Longs, stratum: Ints) -> tuple[Longs, Bools]:
        """The last finite jump up to each point, or else its stratum's first; and whether there is one."""
        support, end = np.flatnonzero(self.profile.state[2] > 0), self.ends[stratum]
        first = np.searchsorted(support, self.profile.mapped.offsets[stratum])
        nearest = support[
            np.maximum(np.searchsorted(support, np.minimum(point, end - 1), "right") - 1, first)
        ]
        return nearest, nearest < end

    def _pace(self, hazard: Floats) -> Floats:
        """The cumulative hazard's derivative in its link."""
        return -np.expm1(-hazard) if self.odds else hazard

    def _design_effect(self, point: Longs, stratum: Ints) -> Floats:
        """How much clusters multiply the baseline's variance near each point (Rao and Scott's scaling)."""
        effect = np.ones(len(point))
        if self.profile.data.cluster is not None:
            point, known = self._nearest_jump(point, stratum)
            distinct, place = np.unique(point[known], return_inverse=True)
            effect[known] = (self._level_parts(distinct)[1] / self.profile.variances(distinct)[0])[place]
        return np.maximum(effect, _LEAST_EFFECT)

    @cached_property
    def _interval_censored(self) -> Bools:
        """For each stratum, whether any of its events has no exact time."""
        data = self.profile.data
        inexact = (data.intervals.right < np.inf) & ~data.intervals.exact
        return np.logical_or.reduceat(inexact, data.stratum_offsets[:-1])

    @cached_property
    def _limits(self) -> dict[bool, BaselineLimit]:
        return {upper: BaselineLimit(self.profile, upper) for upper in (True, False)}

    def _link_limit(
        self, upper: bool, step: Longs, point: Longs, stratum: Ints, z: Floats, confidence: float
    ) -> Floats:
        """A limit of the link, less the subject's score. `point` is the last that counts in each `step`.

        The coefficients' margin joins the baseline's limit as it would join a normal one of the same slope.
        """
        critical, (from_beta, error) = (
            self.estimates.critical(confidence, stratum),
            self._error_parts(point, stratum, z),
        )
        limit, margin = self._baseline_limit(upper, step, point, stratum, error, critical)
        return limit + (1 if upper else -1) * (np.hypot(margin, critical * from_beta) - margin)

    def _baseline_limit(
        self, upper: bool, step: Longs, point: Longs, stratum: Ints, error: Floats, critical: Floats
    ) -> tuple[Floats, Floats]:
        """A limit of the baseline's link given the coefficients, and the margin of a normal one like it.

        With exact times the link is near normal. Otherwise the limit inverts the likelihood ratio.
        """
        link, margins = self._link_after(point, stratum), critical * error
        limit = link + (1 if upper else -1) * margins
        asked = np.flatnonzero((self._interval_censored[stratum] | np.isinf(link)) & (critical > ROUNDING))
        _, first, place = np.unique(step[asked] + point[asked], return_index=True, return_inverse=True)
        one = asked[first]
        effect = self._design_effect(point[one], stratum[one])
        hazard, margin = self._limits[upper].find(step[one], point[one], critical[one] ** 2, effect)
        limit[asked], margins[asked] = (
            self._link(hazard)[place],
            np.nan_to_num(margin / self._pace(hazard))[place],
        )
        return limit, margins

    def _points_at(self, stratum: Ints, time: Floats) -> dict[bool, tuple[Longs, Longs]]:
        """For the upper limit of the link and for the lower: the step, and the last point that counts."""
        steps = {upper: limit.step_at(stratum, time) for upper, limit in self._limits.items()}
        passed = self._limits[False].point_at(steps[False])
        begun = np.maximum(self._limits[True].point_at(steps[True]), passed)
        return {True: (steps[True], begun), False: (steps[False], passed)}

    @np.errstate(all="ignore")
    def readings(self, subjects: Subjects, time: Floats, confidence: float) -> list[Reading]:
        """The estimate, the baseline at each limit, and between them the curve where subjects differ most."""
        z, score = self._scores(subjects)
        questions, place = np.unique(subjects.stratum + 1j * time, return_inverse=True)
        stratum, slots = questions.real.astype(np.int32), np.broadcast_to(np.arange(z.shape[1]), z.shape)
        points, critical = (
            self._points_at(stratum, questions.imag),
            self.estimates.critical(confidence, stratum),
        )

        def reading(link: Floats, margin: Floats, drift: Floats, side: Literal[-1, 0, 1] = 0) -> Reading:
            hazard = self._hazard(link[place] + score)
            survival = np.exp(-hazard)
            steep = np.where(hazard < np.inf, survival * self._pace(hazard), 0.0)
            return Reading(survival, -steep[:, None] * (z + drift[place]), slots, steep * margin[place], side)

        data = self.profile.data
        several = np.diff(data.first_stratum)[data.study_of_stratum[stratum]] > 1
        bounds, sides, random = [], [], np.where(several & self._interval_censored[stratum], _RANDOM, 1.0)
        for upper, (step, point) in points.items():
            drift, error = self._slopes(point, stratum, np.zeros((len(stratum), z.shape[1])))
            limit, margin = self._baseline_limit(upper, step, point, stratum, error, critical)
            bounds.append(limit)
            sides.append(reading(limit, margin * random, drift, -1 if upper else 1))
        link = self._link_after(points[False][1], stratum)
        steepest = np.where((bounds[1] < 0) & (bounds[0] > 0), 0.0, link)
        return [reading(link, critical * error, drift), *sides, reading(steepest, 0.0 * error, drift)]

    def risk(self, subjects: Subjects) -> Floats:
        return self.estimates.scores(subjects.x, subjects.stratum)[1]

    @np.errstate(all="ignore")
    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        """Mass counts from its interval's right end, but for the lower limit from its left end."""
        stratum, (z, score) = subjects.stratum, self._scores(subjects)
        points = self._points_at(stratum, time)
        passed = points[False][1]
        link = self._link_after(passed, stratum)
        hazard = self._hazard(link + score)
        survival, error = np.exp(-hazard), np.hypot(*self._error_parts(passed, stratum, z))
        low, high = (
            np.exp(-self._hazard(self._link_limit(upper, *where, stratum, z, confidence) + score))
            for upper, where in points.items()
        )
        steepness = survival * (1 - survival if self.odds else hazard)
        std_error = np.where(np.isfinite(link), steepness * error, 0.0 * error)
        return {"survival": survival, "std_error": std_error, "conf_low": low, "conf_high": high}

    @np.errstate(all="ignore")
    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        """Limits are the times at which the link's limits reach the goal.

        With exact times the margin is the one at the estimate (Woodruff's).
        """
        turnbull, stratum = self.profile.mapped.turnbull, subjects.stratum
        z, score = self._scores(subjects)
        goal = self._link(-np.log1p(-prob)) - score

        def reaching(link: Floats) -> Longs:
            return np.minimum(self._search(self._baseline_link, stratum, link, "left"), self.ends[stratum])

        point, ends = reaching(goal - 1e-9), turnbull["upper"].to_numpy()
        error = np.hypot(*self._error_parts(point, stratum, z))
        margin = self.estimates.critical(confidence, stratum) * error + 1e-9
        low, high = turnbull["lower"].to_numpy()[reaching(goal - margin)], ends[reaching(goal + margin)]
        low[np.isnan(margin)] = high[np.isnan(margin)] = np.nan
        asked = self._interval_censored[stratum] & ~np.isnan(margin)
        for upper, limit in ((True, low), (False, high)):
            limit[asked] = self._crossing(upper, goal[asked], stratum[asked], z[asked], confidence)
        return {
            "time": np.where(ends[point] < np.inf, ends[point], np.nan),
            "conf_low": low,
            "conf_high": high,
        }

    def _crossing(self, upper: bool, goal: Floats, stratum: Ints, z: Floats, confidence: float) -> Floats:
        """The time at which a limit of the link reaches each goal, by bisection over its steps."""
        limit = self._limits[upper]
        strata, times = limit.steps
        below, end = np.searchsorted(strata, stratum) - 1, np.searchsorted(strata, stratum, "right")
        above, failed = end.copy(), np.zeros(len(goal), np.bool_)
        while len(at := np.flatnonzero(above - below > 1)):
            step = (below[at] + above[at]) // 2
            link = self._link_limit(upper, step, limit.point_at(step), stratum[at], z[at], confidence)
            reached = link >= goal[at]
            above[at[reached]], below[at[~reached]] = step[reached], step[~reached]
            failed[at] |= np.isnan(link)
        return np.where(failed, np.nan, np.where(above < end, times[np.minimum(above, end - 1)], np.inf))

    def jump_times(self, study: int) -> Floats:
        """The times at which a study's curves change, and some at which only their limits do."""
        data = self.profile.data
        own = slice(*self.profile.mapped.offsets[data.first_stratum[study : study + 2]])
        ends = self.profile.mapped.turnbull["lower", "upper"][own].to_numpy()[self.profile.state[2][own] > 0]
        rows = slice(*data.offsets[study : study + 2])
        left, right = (np.unique(end[rows]) for end in (data.intervals.left, data.intervals.right))
        left = np.concatenate([[0.0], ends[:, 0], left[:: len(left) // _LIMIT_STEPS + 1]])
        begun = np.nextafter(nudged(left, 3 * ROUNDING), np.inf)
        times = np.unique(np.concatenate([begun, ends[:, 1], right[:: len(right) // _LIMIT_STEPS + 1]]))
        return times[np.abs(times) < np.finfo(np.float64).max]

    def hazards(self, rows: Longs) -> tuple[Floats, Floats]:
        profile = self.profile
        points, chain_spans, (first, last, _, _, entry, _), _ = profile.layout
        span = profile.mapped.span_of_row[rows]
        base = points[np.searchsorted(chain_spans, span, "right") - 1]
        _, score = self._scores(Subjects.fitted(profile.data, rows))

        def at(node: Ints) -> Floats:
            return self._hazard(
                self._link(np.where(node > 0, profile.state[3][base + node - 1], 0.0)) + score
            )

        before = at(entry[np.argsort(profile.order)[rows]]) if len(entry) else 0.0
        return at(first[span]) - before, at(last[span] + 1) - before

    @np.errstate(all="ignore")
    def baseline(self) -> pl.DataFrame:
        """The intervals with mass, for a subject whose terms are all 0, in the studies that are ready."""
        mapped, data = self.profile.mapped, self.profile.data
        study = data.study_of_stratum
        origin = Subjects(
            study, np.arange(len(study), dtype=np.int32), np.zeros((len(study), data.x.shape[1]))
        )
        point = np.flatnonzero(self.profile.state[2] > 0)
        point = point[self.ready[study[mapped.group[point]]] & (point <= self.ends[mapped.group[point]])]
        stratum = mapped.group[point]
        score = self._scores(origin)[1][stratum]
        before, after = (self._hazard(self._link_after(at, stratum) + score) for at in (point - 1, point))
        mass = np.where(before < np.inf, -np.exp(-before) * np.expm1(before - after), 0.0)
        curve = pl.DataFrame({"mass": mass, "survival": np.exp(-after), "cumulative_hazard": after})
        return pl.DataFrame([*data.strata.keys[stratum], *mapped.turnbull[point], *curve])
