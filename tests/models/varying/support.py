"""Data with covariates that change, and slow, dense likelihoods written from the definitions."""

import numpy as np
import polars as pl
from scipy.integrate import quad
from scipy.optimize import minimize

ROWS = {"subject": "id", "start": "start", "stop": "stop"}
G = {"log": np.log, "linear": lambda time: time}


def subjects(n=80, seed=0, exact=0.0, late=False):
    """A row for each subject, seen at random times that are rounded to halves."""
    rng = np.random.default_rng(seed)
    arm, x, entry = np.arange(n) % 2, rng.normal(size=n), np.round(rng.uniform(-3, 3, n)).clip(0) * late
    time = entry + rng.exponential(6 * np.exp(-0.5 * arm - 0.3 * x))
    visits = entry[:, None] + np.ceil(2 * rng.uniform(0.5, 4, (n, 5)).cumsum(axis=1)) / 2
    left = np.where(visits < time[:, None], visits, entry[:, None]).max(axis=1)
    right = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    seen = (rng.random(n) < exact) & (right < np.inf)
    left, right = (np.where(seen, np.ceil(2 * time) / 2, end) for end in (left, right))
    columns = {"id": np.arange(n), "arm": arm, "x": x, "entry": entry, "left": left, "right": right}
    others = {"block": np.arange(n) % 5 % 2, "site": np.arange(n) % 21, "count": 1 + np.arange(n) % 3}
    return pl.DataFrame(columns | others | {"w": rng.uniform(0.5, 2, n)})


def split(frame, seed=1, pieces=4):
    """Each subject's row cut at random times, with a covariate `dose` that differs between the parts."""
    rng = np.random.default_rng(seed)
    cuts = np.ceil(2 * rng.uniform(0.5, 5, (frame.height, pieces - 1)).cumsum(axis=1)) / 2
    edges = np.column_stack([np.zeros(frame.height), cuts, np.full(frame.height, np.inf)])
    return frame[np.repeat(np.arange(frame.height), pieces)].with_columns(
        start=edges[:, :-1].ravel(), stop=edges[:, 1:].ravel(), dose=rng.normal(size=frame.height * pieces)
    )


def dense(rows, terms, timed, transform, times):
    """The covariates by subject, time and term; and each subject's first row."""
    first = rows.unique("id", keep="first", maintain_order=True)
    values = np.zeros((first.height, len(times), len(terms)))
    for row in rows.iter_rows(named=True):
        values[row["id"], (times > row["start"]) & (times <= row["stop"])] = [row[term] for term in terms]
    products = values[:, :, [terms.index(term) for term in timed]] * G[transform](times)[:, None]
    return np.concatenate([values, products], axis=2), first


def cox_by_optimiser(rows, terms, timed=(), transform="log", late=False):
    """The maximum over the coefficients and a jump at every end (Zeng, Mao and Lin, 2016)."""
    times = np.unique(rows["left", "right", "entry"].to_numpy())
    times = times[(times > 0) & (times < np.inf)]
    x, first = dense(rows, terms, timed, transform, times)
    left, right, entry = (first[name].to_numpy()[:, None] for name in ("left", "right", "entry"))
    inside = np.where(left == right, times == right, (times > left) & (times <= right)) & (right < np.inf)
    lived = (times <= left) & ~inside & (times > entry * late)
    ended = inside.any(axis=1) & ~(inside & ~lived.any(axis=0)).any(axis=1)
    width = x.shape[2]

    def loss(theta):
        risk = np.exp(x @ theta[:width])
        rise = np.maximum((inside * risk) @ theta[width:], 1e-12)
        pull = (inside * (ended / np.expm1(rise))[:, None] - lived) * risk
        value = np.log(-np.expm1(-rise[ended])).sum() - ((lived * risk) @ theta[width:]).sum()
        return -value, -np.append(np.einsum("ik,k,ikp->p", pull, theta[width:], x), pull.sum(axis=0))

    start = np.append(np.zeros(width), np.full(len(times), 0.05))
    bounds, options = [(None, None)] * width + [(0, None)] * len(times), {"ftol": 1e-15, "gtol": 1e-9}
    best = minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options | {"maxiter": 5000}
    )
    free = np.flatnonzero(
        (np.arange(len(start)) < width) | (best.x > 1e-7) & np.append(np.ones(width, bool), lived.any(axis=0))
    )
    steps = 1e-7 * np.eye(len(start))[free]
    hessian = np.array([(loss(best.x + step)[1] - loss(best.x - step)[1])[free] / 2e-7 for step in steps])
    return -best.fun, best.x[:width], np.sqrt(np.diag(np.linalg.inv(hessian))[:width])


def piecewise_by_quadrature(rows, fit, transform, centre):
    """The log-likelihood at a fit of `dose + arm`, with a product of `arm` less its `centre`, and time."""
    dose, arm, slope = fit.coefficients["estimate"]
    upper, rates = fit.baseline["upper"].to_numpy(), fit.baseline["hazard"].to_numpy()

    def hazard(time, row):
        score = dose * row["dose"] + arm * row["arm"] + slope * (row["arm"] - centre) * G[transform](time)
        return rates[np.searchsorted(upper, time)] * np.exp(score)

    def between(own, low, high):
        spans = [(max(low, row["start"]), min(high, row["stop"]), row) for row in own]
        return sum(quad(hazard, a, b, args=(row,), points=upper[:-1])[0] for a, b, row in spans if a < b)

    total = 0.0
    for part in rows.partition_by("id"):
        own, left, right = part.to_dicts(), part["left"][0], part["right"][0]
        total -= between(own, 0, left)
        if left == right:
            total += np.log(hazard(left, next(row for row in own if row["start"] < left <= row["stop"])))
        elif right < np.inf:
            total += np.log(-np.expm1(-between(own, left, right)))
    return total
