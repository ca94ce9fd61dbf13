"""The coverage of the kinds of 95% limits that the other simulations leave out."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from math import log

import numpy as np
import polars as pl

import icpolars as ic
from calibration.results import save

MEDIAN, RATIO = 200.0, 0.7  # Times are exponential, so half survive to the median.
_ARMS = {"control": 1.0, "drug": RATIO}
_FEWER_TRIALS = 200
_DRUG = pl.col("term") == "arm[T.drug]"


def _limits(trials: int) -> Iterator[tuple[str, pl.DataFrame, float]]:
    """What is estimated, a table with a row of limits for each trial, and the truth."""
    design = {"median": MEDIAN, "jitter": 7.0, "dropout": 0.2, "studies": trials}
    exact = ic.simulate(100, arms={"all": 1.0}, deaths=1.0, seed=1, **design)
    for transform in ("loglog", "log", "linear", "logit", "arcsine"):
        table = exact.ic.survival(times=MEDIAN, over="study", transform=transform)
        yield f"right-censored survival, greenwood, {transform}", table, 0.5
    yield "right-censored median, greenwood", exact.ic.quantiles(probs=0.5, over="study"), MEDIAN
    mean = MEDIAN / log(2) * (1 - 0.25)
    yield "right-censored rmst, greenwood", exact.ic.rmst(tau=2 * MEDIAN, over="study"), mean

    late = ic.simulate(250, arms={"all": 1.0}, median=MEDIAN, visits=50.0, studies=trials, seed=2)
    late = late.with_columns(entry=50.0 * np.random.default_rng(2).integers(0, 3, late.height))
    late = late.filter(pl.col("left") >= pl.col("entry"))
    table = late.ic.survival(times=MEDIAN, entry="entry", over="study", resamples=399)
    yield "left-truncated survival, bootstrap", table, 0.5

    trial = ic.simulate(100, arms=_ARMS, seed=3, **design)
    fit = trial.ic.cox("arm", over="study", se="bootstrap", resamples=100)
    yield "cox, bootstrap", fit.coefficients, log(RATIO)
    twins = pl.concat([trial, trial])
    for name, truth in (("cox", log(RATIO)), ("aft", -log(RATIO))):
        fit = getattr(twins.ic, name)("arm", over="study", cluster="subject")
        yield f"{name}, clusters of two equal rows", fit.coefficients.filter(_DRUG), truth
    fit = trial.ic.bayes_cox("arm", over="study", chains=2, draws=300, warmup=200)
    yield "bayes_cox, predicted survival", fit.predict({"arm": ["control"]}, times=MEDIAN), 0.5

    doubly = ic.simulate(100, arms=_ARMS, shape=1.5, start_median=100.0, seed=4, **design)
    fit = doubly.ic.doubly_aft("arm", over="study")
    yield "doubly_aft, coefficient", fit.coefficients.filter(_DRUG), -log(RATIO) / 1.5
    yield "doubly_aft, median", fit.predict({"arm": ["control"]}, probs=0.5), MEDIAN
    yield from _hard_cases(min(trials, _FEWER_TRIALS))


def _hard_cases(trials: int) -> Iterator[tuple[str, pl.DataFrame, float]]:
    """Where a prior or an assumption weighs most. The trials have 600 subjects."""
    sites = {f"site {number}": 1.0 for number in range(8)}
    arms = {"control": 1.0, "drug": 0.5}
    rare = ic.simulate(300, arms=arms, median=1500.0, strata=sites, jitter=7.0, studies=trials, seed=5)
    fit = rare.ic.bayes_cox("arm", strata="stratum", over="study", chains=2, draws=300, warmup=150)
    yield "bayes_cox, 8 strata, events in a fifth", fit.coefficients, log(0.5)

    design = {"shape": 1.5, "jitter": 5.0, "follow_up": 504.0, "studies": trials, "seed": 6}
    for width, visits, start, median in (("a third of", 56.0, 40.0, 180.0), ("as wide as", 84.0, 60.0, 90.0)):
        doubly = ic.simulate(300, arms=_ARMS, visits=visits, start_median=start, median=median, **design)
        for name in ("doubly_cox", "doubly_aft"):
            table = getattr(doubly.ic, name)("arm", over="study").predict({"arm": ["control"]}, probs=0.5)
            yield f"{name}, median, start's windows {width} it", table, median


def main(trials: int = 1_000) -> None:
    rows = []
    with warnings.catch_warnings(action="ignore", category=ic.IcWarning):
        for limits, table, truth in _limits(trials):
            covered = (table["conf_low"] <= truth) & (truth <= table["conf_high"])
            rows.append((limits, 100 * covered.fill_null(False).mean(), table.height))
    save("other_coverage", pl.DataFrame(rows, ["limits", "coverage", "trials"], orient="row"))


if __name__ == "__main__":
    main()
