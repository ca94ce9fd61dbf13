"""Curves with inverse-probability weights, in samples that are not like their population."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy.special import expit, ndtri

from calibration.analyses import curves
from calibration.grid import judged
from calibration.trials import Design, Floats


def _by_risk(risk: Floats, event: Floats) -> Floats:
    return 0.1 + 0.8 * expit(1.5 * risk)


def _by_health(risk: Floats, event: Floats) -> Floats:
    return _by_risk(-risk, event)


def _cases_first(risk: Floats, event: Floats) -> Floats:
    return np.where(event, 1.0, 0.2)


@dataclass(frozen=True)
class Sampled(Design):
    """A population of `n`, of which each subject is seen with a known `chance`, and weighted by 1 over it.

    The chance depends on whether an event was found, or on a risk score correlated 0.7 with its time.
    """

    chance: Callable[[Floats, Floats], Floats] = _by_risk
    treated: float = 0.0

    @property
    def roles(self) -> dict[str, str]:
        return {**super().roles, "weights": "weight"}

    def draw(self, trials: int, seed: int = 0) -> pl.DataFrame:
        frame, rng = super().draw(trials, seed), np.random.default_rng([seed, 1])
        risk = 0.7 * ndtri(self.survival(frame["time"])) + np.sqrt(0.51) * rng.normal(size=frame.height)
        chance = self.chance(risk, frame["right"].is_finite().to_numpy())
        return frame.with_columns(weight=1 / chance).filter(rng.random(frame.height) < chance)


_DESIGNS = {
    "the sick oversampled": Sampled(n=300),
    "the healthy oversampled, visits at random": Sampled(
        n=300, chance=_by_health, visits="random", gaps=(90, 90), missed=0
    ),
    "case-cohort": Sampled(n=400, median=900, chance=_cases_first),
    "the sick oversampled, exact times": Sampled(n=200, exact=1.0),
}
for _name, _judge in (
    ("survival", partial(curves.judge_survival, resamples=79)),
    ("quantiles", partial(curves.judge_quantiles, resamples=79)),
    ("rmst", curves.judge_rmst),
):
    judged(f"{_name}, weights", _DESIGNS, trials=400, quick=["the sick oversampled"], quick_trials=30)(_judge)
