"""Shared frailties, and the joint model of an event and its visits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from math import log
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

import icpolars as ic
from calibration.grid import coverage, judged, size, with_notes
from calibration.trials import Design, Floats

_ARM = pl.col("term") == "arm"
_DAYS = [63, 200]
_DAY = pl.col("time").cast(pl.Int64)


def _mixed(kind: str, variance: float, hazard: ArrayLike) -> Floats:
    """Survival, averaged over the frailty."""
    hazard = np.asarray(hazard)
    if kind == "gamma" and variance:
        return (1 + variance * hazard) ** (-1 / variance)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    return np.exp(-np.outer(hazard, np.exp(variance**0.5 * nodes))) @ weights / weights.sum()


@dataclass(frozen=True)
class Shared:
    """A `trial` whose curves are those at a frailty of 1.

    Attributes:
        clusters: How many. Their sizes are equal, unless `trial.uneven` says otherwise.
        kind: The frailty's distribution.
        variance: That of a gamma frailty, or of the log of a normal one.
        randomised: What is given an arm: whole clusters, or each subject.
        trial: The rest.
        effort: The share of the usual number of trials.
    """

    clusters: int
    kind: Literal["gamma", "normal"]
    variance: float
    randomised: Literal["clusters", "subjects"]
    trial: Design = Design()  # noqa: RUF009
    effort: float = 1.0

    def draw(self, trials: int) -> tuple[pl.DataFrame, Floats]:
        """The rows, and each study's frailties."""
        rng, trial, shape = np.random.default_rng(self.clusters), self.trial, (trials, self.clusters)
        frailty = np.exp(self.variance**0.5 * rng.normal(size=shape))
        if self.kind == "gamma" and self.variance:
            frailty = rng.gamma(1 / self.variance, self.variance, shape)
        sizes = np.exp(trial.uneven * rng.normal(size=shape))
        sizes = np.ceil(trial.n * sizes / sizes.sum(axis=1, keepdims=True) - 1e-9).astype(np.int64)
        study, cluster = np.divmod(np.repeat(np.arange(sizes.size), sizes.ravel()), self.clusters)
        arm = cluster % 2 if self.randomised == "clusters" else rng.integers(2, size=len(study))
        entry = np.round(rng.uniform(0, trial.latest_entry, len(study)))
        level = (entry / trial.median) ** trial.shape
        level += rng.exponential(size=len(study)) / (log(2) * frailty[study, cluster] * trial.ratio**arm)
        left, right = trial.observe(rng, trial.median * level ** (1 / trial.shape), arm, entry)
        columns = {"study": study, "cluster": cluster, "arm": arm, "entry": entry}
        return pl.DataFrame(columns | {"left": left, "right": right}), frailty


def judge_frailty(model: str, design: Shared, trials: int) -> Iterator[pl.DataFrame]:
    (frame, frailty), trial = design.draw(trials), design.trial
    late = {"entry": "entry", "selected": "subjects"} if trial.latest_entry else {}
    fit = getattr(ic.on(frame), model)("arm", over="study", cluster="cluster", frailty=design.kind, **late)
    arm, summary = with_notes(fit.coefficients.filter(_ARM), fit), fit.summary
    yield coverage(arm, "coefficient", log(trial.ratio), "estimate")
    if trial.ratio == 1:
        yield size(arm, "p-value")
        yield size(summary, "likelihood-ratio test", "lr_p_value")
    if not design.variance:
        yield size(summary, "test of no frailty", "frailty_p_value")
        return
    limits = summary.rename({"frailty_conf_low": "conf_low", "frailty_conf_high": "conf_high"})
    yield coverage(limits, "variance", design.variance, "frailty_variance")
    yield coverage(with_notes(fit.frailties.filter(cluster="1"), fit), "a cluster's frailty", frailty[:, 1])
    for given in ("population", "one", "cluster"):
        table = fit.predict({"arm": 1, "cluster": 1}, times=_DAYS, frailty=given)
        truth = trial.survival(table["time"], 1)
        if given == "population":
            truth = _mixed(design.kind, design.variance, -np.log(truth))
        truth = truth ** frailty[table["study"], 1] if given == "cluster" else truth
        yield coverage(table, pl.format(f"{given}, day {{}}", _DAY), truth, "survival")


_ONCE = Design(n=300, visits="once", missed=0, follow=(601, 601))
_SHARED = {
    "100 pairs": Shared(100, "gamma", 1.0, "subjects"),
    "50 litters of 4": Shared(50, "normal", 0.5, "clusters", Design(shape=1.5)),
    "12 clusters randomised": Shared(12, "normal", 0.2, "clusters", Design(n=180, ratio=1.0), effort=3),
    "20 uneven centres": Shared(20, "gamma", 0.3, "subjects", Design(ratio=1.0, uneven=0.7)),
    "no frailty, 40 clusters": Shared(40, "gamma", 0.0, "clusters", Design(ratio=1.0)),
    "one inspection, 60 households": Shared(60, "normal", 1.0, "subjects", _ONCE),
}
for _model in ("cox", "piecewise", "spline"):
    judged(
        f"{_model}, frailty",
        _SHARED,
        trials=300,
        quick=["50 litters of 4"] if _model == "spline" else [],
        quick_trials=100,
        about="Curves are those of arm 1: in the population, at a frailty of one, and in one cluster.",
    )(partial(judge_frailty, _model))


@dataclass(frozen=True)
class Clinic:
    """Poisson visits that stop at the one that finds the event, with a normal frailty in their log rate.

    Attributes:
        association: The frailty's coefficient in the log hazard.
        ratio: The hazard ratio of arm 1, given the frailty.
        busier: Arm 1's rate of visits over arm 0's, which is one in 200 days.
        n: The subjects.
        sigma: The frailty's standard deviation.
    """

    association: float
    ratio: float = 0.6
    busier: float = 1.0
    n: int = 300
    sigma: float = 0.8

    @property
    def trial(self) -> Design:
        return Design(ratio=self.ratio, median=250, shape=1.3)

    def survival(self, time: ArrayLike, arm: ArrayLike) -> Floats:
        return _mixed("normal", (self.association * self.sigma) ** 2, -np.log(self.trial.survival(time, arm)))

    def draw(self, trials: int) -> pl.DataFrame:
        rng, rows = np.random.default_rng(0), trials * self.n
        frailty, arm, end = (
            self.sigma * rng.normal(size=rows),
            np.arange(rows) % 2,
            rng.uniform(500, 900, rows),
        )
        level = rng.exponential(size=rows) / (log(2) * self.ratio**arm * np.exp(self.association * frailty))
        time, rate = 250 * level ** (1 / 1.3), np.exp(frailty) * self.busier**arm / 200
        clear = np.minimum(time, end)
        earlier, right = rng.poisson(rate * clear), time + rng.exponential(1 / rate)
        left = np.where(earlier > 0, clear * rng.random(rows) ** (1 / np.maximum(earlier, 1)), 0.0)
        columns = {"study": np.arange(rows) // self.n, "arm": arm, "visits": earlier + (right < end)}
        ends = {
            "left": left,
            "right": np.where(right < end, right, np.inf),
            "exposure": np.minimum(right, end),
        }
        return pl.DataFrame(columns | ends)


def judge_visits(model: str, design: Clinic, trials: int) -> Iterator[pl.DataFrame]:
    fit: Any = getattr(ic.on(design.draw(trials)), model)("arm", over="study")
    arm, joint = with_notes(fit.coefficients.filter(_ARM), fit), model == "joint_visits"
    # Otherwise the coefficient of `cox` is a marginal one, and has no true value to be judged by.
    if joint or design.ratio == 1 or not design.association:
        yield coverage(arm, "coefficient", log(design.ratio), "estimate")
    if design.ratio == 1:
        yield size(arm, "p-value")
    if joint:
        limits = fit.summary.rename({f"association_{end}": end for end in ("conf_low", "conf_high")})
        yield coverage(limits, "association", design.association, "association")
    if joint and not design.association:
        yield size(fit.summary, "test of no association", "association_p_value")
    table = fit.predict({"arm": 0}, times=[100, 250, 500])
    yield coverage(table, pl.format("arm 0, day {}", _DAY), design.survival(table["time"], 0), "survival")


CLINICS = {
    "the frail are seen more": Clinic(1.0),
    "the frail are seen less": Clinic(-1.0),
    "no effect, and one arm seen more": Clinic(1.0, ratio=1.0, busier=3.0),
    "visits that say nothing": Clinic(0.0),
}
judged("joint_visits", CLINICS, trials=400, quick=["the frail are seen more"], quick_trials=60)(
    partial(judge_visits, "joint_visits")
)
judged(
    "cox, informative visits",
    CLINICS,
    trials=400,
    default=False,
    about="Plain `cox` on the designs of `joint_visits`, which break its assumption in all but the last.",
)(partial(judge_visits, "cox"))
