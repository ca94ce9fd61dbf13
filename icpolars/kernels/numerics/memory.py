"""Work arrays that may be large.

NumPy asks Linux for huge pages, and Numba does not. At ten million rows, faulting in small pages and
missing them in the TLB would cost more than the arithmetic.
"""

from __future__ import annotations

import mmap
from typing import Any

import numpy as np

from icpolars.kernels.compile import CFunction, kernel
from icpolars.kernels.types import Floats, Ints

_HUGE_PAGES = getattr(mmap, "MADV_HUGEPAGE", 0)
_LARGE_BYTES = 1 << 21
_PAGE = mmap.PAGESIZE

if _HUGE_PAGES:
    _advise: Any = CFunction("madvise", "intc(intp, intp, intc)")
else:
    _advise = kernel(lambda address, size, advice: 0)


@kernel
def _ask_for_huge_pages(address: int, size: int) -> None:
    if size >= _LARGE_BYTES:
        _advise(address - address % _PAGE, size, np.int32(_HUGE_PAGES))


@kernel
def empty_floats(size: int) -> Floats:
    array = np.empty(size)
    _ask_for_huge_pages(np.int64(array.ctypes.data), 8 * size)  # type: ignore[arg-type]
    return array


@kernel
def empty_ints(size: int) -> Ints:
    array = np.empty(size, np.int32)
    _ask_for_huge_pages(np.int64(array.ctypes.data), 4 * size)  # type: ignore[arg-type]
    return array


@kernel
def zero_floats(size: int) -> Floats:
    array = empty_floats(size)
    for place in range(size):
        array[place] = 0.0
    return array
