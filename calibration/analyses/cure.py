"""Mixture cure models, in trials with a plateau and in some that stop short of one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import log
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from calibration.analyses.models import judge_predictions
from calibration.grid import coverage, judged, size, with_notes
from calibration.trials import Design, Floats


@dataclass(frozen=True)
class Cure(Design):
    """`ratio`, `median` and `shape` are those of the susceptible.

    Attributes:
        cured: The control's cured share.
        odds: The odds ratio of arm 1 for being susceptible.
    """

    median: float = 90.0
    shape: float = 1.3
    ratio: float = 0.7
    follow: tuple[float, float] = (730, 1095)
    days: tuple[float, ...] = (30, 56, 105, 200, 336, 700)
    cured: float = 0.3
    odds: float = 0.6

    @property
    def null(self) -> Cure:
        return replace(self, ratio=1.0, odds=1.0)

    @property
    def probs(self) -> list[float]:
        return [prob for prob in (0.25, 0.5) if prob < 0.8 * self.susceptible(1)]

    def susceptible(self, arm: ArrayLike) -> Floats:
        odds = (1 - self.cured) * self.odds ** np.asarray(arm)
        return odds / (odds + self.cured)

    def survival(self, time: ArrayLike, arm: ArrayLike = 0) -> Floats:
        return 1 - self.susceptible(arm) * (1 - super().survival(time, arm))

    @np.errstate(divide="ignore")
    def quantile(self, prob: ArrayLike, arm: ArrayLike = 0) -> Floats:
        return super().quantile(np.minimum(np.asarray(prob) / self.susceptible(arm), 1.0), arm)


_PLATEAU = {
    "200 subjects": Cure(),
    "60 subjects": Cure(n=60),
    "2,000 subjects": Cure(n=2_000, effort=0.75),
    "most are cured": Cure(n=300, cured=0.75),
    "few are cured": Cure(n=300, cured=0.1),
    "constant hazard": Cure(shape=1.0, median=70),
    "exact deaths": Cure(exact=0.15),
    "visits at random": Cure(visits="random", gaps=(90, 90), missed=0),
    "common visits": Cure(gaps=(90, 90), jitter=0, missed=0, days=(45, 90, 135, 180, 360, 700)),
    "early dropout": Cure(follow=(60, 1095)),
    "three strata": Cure(n=300, strata=3),
    "30 clusters": Cure(n=300, clusters=30),
}
_SHORT = {
    "follow-up barely enough": Cure(follow=(365, 550), days=(56, 105, 200, 336)),
    "follow-up too short": Cure(follow=(150, 300), days=(56, 105, 200), effort=0.4),
    "one inspection": Cure(n=300, visits="once", missed=0, follow=(901, 901), effort=0.3),
}
_LATE = {"late entry": Cure(n=400, latest_entry=120)}
_ARM = pl.col("term") == "arm"


def judge_cure(baseline: str, design: Cure, trials: int) -> Iterator[pl.DataFrame]:
    def fitted(trial: Cure, count: int) -> Any:
        return trial.draw(count).ic.cure(design.formula, baseline=baseline, **design.roles)

    fit = fitted(design.null, trials)
    yield size(with_notes(fit.coefficients.filter(_ARM), fit), pl.format("{} p-value", "part"))
    if not design.clusters:
        yield size(fit.summary, "likelihood-ratio test", "lr_p_value")

    fit = fitted(design, trials)
    effects = with_notes(fit.coefficients.filter(_ARM), fit)
    truth = np.where(effects["part"] == "incidence", log(design.odds), log(design.ratio))
    yield coverage(effects, pl.format("{} coefficient", "part"), truth, "estimate")
    cured = fit.cured({"arm": [0, 1]} | ({"stratum": 0} if design.strata > 1 else {}))
    yield coverage(cured, pl.format("arm {}, cured", "arm"), 1 - design.susceptible(cured["arm"]), "cured")
    yield from judge_predictions(fitted(design, trials // 2), design)


judged("cure", _PLATEAU | _SHORT | _LATE, trials=800, hard=_SHORT, quick=["200 subjects"])(
    partial(judge_cure, "weibull")
)
judged(
    "cure, nonparametric",
    _PLATEAU | _SHORT,
    trials=600,
    hard=_SHORT,
    quick=["200 subjects"],
    quick_trials=100,
)(partial(judge_cure, "nonparametric"))
