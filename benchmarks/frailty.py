"""Shared frailties, beside `lme4::glmer`, and their growth with the rows."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

import icpolars as ic
from benchmarks.harness import Comparison, has_r_peer, in_new_process, print_comparisons, timed, timed_in_r

_VISITS = 6
_GLMER = 'summary(glmer(y ~ 0 + factor(period) + arm + x + (1 | cluster), d, binomial("cloglog"), nAGQ = 25))'


def clustered(rows: int, size: int = 4, common: bool = False, exact: float = 0.0) -> pl.DataFrame:
    """Clusters with a normal frailty, and six visits: at times 1 to 6, or at continuous times."""
    rng = np.random.default_rng(0)
    cluster, arm, x = np.arange(rows) // size, rng.integers(0, 2, rows), rng.normal(size=rows)
    risk = np.exp(0.8 * rng.normal(size=rows)[cluster] - 0.5 * arm + 0.3 * x)
    time = 4 * (rng.exponential(size=rows) / risk) ** (1 / 1.3)
    visits = (np.ones((rows, _VISITS)) if common else rng.uniform(0, 2, (rows, _VISITS))).cumsum(axis=1)
    before = visits < time[:, None]
    left, right = np.where(before, visits, 0.0).max(axis=1), np.where(before, np.inf, visits).min(axis=1)
    seen = (rng.random(rows) < exact) & (right < np.inf)
    left, right = (np.where(seen, time, end) for end in (left, right))
    return pl.DataFrame({"cluster": cluster, "arm": arm, "x": x, "left": left, "right": right})


def comparisons() -> Iterator[Comparison]:
    if not has_r_peer("lme4"):
        return
    frame = clustered(2_000, common=True)
    periods = frame.join(pl.DataFrame({"period": np.arange(1.0, _VISITS + 1)}), how="cross")
    periods = periods.filter(pl.col("period") <= pl.col("right"))
    periods = periods.select(
        "cluster", "arm", "x", "period", y=(pl.col("period") == pl.col("right")).cast(int)
    )
    theirs, loglik = timed_in_r("lme4", periods, _GLMER, "fit$logLik")
    for model, options in (("cox", {}), ("piecewise", {"breaks": list(range(1, _VISITS))})):
        call = partial(
            getattr(ic.on(frame), model), "arm + x", cluster="cluster", frailty="normal", **options
        )
        seconds, fit = timed(call, budget=1.0)
        if not abs(fit.summary["loglik"][0] - loglik) < 1e-3:
            raise RuntimeError(
                f"{model}: our log-likelihood {fit.summary['loglik'][0]} is not glmer's {loglik}."
            )
        yield Comparison(f"{model}, normal frailty, 2,000", seconds, "glmer, 25 nodes", theirs, 10)


def main() -> None:
    print_comparisons(comparisons())
    print(
        "\n| job | 10,000 rows, s | 100,000, s | ratio (at most 15) | peak, GB (under 2) |"
        "\n|---|---|---|---|---|"
    )
    for job, data, model, frailty in (
        ("cox, gamma frailty, clusters of 4", "", "cox", "gamma"),
        ("cox, normal frailty, clusters of 100, a fifth exact", "size=100, exact=0.2", "cox", "normal"),
        ("piecewise, normal frailty", "", "piecewise", "normal"),
        ("spline, gamma frailty", "", "spline", "gamma"),
    ):
        call = f".ic.{model}('arm + x', cluster='cluster', frailty='{frailty}')"
        setup = f"from benchmarks.frailty import clustered as c; c(1_000){call}; frame = c({{}}, {data})"
        (small, _), (large, peak) = (
            in_new_process(setup.format(n), "frame" + call) for n in (10_000, 100_000)
        )
        print(f"| {job} | {small:.3g} | {large:.3g} | {large / small:.1f} | {peak / 1e9:.2f} |", flush=True)


if __name__ == "__main__":
    main()
