"""Tests from the marginal likelihood of ranks, in the manner of Self and Grossman (1986)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from icpolars.core.arrays import part_of_each
from icpolars.intervals.spans import Spans
from icpolars.kernels.types import Bools, Floats
from icpolars.ranks.design import Design
from icpolars.ranks.families import OfRanks
from icpolars.ranks.inference import Outcome, normal_p_values, run_test
from icpolars.ranks.orders import BATCHES, Ordered, check_values, rank_scores
from icpolars.ranks.plan import Plan
from icpolars.ranks.statistic import Scored, Standardised

_ROUNDING = 1e-13
_CRITICAL = 2.861  # Student's, for 99% limits from 20 batches.


def rank_likelihood_test(design: Design, spans: Spans, family: OfRanks, plan: Plan) -> Outcome:
    """Where anything is sampled, `p_low` and `p_high` allow for the sampler's error."""
    scores, sampled = rank_scores(spans, family.odds, family.sampler)
    informations = None
    if plan.method == "score":
        informations, sampled_too = _informations(design, spans, family)
        sampled = sampled | sampled_too

    def without(batch: int) -> tuple[Scored, Standardised]:
        kept = np.arange(BATCHES) != batch
        scored = Scored.of(design, _mean(scores, kept), np.full(scores.shape[1], _ROUNDING))
        observed = scored.permutation
        if informations is None:
            return scored, observed
        return scored, Standardised.of(design, observed.sums, _mean(informations, kept), observed.covariance)

    scored, standardised = without(-1)
    if informations is not None:
        informations = _within_range(design, scored.permutation, informations)
        scored, standardised = without(-1)
    outcome = run_test(scored, plan, by_information=None if informations is None else standardised)
    uncertain = design.total(sampled.astype(float)) > 0
    if not uncertain.any():
        return outcome
    jackknife = np.array([_distance(design, without(batch)[1]) for batch in range(BATCHES)])
    return _widened(outcome, plan, uncertain, _CRITICAL * np.sqrt((BATCHES - 1) * jackknife.var(axis=0)))


def _mean(batches: Floats, kept: Bools) -> Floats:
    return np.asarray(np.mean(batches, axis=0, where=kept[:, None]))


def _informations(design: Design, spans: Spans, family: OfRanks) -> tuple[Floats, Bools]:
    """For each batch of sweeps, the studies' matrices under no effect; and which blocks were sampled."""
    layout, width = design.layout, int(design.width.max())
    check_values(len(layout.cell_arm) * width)
    z = np.zeros((len(layout.cell_arm), width))
    z[np.arange(len(z)), layout.arm_column[layout.cell_arm]] = layout.arm_value[layout.cell_arm]
    ordered = Ordered.of(spans, layout.cell_unit, layout.cell_size, z, family.odds)
    # A block with one arm adds nothing, and is not worth sampling.
    states = np.where(design.mixed, ordered.classes.states, 0)
    ordered = replace(ordered, classes=ordered.classes._replace(states=states))
    ordered.check_size(family.sampler, layout.blocks)
    tasks = np.column_stack([layout.blocks[:-1], layout.blocks[1:]])
    matrices = ordered.moments(tasks, np.zeros((len(tasks), width)), family.sampler).informations
    study, row, column = _places(design)
    return matrices[study, :, row, column].T, ordered.sampled


def _places(design: Design) -> tuple[np.ndarray, ...]:
    """For each entry of the flat matrices: its study, row and column."""
    study = part_of_each(design.layout.squares)
    return study, *(place - design.layout.columns[study] for place in design.entries)


def _within_range(design: Design, observed: Standardised, informations: Floats) -> Floats:
    """Take out the rounding in the directions where the statistic cannot move, such as its total."""
    places, width = _places(design), int(design.width.max())
    covariance, whitener, matrices = np.zeros((3, len(design.width), width, width))
    covariance[places], whitener[places] = observed.covariance, observed.whitener
    projection = covariance @ whitener.transpose(0, 2, 1) @ whitener
    projected = np.empty(informations.shape)
    for batch, flat in enumerate(informations):
        matrices[places] = flat
        projected[batch] = (projection @ matrices @ projection.transpose(0, 2, 1))[places]
    return projected


def _distance(design: Design, standardised: Standardised) -> Floats:
    """z, or without a sign the root of the chi-square."""
    starts, coordinates = design.layout.columns[:-1], standardised.coordinates
    return np.where(design.linear, coordinates[starts], np.sqrt(np.add.reduceat(coordinates**2, starts)))


def _widened(outcome: Outcome, plan: Plan, uncertain: Bools, margin: Floats) -> Outcome:
    """Move the limits out by as much as the asymptotic p-value changes within `margin` of the statistic."""
    from scipy.special import chdtrc

    design, standardised = outcome.design, outcome.standardised
    distance = _distance(design, standardised)
    ends = np.array([distance - margin, distance + margin])
    at = np.array([distance, *ends, np.clip(0.0, *ends)])
    tails = chdtrc(np.maximum(standardised.rank, 1), np.maximum(at, 0.0) ** 2)
    tails = np.where(design.linear, normal_p_values(at, plan.rule), tails)
    p_value, *limits = outcome.p_values
    shifts = np.array([tails.min(axis=0), tails.max(axis=0)]) - tails[0]
    moved = np.clip(np.where(np.isnan(limits), p_value, limits) + shifts, 0.0, 1.0)
    return replace(outcome, p_values=np.array([p_value, *np.where(uncertain, moved, limits)]))
