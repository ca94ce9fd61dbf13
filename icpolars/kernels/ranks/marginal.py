"""The marginal likelihood of ranks with its score and information: exact where it can be, else sampled."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D, Floats3D, Floats4D, Longs2D
from icpolars.kernels.ranks.odds_orders import Rule, integrate_over_orders
from icpolars.kernels.ranks.order_sampler import given_cuts, start_chain, sweep
from icpolars.kernels.ranks.orders import allowed_orders, sum_over_orders
from icpolars.kernels.types import Bools, Floats, Ints, Longs

WARM_UP = 5  # One sweep is thrown away at the start for every so many that are kept.
_STEP = 1e-4


class Classes(NamedTuple):
    """The rows of some strata, merged where they have the same span and covariates.

    Attributes:
        offsets: Where each stratum's classes start.
        first: The first Turnbull interval of each class, ascending within its stratum.
        last: Its last.
        size: Its subjects.
        z: Its covariates.
        states: For each stratum, the states of its exact sum; -1 if it is to be sampled.
    """

    offsets: Longs
    first: Ints
    last: Ints
    size: Floats
    z: Floats2D
    states: Longs


class _Stratum(NamedTuple):
    first: Ints
    last: Ints
    size: Floats
    z: Floats2D
    risk: Floats
    place: int


# What a task adds to, with a row for each batch of sweeps: gradients, informations, and all classes' scores.
_Sums = tuple[Floats2D, Floats3D, Floats2D]


@kernel
def _add_exact(cancel: Bools, stratum: _Stratum, states: int, odds: bool, rule: Rule, sums: _Sums) -> float:
    """The information is a central difference of the exact gradient."""
    first, last, count, z, risk, place = stratum
    gradients, informations, scores = sums
    orders, terms, loglik = allowed_orders(first, last, count, states), z.shape[1], 0.0
    moved, slope = risk.copy(), np.empty(len(risk))
    for turn in range(-1, 2 * terms):
        if cancel[0]:
            break
        along, step = turn >> 1, _STEP if turn & 1 else -_STEP
        for one in range(len(risk) if turn >= 0 else 0):
            moved[one] = risk[one] * math.exp(step * z[one, along])
        if odds and terms:
            value = integrate_over_orders(orders, last, count, moved, rule, slope)
        else:
            value = sum_over_orders(orders, last, count, moved, odds, slope)
        loglik = value if turn < 0 or math.isnan(value) else loglik
        for term in range(terms):
            pull = 0.0
            for one in range(len(risk)):
                pull += slope[one] * z[one, term]
            for batch in range(len(gradients)):
                if turn < 0:
                    gradients[batch, term] += pull
                else:
                    informations[batch, term, along] -= pull / (4.0 * step)
                    informations[batch, along, term] -= pull / (4.0 * step)
        for batch in range(len(scores) if turn < 0 else 0):
            for one in range(len(risk)):
                scores[batch, place + one] = slope[one]
    return loglik


@kernel
def _add_products(vector: Floats, other: Floats, factor: float, matrix: Floats2D) -> None:
    for row in range(len(vector)):
        for column in range(len(vector)):
            matrix[row, column] += factor * vector[row] * other[column]


@kernel
def _centred(z: Floats2D, weight: Floats) -> Floats2D:
    centred = z.copy()
    for term in range(z.shape[1]):
        total = weighted = 0.0
        for one in range(len(z)):
            total, weighted = total + weight[one], weighted + weight[one] * z[one, term]
        for one in range(len(z)):
            centred[one, term] -= weighted / total
    return centred


@kernel
def _add_sampled(cancel: Bools, stratum: _Stratum, odds: bool, sweeps: int, seed: int, sums: _Sums) -> None:
    """The score is the mean of that given the cuts. The information is their mean less its covariance."""
    first, last, count, z, risk, place = stratum
    gradients, informations, scores = sums
    chain, batches, terms = start_chain(first, last, count, risk, seed), len(gradients), z.shape[1]
    slope, bend, weight = np.empty(len(risk)), np.empty(len(risk)), np.zeros(len(risk))
    pull, mean, means = np.empty(terms), np.zeros(terms), np.zeros((batches, terms))
    for batch in range(-1, batches):
        length = sweeps // WARM_UP if batch < 0 else (sweeps + batch) // batches
        weight.fill(0.0)
        for _ in range(length):
            if cancel[0]:
                return
            sweep(chain, odds)
            given_cuts(chain, odds, slope, bend)
            pull.fill(0.0)
            for one in range(len(risk)):
                weight[one] += bend[one] / length
                for term in range(terms):
                    pull[term] += slope[one] * z[one, term]
            if batch < 0:
                continue
            for one in range(len(risk) if len(scores) else 0):
                scores[batch, place + one] += slope[one] / length
            for term in range(terms):
                means[batch, term] += pull[term] / length
                mean[term] += pull[term] / sweeps
            _add_products(pull, pull, -1.0 / length, informations[batch])
        if batch < 0:
            z = _centred(z, weight)  # Any centre gives the same means. This one has the least noise.
            continue
        for one in range(len(risk)):
            _add_products(z[one], z[one], weight[one], informations[batch])
    for batch in range(batches):
        _add_products(mean, means[batch], 1.0, informations[batch])
        _add_products(means[batch], mean, 1.0, informations[batch])
        _add_products(mean, mean, -1.0, informations[batch])
        for term in range(terms):
            gradients[batch, term] += means[batch, term]


@kernel
def rank_likelihoods(
    start: int,
    stop: int,
    cancel: Bools,
    strata: Longs2D,
    theta: Floats2D,
    classes: Classes,
    odds: bool,
    sweeps: int,
    seed: int,
    rule: Rule,
    loglik: Floats,
    gradients: Floats3D,
    informations: Floats4D,
    scores: Floats2D,
) -> None:
    """A task is a run of `strata` with a row of `theta`. Its `loglik` is NaN if any of them is sampled.

    `gradients` and `informations` have a row for each task and batch of sweeps. `scores` has no rows, or one
    for each batch, with the sum of the rank scores in each class.
    """
    for task in range(start, stop):
        sums = (gradients[task], informations[task], scores)
        for number in range(strata[task, 0], strata[task, 1]):
            begin, end = classes.offsets[number], classes.offsets[number + 1]
            z, risk = classes.z[begin:end], np.zeros(end - begin)
            for one in range(len(risk)):
                for term in range(z.shape[1]):
                    risk[one] += z[one, term] * theta[task, term]
                risk[one] = math.exp(risk[one])
            first, last, count = classes.first[begin:end], classes.last[begin:end], classes.size[begin:end]
            stratum = _Stratum(first, last, count, z, risk, begin)
            if classes.states[number] > 0:
                loglik[task] += _add_exact(cancel, stratum, classes.states[number], odds, rule, sums)
            elif classes.states[number] < 0:
                _add_sampled(cancel, stratum, odds, sweeps, seed, sums)
                loglik[task] = math.nan
