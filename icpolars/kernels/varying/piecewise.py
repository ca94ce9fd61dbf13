"""The likelihood of a piecewise-constant baseline, with covariates that change."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Bools2D, Floats2D, Floats3D, Longs2D
from icpolars.kernels.models.errors import decay
from icpolars.kernels.numerics.dense import mirror
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.kernels.varying.risks import level_and_slope


class Histories(NamedTuple):
    """Subjects and their rows of covariates.

    Attributes:
        offsets: Where each subject's rows start.
        start: When each row starts to hold.
        stop: When it ends: no later than its subject's event or censoring.
        z: Its covariates.
        weight: Each subject's weight.
        left: Its left end.
        right: Its right end.
    """

    offsets: Longs
    start: Floats
    stop: Floats
    z: Floats2D
    weight: Floats
    left: Floats
    right: Floats


@kernel
def _integrals(low: float, high: float, a: float, b: float, logs: bool) -> tuple[float, float, float]:
    """The integral over time of exp(a + b g), and the mean and mean square of g under it. g is t or log t."""
    if logs:
        if low == 0.0:
            if b <= -1.0:
                return math.inf, 0.0, 0.0
            mean = math.log(high) - 1.0 / (b + 1.0)
            return math.exp(a + (b + 1.0) * math.log(high)) / (b + 1.0), mean, mean * mean + (b + 1.0) ** -2
        half, b = 0.5 * math.log1p((high - low) / low), b + 1.0
        middle = math.log(low) + half
    else:
        middle, half = 0.5 * (low + high), 0.5 * (high - low)
    # About the middle, these are sinh(x) / x and the first two derivatives of its logarithm.
    x = b * half
    if abs(x) < 0.05:
        square = x * x
        size = math.exp(a + b * middle) * (1.0 + square / 6.0 * (1.0 + square / 20.0 * (1.0 + square / 42.0)))
        shift = x / 3.0 * (1.0 - square / 15.0 * (1.0 - square * 2.0 / 21.0 * (1.0 - square / 10.0)))
        variance = (1.0 - square / 5.0 * (1.0 - square * 10.0 / 63.0)) / 3.0
    else:
        small, rest = decay(2.0 * abs(x))
        size = math.exp(a + b * middle + abs(x)) * rest / (2.0 * abs(x))
        shift = math.copysign((1.0 + small) / rest, x) - 1.0 / x
        variance = 1.0 / (x * x) - 4.0 * small / (rest * rest)
    mean = middle + half * shift
    return 2.0 * half * size, mean, mean * mean + half * half * variance


@kernel
def _add_stretch(
    weight: float,
    mean: float,
    square: float,
    x: Floats,
    timed: Bools,
    slot: int,
    first: Floats,
    second: Floats2D,
) -> None:
    """Add the derivatives of a stretch of hazard, of size `weight`, in the piece whose log rate is `slot`."""
    first[slot] += weight
    second[slot, slot] += weight
    for column in range(len(x)):
        own = weight * x[column]
        first[column] += own * mean if timed[column] else own
        second[slot, column] += own * mean if timed[column] else own
        for other in range(column + 1):
            both = (
                square if timed[column] and timed[other] else mean if timed[column] or timed[other] else 1.0
            )
            second[column, other] += own * x[other] * both


@kernel
def history_chunks(
    start: int,
    stop: int,
    cancel: Bools,
    chunks: Longs2D,
    theta: Floats2D,
    loglik: Floats,
    gradient: Floats2D,
    information: Floats3D,
    scores: Floats2D,
    histories: Histories,
    edges: Floats2D,
    timed: Bools2D,
    pace: Floats,
    logs: bool,
) -> None:
    """Sum over each chunk of subjects. Its `theta` is beta, then a log rate for each piece.

    `edges` and `timed` have a row for each stratum. A timed column is multiplied by t, or with `logs` by
    log t, and by the stratum's `pace`, which is 0 if it has no such column.
    """
    z, width, size = histories.z, histories.z.shape[1], theta.shape[1]
    lost, won = np.empty(size), np.empty(size)
    for chunk in range(start, stop):
        stratum, own = chunks[chunk, 2], theta[chunk]
        edge, marked, speed, second = edges[stratum], timed[stratum], pace[stratum], information[chunk]
        for subject in range(chunks[chunk, 0], chunks[chunk, 1]):
            if cancel[0]:
                return
            count, left, right = histories.weight[subject], histories.left[subject], histories.right[subject]
            rows = range(histories.offsets[subject], histories.offsets[subject + 1])
            for slot in range(size):
                lost[slot] = won[slot] = 0.0
            within = slope = 0.0
            # The time outlived; the event's interval, for its size; and that again, for its derivatives.
            for turn in range(3 if left < right < math.inf else 1):
                if turn == 2:
                    survives, fails = decay(within)
                    loglik[chunk] += count * math.log(fails)
                    slope = count * survives / fails
                piece = 0
                for row in rows:
                    low = max(histories.start[row], left) if turn else histories.start[row]
                    end = histories.stop[row] if turn else min(histories.stop[row], left)
                    if not low < end or (turn == 2 and slope == 0.0):
                        continue
                    a, b = level_and_slope(z[row], own, marked)
                    while low < end:
                        while edge[piece + 1] <= low:
                            piece += 1
                        high, level, slot = min(end, edge[piece + 1]), a + own[width + piece], width + piece
                        if speed:
                            hazard, mean, square = _integrals(low, high, level, b * speed, logs)
                        else:
                            hazard, mean, square = (high - low) * math.exp(level), 0.0, 0.0
                        mean, square, low = mean * speed, square * speed * speed, high
                        if turn == 1:
                            within += hazard
                        elif turn:
                            _add_stretch(-slope * hazard, mean, square, z[row], marked, slot, won, second)
                        else:
                            loglik[chunk] -= count * hazard
                            _add_stretch(count * hazard, mean, square, z[row], marked, slot, lost, second)
                        if high == right and not turn:
                            g = speed * (math.log(high) if logs else high)
                            loglik[chunk] += count * (level + b * g)
                            lost[slot] -= count
                            for column in range(width):
                                lost[column] -= count * z[row, column] * (g if marked[column] else 1.0)
            for slot in range(size):
                gradient[chunk, slot] -= lost[slot] + won[slot]
                if len(scores):
                    scores[subject, slot] = -lost[slot] - won[slot]
                for other in range(slot + 1 if won[slot] else 0):
                    second[slot, other] += won[slot] * (won[other] / slope + won[other] / count)
        mirror(second)
