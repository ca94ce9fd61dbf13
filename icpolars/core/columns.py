"""From the names and expressions that users pass to the columns of their frame."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import polars as pl

from icpolars.core.arguments import Column, Columns
from icpolars.core.errors import InputError, suggest
from icpolars.core.hints import FROM_STATUS

_MOST_NAMES_SHOWN = 12
# A gap between two digits is kept: `dose_1_0` is not `dose_10`.
_GAP = re.compile(r"(?<=[^\W\d_])[\s_.-]+(?=[^\W_])|(?<=\d)[\s_.-]+(?=[^\W\d_])")
_STATUS_NAMES = {"status", "event", "cnsr", "censor", "censored", "cens", "observed", "delta"}


def _without_case(name: str) -> str:
    return name.strip().casefold()


def plain_name(name: str) -> str:
    """What `Visit Date`, `visit_date` and `Visit.Date` have in common."""
    return _GAP.sub("", _without_case(unicodedata.normalize("NFKC", name)))


def find_name(
    name: str, available: Sequence[str], argument: str, *, opening: str = "", remedy: str | None = None
) -> str:
    """The column called `name`, or else the only one that is, but for case and the gaps between words.

    If there is none, the error starts with `opening`, and ends with `remedy` in place of the usual one.
    """
    if name in available:
        return name
    blamed = f"{opening}`{argument}`"
    for folded in (_without_case, plain_name):
        alike = [other for other in available if folded(other) == folded(name)]
        if len(alike) == 1:
            return alike[0]
        if alike:
            raise InputError(f"{blamed}: the name {name!r} fits each of {alike}. Spell it as one of them.")
    if argument in ("origin", "cutoff") and re.fullmatch(r"\d{4}-\d\d-\d\d", name):
        raise InputError(f"{blamed}: there is no column {name!r}. For one date, give a `datetime.date`.")
    shown = ", ".join(map(repr, available[:_MOST_NAMES_SHOWN]))
    more = ", ..." if len(available) > _MOST_NAMES_SHOWN else ""
    ending = f". {remedy}" if remedy else f"; name one with `{argument}=`."
    if argument in ("left", "right") and _STATUS_NAMES.intersection(map(plain_name, available)):
        ending += f" {FROM_STATUS}"
    raise InputError(
        f"{blamed}: there is no column {name!r}.{suggest(name, available)} "
        f"The columns are {shown}{more}{ending}"
    )


def unnamed(column: pl.Series) -> pl.Series:
    """`column`, safe to compute on: a Series' own methods read a name such as "^a.*$" as a pattern."""
    return column.alias("")


def as_list(columns: Columns | None) -> list[str | pl.Expr]:
    if columns is None:
        return []
    return [columns] if isinstance(columns, str | pl.Expr) else list(columns)


def get_column(frame: pl.DataFrame, column: Column, argument: str) -> pl.Series:
    """One value for each row of `frame`. `argument` is the name that an error blames."""
    found = _evaluate(frame, column, argument)
    if len(found) != 1:
        raise InputError(f"`{argument}` must be one column, but {column} gives {len(found)}.")
    return found[0]


def get_columns(frame: pl.DataFrame, **arguments: Columns | None) -> pl.DataFrame:
    """The columns that the arguments name, side by side. With none, a frame with no columns."""
    found: dict[str, pl.Series] = {}
    for argument, columns in arguments.items():
        for column in as_list(columns):
            for series in _evaluate(frame, column, argument):
                if series.name in found:
                    names = " and ".join(f"`{name}`" for name, value in arguments.items() if as_list(value))
                    raise InputError(
                        f"The column {series.name!r} is named twice in {names}. "
                        "Name it once, or give one of them another name with `.alias()`."
                    )
                found[series.name] = series
    return _side_by_side(found.values())


def frame_of(columns: Mapping[str, Any], nan_to_null: bool = False) -> pl.DataFrame:
    """As `pl.DataFrame` for series and arrays of one length, in half the time, which a small call notices."""
    return _side_by_side(
        values.alias(name) if type(values) is pl.Series else pl.Series(name, values, nan_to_null=nan_to_null)
        for name, values in columns.items()
    )


def _side_by_side(columns: Iterable[pl.Series]) -> pl.DataFrame:
    given = list(columns)
    return given[0].to_frame().hstack(given[1:]) if given else pl.DataFrame()


def _evaluate(frame: pl.DataFrame, column: Column, argument: str) -> list[pl.Series]:
    # A name never goes through pl.col, which would read "*" or "^a$" as a pattern.
    if isinstance(column, str):
        return [frame.get_column(find_name(column, frame.columns, argument))]
    try:
        result = frame.select(column)
    except pl.exceptions.PolarsError as error:
        for name in column.meta.root_names():
            if name not in frame.columns:
                raise InputError(
                    f"`{argument}`: there is no column {name!r}.{suggest(name, frame.columns)}"
                ) from None
        reason = str(error).partition("\n")[0]
        raise InputError(f"`{argument}`: the expression {column} failed: {reason}") from error
    if result.height == 1:
        return [series.new_from_index(0, frame.height) for series in result]
    if result.height != frame.height:
        raise InputError(
            f"`{argument}` must give one value for each of the {frame.height:,} rows, "
            f"but {column} gives {result.height:,}."
        )
    return result.get_columns()
