"""Limits for right-truncated data, whose likelihood may fall slowly as the events move beyond the horizons.

Where it does, the limits take in the fits that have the intercept or a coefficient at its profile limit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.notes import notes_where
from icpolars.curves.confidence import critical_value
from icpolars.kernels.types import Bools, Floats
from icpolars.models.aft.aft_curves import AftCurves
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.newton import invert
from icpolars.models.fitting.profile_search import ProfileSearch
from icpolars.models.fitting.tables import diagonal
from icpolars.models.results.predict import Subjects
from icpolars.models.results.readings import Reading

_SHORT = 0.9  # A root deviance under this share of Wald's, at Wald's limit, is no parabola's.
_FAR = 15.0  # In spreads of the times. A limit that is not reached by then is not reached.
_TOO_SOON = (
    "The horizons come too soon to show how many events lie beyond them, for far longer times fit nearly as "
    "well. Predictions have no upper limit, and the limits of the coefficients are too narrow."
)
_RISING = "With `horizon`, that happens when the rate of events is still rising at the last horizon."


@dataclass(frozen=True)
class HorizonCurves(AftCurves):
    """A `Predictor`. It keeps the profile's ends for each level of confidence that it is asked about."""

    _found: dict[float, tuple[list[Estimates], Bools]] = field(default_factory=dict)

    @cached_property
    def _error_by_model(self) -> Floats:
        estimates = self.estimates
        return np.sqrt(
            diagonal(invert(estimates.maximum.information, estimates.known, estimates.problem.unit)[0])
        )

    @cached_property
    def _skewed(self) -> Bools:
        """For each study, whether the likelihood is still high at the intercept's upper Wald limit."""
        estimates, z = self.estimates, critical_value(0.95)
        slot, theta = estimates.problem.data.design.width, estimates.maximum.theta.copy()
        theta[:, slot] += z * self._error_by_model[:, slot]
        return self.ready & (ProfileSearch(estimates, slot).root_deviance(theta, self.ready)[0] < _SHORT * z)

    @np.errstate(all="ignore")
    def _ends(self, confidence: float) -> tuple[list[Estimates], Bools]:
        """The fit at each profile limit, NaN where none is sought; and whether a study lacks one."""
        if not (confidence and self._skewed.any()):
            return [], np.zeros(len(self.ready), np.bool_)
        if confidence not in self._found:
            estimates, problem = self.estimates, self.estimates.problem
            width, ends, unbounded = problem.data.design.width, [], np.zeros(len(self.ready), np.bool_)
            critical = estimates.critical(confidence, problem.data.first_stratum[:-1].astype(np.int32))
            for slot, side in [(width, 1), *((slot, side) for slot in range(width) for side in (-1, 1))]:
                margin = critical * np.sqrt(estimates.covariance[:, slot, slot])
                wanted = self._skewed & estimates.known[:, slot] & (margin > 0)
                # With clusters or weights the deviance is scaled as the variance is (Rao and Scott).
                goal, most = margin / self._error_by_model[:, slot], _FAR * problem.unit[:, slot]
                theta = ProfileSearch(estimates, slot).reach(side, goal, margin, most, wanted)
                unbounded |= wanted & np.isnan(theta[:, slot])
                ends.append(replace(estimates, maximum=replace(estimates.maximum, theta=theta)))
            self._found[confidence] = ends, unbounded
        return self._found[confidence]

    def notes(self, confidence: float) -> pl.Series:
        flat = self.estimates.maximum.flat[:, self.estimates.problem.data.design.width]
        return notes_where(len(flat), {_TOO_SOON: self._ends(confidence)[1], _RISING: flat})

    def widened(
        self,
        tables: dict[str, pl.DataFrame],
        at: Callable[[Estimates], dict[str, pl.DataFrame]],
        confidence: float,
    ) -> dict[str, pl.DataFrame]:
        """The fit's `tables`, whose limits take in the estimates in the tables `at` each end."""
        tables = dict(tables)
        for other in map(at, self._ends(confidence)[0]):
            for name, column in (("coefficients", "estimate"), ("ratios", "ratio")):
                end, low, high = pl.lit(other[name][column]), pl.col("conf_low"), pl.col("conf_high")
                tables[name] = tables[name].with_columns(
                    conf_low=pl.when(end < low).then(end).otherwise(low),
                    conf_high=pl.when(end > high).then(end).otherwise(high),
                )
        return tables

    def _at_ends(
        self, subjects: Subjects, confidence: float, top: float, value: Callable[[AftCurves], Floats]
    ) -> list[Floats]:
        """`top` where there is no upper limit, then the value at each end. NaN elsewhere."""
        ends, unbounded = self._ends(confidence)
        values = [np.where(unbounded[subjects.study], top, np.nan)]
        for end in ends:
            missing = np.isnan(end.maximum.theta[:, :1])
            filled = replace(
                end.maximum, theta=np.where(missing, self.estimates.maximum.theta, end.maximum.theta)
            )
            found = value(AftCurves(replace(end, maximum=filled), self.slots, self.family, self.logged))
            values.append(np.where(missing[subjects.study, 0], np.nan, found))
        return values

    def _survivals(self, subjects: Subjects, time: Floats, confidence: float) -> list[Floats]:
        return self._at_ends(
            subjects, confidence, 1.0, lambda end: end.readings(subjects, time, 0.0)[0].survival
        )

    def survival(self, subjects: Subjects, time: Floats, confidence: float) -> dict[str, Floats]:
        return _taking_in(
            super().survival(subjects, time, confidence), self._survivals(subjects, time, confidence)
        )

    def quantiles(self, subjects: Subjects, prob: Floats, confidence: float) -> dict[str, Floats]:
        times = self._at_ends(
            subjects, confidence, np.inf, lambda end: end.quantiles(subjects, prob, 0.0)["time"]
        )
        return _taking_in(super().quantiles(subjects, prob, confidence), times)

    def readings(self, subjects: Subjects, time: Floats, confidence: float) -> list[Reading]:
        (own,) = super().readings(subjects, time, confidence)
        others = self._survivals(subjects, time, confidence)
        return [own, *(Reading(survival, np.zeros(own.gradient.shape), own.slots) for survival in others)]


def _taking_in(answers: dict[str, Floats], others: list[Floats]) -> dict[str, Floats]:
    low, high = answers["conf_low"], answers["conf_high"]
    for other in others:
        low, high = np.where(other < low, other, low), np.where(other > high, other, high)
    return {**answers, "conf_low": low, "conf_high": high}
