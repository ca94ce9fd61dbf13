"""The rows in order of cluster, as the kernels take them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from icpolars.core.arrays import offsets_from
from icpolars.kernels.frailty.moments import CENSORED, Clusters
from icpolars.kernels.types import Bools, Ints, Longs
from icpolars.models.design.model_data import ModelData
from icpolars.models.frailty.options import Sharing


@dataclass(frozen=True)
class Members:
    """If whole clusters were selected, each is followed by a copy of itself that ends at the entries.

    The copy's likelihood is the chance of being selected, and its sign is -1.

    Attributes:
        data: The rows, with their clusters.
        sharing: The frailty.
        row: Each member's row of the data.
        is_copy: Whether it belongs to a copy.
        starts: Where each cluster's members start, copies included.
        copies: 2 if there are copies, else 1.
    """

    data: ModelData
    sharing: Sharing
    row: Longs
    is_copy: Bools
    starts: Longs
    copies: int

    @classmethod
    def of(cls, data: ModelData, sharing: Sharing) -> Members:
        assert data.cluster is not None
        copies = 2 if sharing.selected != "subjects" and data.intervals.entry is not None else 1
        cluster = np.concatenate([copies * data.cluster.astype(np.int64) + copy for copy in range(copies)])
        is_copy, row = np.divmod(np.argsort(cluster, kind="stable"), len(data.cluster))
        return cls(data, sharing, row, is_copy > 0, offsets_from(np.bincount(cluster)), copies)

    @cached_property
    def first(self) -> Longs:
        """Where each study's clusters start, copies included."""
        return self.copies * self.data.cluster_offsets

    @cached_property
    def stratum(self) -> Ints:
        return self.data.strata.of_row[self.row]

    def clusters(self, kind: Ints) -> Clusters:
        """From each row's kind of observation."""
        sign = np.resize([1.0, -1.0][: self.copies], len(self.starts) - 1)
        kind = np.where(self.is_copy, CENSORED, kind[self.row]).astype(np.int32)
        return self.starts, sign, self.data.weight[self.row], kind

    def stretch(
        self, origin: Any, entry: NDArray[Any], left: NDArray[Any]
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """Where each member's time at risk begins and ends, from those of the rows."""
        begin = entry if self.copies == 1 else np.broadcast_to(origin, entry.shape)
        return begin[self.row], np.where(self.is_copy, entry[self.row], left[self.row])

    @cached_property
    def keys(self) -> pl.DataFrame:
        """For each cluster, its `study` and the place in the frame of one of its rows."""
        row = self.row[self.starts[: -1 : self.copies]]
        return pl.DataFrame({"study": self.data.studies.of_row[row], "source": self.data.source[row]})
