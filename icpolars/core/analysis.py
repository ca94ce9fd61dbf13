"""The declaration of an analysis: all that a door needs to know to offer it."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Concatenate, Generic, Literal, ParamSpec, TypeVar, get_args, get_type_hints

import polars as pl

from icpolars.core.arguments import (
    COLUMN,
    COLUMNS,
    FORMULA,
    SHARED_DEFAULTS,
    SHARED_HELP,
    Kind,
    alternatives,
    check_argument,
    snapshot,
)
from icpolars.core.columns import get_columns
from icpolars.core.errors import CallError, InputError, NoRowsError
from icpolars.core.hints import hint_for
from icpolars.core.notes import warn_of_notes
from icpolars.core.progress import showing_progress

P = ParamSpec("P")
R = TypeVar("R")
Arguments = dict[str, Any]
Schema = Mapping[str, Any]


def refuse_clash(giver: str, theirs: Collection[str], ours: Collection[str]) -> None:
    """Raise an `InputError` if `giver` would put a column of ours beside one of the user's of that name."""
    for name in theirs:
        if name in ours:
            raise InputError(
                f"`{giver}` gives a column {name!r}, and would overwrite yours of that name. "
                f"Rename yours first, as in `.rename({{{name!r}: {name + '_'!r}}})`."
            )


@dataclass(frozen=True, eq=False)
class Declared(Generic[P, R]):
    """A function of a DataFrame whose annotations check its arguments and mark those that are columns.

    `**options: Unpack[...]` stands for the shared arguments, which arrive with their defaults filled in.

    Attributes:
        function: The analysis itself. Its docstring is the user's help.
        positional: The arguments that SQL takes by position.
    """

    function: Callable[Concatenate[pl.DataFrame, P], R]
    positional: tuple[str, ...] = field(default=("left", "right"), kw_only=True)

    @property
    def name(self) -> str:
        return self.function.__name__

    @cached_property
    def signature(self) -> inspect.Signature:
        """The arguments after the frame, with the shared ones written out and annotations evaluated."""
        hints = get_type_hints(self.function, include_extras=True)
        parameters = []
        for parameter in list(inspect.signature(self.function).parameters.values())[1:]:
            if parameter.kind is not parameter.VAR_KEYWORD:
                parameters.append(parameter.replace(annotation=hints[parameter.name]))
                continue
            shared = get_type_hints(get_args(hints[parameter.name])[0], include_extras=True)
            parameters += [
                inspect.Parameter(name, parameter.KEYWORD_ONLY, default=default, annotation=shared[name])
                for name, default in SHARED_DEFAULTS.items()
                if name in shared
            ]
        return inspect.Signature(parameters)

    @cached_property
    def plain_signature(self) -> inspect.Signature:
        """The signature for `help`: names and defaults. The docstring says what each argument may be."""
        parameters = self.signature.parameters.values()
        return inspect.Signature([one.replace(annotation=one.empty) for one in parameters])

    @cached_property
    def column_arguments(self) -> dict[str, Kind]:
        """The arguments that may name columns, each with `COLUMN`, `COLUMNS` or `FORMULA`."""
        return {
            name: member
            for name, parameter in self.signature.parameters.items()
            for member in alternatives(parameter.annotation)
            if member in (COLUMN, COLUMNS, FORMULA)
        }

    @cached_property
    def help(self) -> str:
        """The docstring, with the shared arguments added to the end of its `Args:` section."""
        own = inspect.getdoc(self.function) or ""
        shared = "".join(
            f"\n    {name}: {SHARED_HELP[name]}"
            for name in self.signature.parameters
            if name in SHARED_HELP and f"\n    {name}:" not in own
        )
        return re.sub(r"^Args:(\n {4}.*)*", lambda section: section[0] + shared, own, count=1, flags=re.M)

    @cached_property
    def _defaults(self) -> Arguments:
        return {name: parameter.default for name, parameter in self.signature.parameters.items()}

    def bind(self, *args: Any, **kwargs: Any) -> Arguments:
        """Check a call's arguments, and fill in the defaults."""
        parameters = self.signature.parameters
        for name in kwargs:
            if name not in parameters:
                raise CallError(f"`{self.name}` has no argument `{name}`.{hint_for(name, parameters)}")
        try:
            bound = self.signature.bind(*args, **kwargs)
        except TypeError as error:
            hint = " Give the arguments by name." if "positional" in str(error) else ""
            raise CallError(f"`{self.name}`: {error}.{hint}") from None
        for name, value in bound.arguments.items():
            check_argument(name, value, parameters[name].annotation)
        return self._defaults | {name: snapshot(value) for name, value in bound.arguments.items()}

    def compute(self, frame: pl.DataFrame, arguments: Arguments) -> R:
        """Run the function on bound arguments. Notes are left for the door to warn of."""
        if frame.is_empty():
            raise NoRowsError(f"`{self.name}` needs at least one row, and the frame is empty.")
        call: Callable[..., R] = self.function
        with showing_progress(arguments.get("progress")):
            return call(frame, **arguments)

    def run(self, frame: pl.DataFrame, arguments: Arguments) -> R:
        """What the user gets for bound arguments."""
        return self.compute(frame, arguments)

    def __call__(self, frame: pl.DataFrame, /, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.run(frame, self.bind(*args, **kwargs))

    def _leading(self, frame: pl.DataFrame, arguments: Arguments, keys: Sequence[str]) -> pl.Schema:
        return get_columns(frame.clear(), **{key: arguments[key] for key in keys}).schema

    def _joined(self, theirs: Schema, ours: Schema) -> pl.Schema:
        refuse_clash(self.name, theirs, ours)
        return pl.Schema({**theirs, **ours})


@dataclass(frozen=True, eq=False)
class Analysis(Declared[P, pl.DataFrame]):
    """A function from a frame to a table whose schema is known before it runs.

    The function may add a `note` column that is not declared: it is warned of, then left out.

    Attributes:
        columns: The result's columns after the keys, or a function of an empty frame and the bound
            arguments that gives them.
        keys: The arguments whose columns lead the result.
        rows: How many rows each value of the keys gets. "input": the frame's own rows and columns.
    """

    columns: Schema | Callable[[pl.DataFrame, Arguments], Schema]
    keys: tuple[str, ...]
    rows: Literal["one", "many", "input"]

    def schema(self, frame: pl.DataFrame, arguments: Arguments) -> pl.Schema:
        """The result's schema for a frame like this one, whose rows are not read."""
        theirs = frame.schema if self.rows == "input" else self._leading(frame, arguments, self.keys)
        ours = self.columns(frame.clear(), arguments) if callable(self.columns) else self.columns
        if self.rows != "input":
            refuse_clash(self.name, theirs, ["note"])
        return self._joined(theirs, ours)

    def has_notes(self, table: pl.DataFrame, frame: pl.DataFrame, arguments: Arguments) -> bool:
        """Whether a computed table has a `note` of ours, and not one that it carries for the user."""
        if self.rows == "input" or "note" not in table.columns:
            return False
        return "keep" not in arguments or "note" not in self._leading(frame, arguments, ["keep"])

    def finish(
        self, table: pl.DataFrame, frame: pl.DataFrame, arguments: Arguments, names: list[str] | None = None
    ) -> pl.DataFrame:
        """Warn of the notes in a computed table, and leave only the declared columns, which are `names`."""
        if self.has_notes(table, frame, arguments) and table["note"].null_count() < table.height:
            warn_of_notes(self.name, table, self._leading(frame, arguments, self.keys).names())
        names = names or self.schema(frame, arguments).names()
        return table if table.columns == names else table[names]

    def run(self, frame: pl.DataFrame, arguments: Arguments) -> pl.DataFrame:
        names = self.schema(frame, arguments).names()
        return self.finish(self.compute(frame, arguments), frame, arguments, names)


@dataclass(frozen=True, eq=False)
class Model(Declared[P, R]):
    """A function from a frame to an object, such as a `Fit`, that holds several tables.

    Attributes:
        tables: The attributes that SQL and Spark offer, each with its columns after the `over` keys.
            The first is the main one. "summary" has one row for each analysis, and the `note`.
        optional: Further tables, and further columns of those, that only some arguments give. An engine
            needs one schema for all calls, so there such columns are null where the fit lacks them.
    """

    tables: Mapping[str, Schema]
    optional: Mapping[str, Schema] = field(default_factory=dict)

    def schema(self, table: str, frame: pl.DataFrame, arguments: Arguments) -> pl.Schema:
        """One table's schema for a frame like this one, whose rows are not read."""
        columns = {**self.tables.get(table, {}), **self.optional.get(table, {})}
        return self._joined(self._leading(frame, arguments, ["over"]), columns)

    def checked_keys(self, frame: pl.DataFrame, arguments: Arguments) -> list[str]:
        """The names of the `over` keys, none of which may clash with a column of a table."""
        keys = self._leading(frame, arguments, ["over"])
        for columns in self.tables.values():
            self._joined(keys, columns)
        return keys.names()

    def run(self, frame: pl.DataFrame, arguments: Arguments) -> R:
        keys = self.checked_keys(frame, arguments)
        fit: Any = self.compute(frame, arguments)
        warn_of_notes(self.name, fit.summary, keys)
        return fit


def analysis(
    columns: Schema | Callable[[pl.DataFrame, Arguments], Schema],
    *,
    keys: tuple[str, ...] = ("over",),
    rows: Literal["one", "many", "input"] = "many",
    positional: tuple[str, ...] = ("left", "right"),
) -> Callable[[Callable[Concatenate[pl.DataFrame, P], pl.DataFrame]], Analysis[P]]:
    """Declare an `Analysis`."""
    return lambda function: Analysis(function, columns, keys, rows, positional=positional)


def model(
    tables: Mapping[str, Schema],
    optional: Mapping[str, Schema] | None = None,
    *,
    positional: tuple[str, ...] = ("left", "right", "formula"),
) -> Callable[[Callable[Concatenate[pl.DataFrame, P], R]], Model[P, R]]:
    """Declare a `Model`."""
    return lambda function: Model(function, tables, optional or {}, positional=positional)
