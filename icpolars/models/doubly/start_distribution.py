"""The distribution of the start, which stays fixed through the stochastic EM."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen, offsets_from
from icpolars.core.groups import Groups
from icpolars.core.notes import notes_where
from icpolars.core.rows import Rows
from icpolars.curves.fit_curves import fit_curves
from icpolars.intervals.check import Intervals
from icpolars.intervals.map import map_intervals
from icpolars.kernels.intervals.ends import RIGHT_CLOSED
from icpolars.kernels.types import Floats, Ints
from icpolars.models.cox.profile import Profile
from icpolars.models.cox.profile_curves import ProfileCurves
from icpolars.models.cox.semiparametric import profile_problem
from icpolars.models.design.model_data import ModelData
from icpolars.models.doubly.data import DoublyData
from icpolars.models.doubly.weibull_start import WeibullStart
from icpolars.models.fitting.estimate import estimate
from icpolars.models.fitting.standardise import standardise

_KNOTS, _PARTS = 24, 8


@dataclass(frozen=True)
class Starts:
    """Each study's distribution of the start.

    Attributes:
        cells: A row for each interval with mass: its ends, and the survival before and after it.
        study: The study of each, in order.
        power: For each subject, the power of that survival which is the subject's own.
        notes: For each study, why it has no distribution, or null.
        model: The Weibull model that these come from, if they do.
    """

    cells: Floats
    study: Ints
    power: Floats
    notes: pl.Series
    model: WeibullStart | None = None


def cells_of(study: Ints, lower: Floats, upper: Floats, survival: Floats) -> Floats:
    before = np.where(np.diff(study, prepend=-1) > 0, 1.0, np.roll(survival, 1))
    return np.column_stack([lower, upper, before, survival])


def no_starts(doubly: DoublyData) -> Starts:
    """For a method that takes every start as known."""
    notes = notes_where(len(doubly.durations.studies), {})
    return Starts(np.empty((0, 4)), np.empty(0, np.int32), np.ones(len(doubly.ends)), notes)


def fit_starts(doubly: DoublyData) -> Starts:
    return _by_npmle(doubly) if doubly.starts is None else _by_cox(doubly, doubly.starts)


@np.errstate(all="ignore")
def weibull_starts(model: WeibullStart, doubly: DoublyData) -> Starts:
    """The model on a fine grid. A study that lacks it is uniform."""
    study, count = doubly.durations.studies.of_row, len(model.used)
    times = doubly.ends[doubly.row, :2].ravel()
    knots = pl.DataFrame({"study": np.repeat(study, 2), "time": np.where(times < np.inf, times, 0)})
    knots = knots.unique().sort("study", "time")
    offsets = offsets_from(np.bincount(knots["study"].to_numpy(), minlength=count))
    # Quantiles of the windows' ends, so that the cells are narrow beside most windows.
    chosen = offsets[:-1, None] + (np.diff(offsets)[:, None] - 1) * np.arange(_KNOTS + 1) // _KNOTS
    edges = knots["time"].to_numpy()[chosen]
    grid = np.linspace(edges[:, :-1], edges[:, 1:], _PARTS + 1, axis=2)
    kept = grid[..., 1:] > grid[..., :-1]
    own, lower, upper = np.nonzero(kept)[0].astype(np.int32), grid[..., :-1][kept], grid[..., 1:][kept]
    level = (edges[own, -1] - upper) / (edges[own, -1] - edges[own, 0])
    survival = np.where(model.used[own], model.survival(own, upper), level)
    power = np.ones(len(doubly.ends))
    power[doubly.row] = np.exp(model.log_risk(study, model.x))
    return Starts(cells_of(own, lower, upper, survival), own, power, model.notes, model)


def _by_cox(doubly: DoublyData, data: ModelData) -> Starts:
    z = standardise(data, within_strata=False).z  # So that the baseline is that of a central subject.
    estimates = estimate(profile_problem(replace(data, x=z), is_odds=False))
    profile = estimates.problem.likelihood
    assert isinstance(profile, Profile)
    baseline = ProfileCurves(estimates, profile, odds=False).baseline()
    kept = doubly.start_row >= 0
    rows, own_study = doubly.start_row[kept], data.studies.of_row[kept]
    study_of_own = np.full(len(data.studies), -1, np.int32)
    own_of_study = np.zeros(len(doubly.notes), np.int64)
    study_of_own[own_study], own_of_study[doubly.study[rows]] = doubly.study[rows], own_study

    beta, power = np.nan_to_num(estimates.in_own_units()[0]), np.ones(len(doubly.ends))
    power[rows] = np.exp((z[kept] * np.where(estimates.converged[:, None], beta, 0.0)[own_study]).sum(axis=1))
    study = study_of_own[baseline["study"].to_numpy()]
    lower, upper, survival = (
        baseline[name].to_numpy()[study >= 0] for name in ("lower", "upper", "survival")
    )
    notes = ("In `start_formula`: " + estimates.notes).set(pl.Series(estimates.converged), None)
    return Starts(
        cells_of(study[study >= 0], lower, upper, survival), study[study >= 0], power, notes[own_of_study]
    )


def _by_npmle(doubly: DoublyData) -> Starts:
    ends, keys = doubly.ends, doubly.durations.studies.keys
    rows = Rows(len(ends), doubly.weight, None, None)
    intervals = Intervals(rows, frozen(ends[:, 0]), frozen(ends[:, 1]), RIGHT_CLOSED)
    mapped = map_intervals(intervals, Groups(keys, doubly.study))
    curves = fit_curves(mapped)
    held = curves.mass > 0
    lower, upper = (mapped.turnbull[end].to_numpy()[held] for end in ("lower", "upper"))
    cells = cells_of(mapped.group[held], lower, upper, curves.survival[held])
    failed = {"The NPMLE of the start did not converge.": ~curves.converged}
    return Starts(cells, mapped.group[held], np.ones(len(ends)), notes_where(len(curves.converged), failed))
