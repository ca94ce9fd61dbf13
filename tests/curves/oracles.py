"""Seeded data, and slow, plain versions of the likelihood that share no code with the package."""

import numpy as np
import polars as pl
from scipy.optimize import minimize

import icpolars as ic
from tests.support import INF, intervals


def channing(since=0):
    residents = ic.datasets.load("channing").with_columns(pl.col("entry").clip(since))
    return residents.filter(pl.col("left") > pl.col("entry"))


def right_censored(rows, seed, digits=1):
    rng = np.random.default_rng(seed)
    time, censoring = (np.round(rng.exponential(mean, rows), digits) + 0.5 for mean in (5, 9))
    return intervals(np.minimum(time, censoring), np.where(time <= censoring, time, INF))


def truncated(rows, seed, entry=True, horizon=True, exact=0.3, digits=1):
    """Gamma times, seen only within random windows. A third of the windows hold every time."""
    rng = np.random.default_rng(seed)
    size, tick = 20 * rows, 10.0**-digits
    time = np.round(rng.gamma(3, 1.5, size), digits) + tick
    limited = rng.random(size) < 2 / 3
    opens = np.round(np.where(limited & entry, rng.uniform(0, 6, size), 0), digits)
    closes = np.round(np.where(limited & horizon, opens + rng.uniform(2, 9, size), INF), digits)
    reach = np.round(rng.uniform(tick, 2, (2, size)), digits) * (rng.random(size) >= exact)
    left, right = np.maximum(time - reach[0], opens), np.minimum(time + reach[1], closes)
    frame = intervals(left, right, entry=opens, horizon=closes).select(pl.all().round(digits))
    return frame.filter((opens + tick / 2 < time) & (time < closes + tick / 2)).head(rows)


def grid_of(frame, *more):
    """Every end, a time between each two, and one beyond each side: all the places that differ."""
    ends = np.concatenate([*(frame[name] for name in frame.columns if frame[name].dtype.is_float()), more])
    ends = np.unique(ends[np.isfinite(ends)])
    return np.sort(np.concatenate([ends, (ends[1:] + ends[:-1]) / 2, [ends[0] - 1, ends[-1] + 1]]))


def memberships(frame, grid):
    """Which times each row's interval holds, and which its window does."""
    left, right, entry, horizon = (
        frame[name].to_numpy()[:, None] if name in frame.columns else np.full((frame.height, 1), far)
        for name, far in (("left", 0), ("right", 0), ("entry", -INF), ("horizon", INF))
    )
    seen = (entry < grid) & (grid <= horizon)
    held = (((left < grid) & (grid <= right)) | ((left == right) & (grid == right))) & seen
    return held.astype(float), seen.astype(float)


def greatest_loglik(frame, time=None, survival=None):
    """By a general optimiser over masses on the whole grid, with survival at `time` held if given."""
    grid = grid_of(frame, *([] if time is None else [time]))
    held, seen = memberships(frame, grid)
    used = seen.any(axis=0)
    if time is not None and frame["entry"].max() > 0:  # Mass before every row's interval is not allowed.
        used &= grid >= min(frame["left"].min() + 1e-9, time)
    grid, held, seen = grid[used], held[:, used], seen[:, used]

    def loss(mass):
        chance, window = held @ mass + 1e-300, seen @ mass + 1e-300
        return np.log(window / chance).sum(), seen.T @ (1 / window) - held.T @ (1 / chance)

    sums = np.array([np.ones(len(grid))] + ([] if time is None else [grid > time]))
    goals = [1] if time is None else [1, np.clip(survival, 1e-7, 1 - 1e-7)]
    fit = minimize(
        loss,
        np.full(len(grid), 1 / len(grid)),
        jac=True,
        method="SLSQP",
        bounds=[(1e-12, 1)] * len(grid),
        constraints={"type": "eq", "fun": lambda mass: sums @ mass - goals, "jac": lambda _: sums},
        options={"maxiter": 1000, "ftol": 1e-12},
    )
    return -fit.fun


def kuhn_tucker_breach(frame, curve):
    """The largest ratio of a mass's two derivatives, less 1, over the whole grid; and the log-likelihood."""
    grid = grid_of(frame)
    held, seen = memberships(frame, grid)
    mass = np.zeros(len(grid))
    mass[np.minimum(np.searchsorted(grid, curve["upper"].to_numpy()), len(grid) - 1)] = curve["mass"]
    pull, drag = held.T @ (1 / (held @ mass)), seen.T @ (1 / (seen @ mass))
    return np.max(pull[drag > 0] / drag[drag > 0]) - 1, np.log((held @ mass) / (seen @ mass)).sum()
