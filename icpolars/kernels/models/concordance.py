"""For each subject, the weight of those on one side of it in time whose risk is lower, equal and higher."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.types import Bools, Floats, Longs


@kernel
def _below(tree: Floats, rank: int | np.int64) -> float:
    total, node = 0.0, np.int64(rank)
    while node > 0:
        total += tree[node]
        node &= node - 1
    return total


@kernel
def sweep_ranks(
    start: int, stop: int, cancel: Bools, offsets: Longs, rank: Longs, weight: Floats, found: Floats2D
) -> None:
    """Each item finds the weight of the earlier ones in its group, by their `rank`, in a Fenwick tree.

    Ranks start from 0 in each group. An item with no weight only asks.
    """
    for group in range(start, stop):
        size = offsets[group + 1] - offsets[group]
        tree, tied, total = np.zeros(size + 1), np.zeros(size), 0.0
        for item in range(offsets[group], offsets[group + 1]):
            own = rank[item]
            if weight[item] == 0.0:
                lower = _below(tree, own)
                found[item, 0], found[item, 1], found[item, 2] = lower, tied[own], total - lower - tied[own]
                continue
            tied[own] += weight[item]
            total += weight[item]
            node = own + 1
            while node <= size:
                tree[node] += weight[item]
                node += node & -node
        if cancel[0]:
            return
