"""One sweep of the Gibbs sampler of Pan, Cai and Wang (2020), section 2.5."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.bayes.poisson import never_zero, poisson, positive_poisson_sum
from icpolars.kernels.bayes.posterior import (
    Prior,
    Sample,
    add_rows,
    coefficient_prior,
    combine,
    relative_risks,
    spline_weights,
)
from icpolars.kernels.compile import kernel
from icpolars.kernels.numerics.random import gamma, multinomial, normal, uniform
from icpolars.kernels.types import Floats, Words

_FEW_EVENTS = 12.0
_RANDOM_WALK_SCALE = 2.4
_LARGEST_LOG_RATIO = 500.0  # Beyond it, risks would leave the range of floats.
_LARGEST_LOG_WEIGHT = 200.0


@kernel
def sweep(stream: Words, sample: Sample, prior: Prior, position: Floats) -> None:
    """Update every parameter. Eta is drawn afresh, since the joint moves integrate it out."""
    weights, risk = spline_weights(sample, position), relative_risks(sample, position)
    exposure, within = combine(sample.before, weights), combine(sample.within, weights)
    weight, exact = sample.weight, sample.exact
    counts = np.zeros(len(weights))
    events = _draw_latent_events(stream, sample, weights, risk, within, counts)
    for row in range(len(risk)):
        risk[row] *= weight[row]
        if not exact[row]:
            exposure[row] += within[row]
    for term in range(len(prior.binary)):
        values, place = sample.covariates[term], len(weights) + term
        # With strata, binary terms are centred, and the gamma prior is no longer conjugate.
        if prior.binary[term] and len(weights) == prior.splines:
            position[place] = _draw_binary(stream, prior, values, position[place], events, exposure, risk)
        else:
            position[place] = _walk(stream, prior, term, values, position[place], events, exposure, risk)
    rates = _draw_eta(stream, prior, weights)
    add_rows(sample.before, risk, rates)
    for row in range(len(risk)):
        if exact[row]:
            risk[row] = 0.0
    add_rows(sample.within, risk, rates)
    for place in range(len(weights)):  # Step 5.
        drawn = math.log(gamma(stream, prior.weight_shape + counts[place]) / rates[place])
        # With many strata the prior's tails pass the range of floats, so they are cut off.
        if prior.weight_shape == 1.0 or abs(drawn) < _LARGEST_LOG_WEIGHT:
            position[place] = drawn


@kernel
def _draw_latent_events(
    stream: Words, sample: Sample, weights: Floats, risk: Floats, within: Floats, counts: Floats
) -> Floats:
    """Steps 1 and 2: each row's number of events, which are shared among the splines' `counts`."""
    first, offsets, values = sample.within
    weight, exact = sample.weight, sample.exact
    events, chances, shares = np.zeros(len(risk)), np.empty(len(weights)), np.empty(len(weights))
    for row in range(len(risk)):
        spline, begin, width = first[row], offsets[row], offsets[row + 1] - offsets[row]
        if width == 0:
            continue
        mean = risk[row] * within[row]
        if not exact[row] and (never_zero(mean, weight[row]) or math.isnan(mean)):
            # With no truncation the splines' counts are independent, and may pass 2**63.
            for step in range(width):
                drawn = poisson(
                    stream, weight[row] * risk[row] * weights[spline + step] * values[begin + step]
                )
                counts[spline + step] += drawn
                events[row] += drawn
            continue
        events[row] = weight[row] if exact[row] else positive_poisson_sum(stream, mean, int(weight[row]))
        if events[row] <= _FEW_EVENTS:
            for _ in range(int(events[row])):
                level, chosen, reached = uniform(stream) * within[row], spline, 0.0
                for step in range(width - 1):
                    reached += weights[spline + step] * values[begin + step]
                    chosen += reached < level
                counts[chosen] += 1.0
        else:
            for step in range(width):
                chances[step] = weights[spline + step] * values[begin + step]
            multinomial(stream, int(events[row]), chances[:width], shares[:width])
            for step in range(width):
                counts[spline + step] += shares[step]
    return events


@kernel
def _walk(
    stream: Words,
    prior: Prior,
    term: int,
    values: Floats,
    old: float,
    events: Floats,
    exposure: Floats,
    risk: Floats,
) -> float:
    """Step 3, a Metropolis step, whose scale comes from the latent events. Keeps `risk` up to date."""
    score, information = 0.0, prior.ratio_shape if prior.binary[term] else prior.precision[term]
    for row in range(len(values)):
        score += events[row] * values[row]
        information += events[row] * values[row] ** 2
    step = _RANDOM_WALK_SCALE * normal(stream) / math.sqrt(information)
    gain = (
        step * score + coefficient_prior(prior, term, old + step)[0] - coefficient_prior(prior, term, old)[0]
    )
    moved = np.empty(len(values))
    for row in range(len(values)):
        moved[row] = risk[row] * math.exp(step * values[row])
        gain -= exposure[row] * (moved[row] - risk[row])
    if not math.log(uniform(stream)) < gain:
        return old
    for row in range(len(values)):
        risk[row] = moved[row]
    return old + step


@kernel
def _draw_binary(
    stream: Words, prior: Prior, values: Floats, old: float, events: Floats, exposure: Floats, risk: Floats
) -> float:
    """Step 4: the hazard ratio of a binary term is gamma. Keeps `risk` up to date."""
    shape, expected, ratio = prior.ratio_shape, 0.0, math.exp(old)
    for row in range(len(values)):
        shape += values[row] * events[row]
        expected += values[row] * exposure[row] * risk[row]
    # A gamma draw of small shape underflows, so it is made on the log scale.
    drawn = math.log(gamma(stream, shape + 1.0)) + math.log(uniform(stream)) / shape
    step = drawn - math.log(prior.ratio_rate * ratio + expected)
    if not abs(old + step) < _LARGEST_LOG_RATIO:
        return old
    growth = math.exp(step)
    for row in range(len(values)):
        risk[row] *= growth if values[row] else 1.0
    return old + step


@kernel
def _draw_eta(stream: Words, prior: Prior, weights: Floats) -> Floats:
    """Step 6: each stratum's eta, once for each of its splines."""
    etas = np.empty(len(weights))
    for begin in range(0, len(weights), prior.splines):
        rate = prior.eta_rate
        for place in range(begin, begin + prior.splines):
            rate += weights[place]
        eta = gamma(stream, prior.eta_shape + prior.weight_shape * prior.splines) / rate
        for place in range(begin, begin + prior.splines):
            etas[place] = eta
    return etas
