"""The profile likelihood of the Cox and proportional odds models, over the Turnbull intervals."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen, offsets_from, part_of_each
from icpolars.core.threads import run_tasks
from icpolars.curves.fit_curves import fit_curves
from icpolars.intervals.check import Intervals
from icpolars.intervals.map import map_intervals
from icpolars.intervals.uninformative import says_nothing
from icpolars.kernels.models.profile import Layout, State, profile_heights, profile_studies
from icpolars.kernels.models.variances import level_variances
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.standardise import Standard

_BOUNDLESS = 15.0  # A cumulative hazard this large at an entry is on its way to infinity.


@dataclass(frozen=True)
class Points:
    """What a fit keeps of its `IntervalMap`, under the same names."""

    intervals: Intervals
    turnbull: pl.DataFrame
    offsets: Longs
    group: Ints
    floor: Floats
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
        mapped = map_intervals(_without_idle_entries(data), data.strata)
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

        if data.sampling is not None:  # From the unweighted curve, a large study's baseline is out of reach.
            spans = replace(spans, weight=np.bincount(mapped.span_of_row, data.weight).astype(np.float64))
        curves = fit_curves(replace(mapped, spans=spans, windows=None))
        with np.errstate(all="ignore"):
            jump = np.where(infinite, 1.0, np.log1p(curves.mass / curves.survival))
        chains = len(points) - 1
        drift = np.zeros((len(jump), width))
        state = np.zeros((chains, width)), np.zeros(chains), jump, np.zeros(len(jump)), drift
        first_chain = np.searchsorted(points, mapped.offsets[data.first_stratum])
        kept = Points(
            mapped.intervals, mapped.turnbull, mapped.offsets, mapped.group, mapped.floor, mapped.span_of_row
        )
        return cls(data, kept, order, first_chain, layout, state)

    def _chains(self, studies: Longs) -> Longs:
        return np.column_stack([self.first_chain[studies], self.first_chain[studies + 1]])

    def _run(self, theta: Floats, studies: Longs, scores: Floats) -> tuple[Floats, Floats, Floats]:
        results = np.zeros(len(studies)), np.zeros(theta.shape), np.zeros((*theta.shape, theta.shape[1]))
        arguments = (
            self._chains(studies),
            np.ascontiguousarray(theta),
            self.layout,
            self.state,
            *results,
            scores,
        )
        run_tasks(profile_studies, 8 * np.diff(self.data.offsets)[studies], *arguments, label="Fitting")
        return results

    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        return self._run(theta, studies, np.zeros((0, 0)))

    def heights(self, theta: Floats, studies: Longs) -> Floats:
        """The log-likelihood near the last evaluation, to about a tenth. A study may come more than once."""
        loglik, tolerance = np.zeros(len(studies)), 0.1 / np.sqrt(self.data.subjects[studies])
        arguments = (
            self._chains(studies),
            np.ascontiguousarray(theta),
            tolerance,
            self.layout,
            self.state,
            loglik,
        )
        run_tasks(profile_heights, 2 * np.diff(self.data.offsets)[studies], *arguments, label="Fitting")
        return loglik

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
        """For each stratum, whether its survival falls to 0 before some of its subjects enter."""
        points, spans, (_, _, starts, _, entry, odds), _ = self.layout
        if not (odds and len(entry)):
            return np.diff(np.searchsorted(points, self.mapped.offsets)) > 1
        latest = np.maximum.reduceat(entry, starts[spans[:-1]])
        return (latest > 0) & (self.state[3][points[:-1] + latest - 1] > _BOUNDLESS)

    def variances(self, points: Longs, efficient: Floats | None = None) -> tuple[Floats, Floats]:
        """The variance of the cumulative hazard after each of some sorted points, given the coefficients.

        Given the clusters' `efficient` scores it is the sandwich, and comes with its covariances with them.
        """
        chains, counts = np.unique(np.searchsorted(self.layout[0], points, "right") - 1, return_counts=True)
        if efficient is None or self.data.cluster is None:
            cluster, efficient = np.empty(0, np.int32), np.zeros((0, 0))
        else:
            cluster = self.data.cluster[self.order]
        results = np.zeros(len(points)), np.zeros((len(points), efficient.shape[1]))
        arguments = chains, offsets_from(counts), points, self.layout, self.state, cluster, efficient
        costs = counts * np.diff(self.layout[1])[chains]
        run_tasks(level_variances, costs, *arguments, *results, label="Finding limits")
        return results


def _without_idle_entries(data: ModelData) -> Intervals:
    """The rows, with those that say nothing moved to the first entry of the rest of their stratum.

    Their likelihood is 1 wherever they are, but where they are they could open a time with nobody at risk.
    """
    times = data.intervals
    if times.entry is None or not (idle := says_nothing(times, data.strata)).any():
        return times
    first = np.minimum.reduceat(np.where(idle, np.inf, times.entry), data.stratum_offsets[:-1])[
        data.strata.of_row
    ]
    left, entry = (frozen(np.where(idle & (first < np.inf), first, end)) for end in (times.left, times.entry))
    return replace(times, left=left, entry=entry)


def _nobody_outlives(entry: Longs, first: Longs, points: int) -> Bools:
    """The points at which no row is at risk and known to survive: there the best hazard is infinite."""
    return np.cumsum(np.bincount(entry, minlength=points) - np.bincount(first, minlength=points)) == 0
