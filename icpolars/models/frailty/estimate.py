"""A model's problem with a frailty added, solved. The last parameter is sigma, the root of its variance.

The likelihood is even and smooth in sigma, so a variance of 0 is an ordinary maximum and needs no bound.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, Protocol, Self, cast

import numpy as np
import polars as pl

from icpolars.core.arrays import part_of_each
from icpolars.core.notes import notes_where
from icpolars.curves.confidence import critical_value
from icpolars.kernels.frailty.moments import CLUSTER_COLUMNS, MEAN_W, MEAN_Z, VARIANCE_Z
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.clusters import SmallSample
from icpolars.models.fitting.estimate import Estimates, Problem, estimate
from icpolars.models.fitting.likelihood import FullLikelihood, Likelihood, check_size
from icpolars.models.fitting.tables import chi_square_tail, with_nulls
from icpolars.models.frailty.few_clusters import Between
from icpolars.models.frailty.members import Members
from icpolars.models.frailty.variance_limits import LARGEST_SIGMA, sigma_limit

FIRST_SIGMA, _UNIT = 0.5, 0.5
NO_VARIANCE = 1e-4  # A sigma below this is on its way to 0.
_FEW, _LARGE = 5, 8
_ONE_CLUSTER = "There is one cluster, so its frailty cannot be told from the baseline."
_ABSORBED = (
    "Each stratum lies within one cluster, so its baseline takes up the frailty. Leave out `strata`, or "
    "`frailty`."
)
_SINGLES = (
    "Every cluster has one subject, so the frailty's variance rests on the form of the model alone, and not "
    "on any likeness between subjects."
)
_FEW_CLUSTERS = (
    f"There are fewer than {_FEW} clusters, which say little of the frailty's variance or of what differs "
    "only between them. Give so few as `strata`, or in the formula."
)
_WHOLE = (
    "With `entry`, each cluster is taken to be in the data only because none of it had the event earlier, "
    "which is seldom so of clusters this large. If their members came in one by one, give "
    "selected='subjects'; if not, selected='clusters'."
)
_NO_LIMITS = "The frailty's variance lacks a limit or its test, for a fit at another variance failed."


class FrailtyLikelihood(Protocol):
    @property
    def members(self) -> Members: ...

    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]: ...

    def posterior(self, theta: Floats, studies: Longs) -> Floats:
        """For each cluster: its moments, the gradient of its mean of z, and any further error in that."""

    def copy(self) -> FrailtyLikelihood: ...


@dataclass(frozen=True)
class Bounded:
    """A likelihood that is not evaluated at a sigma too large to mean anything."""

    likelihood: Likelihood

    def evaluate(self, theta: Floats, studies: Longs) -> tuple[Floats, Floats, Floats]:
        results = (
            np.full(len(theta), -np.inf),
            np.zeros(theta.shape),
            np.zeros((*theta.shape, theta.shape[1])),
        )
        if (sound := np.abs(theta[:, -1]) <= LARGEST_SIGMA).any():
            for whole, part in zip(
                results, self.likelihood.evaluate(theta[sound], studies[sound]), strict=True
            ):
                whole[sound] = part
        return results

    def copy(self) -> Bounded:
        return Bounded(cast(FullLikelihood, self.likelihood).copy())


@dataclass(frozen=True, kw_only=True)
class Mixed(Estimates):
    """Estimates whose last parameter is the sigma of a frailty that these `members` share."""

    members: Members

    @classmethod
    def of(cls, found: Estimates, **more: Any) -> Self:
        return cls(**{one.name: getattr(found, one.name) for one in fields(found)}, **more)

    @property
    def clustered(self) -> ModelData:
        return self.members.data

    @property
    def gamma(self) -> bool:
        return self.members.sharing.gamma


@dataclass(frozen=True, kw_only=True)
class FrailtyEstimates(Mixed):
    """Its problem's rows have no clusters, for the errors are not the sandwich.

    Attributes:
        likelihood: The likelihood.
        sigma: For each study, the root of the variance: exactly 0 on the boundary, and NaN with no answer.
        limits: Its lower and upper limit.
        statistic: The likelihood-ratio statistic against no frailty.
        posterior: As the likelihood gives it.
        small: The correction for few clusters.
    """

    likelihood: FrailtyLikelihood
    sigma: Floats
    limits: tuple[Floats, Floats]
    statistic: Floats
    posterior: Floats
    small: SmallSample
    confidence: float

    @property
    def small_sample(self) -> SmallSample:
        return self.small

    def log_frailties(self, cluster: Longs) -> tuple[Floats, Floats, Floats, Floats]:
        """For some clusters: the log of the mean frailty; then the log frailty's mean, gradient and variance.

        The variance takes in the doubt about sigma, so that it is not 0 where sigma is.
        """
        study, own = part_of_each(self.clustered.cluster_offsets)[cluster], self.posterior[cluster]
        sigma = np.where(self.sigma > 0, self.maximum.theta[:, -1], self.sigma)[study]
        gradient = sigma[:, None] * own[:, CLUSTER_COLUMNS:-1]
        gradient[:, -1] += own[:, MEAN_Z]
        doubt = (np.minimum(self.limits[1], LARGEST_SIGMA) - self.sigma)[study] / critical_value(
            self.confidence
        )
        variance = own[:, VARIANCE_Z] * (sigma**2 + (doubt * own[:, VARIANCE_Z]) ** 2)
        with np.errstate(divide="ignore"):
            return (
                np.where(sigma == 0, 0.0, np.log(own[:, MEAN_W])),
                sigma * own[:, MEAN_Z],
                gradient,
                variance,
            )

    def lr_tail(self, statistic: Floats, df: Floats, tested: Bools) -> Floats:
        """The p-value of a likelihood ratio for the `tested` columns of the design."""
        own = np.where(tested, self.small.df[:, : tested.shape[1]], np.inf).min(axis=1, initial=1e9)
        with np.errstate(all="ignore"):
            # In a linear model the ratio is this function of Wald's statistic.
            size = 2 * own + df
            return np.where(df > 0, self.small.tail(size * np.expm1(statistic / size), df, own), np.nan)

    @np.errstate(all="ignore")
    def summary(self, *notes: pl.Series) -> pl.DataFrame:
        data, sigma, (low, high) = self.clustered, self.sigma, self.limits
        clusters, solved = np.diff(data.cluster_offsets), self.solved
        tried = self.problem.notes.is_null().to_numpy()
        shape = {_SINGLES: tried & (clusters == data.subjects), _FEW_CLUSTERS: tried & (clusters < _FEW)}
        failed = {_NO_LIMITS: solved & np.isnan(low + high + self.statistic)}
        assumed = self.members.copies == 2 and self.members.sharing.selected is None
        whole = {_WHOLE: assumed & (data.subjects >= _LARGE * clusters)}
        table = super().summary(*notes, *(notes_where(len(low), one) for one in (shape, whole, failed)))
        statistic, kept = table["lr_statistic"].to_numpy(), self.problem.standard.kept
        tail = chi_square_tail(self.statistic, np.ones(len(low)))
        columns = {
            "lr_p_value": self.lr_tail(statistic, kept.sum(axis=1), kept),
            "clusters": clusters,
            "frailty_variance": sigma**2,
            "frailty_std_error": np.where(sigma > 0, 2 * sigma * np.sqrt(self.covariance[:, -1, -1]), np.nan),
            "frailty_conf_low": low**2,
            "frailty_conf_high": high**2,
            "frailty_statistic": self.statistic,
            "frailty_p_value": np.where(self.statistic == 0, 1.0, tail / 2),
        }
        return table.with_columns(with_nulls(columns))


def estimate_frailty(plain: Problem, likelihood: FrailtyLikelihood, confidence: float) -> FrailtyEstimates:
    """`plain` is the model without a frailty."""
    data, (count, size) = likelihood.members.data, plain.start.shape
    check_size(count, size + 1)
    reasons = {
        _ONE_CLUSTER: np.diff(data.cluster_offsets) == 1,
        _ABSORBED: np.logical_and.reduceat(data.in_one_cluster, data.first_stratum[:-1]),
    }
    problem = replace(
        plain,
        data=replace(data, cluster=None),
        likelihood=Bounded(likelihood),
        start=np.column_stack([plain.start, np.full(count, FIRST_SIGMA)]),
        free=np.column_stack([plain.free, np.ones(count, np.bool_)]),
        unit=np.column_stack([plain.unit, np.full(count, _UNIT)]),
        vital=pl.DataFrame({"study": np.arange(count), "slot": size, "term": "frailty_variance"}),
        notes=plain.notes.fill_null(notes_where(count, reasons)),
    )
    without = plain.climb(plain.likelihood, plain.start, plain.free, problem.notes.is_null().to_numpy())
    floor, found = np.where(without.reached, without.loglik, np.nan), estimate(problem)
    least = floor - 1e-6 - 1e-7 * data.subjects
    if (local := found.solved & (found.maximum.loglik < least)).any():
        problem.start[local, -1] = 100 * NO_VARIANCE
        found = estimate(problem)
        floor[found.maximum.loglik < least] = np.nan

    theta, studies = found.maximum.theta, np.flatnonzero(found.solved)
    sigma = np.where(found.solved, np.abs(theta[:, -1]), np.nan)
    sigma[sigma < NO_VARIANCE] = 0.0
    statistic = np.where(sigma > 0, np.maximum(2 * (found.maximum.loglik - floor), 0.0), sigma)
    posterior = likelihood.posterior(theta[studies], studies)
    between = Between.of(data, plain.standard.z, np.nan_to_num(sigma**2))
    root, critical = np.sqrt(np.nan_to_num(statistic, nan=np.inf)), critical_value(confidence)
    low, high = (sigma_limit(found, sigma, root, critical, upper) for upper in (False, True))
    # Maximum likelihood takes no account of what is fitted to the clusters' means, and so is too low.
    high = np.sqrt(high**2 + (high**2 + between.noise) * between.fitted / between.spare)
    return FrailtyEstimates.of(
        found,
        members=likelihood.members,
        likelihood=likelihood,
        sigma=sigma,
        limits=(low, high),
        statistic=statistic,
        posterior=posterior,
        small=between.small_sample(size + 1),
        confidence=confidence,
    )
