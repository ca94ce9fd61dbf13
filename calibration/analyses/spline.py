"""Royston and Parmar's model: on the common designs, and on hazards that no spline of one knot has."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import log
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from calibration.analyses.cure import Cure
from calibration.analyses.models import judge_predictions
from calibration.designs import ALL, some
from calibration.grid import coverage, judged, size, with_notes
from calibration.trials import Design, Floats

_ARM = pl.col("term") == "arm"


@dataclass(frozen=True)
class Hump(Design):
    """Proportional hazards on a log-logistic baseline, whose hazard rises and then falls."""

    shape: float = 2.0

    def survival(self, time: ArrayLike, arm: ArrayLike = 0) -> Floats:
        return (1 + (np.asarray(time) / self.median) ** self.shape) ** -(self.ratio ** np.asarray(arm))

    def quantile(self, prob: ArrayLike, arm: ArrayLike = 0) -> Floats:
        level = (1 - np.asarray(prob)) ** -(self.ratio ** -np.asarray(arm, np.float64)) - 1
        return self.median * level ** (1 / self.shape)


@dataclass(frozen=True)
class Levelling(Design):
    """Proportional hazards on a baseline that levels off, where a free spline would often fall."""

    follow: tuple[float, float] = (730, 1095)
    days: tuple[float, ...] = (56, 105, 200, 336, 700)

    def survival(self, time: ArrayLike, arm: ArrayLike = 0) -> Floats:
        return Cure().survival(time) ** self.ratio ** np.asarray(arm)

    def quantile(self, prob: ArrayLike, arm: ArrayLike = 0) -> Floats:
        return Cure().quantile(1 - (1 - np.asarray(prob)) ** self.ratio ** -np.asarray(arm, np.float64))

    @property
    def probs(self) -> list[float]:
        return [0.25]


def judge_spline(design: Design, trials: int, **options: Any) -> Iterator[pl.DataFrame]:
    def fitted(trial: Design, count: int) -> Any:
        return trial.draw(count).ic.spline(design.formula, **design.roles, **options)

    fit = fitted(design.null, trials)
    yield size(with_notes(fit.coefficients.filter(_ARM), fit), "p-value")
    yield size(with_notes(fit.test_terms("score").filter(_ARM), fit), "score test")
    if not design.clusters:
        yield size(fit.summary, "likelihood-ratio test", "lr_p_value")

    fit = fitted(design, trials)
    yield coverage(
        with_notes(fit.coefficients.filter(_ARM), fit), "coefficient", log(design.ratio), "estimate"
    )
    yield from judge_predictions(fit, design)
    others = {f"x{number + 1}": 0.0 for number in range(design.noise)}
    new = {"arm": [0], **others} | ({"stratum": 0} if design.strata > 1 else {})
    hazards = fit.hazard(new, times=[design.median / 2, design.median])
    time = hazards["time"].to_numpy()
    truth = np.log(design.survival(time - 0.01) / design.survival(time + 0.01)) / 0.02
    yield coverage(hazards, pl.format("hazard, day {}", pl.col("time").cast(pl.Int64)), truth, "hazard")


_HUMP, _LEVELLING = {"a hump in the hazard": Hump()}, {"a curve that levels off": Levelling()}
_HARD = ["interleaved, two visits", "eight covariates"]
_FEW = some("200 subjects", "40 subjects", "one inspection", "late entry", "20 clusters")

judged("spline", ALL | _HUMP, trials=1_000, hard=_HARD, quick=["200 subjects"])(judge_spline)


@judged("spline, odds", _FEW, trials=1_000)
def odds(design: Design, trials: int) -> Iterator[pl.DataFrame]:
    return judge_spline(replace(design, scale="odds"), trials, scale="odds")


@judged("spline, three knots", _FEW | _HUMP, trials=1_000)
def three_knots(design: Design, trials: int) -> Iterator[pl.DataFrame]:
    return judge_spline(design, trials, knots=3)


judged(
    "spline, too few knots",
    _LEVELLING,
    trials=1_000,
    hard=list(_LEVELLING),
    about="One knot cannot follow this curve, so a note is the right answer.",
)(judge_spline)
