"""A model of a large LazyFrame: fitted a batch of studies at a time, with its rows left on disk."""

from __future__ import annotations

import inspect
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, update_wrapper
from importlib import import_module
from itertools import chain, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.analysis import Arguments, Model
from icpolars.core.columns import as_list
from icpolars.core.errors import IcWarning, InputError
from icpolars.core.groups import matching_rows
from icpolars.core.notes import warn_of_notes
from icpolars.doors.polars.batches import whole_studies
from icpolars.doors.polars.fit_charts import with_charts
from icpolars.doors.polars.lazy import (
    collect_needed,
    evaluated,
    given_columns,
    in_batches,
    in_key_order,
    needed_names,
    stored_keys,
)
from icpolars.models.results.fit import Fit, as_frame
from icpolars.models.results.printed_fit import STUDIES_SHOWN, more_studies
from icpolars.models.results.printing import Heading, Part

_ROW = "\0row"
_MEANING = "\0meaning"


def fit_lazily(declared: Model[..., Any], source: pl.LazyFrame, arguments: Arguments) -> Any:
    """The fit of a LazyFrame. Its numbers are the same whether or not its rows take several batches."""
    if not as_list(arguments["over"]):
        return declared.run(collect_needed(declared, source, arguments), arguments)
    schema = source.collect_schema()
    keys = declared.checked_keys(schema.to_frame(), arguments)
    call = _Call(declared, arguments, needed_names(declared, schema, arguments))
    source, plain = evaluated(declared, source, arguments)
    schema = source.collect_schema()
    added = [name for name in needed_names(declared, schema, plain) if name not in call.columns]
    narrow = source.select(pl.nth([*map(schema.names().index, [*call.columns, *added])])).with_row_index(_ROW)
    batches = whole_studies(iter(narrow.collect_batches()), stored_keys(plain, keys))
    first, share = next(batches, (narrow.clear().collect(), 1.0))
    if share == 1.0:
        return declared.run(first[call.columns], arguments)

    by_row = all(
        isinstance(column, str) or _is_rowwise(column, schema)
        for column in chain(*given_columns(declared, arguments).values())
    )
    store = _Store()

    def fit_one(batch: pl.DataFrame, quiet: Arguments) -> _Batch:
        fit = declared.compute(batch.drop(_ROW), quiet)
        return _Batch.of(fit, store.add(batch[[_ROW, *call.columns]]))

    done = in_batches(declared, chain([(first, share)], batches), plain, fit_one)
    whole = BatchedFit(call, done, store, by_row)
    warn_of_notes(declared.name, whole.summary, keys)
    return whole


def _is_rowwise(column: pl.Expr, schema: pl.Schema) -> bool:
    return column.meta.is_row_separable(schema=schema) and column.meta.is_length_preserving(schema=schema)


@dataclass(frozen=True)
class _Call:
    declared: Model[..., Any]
    arguments: Arguments
    columns: list[str]

    def fit(self, rows: pl.DataFrame) -> Fit:
        """The fit again, in silence: its warnings were given the first time."""
        with warnings.catch_warnings(action="ignore", category=IcWarning):
            return with_charts(self.declared.compute(rows[self.columns], self.arguments))

    def __reduce__(self) -> tuple[Any, ...]:
        return _named_call, (
            self.declared.function.__module__,
            self.declared.name,
            self.arguments,
            self.columns,
        )


def _named_call(module: str, name: str, arguments: Arguments, columns: list[str]) -> _Call:
    return _Call(getattr(import_module(module), name), arguments, columns)


class _Store:
    """Frames in a temporary folder, which goes when this object does. A pickle holds their bytes."""

    def __init__(self) -> None:
        self._folder = tempfile.mkdtemp(prefix="icpolars-")
        self._paths: list[Path] = []
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def _next_path(self) -> Path:
        self._paths.append(Path(self._folder, str(len(self._paths))))
        return self._paths[-1]

    def add(self, frame: pl.DataFrame) -> int:
        frame.write_ipc_stream(self._next_path(), compression="lz4")
        return len(self._paths) - 1

    def read(self, place: int) -> pl.DataFrame:
        return pl.read_ipc_stream(self._paths[place].read_bytes())

    def __reduce__(self) -> tuple[Any, ...]:
        return _Store, (), [path.read_bytes() for path in self._paths]

    def __setstate__(self, contents: list[bytes]) -> None:
        for content in contents:
            self._next_path().write_bytes(content)


@dataclass(frozen=True)
class _Batch:
    """All that is kept in memory of one batch's fit."""

    place: int
    kind: type[Fit]
    keys: pl.DataFrame
    tables: dict[str, pl.DataFrame]
    facts: dict[str, Any]
    opening: list[Part]
    sections: list[list[Part]]

    @classmethod
    def of(cls, fit: Fit, place: int) -> _Batch:
        tables = {name: getattr(fit, name) for name in fit._tables}
        tables["coefficients"] = fit.coefficients.with_columns(fit._meanings.alias(_MEANING))
        facts = {name: getattr(fit, name) for name in ("_title", "_effect", "_confidence")}
        title, *rest = fit._report()
        opening = [title, *takewhile(lambda part: not isinstance(part, Heading), rest)]
        sections = [fit._section(study) for study in range(min(fit._keys.height, STUDIES_SHOWN))]
        return cls(place, type(fit), fit._keys, tables, facts, opening, sections)


class BatchedFit(Fit):
    """A `Fit` that holds its tables alone. What needs the rows fits them again, from the disk."""

    def __init__(self, call: _Call, batches: list[_Batch], store: _Store, by_row: bool) -> None:
        self._call, self._store, self._by_row = call, store, by_row
        first, keys = batches[0], batches[0].keys.columns
        for name in first.tables:
            setattr(self, name, in_key_order([batch.tables[name] for batch in batches], keys))
        self._batches = [replace(batch, tables={}) for batch in batches]
        vars(self).update(
            first.facts,
            _keys=in_key_order([batch.keys for batch in batches], keys),
            _meanings=self.coefficients[_MEANING],
            coefficients=self.coefficients.drop(_MEANING),
        )

    def __getattribute__(self, name: str) -> Any:
        """A public name that is no table is the model's own, and may be one that `Fit` lacks."""
        held = object.__getattribute__(self, "__dict__")
        if name.startswith("_") or name in held or name in ("pool", "plot"):
            return object.__getattribute__(self, name)
        member = getattr(self._batches[0].kind, name)
        if not inspect.isfunction(member) or name == "residuals" or not self._by_row:
            return getattr(self._in_memory, name)
        return update_wrapper(
            lambda *args, **kwargs: self._by_batch(member, args, kwargs), member.__get__(self)
        )

    @property
    def plot(self) -> Any:
        return _Charts(self)

    @cached_property
    def _in_memory(self) -> Fit:
        return self._together(self._batches)

    def _together(self, batches: list[_Batch]) -> Fit:
        rows = pl.concat([self._store.read(batch.place) for batch in batches])
        return self._call.fit(rows.sort(_ROW))

    def _by_batch(self, method: Callable[..., pl.DataFrame], args: Any, kwargs: Any) -> pl.DataFrame:
        asked = inspect.signature(method).bind(self, *args, **kwargs).arguments
        del asked["self"]
        new = as_frame(asked.get("new"))
        is_keyed = not set(new.columns).isdisjoint(self._keys.columns)
        tables, errors, named = [], [], []
        for batch in self._batches:
            if is_keyed:
                asked["new"] = new[np.unique(matching_rows(new, batch.keys)[0])]
                if asked["new"].is_empty():
                    continue
            named.append(batch)
            fit = self._call.fit(self._store.read(batch.place))
            try:
                with warnings.catch_warnings(action="ignore", category=IcWarning):
                    tables.append(method(fit, **asked))
            except InputError as error:
                errors.append(error)
        if errors and not (tables or is_keyed):
            raise errors[0]
        if errors or (is_keyed and len(np.unique(matching_rows(new, self._keys)[0])) < new.height):
            # One fit must say what is wrong: a level that a batch lacks may be no error, and rows have moved.
            return method(self._together(named or self._batches[:1]), *args, **kwargs)
        table = in_key_order(tables, self._keys.columns)
        if "note" in table:
            warn_of_notes(method.__name__, table, self._keys.columns)
        return table

    def _report(self) -> list[Part]:
        keys = self._keys.columns
        starts = [batch.keys.head(STUDIES_SHOWN) for batch in self._batches]
        sections = [section for batch in self._batches for section in batch.sections]
        order = in_key_order([pl.concat(starts).with_row_index(_ROW)], keys)[_ROW]
        shown = chain.from_iterable(sections[place] for place in order[:STUDIES_SHOWN])
        opening = dict.fromkeys(line for batch in self._batches for line in batch.opening)
        return [*opening, *shown, *more_studies(self._keys.height)]


@dataclass(frozen=True)
class _Charts:
    """The pooled forest plot needs the tables alone. The other charts need every row in memory."""

    _fit: BatchedFit

    def __getattr__(self, name: str) -> Any:
        from icpolars.plots.fit_charts import FitPlots

        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(FitPlots(self._fit) if name == "pool" else self._fit._in_memory.plot, name)
