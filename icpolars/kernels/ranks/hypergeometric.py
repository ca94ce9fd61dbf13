"""The ordinary weighted logrank test, for exact and right-censored rows (Mantel, 1966)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.ranks.layout import Layout
from icpolars.kernels.types import Bools, Floats, Ints, Longs


class FollowUp(NamedTuple):
    """When each unit is at risk, in terms of its block's points, among which are all the event times.

    Attributes:
        points: Where each block's points start.
        first: The first point at which each unit is at risk, counted from 0 within its block.
        last: Its last, inclusive. It is below `first` for a unit that never is.
        event: Whether the unit has its event at `last`.
        cluster: Its cluster, counted from 0 within its study.
        clusters: How many each study has; 0 for a test without them.
    """

    points: Longs
    first: Ints
    last: Ints
    event: Bools
    cluster: Ints
    clusters: Longs


@kernel
def add_risk_set_spread(risk: Floats, at_risk: float, squares: float, factor: float, matrix: Floats) -> None:
    """Add `factor` times the labels' sum of squares and products in a risk set, times its size.

    `risk` has the sum of each column's labels, and `squares` that of a trend's squares.
    """
    width = len(risk)
    for row in range(width):
        for column in range(width):
            partners = at_risk - risk[row] if row == column else -risk[column]
            product = squares * at_risk - risk[0] ** 2 if width == 1 else risk[row] * partners
            matrix[row * width + column] += factor * product


@kernel
def _life_table(
    layout: Layout, follow_up: FollowUp, block: int, rho: float, gamma: float
) -> tuple[Floats, Floats, Floats]:
    """At each point: the subjects at risk, the events, and the weight from Kaplan-Meier just before it."""
    points = follow_up.points[block + 1] - follow_up.points[block]
    at_risk, events, weight = np.zeros(points + 1), np.zeros(points), np.empty(points)
    for unit in range(layout.units[block], layout.units[block + 1]):
        at_risk[follow_up.first[unit]] += layout.unit_size[unit]
        at_risk[follow_up.last[unit] + 1] -= layout.unit_size[unit]
        if follow_up.event[unit]:
            events[follow_up.last[unit]] += layout.unit_size[unit]
    survival, failure = 1.0, 0.0
    for point in range(points):
        at_risk[point + 1] += at_risk[point]
        weight[point] = survival**rho * failure**gamma
        if events[point] > 0.0:
            failure += survival * events[point] / at_risk[point]
            survival *= (at_risk[point] - events[point]) / at_risk[point]
    return at_risk, events, weight


@kernel
def _cells_by_point(layout: Layout, follow_up: FollowUp, block: int, point_of: Ints) -> tuple[Longs, Longs]:
    """Linked lists of the cells that are ever at risk: each point's first, and each cell's next, or -1."""
    begin, end = layout.cells[block], layout.cells[block + 1]
    head = np.full(follow_up.points[block + 1] - follow_up.points[block], -1, np.int64)
    following = np.empty(end - begin, np.int64)
    for cell in range(end - begin):
        unit = layout.cell_unit[begin + cell]
        if follow_up.first[unit] <= follow_up.last[unit]:
            following[cell], head[point_of[unit]] = head[point_of[unit]], cell
    return head, following


@kernel
def _add_deviation(into: Floats, size: float, column: int, label: float, sums: Floats) -> None:
    """Add `size` times a label, which is in one column, less `sums`."""
    for other in range(len(into)):
        into[other] += size * ((label if other == column else 0.0) - sums[other])


@kernel
def _add_block(
    layout: Layout,
    follow_up: FollowUp,
    block: int,
    exponents: tuple[float, float],
    results: tuple[Floats, Floats, Floats],
    residuals: Floats,
    cancel: Bools,
) -> None:
    """Add a block's statistic, its covariance, and the score residuals of its clusters, if there are any.

    Time runs backwards, so that without late entry the risk set only grows, and no sum loses digits.
    """
    sums, covariance, typical = results
    at_risk, events, weight = _life_table(layout, follow_up, block, exponents[0], exponents[1])
    joins = _cells_by_point(layout, follow_up, block, follow_up.last)
    leaves = _cells_by_point(layout, follow_up, block, follow_up.first)
    risk, expected, squares, hazard = np.zeros(len(sums)), np.zeros(len(sums)), 0.0, 0.0
    for point in range(len(events) - 1, -1, -1):
        if cancel[0]:
            return
        # Three passes: cells join the risk set, some of those have their events, and cells leave it.
        for turn in range(3):
            head, following = leaves if turn == 2 else joins
            link = head[point]
            while link >= 0:
                cell, link = layout.cells[block] + link, following[link]
                unit, arm, size = layout.cell_unit[cell], layout.cell_arm[cell], layout.cell_size[cell]
                column, value, cluster = (
                    layout.arm_column[arm],
                    layout.arm_value[arm],
                    follow_up.cluster[unit],
                )
                if turn != 1:
                    size *= 1 - turn
                    risk[column] += size * value
                    squares += size * value * value
                    if len(residuals):
                        _add_deviation(residuals[cluster], size, column, value * hazard, expected)
                elif follow_up.event[unit]:
                    size *= weight[point] / at_risk[point]
                    _add_deviation(sums, size, column, value * at_risk[point], risk)
                    if len(residuals):
                        _add_deviation(residuals[cluster], size, column, value * at_risk[point], risk)
            if turn == 1 and events[point] > 0.0:
                subjects, step = at_risk[point], weight[point] * events[point] / at_risk[point]
                hazard += step
                for column in range(len(sums)):
                    expected[column] += step * risk[column] / subjects
                factor = (
                    weight[point] * step * (subjects - events[point]) / max(subjects - 1.0, 1.0) / subjects
                )
                add_risk_set_spread(risk, subjects, squares, factor, covariance)
                if len(sums) == 1:
                    typical[0] += factor * squares * subjects


@kernel
def ordinary_logrank(
    start: int,
    stop: int,
    cancel: Bools,
    layout: Layout,
    follow_up: FollowUp,
    exponents: tuple[float, float],
    sums: Floats,
    covariance: Floats,
    typical: Floats,
) -> None:
    """Each study's observed minus expected events, and their covariance: robust if it has clusters.

    `typical` gets a covariance that shows what size of variance is mere rounding.
    """
    for study in range(start, stop):
        own = sums[layout.columns[study] : layout.columns[study + 1]]
        square = slice(layout.squares[study], layout.squares[study + 1])
        matrix, yardstick, width = covariance[square], typical[square], len(own)
        residuals = np.zeros((follow_up.clusters[study], width))
        for block in range(layout.blocks[study], layout.blocks[study + 1]):
            if layout.arms[block + 1] - layout.arms[block] > 1:
                _add_block(layout, follow_up, block, exponents, (own, matrix, yardstick), residuals, cancel)
        for entry in range(width * width):
            yardstick[entry] = max(yardstick[entry], matrix[entry])
            if len(residuals):
                matrix[entry] = 0.0
                for cluster in range(len(residuals)):
                    matrix[entry] += residuals[cluster, entry // width] * residuals[cluster, entry % width]
                yardstick[entry] = max(yardstick[entry], matrix[entry])
