"""The `init` argument as a starting mass for each Turnbull interval."""

from __future__ import annotations

import numpy as np
import polars as pl

from icpolars.core.arguments import Numbers
from icpolars.core.columns import get_column
from icpolars.core.errors import InputError
from icpolars.core.groups import matching_rows
from icpolars.intervals.map import IntervalMap
from icpolars.kernels.types import Floats


def starting_masses(init: pl.DataFrame | Numbers | None, mapped: IntervalMap) -> Floats | None:
    if init is None:
        return None
    if isinstance(init, pl.DataFrame):
        mass = _from_table(init, mapped)
    else:
        mass = _checked(np.atleast_1d(np.asarray(init, np.float64)))
        sizes = np.diff(mapped.offsets)
        if len(mass) != mapped.turnbull.height and np.all(sizes == len(mass)):
            mass = np.tile(mass, len(sizes))
        if len(mass) != mapped.turnbull.height:
            raise InputError(
                f"`init` has {len(mass):,} masses for {mapped.turnbull.height:,} Turnbull intervals. "
                "Give one for each row of `turnbull`, or give a table from `npmle`."
            )
    if not mass.any():
        raise InputError("`init` puts no mass on any curve. Check its masses and its key columns.")
    return mass / mass.max()


def _checked(mass: Floats) -> Floats:
    if not np.all(np.isfinite(mass) & (mass >= 0)):
        raise InputError("The masses in `init` must be finite numbers of 0 or more.")
    return mass


def _from_table(init: pl.DataFrame, mapped: IntervalMap) -> Floats:
    """Move each mass to the first interval that ends no earlier, or else to the last, in its curve."""
    columns = [get_column(init, name, "init") for name in ("upper", "mass")]
    if not all(column.dtype.is_numeric() and not column.has_nulls() for column in columns):
        raise InputError("`init` needs numbers, without nulls, in its columns 'upper' and 'mass'.")
    upper, mass = (column.cast(pl.Float64).to_numpy() for column in columns)
    row, group = matching_rows(init, mapped.groups.keys)
    given = pl.DataFrame(
        {
            "group": group,
            "upper": upper[row],
            "mass": _checked(mass)[row],
            "final": mapped.offsets[group + 1] - 1,
        }
    )
    ends = pl.DataFrame(
        {"group": mapped.group, "upper": mapped.turnbull["upper"], "point": np.arange(len(mapped.group))}
    )
    placed = given.sort("group", "upper", "mass").join_asof(
        ends, on="upper", by="group", strategy="forward", check_sortedness=False
    )
    point = placed["point"].fill_null(placed["final"]).to_numpy()
    return np.bincount(point, placed["mass"].to_numpy(), len(mapped.group)).astype(np.float64)
