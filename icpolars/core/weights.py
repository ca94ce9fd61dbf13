"""Sampling weights: how many members of a population each subject stands for."""

from __future__ import annotations

import numpy as np
import polars as pl

from icpolars.core.arguments import Column
from icpolars.core.columns import get_column
from icpolars.core.errors import InputError
from icpolars.core.invalid import InvalidRows
from icpolars.kernels.types import Floats, Ints


def read_weights(frame: pl.DataFrame, weights: Column, invalid: InvalidRows) -> Floats:
    """A weight for each row of the frame. A weight of 0 is valid, and the caller leaves that row out."""
    column = get_column(frame, weights, "weights")
    if not column.dtype.is_numeric():
        raise InputError(f"`weights` must hold numbers, but the column {column.name!r} is {column.dtype}.")
    values = column.cast(pl.Float64).to_numpy(writable=True)
    invalid.add(
        ~(np.isfinite(values) & (values >= 0)),
        "`weights` is missing, negative or infinite",
        [column],
        "Give finite weights of 0 or more.",
    )
    return values


def to_mean_one(weights: Floats, freq: Floats, group: Ints) -> Floats:
    """Positive weights, scaled to average 1 over each group's subjects, so that their unit cannot matter."""
    largest = np.zeros(int(group.max()) + 1)
    np.maximum.at(largest, group, weights)
    shares = weights / largest[group]
    return shares * (np.bincount(group, freq) / np.bincount(group, freq * shares))[group]
