"""From the cumulative hazard at a frailty of 1 to that of a population, and back."""

from __future__ import annotations

import numpy as np

from icpolars.core.threads import run_tasks
from icpolars.kernels.frailty.quadrature import population_hazards
from icpolars.kernels.types import Floats

_FAR = 600.0  # A log hazard beyond this is as good as infinite.


@np.errstate(all="ignore")
def population(gamma: bool, sigma: Floats, link: Floats) -> tuple[Floats, Floats, Floats]:
    """From the log cumulative hazard: the population's hazard, and its derivatives in that and in sigma."""
    result, asked = np.zeros((3, len(link))), np.abs(link) < _FAR
    result[0] = np.where(link > _FAR / 2, np.inf, np.exp(link))
    found = np.zeros((3, asked.sum()))
    arguments = gamma, sigma[asked], np.exp(link[asked]), found
    run_tasks(population_hazards, np.full(asked.sum(), 10), *arguments, label="Predicting")
    result[:, asked] = found
    return result[0], result[1], result[2]


@np.errstate(all="ignore")
def link_reaching(gamma: bool, sigma: Floats, hazard: Floats) -> Floats:
    """The inverse of `population`. That is convex, so Newton's steps close in from above."""
    link, rows = np.log(hazard), np.arange(len(hazard))
    for _ in range(100):
        found, slope, _ = population(gamma, sigma[rows], link[rows])
        step = np.minimum((hazard[rows] - found) / slope, 20.0)
        link[rows] += step
        if not len(rows := rows[np.abs(step) > 1e-7]):
            break
    link[rows] = np.nan
    return link
