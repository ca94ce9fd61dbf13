"""Adjusted curves and concordance, in cohorts where a prognostic covariate steers the treatment."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy.special import expit

from calibration.grid import coverage, judged
from calibration.trials import Design, Floats

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(60)
_DIFFERENCE = {"conf_low": "difference_low", "conf_high": "difference_high"}


@dataclass(frozen=True)
class Cohort(Design):
    """A `Design` with a standard normal covariate `x`.

    Attributes:
        effect: Its coefficient.
        steering: Its log odds ratio for being treated.
        oversampled: If not 1, all who have an event are sampled, and one in so many of the others.
    """

    effect: float = 0.8
    steering: float = 0.7
    oversampled: float = 1.0
    days: tuple[float, ...] = (30, 63, 119, 200, 336)

    @property
    def roles(self) -> dict[str, Any]:
        return super().roles | ({"weights": "weight"} if self.oversampled != 1 else {})

    def _given(self, x: Floats) -> Floats:
        """What multiplies the time."""
        return np.exp(-self.effect * x / self.shape)

    def marginal(self, time: ArrayLike, arm: ArrayLike) -> Floats:
        each = self.survival(np.asarray(time)[:, None] / self._given(_NODES), np.asarray(arm)[:, None])
        return np.asarray(each @ _MASSES / _MASSES.sum())

    def draw(self, trials: int, seed: int = 0) -> pl.DataFrame:
        rng, rows = np.random.default_rng(seed), trials * self.n
        study, subject = np.divmod(np.arange(rows), self.n)
        x, chance, cluster = rng.normal(size=rows), rng.random(rows), subject
        if self.clusters:
            cluster, chance = self._in_clusters(rng, study, subject)
            x = np.sqrt(0.7) * x + np.sqrt(0.3) * rng.normal(size=(trials, self.clusters))[study, cluster]
        arm = (rng.random(rows) < expit(self.steering * x)).astype(np.int64)
        left, right = self.observe(rng, self.quantile(chance, arm) * self._given(x), arm, np.zeros(rows))
        weight = np.where(right < np.inf, 1.0, self.oversampled)
        columns = {"study": study, "arm": arm, "x": x, "left": left, "right": right, "weight": weight}
        roles = {"cluster": cluster, "stratum": rng.integers(self.strata, size=rows)}
        return pl.DataFrame(columns | roles).filter(rng.random(rows) * weight < 1)


COHORTS = {
    "200 subjects": Cohort(),
    "60 subjects": Cohort(n=60),
    "a strong covariate": Cohort(effect=2.0),
    "one inspection": Cohort(visits="once", missed=0, follow=(601, 601)),
    "four strata": Cohort(n=300, strata=4, effort=0.5),
    "20 clusters": Cohort(clusters=20),
    "cases oversampled": Cohort(n=700, median=2000, oversampled=6, effort=0.5),
}


def judge_marginal(model: str, design: Cohort, trials: int, **options: Any) -> Iterator[pl.DataFrame]:
    design = replace(design, scale="odds") if model == "odds" else design
    frame = design.draw(trials)
    if "likelihood" in options:
        frame = replace(design, exact=1.0).draw(trials)
    fit = getattr(frame.ic, model)(["arm", "x"], **design.roles, **options)
    table = fit.marginal("arm", times=design.days)
    day, treated = pl.col("time").cast(pl.Int64), table.filter(level="1")
    truth = design.marginal(treated["time"], [1])
    yield coverage(treated, pl.format("arm 1, day {}", day), truth, "survival")
    truth = truth - design.marginal(treated["time"], [0])
    yield coverage(
        treated.with_columns(**_DIFFERENCE), pl.format("difference, day {}", day), truth, "difference"
    )


for _model in ("aft", "cox", "odds", "piecewise", "spline"):
    judged(f"marginal, {_model}", COHORTS, trials=600, quick=["200 subjects"] if _model == "aft" else [])(
        partial(judge_marginal, _model)
    )
judged("marginal, partial likelihood", COHORTS, trials=600)(
    partial(judge_marginal, "cox", likelihood="partial")
)
judged("marginal, bayes_cox", {"200 subjects": COHORTS["200 subjects"]}, trials=200)(
    partial(judge_marginal, "bayes_cox", draws=250, warmup=200, chains=2)
)


@judged(
    "concordance",
    COHORTS,
    quick=["200 subjects"],
    about="The truth is the concordance of one sample 500 times as large, with the same visits.",
)
def concordance(design: Cohort, trials: int) -> Iterator[pl.DataFrame]:
    def of(frame: pl.DataFrame, **roles: Any) -> pl.DataFrame:
        return frame.ic.aft(["arm", "x"], **roles).concordance()

    truth = of(design.draw(500, seed=1), **design.roles | {"over": None, "cluster": None})[
        "concordance"
    ].item()
    yield coverage(of(design.draw(trials), **design.roles), "concordance", truth, "concordance")
