"""Shared frailties, against lme4 and direct maximisation; and `joint_visits`, against its parts."""

from __future__ import annotations

from collections.abc import Iterator

import polars as pl

from icpolars import on
from icpolars.doors.validation.checks import Check, Data, bcos, each
from icpolars.models.frailty.options import Frailty

_GLMER, _DIRECT = "lme4::glmer, 25 nodes", "Direct maximisation in SciPy"
# The log-likelihood, the coefficients and their errors, and the variance.
_BINOMIAL = [-236.8447, -0.595057, -0.035562, 0.206181, 0.149917, 0.213128]
# The log-likelihood, the coefficient of `par56` and its error, and the variance and its error.
_MASTITIS: dict[tuple[str, Frailty], list[float]] = {
    ("Weibull", "gamma"): [-730.057941, 1.399701, 0.486339, 1.600031, 0.278992],
    ("Weibull", "normal"): [-728.020903, 1.877974, 0.540366, 2.517880, 0.534427],
    ("Cox", "gamma"): [-649.271361, 1.573756, 0.508552, 1.417303, 0.263094],
    ("Cox", "normal"): [-646.610131, 1.920725, 0.548074, 2.379790, 0.551179],
}
_COUNTS = -1929.008961  # Of a Poisson `glmer` of `visits`, with the constants of a Poisson process.


def litters() -> pl.DataFrame:
    """160 subjects in 32 clusters, seen at times 1 to 4. They are made by arithmetic, so R had the same."""
    i = pl.int_range(160)
    frame = pl.select(cluster=i // 5, arm=i % 2, x=i * 37 % 23 / 10 - 1)
    time = (i * i * 7 + i * 3) % 11 // 3 + pl.col("cluster") * 5 % 7 // 2 + pl.col("arm") * (i % 3 > 0)
    return frame.with_columns(left=time.clip(0, 4), right=pl.when(time < 4).then(time + 1))


def clinic() -> pl.DataFrame:
    """The breast cosmesis data, with numbers of visits that are made by arithmetic."""
    return bcos().with_columns(
        visits=1 + pl.row_index() ** 2 % 19, exposure=pl.coalesce("right", 60).clip(0, 60)
    )


def checks(data: Data) -> Iterator[Check]:
    trial, names = on(litters()), ("log-likelihood", "arm", "x", "error of arm", "error of x", "variance")
    for model, fit in (
        ("cox", trial.cox("arm + x", cluster="cluster", frailty="normal")),
        ("piecewise", trial.piecewise("arm + x", breaks=[1, 2, 3], cluster="cluster", frailty="normal")),
    ):
        ours = [fit.summary["loglik"][0], *fit.coefficients["estimate"], *fit.coefficients["std_error"]]
        whats = (f"`{model}`, normal frailty on common visits: {name}" for name in names)
        yield from each(whats, _GLMER, _BINOMIAL, [*ours, fit.summary["frailty_variance"][0]], 1e-4)

    joint, event = (
        on(clinic()).joint_visits("treatment", knots=0).summary,
        on(clinic()).aft("treatment").summary,
    )
    apart = joint["loglik"][0] - joint["association_statistic"][0] / 2 - event["loglik"][0]
    what = "`joint_visits` with no association, less the Weibull model: log-likelihood of the visits"
    yield Check(what, _GLMER, _COUNTS, apart, 1e-4)

    if (cows := data.external("mastitis")) is not None:
        names = ("log-likelihood", "par56", "its error", "variance", "its error")  # type: ignore[assignment]
        for (baseline, frailty), theirs in _MASTITIS.items():
            terms = "rear + par24 + par56"
            if baseline == "Cox":
                fit = on(cows).cox(terms, cluster="cluster", frailty=frailty)
            else:
                fit = on(cows).spline(terms, knots=0, cluster="cluster", frailty=frailty)
            summary = fit.summary["loglik", "frailty_variance", "frailty_std_error"].row(0)
            ours = [summary[0], *fit.coefficients["estimate", "std_error"].row(2), *summary[1:]]
            whats = (f"Mastitis, {baseline}, {frailty} frailty: {name}" for name in names)
            yield from each(whats, _DIRECT, theirs, ours, 1e-4)
