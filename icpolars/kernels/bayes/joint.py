"""Moves of the coefficients and the baseline together, on the plain likelihood."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.bayes.metric import Blocks, add_curvature, colour, empty_blocks, factorise, whiten
from icpolars.kernels.bayes.posterior import Prior, Sample, log_posterior
from icpolars.kernels.compile import kernel
from icpolars.kernels.numerics.random import normal, uniform
from icpolars.kernels.types import Floats, Words

LONGEST_PATH = 1.5  # A quarter turn, after which a normal posterior has forgotten its start.
_LONGEST_CLIMB = 2.0
_HALVINGS = 30


@kernel
def hamiltonian_move(
    stream: Words,
    sample: Sample,
    prior: Prior,
    factor: Blocks,
    free: int,
    size: float,
    most_steps: int,
    position: Floats,
    by_row: Floats,
) -> float:
    """One Hamiltonian move in the whitened directions from `free` on. Returns its chance of acceptance.

    The last directions move the coefficients, and carry the baseline along as it follows them in the
    posterior. `by_row` is left with the log-likelihood's terms at the new `position`.
    """
    steps = min(math.ceil(LONGEST_PATH / size), most_steps)
    size = min(size, LONGEST_PATH / steps) * (0.8 + 0.4 * uniform(stream))
    gradient, momentum = np.empty(len(position)), np.zeros(len(position))
    moved, moved_by_row = position.copy(), np.empty(len(by_row))
    gain = -log_posterior(sample, prior, position, gradient, by_row)
    force = whiten(factor, gradient)
    for place in range(free, len(position)):
        momentum[place] = normal(stream)
        gain += 0.5 * momentum[place] ** 2
        momentum[place] += 0.5 * size * force[place]
    for step in range(steps):
        velocity, last = colour(factor, momentum), step == steps - 1
        for place in range(len(position)):
            moved[place] += size * velocity[place]
        density = log_posterior(sample, prior, moved, gradient, moved_by_row[: len(by_row) if last else 0])
        force = whiten(factor, gradient)
        for place in range(free, len(position)):
            momentum[place] += (0.5 * size if last else size) * force[place]
    gain += density
    for place in range(free, len(position)):
        gain -= 0.5 * momentum[place] ** 2
    chance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
    if uniform(stream) < chance:
        for place in range(len(position)):
            position[place] = moved[place]
        for row in range(len(by_row)):
            by_row[row] = moved_by_row[row]
    return chance


@kernel
def climb(sample: Sample, prior: Prior, position: Floats, by_row: Floats) -> bool:
    """A Newton step, if `position` is far out in the tails. Returns whether it took one.

    With very many subjects a random start is thousands of standard deviations out.
    """
    gradient, factor = np.empty(len(position)), empty_blocks(prior, len(position))
    density = log_posterior(sample, prior, position, gradient, by_row)
    add_curvature(sample, prior, position, 1.0, factor)
    factorise(factor)
    force = whiten(factor, gradient)
    step, distance, size = colour(factor, force), 0.0, 1.0
    for place in range(len(position)):
        distance += force[place] ** 2
        size = min(size, _LONGEST_CLIMB / abs(step[place]))
    if not distance > 4.0 * len(position):
        return False
    start = position.copy()
    for _ in range(_HALVINGS):
        for place in range(len(position)):
            position[place] = start[place] + size * step[place]
        if log_posterior(sample, prior, position, gradient, by_row) > density:
            return True
        size *= 0.5
    for place in range(len(position)):
        position[place] = start[place]
    return False
