"""When there are too few clusters for a robust standard error or test to be trusted."""

from __future__ import annotations

import numpy as np
import polars as pl

from icpolars.core.notes import notes_where
from icpolars.kernels.types import Bools, Floats
from icpolars.models.design.model_data import ModelData

_LEAST = 5  # Clusters in effect for a coefficient, and for each degree of freedom of a Wald test.
RESTS_ON_FEW = (
    f"The robust standard errors of {{}} rest on fewer than {_LEAST} clusters in effect, and may be far too "
    "small. Merge rare levels, the reference included, or give so few clusters as `strata` instead."
)
_WIDE_TEST = (
    f"With under {_LEAST} clusters for each degree of freedom, the Wald test rejects too often. "
    "Use method='score'."
)


@np.errstate(all="ignore")
def rests_on_few(data: ModelData, z: Floats, inverse: Floats) -> Bools:
    """For each study and column of `z`, whether a few clusters hold nearly all that is known of its effect.

    `inverse` is that of each study's information, which makes a column what the others leave of it.
    """
    assert data.cluster is not None
    first, width = data.cluster_offsets[:-1], z.shape[1]
    few = np.zeros((len(first), width), np.bool_)
    for slot in range(width):
        leverage = np.einsum("ij,ij->i", z, inverse[:, slot, :width][data.studies.of_row]) ** 2
        total = data.total(leverage) ** 2
        clusters = total / np.add.reduceat(np.bincount(data.cluster, data.weight * leverage) ** 2, first)
        # The edge of a spline rests on few subjects whatever the clusters, and that does far less harm.
        subjects = total / data.total(leverage**2)
        few[:, slot] = (clusters < _LEAST - 0.5) & (clusters < np.maximum(subjects / 2, 2))
    return few


def wide_tests(data: ModelData, tests: pl.DataFrame) -> pl.Series:
    """A note for each Wald test, by its `study` and `df`, that has too few clusters."""
    clusters = np.inf if data.cluster is None else np.diff(data.cluster_offsets)[tests["study"].to_numpy()]
    return notes_where(tests.height, {_WIDE_TEST: clusters < _LEAST * tests["df"].to_numpy()})
