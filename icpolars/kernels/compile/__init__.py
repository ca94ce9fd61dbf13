"""The decorators that make a function a kernel.

A kernel runs without the GIL, as machine code that was either built with the wheel or is compiled on first
use. Both ways take its types from its annotations, and check each call from Python against them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, update_wrapper
from threading import RLock
from typing import Any, TypeVar, cast

from icpolars.kernels.compile import built
from icpolars.kernels.compile.signature import Signature, call_checked, signatures

_Function = TypeVar("_Function", bound=Callable[..., Any])
_LOADING = RLock()


def kernel(function: _Function) -> _Function:
    """Compile `function`. Division by zero gives inf or NaN, as in NumPy."""
    return cast(_Function, Kernel(function, reorders_sums=False))


def summing_kernel(function: _Function) -> _Function:
    """As `kernel`, but sums may be reordered, so that they vectorise. Not for compensated sums."""
    return cast(_Function, Kernel(function, reorders_sums=True))


class Kernel:
    """A function that Python and other kernels can call. Nothing is loaded or compiled until one does."""

    def __init__(self, function: Callable[..., Any], *, reorders_sums: bool) -> None:
        update_wrapper(self, function)
        self.function = function
        self.name = f"{function.__module__}.{function.__name__}"
        # Left unsaid, `fastmath` would be inherited from whichever kernel first called this one.
        fastmath = {"reassoc", "contract"} if reorders_sums else False
        self.options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
        self._code: dict[int, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        return call_checked(self.name, self.signatures, self.machine_code, arguments)

    def __reduce__(self) -> str:
        """Pickle by name, as a function is. A fit holds its likelihood's kernel."""
        return self.function.__name__

    @cached_property
    def signatures(self) -> list[Signature]:
        return signatures(self.function)

    def machine_code(self, number: int) -> Callable[..., Any]:
        """The code for one of `signatures`. It trusts its arguments."""
        if number not in self._code:
            with _LOADING:  # Or each thread of a pool would compile it.
                self._code[number] = self._code.get(number) or self._load(number)
        return self._code[number]

    def _load(self, number: int) -> Callable[..., Any]:
        if built.processor():
            return built.load(self.name, number)
        from icpolars.kernels.compile.first_use import for_python

        return for_python(self.function, self.options, self.signatures[number])

    @property
    def _numba_type_(self) -> Any:
        """What Numba sees when it compiles a kernel that calls this one."""
        return self._inner._numba_type_

    @cached_property
    def _inner(self) -> Any:
        from icpolars.kernels.compile.first_use import for_kernels

        return for_kernels(self.function, self.options)


class CFunction:
    """A function of the C library, for kernels to call. Its types are written as Numba writes them."""

    def __init__(self, name: str, types: str) -> None:
        self._name, self._types = name, types

    @cached_property
    def _numba_type_(self) -> Any:
        from icpolars.kernels.compile.first_use import c_function

        return c_function(self._name, self._types)
