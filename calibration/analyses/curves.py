"""The nonparametric curves and what is read from them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from calibration.designs import LATE, PLAIN, some
from calibration.grid import coverage, judged, size
from calibration.trials import Design

# Few resamples keep the grid quick. With 39, 79 or 199, a limit is exactly a 2.5% point.
_RESAMPLES = 199
# Entry that trickles in from day 0 leaves the start of a curve to a handful, and a note says so.
_SHARED: dict[str, Any] = {"hard": LATE, "quick": ["40 subjects"]}
_SIZES = {
    "2,001 in an arm": Design(n=4_002, days=(49, 63, 105, 119), effort=0.25),
}
_VISITS = {
    "unequal visits, 2,000": replace(PLAIN["unequal visits"], n=2_000),
    "unequal visits, falling hazard": replace(PLAIN["unequal visits"], n=2_000, shape=0.6),
    "unequal visits and arms": Design(n=400, median=75, gaps=(42, 84), treated=0.8),
    "slightly unequal visits": Design(n=400, median=75, gaps=(56, 60)),
}


def _arm_0(design: Design, trials: int) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The control arms. The other arm's curve would be judged no differently."""
    return design.draw(trials).filter(arm=0), design.roles


def _tau(design: Design) -> float:
    """The last of the design's days by which both arms of nearly every trial have a visit still to come."""
    end = max(design.follow[0], design.follow[1] / 2)
    if design.visits == "scheduled":
        end -= max((end - offset) % gap for gap, offset in zip(design.gaps, design.offsets, strict=True))
    return max(day for day in design.days if day <= end)


def judge_survival(design: Design, trials: int, **options: Any) -> Iterator[pl.DataFrame]:
    frame, roles = _arm_0(design, trials)
    table = frame.ic.survival(times=design.days, **roles, **options)
    label = pl.format("day {}", pl.col("time").cast(pl.Int64))
    yield coverage(table, label, design.survival(table["time"]), "survival")


def judge_quantiles(design: Design, trials: int, **options: Any) -> Iterator[pl.DataFrame]:
    frame, roles = _arm_0(design, trials)
    probs = [prob for prob in (0.25, 0.5, 0.75) if design.quantile(prob) < max(design.days)] or [0.1]
    table = frame.ic.quantiles(probs=probs, **roles, **options)
    yield coverage(table, pl.format("quantile {}", "prob"), design.quantile(table["prob"]), "time")


@judged("rmst", PLAIN | LATE, trials=400, **_SHARED)
def judge_rmst(design: Design, trials: int) -> Iterator[pl.DataFrame]:
    frame, roles = _arm_0(design, trials)
    table = frame.ic.rmst(tau=_tau(design), resamples=_RESAMPLES, **roles)
    yield coverage(table, f"to day {_tau(design):g}", design.rmst(_tau(design)), "rmst")


def judge_rmst_test(design: Design, trials: int, **options: Any) -> Iterator[pl.DataFrame]:
    tau = _tau(design)

    def tested(trial: Design, count: int) -> pl.DataFrame:
        # With 39 resamples a p-value can be exactly 5%.
        return trial.draw(count).ic.rmst_test(by="arm", tau=tau, resamples=39, **design.roles, **options)

    null = tested(design.null, trials)
    yield size(null, "p-value")
    yield coverage(null, "no difference", 0.0, "estimate")
    yield coverage(
        tested(design, trials // 2), "difference", design.rmst(tau, 1) - design.rmst(tau), "estimate"
    )


judged("survival", PLAIN | _SIZES | LATE, trials=400, **_SHARED)(
    partial(judge_survival, resamples=_RESAMPLES)
)
judged("quantiles", PLAIN | LATE, trials=400, **_SHARED)(partial(judge_quantiles, resamples=79))
for _se in ("likelihood", "imputation", "greenwood"):
    judged(f"survival, {_se}", some("200 subjects", "visits at random"), trials=400, default=False)(
        partial(judge_survival, se=_se, **({"resamples": 100} if _se == "imputation" else {}))
    )
judged("quantiles, imputation", some("200 subjects", "visits at random"), trials=400, default=False)(
    partial(judge_quantiles, se="imputation", resamples=100)
)
for _method in ("permutation", "bootstrap"):
    judged(f"rmst_test, {_method}", some("40 subjects", "unequal visits"), trials=400, default=False)(
        partial(judge_rmst_test, method=_method)
    )
judged(
    "rmst_test", PLAIN | _VISITS | LATE, trials=600, hard=LATE, quick=["unequal visits"], quick_trials=100
)(judge_rmst_test)
