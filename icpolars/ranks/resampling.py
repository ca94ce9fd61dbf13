"""The methods that draw random numbers: Monte Carlo permutation, and imputation."""

from __future__ import annotations

from typing import Any

import numpy as np

from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.errors import InputError
from icpolars.core.threads import run_tasks
from icpolars.kernels.ranks.imputation import DRAWS_PER_POINT, permute_imputations, pool_imputations
from icpolars.kernels.ranks.layout import fingerprints
from icpolars.kernels.ranks.scores import Support
from icpolars.kernels.ranks.shuffle import FARTHER, GREATER, LESS, POOL_BITS, Tasks, permute
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.ranks.design import Design
from icpolars.ranks.families import Family
from icpolars.ranks.plan import Plan
from icpolars.ranks.statistic import Scored, Standardised

_CONFIDENCE = 0.99
_TABLE_DRAW_COST = 300  # One hypergeometric draw takes as long as shuffling this many subjects.
_TASK_COST = 100_000
_MOST_TASKS = 64
_MOST_TASK_VALUES = 2**18  # Each task of an imputation keeps a matrix of its own.
_MOST_STEPS = 1e13
_MOST_IMPUTED_VALUES = 2**26
_STEPS_PER_ROW = 10  # To put costs in the units of `run_tasks`.


def monte_carlo(scored: Scored, plan: Plan, wanted: Bools) -> Floats:
    """Rows of p-values and their lower and upper limits, from random permutations."""
    design = scored.design
    by_table, cost = _dealing(design, np.diff(design.layout.units))
    return _tally(permute, (scored.score, by_table), scored, plan, wanted, cost)


def imputed_monte_carlo(
    scored: Scored, support: Support, family: Family, plan: Plan, wanted: Bools
) -> Floats:
    """As `monte_carlo`, with fresh event times for each permutation."""
    design = scored.design
    by_table, cost = _dealing(design, np.diff(support.points))
    cost += _imputing_cost(design, support) + design.total(np.where(by_table, 0.0, design.block_size))
    return _tally(
        permute_imputations, (support, family.scores(support), by_table), scored, plan, wanted, cost
    )


def imputed(
    scored: Scored, support: Support, family: Family, plan: Plan, wanted: Bools, censored: Floats
) -> Standardised:
    """The statistic with its mean covariance within imputations, less its covariance between them.

    Zhao and Sun's test adds that instead. `censored` is empty, or for it the right-censored in each cell.
    """
    design, layout, observed = scored.design, scored.design.layout, scored.permutation
    by_permutation = plan.method == "imputation_permutation"
    tasks, costs = _split(design, plan, wanted, _imputing_cost(design, support))
    shift_starts, matrix_starts = (offsets_from(design.width[tasks[0]] ** power) for power in (1, 2))
    shifts, matrices = np.zeros(shift_starts[-1]), np.zeros(matrix_starts[-1])
    run_tasks(
        pool_imputations,
        costs,
        tasks,
        layout,
        support,
        family.scores(support) if by_permutation else family.weights(support),
        by_permutation,
        censored,
        plan.resamples,
        observed.sums,
        (shift_starts, shifts),
        (matrix_starts, matrices),
        label="Imputing",
    )
    shift = _add_tasks(shifts, shift_starts, tasks[0], layout.columns)
    covariance = _add_tasks(matrices, matrix_starts, tasks[0], layout.squares)
    row, column = design.entries
    sign = -1 if len(censored) else 1
    covariance += sign * plan.resamples / (plan.resamples - 1) * (shift[row] * shift[column])
    sums = observed.sums + shift if by_permutation else observed.sums
    return Standardised.of(design, sums, covariance, observed.covariance)


def _dealing(design: Design, units: Longs) -> tuple[Bools, Floats]:
    """Which blocks are better dealt as counts than shuffled, and each study's cost for one permutation."""
    layout = design.layout
    shuffling = design.block_size - np.maximum.reduceat(layout.arm_size, layout.arms[:-1])
    counting = _TABLE_DRAW_COST * units * (np.diff(layout.arms) - 1.0)
    too_many = design.total(design.block_size)[design.study_of_block] >= 2**POOL_BITS
    by_table = (counting < shuffling) | too_many | ~design.mixed
    return by_table, design.total(np.where(by_table, counting, shuffling)) + design.width**2


def _imputing_cost(design: Design, support: Support) -> Floats:
    layout = design.layout
    points = np.diff(support.points[layout.blocks])
    if (points * design.width).max() > _MOST_IMPUTED_VALUES:
        raise InputError(
            f"Imputation counts the events of each group at each point of the NPMLE, and takes at most "
            f"{_MOST_IMPUTED_VALUES:,} such counts. Use method='asymptotic' or 'monte_carlo'."
        )
    reach = (support.last + 1.0 - support.first)[layout.cell_unit]
    draws = np.add.reduceat(np.minimum(layout.cell_size, DRAWS_PER_POINT * reach), layout.cells[:-1])
    return design.total(5 * draws + np.diff(support.points) * design.width[design.study_of_block] ** 2)


def _split(design: Design, plan: Plan, wanted: Bools, cost: Floats) -> tuple[Tasks, Floats]:
    """Share each study's resamples among a few tasks, by its own size alone. Also returns their costs."""
    steps = np.where(wanted, cost * plan.resamples, 0.0)
    if steps.max() > _MOST_STEPS:
        raise InputError(
            f"{plan.resamples:,} resamples of these data would take {steps.max():.1g} steps, and one test "
            f"takes at most {_MOST_STEPS:.0g}. Lower `resamples`, or use method='asymptotic'."
        )
    most = np.clip(_MOST_TASK_VALUES // design.width**2, 1, min(_MOST_TASKS, plan.resamples))
    count = np.minimum(np.ceil(steps / _TASK_COST), most).astype(np.int64)
    starts = offsets_from(count)
    study = part_of_each(starts).astype(np.int64)
    number = np.arange(len(study)) - starts[study]
    resamples = plan.resamples // count[study] + (number < plan.resamples % count[study])
    tasks = study, number, resamples, fingerprints(design.layout, plan.seed)
    return tasks, cost[study] * resamples / _STEPS_PER_ROW


def _add_tasks(values: Floats, starts: Longs, study: Longs, into: Longs) -> Floats:
    """Add up the arrays of each study's tasks, in their order."""
    place = np.arange(len(values)) + np.repeat(into[study] - starts[:-1], np.diff(starts))
    return np.bincount(place, values, into[-1]).astype(float)


def _tally(
    kernel: Any, arguments: tuple[Any, ...], scored: Scored, plan: Plan, wanted: Bools, cost: Floats
) -> Floats:
    """Count the resamples as extreme as the data. The limits are Clopper and Pearson's."""
    from scipy.special import betaincinv

    design, observed, resamples = scored.design, scored.permutation, plan.resamples
    tasks, costs = _split(design, plan, wanted, cost)
    tallies, totals = np.zeros((len(costs), 3), np.int64), np.zeros((len(wanted), 3), np.int64)
    yardsticks = observed.whitener, observed.sums, scored.tolerance
    run_tasks(kernel, costs, tasks, design.layout, *arguments, yardsticks, tallies, label="Permuting")
    np.add.at(totals, tasks[0], tallies)
    count = totals[:, {"greater": GREATER, "less": LESS}.get(plan.rule, FARTHER)]
    doubled = design.linear & (plan.rule == "central")
    count = np.where(doubled, np.minimum(totals[:, GREATER], totals[:, LESS]), count)
    tail = (1 - _CONFIDENCE) / 2
    low = np.where(count > 0, betaincinv(np.maximum(count, 1), resamples - count + 1, tail), 0.0)
    high = np.where(count < resamples, betaincinv(count + 1, np.maximum(resamples - count, 1), 1 - tail), 1.0)
    return np.minimum(np.array([(count + 1) / (resamples + 1), low, high]) * (1 + doubled), 1.0)
