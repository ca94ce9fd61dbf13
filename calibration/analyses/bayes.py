"""`bayes_cox`, on the shared designs and on Simulations I and II of Pan, Cai and Wang (2020)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from math import log
from typing import Any

import numpy as np
import polars as pl

import icpolars as ic
from calibration.analyses.models import judge_predictions
from calibration.designs import some
from calibration.grid import coverage, judged, size
from calibration.trials import Design, Floats

FORMULA = "x1 + x2"
_MOST_VISITS = 20
_EXACT_SHARE = 0.2
# The Monte Carlo error of a short chain averages out over the trials, so its note on mixing is not counted.
_SHORT_CHAIN = {"chains": 1, "draws": 500, "warmup": 100}
_NOTE = pl.col("note").str.replace("The chains have not mixed.*", "").replace("", None)


def inspected(random: np.random.Generator, times: Floats, end: float = np.inf) -> dict[str, Floats]:
    """1 + Poisson(2) visits with exponential gaps. A fifth of the subjects are watched until the last."""
    visits = np.cumsum(random.exponential(size=(len(times), _MOST_VISITS)), axis=1)
    visits = np.minimum(visits, end)
    visits[np.arange(_MOST_VISITS) > random.poisson(2, (len(times), 1))] = np.inf
    early = visits < times[:, None]
    left, right = np.where(early, visits, 0).max(axis=1), np.where(early, np.inf, visits).min(axis=1)
    exact = (random.random(len(times)) < _EXACT_SHARE) & np.isfinite(right)
    return {"left": np.where(exact, times, left), "right": np.where(exact, times, right)}


@dataclass(frozen=True)
class Simulation:
    """The paper's design, in which both coefficients are 1. `inverse` is that of the cumulative baseline."""

    inverse: Callable[[Floats], Floats]

    def draw(self, trials: int, n: int = 460, seed: int = 1) -> pl.DataFrame:
        random, rows = np.random.default_rng(seed), trials * n
        x1, x2 = random.normal(0, 0.5, rows), random.integers(0, 2, rows)
        times = self.inverse(random.exponential(size=rows) / np.exp(x1 + x2))
        return pl.DataFrame({"study": np.arange(rows) // n, "x1": x1, "x2": x2, **inspected(random, times)})


SIMULATIONS = {"I": Simulation(np.expm1), "II": Simulation(np.sqrt)}


def _coefficients(fit: ic.Fit) -> pl.DataFrame:
    return fit.coefficients.join(fit.summary.select("study", _NOTE), on="study", maintain_order="left")


def _judge(design: Design | Simulation, trials: int, **options: Any) -> Iterator[pl.DataFrame]:
    if isinstance(design, Simulation):
        fit = design.draw(trials).ic.bayes_cox(FORMULA, over="study", **_SHORT_CHAIN, **options)
        yield coverage(_coefficients(fit), pl.format("coefficient of {}", "term"), 1.0, "estimate")
        return
    fit = design.draw(trials).ic.bayes_cox(design.formula, **design.roles, **_SHORT_CHAIN, **options)
    arm = _coefficients(fit).filter(term="arm")
    yield coverage(arm, "coefficient", log(design.ratio), "estimate")
    if design.ratio == 1:
        for quantity, claimed in _CLAIMS.items():
            yield size(arm.with_columns(p_value=1.0 - claimed.cast(pl.Float64)), quantity)
    else:
        yield from judge_predictions(fit, design)


_CLAIMS = {
    "limits exclude 0": pl.col("conf_low") * pl.col("conf_high") > 0,
    "benefit": pl.col("conf_high") < 0,
}
_TELLING = {
    "slow events, no effect": Design(n=300, median=600, ratio=1.0, effort=5.0),
    "a ratio of 3": Design(n=100, ratio=3.0, days=(30, 63, 105, 200), effort=3.0),
    **{f"Pan's Simulation {name}": design for name, design in SIMULATIONS.items()},
}
_SHARED = some(
    "200 subjects", "40 subjects", "rising hazard", "falling hazard", "rare events", "unequal arms",
    "exact deaths", "one inspection", "interleaved, two visits", "yearly visits", "an early look",
    "four strata, one inspection", "late entry", "eight covariates", "5,000 subjects",
)  # fmt: skip

judged(
    "bayes_cox",
    _TELLING | _SHARED,
    trials=200,
    quick=["40 subjects"],
    quick_trials=100,
    about="Each trial has one chain of 500 draws. A claim of benefit is an upper limit below a ratio of 1.",
)(_judge)
judged(
    "bayes_cox, paper's priors",
    _TELLING,
    trials=100,
    default=False,
    about="These priors favour a ratio below 1.",
)(partial(_judge, prior="paper"))
