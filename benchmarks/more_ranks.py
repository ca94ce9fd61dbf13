"""The further tests beside R's glrt and FHtest, and the growth of the sampler of ranks."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from math import isclose
from typing import Any

from benchmarks import workloads
from benchmarks.harness import Comparison, has_r_peer, in_new_process, print_comparisons, timed, timed_in_r
from calibration.analyses.more_ranks import SmallStrata

ROWS, IMPUTATIONS, SWEEPS = 1_000, 50, 200
# glrt 2.0 gives `&&` whole vectors. R once took their first elements, and since 4.3 it stops.
_SETUP = {
    "glrt": """A <- cbind(d$left, d$right, d$arm); set.seed(1); f <- glrt:::CensorType; body(f) <- body(f)
        environment(f) <- list2env(list(`&&` = function(a, b) a[1] && b[1]), parent = environment(f))
        assignInNamespace("CensorType", f, "glrt")""",
    "FHtest": "",
}
# For each job: our options, the package, its call, its chi-square, and how near that must be.
_JOBS: dict[str, tuple[dict[str, Any], str, str, str, float]] = {
    f"zhao_sun, {IMPUTATIONS} imputations": (
        {"method": "zhao_sun", "resamples": IMPUTATIONS},
        "glrt",
        f"gLRT1(A, M = {IMPUTATIONS})",
        "fit$chisq",
        0.02,
    ),
    "sun_zhao_zhao": (
        {"scores": "sun_zhao_zhao", "rho": 1, "gamma": 1},
        "glrt",
        "gLRT2(A, rho = 1, gamma = 1)",
        "fit$chisq",
        0.01,
    ),
    "oller_gomez": (
        {"scores": "oller_gomez", "rho": 1, "gamma": 1},
        "FHtest",
        "FHtesticp(d$left, d$right, d$arm, rho = 1, lambda = 1, method = 'pclt')",
        "fit$statistic^2",
        1e-3,
    ),
}


def comparisons() -> Iterator[Comparison]:
    frame = workloads.make("visits", ROWS)
    for job, (options, package, call, value, tolerance) in _JOBS.items():
        if has_r_peer(package):
            their_seconds, statistic = timed_in_r(package, frame, call, value, _SETUP[package])
            seconds, ours = timed(partial(frame.ic.logrank, by="arm", **options))
            assert isclose(ours["statistic"].item(), statistic, rel_tol=tolerance), (ours, statistic)
            yield Comparison(f"{job}, {ROWS:,} rows", seconds, package, their_seconds, 50)


def shrinkage_power() -> None:
    """The table of the guide."""
    print("\n| log hazard ratio | spread of strata | pooled | separate | shrunk |\n|---|---|---|---|---|")
    for log_ratio, spread in ((0, 0), (0, 1.5), (0.6, 0), (0.6, 0.75), (0.6, 1.5)):
        shares = SmallStrata(spread, log_ratio=log_ratio).rejections(4_000, seed=1)
        print(
            f"| {log_ratio} | {spread} | " + " | ".join(f"{share:.1%}" for share in shares) + " |", flush=True
        )


def main() -> None:
    print_comparisons(comparisons())
    shrinkage_power()
    print("\n| data | rows | a sweep of the sampler, ns for each row |\n|---|---|---|")
    for name in ("visits", "partly"):
        for rows in (1_000, 10_000, 100_000):
            scores = partial(workloads.make(name, rows).ic.scores, scores="ranks")
            short, long = (timed(partial(scores, sweeps=count), runs=1)[0] for count in (100, 100 + SWEEPS))
            # A fifth as many again are run and thrown away.
            print(f"| {name} | {rows:,} | {1e9 * (long - short) / (1.2 * SWEEPS * rows):.0f} |", flush=True)
    print("\n| fit by ranks | rows | sweeps | seconds | peak memory, MB |\n|---|---|---|---|---|")
    for model, rows, sweeps in (
        ("cox", 10_000, 2_000),
        ("odds", 10_000, 2_000),
        ("cox", 100, 2_000),
        ("cox", 100, 200_000),
    ):
        setup = f"import icpolars; from benchmarks.workloads import make; frame = make('visits', {rows})"
        call = f"frame.ic.{model}(['arm', 'x'], likelihood='ranks', sweeps=%d)"
        seconds, peak = in_new_process(f"{setup}; {call % 100}", call % sweeps)
        print(f"| {model} | {rows:,} | {sweeps:,} | {seconds:.2f} | {peak / 1e6:.0f} |", flush=True)


if __name__ == "__main__":
    main()
