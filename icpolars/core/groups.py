"""Key columns as group numbers, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen
from icpolars.core.columns import unnamed
from icpolars.core.errors import InputError
from icpolars.kernels.intervals.merge import rank_densely
from icpolars.kernels.types import Ints, Longs

_COUNTABLE = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt32, pl.Boolean, pl.Enum)
_FEW_ROWS = 2_000


@dataclass(frozen=True)
class Groups:
    """The distinct values of some key columns. With no key columns, all rows are one group.

    Attributes:
        keys: One row for each group, sorted with nulls last, under the user's names and dtypes.
        of_row: The group number of each row.
    """

    keys: pl.DataFrame
    of_row: Ints

    @classmethod
    def of(cls, columns: pl.DataFrame, height: int) -> Groups:
        """Number the distinct rows of `columns`, which has `height` rows or no columns at all."""
        if not columns.width:
            return cls(pl.DataFrame(), np.zeros(height, np.int32))
        if columns.width == 1 and (coded := _coded_without_join(columns.to_series())):
            return cls(*coded)
        for name, dtype in columns.schema.items():
            if dtype.is_object():
                raise InputError(f"The column {name!r} holds Python objects, which cannot label groups.")
        # Plain names, so that none of the user's can be read as a pattern or clash with ours.
        names = [f"key_{place}" for place in range(columns.width)]
        plain = pl.DataFrame(dict(zip(names, columns.get_columns(), strict=True)))
        keys = plain.unique().sort(names, nulls_last=True)
        numbered = plain.join(
            keys.with_row_index("group"), on=names, how="left", nulls_equal=True, maintain_order="left"
        )
        keys.columns = columns.columns
        return cls(keys, numbered["group"].to_numpy().astype(np.int32))

    def __len__(self) -> int:
        return self.keys.height if self.keys.width else 1

    def within(self, outer: Groups) -> Ints:
        """For each group, the group of `outer` that holds it. `outer` has this one's leading keys."""
        holder = np.zeros(len(self), np.int32)
        if len(outer) > 1:
            holder[self.of_row] = outer.of_row
        return holder

    def table(self, columns: Mapping[str, Any] | pl.DataFrame, group: Ints | None = None) -> pl.DataFrame:
        """A result table: the keys, then `columns`, whose rows belong to `group` (by default one each)."""
        body = columns if isinstance(columns, pl.DataFrame) else pl.DataFrame(columns)
        if not self.keys.width:
            return body
        return (self.keys if group is None else self.keys[group]).hstack(body)


def matching_rows(table: pl.DataFrame, keys: pl.DataFrame) -> tuple[Longs, Ints]:
    """The pairs of a row of `table` and a row of `keys` that agree on the columns that both have.

    They are sorted by the second. A frame with no columns counts as one row.
    """
    shared = {f"key_{place}": name for place, name in enumerate(keys.columns) if name in table.columns}
    given, known = (
        pl.DataFrame({name: np.arange(frame.height if frame.width else 1, dtype=dtype)})
        for name, frame, dtype in (("row", table, np.int64), ("group", keys, np.int32))
    )
    sound = np.ones(given.height, np.bool_)
    for plain, name in shared.items():
        values, intact = cast_intact(unnamed(table[name]), keys[name].dtype)
        given, known = given.hstack([values.alias(plain)]), known.hstack([keys[name].alias(plain)])
        sound &= intact.to_numpy()
    given = given.filter(pl.Series(sound))
    pairs = given.join(known, on=list(shared), nulls_equal=True) if shared else given.join(known, how="cross")
    pairs = pairs.sort("group", "row")
    return pairs["row"].to_numpy(), pairs["group"].to_numpy()


def cast_intact(column: pl.Series, dtype: pl.DataType) -> tuple[pl.Series, pl.Series]:
    """`column` as `dtype`, and where that kept its value: 1.5 is not the key 1, nor is "x" a null one."""
    try:
        cast = column.cast(dtype, strict=False)
        if column.dtype in (dtype, pl.Null) or (column.dtype.is_float() and dtype.is_float()):
            return cast, cast.is_null() == column.is_null()
        return cast, cast.cast(column.dtype, strict=False).eq_missing(column)
    except pl.exceptions.PolarsError:
        return pl.Series(dtype=dtype).extend_constant(None, len(column)), column.is_null()


def _coded_without_join(column: pl.Series) -> tuple[pl.DataFrame, Ints] | None:
    """Arms and study numbers need no hashing: a table with a place for each value will do."""
    if column.has_nulls() or column.is_empty():
        return None
    if column.dtype == pl.String and len(column) < _FEW_ROWS:  # Done before Polars has planned a query.
        labels = column.to_list()
        number = {label: place for place, label in enumerate(sorted(set(labels)))}
        keys = pl.Series(column.name, list(number), pl.String).to_frame()
        return keys, np.fromiter(map(number.get, labels), np.int32, len(labels))
    if column.dtype not in _COUNTABLE:
        return None
    values = unnamed(column).to_physical().cast(pl.Int64).to_numpy()
    least, most = int(values.min()), int(values.max())
    if most - least > 4 * len(values):
        return None
    examples, of_row = rank_densely(frozen(values), least, most)
    return column[examples].to_frame(), of_row
