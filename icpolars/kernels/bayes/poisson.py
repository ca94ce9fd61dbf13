"""Poisson draws, plain and zero-truncated. Counts are floats, since a mean can pass 2**63."""

from __future__ import annotations

import math

from icpolars.kernels.compile import kernel
from icpolars.kernels.numerics.random import binomial, gamma, normal, uniform
from icpolars.kernels.types import Words

_SMALL_MEAN = 30.0
_HUGE_MEAN = 2.0**60
_FEW_SUBJECTS = 16
_NEGLIGIBLE = 2.0**-60


@kernel
def poisson(stream: Words, mean: float) -> float:
    """Poisson, by leaping to a late arrival of a Poisson process (Ahrens and Dieter, 1974)."""
    if not mean < _HUGE_MEAN:
        return mean + math.sqrt(mean) * normal(stream)
    count = 0.0
    while mean > _SMALL_MEAN:
        leap = int(mean - 2.0 * math.sqrt(mean))
        arrival = gamma(stream, float(leap))
        if arrival > mean:
            return count + binomial(stream, leap - 1, mean / arrival)
        count, mean = count + leap, mean - arrival
    return count + _search(uniform(stream), mean, 0.0, math.exp(-mean))


@kernel
def _search(level: float, mean: float, count: float, chance: float) -> float:
    """Invert the distribution function, from a `count` that has this `chance`."""
    while level > chance > 0.0:
        level -= chance
        count += 1.0
        chance *= mean / count
    return count


@kernel
def positive_poisson(stream: Words, mean: float) -> float:
    """Poisson, given that it is not 0."""
    if mean <= _SMALL_MEAN:
        return _search(uniform(stream), mean, 1.0, mean / math.expm1(mean))
    count = 0.0
    while count == 0.0:
        count = poisson(stream, mean)
    return count


@kernel
def never_zero(mean: float, subjects: float) -> bool:
    """Whether truncation changes the draws of all these subjects by less than rounding does."""
    return not (mean < 40.0 or mean < 40.0 + math.log(subjects))


@kernel
def positive_poisson_sum(stream: Words, mean: float, subjects: int) -> float:
    """The sum of a zero-truncated draw for each subject, in time logarithmic in their number."""
    if never_zero(mean, float(subjects)):
        return poisson(stream, mean * subjects)
    total, count = 0.0, 1.0
    if subjects <= _FEW_SUBJECTS:
        for _ in range(subjects):
            total += positive_poisson(stream, mean)
        return total
    while subjects > 0:
        # The odds of a draw above `count` against one of `count`, as a series with no cancellation.
        odds, term, beyond = 0.0, 1.0, count
        while term > _NEGLIGIBLE * odds:
            beyond += 1.0
            term *= mean / beyond
            odds += term
        total += subjects
        subjects = binomial(stream, subjects, odds / (1.0 + odds))
        count += 1.0
    return total
