"""Rank scores from the NPMLE (Fay and Shaw, 2010, section 3)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.npmle.likelihood import prefix_sums, span_sum
from icpolars.kernels.types import Floats, Ints, Longs


class Support(NamedTuple):
    """The Turnbull intervals with mass, here called points, and the spans in terms of them.

    Attributes:
        points: Where each curve's points start.
        mass: The mass of each point.
        survival: Survival just after it.
        spans: Where each curve's spans start.
        first: The first point of each span, counted from 0 within its curve.
        last: Its last, inclusive.
    """

    points: Longs
    mass: Floats
    survival: Floats
    spans: Longs
    first: Ints
    last: Ints


@kernel
def mass_before(points: Longs, mass: Floats) -> Floats:
    """One minus the survival before each point, summed from the left so that early times keep digits."""
    before = np.empty(len(mass))
    for curve in range(len(points) - 1):
        running = 0.0
        for point in range(points[curve], points[curve + 1]):
            before[point] = running
            running += mass[point]
    return before


@kernel
def scores_from_weights(support: Support, weight: Floats) -> Floats:
    """The score of an event at each point in a weighted logrank test: its weight less the weighted hazard."""
    points, mass, survival = support.points, support.mass, support.survival
    score = np.empty(len(mass))
    for curve in range(len(points) - 1):
        expected = 0.0
        for point in range(points[curve], points[curve + 1]):
            at_risk = survival[point] + mass[point]
            score[point] = weight[point] * survival[point] / at_risk - expected
            expected += weight[point] * mass[point] / at_risk
    return score


@kernel
def weights_from_scores(support: Support, score: Floats) -> Floats:
    """The inverse of `scores_from_weights`: each point's score less the mean score of later events."""
    points, mass, survival = support.points, support.mass, support.survival
    weight = np.zeros(len(mass))
    for curve in range(len(points) - 1):
        later = 0.0
        for point in range(points[curve + 1] - 2, points[curve] - 1, -1):
            later += mass[point + 1] * score[point + 1]
            weight[point] = score[point] - later / survival[point]
    return weight


@kernel
def finkelstein_scores(mass: Floats, survival: Floats) -> Floats:
    """Fay and Shaw's equation 8 for one point, arranged so that a tiny mass loses no digits."""
    score = np.empty(len(mass))
    for point in range(len(mass)):
        score[point] = math.log(survival[point] + mass[point])
        if survival[point] > 0.0:
            odds = mass[point] / survival[point]
            score[point] += math.log1p(odds) / odds
    return score


@kernel
def span_means(support: Support, value: Floats) -> Floats:
    """For each span, the mean of `value` over its points, weighted by their masses."""
    points, mass, _, spans, first, last = support
    product, means = np.empty(len(mass)), np.empty(len(first))
    for point in range(len(mass)):
        product[point] = mass[point] * value[point]
    for curve in range(len(points) - 1):
        own = slice(points[curve], points[curve + 1])
        masses, products = prefix_sums(mass[own]), prefix_sums(product[own])
        for span in range(spans[curve], spans[curve + 1]):
            begin, end = first[span], last[span]
            means[span] = span_sum(products, begin, end) / span_sum(masses, begin, end)
    return means
