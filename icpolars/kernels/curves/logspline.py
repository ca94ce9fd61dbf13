"""The likelihood and the curves of a log density that is a cubic spline (Kooperberg and Stone, 1992).

A curve's `edges` hold its knots, and cut time into cells: cell c ends at edge c, so the first cell and the
last are the tails. Piece p of the spline ends at knot p, and is a cubic in the time since its anchor: the
knot before it, or for piece 0 the first. `basis` has these cubics by curve, piece, power and parameter.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Bools2D, Floats2D, Floats3D, Floats4D
from icpolars.kernels.npmle.likelihood import cover_sums, quotients, span_sums
from icpolars.kernels.numerics.sums import dot
from icpolars.kernels.types import Bools, Floats, Ints, Longs

_NODES = (0.06943184420297371, 0.33000947820757187, 0.6699905217924281, 0.9305681557970263)  # Legendre's.
_WEIGHTS = (0.17392742256872692, 0.32607257743127305, 0.32607257743127305, 0.17392742256872692)
_MOST_PARTS = 2_000.0  # Of one piece.
_POWERS = 7  # The square of a cubic has so many.

# The knots, padded with inf; `basis`; whether there is a tail on either side; where edges start; the edges.
Splines = tuple[Floats2D, Floats4D, Bools2D, Longs, Floats]
# Where each curve's spans of cells start, their first and last cells, and weights: negative for windows.
Spans = tuple[Longs, Ints, Ints, Floats]


@kernel
def _cubic(cubic: Floats, x: float) -> float:
    return float(cubic[0] + x * (cubic[1] + x * (cubic[2] + x * cubic[3])))


@kernel
def _integrate(cubic: Floats, begin: float, end: float, parts: int, moments: Floats) -> None:
    """The integrals of exp(cubic) times each power, by Gauss's rule on equal parts."""
    width = (end - begin) / parts
    for part in range(parts):
        for node in range(4):
            x = begin + (part + _NODES[node]) * width
            term = _WEIGHTS[node] * width * math.exp(_cubic(cubic, x))
            for power in range(_POWERS):
                moments[power] += term
                term *= x


@kernel
def _integrate_tail(line: Floats, edge: float, side: float, moments: Floats) -> None:
    """The same beyond `edge`, where the basis is straight, so that three powers are enough."""
    reach = -1.0 / line[1]
    moments[0] = math.exp(_cubic(line, edge)) * side * reach if side * reach > 0.0 else math.nan
    moments[1] = moments[0] * (edge + reach)
    moments[2] = moments[0] * ((edge + reach) ** 2 + reach**2)


@kernel
def _cells(splines: Splines, curve: int, slopes: Floats) -> tuple[Floats, Ints, Floats, Floats]:
    """Each cell's moments and piece; and each edge's time since that cell's anchor, and log density.

    The density is not yet scaled to add up to 1: its top over the edges is 1.
    """
    knots, basis, tails = splines[0][curve], splines[1][curve], splines[2][curve]
    edges = splines[4][splines[3][curve] : splines[3][curve + 1]]
    cubics, piece_of = np.zeros((len(basis), 4)), np.empty(len(edges) + 1, np.int32)
    for piece in range(len(basis)):
        for power in range(4):
            cubics[piece, power] = dot(basis[piece, power], slopes)
    since, height, piece, top = np.empty(len(edges)), np.empty(len(edges)), 0, -math.inf
    for edge in range(len(edges)):
        while piece < len(knots) and knots[piece] < edges[edge]:
            piece += 1
        piece_of[edge], since[edge] = piece, edges[edge] - knots[max(piece - 1, 0)]
        height[edge] = _cubic(cubics[piece], since[edge])
        top = max(top, height[edge])
    while piece < len(knots) and knots[piece] < math.inf:
        piece += 1
    piece_of[-1], moments = piece, np.zeros((len(edges) + 1, _POWERS))
    for piece in range(len(basis)):
        cubics[piece, 0] -= top
    density = 0.0  # Of parts, in the current piece: enough that the cubic moves by about 0.5 in each.
    for cell in range(1, len(edges)):
        piece, cubic = piece_of[cell], cubics[piece_of[cell]]
        if cell == 1 or piece != piece_of[cell - 1]:
            inner = 0 < piece < len(knots) and knots[piece] < math.inf
            length = knots[piece] - knots[piece - 1] if inner else edges[-1] - edges[0]
            bend = abs(cubic[2]) + 3.0 * abs(cubic[3]) * length
            density = 2.0 * (abs(cubic[1]) + 2.0 * bend * length) + 8.0 * math.sqrt(bend)
            density = density if density * length < _MOST_PARTS else _MOST_PARTS / length
        width = edges[cell] - edges[cell - 1]
        _integrate(cubic, since[cell] - width, since[cell], int(width * density) + 1, moments[cell])
    if tails[0]:
        _integrate_tail(cubics[0], since[0], -1.0, moments[0])
    if tails[1]:
        _integrate_tail(cubics[piece_of[-1]], edges[-1] - knots[piece_of[-1] - 1], 1.0, moments[-1])
    for edge in range(len(edges)):
        height[edge] -= top
    return moments, piece_of, since, height


@kernel
def _add_mean_squares(basis: Floats, moments: Floats, information: Floats) -> None:
    """Take away the integrals of the basis's products, from the `moments` of each piece."""
    size, against = len(information), np.empty(4)
    for piece in range(len(basis)):
        for one in range(size if moments[piece, 0] != 0.0 else 0):
            for power in range(4):
                against[power] = 0.0
                for other in range(4):
                    against[power] += basis[piece, other, one] * moments[piece, power + other]
            for power in range(4):
                for other in range(size):
                    information[one, other] -= against[power] * basis[piece, power, other]


@kernel
def logspline_likelihood(
    start: int,
    stop: int,
    cancel: Bools,
    curves: Longs,
    slopes: Floats2D,
    splines: Splines,
    spans: Spans,
    exact: Floats,
    loglik: Floats,
    gradient: Floats2D,
    information: Floats3D,
) -> None:
    """Add to the last three, which have a row for each of `curves`. `exact` has the events at each edge."""
    for task in range(start, stop):
        if cancel[0]:
            return
        curve, size = curves[task], slopes.shape[1]
        basis, own = splines[1][curve], slice(spans[0][curve], spans[0][curve + 1])
        first, last, weight = spans[1][own], spans[2][own], spans[3][own]
        moments, piece_of, since, height = _cells(splines, curve, slopes[task])
        values = np.empty(len(moments))
        for cell in range(len(moments)):
            values[cell] = moments[cell, 0]
        chance = span_sums(first, last, values)
        for span in range(len(first)):
            loglik[task] += weight[span] * math.log(chance[span])
        means, weighted = np.empty((size, len(first))), np.empty(len(first))
        for one in range(size):
            for cell in range(len(moments)):
                values[cell] = 0.0
                for power in range(4):
                    values[cell] += basis[piece_of[cell], power, one] * moments[cell, power]
            sums = span_sums(first, last, values)
            for span in range(len(first)):
                means[one, span] = sums[span] / chance[span]
                weighted[span] = weight[span] * means[one, span]
            gradient[task, one] = dot(weight, means[one])
            for other in range(one + 1):
                information[task, one, other] = information[task, other, one] = dot(weighted, means[other])
        pull = cover_sums(first, last, quotients(weight, chance), len(moments))
        by_piece = np.zeros((len(basis), _POWERS))
        for cell in range(len(moments)):
            for power in range(_POWERS):
                by_piece[piece_of[cell], power] += pull[cell] * moments[cell, power]
        _add_mean_squares(basis, by_piece, information[task])
        for edge in range(len(height)):
            term = exact[splines[3][curve] + edge]
            loglik[task] += term * height[edge]
            for power in range(4 if term > 0.0 else 0):
                for one in range(size):
                    gradient[task, one] += term * basis[piece_of[edge], power, one]
                term *= since[edge]


@kernel
def logspline_curves(splines: Splines, slopes: Floats2D, found: Floats2D) -> None:
    """Write survival and the density at every edge."""
    for curve in range(len(slopes)):
        moments, _, _, height = _cells(splines, curve, slopes[curve])
        own, beyond = found[splines[3][curve] : splines[3][curve + 1]], moments[-1, 0]
        for edge in range(len(own) - 1, -1, -1):
            own[edge, 0] = beyond
            beyond += moments[edge, 0]
        for edge in range(len(own)):
            own[edge, 0], own[edge, 1] = own[edge, 0] / beyond, math.exp(height[edge]) / beyond
