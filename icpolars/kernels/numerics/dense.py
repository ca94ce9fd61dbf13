"""Small symmetric systems, for use inside kernels."""

from __future__ import annotations

import math

from icpolars.kernels.compile import kernel
from icpolars.kernels.types import Floats


@kernel
def cholesky(matrix: Floats, tolerance: float) -> int:
    """Overwrite the lower triangle with its Cholesky factor, and return the rank.

    A column whose pivot is at most `tolerance` times its diagonal depends on earlier ones, and is zeroed.
    """
    size, rank = len(matrix), 0
    for column in range(size):
        pivot = matrix[column, column]
        for earlier in range(column):
            pivot -= matrix[column, earlier] * matrix[column, earlier]
        kept = pivot > tolerance * abs(matrix[column, column])
        root = math.sqrt(pivot) if kept else 0.0
        matrix[column, column] = root
        rank += kept
        for row in range(column + 1, size):
            value = matrix[row, column]
            for earlier in range(column):
                value -= matrix[row, earlier] * matrix[column, earlier]
            matrix[row, column] = value / root if kept else 0.0
    return rank


@kernel
def solve_lower(factor: Floats, vector: Floats) -> None:
    """Overwrite the start of `vector` with L^-1 times it, for `cholesky`'s L. A zeroed column gives 0."""
    for row in range(len(factor)):
        rest = vector[row]
        for column in range(row):
            rest -= factor[row, column] * vector[column]
        vector[row] = rest / factor[row, row] if factor[row, row] != 0.0 else 0.0


@kernel
def solve_upper(factor: Floats, vector: Floats) -> None:
    """The same for the transpose of L."""
    for row in range(len(factor) - 1, -1, -1):
        solved = vector[row] = vector[row] / factor[row, row] if factor[row, row] != 0.0 else 0.0
        for column in range(row):
            vector[column] -= factor[row, column] * solved


@kernel
def mirror(matrix: Floats) -> None:
    """Copy the lower triangle to the upper."""
    for row in range(len(matrix)):
        for column in range(row):
            matrix[column, row] = matrix[row, column]
