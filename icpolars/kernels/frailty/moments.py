"""Each cluster's log-likelihood, with the posterior moments that make its derivatives.

A member enters through `before`, the cumulative hazard that it survived, and `within`, the hazard in its
interval or at its exact time. The posterior covariance of the scores is kept as loadings on a few
orthonormal functions of the frailty, so that nothing is quadratic in a cluster's size.
"""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.frailty.quadrature import MOST_NODES, density_slopes, integrate, survivor
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.types import Floats, Ints, Longs

# Where each cluster's members start, and its sign in the log-likelihood; each member's subjects and kind.
Clusters = tuple[Longs, Floats, Floats, Ints]
# A row for each member and for each cluster, with the columns below.
Moments = tuple[Floats2D, Floats2D]

CENSORED, INTERVAL, EXACT = 0, 1, 2
RANK = 6
# Of a member: the means of its first and second derivatives in log `within`, and of z times the second.
SLOPE, BEND, CROSS, LOADINGS = 0, 1, 2, 3
# Of a cluster: the means of w, zw, z and two derivatives in sigma; the variance of z; and the loadings of
# w (on the first function alone), of sigma's score (on the first two) and of z.
LOGLIK, MEAN_W, MEAN_ZW, MEAN_Z, BY_SIGMA, SIGMA_BEND, VARIANCE_Z = 0, 1, 2, 3, 4, 5, 6
W_LOADING, SIGMA_LOADINGS, Z_LOADINGS = 7, 8, 10
MEMBER_COLUMNS, CLUSTER_COLUMNS = LOADINGS + RANK, Z_LOADINGS + RANK
_EXPLAINED = 1e-10  # A score's variance that is left below this needs no further function.


@kernel
def open_study(clusters: Clusters, low: int, high: int) -> Clusters:
    """The clusters from `low` to `high`, with their members counted from 0."""
    starts, sign, weight, kind = clusters
    own, members = np.empty(high - low + 1, np.int64), slice(starts[low], starts[high])
    for cluster in range(len(own)):
        own[cluster] = starts[low + cluster] - starts[low]
    return own, sign[low:high], weight[members], kind[members]


@kernel
def _orthonormalise(basis: Floats2D, rank: int, nodes: Floats2D, used: int) -> tuple[float, float]:
    """Do so to row `rank` of `basis`. Returns its loadings on the first row and on itself."""
    mean = square = first = norm = 0.0
    for node in range(used):
        mean += nodes[2, node] * basis[rank, node]
        square += nodes[2, node] * basis[rank, node] * basis[rank, node]
    for node in range(used):
        basis[rank, node] -= mean
    for earlier in range(rank):
        along = 0.0
        for node in range(used):
            along += nodes[2, node] * basis[rank, node] * basis[earlier, node]
        for node in range(used):
            basis[rank, node] -= along * basis[earlier, node]
        first = first if earlier else along
    for node in range(used):
        norm += nodes[2, node] * basis[rank, node] * basis[rank, node]
    inverse = 1.0 / math.sqrt(norm) if norm > 1e-18 * square else 0.0
    for node in range(used):
        basis[rank, node] *= inverse
    return first, norm * inverse


@kernel
def _load(
    nodes: Floats2D,
    used: int,
    slopes: Floats,
    basis: Floats2D,
    events: Longs,
    unexplained: Floats,
    members: Floats2D,
    own: Floats,
) -> None:
    """After w and sigma's score, each function is the score of the event that is least explained."""
    for rank in range(RANK):
        if rank > 1:
            worst = 0
            for event in range(len(events)):
                worst = event if unexplained[event] > unexplained[worst] else worst
            if not (len(events) and unexplained[worst] > _EXPLAINED):
                return
            for node in range(used):
                basis[rank, node] = slopes[node * len(events) + worst]
        on_first, on_itself = _orthonormalise(basis, rank, nodes, used)
        if rank == 0:
            own[W_LOADING] = on_itself
        elif rank == 1:
            own[SIGMA_LOADINGS], own[SIGMA_LOADINGS + 1] = on_first, on_itself
        for node in range(used):
            own[Z_LOADINGS + rank] += nodes[2, node] * basis[rank, node] * (nodes[0, node] - own[MEAN_Z])
        for event in range(len(events)):
            loading, mean = 0.0, members[events[event], SLOPE]
            for node in range(used):
                loading += nodes[2, node] * basis[rank, node] * (slopes[node * len(events) + event] - mean)
            members[events[event], LOADINGS + rank] = loading
            unexplained[event] -= loading * loading


@kernel
def cluster_moments(gamma: bool, sigma: float, clusters: Clusters, before: Floats, within: Floats) -> Moments:
    """One study's. After a log-likelihood that is not finite, the rest are left at 0."""
    starts, sign, weight, kind = clusters
    members, table = np.zeros((len(weight), MEMBER_COLUMNS)), np.zeros((len(sign), CLUSTER_COLUMNS))
    nodes, basis, slopes = np.empty((3, MOST_NODES)), np.empty((RANK, MOST_NODES)), np.empty(4_096)
    events, gap, count = np.empty(len(weight), np.int64), np.empty(len(weight)), np.empty(len(weight))
    constant, unexplained = survivor(gamma, sigma, 0.0, nodes), np.empty(len(weight))
    for cluster in range(len(sign)):
        own, size, total, exact, loglik = table[cluster], 0, 0.0, 0.0, 0.0
        for member in range(starts[cluster], starts[cluster + 1]):
            total += weight[member] * before[member]
            if kind[member] == EXACT:
                exact, members[member, SLOPE] = exact + weight[member], 1.0
                loglik += weight[member] * math.log(within[member])
            elif kind[member] == INTERVAL:
                events[size], gap[size], count[size] = member, within[member], weight[member]
                unexplained[size], size = 0.0, size + 1
        value, used = 0.0, -1
        while used < 0:
            integrand = gamma, sigma, total, exact, 0.0, 0.0, 0.0
            value, used = integrate(integrand, gap[:size], count[:size], nodes, slopes)
            if used < 0:
                slopes = np.empty(max(2 * len(slopes), 24 * size))
        own[LOGLIK], own[BY_SIGMA], own[SIGMA_BEND] = loglik + value - constant[0], -constant[2], -constant[3]
        if not math.isfinite(own[LOGLIK]):
            own[LOGLIK] = math.nan
            break
        for node in range(used):
            z, w, mass = nodes[0, node], nodes[1, node], nodes[2, node]
            first, second = exact - total * w, -total * w
            for event in range(size):
                slope = slopes[node * size + event]
                bend = slope * (1.0 - gap[event] * w - slope)
                first, second = first + count[event] * slope, second + count[event] * bend
                members[events[event], SLOPE] += mass * slope
                members[events[event], BEND] += mass * bend
                members[events[event], CROSS] += mass * bend * z
                unexplained[event] += mass * slope * slope
            one, two = density_slopes(gamma, sigma, z, w)
            basis[0, node], basis[1, node] = w, one + z * first
            own[MEAN_W] += mass * w
            own[MEAN_ZW] += mass * z * w
            own[MEAN_Z] += mass * z
            own[VARIANCE_Z] += mass * z * z
            own[BY_SIGMA] += mass * basis[1, node]
            own[SIGMA_BEND] += mass * (two + z * z * second)
        own[VARIANCE_Z] -= own[MEAN_Z] * own[MEAN_Z]
        for event in range(size):
            unexplained[event] -= members[events[event], SLOPE] ** 2
        _load(nodes, used, slopes, basis, events[:size], unexplained, members, own)
    return members, table


@kernel
def first_derivatives(clusters: Clusters, moments: Moments) -> tuple[float, Floats, Floats, float]:
    """The log-likelihood, and its derivatives in each `before`, in each log `within` and in sigma."""
    (starts, sign, weight, _), (members, table) = clusters, moments
    loglik, by_before, by_within, by_sigma = 0.0, np.empty(len(weight)), np.empty(len(weight)), 0.0
    for cluster in range(len(sign)):
        loglik += sign[cluster] * table[cluster, LOGLIK]
        by_sigma += sign[cluster] * table[cluster, BY_SIGMA]
        for member in range(starts[cluster], starts[cluster + 1]):
            by_before[member] = -sign[cluster] * weight[member] * table[cluster, MEAN_W]
            by_within[member] = weight[member] * members[member, SLOPE]
    return loglik, by_before, by_within, by_sigma


@kernel
def respond(
    clusters: Clusters, moments: Moments, before: Floats, within: Floats, sigma: float, missing: float
) -> tuple[float, Floats]:
    """The information times a change in `before`, log `within` and `sigma`. The arrays get their parts.

    Returns sigma's part, and the change in each cluster's mean of z. Only the share `missing` is taken off
    of the information that is lost by not seeing the frailties.
    """
    (starts, sign, weight, kind), (members, table) = clusters, moments
    on_sigma, shift, along = 0.0, np.zeros(len(sign)), np.empty(RANK)
    for cluster in range(len(sign)):
        total = cross = 0.0
        for rank in range(RANK):
            along[rank] = table[cluster, SIGMA_LOADINGS + rank] * sigma if rank < 2 else 0.0
        for member in range(starts[cluster], starts[cluster + 1]):
            total += weight[member] * before[member]
            if kind[member] == INTERVAL:
                change = weight[member] * within[member]
                cross += members[member, CROSS] * change
                for rank in range(RANK):
                    along[rank] += members[member, LOADINGS + rank] * change
        along[0] -= table[cluster, W_LOADING] * total
        for rank in range(RANK):
            shift[cluster] += table[cluster, Z_LOADINGS + rank] * along[rank]
            along[rank] *= missing
        lost = table[cluster, SIGMA_LOADINGS] * along[0] + table[cluster, SIGMA_LOADINGS + 1] * along[1]
        direct = table[cluster, MEAN_ZW] * total - cross - table[cluster, SIGMA_BEND] * sigma
        on_sigma += sign[cluster] * (direct - lost)
        on_total = sign[cluster] * (table[cluster, MEAN_ZW] * sigma + table[cluster, W_LOADING] * along[0])
        for member in range(starts[cluster], starts[cluster + 1]):
            part = 0.0
            if kind[member] == INTERVAL:
                part = members[member, BEND] * within[member] + members[member, CROSS] * sigma
                for rank in range(RANK):
                    part += members[member, LOADINGS + rank] * along[rank]
            before[member], within[member] = weight[member] * on_total, -weight[member] * part
    return on_sigma, shift
