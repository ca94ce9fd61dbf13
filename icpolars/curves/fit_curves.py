"""Fit the NPMLE of every group in an interval map."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.core.threads import run_tasks
from icpolars.curves.breaks import Breaks, find_breaks
from icpolars.intervals.map import IntervalMap
from icpolars.kernels.curves.truncated import fit_truncated
from icpolars.kernels.npmle.em_icm import (
    EM,
    EMICM,
    ICM,
    INTRA_SIMPLEX,
    PROJECTED_GRADIENT,
    VERTEX_EXCHANGE,
    fit_by_em_icm,
)
from icpolars.kernels.npmle.solver import fit_by_newton, log_likelihoods, survival_after
from icpolars.kernels.types import Bools, Floats, Longs

Algorithm = Literal[
    "auto",
    "em",
    "icm",
    "emicm",
    "support_reduction",
    "vertex_exchange",
    "intra_simplex",
    "projected_gradient",
]
TOL = 1e-9

# For each algorithm: its kernel, that kernel's variant, and the default `max_iter`.
_SOLVERS = {
    "auto": (fit_by_newton, False, 1_000),
    "support_reduction": (fit_by_newton, True, 100_000),
    "em": (fit_by_em_icm, EM, 1_000_000),
    "icm": (fit_by_em_icm, ICM, 1_000_000),
    "emicm": (fit_by_em_icm, EMICM, 100_000),
    "vertex_exchange": (fit_by_em_icm, VERTEX_EXCHANGE, 1_000_000),
    "intra_simplex": (fit_by_em_icm, INTRA_SIMPLEX, 100_000),
    "projected_gradient": (fit_by_em_icm, PROJECTED_GRADIENT, 1_000_000),
}


@dataclass(frozen=True)
class Curves:
    """The NPMLE of each group.

    Attributes:
        mapped: The data.
        mass: The mass on each Turnbull interval of `mapped`.
        iterations: For each group, the iterations taken.
        kkt_error: For each group, the largest `d_j / n - 1` over its Turnbull intervals. Under truncation,
            the largest relative breach of the Kuhn-Tucker conditions in the hazards.
        converged: For each group, whether that is within the tolerance.
    """

    mapped: IntervalMap
    mass: Floats
    iterations: Longs
    kkt_error: Floats
    converged: Bools

    @cached_property
    def survival(self) -> Floats:
        """Survival just after each Turnbull interval."""
        return survival_after(self.mapped.offsets, self.mass)

    @cached_property
    def loglik(self) -> Floats:
        """For each group. NaN where some window has no mass, so that the maximum is not attained."""
        mapped = self.mapped
        loglik = log_likelihoods(mapped.spans.arrays, mapped.offsets, self.mass)
        if mapped.windows is not None:
            with np.errstate(invalid="ignore"):
                loglik -= log_likelihoods(mapped.windows.arrays, mapped.offsets, self.mass)
        return loglik

    @cached_property
    def breaks(self) -> Breaks:
        """The part of each curve that is an estimate. None of it is without convergence."""
        return find_breaks(self.mapped, self.mass, self.converged)

    @cached_property
    def notes(self) -> pl.Series:
        """For each group, why it has no curve or only part of one, or null."""
        unconverged = (
            "The NPMLE did not converge, so there is no curve. `summary` shows how near it came; "
            "it and `npmle` alone take a higher `max_iter` or `tol`, or another `algorithm`."
        )
        notes = notes_where(len(self.converged), {unconverged: ~self.converged})
        return notes if self.mapped.windows is None else self.breaks.notes.fill_null(notes)


def fit_curves(
    mapped: IntervalMap,
    algorithm: Algorithm = "auto",
    tol: float = TOL,
    max_iter: int | None = None,
    start: Floats | None = None,
) -> Curves:
    """Fit all groups, over the threads. `start` has a mass for each Turnbull interval."""
    solver, variant, default_max_iter = _SOLVERS[algorithm]
    groups = len(mapped.groups)
    mass = np.zeros(mapped.offsets[-1]) if start is None else np.array(start, np.float64)
    iterations, errors = np.zeros(groups, np.int64), np.zeros(groups)
    if mapped.windows is not None:
        if algorithm != "auto":
            raise InputError(f"algorithm={algorithm!r} is not valid with `entry` or `horizon`: leave it out.")
        data = (mapped.spans.arrays, mapped.windows.arrays, mapped.offsets)
        settings = (float(tol), int(max_iter or default_max_iter))
        costs = np.diff(mapped.spans.offsets) * 20
        run_tasks(fit_truncated, costs, *data, *settings, mass, iterations, errors, label="Fitting curves")
        return Curves(mapped, mass, iterations, errors, errors <= tol)
    run_tasks(
        solver,
        np.diff(mapped.spans.offsets) * (4 if algorithm == "auto" else 1_000),
        mapped.spans.arrays,
        mapped.offsets,
        float(tol),
        int(max_iter or default_max_iter),
        variant,
        mass,
        iterations,
        errors,
        label="Fitting curves",
    )
    return Curves(mapped, mass, iterations, errors, errors <= tol)
