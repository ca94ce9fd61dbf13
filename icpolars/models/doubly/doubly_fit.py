"""The result of a doubly censored model."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from icpolars.core.errors import counted
from icpolars.core.notes import notes_where
from icpolars.kernels.types import Floats
from icpolars.models.fitting.tables import join_notes
from icpolars.models.results.fit import Fit
from icpolars.models.results.predict import Subjects
from icpolars.models.results.printing import Part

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

    # `windows` has each study's mean width of the start's windows, if wide ones are to give a note.
    def __init__(self, *arguments: Any, windows: Floats | None = None, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._windows = windows

    def _prediction_notes(self, subjects: Subjects, answers: dict[str, Floats]) -> pl.Series:
        notes = super()._prediction_notes(subjects, answers)
        if self._windows is None:
            return notes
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
