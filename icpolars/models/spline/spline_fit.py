"""The result of `spline`, which also predicts hazards."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.arguments import Fraction, Numbers, check_argument
from icpolars.core.errors import InputError
from icpolars.core.notes import warn_of_notes
from icpolars.models.results.fit import Fit, as_frame
from icpolars.models.results.pool import UNPOOLED, meanings
from icpolars.models.results.printing import Part, number

_STRATA_SHOWN = 8


class SplineFit(Fit):
    """A `Fit` whose baseline is smooth, so that it has a `hazard`."""

    def hazard(self, new: Any = None, *, times: Numbers, confidence: Fraction | None = None) -> pl.DataFrame:
        """The hazard at `times`, in events for each unit of time, with confidence limits.

        Args:
            new: Covariates and strata, as in `predict`.
            times: Times above 0.
            confidence: The level of the limits; by default the fit's.

        Returns:
            The keys and the columns of `new`; then `time`, `hazard`, `std_error`, `conf_low`, `conf_high`
            and `note`.

        Example:
            >>> fit = ic.datasets.load("bcos").ic.spline("treatment")
            >>> fit.hazard({"treatment": ["Rad", "RadChem"]}, times=24)["hazard"].round(2).to_list()
            [0.02, 0.05]
        """
        check_argument("confidence", confidence, Fraction | None)
        check_argument("times", times, Numbers)
        points = np.atleast_1d(np.asarray(times, np.float64))
        if np.any(points <= 0):
            raise InputError(f"`times` must be above 0 for a hazard, not {points.min():g}.")
        table = self._of_hazards()._predict(as_frame(new), points, True, confidence or self._confidence)
        warn_of_notes("hazard", table, self._data.studies.keys.columns)
        return table

    def _of_hazards(self) -> Fit:
        curves: Any = self._predictor
        return self._asking(curves.hazard)

    @cached_property
    def _meanings(self) -> pl.Series:
        """The gammas rest on their study's own knots, so they are not pooled."""
        design, table = self._data.design, self._tables["coefficients"]
        labels = table.join(design.terms, on=["study", "term"], how="left", maintain_order="left")["label"]
        return meanings(design, table).set(labels.is_null(), UNPOOLED)

    def _design_facts(self, study: int) -> list[Part]:
        knots = self._tables["baseline"].filter(pl.col("study") == study)
        lines: list[Part] = []
        for (stratum,), own in knots.group_by("stratum", maintain_order=True):
            where = "" if stratum is None else f" in {stratum}"
            lines.append(f"Knots{where}: {', '.join(map(number, own['knot']))}")
        more = ["The other knots are in `baseline`."] if len(lines) > _STRATA_SHOWN else []
        return [*super()._design_facts(study), *lines[:_STRATA_SHOWN], *more]

    def _facts(self, summary: dict[str, Any]) -> list[Part]:
        held = ["The spline is held level where the cumulative hazard would otherwise fall."]
        return [*super()._facts(summary), *(held if summary.get("constrained") else [])]
