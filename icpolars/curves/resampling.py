"""Run resamples in batches, and keep only their moments and their tails."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from icpolars.core.arguments import whole_from
from icpolars.core.progress import Progress, showing_progress
from icpolars.core.threads import run_tasks
from icpolars.curves.estimate import Estimate, Questions
from icpolars.kernels.curves.draws import fingerprints
from icpolars.kernels.curves.read import AREA
from icpolars.kernels.types import Bools, Floats, Longs

RESAMPLES = 1000
Resamples = Annotated[int, whole_from(2, 10**7)]
UNSETTLED = (
    "Over 1% of the resamples did not converge, so there are no limits: the windows overlap too little."
)

_MOST_FLOATS = 8_000_000  # Held at one time. Questions that need more take further passes.
_LEAST_BATCH = 16
_ROWS_IN_A_BATCH = 1_000_000  # Enough to keep the threads busy, and few enough for a lively progress bar.


class Tally:
    """The standard deviation and the percentile limits of several statistics, from batches of draws."""

    def __init__(self, centre: Floats, scale: float, resamples: int, confidence: float) -> None:
        self._centre, self._scale, self._resamples = centre[:, None], scale, resamples
        self._rank = self.rank(resamples, confidence)
        self._sums = np.zeros((2, len(centre)))
        self._tails = [np.empty((len(centre), 0))] * 2

    @staticmethod
    def rank(resamples: int, confidence: float) -> int:
        """Which order statistic, from either end, is the limit."""
        return max(math.floor((resamples + 1) * (1 - confidence) / 2 + 1e-9), 1)

    def add(self, value: Floats, least: Floats, most: Floats) -> None:
        """Each argument has a row for each statistic and a column for each draw."""
        with np.errstate(invalid="ignore", over="ignore"):
            deviation = (value - self._centre) / self._scale
            for sums, terms in zip(self._sums, (deviation, deviation**2), strict=True):
                terms[:, 0] += sums
                sums[:] = np.cumsum(terms, axis=1)[:, -1]  # In order, so the batches leave no trace.
        for side, draws in enumerate((least, -most)):
            tail = np.concatenate([self._tails[side], draws], axis=1)
            if tail.shape[1] > self._rank:
                tail.partition(self._rank - 1, axis=1)
            self._tails[side] = tail[:, : self._rank]

    def result(self) -> Floats:
        """Three rows: the standard deviation, the lower limit and the upper."""
        with np.errstate(invalid="ignore", over="ignore"):
            squares = np.maximum(self._sums[1] - self._sums[0] ** 2 / self._resamples, 0.0)
            deviation = np.sqrt(squares / (self._resamples - 1)) * self._scale
        return np.stack([deviation, self._tails[0].max(axis=1), -self._tails[1].max(axis=1)])


@dataclass(frozen=True)
class Resampler:
    """A kernel such as `bootstrap`, its last arguments, and what it draws from."""

    kernel: Callable[..., None]
    extras: tuple[Any, ...]
    estimate: Estimate
    resamples: int
    seed: int
    salts: Longs | None = None

    def batches(self, questions: Questions, failures: Longs) -> Iterator[Floats]:
        """Answers by (reported, least, most), question and draw. Counts each group's `failures`."""
        sample, arrays = self.estimate.informative, questions.arrays(len(self.estimate))
        salts = np.zeros(len(self.estimate), np.int64) if self.salts is None else self.salts
        keys = fingerprints(int(self.seed), salts, sample[0], sample[1], sample[3])
        groups = np.unique(questions.group).astype(np.int64)
        costs = np.diff(sample[0])[groups] + np.diff(arrays[2])[groups]
        size = max(
            min(_MOST_FLOATS // (8 * len(questions)), _ROWS_IN_A_BATCH // int(costs.sum())), _LEAST_BATCH
        )
        failures[groups] = 0
        with Progress(self.resamples, "Resampling") as progress:
            for done in range(0, self.resamples, size):
                batch = int(min(size, self.resamples - done))
                answers = np.empty((3, len(questions), batch))
                failed = np.zeros(len(groups) * batch, np.bool_)
                arguments = (groups, done, arrays, answers, failed, sample, keys, *self.extras)
                with showing_progress(False):
                    run_tasks(self.kernel, np.repeat(costs, batch), *arguments, label="")
                failures[groups] += failed.reshape(-1, batch).sum(axis=1)
                progress.reach(done + batch)
                yield answers

    def settled(self, failures: Longs) -> Bools:
        return np.less_equal(failures, 0.01 * self.resamples)

    def summarise(self, questions: Questions, confidence: float) -> Floats:
        """As `Tally.result`, for each question; NaN where the resamples are `UNSETTLED`."""
        result, failures = np.empty((3, len(questions))), np.zeros(len(self.estimate), np.int64)
        centre = self.estimate.read(questions)[0]
        block = max(_MOST_FLOATS // (4 * Tally.rank(self.resamples, confidence) + 8 * _LEAST_BATCH), 1)
        for begin in range(0, len(questions), block):
            own = slice(begin, begin + block)
            tally = Tally(centre[own], scale_of(questions), self.resamples, confidence)
            for answers in self.batches(questions[own], failures):
                tally.add(*answers)
            result[:, own] = tally.result()
        return np.where(self.settled(failures)[questions.group], result, np.nan)


def too_few(resamples: int, confidence: float, drawn: Bools) -> dict[str, Bools]:
    """A note for the `drawn` limits, if even the extreme resamples are not as far out as they should be."""
    needed = math.ceil(2 / (1 - confidence) - 1 - 1e-6)
    note = (
        f"The limits may be too narrow: they are the extremes of {resamples:,} resamples, and "
        f"confidence={confidence} needs `resamples` of at least {needed:,}."
    )
    return {note: drawn & (resamples < needed)}


def scale_of(questions: Questions) -> float:
    """The size of the answers, by which they are divided so that their squares stay within range."""
    return float(questions.ramp[-1, -1]) if questions.kind == AREA else 1.0
