"""One Markov chain: its start, its warm-up, and the draws that it keeps."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.bayes.gibbs import sweep
from icpolars.kernels.bayes.joint import LONGEST_PATH, climb, hamiltonian_move
from icpolars.kernels.bayes.metric import add_curvature, empty_blocks, factorise
from icpolars.kernels.bayes.posterior import Prior, Sample
from icpolars.kernels.compile import kernel
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.numerics.random import uniform
from icpolars.kernels.types import Bools, Floats, Longs, Words

_FIRST_SWEEPS = 5
_MOST_CLIMBS = 100
_ACCEPTANCE = 0.8
_SHORTEST_STEP = 1e-6
_MOST_STEPS = (6, 3)  # For a move of everything, and for one led by the coefficients.
_CURVATURE_EVERY = 4


@kernel
def run_chain(
    stream: Words,
    sample: Sample,
    prior: Prior,
    warmup: int,
    thin: int,
    positions: Floats2D,
    logliks: Floats,
    surprise: Floats,
    done: Longs,
    cancel: Bools,
) -> None:
    """Fill `positions` and `logliks` with a draw each, and count the iterations in `done[0]`.

    `surprise` gets, for each row, the log of the sum over the draws of 1 / likelihood.
    """
    size, terms = positions.shape[1], len(prior.binary)
    position, by_row, scaled = np.empty(size), np.empty(len(surprise)), np.zeros(len(surprise))
    _start(stream, sample, prior, position, by_row, cancel)
    factor, curvature = empty_blocks(prior, size), empty_blocks(prior, size)
    add_curvature(sample, prior, position, 1.0, factor)
    factorise(factor)
    step_sizes, tuned = np.full(2, 0.5), 0
    # The shape of the moves is learnt over the first two quarters of the warm-up, and then fixed.
    window = warmup // (4 * _CURVATURE_EVERY) * _CURVATURE_EVERY
    for iteration in range(warmup + thin * len(logliks)):
        if cancel[0]:
            return
        sweep(stream, sample, prior, position)
        kind = iteration % 2 if terms else 0
        free = size - terms if kind else 0
        chance = hamiltonian_move(
            stream, sample, prior, factor, free, step_sizes[kind], _MOST_STEPS[kind], position, by_row
        )
        done[0] += 1
        if iteration < warmup:
            tuned += 1
            grown = step_sizes[kind] * math.exp(3.0 * (chance - _ACCEPTANCE) / (tuned + 4.0) ** 0.6)
            step_sizes[kind] = min(max(grown, _SHORTEST_STEP), LONGEST_PATH)
        if iteration < 2 * window and (iteration + 1) % _CURVATURE_EVERY == 0:
            add_curvature(sample, prior, position, _CURVATURE_EVERY / window, curvature)
            if (iteration + 1) % window == 0:
                factorise(curvature)
                factor, curvature, tuned = curvature, empty_blocks(prior, size), 0
        draw, skipped = divmod(iteration - warmup, thin)
        if draw >= 0 and skipped == thin - 1:
            for place in range(size):
                positions[draw, place] = position[place]
            logliks[draw] = _gather(sample.weight, by_row, surprise, scaled)
    for row in range(len(surprise)):
        surprise[row] += math.log(scaled[row])


@kernel
def _start(
    stream: Words, sample: Sample, prior: Prior, position: Floats, by_row: Floats, cancel: Bools
) -> None:
    """Start each chain somewhere else, so that `r_hat` can tell whether they meet."""
    for place in range(len(position)):
        position[place] = 4.0 * uniform(stream) - 2.0
    for attempt in range(_FIRST_SWEEPS + _MOST_CLIMBS):
        if cancel[0]:
            return
        if attempt < _FIRST_SWEEPS:
            sweep(stream, sample, prior, position)
        elif not climb(sample, prior, position, by_row):
            return


@kernel
def _gather(weight: Floats, by_row: Floats, peak: Floats, scaled: Floats) -> float:
    """Add 1 / likelihood to each row's sum, kept as `exp(peak) * scaled`. Returns the log-likelihood."""
    total = 0.0
    for row in range(len(weight)):
        total += weight[row] * by_row[row]
        if scaled[row] == 0.0:
            peak[row], scaled[row] = -by_row[row], 1.0
        elif -by_row[row] > peak[row]:
            scaled[row] = scaled[row] * math.exp(peak[row] + by_row[row]) + 1.0
            peak[row] = -by_row[row]
        else:
            scaled[row] += math.exp(-by_row[row] - peak[row])
    return total
