"""B-splines at the same points within every piece of many sets of knots."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.bayes.splines import add_m_splines
from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D, Floats4D
from icpolars.kernels.types import Floats


@kernel
def b_splines_by_piece(padded: Floats2D, points: Floats, values: Floats4D) -> None:
    """Fill `values`, by set of knots, piece, point in (0, 1) and spline from the piece's first.

    A row of `padded` has each outer knot as often as the order, and may go on repeating the last.
    """
    order = len(points)
    work = np.empty(order)
    for row in range(len(padded)):
        knots = padded[row]
        for piece in range(values.shape[1]):
            begin, end = knots[piece + order - 1], knots[piece + order]
            for point in range(order if begin < end < math.inf else 0):
                own = values[row, piece, point]
                add_m_splines(knots, piece, begin + (end - begin) * points[point], 1.0, work, own)
                for spline in range(order):
                    own[spline] *= (knots[piece + spline + order] - knots[piece + spline]) / order
