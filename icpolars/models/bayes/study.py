"""From a model's rows to one study at a time, as the sampler takes it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from icpolars.kernels.bayes.posterior import Prior, Sample
from icpolars.kernels.intervals.ends import ROUNDING
from icpolars.kernels.types import Bools, Floats, Ints, Longs
from icpolars.models.bayes.basis import Basis
from icpolars.models.bayes.settings import PRIOR_RATIO, Settings
from icpolars.models.bayes.terms import Terms, absorbed_terms
from icpolars.models.design.formula import Coding
from icpolars.models.design.model_data import ModelData, merge_runs

SHORTEST_TIME = 1e-150  # As a share of the last knot.
_CROWDED_SHARE, _CROWDED_EVENTS = 0.9, 20
_NEUTRAL_EVENTS = 0.05  # What the neutral prior on a baseline's level is worth.
_NEUTRAL_SHAPE = 0.5  # Jeffreys's, for the splines' shares of that level.


@dataclass(frozen=True)
class Spells:
    """Distinct rows, sorted by stratum and content. No time is below 0.

    Attributes:
        stratum: Its number among all the strata of the rows.
        weight: The subjects in each row.
        x: The design matrix.
    """

    stratum: Ints
    entry: Floats
    left: Floats
    right: Floats
    weight: Floats
    x: Floats

    @classmethod
    def of(cls, data: ModelData) -> Spells:
        """Sorted and merged, so that neither the rows' order nor `freq` can change a draw."""
        entry, left, right = spell_times(data)
        columns: list[NDArray[Any]] = [data.strata.of_row, left, right, entry, *data.x.T]
        rows, weight = merge_runs(columns, np.lexsort(columns[::-1]), data.weight)
        return cls(data.strata.of_row[rows], entry[rows], left[rows], right[rows], weight, data.x[rows])

    def part(self, first_stratum: int, end_stratum: int, slots: Longs) -> Spells:
        rows = slice(*np.searchsorted(self.stratum, np.array([first_stratum, end_stratum], np.int32)))
        times = self.entry[rows], self.left[rows], self.right[rows]
        return Spells(self.stratum[rows] - first_stratum, *times, self.weight[rows], self.x[rows][:, slots])

    def event_quantiles(self, probs: Floats) -> Floats:
        """Those of the finite right ends."""
        seen = np.isfinite(self.right)
        return np.quantile(self.right[seen], probs, weights=self.weight[seen], method="inverted_cdf")


def spell_times(data: ModelData) -> tuple[Floats, Floats, Floats]:
    """Each row's entry, left end and right end, on a clock that starts at 0."""
    times = data.intervals
    entry = np.zeros(len(times.left)) if times.entry is None else np.maximum(times.entry, 0.0)
    return entry, np.maximum(times.left, entry), times.right


@dataclass(frozen=True)
class Study:
    """What gives a study's parameters their meaning.

    Attributes:
        number: Its place among the studies.
        slots: The columns of the design that it uses.
        strata: How many it has.
        knots: Those that were asked for. The basis may have one more.
        means: The mean of each shifted term: over the events if it is centred, and else over the subjects.
        typical_time: The median right end of its events.
        crowded: Whether knots that the user did not place leave nearly every event in the first piece.
    """

    number: int
    slots: Longs
    strata: int
    knots: Floats
    basis: Basis
    terms: Terms
    prior: Prior
    means: Floats
    typical_time: float
    crowded: bool


def set_up(
    data: ModelData, spells: Spells, number: int, kept: Bools, settings: Settings
) -> tuple[Study, Sample]:
    slots, (first, end) = np.flatnonzero(kept), data.first_stratum[number : number + 2].tolist()
    spells, coding = spells.part(first, end, slots), data.design.codings[data.design.coding_of_study[number]]
    assert isinstance(coding, Coding)
    absorbs = absorbed_terms(coding)[np.ix_(slots, slots)]
    terms = Terms.of(spells.x, spells.weight, spells.stratum, absorbs, settings.priors)
    covariates = terms.apply(spells.x, spells.stratum)
    if end - first == 1:
        # The conjugate step needs exact zeros and ones.
        covariates[:, terms.gamma] = covariates[:, terms.gamma].round()

    knots, seen = _place_knots(spells, settings), np.isfinite(spells.right)
    halved = settings.halves_first_piece and len(knots) > 2
    basis = Basis(np.insert(knots, 1, knots[0] / 2 + knots[1] / 2) if halved else knots, settings.degree)
    before = basis.bands(spells.entry, spells.left, spells.left > spells.entry)
    within = basis.bands(spells.left, spells.right, seen)
    for bands in (before, within):
        bands.first[:] += spells.stratum * len(basis)
    sample = Sample(
        np.ascontiguousarray(covariates.T), spells.weight, spells.left == spells.right, before, within
    )

    ratio_shape, ratio_rate = settings.priors.ratio or PRIOR_RATIO
    on_baseline = _baseline_prior(spells, basis, settings.priors.eta)
    prior = Prior(terms.gamma, terms.precision, ratio_shape, ratio_rate, *on_baseline, len(basis))
    typical_time, most_events_by = spells.event_quantiles(np.array([0.5, _CROWDED_SHARE]))
    crowded = isinstance(settings.knots, int) and settings.spacing == "equal" and len(knots) > 4
    crowded = crowded and most_events_by < knots[1] and spells.weight[seen].sum() >= _CROWDED_EVENTS
    counted = spells.weight[:, None] * (seen[:, None] | (terms.centre == 0).all(axis=0) & (end - first == 1))
    means = (counted * covariates).sum(axis=0) / counted.sum(axis=0)
    study = Study(number, slots, end - first, knots, basis, terms, prior, means, typical_time, bool(crowded))
    return study, sample


def _baseline_prior(
    spells: Spells, basis: Basis, eta: tuple[float, ...] | None
) -> tuple[float, float, float]:
    """The shape and rate of each stratum's eta, and the shape of its spline weights."""
    if eta is not None:
        share = 1 / (int(spells.stratum[-1]) + 1)  # Or the prior's pull would grow with the strata.
        return share * eta[0], eta[1], share
    # This one is nearly flat in the log of the level, from far below the lowest stratum's crude hazard.
    seen, span = np.isfinite(spells.right), basis.knots[-1] - basis.knots[0]
    at_risk = (np.where(seen, spells.left / 2 + spells.right / 2, spells.left) - spells.entry) / span
    events, exposure = (np.bincount(spells.stratum, spells.weight * values) for values in (seen, at_risk))
    lowest = float(((events + 0.5) / exposure).min())
    return _NEUTRAL_EVENTS, _NEUTRAL_EVENTS * lowest / (_NEUTRAL_SHAPE * len(basis)), _NEUTRAL_SHAPE


def _place_knots(spells: Spells, settings: Settings) -> Floats:
    """From the first entry to the last finite time, or to the last given place if that is later."""
    start = spells.entry.min()
    end = max(spells.left.max(), spells.right[np.isfinite(spells.right)].max())
    if not isinstance(settings.knots, int):
        places, end = settings.knots, max(end, settings.knots.max())
    elif settings.spacing == "equal":
        places = np.linspace(start, end, settings.knots)
    else:
        places = spells.event_quantiles(np.linspace(0, 1, settings.knots)[1:-1])
    # Knots that differ only by rounding are one.
    inner = np.sort(places[(places > start) & (places < end * (1 - 4 * ROUNDING))])
    apart = np.diff(inner, prepend=start) > np.maximum(4 * ROUNDING * inner, SHORTEST_TIME * end)
    return np.concatenate([[start], inner[apart], [end]])
