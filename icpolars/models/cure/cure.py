"""Mixture cure models."""

from __future__ import annotations

from typing import Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import model
from icpolars.core.arguments import Column, Columns, Formula, Fraction, IntervalOptions
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.intervals.turnbull import BOUNDS
from icpolars.kernels.types import Floats
from icpolars.models.cure.cure_fit import CureFit
from icpolars.models.cure.curves import CureCurves, WeibullCure
from icpolars.models.cure.parts import TwoFormulas, of_incidence, with_parts
from icpolars.models.cure.plateau import shows_plateau
from icpolars.models.cure.problem import in_canonical_order, profile_problem, weibull_problem
from icpolars.models.cure.profile import CureProfile
from icpolars.models.cure.step_curves import StepCure
from icpolars.models.design.model_data import prepare
from icpolars.models.fitting.estimate import estimate
from icpolars.models.fitting.tables import (
    COEFFICIENTS,
    RATIOS,
    SUMMARY,
    coefficient_table,
    covariance_table,
    diagonal,
    ratio_table,
)
from icpolars.models.fitting.term_tests import Departure
from icpolars.models.results.predict import Subjects

_BASELINE = {
    "stratum": pl.String,
    **dict.fromkeys(("scale", "shape"), pl.Float64),
    **BOUNDS,
    **dict.fromkeys(("mass", "survival", "cumulative_hazard"), pl.Float64),
}
_TABLES = {
    "coefficients": {"part": pl.String, **COEFFICIENTS},
    "summary": {**SUMMARY, "cured": pl.Float64},
    "ratios": {"part": pl.String, **RATIOS},
    "covariance": {
        **dict.fromkeys(("part_1", "term_1", "part_2", "term_2"), pl.String),
        "covariance": pl.Float64,
    },
    "baseline": _BASELINE,
}
_FEW_PAST = 3  # Subjects censored after the last event.
_NO_PLATEAU = (
    "The data show no plateau: {}. The cured cannot then be told from those whose event comes late, so the "
    "cured share and the split of each effect between the parts are not to be trusted. Try `spline` or `cox`."
)
_STILL_FALLING = _NO_PLATEAU.format("events have not been seen to die away by the end of follow-up")
_NOBODY_PAST = _NO_PLATEAU.format(f"fewer than {_FEW_PAST} subjects are followed past the last event")
_NOBODY_CURED = _NO_PLATEAU.format("they are fitted as well with nobody cured")


@model(_TABLES)
def cure(
    frame: pl.DataFrame,
    formula: Formula = "1",
    *,
    incidence: Formula | None = None,
    baseline: Literal["weibull", "nonparametric"] = "weibull",
    strata: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    cluster: Columns | None = None,
    weights: Column | None = None,
    confidence: Fraction = 0.95,
    **options: Unpack[IntervalOptions],
) -> CureFit:
    """A mixture cure model, in which some never have the event (Farewell, 1982; Sy and Taylor, 2000).

    Incidence is a logistic model of being susceptible, and latency a proportional hazards model of the event
    among the susceptible. A positive coefficient means more events in the first, and earlier in the second.

    Args:
        formula: The terms of latency: a right-hand side such as `"arm * age"`, or a list of columns.
        incidence: The terms of incidence; by default those of `formula`.
        baseline: `"weibull"`, or `"nonparametric"`, which takes those censored after the last event as cured.
        strata: Blocks with a baseline of their own. To give them a cured share too, put them in `incidence`.
        cluster: Columns that mark dependent rows, for robust standard errors.

    Returns:
        A `Fit` with a method `cured` too. Its `coefficients` start with `part`. Its `baseline` is that of
        the susceptible whose terms are all 0: `scale` and `shape`, or else the intervals with mass. Its
        `summary` has the subjects' mean chance of being `cured`, and a `note` if the data show no plateau.

    Example:
        >>> left = [0, 0, 1, 1, 1, 2] * 5 + [9] * 10
        >>> right = [1, 1, 2, 2, 2, 3] * 5 + [None] * 10
        >>> fit = pl.DataFrame({"left": left, "right": right}).ic.cure(baseline="nonparametric")
        >>> fit.coefficients.select("part", "term", pl.col("estimate").exp().round(3)).rows()
        [('incidence', 'Intercept', 3.0)]
    """
    if entry is not None and baseline == "nonparametric":
        raise InputError(
            "`entry` needs baseline='weibull'. With a free baseline, the data cannot say how many of the "
            "susceptible had the event before the first entry, and so not what share is cured."
        )
    both = TwoFormulas.joined(frame, incidence, formula)
    data = prepare(
        frame,
        both,
        options,
        over=over,
        strata=strata,
        entry=entry,
        cluster=cluster,
        weights=weights,
        positive=True,
    )
    data = in_canonical_order(data)
    curves: CureCurves
    if baseline == "weibull":
        problem, layout = weibull_problem(data)
        curves = WeibullCure(estimate(problem), layout)
    else:
        problem = profile_problem(data)
        assert isinstance(problem.likelihood, CureProfile)
        curves = StepCure(estimate(problem), problem.likelihood, False)
    estimates, notes = curves.estimates, _plateau_notes(curves)
    cured = data.total(curves.cured(Subjects(data.studies.of_row, data.strata.of_row, data.x), 0.0)["cured"])
    cured = np.where(curves.ready & np.isfinite(cured), cured / data.total(np.ones(len(data.x))), np.nan)
    summary = estimates.summary(notes, data.thin_strata, data.lone_strata)
    empty = pl.DataFrame(schema={"study": pl.Int32, **_BASELINE})
    tables = _term_tables(curves, confidence) | {
        "summary": summary.with_columns(cured=pl.Series(cured, nan_to_null=True)),
        "baseline": pl.concat([empty, curves.baseline()], how="diagonal"),
    }
    return CureFit(
        data,
        tables,
        title=f"Mixture cure model with a {'Weibull' if baseline == 'weibull' else baseline} baseline",
        effect="odds ratio" if of_incidence(data).any() else "hazard ratio",
        confidence=confidence,
        predictor=curves,
        tests=(problem.standard.kept, {"wald": Departure(estimates, False)}),
        family=(f"{baseline} cure",),
        remarks=(
            "A positive coefficient means more subjects who are susceptible, in incidence, and earlier "
            "events among them, in latency.",
        ),
        cautions=notes[data.study_of_stratum],
    )


def _plateau_notes(curves: CureCurves) -> pl.Series:
    estimates, data = curves.estimates, curves.estimates.problem.data
    width, theta = data.design.width, estimates.maximum.theta
    few = np.zeros(len(theta), np.bool_)
    if isinstance(curves, StepCure):
        few = data.unweighted(curves.profile.cured) < _FEW_PAST
    # With terms, the intercept also runs off when only some subjects are all susceptible.
    without = estimates.maximum.flat[:, width] & curves.ready
    reasons = {_NOBODY_CURED: without, _NOBODY_PAST: few, _STILL_FALLING: ~shows_plateau(curves)}
    fitted = estimates.problem.notes.is_null().to_numpy()
    return notes_where(len(theta), {reason: holds & fitted for reason, holds in reasons.items()})


def _term_tables(curves: CureCurves, confidence: float) -> dict[str, pl.DataFrame]:
    """`coefficients`, `ratios` and `covariance`."""
    estimates, data = curves.estimates, curves.estimates.problem.data
    design, studies = data.design.terms.drop("label"), np.arange(len(data.studies), dtype=np.int32)
    intercepts = pl.DataFrame({"study": studies, "slot": np.full(len(studies), data.design.width)})
    own = [intercepts.with_columns(term=pl.lit("incidence:Intercept")), design, estimates.problem.vital]
    terms = pl.concat([part[design.columns] for part in own]).sort("study", maintain_order=True)
    for name in terms.filter(terms["study", "term"].is_duplicated())["term"].head(1):
        raise InputError(f"`cure` has a term {name.partition(':')[2]!r} of its own. Rename your column.")
    values, covariance = _in_own_units(curves)
    errors, small = np.sqrt(diagonal(covariance)), estimates.small_sample
    scale = np.ones(values.shape)
    scale[:, : data.design.width] = estimates.problem.standard.scale
    with np.errstate(all="ignore"):
        values, errors, covariance = (
            values / scale,
            errors / scale,
            covariance / scale[:, :, None] / scale[:, None],
        )
    ratios = with_parts(
        ratio_table(coefficient_table(design, values, errors, confidence, small), "odds ratio")
    )
    effect = pl.when(part="latency").then(pl.lit("hazard ratio")).otherwise("effect")
    return {
        "coefficients": with_parts(coefficient_table(terms, values, errors, confidence, small)),
        "ratios": ratios.with_columns(effect=effect),
        "covariance": with_parts(covariance_table(terms, covariance)),
    }


@np.errstate(all="ignore")
def _in_own_units(curves: CureCurves) -> tuple[Floats, Floats]:
    """The parameters and their covariance, with those that are no slopes taken where every term is 0."""
    estimates, data, standard = (
        curves.estimates,
        curves.estimates.problem.data,
        curves.estimates.problem.standard,
    )
    width, known, first = data.design.width, estimates.known.copy(), of_incidence(data)
    change = np.tile(np.eye(known.shape[1]), (len(known), 1, 1))
    shift = -standard.centre[data.first_stratum[:-1]] / standard.scale
    change[:, width, :width] = np.where(standard.kept & first, shift, 0.0)
    values = (change @ estimates.maximum.theta[:, :, None])[:, :, 0]
    flat = estimates.maximum.flat[:, :width]
    known[:, width] &= ~(flat & first).any(axis=1)
    if isinstance(curves, WeibullCure):
        study, slots = data.study_of_stratum[:, None], curves.layout.slots
        values[study, slots[:, -2:]], change[study[:, :, None], slots[:, -2:, None], slots[:, None]] = (
            curves.own_parameters()
        )
        known[study[:, 0], slots[:, -2]] &= ~(flat & ~first)[study[:, 0]].any(axis=1)
    unknown = np.where(known, 1.0, np.nan)
    values *= unknown
    if isinstance(curves, WeibullCure):
        unknown[study[data.in_one_cluster], slots[data.in_one_cluster, -2:]] = np.nan
    covariance = change @ estimates.covariance @ change.transpose(0, 2, 1)
    return values, covariance * unknown[:, :, None] * unknown[:, None]
