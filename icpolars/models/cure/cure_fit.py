"""The result of `cure`."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl

from icpolars.core.arguments import Fraction, check_argument
from icpolars.core.arrays import frozen
from icpolars.core.errors import InputError
from icpolars.core.notes import warn_of_notes
from icpolars.kernels.types import Floats
from icpolars.models.cure.parts import PARTS, design_of_part, of_incidence, with_parts
from icpolars.models.fitting.standardise import standardise
from icpolars.models.fitting.tables import join_notes
from icpolars.models.results.fit import Fit, as_frame
from icpolars.models.results.pool import meanings
from icpolars.models.results.predict import Subjects
from icpolars.models.results.printing import Part

_NEVER = "Fewer than this share are estimated ever to have the event."


class CureFit(Fit):
    """A `Fit` with two parts. Its tables of terms start with `part`: `"incidence"`, then `"latency"`.

    `predict` gives the survival of all subjects, cured or not, and `cured` the share where it levels off.
    """

    def cured(self, new: Any = None, *, confidence: Fraction | None = None) -> pl.DataFrame:
        """The chance of being cured, that is of never having the event, with confidence limits.

        Args:
            new: Covariates and strata, as in `predict`.
            confidence: The level of the limits; by default the fit's.

        Returns:
            The keys and the columns of `new`; then `cured`, `std_error`, `conf_low`, `conf_high` and `note`.

        Example:
            >>> left = [0, 0, 1, 1, 1, 2] * 5 + [9] * 10
            >>> right = [1, 1, 2, 2, 2, 3] * 5 + [None] * 10
            >>> fit = pl.DataFrame({"left": left, "right": right}).ic.cure()
            >>> round(fit.cured()["cured"][0], 3)
            0.25
        """
        check_argument("confidence", confidence, Fraction | None)
        curves: Any = self._predictor
        asking = self._asking(lambda subjects, _, level: curves.cured(subjects, level))
        table = asking._predict(as_frame(new), np.zeros(1), True, confidence or self._confidence).drop("time")
        warn_of_notes("cured", table, self._data.studies.keys.columns)
        return table

    def test_terms(self, method: Literal["wald", "score"] = "wald") -> pl.DataFrame:
        """Test each term in each part, with all its levels or spline columns at once, given the others.

        Args:
            method: Only `"wald"`: away from its maximum this likelihood is too far from concave for a score
                test. For a likelihood-ratio test, use `ic.compare`.

        Returns:
            A row for each part and term: the keys, `part`, `term`, `statistic`, `df`, `p_value` and `note`.
        """
        table, keys = super().test_terms(method), self._data.studies.keys.columns
        return pl.DataFrame([*(table[key] for key in keys), *with_parts(table.drop(keys, strict=True))])

    @cached_property
    def _meanings(self) -> pl.Series:
        table = self._tables["coefficients"]
        first, second = (meanings(design_of_part(self._data.design, place), table) for place in (0, 1))
        return first.zip_with(table["part"] == PARTS[0], second)

    def _prediction_notes(self, subjects: Subjects, answers: dict[str, Floats]) -> pl.Series:
        notes = super()._prediction_notes(subjects, answers)
        if "time" not in answers:
            return notes
        never = np.isnan(answers["time"]) & (answers["conf_high"] == np.inf)
        own = join_notes(pl.Series([_NEVER] * len(notes), dtype=pl.String), self._cautions[subjects.stratum])  # type: ignore[index]
        return own.zip_with(pl.Series(never), notes)

    def _loglik_within(self, large: Fit) -> Floats:
        """`compare` has checked that the larger fit has the terms, but not that it has them in each part."""
        inner, outer = self._data, large._data
        if len(outer.strata) > len(inner.strata) and hasattr(self._predictor, "profile"):
            raise InputError("The fits have different `strata`, so no likelihood-ratio test compares them.")
        place = np.argsort(inner.source)[np.argsort(np.argsort(outer.source))]
        first = np.column_stack([of_incidence(outer), of_incidence(inner)])[outer.studies.of_row]
        for part, columns in zip(PARTS, (first, ~first), strict=True):
            both = replace(outer, x=frozen(np.column_stack([outer.x, inner.x[place]]) * columns))
            if standardise(both, within_strata=part == "latency").kept[:, outer.x.shape[1] :].any():
                raise InputError(f"The fits are not nested: the second lacks a term of the first's {part}.")
        return super()._loglik_within(large)

    def _facts(self, summary: dict[str, Any]) -> list[Part]:
        share = summary["cured"]
        cured = [] if share is None else [f"Estimated share of these subjects who are cured: {share:.1%}"]
        return [*cured, *super()._facts(summary)]
