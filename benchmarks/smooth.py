"""Smooth curves beside R's polspline and ICE."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import polars as pl

import icpolars  # noqa: F401
from benchmarks import workloads
from benchmarks.harness import Comparison, has_r_peer, print_comparisons, timed, timed_in_r

ROWS, BANDWIDTH = 1_000, 40
DAY, LATE_DAY, LAST_DAY = 300, 660, 1_500
_OLDLOGSPLINE = "oldlogspline(right = d$left[!seen], interval = cbind(d$left, d$right)[seen, ], lbound = 0)"
_GRID = f"h = {BANDWIDTH}, m = 101, x1 = 0, xm = {LAST_DAY}"


def _logspline(remarks: list[str]) -> Iterator[Comparison]:
    for name in ("visits", "continuous", "current_status"):
        frame = workloads.make(name, ROWS)
        ours, table = timed(partial(frame.ic.smooth, times=DAY), runs=20)
        value, setup = f"1 - poldlogspline({DAY}, fit)", "seen <- is.finite(d$right)"
        try:
            theirs, survival = timed_in_r("polspline", frame, _OLDLOGSPLINE, value, setup)
        except RuntimeError:
            remarks.append(f"polspline fails on {name}, where logspline takes us {ours:.3g} s.")
            continue
        remarks.append(
            f"Survival at {DAY} on {name}: {table['survival'][0]:.4f}, polspline's {survival:.4f}."
        )
        yield Comparison(f"logspline, {name}, {ROWS:,}", ours, "polspline", theirs, 5)


def _kernel(remarks: list[str]) -> Iterator[Comparison]:
    frame = workloads.make("visits", ROWS).with_columns(pl.col("right").clip(0, LAST_DAY))
    options = {"times": range(0, LAST_DAY + 1, 15), "method": "kernel", "bandwidth": BANDWIDTH}
    ours, table = timed(partial(frame.ic.smooth, **options, boundary="none"), runs=20)
    remarks.append(f"Density at {LATE_DAY}: {table.filter(time=LATE_DAY)['density'][0]:.6f}.")
    # We go on to the fixed point. ICE's default of 10 passes stops short of it, and 100 come within 1%.
    for passes, target in ((10, None), (100, 50)):
        call = f"ickde(cbind(d$left, d$right), {_GRID}, n.iterations = {passes})"
        theirs, density = timed_in_r("ICE", frame, call, f"approx(fit$x, fit$y, {LATE_DAY})$y")
        remarks.append(f"ICE's after {passes} passes: {density:.6f}.")
        yield Comparison(f"kernel, visits, {ROWS:,}", ours, f"ICE, {passes} passes", theirs, target)


def main() -> None:
    remarks: list[str] = []
    jobs = [job for peer, job in (("polspline", _logspline), ("ICE", _kernel)) if has_r_peer(peer)]
    print_comparisons(row for job in jobs for row in job(remarks))
    print("", *remarks, sep="\n")


if __name__ == "__main__":
    main()
