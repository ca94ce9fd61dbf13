"""Fit the illness-death model with Weibull, piecewise-constant or spline hazards."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from icpolars.core.arrays import offsets_from
from icpolars.core.notes import notes_where
from icpolars.kernels.illness_death.rows import Histories
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.fitting.estimate import Estimates, Problem, estimate
from icpolars.models.fitting.likelihood import Chunked, check_size
from icpolars.models.fitting.newton import invert
from icpolars.models.fitting.tables import join_notes, ratio_table, with_nulls
from icpolars.models.fitting.term_tests import departures
from icpolars.multistate.illness_death.baselines import Baseline, Weibull
from icpolars.multistate.illness_death.fit import IllnessDeathFit
from icpolars.multistate.illness_death.histories import HistoryData
from icpolars.multistate.illness_death.shape_test import MISFIT, misfits
from icpolars.multistate.illness_death.smoothing import Penalised, penalise
from icpolars.multistate.illness_death.states import ParametricStates
from icpolars.multistate.illness_death.transitions import TRANSITIONS, standardise_blocks, with_transitions

_NEVER = -800.0  # The logarithm of a hazard of 0.
_NO_EVENTS = (
    "No progression was seen, so the data say nothing of it: the fit is of death alone, which is "
    "progression-free survival only if nobody progressed unseen.",
    "Nobody died without a progression having been seen, so the hazard of 'death' is 0 and has no terms.",
    "No death can have followed a progression, so the hazard of 'death_after' is 0 and has no terms.",
)
_VANISHED = "The hazard of {!r} is estimated as 0: the deaths are explained best without it."
_HELD = "The data do not determine the shape of the hazard of {!r}, so it is taken to be constant."
_UNDETERMINED = "The data do not determine what is null in `baseline` for {!r}."


def fit_parametric(
    data: HistoryData, baseline: Baseline, smoothing: float | None, confidence: float, times: Floats | None
) -> IllnessDeathFit:
    happens = _happens(data)
    problem, places = pose(data, baseline, happens)
    if baseline.name == "spline":
        problem = penalise(problem, places, baseline.sizes, smoothing)
    estimates, held = estimate(problem), np.zeros(happens.shape, np.bool_)
    misfit = notes_where(len(data.studies), {})
    if isinstance(baseline, Weibull):
        estimates, held = _hold_shapes(estimates, places[:, :, 1])
        misfit = notes_where(len(misfit), {MISFIT: misfits(estimates, data, baseline)})
    states = ParametricStates(estimates, data, baseline, places)
    hazards, vanished, undetermined = states.baseline_table(confidence)
    anywhere, solved = data.in_any_stratum(happens), estimates.solved[:, None]
    anywhere[:, 2] |= ~anywhere[:, 0]  # The note on progression speaks for both.
    vanished = ~data.in_any_stratum(happens & ~vanished) & data.in_any_stratum(happens)
    notes = [
        notes_where(
            len(solved),
            {
                _NO_EVENTS[number]: (solved & ~anywhere)[:, number],
                _VANISHED.format(name): (solved & vanished)[:, number],
                _HELD.format(name): (solved & data.in_any_stratum(held))[:, number],
                _UNDETERMINED.format(name): (solved & data.in_any_stratum(undetermined))[:, number],
            },
        )
        for number, name in enumerate(TRANSITIONS)
    ]
    tables = estimates.tables(confidence)
    tables |= {
        "coefficients": with_transitions(tables["coefficients"], "study"),
        "ratios": with_transitions(ratio_table(tables["coefficients"], "hazard ratio"), "study"),
        "summary": _summary(estimates, data, problem.free.sum(axis=1), join_notes(*notes, misfit)),
        "baseline": hazards,
    }
    remarks = ["A positive coefficient means a higher hazard of that transition."]
    if isinstance(problem.likelihood, Penalised):
        remarks.append("The log-likelihood is penalised. AIC and BIC count the effective parameters.")
    return IllnessDeathFit(
        data,
        tables,
        title=f"Illness-death model with {baseline.name} hazards",
        confidence=confidence,
        predictor=states,
        tests=(problem.standard.kept, departures(estimates)),
        family=(f"{baseline.name} illness-death",),
        remarks=tuple(remarks),
        cautions=misfit[data.study_of_stratum],
        times=times,
    )


def _happens(data: HistoryData) -> Bools:
    """By stratum and transition, whether anyone may have made it. If not, its hazard's maximum is 0."""
    kinds = data.seen, data.dead & ~data.seen, data.dead & (data.seen | data.unknown)
    happens = np.column_stack([data.by_stratum(rows) > 0 for rows in kinds])
    happens[:, 2] &= happens[:, 0]
    return happens


def pose(data: HistoryData, baseline: Baseline, happens: Bools) -> tuple[Problem, Longs]:
    """The problem, and by stratum, transition and parameter, its place among the study's.

    A study has the coefficients, and then the three baselines of each stratum in turn.
    """
    design, study, sizes = data.design, data.study_of_stratum, baseline.sizes[:, None, None]
    before = offsets_from(3 * baseline.sizes)
    first = design.width + before[:-1] - before[data.first_stratum[study]]
    own = np.arange(sizes.max())
    places = first[:, None, None] + np.arange(3)[:, None] * sizes + np.where(own < sizes, own, 0)
    size = int(places.max()) + 1
    check_size(len(data.studies), size)
    slots = np.column_stack([np.tile(design.layout.column, (len(study), 1)), places.reshape(len(study), -1)])

    standard = standardise_blocks(data, design, data.in_any_stratum(happens))
    start = np.zeros((len(data.studies), size))
    free = np.zeros(start.shape, np.bool_)
    free[:, : design.width], free[study[:, None, None], places] = standard.kept, happens[:, :, None]
    start[study[:, None, None], places] = baseline.constant(np.where(happens, _crude_log_rates(data), _NEVER))
    rows = Histories(
        standard.z, data.weight, data.entry, data.left, data.intervals.right, data.exit, data.dead
    )
    kernel, arguments = baseline.kernel
    likelihood = Chunked(data, slots, kernel, (rows, design.layout, *arguments))
    problem = Problem(
        data, standard, likelihood, start, free, np.ones(start.shape), design.terms.clear(), data.notes
    )
    return problem, places


@np.errstate(all="ignore")
def _crude_log_rates(data: HistoryData) -> Floats:
    """As if each progression came midway through its interval, and none was hidden."""
    left_health = np.where(data.seen, data.left / 2 + data.intervals.right / 2, data.exit)
    well, ill = data.by_stratum(left_health - data.entry), data.by_stratum(data.exit - left_health)
    kinds = data.seen, data.dead & ~data.seen, data.dead & data.seen
    events = np.column_stack([data.by_stratum(rows) for rows in kinds]) + 0.5
    return np.log(events) - np.log(np.column_stack([well, well, ill + well / events.sum(axis=1)]))


def _hold_shapes(estimates: Estimates, shapes: Longs) -> tuple[Estimates, Bools]:
    """Fit again with a shape of 1 where the shape has no estimate, and say where that is.

    A few deaths can make the likelihood rise without end as their hazard becomes a spike. A climb that fails
    does not show which shape is to blame, so those of the deaths go first, and then all three.
    """
    problem, held = estimates.problem, np.zeros(shapes.shape, np.bool_)
    study = problem.data.study_of_stratum[:, None]
    for suspects in ([False, True, True], [True, True, True]):
        failed = problem.notes.is_null().to_numpy() & ~estimates.solved
        flat = estimates.maximum.flat[study, shapes]
        more = np.where(failed[study], suspects, flat) & problem.free[study, shapes] & ~held
        if more.any():
            held, free = held | more, problem.free.copy()
            free[study, shapes] &= ~held
            estimates = estimate(replace(problem, free=free))
    return estimates, held


def _summary(estimates: Estimates, data: HistoryData, parameters: Longs, notes: pl.Series) -> pl.DataFrame:
    """A shape that is held still counts among the `parameters`, so that `compare` has the right df."""
    problem, maximum = estimates.problem, estimates.maximum
    penalty, effective = np.zeros(len(parameters)), parameters.astype(np.float64)
    if isinstance(likelihood := problem.likelihood, Penalised):
        inverse, _ = invert(maximum.information, problem.free & estimates.solved[:, None], problem.unit)
        roughness, taken = likelihood.sizes_under(likelihood.matrices, maximum.theta, inverse)
        penalty = np.bincount(data.study_of_stratum, roughness.sum(axis=1)) / 2
        effective -= np.bincount(data.study_of_stratum, taken.sum(axis=1))
    unsolved = np.where(estimates.solved, 0.0, np.nan)
    deviance = unsolved - 2 * (maximum.loglik + penalty)
    own = {
        "aic": deviance + 2 * effective,
        "bic": deviance + np.log(data.subjects) * effective,
        "parameters": pl.Series(parameters + unsolved, nan_to_null=True).cast(pl.Int64),
        **data.counts,
        "penalty": penalty + unsolved,
    }
    return estimates.summary(notes, data.thin_strata, data.lone_strata).with_columns(with_nulls(own))
