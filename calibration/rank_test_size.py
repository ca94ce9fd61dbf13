"""How often each rank test rejects at 5% when the arms do not differ, beside the midpoint logrank test."""

from __future__ import annotations

import warnings
from typing import Any

import polars as pl
from scipy.stats import chi2

import icpolars as ic
from calibration.results import save

LEVEL = 0.05
NULL = {"arms": {"a": 1.0, "b": 1.0}, "median": 200.0, "shape": 1.4, "follow_up": 448.0, "dropout": 0.2}
_VISITS = {"visits": 56.0, "jitter": 7.0, "missed": 0.15, "whole_days": True}
_UNEQUAL = {**_VISITS, "visits": {"a": 56.0, "b": 112.0}}
_FAST = {**_UNEQUAL, "median": 60.0}  # Most events come before arm b's first visit.
DESIGNS: dict[str, dict[str, Any]] = {
    "equal schedules": {"n": 100, **_VISITS},
    "one arm seen twice as often": {"n": 100, **_UNEQUAL},
    "unequal arms": {"n": {"a": 40, "b": 160}, **_VISITS},
    "20 subjects": {"n": 10, **_VISITS},
    "continuous inspections": {"n": 100, "visits": 90.0, "random_visits": True},
    "strata": {"n": 100, "strata": {"low": 0.5, "middle": 1.0, "high": 2.0}, **_VISITS},
    "fast events, one arm seen twice as often": {"n": 100, **_FAST},
    "fast events, smaller arm seen twice as often": {"n": {"a": 40, "b": 160}, **_FAST},
    "fast events, larger arm seen twice as often": {"n": {"a": 160, "b": 40}, **_FAST},
}
# With 199 resamples a doubled Monte Carlo p-value can equal 5%, so the test's level is not rounded down.
TESTS: dict[str, dict[str, Any]] = {
    "asymptotic": {},
    "asymptotic, finkelstein": {"scores": "finkelstein"},
    "asymptotic, wilcoxon": {"scores": "wilcoxon"},
    "asymptotic, normal": {"scores": "normal"},
    "asymptotic, fleming_harrington(0, 1)": {"scores": "fleming_harrington", "gamma": 1},
    "exact": {"method": "exact"},
    "monte_carlo": {"method": "monte_carlo", "resamples": 199},
    "score": {"method": "score"},
    "score, finkelstein": {"method": "score", "scores": "finkelstein"},
    "score, wilcoxon": {"method": "score", "scores": "wilcoxon"},
    "imputation": {"method": "imputation", "resamples": 100},
    "imputation, wilcoxon": {"method": "imputation", "scores": "wilcoxon", "resamples": 100},
    "imputation_permutation": {"method": "imputation_permutation", "resamples": 100},
    "imputation_monte_carlo": {"method": "imputation_monte_carlo", "resamples": 199},
}
_MOST_EXACT_SUBJECTS = 30  # At 200 subjects an exact test takes about a second.


def shrunk(design: dict[str, Any]) -> dict[str, Any]:
    """A design with few enough subjects for thousands of exact tests, and arms in the same ratio."""
    sizes = design["n"] if isinstance(design["n"], dict) else dict.fromkeys(design["arms"], design["n"])
    share = min(_MOST_EXACT_SUBJECTS / sum(sizes.values()), 1.0)
    return design | {"n": {arm: round(share * size) for arm, size in sizes.items()}}


def midpoint_p_values(studies: pl.DataFrame, strata: str | None) -> pl.Series:
    """The ordinary logrank test for right-censored data, with each event at the middle of its interval."""
    block, event, first = (
        ["study", *filter(None, [strata])],
        pl.col("right").is_finite(),
        pl.col("arm") == "a",
    )
    time = pl.when(event).then((pl.col("left") + pl.col("right")) / 2).otherwise("left")
    at_risk, events = pl.col("subjects").cum_sum().over(block), pl.col("events")
    share = pl.col("in_first").cum_sum().over(block) / at_risk
    sums = (
        studies.group_by(*block, time=time)
        .agg(subjects=pl.len(), in_first=first.sum(), events=event.sum(), observed=(event & first).sum())
        .sort("time", descending=True)
        .with_columns(
            excess=pl.col("observed") - events * share,
            variance=share * (1 - share) * events * (at_risk - events) / (at_risk - 1).clip(1),
        )
        .group_by("study")
        .agg(statistic=pl.col("excess").sum() ** 2 / pl.col("variance").sum())
    )
    return pl.Series(chi2.sf(sums["statistic"], 1), nan_to_null=True)


def main(trials: int = 4_000) -> None:
    """A trial in which a test gives no p-value counts as one in which it does not reject."""
    rows = []
    for seed, (design, options) in enumerate(DESIGNS.items()):
        studies = ic.simulate(**(NULL | options), studies=trials, seed=seed)
        small = ic.simulate(**shrunk(NULL | options), studies=trials, seed=seed)
        strata = "stratum" if "strata" in options else None
        with warnings.catch_warnings(action="ignore", category=ic.IcWarning):
            p_values = {}
            for test, choices in TESTS.items():
                frame = small if test == "exact" else studies
                p_values[test] = frame.ic.logrank(by="arm", strata=strata, over="study", **choices)["p_value"]
        p_values["midpoint logrank"] = midpoint_p_values(studies, strata)
        rows += [(design, test, 100 * (p <= LEVEL).sum() / trials, trials) for test, p in p_values.items()]
    save("rank_test_size", pl.DataFrame(rows, ["design", "test", "size", "trials"], orient="row"))


if __name__ == "__main__":
    main()
