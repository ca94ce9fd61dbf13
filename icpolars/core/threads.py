"""Spread a kernel's tasks over threads, with progress and a prompt stop on Ctrl-C."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from icpolars.core.progress import Progress

_LEAST_COST = 4_000  # A run of tasks below this is over before another thread could wake.
_MOST_RUNS_PER_THREAD = 32
_POLL_SECONDS = 0.1
_Result = TypeVar("_Result")


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(pl.thread_pool_size(), thread_name_prefix="icpolars")


def run_tasks(kernel: Callable[..., object], costs: NDArray[Any], *arguments: Any, label: str) -> None:
    """Call `kernel(start, stop, cancel, *arguments)` on runs of tasks that cover `range(len(costs))`.

    A cost is roughly the rows that a task reads, times its resamples. The kernel writes its results
    into arrays among `arguments`, each task to places of its own, so the split cannot change them.
    It should return soon after `cancel[0]` turns true.
    """
    cancel = np.zeros(1, np.bool_)
    spent = np.zeros(len(costs) + 1)
    np.add.accumulate(costs, dtype=np.float64, out=spent[1:])
    with Progress(spent[-1], label) as progress:
        if spent[-1] < _LEAST_COST:
            kernel(0, len(costs), cancel, *arguments)
            return
        runs = int(min(spent[-1] / _LEAST_COST + 1, _MOST_RUNS_PER_THREAD * pl.thread_pool_size()))
        cuts = np.searchsorted(spent, np.linspace(0, spent[-1], runs + 1)[1:-1])
        pool, pending = _pool(os.getpid()), {}
        try:
            for start, stop in pairwise(sorted({0, *cuts.tolist(), len(costs)})):
                pending[pool.submit(kernel, start, stop, cancel, *arguments)] = spent[stop] - spent[start]
            while pending:
                for future in wait(pending, _POLL_SECONDS, FIRST_EXCEPTION).done:
                    future.result()
                    del pending[future]
                progress.reach(spent[-1] - sum(pending.values()))
                if pending:
                    _raise_if_interrupted()
        finally:
            cancel[0] = True
            for future in pending:
                future.cancel()


def _raise_if_interrupted() -> None:
    """Python tells only the main thread of Ctrl-C. While a Polars query runs, Polars tells any that asks."""
    pl.LazyFrame({"any": [0]}).select(pl.col("any") + 1).collect()


def interruptibly(work: Callable[[], _Result]) -> _Result:
    """Do `work` inside a Polars query, so that Ctrl-C reaches its kernels even on one of DuckDB's threads."""
    results = []

    def source() -> pl.DataFrame:
        results.append(work())
        return pl.DataFrame({"done": [True]})

    pl.defer(source, schema={"done": pl.Boolean}).collect(engine="in-memory")
    return results[0]
