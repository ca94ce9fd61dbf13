"""A parametric likelihood, summed over chunks of rows so that even one study uses every thread."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.errors import InputError
from icpolars.core.threads import run_tasks
from icpolars.kernels.types import Floats, Ints, Longs
from icpolars.models.design.model_data import ModelData

_CHUNK_ROWS = 32_768
_MOST_PARAMETERS = 2_000
_MOST_CELLS = 100_000_000


class Likelihood(Protocol):
    """What `estimate` needs. The first parameters are the coefficients of the standardised design."""

    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        """The log-likelihood, gradient and information of `studies`, which have a row of `theta` each."""


class FullLikelihood(Likelihood, Protocol):
    """What a model adds if it has `cluster` and score tests."""

    def cluster_scores(self, theta: Floats, studies: Longs) -> Floats:
        """Each cluster's share of the gradient; zeros for those of other studies."""

    def copy(self) -> FullLikelihood:
        """One that can be evaluated elsewhere without disturbing this one."""


def check_size(studies: int, parameters: int) -> None:
    if parameters > _MOST_PARAMETERS or studies * parameters**2 > _MOST_CELLS:
        raise InputError(
            f"The model has {parameters:,} parameters in its largest study. The limits are "
            f"{_MOST_PARAMETERS:,}, and {_MOST_CELLS:,} for their square times the number of studies. "
            "Use fewer terms, strata or studies in one call; `cox` and `odds` take any number of strata."
        )


@dataclass(frozen=True)
class Chunked:
    """A `FullLikelihood` from a kernel, which sees only the parameters of one stratum at a time.

    The kernel takes `(start, stop, cancel, chunks, theta, loglik, gradient, information, scores,
    *arguments)`. `chunks` has a row for each task: its first row, its end and its stratum. The next four
    have a row for each task too. `scores` is empty, or has a row of zeros for each row of the data.

    Attributes:
        data: The rows.
        slots: For each stratum, where the kernel's parameters are among its study's.
        kernel: The kernel.
        arguments: Its further arguments.
        share: How much of each chunk is read. A small share gives starting values at little cost.
    """

    data: ModelData
    slots: Longs
    kernel: Callable[..., object]
    arguments: tuple[Any, ...]
    share: float = 1.0

    @cached_property
    def _chunks(self) -> tuple[Longs, Ints]:
        offsets = self.data.stratum_offsets
        first = offsets_from(-(-np.diff(offsets) // _CHUNK_ROWS))
        stratum = part_of_each(first)
        begin = offsets[stratum] + _CHUNK_ROWS * (np.arange(len(stratum)) - first[stratum])
        end = np.minimum(begin + _CHUNK_ROWS, offsets[stratum + 1])
        end = begin + np.ceil((end - begin) * self.share).astype(np.int64)
        return np.column_stack([begin, end, stratum]), self.data.study_of_stratum[stratum]

    def _run(self, theta: Floats, studies: Longs, scores: Floats) -> tuple[Floats, Floats, Floats]:
        chunks, study = self._chunks
        row_of_study = np.full(len(self.data.studies), -1)
        row_of_study[studies] = np.arange(len(studies))
        chosen = row_of_study[study] >= 0
        chunks, row = chunks[chosen], row_of_study[study[chosen]]
        slots = self.slots[chunks[:, 2]]
        parts = np.zeros(len(row)), np.zeros(slots.shape), np.zeros((*slots.shape, slots.shape[1]))
        own = np.ascontiguousarray(theta[row[:, None], slots])
        costs = chunks[:, 1] - chunks[:, 0]
        run_tasks(self.kernel, costs, chunks, own, *parts, scores, *self.arguments, label="Fitting")
        gradient, information = np.zeros(theta.shape), np.zeros((*theta.shape, theta.shape[1]))
        np.add.at(gradient, (row[:, None], slots), parts[1])
        np.add.at(information, (row[:, None, None], slots[:, :, None], slots[:, None, :]), parts[2])
        return np.bincount(row, parts[0], len(studies)).astype(np.float64), gradient, information

    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        return self._run(theta, studies, np.zeros((0, 0)))

    def cluster_scores(self, theta: Floats, studies: Longs) -> Floats:
        cluster = self.data.cluster
        assert cluster is not None
        scores = np.zeros((len(cluster), self.slots.shape[1]))
        self._run(theta, studies, scores)
        sums = np.zeros((int(cluster.max()) + 1, theta.shape[1]))
        np.add.at(sums, (cluster[:, None], self.slots[self.data.strata.of_row]), scores)
        return sums

    def copy(self) -> Chunked:
        return self
