"""A shared frailty in the Cox model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.kernels.types import Floats, Ints, Longs
from icpolars.models.cox.baseline_limits import BaselineLimit
from icpolars.models.cox.profile import Profile
from icpolars.models.cox.profile_curves import ProfileCurves
from icpolars.models.cox.sparse_data import early_risk_notes, sparse_strata_notes
from icpolars.models.fitting.estimate import Problem
from icpolars.models.frailty.curves import Shift, shifted_error
from icpolars.models.frailty.estimate import FrailtyEstimates, estimate_frailty
from icpolars.models.frailty.fit import FrailtyFit
from icpolars.models.frailty.members import Members
from icpolars.models.frailty.options import Sharing
from icpolars.models.frailty.semiparametric import ProfileFrailty, levels
from icpolars.models.results.predict import Subjects

_UNIDENTIFIED = (
    "With one subject in each cluster and no terms, a baseline of any shape takes up the frailty. "
    "Check `cluster`."
)


def cox_frailty(plain: Problem, sharing: Sharing, confidence: float) -> FrailtyFit:
    profile, data = plain.likelihood, plain.data
    assert isinstance(profile, Profile)
    arguments = profile.layout, profile.order, profile.first_chain, profile.state[2]
    likelihood = ProfileFrailty.of(Members.of(data, sharing), *arguments)
    alone = (np.diff(data.cluster_offsets) == data.subjects) & ~plain.standard.kept.any(axis=1)
    notes = plain.notes.set(pl.Series(alone) & plain.notes.is_null(), _UNIDENTIFIED)
    estimates = estimate_frailty(replace(plain, notes=notes), likelihood, confidence)

    _, error, jump, drift = likelihood.state
    infinite = likelihood.layout[-1]
    level = levels(infinite, jump)
    state = *profile.state[:2], np.where(infinite, 1.0, jump), np.where(infinite, np.inf, level), drift
    profile = replace(profile, data=estimates.problem.data, state=state)
    curves = ConditionalSteps(estimates, profile, False, _Known(estimates, profile), None)
    early = early_risk_notes(profile, False)
    last = np.where(early.is_not_null(), np.arange(len(early)), data.first_stratum[data.study_of_stratum])
    noted = early[np.maximum.reduceat(last, data.first_stratum[:-1])].set(notes.is_not_null(), None)
    summary = estimates.summary(sparse_strata_notes(estimates, profile), noted)
    kkt_error = pl.Series(np.where(estimates.solved, error, np.nan), nan_to_null=True)
    tables = estimates.tables(confidence)
    tables |= {
        "summary": summary.with_columns(kkt_error=kkt_error),
        "baseline": curves.baseline(),
    }
    title = "Cox proportional hazards model with"
    return FrailtyFit(curves, tables, title=title, family="cox", cautions=early)


@dataclass(frozen=True)
class _Rescaled(BaselineLimit):
    """A limit of another fit's baseline, as a multiple of its estimate, applied to these `levels`."""

    levels: Floats

    @np.errstate(all="ignore")
    def find(self, step: Longs, point: Longs, critical: Floats, effect: Floats) -> tuple[Floats, Floats]:
        hazard, margin = super().find(step, point, critical, effect)
        ratio = self.levels[point] / self.profile.state[3][point]
        ratio = np.where((ratio > 0) & (ratio < np.inf), ratio, 1.0)
        return ratio * hazard, ratio * margin


@dataclass(frozen=True)
class _Known:
    """The Cox model in which each frailty is known, and is its mean. It is fitted if limits are asked for."""

    estimates: FrailtyEstimates
    fitted: Profile

    @cached_property
    def steps(self) -> BaselineLimit:
        """One whose steps are those of the estimate."""
        return BaselineLimit(self.fitted, False)

    @cached_property
    def limits(self) -> dict[bool, BaselineLimit]:
        estimates, fitted, data = self.estimates, self.fitted, self.estimates.clustered
        assert data.cluster is not None
        score = estimates.scores(data.x, data.strata.of_row)[1]
        score += estimates.log_frailties(np.arange(data.cluster_offsets[-1]))[0][data.cluster]
        _, error, jump, level, _ = fitted.state
        state = np.ones((len(error), 1)), error.copy(), jump.copy(), level.copy(), np.zeros((len(jump), 1))
        known = replace(fitted, layout=(*fitted.layout[:3], score[fitted.order, None]), state=state)
        studies = np.flatnonzero(estimates.converged)
        known.evaluate(np.ones((len(studies), 1)), studies)
        return {upper: _Rescaled(known, upper, level) for upper in (True, False)}


@dataclass(frozen=True)
class ConditionalSteps(ProfileCurves):
    """A `Conditional`. A subject's row of the design gains its `Shift`'s tilt, and any cluster.

    The baseline's limits are those that known frailties would give, widened by the variance that comes of
    not knowing them.
    """

    estimates: FrailtyEstimates
    known: _Known
    shift: Shift | None

    def shifted(self, shift: Shift) -> ConditionalSteps:
        return replace(self, shift=shift)

    @property
    def _limits(self) -> dict[bool, BaselineLimit]:
        return self.known.limits

    def link(self, subjects: Subjects, time: Floats) -> tuple[Floats, Floats]:
        lower, stratum, score = self.known.steps, subjects.stratum, self._scores(subjects)[1]
        passed = lower.point_at(lower.step_at(stratum, time))
        nearest, finite = self._nearest_jump(passed, stratum)
        return self._link_after(passed, stratum) + score, np.where(
            finite, self._baseline_link[nearest], 0
        ) + score

    @property
    def _in_clusters(self) -> bool:
        return self.shift is not None and bool((self.shift.cluster >= 0).any())

    def _scores(self, subjects: Subjects) -> tuple[Floats, Floats]:
        z, score = super()._scores(subjects)
        if self.shift is None:
            return z, score
        more = [self.shift.tilt, *([self.shift.cluster] if self._in_clusters else [])]
        return np.column_stack([z, *more]), score + self.shift.offset

    def _variances(self, point: Longs, stratum: Ints, cluster: Longs) -> Floats:
        """`ProfileFrailty.variances`, at the nearest finite jump."""
        likelihood, (point, finite) = self.estimates.likelihood, self._nearest_jump(point, stratum)
        assert isinstance(likelihood, ProfileFrailty)
        variances, own = np.zeros((2, len(point))), stratum[finite]
        study, first = self.profile.data.study_of_stratum[own], self.profile.mapped.offsets[own]
        variances[:, finite] = likelihood.variances(study, first, point[finite], cluster[finite])
        return variances

    def _cluster(self, z: Floats) -> Longs:
        return z[:, -1].astype(np.int64) if self._in_clusters else np.full(len(z), -1)

    def _slopes(self, point: Longs, stratum: Ints, z: Floats) -> tuple[Floats, Floats]:
        (nearest, finite), (*_, level, drift) = self._nearest_jump(point, stratum), self.profile.state
        gradient = z[:, : drift.shape[1]].copy()
        gradient[finite] += drift[nearest[finite]] / level[nearest[finite], None]
        return gradient, np.sqrt(self._variances(point, stratum, self._cluster(z))[0])

    def _error_parts(self, point: Longs, stratum: Ints, z: Floats) -> tuple[Floats, Floats]:
        gradient, from_baseline = self._slopes(point, stratum, z)
        slots = np.broadcast_to(np.arange(gradient.shape[1]), gradient.shape)
        error = shifted_error(self.estimates, gradient, slots, stratum, np.zeros(len(z)), self._cluster(z))
        return error, from_baseline

    def _baseline_limit(
        self, upper: bool, step: Longs, point: Longs, stratum: Ints, error: Floats, critical: Floats
    ) -> tuple[Floats, Floats]:
        known = np.minimum(np.sqrt(self._variances(point, stratum, np.full(len(point), -1))[1]), error)
        limit, margin = super()._baseline_limit(upper, step, point, stratum, known, critical)
        whole = np.sqrt(margin**2 + critical**2 * (error**2 - known**2))
        return limit + (1 if upper else -1) * (whole - margin), whole
