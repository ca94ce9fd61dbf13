"""Standard errors and confidence limits, by each method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl

from icpolars.core.arrays import offsets_from
from icpolars.core.errors import InputError
from icpolars.core.notes import notes_where
from icpolars.core.threads import run_tasks
from icpolars.curves.confidence import critical_value
from icpolars.curves.design_effect import design_effects
from icpolars.curves.estimate import Estimate, Questions, beyond
from icpolars.curves.inversion import widened
from icpolars.curves.resampling import RESAMPLES, UNSETTLED, Resampler, too_few
from icpolars.kernels.curves.greenwood import greenwood_errors
from icpolars.kernels.curves.impute import impute
from icpolars.kernels.curves.profile import likelihood_limits
from icpolars.kernels.curves.read import LOWER, QUANTILE, SURVIVAL, UPPER
from icpolars.kernels.curves.refit import HORIZON
from icpolars.kernels.curves.resample import bootstrap
from icpolars.kernels.types import Bools, Floats, Ints, Longs

Transform = Literal["loglog", "log", "linear", "logit", "arcsine"]
Se = Literal["auto", "bootstrap", "greenwood", "imputation", "likelihood"]
CONFIDENCE = 0.95

_MOST_LIKELIHOOD_WORK = 10**9  # Times by distinct rows.
# To widen the bootstrap, a curve is searched at as many times as this work allows, and at least so many.
_WIDENING_WORK, _LEAST_SEARCHES = 4_000_000, 50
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
        weighted = estimate.sampling is not None
        if weighted and self.se not in (None, "auto", "bootstrap"):
            raise InputError(
                f"se={self.se!r} would take `weights` for counts of subjects. Use se='bootstrap', or give "
                "counts as `freq`."
            )
        if self.se != "auto" or horizon or weighted:
            return np.full(len(estimate), self.se in ("auto", "bootstrap"))
        return estimate.has_intervals

    def by_bootstrap(self, estimate: Estimate, questions: Questions) -> Floats:
        """Three rows: the standard error, and percentile limits that take in the estimate's own range."""
        extras = (estimate.truncated, estimate.row_sampling)
        resampler = Resampler(bootstrap, extras, estimate, self.resamples, self.seed)
        error, low, high = resampler.summarise(questions, self.confidence)
        _, least, most = estimate.read(questions)
        return np.stack([error, np.minimum(low, least), np.maximum(high, most)])

    def by_widened_bootstrap(self, estimate: Estimate, questions: Questions) -> Floats:
        """As `by_bootstrap`, widened to the likelihood ratio's limits where percentiles fall short.

        They do so before the first step, and on days when few subjects are seen, where the estimate is
        biased and its resamples share the bias. More subjects do not mend that. An area averages it away.
        """
        has_band = has_likelihood_limits(estimate)
        if questions.kind == SURVIVAL and not has_band:
            return self._anchored_bootstrap(estimate, questions)
        found = self.by_bootstrap(estimate, questions)
        if questions.kind == SURVIVAL:
            low, high = self.band(estimate, questions.group)(questions)
            found[1:] = np.where([low < found[1], high > found[2]], [low, high], found[1:])
        elif questions.kind == QUANTILE and has_band:
            found[1:] = widened(estimate, questions, found[1:], self.band(estimate, questions.group))
        return found

    def band(self, estimate: Estimate, groups: Ints) -> Callable[[Questions], Floats]:
        """A reader of the likelihood limits for survival in these groups, mended at each curve's start.

        Where a curve leaves 1 its first visits cannot be balanced by earlier ones, and the deviance is
        larger than a chi-square. Two degrees of freedom suit it, and give the mid-p limit for no events.
        """
        opens, groups = estimate.steps[estimate.offsets[:-1], LOWER], np.unique(groups)
        groups = groups[(estimate.has_intervals & beyond(opens, estimate.origin))[groups]]
        start = np.ones(len(estimate))
        if len(groups):
            at_start = Questions(SURVIVAL, "right", groups, opens[groups])
            start[groups] = self.by_likelihood(estimate, at_start, -2 * math.log1p(-self.confidence))[1]

        def band(questions: Questions) -> Floats:
            _, low, high = self.by_likelihood(estimate, questions)
            begun = beyond(questions.values, estimate.origin[questions.group])
            return np.stack([np.where(begun, np.fmin(low, start[questions.group]), low), high])

        return band

    def _anchored_bootstrap(self, estimate: Estimate, questions: Questions) -> Floats:
        """For curves with no likelihood limits. Before the first step every resample is at 1 too.

        So the lower limit there is the one at the end of that step, since survival cannot be lower than it
        is later.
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
        found[1, early] = np.minimum(found[1], later[group])[early]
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

    def by_likelihood(
        self, estimate: Estimate, questions: Questions, critical: float | None = None
    ) -> Floats:
        """Likewise from the likelihood ratio, for survival. There is no standard error."""
        sample, group, times = estimate.weighted, questions.group, questions.values
        rows = np.diff(sample[0])
        if self.se == "likelihood" and rows[group].sum() > _MOST_LIKELIHOOD_WORK:
            raise InputError(
                f"se='likelihood' fits the curve anew for each time, and {len(times):,} times on these rows "
                f"pass its limit of {_MOST_LIKELIHOOD_WORK:,} times by rows. Give fewer `times`."
            )
        work = _MOST_LIKELIHOOD_WORK if self.se == "likelihood" else _WIDENING_WORK
        chosen, before, after = _some_of(group, times, np.maximum(work // rows, _LEAST_SEARCHES))
        limits = np.empty(2 * len(chosen))
        arguments = (
            estimate.bounds,
            group[chosen],
            times[chosen],
            (critical or self.z**2) * design_effects(estimate, group[chosen], times[chosen]),
            estimate.truncated,
            limits,
        )
        costs = np.repeat(10 * rows[group[chosen]], 2)
        run_tasks(likelihood_limits, costs, sample, *arguments, label="Finding limits")
        _, least, most = estimate.read(questions)
        low, high = np.minimum(limits[::2], least[chosen]), np.maximum(limits[1::2], most[chosen])
        # A time between two searches takes the wider of their margins, within their limits, which never rise.
        below, above = least[chosen] - low, high - most[chosen]
        low = np.clip(least - np.maximum(below[before], below[after]), low[after], low[before])
        high = np.clip(most + np.maximum(above[before], above[after]), high[after], high[before])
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
            found[:, drawn] = self.by_widened_bootstrap(estimate, questions[drawn])
        if self.se is not None and (rest := wanted & ~drawn).any():
            likelihood, asked = self.se == "likelihood", (estimate, questions[rest])
            found[:, rest] = self.by_likelihood(*asked) if likelihood else self.by_formula(*asked)
        reasons = {UNSETTLED: drawn & np.isnan(found[1]), _NO_TRANSFORM: drawn & (self.transform != "loglog")}
        reasons |= too_few(self.resamples, self.confidence, drawn)
        return found, notes_where(len(questions), reasons)


def has_likelihood_limits(estimate: Estimate) -> bool:
    """With both kinds of truncation the likelihood need not be concave, and has none."""
    return estimate.mapped.intervals.entry is None or estimate.mapped.intervals.horizon is None


def _some_of(group: Ints, times: Floats, most: Longs) -> tuple[Longs, Longs, Longs]:
    """Choose up to `most` of each group's times, evenly by rank, with its first and its last.

    Returns the places of those, and for every time the nearest of them at or before it, and at or after.
    """
    order, counts = np.lexsort((times, group)), np.bincount(group, minlength=len(most))
    rank, count = np.arange(len(order)) - offsets_from(counts)[group], counts[group]
    stride = -((1 - count) // (most[group] - 1))
    chosen = (rank % np.maximum(stride, 1) == 0) | (rank == count - 1)
    before, after = np.empty((2, len(order)), np.int64)
    before[order] = np.cumsum(chosen) - 1
    after[order] = before[order] + ~chosen
    return order[chosen], before, after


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
