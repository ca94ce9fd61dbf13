"""Covariates on a common scale, so that their units cannot change a fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen
from icpolars.core.threads import run_tasks
from icpolars.kernels.models.standard import standardise_studies
from icpolars.kernels.types import Bools, Floats, Ints
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.tables import join_notes, note_terms


@dataclass(frozen=True)
class Standard:
    """The design matrix as `(x - centre) / scale`.

    Attributes:
        z: That matrix, with zeros in the columns that are not kept.
        centre: A row for each stratum.
        scale: A row for each study.
        kept: For each study and column, whether it is neither constant nor collinear with earlier ones.
        constant: For each study and column, whether it is constant.
        within_strata: Whether the user's strata have a centre each.
    """

    z: Floats
    centre: Floats
    scale: Floats
    kept: Bools
    constant: Bools
    within_strata: bool

    def apply(self, x: Floats, study: Ints, stratum: Ints) -> Floats:
        """New rows of the design matrix on the same scale."""
        return np.where(self.kept[study], (x - self.centre[stratum]) / self.scale[study], 0.0)

    def notes(self, data: ModelData) -> pl.Series:
        """For each study, the terms that are left out, or null."""
        terms, where = data.design.terms, " within strata" if self.within_strata else ""
        return join_notes(
            note_terms(terms, self.constant, f"Left out as constant{where}: {{}}."),
            note_terms(terms, ~self.kept & ~self.constant, "Left out as collinear with earlier terms: {}."),
        )


def standardise(data: ModelData, *, within_strata: bool) -> Standard:
    """Centre in each study, or `within_strata` for a model that has a baseline in each."""
    studies, width = len(data.studies), data.x.shape[1]
    first_block = data.first_stratum if within_strata else np.arange(studies + 1)
    offsets = data.stratum_offsets if within_strata else data.offsets
    z, centre = np.empty(data.x.shape), np.zeros((len(offsets) - 1, width))
    scale, kept = np.zeros((studies, width)), np.zeros((studies, width), np.bool_)
    arguments = first_block, offsets, data.x, data.weight, z, centre, scale, kept
    run_tasks(standardise_studies, np.diff(data.offsets), *arguments, label="Scaling covariates")
    centre = centre if within_strata else centre[data.study_of_stratum]
    stratified = within_strata and data.strata_columns is not None
    return Standard(frozen(z), centre, np.where(kept, scale, 1.0), kept, scale == 0, stratified)
