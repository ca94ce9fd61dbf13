"""One study as the sampler sees it, and its posterior on the plain likelihood.

A position holds the logs of the spline weights, stratum by stratum, and then the coefficients.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from icpolars.kernels.bayes.splines import Bands
from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.types import Bools, Floats


class Sample(NamedTuple):
    """The distinct rows of a study.

    Attributes:
        covariates: A row for each term, a column for each row of data.
        weight: The subjects in each row.
        exact: Whether the event time is known.
        before: The I-splines' growth from entry to the left end.
        within: Their growth over the interval; the M-splines for an exact time; empty if right-censored.
    """

    covariates: Floats2D
    weight: Floats
    exact: Bools
    before: Bands
    within: Bands


class Prior(NamedTuple):
    """The priors.

    Attributes:
        binary: For each term, whether its hazard ratio has the gamma prior.
        precision: For each term, that of its normal prior.
        eta_shape: That of one stratum's eta.
        weight_shape: The spline weights are gamma, with this shape and rate eta.
        splines: How many spline weights each stratum has.
    """

    binary: Bools
    precision: Floats
    ratio_shape: float
    ratio_rate: float
    eta_shape: float
    eta_rate: float
    weight_shape: float
    splines: int


@kernel
def spline_weights(sample: Sample, position: Floats) -> Floats:
    weights = np.empty(len(position) - len(sample.covariates))
    for place in range(len(weights)):
        weights[place] = math.exp(position[place])
    return weights


@kernel
def relative_risks(sample: Sample, position: Floats) -> Floats:
    covariates = sample.covariates
    terms, rows = covariates.shape
    risk = np.zeros(rows)
    for term in range(terms):
        coefficient = position[len(position) - terms + term]
        for row in range(rows):
            risk[row] += coefficient * covariates[term, row]
    for row in range(rows):
        risk[row] = math.exp(risk[row])
    return risk


@kernel
def combine(bands: Bands, weights: Floats) -> Floats:
    """The bands, as a matrix, times the spline weights."""
    first, offsets, values = bands
    sums = np.empty(len(first))
    for row in range(len(first)):
        # Unsigned places spare the test for a negative index.
        total, spline = 0.0, np.uint64(first[row])
        for place in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            total += values[place] * weights[spline]
            spline += np.uint64(1)
        sums[row] = total
    return sums


@kernel
def add_rows(bands: Bands, factors: Floats, sums: Floats) -> None:
    """Add each band, times its factor, to `sums`."""
    first, offsets, values = bands
    for row in range(len(first)):
        factor, spline = factors[row], np.uint64(first[row])
        for place in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            sums[spline] += factor * values[place]
            spline += np.uint64(1)


@kernel
def log_likelihood(sample: Sample, position: Floats, gradient: Floats, by_row: Floats) -> float:
    """Fill in the gradient. Unless `by_row` is empty, fill it with a subject's term, and return the sum."""
    weights, risk = spline_weights(sample, position), relative_risks(sample, position)
    before, within = combine(sample.before, weights), combine(sample.within, weights)
    covariates, weight, exact, offsets = sample.covariates, sample.weight, sample.exact, sample.within.offsets
    total = 0.0
    for row in range(len(weight)):
        survived, event = risk[row] * before[row], risk[row] * within[row]
        slope, factor = 0.0, 1.0
        if exact[row]:
            slope, factor = 1.0 / event, event
        elif offsets[row + 1] > offsets[row]:
            factor = -math.expm1(-event)
            slope = (1.0 - factor) / factor
        if len(by_row):
            by_row[row] = -survived if factor == 1.0 else math.log(factor) - survived
            total += weight[row] * by_row[row]
        # Each array now takes the derivative in what it held: the last, in the log of the risk.
        before[row] = -weight[row] * risk[row]
        within[row] = weight[row] * risk[row] * slope
        risk[row] = weight[row] * (slope * event - survived)
    for place in range(len(gradient)):
        gradient[place] = 0.0
    add_rows(sample.before, before, gradient)
    add_rows(sample.within, within, gradient)
    for place in range(len(weights)):
        gradient[place] *= weights[place]
    for term in range(len(covariates)):
        score = 0.0
        for row in range(len(risk)):
            score += risk[row] * covariates[term, row]
        gradient[len(weights) + term] = score
    return total


@kernel
def coefficient_prior(prior: Prior, term: int, coefficient: float) -> tuple[float, float]:
    """Its log density, and the slope of that."""
    if prior.binary[term]:
        pull = prior.ratio_rate * math.exp(coefficient)
        return prior.ratio_shape * coefficient - pull, prior.ratio_shape - pull
    return -0.5 * prior.precision[term] * coefficient**2, -prior.precision[term] * coefficient


@kernel
def log_prior(prior: Prior, position: Floats, gradient: Floats) -> float:
    """The log density of a position, with eta integrated out. Its gradient is added to `gradient`."""
    splines, total = len(position) - len(prior.binary), 0.0
    shape = prior.eta_shape + prior.weight_shape * prior.splines
    for begin in range(0, splines, prior.splines):
        rate = prior.eta_rate
        for place in range(begin, begin + prior.splines):
            rate += math.exp(position[place])
        total -= shape * math.log(rate)
        for place in range(begin, begin + prior.splines):
            total += prior.weight_shape * position[place]
            gradient[place] += prior.weight_shape - shape * math.exp(position[place]) / rate
    for term in range(len(prior.binary)):
        density, slope = coefficient_prior(prior, term, position[splines + term])
        total += density
        gradient[splines + term] += slope
    return total


@kernel
def log_posterior(sample: Sample, prior: Prior, position: Floats, gradient: Floats, by_row: Floats) -> float:
    """Up to a constant. With an empty `by_row`, only the gradient means anything."""
    return log_likelihood(sample, position, gradient, by_row) + log_prior(prior, position, gradient)
