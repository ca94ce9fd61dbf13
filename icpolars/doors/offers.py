"""The tables that an engine can offer: one for each analysis, and several for each model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import polars as pl

from icpolars.core.analysis import Analysis, Arguments, Model
from icpolars.core.errors import InputError
from icpolars.doors.fit_methods import FIT_METHODS
from icpolars.doors.polars.namespace import analyses


@dataclass(frozen=True)
class Offer:
    """An analysis's table, or the one that a model holds under `attribute`."""

    name: str
    declared: Analysis[...] | Model[..., Any]
    attribute: str | None = None

    @property
    def rows(self) -> str:
        if isinstance(self.declared, Analysis):
            return self.declared.rows
        return "one" if self.attribute == "summary" else "many"

    @property
    def keys(self) -> tuple[str, ...]:
        return self.declared.keys if isinstance(self.declared, Analysis) else ("over",)

    @property
    def help(self) -> str:
        line = self.declared.help.partition("\n")[0]
        return line if self.attribute is None else f"{line} Gives the {self.attribute}."

    def schema(self, frame: pl.DataFrame, arguments: Arguments) -> pl.Schema:
        if isinstance(self.declared, Analysis):
            return self.declared.schema(frame, arguments)
        return self.declared.schema(str(self.attribute), frame, arguments)

    def compute(self, frame: pl.DataFrame, arguments: Arguments) -> tuple[pl.DataFrame, list[str]]:
        """The table, and the distinct notes that came with it."""
        schema = self.schema(frame, arguments)
        names = schema.names()
        if isinstance(self.declared, Analysis):
            table = noted = self.declared.compute(frame, arguments)
            if not self.declared.has_notes(table, frame, arguments):
                return table[names], []
        else:
            fit = self.declared.compute(frame, arguments)
            if not hasattr(fit, str(self.attribute)):
                raise InputError(f"With these arguments, `{self.declared.name}` has no {self.attribute}.")
            table, noted = getattr(fit, str(self.attribute)), fit.summary
            table = table.with_columns(
                pl.lit(None, schema[name]).alias(name) for name in names if name not in table
            )
        return table[names], noted["note"].drop_nulls().unique(maintain_order=True).to_list()


@cache
def offers() -> dict[str, Offer]:
    """By name: a model's main table has the model's, and the others add their own, as in `cox_summary`.

    So do the methods of its fit, as in `cox_marginal`.
    """
    found = []
    for name, declared in analyses().items():
        if isinstance(declared, Analysis):
            found.append(Offer(name, declared))
        else:
            main, *others = {**declared.tables, **declared.optional}
            found += [Offer(name, declared, main), *(Offer(f"{name}_{o}", declared, o) for o in others)]
            asked = [method.after(declared) for method in FIT_METHODS if name in method.models]
            found += [Offer(each.name, each) for each in asked]
    return {offer.name: offer for offer in found}
