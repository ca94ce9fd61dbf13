"""The cumulative incidence that a regression predicts, with its limits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from icpolars.core.errors import InputError
from icpolars.curves.estimate import beyond
from icpolars.kernels.competing.baseline import summed_basis
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.tables import with_nulls
from icpolars.models.results.predict import Subjects
from icpolars.models.results.readings import Reading
from icpolars.multistate.competing.baselines import Baselines
from icpolars.multistate.competing.causes import Causes
from icpolars.multistate.competing.estimate import count_before


@dataclass(frozen=True)
class FittedCurves:
    """A `Predictor` of each cause. `slots` places the baselines' parameters, by stratum and cause.

    Given a `cause`, its `survival` is 1 less that cause's incidence, which the shared charts can draw.
    """

    estimates: Estimates
    causes: Causes
    baselines: Baselines
    slots: Longs
    odds: bool
    cause: int | None = None

    @property
    def ready(self) -> Bools:
        return self.estimates.converged

    def _level(self, subjects: Subjects, cause: Longs, time: Floats) -> tuple[Floats, Floats, Longs]:
        """The incidence on the link's scale, and its gradient in some slots."""
        standard, width = self.estimates.problem.standard, subjects.x.shape[1]
        study, stratum = subjects.study[:, None], subjects.stratum
        terms, own = cause[:, None] * width + np.arange(width), self.slots[stratum, cause]
        z = (subjects.x - standard.centre[stratum, :width]) / standard.scale[subjects.study, :width]
        basis = summed_basis(self.baselines.splines, stratum, cause, time, self.baselines.size)
        slots = np.column_stack([terms, own])
        theta = self.estimates.maximum.theta[study, slots]
        roots = np.arange(-width, self.baselines.size) < self.baselines.counts[stratum, cause, None] - 1
        roots[:, :width] = False
        factors = np.column_stack([z * standard.kept[study, terms], basis]) * np.where(roots, -theta, 1.0)
        level = np.where(basis.any(axis=1), (factors * theta).sum(axis=1), -np.inf)
        return level, factors * (1 + roots), slots

    @np.errstate(all="ignore")
    def _chance(self, level: Floats) -> Floats:
        return np.asarray(1 / (1 + np.exp(-level)) if self.odds else -np.expm1(-np.exp(level)))

    def at(self, subjects: Subjects, cause: Longs, time: Floats) -> Floats:
        """The incidence of one cause at one time for each subject."""
        return self._chance(self._level(subjects, cause, time)[0])

    def total(self, subjects: Subjects, time: Floats) -> Floats:
        """The incidence of all causes together."""
        each = [self.at(subjects, np.full(len(time), cause), time) for cause in range(self.slots.shape[1])]
        return np.asarray(np.sum(each, axis=0))

    def _later(self, stratum: Ints, cause: Longs, time: Floats) -> Floats:
        """The next knot where the data say only that incidence does not fall, and elsewhere `time`."""
        baselines = self.baselines
        curve, knots = stratum * self.slots.shape[1] + cause, np.append(baselines.time, np.inf)
        following = count_before(baselines.curve, baselines.time, curve, time * (1 - 1e-11))
        bracketed = (following == baselines.offsets[curve]) | baselines.stepped
        bracketed &= following < baselines.offsets[curve + 1]
        return np.where(bracketed & (time > 0), np.maximum(knots[following], time), time)

    @np.errstate(all="ignore")
    def readings(self, subjects: Subjects, time: Floats, confidence: float) -> list[Reading]:
        """Of 1 less the incidence of `cause`: at `time`, and at the times on either side that bound it."""
        baselines, stratum, cause = self.baselines, subjects.stratum, np.full(len(time), self.cause)
        known, later = ~beyond(time, baselines.last[stratum]), self._later(stratum, cause, time)
        unseen = np.where((baselines.counts[stratum, cause] == 0) & (time > 0), np.nan, 0.0)

        def at(when: Floats, side: Literal[-1, 0, 1]) -> Reading:
            level, gradient, slots = self._level(subjects, cause, when)
            chance = self._chance(level)
            slope = chance * (1 - chance) if self.odds else np.exp(level - np.exp(level))
            return Reading(1 - chance, -slope[:, None] * gradient, slots, unseen, side).only(known)

        earlier = time if baselines.stepped else np.where(beyond(later, time), 0.0, time)
        return [at(time, 0), at(later, -1), at(earlier, 1)]

    @np.errstate(all="ignore")
    def incidence(
        self, subjects: Subjects, cause: Longs, time: Floats, confidence: float
    ) -> dict[str, Floats]:
        """`incidence`, `std_error`, `conf_low` and `conf_high`; NaN beyond the stratum's last time.

        Before a baseline's first knot, and between steps, the data say only that incidence does not fall.
        So the limits there are those of the times on either side.
        """
        baselines, stratum = self.baselines, subjects.stratum
        later, critical = self._later(stratum, cause, time), self.estimates.critical(confidence, stratum)

        def with_error(at: Floats) -> tuple[Floats, Floats]:
            level, gradient, slots = self._level(subjects, cause, at)
            return level, np.where(
                level > -np.inf, self.estimates.standard_error(gradient, slots, stratum), 0.0
            )

        level, error = with_error(time)
        top, top_error = with_error(later) if (later > time).any() else (level, error)
        chance, unseen = self._chance(level), (baselines.counts[stratum, cause] == 0) & (time > 0)
        slope = chance * (1 - chance) if self.odds else np.exp(level - np.exp(level))
        low = self._chance(level - critical * error)
        answers = {
            "incidence": chance,
            "std_error": np.where(unseen, np.nan, slope * error),
            "conf_low": low if baselines.stepped else np.where(beyond(later, time), 0.0, low),
            "conf_high": np.where(unseen, np.nan, self._chance(top + critical * top_error)),
        }
        known = ~beyond(time, baselines.last[stratum]) & self.ready[subjects.study]
        return {name: np.where(known, values, np.nan) for name, values in answers.items()}

    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        if self.cause is None:
            raise InputError("`fine_gray` predicts the incidence of each cause. Use `plot.incidence()`.")
        found = self.incidence(subjects, np.full(len(time), self.cause), time, confidence)
        limits = {"conf_low": 1 - found["conf_high"], "conf_high": 1 - found["conf_low"]}
        return {"survival": 1 - found["incidence"], "std_error": found["std_error"], **limits}

    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        raise InputError(
            "A cause's incidence need not reach any given probability. Use `times=`, not `probs=`."
        )

    @np.errstate(all="ignore")
    def hazards(self, rows: Longs) -> tuple[Floats, Floats]:
        """Those of the first event, whatever its cause."""
        subjects, right = Subjects.fitted(self.estimates.problem.data, rows), self.baselines.right[rows]
        low = self.total(subjects, self.baselines.left[rows])
        high = np.where(right < np.inf, self.total(subjects, np.where(right < np.inf, right, 0.0)), 1.0)
        return -np.log1p(-low), -np.log1p(-high)

    def baseline(self, confidence: float) -> pl.DataFrame:
        """The incidence at each knot when every term is 0."""
        data, baselines = self.estimates.problem.data, self.baselines
        stratum, cause = np.divmod(baselines.curve, self.slots.shape[1])
        study = data.study_of_stratum[stratum]
        subjects = Subjects(study, stratum.astype(np.int32), np.zeros((len(study), data.design.width)))
        answers = self.incidence(subjects, cause, baselines.time, confidence)
        time = pl.Series(baselines.time).round_sig_figs(11) if baselines.stepped else baselines.time
        columns = {"cause": self.causes.label(study, cause), "stratum": data.strata.keys["stratum"][stratum]}
        return with_nulls({"study": study, **columns, "time": time, **answers})
