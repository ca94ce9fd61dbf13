"""The profile likelihood of the Cox and proportional odds models, over the Turnbull intervals."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.threads import run_tasks
from icpolars.curves.fit_curves import fit_curves
from icpolars.intervals.map import map_intervals
from icpolars.kernels.models.profile import Layout, State, profile_studies
from icpolars.kernels.models.variances import level_variances
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.standardise import Standard

_BOUNDLESS = 15.0  # A cumulative hazard this large at an entry is on its way to infinity.


@dataclass(frozen=True)
class Points:
    """What a fit keeps of its `IntervalMap`, under the same names."""

    turnbull: pl.DataFrame
    offsets: Longs
    group: Ints
    span_of_row: Ints


@dataclass(frozen=True)
class Profile:
    """A `FullLikelihood` in the coefficients alone. It keeps each baseline for the next evaluation.

    Attributes:
        data: The rows.
        mapped: Their Turnbull intervals, with a group for each stratum.
        order: The rows in the order of their spans, as the kernels have them.
        first_chain: Where each study's chains start.
        layout: The data, for the kernels.
        state: The baselines.
    """

    data: ModelData
    mapped: Points
    order: Longs
    first_chain: Longs
    layout: Layout
    state: State

    @classmethod
    def of(cls, data: ModelData, standard: Standard, odds: bool) -> Profile:
        """Start from each stratum's NPMLE, which is the maximum at coefficients of 0 if there is no entry."""
        mapped = map_intervals(data.intervals, data.strata)
        spans, width = mapped.spans, standard.z.shape[1]
        order = pl.Series(mapped.span_of_row).arg_sort().to_numpy().astype(np.int64)
        starts = offsets_from(np.bincount(mapped.span_of_row))
        first, last = (mapped.offsets[spans.group] + end for end in (spans.first, spans.last))
        infinite = np.zeros(mapped.turnbull.height, np.bool_)
        infinite[mapped.offsets[1:] - 1] = True
        entry = np.empty(0, np.int64)
        if mapped.windows is not None:
            windows = mapped.windows
            entry = (mapped.offsets[windows.group] + windows.first)[mapped.window_of_row][order]
            if not odds:
                infinite |= _nobody_outlives(entry, np.repeat(first, np.diff(starts)), len(infinite))
        points = np.append(0, np.flatnonzero(infinite) + 1)
        chain_spans = np.searchsorted(first, points)
        chain = part_of_each(chain_spans)
        base = points[chain]
        entry = entry - np.repeat(base, np.diff(starts)) if len(entry) else entry
        first, last = first - base, np.minimum(last, points[chain + 1] - 1) - base
        rows = (
            first.astype(np.int32),
            last.astype(np.int32),
            starts,
            data.weight[order],
            entry.astype(np.int32),
        )
        layout = points, chain_spans, (*rows, odds), np.take(standard.z, order, axis=0)

        curves = fit_curves(replace(mapped, windows=None))
        with np.errstate(all="ignore"):
            jump = np.where(infinite, 1.0, np.log1p(curves.mass / curves.survival))
        chains = len(points) - 1
        drift = np.zeros((len(jump), width))
        state = np.zeros((chains, width)), np.zeros(chains), jump, np.zeros(len(jump)), drift
        first_chain = np.searchsorted(points, mapped.offsets[data.first_stratum])
        kept = Points(mapped.turnbull, mapped.offsets, mapped.group, mapped.span_of_row)
        return cls(data, kept, order, first_chain, layout, state)

    def _run(self, theta: Floats, studies: Longs, scores: Floats) -> tuple[Floats, Floats, Floats]:
        results = np.zeros(len(studies)), np.zeros(theta.shape), np.zeros((*theta.shape, theta.shape[1]))
        chains = np.column_stack([self.first_chain[studies], self.first_chain[studies + 1]])
        arguments = chains, np.ascontiguousarray(theta), self.layout, self.state, *results, scores
        run_tasks(profile_studies, 8 * np.diff(self.data.offsets)[studies], *arguments, label="Fitting")
        return results

    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        return self._run(theta, studies, np.zeros((0, 0)))

    def cluster_scores(self, theta: Floats, studies: Longs) -> Floats:
        cluster = self.data.cluster
        assert cluster is not None
        scores, sums = np.zeros(self.layout[3].shape), np.zeros((int(cluster.max()) + 1, theta.shape[1]))
        self._run(theta, studies, scores)
        np.add.at(sums, cluster[self.order], scores)
        return sums

    def copy(self) -> Profile:
        beta, error, jump, level, drift = (part.copy() for part in self.state)
        return replace(self, state=(beta, error, jump, level, drift))

    def dies_out(self) -> Bools:
        """For each study, whether a baseline's survival falls to 0 before some of its subjects enter."""
        points, spans, (_, _, starts, _, entry, odds), _ = self.layout
        if not (odds and len(entry)):
            return np.diff(self.first_chain) > np.diff(self.data.first_stratum)
        latest = np.maximum.reduceat(entry, starts[spans[:-1]])
        gone = (latest > 0) & (self.state[3][points[:-1] + latest - 1] > _BOUNDLESS)
        return np.logical_or.reduceat(gone, self.first_chain[:-1])

    def variances(self, points: Longs, efficient: Floats) -> tuple[Floats, Floats]:
        """The variance of the cumulative hazard after each of some sorted points, given the coefficients.

        With clusters it is the sandwich, and comes with the covariances with their `efficient` scores.
        """
        chains, counts = np.unique(np.searchsorted(self.layout[0], points, "right") - 1, return_counts=True)
        cluster = np.empty(0, np.int32) if self.data.cluster is None else self.data.cluster[self.order]
        results = np.zeros(len(points)), np.zeros((len(points), efficient.shape[1]))
        arguments = chains, offsets_from(counts), points, self.layout, self.state, cluster, efficient
        costs = counts * np.diff(self.layout[1])[chains]
        run_tasks(level_variances, costs, *arguments, *results, label="Finding limits")
        return results


def _nobody_outlives(entry: Longs, first: Longs, points: int) -> Bools:
    """The points at which no row is at risk and known to survive: there the best hazard is infinite."""
    return np.cumsum(np.bincount(entry, minlength=points) - np.bincount(first, minlength=points)) == 0
