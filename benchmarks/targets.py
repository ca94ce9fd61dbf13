"""Many studies, resamples, one large curve and one small one, each beside its target. About two minutes."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import icpolars as ic
from benchmarks.harness import has_python_peer, has_r_peer, timed, timed_in_r
from benchmarks.npmle import ROWS, STUDY_ROWS, surpyval_fit
from benchmarks.workloads import make

_WAREHOUSE_ROWS, _STUDIES, _FILES = 10_000_000, 1_000, 5
_FEW_RESAMPLES, _MORE_RESAMPLES = 40, 140


class Figure(NamedTuple):
    """Our time beside another. Beside a peer the ratio is theirs over ours, and otherwise ours over it."""

    job: str
    seconds: float
    other: str
    other_seconds: float
    target: float
    aim: float

    def __str__(self) -> str:
        faster = self.aim > self.target
        ratio = self.other_seconds / self.seconds if faster else self.seconds / self.other_seconds
        met = ratio >= self.target if faster else ratio <= self.target
        return (
            f"| {self.job} | {self.seconds:.3g} | {self.other} | {self.other_seconds:.3g} "
            f"| {ratio:.3g} times as {'fast' if faster else 'long'} "
            f"| {self.target:g}{'' if met else ' (missed)'} | {self.aim:g} |"
        )


def _once(call: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    began = clock()
    call()
    return clock() - began


def small_studies() -> Iterator[Figure]:
    frame = make("studies", STUDY_ROWS)
    ours = timed(partial(frame.ic.npmle, over="study"), runs=20)[0]
    sort = timed(pl.concat([frame["left"], frame["right"]], rechunk=True).sort, runs=20)[0]
    yield Figure("`npmle(over=)`, `studies`, 400,000", ours, "Polars' sort of the endpoints", sort, 8, 3)


def warehouse() -> Iterator[Figure]:
    parts = [make("visits", _WAREHOUSE_ROWS // _FILES, seed).drop("x") for seed in range(_FILES)]
    study = np.random.default_rng(0).permutation(_WAREHOUSE_ROWS) % _STUDIES
    frame = pl.concat(parts, rechunk=True).with_columns(study=study)
    with tempfile.TemporaryDirectory() as folder:
        frame.write_parquet(path := Path(folder, "visits.parquet"))
        read = timed(partial(pl.read_parquet, path))[0]
    ours = timed(partial(frame.ic.logrank, by="arm", over="study"), budget=5)[0]
    yield Figure("`logrank(over=)`, 10M `visits` in 1,000 studies", ours, "reading Parquet", read, 6, 3)


def growth_of_quantiles() -> Iterator[Figure]:
    seconds = timed(partial(make("partly", 2_000).ic.quantiles, by="arm"))[0]
    for rows in (20_000, 200_000):
        call, before = partial(make("partly", rows).ic.quantiles, by="arm"), seconds
        seconds = timed(call, runs=2)[0] if rows < 100_000 else _once(call)
        yield Figure(f"`quantiles(by=)`, `partly`, {rows:,}", seconds, "a tenth of the rows", before, 13, 10)


def one_resample() -> Iterator[Figure]:
    """In processor time, so that the threads which share the resamples earn no credit."""
    frame = make("partly", 200_000)
    call = partial(frame.ic.rmst, tau=500, se="bootstrap")
    few, more = (
        min(_once(partial(call, resamples=resamples), time.process_time) for _ in range(2))
        for resamples in (_FEW_RESAMPLES, _MORE_RESAMPLES)
    )
    fresh = min(_once(frame.ic.npmle, time.process_time) for _ in range(10))
    each = (more - few) / (_MORE_RESAMPLES - _FEW_RESAMPLES)
    yield Figure("One resample, `partly`, 200,000", each, "a fresh `npmle`", fresh, 1, 0.3)


def large_curves(surpyval: bool, icenreg: bool) -> Iterator[Figure]:
    """Beside the peer that `benchmarks.npmle` finds fastest on each."""
    for workload in ("continuous", "partly"):
        frame, job = make(workload, ROWS), f"`npmle`, `{workload}`, 1M"
        ours = timed(frame.ic.npmle)[0]
        if icenreg and (workload == "partly" or not surpyval):
            call = "ic_np(cbind(d$left, d$right), B = c(0, 1))"
            theirs = timed_in_r("icenReg", frame["left", "right"], call, "fit$llk")[0]
            yield Figure(job, ours, "icenReg", theirs, 35, 100)
        elif surpyval:
            surpyval_fit(frame.head(100))
            yield Figure(job, ours, "SurPyval", _once(partial(surpyval_fit, frame)), 35, 100)


def small_calls() -> Iterator[Figure]:
    from surpyval import interval_logrank

    bcos = ic.datasets.load("bcos")
    left, right, arm = (bcos[name].to_numpy() for name in ("left", "right", "treatment"))
    for name, options, peer in (
        ("npmle", {}, partial(surpyval_fit, bcos)),
        ("logrank", {"by": "treatment"}, partial(interval_logrank, xl=left, xr=right, Z=arm)),
    ):
        ours, theirs = (
            timed(call, runs=200)[0] for call in (partial(getattr(bcos.ic, name), **options), peer)
        )
        yield Figure(f"`{name}`, bcos", ours, "SurPyval", theirs, 3, 10)


def main() -> None:
    surpyval, icenreg = has_python_peer("surpyval"), has_r_peer("icenReg")
    jobs = [small_studies(), warehouse(), growth_of_quantiles(), one_resample()]
    jobs += [large_curves(surpyval, icenreg), *([small_calls()] if surpyval else [])]
    print(
        "| job | icpolars, s | beside | its time, s | ratio | target | aim |\n|---|---|---|---|---|---|---|"
    )
    for job in jobs:
        for figure in job:
            print(figure, flush=True)


if __name__ == "__main__":
    main()
