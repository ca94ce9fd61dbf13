"""The nonparametric estimate of the illness-death model, its range and its bootstrap limits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.core.threads import run_tasks
from icpolars.curves.confidence import critical_value
from icpolars.curves.estimate import beyond
from icpolars.kernels.illness_death.nonparametric import fit_strata
from icpolars.kernels.illness_death.ridges import NOBODY, Steps, movable_mass, put_off_progressions
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.fitting.tables import FIT_TABLES, join_notes, with_nulls
from icpolars.models.results.predict import Subjects
from icpolars.models.results.readings import Reading
from icpolars.multistate.illness_death.cells import DEATH, GAP, POINT, Cells
from icpolars.multistate.illness_death.fit import UNASSESSED, IllnessDeathFit
from icpolars.multistate.illness_death.histories import HistoryData
from icpolars.multistate.illness_death.transitions import FIRST_EVENT, with_transitions

_MOST_DRAWS = 100_000_000
_CONVERGED = 1e-5
_TIE = 1e-7  # Survival this close to a quantile's level has reached it.
_SPLIT = (
    "`progressed` and `dead` rest on which deaths followed an unseen progression, and the nonparametric "
    "estimate takes too few to have done so. Take them from another `baseline`."
)
_MUCH = 0.05  # Of survival, or as a share of a quantile.
_BETWEEN_VISITS = (
    "This lies between visits, where the nonparametric estimate puts progressions too late. The lower limit "
    "allows for that, but the estimate and its range do not. Use another `baseline` here."
)
_UNREACHED = "The nonparametric fit stopped short of its maximum."


@dataclass(frozen=True)
class NonparametricStates:
    """A `Predictor`: the maximum with the latest progressions.

    Attributes:
        draws: The chance of being well as each cell starts: in the data, and then in each resample.
        steps: The maximum.
        progressed: The chance of being alive after a progression as each cell starts.
    """

    data: HistoryData
    cells: Cells
    draws: Floats
    steps: Steps
    progressed: Floats

    @classmethod
    def of(cls, data: HistoryData, resamples: int, seed: int) -> tuple[NonparametricStates, Floats]:
        """The estimate, and for each stratum its log-likelihood, `kkt_error` and cycles."""
        cells = Cells.of(data, seed)
        if len(cells.slot) * resamples > _MOST_DRAWS:
            raise InputError(
                f"{resamples:,} resamples of curves with {len(cells.slot):,} steps in all are more than the "
                f"{_MOST_DRAWS:,} numbers that a fit keeps. Use fewer `resamples`, or fewer studies."
            )
        draws, fitted = np.zeros((len(cells.slot), resamples + 1)), np.zeros((3, len(cells.slot)))
        outcome = np.zeros((len(data.strata), 3))
        costs = np.repeat(10 * np.diff(cells.paths.offsets), resamples + 1)
        run_tasks(fit_strata, costs, cells.paths, cells.units, draws, fitted, outcome, label="Fitting")
        steps = Steps(
            fitted[0], fitted[1], fitted[2], cells.paths.is_death, cells.slot, cells.dying, cells.living
        )
        draws[:, 0], progressed = put_off_progressions(steps, cells.paths.cell_offsets)
        return cls(data, cells, draws, steps, progressed), outcome

    @cached_property
    def _clear(self) -> Longs:
        return self.cells.assessments()

    @cached_property
    def _barriers(self) -> Longs:
        """The assessments that a progression cannot move back across: all but those before direct deaths."""
        death = self.cells.unseen_death
        return self.cells.assessments((death < 0) | (self.steps.hazard[death] > NOBODY))

    @cached_property
    def ready(self) -> Bools:
        return self.data.notes.is_null().to_numpy()

    @property
    def resamples(self) -> int:
        return int(self.draws.shape[1]) - 1

    def jump_times(self, study: int) -> Floats:
        """Where a curve or its limits may change."""
        time = self.cells.time[self.data.study_of_stratum[self.cells.stratum] == study]
        return np.unique(time[time < np.inf])

    def _passed(self, slots: Longs) -> Longs:
        """The next cell. The latest progression in a gap is at its very end, so that is still to come."""
        return self.cells.before(slots + (slots % 3 == POINT))

    def _range(self, slots: Longs) -> tuple[Floats, Floats]:
        """The least and the greatest survival among the maxima."""
        cells, begin = self.cells, self._passed(slots)
        end = cells.before(self._barriers[np.searchsorted(self._barriers, slots, side="right")])
        last = cells.paths.cell_offsets[cells.stratum[slots // 3] + 1]
        moved = movable_mass(self.steps, slots, begin, end, last)
        return np.maximum(self.draws[begin, 0] - moved, 0.0), self.draws[begin, 0]

    def _next_assessed(self, slots: Longs) -> tuple[Longs, Bools]:
        """The first cell by which the visits have shown what came by each slot, and whether there is one.

        Between visits that takes the next clear assessment, and the next progression if it may have come by
        the slot: among the first of a round of visits, it is chance which of the two is earlier.
        """
        cells, clear = self.cells, self._clear[np.searchsorted(self._clear, slots, side="right")]
        massive = np.append(np.flatnonzero(~cells.paths.is_death & (self.steps.mass > NOBODY)), -1)
        found = massive[np.searchsorted(massive[:-1], self._passed(slots))]
        between = (clear > slots + 1) & (cells.found_since[found] <= slots) & (found >= 0)
        upto = np.maximum(cells.before(clear), np.where(between, found + 1, 0))
        within = upto < cells.paths.cell_offsets[cells.stratum[slots // 3] + 1]
        return upto - ~within, within

    def _unassessed(self, slots: Longs, least: Floats) -> Floats:
        """How far survival falls below `least` by the next visits."""
        return least - self.draws[self._next_assessed(slots)[0], 0]

    def _limits(self, slots: Longs, confidence: float, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        """Percentile limits. The lower is that of the next visits, since until then no method
        without a model can tell how soon the progressions came."""
        cells, data = self.cells, self.data
        stratum, tail = cells.stratum[slots // 3], (1 - confidence) / 2
        if not (self.resamples and len(slots)):
            return np.full(len(slots), np.nan), np.full(len(slots), np.nan)
        upto, within = self._next_assessed(slots)
        low = self._percentile(upto, tail) * within
        high = self._percentile(self._passed(slots), 1 - tail)
        # Resamples show no doubt where nobody, or everybody, has had an event. A binomial does.
        sure = tail ** (1 / data.by_stratum(data.exit > 0).clip(1)[stratum])
        lone = np.where(data.in_one_cluster[stratum], np.nan, 0.0)
        return np.minimum(np.minimum(low, least), sure) + lone, np.maximum(
            np.maximum(high, most), 1 - sure
        ) + lone

    def _percentile(self, cell: Longs, share: float) -> Floats:
        distinct, place = np.unique(cell, return_inverse=True)
        return np.asarray(np.quantile(self.draws[distinct, 1:], share, axis=1, method="weibull")[place])

    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        slots = self.cells.slot_of(subjects.stratum, np.maximum(time, 0.0))
        (least, most), passed = self._range(slots), self._passed(slots)
        low, high = self._limits(slots, confidence, least, most)
        error, progressed = np.full(len(time), np.nan), self.progressed[passed]
        if self.resamples > 1:
            distinct, place = np.unique(passed, return_inverse=True)
            error = self.draws[distinct, 1:].std(axis=1, ddof=1)[place] + 0 * low
        answers = {
            "survival": most,
            "survival_min": least,
            "survival_max": most,
            "std_error": error,
            "conf_low": np.where(time > 0, low, 1.0 + 0 * low),
            "conf_high": high,
            "progressed": progressed,
            "dead": np.maximum(1 - most - progressed, 0.0),
            UNASSESSED: self._unassessed(slots, least),
        }
        unseen = beyond(time, self.data.last_exit[subjects.stratum]) & (most + progressed > NOBODY)
        return {name: np.where(unseen, np.nan, values) for name, values in answers.items()}

    def readings(self, subjects: Subjects, time: Floats, confidence: float) -> list[Reading]:
        """There are no coefficients, and each stratum has its own limits."""
        found, none = self.survival(subjects, time, confidence), np.zeros((len(time), 0))
        rest = none, none.astype(np.int64), critical_value(confidence) * found["std_error"]
        return [
            Reading(found["survival"], *rest),
            Reading(found["conf_low"], *rest, -1),
            Reading(found["conf_high"], *rest, 1),
        ]

    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        """The first time at which each of the curve, its range and its limits falls to 1 - `prob`."""
        cells = self.cells
        slots: Longs = np.add.outer(3 * np.arange(len(cells.time)), [GAP, POINT]).ravel()
        slots = slots[
            (cells.time[slots // 3] < np.inf) & ((cells.time[slots // 3] > 0) | (slots % 3 == POINT))
        ]
        stratum, time = cells.stratum[slots // 3], cells.time[slots // 3 - (slots % 3 == GAP)]
        least, most = self._range(slots)

        def reaching(curve: Floats) -> Floats:
            fallen = np.maximum.accumulate(2.0 * stratum + np.nan_to_num(1 - curve))
            place = np.searchsorted(fallen, 2.0 * subjects.stratum + prob - _TIE)
            return np.where(
                np.append(stratum, -1)[place] == subjects.stratum, np.append(time, 0)[place], np.nan
            )

        latest, (low, high) = reaching(most), self._limits(slots, confidence, least, most)
        earliest, sooner = reaching(least), reaching(least - self._unassessed(slots, least))
        limits = {"conf_low": reaching(low), "conf_high": reaching(high)}
        share = np.nan_to_num((earliest - sooner) / latest)
        return {"time": latest, "time_min": earliest, "time_max": latest, **limits, UNASSESSED: share}

    @property
    def split_notes(self) -> pl.Series:
        """For each stratum, a note if a death may have hidden a progression."""
        data = self.data
        return notes_where(len(data.strata), {_SPLIT: data.by_stratum(data.unknown & data.dead) > 0})

    def notes(self, subjects: Subjects, answers: dict[str, Floats]) -> pl.Series:
        late = notes_where(len(subjects.stratum), {_BETWEEN_VISITS: answers[UNASSESSED] > _MUCH})
        return join_notes(late, self.split_notes[subjects.stratum]) if "progressed" in answers else late

    @property
    def baseline_table(self) -> pl.DataFrame:
        """The steps of progression-free survival, and those of the hazard of death after progression."""
        cells, data, (mass, hazard, at_risk) = self.cells, self.data, self.steps[:3]
        number = cells.slot // 3
        stratum, upper = cells.stratum[number], cells.time[number]
        # A progression can have come at any time since the last clear assessment.
        since = (self._clear[np.searchsorted(self._clear, cells.slot, side="right") - 1] - 1) // 3
        lower = np.where(cells.slot % 3 == DEATH, upper, cells.time[since])
        ready = self.ready[data.study_of_stratum[stratum]]
        steps = {
            (FIRST_EVENT, "mass"): (mass, lower, mass > NOBODY),
            ("death_after", "hazard"): (hazard, upper, (hazard > NOBODY) & (at_risk > NOBODY)),
        }
        parts = [
            data.strata.keys[stratum]
            .select("study", pl.lit(transition).alias("transition"), "stratum", parameter=pl.lit(parameter))
            .with_columns(lower=begin, upper=upper, estimate=value)
            .with_columns(**dict.fromkeys(("std_error", "conf_low", "conf_high"), pl.lit(None, pl.Float64)))
            .with_columns(order=stratum)
            .filter(shown & ready)
            for (transition, parameter), (value, begin, shown) in steps.items()
        ]
        return pl.concat(parts).sort("order", maintain_order=True).drop("order")


def fit_nonparametric(
    data: HistoryData, resamples: int, seed: int, confidence: float, times: Floats | None
) -> IllnessDeathFit:
    states, outcome = NonparametricStates.of(data, resamples, seed)
    first = data.first_stratum[:-1]
    converged = np.maximum.reduceat(outcome[:, 1], first) <= _CONVERGED
    tables = {
        name: pl.DataFrame(schema={"study": pl.Int32, **columns}) for name, columns in FIT_TABLES.items()
    }
    summary = {
        "study": np.arange(len(first), dtype=np.int32),
        "n": data.subjects.astype(np.int64),
        "loglik": np.where(states.ready, np.add.reduceat(outcome[:, 0], first), np.nan),
        "iterations": np.maximum.reduceat(outcome[:, 2], first).astype(np.int64),
        "converged": converged & states.ready,
        "note": data.notes.fill_null(
            join_notes(notes_where(len(first), {_UNREACHED: ~converged}), data.lone_strata)
        ),
        "events": data.events.astype(np.int64),
        **data.counts,
        "penalty": np.where(states.ready, 0.0, np.nan),
    }
    tables |= {
        **{name: with_transitions(tables[name], "study") for name in ("coefficients", "ratios")},
        "summary": pl.concat([tables["summary"], with_nulls(summary)], how="diagonal"),
        "baseline": states.baseline_table,
    }
    return IllnessDeathFit(
        data,
        tables,
        title="Illness-death model: the nonparametric estimate",
        confidence=confidence,
        predictor=states,
        remarks=("Progressions are put as late as the likelihood allows. `predict` gives the curves.",),
        times=times,
    )
