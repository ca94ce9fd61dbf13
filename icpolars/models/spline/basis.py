"""Natural cubic splines in log time, one for each stratum, whose parameters are their heights at the knots.

Royston and Parmar's truncated powers span the same curves, but are nearly collinear.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icpolars.kernels.types import Bools, Floats, Ints, Longs

_NARROW = 1e-5  # Across so short a stretch of log time, a difference would lose more digits than a slope.


@dataclass(frozen=True)
class RowBasis:
    """The basis at each row's times, with a column for each knot. A time of 0 or infinity has zeros.

    Attributes:
        at_end: At the left end, or for a left-censored row at the right.
        across: At the right end less at the left, if both are finite and above 0. For an exact time, the
            slope in log time.
        at_entry: At the entry. It has no rows without `entry`.
    """

    at_end: Floats
    across: Floats
    at_entry: Floats


@dataclass(frozen=True)
class Basis:
    """`knots` has a row of log times for each stratum, with both ends, and padded with infinity."""

    knots: Floats

    @cached_property
    def real(self) -> Bools:
        return self.knots < np.inf

    @cached_property
    def counts(self) -> Longs:
        return np.count_nonzero(self.real, axis=1).astype(np.int64)

    @cached_property
    def span(self) -> Floats:
        """From each stratum's first knot to its last."""
        return np.subtract(self.knots[np.arange(len(self.knots)), self.counts - 1], self.knots[:, 0])

    @cached_property
    def pieces(self) -> Floats:
        """By power, stratum, knot and parameter: the cubic in the distance past that knot."""
        strata, most = self.knots.shape
        pieces = np.zeros((4, strata, most, most))
        for count in np.unique(self.counts):
            chosen = self.counts == count
            pieces[:, chosen, :count, :count] = _interpolate(self.knots[chosen, :count])
        return pieces

    def at(self, log_time: Floats, stratum: Ints, *, slope: bool = False) -> Floats:
        """A row of the basis, or of its slope in log time, for each time. Infinite ones get zeros."""
        finite, most = np.isfinite(log_time), self.knots.shape[1]
        place = stratum.astype(np.int64) * most
        for later in self.knots.T[1:]:
            place += finite & (log_time >= later[stratum])
        past = np.where(finite, log_time - self.knots.ravel()[place], 0.0)[:, None]
        bent = np.maximum(past, 0.0)  # Before the first knot the spline is straight.
        height, linear, square, cube = (np.take(one.reshape(-1, most), place, axis=0) for one in self.pieces)
        if slope:
            rows: Floats = linear + bent * (2 * square + 3 * bent * cube)
        else:
            rows = height + past * (linear + bent * (square + bent * cube))
        rows[~finite] = 0.0
        return rows

    def of_rows(self, log_times: tuple[Floats, Floats, Floats, Floats], stratum: Ints) -> RowBasis:
        """From the logarithms of the left end, the right end, their ratio, and the entry (empty for none)."""
        low, high, ratio, entry = log_times
        at_end = self.at(np.where(low > -np.inf, low, high), stratum)
        across = np.zeros(at_end.shape)
        wide, narrow = np.flatnonzero((ratio >= _NARROW) & (ratio < np.inf)), np.flatnonzero(ratio < _NARROW)
        across[wide] = self.at(high[wide], stratum[wide]) - at_end[wide]
        length = np.where(high[narrow] > low[narrow], ratio[narrow], 1.0)[:, None]
        across[narrow] = length * self.at(low[narrow] + ratio[narrow] / 2, stratum[narrow], slope=True)
        return RowBasis(at_end, across, self.at(entry, stratum[: len(entry)]))

    @cached_property
    def to_gammas(self) -> Floats:
        """For each stratum, the matrix that takes its heights to Royston and Parmar's gammas."""
        height, linear, _, cube = self.pieces
        gammas = np.zeros(height.shape)
        gammas[:, 0], gammas[:, 1] = height[:, 0] - self.knots[:, :1] * linear[:, 0], linear[:, 0]
        gammas[:, 2:] = np.diff(cube, axis=1)[:, :-1]
        return np.where(self.real[:, :, None], gammas, 0.0)

    @cached_property
    def control_slopes(self) -> Floats:
        """By stratum, piece, point and parameter: the Bernstein coefficients of the slope, times `span`."""
        _, linear, square, _ = self.pieces
        between = self.real[:, 1:, None]
        length = np.diff(np.where(self.real, self.knots, 0.0), axis=1)[:, :, None]
        points = np.stack([linear[:, :-1], linear[:, :-1] + length * square[:, :-1], linear[:, 1:]], axis=2)
        return np.where(between[..., None], points * self.span[:, None, None, None], 0.0)

    def reaching(self, goal: Floats, heights: Floats, stratum: Ints) -> Floats:
        """The log time at which each rising spline, with a row of `heights`, reaches its `goal`."""
        rows, real = np.arange(len(goal)), self.real[stratum]
        piece = ((heights < goal[:, None]) & real)[:, 1:].sum(axis=1)
        height, linear, square, cube = ((one[stratum, piece] * heights).sum(axis=1) for one in self.pieces)
        following = np.minimum(piece + 1, real.shape[1] - 1)
        inside = (goal > height) & (following > piece) & real[rows, following]
        step = np.where(inside, self.knots[stratum, following] - self.knots[stratum, piece], 0.0) / 2
        past = step.copy()
        for _ in range(52):
            step /= 2
            past += np.where(height + past * (linear + past * (square + past * cube)) < goal, step, -step)
        return np.add(self.knots[stratum, piece], np.where(inside, past, (goal - height) / linear))


def _interpolate(knots: Floats) -> Floats:
    """`Basis.pieces` for strata with equally many knots, from the second derivatives that make it smooth."""
    count, length = knots.shape[1], np.diff(knots, axis=1)[:, :, None]
    unit = np.eye(count)
    chord, bend = np.diff(unit, axis=0) / length, np.zeros((len(knots), count, count))
    if count > 2:
        before, after = length[:, :-1], length[:, 1:]
        system = before * unit[:-2] + 2 * (before + after) * unit[1:-1] + after * unit[2:]
        bend[:, 1:-1] = np.linalg.solve(system[:, :, 1:-1], 6 * np.diff(chord, axis=1))
    pieces = np.zeros((4, *bend.shape))
    pieces[0], pieces[2] = unit, bend / 2
    pieces[1, :, :-1] = chord - length * (2 * bend[:, :-1] + bend[:, 1:]) / 6
    pieces[1, :, -1] = chord[:, -1] + length[:, -1] * bend[:, -2] / 6
    pieces[3, :, :-1] = np.diff(bend, axis=1) / (6 * length)
    return pieces
