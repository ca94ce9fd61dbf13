"""The set of all maximum likelihood masses, where there is more than one.

Every maximiser gives each row the same probability, and has mass only on points whose derivative equals
the number of subjects. So the set is a polytope: the masses of 0 or more along a null space.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icpolars.kernels.types import Floats, Longs

TIGHT = 1e-8  # A point whose derivative is this near the number of subjects, relatively, can have mass.
_DUST = 1e-10
_WHOLE = 1e-6  # A null vector of a matrix of zeros and ones has no true entry this small.


@dataclass(frozen=True)
class Maximisers:
    """The maximisers are `mass + basis @ z` wherever that is 0 or more, and fixed on all other points.

    Attributes:
        points: The points whose mass differs between maximisers.
        mass: Their masses in one maximiser.
        basis: A row for each of them, and a column for each independent way to move mass.
    """

    points: Longs
    mass: Floats
    basis: Floats

    @classmethod
    def of(cls, points: Longs, mass: Floats, overlaps: Floats) -> Maximisers:
        """From some tight `points`, their `mass`, and the number of rows that each pair of them shares."""
        basis = _null_space(overlaps)
        moves = np.asarray(basis.any(axis=1))
        empty = moves & (mass <= _DUST)
        if empty.any():
            moves[empty] = _can_rise(basis[empty])
            basis = np.zeros((len(mass), 0))
            if moves.any():
                fewer = _null_space(overlaps[np.ix_(moves, moves)])
                basis = np.zeros((len(mass), fewer.shape[1]))
                basis[moves] = fewer
            moves = np.asarray(basis.any(axis=1))
        return cls(points[moves], mass[moves], basis[moves])

    @cached_property
    def _blocks(self) -> list[tuple[Longs, Longs]]:
        """The rows and columns of `basis` in each set that moves apart from the others."""
        from scipy.sparse.csgraph import connected_components

        used = (self.basis != 0).astype(np.float64)
        count, block = connected_components(used.T @ used > 0, directed=False)
        columns = [np.flatnonzero(block == each) for each in range(count)]
        return [(np.flatnonzero(used[:, own].any(axis=1)), own) for own in columns]

    def rises(self, weights: Floats) -> Floats:
        """For each row of `weights`, the most by which that sum of the masses can exceed its value here."""
        slopes, rises = np.round(weights @ self.basis, 12) + 0.0, np.zeros(len(weights))
        for rows, columns in self._blocks:
            distinct, which = np.unique(slopes[:, columns], axis=0, return_inverse=True)
            basis, mass = self.basis[np.ix_(rows, columns)], self.mass[rows]
            rises += np.array([_greatest(slope, basis, mass) for slope in distinct])[which.ravel()]
        return rises

    def centred(self) -> Maximisers:
        """The same set, from the maximiser with the greatest product of these masses, which is unique."""
        if not len(self.points):
            return self
        # Newton's method, from a start that is positive but need not be a maximiser yet.
        mass = np.maximum(self.mass, 1e-3 * self.mass.mean())
        gap = self.mass - mass
        for _ in range(200):
            scaled = self.basis / mass[:, None]
            relative = gap / mass + scaled @ np.linalg.lstsq(scaled, 1 - gap / mass)[0]
            step = min(1.0, 0.5 / max(-relative.min(), 1e-300))
            mass, gap = mass * (1 + step * relative), gap * (1 - step)
            if np.abs(relative).max() < 1e-9:
                return Maximisers(self.points, mass, self.basis)
        return self


def _null_space(overlaps: Floats) -> Floats:
    """A sparse basis: each column moves mass to one dependent point from independent ones."""
    from scipy.linalg import solve_triangular
    from scipy.linalg.lapack import dpstrf

    if not len(overlaps):
        return np.zeros((0, 0))
    factor, order, rank, _ = dpstrf(overlaps, tol=1e-10 * overlaps.max())
    basis = np.zeros((len(order), len(order) - rank))
    if rank < len(order):
        basis[order[:rank] - 1] = -solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
        basis[order[rank:] - 1] = np.eye(len(order) - rank)
    return np.where(np.abs(basis) > _WHOLE, np.round(basis, 9), 0.0)


def _can_rise(basis: Floats) -> Floats:
    """For points with no mass, whether some move gives each one some and takes none of them below 0."""
    from scipy.optimize import linprog

    points, moves = basis.shape
    found = linprog(
        np.append(np.zeros(moves), -np.ones(points)),
        A_ub=np.hstack([-basis, np.eye(points)]),
        b_ub=np.zeros(points),
        bounds=[(None, None)] * moves + [(0, 1)] * points,
    )
    return np.asarray(found.x[moves:] > 0.5)


def _greatest(slope: Floats, basis: Floats, mass: Floats) -> float:
    """The maximum of `slope @ z` over `mass + basis @ z >= 0`."""
    from scipy.optimize import linprog

    if not slope.any():
        return 0.0
    if len(slope) == 1:
        falling = basis[:, 0] * slope[0] < 0
        return float(np.min(-mass[falling] / basis[falling, 0] * slope[0]))
    scale = mass.max()  # The solver's tolerances are absolute.
    return float(-scale * linprog(-slope, A_ub=-basis, b_ub=mass / scale, bounds=(None, None)).fun)
