"""`bayes_cox`: effective draws a second beside PICBayes, mixing, and growth in time and memory.

The colorectal cancer trial is not distributed. Give the path of a CSV file with `left`, `right`,
`treatment` and `kras`, or put it where the tests look for it.
"""

from __future__ import annotations

import sys
import warnings
from pathlib import Path

import polars as pl
import pytest

import icpolars as ic
from benchmarks.harness import Comparison, has_r_peer, in_new_process, print_comparisons, timed, timed_in_r
from calibration.analyses.bayes import FORMULA, SIMULATIONS
from tests.support import external_path

_PEER_DRAWS, _PEER_WARMUP = 600, 50
_PEER_SETUP = """
    y <- with(d, ifelse(left == right, 3, ifelse(is.infinite(right), 2, ifelse(left == 0, 0, 1))))
    knots <- seq(0, max(d$left, d$right[y != 2]) + 1, length.out = 15)
"""
_PEER_CALL = f"""PIC(
    L = d$left, R = ifelse(y == 2, 0, d$right), y = y, xcov = as.matrix(d[c("treatment", "kras")]),
    IC = as.numeric(y != 3), scale.designX = FALSE, scaled = c(0, 0), binary = c(1, 1), order = 2,
    knots = knots, grids = c(100, 200), a_eta = 1, b_eta = 1, a_ga = 1, b_ga = 1, beta_iter = 11,
    beta_cand = 1, beta_sig0 = 10, x_user = c(0, 0), total = {_PEER_DRAWS + _PEER_WARMUP},
    burnin = {_PEER_WARMUP}, thin = 1, conf.int = 0.95, seed = 1)"""


def _beside_picbayes(path: Path | None) -> list[Comparison]:
    try:
        mcrc = pl.read_csv(path or external_path("mcrc"), infer_schema_length=None)
    except pytest.skip.Exception as absent:
        print(f"Skipped PICBayes: {absent}. Give its path as an argument.")
        return []
    if not has_r_peer("PICBayes"):
        return []
    seconds, fit = timed(lambda: mcrc.ic.bayes_cox("treatment + kras"))
    worst = f"min(coda::effectiveSize(tail(fit$parbeta, {_PEER_DRAWS})))"
    their_seconds, their_ess = timed_in_r("PICBayes", mcrc, _PEER_CALL, worst, _PEER_SETUP)
    ours, theirs = 1_000 * seconds / fit.coefficients["ess"].min(), 1_000 * their_seconds / their_ess
    return [Comparison("`bayes_cox`, mcrc, 1,000 effective draws", ours, "PICBayes", theirs, 200)]


def _mixing() -> None:
    data = SIMULATIONS["II"].draw(10)
    ess = data.ic.bayes_cox(FORMULA, over="study", draws=2_500).coefficients["ess"]
    print(
        f"\nSimulation II, effective draws in 10,000, over 10 data sets: least {ess.min():,.0f}, "
        f"mean {ess.mean():,.0f} (target 700; the paper has 135).\n"
    )


def _growth() -> None:
    print("| rows | draws a chain | seconds | ns a row and iteration | peak MB |\n|---|---|---|---|---|")
    for rows, draws in [(1_000, 100), (10_000, 100), (100_000, 100), (10_000, 1_000)]:
        setup = (
            "import warnings; warnings.simplefilter('ignore')\n"
            "from calibration.analyses.bayes import FORMULA, SIMULATIONS\n"
            f"data = SIMULATIONS['I'].draw(1, {rows}); data.head(100).ic.bayes_cox(FORMULA)"
        )
        seconds, peak = in_new_process(setup, f"data.ic.bayes_cox(FORMULA, warmup=100, draws={draws})")
        each = 1e9 * seconds / (4 * rows * (100 + draws))
        print(f"| {rows:,} | {draws:,} | {seconds:.3g} | {each:.0f} | {peak / 1e6:.0f} |", flush=True)


def main(mcrc: Path | None = None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ic.IcWarning)
        print_comparisons(_beside_picbayes(mcrc))
        _mixing()
    _growth()


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:2]))
