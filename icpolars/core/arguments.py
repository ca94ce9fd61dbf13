"""The vocabulary of arguments. An annotation is also the check that every door applies."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypedDict, Union, get_args, get_origin

import numpy as np
import polars as pl

from icpolars.core.errors import InputError, suggest

MOST_VALUES = 1_000_000  # In one argument, such as `times`.


@dataclass(frozen=True)
class Kind:
    """Attached to a type with `Annotated`: what the value must be, and the words for it."""

    description: str
    accepts: Callable[[Any], bool]


def _is_column(value: Any) -> bool:
    return isinstance(value, str | pl.Expr)


def _is_columns(value: Any) -> bool:
    return _is_column(value) or (isinstance(value, list | tuple) and all(map(_is_column, value)))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_numbers(value: Any) -> bool:
    if isinstance(value, np.ndarray | pl.Series):
        value = np.asarray(value).tolist()
    return _is_number(value) or (
        isinstance(value, list | tuple | range) and len(value) > 0 and all(map(_is_number, value))
    )


def whole_from(least: int, most: int | None = None) -> Kind:
    """The whole numbers from `least` to `most`, or else to the largest that a kernel can hold."""
    end = 2**63 if most is None else most + 1
    return Kind(
        f"a whole number of {least:,} or more"
        if most is None
        else f"a whole number from {least:,} to {most:,}",
        lambda value: (
            isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) < end
        ),
    )


COLUMN = Kind("a column name or an expression", _is_column)
COLUMNS = Kind("a column name, an expression, or a list of them", _is_columns)
FORMULA = Kind("a formula such as 'arm * age', or a list of columns", _is_columns)

Column = Annotated[str | pl.Expr, COLUMN]
Columns = Annotated[str | pl.Expr | Sequence[str | pl.Expr], COLUMNS]
Formula = Annotated[str | Sequence[str | pl.Expr], FORMULA]
Number = Annotated[float, Kind("a finite number", _is_number)]
Numbers = Annotated[
    float | Sequence[float] | np.ndarray | pl.Series, Kind("one or more finite numbers", _is_numbers)
]
Positive = Annotated[float, Kind("a number above 0", lambda v: _is_number(v) and v > 0)]
NonNegative = Annotated[float, Kind("a number of 0 or more", lambda v: _is_number(v) and v >= 0)]
Fraction = Annotated[float, Kind("a number between 0 and 1", lambda v: _is_number(v) and 0 < v < 1)]
Count = Annotated[int, whole_from(1)]
Whole = Annotated[int, whole_from(0)]


class RowOptions(TypedDict, total=False):
    """What any analysis of weighted rows takes."""

    freq: Column | None
    on_invalid: Literal["raise", "drop"]
    progress: bool | None


class IntervalOptions(RowOptions, total=False):
    """What any analysis of intervals takes."""

    left: Column
    right: Column
    closed: Literal["right", "left", "both", "none"]
    left_closed: Column | None
    right_closed: Column | None
    origin: Column | date | None


SHARED_DEFAULTS: dict[str, Any] = {
    "left": "left",
    "right": "right",
    "closed": "right",
    "left_closed": None,
    "right_closed": None,
    "origin": None,
    "freq": None,
    "on_invalid": "raise",
    "progress": None,
}

# Added to the docstring of each analysis that takes the argument and does not describe it itself.
SHARED_HELP = {
    "over": "Columns that split the frame into separate analyses, such as studies.",
    "entry": "Left truncation: the subject is in the data only because the event came after this time.",
    "horizon": "Right truncation: the subject is in the data only because the event came by this time.",
    "weights": "Sampling weights, such as inverse probabilities. Their unit is free, and errors are robust.",
    "frailty": '`"gamma"` or `"normal"`: each `cluster` shares a random multiple of the hazard. The errors '
    "are then the model's, `summary` gains `frailty_variance`, and the fit has `frailties`.",
    "selected": 'With `frailty` and `entry`: `"clusters"`, the default, if a cluster is in the data only '
    'because none of it had the event before entry; `"subjects"` if its members came in one by one.',
    "confidence": "The level of the confidence limits.",
    "seed": "The same data and seed give the same numbers, whatever the order of the rows or the threads.",
    "left": "The last time at which the event had not happened. Null, NaN or -inf: left-censored.",
    "right": "The first time at which it had. Null, NaN or inf: right-censored. Equal ends: an exact time.",
    "closed": "Which ends belong to the interval.",
    "left_closed": "A Boolean column that says, row by row, whether `left` belongs to the interval.",
    "right_closed": "The same for `right`.",
    "origin": "For Date or Datetime ends: a column or one date. Time is days since then.",
    "freq": "Whole numbers: how many subjects each row stands for.",
    "on_invalid": '`"raise"`, or `"drop"` to leave invalid rows out, with a warning that counts them.',
    "progress": "A progress bar. By default it shows after two seconds, in a terminal or a notebook.",
}


def alternatives(hint: Any) -> Iterator[Any]:
    """The members of a union, each as a `Kind` if it has one."""
    if get_origin(hint) in (Union, UnionType):
        for member in get_args(hint):
            yield from alternatives(member)
    elif get_origin(hint) is Annotated:
        yield hint.__metadata__[-1]
    else:
        yield hint


def check_argument(name: str, value: Any, hint: Any) -> None:
    """Raise an `InputError` unless `value` is what the annotation `hint` allows."""
    kinds = [_as_kind(member) for member in alternatives(hint)]
    if isinstance(value, list | tuple | range | np.ndarray | pl.Series) and _is_too_long(value):
        raise InputError(f"`{name}` takes {MOST_VALUES:,} values at most. Give fewer in each call.")
    if any(kind.accepts(value) for kind in kinds):
        return
    words = [word for member in alternatives(hint) for word in get_args(member) if isinstance(word, str)]
    shown = repr(value) if len(repr(value)) < 80 else f"a {type(value).__name__}"
    raise InputError(
        f"`{name}` must be {' or '.join(kind.description for kind in kinds)}, not {shown}."
        + suggest(value, words)
    )


def _is_too_long(values: Any) -> bool:
    # A range can be longer than `len` can say.
    return values.size > MOST_VALUES if isinstance(values, np.ndarray) else len(values[MOST_VALUES:][:1]) > 0


def snapshot(value: Any) -> Any:
    """An argument as it is now. A lazy call or a fit reads it later, when the user may have changed it."""
    if isinstance(value, pl.Series | pl.DataFrame):
        return value.clone()
    if type(value) in (list, tuple):
        return type(value)(map(snapshot, value))
    if isinstance(value, Mapping):
        return {key: snapshot(item) for key, item in value.items()}
    return value.copy() if isinstance(value, np.ndarray | list) else value


def _as_kind(hint: Any) -> Kind:
    if isinstance(hint, Kind):
        return hint
    if hint is Any:
        return Kind("anything", lambda _: True)
    if hint is NoneType:
        return Kind("None", lambda value: value is None)
    if hint is bool:
        return Kind("True or False", lambda value: isinstance(value, bool | np.bool_))
    if get_origin(hint) is Literal:
        choices = get_args(hint)
        return Kind(
            "one of " + ", ".join(map(repr, choices)),
            lambda value: any(isinstance(value, type(choice)) and value == choice for choice in choices),
        )
    base = get_origin(hint) or hint
    return Kind(f"a {base.__name__}", lambda value: isinstance(value, base))
