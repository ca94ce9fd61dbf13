"""Weighted logrank tests on event times drawn from the NPMLE (Huang, Lee and Yu, 2008)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Longs2D
from icpolars.kernels.numerics.random import multinomial, open_stream, uniform
from icpolars.kernels.ranks.hypergeometric import add_risk_set_spread
from icpolars.kernels.ranks.layout import Layout, add_label_spread
from icpolars.kernels.ranks.scores import Support
from icpolars.kernels.ranks.shuffle import Tasks, count_extreme
from icpolars.kernels.types import Bools, Floats, Longs, Words

DRAWS_PER_POINT = 8  # With more subjects than this for each point, a cell is shared out as counts.


class Imputed(NamedTuple):
    """One imputed study.

    Attributes:
        starts: Where each block's points start, from 0.
        events: The events at each point.
        labels: Points by columns: the sum of those events' `arm_value`.
        squares: The sum of its squares at each point.
        score: The score of an event at each point, centred.
        sums: The statistic.
        censored: As `events`, `labels` and `squares`, for the subjects who are left censored after a point.
    """

    starts: Longs
    events: Floats
    labels: Floats
    squares: Floats
    score: Floats
    sums: Floats
    censored: tuple[Floats, Floats, Floats]


@kernel
def _make_room(layout: Layout, support: Support, censored: Floats, study: int) -> Imputed:
    """`censored` has the subjects of each cell who get no time, or is empty."""
    starts = support.points[layout.blocks[study] : layout.blocks[study + 1] + 1].copy()
    for block in range(len(starts) - 1, -1, -1):
        starts[block] -= starts[0]
    points, width = starts[-1], layout.columns[study + 1] - layout.columns[study]
    leaving, labels, squares = np.zeros(points), np.zeros(points * width), np.zeros(points)
    for block in range(layout.blocks[study], layout.blocks[study + 1] if len(censored) else 0):
        for cell in range(layout.cells[block], layout.cells[block + 1]):
            arm, first = layout.cell_arm[cell], support.first[layout.cell_unit[cell]]
            if first > 0:
                point, value = starts[block - layout.blocks[study]] + first - 1, layout.arm_value[arm]
                leaving[point] += censored[cell]
                labels[point * width + layout.arm_column[arm]] += censored[cell] * value
                squares[point] += censored[cell] * value * value
    return Imputed(
        starts,
        np.zeros(points),
        np.zeros(points * width),
        np.zeros(points),
        np.zeros(points),
        np.zeros(width),
        (leaving, labels, squares),
    )


@kernel
def _draw_times(
    stream: Words, layout: Layout, support: Support, censored: Floats, study: int, imputed: Imputed
) -> None:
    """Give every subject but the `censored` a point of its span, with chances in proportion to the masses."""
    starts, events, labels, squares, scratch, sums, _ = imputed
    width, mass, survival = len(sums), support.mass, support.survival
    events.fill(0.0)
    labels.fill(0.0)
    squares.fill(0.0)
    for block in range(layout.blocks[study], layout.blocks[study + 1]):
        if layout.arms[block + 1] - layout.arms[block] < 2:
            continue
        base = support.points[block]
        shift = starts[block - layout.blocks[study]] - base
        for cell in range(layout.cells[block], layout.cells[block + 1]):
            unit, arm, size = layout.cell_unit[cell], layout.cell_arm[cell], int(layout.cell_size[cell])
            size -= int(censored[cell]) if len(censored) else 0
            first, last = base + support.first[unit], base + support.last[unit]
            value, column, points = layout.arm_value[arm], layout.arm_column[arm], last + 1 - first
            as_counts = size > DRAWS_PER_POINT * points
            if as_counts:
                multinomial(stream, size, mass[first : last + 1], scratch)
            for draw in range(points if as_counts else size):
                if as_counts:
                    point, count = first + draw, scratch[draw]
                else:
                    top, point, high, count = survival[first] + mass[first], first, last, 1.0
                    level = top - uniform(stream) * (top - survival[last])
                    while point < high:
                        middle = (point + high) >> 1
                        point, high = (point, middle) if survival[middle] < level else (middle + 1, high)
                events[point + shift] += count
                labels[(point + shift) * width + column] += count * value
                squares[point + shift] += count * value * value


@kernel
def _logrank(imputed: Imputed, weight: Floats, factor: float, matrix: Floats) -> None:
    """Fill in the weighted logrank statistic, and add `factor` times its covariance to `matrix`."""
    starts, events, labels, squares, _, sums, (leaving, leaving_labels, leaving_squares) = imputed
    width = len(sums)
    risk = np.empty(width)
    sums.fill(0.0)
    for block in range(len(starts) - 1):
        at_risk = risk_squares = 0.0
        risk.fill(0.0)
        for point in range(starts[block + 1] - 1, starts[block] - 1, -1):
            if leaving[point] > 0.0:
                at_risk, risk_squares = at_risk + leaving[point], risk_squares + leaving_squares[point]
                for column in range(width):
                    risk[column] += leaving_labels[point * width + column]
            if events[point] == 0.0:
                continue
            survivors, at_risk, risk_squares = at_risk, at_risk + events[point], risk_squares + squares[point]
            hazard = events[point] / at_risk
            for column in range(width):
                risk[column] += labels[point * width + column]
                sums[column] += weight[point] * (labels[point * width + column] - hazard * risk[column])
            if survivors == 0.0:
                continue
            spread = factor * weight[point] ** 2 * hazard * survivors / (at_risk - 1.0) / at_risk
            add_risk_set_spread(risk, at_risk, risk_squares, spread, matrix)


@kernel
def _sum_scores(imputed: Imputed, point_score: Floats) -> None:
    """Fill in the scores, centred on the imputed times of each block, and their linear statistic."""
    starts, events, labels, _, score, sums, _ = imputed
    sums.fill(0.0)
    for block in range(len(starts) - 1):
        subjects = total = 0.0
        for point in range(starts[block], starts[block + 1]):
            subjects += events[point]
            total += events[point] * point_score[point]
        for point in range(starts[block], starts[block + 1]):
            score[point] = point_score[point] - total / max(subjects, 1.0)
            for column in range(len(sums)):
                sums[column] += score[point] * labels[point * len(sums) + column]


@kernel
def _add_permutation_covariance(
    layout: Layout, study: int, imputed: Imputed, factor: float, matrix: Floats
) -> None:
    for block in range(len(imputed.starts) - 1):
        subjects = squares = 0.0
        for point in range(imputed.starts[block], imputed.starts[block + 1]):
            subjects += imputed.events[point]
            squares += imputed.events[point] * imputed.score[point] ** 2
        variance = squares / max(subjects - 1.0, 1.0)
        add_label_spread(layout, layout.blocks[study] + block, len(imputed.sums), factor * variance, matrix)


@kernel
def pool_imputations(
    start: int,
    stop: int,
    cancel: Bools,
    tasks: Tasks,
    layout: Layout,
    support: Support,
    at_points: Floats,
    by_permutation: bool,
    censored: Floats,
    imputations: int,
    observed: Floats,
    shifts: tuple[Longs, Floats],
    matrices: tuple[Longs, Floats],
) -> None:
    """Each task's share of the mean of `sums - observed`, and of the mean covariance less its spread.

    The spread is about `observed`, for the caller to move to the mean. Results are offsets and values.
    `at_points` is the points' scores if `by_permutation`, and otherwise their logrank weights.
    `censored` is empty but for Zhao and Sun's (2004) test, which adds the spread.
    """
    studies, numbers, resamples, keys = tasks
    sign = 1.0 if len(censored) else -1.0
    for task in range(start, stop):
        study = studies[task]
        stream, imputed = (
            open_stream(keys[study], numbers[task]),
            _make_room(layout, support, censored, study),
        )
        own, centre = at_points[support.points[layout.blocks[study]] :], observed[layout.columns[study] :]
        shift, matrix = shifts[1][shifts[0][task] :], matrices[1][matrices[0][task] :]
        sums, width, share = imputed.sums, len(imputed.sums), 1.0 / imputations
        for _ in range(resamples[task]):
            if cancel[0]:
                return
            _draw_times(stream, layout, support, censored, study, imputed)
            if by_permutation:
                _sum_scores(imputed, own)
                _add_permutation_covariance(layout, study, imputed, share, matrix)
            else:
                _logrank(imputed, own, share, matrix)
            for row in range(width):
                shift[row] += share * (sums[row] - centre[row])
                for column in range(width):
                    product = (sums[row] - centre[row]) * (sums[column] - centre[column])
                    matrix[row * width + column] += sign * product / (imputations - 1)


@kernel
def permute_imputations(
    start: int,
    stop: int,
    cancel: Bools,
    tasks: Tasks,
    layout: Layout,
    support: Support,
    point_score: Floats,
    by_table: Bools,
    yardsticks: tuple[Floats, Floats, Floats],
    tallies: Longs2D,
) -> None:
    """As `permute`, but each resample imputes the times and sets one permutation against that data set."""
    studies, numbers, resamples, keys = tasks
    whitener, _, tolerance = yardsticks
    nobody = np.zeros(0)
    for task in range(start, stop):
        study = studies[task]
        stream, imputed = open_stream(keys[study], numbers[task]), _make_room(layout, support, nobody, study)
        own = point_score[support.points[layout.blocks[study]] :]
        responses = (imputed.starts, imputed.score, imputed.events)
        yardstick = (whitener[layout.squares[study] :], imputed.sums, tolerance[study])
        for _ in range(resamples[task]):
            if cancel[0]:
                return
            _draw_times(stream, layout, support, nobody, study, imputed)
            _sum_scores(imputed, own)
            once = min(resamples[task], 1)  # A literal 1 would compile `count_extreme` a second time.
            count_extreme(stream, cancel, layout, study, responses, by_table, yardstick, once, tallies[task])
