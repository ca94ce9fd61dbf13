"""Durations between two censored events: responses, and the scenarios of Dejardin and Lesaffre (2013)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from math import log
from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from calibration.analyses.models import judge_predictions
from calibration.grid import coverage, judged, size, with_notes
from calibration.trials import Design

_ARM = pl.col("term") == "arm"
_SHORT_CHAIN = {"imputations": 20, "tol": 0.1}  # Adds at most 1% to an estimate's variance.


@dataclass(frozen=True)
class Responses(Design):
    """A response and then a progression, seen at the same visits. The inherited truth is the duration's.

    Attributes:
        start_median: The control's median time to response.
        start_ratio: The hazard ratio of arm 1 for a Weibull time to response, of shape 1.5.
        lognormal: Whether that time is log-normal instead, with the same medians.
        never: The share of each arm that never responds.
    """

    shape: float = 1.3
    start_median: float = 60.0
    start_ratio: float = 3.0
    lognormal: bool = False
    never: tuple[float, float] = (0.0, 0.0)

    def draw(self, trials: int, seed: int = 0) -> pl.DataFrame:
        random, rows = np.random.default_rng(seed), trials * self.n
        arm, zeros = np.arange(rows) % 2, np.zeros(rows)
        weibull = (random.exponential(size=rows) / log(2)) ** (1 / 1.5)
        relative = random.lognormal(0, 0.7, rows) if self.lognormal else weibull
        start = self.start_median * relative / self.start_ratio ** (arm / 1.5)
        start[random.random(rows) < np.take(self.never, arm)] = 1e9
        times = start, start + self.quantile(random.random(rows), arm)
        # One seed gives both events the same visits.
        ends = [self.observe(np.random.default_rng([seed, 1]), time, arm, zeros) for time in times]
        columns = zip(("start_left", "start_right", "left", "right"), (*ends[0], *ends[1]), strict=True)
        return pl.DataFrame({"study": np.arange(rows) // self.n, "arm": arm, **dict(columns)})


_WIDE = {"gaps": (84, 84), "median": 100, "missed": 0, "follow": (940, 940), "days": (30, 84, 126, 200, 300)}
_USUAL = {"gaps": (42, 42), "median": 180, "days": (21, 42, 63, 105, 200, 336)}
RESPONSES = {
    "responses, wide windows": Responses(n=300, effort=2.5, **_WIDE),
    "responses": Responses(**_USUAL),
    "40 responses": Responses(n=40, **_USUAL),
    "log-normal start, half respond": Responses(n=400, lognormal=True, never=(0.6, 0.4), **_WIDE),
}
_HARD = ["responses, wide windows", "log-normal start, half respond"]


@dataclass(frozen=True)
class Scenario:
    """`start` is a Weibull's shape and scale, and so is `duration` unless it is `lognormal`.

    The paper does not state its design in full. Here each subject has cutpoints of its own, uniform over the
    paper's ranges, and the two events have separate ones unless `same_visits`.
    """

    name: str
    subjects: int
    cutpoints: int
    effects: dict[str, float]
    start: tuple[float, float] = (1.0, 1.0)
    duration: tuple[float, float] = (2.0, 5.0)
    lognormal: bool = False
    start_effects: tuple[float, ...] = ()
    same_visits: bool = False


SCENARIOS = [
    Scenario("1", 200, 6, {"arm": 0.5}, duration=(1.7, 5.83)),
    Scenario("2", 200, 6, {"dose": -0.5}, duration=(1.7, 5.83)),
    Scenario("3", 100, 15, {"arm": 0.5}, start=(2.0, 5.0), duration=(2.0, 0.3), lognormal=True),
    Scenario("3, 10 cutpoints", 100, 10, {"arm": 0.5}, (2.0, 5.0), (2.0, 0.3), lognormal=True),
    Scenario("4", 100, 6, {"arm": 0.5}),
    Scenario("5", 50, 10, {"arm": 0.5}),
    Scenario("6", 100, 6, {"arm": -0.5}, start_effects=(0.5,)),
    Scenario("7", 100, 10, {"arm": 1.0, "dose": -0.5}, start_effects=(0.5, -0.5)),
    Scenario("heavy overlap", 200, 6, {"arm": 0.5}, (2.0, 5.0), (1.5, 2.0), same_visits=True),
]


def _bracket(time: np.ndarray, visits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    before = visits < time[:, None]
    return np.where(before, visits, 0).max(axis=1), np.where(before, np.inf, visits).min(axis=1)


def _duration(scenario: Scenario, hazard: np.ndarray) -> np.ndarray:
    """The inverse of the baseline's cumulative hazard."""
    first, second = scenario.duration
    if scenario.lognormal:
        return np.exp(first - second * np.vectorize(NormalDist().inv_cdf)(np.exp(-hazard)))
    return second * hazard ** (1 / first)


def generate(scenario: Scenario, trials: int, seed: int = 1) -> pl.DataFrame:
    """`trials` data sets, numbered in the column `trial`."""
    random = np.random.default_rng([seed, *scenario.name.encode()])
    count = trials * scenario.subjects
    covariates = {"arm": np.arange(count) % 2, "dose": random.random(count)}
    x = np.column_stack([covariates[term] for term in scenario.effects])
    risk = np.exp(x @ list(scenario.effects.values()))
    start_risk = np.exp(x @ scenario.start_effects) if scenario.start_effects else 1.0
    shape, scale = scenario.start
    start = scale * (random.exponential(size=count) / start_risk) ** (1 / shape)
    end = start + _duration(scenario, random.exponential(size=count) / risk)
    last_start = scale * np.log(100) ** (1 / shape)
    last_end = last_start + _duration(scenario, np.log([100.0]))[0]

    def visits(last: float) -> np.ndarray:
        return np.column_stack([random.uniform(0, last, (count, scenario.cutpoints)), np.full(count, last)])

    end_visits = visits(last_end)
    start_left, start_right = _bracket(start, end_visits if scenario.same_visits else visits(last_start))
    left, right = _bracket(end, end_visits)
    ends = {"start_left": start_left, "start_right": start_right, "left": left, "right": right}
    return pl.DataFrame({"trial": np.arange(count) // scenario.subjects, **covariates, **ends})


def _judge_scenario(scenario: Scenario, trials: int, **options: Any) -> Iterator[pl.DataFrame]:
    data = generate(scenario, trials).rename({"trial": "study"})
    fit = data.ic.doubly_cox(list(scenario.effects), over="study", **options)
    table = with_notes(fit.coefficients, fit)
    truth = table["term"].replace_strict(scenario.effects)
    yield coverage(table, pl.format("coefficient of {}", "term"), truth, "estimate")


def _judge(model: str, design: Responses | Scenario, trials: int, **options: Any) -> Iterator[pl.DataFrame]:
    if isinstance(design, Scenario):
        yield from _judge_scenario(design, trials, **options)
        return
    fit = getattr(design.null.draw(2 * trials).ic, model)("arm", over="study", **options)
    yield size(with_notes(fit.coefficients.filter(_ARM), fit), "p-value")
    yield size(fit.summary, "likelihood-ratio test", "lr_p_value")
    if model == "doubly_aft":
        yield size(with_notes(fit.test_terms("score"), fit), "score test")
    fit = getattr(design.draw(trials, seed=1).ic, model)("arm", over="study", **options)
    truth = log(design.ratio) / (-design.shape if model == "doubly_aft" else 1)
    yield coverage(with_notes(fit.coefficients.filter(_ARM), fit), "coefficient", truth, "estimate")
    yield from judge_predictions(fit, design)


_PAPERS = {f"Dejardin's scenario {scenario.name}": scenario for scenario in SCENARIOS[:-1]}
_PAPERS[SCENARIOS[-1].name] = SCENARIOS[-1]
_OPTIONS: dict[str, Any] = {"trials": 200, "hard": _HARD, "quick": ["40 responses"], "quick_trials": 100}
_ABOUT = "In the designs of responses, the treatment brings the response forward. Predictions have a note "
_ABOUT += "where the start's windows are wide."

judged("doubly_cox", RESPONSES | _PAPERS, about=_ABOUT, **_OPTIONS)(
    partial(_judge, "doubly_cox", **_SHORT_CHAIN)
)
judged("doubly_aft", RESPONSES, about=_ABOUT, **_OPTIONS)(partial(_judge, "doubly_aft"))
for _method in ("midpoint", "reduced"):
    judged(f"doubly_cox, {_method}", _PAPERS, trials=200, default=False)(
        partial(_judge_scenario, method=_method)
    )
