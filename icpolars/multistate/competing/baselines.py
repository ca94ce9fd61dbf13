"""The knots of each cause's baseline in each stratum: a cubic spline's, or the times of steps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.arguments import Numbers
from icpolars.core.arrays import frozen, offsets_from
from icpolars.core.errors import InputError
from icpolars.curves.breaks import opening_of
from icpolars.curves.estimate import beyond
from icpolars.kernels.competing.baseline import MOST_ORDER, Splines
from icpolars.kernels.intervals.ends import LEFT_CLOSED, RIGHT_CLOSED, ROUNDING
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.likelihood import check_size
from icpolars.multistate.competing.causes import NONE, Causes
from icpolars.multistate.competing.support import Events

MOST_STEPS = 600
_MOST_DEFAULT_SPLINES = 12


@dataclass(frozen=True)
class Baselines:
    """A baseline for each stratum and cause. One with no event of its cause has no B-splines, and is 0.

    Attributes:
        curve: For each knot, its stratum times the most causes in any study, plus its cause; in order.
        time: Its time.
        orders: By stratum and cause, the order of the B-splines: 1 for steps.
        last: Each stratum's last finite time.
        left: The rows' left ends, as the kernel compares them with the knots.
        right: Likewise their right ends.
    """

    curve: Longs
    time: Floats
    orders: Longs
    last: Floats
    left: Floats
    right: Floats

    @property
    def stepped(self) -> bool:
        return bool(self.orders.max() == 1)

    @cached_property
    def offsets(self) -> Longs:
        """Where each curve's knots start."""
        return np.searchsorted(self.curve, np.arange(self.orders.size + 1))

    @cached_property
    def counts(self) -> Longs:
        """By stratum and cause, the number of B-splines."""
        knots = np.diff(self.offsets).reshape(self.orders.shape)
        return np.where(knots > 0, knots + np.maximum(self.orders - 2, 0), 0)

    @cached_property
    def size(self) -> int:
        return max(int(self.counts.max()), 1)

    @cached_property
    def splines(self) -> Splines:
        in_logs = not self.stepped and bool(np.all(self.time > 0))
        return self._padded(np.log(self.time) if in_logs else self.time), self.orders, self.counts, in_logs

    def _padded(self, values: Floats) -> Floats:
        """From a value for each knot to a row for each stratum and cause, with the ends repeated."""
        place = np.arange(self.size + MOST_ORDER) - (self.orders.reshape(-1, 1) - 1)
        place = np.minimum(np.maximum(place, 0) + self.offsets[:-1, None], self.offsets[1:, None] - 1)
        return np.append(values, 1.0)[place].reshape(*self.orders.shape, -1)

    def smoothed(self, values: Floats) -> Floats:
        """By stratum and cause, B-spline coefficients that come near a value at each knot."""
        at_knots, orders = self._padded(values), self.orders[:, :, None]
        inner = [at_knots[:, :, lag : lag + self.size] * (lag < orders) for lag in range(1, MOST_ORDER)]
        return at_knots[:, :, : self.size] if self.stepped else np.sum(inner, axis=0) / (orders - 1)


def event_times(data: ModelData, causes: Causes) -> pl.DataFrame:
    """Each `curve`'s distinct right ends in order: the `time`, its `count` and the count `after` it."""
    curve, time, event = pl.col("curve"), pl.col("time"), np.flatnonzero(causes.of_row != NONE)
    stratum = data.strata.of_row[event].astype(np.int64)
    ends = {"curve": stratum * causes.most + causes.of_row[event], "time": data.intervals.right[event]}
    merged = pl.DataFrame({**ends, "count": data.weight[event]}).group_by(curve, time).sum().sort(curve, time)
    return merged.with_columns(after=pl.col("count").cum_sum().over(curve))


def _last_times(data: ModelData) -> Floats:
    times = data.intervals
    return np.maximum.reduceat(
        np.where(times.right < np.inf, times.right, times.left), data.stratum_offsets[:-1]
    )


def _present(data: ModelData, causes: Causes) -> Bools:
    """By stratum and cause, whether it has an event of known cause."""
    present, named = (
        np.zeros((len(data.strata), causes.most), np.bool_),
        causes.of_row != NONE,
    )
    present[data.strata.of_row[named], causes.of_row[named]] = True
    return present


def spline_baselines(data: ModelData, causes: Causes, knots: int | Numbers | None) -> Baselines:
    """`knots` is a list of times, a number of inner knots, or None for a number that suits the events."""
    present, last, times = _present(data, causes), _last_times(data), data.intervals
    orders = np.full(present.shape, MOST_ORDER)
    if knots is None:
        ends = event_times(data, causes)
        curve, time = _at_quantiles(
            ends, _default_splines(data, ends, causes.most) - 1, last.repeat(causes.most)
        )
        # With a knot at each of these times the spline could bend unseen between the outer ones. Without the
        # second and the last but one, it has as many coefficients as times (de Boor's not-a-knot condition).
        counts = np.bincount(curve, minlength=present.size)
        place = np.arange(len(curve)) - offsets_from(counts)[curve]
        kept = (counts[curve] == 2) | ((place != 1) & (place != counts[curve] - 2))
        curve, time, orders = curve[kept], time[kept], counts.clip(2, MOST_ORDER).reshape(present.shape)
    elif isinstance(knots, int | np.integer) and knots >= 0:
        check_size(1, int(knots))
        pieces = np.full(present.size, knots + 1)
        curve, time = _at_quantiles(event_times(data, causes), pieces, last.repeat(causes.most))
    else:
        given = np.atleast_1d(np.asarray(knots, np.float64))
        if len(given) < 2 or given[0] < 0 or not beyond(given[1:], given[:-1]).all():
            raise InputError(
                "`knots` must be a whole number, or two or more times from 0 up in increasing order, "
                f"not {given.tolist()}."
            )
        if given[-1] < last.max() * (1 - 1e-6):
            raise InputError(f"The last of `knots` must reach the last time in the data, {last.max()}.")
        check_size(len(last), len(given))
        curve, time = np.repeat(np.flatnonzero(present), len(given)), np.tile(given, present.sum())
    return Baselines(curve, time, orders, last, times.left, times.right)


def _default_splines(data: ModelData, ends: pl.DataFrame, causes: int) -> Longs:
    """For each curve: one more than the cube root of its events, if its times can tell so many apart."""
    curve, shape = ends["curve"].to_numpy(), (len(data.strata), causes)
    events, times = (
        np.bincount(curve, counts, len(data.strata) * causes) for counts in (ends["count"], None)
    )
    splines = np.minimum(np.round(np.cbrt(events)), times).reshape(shape) + 1
    return (
        np.minimum(splines, _visit_times(data)[:, None])
        .clip(2, _MOST_DEFAULT_SPLINES)
        .astype(np.int64)
        .ravel()
    )


def _visit_times(data: ModelData) -> Longs:
    """Each stratum's number of distinct times, or where visits are few, that of its best seen arm.

    If arms are seen at different times, a baseline that is free at all of them would absorb their difference.
    """
    time, stratum = np.append(data.intervals.left, data.intervals.right), np.tile(data.strata.of_row, 2)
    real = (time > 0) & (time < np.inf)

    def count(chosen: Bools) -> Longs:
        distinct = pl.DataFrame({"stratum": stratum[chosen], "time": time[chosen]}).unique()
        return np.bincount(distinct["stratum"].to_numpy(), minlength=len(data.strata))

    counts = count(real)
    real &= (counts <= 2 * _MOST_DEFAULT_SPLINES)[stratum]
    for column in data.x.T if real.any() else ():
        top = np.tile(column == np.maximum.reduceat(column, data.stratum_offsets[:-1])[data.strata.of_row], 2)
        most = np.maximum(count(real & top), count(real & ~top))
        counts = np.where(most > 0, np.minimum(counts, most), counts)
    return counts


def _at_quantiles(ends: pl.DataFrame, pieces: Longs, last: Floats) -> tuple[Longs, Floats]:
    """For each curve: its first right end, the quantiles that make `pieces` of those, its `last` time."""
    owner, end, count, after = (ends[name].to_numpy() for name in ("curve", "time", "count", "after"))
    opens = np.append(True, np.diff(owner) != 0)[: len(owner)]
    starts, final, events = np.flatnonzero(opens), last[owner], np.bincount(owner, count)[owner]
    distinct = beyond(final, end) & (opens | beyond(end, np.roll(end, 1)))
    crosses = np.floor(after * pieces[owner] / events) > np.floor((after - count) * pieces[owner] / events)
    chosen = distinct & (opens | (crosses & (after < events)))
    # With one time for all events nothing is known of the shape, and any first knot will do.
    alone = starts[~distinct[starts]]
    owner = np.concatenate([owner[alone], owner[chosen], owner[starts]])
    end = np.concatenate([final[alone] / 2, end[chosen], final[starts]])
    order = np.argsort(owner, kind="stable")
    return owner[order], end[order]


def step_baselines(data: ModelData, causes: Causes) -> Baselines:
    """A step at the end of each interval on which the NPMLE can put mass."""
    present, times = _present(data, causes), data.intervals
    events = Events.of(times, data.strata.of_row, causes.of_row, np.full(len(present), present.shape[1]))
    points = events.locate()[0].turnbull
    curve, upper, closed = (points[name].to_numpy() for name in ("group", "upper", "upper_closed"))
    kept, stratum = present.reshape(-1)[curve] & (upper < np.inf), curve // causes.most
    steps = np.bincount(data.study_of_stratum[stratum[kept]], minlength=1).max()
    if steps > MOST_STEPS:
        raise InputError(
            f"baseline='nonparametric' would need {steps:,} steps in one study, and the limit is "
            f"{MOST_STEPS}. Use baseline='spline', or round the times."
        )
    # A step sits just inside its interval, and each end of a row just on its own side of it.
    time = np.where(closed, upper * (1 - ROUNDING), upper * (1 - 6 * ROUNDING))
    left = opening_of(times.left, (times.closure & LEFT_CLOSED > 0) | times.exact)
    open_right = (times.closure & RIGHT_CLOSED == 0) & ~times.exact & (times.right < np.inf)
    right, last = opening_of(times.right, open_right), _last_times(data)
    # With one cause, a step that nobody is known to outlive is infinite: to reach it is to be censored.
    final = kept & np.append(np.diff(curve) != 0, True) & (present.sum(axis=1) == 1)[stratum]
    certain = np.full(len(last), np.inf)
    certain[stratum[final]], last[stratum[final]] = time[final], points["lower"].to_numpy()[final]
    right, kept = np.where(right >= certain[data.strata.of_row], np.inf, right), kept & ~final
    orders = np.ones(present.shape, np.int64)
    return Baselines(curve[kept].astype(np.int64), time[kept], orders, last, frozen(left), frozen(right))
