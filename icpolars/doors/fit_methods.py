"""The methods of a fit that SQL and Spark offer, and the models that offer each."""

from __future__ import annotations

import polars as pl

from icpolars.models.results.concordance import CONCORDANCE
from icpolars.models.results.fit import Fit
from icpolars.models.results.marginal import MARGINAL
from icpolars.models.results.methods import FitMethod
from icpolars.models.results.over_time import RATIOS_OVER_TIME, TESTS
from icpolars.models.results.pool import POOLED
from icpolars.multistate.competing.fine_gray_fit import MARGINAL_INCIDENCE

_PROPORTIONAL, _TIMED = ("aft", "cox", "piecewise", "spline"), {"time_transform": "time_varying"}
_OF_ONE_EVENT = (
    "aft",
    "cox",
    "odds",
    "piecewise",
    "spline",
    "joint_visits",
    "bayes_cox",
    "doubly_aft",
    "doubly_cox",
)

FIT_METHODS = (
    FitMethod(Fit.test_proportional, TESTS, _PROPORTIONAL, shared=_TIMED),
    FitMethod(Fit.ratios_over_time, RATIOS_OVER_TIME, _PROPORTIONAL, shared=_TIMED),
    FitMethod(Fit.marginal, MARGINAL, (*_OF_ONE_EVENT, "cure", "illness_death")),
    FitMethod(Fit.marginal, MARGINAL_INCIDENCE, ("fine_gray",)),
    FitMethod(Fit.concordance, CONCORDANCE, (*_OF_ONE_EVENT, "cure"), rows="one"),
    FitMethod(Fit.pool, POOLED, _OF_ONE_EVENT, across=True),
    FitMethod(Fit.pool, {"part": pl.String, **POOLED}, ("cure",), across=True),
    FitMethod(Fit.pool, {"transition": pl.String, **POOLED}, ("illness_death",), across=True),
    FitMethod(Fit.pool, {"cause": pl.String, **POOLED}, ("fine_gray",), across=True),
)
