"""`illness_death`: progression that is seen at visits, and death that can hide it."""

from __future__ import annotations

from typing import Annotated, Literal, Unpack

import numpy as np
import polars as pl

from icpolars.core.analysis import model
from icpolars.core.arguments import (
    Column,
    Columns,
    Formula,
    Fraction,
    IntervalOptions,
    Numbers,
    Positive,
    Whole,
    check_argument,
    whole_from,
)
from icpolars.core.errors import InputError
from icpolars.models.fitting.tables import COEFFICIENTS, COVARIANCE, LIMITS, RATIOS, SUMMARY
from icpolars.multistate.illness_death.baselines import MOST_PIECES, Baseline, Splines, Weibull
from icpolars.multistate.illness_death.fit import STATES, IllnessDeathFit
from icpolars.multistate.illness_death.histories import prepare_histories
from icpolars.multistate.illness_death.nonparametric import fit_nonparametric
from icpolars.multistate.illness_death.parametric import fit_parametric
from icpolars.multistate.illness_death.transitions import FIRST_EVENT

_RESAMPLES = 200
_Pieces = Annotated[int, whole_from(1, MOST_PIECES)]
_Knots = Annotated[int, whole_from(0, MOST_PIECES - 1)]
_TABLES = {
    "coefficients": {"transition": pl.String, **COEFFICIENTS},
    "summary": {**SUMMARY, "progressions": pl.Int64, "deaths": pl.Int64, "penalty": pl.Float64},
    "ratios": {"transition": pl.String, **RATIOS},
    "covariance": COVARIANCE,
    "baseline": {
        **dict.fromkeys(("transition", "stratum", "parameter"), pl.String),
        **dict.fromkeys(("lower", "upper", "estimate", "std_error"), pl.Float64),
        **LIMITS,
    },
    "states": STATES,
}


@model(_TABLES, positional=("left", "right", "exit", "dead", "formula"))
def illness_death(
    frame: pl.DataFrame,
    formula: Formula = "1",
    *,
    exit: Column = "exit",
    dead: Column = "dead",
    baseline: Literal["weibull", "piecewise", "spline", "nonparametric"] = "weibull",
    common: bool = False,
    death_formula: Formula | None = None,
    death_after_formula: Formula | None = None,
    breaks: Numbers | None = None,
    pieces: _Pieces | None = None,
    knots: Numbers | None = None,
    smoothing: Positive | None = None,
    resamples: Whole | None = None,
    seed: Whole = 0,
    times: Numbers | None = None,
    strata: Columns | None = None,
    over: Columns | None = None,
    entry: Column | None = None,
    cluster: Columns | None = None,
    confidence: Fraction = 0.95,
    **options: Unpack[IntervalOptions],
) -> IllnessDeathFit:
    """Progression and death together, allowing for progression that a death hid (Joly and others, 2002).

    There are three transitions, each with proportional hazards on the time since the origin: `"progression"`,
    `"death"` without it, and `"death_after"` it. `left` and `right` are for progression alone. A subject with
    none seen may have had one after `left`. `from_visits(death_as="separate")` gives such rows.

    Args:
        formula: A right-hand side such as `"arm + age"`, or a list of columns, for every transition.
        exit: The time of death, or the last time known alive.
        dead: Whether the exit was a death.
        baseline: The form of the hazards. `"nonparametric"` is the estimate of Frydman and Szarek (2009),
            which takes `strata` but no covariates or `entry`, and up to 20,000 distinct rows in a stratum.
        common: Give progression and death without it one set of coefficients, `"first_event"`. Their
            exponentials are then hazard ratios for progression-free survival.
        death_formula: In place of `formula`, for death without progression. `"1"` leaves it no terms.
        death_after_formula: The same for death after progression.
        breaks: For `"piecewise"`: the times at which the hazards may change, in increasing order.
        pieces: In place of `breaks`: how many pieces to make from quantiles of the first events' times. By
            default half the cube root of their number, up to 5. With 1, the hazards are constant.
        knots: For `"spline"`: the number of inner knots, by default 6, or a list of times with both ends.
        smoothing: For `"spline"`: the strength of the penalty, from about 0.1 (rough) to 1,000. By default
            it is chosen from the data for each transition.
        resamples: For `"nonparametric"`: the bootstrap's resamples, by default 200. With 0 there are no
            limits.
        times: The times of the table `states`. By default there are 20, up to the last exit.
        strata: Blocks with baselines of their own.
        entry: Late entry: the subject is in the data only for being alive and free of progression then.
        cluster: Columns that mark dependent rows, for robust standard errors or a bootstrap of clusters.

    Returns:
        A `Fit` whose `predict` gives progression-free `survival`, `progressed` and `dead`. Its `baseline`
        has, for a subject whose terms are all 0, the `shape` and `rate` of each cumulative hazard
        (rate * time) ** shape, or the `hazard` in each piece or at each knot.

    Example:
        >>> ends = {"left": [2, 3, 1, 4], "right": [2, 3, None, None]}
        >>> rows = pl.DataFrame({**ends, "exit": [5, 7, 1, 4], "dead": [True, False, True, False]})
        >>> fit = rows.ic.illness_death(baseline="piecewise", pieces=1)
        >>> fit.baseline.select("transition", pl.col("estimate").round(3)).rows()
        [('progression', 0.2), ('death', 0.1), ('death_after', 0.143)]
    """
    own: dict[str, dict[str, object]] = {
        "piecewise": {"breaks": breaks, "pieces": pieces},
        "spline": {"knots": knots, "smoothing": smoothing},
        "nonparametric": {"resamples": resamples, "seed": seed or None},
    }
    for kind, arguments in own.items():
        for name, value in arguments.items():
            if kind != baseline and value is not None:
                raise InputError(f"`{name}` is for baseline={kind!r}, not {baseline!r}.")
    if breaks is not None and pieces is not None:
        raise InputError("Give `breaks` or `pieces`, not both.")
    if knots is not None and not np.ndim(knots):
        check_argument("knots", knots, _Knots)
    if common and death_formula is not None:
        raise InputError("common=True gives death the terms of progression, so leave `death_formula` out.")
    if baseline == "nonparametric" and (common or entry is not None):
        raise InputError(
            "baseline='nonparametric' takes neither `common` nor `entry`. Use baseline='spline'."
        )
    death, after = (formula if one is None else one for one in (death_formula, death_after_formula))
    formulas = {FIRST_EVENT: formula} if common else {"progression": formula, "death": death}
    roles = {"over": over, "strata": strata, "entry": entry, "cluster": cluster}
    data = prepare_histories(frame, formulas | {"death_after": after}, options, exit, dead, **roles)
    asked = None if times is None else np.atleast_1d(np.asarray(times, np.float64))
    if baseline == "nonparametric":
        if data.design.width:
            raise InputError("baseline='nonparametric' takes no covariates. Give the arm as `strata`.")
        return fit_nonparametric(
            data, _RESAMPLES if resamples is None else resamples, seed, confidence, asked
        )
    form: Baseline = Weibull.of(data)
    if baseline != "weibull":
        form = Splines.cubic(data, knots) if baseline == "spline" else Splines.piecewise(data, breaks, pieces)
    return fit_parametric(data, form, smoothing, confidence, asked)
