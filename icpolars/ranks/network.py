"""Exact p-values for any design: deal the subjects from both ends, and meet in the middle."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from icpolars.core.arrays import offsets_from
from icpolars.kernels.ranks.network import States, deal_one, linear_tail, quadratic_tail
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.ranks.sample import Block, Sample

_MOST_VALUES = 2**24  # In one list of states, of which three are held at once.
_MOST_PAIRS = 1e9
_CODE_BITS = 62


def _deal(blocks: list[Block], order: int, tie: float) -> Iterator[States]:
    """The states before any subject and after each, forwards or backwards. Stops early if memory runs out."""
    dimensions = blocks[0].vectors.shape[1]
    states = np.zeros(1, np.int64), np.zeros((1, dimensions)), np.ones(1)
    yield states
    for block in blocks[::order]:
        fields = _fields(block)
        for dealt, score in enumerate(block.score[::order].tolist()):
            room = min(len(states[0]) * len(block.sizes), _MOST_VALUES // (dimensions + 2))
            code, sums, chance = into = np.empty(room, np.int64), np.empty((room, dimensions)), np.empty(room)
            undealt = len(block.score) - dealt
            count = deal_one(states, fields, block.sizes, block.vectors, score, undealt, tie, into)
            if count < 0:
                return
            if undealt == 1:
                code[:count] = 0
            states = code[:count], sums[:count], chance[:count]
            yield states


def _fields(block: Block) -> Longs:
    """Where each arm's count starts in a code."""
    return offsets_from(np.frexp(block.sizes)[1])


def _runs(states: States) -> Longs:
    code = states[0]
    return np.concatenate([[0], np.flatnonzero(code[1:] != code[:-1]) + 1, [len(code)]])


def by_network(sample: Sample, budget: float, cancel: Bools) -> Floats | None:
    """The exact p-value, twice. None as soon as it is plain that over `budget` states must be visited."""
    if any(_fields(block)[-1] > _CODE_BITS for block in sample.blocks):
        return None
    subjects = sum(len(block.score) for block in sample.blocks)
    arms = max(len(block.sizes) for block in sample.blocks)
    dealers = [_deal(sample.blocks, order, sample.tolerance / (2 * subjects)) for order in (1, -1)]
    halves = [next(dealer) for dealer in dealers]
    for undealt in range(subjects, 0, -1):
        side = int(len(halves[1][0]) < len(halves[0][0]))
        visits = len(halves[side][0]) * arms
        if visits * undealt > budget or cancel[0] or (states := next(dealers[side], None)) is None:
            return None
        halves[side], budget = states, budget - visits
    front, back = halves
    runs, back_runs = _runs(front), _runs(back)
    if sample.dimensions == 1:
        return sample.bounds(
            lambda sign, least: np.full(2, linear_tail(front, runs, back, back_runs, sign, least))
        )
    if np.diff(runs) @ np.diff(back_runs)[::-1] > _MOST_PAIRS:
        return None
    least = max(sample.observed - sample.tolerance, 0.0) ** 2
    return np.full(2, min(quadratic_tail(front, runs, back, back_runs, least, cancel), 1.0))
