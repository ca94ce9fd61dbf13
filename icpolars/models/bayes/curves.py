"""Survival and quantiles with credible limits, from the draws."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.arrays import offsets_from
from icpolars.core.errors import InputError
from icpolars.curves.confidence import tails
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.bayes.basis import Basis
from icpolars.models.bayes.sampling import Posterior
from icpolars.models.bayes.study import spell_times
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.tables import with_nulls
from icpolars.models.results.predict import Subjects
from icpolars.models.results.readings import Reading

_CELLS_AT_ONCE = 1_000_000
_MOST_CELLS = 4_000_000_000


@dataclass(frozen=True)
class _Batch:
    """Some subjects of one stratum: `weights` by spline and draw, and `log_risk` by subject and draw."""

    basis: Basis
    weights: Floats
    log_risk: Floats

    def cumulative_hazard(self, time: Floats, subjects: Longs | slice = slice(None)) -> Floats:
        """By subject and draw. It is NaN after the last knot, where the model says nothing."""
        start, end = self.basis.knots[[0, -1]]
        baseline = self.basis.i_splines(np.clip(time, start, end)) @ self.weights
        baseline[time - end > ROUNDING * end] = np.nan
        return np.exp(np.log(baseline) + self.log_risk[subjects])

    def time_reaching(self, hazard: Floats, share: float) -> Floats:
        """When this `share` of the draws have reached each subject's cumulative `hazard`, or NaN."""
        from scipy.optimize.elementwise import find_root

        def excess(time: Floats, subjects: Longs) -> Floats:
            reached = self.cumulative_hazard(time * self.basis.unit, subjects) / hazard[subjects, None]
            return np.quantile(np.minimum(reached, 1e300), 1 - share, axis=1) - 1

        ends = self.basis.knots[[0, -1]] / self.basis.unit
        root = find_root(excess, tuple(ends), args=(np.arange(len(hazard)),), tolerances={"xrtol": 1e-9})
        return np.where(root.success, root.x * self.basis.unit, np.nan)


@dataclass(frozen=True)
class PosteriorCurves:
    """A `Predictor`. `posteriors` has the studies that have an answer, by number.

    Before anyone is seen, only the prior shapes the curve. With `open_start`, limits there allow any shape.
    """

    data: ModelData
    posteriors: dict[int, Posterior]
    open_start: bool

    @cached_property
    def _unseen(self) -> Floats:
        """For each stratum, the start of follow-up and the first time that anyone is seen after it."""
        times, starts = self.data.intervals, self.data.stratum_offsets[:-1]
        entry = np.zeros(len(times.left)) if times.entry is None else np.maximum(times.entry, 0.0)
        seen = np.where(times.left > entry, times.left, times.right)
        return np.stack([np.minimum.reduceat(entry, starts), np.minimum.reduceat(seen, starts)])

    @cached_property
    def ready(self) -> Bools:
        return np.isin(np.arange(len(self.data.studies)), list(self.posteriors))

    def _batches(self, subjects: Subjects, *, at_mean: bool = False) -> Iterator[tuple[Longs, _Batch]]:
        """A few subjects at a time, since each needs an array of draws."""
        order = np.argsort(subjects.stratum, kind="stable")
        offsets = offsets_from(np.bincount(subjects.stratum))
        for stratum in np.flatnonzero(np.diff(offsets)):
            posterior = self.posteriors[self.data.study_of_stratum[stratum]]
            study, draws = posterior.study, np.prod(posterior.working.shape[:2])
            own = stratum - self.data.first_stratum[study.number]
            weights = posterior.weights[:, :, own].reshape(draws, -1).T
            working = posterior.working.reshape(draws, -1).T
            if at_mean:
                weights, working = weights.mean(axis=1, keepdims=True), working.mean(axis=1, keepdims=True)
            elif len(order) * draws > _MOST_CELLS:
                raise InputError(
                    f"{len(order):,} predictions from {draws:,} draws are more than the {_MOST_CELLS:,} "
                    "numbers that `predict` takes. Ask for fewer rows or times."
                )
            size = max(_CELLS_AT_ONCE // max(weights.shape), 1)
            for begin in range(offsets[stratum], offsets[stratum + 1], size):
                rows = order[begin : min(begin + size, offsets[stratum + 1])]
                covariates = study.terms.apply(subjects.x[rows][:, study.slots], np.full(len(rows), own))
                yield rows, _Batch(study.basis, weights, covariates @ working)

    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        answers = self._posterior_survival(subjects, time, confidence)
        start, seen = self._unseen[:, subjects.stratum]
        if self.open_start and (early := (time > start) & (time < seen) & (seen < np.inf)).any():
            answers["conf_low"][early] = self._posterior_survival(
                subjects.take(early), seen[early], confidence
            )["conf_low"]
            answers["conf_high"][early] = 1.0
        return answers

    @np.errstate(all="ignore")
    def _posterior_survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        # Each answer reads every draw, so equal questions are asked once.
        questions = np.column_stack([subjects.stratum, time, subjects.x])
        _, distinct, place = np.unique(questions, axis=0, return_index=True, return_inverse=True)
        answers = np.empty((4, len(distinct)))
        for rows, batch in self._batches(subjects.take(distinct)):
            draws = np.exp(-batch.cumulative_hazard(time[distinct[rows]]))
            limits = np.quantile(draws, tails(confidence), axis=1)
            answers[:, rows] = draws.mean(axis=1), draws.std(axis=1, ddof=1), *limits
        return dict(zip(("survival", "std_error", "conf_low", "conf_high"), answers[:, place], strict=True))

    @np.errstate(all="ignore")
    def _draws(self, subjects: Subjects, time: Floats) -> Floats:
        draws = np.empty((len(time), np.prod(next(iter(self.posteriors.values())).working.shape[:2])))
        for rows, batch in self._batches(subjects):
            draws[rows] = np.exp(-batch.cumulative_hazard(time[rows]))
        return draws

    def readings(self, subjects: Subjects, time: Floats, confidence: float) -> list[Reading]:
        low = high = draws = self._draws(subjects, time)
        if not self.open_start:
            return [Reading(draws.mean(axis=1), draws, None)]
        start, seen = self._unseen[:, subjects.stratum]
        if (early := (time > start) & (time < seen) & (seen < np.inf)).any():
            low, high = draws.copy(), draws.copy()
            low[early], high[early] = self._draws(subjects.take(early), seen[early]), 1.0
        return [
            Reading(draws.mean(axis=1), draws, None),
            Reading(low.mean(axis=1), low, None, side=-1),
            Reading(high.mean(axis=1), high, None, side=1),
        ]

    def risk(self, subjects: Subjects) -> Floats:
        """At the posterior mean. Equal subjects are asked once, so that no rounding can part them."""
        questions = np.column_stack([subjects.stratum, subjects.x])
        _, distinct, place = np.unique(questions, axis=0, return_index=True, return_inverse=True)
        risk = np.empty(len(distinct))
        for rows, batch in self._batches(subjects.take(distinct), at_mean=True):
            risk[rows] = batch.log_risk[:, 0]
        return risk[place]

    @np.errstate(all="ignore")
    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        """The estimate is the posterior median: a mean would need the draws that pass the last knot."""
        answers = np.empty((3, len(prob)))
        for rows, batch in self._batches(subjects):
            goal = -np.log1p(-prob[rows])
            answers[:, rows] = [batch.time_reaching(goal, share) for share in (0.5, *tails(confidence))]
        answers[2, np.isnan(answers[2]) & ~np.isnan(answers[0])] = np.inf  # It lies past the last knot.
        return dict(zip(("time", "conf_low", "conf_high"), answers, strict=True))

    @np.errstate(all="ignore")
    def hazards(self, rows: Longs) -> tuple[Floats, Floats]:
        """At the posterior mean."""
        times = [time[rows] for time in spell_times(self.data)]
        answers = np.empty((3, len(rows)))
        for places, batch in self._batches(Subjects.fitted(self.data, rows), at_mean=True):
            answers[:, places] = [batch.cumulative_hazard(time[places])[:, 0] for time in times]
        entry, left, right = answers
        return left - entry, np.where(times[2] == np.inf, np.inf, right - entry)

    @np.errstate(all="ignore")
    def baseline(self, confidence: float) -> pl.DataFrame:
        """Each stratum at its knots when every term is 0. One with no answer has a row of nulls."""
        data, nowhere = self.data, np.full(1, np.nan)
        knots = [
            self.posteriors[study].study.knots if self.ready[study] else nowhere
            for study in data.study_of_stratum
        ]
        stratum = np.repeat(np.arange(len(knots), dtype=np.int32), list(map(len, knots)))
        time = np.concatenate(knots)
        known = np.flatnonzero(~np.isnan(time))
        zeros = np.zeros((len(stratum), data.x.shape[1]))
        subjects = Subjects(data.study_of_stratum[stratum], stratum, zeros).take(known)
        columns = {
            name: np.full(len(time), np.nan)
            for name in ("survival", "std_error", "conf_low", "conf_high", "hazard")
        }
        for name, values in self.survival(subjects, time[known], confidence).items():
            columns[name][known] = values
        for rows, batch in self._batches(subjects):
            heights = batch.basis.m_splines(time[known[rows]]) @ batch.weights
            columns["hazard"][known[rows]] = (heights * np.exp(batch.log_risk)).mean(
                axis=1
            ) / batch.basis.unit
        return data.strata.keys[stratum].hstack(with_nulls({"time": time, **columns}))
