"""Regression, against the papers, survival, icenReg, PICBayes and coarseDataTools."""

from __future__ import annotations

from collections.abc import Iterator
from math import exp

import polars as pl

from icpolars import on
from icpolars.doors.validation.checks import (
    PAN,
    REFERENCE,
    TUTORIAL,
    Check,
    Data,
    bcos,
    each,
    hiv_days,
    printed,
)
from icpolars.models.results.compare import compare

_NOT_REPRODUCIBLE = (
    "Tables 3 and 4 of Pan, Cai and Wang (2020) print -0.229, 0.131, -0.473, -0.260 and -1441 for these, "
    "which do not follow from their model and data. So ours are held to a separate sampler of the same "
    "posterior, with which the authors' own package agrees."
)


def checks(data: Data) -> Iterator[Check]:
    mcrc, h1n1 = data.external("mcrc"), data.external("nyc_h1n1")
    yield from _tutorial()
    yield from _peers("bcos", bcos(), "treatment")
    yield from _peers("hiv_dk_us_partners", hiv_days(), "us + partners")
    if mcrc is not None:
        yield from _peers("mcrc", mcrc, "treatment + kras")
        yield from _bayes(mcrc)
    if h1n1 is not None:
        location, log_scale = on(h1n1).doubly_aft(dist="lognormal").coefficients["estimate"]
        for name, ours in [("meanlog", location), ("sdlog", exp(log_scale))]:
            theirs = str(REFERENCE["doubly_parametric"][name])
            yield printed(f"nyc_h1n1, log-normal: {name}", "coarseDataTools 0.7.2", theirs, ours)


def _tutorial() -> Iterator[Check]:
    hiv = on(hiv_days())
    weibull, logistic, both = hiv.aft("us"), hiv.aft("us", dist="loglogistic"), hiv.aft("us + partners")
    test = compare(hiv.aft("partners"), both)
    figures: list[tuple[str, pl.DataFrame, int, dict[str, str]]] = [
        ("Weibull, us", weibull.coefficients, 1, {"estimate": "-1.17", "std_error": "0.463"}),
        ("Weibull, log scale", weibull.coefficients, 2, {"estimate": "0.56", "std_error": "0.141"}),
        (
            "Weibull, time ratio",
            weibull.ratios,
            0,
            {"ratio": "0.30884", "conf_low": "0.12465", "conf_high": "0.76520"},
        ),
        ("Weibull", weibull.summary, 0, {"loglik": "-214.7", "lr_statistic": "7.2", "lr_p_value": "0.0073"}),
        ("log-logistic, intercept", logistic.coefficients, 0, {"estimate": "9.862", "std_error": "0.457"}),
        ("log-logistic, us", logistic.coefficients, 1, {"estimate": "-1.229", "std_error": "0.466"}),
        ("log-logistic, log scale", logistic.coefficients, 2, {"estimate": "0.439", "std_error": "0.138"}),
        (
            "log-logistic, time ratio",
            logistic.ratios,
            0,
            {"ratio": "0.29271", "conf_low": "0.11754", "conf_high": "0.72896"},
        ),
        (
            "log-logistic",
            logistic.summary,
            0,
            {"loglik": "-214.2", "lr_statistic": "7.56", "lr_p_value": "0.006"},
        ),
        (
            "Weibull, both terms",
            both.summary,
            0,
            {"loglik": "-212", "lr_statistic": "12.58", "lr_p_value": "0.0019"},
        ),
        ("Weibull, us given partners", test, 0, {"statistic": "3.703415", "p_value": "0.054301"}),
    ]
    for name, table, row, columns in figures:
        for column, figure in columns.items():
            yield printed(f"hiv_dk, {name}: {column}", TUTORIAL, figure, table[column][row])
    why = (
        "The tutorial calls 0.309 a hazard ratio, but it is the time ratio. The hazard ratio is that to the "
        "power of -1 / scale, here from the tutorial's own 0.30884 and log scale of 0.56."
    )
    # The log scale's last digit leaves this much open.
    yield Check(
        "hiv_dk, Weibull: hazard ratio",
        TUTORIAL,
        0.30884 ** -exp(-0.56),
        weibull.ratios["ratio"][1],
        0.007,
        why,
    )


def _peers(case: str, frame: pl.DataFrame, formula: str) -> Iterator[Check]:
    fits = [
        (dist, "survival 3.5-3", expected, on(frame).aft(formula, dist=dist))
        for dist, expected in REFERENCE["aft"].get(case, {}).items()
    ] + [
        (name, "icenReg 2.0.16", expected, getattr(on(frame), name)(formula))
        for name, expected in REFERENCE["semiparametric"][case].items()
    ]
    for name, source, expected, fit in fits:
        yield Check(f"{case}, {name}: loglik", source, expected["loglik"], fit.summary["loglik"].item(), 1e-5)
        for column in ("estimate", "std_error") if "std_error" in expected else ("estimate",):
            whats = (f"{case}, {name}, {term}: {column}" for term in fit.coefficients["term"])
            yield from each(whats, source, expected[column], fit.coefficients[column], 1e-4)


def _bayes(mcrc: pl.DataFrame) -> Iterator[Check]:
    fit = on(mcrc).bayes_cox("treatment + kras", prior="paper")
    means, deviations = fit.coefficients["estimate"], fit.coefficients["std_error"]
    lpml, terms = fit.summary["lpml"].item(), ["mcrc, Bayesian Cox, treatment", "mcrc, Bayesian Cox, kras"]
    why = "Both sides are Markov chain estimates."
    yield from each((f"{term}: mean" for term in terms), "PICBayes 1.0", [-0.200, 0.150], means, 0.012, why)
    yield Check("mcrc, Bayesian Cox: LPML", "PICBayes 1.0", -1559.9, lpml, 2, why)
    yield from each(
        (f"{term}: standard deviation" for term in terms), PAN, [0.085, 0.086], deviations, 0.005, why
    )
    within = on(mcrc).bayes_cox("treatment", over="kras", prior="paper").coefficients["estimate"]
    whats = [*terms, f"{terms[0]}, wild type", f"{terms[0]}, mutant"]
    source, theirs = "a sampler on the plain likelihood", [-0.202, 0.149, -0.324, -0.066]
    yield from each(
        (f"{what}: mean" for what in whats), source, theirs, [*means, *within], 0.012, _NOT_REPRODUCIBLE
    )
    yield Check("mcrc, Bayesian Cox: LPML", source, -1560.0, lpml, 1, _NOT_REPRODUCIBLE)
