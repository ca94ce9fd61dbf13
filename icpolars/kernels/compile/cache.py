"""The disk cache of kernels compiled on first use. Nothing that happens to it stops an analysis."""

from __future__ import annotations

import hashlib
import re
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, NullCache

_PACKAGE = "icpolars.kernels."
# For each kernel that this process could not save, the reason.
UNSAVED: list[str] = []


def keep_on_disk(dispatcher: Any) -> None:
    module = dispatcher.py_func.__module__
    try:
        dispatcher._cache = _Cache(dispatcher.py_func)
    except (RuntimeError, OSError):  # Each process will compile.
        UNSAVED.append("no folder for it can be written to")
        dispatcher._cache = _NoCache()
        return
    # Numba stamps a cache with its own file alone, and would keep stale copies of imported kernels.
    if module.startswith(_PACKAGE):
        dispatcher._cache._cache_file._source_stamp = _stamp(module)


class _Cache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, types: Any, context: Any) -> Any:
        try:
            found = super().load_overload(types, context)
        except Exception:  # A damaged pickle can raise anything.
            found = None
            self._forget()
        # Two processes that save different signatures at once may write to the same file.
        if found is not None and found.signature.args == types:
            return found
        say_once_that_it_compiles()
        return None

    def save_overload(self, types: Any, compiled: Any) -> None:
        try:
            super().save_overload(types, compiled)
        except Exception as error:
            UNSAVED.append(str(error))
            # The index is written first, and might now lead to the code of an older source.
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            Path(self._cache_file._index_path).unlink()


class _NoCache(NullCache):  # type: ignore[misc]
    def load_overload(self, types: Any, context: Any) -> None:
        say_once_that_it_compiles()


@cache
def say_once_that_it_compiles() -> None:
    print("icpolars is compiling this step for your machine. It does so once.", file=sys.stderr)


@cache
def _stamp(module: str) -> str:
    """A digest of a kernel module's source and of the kernel modules that it imports."""
    source = Path(str(import_module(module).__file__)).read_text(encoding="utf-8")
    imported = re.findall(rf"^from ({re.escape(_PACKAGE)}[\w.]+) import", source, re.M)
    if module == __package__:  # The decorators hold the options; what they import changes no result.
        imported = []
    return hashlib.sha256("".join([source, *map(_stamp, imported)]).encode()).hexdigest()
