"""The studies' coefficients combined by their inverse variances: a two-stage meta-analysis."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from icpolars.core.analysis import refuse_clash
from icpolars.core.arguments import Columns, check_argument
from icpolars.core.columns import as_list
from icpolars.core.errors import InputError
from icpolars.core.groups import Groups, matching_rows
from icpolars.core.invalid import show
from icpolars.core.notes import notes_where
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.design.formula import Coding
from icpolars.models.design.matrix import Design
from icpolars.models.fitting.tables import join_notes, with_nulls
from icpolars.models.results.printing import reference_levels

Method = Literal["reml", "fixed"]
Test = Literal["auto", "z", "t"]

POOLED = {
    "term": pl.String,
    **dict.fromkeys(("estimate", "std_error", "conf_low", "conf_high", "p_value", "tau2", "i2"), pl.Float64),
    "studies": pl.Int64,
    "note": pl.String,
}
_GRID = np.append(0.0, np.logspace(-10, 0, 81))
_HALVINGS = 50
UNPOOLED = "\0unpooled"  # The meaning of a coefficient that belongs to its own study, and is left out.
USABLE = pl.col("estimate").is_finite() & pl.col("std_error").is_finite() & (pl.col("std_error") > 0)


def meanings(design: Design, coefficients: pl.DataFrame) -> pl.Series:
    """For each of the studies' coefficients, all that its meaning rests on beyond its name."""
    rows = [
        (number, term, meaning)
        for number, coding in enumerate(design.codings)
        if isinstance(coding, Coding)
        for term, meaning in _meanings_in(coding).items()
    ]
    known = pl.DataFrame(rows, {"coding": pl.Int32, "term": pl.String, "meaning": pl.String}, orient="row")
    overall = known.filter(pl.col("term").is_null()).select("coding", overall="meaning")
    coding = design.coding_of_study[coefficients["study"].to_numpy()]
    asked = pl.DataFrame({"coding": coding, "term": coefficients["term"]})
    found = asked.join(known, on=["coding", "term"], how="left", maintain_order="left")
    found = found.join(overall, on="coding", how="left", maintain_order="left")
    return found["meaning"].fill_null(found["overall"])


def _meanings_in(coding: Coding) -> dict[str | None, str]:
    """By term. Under None is the meaning of any other coefficient, such as an intercept.

    In `arm * site` the coefficient of an arm is its effect at the reference site. So a term rests on every
    factor that it shares an interaction with.
    """
    references = reference_levels(coding)
    learnt = {} if coding.spec is None else coding.spec.transform_state
    factors = {label: _factors(label, coding) for label in coding.labels}

    def words(own: set[str]) -> str:
        levels = [f"{name}={show(level)}" for name, level in references.items() if _mentions(own, name)]
        states = [f"\0{state}" for code, state in learnt.items() if state and any(code in one for one in own)]
        return ", ".join(levels) + "".join(states)

    by_label = {
        label: words(own.union(*(other for other in factors.values() if own & other)))
        for label, own in factors.items()
    }
    by_term: dict[str | None, str] = {
        name: by_label[label] for name, label in zip(coding.names, coding.labels, strict=True)
    }
    return {**by_term, None: words(set().union(*factors.values()))}


def _factors(label: str, coding: Coding) -> set[str]:
    if coding.spec is None:
        return {label}
    return {factor.expr for term in coding.spec.terms if str(term) == label for factor in term.factors}


def _mentions(factors: set[str], variable: str) -> bool:
    wrapped = re.compile(rf"C\(`?{re.escape(variable)}`?[,)]")
    return variable in factors or any(map(wrapped.match, factors))


@dataclass(frozen=True)
class _Estimates:
    """The usable estimates of all terms. Each array has one value for each."""

    term: Longs
    value: Floats
    variance: Floats
    terms: int

    def total(self, values: Floats) -> Floats:
        return np.bincount(self.term, values, self.terms).astype(np.float64)

    def at(self, tau2: Floats) -> tuple[Floats, Floats, Floats]:
        """Each estimate's weight, each term's weighted mean, and each estimate's squared distance from it."""
        weight = 1 / (self.variance + tau2[self.term])
        mean = self.total(weight * self.value) / self.total(weight)
        return weight, mean, (self.value - mean[self.term]) ** 2

    def restricted_loglik(self, tau2: Floats) -> Floats:
        weight, _, square = self.at(tau2)
        return (self.total(np.log(weight) - weight * square) - np.log(self.total(weight))) / 2

    def restricted_score(self, tau2: Floats) -> Floats:
        weight, _, square = self.at(tau2)
        return (self.total(weight**2 * square - weight) + self.total(weight**2) / self.total(weight)) / 2

    def between_studies(self) -> Floats:
        """The REML variance. Its likelihood can have several peaks, so a grid finds the highest first."""
        most = 4 * self.total(self.at(np.zeros(self.terms))[2] + self.variance)
        best = np.argmax([self.restricted_loglik(share * most) for share in _GRID], axis=0)
        low, high = (_GRID[np.clip(best + step, 0, len(_GRID) - 1)] * most for step in (-1, 1))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            rising = self.restricted_score(middle) > 0
            low, high = np.where(rising, middle, low), np.where(rising, high, middle)
        return low


def term_columns(coefficients: pl.DataFrame) -> list[str]:
    """`term`, after those that lead it, such as `cause`."""
    return coefficients.columns[: coefficients.columns.index("term") + 1]


def pool_studies(
    coefficients: pl.DataFrame,
    meaning: pl.Series,
    keys: pl.DataFrame,
    method: Method,
    by: str | Sequence[str] | None,
    test: Test,
    confidence: float,
) -> pl.DataFrame:
    """`Fit.pool`'s table. `coefficients` starts with the `keys`, and `meaning` is from `meanings`."""
    for name, value, hint in (("method", method, Method), ("test", test, Test), ("by", by, Columns | None)):
        check_argument(name, value, hint)
    if method == "fixed" and test == "t":
        raise InputError("test='t' allows for an estimated variance between studies, and 'fixed' has none.")
    outer = list(dict.fromkeys(map(str, as_list(by))))
    if not set(outer) < set(keys.columns):
        raise InputError(
            f"`by` must name some of the `over` keys {keys.columns}, and leave one to pool over."
            if keys.width
            else "`pool` combines several studies. Name them with `over=` in the fit."
        )
    refuse_clash("pool", outer, POOLED)
    pooled = meaning.ne_missing(UNPOOLED)
    coefficients, meaning = coefficients.filter(pooled), meaning.filter(pooled)
    own = pl.DataFrame([*map(coefficients.get_column, outer), *coefficients[:, keys.width :]])
    groups = Groups.of(pl.DataFrame([*map(keys.get_column, outer)]), keys.height)
    row, group = matching_rows(own, groups.keys)
    order = own[row], meaning[row], np.bincount(groups.of_row)[group]
    return _pooled(*order, method, test, confidence)


@np.errstate(all="ignore")
def _pooled(
    coefficients: pl.DataFrame,
    meaning: pl.Series,
    studies: Longs,
    method: Method,
    test: Test,
    confidence: float,
) -> pl.DataFrame:
    """A row for each term of `coefficients`, whose only keys are those to pool within.

    For each of its rows, `studies` counts all that might be pooled with it.
    """
    from scipy.special import stdtr, stdtrit

    labels = coefficients[:, : len(term_columns(coefficients))]
    group = Groups.of(labels, labels.height).of_row
    first = np.sort(np.unique(group, return_index=True)[1])
    terms, studies = labels[first], studies[first]
    rows = coefficients["estimate", "std_error"].with_columns(
        meaning=meaning, number=np.argsort(group[first])[group]
    )
    rows = rows.filter(USABLE)
    given = _Estimates(
        rows["number"].to_numpy().astype(np.int64),
        rows["estimate"].to_numpy(),
        rows["std_error"].to_numpy() ** 2,
        terms.height,
    )
    count = np.bincount(given.term, minlength=terms.height)
    df, none = np.where(count > 1, count - 1, np.nan), np.zeros(terms.height)
    tau2 = np.where(count > 1, given.between_studies(), 0.0) if method == "reml" else none
    weight, estimate, _ = given.at(tau2)
    std_error = given.total(weight) ** -0.5

    # Higgins and Thompson (2002): from the variance between studies and a typical one within, or from Q.
    weight, _, square = given.at(none)
    if method == "reml":
        within = df / (given.total(weight) - given.total(weight**2) / given.total(weight))
        i2 = tau2 / (tau2 + within)
    else:
        i2 = np.maximum(1 - df / given.total(weight * square), 0.0)

    # Normal limits ignore the error of `tau2`, and with five studies they cover 87%.
    freedom = np.where((count > 1) & (method == "reml") & (test != "z"), df, np.inf)
    margin = -stdtrit(freedom, (1 - confidence) / 2) * std_error
    figures = {
        "estimate": estimate,
        "std_error": std_error,
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
        "p_value": 2 * stdtr(freedom, -np.abs(estimate / std_error)),
        "tau2": np.where(count > 1, tau2, np.nan),
        "i2": i2,
    }
    refusals = _refusals(rows, terms.height)
    answered = refusals.is_null().to_numpy() & (count > 0)
    columns = {name: np.where(answered, values, np.nan) for name, values in figures.items()}
    notes = refusals.fill_null(_left_out(count, studies))
    table = terms.hstack(with_nulls({**columns, "studies": count.astype(np.int64), "note": notes}))
    return table.filter(~(_are_bare_factors(terms) & (count == 0)))


def _are_bare_factors(terms: pl.DataFrame) -> Bools:
    """A study with one level of a factor has the term `arm`, where the others have `arm[T.drug]`."""
    within = Groups.of(terms[:, :-1], terms.height).of_row
    named = pl.DataFrame({"within": within, "term": terms["term"]})
    factors = named.with_columns(pl.col("term").str.extract(r"^(.*?)\[T\.")).to_struct()
    return named.to_struct().is_in(factors.implode()).to_numpy()


def _refusals(rows: pl.DataFrame, terms: int) -> pl.Series:
    """A note for each term that does not mean the same in all studies."""
    levels = pl.col("meaning").str.split("\0").list.first().unique(maintain_order=True)
    clashes = (
        rows.group_by("number")
        .agg(levels=levels, meanings=pl.col("meaning").n_unique())
        .filter(pl.col("meanings") > 1)
        .sort("number")
    )
    other_levels = pl.format(
        "It is not pooled, because its reference level differs between studies: {}. Pool only the studies "
        "that have the same reference level.",
        pl.col("levels").list.head(3).list.eval(pl.element().replace("", "none")).list.join("; "),
    )
    other_scale = pl.lit(
        "It is not pooled, because each study has its own centre, scale or knots for it. Transform the "
        "column before the fit, or write those numbers in the formula."
    )
    reasons = clashes.select(
        pl.when(pl.col("levels").list.len() > 1).then(other_levels).otherwise(other_scale)
    )
    return notes_where(terms, {}).scatter(clashes["number"], reasons.to_series())


def _left_out(count: Longs, studies: Longs) -> pl.Series:
    lacking = pl.format(
        "It has no estimate with a standard error in {} of the {} studies.",
        pl.lit(studies - count),
        pl.lit(studies),
    )
    some = pl.select(lacking).to_series().set(pl.Series(count == studies), None)
    return join_notes(some, notes_where(len(count), {"This is one study's estimate alone.": count == 1}))
