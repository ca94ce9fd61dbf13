"""The ordinary logrank test, and with clusters the robust score test (Lin and Wei, 1989)."""

from __future__ import annotations

import numpy as np

from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.errors import InputError, counted
from icpolars.core.groups import Groups
from icpolars.core.notes import notes_where
from icpolars.core.threads import run_tasks
from icpolars.intervals.check import Intervals
from icpolars.intervals.map import IntervalMap
from icpolars.kernels.intervals.merge import merge_pairs
from icpolars.kernels.ranks.hypergeometric import FollowUp, ordinary_logrank
from icpolars.kernels.types import Bools, Ints, Longs
from icpolars.ranks.design import Design
from icpolars.ranks.families import Family
from icpolars.ranks.inference import Outcome, asymptotic_p_values, nothing_to_compare
from icpolars.ranks.plan import Plan
from icpolars.ranks.statistic import Standardised

_LEAST_CLUSTERS = 5
_MOST_RESIDUALS = 2**26
_FEW_CLUSTERS = (
    f"With under {_LEAST_CLUSTERS} clusters in a group, or for each degree of freedom, the robust test "
    "cannot be trusted. If every cluster holds all the groups, give the clusters as `strata` instead."
)


def refuse_intervals(intervals: Intervals) -> None:
    """This is no invalid row, which `on_invalid` could drop: the test would be left with hardly an event."""
    rows = np.flatnonzero(~intervals.exact & (intervals.right < np.inf))
    if len(rows):
        raise InputError(
            "method='hypergeometric' needs exact or right-censored times, but the event is known only to lie "
            f"in an interval in {counted(len(rows), 'row')}, such as from {intervals.left[rows[0]]:.10g} to "
            f"{intervals.right[rows[0]]:.10g}. Leave `method` out for the interval-censored test, or first "
            "give each event a time with `impute`, as in `df.ic.impute(at='right')`."
        )


def follow_up_of(
    mapped: IntervalMap, studies: Groups, clusters: Groups | None
) -> tuple[FollowUp, Longs, Ints]:
    """The units, which differ in span, event, entry or cluster; where each block's start; and each row's.

    Every event time is a Turnbull interval, and a censored row is at risk at those before its span.
    """
    spans, windows, unit_of_row = mapped.spans, mapped.windows, mapped.span_of_row
    units, exact = len(spans.first), mapped.intervals.exact
    for key in (exact.astype(np.int32), mapped.window_of_row, None if clusters is None else clusters.of_row):
        if key is not None:
            kinds, _, _, unit_of_row = merge_pairs(unit_of_row, key, np.empty(0), units, int(key.max()) + 1)
            units = len(kinds)
    example = np.empty(units, np.int64)
    example[unit_of_row] = np.arange(len(unit_of_row))
    span = mapped.span_of_row[example]
    block, event = spans.group[span], exact[example]
    first, cluster = np.zeros((2, units), np.int32)
    if windows is not None and mapped.window_of_row is not None:
        first = windows.first[mapped.window_of_row[example]]
    counts = np.zeros(len(studies), np.int64)
    if clusters is not None:
        counts = np.bincount(clusters.within(studies))
        cluster = (clusters.of_row[example] - offsets_from(counts)[studies.of_row[example]]).astype(np.int32)
    follow_up = FollowUp(mapped.offsets, first, spans.first[span] - ~event, event, cluster, counts)
    return follow_up, offsets_from(np.bincount(block)), unit_of_row


def hypergeometric_test(design: Design, follow_up: FollowUp, family: Family, plan: Plan) -> Outcome:
    layout = design.layout
    if (follow_up.clusters * design.width).max() > _MOST_RESIDUALS:
        raise InputError(
            f"The robust test keeps a sum for each cluster in each group, and takes at most "
            f"{_MOST_RESIDUALS:,} such sums. Merge groups, or use trend=True."
        )
    reasons = nothing_to_compare(design, plan)
    sums, (covariance, typical) = np.zeros(layout.columns[-1]), np.zeros((2, layout.squares[-1]))
    costs = np.diff(layout.cells[layout.blocks]) * design.width
    run_tasks(
        ordinary_logrank, costs, layout, follow_up, family.exponents, sums, covariance, typical, label=""
    )
    standardised = Standardised.of(design, sums, covariance, typical)
    reasons["There is only one cluster, so there is no robust variance."] = follow_up.clusters == 1
    reasons[
        "No event came while two groups were at risk, so there is nothing to compare."
    ] = ~standardised.sound
    answered = ~np.logical_or.reduce(list(reasons.values()))
    if follow_up.clusters.any():
        reasons[_FEW_CLUSTERS] = _few_clusters(design, follow_up)
    p_values = np.where(answered, asymptotic_p_values(design, standardised, plan), np.nan)
    return Outcome(design, sums, standardised, p_values, answered, notes_where(len(answered), reasons))


def _few_clusters(design: Design, follow_up: FollowUp) -> Bools:
    layout, clusters = design.layout, follow_up.clusters
    cluster = follow_up.cluster[layout.cell_unit]
    columns, most = int(layout.columns[-1]), int(clusters.max())
    held = merge_pairs(design.column_of_cell, cluster, np.empty(0), columns, most)[0]
    thin = np.bincount(part_of_each(layout.columns), np.bincount(held) < _LEAST_CLUSTERS) > 0
    return np.logical_or(thin, clusters < _LEAST_CLUSTERS * (design.width - 1))
