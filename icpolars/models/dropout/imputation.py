"""What the visits would have seen of the dropouts, had they stayed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from icpolars.curves.npmle import npmle
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.dropout.trial import Trial
from icpolars.models.results.fit import Fit


def _pairs(group: NDArray[Any], value: Floats) -> NDArray[np.complex128]:
    """NumPy orders complex numbers by their real part first, so one search serves all groups."""
    return np.column_stack([group, value]).astype(np.float64).view(np.complex128)[:, 0]


def _just_after(time: Floats) -> Floats:
    return np.nextafter(time + ROUNDING * np.abs(time), np.inf)


@dataclass(frozen=True)
class Steps:
    """Some cumulative hazards, as steps.

    Attributes:
        group: The group of each Turnbull interval, with one more interval at infinity to end each group.
        lower: Where the interval starts.
        upper: Where it ends.
        closed: Whether it holds that end.
        hazard: The cumulative hazard after it.
    """

    group: Longs
    lower: Floats
    upper: Floats
    closed: Bools
    hazard: Floats

    @classmethod
    def of(cls, table: pl.DataFrame, groups: int) -> Steps:
        """`table` has `group`, `cumulative_hazard` and the bounds of `npmle`, in order within each group."""
        names = ["group", "lower", "upper", "upper_closed", "cumulative_hazard"]
        ends = pl.select(group=pl.int_range(groups)).with_columns(
            lower=np.inf, upper=np.inf, upper_closed=True, cumulative_hazard=np.inf
        )
        steps = pl.concat([table[names].drop_nulls(), ends], how="vertical_relaxed")
        return cls(*(column.to_numpy() for column in steps.sort("group", maintain_order=True)))

    def hazard_by(self, group: Longs, time: Floats, before: Bools | bool = False) -> Floats:
        """The cumulative hazard at each time, or just `before` it, with each mass at its right end."""
        slack = ROUNDING * np.abs(np.where(self.upper < np.inf, self.upper, 0.0))
        ends = np.where(self.closed, self.upper, np.nextafter(self.upper - 2 * slack, -np.inf))
        asked = np.where(before, time - ROUNDING * np.abs(time), _just_after(time))
        last = np.searchsorted(_pairs(self.group, ends), _pairs(group, asked)) - 1
        return np.where((last >= 0) & (self.group[last] == group), self.hazard[last], 0.0)

    def reaching(self, group: Longs, hazard: Floats) -> Longs:
        """The first interval after which the cumulative hazard is above each value."""
        found = np.searchsorted(_pairs(self.group, self.hazard), _pairs(group, hazard), "right")
        return np.minimum(found, np.searchsorted(self.group, group, "right") - 1)


def hazard_at_dropout(steps: Steps, group: Longs, dropouts: pl.DataFrame) -> Floats:
    closed = dropouts["left_closed"].to_numpy() if "left_closed" in dropouts else False
    return steps.hazard_by(group, dropouts["left"].to_numpy(), closed)


@dataclass(frozen=True)
class Visits:
    """The visits that a dropout would have made: at the usual gap, on days when others were seen.

    Attributes:
        seen: Each `curve` with each finite end of its rows, sorted.
        gap: For each curve, the median width of the chosen arm's events. It is 0 if most are exact.
    """

    seen: NDArray[np.complex128]
    gap: Floats

    @classmethod
    def of(cls, trial: Trial) -> Visits:
        rows = trial.rows
        ends = rows.unpivot(["left", "right"], index="curve").filter(pl.col("value").is_finite())
        start = pl.when(pl.col("left") > -np.inf).then("left").otherwise(pl.col("right").clip(upper_bound=0))
        events = rows.filter(pl.col("right") < np.inf).filter(
            pl.col("chosen") | ~pl.col("chosen").any().over("curve")
        )
        widths = events.select("curve", "freq", width=pl.col("right") - start)
        half = 2 * pl.col("freq").cum_sum() >= pl.sum("freq")
        medians = widths.sort("width").group_by("curve").agg(pl.col("width").filter(half).first())
        gap = np.zeros(trial.rows["curve"][-1] + 1)
        gap[medians["curve"].to_numpy()] = medians["width"].to_numpy()
        return cls(np.unique(_pairs(ends["curve"].to_numpy(), ends["value"].to_numpy())), gap)

    def last_by(self, curve: Longs, time: Floats) -> Floats:
        """The last day of a visit up to each time, which must not come before the curve's first."""
        return self.seen[np.searchsorted(self.seen, _pairs(curve, _just_after(time)), "right") - 1].imag


@dataclass(frozen=True)
class Imputations:
    """Copies of some studies, each with a curve and a chance for each dropout that no delta changes.

    Attributes:
        rows: The studies' rows, with the `task` of each copy.
        steps: The baselines of a Cox model, drawn by the Bayesian bootstrap.
        group: For each dropout of `rows`, its curve in `steps`.
        spare: For each, how much of that baseline it withstands after dropping out, at a delta of 1.
        failed: For each task, whether its model has no estimate.
        visits: The schedule.
    """

    rows: pl.DataFrame
    steps: Steps
    group: Longs
    spare: Floats
    failed: Bools
    visits: Visits

    @classmethod
    def of(cls, rows: pl.DataFrame, fit: Fit, visits: Visits, exponential: Floats) -> Imputations:
        """`fit` is over the tasks, and `exponential` has a variate for each row."""
        rows = rows.with_columns(group=pl.struct("task", "curve").rle_id().cast(pl.Int64))
        keys = ["task", "stratum"] if fit.baseline["stratum"].count() else ["task"]
        groups = rows.unique("group").select("group", "task", pl.col("stratum").cast(pl.String))
        steps = Steps.of(fit.baseline.join(groups, on=keys, maintain_order="left"), groups.height)
        own, beta = rows.filter("dropout"), fit.coefficients["estimate"].to_numpy()
        risk = np.exp(np.nan_to_num(beta)[own["task"].to_numpy()] * own["arm"].to_numpy())
        spare = exponential[rows["dropout"].to_numpy()] / risk
        return cls(rows, steps, own["group"].to_numpy(), spare, np.isnan(beta), visits)

    @cached_property
    def _dropouts(self) -> pl.DataFrame:
        return self.rows.filter("dropout")

    @cached_property
    def _spent(self) -> Floats:
        return hazard_at_dropout(self.steps, self.group, self._dropouts)

    def completed(self, delta: Floats) -> pl.DataFrame:
        """The rows with the dropouts followed to the end, for a `delta` of each task."""
        own, steps, visits = self._dropouts, self.steps, self.visits
        left, curve = own["left"].to_numpy(), own["curve"].to_numpy()
        step = steps.reaching(self.group, self._spent + self.spare / delta[own["task"].to_numpy()])
        time, gap = steps.upper[step], visits.gap[curve]
        end = np.maximum(visits.last_by(curve, own["until"].to_numpy()), left)
        seen = time <= _just_after(end)
        time = np.where(seen, time, end)
        timed = gap <= ROUNDING * (time - left)
        count = np.maximum(np.ceil((time - left) / np.where(timed, 1.0, gap) - 1e-9), 1.0)
        before = np.where(timed, steps.lower[step], visits.last_by(curve, left + (count - 1) * gap))
        after = np.where(timed, time, np.clip(visits.last_by(curve, left + count * gap), time, end))
        before = np.where(seen, np.clip(before, left, after), end)
        changed = {"left": before, "right": np.where(seen, after, np.inf)}
        if "left_closed" in own:
            changed |= {"left_closed": own["left_closed"].to_numpy() & (before == left), "right_closed": seen}
        imputed = own.with_columns(pl.Series(name, values) for name, values in changed.items())
        return pl.concat([self.rows.filter(~pl.col("dropout")), imputed])


def survival_under(trial: Trial, deltas: Floats, time: float) -> Floats:
    """The chosen arm's survival at `time`, by study and delta, from its NPMLE in each stratum."""
    rows, found = trial.rows.filter("chosen"), np.full((trial.studies.height, len(deltas)), np.nan)
    if rows.is_empty():
        return found
    rows = rows.with_columns(group=pl.col("curve").rle_id().cast(pl.Int64))
    group, study, weight, dropout = (rows[name].to_numpy() for name in ("group", "study", "freq", "dropout"))
    curves = npmle.compute(rows, npmle.bind(by="group", **trial.reading))
    steps = Steps.of(curves.with_columns(cumulative_hazard=-pl.col("survival").log()), int(group[-1]) + 1)
    by_then = steps.hazard_by(group, np.full(len(group), time))
    since = np.maximum(by_then[dropout] - hazard_at_dropout(steps, group[dropout], rows.filter("dropout")), 0)
    # The NPMLE is the mean of the subjects' own chances, so only the dropouts' share of it changes.
    free = np.bincount(study, weight * np.exp(-by_then), len(found))
    subjects = np.bincount(study, weight, len(found))
    for place, delta in enumerate(deltas):
        change = np.bincount(study[dropout], np.exp(-delta * since) - np.exp(-since), len(found))
        np.divide(free + change, subjects, out=found[:, place], where=subjects > 0)
    return found
