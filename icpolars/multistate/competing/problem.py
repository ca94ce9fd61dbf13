"""The regression on cumulative incidence, posed for the shared fitting code.

That code sees a term for each cause and column of the design, and after them the baselines.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import polars as pl

from icpolars.core.arrays import frozen, offsets_from
from icpolars.kernels.competing.regression import fine_gray_chunks
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.design.matrix import Design
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.clusters import SmallSample
from icpolars.models.fitting.estimate import Estimates, Problem, estimate
from icpolars.models.fitting.likelihood import Chunked, Likelihood, check_size
from icpolars.models.fitting.newton import Maximum, invert
from icpolars.models.fitting.standardise import standardise
from icpolars.multistate.competing.baselines import Baselines, event_times
from icpolars.multistate.competing.causes import NONE, Causes
from icpolars.multistate.competing.estimate import count_before

_STIFFNESSES = (10.0, 1e3, 1e5, 1e7)  # Of the penalty, for each subject.
_LEAST_ROOT = 0.05
_MOST_RESTARTS = 5


@dataclass(frozen=True)
class ByCause(Design):
    """A design whose `terms` come once for each cause, with `cause`, `own_term` and `own_label`."""

    causes: Causes

    @cached_property
    def terms(self) -> pl.DataFrame:
        plain = Design(self.covariates, self.codings, self.coding_of_study).terms
        numbers = pl.DataFrame({"number": np.arange(self.causes.most)})
        terms = plain.join(numbers, how="cross").sort("study", "number", "slot")
        cause = self.causes.label(terms["study"].to_numpy(), terms["number"].to_numpy())
        return (
            terms.with_columns(cause)
            .filter(pl.col("cause").is_not_null() | (pl.col("number") == 0))
            .select(
                "study",
                "cause",
                slot=pl.col("number") * self.width + pl.col("slot"),
                term=pl.concat_str("term", "cause", separator=", cause ", ignore_nulls=True),
                label=pl.format("{} {}", "number", "label"),
                own_term="term",
                own_label="label",
            )
        )


@dataclass(frozen=True)
class _Bounded(Problem):
    """The maximum at which no fitted row's incidences add up to more than 1."""

    roots: Bools | None = None  # Which parameters are square roots of a baseline's rises.

    def climb(self, likelihood: Likelihood, start: Floats, free: Bools, wanted: Bools) -> Maximum:
        """Stiffen the penalty for as long as it is felt. Where it never is, one climb is enough."""
        chunked, found, theta = cast(Chunked, likelihood), None, self._off_zero(start, True)
        if not free[:, : self.standard.kept.shape[1]].any():
            chunked = _without_covariates(chunked)
        for stiffness in _STIFFNESSES:
            penalised = _with_penalty(chunked, stiffness, reporting=False)
            found = _update(found, super().climb(penalised, theta, free, wanted), wanted)
            if chunked.share < 1:
                return found
            # A start from some of the rows can leave one of the others no chance. The first start never does.
            if (lost := wanted & (found.loglik == -np.inf)).any():
                safe = self._off_zero(self.start, True)
                found = _update(found, super().climb(penalised, safe, free, lost), lost)
            for _ in range(_MOST_RESTARTS):
                # A rise that fell to 0 too early is a saddle: the slope in its root is 0, but it should grow.
                stuck = free & (np.einsum("gii->gi", found.information) < -1e-6) & self.roots
                if not (again := wanted & stuck.any(axis=1)).any():
                    break
                found = _update(
                    found, super().climb(penalised, self._off_zero(found.theta, stuck), free, again), again
                )
            studies, theta = np.flatnonzero(wanted), found.theta
            loglik, _, information = _with_penalty(chunked, stiffness, reporting=True).evaluate(
                theta[studies], studies
            )
            wanted = wanted.copy()
            wanted[studies] = loglik > found.loglik[studies]
            found.loglik[studies], found.information[studies] = loglik, information
            if not wanted.any():
                break
        assert found is not None
        return found

    def _off_zero(self, theta: Floats, chosen: Bools | bool) -> Floats:
        return np.where(cast(Bools, self.roots) & chosen, np.maximum(np.abs(theta), _LEAST_ROOT), theta)


def _with_penalty(likelihood: Chunked, stiffness: float, *, reporting: bool) -> Chunked:
    *others, subjects, _ = likelihood.arguments
    return replace(likelihood, arguments=(*others, stiffness * subjects, reporting))


def _without_covariates(likelihood: Chunked) -> Chunked:
    """All rows of a stratum then have one bound, and a penalty for each would only stiffen it."""
    (*rows, fresh), *others = likelihood.arguments
    first = np.zeros(len(fresh), np.bool_)
    first[likelihood.data.stratum_offsets[:-1]] = True
    return replace(likelihood, arguments=((*rows, frozen(first)), *others))


def _update(old: Maximum | None, new: Maximum, climbed: Bools) -> Maximum:
    if old is None:
        return new
    new.iterations[:] += old.iterations
    for field in fields(new):
        getattr(old, field.name)[climbed] = getattr(new, field.name)[climbed]
    return old


@dataclass(frozen=True)
class _CauseEstimates(Estimates):
    @cached_property
    def small_sample(self) -> SmallSample | None:
        """Each cause's coefficients rest on the clusters as those of a model of their own would."""
        problem, z = self.problem, self.problem.standard.z
        if problem.data.cluster is None:
            return None
        inverse, width = invert(self.maximum.information, self.known, problem.unit)[0], z.shape[1]
        starts = range(0, problem.standard.kept.shape[1], width) if width else [0]
        parts = [SmallSample.of(problem.data, z, inverse[:, at:, at:]) for at in starts]
        df = np.hstack([*(part.df[:, :width] for part in parts), parts[-1].df[:, width:]])
        return replace(parts[0], df=df, few=np.hstack([part.few for part in parts]))


def fit_causes(data: ModelData, causes: Causes, baselines: Baselines, odds: bool) -> tuple[Estimates, Longs]:
    """The estimates; and by stratum and cause, where the baseline's parameters are among the study's."""
    counts, study = baselines.counts, data.study_of_stratum
    (strata, most), studies = counts.shape, len(data.studies)
    width, real = most * data.design.width, np.arange(baselines.size) < counts[:, :, None]
    before = offsets_from(counts.reshape(-1))
    first = width + before[:-1].reshape(counts.shape) - before[most * data.first_stratum[study], None]
    slots = np.where(real, first[:, :, None] + np.arange(baselines.size), 0)
    check_size(studies, size := max(int(slots.max()) + 1, width))

    plain = standardise(data, within_strata=True)
    used = np.repeat(np.arange(most) < causes.counts[:, None], data.design.width, axis=1)
    tiled: dict[str, Any] = {
        name: np.tile(getattr(plain, name), most) for name in ("centre", "scale", "kept", "constant")
    }
    standard = replace(plain, **tiled | {"kept": tiled["kept"] & used})
    start, free, roots = np.zeros((studies, size)), *np.zeros((2, studies, size), np.bool_)
    at = np.broadcast_to(study[:, None, None], slots.shape)[real], slots[real]
    start[at], free[at], free[:, :width] = _start(data, causes, baselines)[real], True, standard.kept
    roots[at] = (np.arange(baselines.size) < counts[:, :, None] - 1)[real]

    covariates = pl.DataFrame([pl.Series("stratum", data.strata.of_row), *pl.DataFrame(plain.z)])
    fresh = covariates.select(pl.struct(pl.all()).is_first_distinct()).to_series().to_numpy()
    rows: tuple[Any, ...] = plain.z, data.weight, baselines.left, baselines.right, causes.of_row, fresh
    # One cause alone cannot pass 1.
    subjects = data.subjects[study] * ((counts > 0).sum(axis=1) > 1)
    arguments = tuple(map(frozen, rows)), baselines.splines, odds, baselines.last, subjects, True
    every_slot = np.column_stack([np.tile(np.arange(width), (strata, 1)), slots.reshape(strata, -1)])
    likelihood = Chunked(data, every_slot, fine_gray_chunks, arguments)

    design = ByCause(data.design.covariates, data.design.codings, data.design.coding_of_study, causes)
    unnamed = causes.notes.set(pl.Series(causes.counts > 0), None)
    notes = data.notes.fill_null(unnamed).fill_null(data.unbounded_from(0.0))
    unit, vital = np.ones(start.shape), design.terms.clear()
    problem = _Bounded(
        replace(data, design=design), standard, likelihood, start, free, unit, vital, notes, roots=roots
    )
    found = estimate(problem)
    return _CauseEstimates(**{field.name: getattr(found, field.name) for field in fields(found)}), slots


@np.errstate(all="ignore")
def _start(data: ModelData, causes: Causes, baselines: Baselines) -> Floats:
    """By stratum and cause, a baseline a little below the share of subjects seen to have had that event."""
    ends, counts = event_times(data, causes), baselines.counts
    owner, after = np.append(NONE, ends["curve"].to_numpy()), np.append(0.0, ends["after"].to_numpy())
    at = count_before(owner[1:], ends["time"].to_numpy(), baselines.curve, baselines.time * (1 + 1e-11))
    seen = np.where(owner[at] == baselines.curve, after[at], 0.5)
    subjects = np.bincount(data.strata.of_row, data.weight)[baselines.curve // causes.most]
    levels = baselines.smoothed(np.log(-np.log1p(-0.9 * seen / subjects)))
    roots = np.sqrt(np.maximum(np.diff(levels, append=0.0), 0.0))
    return np.where(np.arange(baselines.size) < counts[:, :, None] - 1, roots, levels)
