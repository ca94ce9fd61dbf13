"""An offer as a SQL aggregate: its parameters, its type, and the macro that gathers its rows.

DuckDB has no Python aggregates. So a macro gathers each group's rows into a list of structs, and
hands the lists, up to 2,048 groups at a time, to an Arrow function. Only our own names and defaults
go into the macro's text; whatever a user passes reaches Python as data.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from inspect import Parameter
from typing import Any

import polars as pl

from icpolars.core.analysis import Analysis
from icpolars.core.arguments import COLUMN, FORMULA
from icpolars.core.unstated import Unstated
from icpolars.doors.offers import Offer
from icpolars.doors.sql.collation import COLLATIONS, asking_for
from icpolars.doors.sql.quoting import literal, quoted

PLACE = "place"  # In a result with a row for each input row: which one, from 1.
_OWN = ("left", "right", "keep")  # What such a result shows of the input row.
_LABELS = ("by", "strata", "cluster", "subject")  # Any text is valid in these, so a quoted name would pass.
_QUOTED = r"^(list_value\(|struct_pack\()?'[^']*'(, '[^']*')*\)?$"  # How DuckDB prints text constants.
_SQL_TYPES = {
    pl.Boolean: "BOOLEAN",
    pl.Float64: "DOUBLE",
    pl.Int32: "INTEGER",
    pl.Int64: "BIGINT",
    pl.String: "VARCHAR",
}


def sql_type(dtype: Any) -> str:
    if isinstance(dtype, pl.List):
        return f"{sql_type(dtype.inner)}[]"
    if isinstance(dtype, pl.Struct):
        return "STRUCT(" + ", ".join(f"{quoted(f.name)} {sql_type(f.dtype)}" for f in dtype.fields) + ")"
    return _SQL_TYPES[dtype.base_type()]


@dataclass(frozen=True)
class SqlFunction:
    offer: Offer

    @property
    def name(self) -> str:
        return f"ic_{self.offer.name}"

    @cached_property
    def grouped(self) -> set[str]:
        """The arguments whose work `GROUP BY` does."""
        declared = self.offer.declared
        return {*self.offer.keys, "keep"} & set(declared.signature.parameters) - set(declared.positional)

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's default, the positional ones first."""
        declared = self.offer.declared
        defaults: dict[str, Any] = {}
        for name in dict.fromkeys([*declared.positional, *declared.signature.parameters]):
            default = declared.signature.parameters[name].default
            kind = declared.column_arguments.get(name)
            optional = default is None or (kind is FORMULA and default is not Parameter.empty)
            if name in declared.positional and not optional:
                defaults[name] = Parameter.empty
            elif name not in self.grouped:
                absent = kind or default is Parameter.empty or isinstance(default, Unstated)
                defaults[name] = None if absent else default
        return defaults

    @property
    def columns(self) -> list[str]:
        """The parameters with a value for each row. The others are options."""
        return [name for name in self.parameters if name in self.offer.declared.column_arguments]

    @property
    def labels(self) -> list[str]:
        """The columns whose text may name groups, and so is subject to a collation."""
        kinds = self.offer.declared.column_arguments
        return [name for name in self.columns if name in (*_LABELS, "cause") or kinds[name] is not COLUMN]

    @cached_property
    def fields(self) -> dict[str, Any]:
        """The result's columns. SQL fixes a type before the call, so those of every option are there."""
        declared = self.offer.declared
        given = {name: name for name in self.columns if declared.column_arguments[name] is COLUMN}
        arguments = {name: parameter.default for name, parameter in declared.signature.parameters.items()}
        arguments |= given | dict.fromkeys(self.offer.keys)
        probe = pl.Schema(dict.fromkeys(given, pl.Float64)).to_frame()
        fields = dict(self.offer.schema(probe, arguments))
        if self.offer.rows == "input":
            assert isinstance(declared, Analysis)  # Its own columns may rewrite the input's, as in `impute`.
            own = declared.columns(probe, arguments) if callable(declared.columns) else declared.columns
            return {PLACE: pl.Int64(), **{name: fields[name] for name in own}}
        return fields

    @property
    def _own(self) -> list[str]:
        """What leads a result that has a row for each input row."""
        return [name for name in _OWN if name in (*self.columns, *self.fields, "keep")]

    @property
    def result_names(self) -> list[str]:
        own = self._own if self.offer.rows == "input" else []
        return [*own, *(name for name in self.fields if name not in (PLACE, *own))]

    @property
    def dtype(self) -> pl.Struct:
        """What the Arrow function gives for each group: a result, or the message of an error."""
        row = pl.Struct(self.fields)
        return pl.Struct({"value": row if self.offer.rows == "one" else pl.List(row), "error": pl.String})

    def signature(self, decoys: Sequence[str] = ()) -> str:
        """The parameters as SQL declares them, with any `decoys` first among the options."""
        defaults = self.parameters
        required = [quoted(name) for name, default in defaults.items() if default is Parameter.empty]
        extra = {"keep": None} if self.offer.rows == "input" else {}
        positional = {name: defaults[name] for name in self.offer.declared.positional}
        optional = {**positional, **dict.fromkeys(decoys), **defaults, **extra, "filter": True}
        options = (
            f"{quoted(name)} := {literal(default)}"
            for name, default in optional.items()
            if default is not Parameter.empty
        )
        return ", ".join([*required, *options])

    @property
    def _decoys(self) -> list[str]:
        """Parameters that only refuse. The first catches a spare argument, which would pass for an option."""
        return sorted(self.grouped - {"keep"})

    def _admitted(self) -> str:
        """The condition on a row, which also raises for two slips that would give a wrong answer."""
        given = " OR ".join(f"typeof({quoted(name)}) <> typeof(NULL)" for name in self._decoys)
        grouped = " and ".join(f"`{name}`" for name in self._decoys)
        slips = {
            given: f"After {', '.join(self.offer.declared.positional)}, give each option by its name, as in "
            f"on_invalid := 'drop'. GROUP BY does the work of {grouped}."
        }
        for name in (name for name in _LABELS if name in self.columns):
            slips[f"regexp_matches(alias({quoted(name)}), {literal(_QUOTED)})"] = (
                f"`{name}` is text in quotes, which is the same in every row. Name a column without them."
            )
        cases = (f"WHEN {slip} THEN error({literal(f'{self.name}: {why}')})" for slip, why in slips.items())
        return f'CASE {" ".join(cases)} ELSE "filter" END'

    def macro(self) -> str:
        """The statement that makes the macro. It holds one aggregate, so it also works with `OVER`."""
        options = [name for name in self.parameters if name not in self.columns]
        passed = [*self.columns, "keep"] if self.offer.rows == "input" else self.columns
        checked = "CASE WHEN _got['error'] IS NULL THEN _got['value'] ELSE error(_got['error']) END"
        result = _let("_got", f"_{self.name}(_rows, {_packed(options, {})})", checked)
        if self.offer.rows == "input":
            own = {name: f"_rows[_row[{literal(PLACE)}]][{literal(name)}]" for name in self._own}
            ours = {name: f"_row[{literal(name)}]" for name in self.fields if name != PLACE}
            row = ", ".join(f"{literal(name)}: {value}" for name, value in {**own, **ours}.items())
            result = f"list_transform({result}, lambda _row: {{{row}}})"
        collations = {COLLATIONS: asking_for(self.labels)} if self.labels else {}
        rows = f"list({_packed(passed, collations)}) FILTER (WHERE {self._admitted()})"
        body = _let("_rows", rows, result) if self.offer.rows == "input" else result.replace("_rows", rows, 1)
        return f"CREATE OR REPLACE TEMP MACRO {self.name}({self.signature(self._decoys)}) AS {body}"


def _packed(names: list[str], others: dict[str, str]) -> str:
    fields = {name: quoted(name) for name in names} | others
    return "{" + ", ".join(f"{literal(name)}: {value}" for name, value in fields.items()) + "}"


def _let(name: str, value: str, body: str) -> str:
    """Evaluate `value` once, and `body` with it under `name`."""
    return f"list_transform([{value}], lambda {name}: {body})[1]"
