"""Exact permutation p-values: by the network where that is quick, and else bounded on a lattice."""

from __future__ import annotations

import math

import numpy as np

from icpolars.core.threads import run_tasks
from icpolars.kernels.types import Bools, Floats
from icpolars.ranks.lattice import GOAL, MOST_BYTES, by_lattice, log_choose
from icpolars.ranks.network import by_network
from icpolars.ranks.plan import Plan
from icpolars.ranks.sample import Block, Sample
from icpolars.ranks.statistic import Scored

_MOST_SUBJECTS = 10_000
_MOST_VISITS = 2e8
_MOST_VISITS_BESIDE_LATTICE = 2.5e7
_FEW_SPLITS = 2.0**42
_COST = 10_000  # Enough for a thread of its own, which leaves the caller's free to hear Ctrl-C.

OUT_OF_REACH = "An exact p-value is out of reach for this many subjects and groups. Use method='monte_carlo'."
LOOSE = (
    f"The limits on exact work ({MOST_BYTES >> 20} MB, a few seconds) left `p_low` and `p_high` more than "
    f"{GOAL:g} apart. They still hold. For a closer estimate use method='monte_carlo'."
)


def exact(scored: Scored, plan: Plan, wanted: Bools) -> Floats:
    """Rows of p-values and their lower and upper bounds. NaN where they are out of reach."""
    design = scored.design
    studies = np.flatnonzero(wanted & (design.total(design.block_size) <= _MOST_SUBJECTS))
    bounds = np.full((len(wanted), 2), np.nan)

    def solve(start: int, stop: int, cancel: Bools) -> None:
        for study in studies[start:stop]:
            if not cancel[0] and (found := _bounds(Sample.of(scored, study, plan.rule), cancel)) is not None:
                bounds[study] = found

    run_tasks(solve, np.full(len(studies), _COST), label="Counting permutations")
    return np.array([bounds.mean(axis=1), *bounds.T])


def _bounds(sample: Sample, cancel: Bools) -> Floats | None:
    if sample.dimensions > 1 or any(len(block.sizes) > 2 for block in sample.blocks):
        return by_network(sample, _MOST_VISITS, cancel)
    few = sum(map(_log_splits, sample.blocks)) <= math.log(_FEW_SPLITS)
    if few and (counted := by_network(sample, _MOST_VISITS_BESIDE_LATTICE, cancel)) is not None:
        return counted
    bounds = by_lattice(sample, cancel)
    if few or bounds is None or bounds[1] - bounds[0] <= GOAL:
        return bounds
    # Many sums may tie with the data's. No lattice can part those, but they keep the network small.
    counted = by_network(sample, _MOST_VISITS_BESIDE_LATTICE, cancel)
    return bounds if counted is None else counted


def _log_splits(block: Block) -> float:
    """A bound on the log of the number of distinct ways to share a block's scores between its two arms."""
    repeats = np.unique(block.score, return_counts=True)[1]
    return min(np.log1p(repeats).sum(), log_choose(len(block.score), block.sizes[0]))
