"""The result of `fine_gray`."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import Any, Literal, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from icpolars.core.analysis import refuse_clash
from icpolars.core.arguments import check_argument
from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where, warn_of_notes
from icpolars.kernels.types import Floats, Longs
from icpolars.models.fitting.tables import join_notes, with_nulls
from icpolars.models.fitting.term_tests import departures, term_table
from icpolars.models.results.fit import Fit
from icpolars.models.results.marginal import MARGINAL, Values
from icpolars.models.results.predict import Subjects, place_subjects
from icpolars.multistate.competing.fitted_curves import FittedCurves

MARGINAL_INCIDENCE = {
    "cause": pl.String,
    **{"incidence" if name == "survival" else name: dtype for name, dtype in MARGINAL.items()},
}
_ABOVE_ONE = (
    "The incidences of all causes add up to more than 1 for these covariates, which lie beyond those of the "
    "fitted rows. The model does not hold there."
)


class FineGrayFit(Fit):
    """A `Fit` of competing causes. Its tables of terms, and its predictions, have a `cause`.

    `predict` takes `times` and gives `cause`, `time`, `incidence`, `std_error`, `conf_low`, `conf_high` and
    `note`. `marginal` has a `cause` too, and `incidence` for `survival`. `residuals` are those of the first
    event, whatever its cause.
    """

    _predictor: FittedCurves

    def _of_cause(self, cause: int) -> Fit:
        """This fit as the shared charts take it: with survival from one cause."""
        fit = copy(self)
        fit._predictor = replace(self._predictor, cause=cause)
        return fit

    def _with_cause_in_terms(self) -> Fit:
        fit, named = copy(self), pl.format("{}, cause {}", "term", "cause")
        fit._tables = self._tables | {"ratios": self._tables["ratios"].with_columns(term=named)}
        return fit

    def _loglik_within(self, large: Fit) -> Floats:
        def parts(fit: FineGrayFit) -> list[NDArray[Any]]:
            curves = fit._predictor
            return [curves.causes.of_row[np.argsort(fit._data.source)], *curves.baselines.splines[:3]]

        if not all(map(np.array_equal, parts(self), parts(cast(FineGrayFit, large)))):
            raise InputError("The fits must have the same `cause`, `baseline`, `knots` and `strata`.")
        return super()._loglik_within(large)

    def _predict(self, new: pl.DataFrame, points: Floats, survival: bool, confidence: float) -> pl.DataFrame:
        curves, causes = self._predictor, self._predictor.causes
        shown, subjects, notes = place_subjects(
            self._data, new, curves.ready, len(points) * curves.slots.shape[1]
        )
        if not survival:
            curves.quantiles(subjects, points, confidence)
        placed = notes.is_null().to_numpy()
        # A row that cannot be predicted has no cause, and its note once for each time.
        sizes = np.ones(len(placed), np.int64)
        sizes[placed] = causes.counts[subjects.study]
        starts = offsets_from(sizes * len(points))
        row = part_of_each(starts)
        cause, point = np.divmod(np.arange(len(row)) - starts[row], len(points))
        asked = placed[row]
        subjects = subjects.take(np.cumsum(placed)[row[asked]] - 1)
        answers = self._answers(subjects, cause[asked], points[point[asked]], confidence)
        place = pl.Series(np.where(asked, np.cumsum(asked) - 1, answers.height))
        body = answers.vstack(answers.clear(1))[place]
        body = body.with_columns(time=points[point], note=notes[row].fill_null(body["note"]))
        refuse_clash("predict", shown.columns, body.columns)
        return pl.DataFrame([*(column[row] for column in shown), *body])

    def _answers(self, subjects: Subjects, cause: Longs, time: Floats, confidence: float) -> pl.DataFrame:
        curves = self._predictor
        answers = curves.incidence(subjects, cause, time, confidence)
        excess = (curves.total(subjects, time) > 1) & ~np.isnan(answers["incidence"])
        notes = join_notes(
            self._prediction_notes(subjects, answers), notes_where(len(time), {_ABOVE_ONE: excess})
        )
        return with_nulls(
            {"cause": curves.causes.label(subjects.study, cause), "time": time, **answers, "note": notes}
        )

    def _marginal(
        self, by: str | None, values: Values | None, times: Floats, confidence: float | None
    ) -> pl.DataFrame:
        causes, parts = self._predictor.causes, []
        for cause in range(self._predictor.slots.shape[1]):
            table = Fit._marginal(self._of_cause(cause), by, values, times, confidence)
            # A study with no fit has no cause, and its note once for each level and time.
            counts = np.where(self._predictor.ready, causes.counts, 0)[table["study"].to_numpy()]
            rows = np.flatnonzero(cause < np.maximum(counts, 1))
            study = table["study"].to_numpy()[rows]
            label = causes.label(study, np.full(len(rows), cause)).set(pl.Series(counts[rows] == 0), None)
            parts.append(table[rows].with_columns(cause=label))
        table = pl.concat(parts).with_columns(
            incidence=1 - pl.col("survival"),
            conf_low=1 - pl.col("conf_high"),
            conf_high=1 - pl.col("conf_low"),
            difference=0 - pl.col("difference"),
            difference_low=0 - pl.col("difference_high"),
            difference_high=0 - pl.col("difference_low"),
        )
        return table.sort("study", maintain_order=True).select("study", *MARGINAL_INCIDENCE)

    def test_terms(self, method: Literal["wald", "score"] = "wald") -> pl.DataFrame:
        """Wald's test of each term of the formula for each cause, with all its columns at once.

        Args:
            method: Only `"wald"`. For a likelihood-ratio test of a term on all causes, use `ic.compare`.

        Returns:
            A row for each cause and term: the keys, `cause`, `term`, `statistic`, `df`, `p_value` and `note`.
        """
        check_argument("method", method, Literal["wald", "score"])
        if method == "score":
            raise InputError("This model has no score test of its terms. Use `ic.compare`.")
        estimates = self._predictor.estimates
        terms = estimates.problem.data.design.terms
        tests = term_table(terms, estimates.problem.standard.kept, departures(estimates)["wald"])
        names = terms.unique(["study", "label"], maintain_order=True).select(
            "study", "cause", term="own_label"
        )
        table = self._keyed(names.hstack(tests.drop("study", "term")), "test_terms")
        warn_of_notes("test_terms", table, self._data.studies.keys.columns)
        return table
