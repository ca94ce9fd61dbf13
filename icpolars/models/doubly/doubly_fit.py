"""The result of a doubly censored model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.errors import counted
from icpolars.core.notes import notes_where
from icpolars.kernels.types import Floats
from icpolars.models.doubly.weibull_start import WeibullStart
from icpolars.models.fitting.estimate import Problem, estimate
from icpolars.models.fitting.tables import join_notes
from icpolars.models.results.fit import Fit
from icpolars.models.results.predict import Subjects
from icpolars.models.results.printing import Part

ProblemGiven = Callable[[WeibullStart], Problem]
_WIDE = (
    "The start's windows average over half the median duration, so this rests on where in its window each "
    "start lies, which the data may not show. It can be far off, and its limits can miss."
)


class DoublyFit(Fit):
    """A `Fit` of a duration between two interval-censored events.

    Its rows, in `residuals` and `plot.check`, are the subjects who started, each with the widest interval
    that the duration can have. Its times, in `predict` and `baseline`, count from the start.

    Attributes:
        trace: For `doubly_cox`, a row for each term and iteration: `estimate`, and its `running_mean`.
    """

    trace: pl.DataFrame

    # `windows` has each study's mean width of the start's windows. `start` has the start's Weibull model, if
    # any, and the way to fit the duration under another.
    def __init__(
        self,
        *arguments: Any,
        windows: Floats,
        start: tuple[WeibullStart, ProblemGiven] | None,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        self._windows, self._start = windows, start

    def _loglik_within(self, large: Fit) -> Floats:
        """Under the larger fit's start. Otherwise a term's effect on the start would count in the test."""
        if not (self._start and isinstance(large, DoublyFit) and large._start):
            return super()._loglik_within(large)
        refitted = estimate(self._start[1](large._start[0]))
        return np.where(refitted.solved, refitted.maximum.loglik, np.nan)

    def _prediction_notes(self, subjects: Subjects, answers: dict[str, Floats]) -> pl.Series:
        notes = super()._prediction_notes(subjects, answers)
        twice = 2 * self._windows[subjects.study]
        # NaN: no duration in the data is that long.
        lasting = self._predictor.survival(subjects, twice, self._confidence)["survival"] >= 0.5
        answered = ~np.isnan(next(iter(answers.values())))
        return join_notes(notes, notes_where(len(twice), {_WIDE: answered & (twice > 0) & ~lasting}))

    def _facts(self, summary: dict[str, Any]) -> list[Part]:
        lines = super()._facts(summary)
        if summary["n_never_started"]:
            lines.append(
                f"Never started, so with no duration: {counted(summary['n_never_started'], 'subject')} more"
            )
        if summary.get("imputations"):
            lines.append(
                f"Stochastic EM: {counted(summary['iterations'], 'iteration')} of "
                f"{counted(summary['imputations'], 'imputation')}, with "
                f"{counted(summary['pieces'], 'piece')} in the baseline"
            )
        return lines
