"""Clustered trials, and their likelihood worked out slowly on a fixed grid of log frailties."""

import numpy as np
import polars as pl
from scipy import stats
from scipy.special import logsumexp


def clustered(clusters=30, size=4, variance=0.8, seed=0, exact=0.2, late=False):
    """A Weibull hazard, a gamma frailty, and visits at uneven times. Strata cross the clusters."""
    rng, n = np.random.default_rng(seed), clusters * size
    cluster, x = np.arange(n) // size, rng.normal(size=n)
    arm, entry = rng.integers(2, size=n), np.round(rng.uniform(0, 0.4, n), 1) * late
    frailty = rng.gamma(1 / variance, variance, clusters)[cluster] if variance else 1.0
    time = (entry**1.3 + rng.exponential(size=n) / frailty / np.exp(0.5 * x - 0.6 * arm)) ** (1 / 1.3)
    visits = np.round(entry[:, None] + rng.uniform(0.2, 0.7, (n, 5)).cumsum(axis=1), 1)
    left = np.where(visits < time[:, None], visits, entry[:, None]).max(axis=1)
    right = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    seen = (rng.random(n) < exact) & (right < np.inf)
    columns = {"cluster": cluster, "arm": arm, "x": x, "entry": entry, "site": rng.integers(2, size=n)}
    return pl.DataFrame(columns | {"left": np.where(seen, time, left), "right": np.where(seen, time, right)})


def log_density(kind, variance, u):
    if kind == "normal":
        return stats.norm.logpdf(u, scale=np.sqrt(variance))
    return stats.loggamma.logpdf(u, 1 / variance, loc=np.log(variance))


GRID = np.arange(-40, 8, 0.15)


@np.errstate(divide="ignore")
def log_joint(kind, variance, cluster, before, within, exact):
    """By cluster and point of `GRID`: the log of the density times the likelihood times the step."""
    w = np.exp(GRID)
    failed = np.where(exact[:, None], np.log(within[:, None] * w), np.log(-np.expm1(-within[:, None] * w)))
    members = np.equal.outer(np.unique(cluster), cluster)
    return members @ (failed - before[:, None] * w) + log_density(kind, variance, GRID) + np.log(0.15)


def joint_of(frame, kind, variance, beta, cumulative, hazard=None, selected=None):
    """`log_joint` of a frame, for a baseline given as functions of time."""
    left, right, entry, cluster = (frame[name].to_numpy() for name in ("left", "right", "entry", "cluster"))
    risk, exact = np.exp(frame.select("arm", "x").to_numpy() @ beta), left == right
    low, high = cumulative(left), np.where(right < np.inf, cumulative(np.minimum(right, 1e3)), np.inf)
    within = risk * np.where(exact, hazard(left) if exact.any() else 0.0, high - low)
    entered = risk * cumulative(entry)
    joint = log_joint(kind, variance, cluster, risk * low - entered * (selected == "subjects"), within, exact)
    if selected == "clusters":
        chance = log_joint(kind, variance, cluster, entered, np.full(len(risk), np.inf), exact & False)
        joint -= logsumexp(chance, axis=1, keepdims=True)
    return joint


def loglik(*arguments, **options):
    return logsumexp(joint_of(*arguments, **options), axis=1).sum()


def derivatives(function, at, step=1e-3):
    """The gradient and the Hessian, by central differences."""
    moves, middle = step * np.eye(len(at)), function(at)
    up, down = (np.array([function(at + sign * move) for move in moves]) for sign in (1, -1))
    own, hessian = up + down - 2 * middle, np.zeros(moves.shape)
    for one, other in zip(*np.tril_indices(len(at), -1), strict=True):
        both = function(at + moves[one] + moves[other]) + function(at - moves[one] - moves[other])
        hessian[one, other] = (both - 2 * middle - own[one] - own[other]) / 2
    return (up - down) / (2 * step), (hessian + hessian.T + np.diag(own)) / step**2
