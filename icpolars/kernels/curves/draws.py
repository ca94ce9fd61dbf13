"""The weights of a resample, over merged rows in their canonical order."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Ints2D
from icpolars.kernels.numerics.random import absorb, multinomial, uniform
from icpolars.kernels.types import Floats, Ints, Longs, Words

_FEW_REPEATS = 16  # Up to so many subjects a row, drawing each subject beats a binomial for each row.


@kernel
def fingerprints(seed: int, salts: Longs, offsets: Longs, places: Ints2D, weight: Floats) -> Words:
    """A key for each group, from the seed, a number that sets it apart from its twin, and its rows."""
    keys = np.empty(len(salts), np.uint64)
    for group in range(len(keys)):
        key = absorb(absorb(np.uint64(0), seed), salts[group])
        for row in range(offsets[group], offsets[group + 1]):
            key = absorb(key, (np.int64(places[row, 0]) << 32) | places[row, 1])
            key = absorb(key, int(weight[row]))
        keys[group] = key
    return keys


@kernel
def rows_of_subjects(weight: Floats, subjects: int) -> Ints:
    """The row of each subject; empty if the rows stand for too many."""
    if subjects > _FEW_REPEATS * len(weight):
        return np.empty(0, np.int32)
    rows, subject = np.empty(subjects, np.int32), 0
    for row in range(len(weight)):
        for _ in range(int(weight[row])):
            rows[subject] = row
            subject += 1
    return rows


@kernel
def draw_with_replacement(stream: Words, weight: Floats, subjects: int, rows: Ints) -> Floats:
    """A bootstrap sample's weights. `rows` is from `rows_of_subjects`."""
    drawn = np.zeros(len(weight))
    if len(rows) == 0:
        multinomial(stream, subjects, weight, drawn)
    for _ in range(len(rows)):
        drawn[np.uint32(rows[np.uint64(min(int(uniform(stream) * subjects), subjects - 1))])] += 1.0
    return drawn


@kernel
def draw_without_replacement(stream: Words, weight: Floats, subjects: int, wanted: int) -> Floats:
    """The weights of `wanted` subjects chosen at random, by Knuth's selection sampling."""
    drawn = np.zeros(len(weight))
    for row in range(len(weight)):
        for _ in range(int(weight[row])):
            chosen = uniform(stream) * subjects < wanted or wanted == subjects
            drawn[row] += chosen
            subjects, wanted = subjects - 1, wanted - chosen
    return drawn
