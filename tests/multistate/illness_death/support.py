"""Simulated histories, and the illness-death likelihoods written out slowly as the papers give them."""

from itertools import pairwise

import numpy as np
import polars as pl
from scipy.integrate import quad

INF = float("inf")


def histories(n, seed=0, gap=1.0, exact=0.0, shape=1.0, late=False, digits=6):
    """Hazards of 0.25, 0.1 and 0.5 on the clock time ** shape, with visits about `gap` apart."""
    rng = np.random.default_rng(seed)
    arm, x = np.arange(n) % 2, rng.normal(size=n)
    entry = rng.uniform(0, 1, n).round(2) * late
    ill, direct = (entry**shape + rng.exponential(1 / rate, n) for rate in (0.25 * 0.7**arm, 0.1))
    death = np.where(ill < direct, ill + rng.exponential(2, n), direct) ** (1 / shape)
    ill = np.where(ill < direct, ill ** (1 / shape), INF)
    ill, death = (np.ceil(time * 10**digits) / 10**digits for time in (ill, death))
    end = np.minimum(death, rng.uniform(3, 8, n).round(digits))
    visits = (entry[:, None] + gap * rng.uniform(0.5, 1.5, (n, 20)).cumsum(1)).round(digits)
    held, before = visits < end[:, None], visits < ill[:, None]
    left = np.where(held & before, visits, entry[:, None]).max(1)
    right = np.where(held & ~before, visits, INF).min(1)
    watched = rng.random(n) < exact
    left, right = np.where(watched, np.minimum(ill, end), left), np.where(watched, ill, right)
    columns = {"entry": entry, "left": left, "right": np.where(right <= end, right, INF), "exit": end}
    return pl.DataFrame({"arm": arm, "x": x, **columns, "dead": death <= end})


def rows(*listed):
    return pl.DataFrame(listed, ["left", "right", "exit", "dead"], orient="row", infer_schema_length=None)


def row_loglik(row, hazard, cumulative, breaks=()):
    """Joly and others (2002). `hazard` and `cumulative` take a transition's number and a time."""
    left, right, end, dead = (row[name] for name in ("left", "right", "exit", "dead"))
    begin = row.get("entry", 0.0)

    def well(time):
        return np.exp(sum(cumulative(k, begin) - cumulative(k, time) for k in (0, 1)))

    def through(time):
        return well(time) * hazard(0, time) * np.exp(cumulative(2, time) - cumulative(2, end))

    top = min(right, end)
    # In the sixth root of the time, which smooths the singularity at 0.
    ends = np.array([left, *(time for time in breaks if left < time < top), top]) ** (1 / 6)
    parts = (
        quad(lambda root: through(root**6) * 6 * root**5, *piece, epsabs=1e-13)[0] for piece in pairwise(ends)
    )
    ill = through(left) if left == right else sum(parts)
    return np.log(ill * hazard(2, end) ** dead + (right == INF) * well(end) * hazard(1, end) ** dead)


def weibull_logliks(frame, log_shape, log_rate, beta):
    """Each row's, with a coefficient of `arm` in each transition."""
    shape, rate = np.exp(log_shape), np.exp(log_rate)

    def one(row):
        def cumulative(k, time):
            return (rate[k] * time) ** shape[k] * np.exp(beta[k] * row["arm"])

        return row_loglik(row, lambda k, time: shape[k] * cumulative(k, time) / time, cumulative)

    return np.array([one(row) for row in frame.iter_rows(named=True)])


def frydman_em(frame, rng, steps):
    """Plain EM with mass at every time and in every gap, from a random start. Gives the log-likelihood, and
    progression-free survival at each of the returned places."""
    left, right, end, dead = (frame[name].to_numpy()[:, None] for name in ("left", "right", "exit", "dead"))
    times = np.unique([0, *left[:, 0], *right[right < INF], *end[:, 0]])
    places = np.sort([*times[1:], *(times[1:] + times[:-1]) / 2, times[-1] + 1])
    deaths, unseen = np.unique(end[dead]), right == INF
    inside = ((places > left) | (places == left) & (left == right)) & (places <= np.minimum(right, end))
    inside &= ~dead | (places < end)
    dies, living = dead & (deaths == end), unseen & ~dead
    passes = (deaths > places[:, None]) & ((deaths <= end) & ~dies)[:, None, :]
    ill_later, direct = living & (places > end), unseen & dies | living & (deaths > end)
    mass = rng.dirichlet(np.ones(len(places) + len(deaths)))
    p, q, hazard = mass[: len(places)], mass[len(places) :], rng.uniform(0.01, 0.5, len(deaths))
    for _ in range(steps):
        w = inside * np.where(passes, 1 - hazard, 1).prod(2) * np.where(dies, hazard, 1).prod(1)[:, None]
        chance = (w + ill_later) @ p + direct @ q
        share = w * p / chance[:, None]
        at_risk = ((share @ (deaths > places[:, None])) * (end >= deaths)).sum(0)
        hazard = np.minimum(share.sum(1) @ dies / np.maximum(at_risk, 1e-300), 1)
        p, q = (mass * (1 / chance @ of) / len(chance) for mass, of in ((p, w + ill_later), (q, direct)))
    # Mass in a gap may lie anywhere in it, so only the times themselves have one survival.
    return np.log(chance).sum(), times, 1 - (places <= times[:, None]) @ p - (deaths <= times[:, None]) @ q
