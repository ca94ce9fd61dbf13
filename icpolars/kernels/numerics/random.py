"""Random numbers that depend on the seed and the data alone: not on threads, row order or door.

A stream is one word of state, advanced by SplitMix64 (Steele, Lea and Flood, 2014). Each resample
opens its own, from the seed, a fingerprint of its analysis's rows, and its number. So separate
studies get unrelated draws, without their keys, which SQL does not pass in.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.types import Floats, Ints, Words

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FEW_TRIALS = 24


@kernel
def scramble(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def absorb(state: np.uint64, value: int) -> np.uint64:
    """Fold one more whole number into a fingerprint."""
    return scramble((state + _GOLDEN) ^ np.uint64(value))


@kernel
def fingerprint(seed: int, first: Ints, last: Ints, weight: Floats) -> np.uint64:
    """A word from the seed and some merged rows in their sorted order."""
    state = absorb(np.uint64(0), seed)
    for row in range(len(first)):
        state = absorb(absorb(absorb(state, first[row]), last[row]), int(weight[row]))
    return state


@kernel
def open_stream(key: np.uint64, number: int) -> Words:
    """Stream `number` of those that belong to the fingerprint `key`."""
    stream = np.empty(1, np.uint64)
    stream[0] = absorb(key, number)
    return stream


@kernel
def next_word(stream: Words) -> np.uint64:
    stream[0] += _GOLDEN
    return scramble(stream[0])


@kernel
def uniform(stream: Words) -> float:
    """Uniform on (0, 1), never either end."""
    return (float(np.int64(next_word(stream) >> np.uint64(12))) + 0.5) * 2.0**-52


@kernel
def normal(stream: Words) -> float:
    """Standard normal, by Box and Muller's method."""
    return math.sqrt(-2.0 * math.log(uniform(stream))) * math.cos(2.0 * math.pi * uniform(stream))


@kernel
def gamma(stream: Words, shape: float) -> float:
    """Gamma with scale 1 (Marsaglia and Tsang, 2000)."""
    boost = 1.0
    if shape < 1.0:
        boost = uniform(stream) ** (1.0 / shape)
        shape += 1.0
    centre = shape - 1.0 / 3.0
    spread = 1.0 / math.sqrt(9.0 * centre)
    while True:
        deviate = normal(stream)
        step = spread * deviate
        if step <= -1.0:
            continue
        growth = step * (3.0 + step * (3.0 + step))
        level = uniform(stream)
        # Written so that a NaN shape is accepted, and comes back as NaN, instead of looping for ever.
        if level < 1.0 - 0.0331 * deviate**4 or not (
            math.log(level) >= 0.5 * deviate**2 + centre * (3.0 * math.log1p(step) - growth)
        ):
            return boost * centre * (1.0 + step) ** 3


@kernel
def binomial(stream: Words, trials: int, chance: float) -> int:
    """Binomial, in time logarithmic in `trials`, by splitting at a median order statistic."""
    successes = 0
    while trials * min(chance, 1.0 - chance) > _FEW_TRIALS:
        rank = (trials + 1) // 2
        below = gamma(stream, float(rank))
        middle = below / (below + gamma(stream, float(trials + 1 - rank)))
        if middle <= chance:
            successes, trials, chance = successes + rank, trials - rank, (chance - middle) / (1.0 - middle)
        else:
            trials, chance = rank - 1, chance / middle
    if chance > 0.5:
        return successes + trials - _binomial_by_inversion(stream, trials, 1.0 - chance)
    return successes + _binomial_by_inversion(stream, trials, chance)


@kernel
def _binomial_by_inversion(stream: Words, trials: int, chance: float) -> int:
    if not chance > 0.0:
        return 0
    level, odds = uniform(stream), chance / (1.0 - chance)
    term, count = math.exp(trials * math.log1p(-chance)), 0
    while level > term > 0.0 and count < trials:
        level -= term
        count += 1
        term *= odds * (trials - count + 1) / count
    return count


@kernel
def multinomial(stream: Words, trials: int, weight: Floats, counts: Floats) -> None:
    """Share `trials` among the places of `counts`, with chances in proportion to `weight`."""
    remaining = 0.0
    for place in range(len(weight) - 1, -1, -1):
        remaining += weight[place]
        counts[place] = remaining
    for place in range(len(weight)):
        drawn = binomial(stream, trials, weight[place] / counts[place]) if trials > 0 else 0
        counts[place] = drawn
        trials -= drawn
