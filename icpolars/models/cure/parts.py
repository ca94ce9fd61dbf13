"""The two formulas of a cure model as one design: the columns of incidence, then those of latency.

Each name and label starts with its part, as in "latency:arm", until the tables give the part a column.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from icpolars.core.arguments import Formula
from icpolars.core.arrays import frozen
from icpolars.core.columns import get_column
from icpolars.core.errors import InputError
from icpolars.kernels.types import Bools, Floats
from icpolars.models.design.formula import Coding, Covariates
from icpolars.models.design.matrix import Design
from icpolars.models.design.model_data import ModelData
from icpolars.models.design.size import check_terms
from icpolars.models.fitting.standardise import Standard, standardise

PARTS = ("incidence", "latency")


def _own(part: Covariates, variables: pl.DataFrame) -> pl.DataFrame:
    """One part's variables. Integers that only the other takes as levels are numbers here."""
    numbers = part.numeric - set(part.categorical)
    return pl.DataFrame(
        {
            name: variables[name].cast(pl.Float64) if name in numbers else variables[name]
            for name in part.columns
        }
    )


@dataclass(frozen=True)
class _TwoCodings(Coding):
    parts: tuple[tuple[Covariates, Coding], ...] = field(kw_only=True)

    def code(self, variables: pl.DataFrame, height: int) -> Floats:
        return np.hstack([coding.code(_own(part, variables), height) for part, coding in self.parts])


@dataclass(frozen=True)
class TwoFormulas(Covariates):
    """The variables of both `parts`."""

    parts: tuple[Covariates, Covariates] = field(kw_only=True)

    @classmethod
    def joined(cls, frame: pl.DataFrame, incidence: Formula | None, latency: Formula) -> TwoFormulas:
        one = other = Covariates.of(frame, latency)
        if incidence is not None:
            try:
                one = Covariates.of(frame, incidence)
            except InputError as error:
                raise InputError(str(error).replace("`formula`", "`incidence`")) from None
            for name in one.columns.keys() & other.columns.keys():
                first, second = (get_column(frame, part.columns[name], "formula") for part in (one, other))
                if not first.equals(second):
                    raise InputError(
                        f"`incidence` and `formula` differ in what they call {name!r}. Rename one."
                    )
        return cls(
            one.text or other.text,
            other.columns | {name: each for name, each in one.columns.items() if name not in other.columns},
            one.numeric | other.numeric,
            tuple(dict.fromkeys(one.categorical + other.categorical)),
            one.stateless and other.stateless,
            one.dependent + other.dependent,
            parts=(one, other),
        )

    def learn(self, variables: pl.DataFrame, weight: Floats) -> Coding:
        codings = [part.learn(_own(part, variables), weight) for part in self.parts]
        named = list(zip(PARTS, codings, strict=True))
        names = [f"{part}:{name}" for part, coding in named for name in coding.names]
        labels = [f"{part}:{label}" for part, coding in named for label in coding.labels]
        check_terms(len(names))
        levels = codings[0].levels | codings[1].levels
        return _TwoCodings(names, labels, levels, parts=tuple(zip(self.parts, codings, strict=True)))


def design_of_part(design: Design, place: int) -> Design:
    """The design of incidence (0) or of latency (1) alone, with plain names."""
    assert isinstance(design.covariates, TwoFormulas)
    codings = [each.parts[place][1] if isinstance(each, _TwoCodings) else each for each in design.codings]
    return Design(design.covariates.parts[place], codings, design.coding_of_study)


def of_incidence(data: ModelData) -> Bools:
    """For each study and column of the design, whether it belongs to incidence."""
    terms = data.design.terms.filter(pl.col("term").str.starts_with("incidence:"))
    marked = np.zeros((len(data.studies), data.design.width), np.bool_)
    marked[terms["study"].to_numpy(), terms["slot"].to_numpy()] = True
    return marked


def standardise_parts(data: ModelData) -> Standard:
    """Each part by itself. Latency has a baseline in each stratum, and incidence one intercept."""
    first = of_incidence(data)
    rows = first[data.studies.of_row]
    one = standardise(replace(data, x=frozen(data.x * rows)), within_strata=False)
    other = standardise(replace(data, x=frozen(data.x * ~rows)), within_strata=True)
    return Standard(
        frozen(one.z + other.z),
        np.where(first[data.study_of_stratum], one.centre, other.centre),
        np.where(first, one.scale, other.scale),
        one.kept | other.kept,
        np.where(first, one.constant, other.constant),
        other.within_strata,
    )


def with_parts(table: pl.DataFrame) -> pl.DataFrame:
    """Each column of terms, as `part` and `term`."""
    columns = []
    for name in table.columns:
        halves = pl.col(name).str.splitn(":", 2).struct
        split = [halves[0].alias(name.replace("term", "part")), halves[1].alias(name)]
        columns += split if name in ("term", "term_1", "term_2") else [pl.col(name)]
    return table.select(columns)
