"""Weights, adjusted curves, concordance and the options of `aft`: their growth, and their time beside R."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import icpolars as ic
from benchmarks.harness import Comparison, has_r_peer, in_new_process, print_comparisons, timed, timed_in_r
from benchmarks.workloads import make

FORMULA, TIMES = "arm + x", [100, 200, 300]
_MOST_GROWTH = 15


def cohort(rows: int) -> pl.DataFrame:
    """Continuous times, with a `weight` and a `horizon` after each event."""
    rng, frame = np.random.default_rng(2), make("continuous", rows)
    return frame.with_columns(
        weight=rng.lognormal(0, 0.5, rows), horizon=pl.col("right") + rng.uniform(0, 900, rows)
    )


def _fit(model: str, **options: Any) -> Callable[[pl.DataFrame], Callable[[], Any]]:
    return lambda frame: partial(getattr(ic.on(frame), model), FORMULA, **options)


# From a frame to the call that is timed.
JOBS: dict[str, Callable[[pl.DataFrame], Callable[[], Any]]] = {
    **{f"{model}, weights": _fit(model, weights="weight") for model in ("aft", "cox", "odds", "piecewise")},
    "aft, normal": _fit("aft", dist="normal"),
    "aft, horizon": _fit("aft", horizon="horizon"),
    "marginal of aft": lambda frame: partial(_fit("aft")(frame)().marginal, "arm", times=TIMES),
    "marginal of cox": lambda frame: partial(_fit("cox")(frame)().marginal, "arm", times=TIMES),
    "concordance": lambda frame: _fit("aft")(frame)().concordance,
}


def comparisons() -> Iterator[Comparison]:
    if not has_r_peer("survival"):
        return
    frame = cohort(100_000)
    setup = "d$right[is.infinite(d$right)] <- NA"
    call = f"survreg(Surv(left, right, type = 'interval2') ~ {FORMULA}, d, dist = 'gaussian')"
    seconds, fit = timed(JOBS["aft, normal"](frame))
    theirs, loglik = timed_in_r("survival", frame, call, "fit$loglik[2]", setup)
    np.testing.assert_allclose(fit.summary["loglik"][0], loglik, 1e-9)
    yield Comparison("Normal aft, continuous, 100,000", seconds, "survreg", theirs)
    exact = ic.on(frame).impute()
    seconds, table = timed(ic.on(exact).cox(FORMULA, likelihood="partial").concordance)
    setup = f"model <- coxph(Surv(left, is.finite(right)) ~ {FORMULA}, d)"
    theirs, value = timed_in_r("survival", exact, "concordance(model)", "fit$concordance", setup)
    np.testing.assert_allclose(table["concordance"][0], value, 1e-6)
    yield Comparison("concordance, right-censored, 100,000", seconds, "R's concordance", theirs)


def main() -> None:
    print_comparisons(comparisons())
    print(f"\n| job | 10,000 subjects, s | 100,000, s | growth (at most {_MOST_GROWTH}) |\n|---|---|---|---|")
    frames = cohort(10_000), cohort(100_000)
    for name, job in JOBS.items():
        small, large = (timed(job(frame), budget=1.0)[0] for frame in frames)
        print(f"| {name} | {small:.3g} | {large:.3g} | {large / small:.1f} |", flush=True)
    setup = "from benchmarks.adjusted import JOBS, cohort; frame = cohort(100_000)"
    _, peak = in_new_process(setup, "for job in JOBS.values(): job(frame)()")
    print(f"\nAll of them at 100,000 subjects have a peak of {peak / 1e9:.2f} GB (the limit is 2).")


if __name__ == "__main__":
    main()
