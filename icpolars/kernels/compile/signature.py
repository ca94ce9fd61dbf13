"""A kernel's types, read from its annotations, and the check of a call against them.

Machine code takes its arguments on trust: given a strided array or another dtype, it reads the wrong memory.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from itertools import product
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

_ELEMENTS = ("bool", "int8", "int16", "int32", "int64", "uint8", "uint32", "uint64", "float32", "float64")
_DTYPES = {NDArray[getattr(np, name)]: np.dtype(name) for name in _ELEMENTS}  # type: ignore[misc]
_WHOLE = (int, np.integer)
# For each annotation of a scalar: Numba's name for the type, and the classes that convert to it.
_SCALARS: dict[Any, tuple[str, tuple[type, ...]]] = {
    bool: ("boolean", (bool, np.bool_)),
    int: ("int64", _WHOLE),
    np.int64: ("int64", _WHOLE),
    np.uint64: ("uint64", _WHOLE),
    float: ("float64", (float, np.floating, *_WHOLE)),
    NoneType: ("none", (NoneType,)),
}

# Each array that a kernel could not have read in place, with the copy that it was given instead.
_Copies = list[tuple[NDArray[Any], NDArray[Any]]]


class _MismatchError(Exception):
    """A value is not of its annotated type."""

    def __init__(self, value: Any, wanted: str) -> None:
        super().__init__(f"{_describe(value)}, not {wanted}")
        self.place: list[Any] = []  # The parameter, then the way into its tuples.


class Scalar(NamedTuple):
    name: str
    classes: tuple[type, ...]

    def admit(self, value: Any, copies: _Copies) -> Any:
        if not isinstance(value, self.classes):
            raise _MismatchError(value, self.name)
        return value


class Array(NamedTuple):
    dtype: np.dtype[Any]
    ndim: int

    def admit(self, value: Any, copies: _Copies) -> Any:
        if not isinstance(value, np.ndarray) or value.dtype != self.dtype or value.ndim != self.ndim:
            raise _MismatchError(value, f"a {self.ndim}-D array of {self.dtype}")
        flags = value.flags
        if flags.c_contiguous and flags.aligned:
            return value
        copies.append((value, value.copy()))
        return copies[-1][1]


class Tuple(NamedTuple):
    parts: tuple[Scalar | Array | Tuple, ...]
    named: Any = None  # The class, for a named tuple.

    def admit(self, value: Any, copies: _Copies) -> Any:
        if not isinstance(value, self.named or tuple) or len(value) != len(self.parts):
            wanted = f"a {self.named.__name__}" if self.named else f"a tuple of {len(self.parts)}"
            raise _MismatchError(value, wanted)
        parts = _admit_each(
            self.named._fields if self.named else range(len(value)), self.parts, value, copies
        )
        return self.named(*parts) if self.named else tuple(parts)


Kind = Scalar | Array | Tuple
Signature = dict[str, Kind]


def signatures(function: Callable[..., Any]) -> list[Signature]:
    """The types of the parameters, once for each choice among their unions."""
    hints, names = get_type_hints(function, include_extras=True), inspect.signature(function).parameters
    choices = []
    for name in names:
        try:
            choices.append(_kinds(hints.get(name, Any)))
        except TypeError as error:
            raise TypeError(f"`{name}` of {function.__module__}.{function.__name__}: {error}") from None
    return [dict(zip(names, kinds, strict=True)) for kinds in product(*choices)]


def _kinds(hint: Any) -> list[Kind]:
    origin, inside = get_origin(hint), get_args(hint)
    if hint in _SCALARS:
        return [Scalar(*_SCALARS[hint])]
    if hint in _DTYPES:
        return [Array(_DTYPES[hint], 1)]
    if origin is Annotated and inside[0] in _DTYPES:
        return [Array(_DTYPES[inside[0]], inside[1])]
    if origin in (Union, UnionType):
        return list(dict.fromkeys(kind for choice in inside for kind in _kinds(choice)))
    if origin is tuple:
        return [Tuple(parts) for parts in product(*map(_kinds, inside))]
    if isinstance(hint, type) and hasattr(hint, "_fields"):
        fields = get_type_hints(hint, include_extras=True).values()
        return [Tuple(parts, hint) for parts in product(*map(_kinds, fields))]
    raise TypeError(f"Python can pass a kernel only scalars, arrays and tuples of fixed length, not {hint}.")


def call_checked(
    name: str,
    choices: list[Signature],
    machine_code: Callable[[int], Callable[..., Any]],
    arguments: tuple[Any, ...],
) -> Any:
    """Call `machine_code(number)` for the first of the signatures that the arguments fit."""
    if len(arguments) != len(choices[0]):
        raise TypeError(f"{name} takes {len(choices[0])} arguments, not {len(arguments)}.")
    faults = []
    for number, signature in enumerate(choices):
        copies: _Copies = []
        try:
            admitted = _admit_each(list(signature), list(signature.values()), arguments, copies)
        except _MismatchError as fault:
            faults.append(f"`{'.'.join(map(str, fault.place))}` is {fault}")
            continue
        result = machine_code(number)(*admitted)
        if any(given.tobytes() != copy.tobytes() for given, copy in copies):
            raise TypeError(f"{name} writes to an array that is not C-contiguous.")
        return result
    raise TypeError(f"A call of {name} does not fit its annotations: {'; or '.join(dict.fromkeys(faults))}.")


def _admit_each(
    names: Sequence[Any], kinds: Sequence[Kind], values: Sequence[Any], copies: _Copies
) -> list[Any]:
    admitted: list[Any] = []
    try:
        for kind, value in zip(kinds, values, strict=True):
            admitted.append(kind.admit(value, copies))
    except _MismatchError as fault:
        fault.place.insert(0, names[len(admitted)])
        raise
    return admitted


def _describe(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"a {value.ndim}-D array of {value.dtype}"
    return f"a tuple of {len(value)}" if type(value) is tuple else type(value).__name__
