"""Read the covariates and strata of new rows as the fitted ones were read, or refuse to."""

from __future__ import annotations

from dataclasses import replace

import polars as pl

from icpolars.core.arguments import Column
from icpolars.core.columns import as_list, find_name, get_columns, unnamed
from icpolars.core.errors import InputError
from icpolars.core.groups import cast_intact
from icpolars.core.invalid import show
from icpolars.models.design.model_data import ModelData


def read_new_rows(data: ModelData, new: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The formula's variables, and the columns of `strata`."""
    covariates = data.design.covariates
    if not new.width and (covariates.columns or data.strata_columns is not None):
        raise InputError("`predict` needs `new`, with the covariates and strata of the subjects.")
    _refuse_computed_keys(data, new)
    return read_terms(data, new)


def read_terms(data: ModelData, new: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The same, for rows whose studies are known."""
    refuse_dependent_terms(data)
    covariates = data.design.covariates
    columns = {name: _carry(each, data.frame, new, "formula")[0] for name, each in covariates.columns.items()}
    strata = [one for each in as_list(data.strata_columns) for one in _carry(each, data.frame, new, "strata")]
    return replace(covariates, columns=columns).read(new), get_columns(new, strata=strata)


def inputs_of(data: ModelData) -> list[str]:
    """The columns of the fitted frame that the formula and the strata read."""
    names = []
    for column in (*data.design.covariates.columns.values(), *as_list(data.strata_columns)):
        names += (
            [find_name(column, data.frame.columns, "formula")]
            if isinstance(column, str)
            else _inputs(column, data.frame)
        )
    return list(dict.fromkeys(names))


def refuse_dependent_terms(data: ModelData) -> None:
    """Refuse a formula string that has a term such as `I(x - x.mean())`."""
    for term in data.design.covariates.dependent:
        raise _refusal(term)


def _refuse_computed_keys(data: ModelData, new: pl.DataFrame) -> None:
    """After `over=pl.col("year") - 1`, a `year` in `new` could be the key or what it was computed from."""
    for key in data.studies.keys:
        if key.name in new.columns and key.name in data.frame.columns:
            given, intact = cast_intact(unnamed(data.frame[key.name])[data.source], key.dtype)
            if not (intact.all() and given.equals(unnamed(key)[data.studies.of_row])):
                raise InputError(
                    f"In `new`, {key.name!r} could be the fitted column or the key that `over` computed. "
                    "Give that key another name in the fit, with `.alias()`."
                )


def _refusal(term: str) -> InputError:
    return InputError(
        f"The term {term!r} depends on the other rows, or cannot be shown not to, so new rows cannot be "
        "coded as the fitted ones were. Make it a column before the fit, or write the number in place of the "
        "mean, median or other aggregate. In a formula, `center(x)` and `scale(x)` remember theirs."
    )


def _carry(column: Column, fitted: pl.DataFrame, new: pl.DataFrame, argument: str) -> list[Column]:
    """A name as it is. An expression becomes its values, from the columns and dtypes of the fit."""
    if isinstance(column, str):
        return [_name_in(new, column, argument)]
    meta, schema = column.meta, fitted.schema
    one_each = meta.is_length_preserving(schema=schema) or meta.is_scalar(schema=schema)
    term = get_columns(fitted.clear(), **{argument: column}).columns[0]
    if not (one_each and meta.is_row_separable(schema=schema)):
        raise _refusal(term)
    names = _inputs(column, fitted)
    inputs = pl.DataFrame(
        {name: as_fitted(new[_name_in(new, name, argument)], schema[name]) for name in names}
    )
    if _inputs(column, inputs) != names:
        raise InputError(
            f"The term {term!r} would pick other columns from `new`. Name its columns in the fit."
        )
    return [pl.lit(values) for values in get_columns(inputs if names else new, **{argument: column})]


def _name_in(new: pl.DataFrame, name: str, argument: str) -> str:
    remedy = "Add it: `new` needs every covariate and stratum."
    return find_name(name, new.columns, argument, opening="In `new`, ", remedy=remedy)


def _inputs(expression: pl.Expr, frame: pl.DataFrame) -> list[str]:
    """The columns that an expression reads. Only a plan names those that a pattern or a selector picks."""
    try:
        plan = frame.clear().lazy().select(expression).explain(optimized=False)
    except pl.exceptions.PolarsError:
        return []
    named = expression.meta.root_names()
    return [name for name in frame.columns if name in named or f'col("{name}")' in plan]


def as_fitted(column: pl.Series, dtype: pl.DataType, where: str = "In `new`") -> pl.Series:
    """A new column on the terms of the fitted one: an Enum's order, a date's unit, an integer's range."""
    plain = unnamed(column)
    if column.dtype.is_numeric() and dtype.is_numeric():
        return pl.concat([plain.to_frame(), pl.DataFrame(schema={"": dtype})], how="vertical_relaxed")[""]
    cast, intact = cast_intact(plain, dtype)
    if column.dtype.is_numeric() != dtype.is_numeric():
        intact = plain.is_null()
    for row in intact.not_().arg_true().head(1):
        raise InputError(
            f"{where}, row {row}: {column.name!r} was {dtype} in the fit, which {show(column[row])} is not."
        )
    return cast
