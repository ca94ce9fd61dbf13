"""A declaration as a method of `df.ic`, with its signature, its help and its type."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import polars as pl

from icpolars.core.analysis import Analysis, Declared, Model, P, R
from icpolars.core.errors import suggest
from icpolars.core.frames import as_polars
from icpolars.doors.polars.batched_fit import fit_lazily
from icpolars.doors.polars.fit_charts import with_charts
from icpolars.doors.polars.lazy import collect_needed, run_lazily

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


class Holder(Generic[Frame]):
    """Holds the frame on which the methods work."""

    def __init__(self, frame: Frame) -> None:
        self._frame: Frame = cast(Frame, as_polars(frame))

    if not TYPE_CHECKING:  # Or a type checker would accept any name.

        def __getattr__(self, name):
            public = [other for other in dir(type(self)) if not other.startswith("_")]
            raise AttributeError(f"icpolars has no {name!r} here.{suggest(name, public)}")


class Method:
    def __init__(self, declared: Declared[..., Any]) -> None:
        self.declared = declared
        self.__doc__ = declared.help

    def _bound(self, holder: Holder[Any]) -> Callable[..., Any]:
        declared = self.declared

        def method(*args: Any, **kwargs: Any) -> Any:
            frame, arguments = holder._frame, declared.bind(*args, **kwargs)
            if isinstance(frame, pl.DataFrame):
                return with_charts(declared.run(frame, arguments))
            if isinstance(declared, Analysis):
                return run_lazily(declared, frame, arguments)
            if isinstance(declared, Model):
                return with_charts(fit_lazily(declared, frame, arguments))
            return with_charts(declared.run(collect_needed(declared, frame, arguments), arguments))

        method.__name__ = method.__qualname__ = declared.name
        method.__doc__ = declared.help
        method.__signature__ = declared.plain_signature  # type: ignore[attr-defined]
        return method


class Table(Method, Generic[P]):
    """A method that gives a DataFrame for a DataFrame, and a LazyFrame for a LazyFrame."""

    def __init__(self, declared: Analysis[P]) -> None:
        super().__init__(declared)

    def __get__(self, holder: Holder[Frame], owner: type) -> Callable[P, Frame]:
        return self._bound(holder)


class Collected(Method, Generic[P, R]):
    """A method that gives a fit or a chart, and so collects a LazyFrame."""

    def __init__(self, declared: Declared[P, R]) -> None:
        super().__init__(declared)

    def __get__(self, holder: Holder[Any], owner: type) -> Callable[P, R]:
        return self._bound(holder)
