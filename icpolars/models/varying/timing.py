"""Limits that allow for not knowing when, between two ends, the baseline's jump falls.

The fit reads covariates at the later end. Reading them halfway between the two misdates a change by half as
much, so twice the move in the estimate is its likely bias. Where that matters, the limits take it in.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.types import Floats
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.tables import at_terms, chi_square_tail, diagonal, note_terms
from icpolars.models.varying.grid import count_through, halfway
from icpolars.models.varying.likelihoods import FreeBaseline
from icpolars.models.varying.products import Products

_SLIGHT, _GREAT = 0.3, 2.0  # In standard errors. A slight shift costs one point of coverage.
_DEPENDS = (
    "The estimate of {} depends on when, between visits, the events are taken to fall, and is likely to be "
    "biased. Its limits allow for that. Use `piecewise`, which spreads the events over each interval."
)
_WIDENED = "Limits and p-values allow for covariates or effects that change between one visit and the next."


@dataclass(frozen=True)
class Timing:
    """`shift` has for each study and term the move that would undo that bias, in standard errors."""

    estimates: Estimates
    shift: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, estimates: Estimates, baseline: FreeBaseline, products: Products) -> Timing:
        theta, wanted = estimates.maximum.theta, estimates.converged
        if baseline.ties is not None or not (products.timed.any() or _changes_between_points(baseline)):
            return cls(estimates, np.zeros(theta.shape))
        problem, _ = replace(baseline, midway=True).pose(products.chosen, products.transform)
        other = problem.climb(problem.likelihood, theta, problem.free & estimates.known, wanted)
        shift = 2 * (other.theta - theta) / np.sqrt(diagonal(estimates.covariance))
        return cls(
            estimates, np.where(other.reached[:, None] & ~other.flat & (np.abs(shift) > _SLIGHT), shift, 0.0)
        )

    @property
    def notes(self) -> pl.Series:
        return note_terms(self.estimates.problem.data.design.terms, np.abs(self.shift) > _GREAT, _DEPENDS)

    @property
    def remarks(self) -> tuple[str, ...]:
        return (_WIDENED,) if self.shift.any() else ()

    @np.errstate(all="ignore")
    def widen(self, coefficients: pl.DataFrame) -> pl.DataFrame:
        """One limit moves out by the shift, and the p-value is that of the estimate nearer to 0."""
        if not self.shift.any():
            return coefficients
        estimates, shift = self.estimates, self.shift
        terms, small = estimates.problem.data.design.terms, estimates.small_sample
        z = estimates.maximum.theta / np.sqrt(diagonal(estimates.covariance))
        nearer = np.maximum(np.sign(z) * (z + shift), 0.0) ** 2
        tail = chi_square_tail(nearer, np.ones(z.shape)) if small is None else small.tail(nearer, 1, small.df)
        own = pl.Series(at_terms(terms, shift))
        moved, other = own * pl.col("std_error"), pl.Series(at_terms(terms, tail), nan_to_null=True)
        return coefficients.with_columns(
            conf_low=pl.col("conf_low") + moved.clip(upper_bound=0.0).fill_null(0.0),
            conf_high=pl.col("conf_high") + moved.clip(lower_bound=0.0).fill_null(0.0),
            p_value=pl.when(own != 0).then(pl.max_horizontal("p_value", other)).otherwise("p_value"),
        )


def _changes_between_points(baseline: FreeBaseline) -> bool:
    """Whether any covariate is another at a point than halfway to it."""
    grid, paths = baseline.grid, baseline.cohort.paths
    differs = np.zeros(len(paths.x) - 1, np.bool_)
    for column in paths.x.T:
        differs |= column[1:] != column[:-1]
    rows = np.flatnonzero(differs & (np.diff(paths.subject) == 0))
    stratum, time = grid.data.strata.of_row[paths.subject[rows]], paths.stop[rows]
    early = count_through(grid.stratum, halfway(grid.stratum, grid.time), stratum, time, ROUNDING)
    return bool((early != grid.passed(stratum, time)).any())
