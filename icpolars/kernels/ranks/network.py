"""The network algorithm: all ways to deal some subjects to the arms, with ways that agree merged.

A state is a code, whose bit fields count the subjects dealt to each arm; the statistic so far, in one or
more dimensions; and its chance. States are kept in order of code, then of statistic.
"""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.types import Bools, Floats, Longs

States = tuple[Longs, Floats2D, Floats]


@kernel
def deal_one(
    states: States,
    fields: Longs,
    sizes: Longs,
    vectors: Floats2D,
    score: float,
    undealt: int,
    tie: float,
    into: States,
) -> int:
    """Deal one more subject. Returns how many states went to `into`, or -1 if it has too little room.

    Arm a is counted in bits `fields[a]:fields[a + 1]`, holds `sizes[a]` and adds `score * vectors[a]`.
    Each arm shifts the states without changing their order, so this is a merge.
    """
    code, sums, chance = states
    new_code, new_sums, new_chance = into
    arms, dimensions = vectors.shape
    cursor, room = np.zeros(arms, np.int64), np.zeros(arms, np.int64)
    head_code, head_sums = np.zeros(arms, np.int64), np.zeros((arms, dimensions))
    stale, stale_end, count = 0, arms, 0
    while True:
        for arm in range(stale, stale_end):
            at, mask = cursor[arm], (1 << (fields[arm + 1] - fields[arm])) - 1
            while at < len(code) and (code[at] >> fields[arm]) & mask == sizes[arm]:
                at += 1
            cursor[arm], room[arm] = at, 0
            if at < len(code):
                room[arm] = sizes[arm] - ((code[at] >> fields[arm]) & mask)
                head_code[arm] = code[at] + (1 << fields[arm])
                for axis in range(dimensions):
                    head_sums[arm, axis] = sums[at, axis] + score * vectors[arm, axis]
        least = -1
        for arm in range(arms):
            if room[arm] == 0:
                continue
            if least < 0 or head_code[arm] < head_code[least]:
                least = arm
            elif head_code[arm] == head_code[least]:
                axis = 0
                while axis < dimensions - 1 and abs(head_sums[arm, axis] - head_sums[least, axis]) <= tie:
                    axis += 1
                least = arm if head_sums[arm, axis] < head_sums[least, axis] else least
        if least < 0:
            return count
        repeat = count > 0 and new_code[count - 1] == head_code[least]
        for axis in range(dimensions):
            repeat = repeat and abs(new_sums[count - 1, axis] - head_sums[least, axis]) <= tie
        if not repeat:
            if count == len(new_code):
                return -1
            new_code[count], new_chance[count] = head_code[least], 0.0
            for axis in range(dimensions):
                new_sums[count, axis] = head_sums[least, axis]
            count += 1
        new_chance[count - 1] += chance[cursor[least]] * room[least] / undealt
        cursor[least] += 1
        stale, stale_end = least, least + 1


@kernel
def _joined(chance: float, partners: Floats) -> float:
    """Both halves allow for the chance of their counts, so one of the two is divided out."""
    counts = 0.0
    for state in range(len(partners)):
        counts += partners[state]
    return chance / counts if counts > 0.0 else 0.0


@kernel
def linear_tail(front: States, runs: Longs, back: States, back_runs: Longs, sign: int, least: float) -> float:
    """The chance that `sign` times the two halves' total is at least `least`.

    `runs` is where each code starts. The codes that complete those of the front come in reverse order.
    """
    tail = 0.0
    for run in range(len(runs) - 1):
        begin, end = back_runs[len(runs) - 2 - run], back_runs[len(runs) - 1 - run]
        partner, reached, chance = end - 1 if sign > 0 else begin, 0.0, 0.0
        for step in range(runs[run + 1] - runs[run]):
            state = runs[run] + step if sign > 0 else runs[run + 1] - 1 - step
            while begin <= partner < end and sign * (front[1][state, 0] + back[1][partner, 0]) >= least:
                reached += back[2][partner]
                partner -= sign
            chance += front[2][state] * reached
        tail += _joined(chance, back[2][begin:end])
    return tail


@kernel
def quadratic_tail(
    front: States, runs: Longs, back: States, back_runs: Longs, least: float, cancel: Bools
) -> float:
    """The chance that the squared length of the two halves' total is at least `least`."""
    sums, back_sums, back_chance, tail = front[1], back[1], back[2], 0.0
    for run in range(len(runs) - 1):
        begin, end, chance = back_runs[len(runs) - 2 - run], back_runs[len(runs) - 1 - run], 0.0
        for state in range(runs[run], runs[run + 1]):
            if cancel[0]:
                return 0.0
            reached = 0.0
            for partner in range(np.uint64(begin), np.uint64(end)):
                square = 0.0
                for axis in range(sums.shape[1]):
                    square += (sums[state, axis] + back_sums[partner, axis]) ** 2
                reached += back_chance[partner] * (square >= least)
            chance += front[2][state] * reached
        tail += _joined(chance, back_chance[begin:end])
    return tail
