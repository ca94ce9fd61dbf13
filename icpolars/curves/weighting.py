"""Sampling weights in the curves. The interval map still counts subjects, and a copy of it is weighted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, Columns, IntervalOptions
from icpolars.core.columns import get_columns
from icpolars.core.errors import NoRowsError
from icpolars.core.invalid import InvalidRows
from icpolars.core.weights import read_weights, to_mean_one
from icpolars.curves.fit_curves import TOL, Algorithm, Curves, fit_curves
from icpolars.intervals.check import check_intervals
from icpolars.intervals.map import IntervalMap, map_informative
from icpolars.intervals.spans import Spans
from icpolars.intervals.turnbull import map_curves
from icpolars.intervals.uninformative import only_rows
from icpolars.kernels.types import Floats, Ints


@dataclass(frozen=True)
class Weighted:
    """The rows of some curves, with any sampling weights.

    Attributes:
        counted: The map, whose spans count subjects.
        mapped: The map whose likelihood is maximised: `counted` itself, if there are no weights.
        sampling: Each used row's weight, with a mean of 1 in each group; or None.
    """

    counted: IntervalMap
    mapped: IntervalMap
    sampling: Floats | None = None

    @classmethod
    def of(
        cls,
        frame: pl.DataFrame,
        options: IntervalOptions,
        over: Columns | None,
        by: Columns | None,
        entry: Column | None,
        horizon: Column | None,
        weights: Column | None,
    ) -> Weighted:
        if weights is None:
            counted = map_curves(frame, options, over, by, entry, horizon)
            return cls(counted, counted)
        keys, invalid = get_columns(frame, over=over, by=by), InvalidRows()
        given = read_weights(frame, weights, invalid)
        intervals = check_intervals(frame, options, invalid, entry=entry, horizon=horizon)
        positive = intervals.rows.take(given) > 0
        if not positive.any():
            raise NoRowsError("`weights` is 0 in every row, so there is nobody to analyse.")
        intervals = intervals if positive.all() else only_rows(intervals, positive)
        counted = map_informative(intervals, intervals.rows.group(keys))
        return cls._with(counted, counted.intervals.rows.take(given))

    @classmethod
    def _with(cls, counted: IntervalMap, given: Floats) -> Weighted:
        freq, sampling = counted.intervals.rows.weight, np.empty(len(given))
        order = np.lexsort((freq, given, counted.span_of_row))  # So that the frame's order leaves no trace.
        sampling[order] = to_mean_one(given[order], freq[order], counted.groups.of_row[order])

        def weighted(spans: Spans, of_row: Ints) -> Spans:
            sums = np.bincount(of_row[order], (freq * sampling)[order])
            return replace(spans, weight=sums.astype(np.float64))

        mapped = replace(counted, spans=weighted(counted.spans, counted.span_of_row))
        if counted.windows is not None and counted.window_of_row is not None:
            mapped = replace(mapped, windows=weighted(counted.windows, counted.window_of_row))
        return cls(counted, mapped, sampling)

    def fit(
        self,
        algorithm: Algorithm = "auto",
        tol: float = TOL,
        max_iter: int | None = None,
        start: Floats | None = None,
    ) -> Curves:
        """The curves, on the counted map: who is at risk, and so where a curve exists, goes by subjects."""
        return replace(fit_curves(self.mapped, algorithm, tol, max_iter, start), mapped=self.counted)

    def loglik(self, curves: Curves) -> Floats:
        return replace(curves, mapped=self.mapped).loglik
