"""The profile likelihood of a cure model whose susceptible subjects follow Cox's model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from icpolars.core.arrays import frozen, offsets_from
from icpolars.core.threads import run_tasks
from icpolars.intervals.map import map_intervals
from icpolars.kernels.models.cure_profile import Mixture, cure_studies, cure_variances
from icpolars.kernels.types import Bools, Floats, Longs
from icpolars.models.cox.profile import Profile
from icpolars.models.cure.parts import of_incidence
from icpolars.models.design.model_data import ModelData
from icpolars.models.fitting.standardise import Standard


def past_the_events(data: ModelData) -> Bools:
    """For each row, whether it is censored after its stratum's last Turnbull interval with an end."""
    mapped = map_intervals(replace(data.intervals, entry=None), data.strata)
    first = (mapped.offsets[mapped.spans.group] + mapped.spans.first)[mapped.span_of_row]
    return np.equal(mapped.turnbull["upper"].to_numpy()[first], np.inf)


@dataclass(frozen=True)
class CureProfile(Profile):
    """A `Profile` whose layout has the design of latency, and each row's chance of being susceptible.

    Attributes:
        mixture: The rest of the data, for the kernels.
        cured: For each row of `data`, whether it is `past_the_events`, and so is taken as cured.
    """

    mixture: Mixture = field(kw_only=True)
    cured: Bools = field(kw_only=True)

    @classmethod
    def of_mixture(cls, data: ModelData, standard: Standard) -> CureProfile:
        cured, times = past_the_events(data), data.intervals
        # The cured say nothing of latency. Without their left ends, its last interval is a finite one.
        latent = replace(data, intervals=replace(times, left=frozen(np.where(cured, 0.0, times.left))))
        z = np.column_stack([standard.z, np.ones(len(cured))])
        first = np.column_stack([of_incidence(data), np.ones(len(data.studies), np.bool_)])[
            data.studies.of_row
        ]
        cox = Profile.of(latent, replace(standard, z=z * ~first), False)
        kind = (times.right < np.inf).astype(np.int64) - cured
        mixture = data.weight[cox.order], kind[cox.order], (z * first)[cox.order], np.zeros(len(cured))
        cox.layout[2][3][cured[cox.order]] = 0.0
        parts = cox.mapped, cox.order, cox.first_chain, cox.layout, cox.state
        return cls(data, *parts, mixture=mixture, cured=cured)

    def _run(self, theta: Floats, studies: Longs, scores: Floats) -> tuple[Floats, Floats, Floats]:
        results = np.zeros(len(studies)), np.zeros(theta.shape), np.zeros((*theta.shape, theta.shape[1]))
        own = self._chains(studies), np.ascontiguousarray(theta), self.layout, self.mixture, self.state
        run_tasks(
            cure_studies, 6 * np.diff(self.data.offsets)[studies], *own, *results, scores, label="Fitting"
        )
        return results

    def copy(self) -> CureProfile:
        points, spans, (first, last, starts, weight, entry, odds), z = self.layout
        layout = points, spans, (first, last, starts, weight.copy(), entry, odds), z
        mixture = *self.mixture[:3], self.mixture[3].copy()
        return replace(self, layout=layout, mixture=mixture, state=super().copy().state)

    def adopt(self, other: CureProfile, studies: Bools) -> None:
        """Take the baselines of a copy in some studies."""
        strata, rows = studies[self.data.study_of_stratum], studies[self.data.studies.of_row]
        places = strata, strata, *[strata[self.mapped.group]] * 3, rows, rows
        ours, theirs = ((*one.state, one.layout[2][3], one.mixture[3]) for one in (self, other))
        for own, given, chosen in zip(ours, theirs, places, strict=True):
            own[chosen] = given[chosen]

    def known_susceptible(self, points: Longs) -> Floats:
        """`variances`, were it known who is susceptible."""
        return super().variances(points)[0]

    def variances(self, points: Longs, efficient: Floats | None = None) -> tuple[Floats, Floats]:
        """The sandwich is that of Cox's model, with the bread scaled for what is not known."""
        chains, counts = np.unique(self.mapped.group[points].astype(np.int64), return_counts=True)
        variance, costs = np.zeros(len(points)), counts * np.diff(self.layout[1])[chains]
        arguments = chains, offsets_from(counts), points, self.layout, self.mixture, self.state, variance
        run_tasks(cure_variances, costs, *arguments, label="Finding limits")
        if efficient is None:
            return variance, np.zeros((len(points), 0))
        ratio, (squares, mixed) = (
            variance / self.known_susceptible(points),
            super().variances(points, efficient),
        )
        return ratio**2 * squares, ratio[:, None] * mixed
