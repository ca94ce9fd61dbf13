"""Survival and quantiles of a fitted Cox or proportional odds model.

The link is the log of the cumulative hazard, or of the odds, on which the covariates act by a shift.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from icpolars.curves.confidence import critical_value
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.cox.profile import Profile
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.results.predict import Subjects

_DEPENDENT = 1e-10  # An eigenvalue of the scores' products below this share of the largest is rounding.


def _nudged(time: Floats, share: float) -> Floats:
    """Times moved up by a share of their size, or down if it is negative."""
    return time * (1 + share * np.sign(time))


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
        """Where each wanted value falls among its stratum's. Complex numbers sort as pairs do."""
        pairs = [
            np.column_stack(pair).view(np.complex128)[:, 0]
            for pair in ((self.profile.mapped.group, values), (stratum, wanted))
        ]
        return np.searchsorted(pairs[0], pairs[1], side)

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
            return drift, profile.variances(points, np.zeros((0, 0)))[0]
        scores, precision = self._cluster_scores
        variance, mixed = profile.variances(points, scores)
        study = profile.data.study_of_stratum[profile.mapped.group[points]]
        on_scores = _times(precision, study, mixed)
        left = np.maximum(variance - (on_scores * mixed).sum(axis=1), 0.0)
        return drift + _times(self.estimates.maximum.information, study, on_scores), left

    def _link_error(self, point: Longs, stratum: Ints, z: Floats) -> Floats:
        """The standard error of a subject's link after a point; 0 where that is infinite."""
        _, _, jump, level, _ = self.profile.state
        finite = np.isfinite(self._link_after(point, stratum))
        support = np.flatnonzero(jump > 0)
        point = support[np.searchsorted(support, point[finite], "right") - 1]
        distinct, place = np.unique(point, return_inverse=True)
        slopes, variance = self._level_parts(distinct)
        pace = -np.expm1(-level[point]) if self.odds else level[point]
        gradient = z[finite] + slopes[place] / pace[:, None]
        slots = np.broadcast_to(np.arange(z.shape[1]), gradient.shape)
        through_beta = self.estimates.standard_error(gradient, slots, stratum[finite])
        error = np.zeros(len(z))
        error[finite] = np.hypot(through_beta, np.sqrt(variance)[place] / pace)
        return error

    @np.errstate(all="ignore")
    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        """Mass counts from its interval's right end, but for the lower limit from its left end."""
        turnbull, stratum, count = self.profile.mapped.turnbull, subjects.stratum, len(time)
        z, score = self._scores(subjects)
        early, late = _nudged(time, -ROUNDING), _nudged(time, ROUNDING)
        passed = self._search(turnbull["upper"].to_numpy(), stratum, late, "right") - 1
        begun = np.maximum(self._search(turnbull["lower"].to_numpy(), stratum, early, "left") - 1, passed)
        hazard = self._hazard(self._link_after(passed, stratum) + score)
        survival = np.exp(-hazard)
        alive = np.minimum(passed, self.ends[stratum] - 1)
        twice = np.tile(np.arange(count), 2)
        errors = self._link_error(np.append(alive, begun), stratum[twice], z[twice]).reshape(2, count)
        margin = critical_value(confidence) * errors
        steepness = survival * (1 - survival if self.odds else hazard)
        return {
            "survival": survival,
            "std_error": np.where(survival > 0, steepness * errors[0], 0.0),
            "conf_low": np.exp(-self._hazard(self._link_after(begun, stratum) + score + margin[1])),
            "conf_high": np.exp(-self._hazard(self._link_after(alive, stratum) + score - margin[0])),
        }

    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        """Limits are the times at which the link is within its margin of error of the goal (Woodruff's)."""
        turnbull, stratum = self.profile.mapped.turnbull, subjects.stratum
        z, score = self._scores(subjects)
        goal = self._link(-np.log1p(-prob)) - score

        def reaching(link: Floats) -> Longs:
            return np.minimum(self._search(self._baseline_link, stratum, link, "left"), self.ends[stratum])

        point, upper = reaching(goal - 1e-9), turnbull["upper"].to_numpy()
        time = np.where(upper[point] < np.inf, upper[point], np.nan)
        error = self._link_error(np.minimum(point, self.ends[stratum] - 1), stratum, z)
        margin = critical_value(confidence) * error + 1e-9
        return {
            "time": time,
            "conf_low": np.where(
                np.isnan(margin), np.nan, turnbull["lower"].to_numpy()[reaching(goal - margin)]
            ),
            "conf_high": np.where(np.isnan(margin), np.nan, upper[reaching(goal + margin)]),
        }

    def jump_times(self, study: int) -> Floats:
        """The times at which a study's curves, or their limits, change."""
        own = slice(*self.profile.mapped.offsets[self.profile.data.first_stratum[study : study + 2]])
        ends = self.profile.mapped.turnbull["lower", "upper"][own].to_numpy()[self.profile.state[2][own] > 0]
        begun = np.minimum(np.nextafter(_nudged(ends[:, 0], 3 * ROUNDING), np.inf), ends[:, 1])
        times = np.unique([begun, ends[:, 1]])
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
