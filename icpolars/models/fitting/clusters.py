"""Robust limits and tests when the clusters are not many."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from icpolars.kernels.types import Bools, Floats, Ints
from icpolars.models.design.model_data import ModelData

_LEAST = 5  # Clusters in effect for a coefficient.
RESTS_ON_FEW = (
    f"The robust standard errors of {{}} rest on fewer than {_LEAST} clusters in effect, and may be far too "
    "small. Merge rare levels, the reference included, or give so few clusters as `strata` instead."
)
RESTS_ON_HEAVY = (
    f"The robust standard errors of {{}} rest on fewer than {_LEAST} subjects in effect, for a few hold "
    "most of the weight, and may be far too small. Trim the largest `weights`, or merge rare levels."
)


@dataclass(frozen=True)
class SmallSample:
    """Student's t in place of the normal, and a variance that makes up for the parameters fitted.

    It is in the manner of Bell and McCaffrey (2002), with the leverages of a linear model in the same terms.

    Attributes:
        inflation: For each study, what multiplies the sandwich.
        df: For each study and parameter, the degrees of freedom.
        curve_df: For each study, those of its predictions, which rest most on the clusters of one arm.
        few: For each study and term, whether a few clusters hold nearly all that is known of its effect.
    """

    inflation: Floats
    df: Floats
    curve_df: Floats
    few: Bools

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, data: ModelData, z: Floats, inverse: Floats) -> SmallSample:
        """`inverse` is that of each study's information, which makes a column what the others leave of it."""
        assert data.cluster is not None
        cluster, first, width = data.cluster, data.cluster_offsets[:-1], z.shape[1]

        def in_effect(share: Floats) -> Floats:
            """The number of equal clusters that would divide a total as evenly."""
            return data.total(share) ** 2 / np.add.reduceat(
                np.bincount(cluster, data.weight * share) ** 2, first
            )

        by_size = in_effect(np.ones(len(z)))
        clusters, few = np.tile(by_size[:, None], inverse.shape[1]), np.zeros((len(first), width), np.bool_)
        for slot in range(width):
            leverage = np.einsum("ij,ij->i", z, inverse[:, slot, :width][data.studies.of_row]) ** 2
            own = in_effect(leverage)
            # A subject's share of the variance has the square of its sampling weight.
            clusters[:, slot] = own if data.sampling is None else in_effect(leverage * data.sampling)
            # The edge of a spline rests on few subjects whatever the clusters, and that does far less harm.
            subjects = data.unweighted(leverage) ** 2 / data.unweighted(leverage**2)
            few[:, slot] = (own < _LEAST - 0.5) & (own < np.maximum(subjects / 2, 2))
        fitted = _fitted_between_clusters(data, z)
        left = np.maximum(1 - fitted / by_size, 1 / np.diff(data.cluster_offsets))
        df = np.maximum(np.nan_to_num(clusters) * left[:, None], 1.0)
        by_variance = by_size if data.sampling is None else in_effect(data.sampling)
        return cls(1 / left, df, np.maximum(by_variance * left / np.minimum(fitted, 2.0), 1.0), few)

    def take(self, studies: Ints) -> SmallSample:
        return SmallSample(*(part[studies] for part in vars(self).values()))

    def critical(self, confidence: float, df: Floats) -> Floats:
        """How many robust standard errors a limit is from the estimate. `df` has a row for each study."""
        from scipy.special import stdtrit

        return (stdtrit(df, (1 + confidence) / 2).T * np.sqrt(self.inflation)).T

    def tail(self, statistic: Floats, tested: Any, df: Floats) -> Floats:
        """The p-value of a Wald statistic of `tested` columns, as Hotelling's. Arrays have a row a study."""
        from scipy.special import fdtrc

        left = np.maximum(df - tested + 1, 1.0)
        return fdtrc(tested, left, (statistic.T / self.inflation).T * left / (df * tested))


def _fitted_between_clusters(data: ModelData, z: Floats) -> Floats:
    """For each study, the parameters that are fitted to its clusters' means: 1, and each term's share."""
    assert data.cluster is not None
    weighted, width = data.weight[:, None] * z, z.shape[1]
    sums = np.zeros((data.cluster_offsets[-1], width))
    np.add.at(sums, data.cluster, weighted)
    between = data.cluster_products(sums / np.sqrt(np.bincount(data.cluster, data.weight))[:, None])
    whole = np.zeros(between.shape)
    for slot in range(width):
        whole[:, slot] = np.add.reduceat(weighted * z[:, slot, None], data.offsets[:-1])
    return 1 + np.einsum("gij,gji->g", np.linalg.pinv(whole, hermitian=True), between)
