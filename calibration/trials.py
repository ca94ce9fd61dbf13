"""Simulated two-arm trials with a known truth. They are made without icpolars, and times are days."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import quad
from scipy.special import ndtr

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Design:
    """How a trial is run, and what is true in it. Arm 0 is the control.

    Attributes:
        n: The subjects in both arms together.
        ratio: The hazard ratio of arm 1, or with `scale="odds"` its odds ratio.
        median: The control's median.
        shape: The Weibull shape, or with `scale="odds"` the log-logistic one.
        scale: Whether hazards or odds are proportional.
        treated: The share of subjects in arm 1.
        visits: `"scheduled"`; `"random"`, with exponential gaps; or `"once"`, uniform over follow-up.
        gaps: The days between visits in each arm.
        offsets: How far each arm's visits are shifted.
        jitter: A visit falls within this many days of its plan.
        missed: The share of visits that are missed.
        follow: Follow-up is uniform between these days.
        exact: The share of events whose time is known exactly, as a death's is.
        strata: The number of strata, which have no effect.
        clusters: If not 0, this many clusters are randomised whole.
        spread: The correlation within a cluster, on the normal scale. It leaves each arm's curve as it was.
        uneven: The standard deviation of the logarithm of the clusters' sizes.
        latest_entry: If not 0, subjects who have not had the event enter uniformly up to this day.
        noise: The number of covariates `x1`, `x2`, ... that have no effect.
        days: When curves are judged: before the first visit, in and between visit windows, and late.
        effort: The share of an analysis's usual number of trials that this design gets.
    """

    n: int = 200
    ratio: float = 0.6
    median: float = 150.0
    shape: float = 1.0
    scale: Literal["hazards", "odds"] = "hazards"
    treated: float = 0.5
    visits: Literal["scheduled", "random", "once"] = "scheduled"
    gaps: tuple[float, float] = (56, 56)
    offsets: tuple[float, float] = (0, 0)
    jitter: float = 7.0
    missed: float = 0.05
    follow: tuple[float, float] = (365, 730)
    exact: float = 0.0
    strata: int = 1
    clusters: int = 0
    spread: float = 0.15
    uneven: float = 0.0
    latest_entry: float = 0.0
    noise: int = 0
    days: tuple[float, ...] = (30, 49, 56, 63, 105, 119, 200, 336, 500)
    effort: float = 1.0

    @property
    def null(self) -> Design:
        """The same trial of a treatment that does nothing."""
        return replace(self, ratio=1.0)

    @property
    def roles(self) -> dict[str, Any]:
        """The arguments that an analysis of this design needs, beside the arm."""
        used = {"strata": self.strata > 1, "cluster": self.clusters > 0, "entry": self.latest_entry > 0}
        columns = {"strata": "stratum", "cluster": "cluster", "entry": "entry"}
        return {"over": "study"} | {role: columns[role] for role in used if used[role]}

    @property
    def formula(self) -> str:
        return " + ".join(["arm", *(f"x{number + 1}" for number in range(self.noise))])

    @property
    def probs(self) -> list[float]:
        """The quartiles that both arms reach well within follow-up."""
        return [prob for prob in (0.25, 0.5, 0.75) if self.quantile(prob, 1) < max(self.days)]

    def survival(self, time: ArrayLike, arm: ArrayLike = 0) -> Floats:
        level = self.ratio ** np.asarray(arm) * (np.asarray(time) / self.median) ** self.shape
        return 1 / (1 + level) if self.scale == "odds" else 0.5**level

    def quantile(self, prob: ArrayLike, arm: ArrayLike = 0) -> Floats:
        prob = np.asarray(prob)
        level = prob / (1 - prob) if self.scale == "odds" else -np.log2(1 - prob)
        return self.median * (level / self.ratio ** np.asarray(arm)) ** (1 / self.shape)

    def rmst(self, tau: float, arm: int = 0) -> float:
        return float(quad(self.survival, 0, tau, args=(arm,))[0])

    def draw(self, trials: int, seed: int = 0) -> pl.DataFrame:
        """`study`, `arm`, `left`, `right`, the true `time`, and the columns of `roles` and `formula`."""
        rng, rows = np.random.default_rng(seed), trials * self.n
        study, subject = np.divmod(np.arange(rows), self.n)
        columns: dict[str, Any] = {"study": study}
        unit, chance = subject, rng.random(rows)
        if self.clusters:
            unit, chance = self._in_clusters(rng, study, subject)
            columns["cluster"] = unit
        arm = (np.floor((unit + 1) * self.treated) - np.floor(unit * self.treated)).astype(np.int64)
        time, entry = self.quantile(chance, arm), np.zeros(rows)
        if self.latest_entry:
            out = np.ones(rows, np.bool_)
            while out.any():
                time[out] = self.quantile(rng.random(out.sum()), arm[out])
                entry[out] = rng.uniform(0, self.latest_entry, out.sum())
                out = time <= entry
            columns["entry"] = entry
        left, right = self.observe(rng, time, arm, entry)
        if self.strata > 1:
            columns["stratum"] = rng.integers(self.strata, size=rows)
        columns |= {f"x{number + 1}": rng.normal(size=rows) for number in range(self.noise)}
        return pl.DataFrame(columns | {"arm": arm, "left": left, "right": right, "time": time})

    def observe(
        self, rng: np.random.Generator, time: Floats, arm: NDArray[np.int64], entry: Floats
    ) -> tuple[Floats, Floats]:
        """The `left` and `right` that this design's visits give, for subjects who enter at `entry`."""
        end = entry + rng.uniform(*self.follow, len(time))
        visits = entry[:, None] + self.schedule(rng, arm)
        held = (visits < end[:, None]) & (rng.random(visits.shape) >= self.missed)
        before = visits < time[:, None]
        left = np.where(held & before, visits, entry[:, None]).max(axis=1)
        right = np.where(held & ~before, visits, np.inf).min(axis=1)
        # Who is seen exactly is followed to the end, so that censoring does not depend on the event.
        exact = rng.random(len(time)) < self.exact
        exactly = np.minimum(time, end), np.where(time <= end, time, np.inf)
        return np.where(exact, exactly[0], left), np.where(exact, exactly[1], right)

    def schedule(self, rng: np.random.Generator, arm: NDArray[np.int64]) -> Floats:
        """A row of planned visits for each subject."""
        if self.visits == "once":
            return np.ceil(rng.uniform(0, self.follow[0] - 1, (len(arm), 1)))
        gap, count = np.take(self.gaps, arm)[:, None], int(self.follow[1] / min(self.gaps)) + 1
        if self.visits == "random":
            return gap * rng.exponential(size=(len(arm), 2 * count)).cumsum(axis=1)
        planned = np.take(self.offsets, arm)[:, None] + gap * np.arange(1, count + 1)
        return np.round(planned + rng.uniform(-self.jitter, self.jitter, planned.shape))

    def _in_clusters(
        self, rng: np.random.Generator, study: NDArray[np.int64], subject: NDArray[np.int64]
    ) -> tuple[NDArray[np.int64], Floats]:
        """Each subject's cluster, and a uniform number that is correlated within it."""
        shape = study[-1] + 1, self.clusters
        sizes = np.exp(self.uneven * rng.normal(size=shape))
        # Each cluster has at least one subject.
        ends = np.arange(1, self.clusters + 1) + np.round(
            (self.n - self.clusters) * sizes.cumsum(axis=1) / sizes.sum(axis=1, keepdims=True)
        )
        cluster = (subject[:, None] >= ends[study]).sum(axis=1)
        shared = rng.normal(size=shape)[study, cluster]
        return cluster, ndtr(
            np.sqrt(self.spread) * shared + np.sqrt(1 - self.spread) * rng.normal(size=len(study))
        )
