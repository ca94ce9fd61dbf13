"""When simulated subjects are assessed. None of it depends on their event times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from icpolars.core.errors import InputError
from icpolars.kernels.types import Floats

_DEFAULT_VISITS = 12
_MOST_VISITS = 200_000_000
Places = NDArray[np.intp]


@dataclass(frozen=True)
class Schedule:
    """The planned visits of every arm, and the ways in which subjects stray from them.

    Attributes:
        plans: For each arm, the time between visits (no dimensions) or their times (one dimension).
    """

    plans: Sequence[Floats]
    follow_up: float | None
    random_visits: bool
    jitter: float
    missed: float
    dropout: float
    whole_days: bool

    def __post_init__(self) -> None:
        if any(plan.min() <= 0 for plan in self.plans):
            raise InputError("`visits` must be above 0. Every subject is taken to be clear at time 0.")
        if any(plan.max() > self.end for plan in self.plans):
            raise InputError(f"`visits` goes past `follow_up`, which is {self.end:g}. Raise `follow_up`.")
        if self.random_visits and (self.jitter or any(plan.ndim for plan in self.plans)):
            raise InputError(
                "With `random_visits`, give `visits` as the mean time between visits, and leave `jitter` out."
            )

    @property
    def end(self) -> float:
        if self.follow_up is not None:
            return self.follow_up
        return max(float(plan.max()) * (1 if plan.ndim else _DEFAULT_VISITS) for plan in self.plans)

    def refuse_too_many(self, sizes: Sequence[int]) -> None:
        each = [len(plan) if plan.ndim else self.end / float(plan) for plan in self.plans]
        total = sum(size * count for size, count in zip(sizes, each, strict=True))
        if total > _MOST_VISITS:
            raise InputError(
                f"That is {total:.3g} visits, and one call makes at most {_MOST_VISITS:,}. "
                "Simulate fewer `studies` at a time, each batch with its own `seed`."
            )

    def attended(self, arm: Places, rng: np.random.Generator) -> tuple[Places, Floats]:
        """The subject and the time of each visit that would be made if no event came first."""
        subjects, times = [], []
        for place, (plan, arm_rng) in enumerate(zip(self.plans, rng.spawn(len(self.plans)), strict=True)):
            members = np.flatnonzero(arm == place)
            member, time = self._attended_in_arm(plan, len(members), arm_rng)
            subjects.append(members[member])
            times.append(time)
        return np.concatenate(subjects), np.concatenate(times)

    def _attended_in_arm(self, plan: Floats, size: int, rng: np.random.Generator) -> tuple[Places, Floats]:
        counting, timing, missing, leaving = rng.spawn(4)
        if self.random_visits:
            member = np.repeat(np.arange(size), counting.poisson(self.end / plan, size))
            time = timing.uniform(0, self.end, len(member))
        else:
            # The margin keeps the last visit where, say, 0.3 / 0.1 rounds to just under 3.
            planned = plan if plan.ndim else plan * np.arange(1, int(self.end / plan * (1 + 1e-12)) + 1)
            member, time = np.repeat(np.arange(size), len(planned)), np.tile(planned, size)
            if self.jitter:
                time += timing.uniform(-self.jitter, self.jitter, len(time))
        if self.whole_days:
            time = np.rint(time)
        made = time > 0
        if self.missed:
            made &= missing.random(len(time)) >= self.missed
        if self.dropout:
            made &= time <= leaving.exponential(-self.end / np.log1p(-self.dropout), size)[member]
        return member[made], time[made]
