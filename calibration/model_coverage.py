"""Bias and coverage of the regression models, over trials whose true model is known.

Run with `python -m calibration.model_coverage`. Event times are Weibull, except that `odds` gets times
whose odds are proportional. In the clustered trials, families share an arm and a gamma frailty, which
leaves each subject's own distribution as it was.
"""

from __future__ import annotations

import warnings

import numpy as np
import polars as pl

import icpolars as ic
from benchmarks.workloads import LOG_HAZARD_RATIOS, SCALE, SCHEDULES, SHAPE
from calibration.results import save

SUBJECTS = 400
TIME = 250.0
MODELS = ("aft", "cox", "odds", "piecewise")
FAMILY = 4
FRAILTY_VARIANCE = 2.0  # Kendall's tau within a family is then 0.5.


def simulate(schedule: str, trials: int, odds: bool, seed: int, clustered: bool = False) -> pl.DataFrame:
    rng, rows = np.random.default_rng(seed), trials * SUBJECTS
    arm, x = rng.integers(0, 2, rows), rng.normal(size=rows)
    hazard, family = rng.exponential(size=rows), np.arange(rows) // FAMILY
    if clustered:
        frailty = rng.gamma(1 / FRAILTY_VARIANCE, size=rows // FAMILY)[family]
        arm, hazard = arm[family], np.log1p(hazard / frailty) / FRAILTY_VARIANCE
    risk = np.exp(LOG_HAZARD_RATIOS["arm"] * arm + LOG_HAZARD_RATIOS["x"] * x)
    time = SCALE * ((np.expm1(hazard) if odds else hazard) / risk) ** (1 / SHAPE)
    seen = SCHEDULES[schedule](rows, rng)
    exact = (rng.random(rows) < 0.2) & (schedule == "partly")
    left = np.where(seen < time[:, None], seen, 0.0).max(axis=1)
    right = np.where(seen < time[:, None], np.inf, seen).min(axis=1)
    ends = {"left": np.where(exact, time, left), "right": np.where(exact, time, right)}
    return pl.DataFrame({"trial": np.arange(rows) // SUBJECTS, "family": family, **ends, "arm": arm, "x": x})


def score(table: pl.DataFrame, column: str, truth: float, **labels: str) -> pl.DataFrame:
    """A trial with no answer counts as a miss."""
    covers = pl.lit(truth).is_between(pl.col("conf_low"), pl.col("conf_high")).fill_null(False)
    return table.select(
        **{name: pl.lit(label) for name, label in labels.items()},
        truth=pl.lit(truth, pl.Float64),
        bias=pl.col(column).mean() - truth,
        coverage=100 * covers.mean(),
        trials=pl.len(),
    )


def cover(trials: int, clustered: bool) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The coefficients' table and the predictions'."""
    coefficients, predictions = [], []
    for seed, schedule in enumerate(("visits", "continuous", "partly"), 3 * clustered):
        for model in MODELS:
            frame = simulate(schedule, trials, model == "odds", seed, clustered)
            labels = {"model": model, "schedule": f"{schedule}, in families" if clustered else schedule}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ic.IcWarning)
                cluster, control = "family" if clustered else None, {"arm": 0, "x": 0}
                fit = getattr(ic.on(frame), model)("arm + x", over="trial", cluster=cluster)
                curves, medians = fit.predict(control, times=TIME), fit.predict(control, probs=0.5)
            for term, effect in LOG_HAZARD_RATIOS.items():
                truth = -effect / SHAPE if model == "aft" else effect
                coefficients.append(
                    score(fit.coefficients.filter(term=term), "estimate", truth, **labels, term=term)
                )
            level = (TIME / SCALE) ** SHAPE
            survival = 1 / (1 + level) if model == "odds" else np.exp(-level)
            median = SCALE * (1.0 if model == "odds" else np.log(2)) ** (1 / SHAPE)
            predictions.append(
                score(curves, "survival", survival, **labels, quantity=f"survival at {TIME:g}")
            )
            predictions.append(score(medians, "time", median, **labels, quantity="median"))
    return pl.concat(coefficients), pl.concat(predictions)


def main(trials: int = 1_000) -> None:
    names = "model_coverage", "model_prediction_coverage"
    for name, *tables in zip(names, cover(trials, False), cover(trials, True), strict=True):
        save(name, pl.concat(tables).sort("model", maintain_order=True))


if __name__ == "__main__":
    main()
