"""Royston and Parmar's model beside flexsurv, and the nonparametric cure model beside GORCure."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import icpolars as ic
from benchmarks.harness import Comparison, has_r_peer, in_new_process, print_comparisons, timed, timed_in_r
from benchmarks.workloads import make

_HAEMOPHILIA = Path(__file__).parent.parent.parent / "shared" / "data" / "external" / "hemophilia.csv"
_KNOTS = [1, 200, 1000]
_FLEXSURV = (
    "flexsurvspline(Surv(left, right, type = 'interval2') ~ arm + x, data = d, "
    f"knots = log({_KNOTS[1]}), bknots = log(c({_KNOTS[0]}, {_KNOTS[2]})))"
)
_GORCURE = "GORMC(Surv(left, right) ~ low + medium + high, ~ low + medium + high, data = d, r = 0)"
_OPEN_ENDS = "library(survival); d$right[is.infinite(d$right)] <- NA"


def with_cured(rows: int) -> pl.DataFrame:
    """Eight visits at continuous times, and about a third who never have the event."""
    rng = np.random.default_rng(0)
    arm, x = rng.integers(0, 2, rows), rng.normal(size=rows)
    time = 200 * (rng.exponential(size=rows) / np.exp(-0.4 * arm + 0.3 * x)) ** (1 / 1.4)
    time[rng.logistic(size=rows) > 1 - 0.5 * arm + 0.3 * x] = np.inf
    visits = rng.uniform(0, 300, (rows, 8)).cumsum(axis=1)
    before = visits < time[:, None]
    left, right = np.where(before, visits, 0.0).max(axis=1), np.where(before, np.inf, visits).min(axis=1)
    return pl.DataFrame({"left": left, "right": right, "arm": arm, "x": x})


def _compare(job: str, ours: tuple[float, ic.Fit], peer: str, theirs: tuple[float, float]) -> Comparison:
    if not (loglik := ours[1].summary["loglik"][0]) >= theirs[1] - 1e-9 * abs(theirs[1]):
        raise RuntimeError(f"{job}: our log-likelihood {loglik} is below {peer}'s {theirs[1]}.")
    return Comparison(job, ours[0], peer, theirs[0], 50)


def comparisons() -> Iterator[Comparison]:
    if has_r_peer("flexsurv"):
        rows = make("continuous", 100_000)
        theirs = timed_in_r(
            "flexsurv", rows, _FLEXSURV, "fit$loglik", f"{_OPEN_ENDS}; d$left[d$left == 0] <- NA"
        )
        ours = timed(lambda: ic.on(rows).spline("arm + x", knots=_KNOTS))
        yield _compare("spline, 100,000", ours, "flexsurv", theirs)
    if not _HAEMOPHILIA.exists():
        print("Skipped GORCure: hemophilia.csv is not distributed with icpolars.")
    elif has_r_peer("GORCure"):
        cohort = pl.read_csv(_HAEMOPHILIA)
        theirs = timed_in_r("GORCure", cohort, _GORCURE, "fit$ParEst$loglik", _OPEN_ENDS)
        ours = timed(lambda: ic.on(cohort).cure("low + medium + high", baseline="nonparametric"))
        yield _compare("cure, nonparametric, haemophilia", ours, "GORCure", theirs)


def main() -> None:
    print_comparisons(comparisons())
    print("\n| job | 10,000 rows, s | 100,000, s | ratio (at most 15) | peak, GB (under 2) |")
    print("|---|---|---|---|---|")
    for job, call in (
        ("spline", "spline('arm + x')"),
        ("cure, Weibull", "cure('arm + x')"),
        ("cure, nonparametric", "cure('arm + x', baseline='nonparametric')"),
    ):
        setup = (
            "from benchmarks.spline_cure import with_cured; frame = with_cured({}); frame.head(2000).ic.{}"
        )
        (small, _), (large, peak) = (
            in_new_process(setup.format(rows, call), f"frame.ic.{call}") for rows in (10_000, 100_000)
        )
        print(f"| {job} | {small:.3g} | {large:.3g} | {large / small:.1f} | {peak / 1e9:.2f} |", flush=True)


if __name__ == "__main__":
    main()
