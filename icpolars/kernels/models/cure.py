"""The mixture cure likelihood, and its sum for a Weibull latency."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D, Floats3D, Longs2D
from icpolars.kernels.models.errors import EXTREME
from icpolars.kernels.models.gamma import shape_constants
from icpolars.kernels.models.spline import eta_terms
from icpolars.kernels.numerics.dense import mirror
from icpolars.kernels.types import Bools, Floats, Longs


@kernel
def softplus(logit: float) -> tuple[float, float, float]:
    """log(1 + exp(logit)) and its two derivatives: the probability p, and p (1 - p).

    With a logit of being susceptible, a row censored at the cumulative hazard H has the log-likelihood
    softplus(logit - H) - softplus(logit). The first term's p is its chance of being susceptible after all.
    """
    small = math.exp(-abs(logit))
    large = 1.0 / (1.0 + small)
    return max(logit, 0.0) + math.log1p(small), large if logit > 0.0 else small * large, small * large * large


@kernel
def weibull_cure_chunks(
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
    log_left: Floats,
    log_right: Floats,
    log_ratio: Floats,
    log_entry: Floats,
    split: Longs,
    centre: Floats,
) -> None:
    """Sum over each chunk of rows. A stratum's columns before its `split` are those of incidence.

    Its `theta` has the coefficients, the intercept of incidence, the log cumulative hazard at the log time
    `centre`, and the log shape.
    """
    width, size, normal = x.shape[1], theta.shape[1], shape_constants(0.0)
    last = size - 1
    for chunk in range(start, stop):
        own, first, second, total = theta[chunk], np.zeros(size), np.zeros((size, size)), 0.0
        stratum, shape = chunks[chunk, 2], math.exp(own[last])
        incidence, latency = np.zeros(size), np.zeros(size)
        incidence[width] = latency[width + 1] = 1.0
        for row in range(chunks[chunk, 0], chunks[chunk, 1]):
            if cancel[0] or not total > -math.inf:
                break
            logit, level = own[width], own[width + 1]
            for one in range(width):
                if one < split[stratum]:
                    incidence[one] = x[row, one]
                    logit += own[one] * x[row, one]
                else:
                    latency[one] = x[row, one]
                    level += own[one] * x[row, one]
            prior, chance, spread = softplus(logit)
            for part in range(2 if len(log_entry) else 1):
                count = -weight[row] if part else weight[row]
                low, high = (log_entry[row], math.inf) if part else (log_left[row], log_right[row])
                if low == -math.inf and high == math.inf:
                    continue
                latency[last] = shape * ((low if low > -math.inf else high) - centre[stratum])
                gap = 0.0 if high - low == math.inf else shape * log_ratio[row] if high > low else shape
                value, by_eta, by_gap, twice_eta, mixed, twice_gap = eta_terms(
                    EXTREME, min(level + latency[last], 300.0), gap, low, high, normal
                )
                value, held, doubt = (
                    softplus(logit + value) if high == math.inf else (logit + value, 1.0, 0.0)
                )
                total += count * (value - prior)
                both, twice_eta = doubt * by_eta, held * twice_eta + doubt * by_eta * by_eta
                for one in range(size):
                    score = count * ((held - chance) * incidence[one] + held * by_eta * latency[one])
                    with_logit = count * ((doubt - spread) * incidence[one] + both * latency[one])
                    with_eta = count * (both * incidence[one] + twice_eta * latency[one])
                    if one == last:  # The log shape also stretches the gap.
                        score += count * by_gap * gap
                        with_eta += count * mixed * gap
                        second[last, last] -= score + count * gap * (mixed * latency[last] + twice_gap * gap)
                    first[one] += score
                    for other in range(one + 1):
                        second[one, other] -= with_logit * incidence[other] + with_eta * latency[other]
                    if len(scores):
                        scores[row, one] += score
        mirror(second)
        loglik[chunk] = total
        for one in range(size):
            gradient[chunk, one] = first[one]
            for other in range(size):
                information[chunk, one, other] = second[one, other]
