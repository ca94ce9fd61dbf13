"""The shared frailty likelihood of any parametric baseline, from its members' hazards and their gradients."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.frailty.moments import (
    CLUSTER_COLUMNS,
    Clusters,
    cluster_moments,
    first_derivatives,
    open_study,
    respond,
)
from icpolars.kernels.matrices import Floats2D, Floats3D, Longs2D
from icpolars.kernels.numerics.dense import mirror
from icpolars.kernels.types import Bools, Floats, Ints

# For each member: `before` and `within`; the gradients of `before` and of log `within` in its stratum's
# parameters, which start with the coefficients; and its stratum.
Hazards = tuple[Floats, Floats, Floats2D, Floats2D, Ints]


@kernel
def parametric_studies(
    start: int,
    stop: int,
    cancel: Bools,
    tasks: Longs2D,
    gamma: bool,
    sigma: Floats,
    clusters: Clusters,
    hazards: Hazards,
    slots: Longs2D,
    width: int,
    loglik: Floats,
    gradient: Floats2D,
    information: Floats3D,
    posterior: Floats2D,
) -> None:
    """A task has its first cluster, its end, and its first place in `hazards`. Sigma is the last parameter.

    The information lacks the baseline's second derivatives of `before`, and those of `within` over
    `within`; for their sake these two are overwritten by the derivatives in `before` and log `within`.
    `posterior` is empty, or gets each cluster's moments and then the gradient of its mean of z.
    """
    last = gradient.shape[1] - 1
    for task in range(start, stop):
        own = open_study(clusters, tasks[task, 0], tasks[task, 1])
        size = len(own[2])
        rows = slice(tasks[task, 2], tasks[task, 2] + size)
        before, within, stratum = hazards[0][rows], hazards[1][rows], hazards[4][rows]
        d_before, d_within = hazards[2][rows], hazards[3][rows]
        moments = cluster_moments(gamma, sigma[task], own, before, within)
        loglik[task], by_before, by_within, gradient[task, last] = first_derivatives(own, moments)
        one, two = np.empty(size), np.empty(size)
        for slot in range(last + 1):
            if cancel[0]:
                return
            for row in range(size):
                one[row] = two[row] = 0.0
                for place in range(slots.shape[1]):
                    if slots[stratum[row], place] == slot:
                        one[row] += d_before[row, place]
                        two[row] += d_within[row, place]
                gradient[task, slot] += by_before[row] * one[row] + by_within[row] * two[row]
                within[row] = two[row]
            information[task, last, slot], shift = respond(own, moments, one, two, 1.0 * (slot == last), 1.0)
            for row in range(size if slot < last else 0):
                if slot < width:
                    one[row] -= by_before[row] * within[row]
                else:
                    two[row] += by_within[row] * within[row]
                for place in range(min(slot, width), slots.shape[1]):
                    part = one[row] * d_before[row, place] + two[row] * d_within[row, place]
                    information[task, slots[stratum[row], place], slot] += part
            for cluster in range(len(shift) if len(posterior) else 0):
                posterior[tasks[task, 0] + cluster, CLUSTER_COLUMNS + slot] = shift[cluster]
                for column in range(CLUSTER_COLUMNS):
                    posterior[tasks[task, 0] + cluster, column] = moments[1][cluster, column]
        mirror(information[task])
        for row in range(size):
            before[row], within[row] = by_before[row], by_within[row]
