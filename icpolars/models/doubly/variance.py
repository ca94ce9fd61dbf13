"""The covariance of `doubly_cox`'s coefficients. Arrays have a matrix for each study."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from icpolars.core.notes import notes_where
from icpolars.kernels.types import Bools, Floats
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.newton import invert
from icpolars.models.fitting.tables import note_terms

_SINGULAR = (
    "The information from Louis's formula is not positive for {}, so the data do not determine it. "
    "Merge levels, or leave the term out."
)
_NOT_POSITIVE = (
    "The information from Louis's formula is not positive, so there are no standard errors. "
    "Use fewer `pieces`, or se='bootstrap'."
)


def inverse_of(matrices: Floats, free: Bools) -> Floats:
    """The inverse over the `free` parameters, which are on comparable scales, and zero elsewhere."""
    return invert(np.where(np.isfinite(matrices), matrices, 0.0), free, np.ones(free.shape))[0]


def with_covariance(estimates: Estimates, covariance: Floats) -> Estimates:
    """Give the coefficients this covariance, and keep the baseline's given them."""
    width, old = covariance.shape[1], estimates.covariance
    kept = estimates.problem.standard.kept
    slope = old[:, :, :width] @ inverse_of(old[:, :width, :width], kept)
    new = old + slope @ (covariance - old[:, :width, :width]) @ slope.transpose(0, 2, 1)
    new[:, :width, :width] = covariance
    return replace(estimates, covariance=new)


def refuse_singular(first: Estimates) -> Estimates:
    """Leave no answer for a study whose information is singular in a coefficient."""
    problem, flat = first.problem, first.maximum.flat & first.maximum.reached[:, None]
    notes = problem.notes.fill_null(note_terms(problem.data.design.terms, flat, _SINGULAR))
    maximum = replace(first.maximum, flat=flat)
    return replace(first, problem=replace(problem, notes=notes), maximum=maximum)


def check_information(estimates: Estimates) -> tuple[Estimates, pl.Series]:
    """Blank the covariance of each study in which it is not positive definite, and say so."""
    free = estimates.problem.free & estimates.solved[:, None]
    finite = np.isfinite(estimates.covariance).all(axis=(1, 2))
    sound = np.asarray(finite & ~estimates.maximum.flat.any(axis=1))
    sound &= invert(np.nan_to_num(estimates.covariance), free & sound[:, None], np.ones(free.shape))[1]
    covariance = np.where(sound[:, None, None], estimates.covariance, np.nan)
    notes = notes_where(len(sound), {_NOT_POSITIVE: estimates.solved & ~sound})
    return replace(estimates, covariance=covariance), notes
