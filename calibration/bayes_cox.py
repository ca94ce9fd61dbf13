"""Simulations I and II of Pan, Cai and Wang (2020), and simulation-based calibration of `bayes_cox`."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
import polars as pl
from scipy import stats
from scipy.interpolate import BSpline

import icpolars as ic
from calibration.results import save

FORMULA = "x1 + x2"
# The inverse of each simulation's cumulative baseline hazard, log(1 + t) and t^2.
SIMULATIONS = {"I": np.expm1, "II": np.sqrt}
_MOST_VISITS = 20
_EXACT_SHARE = 0.2

_KNOTS = np.array([0.0, 1.0, 2.0, 3.0])
_PRIORS = {"prior_variance": 1.0, "prior_ratio": (3.0, 3.0), "prior_eta": (4.0, 2.0)}
_RANKED_DRAWS, _BINS = 99, 10


def _inspected(random: np.random.Generator, times: np.ndarray, end: float = np.inf) -> dict[str, np.ndarray]:
    """1 + Poisson(2) visits with exponential gaps. A fifth of the subjects are watched until the last."""
    visits = np.cumsum(random.exponential(size=(len(times), _MOST_VISITS)), axis=1)
    visits = np.minimum(visits, end)
    visits[np.arange(_MOST_VISITS) > random.poisson(2, (len(times), 1))] = np.inf
    early = visits < times[:, None]
    left, right = np.where(early, visits, 0).max(axis=1), np.where(early, np.inf, visits).min(axis=1)
    exact = (random.random(len(times)) < _EXACT_SHARE) & np.isfinite(right)
    return {"left": np.where(exact, times, left), "right": np.where(exact, times, right)}


def paper_trials(
    inverse: Callable[[np.ndarray], np.ndarray], trials: int, n: int = 460, seed: int = 1
) -> pl.DataFrame:
    """The paper's design, in which both coefficients are 1."""
    random, rows = np.random.default_rng(seed), trials * n
    x1, x2 = random.normal(0, 0.5, rows), random.integers(0, 2, rows)
    times = inverse(random.exponential(size=rows) / np.exp(x1 + x2))
    return pl.DataFrame({"trial": np.arange(rows) // n, "x1": x1, "x2": x2, **_inspected(random, times)})


def _performance(coefficients: pl.DataFrame, **labels: str) -> pl.DataFrame:
    estimate = pl.col("estimate")
    in_10000 = pl.col("ess") if "ess" in coefficients.columns else pl.lit(None, pl.Float64)
    return (
        coefficients.drop_nulls("estimate")
        .group_by(*(pl.lit(label).alias(name) for name, label in labels.items()), "term", maintain_order=True)
        .agg(
            bias=estimate.mean() - 1,
            sd=estimate.std(),
            std_error=pl.col("std_error").mean(),
            coverage=100 * ((pl.col("conf_low") < 1) & (pl.col("conf_high") > 1)).mean(),
            ess_in_10000=in_10000.mean(),
            trials=pl.len(),
        )
    )


def _bayesian(
    data: pl.DataFrame, chains: int, draws: int = 500, **priors: tuple[float, float]
) -> pl.DataFrame:
    """The coefficients, with `ess` for 10,000 draws."""
    fit = data.ic.bayes_cox(FORMULA, over="trial", chains=chains, draws=draws, **priors)
    return fit.coefficients.with_columns(pl.col("ess") * 10_000 / (chains * draws))


def paper_simulations(trials: int) -> pl.DataFrame:
    tables = []
    for seed, (name, inverse) in enumerate(SIMULATIONS.items(), 1):
        data = paper_trials(inverse, trials, seed=seed)
        at_right_end = pl.when(pl.col("right").is_finite()).then("right").otherwise("left")
        naive = data.ic.cox(FORMULA, left=at_right_end, over="trial")
        tables += [
            _performance(_bayesian(data, chains=2), simulation=name, method="bayes_cox"),
            _performance(naive.coefficients, simulation=name, method="cox, right end as the event time"),
        ]
    # The default prior pulls a hazard ratio of e towards 1, most of all in the last simulation.
    vague = _bayesian(data, chains=1, prior_ratio=(0.01, 0.01))
    return pl.concat([*tables, _performance(vague, simulation=name, method="bayes_cox, vague prior_ratio")])


def _from_the_prior(
    random: np.random.Generator, trial: int, n: int = 40
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Parameters from the prior, and a study from them."""
    padded = np.pad(_KNOTS, 1, mode="edge")
    eta = random.gamma(_PRIORS["prior_eta"][0], 1 / _PRIORS["prior_eta"][1])
    weights = random.exponential(1 / eta, len(_KNOTS))
    beta = [
        random.normal(0, np.sqrt(_PRIORS["prior_variance"])),
        np.log(random.gamma(_PRIORS["prior_ratio"][0], 1 / _PRIORS["prior_ratio"][1])),
    ]
    x2 = np.arange(n) % 2
    x1 = random.normal(60, 0.5, n) + x2
    grid = np.linspace(0, _KNOTS[-1], 3_001)
    cumulative = BSpline(padded, 2 * weights / (padded[2:] - padded[:-2]), 1).antiderivative()(grid)
    reached = random.exponential(size=n) / np.exp(beta[0] * (x1 - x1.mean()) + beta[1] * x2)
    ends = _inspected(random, np.interp(reached, cumulative, grid, right=np.inf), _KNOTS[-1])
    terms = ["x1", "x2", *(f"spline[{place + 1}]" for place in range(len(weights)))]
    truth = pl.DataFrame({"trial": trial, "term": terms, "truth": [*beta, *weights]})
    return pl.DataFrame({"trial": trial, "x1": x1, "x2": x2, **ends}), truth


def calibration(trials: int, seed: int = 3) -> pl.DataFrame:
    """If the sampler is right, the truth's rank among the draws is uniform."""
    random = np.random.default_rng(seed)
    data, truth = map(
        pl.concat, zip(*(_from_the_prior(random, trial) for trial in range(trials)), strict=True)
    )
    fit = data.ic.bayes_cox(
        FORMULA, over="trial", knots=_KNOTS, chains=1, draws=_RANKED_DRAWS, thin=10, **_PRIORS
    )
    ranks = (
        fit.draws.join(truth, on=["trial", "term"], maintain_order="left")
        .group_by("trial", "term", maintain_order=True)
        .agg(rank=(pl.col("value") < pl.col("truth")).sum())
    )
    rows = []
    for (term,), part in ranks.group_by("term", maintain_order=True):
        rank = part["rank"].to_numpy()
        counts = np.bincount(rank * _BINS // (_RANKED_DRAWS + 1), minlength=_BINS)
        rows.append(
            {
                "term": term,
                "ranks_by_tenth": " ".join(map(str, counts)),
                "uniform_p_value": stats.chisquare(counts).pvalue,
                "nominal": 90.0,
                "coverage": 100 * np.mean((rank >= 5) & (rank < 95)),
                "trials": len(rank),
            }
        )
    return pl.DataFrame(rows)


def main(trials: int = 1_800) -> None:
    with warnings.catch_warnings():
        # The chains are short, since errors average out over the trials.
        warnings.simplefilter("ignore", ic.IcWarning)
        save("bayes_cox", paper_simulations(trials))
        save("bayes_cox_calibration", calibration(trials))


if __name__ == "__main__":
    main()
