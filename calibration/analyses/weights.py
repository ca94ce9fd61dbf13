"""The regression models with inverse-probability weights, in samples that are biased without them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import log
from typing import Any, Literal

import numpy as np
import polars as pl
from scipy.special import expit, ndtr

from calibration.analyses.models import judge_predictions
from calibration.grid import coverage, judged, size, with_notes
from calibration.trials import Design

_ARM = pl.col("term") == "arm"
_PROGNOSTIC = 0.6  # The correlation of the marker with the time, on the normal scale.


@dataclass(frozen=True)
class Weighted(Design):
    """A population as in `Design`, seen through a biased sample.

    Attributes:
        bias: `"treatment"`: a prognostic marker steers who is treated. `"survey"`: it steers who is sampled.
            `"cases"`: all who have an event are sampled, and one in `strength` of the others.
        strength: The log odds ratio for each standard deviation of the marker.
    """

    bias: Literal["treatment", "survey", "cases"] = "treatment"
    strength: float = 0.7
    days: tuple[float, ...] = (63, 119, 200, 336)

    @property
    def roles(self) -> dict[str, Any]:
        return super().roles | {"weights": "weight"}

    def draw(self, trials: int, seed: int = 0) -> pl.DataFrame:
        rng, rows = np.random.default_rng(seed), trials * self.n
        marker = rng.normal(size=rows)
        chance = ndtr(_PROGNOSTIC * marker + np.sqrt(1 - _PROGNOSTIC**2) * rng.normal(size=rows))
        steered = expit(self.strength * marker)
        arm = (rng.random(rows) < (steered if self.bias == "treatment" else 0.5)).astype(np.int64)
        left, right = self.observe(rng, self.quantile(chance, arm), arm, np.zeros(rows))
        sampled = {
            "treatment": np.ones(rows),
            "survey": steered,
            "cases": np.where(right < np.inf, 1.0, 1 / self.strength),
        }[self.bias]
        assigned = np.where(arm, steered, 1 - steered) if self.bias == "treatment" else 1.0
        columns = {"arm": arm, "left": left, "right": right, "weight": 1 / (sampled * assigned)}
        return pl.DataFrame({"study": np.arange(rows) // self.n, **columns}).filter(
            rng.random(rows) < sampled
        )


WEIGHTED = {
    "treatment weights": Weighted(),
    "treatment weights, 60 subjects": Weighted(n=60),
    "treatment weights, poor overlap": Weighted(n=400, strength=1.5, effort=0.5),
    "treatment weights, one inspection": Weighted(visits="once", missed=0, follow=(601, 601)),
    "survey weights": Weighted(n=400, bias="survey", strength=1.0),
    "cases oversampled": Weighted(n=700, bias="cases", strength=6, median=2000, effort=0.5),
}


def judge_weighted(model: str, design: Weighted, trials: int) -> Iterator[pl.DataFrame]:
    design = replace(design, scale="odds") if model == "odds" else design

    def fitted(trial: Weighted | Design, count: int) -> Any:
        return getattr(trial.draw(count).ic, model)("arm", **design.roles)

    fit = fitted(design.null, 2 * trials)
    yield size(with_notes(fit.coefficients.filter(_ARM), fit), "p-value")
    yield size(with_notes(fit.test_terms("score").filter(_ARM), fit), "score test")
    fit, truth = fitted(design, 2 * trials), log(design.ratio) / (-design.shape if model == "aft" else 1)
    yield coverage(with_notes(fit.coefficients.filter(_ARM), fit), "coefficient", truth, "estimate")
    yield from judge_predictions(fitted(design, trials // 2), design)


for _model in ("aft", "cox", "odds", "piecewise", "spline"):
    judged(
        f"{_model}, weights",
        WEIGHTED,
        trials=800,
        quick=["treatment weights"] if _model == "aft" else [],
        about="The weights are the true inverse probabilities.",
    )(partial(judge_weighted, _model))
