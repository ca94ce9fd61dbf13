"""Each subject's covariates as rows that hold one after another."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.design.model_data import ModelData
from icpolars.models.results.predict import Subjects


@dataclass(frozen=True)
class Paths:
    """Rows in order of subject and time, with no gaps or overlaps. Each subject has at least one.

    Attributes:
        offsets: Where each subject's rows start.
        start: A row holds after this time,
        stop: and up to this one.
        x: Its row of the design matrix.
    """

    offsets: Longs
    start: Floats
    stop: Floats
    x: Floats

    @classmethod
    def constant(cls, x: Floats, start: Floats | None = None) -> Paths:
        start = np.broadcast_to(-np.inf, len(x)) if start is None else start
        return cls(np.arange(len(x) + 1), start, np.broadcast_to(np.inf, len(x)), x)

    @cached_property
    def subject(self) -> Ints:
        return part_of_each(self.offsets)

    @property
    def changes(self) -> bool:
        return len(self.start) >= len(self.offsets)

    def reaches(self, time: Floats) -> Bools:
        """For each subject, whether its path goes on to its time."""
        return time - ROUNDING * np.abs(time) <= self.stop[self.offsets[1:] - 1]

    def take(self, subjects: NDArray[Any]) -> Paths:
        offsets = offsets_from(np.diff(self.offsets)[subjects])
        rows = np.arange(offsets[-1]) + np.repeat(self.offsets[subjects] - offsets[:-1], np.diff(offsets))
        return Paths(offsets, self.start[rows], self.stop[rows], self.x[rows])


@dataclass(frozen=True)
class Cohort:
    """The subjects of a fit, and their covariates.

    Attributes:
        data: A row for each subject. Its `x` is the mean of the subject's rows over time.
        paths: Those rows, from the subject's entry to its event or censoring.
        share: Each row's share of that time.
    """

    data: ModelData
    paths: Paths
    share: Floats

    @classmethod
    def unchanging(cls, data: ModelData) -> Cohort:
        return cls(data, Paths.constant(data.x, data.intervals.entry), np.broadcast_to(1.0, len(data.x)))

    def places(self, data: ModelData) -> Longs:
        """Which of these subjects the rows of `data` are, by their `source`."""
        order = np.argsort(self.data.source)
        return order[np.searchsorted(self.data.source, data.source, sorter=order)]

    def of(self, data: ModelData) -> Cohort:
        """The cohort of some of these subjects, who may repeat."""
        subjects, paths = self.places(data), self.paths
        shares = Paths(paths.offsets, self.share, self.share, self.share).take(subjects)
        return Cohort(data, paths.take(subjects), shares.x)


@dataclass(frozen=True)
class Followed(Subjects):
    """Subjects to predict for, each with its number among some `paths`. `x` is where each starts."""

    path: Longs
    paths: Paths

    def take(self, rows: NDArray[Any]) -> Followed:
        return Followed(self.study[rows], self.stratum[rows], self.x[rows], self.path[rows], self.paths)


def paths_of(subjects: Subjects) -> Paths:
    """A path for each subject. Covariates that are given once hold for ever."""
    if isinstance(subjects, Followed):
        return subjects.paths.take(subjects.path)
    return Paths.constant(subjects.x)


def last_seen(left: Floats, right: Floats) -> Floats:
    """The time up to which a subject's covariates count: its right end, or if censored its left."""
    return np.where(right < np.inf, right, left)
