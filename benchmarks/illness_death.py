"""The illness-death model beside SmoothHazard and msm. All times include standard errors."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

import icpolars as ic
from benchmarks.harness import Comparison, has_r_peer, in_new_process, print_comparisons, timed, timed_in_r

_PAQUID = Path(__file__).parents[2] / "shared" / "data" / "external" / "paq1000.csv"
_SEEN = "d$seen <- as.numeric(is.finite(d$right)); d$right[d$seen == 0] <- d$left[d$seen == 0]"
# A record for each state seen: 1 is well, 2 progressed, 3 dead, and 99 either of the first two.
_RECORDS = (
    f"{_SEEN}; d$id <- seq_len(nrow(d)); record <- function(keep, t, state) "
    "data.frame(id = d$id, t = t, state = state, arm = d$arm)[keep, ]; "
    "long <- rbind(record(TRUE, d$entry, 1), record(d$left > d$entry, d$left, 1), "
    "record(d$seen == 1, d$right, 2), "
    "record(d$exit > d$right, d$exit, ifelse(d$dead == 1, 3, ifelse(d$seen == 1, 2, 99)))); "
    "long <- long[order(long$id, long$t), ]; q <- rbind(c(0, 0.04, 0.04), c(0, 0, 0.25), 0)"
)


def trial(rows: int) -> pl.DataFrame:
    frame = ic.simulate(rows // 2, median=75, visits=56, jitter=7, deaths=0.15, after_progression=90)
    return frame.with_columns(pl.col("arm").rank("dense").cast(pl.Int64) - 1, pl.col("dead").cast(pl.Int64))


def _compare(
    job: str, frame: pl.DataFrame, peer: str, theirs: tuple[float, float], target: float, **options: Any
) -> Comparison:
    seconds, fit = timed(lambda: ic.on(frame).illness_death("arm", **options))
    # SmoothHazard's plain quadrature is a little off where an interval starts at 0.
    if abs(fit.summary["loglik"][0] - theirs[1]) > 1e-5 * abs(theirs[1]):
        raise RuntimeError(
            f"{job}: our log-likelihood {fit.summary['loglik'][0]} is not {peer}'s {theirs[1]}."
        )
    return Comparison(job, seconds, peer, theirs[0], target)


def comparisons() -> Iterator[Comparison]:
    frames = {"2,000 simulated rows": trial(2_000)}
    if _PAQUID.exists():
        frames["Paquid"] = pl.read_csv(_PAQUID).rename({"time": "exit", "certif": "arm"})
    else:
        print(f"Skipped {_PAQUID.name}: it is not distributed with icpolars.")
    for name, frame in frames.items() if has_r_peer("SmoothHazard") else ():
        late = {"entry": "entry"} if "entry" in frame else {}
        death = f"Hist(exit, dead{', entry = entry' * bool(late)})"
        call = f"idm(Hist(list(left, right), seen) ~ arm, {death} ~ arm, ~ arm, data = d)"
        theirs = timed_in_r("SmoothHazard", frame, call, "fit$loglik[2]", _SEEN)
        yield _compare(f"Weibull illness_death, {name}", frame, "SmoothHazard", theirs, 100, **late)
    if "Paquid" in frames and has_r_peer("msm"):
        call = (
            "msm(state ~ t, id, long, qmatrix = q, deathexact = 3, censor = 99, censor.states = 1:2, "
            "covariates = ~ arm, center = FALSE, pci = c(80, 90))"
        )
        theirs = timed_in_r("msm", frames["Paquid"], call, "-fit$minus2loglik / 2", _RECORDS)
        options = {"entry": "entry", "baseline": "piecewise", "breaks": [80, 90]}
        yield _compare("Piecewise illness_death, Paquid", frames["Paquid"], "msm", theirs, 50, **options)


def main() -> None:
    print_comparisons(comparisons())
    frame = trial(600)
    seconds, _ = timed(lambda: ic.on(frame).illness_death(baseline="nonparametric"), runs=1)
    print(f"\nThe nonparametric fit of 600 subjects, with 200 resamples: {seconds:.3g} s")
    for baseline in ("weibull", "piecewise", "spline"):
        call = f"frame.ic.illness_death('arm', baseline={baseline!r})"
        setup = "from benchmarks.illness_death import trial; frame = trial(2_000); {}; frame = trial({})"
        (small, _), (large, peak) = (
            in_new_process(setup.format(call, n), call) for n in (100_000, 1_000_000)
        )
        print(
            f"{baseline}, 1M rows: {large:.3g} s, {large / small:.1f} times that for 100,000 (the limit "
            f"is 15), with a peak of {peak / 1e9:.2f} GB (the limit is 2)."
        )


if __name__ == "__main__":
    main()
