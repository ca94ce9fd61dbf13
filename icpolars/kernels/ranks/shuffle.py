"""Monte Carlo permutation: deal the scores of each block out to its arms at random."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Longs2D
from icpolars.kernels.numerics.random import binomial, next_word, open_stream, scramble, uniform
from icpolars.kernels.ranks.layout import Layout
from icpolars.kernels.types import Bools, Floats, Ints, Longs, Words

POOL_BITS = 25  # A pool holds fewer than 2**25 subjects, which leaves 39 random bits for each draw.
_STRIDE = np.uint64(0xD1B54A32D192ED03)
_FEW_DRAWS = 8
GREATER, LESS, FARTHER = range(3)

# For each task: its study, its number within that study, and its resamples. For each study: its key.
Tasks = tuple[Longs, Longs, Longs, Words]


@kernel
def hypergeometric(stream: Words, marked: int, others: int, draws: int) -> int:
    """How many of `draws` are marked. Each item is taken by a coin toss, and the miscount is then redrawn."""
    found, sign = 0, 1
    while draws > _FEW_DRAWS:
        chance = draws / (marked + others)
        hits, misses = binomial(stream, marked, chance), binomial(stream, others, chance)
        found += sign * hits
        if hits + misses > draws:
            marked, others, draws, sign = hits, misses, hits + misses - draws, -sign
        else:
            marked, others, draws = marked - hits, others - misses, draws - hits - misses
    for _ in range(draws):
        hit = int(uniform(stream) * (marked + others) < marked)
        found, marked, others = found + sign * hit, marked - hit, others - (1 - hit)
    return found


@kernel
def _draw_from_table(stream: Words, score: Floats, undealt: Floats, subjects: int, draws: int) -> float:
    """The sum of `draws` scores, of which there are `undealt` of each kind and `subjects` in all."""
    total = 0.0
    for unit in range(len(score)):
        subjects -= int(undealt[unit])
        taken = hypergeometric(stream, int(undealt[unit]), subjects, draws)
        undealt[unit] -= taken
        draws -= taken
        total += taken * score[unit]
    return total


@kernel
def _draw_from_pool(key: np.uint64, pool: Floats, picks: Ints, begin: int, end: int, draws: int) -> float:
    """The sum of `draws` scores from `pool[begin:end]`, moved to its front by a partial shuffle.

    The places to swap are drawn first, from a counter, because that loop vectorises.
    """
    for draw in range(draws):
        word = scramble(key + np.uint64(draw) * _STRIDE) >> np.uint64(POOL_BITS)
        picks[draw] = (word * np.uint64(end - begin - draw)) >> np.uint64(64 - POOL_BITS)
    total = 0.0
    for draw in range(draws):
        place = np.uint64(begin + draw)
        other = place + np.uint32(picks[draw])
        drawn = pool[other]
        pool[other] = pool[place]
        pool[place] = drawn
        total += drawn
    return total


@kernel
def _standardise(whitener: Floats, sums: Floats) -> tuple[float, float]:
    """The first standardised coordinate of `sums`, and the length of them all."""
    width, leading, square = len(sums), 0.0, 0.0
    for row in range(width):
        coordinate = 0.0
        for column in range(width):
            coordinate += whitener[row * width + column] * sums[column]
        leading = coordinate if row == 0 else leading
        square += coordinate * coordinate
    return leading, math.sqrt(square)


@kernel
def count_extreme(
    stream: Words,
    cancel: Bools,
    layout: Layout,
    study: int,
    responses: tuple[Longs, Floats, Floats],
    by_table: Bools,
    yardstick: tuple[Floats, Floats, float],
    resamples: int,
    tally: Longs,
) -> None:
    """Add to `tally` the permutations that are `GREATER`, `LESS` and `FARTHER` than the data, or tie.

    `responses` is where each of the study's blocks starts, the centred scores, and the subjects with each.
    `yardstick` is the study's whitener, its observed sums, and the standardised size of a tie.
    Blocks marked in `by_table` are dealt as counts, so that their cost does not grow with `freq`.
    """
    starts, score, count = responses
    whitener, observed, tolerance = yardstick
    size, column, value = layout.arm_size, layout.arm_column, layout.arm_value
    blocks, arms = len(starts) - 1, layout.arms[layout.blocks[study] :]
    by_table = by_table[layout.blocks[study] :]
    subjects, largest = np.zeros(blocks, np.int64), np.zeros(blocks, np.int64)
    pooled = np.zeros(blocks + 1, np.int64)
    for block in range(blocks):
        largest[block] = arms[block]
        for arm in range(arms[block], arms[block + 1]):
            subjects[block] += int(size[arm])
            largest[block] = arm if size[arm] > size[largest[block]] else largest[block]
        pooled[block + 1] = pooled[block] + (0 if by_table[block] else subjects[block])
    pool, undealt, sums = np.empty(pooled[blocks]), np.empty(starts[-1] - starts[0]), np.empty(len(observed))
    picks = np.empty(len(pool), np.int32)
    for block in range(blocks):
        if not by_table[block]:
            place = pooled[block]
            for unit in range(starts[block], starts[block + 1]):
                for _ in range(int(count[unit])):
                    pool[place] = score[unit]
                    place += 1

    seen, seen_length = _standardise(whitener, observed)
    greater = less = farther = 0
    for _ in range(resamples):
        if cancel[0]:
            break
        for place in range(len(sums)):
            sums[place] = 0.0
        for block in range(blocks):
            begin, end, dealt, last = starts[block], starts[block + 1], 0, largest[block]
            if by_table[block]:
                for unit in range(begin, end):
                    undealt[unit - begin] = count[unit]
            for arm in range(arms[block], arms[block + 1]):
                if arm == last:
                    continue
                draws = int(size[arm])
                if by_table[block]:
                    total = _draw_from_table(
                        stream, score[begin:end], undealt, subjects[block] - dealt, draws
                    )
                else:
                    front = pooled[block] + dealt
                    total = _draw_from_pool(next_word(stream), pool, picks, front, pooled[block + 1], draws)
                dealt += draws
                sums[column[arm]] += value[arm] * total
                sums[column[last]] -= value[last] * total  # The largest arm has the rest of a total of 0.
        leading, length = _standardise(whitener, sums)
        greater += leading >= seen - tolerance
        less += leading <= seen + tolerance
        farther += length >= seen_length - tolerance
    tally[GREATER] += greater
    tally[LESS] += less
    tally[FARTHER] += farther


@kernel
def permute(
    start: int,
    stop: int,
    cancel: Bools,
    tasks: Tasks,
    layout: Layout,
    score: Floats,
    by_table: Bools,
    yardsticks: tuple[Floats, Floats, Floats],
    tallies: Longs2D,
) -> None:
    """Fill a row of `tallies` for each task. `yardsticks` has those of `count_extreme`, for all studies."""
    studies, numbers, resamples, keys = tasks
    whitener, observed, tolerance = yardsticks
    for task in range(start, stop):
        study = studies[task]
        starts = layout.units[layout.blocks[study] : layout.blocks[study + 1] + 1]
        own = observed[layout.columns[study] : layout.columns[study + 1]]
        count_extreme(
            open_stream(keys[study], numbers[task]),
            cancel,
            layout,
            study,
            (starts, score, layout.unit_size),
            by_table,
            (whitener[layout.squares[study] :], own, tolerance[study]),
            resamples[task],
            tallies[task],
        )
