"""A trial's checked rows as a plain frame, for an analysis that is made of calls to others."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, Columns, IntervalOptions
from icpolars.core.columns import unnamed
from icpolars.core.errors import InputError, suggest
from icpolars.core.groups import Groups
from icpolars.core.invalid import InvalidRows
from icpolars.core.rows import Rows
from icpolars.intervals.check import check_intervals
from icpolars.kernels.intervals.ends import LEFT_CLOSED, RIGHT_CLOSED
from icpolars.ranks.design import Labels
from icpolars.ranks.pairwise import Level


@dataclass(frozen=True)
class Arms:
    """The rows are checked, and any expression evaluated, once. No name here is the user's.

    Attributes:
        table: For each used row: `study`, `arm` (numbered within its study from 0, the control), `stratum`,
            `left`, `right`, `freq`, and any other column that `options` names.
        options: The arguments with which an analysis reads the intervals of `table`.
        names: For each arm: `study`, `arm`, its `name`, and whether it `is_control` by the user's choice.
        studies: The `over` groups.
        rows: Which rows of the frame are used.
    """

    table: pl.DataFrame
    options: dict[str, Any]
    names: pl.DataFrame
    studies: Groups
    rows: Rows

    @classmethod
    def of(
        cls,
        frame: pl.DataFrame,
        options: IntervalOptions,
        by: Column,
        control: Level | None,
        strata: Columns | None,
        over: Columns | None = None,
        entry: Column | None = None,
        invalid: InvalidRows | None = None,
    ) -> Arms:
        """`invalid` has any rows that the caller has already found invalid."""
        invalid = invalid or InvalidRows()
        labels = Labels.read(frame, invalid, by, strata, over)
        intervals = check_intervals(frame, options, invalid, entry=entry)
        rows = intervals.rows
        studies, blocks = labels.group(rows)
        given = unnamed(rows.take(labels.by))
        arms = Groups.of(pl.DataFrame({"study": studies.of_row, "value": given}), rows.count)
        names = _numbered(arms.keys, control)
        if control is not None and not studies.keys.width and not names["is_control"].any():
            known = names["name"].to_list()
            raise InputError(f"`control` is {control!r}, but the arms are {known}.{suggest(control, known)}")
        columns: dict[str, Any] = {
            "study": studies.of_row,
            "arm": names["arm"].gather(arms.of_row),
            "stratum": blocks.of_row,
            "left": intervals.left,
            "right": intervals.right,
            "freq": rows.weight,
        }
        reading: dict[str, Any] = {
            "freq": None if rows.freq is None else "freq",
            "progress": options["progress"],
        }
        closure = np.broadcast_to(intervals.closure, rows.count)
        if (closure != RIGHT_CLOSED).any():
            for name, bit in (("left_closed", LEFT_CLOSED), ("right_closed", RIGHT_CLOSED)):
                columns[name], reading[name] = closure & bit > 0, name
        if intervals.entry is not None:
            columns["entry"], reading["entry"] = intervals.entry, "entry"
        return cls(pl.DataFrame(columns), reading, names.sort("study", "arm"), studies, rows)

    def refuse_more_than_two(self, analysis: str, by: str) -> None:
        extra = self.names.filter(pl.col("arm") > 1)
        if extra.height:
            names = self.names.filter(study=extra["study"][0])["name"]
            raise InputError(
                f"`{analysis}` compares two arms, and {by!r} has {len(names):,}: {names.head(9).to_list()}. "
                f"Keep two, as in `.filter(pl.col({by!r}).cast(pl.String).is_in({names.head(2).to_list()}))`."
                " `report` compares each arm with the control."
            )


def as_text(values: pl.Series) -> pl.Series:
    """Labels as results show them."""
    try:
        return values.cast(pl.String)
    except pl.exceptions.PolarsError:
        return pl.Series(
            [None if value is None else str(value) for value in values.to_list()], dtype=pl.String
        )


def _numbered(keys: pl.DataFrame, control: Level | None) -> pl.DataFrame:
    """`keys` has each `study` and its arms' `value`, sorted. `control` is a value, or its name."""
    names = as_text(keys["value"])
    if control is None or isinstance(control, str):
        chosen = names.eq_missing(control)
    else:
        chosen = pl.Series([value == control for value in keys["value"].to_list()])
    order = pl.when("is_control").then(-1).otherwise(pl.int_range(pl.len()))
    return keys.select("study", name=names, is_control=chosen).with_columns(
        arm=(order.rank("ordinal") - 1).over("study").cast(pl.Int32)
    )
