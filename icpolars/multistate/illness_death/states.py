"""The chances of being well, progressed and dead under fitted hazards, and the table of those hazards."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen
from icpolars.core.notes import notes_where
from icpolars.core.threads import run_tasks
from icpolars.curves.estimate import beyond
from icpolars.kernels.illness_death.rows import Histories
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.likelihood import Chunked
from icpolars.models.fitting.tables import with_nulls
from icpolars.models.results.predict import Subjects, survival_limits
from icpolars.models.results.readings import Reading
from icpolars.multistate.illness_death.baselines import Baseline
from icpolars.multistate.illness_death.histories import HistoryData
from icpolars.multistate.illness_death.transitions import TRANSITIONS

_VAGUE = 100.0  # A standard error this large, of a logarithm or a cumulative hazard, comes from a ridge.
_NOTHING = 1e-6  # A hazard that adds up to less than this over all of follow-up is 0.
_BATCH_CELLS = 4_000_000
_HALVINGS, _LOG_RANGE = 56, 100.0
_LATE_START = (
    "The spline starts at the earliest entry, so this is for a subject who is well then. Say from when to "
    "predict with `start=`."
)


@dataclass(frozen=True)
class ParametricStates:
    """A `Predictor` of progression-free survival, for subjects who are well at `start`.

    `places` has, by stratum, transition and parameter, where that parameter is among the study's.
    """

    estimates: Estimates
    data: HistoryData
    baseline: Baseline
    places: Longs
    start: float = 0.0

    @property
    def ready(self) -> Bools:
        """A transition with no finite estimate leaves the rest standing."""
        return self.estimates.solved

    @property
    def likelihood(self) -> Chunked:
        return cast(Chunked, self.estimates.problem.likelihood)

    def _parameters(self, subjects: Subjects) -> tuple[Floats, Floats, Floats]:
        """For each subject: the standardised design, and each transition's baseline and log hazard ratio."""
        theta, design = self.estimates.maximum.theta[subjects.study], self.data.design
        z, _ = self.estimates.scores(subjects.x, subjects.stratum)
        terms = z * theta[:, : design.width]
        effects = np.column_stack([terms[:, design.acting_on(number)].sum(axis=1) for number in range(3)])
        return z, theta[np.arange(len(z))[:, None, None], self.places[subjects.stratum]], effects

    def _in_slots(self, z: Floats, gradient: Floats) -> Floats:
        """From a `gradient` by row, transition and parameter, the log hazard ratio last."""
        layout = self.data.design.layout
        terms = z[:, layout.column] * gradient[:, layout.transition, -1]
        own = gradient[:, :, :-1].reshape(len(z), 3 * self.places.shape[2])
        return np.hstack([terms, own])

    def _error(self, z: Floats, stratum: Ints, gradient: Floats) -> Floats:
        return self.estimates.standard_error(
            self._in_slots(z, gradient), self.likelihood.slots[stratum], stratum
        )

    def _begin(self, stratum: Ints) -> Floats:
        return np.maximum(self.start, self.baseline.span[0][stratum])

    def _first_event(
        self, own: Floats, effects: Floats, stratum: Ints, time: Floats
    ) -> tuple[Floats, Floats]:
        """The cumulative hazard of progression or death since the start, and its gradient."""
        begin, gradient = self._begin(stratum), np.zeros((*effects.shape, own.shape[2] + 1))
        for number in range(2):
            for sign, until in ((1, np.maximum(time, begin)), (-1, begin)):
                hazard, slopes = self.baseline.cumulative(own[:, number], effects[:, number], stratum, until)
                gradient[:, number] += sign * np.column_stack([slopes, hazard])
        return gradient[:, :, -1].sum(axis=1), gradient

    def _hazard(self, subjects: Subjects, time: Floats) -> tuple[Floats, Floats]:
        """That cumulative hazard, where the data determine it, and the standard error of its logarithm."""
        z, own, effects = self._parameters(subjects)
        hazard, gradient = self._first_event(own, effects, subjects.stratum, time)
        error = self._error(z, subjects.stratum, gradient)
        unknown = (error > _VAGUE * np.maximum(hazard, 1.0)) | beyond(
            time, self.baseline.span[1][subjects.stratum]
        )
        return np.where(unknown, np.nan, hazard), error / hazard

    def _progressed(self, subjects: Subjects, time: Floats) -> Floats:
        """It is the likelihood of a subject who is well at the start and found progressed at `time`."""
        likelihood, begin = self.likelihood, self._begin(subjects.stratum)
        z, _ = self.estimates.scores(subjects.x, subjects.stratum)
        chance, size = np.zeros(len(time)), likelihood.slots.shape[1]
        asked = np.flatnonzero(time > begin)
        for batch in np.array_split(asked, len(asked) * size**2 // _BATCH_CELLS + 1):
            count, stratum = len(batch), subjects.stratum[batch]
            since, until, slots = begin[batch], time[batch], likelihood.slots[stratum]
            columns = z[batch], np.ones(count), since, since, until, until, np.zeros(count, np.bool_)
            chunks = np.column_stack([np.arange(count), np.arange(count) + 1, stratum])
            theta = self.estimates.maximum.theta[subjects.study[batch, None], slots]
            sums = np.zeros(count), np.zeros(slots.shape), np.zeros((count, size, size))
            arguments = np.zeros((0, 0)), Histories(*map(frozen, columns)), *likelihood.arguments[1:]
            run_tasks(likelihood.kernel, np.ones(count), chunks, theta, *sums, *arguments, label="Predicting")
            found = np.exp(sums[0])
            vague = found * self.estimates.standard_error(sums[1], slots, stratum) > _VAGUE
            chance[batch] = np.where(vague, np.nan, found)
        return chance

    @np.errstate(all="ignore")
    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        critical = self.estimates.critical(confidence, subjects.stratum)
        answers = survival_limits(*self._hazard(subjects, time), confidence, critical)
        if not confidence:  # A chart's mean curve needs no more.
            return answers
        left = 1 - answers["survival"]
        progressed = np.minimum(self._progressed(subjects, time), left)  # The quadrature's last digits.
        return {**answers, "progressed": progressed, "dead": left - progressed}

    @np.errstate(all="ignore")
    def readings(self, subjects: Subjects, time: Floats, confidence: float) -> list[Reading]:
        z, own, effects = self._parameters(subjects)
        hazard, gradient = self._first_event(own, effects, subjects.stratum, time)
        slopes, slots = self._in_slots(z, gradient) / hazard[:, None], self.likelihood.slots[subjects.stratum]
        return [Reading.of_hazard(hazard, slopes, slots).only(~np.isnan(self._hazard(subjects, time)[0]))]

    @np.errstate(all="ignore")
    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        """Limits are where the log cumulative hazard is within its margin of error of the goal."""
        (_, own, effects), stratum = self._parameters(subjects), subjects.stratum
        begin, last = self._begin(stratum), self.baseline.span[1][stratum]
        reach = np.where(last < np.inf, last - begin, self.data.last_exit[stratum] * np.exp(_LOG_RANGE / 10))

        def reaching(goal: Floats) -> Floats:
            low, high = np.full(len(goal), -_LOG_RANGE), np.zeros(len(goal))
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                there = self._first_event(own, effects, stratum, begin + reach * np.exp(middle))[0] >= goal
                low, high = np.where(there, low, middle), np.where(there, middle, high)
            return np.where(high < 0, begin + reach * np.exp(high), np.nan)

        goal = -np.log1p(-prob)
        time = reaching(goal)
        hazard, error = self._hazard(subjects, time)
        spread = np.exp(self.estimates.critical(confidence, stratum) * error + 0 * hazard)
        time[np.isnan(hazard)] = np.nan
        return {"time": time, "conf_low": reaching(goal / spread), "conf_high": reaching(goal * spread)}

    def notes(self, subjects: Subjects, answers: dict[str, Floats]) -> pl.Series:
        return notes_where(len(subjects.study), {_LATE_START: self._begin(subjects.stratum) > self.start})

    @np.errstate(all="ignore")
    def baseline_table(self, confidence: float) -> tuple[pl.DataFrame, Bools, Bools]:
        """The table; and by stratum and transition, whether the hazard is 0, and whether any is null."""
        data, count = self.data, 3 * len(self.data.strata)
        stratum, number = np.divmod(np.arange(count, dtype=np.int32), 3)
        subjects = Subjects(data.study_of_stratum[stratum], stratum, np.zeros((count, data.design.width)))
        z, own, effects = self._parameters(subjects)
        own, effect = own[np.arange(count), number], effects[np.arange(count), number]
        of, parameter, lower, upper, logarithm, slopes = self.baseline.describe(own, effect, stratum)
        gradient = np.zeros((len(of), 3, slopes.shape[1]))
        gradient[np.arange(len(of)), number[of]] = slopes
        error = self._error(z[of], stratum[of], gradient)
        # These are for the average subject: a reference level may be far from the data, or have no events.
        centred = self.baseline.describe(own, np.zeros(count), stratum).logarithm
        total, _ = self.baseline.cumulative(own, np.zeros(count), stratum, data.last_exit[stratum])
        drifting = self.estimates.maximum.flat[subjects.study[:, None], self.places[stratum, number]]
        flat = np.asarray(drifting.any(axis=1))
        vanished = (total == 0) | (flat & (total < _NOTHING**1.5))
        vague, shape = flat[of] & (error > _VAGUE), parameter == "shape"
        small = np.exp(np.minimum(logarithm, centred + 20)) * data.last_exit[stratum[of]] < _NOTHING
        zero = ~shape & (vanished[of] | (vague & small))
        value = np.where(zero, 0.0, np.where(vague | vanished[of], np.nan, np.exp(logarithm)))
        value[~self.ready[subjects.study[of]]] = np.nan
        error[~(value > 0) | (error == 0)] = np.nan
        spread = np.exp(self.estimates.critical(confidence, stratum[of]) * error)
        columns = {
            "study": subjects.study[of],
            "transition": pl.Series(TRANSITIONS)[number[of]],
            "stratum": data.strata.keys["stratum"][stratum[of]],
            "parameter": parameter,
            "lower": lower,
            "upper": upper,
            "estimate": value,
            "std_error": value * error,
            "conf_low": value / spread,
            "conf_high": value * spread,
        }
        undetermined = np.bincount(of, np.isnan(value) & ~vanished[of], count) > 0
        return with_nulls(columns), vanished.reshape(-1, 3), undetermined.reshape(-1, 3)
