"""The one place where users' columns become checked intervals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.arguments import Column, IntervalOptions
from icpolars.core.arrays import frozen
from icpolars.core.columns import get_column, unnamed
from icpolars.core.errors import InputError
from icpolars.core.hints import FROM_STATUS
from icpolars.core.invalid import InvalidRows
from icpolars.core.rows import Rows, check_rows
from icpolars.intervals.clock import Clock
from icpolars.kernels.intervals.ends import LEFT_CLOSED, RIGHT_CLOSED, ROUNDING, all_tidy
from icpolars.kernels.types import Bools, Bytes, Floats

_CLOSURES = {"none": 0, "left": LEFT_CLOSED, "right": RIGHT_CLOSED, "both": LEFT_CLOSED | RIGHT_CLOSED}


@dataclass(frozen=True)
class Intervals:
    """One interval for each used row. The arrays are read-only.

    Attributes:
        rows: Which rows of the frame these are, and their weights.
        left: -inf where left-censored. A 0 stays 0. Never below `entry`.
        right: inf where right-censored, and exactly `left` for an exact time. Never above `horizon`.
        closure: `LEFT_CLOSED | RIGHT_CLOSED` bits, for all rows or for each. Exact times ignore them.
        entry: The open left end of each row's truncation window, -inf for none; or None.
        horizon: Its closed right end, inf for none; or None.
    """

    rows: Rows
    left: Floats
    right: Floats
    closure: Bytes | int
    entry: Floats | None = None
    horizon: Floats | None = None

    @cached_property
    def exact(self) -> Bools:
        return np.equal(self.left, self.right)


def same_time(one: Floats, other: Floats) -> Bools:
    """Whether two finite times differ by no more than float rounding."""
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.maximum(np.abs(one), np.abs(other))
        return np.logical_and(np.abs(one - other) <= ROUNDING * size, size < np.inf)


def check_intervals(
    frame: pl.DataFrame,
    options: IntervalOptions,
    invalid: InvalidRows | None = None,
    *,
    entry: Column | None = None,
    horizon: Column | None = None,
    positive: bool = False,
) -> Intervals:
    """Read and check the intervals of `frame`.

    Args:
        frame: The user's frame.
        options: The call's shared arguments.
        invalid: Rows that the caller has already found invalid, to be raised or dropped with the rest.
        entry: Left truncation. An interval that starts earlier is cut to it.
        horizon: Right truncation. An interval that ends later is cut to it.
        positive: The model's clock starts at 0, so a negative time or an event by 0 is invalid.
    """
    invalid = invalid or InvalidRows()
    clock = Clock(frame, options["origin"], invalid)
    shown = [get_column(frame, options["left"], "left"), get_column(frame, options["right"], "right")]
    left, right = read_ends(clock, shown, ("left", "right"), invalid)
    closure = _read_closure(frame, options, left, right, invalid)
    if not (closure if isinstance(closure, int) else closure.all()):
        invalid.add(
            (left == right) & (closure == 0),
            "the interval is empty, with equal ends that are both open",
            shown,
            "Close an end to make it an exact time.",
        )
    if positive:
        invalid.add(
            ((left < 0) & (left > -np.inf)) | (right <= 0),
            "a time is negative, or the event came by time 0",
            shown,
            "This model needs times above 0: count time from an earlier origin.",
        )
    window: list[Floats | None] = [None, None]
    for side, (argument, column, far) in enumerate([("entry", entry, -np.inf), ("horizon", horizon, np.inf)]):
        if column is not None:
            shown = [*shown, get_column(frame, column, argument)]
            edge = clock.read(shown[-1], argument, far)
            window[side] = edge = np.where(np.isnan(edge), far, edge)
            cut = _cut_at_horizon if side else _cut_at_entry
            left, right, closure, outside = cut(left, right, closure, edge)
            invalid.add(
                outside,
                "the interval lies wholly outside (entry, horizon]",
                shown,
                f"Such a subject could not have been observed: check `{argument}`.",
            )
    rows = check_rows(frame, options, invalid)
    return Intervals(
        rows,
        frozen(rows.take(left)),
        frozen(rows.take(right)),
        closure if isinstance(closure, int) else frozen(rows.take(closure)),
        *(None if edge is None else frozen(rows.take(edge)) for edge in window),
    )


def read_ends(
    clock: Clock, columns: list[pl.Series], arguments: tuple[str, str], invalid: InvalidRows
) -> tuple[Floats, Floats]:
    """A left and a right column as times, open ends infinite, and ends that differ by rounding equal."""
    left, right = clock.read(columns[0], arguments[0], -np.inf), clock.read(columns[1], arguments[1], np.inf)
    if all_tidy(left, right):
        return left, right
    left, right = np.where(np.isnan(left), -np.inf, left), np.where(np.isnan(right), np.inf, right)
    right = np.where(same_time(left, right), left, right)
    low, high = (f"`{argument}`" for argument in arguments)
    invalid.add(
        (left == -np.inf) & (right == np.inf),
        f"both {low} and {high} are missing",
        columns,
        f"A subject who was never seen has a {low} of 0.",
    )
    if (above := left > right).any():
        is_status = np.isin(right[np.isfinite(right)], range(4)).all()
        remedy = f"Check whether the ends are swapped. {FROM_STATUS if is_status else ''}".rstrip()
        invalid.add(above, f"{low} is above {high}", columns, remedy)
    invalid.add(
        (left == np.inf) | (right == -np.inf),
        "the interval is empty, with both ends at the same infinity",
        columns,
        "Give the end that is known.",
    )
    return left, right


def _read_closure(
    frame: pl.DataFrame, options: IntervalOptions, left: Floats, right: Floats, invalid: InvalidRows
) -> Bytes | int:
    closure: Bytes | int = _CLOSURES[options["closed"]]
    sides = [
        ("left_closed", options["left_closed"], LEFT_CLOSED, left),
        ("right_closed", options["right_closed"], RIGHT_CLOSED, right),
    ]
    if options["closed"] != "right" and all(column is not None for _, column, _, _ in sides):
        raise InputError("`left_closed` and `right_closed` together settle both ends: leave `closed` out.")
    for argument, column, bit, end in sides:
        if column is None:
            continue
        flags = get_column(frame, column, argument)
        if flags.dtype != pl.Boolean:
            raise InputError(f"`{argument}` must be Boolean, but the column {flags.name!r} is {flags.dtype}.")
        unknown = unnamed(flags).is_null().to_numpy() & np.isfinite(end)
        invalid.add(unknown, f"`{argument}` is missing", [flags], "Say whether that end is closed.")
        closure = with_bit(closure, bit, unnamed(flags).fill_null(False).to_numpy())
    return closure


def with_bit(closure: Bytes | int, bit: int, on: Bools) -> Bytes:
    return np.where(on, closure | bit, closure & (3 ^ bit)).astype(np.uint8)


def _cut_at_entry(
    left: Floats, right: Floats, closure: Bytes | int, entry: Floats
) -> tuple[Floats, Floats, Bytes, Bools]:
    outside = (right <= entry) | same_time(right, entry)
    cut = (left <= entry) | same_time(left, entry)
    closed = ~cut & (closure & LEFT_CLOSED > 0)
    return np.where(cut, entry, left), right, with_bit(closure, LEFT_CLOSED, closed), outside


def _cut_at_horizon(
    left: Floats, right: Floats, closure: Bytes | int, horizon: Floats
) -> tuple[Floats, Floats, Bytes, Bools]:
    touches = same_time(left, horizon)
    holds_left = (closure & LEFT_CLOSED > 0) | (left == right)
    outside = np.where(touches, ~holds_left, left > horizon) | (horizon == -np.inf)
    cut = (right > horizon) & ~same_time(right, horizon)
    closed = cut | (closure & RIGHT_CLOSED > 0)
    right = np.where(touches, left, np.minimum(right, horizon))
    return left, right, with_bit(closure, RIGHT_CLOSED, closed), outside
