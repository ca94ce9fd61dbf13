"""Merge rows with equal whole-number keys into one row with a weight."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.types import Floats, Ints, Longs


@kernel
def add_up(place: Ints, weight: Floats, size: int) -> Floats:
    """The total weight at each place. An empty `weight` is 1 for each row."""
    totals = np.zeros(size)
    for row in range(len(place)):
        totals[np.uint32(place[row])] += weight[row] if len(weight) else 1.0
    return totals


@kernel
def _starts(key: Ints, size: int) -> Ints:
    starts = np.zeros(size + 1, np.int32)
    for row in range(len(key)):
        starts[key[row] + 1] += 1
    for value in range(size):
        starts[value + 1] += starts[value]
    return starts


@kernel
def _order_of_pairs(major: Ints, minor: Ints, majors: int, minors: int) -> Ints:
    """Two counting sorts. Each row of the result is (major, minor, input row)."""
    by_minor = np.empty((len(major), 3), np.int32)
    place = _starts(minor, minors)
    for row in range(len(major)):
        to = place[minor[row]]
        place[minor[row]] += 1
        by_minor[to, 0], by_minor[to, 1], by_minor[to, 2] = major[row], minor[row], row
    ordered = np.empty((len(major), 3), np.int32)
    place = _starts(major, majors)
    for row in range(len(major)):
        to = place[by_minor[row, 0]]
        place[by_minor[row, 0]] += 1
        for field in range(3):
            ordered[to, field] = by_minor[row, field]
    return ordered


@kernel
def merge_pairs(
    major: Ints, minor: Ints, weight: Floats, majors: int, minors: int
) -> tuple[Ints, Ints, Floats, Ints]:
    """The distinct (major, minor) pairs in order, their total weights, and each row's place among them.

    Keys run from 0 to `majors - 1` and `minors - 1`. An empty `weight` is 1 for each row. Whole
    weights add exactly, so the pairs and weights are the same bits whatever the order of the rows.
    """
    rows = len(major)
    most = min(rows, majors * minors)
    pair_major, pair_minor = np.empty(most, np.int32), np.empty(most, np.int32)
    place, pairs = np.empty(rows, np.int32), 0
    if majors * minors <= 4 * rows:
        cell = np.zeros(majors * minors, np.int32)
        for row in range(rows):
            cell[np.uint64(major[row] * minors + minor[row])] = 1
        for code in range(len(cell)):
            if cell[code]:
                pair_major[pairs], pair_minor[pairs], cell[code] = code // minors, code % minors, pairs
                pairs += 1
        for row in range(rows):
            place[row] = cell[np.uint64(major[row] * minors + minor[row])]
    else:
        ordered = _order_of_pairs(major, minor, majors, minors)
        for row in range(rows):
            if row == 0 or ordered[row, 0] != ordered[row - 1, 0] or ordered[row, 1] != ordered[row - 1, 1]:
                pair_major[pairs], pair_minor[pairs] = ordered[row, 0], ordered[row, 1]
                pairs += 1
            place[ordered[row, 2]] = pairs - 1
    return pair_major[:pairs], pair_minor[:pairs], add_up(place, weight, pairs), place


@kernel
def count_sorted_pairs(packed: Longs, major: Ints, minor: Ints, count: Floats) -> int:
    """Unpack the distinct values of sorted `major << 32 | minor`, with counts. Returns how many."""
    pairs, previous, run = 0, -1, 0.0
    for row in range(len(packed)):
        fresh = packed[row] != previous
        pairs, previous, run = pairs + fresh, packed[row], 1.0 + run * (not fresh)
        at = np.uint64(pairs - 1)
        major[at], minor[at], count[at] = previous >> 32, previous & 0xFFFFFFFF, run
    return pairs


@kernel
def rank_densely(values: Longs, least: int, most: int) -> tuple[Ints, Ints]:
    """A row that holds each distinct value, in the values' order, and each row's place in that order."""
    table = np.zeros(most - least + 1, np.int32)
    for row in range(len(values)):
        table[np.uint64(values[row] - least)] = row + 1
    examples, count = np.empty(len(table), np.int32), 0
    for value in range(len(table)):
        if table[value]:
            examples[count], table[value] = table[value] - 1, count
            count += 1
    ranks = np.empty(len(values), np.int32)
    for row in range(len(values)):
        ranks[row] = table[np.uint64(values[row] - least)]
    return examples[:count], ranks
