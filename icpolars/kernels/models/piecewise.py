"""The likelihood of proportional hazards with a piecewise-constant baseline."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D, Floats3D, Longs2D
from icpolars.kernels.models.errors import decay
from icpolars.kernels.numerics.dense import mirror
from icpolars.kernels.types import Bools, Floats


@kernel
def piecewise_chunks(
    start: int,
    stop: int,
    cancel: Bools,
    chunks: Longs2D,
    theta: Floats2D,
    loglik: Floats,
    gradient: Floats2D,
    information: Floats3D,
    scores: Floats2D,
    x: Floats2D,
    weight: Floats,
    left: Floats,
    right: Floats,
    entry: Floats,
    edges: Floats2D,
) -> None:
    """Sum over each chunk of rows. Its `theta` is beta, then a log rate for each piece.

    `edges` has a row for each stratum, from 0 to inf and padded with inf. A piece holds its right end.
    """
    width, pieces = x.shape[1], edges.shape[1] - 1
    rate, lived, inside = np.empty(pieces), np.empty(pieces), np.empty(pieces)
    for chunk in range(start, stop):
        own, edge, first, second = theta[chunk], edges[chunks[chunk, 2]], gradient[chunk], information[chunk]
        for piece in range(pieces):
            rate[piece] = math.exp(own[width + piece])
        total = 0.0
        for row in range(chunks[chunk, 0], chunks[chunk, 1]):
            if cancel[0]:
                return
            score = 0.0
            for column in range(width):
                score += own[column] * x[row, column]
            risk, count, low = math.exp(score), weight[row], max(left[row], 0.0)
            begin, high = entry[row] if len(entry) else 0.0, right[row] if right[row] < math.inf else low
            before = within = 0.0
            used = 0
            while edge[used] < high:
                lived[used] = max(min(low, edge[used + 1]) - max(begin, edge[used]), 0.0) * rate[used] * risk
                inside[used] = max(min(high, edge[used + 1]) - max(low, edge[used]), 0.0) * rate[used] * risk
                before, within, used = before + lived[used], within + inside[used], used + 1
            # `slope` and `curve` are the event term's derivatives in log risk; `inside` shares them out.
            slope = curve = 0.0
            total -= count * before
            if low == right[row]:
                total += count * (score + own[width + used - 1])
                inside[used - 1], within, slope = 1.0, 1.0, 1.0
            elif high > low:
                survives, fails = decay(within)
                total += count * math.log(fails)
                slope = within * survives / fails
                curve = slope * (1.0 - within - slope)
            one, two = count * (slope - before), count * (curve - before)
            for column in range(width):
                first[column] += one * x[row, column]
                for other in range(column + 1):
                    second[column, other] -= two * x[row, column] * x[row, other]
                if len(scores):
                    scores[row, column] = one * x[row, column]
            for piece in range(used):
                slot, share = width + piece, inside[piece] / within if within > 0.0 else 0.0
                one, two = count * (slope * share - lived[piece]), count * (curve * share - lived[piece])
                first[slot] += one
                second[slot, slot] -= one
                for column in range(width):
                    second[slot, column] -= two * x[row, column]
                for other in range(piece + 1 if share > 0.0 else 0):
                    second[slot, width + other] -= count * (curve - slope) * share * inside[other] / within
                if len(scores):
                    scores[row, slot] = one
        mirror(second)
        loglik[chunk] = total
