"""The spline basis of a study: its knots, and its values on the rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from icpolars.core.arrays import offsets_from
from icpolars.kernels.bayes.splines import Bands, fill_bands
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.types import Bools, Floats


@cache
def _gauss_rule(degree: int) -> tuple[Floats, Floats]:
    """Nodes and weights on (0, 1) that integrate the M-splines exactly."""
    nodes, weights = np.polynomial.legendre.leggauss((degree + 1) // 2)
    return (nodes + 1) / 2, weights / 2


@dataclass(frozen=True)
class Basis:
    """I-splines that rise from 0 to 1, and their slopes, the M-splines.

    Attributes:
        knots: Increasing times, with both ends.
        degree: That of the I-splines.
    """

    knots: Floats
    degree: int

    def __len__(self) -> int:
        return len(self.knots) - 2 + self.degree

    @property
    def unit(self) -> float:
        """M-splines are slopes for this unit of time, which keeps them within the range of floats."""
        return float(self.knots[-1])

    def bands(self, low: Floats, high: Floats, shown: Bools) -> Bands:
        """The growth of the I-splines from `low` to `high`, or the M-splines where these are equal.

        Rows that are not `shown` are empty. A time within rounding of a knot belongs to the earlier piece.
        """
        knots, low, high = self.knots / self.unit, low / self.unit, high / self.unit
        last = np.searchsorted(knots[1:-1], high * (1 - ROUNDING))
        first = np.minimum(np.searchsorted(knots[1:-1], low * (1 + ROUNDING), side="right"), last)
        offsets = offsets_from(np.where(shown, last - first + self.degree, 0))
        bands = Bands(first.astype(np.int64), offsets, np.zeros(offsets[-1]))
        fill_bands(np.pad(knots, self.degree - 1, mode="edge"), low, high, *_gauss_rule(self.degree), bands)
        # At a knot, rounding can leave a spline just below 0.
        np.maximum(bands.values, 0.0, out=bands.values)
        return bands

    def i_splines(self, times: Floats) -> Floats:
        """A row for each time between the outer knots."""
        start = np.full(len(times), self.knots[0])
        return self._dense(self.bands(start, times, times > start))

    def m_splines(self, times: Floats) -> Floats:
        """A row for each time between the outer knots, as slopes for each `unit`."""
        return self._dense(self.bands(times, times, np.ones(len(times), np.bool_)))

    def _dense(self, bands: Bands) -> Floats:
        splines, first = np.arange(len(self)), bands.first[:, None]
        matrix = np.zeros((len(first), len(self)))
        matrix[(splines >= first) & (splines < first + np.diff(bands.offsets)[:, None])] = bands.values
        return matrix
