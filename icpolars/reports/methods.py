"""The methods, in words that are true of one call."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import polars as pl

from icpolars.curves.resampling import RESAMPLES
from icpolars.models.dropout.tipping_point import IMPUTATIONS
from icpolars.plots.wording import listed, percent_text
from icpolars.reports.gaps import MATERIAL, SIGNIFICANT
from icpolars.reports.study import Study


def methods(study: Study, results: pl.DataFrame) -> list[str]:
    shown = set(results["statistic"])
    paragraphs = [_data(study), _interval(study, shown), _conventional(study), _others(study, shown)]
    return [text for sentences in paragraphs if (text := " ".join(sentences))]


def provenance(study: Study) -> str:
    from importlib import import_module

    version = import_module("icpolars").__version__
    return f"Made with icpolars {version}. The seed for resampling was {study.seed}."


def _data(study: Study) -> Iterator[str]:
    yield (
        "Each event is known to lie in an interval, which may be one exact time, and a subject with no event "
        "is censored at the last time known to be free of it."
    )
    if study.histories is not None:
        yield "A death with no progression seen before it is an event at its exact time."
    if "left_closed" in study.reading:
        yield "The ends of the intervals are open or closed as the analyst specified."
    if study.reading["freq"] is not None:
        yield "Each row of the data counts for the number of subjects that it stands for."
    if study.scale != 1:
        yield f"Times were converted from days, at {study.scale:g} days to {study.with_unit('1')}."
    yield f"Confidence limits are two-sided, at {percent_text(study.confidence)}."
    if len(study.names) > 1:
        yield "P-values are two-sided."
    if len(study.names) > 2:
        yield (
            "Each arm is compared with the control on the subjects of those two arms alone, with no "
            "adjustment for the number of comparisons."
        )
    if study.strata:
        yield f"Tests and hazard ratios are stratified by {listed(study.strata)}; curves are not."


def _interval(study: Study, shown: set[str]) -> Iterator[str]:
    yield (
        "The interval-censored analysis estimates each curve by nonparametric maximum likelihood (Turnbull, "
        "1976). Where the data do not say when the curve falls, it is taken to fall in a straight line."
    )
    vague = (pl.col("left") < pl.col("right")) & (pl.col("right") < np.inf)
    resampled = study.rows.filter(vague)["arm"].n_unique()
    if resampled:
        yield (
            f"Limits are from {RESAMPLES:,} bootstrap resamples of the subjects, and take in every value "
            "that the data leave open."
        )
        if "survival" in shown:
            yield "For a rate they are widened to take in the limits of the likelihood ratio."
    if resampled < len(study.names):
        yield "An arm with no event between two visits has Greenwood's limits, on the log-log scale."
    if "hazard_ratio" in shown:
        yield (
            "The hazard ratio is from a proportional hazards model with a nonparametric baseline "
            "(Finkelstein, 1986), with Wald limits from the curvature of the profile likelihood, unless a "
            "note says otherwise. The p-value is from the logrank test with the scores of Sun (1996), in "
            "its asymptotic permutation form (Fay and Shaw, 2010)."
        )


def _conventional(study: Study) -> Iterator[str]:
    yield (
        "The detection-visit analysis puts each event at the end of its interval, and the midpoint analysis "
        "in the middle. Both use the Kaplan-Meier estimate, with Greenwood's limits on the log-log scale and "
        "the limits of Brookmeyer and Crowley (1982) for the median. A median is the first time at "
        "which the curve is down to one half."
    )
    if len(study.names) > 1:
        yield (
            "Arms are compared by the ordinary logrank test and by Cox's partial likelihood, with Efron's "
            "method for ties and Wald limits."
        )


def _others(study: Study, shown: set[str]) -> Iterator[str]:
    if study.variables.width:
        yield (
            "Each subgroup has an interval-censored model of its own. An interaction p-value is the "
            "Wald test of the arm by that variable, in a model that has both main effects. It leaves out "
            "subjects with no value and levels without events in both arms, and is not adjusted for the "
            "number of variables."
        )
    if "gap_p_value" in shown:
        yield (
            "Mean gaps between visits are compared by an asymptotic permutation test, and are said to "
            f"differ if its p-value is below {SIGNIFICANT:g} and the largest is over {MATERIAL:.0%} above "
            "the smallest."
        )
    if "tipping_hazard_ratio" in shown:
        planned = study.rows.filter("dropout")["until"].is_finite().any()
        end = "its planned end" if planned else "the last visit of any subject"
        yield (
            f"For a tipping point, the dropouts' follow-up is imputed {IMPUTATIONS} times up to {end}, from "
            "the proportional hazards model, in the manner of Jackson and others (2014). The model is drawn "
            "anew each time by the Bayesian bootstrap, and every delta has the same random numbers. The "
            "fits are pooled by Rubin's rules, and their change from a delta of 1 is applied to the primary "
            "analysis."
        )
    if study.histories is not None:
        yield (
            "The illness-death model has a Weibull hazard for each of its three transitions, on the time "
            "since the origin. It allows for a progression that came unseen between the last "
            "visit and a death. Each median is from a fit to that arm alone. The ratio for progression or "
            "death is from a fit that gives those two transitions one effect. Limits and p-values are "
            "Wald's."
        )
