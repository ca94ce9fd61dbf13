"""The mean of subjects' curves, with limits that allow for the fit and for the sampling of the subjects.

docs/methods/adjusted.md derives them. Arrays go by time, level and study, unless they say otherwise.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from icpolars.curves.confidence import critical_value, tails
from icpolars.kernels.types import Floats, Longs
from icpolars.models.results.population import Population
from icpolars.models.results.readings import Reading

_AT_ONCE = 2_000_000  # Questions times parameters.


@dataclass(frozen=True)
class _Mean:
    """A `Reading`, averaged. `each` has the survival by pattern, and `margin` goes by stratum."""

    each: Floats
    value: Floats
    gradient: Floats
    margin: Floats
    side: int

    def less_first(self, other: _Mean) -> _Mean:
        """Each level's difference from the first level of `other`. The margins say which way it has moved."""
        margin = (self.side or 1) * self.margin - (other.side or 1) * other.margin[:, :1]
        each, value = self.each - other.each[:, :1], self.value - other.value[:, :1]
        return _Mean(each, value, self.gradient - other.gradient[:, :1], margin, self.side)


@dataclass(frozen=True)
class Averages:
    """A `Predictor` with `readings`, averaged over a population."""

    predictor: Any
    population: Population
    confidence: float

    @cached_property
    def _estimates(self) -> Any:
        return getattr(self.predictor, "estimates", None)

    @cached_property
    def _example(self) -> Reading:
        first = np.zeros(1, np.int64)
        return self.predictor.readings(self.population.subjects(first, first), np.zeros(1), 0.0)[0]

    @property
    def _drawn(self) -> bool:
        return self._example.slots is None

    @cached_property
    def _size(self) -> int:
        """The parameters of a study, or its draws."""
        own = self._example.gradient.shape[1]
        return own if self._estimates is None else int(self._estimates.covariance.shape[1])

    @cached_property
    def _critical(self) -> Floats:
        data = self.population.data
        if self._estimates is None:
            return np.full(len(data.studies), critical_value(self.confidence))
        return np.asarray(self._estimates.critical(self.confidence, data.first_stratum[:-1]))

    @cached_property
    def _row_share(self) -> Floats:
        data, rows = self.population.data, self.population.rows
        return data.weight[rows] / data.subjects[data.studies.of_row[rows]]

    @cached_property
    def _share(self) -> Floats:
        """Each pattern's share of its study."""
        return np.bincount(self.population.pattern, self._row_share).astype(np.float64)

    @cached_property
    def _units(self) -> tuple[Any, Any]:
        """Sparse sums from patterns to what is sampled independently, and from their squares to studies."""
        from scipy.sparse import csr_array

        population, data = self.population, self.population.data
        rows, patterns, share = population.rows, len(population.study), self._row_share
        if data.cluster is None or data.lone_subjects:
            own, study = np.arange(patterns), population.study
            squares = np.bincount(population.pattern, share**2 / data.count[rows])
            units = csr_array((np.sqrt(squares), (own, own)))
        else:
            study = np.repeat(np.arange(len(data.studies)), np.diff(data.cluster_offsets))
            units = csr_array((share, (data.cluster[rows], population.pattern)), (len(study), patterns))
        shape = len(data.studies), len(study)
        return units, csr_array((np.ones(len(study)), (study, np.arange(len(study)))), shape)

    def _means(self, times: Floats) -> list[_Mean]:
        population, data = self.population, self.population.data
        shape = len(times), *population.stratum.shape
        curves, studies, strata = shape[0] * shape[1], len(data.studies), len(data.strata)
        means: list[_Mean] = []
        questions, step = curves * shape[2], max(_AT_ONCE // max(self._example.gradient.shape[1], 1), 1)
        for begin in range(0, questions, step):
            curve, pattern = np.divmod(np.arange(begin, min(begin + step, questions)), shape[2])
            subjects, share = population.subjects(curve % shape[1], pattern), self._share[pattern]
            readings = self.predictor.readings(subjects, times[curve // shape[1]], self.confidence)
            means = means or [
                _Mean(
                    np.empty(shape),
                    np.zeros((*shape[:2], studies)),
                    np.zeros((*shape[:2], studies, self._size)),
                    np.zeros((*shape[:2], strata)),
                    reading.side,
                )
                for reading in readings
            ]
            cell: Longs = curve * studies + subjects.study
            for mean, reading in zip(means, readings, strict=True):
                mean.each.ravel()[begin : begin + step] = reading.survival
                np.add.at(mean.value.ravel(), cell, share * reading.survival)
                slots = np.arange(self._size) if reading.slots is None else reading.slots
                places, weighted = cell[:, None] * self._size + slots, share[:, None] * reading.gradient
                np.add.at(mean.gradient.ravel(), places.ravel(), weighted.ravel())
                margin = share * (0.0 if reading.margin is None else reading.margin)
                margin[data.in_one_cluster[subjects.stratum]] = np.nan
                np.add.at(mean.margin.ravel(), curve * strata + subjects.stratum, margin)
        return means

    def _over_strata(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.population.data.first_stratum[:-1], axis=2)

    def _variance(self, mean: _Mean) -> tuple[Floats, Floats]:
        """From the parameters, and from which subjects happened to be sampled."""
        deviation = (mean.each - mean.value[:, :, self.population.study]).reshape(-1, mean.each.shape[2])
        units, studies = self._units
        sampled = (studies @ (units @ deviation.T) ** 2).T.reshape(mean.value.shape)
        if self._drawn:
            return mean.gradient.var(axis=3, ddof=1), sampled
        if self._estimates is None:
            return 0.0 * sampled, sampled
        gradient = mean.gradient.reshape(len(deviation), *mean.gradient.shape[2:]).transpose(1, 0, 2)
        fitted = ((gradient @ self._estimates.covariance) * gradient).sum(axis=2)
        return np.maximum(fitted.T.reshape(mean.value.shape), 0.0), sampled

    def _spread(self, mean: _Mean) -> tuple[Floats, Floats, Floats]:
        """The margin of error without the baselines', the whole of it, and the baselines' margins summed."""
        own = self._critical * np.sqrt(sum(self._variance(mean)))
        whole = np.sqrt(own**2 + self._over_strata(mean.margin**2))
        return own + 0.0 * whole, whole, self._over_strata(mean.margin)

    def _level_limits(self, mean: _Mean) -> Floats:
        """On the log-log scale. A reading at a baseline's limit has gone part of the way already."""
        hazard = -np.log(np.minimum(mean.value, 1.0))
        if self._drawn:
            credible = np.quantile(mean.gradient, tails(self.confidence), axis=3)
            sampled = self._critical * np.sqrt(self._variance(mean)[1]) / (mean.value * hazard)
            reach = np.hypot(np.log(np.log(credible) / -hazard), sampled)
        else:
            _, whole, spent = self._spread(mean)
            reach = (whole - abs(mean.side) * spent) / (mean.value * hazard)
            reach = np.where((hazard == 0) | (hazard == np.inf), 0.0 * whole, reach)[None]
        limits = np.exp(-hazard * np.exp(np.array([1.0, -1.0])[:, None, None, None] * reach))
        return np.where((hazard == 0) | (hazard == np.inf), mean.value, limits) if self._drawn else limits

    def _difference_limits(self, mean: _Mean) -> Floats:
        if self._drawn:
            credible = np.quantile(mean.gradient, tails(self.confidence), axis=3)
            down, up = np.hypot(credible - mean.value, self._critical * np.sqrt(self._variance(mean)[1]))
        else:
            own, whole, spent = self._spread(mean)
            down = np.where(spent < 0, whole + spent, own) if mean.side else whole
            up = np.where(spent > 0, whole - spent, own) if mean.side else whole
        return np.stack([mean.value - down, mean.value + up])

    def _skew(self, mean: _Mean, difference: _Mean) -> Floats:
        """How much further each limit of a difference lies, as it is no line in a factor of both hazards.

        Early on a difference grows with the hazard, which may be known only to within a factor of several.
        """
        hazard = -np.log(np.minimum(mean.value, 1.0))
        reach = self._spread(mean)[1] / (mean.value * hazard)
        reach, steep = np.minimum(reach, reach[:, :1]), -mean.value * hazard
        linear, way = (steep - steep[:, :1]) * reach, np.array([1.0, -1.0])[:, None, None, None]
        moved = np.exp(-hazard * np.exp(way * reach)) - np.exp(-hazard[:, :1] * np.exp(way * reach))
        share = np.minimum(np.abs(linear) / self._spread(difference)[1], 1.0)
        excess = np.nan_to_num(share * (moved - difference.value - way * linear))
        return np.stack([excess.min(axis=0, initial=0.0), excess.max(axis=0, initial=0.0)])

    @np.errstate(all="ignore")
    def _answers(self, times: Floats) -> dict[str, Floats]:
        means = self._means(times)
        sides = {mean.side: mean for mean in means if mean.side}
        if sides:
            low, high = self._level_limits(sides[-1])[0], self._level_limits(sides[1])[1]
            low, high = np.minimum(low, means[0].value), np.maximum(high, means[0].value)
        else:
            low, high = _union([self._level_limits(mean) for mean in means])
        # Where the levels have baselines of their own, one's lower limit goes with the other's upper.
        crossed = self.population.stratifies
        differences = [one.less_first(sides[-one.side] if one.side and crossed else one) for one in means]
        limits = [self._difference_limits(one) for one in differences]
        if not (sides or self._drawn):
            limits[0] += self._skew(means[0], differences[0])
        below, above = _union(limits) + 0.0 * (low + high)
        return {
            "survival": np.minimum(means[0].value, 1.0),
            "std_error": self._spread(means[0])[1] / self._critical,
            "conf_low": low,
            "conf_high": high,
            "difference": differences[0].value,
            "difference_std_error": self._spread(differences[0])[1] / self._critical,
            # No difference of two probabilities lies beyond these.
            "difference_low": np.maximum(below, -1.0),
            "difference_high": np.minimum(above, 1.0),
        }

    def at(self, times: Floats) -> dict[str, Floats]:
        """Survival and its difference from the first level, each with its standard error and limits."""
        levels, patterns = self.population.stratum.shape
        each = levels * max(patterns, len(self.population.data.strata)) * max(self._size, 1)
        step = max(_AT_ONCE // each, 1)
        parts = [self._answers(times[begin : begin + step]) for begin in range(0, len(times), step)]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _union(limits: list[Floats]) -> Floats:
    """The first pair of limits, widened to take in the others where there are any."""
    lows, highs = np.stack(limits, axis=1)
    return np.stack([np.fmin.reduce(lows), np.fmax.reduce(highs)]) + 0.0 * limits[0]
