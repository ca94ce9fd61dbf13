"""The result of the illness-death model."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl

from icpolars.core.arguments import Fraction, NonNegative, Numbers, check_argument
from icpolars.core.arrays import frozen
from icpolars.core.errors import InputError, counted
from icpolars.kernels.types import Floats
from icpolars.models.fitting.standardise import standardise
from icpolars.models.fitting.tables import LIMITS, join_notes, with_nulls
from icpolars.models.results.fit import Fit
from icpolars.models.results.predict import Subjects
from icpolars.models.results.printing import Part
from icpolars.multistate.illness_death.baselines import Splines
from icpolars.multistate.illness_death.histories import HistoryData
from icpolars.multistate.illness_death.smoothing import Penalised
from icpolars.multistate.illness_death.states import ParametricStates
from icpolars.multistate.illness_death.transitions import FIRST_EVENT, TRANSITIONS, with_transitions

STATES = {
    "stratum": pl.String,
    **dict.fromkeys(("time", "survival", "survival_min", "survival_max"), pl.Float64),
    **LIMITS,
    **dict.fromkeys(("progressed", "dead"), pl.Float64),
    "note": pl.String,
}
UNASSESSED = "unassessed"  # Among the nonparametric answers, for their notes alone.
_STEPS = 20


class IllnessDeathFit(Fit):
    """A `Fit` of progression and death. Its `survival` is the chance of being alive and free of progression.

    `coefficients`, `ratios`, `baseline` and `test_terms()` start with `transition`. In `covariance` a term
    is named with its transition, as in "death: arm".
    """

    _data: HistoryData
    _predictor: Any

    def __init__(self, *arguments: Any, times: Floats | None, **options: Any) -> None:
        super().__init__(*arguments, effect="hazard ratio", **options)
        self._times = times

    def predict(
        self,
        new: pl.DataFrame | pl.LazyFrame | Mapping[str, Any] | None = None,
        *,
        times: Numbers | None = None,
        probs: Numbers | None = None,
        start: NonNegative | None = None,
        confidence: Fraction | None = None,
    ) -> pl.DataFrame:
        """The chance of each state at `times`, or quantiles of progression-free survival.

        Args:
            new: Covariates and strata, a row for each subject. It may be left out if the model has neither.
            times: Times on the fit's clock.
            probs: Probabilities of having progressed or died. The median is 0.5.
            start: Predict for a subject who is alive and free of progression at this time, such as an age.
            confidence: The level of the limits; by default the fit's.

        Returns:
            As for any `Fit`. With `times`, `survival` is the chance of being alive and free of progression,
            and the limits are its own; `progressed` (alive after a progression) and `dead` make up the rest.
            The nonparametric estimate adds `survival_min` and `survival_max`, or `time_min` and `time_max`.
        """
        check_argument("start", start, NonNegative | None)
        fit = copy(self)
        if start is not None:
            if not isinstance(self._predictor, ParametricStates):
                raise InputError("The nonparametric estimate predicts from time 0: leave `start` out.")
            fit._predictor = replace(self._predictor, start=float(start))
            check_argument("times", times, Numbers | None)
            if times is not None and np.min(np.asarray(times)) < start:
                raise InputError(f"`times` are on the fit's clock, so none can come before start={start}.")
        return Fit.predict(fit, new, times=times, probs=probs, confidence=confidence)

    def _predict(self, new: pl.DataFrame, points: Floats, survival: bool, confidence: float) -> pl.DataFrame:
        table = super()._predict(new, points, survival, confidence)
        return table if isinstance(self._predictor, ParametricStates) else table.drop(UNASSESSED)

    def _prediction_notes(self, subjects: Subjects, answers: dict[str, Floats]) -> pl.Series:
        asked = answers
        if not getattr(self._predictor, "resamples", True):
            asked = {name: one for name, one in answers.items() if name not in ("std_error", *LIMITS)}
        return join_notes(
            super()._prediction_notes(subjects, asked), self._predictor.notes(subjects, answers)
        )

    def _marginal_notes(self, subjects: Subjects, time: Floats, answers: dict[str, Floats]) -> pl.Series:
        if not isinstance(self._predictor, ParametricStates):
            answers = {**answers, UNASSESSED: self._predictor.survival(subjects, time, 0.0)[UNASSESSED]}
        return self._prediction_notes(subjects, answers)

    @cached_property
    def states(self) -> pl.DataFrame:
        """The chance of each state in each stratum when every term is 0, at the call's `times`.

        It is what `predict` gives, as a table that SQL and Spark can reach.
        """
        data = self._data
        strata = np.flatnonzero(self._predictor.ready[data.study_of_stratum]).astype(np.int32)
        steps = data.last_exit[strata, None] * (np.arange(1, _STEPS + 1) / _STEPS)
        time = steps if self._times is None else np.tile(self._times, (len(strata), 1))
        stratum = np.repeat(strata, time.shape[1])
        subjects = Subjects(
            data.study_of_stratum[stratum], stratum, np.zeros((len(stratum), data.design.width))
        )
        answers = self._predictor.survival(subjects, time.ravel(), self._confidence)
        columns = {
            **data.strata.keys[stratum].to_dict(),
            "time": time.ravel(),
            **dict.fromkeys(("survival_min", "survival_max"), answers["survival"]),
            **answers,
            "note": self._prediction_notes(subjects, answers),
        }
        return self._keyed(with_nulls(columns)[["study", *STATES]], "states")

    def test_terms(self, method: Literal["wald", "score"] = "wald") -> pl.DataFrame:
        """Test each term in each transition, as for any `Fit`."""
        return with_transitions(super().test_terms(method), *self._data.studies.keys.columns)

    def residuals(self) -> pl.DataFrame:
        """Refused: the residuals of the other models are for one event."""
        raise InputError("The illness-death model has no residuals. Check it with `fit.plot.check()`.")

    def _facts(self, summary: dict[str, Any]) -> list[Part]:
        counts = counted(summary["progressions"], "progression"), counted(summary["deaths"], "death")
        return ["Seen: {} and {}".format(*counts), *super()._facts(summary)]

    def _loglik_within(self, large: Fit) -> Floats:
        assert isinstance(large, IllnessDeathFit)
        self._check_within(large)
        return super()._loglik_within(large)

    def _check_within(self, large: IllnessDeathFit) -> None:
        """What `compare` cannot see: the exits, each transition's own terms, and the knots."""
        inner, outer = self._data, large._data
        place = np.argsort(inner.source)[np.argsort(np.argsort(outer.source))]
        if not (
            np.array_equal(inner.exit[place], outer.exit) and np.array_equal(inner.dead[place], outer.dead)
        ):
            raise InputError("The fits must be of the same rows, with the same `exit` and `dead`.")
        blocks = inner.design.blocks
        if FIRST_EVENT in outer.design.blocks and any(
            blocks[name].width for name in TRANSITIONS[:2] if name in blocks
        ):
            raise InputError("The fits are not nested: give the one with common=True first.")
        for number, name in enumerate(TRANSITIONS):
            own, other = (
                inner.x[place, inner.design.acting_on(number)],
                outer.x[:, outer.design.acting_on(number)],
            )
            both = replace(outer, x=frozen(np.hstack([other, own])))
            if standardise(both, within_strata=True).kept[:, other.shape[1] :].any():
                raise InputError(
                    f"The fits are not nested: the second lacks a term of {name!r}. Give the smaller first."
                )
        coarse, fine = self._predictor, large._predictor
        if isinstance(coarse.baseline, Splines):
            holder = inner.strata.of_row[place[outer.stratum_offsets[:-1]]]
            starts, others = coarse.baseline.basis.starts[holder], fine.baseline.basis.starts
            if not ((starts[:, :, None] == others[:, None]).any(axis=2) | (starts == np.inf)).all():
                raise InputError("The larger fit lacks some of the smaller's `breaks` or `knots`.")
        if isinstance(coarse.likelihood, Penalised):
            one, two = coarse.likelihood.matrices, fine.likelihood.matrices
            if one.shape != two.shape or not np.allclose(one, two, 1e-4):
                raise InputError(
                    "Spline fits can be compared only with the same `knots`, `smoothing` and `strata`."
                )
