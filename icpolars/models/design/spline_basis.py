"""B-splines of time and their integrals, with knots of its own for each stratum."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.arrays import offsets_from
from icpolars.curves.estimate import beyond
from icpolars.kernels.numerics.b_splines import b_splines_by_piece
from icpolars.kernels.types import Floats, Ints, Longs


@dataclass(frozen=True)
class SplineBasis:
    """Splines that sum to 1 at every time. The last piece's polynomials go on past the last knot.

    Attributes:
        knots: A row for each stratum: increasing times with both ends, padded with inf.
        order: 1 for constant pieces, 4 for cubic ones.
    """

    knots: Floats
    order: int

    @cached_property
    def pieces(self) -> Longs:
        return np.asarray(np.isfinite(self.knots).sum(axis=1) - 1)

    @property
    def sizes(self) -> Longs:
        """How many splines each stratum has. Any more in an array are 0."""
        return self.pieces + self.order - 1

    @property
    def last(self) -> Floats:
        return self.knots[np.arange(len(self.knots)), self.pieces]

    @cached_property
    def starts(self) -> Floats:
        """Where each stratum's pieces start, padded with inf."""
        return np.where(np.isfinite(self.knots[:, 1:]), self.knots[:, :-1], np.inf)

    @cached_property
    def table(self) -> Floats:
        """By stratum, piece, spline and power: its integral, in the time since the piece's start."""
        (strata, pieces), order = self.starts.shape, self.order
        knots, powers = np.minimum(self.knots, self.last[:, None]), np.arange(order)
        points, values = (powers + 0.5) / order, np.zeros((strata, pieces, order, order))
        b_splines_by_piece(np.pad(knots, [(0, 0), (order - 1, order - 1)], mode="edge"), points, values)
        # By spline and power, on a piece of length 1.
        integrals = np.linalg.solve(points[:, None] ** powers, values).swapaxes(2, 3) / (powers + 1)
        widths = np.diff(knots)[:, :, None, None]
        piece = np.arange(pieces)[:, None]
        table = np.zeros((strata, pieces, pieces + order - 1, order + 1))
        table[:, piece, piece + powers, 1:] = integrals / np.where(widths > 0, widths, 1.0) ** powers
        areas = np.zeros(table.shape[:3])
        areas[:, piece, piece + powers] = (integrals * widths).sum(axis=3)
        table[:, 1:, :, 0] = np.cumsum(areas, axis=1)[:, :-1]
        return table

    def read(self, stratum: Ints, time: Floats) -> tuple[Floats, Floats]:
        """For each time, a row of the splines' values, and one of their integrals from the first knot."""
        piece = beyond(time[:, None], self.starts[stratum, 1:]).sum(axis=1)
        since = np.maximum(time - self.starts[stratum, piece], 0.0)[:, None]
        values = integrals = np.zeros((len(time), self.table.shape[2]))
        for power in range(self.order, -1, -1):
            values = values * since + integrals
            integrals = integrals * since + self.table[stratum, piece, :, power]
        return values, integrals


def quantile_knots(
    stratum: Ints, time: Floats, weight: Floats, pieces: Longs, low: Floats, high: Floats, taper: int = 1
) -> Floats:
    """For each stratum, the weighted quantiles that cut its times into so many `pieces`, padded with inf.

    Ties leave fewer, and so does a quantile that is not strictly between the stratum's `low` and `high`.
    With a `taper` above 1 the later pieces hold fewer times, so that a long tail is not left to one.
    """
    most = int(pieces.max()) - 1
    if not (most and len(time)):
        return np.full((len(pieces), 0), np.inf)
    order = (
        pl.DataFrame({"stratum": stratum, "time": time})
        .select(pl.arg_sort_by("stratum", "time"))
        .to_numpy()[:, 0]
    )
    counted = np.append(0.0, np.cumsum(weight[order]))
    ends = counted[offsets_from(np.bincount(stratum, minlength=len(pieces)))][:, None]
    number, total = np.arange(1, most + 1), np.diff(ends, axis=0)
    later = total * (pieces[:, None] - number) ** taper // pieces[:, None] ** taper
    place = np.searchsorted(counted[1:], ends[1:] - later)
    knots = time[order[np.minimum(place, len(time) - 1)]]
    before = np.column_stack([low, np.maximum(knots[:, :-1], low[:, None])])
    kept = (number < pieces[:, None]) & (total > 0) & beyond(knots, before) & beyond(high[:, None], knots)
    return np.sort(np.where(kept, knots, np.inf), axis=1)[:, : kept.sum(axis=1).max()]
