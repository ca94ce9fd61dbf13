"""The progress bar."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

_PATIENCE_SECONDS = 2.0
_wanted: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def showing_progress(wanted: bool | None) -> Iterator[None]:
    """Apply a call's `progress` argument to every bar inside it. None keeps the caller's choice."""
    token = _wanted.set(_wanted.get() if wanted is None else wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


class Progress:
    """A bar that costs nothing until it is due. Use it in a `with` block, and call `reach` often."""

    def __init__(self, total: float, label: str) -> None:
        self._total, self._label = total, label
        self._bar: Any = None
        wanted = _wanted.get()
        if wanted is None:
            watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
            self._due = time.monotonic() + _PATIENCE_SECONDS if watched else float("inf")
        else:
            self._due = 0.0 if wanted else float("inf")

    def reach(self, done: float) -> None:
        if self._bar is None and time.monotonic() >= self._due:
            from tqdm import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(
                total=self._total, initial=done, desc=self._label, bar_format=layout, leave=False
            )
        if self._bar is not None:
            self._bar.update(min(done, self._total) - self._bar.n)

    def __enter__(self) -> Self:
        self.reach(0)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
