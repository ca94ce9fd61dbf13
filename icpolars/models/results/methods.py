"""The methods of a `Fit` that SQL and Spark offer, each as an analysis that fits a model and asks it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, get_type_hints

import polars as pl

from icpolars.core.analysis import Analysis, Arguments, Model, Schema
from icpolars.core.arguments import Column
from icpolars.core.columns import as_list, get_columns
from icpolars.core.notes import unwarned

_STUDY = "study"


@dataclass(frozen=True)
class FitMethod:
    """With "cox" among its `models`, a method `marginal` is `ic_cox_marginal` in SQL.

    The call takes the model's arguments and the method's. Where both have a name it is the method's, but for
    `confidence`, which a method takes from its fit. `new` is left out: an engine has no second table to give.

    Attributes:
        method: The method, whose annotations check its arguments. Its table has a `note`.
        columns: Its columns after the `over` keys.
        models: The names of the models that offer it.
        rows: How many rows each study gets.
        across: Whether it combines studies. The call then has a column `study` that tells them apart, and
            the method is given `by`: the names of the call's own `over` keys, within which to combine.
        shared: Arguments that the model gets as well, each with the model's argument that calls for it.
    """

    method: Callable[..., pl.DataFrame]
    columns: Schema
    models: tuple[str, ...]
    rows: Literal["one", "many"] = "many"
    across: bool = False
    shared: Mapping[str, str] = field(default_factory=dict)

    def after(self, model: Model[..., Any]) -> FitThenAsk:
        return FitThenAsk(
            model.function, self.columns, ("over",), self.rows, model, self, positional=model.positional
        )


@dataclass(frozen=True, eq=False)
class FitThenAsk(Analysis[...]):
    """One method of one model's fit."""

    model: Model[..., Any]
    asked: FitMethod

    @property
    def name(self) -> str:
        return f"{self.model.name}_{self.asked.method.__name__}"

    @cached_property
    def help(self) -> str:
        line = (inspect.getdoc(self.asked.method) or "").partition("\n")[0]
        return f"{line} It fits `{self.model.name}` first."

    @cached_property
    def own(self) -> dict[str, inspect.Parameter]:
        """The method's arguments."""
        method = self.asked.method
        hints = get_type_hints(method, include_extras=True)
        left_out = ("self", "new", "confidence", *(["by"] if self.asked.across else []))
        return {
            name: parameter.replace(kind=parameter.KEYWORD_ONLY, annotation=hints[name])
            for name, parameter in inspect.signature(method).parameters.items()
            if name not in left_out
        }

    @cached_property
    def signature(self) -> inspect.Signature:
        parameters = {**self.model.signature.parameters, **self.own}
        if self.asked.across:
            parameters[_STUDY] = inspect.Parameter(_STUDY, inspect.Parameter.KEYWORD_ONLY, annotation=Column)
        return inspect.Signature(list(parameters.values()))

    def compute(self, frame: pl.DataFrame, arguments: Arguments) -> pl.DataFrame:
        asked = {name: arguments[name] for name in self.own}
        both = [name for name, given in self.asked.shared.items() if arguments.get(given) is not None]
        fitted = {
            name: parameter.default if name in asked and name not in both else arguments[name]
            for name, parameter in self.model.signature.parameters.items()
        }
        if self.asked.across:
            fitted["over"] = [*as_list(arguments["over"]), arguments[_STUDY]]
            asked["by"] = get_columns(frame.clear(), over=arguments["over"]).columns
        fit = self.model.compute(frame, fitted)
        with unwarned():
            table: pl.DataFrame = getattr(fit, self.asked.method.__name__)(**asked)
        return table if self.asked.across else fit._with_summary_notes(table)
