"""Formulaic's model matrix, with each size checked before it is made."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from icpolars.core.errors import InputError
from icpolars.models.design.size import bounded_transforms, check_cells, check_levels, check_matrix


def learn_spec(parsed: Any, variables: pl.DataFrame, levels: Mapping[str, pl.Series]) -> Any:
    """Formulaic's record of how a parsed formula codes these rows."""
    import formulaic
    from formulaic.parser.types import Term

    @cache
    def width(factor: Any, crossed: bool) -> tuple[int, bool]:
        if factor.eval_method.value != "python":
            is_text = factor.expr in levels and variables[factor.expr].dtype == pl.Enum
            return (len(levels[factor.expr]), True) if is_text else (1, False)
        if not crossed:  # By itself, a transform checks its own size.
            return 1, False
        alone = evaluate(formulaic.SimpleFormula([Term([factor])]), variables)
        return alone.shape[1], factor.expr.startswith(("C(", "hashed("))

    terms = [term.factors for term in list(parsed)[1:]]
    check_matrix(([width(factor, len(term) > 1) for factor in term] for term in terms), variables.height)
    return evaluate(parsed, variables).model_spec


def _category(values: Any, *args: Any, **kwargs: Any) -> Any:
    """Formulaic's `C`, which keeps an Enum's order only if it is handed a pandas column."""
    from formulaic.transforms import C

    values = values.to_pandas() if hasattr(values, "to_pandas") else values
    levels = len(values.unique() if hasattr(values, "unique") else set(values))
    check_levels("C()", levels)
    check_cells(len(values), levels - 1)
    return C(values, *args, **kwargs)


def evaluate(source: Any, variables: pl.DataFrame) -> Any:
    """Formulaic's model matrix, from a parsed formula or from its record of an earlier one."""
    from formulaic.errors import DataMismatchWarning

    context = {"C": _category, "abs": np.abs, **bounded_transforms()}
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            return source.get_model_matrix(variables, context=context, output="numpy", na_action="ignore")
    except Exception as error:  # A formula runs the user's own code, which can raise anything.
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        raise InputError(f"`formula` failed on the data. {error}") from error
