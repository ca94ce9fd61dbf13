"""The joint distribution of two interval-censored times (Betensky and Finkelstein, 1999), and its tau."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from icpolars.core.threads import run_tasks
from icpolars.curves.fit_curves import TOL
from icpolars.kernels.bivariate.rectangles import FIRST, FIRST_2, LAST, LAST_2, maximal_intersections, members
from icpolars.kernels.bivariate.solver import fit_rectangles, pair_sums
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.multistate.bivariate.rectangles import Sample
from icpolars.multistate.maximisers import TIGHT, Maximisers


@dataclass(frozen=True)
class Joint:
    """The NPMLE of one group.

    Attributes:
        intersections: The number of maximal intersections.
        loglik: The log-likelihood.
        kkt_error: The largest `d_j / n - 1` over all of them.
        mass: The mass of each that has any in some maximiser. Without convergence there are none.
        edges: For each of those and each of its four sides, the rectangle of the sample that gives it.
        maximisers: How the masses can differ, by their places in `mass`.
    """

    intersections: int
    loglik: float
    kkt_error: float
    mass: Floats
    edges: Longs
    maximisers: Maximisers

    def tau(self, sample: Sample) -> tuple[float, float, float]:
        """Kendall's tau over the pairs whose order is known, and bounds that allow for all other pairs."""
        if not len(self.mass):
            return np.nan, np.nan, np.nan
        sides = sample.sides[self.edges, np.arange(4)]
        after, after_2 = (
            sides[:, low, None] > sides[:, high] for low, high in ((FIRST, LAST), (FIRST_2, LAST_2))
        )
        concordant, most_lost = self._share(after & after_2)
        discordant, most_gained = self._share(after & after_2.T)
        return concordant - discordant, 2 * (concordant - most_lost) - 1, 1 - 2 * (discordant - most_gained)

    def _share(self, ordered: Bools) -> tuple[float, float]:
        """The chance that two subjects are such a pair, and at most how much less in another maximiser."""
        pairs, moving = ordered | ordered.T, self.maximisers.points
        partners = np.einsum("jk,k->j", pairs, self.mass)
        each = np.eye(len(moving))
        rises = self.maximisers.rises(np.vstack([-2 * partners[moving], each, -each]))
        # The share is quadratic. Its linear part is bounded exactly, and the rest mass by mass.
        up, down = rises[1:].reshape(2, -1)
        share = float(self.mass @ partners)
        return share, min(float(rises[0] + 2 * up @ pairs[np.ix_(moving, moving)] @ down), share)


def fit_groups(sample: Sample) -> list[Joint]:
    found: dict[int, Joint] = {}

    def fit(start: int, stop: int, cancel: Bools) -> None:
        for group in range(start, stop):
            if not cancel[0]:
                found[group] = _fit(sample, group, cancel)

    run_tasks(fit, np.diff(sample.offsets) ** 2, label="Fitting")
    return [found[group] for group in range(len(found))]


def _fit(sample: Sample, group: int, cancel: Bools) -> Joint:
    begin, end = sample.offsets[group : group + 2]
    sides, weight = sample.sides[begin:end], sample.weight[begin:end]
    rectangles = sides, np.argsort(sides[:, LAST], kind="stable"), int(sides[:, LAST_2].max()) + 1
    x, y = np.empty((2, maximal_intersections(rectangles, *np.empty((2, 0), np.int32))), np.int32)
    maximal_intersections(rectangles, x, y)
    mass, derivative, probability = fit_rectangles(rectangles, weight, x, y, cancel)
    error = max(float(derivative.max() / weight.sum()) - 1, 0.0)

    tight = np.flatnonzero(((derivative >= (1 - TIGHT) * weight.sum()) | (mass > 0)) & (error <= TOL))
    maximisers = _maximisers(sides, x, y, tight, mass).centred()
    mass[maximisers.points] = maximisers.mass
    points = np.union1d(tight[mass[tight] > min(1e-10, 1e-4 / weight.sum())], maximisers.points)
    edges = begin + _edges(
        sample.ends[begin:end], sample.closed[begin:end], *members(sides, x, y, points), len(points)
    )
    maximisers = Maximisers(np.searchsorted(points, maximisers.points), maximisers.mass, maximisers.basis)
    return Joint(len(x), float(weight @ np.log(probability)), error, mass[points], edges, maximisers)


def _maximisers(sides: Ints, x: Ints, y: Ints, tight: Longs, mass: Floats) -> Maximisers:
    starts, listed = members(sides, x, y, tight)
    # A rectangle with only one point fixes its mass, which disposes of exact times cheaply.
    open_ = np.delete(tight, listed[starts[:-1][np.diff(starts) == 1]])
    overlaps = pair_sums(*members(sides, x, y, open_), np.ones(len(sides)), len(open_))
    return Maximisers.of(open_, mass[open_], overlaps)


def _edges(ends: Floats, closed: Bools, starts: Longs, listed: Ints, points: int) -> Longs:
    """For each point, which of the rectangles that hold it has the innermost side, on each of the four."""
    edges = np.zeros((4, points), np.int64)
    for side, inward in enumerate((1, -1, 1, -1)):
        order = np.lexsort((~closed[:, side], inward * ends[:, side]))
        np.maximum.at(edges[side], listed, np.repeat(np.argsort(order), np.diff(starts)))
        edges[side] = order[edges[side]]
    return edges.T
