"""Merge rows with equal whole-number keys into one row with a weight."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.numerics.memory import empty_floats, empty_ints, zero_floats
from icpolars.kernels.types import Floats, Ints, Longs

Pairs = tuple[Ints, Ints, Floats]  # Two keys, and how many rows have them.


@kernel
def add_up(place: Ints, weight: Floats, size: int) -> Floats:
    """The total weight at each place. An empty `weight` is 1 for each row."""
    totals = zero_floats(size)
    for row in range(len(place)):
        totals[np.uint32(place[row])] += weight[row] if len(weight) else 1.0
    return totals


@kernel
def starts_of(key: Ints, size: int) -> Ints:
    """Where the rows with each key would start, if they were sorted."""
    starts, passed = np.zeros(size + 1, np.int32), 0
    for row in range(len(key)):
        starts[np.uint32(key[row] + 1)] += 1
    for value in range(size + 1):
        passed += starts[value]
        starts[value] = passed
    return starts


@kernel
def _merge_by_sorting(major: Ints, minor: Ints, majors: int, minors: int, pairs: Pairs, place: Ints) -> int:
    """Two counting sorts."""
    by_minor, ordered = place, empty_ints(len(major))
    following = starts_of(minor, minors)
    for row in range(len(major)):
        key = np.uint32(minor[row])
        by_minor[np.uint32(following[key])] = row
        following[key] += 1
    following = starts_of(major, majors)
    for row in by_minor:
        key = np.uint32(major[np.uint32(row)])
        ordered[np.uint32(following[key])] = row
        following[key] += 1
    pair_major, pair_minor, count = pairs
    found, previous, run = 0, -1, 0
    for signed in ordered:
        own = np.uint32(signed)
        code = major[own] * minors + minor[own]
        found, previous, run = found + (code != previous), code, 1 + run * (code == previous)
        at = place[own] = np.uint32(found - 1)
        pair_major[at], pair_minor[at], count[at] = major[own], minor[own], run
    return found


@kernel
def _merge_in_a_table(major: Ints, minor: Ints, majors: int, minors: int, pairs: Pairs, place: Ints) -> int:
    """With a cell for every pair that there could be."""
    cells = empty_ints(majors * minors)
    cells[:] = 0
    for row in range(len(major)):
        cells[np.uint64(major[row] * minors + minor[row])] += 1
    pair_major, pair_minor, count = pairs
    found = 0
    for high in range(majors):
        for low in range(minors):
            cell, at = np.uint64(high * minors + low), np.uint64(found)
            pair_major[at], pair_minor[at], count[at] = high, low, cells[cell]
            found += cells[cell] > 0
            cells[cell] = at
    for row in range(len(major)):
        place[row] = cells[np.uint64(major[row] * minors + minor[row])]
    return found


@kernel
def merge_pairs(
    major: Ints, minor: Ints, weight: Floats, majors: int, minors: int
) -> tuple[Ints, Ints, Floats, Ints]:
    """The distinct (major, minor) pairs in order, their total weights, and each row's place among them.

    Keys run from 0 to `majors - 1` and `minors - 1`. An empty `weight` is 1 for each row. Whole
    weights add exactly, so the pairs and weights are the same bits whatever the order of the rows.
    """
    most, place = min(len(major), majors * minors) + 1, empty_ints(len(major))
    pairs = empty_ints(most), empty_ints(most), empty_floats(most)
    if majors * minors <= 4 * len(major):
        found = _merge_in_a_table(major, minor, majors, minors, pairs, place)
    else:
        found = _merge_by_sorting(major, minor, majors, minors, pairs, place)
    totals = add_up(place, weight, found) if len(weight) else pairs[2][:found]
    return pairs[0][:found], pairs[1][:found], totals, place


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
    ranks = empty_ints(len(values))
    for row in range(len(values)):
        ranks[row] = table[np.uint64(values[row] - least)]
    return examples[:count], ranks
