"""The baseline of a partial likelihood fit, and the survival and quantiles that follow from it.

The cumulative hazard is Breslow's, or with Efron's ties that of Fleming and Harrington. Its variance is
Tsiatis's (1981), or with clusters the sum of the squares of their influences on it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.models.partial import DYING, HAZARD, OWN_VARIANCE, SLOPES, VARIANCE
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.cox.partial_likelihood import PartialLikelihood
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.newton import invert
from icpolars.models.results.predict import Subjects, survival_limits
from icpolars.models.results.readings import Reading

_MOST_CELLS = 2_000_000  # Of subjects times event times times terms, searched at once for quantiles.


def _running(values: Floats, group: Ints | Longs) -> Floats:
    """Cumulative sums down each column that start afresh in each group, so that none rounds another's."""
    table = pl.DataFrame(values, orient="row")
    return table.select(pl.all().cum_sum().over(pl.lit(pl.Series(group)))).to_numpy(order="c")


def _count_up_to(times: Floats, group: Ints, time: Floats, stratum: Ints) -> Longs:
    """The place after the last of its stratum's sorted `times` that each `time` has reached."""
    pairs = [np.column_stack(pair).view(np.complex128)[:, 0] for pair in ((group, times), (stratum, time))]
    return np.searchsorted(pairs[0], pairs[1], "right")  # Complex numbers sort as pairs do.


@dataclass(frozen=True)
class PartialCurves:
    """A `Predictor`. Points are counted through all strata."""

    estimates: Estimates
    likelihood: PartialLikelihood

    @property
    def ready(self) -> Bools:
        return self.estimates.converged

    @cached_property
    def _details(self) -> tuple[Floats, Floats]:
        studies = np.flatnonzero(self.ready)
        return self.likelihood.details(self.estimates.maximum.theta[studies], studies)

    @cached_property
    def _stratum(self) -> Ints:
        return part_of_each(self.likelihood.sets.points)

    @cached_property
    def _totals(self) -> Floats:
        """The kernel's `by_point`, summed up to each point."""
        return _running(self._details[1], self._stratum)

    @cached_property
    def _steps(self) -> Longs:
        """The points with events."""
        return np.flatnonzero(self._details[1][:, DYING] > 0)

    @cached_property
    def _step_offsets(self) -> Longs:
        return np.searchsorted(self._steps, self.likelihood.sets.points)

    @cached_property
    def _time(self) -> Floats:
        return self.likelihood.turnbull["upper"].to_numpy()

    @cached_property
    def _followed_until(self) -> Floats:
        data = self.likelihood.data
        return np.maximum.reduceat(data.intervals.left, data.stratum_offsets[:-1])

    @cached_property
    @np.errstate(over="ignore")
    def _weighted_risk(self) -> Floats:
        data, sets = self.likelihood.data, self.likelihood.sets
        theta = np.where(self.ready[:, None], self.estimates.maximum.theta, 0.0)[data.studies.of_row]
        return sets.weight * np.exp((sets.z * theta).sum(axis=1))

    @cached_property
    def _cluster_sums(self) -> Floats:
        """After each point: the sum over clusters of the square of their influence on the cumulative hazard,
        then the sums of its products with their influences on the coefficients.

        A cluster's influence is `level - rate * C`, where C is the running total of `VARIANCE`. Its `level`
        and `rate` change only as its rows enter and leave, so the sums are built from those changes.
        """
        data, sets, by_point = self.likelihood.data, self.likelihood.sets, self._details[1]
        assert data.cluster is not None
        stratum, risk, total = data.strata.of_row, self._weighted_risk, self._totals[:, VARIANCE]
        start = sets.points[stratum]
        entry, leaving = start + sets.entry, start + sets.exit
        before, until = (np.where(point > start, total[point - 1], 0.0) for point in (entry, leaving))
        own = by_point[leaving]
        with np.errstate(all="ignore"):
            jump = sets.weight * own[:, HAZARD] / own[:, DYING] - risk * own[:, OWN_VARIANCE]
        jump = np.where((sets.events > 0) & (own[:, DYING] > 0), jump, 0.0)
        changes = np.column_stack([np.append(risk * before, jump - risk * until), np.append(risk, -risk)])
        point, cluster = np.append(entry, leaving), np.tile(data.cluster, 2).astype(np.int64)
        order = np.argsort(point, kind="stable")
        point, cluster, changes = point[order], cluster[order], changes[order]
        now = _running(changes, cluster * len(data.strata) + self._stratum[point])
        (level, rate), (old_level, old_rate) = now.T, (now - changes).T
        squares = [level**2 - old_level**2, level * rate - old_level * old_rate, rate**2 - old_rate**2]
        pull = self._cluster_influence[cluster]
        sums = np.zeros((len(total), 3 + 2 * pull.shape[1]))
        np.add.at(sums, point, np.column_stack([*squares, changes[:, :1] * pull, changes[:, 1:] * pull]))
        sums = _running(sums, self._stratum)
        with_level, with_rate = np.hsplit(sums[:, 3:], 2) if pull.shape[1] else (sums[:, 3:], sums[:, 3:])
        variance = sums[:, 0] - 2 * total * sums[:, 1] + total**2 * sums[:, 2]
        return np.column_stack([variance, with_level - total[:, None] * with_rate])

    @property
    def _cluster_influence(self) -> Floats:
        """Each cluster's influence on the coefficients."""
        estimates, studies = self.estimates, np.flatnonzero(self.ready)
        scores = self.likelihood.cluster_scores(estimates.maximum.theta[studies], studies)
        inverse, _ = invert(estimates.maximum.information, estimates.known, estimates.problem.unit)
        study = part_of_each(self.likelihood.data.cluster_offsets)
        for_each = [(inverse[study, slot] * scores).sum(axis=1) for slot in range(scores.shape[1])]
        return np.column_stack(for_each) if for_each else scores

    @np.errstate(all="ignore")
    def _after(self, point: Longs, z: Floats, score: Floats, confidence: float) -> dict[str, Floats]:
        """Subjects' survival, with its error and limits, after points at which there are events."""
        totals = self._totals[point]
        hazard = totals[:, HAZARD]
        gradient = z * hazard[:, None] - totals[:, SLOPES:]
        slots = np.broadcast_to(np.arange(z.shape[1]), gradient.shape)
        variance = self.estimates.standard_error(gradient, slots, self._stratum[point]) ** 2
        if self.likelihood.data.cluster is None:
            variance += totals[:, VARIANCE]
        else:
            sums = self._cluster_sums[point]
            variance += sums[:, 0] + 2 * (gradient * sums[:, 1:]).sum(axis=1)
        variance = np.where(self.likelihood.data.in_one_cluster[self._stratum[point]], np.nan, variance)
        return survival_limits(
            hazard * np.exp(score),
            np.sqrt(np.maximum(variance, 0.0)) / hazard,
            confidence,
            self.estimates.critical(confidence, self._stratum[point]),
        )

    @np.errstate(all="ignore")
    def _unscathed(self, time: Floats, stratum: Ints, score: Floats, confidence: float) -> Floats:
        """The lower limit of survival before any event: Poisson's, among those at risk at `time`."""
        data, total = self.likelihood.data, np.zeros(len(time))
        group, time = data.strata.of_row, time - ROUNDING * np.abs(time)
        for sign, ends in ((1.0, data.intervals.left), (-1.0, data.intervals.entry)):
            if ends is not None:
                order = np.lexsort((-ends, group))
                later = _running(self._weighted_risk[order, None], group)[:, 0]
                place = _count_up_to(-ends[order], group, -time, stratum)
                total += sign * np.where(place > data.stratum_offsets[stratum], later[place - 1], 0.0)
        if data.sampling is not None:  # Unequal weights make the subjects count for fewer (Kish).
            total *= (data.subjects / data.total(data.sampling))[data.study_of_stratum[stratum]]
        return ((1 - confidence) / 2) ** (np.exp(score) / np.maximum(total, 0.0))

    @np.errstate(all="ignore")
    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        """After the end of follow-up the curve stays level, and its lower limit is 0."""
        stratum, margin = subjects.stratum, ROUNDING * np.abs(time)
        z, score = self.estimates.scores(subjects.x, stratum)
        steps = self._steps
        passed = _count_up_to(self._time[steps], self._stratum[steps], time + margin, stratum)
        begun = passed > self._step_offsets[stratum]
        answers = survival_limits(np.zeros(len(time)), np.zeros(len(time)), confidence)
        for name, values in self._after(steps[passed[begun] - 1], z[begun], score[begun], confidence).items():
            answers[name][begun] = values
        early = ~begun & (time > self._clock_starts[stratum])
        if early.any():
            answers["conf_low"][early] = self._unscathed(
                time[early], stratum[early], score[early], confidence
            )
        answers["conf_low"][time - margin > self._followed_until[stratum]] = 0.0
        return answers

    @np.errstate(all="ignore")
    def readings(self, subjects: Subjects, time: Floats, confidence: float) -> list[Reading]:
        """The estimate, the baseline at each limit, and between them the curve where subjects differ most."""
        stratum, steps, rounding = subjects.stratum, self._steps, ROUNDING * np.abs(time)
        z, score = self.estimates.scores(subjects.x, stratum)
        passed = _count_up_to(self._time[steps], self._stratum[steps], time + rounding, stratum)
        begun = passed > self._step_offsets[stratum]
        point = steps[passed[begun] - 1]
        hazard, error, gradient = np.zeros(len(time)), np.zeros(len(time)), z.copy()
        hazard[begun], (slopes, variance) = self._totals[point, HAZARD], self._given_coefficients(point)
        gradient[begun] += slopes / hazard[begun, None]
        error[begun] = np.sqrt(variance) / hazard[begun]
        margin, slots = (
            self.estimates.critical(confidence, stratum) * error,
            np.broadcast_to(np.arange(z.shape[1]), z.shape),
        )
        most, early = hazard * np.exp(margin), ~begun & (time > self._clock_starts[stratum])
        if early.any():
            most[early] = -np.log(self._unscathed(time[early], stratum[early], 0.0 * time[early], confidence))
        most[time - rounding > self._followed_until[stratum]] = np.inf

        def reading(baseline: Floats, reach: Floats, side: Literal[-1, 0, 1] = 0) -> Reading:
            own = baseline * np.exp(score)
            moved = np.where(own < np.inf, reach * own * np.exp(-own), 0.0)
            return replace(Reading.of_hazard(own, gradient, slots), margin=moved, side=side)

        steepest = np.where((hazard < 1) & (most == np.inf), 1.0, hazard)
        limits = reading(most, margin, -1), reading(hazard * np.exp(-margin), margin, 1)
        return [reading(hazard, margin), *limits, reading(steepest, 0.0 * margin)]

    def _given_coefficients(self, point: Longs) -> tuple[Floats, Floats]:
        """The cumulative hazard's slopes on the coefficients after each point, and the variance left."""
        slopes = -self._totals[point, SLOPES:]
        if self.likelihood.data.cluster is None:
            return slopes, self._totals[point, VARIANCE]
        sums, study = self._cluster_sums[point], self.likelihood.data.study_of_stratum[self._stratum[point]]
        precision = np.linalg.pinv(np.nan_to_num(self.estimates.covariance), hermitian=True)
        more = np.zeros(slopes.shape)
        for slot in range(slopes.shape[1]):
            more[:, slot] = (precision[study, slot] * sums[:, 1:]).sum(axis=1)
        return slopes + more, np.maximum(sums[:, 0] - (more * sums[:, 1:]).sum(axis=1), 0.0)

    def risk(self, subjects: Subjects) -> Floats:
        return self.estimates.scores(subjects.x, subjects.stratum)[1]

    @cached_property
    def _clock_starts(self) -> Floats:
        """For each stratum, the time until which survival is 1 by definition: the first entry, or else 0."""
        data, starts = self.likelihood.data, self.likelihood.data.stratum_offsets[:-1]
        zero = np.where(np.minimum.reduceat(data.intervals.left, starts) < 0, -np.inf, 0.0)
        entry = data.intervals.entry
        return zero if entry is None else np.maximum(np.minimum.reduceat(entry, starts), zero)

    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        """The first times at which the curve and its limits fall to 1 - `prob` (Brookmeyer and Crowley)."""
        stratum = subjects.stratum
        z, score = self.estimates.scores(subjects.x, stratum)
        sizes = np.diff(self._step_offsets)[stratum]
        found = {name: np.full(len(prob), np.inf) for name in ("survival", "conf_low", "conf_high")}
        batch_of = np.cumsum(sizes) * (1 + z.shape[1]) // _MOST_CELLS
        for batch in np.split(np.arange(len(prob)), np.flatnonzero(np.diff(batch_of)) + 1):
            starts = offsets_from(sizes[batch])
            place = part_of_each(starts)
            own = batch[place]
            point = self._steps[self._step_offsets[stratum[own]] + np.arange(len(own)) - starts[place]]
            curve = self._after(point, z[own], score[own], confidence)
            for name, times in found.items():
                fallen = curve[name] <= 1 - prob[own]
                np.minimum.at(times, own[fallen], self._time[point[fallen]])
                times[own[np.isnan(curve[name])]] = np.nan
        # The lower limit may be low enough before any event, and is 0 once follow-up has ended.
        first = np.append(self._time[self._steps], np.inf)[self._step_offsets[stratum]]
        until = self._followed_until[stratum]
        at_once = self._unscathed(np.where(sizes > 0, first, until), stratum, score, confidence) <= 1 - prob
        return {
            "time": np.where(found["survival"] < np.inf, found["survival"], np.nan),
            "conf_low": np.minimum(found["conf_low"], np.where(at_once, self._clock_starts[stratum], until)),
            "conf_high": found["conf_high"],
        }

    def jump_times(self, study: int) -> Floats:
        """The times at which a study's curves, or their limits, change."""
        strata = self.likelihood.data.first_stratum[study : study + 2]
        steps = self._steps[slice(*self._step_offsets[strata])]
        ends = self._followed_until[slice(*strata)]
        return np.union1d(self._time[steps], np.nextafter(ends + 3 * ROUNDING * np.abs(ends), np.inf))

    def hazards(self, rows: Longs) -> tuple[Floats, Floats]:
        expected = self._details[0][rows, 0]
        return expected, np.where(self.likelihood.sets.events[rows] > 0, expected, np.inf)

    @np.errstate(all="ignore")
    def baseline(self) -> pl.DataFrame:
        """The times of events, for a subject whose terms are all 0, in the studies that are ready."""
        data, point = self.likelihood.data, self._steps
        stratum = self._stratum[point]
        origin = np.zeros((len(data.strata), data.x.shape[1]))
        risk = np.exp(self.estimates.scores(origin, np.arange(len(origin), dtype=np.int32))[1])[stratum]
        step, after = risk * self._details[1][point, HAZARD], risk * self._totals[point, HAZARD]
        before = np.where(np.diff(stratum, prepend=-1) > 0, 0.0, np.roll(after, 1))
        curve = {
            "mass": -np.exp(-before) * np.expm1(-step),
            "survival": np.exp(-after),
            "cumulative_hazard": after,
        }
        return pl.DataFrame(
            [*data.strata.keys[stratum], *self.likelihood.turnbull[point], *pl.DataFrame(curve)]
        )
