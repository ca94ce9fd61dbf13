"""Standard errors and confidence limits, by each method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl

from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.core.threads import run_tasks
from icpolars.curves.confidence import critical_value
from icpolars.curves.estimate import Estimate, Questions, beyond
from icpolars.curves.resampling import RESAMPLES, UNSETTLED, Resampler, too_few
from icpolars.kernels.curves.greenwood import greenwood_errors
from icpolars.kernels.curves.impute import impute
from icpolars.kernels.curves.profile import likelihood_limits
from icpolars.kernels.curves.read import SURVIVAL, UPPER
from icpolars.kernels.curves.refit import HORIZON
from icpolars.kernels.curves.resample import bootstrap
from icpolars.kernels.types import Bools, Floats

Transform = Literal["loglog", "log", "linear", "logit", "arcsine"]
Se = Literal["auto", "bootstrap", "greenwood", "imputation", "likelihood"]
CONFIDENCE = 0.95

_MOST_LIKELIHOOD_WORK = 10**9  # Times by distinct rows.
_MOST_WIDENED_SUBJECTS = 2_000
# Each option's default, and the methods that use it.
_USED_BY = {
    "transform": ("loglog", ("auto", "greenwood", "imputation")),
    "resamples": (RESAMPLES, ("auto", "bootstrap", "imputation")),
    "seed": (0, ("auto", "bootstrap", "imputation")),
    "confidence": (CONFIDENCE, ("auto", "bootstrap", "greenwood", "imputation", "likelihood")),
}
_NO_TRANSFORM = (
    "`transform` has no effect on this curve, whose limits are bootstrap percentiles. Leave it out, or name "
    "a method that uses it with `se=`."
)


@dataclass(frozen=True)
class Limits:
    """How limits are to be found: the arguments of those names."""

    se: Se | None
    confidence: float
    resamples: int
    seed: int
    transform: Transform = "loglog"

    def __post_init__(self) -> None:
        for name, (default, methods) in _USED_BY.items():
            if getattr(self, name) != default and self.se not in methods:
                raise InputError(
                    f"`{name}` does not apply with se={self.se!r}. Leave it out, or change `se`."
                )

    @property
    def z(self) -> float:
        return critical_value(self.confidence)

    def bootstrapped(self, estimate: Estimate) -> Bools:
        """Which curves get the bootstrap. Refuses a method that their truncation rules out."""
        intervals = estimate.mapped.intervals
        entry, horizon = intervals.entry is not None, intervals.horizon is not None
        for method, invalid, arguments in (
            ("imputation", entry or horizon, "`entry` or `horizon`"),
            ("greenwood", horizon, "`horizon`"),
            ("likelihood", entry and horizon, "both `entry` and `horizon`"),
        ):
            if self.se == method and invalid:
                raise InputError(
                    f"se={method!r} is not valid under truncation by {arguments}. Use se='bootstrap'."
                )
        if self.se != "auto" or horizon:
            return np.full(len(estimate), self.se in ("auto", "bootstrap"))
        counts = estimate.mapped.censoring_counts()
        return np.greater(counts["n_left"] + counts["n_interval"], 0)

    def by_bootstrap(self, estimate: Estimate, questions: Questions) -> Floats:
        """Three rows: the standard error, and percentile limits that take in the estimate's own range."""
        resampler = Resampler(bootstrap, (estimate.truncated,), estimate, self.resamples, self.seed)
        error, low, high = resampler.summarise(questions, self.confidence)
        _, least, most = estimate.read(questions)
        return np.stack([error, np.minimum(low, least), np.maximum(high, most)])

    def survival_by_bootstrap(self, estimate: Estimate, questions: Questions) -> Floats:
        """As `by_bootstrap`, widened to the likelihood ratio's limits where percentiles fall short.

        They do so on days when few subjects are seen, where the estimate is biased and its resamples
        share the bias. Each time costs a dozen fits, so a large curve is widened only before its first step.
        """
        found = self._anchored_bootstrap(estimate, questions)
        small = estimate.subjects[questions.group] <= _MOST_WIDENED_SUBJECTS
        if small.any() and _has_likelihood_limits(estimate):
            _, low, high = self.by_likelihood(estimate, questions[small])
            found[1, small] = np.where(low < found[1, small], low, found[1, small])
            found[2, small] = np.where(high > found[2, small], high, found[2, small])
        return found

    def _anchored_bootstrap(self, estimate: Estimate, questions: Questions) -> Floats:
        """Before the curve's first step every resample is at 1 too, whatever the truth.

        So the lower limit there is the likelihood ratio's, or the one at the end of that step if it is
        higher, since survival cannot be lower than it is later.
        """
        group, times = questions.group, questions.values
        first_end = estimate.steps[estimate.offsets[:-1], UPPER]
        early = beyond(first_end[group], times) & beyond(times, estimate.origin[group])
        anchors = np.unique(group[early & (first_end[group] < np.inf)])
        at = np.searchsorted(group, anchors)
        anchored = replace(
            questions, group=np.insert(group, at, anchors), values=np.insert(times, at, first_end[anchors])
        )
        found, at = self.by_bootstrap(estimate, anchored), at + np.arange(len(at))
        later = np.zeros(len(estimate))
        later[anchors], found = found[1, at], np.delete(found, at, axis=1)
        low = later[group]
        early &= found[1] > low
        if early.any() and _has_likelihood_limits(estimate):
            low[early] = np.maximum(low[early], self.by_likelihood(estimate, questions[early])[1])
        found[1, early] = np.minimum(found[1, early], low[early])
        return found

    def by_formula(self, estimate: Estimate, questions: Questions) -> Floats:
        """Likewise from Greenwood's formula or from imputation, for survival or an area."""
        value = estimate.read(questions)[0]
        if self.se == "imputation":
            steps = (estimate.offsets, estimate.steps)
            between = Resampler(impute, steps, estimate, self.resamples, self.seed).summarise(
                questions, 0.999
            )[0]
            error = np.sqrt(value * (1 - value) / estimate.subjects[questions.group] + between**2)
        else:
            error = greenwood_errors(
                estimate.sample, estimate.offsets, estimate.steps, questions.arrays(len(estimate))
            )
        if questions.kind != SURVIVAL:
            return np.stack([error, value - self.z * error, value + self.z * error])
        low, high = transformed_limits(value, self.z * error, self.transform)
        return np.stack(
            [error, np.where(beyond(questions.values, estimate.follow_up[questions.group]), 0, low), high]
        )

    def by_likelihood(self, estimate: Estimate, questions: Questions) -> Floats:
        """Likewise from the likelihood ratio, for survival. There is no standard error."""
        sample, group, times = estimate.informative, questions.group, questions.values
        costs = np.diff(sample[0])[group]
        if self.se == "likelihood" and costs.sum() > _MOST_LIKELIHOOD_WORK:
            raise InputError(
                f"se='likelihood' fits the curve anew for each time, and {len(times):,} times on these rows "
                f"pass its limit of {_MOST_LIKELIHOOD_WORK:,} times by rows. Give fewer `times`."
            )
        limits = np.empty(2 * len(times))
        arguments = (sample, estimate.bounds, group, times, self.z**2, estimate.truncated, limits)
        run_tasks(likelihood_limits, np.repeat(10 * costs, 2), *arguments, label="Finding limits")
        _, least, most = estimate.read(questions)
        low, high = np.minimum(limits[::2], least), np.maximum(limits[1::2], most)
        # Up to the origin, and beyond every horizon, survival is given.
        low[~beyond(times, estimate.origin[group])] = 1.0
        if estimate.truncated:
            high[~beyond(np.maximum.reduceat(sample[2][:, HORIZON], sample[0][:-1])[group], times)] = 0.0
        return np.stack([np.full(len(times), np.nan), low, high])

    def find(self, estimate: Estimate, questions: Questions, wanted: Bools) -> tuple[Floats, pl.Series]:
        """The three rows for each question, NaN where not `wanted`, and a note for each."""
        found = np.full((3, len(questions)), np.nan)
        drawn = self.bootstrapped(estimate)[questions.group] & wanted
        if drawn.any():
            method = self.survival_by_bootstrap if questions.kind == SURVIVAL else self.by_bootstrap
            found[:, drawn] = method(estimate, questions[drawn])
        if self.se is not None and (rest := wanted & ~drawn).any():
            method = self.by_likelihood if self.se == "likelihood" else self.by_formula
            found[:, rest] = method(estimate, questions[rest])
        reasons = {UNSETTLED: drawn & np.isnan(found[1]), _NO_TRANSFORM: drawn & (self.transform != "loglog")}
        reasons |= too_few(self.resamples, self.confidence, drawn)
        return found, notes_where(len(questions), reasons)


def _has_likelihood_limits(estimate: Estimate) -> bool:
    return estimate.mapped.intervals.entry is None or estimate.mapped.intervals.horizon is None


def transformed_limits(survival: Floats, margin: Floats, transform: Transform) -> tuple[Floats, Floats]:
    """Limits that are symmetric on a transformed scale. At a survival of 0 or 1 both are that survival."""
    with np.errstate(all="ignore"):
        margin = np.stack([-margin, margin])
        if transform == "loglog":
            limits = survival ** np.exp(margin / (survival * np.log(survival)))
        elif transform == "log":
            limits = survival * np.exp(margin / survival)
        elif transform == "logit":
            limits = 1 / (1 + (1 - survival) / survival * np.exp(-margin / (survival * (1 - survival))))
        elif transform == "arcsine":
            angle = np.arcsin(np.sqrt(survival)) + margin / (2 * np.sqrt(survival * (1 - survival)))
            limits = np.sin(np.clip(angle, 0, np.pi / 2)) ** 2
        else:
            limits = survival + margin
    low, high = np.where((survival > 0) & (survival < 1), np.clip(limits, 0, 1), survival)
    return low, high
