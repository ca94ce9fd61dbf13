"""Covariates that change, beside R's `glm`, and their growth. Times include standard errors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

import icpolars as ic
from benchmarks.harness import Comparison, has_r_peer, in_new_process, print_comparisons, timed, timed_in_r

FORMULA, PERIODS = "arm + dose", 10
ROWS = {"subject": "id", "start": "start", "stop": "stop"}
JOBS = {
    "cox, start and stop rows": ("cox", ROWS),
    "cox, rows and dose times log t": ("cox", ROWS | {"time_varying": "dose"}),
    "piecewise, rows and dose times log t": ("piecewise", ROWS | {"time_varying": "dose"}),
}


def cohort(subjects: int, common: bool) -> pl.DataFrame:
    """A row for each period at risk. The dose is set at each visit, and visits are `common` or at random."""
    rng, shape = np.random.default_rng(0), (subjects, PERIODS)
    gap, dose, arm = (
        np.ones(shape) if common else rng.uniform(0.3, 1.7, shape),
        rng.normal(size=shape),
        np.arange(subjects) % 2,
    )
    stop = gap.cumsum(axis=1)
    hit = rng.random(shape) < -np.expm1(-0.1 * gap * np.exp(0.4 * dose - 0.5 * arm[:, None]))
    last, each = np.where(hit.any(axis=1), hit.argmax(axis=1), PERIODS - 1), np.arange(subjects)
    start = np.column_stack([np.zeros(subjects), stop[:, :-1]])
    left = np.where(hit.any(axis=1), start[each, last], stop[each, last])
    right = np.where(hit.any(axis=1), stop[each, last], np.inf)
    who, period = np.nonzero(np.arange(PERIODS) <= last[:, None])
    changing = {
        name: values[who, period] for name, values in {"start": start, "stop": stop, "dose": dose}.items()
    }
    return pl.DataFrame({"id": who, "arm": arm[who], "left": left[who], "right": right[who], **changing})


def fit(frame: pl.DataFrame, job: str) -> float:
    model, options = JOBS[job]
    summary = getattr(ic.on(frame), model)(FORMULA, **options).summary
    if not summary["converged"][0]:
        raise RuntimeError(f"{job}: the fit did not converge.")
    return float(summary["loglik"][0])


def comparisons() -> Iterator[Comparison]:
    if has_r_peer("stats"):
        frame, job = cohort(100_000, common=True), "cox, start and stop rows"
        call = f"summary(glm(event ~ factor(stop) + {FORMULA}, binomial('cloglog'), d))"
        seconds, theirs = timed_in_r(
            "stats", frame, call, "-fit$deviance / 2", "d$event <- d$stop == d$right"
        )
        ours, loglik = timed(partial(fit, frame, job))
        if not abs(loglik - theirs) < 1e-8 * abs(theirs):
            raise RuntimeError(f"Our log-likelihood is {loglik}, and glm's is {theirs}.")
        yield Comparison(f"{job}, common visits, 100,000", ours, "glm", seconds, 5)


def main() -> None:
    print_comparisons(comparisons())
    print("\n| continuous times | 10,000, s | 100,000, s | ratio (at most 15) | peak, GB (at most 2) |")
    print("|---|---|---|---|---|")
    small = cohort(10_000, common=False)
    for job in JOBS:
        seconds, _ = timed(partial(fit, small, job), runs=2, budget=1.0)
        setup = (
            f"from benchmarks.changing import *; fit(cohort(500, False), {job!r}); d = cohort(100_000, False)"
        )
        large, peak = in_new_process(setup, f"fit(d, {job!r})")
        print(
            f"| {job} | {seconds:.3g} | {large:.3g} | {large / seconds:.1f} | {peak / 1e9:.2f} |", flush=True
        )


if __name__ == "__main__":
    main()
