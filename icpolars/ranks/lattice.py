"""Guaranteed bounds on the exact p-value of two groups, from scores rounded to an integer lattice."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from icpolars.core.arrays import offsets_from
from icpolars.kernels.ranks.lattice import convolved_tail, subset_sums
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.ranks.sample import Block, Sample

GOAL = 1e-4
_RELATIVE_GOAL = 0.01  # Sought as well, so that a tiny p-value has some digits.
MOST_BYTES = 2**29
_MOST_UPDATES = 4e9
_MOST_BLUR = 0.05  # In standard deviations. Bounds any looser say less than a short Monte Carlo run.
_MOST_DENOMINATOR = 1_000_000
_TILTS = np.outer([-1, 1], np.geomspace(0.1, 20, 30)).ravel()


@dataclass(frozen=True)
class _Urn:
    """A stratum as an urn: the statistic gains the `values` that are drawn, plus `constant`.

    Attributes:
        values: Ascending from 0.
        drawn: Which of them the data drew: those of the smaller arm.
    """

    values: Floats
    drawn: Bools
    draws: int
    constant: float

    @classmethod
    def of(cls, block: Block) -> _Urn:
        arm = int(block.sizes.argmin())
        values = (block.vectors[arm, 0] - block.vectors[1 - arm, 0]) * block.score
        order, draws = values.argsort(stable=True), int(block.sizes[arm])
        return cls(values[order] - values.min(), block.arm[order] == arm, draws, draws * values.min())

    def log_chance(self) -> float:
        """Of drawing just the values that the data drew."""
        kind = np.cumsum(np.diff(self.values, prepend=0.0) > 0)
        ways = sum(map(log_choose, np.bincount(kind), np.bincount(kind, self.drawn)))
        return ways - log_choose(len(self.values), self.draws)


def log_choose(size: float, draws: float) -> float:
    return math.lgamma(size + 1) - math.lgamma(draws + 1) - math.lgamma(size - draws + 1)


def _log_mgf_bound(centred: Floats, draws: int) -> Floats:
    """At each of `_TILTS`, a bound on the log of the mean of exp(tilt * the sum of `draws` values).

    One is Serfling's (1974). The other takes each value by a coin toss, given that the count comes right.
    """
    size, share = len(centred), draws / len(centred)
    serfling = (_TILTS * np.ptp(centred)) ** 2 * draws * (1 - (draws - 1) / size) / 8
    right_count = log_choose(size, draws) + draws * math.log(share) + (size - draws) * math.log1p(-share)
    tossed = np.log1p(share * np.expm1(np.outer(_TILTS, centred))).sum(axis=1) - right_count
    return np.minimum(serfling, tossed)


def _halves(urns: list[_Urn]) -> list[list[tuple[_Urn, slice]]]:
    """Two lists of parts of urns, to be summed apart and then joined. Each ends with half the largest urn."""
    *others, largest = sorted(urns, key=lambda urn: len(urn.values))
    middle = len(largest.values) // 2
    return [
        [*((urn, slice(None)) for urn in others[side::2]), (largest, half)]
        for side, half in enumerate([slice(middle), slice(middle, None)])
    ]


def _extents(values: Floats | Longs, draws: int) -> Floats | Longs:
    """For 0 draws and upwards, the largest sum of ascending `values` less the smallest."""
    return np.concatenate([[0], np.cumsum(values[::-1] - values)[:draws]])


def _finest_step(urns: list[_Urn]) -> float:
    """The step of the finest lattice within the limits on memory and work."""
    cells = updates = 0.0
    for half in _halves(urns):
        carried = largest = 0.0
        for urn, part in half:
            extents = carried + _extents(urn.values[part], urn.draws)
            carried, largest = extents[-1], max(largest, extents.sum())
            updates += extents.sum() * len(urn.values[part]) / 3
        cells += largest
    # A step may not be so fine that rounding reaches it, however little room that would take.
    return max(8 * cells / MOST_BYTES, updates / _MOST_UPDATES, 1e-12 * max(urn.values[-1] for urn in urns))


def _natural_step(urns: list[_Urn]) -> float:
    """The step of a lattice on which the values seem to lie already, as ranks do; or 0."""
    values = np.unique(np.concatenate([urn.values for urn in urns]))
    steps = 1
    for share in (values / values[-1]).tolist():
        if abs(share * steps - round(share * steps)) > 1e-7:
            steps = math.lcm(steps, Fraction(share).limit_denominator(_MOST_DENOMINATOR).denominator)
            if steps > _MOST_DENOMINATOR:
                return 0.0
    return values[-1] / steps


@dataclass(frozen=True)
class _Lattice:
    """The statistic as `step * (sum of drawn keys + sum of their rounding errors)`, plus a constant.

    Attributes:
        risk: The chance that the errors may be allowed of passing each end of their stated range.
    """

    sample: Sample
    urns: list[_Urn]
    step: float
    risk: float
    cancel: Bools

    def _keys(self, values: Floats) -> Longs:
        return np.rint(values / self.step).astype(np.int64)

    @cached_property
    def errors(self) -> tuple[float, float, float]:
        """The least and the most that the drawn errors add to, and the chance of passing either."""
        least = most = mean = 0.0
        growth = np.zeros(len(_TILTS))
        for urn in self.urns:
            errors = np.sort(urn.values / self.step - self._keys(urn.values))
            least, most = least + errors[: urn.draws].sum(), most + errors[-urn.draws :].sum()
            mean += urn.draws * errors.mean()
            growth += _log_mgf_bound(errors - errors.mean(), urn.draws)
        # Chernoff's bound: at any tilt, the errors pass this margin with a chance of `risk` at most.
        margins = (growth - math.log(self.risk)) / _TILTS
        low, high = mean + margins[_TILTS < 0].max(), mean + margins[_TILTS > 0].min()
        if high - low < 0.8 * (most - least) and most - least > 1:
            return low, high, self.risk
        return least, most, 0.0

    @property
    def blur(self) -> float:
        """How far apart the statistic rounded down and rounded up lie."""
        return self.step * (self.errors[1] - self.errors[0] + 1)

    def _sum_half(self, half: list[tuple[_Urn, slice]]) -> dict[int, tuple[int, Floats]]:
        """For each number of draws from the last part: the half's lowest sum, and its distribution."""
        floor, carried = 0, np.ones(1)
        for urn, part in half:
            keys = self._keys(urn.values[part])
            lowest, rows = offsets_from(keys), offsets_from(len(carried) + _extents(keys, urn.draws))
            fewest = max(urn.draws - (len(urn.values) - len(keys)), 0)
            table = np.zeros(rows[-1])
            table[: len(carried)] = carried
            subset_sums(keys, lowest, fewest, rows, table, self.cancel)
            sums = {
                draws: (floor + int(lowest[draws]), table[rows[draws] : rows[draws + 1]])
                for draws in range(fewest, len(rows) - 1)
            }
            floor, carried = sums[len(rows) - 2][0], table[rows[-2] :].copy()
        return sums

    @cached_property
    def _joins(self) -> list[tuple[float, int, Floats, Floats]]:
        """For each way to share the draws between the halves: its chance, lowest sum and distributions."""
        halves = _halves(self.urns)
        urn, part = halves[0][-1]
        size, early = len(urn.values), len(urn.values[part])
        front, back = map(self._sum_half, halves)
        joins = []
        for draws, (floor, chances) in front.items():
            back_floor, back_chances = back[urn.draws - draws]
            ways = log_choose(early, draws) + log_choose(size - early, urn.draws - draws)
            joins.append(
                (math.exp(ways - log_choose(size, urn.draws)), floor + back_floor, chances, back_chances)
            )
        return joins

    def tail(self, sign: int, least: float) -> Floats:
        """A `Tail`."""
        *errors, risk = self.errors
        target = (sign * least - sum(urn.constant for urn in self.urns)) / self.step
        sure, possible = (sign * math.ceil(sign * (target - error)) for error in errors[::sign])
        reached = {
            bound: sum(
                chance * convolved_tail(one, other, sign, bound - floor)
                for chance, floor, one, other in self._joins
            )
            for bound in {sure, possible}
        }
        low, high = max(reached[sure] - risk, 0.0), reached[possible] + risk
        # The data themselves lie on the very edge of the tail, where no lattice could be sure of them.
        seen = sum(int(self._keys(urn.values[urn.drawn]).sum()) for urn in self.urns)
        if sign * self.sample.observed >= least and sign * seen < sign * sure:
            low += math.exp(sum(urn.log_chance() for urn in self.urns))
        return np.array([min(low, high), high])


def by_lattice(sample: Sample, cancel: Bools) -> Floats | None:
    """Bounds on the p-value, as near as the limits allow to `GOAL` apart. None if they would be useless."""
    urns, z = [_Urn.of(block) for block in sample.blocks], abs(sample.observed)
    goal = min(GOAL, max(_RELATIVE_GOAL * math.erfc(z / math.sqrt(2)), 1e-290))
    finest, step = _finest_step(urns), _natural_step(urns)
    if step < finest:
        blur = _Lattice(sample, urns, finest, GOAL / 20, cancel).blur
        if blur > _MOST_BLUR:
            return None
        # The normal curve says how much blur the goal allows.
        allowed = min(GOAL / 0.8 * math.exp(min(z, 10) ** 2 / 2), _RELATIVE_GOAL / (z + 1))
        step = finest * max(0.6 * allowed / blur, 1.0)
    low, high = 0.0, 1.0
    while True:
        bounds = sample.bounds(_Lattice(sample, urns, step, goal / 20, cancel).tail)
        low, high = max(low, bounds[0]), min(high, bounds[1])
        goal = min(GOAL, max(_RELATIVE_GOAL * high, 1e-290))
        if high - low <= goal or step <= finest or cancel[0]:
            return np.array([min(low, high), high])
        step = max(step * min(0.6 * goal / (high - low), 0.4), finest)
