"""Competing risks and two events in one subject, beside MLEcens and intccr."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import polars as pl

import icpolars as ic
from benchmarks.harness import Comparison, has_r_peer, in_new_process, print_comparisons, timed, timed_in_r

_FAR = "far <- function(time) pmin(time, 1e6)"
_CAUSES = "cbind(d$left, far(d$right), ifelse(d$cause == 0, 1, d$cause), ifelse(d$cause == 0, 2, d$cause))"
_INTCCR = "ciregic(Surv2(v = left, u = right, event = cause) ~ arm + x, data = d, alpha = c(0, 0), nboot = 0)"


def _bracket(time: np.ndarray, rng: np.random.Generator, days: bool) -> tuple[np.ndarray, np.ndarray]:
    visits = rng.uniform(0, 240, (len(time), 4)).cumsum(axis=1)
    visits = np.ceil(visits) if days else visits
    before = visits < time[:, None]
    return np.where(before, visits, 0.0).max(axis=1), np.where(before, np.inf, visits).min(axis=1)


def causes(rows: int, days: bool = True, exact: bool = False) -> pl.DataFrame:
    """Two causes and four visits at random. With `exact`, the second cause is seen when it happens."""
    rng = np.random.default_rng(0)
    arm, x = rng.integers(0, 2, rows), rng.normal(size=rows)
    first = 450 * (rng.exponential(size=rows) / np.exp(-0.4 * arm + 0.3 * x)) ** (1 / 1.4)
    time = np.minimum(first, rng.exponential(1200, rows))
    left, right = _bracket(time, rng, days)
    cause = np.where(right < np.inf, 1 + (time < first), 0)
    left, right = (np.where(exact & (cause == 2), time, end) for end in (left, right))
    return pl.DataFrame({"left": left, "right": right, "cause": cause, "arm": arm, "x": x})


def pairs(rows: int) -> pl.DataFrame:
    """Two times that share a frailty, each with four visits at continuous times."""
    rng = np.random.default_rng(0)
    times = 300 * (rng.exponential(size=(2, rows)) / rng.gamma(2, 0.5, rows)) ** (1 / 1.4)
    ends = [end for time in times for end in _bracket(time, rng, days=False)]
    return pl.DataFrame(ends, ["left", "right", "left_2", "right_2"], orient="col")


def _compare(
    job: str, seconds: float, loglik: float, peer: str, theirs: tuple[float, float], target: float
) -> Comparison:
    if not loglik >= theirs[1] - 1e-9 * abs(theirs[1]):
        raise RuntimeError(f"{job}: our log-likelihood {loglik} is below {peer}'s {theirs[1]}.")
    return Comparison(job, seconds, peer, theirs[0], target)


def comparisons() -> Iterator[Comparison]:
    if has_r_peer("MLEcens"):
        frame = causes(20_000)
        theirs = timed_in_r("MLEcens", frame, f"computeMLE({_CAUSES}, c(0, 1, 1, 1))", "fit$llh", _FAR)
        seconds = timed(lambda: ic.on(frame).incidence(se=None))[0]
        loglik = ic.on(frame).incidence_summary()["loglik"][0]
        yield _compare("incidence, 20,000, no limits", seconds, loglik, "MLEcens", theirs, 100)
        frame = pairs(1_000)
        theirs = timed_in_r("MLEcens", frame, "computeMLE(far(as.matrix(d)), c(0, 1, 0, 1))", "fit$llh", _FAR)
        seconds, loglik = (
            timed(ic.on(frame).bivariate_npmle)[0],
            ic.on(frame).bivariate_summary()["loglik"][0],
        )
        yield _compare("bivariate_npmle, 1,000", seconds, loglik, "MLEcens", theirs, 10)
    if has_r_peer("intccr"):
        frame = causes(2_000)
        theirs = timed_in_r("intccr", frame, _INTCCR, "fit$loglikelihood")
        seconds, fit = timed(lambda: ic.on(frame).fine_gray("arm + x"))
        yield _compare("fine_gray, 2,000", seconds, fit.summary["loglik"][0], "intccr", theirs, 30)


def main() -> None:
    print_comparisons(comparisons())
    print(
        "\n| job | 100,000 rows, s | 1M, s | ratio (at most 15) | peak, GB (under 2) |\n|---|---|---|---|---|"
    )
    for job, exact, call in (
        ("incidence, no limits", False, "incidence(se=None)"),
        ("the same, one cause exact", True, "incidence(se=None)"),
        ("fine_gray", False, "fine_gray('arm + x')"),
    ):
        setup = (
            "from benchmarks.competing import causes; frame = causes({}, False, {}); frame.head(500).ic.{}"
        )
        (small, _), (large, peak) = (
            in_new_process(setup.format(rows, exact, call), f"frame.ic.{call}")
            for rows in (100_000, 1_000_000)
        )
        print(f"| {job} | {small:.3g} | {large:.3g} | {large / small:.1f} | {peak / 1e9:.2f} |", flush=True)
    frame = causes(300)
    print(f"\nincidence, 300 rows, with limits at every step: {timed(ic.on(frame).incidence)[0]:.3g} s")
    frame = pairs(5_000)
    print(
        f"bivariate_npmle at its limit of 5,000 rows: {timed(ic.on(frame).bivariate_npmle, runs=1)[0]:.3g} s"
    )


if __name__ == "__main__":
    main()
