"""The covariates of the three transitions, as one design with a block of columns for each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen, offsets_from
from icpolars.kernels.illness_death.rows import Layout
from icpolars.kernels.types import Bools, Floats, Ints
from icpolars.models.design.matrix import Design
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.standardise import Standard, standardise

TRANSITIONS = ("progression", "death", "death_after")
FIRST_EVENT = "first_event"
_ACTS_ON = {**{name: [number] for number, name in enumerate(TRANSITIONS)}, FIRST_EVENT: [0, 1]}
_JOINT = ": "


@dataclass(frozen=True)
class StackedDesign(Design):
    """The blocks side by side, with every block's variables. A term is named as in "death: arm".

    Attributes:
        blocks: The design of each transition, or of `FIRST_EVENT` in place of the first two.
    """

    blocks: Mapping[str, Design]

    @classmethod
    def stack(cls, blocks: Mapping[str, Design]) -> StackedDesign:
        first, each = next(iter(blocks.values())), [block.covariates for block in blocks.values()]
        covariates = replace(
            first.covariates,
            columns={name: column for one in each for name, column in one.columns.items()},
            numeric=frozenset(name for one in each for name in one.numeric),
            categorical=tuple(dict.fromkeys(name for one in each for name in one.categorical)),
            dependent=tuple(term for one in each for term in one.dependent),
        )
        return cls(covariates, first.codings, first.coding_of_study, blocks)

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each block lies in the matrix."""
        edges = offsets_from(np.array([block.width for block in self.blocks.values()])).tolist()
        return {name: slice(*edges[place : place + 2]) for place, name in enumerate(self.blocks)}

    def acting_on(self, transition: int) -> slice:
        return next(own for name, own in self.columns.items() if transition in _ACTS_ON[name])

    @cached_property
    def layout(self) -> Layout:
        own = [np.arange(self.width)[self.acting_on(transition)] for transition in range(3)]
        return Layout(np.concatenate(own), np.repeat(np.arange(3), [len(columns) for columns in own]))

    @cached_property
    def width(self) -> int:
        return sum(block.width for block in self.blocks.values())

    @cached_property
    def terms(self) -> pl.DataFrame:
        parts = [
            block.terms.with_columns(
                pl.col("slot") + self.columns[name].start,
                term=name + _JOINT + pl.col("term"),
                label=name + _JOINT + pl.col("label"),
            )
            for name, block in self.blocks.items()
        ]
        return pl.concat(parts).sort("study", "slot")

    @cached_property
    def notes(self) -> pl.Series:
        return _first_of([block.notes for block in self.blocks.values()])

    def code(self, variables: pl.DataFrame, study: Ints) -> Floats:
        return np.hstack([block.code(_own(block, variables), study) for block in self.blocks.values()])

    def unseen(self, variables: pl.DataFrame, study: Ints) -> pl.Series:
        return _first_of([block.unseen(_own(block, variables), study) for block in self.blocks.values()])


def _own(block: Design, variables: pl.DataFrame) -> pl.DataFrame:
    return pl.DataFrame([variables[name] for name in block.covariates.columns])


def _first_of(notes: list[pl.Series]) -> pl.Series:
    return pl.select(pl.coalesce(map(pl.lit, notes))).to_series()


def with_transitions(table: pl.DataFrame, *leading: str) -> pl.DataFrame:
    """A table whose `term` is a stacked design's, with the `transition` in a column of its own."""
    parts = pl.col("term").str.splitn(_JOINT, 2).struct.rename_fields(["transition", "term"]).struct.unnest()
    named = table[["term"]].select(parts)
    return pl.DataFrame([*(table[name] for name in leading), *named, *table[:, len(leading) + 1 :]])


@dataclass(frozen=True)
class _StackedStandard(Standard):
    """Terms of a transition with no events are not `kept` either, but they have a note of their own."""

    sound: Bools

    def notes(self, data: ModelData) -> pl.Series:
        return Standard.notes(replace(self, kept=self.sound), data)


def standardise_blocks(data: ModelData, design: StackedDesign, happens: Bools) -> Standard:
    """Each block by itself, since a term may be in several. `happens` is by study and transition."""
    done: dict[int, Standard] = {}
    for name, block in design.blocks.items():
        if id(block) not in done:
            own = replace(data, x=frozen(data.x[:, design.columns[name]]))
            done[id(block)] = standardise(own, within_strata=True)
    parts = [done[id(block)] for block in design.blocks.values()]
    z, centre, scale, sound, constant = (
        np.hstack([getattr(part, name) for part in parts])
        for name in ("z", "centre", "scale", "kept", "constant")
    )
    kept = sound.copy()
    for name, columns in design.columns.items():
        kept[:, columns] &= happens[:, _ACTS_ON[name]].any(axis=1, keepdims=True)
    return _StackedStandard(frozen(z), centre, scale, kept, constant, parts[0].within_strata, sound)
