"""The marginal likelihood of ranks, by listing every order."""

from itertools import permutations

import numpy as np
from numpy.polynomial import Chebyshev

from icpolars.ranks import orders
from tests.support import INF, intervals


def always_sample(monkeypatch):
    monkeypatch.setattr(orders, "_MOST_STATES", 0)
    monkeypatch.setattr(orders, "_STATES_FOR_A_CLASS", 0)


def awkward_rows(seed, size=7):
    """Ties, touching ends, exact times and both kinds of censoring."""
    rng = np.random.default_rng(seed)
    left = rng.integers(0, 6, size).astype(float)
    right = np.maximum(left + rng.choice([0, 1, 1, 2, 3, INF], size), 1)
    return intervals(left, right, x=rng.integers(-1, 2, size) + 0.0)


def allowed_orders(frame):
    """A row for each order, which lists the subjects as they fail."""
    left, right = frame["left"].to_numpy(), frame["right"].to_numpy()
    precedes = (right[:, None] < left) | ((right[:, None] == left) & (left < right))
    every = np.array(list(permutations(range(len(left)))))
    earlier, later = np.triu_indices(len(left), 1)
    return every[~precedes[every[:, later], every[:, earlier]].any(axis=1)]


def rank_values(size, scores):
    rank = np.arange(1, size + 1)
    return 1 - np.cumsum(1 / rank[::-1]) if scores == "ranks" else 1 - 2 * rank / (size + 1)


def loglik(model, listed, risk):
    if model == "cox":
        ordered = risk[listed[:, ::-1]]
        return np.log((ordered / ordered.cumsum(axis=1)).prod(axis=1).sum())
    # On Chebyshev's points in (0, 1), with the matrix that integrates from 0.
    points = (1 - np.cos(np.linspace(0, np.pi, 80))) / 2
    basis = [Chebyshev.basis(degree, [0, 1]) for degree in range(80)]
    integrate = np.linalg.solve([one(points) for one in basis], [one.integ(lbnd=0)(points) for one in basis])
    density, chance = risk[:, None] / (1 - points + risk[:, None] * points) ** 2, 1.0
    for failing in listed.T:
        chance = (chance * density[failing]) @ integrate
    return np.log(chance[:, -1].sum())
