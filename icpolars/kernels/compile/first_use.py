"""Compiling with Numba, for this machine, when the kernels were not built with the wheel."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba import types
from numba.core.sigutils import normalize_signature

from icpolars.kernels.compile.cache import keep_on_disk
from icpolars.kernels.compile.signature import Array, Kind, Scalar, Signature

# The releases with which `inner.py`, which rests on Numba's private classes, is tested.
KNOWN_RELEASES = {(0, 68)}
# A dispatcher frees its machine code when it dies.
_DISPATCHERS: list[Any] = []


def for_python(
    function: Callable[..., Any], options: dict[str, Any], signature: Signature
) -> Callable[..., Any]:
    """Machine code for one signature, from the disk if it is there."""
    if numba.config.DISABLE_JIT:
        return function
    dispatcher = numba.njit(no_cfunc_wrapper=True, **options)(function)
    keep_on_disk(dispatcher)
    _DISPATCHERS.append(dispatcher)
    with collector_paused():
        return dispatcher.compile(numba_types(signature))


@contextmanager
def collector_paused() -> Iterator[None]:
    """Numba makes millions of objects, and searching them for cycles takes a sixth of its time."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def for_kernels(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """A dispatcher that compiles `function` for whichever types other kernels pass it."""
    options = {**options, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    if numba.version_info.short not in KNOWN_RELEASES:
        return numba.njit(**options)(function)
    from icpolars.kernels.compile.inner import InnerDispatcher

    return InnerDispatcher(function, options)


def c_function(name: str, written: str) -> Any:
    arguments, result = normalize_signature(written)
    return types.ExternalFunction(name, result(*arguments))


def numba_types(signature: Signature) -> tuple[Any, ...]:
    return tuple(map(_numba_type, signature.values()))


def _numba_type(kind: Kind) -> Any:
    if isinstance(kind, Scalar):
        return getattr(types, kind.name)
    if isinstance(kind, Array):
        return types.Array(numba.from_dtype(kind.dtype), kind.ndim, "C")
    return types.BaseTuple.from_types([_numba_type(part) for part in kind.parts], kind.named)
