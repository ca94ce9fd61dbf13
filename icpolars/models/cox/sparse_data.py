"""Notes for data that are too sparse for a baseline of any shape."""

from __future__ import annotations

import numpy as np
import polars as pl

from icpolars.core.arrays import part_of_each
from icpolars.core.notes import notes_where
from icpolars.kernels.types import Bools, Floats
from icpolars.models.cox.profile import Profile
from icpolars.models.fitting.estimate import Estimates
from icpolars.models.fitting.tables import diagonal

_DIES_OUT = "The baseline survival falls to 0 before the later subjects enter, for too few are at risk. "
_THIN = (
    "So few are at risk early that one event moves the whole curve by more than its standard error. "
    "Predicted survival is then often too low. "
)
_COX_STANDS = "The coefficients stand; for a curve, raise `entry` to a time when more are at risk."
_ODDS_LOST = "Those subjects then say nothing of an odds ratio: raise `entry`, or use `cox`."
_ODDS_SHAKY = (
    "An odds ratio rests on that curve: raise `entry` to a time when more are at risk, or use `cox`."
)
_SPARSE = (
    "The strata's baselines have many parameters for each event, which biases the coefficients away from 0. "
    "Merge strata, put them in the formula instead, or use `piecewise`."
)
# The bias as a share of a coefficient, fitted to simulations: see docs/methods/regression.md.
_PER_PARAMETER, _PER_STRATUM = 2.3, 1.3
_TELLING_Z = 3.0  # A smaller z counts as this, since the same bias makes a test reject too often.


def early_risk_notes(profile: Profile, odds: bool) -> pl.Series:
    """For each stratum, a note if late entry leaves few at risk early."""
    reasons = {
        _DIES_OUT + (_ODDS_LOST if odds else _COX_STANDS): profile.dies_out(),
        _THIN + (_ODDS_SHAKY if odds else _COX_STANDS): _thin_early(profile),
    }
    return notes_where(len(profile.data.strata), reasons)


def _thin_early(profile: Profile) -> Bools:
    """For each stratum of n, whether under root n are known to outlive a point before the risk set fills."""
    points, spans, (first, _, starts, weight, entry, _), _ = profile.layout
    data, mapped = profile.data, profile.mapped
    if not len(entry):
        return np.zeros(len(data.strata), np.bool_)
    base, size = points[part_of_each(starts[spans])], points[-1]
    leaving = base + np.repeat(first, np.diff(starts))
    at_risk = np.cumsum(np.bincount(base + entry, weight, size) - np.bincount(leaving, weight, size))
    subjects = np.add.reduceat(data.weight, data.stratum_offsets[:-1])
    table = pl.DataFrame(
        {"stratum": mapped.group, "at_risk": at_risk, "few": np.sqrt(subjects)[mapped.group]}
    )
    own = pl.col("at_risk")
    thin = table.select(((own < pl.col("few")) & (2 * own.cum_max() < own.max())).over("stratum"))
    return np.logical_or.reduceat(thin.to_series().to_numpy(), mapped.offsets[:-1])


@np.errstate(all="ignore")
def sparse_strata_notes(estimates: Estimates, profile: Profile) -> pl.Series:
    """For each study with several strata, a note if their baselines bias a coefficient by half its error."""
    data = profile.data
    strata, biased = np.diff(data.first_stratum), np.zeros(len(data.studies), np.bool_)
    if (strata > 1).any():
        z = np.where(
            estimates.known, np.abs(estimates.maximum.theta) / np.sqrt(diagonal(estimates.covariance)), 0.0
        )
        share = _PER_PARAMETER * _coarse_parameters_per_event(profile) + _PER_STRATUM * strata / data.events
        biased = (
            (strata > 1) & estimates.known.any(axis=1) & (share * z.max(axis=1, initial=_TELLING_Z) > 0.5)
        )
    return data.thin_strata.fill_null(notes_where(len(strata), {_SPARSE: biased}))


@np.errstate(all="ignore")
def weighted_overfit(profile: Profile) -> Floats | float:
    """With sampling weights: how far the sandwich falls short, as the baseline follows the heaviest subjects.

    The share is that by which the baseline's parameters stretch a coefficient, had the study only as many
    subjects as its weights leave in effect.
    """
    data = profile.data
    if data.sampling is None:
        return 1.0
    loss = data.total(data.sampling) / data.subjects
    return np.square(1 + np.nan_to_num(_PER_PARAMETER * _coarse_parameters_per_event(profile) * loss))


def _coarse_parameters_per_event(profile: Profile) -> Floats:
    """For each study, its baselines' parameters for each event, times how coarsely the events are seen.

    An event's coarseness is the square of the probability of its interval, so an exact time has next to none.
    """
    points, spans, (first, last, starts, weight, _, _), _ = profile.layout
    data, jump, level = profile.data, profile.state[2], profile.state[3]
    base = points[part_of_each(spans)]
    before, after = np.where(first > 0, level[base + first - 1], 0.0), level[base + last]
    study = data.study_of_stratum[profile.mapped.group]
    event = np.add.reduceat(weight * (data.intervals.right < np.inf)[profile.order], starts[:-1])
    coarse = np.bincount(study[base], event * (np.exp(-before) - np.exp(-after)) ** 2, len(data.studies))
    return (
        np.bincount(study, (jump > 0) & (level < np.inf))
        * coarse
        / (data.events * data.total(data.intervals.right < np.inf))
    )
