"""The coverage of 95% limits for survival, quantiles and restricted means.

Each trial has 200 subjects of a benchmark workload. In `visits`, days 56, 168, 336 and 560 are visit days,
and 63, 105 and 119 are the edges of visit windows.
"""

from __future__ import annotations

import numpy as np
import polars as pl
from scipy.integrate import quad
from scipy.optimize import brentq

import icpolars  # noqa: F401 (It gives frames their `.ic`.)
from benchmarks import workloads
from calibration.results import save

SUBJECTS = 200
TIMES = (28, 56, 63, 100, 105, 119, 168, 250, 336, 400, 560)
TAU = 400.0
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def true_survival(time: float) -> float:
    """Over both arms and the normal covariate."""
    effects = workloads.LOG_HAZARD_RATIOS
    risk = np.exp(effects["x"] * _NODES + effects["arm"] * np.array([[0], [1]]))
    chances = np.exp(-risk * (time / workloads.SCALE) ** workloads.SHAPE)
    return float(chances.mean(axis=0) @ _WEIGHTS / _WEIGHTS.sum())


def _trials(name: str, trials: int) -> pl.DataFrame:
    return workloads.make(name, trials * SUBJECTS, seed=4).with_columns(
        trial=pl.int_range(pl.len()) // SUBJECTS
    )


def _coverage(table: pl.DataFrame, at: str, truths: dict[float, float], **labels: str) -> pl.DataFrame:
    """A quantile's upper limit that is not reached is infinite. Any other missing limit is a miss."""
    truth, low, high = pl.col(at).replace_strict(truths), pl.col("conf_low"), pl.col("conf_high")
    covered = ((low <= truth) & (truth <= high.fill_null(np.inf))).fill_null(False)
    summary = table.group_by(at).agg(
        coverage=100 * covered.mean(), width=(high - low).median(), trials=pl.len()
    )
    return summary.sort(at).select(*(pl.lit(text).alias(name) for name, text in labels.items()), pl.all())


def main(trials: int = 1_000) -> None:
    survivals = {float(time): true_survival(time) for time in TIMES}
    quantiles = {p: brentq(lambda time, p=p: true_survival(time) - 1 + p, 0, 1e4) for p in (0.25, 0.5, 0.75)}
    mean = {TAU: quad(true_survival, 0, TAU)[0]}
    curves, others = [], []
    for name in ("visits", "continuous"):
        frame = _trials(name, trials)
        for se in ("bootstrap", "likelihood", "imputation", "greenwood"):
            table = frame.ic.survival(times=TIMES, over="trial", se=se)
            curves.append(_coverage(table, "time", survivals, workload=name, se=se))
        few = frame.filter(pl.col("trial") < max(trials * 3 // 10, 1))
        for se in ("bootstrap", "imputation"):
            table = few.ic.quantiles(over="trial", se=se).rename({"prob": "at"})
            others.append(_coverage(table, "at", quantiles, workload=name, estimate="quantile", se=se))
        table = few.ic.rmst(tau=TAU, over="trial").rename({"tau": "at"})
        others.append(_coverage(table, "at", mean, workload=name, estimate="rmst", se="bootstrap"))
    save("survival_coverage", pl.concat(curves))
    save("quantile_and_rmst_coverage", pl.concat(others))


if __name__ == "__main__":
    main()
