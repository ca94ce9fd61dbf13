"""The two smoothers behind one face: their settings for each curve, and their numbers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Protocol

import numpy as np
import polars as pl

from icpolars.core.arguments import Numbers
from icpolars.core.errors import InputError
from icpolars.kernels.curves.local_em import RIGHT
from icpolars.kernels.types import Bools, Floats, Ints
from icpolars.models.smooth.data import SmoothData
from icpolars.models.smooth.knots import CLOSEST, count_of, most_knots, placed_knots
from icpolars.models.smooth.local_em import NARROWEST, default_bandwidths, grid_ends, kernel_curves
from icpolars.models.smooth.logspline import FIRM, SLIGHT, Logspline, Restraint

_MOST_KNOTS = 50
_MOST_SQUARES = 30_000_000
_FARTHEST_KNOT = 1e3  # In lengths of follow-up.


@dataclass(frozen=True)
class Smoothed:
    """A row of survival and the density for each time; and each curve's knots or bandwidth, and notes."""

    values: Floats
    settings: dict[str, pl.Series]
    reasons: dict[str, Bools]


class Smoother(Protocol):
    """Times are on the curves' clocks, and `group` is in order."""

    @property
    def end(self) -> Floats:
        """The last time at which each curve is given."""

    def smooth(self, group: Ints, times: Floats) -> Smoothed:
        """The estimate."""

    def roughly(self, copies: SmoothData, group: Ints, times: Floats) -> Floats:
        """Survival in resamples, smoothed less than the estimate, so that limits allow for its bias."""


@dataclass(frozen=True)
class ByLogspline:
    data: SmoothData
    knots: Floats
    penalty: Floats | None
    given: Floats | None
    restraint: Restraint

    @classmethod
    def of(cls, data: SmoothData, knots: Numbers | None, penalty: float | None) -> ByLogspline:
        inner = int(knots) if isinstance(knots, Integral) else None
        given = None if knots is None or inner is not None else np.atleast_1d(np.asarray(knots, np.float64))
        count = len(given) if given is not None else 2 if inner is None else inner + 2
        if count < 2 or (given is not None and not np.all(given[1:] > given[:-1])):
            raise InputError(
                "`knots` must be a whole number of inner knots, or two or more rising times with both ends."
            )
        if count > _MOST_KNOTS:
            raise InputError(f"`knots` gives {count:,} knots with both ends, and the most is {_MOST_KNOTS}.")
        if given is None:
            _check_size(len(data), count)
            table = placed_knots(data, inner)
        else:
            table = data.on_clock(np.arange(len(data), dtype=np.int32)[:, None], given)
            usable = data.spanned & (np.abs(table) < _FARTHEST_KNOT).all(axis=1)
            usable &= (table[:, 1:] > table[:, :-1] + CLOSEST).all(axis=1)
            if (data.spanned & ~usable).all():
                raise InputError("`knots` are far outside the follow-up, or all but equal. Check their unit.")
            table[~usable] = np.nan
        _check_size(len(data), table.shape[1])
        default = np.log(np.maximum(data.subjects, 2)) if knots is None else None
        penalties = default if penalty is None else np.full(len(data), float(penalty))
        return cls(data, table, penalties, given, FIRM if given is None else SLIGHT)

    @property
    def end(self) -> Floats:
        return np.ones(len(self.data))

    def _fit(self, data: SmoothData, penalty: Floats | None, group: Ints) -> Logspline:
        knots = np.tile(self.knots, (len(data) // len(self.data), 1))
        wanted = _among(data, group) & (data.events > 0) & ~np.isnan(knots[:, 0])
        knots = np.where(np.isnan(knots), np.arange(knots.shape[1]), knots)
        return Logspline.fit(data, knots, self.restraint, penalty, wanted)

    def smooth(self, group: Ints, times: Floats) -> Smoothed:
        data = self.data
        right = data.rows[:, RIGHT]
        dwarfed = data.total((right > 0) & (right < 100 * CLOSEST)) > 0.1 * data.events
        fit = self._fit(data, self.penalty, np.flatnonzero(data.spanned & ~dwarfed).astype(np.int32))
        too_many = count_of(fit.knots) > most_knots(data)
        failed = np.isnan(fit.slopes[:, 0])
        reasons = {
            "There is no event, so there is no density to fit.": data.events == 0,
            "`knots` are far outside this curve's follow-up, or all but equal.": np.isnan(self.knots[:, 0]),
            "The last time is so far beyond many of the events that they cannot be told apart. If it stands "
            "for no event, make it null.": dwarfed,
            "With negative times the density has two tails, which need three knots or more. Give more "
            "`knots`, or use method='kernel'.": (data.floor < 0) & (count_of(self.knots) < 3),
            "The subjects were seen at too few distinct times to determine so many knots. Give fewer "
            "`knots`, or use method='kernel'.": too_many,
            "Logspline did not converge: its density grows without bound at a heap of exact times, or dies "
            "away where there is no event. Give fewer `knots`, or use method='kernel'.": failed,
        }
        times_of_knots = data.start[:, None] + fit.knots * np.where(data.spanned, data.length, 1.0)[:, None]
        if self.given is not None:  # As they were given, without the clock's rounding.
            times_of_knots = self.given[(fit.knots[:, :, None] > self.knots[:, None, :-1]).sum(axis=2)]
        kept = pl.Series(np.where(fit.knots < np.inf, times_of_knots, np.nan).ravel(), nan_to_null=True)
        kept = kept.reshape(fit.knots.shape).arr.to_list().list.drop_nulls()
        shown = pl.select(knots=pl.when(pl.Series(~(failed | too_many))).then(kept)).to_series()
        values = np.where(too_many[group, None], np.nan, fit.read(group, times))
        return Smoothed(values, {"knots": shown}, reasons)

    def roughly(self, copies: SmoothData, group: Ints, times: Floats) -> Floats:
        penalty = None if self.penalty is None else np.zeros(len(copies))
        return self._fit(copies, penalty, group).read(group, times)[:, 0]


def _check_size(curves: int, knots: int) -> None:
    if curves * knots**2 > _MOST_SQUARES:
        raise InputError(
            f"{curves:,} curves times the square of {knots} knots is more than the {_MOST_SQUARES:,} that "
            "one call takes. Smooth fewer curves at a time, or give fewer `knots`."
        )


@dataclass(frozen=True)
class ByKernel:
    data: SmoothData
    given: float | None
    reflect: bool

    @property
    def end(self) -> Floats:
        return grid_ends(self.data)[0]

    @cached_property
    def _bandwidths(self) -> tuple[Floats, Bools]:
        if self.given is None:
            return default_bandwidths(self.data)
        with np.errstate(all="ignore"):
            return self.given / self.data.length, np.zeros(len(self.data), np.bool_)

    def smooth(self, group: Ints, times: Floats) -> Smoothed:
        data, (bandwidth, strained) = self.data, self._bandwidths
        narrow, wide = bandwidth < NARROWEST * self.end, bandwidth > self.end * (1 + 1e-9)
        wanted = _among(data, group) & ~narrow & ~wide
        values, asked = np.full((len(times), 2), np.nan), wanted[group]
        settings = (data, bandwidth, self.reflect, grid_ends(data), wanted)
        values[asked] = kernel_curves(*settings, group[asked], times[asked])[0]
        unsettled = _among(data, group[np.isnan(values[:, 0])])
        reasons = {
            f"`bandwidth` is less than 1/{1 / NARROWEST:,.0f} of the follow-up: raise it.": narrow,
            "`bandwidth` is longer than the follow-up: lower it.": wide,
            "The kernel estimate did not settle. Raise `bandwidth`.": unsettled,
            "Even the least bandwidth blurs the curve by more than chance would, since the follow-up is "
            "so long beside its steepest part. Use method='logspline'.": strained,
        }
        shown = bandwidth * data.length if self.given is None else np.full(len(data), float(self.given))
        shown = np.where(data.spanned, shown, np.nan)
        return Smoothed(values, {"bandwidth": pl.Series(shown, nan_to_null=True)}, reasons)

    def roughly(self, copies: SmoothData, group: Ints, times: Floats) -> Floats:
        repeats = len(copies) // len(self.data)
        (top, goes_on), bandwidth = grid_ends(self.data), np.tile(self._bandwidths[0], repeats)
        ends = np.tile(top, repeats), np.tile(goes_on, repeats)
        settings = (copies, bandwidth / 2, self.reflect, ends, _among(copies, group))
        return kernel_curves(*settings, group, times)[0][:, 0]


def _among(data: SmoothData, group: Ints) -> Bools:
    return np.greater(np.bincount(group, minlength=len(data)), 0)
