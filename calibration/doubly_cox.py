"""The seven scenarios of Dejardin and Lesaffre (2013), section 4, and one with heavy overlap.

The paper does not state its design in full. Here each subject has cutpoints of its own, uniform over the
paper's ranges, and the two events have separate ones. In the last scenario durations are short beside the
gaps between visits, and the same visits see both events.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import polars as pl

import icpolars as ic
from calibration.results import save
from icpolars.models.doubly.chain import Sampler, Settings

_LONG_CHAIN = 600


@dataclass(frozen=True)
class Scenario:
    """`start` is a Weibull's shape and scale, and so is `duration` unless it is `lognormal`."""

    name: str
    subjects: int
    cutpoints: int
    effects: dict[str, float]
    paper: tuple[float, ...] | None  # The mean estimates in the paper's Table 1.
    start: tuple[float, float] = (1.0, 1.0)
    duration: tuple[float, float] = (2.0, 5.0)
    lognormal: bool = False
    start_effects: tuple[float, ...] = ()
    same_visits: bool = False


SCENARIOS = [
    Scenario("1", 200, 6, {"arm": 0.5}, (0.53,), duration=(1.7, 5.83)),
    Scenario("2", 200, 6, {"dose": -0.5}, (-0.51,), duration=(1.7, 5.83)),
    Scenario("3", 100, 15, {"arm": 0.5}, (0.51,), start=(2.0, 5.0), duration=(2.0, 0.3), lognormal=True),
    Scenario("3, 10 cutpoints", 100, 10, {"arm": 0.5}, (0.59,), (2.0, 5.0), (2.0, 0.3), lognormal=True),
    Scenario("4", 100, 6, {"arm": 0.5}, (0.56,)),
    Scenario("5", 50, 10, {"arm": 0.5}, (0.57,)),
    Scenario("6", 100, 6, {"arm": -0.5}, (-0.52,), start_effects=(0.5,)),
    Scenario("7", 100, 10, {"arm": 1.0, "dose": -0.5}, (1.05, -0.53), start_effects=(0.5, -0.5)),
    Scenario("heavy overlap", 200, 6, {"arm": 0.5}, None, (2.0, 5.0), (1.5, 2.0), same_visits=True),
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


def _judge(scenario: Scenario, data: pl.DataFrame, method: str) -> pl.DataFrame:
    terms = list(scenario.effects)
    own = {"start_formula": terms} if scenario.start_effects and method == "stochastic_em" else {}
    found = data.ic.doubly_cox(terms, over="trial", method=method, **own).coefficients
    truth, estimate = pl.col("term").replace_strict(scenario.effects), pl.col("estimate")
    paper = (
        dict(zip(terms, scenario.paper, strict=True)) if scenario.paper and method == "stochastic_em" else {}
    )
    started = pl.col("start_right") < np.inf
    overlap = data.select((pl.col("start_right") > pl.col("left")).filter(started).mean()).item()
    return (
        found.drop_nulls("std_error")
        .group_by("term", maintain_order=True)
        .agg(
            truth=truth.first(),
            bias=(estimate - truth).mean(),
            bias_error=estimate.std() / pl.len().sqrt(),
            paper_bias=(
                pl.col("term").replace_strict(paper, default=None, return_dtype=pl.Float64) - truth
            ).first(),
            spread=estimate.std(),
            std_error=pl.col("std_error").mean(),
            coverage=100 * truth.is_between("conf_low", "conf_high").mean(),
            trials=pl.len(),
        )
        .select(
            pl.lit(scenario.name).alias("scenario"),
            pl.lit(100 * overlap).alias("overlap"),
            pl.lit(method).alias("method"),
            pl.all(),
        )
    )


def _steadiness(scenario: Scenario, trials: int) -> pl.DataFrame:
    """How far long chains end from the reported estimate, in standard errors, from several starts."""
    fit = generate(scenario, trials).ic.doubly_cox("arm", over="trial")
    reported, std_error = (fit.coefficients[name].to_numpy() for name in ("estimate", "std_error"))
    estimates = fit._predictor.estimates
    sieve, scale = estimates.problem.likelihood, estimates.problem.standard.scale[:, 0]
    crude, level = estimates.problem.start[:, 1:], np.zeros_like(sieve.crude)
    starts = {
        "log hazard ratio 0, crude baseline": (0.0, crude),
        "log hazard ratio 3, low level baseline": (3.0, level - 2),
        "log hazard ratio -3, high level baseline": (-3.0, level + 3),
    }
    rows = []
    for seed, (name, (beta, baseline)) in enumerate(starts.items(), start=1):
        theta = np.column_stack([beta * scale, baseline])
        path, _ = Sampler(sieve, Settings(seed=seed)).advance(np.arange(trials), theta, 0, _LONG_CHAIN)
        for begin, end in ((100, 200), (_LONG_CHAIN - 200, _LONG_CHAIN)):
            gap = (path[:, begin + 1 : end + 1, 0].mean(axis=1) / scale - reported) / std_error
            rows.append((scenario.name, name, f"{begin + 1} to {end}", gap.mean(), np.abs(gap).max(), trials))
    columns = ["scenario", "start", "iterations", "mean_gap", "largest_gap", "trials"]
    return pl.DataFrame(rows, columns, orient="row")


def main(trials: int = 1_000) -> None:
    tables = []
    with warnings.catch_warnings(action="ignore", category=ic.IcWarning):  # `trials` counts the answers.
        for scenario in SCENARIOS:
            data = generate(scenario, trials)
            tables += [_judge(scenario, data, method) for method in ("stochastic_em", "midpoint", "reduced")]
            print(f"Scenario {scenario.name} is done.", flush=True)
    save("doubly_cox_coverage", pl.concat(tables))
    chains = [_steadiness(scenario, max(trials // 125, 1)) for scenario in (SCENARIOS[0], SCENARIOS[-1])]
    save("doubly_cox_steadiness", pl.concat(chains))


if __name__ == "__main__":
    main()
