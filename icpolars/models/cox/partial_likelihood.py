"""Cox's partial likelihood of exact and right-censored rows, in the form that `estimate` takes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen
from icpolars.core.threads import run_tasks
from icpolars.intervals.map import map_intervals
from icpolars.kernels.models.partial import SLOPES, RiskSets, partial_studies
from icpolars.kernels.types import Floats, Longs
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.standardise import Standard


@dataclass(frozen=True)
class PartialLikelihood:
    """A `FullLikelihood`. Its points are the Turnbull intervals, among which are all the times of events.

    So times are tied, and ends are open or closed, just as in every other analysis.

    Attributes:
        data: The rows.
        turnbull: The points of all strata.
        sets: The rows in terms of them.
    """

    data: ModelData
    turnbull: pl.DataFrame
    sets: RiskSets

    @classmethod
    def of(cls, data: ModelData, standard: Standard, efron: bool) -> PartialLikelihood:
        mapped = map_intervals(data.intervals, data.strata)
        leaving = mapped.spans.first[mapped.span_of_row]
        entry = (
            np.zeros_like(leaving) if mapped.windows is None else mapped.windows.first[mapped.window_of_row]
        )
        events = np.where(data.intervals.exact, data.intervals.rows.weight, 0.0)
        arrays: list[Any] = [
            data.stratum_offsets,
            mapped.offsets,
            entry,
            leaving,
            events,
            data.weight,
            standard.z,
        ]
        return cls(data, mapped.turnbull, RiskSets._make([*map(frozen, arrays), efron]))

    def _run(
        self, theta: Floats, studies: Longs, by_row: Floats, by_point: Floats
    ) -> tuple[Floats, Floats, Floats]:
        first = self.data.first_stratum
        results = np.zeros(len(studies)), np.zeros(theta.shape), np.zeros((*theta.shape, theta.shape[1]))
        strata = np.column_stack([first[studies], first[studies + 1]])
        arguments = strata, np.ascontiguousarray(theta), self.sets, *results, by_row, by_point
        run_tasks(partial_studies, np.diff(self.data.offsets)[studies], *arguments, label="Fitting")
        return results

    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        return self._run(theta, studies, np.zeros((0, 0)), np.zeros((0, 0)))

    def details(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats]:
        """The kernel's `by_row` and `by_point`; zeros in other studies."""
        rows, terms = self.sets.z.shape
        by_row, by_point = np.zeros((rows, 1 + terms)), np.zeros((self.turnbull.height, SLOPES + 2 * terms))
        self._run(theta, studies, by_row, by_point)
        return by_row, by_point[:, : SLOPES + terms]

    def cluster_scores(self, theta: Floats, studies: Longs) -> Floats:
        cluster = self.data.cluster
        assert cluster is not None
        sums = np.zeros((int(cluster.max()) + 1, theta.shape[1]))
        np.add.at(sums, cluster, self.details(theta, studies)[0][:, 1:])
        return sums

    def copy(self) -> PartialLikelihood:
        return self
