"""Slow and obvious likelihoods for competing risks and for two events, with a dense matrix and SciPy."""

import itertools

import numpy as np
import polars as pl
from scipy.optimize import linprog, minimize

INF = float("inf")


def small_trial(seed, n=25, causes=2, unknown=0.0, exact=0.15, days=8):
    """Whole days, so that there are ties of every kind."""
    rng = np.random.default_rng(seed)
    left = rng.integers(0, days, n).astype(float)
    right = np.where(rng.random(n) < 0.25, INF, left + rng.integers(1, 5, n))
    left = np.where((rng.random(n) < exact) & (right < INF), right, left)
    cause = np.where((right < INF) & (rng.random(n) >= unknown), rng.integers(1, causes + 1, n), 0)
    return pl.DataFrame({"left": left, "right": right, "cause": cause})


def holds(left, right, times, closed="right"):
    """For each row, whether each time lies in its interval."""
    left, right = np.asarray(left)[:, None], np.asarray(right)[:, None]
    after = times >= left if closed in ("left", "both") else times > left
    before = times <= right if closed in ("right", "both") else times < right
    return (after & before) | ((left == right) & (times == left))


def cause_matrix(frame, closed="right"):
    """A column for every cause on every half day. Returns it, with each column's cause and time."""
    causes = sorted(set(frame["cause"]) - {0})
    cause, time = np.array(list(itertools.product(causes, np.arange(0.0, 14, 0.5)))).T
    named = frame["cause"].to_numpy()[:, None]
    return holds(frame["left"], frame["right"], time, closed) & ((named == cause) | (named == 0)), cause, time


def rectangle_matrix(frame, closed="right"):
    x, y = np.array(list(itertools.product(np.arange(0.0, 14, 0.5), repeat=2))).T
    inside = holds(frame["left"], frame["right"], x, closed)
    return inside & holds(frame["left_2"], frame["right_2"], y, closed), x, y


def maximal_columns(matrix):
    """The distinct columns that no other contains."""
    columns = np.unique(matrix.T, axis=0)
    within = (columns[:, None, :] <= columns[None, :, :]).all(axis=2)
    return columns[within.sum(axis=1) == 1].T


def maximum(matrix, held=None, value=None):
    """The log-likelihood and the rows' probabilities, perhaps with `held @ mass` fixed at `value`."""
    extra = np.zeros(matrix.shape[1], bool) if held is None else held
    columns = np.hstack([maximal_columns(matrix[:, part]) for part in (extra, ~extra) if part.any()]) * 1.0
    inside = np.arange(columns.shape[1]) < (maximal_columns(matrix[:, extra]).shape[1] if extra.any() else 0)
    sums = np.array([np.ones(len(inside)), inside][: 1 if held is None else 2], float)
    goal = np.array([1.0, value][: len(sums)])
    start = np.where(inside, (value or 0) / max(inside.sum(), 1), (1 - (value or 0)) / (~inside).sum())
    found = minimize(
        lambda mass: -np.log(np.maximum(columns @ mass, 1e-12)).mean(),
        start,
        jac=lambda mass: -columns.T @ (1 / np.maximum(columns @ mass, 1e-12)) / len(columns),
        bounds=[(0, 1)] * len(start),
        constraints={"type": "eq", "fun": lambda mass: sums @ mass - goal, "jac": lambda _: sums},
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 500},
    )
    return -found.fun * len(columns), columns @ found.x


def spread(matrix, probability, weights):
    """The least and the most of `weights @ mass` over the masses that give each row its probability."""
    rows = {
        "A_ub": -1.0 * matrix,
        "b_ub": 1e-7 - probability,
        "A_eq": np.ones((1, matrix.shape[1])),
        "b_eq": [1],
    }
    return linprog(1.0 * weights, **rows).fun, -linprog(-1.0 * weights, **rows).fun
