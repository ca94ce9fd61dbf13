"""`aft` for reporting delays that are cut off by a horizon, and for measurements with detection limits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl
from scipy import stats

from calibration.grid import coverage, judged, size, with_notes

_ARM = pl.col("term") == "arm"
_ERRORS = {
    "weibull": stats.gumbel_l,
    "lognormal": stats.norm,
    "normal": stats.norm,
    "logistic": stats.logistic,
}


@dataclass(frozen=True)
class Delays:
    """Delays in whole days, of the cases that are reported by a day of analysis.

    Attributes:
        n: The cases reported.
        dist: The distribution, whose location is log(10) and scale 0.6.
        days: Onsets fall in so many days before the analysis.
        growth: The daily rate at which onsets grow, so that most are recent.
        effort: The share of the usual number of trials that this design gets.
    """

    n: int = 200
    dist: Literal["weibull", "lognormal"] = "weibull"
    days: int = 60
    growth: float = 0.0
    effort: float = 1.0

    def quantile(self, prob: Any, shift: Any) -> Any:
        return 10 * np.exp(shift + 0.6 * _ERRORS[self.dist].ppf(prob))

    def fit(self, trials: int, effect: float) -> Any:
        rng, rows = np.random.default_rng(0), trials * self.n
        arm, out = np.arange(rows) % 2, np.ones(rows, np.bool_)
        time, horizon, since = np.zeros(rows), np.zeros(rows), np.arange(1.0, self.days + 1)
        chances = np.exp(-self.growth * since)
        while count := out.sum():
            time[out] = self.quantile(rng.random(count), effect * arm[out])
            horizon[out] = rng.choice(since, count, p=chances / chances.sum())
            out = time > horizon
        columns = {"arm": arm, "left": np.floor(time), "right": np.floor(time) + 1, "horizon": horizon}
        frame = pl.DataFrame({"study": np.arange(rows) // self.n, **columns})
        return frame.ic.aft("arm", dist=self.dist, horizon="horizon", over="study")


@dataclass(frozen=True)
class Measurements:
    """Values with a location of 0 and a scale of 1, of which those outside two limits are not read."""

    n: int = 100
    dist: Literal["normal", "logistic"] = "normal"
    limits: tuple[float, float] = (-0.5, np.inf)

    def quantile(self, prob: Any, shift: Any) -> Any:
        return shift + _ERRORS[self.dist].ppf(prob)

    def fit(self, trials: int, effect: float) -> Any:
        rng, (low, high), row = np.random.default_rng(0), self.limits, np.arange(trials * self.n)
        value = self.quantile(rng.random(len(row)), effect * (row % 2))
        left = np.where(value < low, -np.inf, np.minimum(value, high))
        right = np.where(value > high, np.inf, np.maximum(value, low))
        frame = pl.DataFrame({"study": row // self.n, "arm": row % 2, "left": left, "right": right})
        return frame.ic.aft("arm", dist=self.dist, over="study")


def judge_aft(design: Delays | Measurements, trials: int) -> Iterator[pl.DataFrame]:
    fit, effect = design.fit(trials, 0.0), 0.3
    yield size(with_notes(fit.coefficients.filter(_ARM), fit), "p-value")
    fit = design.fit(trials, effect)
    yield coverage(with_notes(fit.coefficients.filter(_ARM), fit), "coefficient", effect, "estimate")
    times = fit.predict({"arm": [0, 1]}, probs=[0.25, 0.5, 0.9])
    truth = design.quantile(times["prob"].to_numpy(), effect * times["arm"].to_numpy())
    yield coverage(times, pl.format("arm {}, quantile {}", "arm", "prob"), truth, "time")


DELAYS = {
    "steady onsets": Delays(),
    "steady onsets, 50 cases": Delays(n=50, effort=4),
    "log-normal delays": Delays(dist="lognormal"),
    "a growing outbreak": Delays(growth=0.1),
    "a growing outbreak, log-normal delays": Delays(growth=0.1, dist="lognormal"),
    "the first three weeks": Delays(days=21, growth=0.1, effort=0.6),
    "the first sixteen days": Delays(days=16, growth=0.1, effort=0.6),
    "the first twelve days": Delays(days=12, growth=0.1, effort=0.6),
}
MEASUREMENTS = {
    "a third below the limit": Measurements(),
    "two thirds below the limit": Measurements(limits=(0.6, np.inf)),
    "40 measurements": Measurements(n=40),
    "logistic, two limits": Measurements(dist="logistic", limits=(-1.0, 1.5)),
}
judged(
    "aft, horizon",
    DELAYS,
    hard=[name for name in DELAYS if name.startswith("the first")],
    quick=["steady onsets"],
    about="In the first weeks the likelihood often sets no upper limit to the delays, and a note says so.",
)(judge_aft)
judged("aft, detection limits", MEASUREMENTS, trials=4_000, quick=["a third below the limit"])(judge_aft)
