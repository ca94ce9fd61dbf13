"""A method that looks for columns which its arguments do not name."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

from icpolars.core.analysis import P, R
from icpolars.doors.polars.methods import Collected, Holder


class CollectedWhole(Collected[P, R]):
    """It collects every column of a LazyFrame, where others collect only those that the call names."""

    def __get__(self, holder: Holder[Any], owner: type) -> Callable[P, R]:
        @wraps(self._bound(holder))
        def method(*args: P.args, **kwargs: P.kwargs) -> R:
            self.declared.bind(*args, **kwargs)  # A wrong call need not wait for the data.
            return self._bound(Holder(holder._frame.lazy().collect()))(*args, **kwargs)

        return method
