"""Proportional hazards with a piecewise-constant baseline."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import model
from icpolars.core.arguments import Column, Columns, Count, Formula, Fraction, IntervalOptions, Numbers
from icpolars.core.arrays import frozen, offsets_from
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.curves.estimate import beyond
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.models.piecewise import piecewise_chunks
from icpolars.kernels.types import Floats, Ints, Longs
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.estimate import Problem
from icpolars.models.fitting.likelihood import Chunked, check_size
from icpolars.models.fitting.standardise import standardise
from icpolars.models.fitting.tables import FIT_TABLES, LIMITS
from icpolars.models.fitting.term_tests import departures
from icpolars.models.frailty.fit import FrailtyFit
from icpolars.models.frailty.options import FRAILTY_TABLES, Frailty, Selected, check_frailty
from icpolars.models.piecewise.changing import fit_rates
from icpolars.models.piecewise.frailty import ConditionalPieces, piecewise_frailty
from icpolars.models.piecewise.piecewise_curves import PiecewiseCurves
from icpolars.models.results.fit import Fit
from icpolars.models.results.over_time import LOG, Transform
from icpolars.models.varying.options import Changes, Names
from icpolars.models.varying.rates import PiecewiseBaseline
from icpolars.models.varying.read import read_cohort
from icpolars.models.varying.varying_fit import fit_with

_MOST_DEFAULT_PIECES = 10
_PIECES = dict.fromkeys(("lower", "upper", "hazard", "std_error"), pl.Float64)
_UNDETERMINED = (
    "The data do not determine the hazard in the pieces that are null in `baseline`: use fewer `breaks`."
)
_EMPTY_PIECE = (
    "The hazard is estimated as 0 in a whole piece, and these limits take that as known, so they can be too "
    "narrow. Use fewer `pieces`."
)


@model({**FIT_TABLES, "baseline": {"stratum": pl.String, **_PIECES, **LIMITS}}, FRAILTY_TABLES)
def piecewise(
    frame: pl.DataFrame,
    formula: Formula = "1",
    *,
    breaks: Numbers | None = None,
    pieces: Count | None = None,
    strata: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    cluster: Columns | None = None,
    frailty: Frailty | None = None,
    selected: Selected | None = None,
    weights: Column | None = None,
    subject: Columns | None = None,
    start: Column | None = None,
    stop: Column | None = None,
    time_varying: Names | None = None,
    time_transform: Transform | None = LOG,
    confidence: Fraction = 0.95,
    **options: Unpack[IntervalOptions],
) -> Fit:
    """Proportional hazards with a baseline that is constant between breaks (Farrington; Carstensen, 1996).

    A positive coefficient means earlier events, and its exponential is a hazard ratio.

    Args:
        formula: A right-hand side such as `"arm * age"`, or a list of columns.
        breaks: The times at which the hazard may change, in increasing order. The first piece starts at
            0 and the last has no end. By default they are quantiles of each stratum's right ends.
        pieces: In place of `breaks`: how many pieces to make from those quantiles, ties allowing. By default
            the cube root of the stratum's events, up to 10. With 1, this is the exponential model.
        strata: Blocks with a baseline of their own.
        cluster: Columns that mark dependent rows, for robust standard errors.
        subject: For covariates that change: the columns that say whose each row is. Each of a subject's rows
            repeats its `left` and `right`. `carry_forward` makes such rows from measurements.
        start: With `subject`: a row's covariates hold after this time,
        stop: and up to this one, or for ever if it is null. The rows must cover the subject's follow-up.
        time_varying: Terms of the formula whose effects change: each also gets a product with time.
        time_transform: For `time_varying`: the product is with `"log"` time, or with `"linear"` time itself.

    Returns:
        A `Fit`. Its `baseline` has each piece's `lower`, `upper` and `hazard`, with limits, for a subject
        whose terms are all 0. A hazard of 0 lies on the boundary, and has no limits.

    Example:
        >>> fit = ic.datasets.load("bcos").ic.piecewise("treatment", breaks=[12, 24])
        >>> fit.baseline["upper"].to_list()
        [12.0, 24.0, inf]
    """
    if breaks is not None and pieces is not None:
        raise InputError("Give `breaks` or `pieces`, not both.")
    sharing = check_frailty(frailty, selected, cluster, entry, weights=weights is not None)
    changes = Changes(subject, start, stop, time_varying, time_transform or LOG, frailty)
    cohort = read_cohort(
        frame,
        formula,
        options,
        changes,
        over=over,
        strata=strata,
        entry=entry,
        cluster=cluster,
        weights=weights,
        positive=True,
    )
    data = cohort.data
    edges = _edges_from_data(data, pieces) if breaks is None else _given_edges(breaks, len(data.strata))
    approximate = breaks is None and pieces is None
    if sharing:
        problem, slots = piecewise_problem(data, edges)
        shared = piecewise_frailty(problem, slots, edges, sharing, confidence)
        curves: PiecewiseCurves = ConditionalPieces(shared, slots, edges, approximate=approximate)
    else:
        baseline = PiecewiseBaseline(cohort, edges, piecewise_problem)
        curves, over_time = fit_rates(baseline, changes, approximate=approximate)
    estimates, problem = curves.estimates, curves.estimates.problem
    undetermined = np.logical_or.reduceat(curves.undetermined.any(axis=1), data.first_stratum[:-1])
    notes = notes_where(len(undetermined), {_UNDETERMINED: undetermined & estimates.converged})
    tables = {
        **estimates.tables(confidence),
        "summary": estimates.summary(notes, data.thin_strata, estimates.problem.data.lone_strata),
        "baseline": curves.baseline(confidence),
    }
    cautions = notes_where(len(edges), {_EMPTY_PIECE: curves.has_empty_piece}) if curves.approximate else None
    if isinstance(curves, ConditionalPieces):
        title = "Proportional hazards model with a piecewise-constant baseline and"
        return FrailtyFit(curves, tables, title=title, family="piecewise", cautions=cautions)
    return fit_with(
        changes,
        problem.data,
        tables,
        title="Proportional hazards model with a piecewise-constant baseline",
        effect="hazard ratio",
        confidence=confidence,
        predictor=curves,
        tests=(problem.standard.kept, departures(estimates)),
        family=("piecewise",),
        over_time=over_time,
        remarks=("A positive coefficient means earlier events.",),
        cautions=cautions,
    )


def piecewise_problem(data: ModelData, edges: Floats) -> tuple[Problem, Longs]:
    """The problem, and each stratum's slots. A study has beta, then the log rates of each stratum in turn."""
    width, study, times = data.design.width, data.study_of_stratum, data.intervals
    real = edges[:, :-1] < np.inf
    before = offsets_from(real.sum(axis=1))
    first = width + before[:-1] - before[data.first_stratum[study]]
    at_rate = first[:, None] + np.where(real, np.arange(real.shape[1]), 0)
    size = int(at_rate.max()) + 1
    check_size(len(data.studies), size)
    slots = np.column_stack([np.tile(np.arange(width), (len(study), 1)), at_rate])

    standard = standardise(data, within_strata=True)
    start = np.zeros((len(data.studies), size))
    free = np.zeros(start.shape, np.bool_)
    free[:, :width], free[study[:, None], at_rate] = standard.kept, True
    start[:, width:] = _crude_log_rate(data)[:, None]
    entry = frozen(np.empty(0)) if times.entry is None else times.entry
    ends = (_onto_edges(end, data.strata.of_row, edges) for end in (times.left, times.right, entry))
    arguments = standard.z, data.weight, *ends, edges
    likelihood = Chunked(data, slots, piecewise_chunks, arguments)
    notes, vital = data.notes.fill_null(data.unbounded_from(0.0)), data.design.terms.clear()
    return Problem(data, standard, likelihood, start, free, np.ones(start.shape), vital, notes), slots


def _onto_edges(time: Floats, stratum: Ints, edges: Floats) -> Floats:
    """The times, with those that miss an edge of their stratum only by rounding put on it."""
    known = np.append(np.unique(edges), np.inf)
    place = np.searchsorted(known, time * (1 - ROUNDING))
    other = known[place + (known[place] == time)]
    rows = np.flatnonzero((other != time) & (time > 0) & ~beyond(other, time))
    if not len(rows):
        return time
    time = time.copy()
    for column in edges.T:
        edge = column[stratum[rows]]
        near = ~beyond(edge, time[rows]) & ~beyond(time[rows], edge)
        time[rows[near]] = edge[near]
    return frozen(time)


@np.errstate(all="ignore")
def _crude_log_rate(data: ModelData) -> Floats:
    times = data.intervals
    left = np.maximum(times.left, 0.0)
    lived = np.where(times.right < np.inf, left / 2 + times.right / 2, left)
    lived -= 0.0 if times.entry is None else np.maximum(times.entry, 0.0)
    longest = np.maximum.reduceat(lived, data.offsets[:-1])
    log_rate = np.log(data.events / data.total(lived / longest[data.studies.of_row])) - np.log(longest)
    return np.where(np.isfinite(log_rate), log_rate, 0.0)


def _given_edges(breaks: Numbers, strata: int) -> Floats:
    inner = np.atleast_1d(np.asarray(breaks, np.float64))
    edges = np.concatenate([[0.0], inner[int(inner[0] == 0) :], [np.inf]])
    if not beyond(edges[1:], edges[:-1]).all():
        raise InputError(f"`breaks` must be times above 0 in increasing order, not {inner.tolist()}.")
    check_size(1, len(edges) - 1)
    return np.tile(edges, (strata, 1))


def _edges_from_data(data: ModelData, pieces: int | None) -> Floats:
    """Quantiles of the right ends, short of the last time that anyone is known to reach."""
    check_size(1, pieces or 1)
    times, stratum, count = data.intervals, pl.col("stratum"), pl.col("count")
    latest = np.maximum.reduceat(times.left, data.stratum_offsets[:-1])
    events = count.sum().over(stratum)
    wanted = events.cbrt().round().clip(1, _MOST_DEFAULT_PIECES) if pieces is None else pl.lit(pieces)
    after = count.cum_sum().over(stratum)
    crosses = (after * wanted / events).floor() > ((after - count) * wanted / events).floor()
    time = pl.col("time")
    distinct = time.diff().fill_null(0) > ROUNDING * time.abs()
    inner = (
        pl.DataFrame({"stratum": data.strata.of_row, "time": times.right, "count": data.count})
        .filter(pl.col("time").is_finite())
        .group_by(stratum, "time")
        .agg(count.sum())
        .sort(stratum, "time")
        .group_by(stratum, distinct.cum_sum().alias("run"), maintain_order=True)
        .agg(time.first(), count.sum())
        .filter(crosses & (after < events))
    )
    inner = inner.filter(beyond(latest[inner["stratum"].to_numpy()], inner["time"].to_numpy()))
    place = inner.select(pl.int_range(pl.len()).over(stratum) + 1).to_series().to_numpy()
    edges = np.full((len(data.strata), int(place.max(initial=0)) + 2), np.inf)
    edges[:, 0], edges[inner["stratum"].to_numpy(), place] = 0.0, inner["time"].to_numpy()
    return edges
