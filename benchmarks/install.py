"""What a wheel costs to build and saves at the start, and what compiling on first use costs without one."""

from __future__ import annotations

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import polars as pl

import icpolars as ic
from benchmarks.harness import Comparison, has_r_peer, print_comparisons, timed
from benchmarks.workloads import make

FIRST_SCRIPT = """
import icpolars as ic
bcos = ic.datasets.load("bcos")
bcos.ic.npmle(by="treatment")
bcos.ic.logrank(by="treatment")
bcos.ic.cox("treatment").coefficients
bcos.ic.aft("treatment").coefficients
bcos.ic.survival(times=[12, 24, 36], by="treatment")
"""
R_CURVES_AND_TEST = """
library(interval); data(bcos)
intervals <- Surv(left, right, type = "interval2") ~ treatment
curves <- icfit(intervals, data = bcos); test <- ictest(intervals, data = bcos)
"""
# R's limits for the curves and the Cox model come from resampling, of which it is asked for little.
R_THE_REST = """
library(icenReg)
cox <- ic_sp(cbind(left, right) ~ treatment, data = bcos, bs_samples = 100)
weibull <- ic_par(cbind(left, right) ~ treatment, data = bcos, model = "aft")
limits <- icfit(intervals, data = bcos, conf.int = TRUE, control = icfitControl(B = 40))
"""
# The last commit at which Numba made machine code, with a wrapper for Python, of every inner kernel.
COMPILED_IN_FULL = "2523fb7"
BUILD_SECONDS = 8 * 60
_ROOT = Path(__file__).parent.parent


def _run(*command: str | Path, folder: Path = _ROOT, **environment: str) -> tuple[float, str]:
    """The seconds that a new process takes, and what it prints. Python prefers a package in `folder`."""
    began = time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{command} failed:\n{done.stdout}{done.stderr}")
    return time.perf_counter() - began, done.stdout


def _best(*command: str | Path, folder: Path, runs: int = 5) -> float:
    return min(_run(*command, folder=folder)[0] for _ in range(runs))


def _build(into: Path, kernels: str) -> Comparison:
    command = "-m", "pip", "wheel", "--no-deps", "--wheel-dir", into, "."
    seconds = _run(sys.executable, *command, ICPOLARS_KERNELS=kernels)[0]
    return Comparison(f"Build a wheel, `ICPOLARS_KERNELS={kernels}`", seconds, "8 minutes", BUILD_SECONDS, 1)


def _first_script(installed: Path) -> Iterator[Comparison]:
    job, seconds = (
        "The first script, from a wheel",
        _best(sys.executable, "-c", FIRST_SCRIPT, folder=installed),
    )
    imports = _best(sys.executable, "-c", "import polars, numpy", folder=installed)
    yield Comparison(job, seconds, "`import polars, numpy`", imports, 1 / 4)
    if has_r_peer("interval"):
        part = _best("Rscript", "-e", R_CURVES_AND_TEST, folder=installed)
        yield Comparison(job, seconds, "R: the curves and the test alone", part)
        if has_r_peer("icenReg"):
            whole = _best("Rscript", "-e", R_CURVES_AND_TEST + R_THE_REST, folder=installed, runs=2)
            yield Comparison(job, seconds, "R: the same script", whole, 1)


def _first_use(scratch: Path) -> Comparison:
    _run("git", "archive", "--output", scratch / "earlier.tar", "--prefix", "earlier/", COMPILED_IN_FULL)
    _run("tar", "xf", "earlier.tar", folder=scratch)
    now, before = (
        _run(sys.executable, "-c", FIRST_SCRIPT, folder=tree, NUMBA_CACHE_DIR=str(scratch / "cache"))[0]
        for tree in (_ROOT, scratch / "earlier")
    )
    return Comparison("The first script, compiling", now, "compiling every kernel in full", before, 1 / 0.6)


def _warm_jobs() -> dict[str, Callable[[], object]]:
    visits, continuous = make("visits", 10**6), make("continuous", 10**6)
    studies, bcos, terms = make("studies", 400_000), ic.datasets.load("bcos"), ["arm", "x"]
    doubly = visits.head(1_000).with_columns(pl.col("left", "right") + 20, start_left=0.0, start_right=20.0)
    return {
        "NPMLE, 1M rows of visits": visits.ic.npmle,
        "NPMLE, 1M rows, continuous": continuous.ic.npmle,
        "NPMLE, 2,000 studies": lambda: studies.ic.npmle(over="study"),
        "Limits, 1,000 rows": lambda: continuous.head(1_000).ic.survival(times=[100, 200, 300]),
        "Logrank, 1M rows": lambda: visits.ic.logrank(by="arm"),
        "1M permutations, bcos": lambda: bcos.ic.logrank(
            by="treatment", method="monte_carlo", resamples=10**6
        ),
        "Exact logrank, bcos": lambda: bcos.ic.logrank(by="treatment", method="exact"),
        "Cox, 100,000 rows": lambda: visits.head(100_000).ic.cox(terms),
        "Weibull, 1M rows": lambda: visits.ic.aft(terms),
        "Piecewise, 100,000 rows": lambda: visits.head(100_000).ic.piecewise(terms),
        "Bayesian Cox, 300 rows": lambda: visits.head(300).ic.bayes_cox(terms),
        "Doubly censored Cox, 1,000 rows": lambda: doubly.ic.doubly_cox(terms),
    }


def print_warm_seconds() -> None:
    print(json.dumps({job: timed(call, budget=1.0)[0] for job, call in _warm_jobs().items()}))


def _warm_seconds(tree: Path, modules: list[str]) -> dict[str, float]:
    """Each job's time with the package in `tree`: of the jobs above, and of those that `modules` print."""
    script = "from benchmarks.install import print_warm_seconds; print_warm_seconds()"
    seconds = json.loads(_run(sys.executable, "-c", script, folder=tree, PYTHONPATH=str(_ROOT))[1])
    for module in modules:
        printed = _run(sys.executable, "-m", f"benchmarks.{module}", folder=tree, PYTHONPATH=str(_ROOT))[1]
        tables = "".join(re.findall(r"^\| job \| icpolars, s \|.*\n(?:.+\n)+", printed, re.M))
        for job, figure in re.findall(r"^\| ([^|]+) \| (\d[\d.e+-]*) \|", tables, re.M):
            seconds.setdefault(f"{module}: {job}", float(figure))
    return seconds


def comparisons(scratch: Path, wheel: Path | None, modules: list[str]) -> Iterator[Comparison]:
    if wheel is None:
        yield _build(scratch / "pure", "skip")
        yield _build(scratch / "built", "require")
        (wheel,) = (scratch / "built").glob("*.whl")
    installed = scratch / "installed"
    _run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", installed, wheel.resolve())
    yield from _first_script(installed)
    built, compiled = _warm_seconds(installed, modules), _warm_seconds(_ROOT, modules)
    for job, seconds in built.items():
        yield Comparison(f"{job}, from a wheel", seconds, "compiled on first use", compiled[job], 1 / 1.25)
    yield _first_use(scratch)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wheel", type=Path, help="use this wheel of the checkout, and build none")
    parser.add_argument("modules", nargs="*", help="other benchmarks to run both ways, such as npmle")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print_comparisons(comparisons(Path(scratch), options.wheel, options.modules))


if __name__ == "__main__":
    main()
