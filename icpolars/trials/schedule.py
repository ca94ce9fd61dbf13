"""When simulated subjects are assessed. None of it depends on their event times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from icpolars.core.errors import InputError
from icpolars.kernels.types import Floats

_DEFAULT_VISITS = 12
Places = NDArray[np.intp]


@dataclass(frozen=True)
class Listed:
    """The visits that would be made if no event or cut-off came first.

    Attributes:
        leaving: When each subject drops out, or inf.
        subject: Each visit's subject.
        time: Its time.
    """

    leaving: Floats
    subject: Places
    time: Floats

    def around(self, time: Floats, until: Floats) -> tuple[Floats, Floats]:
        """Of each subject's visits up to `until`: the last before `time`, or 0, and the next, or inf."""
        left, right = np.zeros(len(time)), np.full(len(time), np.inf)
        made, clear = self.time <= until[self.subject], self.time < time[self.subject]
        np.maximum.at(left, self.subject, np.where(made & clear, self.time, 0.0))
        np.minimum.at(right, self.subject, np.where(made & ~clear, self.time, np.inf))
        return left, right


@dataclass(frozen=True)
class Punctual:
    """The same where everyone keeps to the plan, so that frequent visits cost nothing.

    Attributes:
        leaving: When each subject drops out, or inf.
        arms: For each arm, its subjects and the sorted times of its visits.
    """

    leaving: Floats
    arms: Sequence[tuple[Places, Floats]]

    def around(self, time: Floats, until: Floats) -> tuple[Floats, Floats]:
        left, right = np.zeros(len(time)), np.zeros(len(time))
        for members, visits in self.arms:
            made = np.searchsorted(visits, np.minimum(until, self.leaving)[members], "right")
            clear, ends = np.searchsorted(visits, time[members]), np.concatenate([[0.0], visits, [np.inf]])
            left[members] = ends[np.minimum(clear, made)]
            right[members] = np.where(clear < made, ends[clear + 1], np.inf)
        return left, right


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

    @property
    def latest(self) -> float:
        """The time by which the last visit has been made, however late it is."""
        latest = self.end + self.jitter
        return float(np.rint(latest)) if self.whole_days else latest

    @property
    def is_punctual(self) -> bool:
        return not (self.random_visits or self.jitter or self.missed)

    def count(self, sizes: Sequence[int]) -> float:
        """The visits that are planned for so many subjects in each arm."""
        each = [len(plan) if plan.ndim else self.end / float(plan) for plan in self.plans]
        return sum(size * count for size, count in zip(sizes, each, strict=True))

    def attended(self, arm: Places, rng: Generator, *, listed: bool) -> Listed | Punctual:
        """Each subject's visits: one by one if they must be `listed`, or if chance moves them."""
        leaving, arms, subjects, times = np.full(len(arm), np.inf), [], [], []
        for place, (plan, arm_rng) in enumerate(zip(self.plans, rng.spawn(len(self.plans)), strict=True)):
            members, (*straying, dropping) = np.flatnonzero(arm == place), arm_rng.spawn(4)
            if self.dropout:
                leaving[members] = dropping.exponential(-self.end / np.log1p(-self.dropout), len(members))
            if self.is_punctual and not listed:
                arms.append((members, np.sort(self._held(plan, 1, *straying)[1])))
                continue
            member, time = self._held(plan, len(members), *straying)
            made = time <= leaving[members][member]
            subjects.append(members[member[made]])
            times.append(time[made])
        return (
            Punctual(leaving, arms)
            if arms
            else Listed(leaving, np.concatenate(subjects), np.concatenate(times))
        )

    def _held(
        self, plan: Floats, size: int, counting: Generator, timing: Generator, missing: Generator
    ) -> tuple[Places, Floats]:
        """The member and the time of each visit in one arm, if nobody were to drop out."""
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
        return member[made], time[made]
