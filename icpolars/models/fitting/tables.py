"""The tables of a `Fit`. Here each starts with `study`, a number that the `Fit` turns into the keys.

A table of terms has `study`, `slot` and `term`: the slot is the term's column in arrays that have a row
for each study.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from icpolars.core.analysis import Schema
from icpolars.curves.confidence import critical_value
from icpolars.kernels.types import Bools, Floats
from icpolars.models.fitting.clusters import SmallSample

LIMITS = {"conf_low": pl.Float64, "conf_high": pl.Float64}
COEFFICIENTS = {
    "term": pl.String,
    **dict.fromkeys(("estimate", "std_error", "z", "p_value"), pl.Float64),
    **LIMITS,
}
SUMMARY = {
    "n": pl.Int64,
    **dict.fromkeys(("loglik", "aic", "bic", "lr_statistic"), pl.Float64),
    "lr_df": pl.Int64,
    "lr_p_value": pl.Float64,
    "iterations": pl.Int64,
    "converged": pl.Boolean,
    "note": pl.String,
    "events": pl.Int64,
    "parameters": pl.Int64,
}
COVARIANCE = {"term_1": pl.String, "term_2": pl.String, "covariance": pl.Float64}
RATIOS = {
    **dict.fromkeys(("term", "effect", "stratum"), pl.String),
    "ratio": pl.Float64,
    **LIMITS,
}
# The tables of every `Fit`, but for `baseline`.
FIT_TABLES: dict[str, Schema] = {
    "coefficients": COEFFICIENTS,
    "summary": SUMMARY,
    "ratios": RATIOS,
    "covariance": COVARIANCE,
}
DIFFERENCE = "difference"  # The effect of a model whose coefficients are no logarithms of ratios.
_MOST_TERMS_NAMED = 8


def chi_square_tail(statistic: Floats, df: Any) -> Floats:
    """The p-value, or NaN where there are no degrees of freedom."""
    from scipy.special import chdtrc

    return np.where(df > 0, chdtrc(np.maximum(df, 1), statistic), np.nan)


def with_nulls(columns: dict[str, Any]) -> pl.DataFrame:
    """A table in which NaN has become null."""
    return pl.DataFrame(columns, nan_to_null=True)


def at_terms(terms: pl.DataFrame, values: Any) -> Any:
    """From an array with a row for each study to a value for each term."""
    return values[terms["study"].to_numpy(), terms["slot"].to_numpy()]


def coefficient_table(
    terms: pl.DataFrame,
    estimate: Floats,
    std_error: Floats,
    confidence: float,
    small: SmallSample | None = None,
) -> pl.DataFrame:
    """Wald tests and limits. The arrays have a row for each study, and NaN for no answer."""
    with np.errstate(all="ignore"):
        z = estimate / std_error
        if small is None:
            p_value, margin = chi_square_tail(z * z, np.ones(z.shape)), critical_value(confidence) * std_error
        else:
            df = small.df[:, : z.shape[1]]
            p_value, margin = small.tail(z * z, 1, df), small.critical(confidence, df) * std_error
        columns = {
            "estimate": estimate,
            "std_error": std_error,
            "z": z,
            "p_value": p_value,
            "conf_low": estimate - margin,
            "conf_high": estimate + margin,
        }
    return terms["study", "term"].hstack(
        with_nulls({name: at_terms(terms, one) for name, one in columns.items()})
    )


def diagonal(matrices: Floats) -> Floats:
    """A row for each study, from a matrix for each."""
    return np.einsum("gii->gi", matrices)


def covariance_table(terms: pl.DataFrame, covariance: Floats) -> pl.DataFrame:
    """A row for each ordered pair of a study's terms, from a matrix for each study."""
    own = terms["study", "slot", "term"]
    pairs = own.join(own, on="study", suffix="_2", maintain_order="left_right")
    values = covariance[tuple(pairs[name].to_numpy() for name in ("study", "slot", "slot_2"))]
    return pairs.select(
        "study", term_1="term", term_2="term_2", covariance=pl.Series(values, nan_to_null=True)
    )


def ratio_table(coefficients: pl.DataFrame, effect: str) -> pl.DataFrame:
    """The coefficients exponentiated. They may have a `stratum`."""
    return coefficients.select(
        "study",
        "term",
        pl.lit(effect).alias("effect"),
        "stratum" if "stratum" in coefficients.columns else pl.lit(None, pl.String).alias("stratum"),
        pl.col("estimate").exp().alias("ratio"),
        pl.col("conf_low", "conf_high").exp(),
    )


def note_terms(terms: pl.DataFrame, marked: Bools, sentence: str) -> pl.Series:
    """For each study, `sentence` with its marked terms in place of "{}", or null if it has none."""
    notes = pl.Series("note", [None], pl.String).new_from_index(0, len(marked))
    chosen = at_terms(terms, marked)
    if not chosen.any():
        return notes
    names = pl.format("'{}'", "term").head(_MOST_TERMS_NAMED).str.join(", ")
    more = pl.when(pl.len() > _MOST_TERMS_NAMED).then(pl.lit(" and more")).otherwise(pl.lit(""))
    named = terms.filter(pl.Series(chosen)).group_by("study").agg(names=names, more=more).sort("study")
    text = named.select(pl.format(sentence, pl.col("names") + pl.col("more"))).to_series()
    return notes.scatter(named["study"], text)


def join_notes(*notes: pl.Series) -> pl.Series:
    """All that is to be said of each study, or null."""
    given = [note for note in notes if note.null_count() < len(note)]
    if len(given) < 2:
        return (given or notes)[0].alias("note")
    joined = pl.select(pl.concat_str(map(pl.lit, given), separator=" ", ignore_nulls=True)).to_series()
    return joined.replace("", None).alias("note")
