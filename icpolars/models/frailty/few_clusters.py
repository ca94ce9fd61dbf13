"""Student's t for what is estimated between clusters, since their variance is itself estimated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from icpolars.core.arrays import part_of_each
from icpolars.kernels.types import Floats
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.clusters import SmallSample
from icpolars.models.fitting.tables import diagonal

_MOST_DF = 1e9
_LEAST_SPARE = 0.75


@dataclass(frozen=True)
class Between:
    """A linear mixed model with the same terms, clusters and variance, in which each event is a unit.

    Attributes:
        clusters: For each study, how many equal clusters would say as much of the variance.
        fitted: The parameters that are fitted to those clusters' means.
        noise: The sampling variance of a typical cluster's mean.
        share: For each study, and for its level and then each term: the part of the variance that comes
            from those means.
    """

    clusters: Floats
    fitted: Floats
    noise: Floats
    share: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, data: ModelData, z: Floats, variance: Floats) -> Between:
        assert data.cluster is not None
        first, study = data.cluster_offsets[:-1], part_of_each(data.cluster_offsets)
        unit = data.weight * (np.maximum(data.events, 1) / data.subjects)[data.studies.of_row]
        design, size = np.column_stack([np.ones(len(z)), z]), np.bincount(data.cluster, unit)
        means = np.column_stack([np.bincount(data.cluster, unit * column) / size for column in design.T])
        precision, design = 1 / (variance[study] + 1 / size), design - means[data.cluster]
        between = data.cluster_products(means * np.sqrt(precision)[:, None])
        whole = between.copy()
        for slot, column in enumerate(design.T):
            whole[:, slot] += np.add.reduceat(design * (unit * column)[:, None], data.offsets[:-1])
        inverse = np.asarray(np.linalg.pinv(whole, 1e-14, hermitian=True), np.float64)
        total = np.add.reduceat(precision, first)
        return cls(
            total**2 / np.add.reduceat(precision**2, first),
            np.einsum("gij,gji->g", inverse, between) - 1 + _levels_between(data),
            np.add.reduceat(precision**2 / size, first) / np.add.reduceat(precision**2, first),
            np.nan_to_num(diagonal(inverse @ between @ inverse) / diagonal(inverse)).clip(0, 1),
        )

    @property
    def spare(self) -> Floats:
        """The degrees of freedom of the variance between clusters."""
        return np.maximum(self.clusters - self.fitted, _LEAST_SPARE)

    def small_sample(self, parameters: int) -> SmallSample:
        """Satterthwaite's degrees of freedom, lowered to make up for the bias of maximum likelihood.

        They are lowered until t's 95% limits are as wide as they would be with an unbiased variance.
        """
        from scipy.special import stdtridf, stdtrit

        share, spare = np.maximum(self.share, 1e-3), self.spare[:, None]
        critical = stdtrit(spare / share**2, 0.975) * np.sqrt(1 + share * self.fitted[:, None] / spare)
        own = np.minimum(stdtridf(0.975, critical), _MOST_DF)
        df = np.tile(own.min(axis=1, keepdims=True), parameters)
        df[:, : own.shape[1] - 1] = own[:, 1:]
        return SmallSample(np.ones(len(df)), df, own.min(axis=1), np.zeros(own[:, 1:].shape, np.bool_))


def _levels_between(data: ModelData) -> Floats:
    """For each study: 1 if every cluster spans its strata evenly, and up to their number if none does."""
    assert data.cluster is not None
    cell, place = np.unique(
        data.cluster * np.int64(len(data.strata)) + data.strata.of_row, return_inverse=True
    )
    cluster, stratum = np.divmod(cell, len(data.strata))
    size = np.bincount(place, data.weight)
    parts = size**2 / np.bincount(cluster, size)[cluster] / np.bincount(stratum, size)[stratum]
    return np.bincount(data.study_of_stratum[stratum], parts).astype(np.float64)
