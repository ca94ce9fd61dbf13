"""Who came to which scheduled visit, reduced to what the likelihood needs."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, RowOptions
from icpolars.core.arrays import offsets_from, part_of_each
from icpolars.core.columns import get_column, unnamed
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups
from icpolars.core.rows import check_rows
from icpolars.intervals.clock import Clock
from icpolars.kernels.types import Floats, Longs
from icpolars.trials.assessments import InvalidSubjects, read_flag

_MOST_VISITS = 100
_NOT_DUE = 2
_DIGITS = 12  # Planned times that agree this far are one visit.


def read_visits(
    frame: pl.DataFrame,
    keys: dict[str, pl.DataFrame],
    columns: dict[str, Column],
    origin: Column | date | None,
    options: RowOptions,
) -> tuple[pl.DataFrame, Groups]:
    """The checked rows, and the curves. `keys` has the columns of `over`, `by` and `subject`."""
    invalid = InvalidSubjects(pl.DataFrame([*keys["over"], *keys["subject"]]), frame.height)
    invalid.add_missing(keys["subject"], "subject")
    given = {argument: get_column(frame, column, argument) for argument, column in columns.items()}
    time = Clock(frame, origin, invalid).read(given["time"], "time", np.nan)
    rows = pl.DataFrame(
        {
            "subject": invalid.groups.of_row,
            "time": pl.Series(time).round_sig_figs(_DIGITS),
            "attended": unnamed(
                read_flag(given["attended"], "attended", invalid, "{'': True, 'NOT DONE': False}")
            ),
            "event": unnamed(read_flag(given["event"], "event", invalid)),
        }
    )
    for column in keys["by"]:
        invalid.add_varying([column], column, "by")
    if options["freq"] is not None:
        column = get_column(frame, options["freq"], "freq")
        invalid.add_varying([column], column, "freq")
    for wrong, problem, shown, remedy in (
        (
            ~pl.col("time").is_finite(),
            "a visit has no `time`",
            "time",
            "Give the time for which it was planned.",
        ),
        (
            pl.col("attended").is_null(),
            "`attended` is missing",
            "attended",
            "Leave out visits that were not due.",
        ),
        (
            pl.col("event") & ~pl.col("attended"),
            "a missed visit found the event",
            "event",
            "Make `event` null.",
        ),
        (
            pl.struct("subject", "time").is_duplicated(),
            "a visit is repeated",
            "time",
            "Keep one row for each.",
        ),
    ):
        invalid.add(rows.select(wrong).to_series(), problem, [given[shown]], remedy)
    used = check_rows(frame, options, invalid)
    curves = used.group(pl.DataFrame([*keys["over"], *keys["by"]]))
    return used.take(rows).with_columns(curve=curves.of_row, freq=used.weight), curves


@dataclass(frozen=True)
class Histories:
    """The distinct histories of each curve, sorted so that the order of the rows leaves no trace.

    Attributes:
        visits: For each visit of each `curve`: its `time`, the subjects who were `due`, those of them who may
            or may not have had the event (`unsure`), and whether it `parts` the masses on its two sides by
            being somebody's last clear visit or first with the event.
        curves: For each, the subjects' visits that were `missed`, and those due `after` the event was found.
        offsets: Where each curve starts in `visits`, `weight` and `codes`.
        codes: The histories one after another, as the kernel takes them.
        weight: The subjects who have each.
    """

    visits: pl.DataFrame
    curves: pl.DataFrame
    offsets: tuple[Longs, Longs, Longs]
    codes: Longs
    weight: Floats

    @classmethod
    def of(cls, rows: pl.DataFrame) -> Histories:
        """`rows` is from `read_visits`."""
        visits = rows.select("curve", "time").unique().sort("curve", "time").with_row_index("row")
        sizes = np.bincount(visits["curve"].to_numpy())
        if sizes.max() > _MOST_VISITS:
            raise InputError(
                f"`time` has {sizes.max():,} values in one curve, and the limit is {_MOST_VISITS}. Give the "
                "time for which each visit was planned, and not the day on which it was made."
            )
        first_visit = offsets_from(sizes)
        rows = rows.join(visits, on=["curve", "time"]).sort("subject", "time")
        curve, row, freq, came = (rows[name].to_numpy() for name in ("curve", "row", "freq", "attended"))
        visit, subject = row - first_visit[curve], rows["subject"].rle_id().to_numpy()
        starts = offsets_from(np.bincount(subject))[:-1]

        # As in `from_visits`, the first finding of the event stands.
        last = np.minimum.reduceat(np.where(rows["event"].fill_null(False), visit, sizes[curve]), starts)
        clear = came & ~rows["event"].fill_null(True).to_numpy() & (visit < last[subject])
        first = np.maximum.reduceat(np.where(clear, visit + 1, 0), starts)
        closing = np.maximum.reduceat(np.where(came, visit + 1, 0), starts)

        inside = offsets_from(sizes[curve[starts]] + 3)
        codes = np.full(inside[-1], _NOT_DUE)
        codes[inside[subject] + visit] = came
        codes[inside[1:, None] - np.arange(3, 0, -1, dtype=np.int64)] = np.column_stack(
            [first, last, closing]
        )
        lists = pl.DataFrame({"subject": part_of_each(inside), "codes": codes})
        distinct = (
            lists.group_by("subject", maintain_order=True)
            .agg("codes")
            .with_columns(curve=curve[starts], freq=freq[starts])
            .group_by("curve", "codes")
            .agg(pl.sum("freq"))
            .sort("curve", "codes")
        )
        counts = np.bincount(distinct["curve"].to_numpy())

        unsure = (visit >= first[subject]) & (visit < last[subject])
        parts = (visit == last[subject]) | (visit == first[subject] - 1)
        return cls(
            visits.with_columns(
                due=np.bincount(row, freq).astype(np.int64),
                unsure=np.bincount(row, freq * unsure),
                parts=np.bincount(row, parts) > 0,
            ),
            pl.DataFrame(
                {"missed": np.bincount(curve, ~came), "after": np.bincount(curve, visit > last[subject])}
            ),
            (first_visit, offsets_from(counts), offsets_from(counts * (sizes + 3))),
            distinct["codes"].explode().to_numpy(writable=True),
            distinct["freq"].to_numpy(writable=True),
        )
