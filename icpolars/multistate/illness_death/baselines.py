"""The forms of a baseline hazard. Each stratum has one for each transition, with parameters of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from icpolars.core.arguments import Numbers
from icpolars.core.errors import InputError
from icpolars.curves.estimate import beyond
from icpolars.kernels.illness_death.splines import spline_chunks
from icpolars.kernels.illness_death.weibull import weibull_chunks
from icpolars.kernels.types import Floats, Ints, Longs
from icpolars.models.design.spline_basis import SplineBasis, quantile_knots
from icpolars.multistate.illness_death.histories import HistoryData

MOST_PIECES = 50
_MOST_DEFAULT_PIECES = 5
_INNER_KNOTS = 6
_SPREAD = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_LATE = 0.05  # An earliest entry beyond this share of the last exit is where a spline starts.


class Described(NamedTuple):
    """Rows of the `baseline` table, for rows of parameters: `of` says which.

    Attributes:
        logarithm: That of the value.
        gradient: Its gradient in the parameters, and then in the log hazard ratio.
    """

    of: Longs
    parameter: Any
    lower: Floats
    upper: Floats
    logarithm: Floats
    gradient: Floats


@dataclass(frozen=True)
class Weibull:
    """A level and a log shape. The level is the log cumulative hazard at the log time `centre`."""

    centre: Floats
    name = "Weibull"

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, data: HistoryData) -> Weibull:
        mean = data.by_stratum(data.exit) / data.by_stratum(np.ones(len(data.exit)))
        return cls(np.where(mean > 0, np.log(mean), 0.0))

    @property
    def sizes(self) -> Longs:
        return np.full(len(self.centre), 2)

    @property
    def span(self) -> tuple[Floats, Floats]:
        """The times between which each stratum's hazards are defined."""
        return np.zeros(len(self.centre)), np.full(len(self.centre), np.inf)

    @property
    def kernel(self) -> tuple[Callable[..., object], tuple[Floats, ...]]:
        return weibull_chunks, (self.centre,)

    def constant(self, log_rate: Floats) -> Floats:
        """By stratum and transition, the parameters of constant hazards."""
        return np.stack([log_rate + self.centre[:, None], np.zeros(log_rate.shape)], axis=2)

    def cumulative(self, own: Floats, effect: Floats, stratum: Ints, time: Floats) -> tuple[Floats, Floats]:
        """For rows of parameters and log hazard ratios: the cumulative hazard, and its gradient in `own`."""
        power = np.exp(own[:, 1]) * (np.log(np.maximum(time, 0.0)) - self.centre[stratum])
        hazard = np.exp(own[:, 0] + effect + power)
        return hazard, np.column_stack([hazard, np.where(hazard > 0, hazard * power, 0.0)])

    def describe(self, own: Floats, effect: Floats, stratum: Ints) -> Described:
        level, inverse, blank = own[:, 0] + effect, np.exp(-own[:, 1]), np.full(2 * len(own), np.nan)
        logarithm = np.column_stack([own[:, 1], level * inverse - self.centre[stratum]]).ravel()
        gradient = np.tile([0.0, 1.0, 0.0], (2 * len(own), 1))
        gradient[1::2] = np.column_stack([inverse, -level * inverse, inverse])
        names = np.tile(["shape", "rate"], len(own))
        return Described(np.repeat(np.arange(len(own)), 2), names, blank, blank, logarithm, gradient)


@dataclass(frozen=True)
class Splines:
    """The log weights of B-splines, with the methods of `Weibull`. Those of order 1 are constant pieces."""

    basis: SplineBasis

    @classmethod
    def piecewise(cls, data: HistoryData, breaks: Numbers | None, pieces: int | None) -> Splines:
        """By default the breaks are quantiles of the times at which first events were found."""
        strata, events = len(data.strata), data.seen | data.dead
        if breaks is None:
            default = np.clip(np.round(np.cbrt(data.by_stratum(events)) / 2), 1, _MOST_DEFAULT_PIECES)
            wanted = default.astype(np.int64) if pieces is None else np.full(strata, pieces)
            found = np.minimum(data.intervals.right, data.exit)[events]
            last_clear = np.maximum.reduceat(data.left, data.stratum_offsets[:-1])
            rows = data.strata.of_row[events], found, data.weight[events]
            inner = quantile_knots(*rows, wanted, np.zeros(strata), last_clear)
        else:
            given = np.atleast_1d(np.asarray(breaks, np.float64))
            inner = np.tile(
                _increasing("breaks", np.append(0.0, given[int(given[0] == 0) :]))[1:], (strata, 1)
            )
        # The last piece has no end, so any later time will do for its knot.
        far = 2 * np.where(inner < np.inf, inner, 0.0).max(axis=1, initial=0.0) + 1
        return cls(SplineBasis(np.sort(np.column_stack([np.zeros(strata), inner, far]), axis=1), 1))

    @classmethod
    def cubic(cls, data: HistoryData, knots: int | Numbers | None) -> Splines:
        """By default the knots are quantiles of all the events, with each spread over its interval."""
        first, last = np.minimum.reduceat(data.entry, data.stratum_offsets[:-1]), data.last_exit
        if knots is not None and np.ndim(knots):
            given = _increasing("knots", np.asarray(knots, np.float64))
            if len(given) < 2 or beyond(given[:1], first).any() or beyond(last, given[-1:]).any():
                raise InputError(
                    f"`knots` must include both ends: one by {first.min():g}, and one from {last.max():g} on."
                )
            return cls(SplineBasis(np.tile(given, (len(first), 1)), 4))
        first = np.where((first > _LATE * last) & (first < last), first, 0.0)
        seen, left, stratum = data.seen, data.left, data.strata.of_row
        spread = left[seen, None] + (data.intervals.right - left)[seen, None] * _SPREAD
        inner = quantile_knots(
            np.append(np.repeat(stratum[seen], len(_SPREAD)), stratum[data.dead]),
            np.append(spread, data.exit[data.dead]),
            np.append(np.repeat(data.weight[seen], len(_SPREAD)), len(_SPREAD) * data.weight[data.dead]),
            np.full(len(first), 1 + np.asarray(_INNER_KNOTS if knots is None else knots)),
            first,
            last,
            taper=2,
        )
        return cls(SplineBasis(np.sort(np.column_stack([first, inner, np.where(last > 0, last, 1.0)])), 4))

    @property
    def name(self) -> str:
        return "piecewise-constant" if self.basis.order == 1 else "spline"

    @property
    def sizes(self) -> Longs:
        return self.basis.sizes

    @property
    def span(self) -> tuple[Floats, Floats]:
        return self.basis.knots[:, 0], np.where(self.basis.order == 1, np.inf, self.basis.last)

    @property
    def kernel(self) -> tuple[Callable[..., object], tuple[Floats, ...]]:
        return spline_chunks, (self.basis.starts, self.basis.table)

    def constant(self, log_rate: Floats) -> Floats:
        return np.repeat(log_rate[:, :, None], self.sizes.max(), axis=2)

    def cumulative(self, own: Floats, effect: Floats, stratum: Ints, time: Floats) -> tuple[Floats, Floats]:
        shares = np.exp(own + effect[:, None]) * self.basis.read(stratum, time)[1]
        return shares.sum(axis=1), shares

    def describe(self, own: Floats, effect: Floats, stratum: Ints) -> Described:
        """The hazard in each piece, or a spline's at each knot."""
        knots, pieces = self.basis.knots[stratum], self.basis.order == 1
        of, place = np.nonzero(knots[:, int(pieces) :] < np.inf)
        lower, time = knots[of, place], knots[of, place + pieces]
        shares = np.exp(own[of] + effect[of, None]) * np.maximum(self.basis.read(stratum[of], time)[0], 0.0)
        hazard = shares.sum(axis=1)
        upper = np.where(pieces & (time == self.basis.last[stratum[of]]), np.inf, time)
        gradient = np.column_stack([shares / hazard[:, None], np.ones(len(of))])
        return Described(of, np.full(len(of), "hazard"), lower, upper, np.log(hazard), gradient)


Baseline = Weibull | Splines


def _increasing(argument: str, times: Floats) -> Floats:
    if times[0] < 0 or not beyond(times[1:], times[:-1]).all():
        raise InputError(f"`{argument}` must be times from 0 on, in increasing order, not {times.tolist()}.")
    if len(times) > MOST_PIECES:
        raise InputError(f"`{argument}` may make {MOST_PIECES} pieces at most.")
    return times
