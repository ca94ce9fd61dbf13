"""The draws and Louis's formula, against brute-force integration and finite differences."""

import numpy as np
import polars as pl
import pytest

from icpolars.kernels.doubly.envelope import new_table
from icpolars.kernels.doubly.impute import DRAWN_ROWS, DRAWN_START, POSITION, impute
from icpolars.kernels.doubly.partial import sort_positions
from icpolars.kernels.doubly.pieces import PSEUDO_EVENTS
from icpolars.kernels.numerics.random import open_stream
from tests.models.doubly.support import trials
from tests.support import INF

KNOTS = np.array([0.0, 1.0, 2.5, 4.0, 12.0])
CUMULATIVE = np.array([0.0, 0.1, 1.3, 1.6, 7.0])
# The start's mass: 0.2 on (0, 1], 0.1 at 1.5, 0.4 on (2, 3], and 0.3 on (3, 5].
CELLS = np.array([[0, 1, 1.0, 0.8], [1.5, 1.5, 0.8, 0.7], [2, 3, 0.7, 0.3], [3, 5, 0.3, 0.0]])
DRAWS = 200_000


def draw(ends, risk, power, cells=CELLS):
    drawn, stream, table = np.empty((DRAWN_ROWS, DRAWS)), open_stream(np.uint64(1), 0), new_table(len(KNOTS))
    impute(
        np.array(ends, float), cells, power, risk, KNOTS, CUMULATIVE, stream, table, drawn, DRAWS // 100, 100
    )
    return drawn[DRAWN_START], np.interp(drawn[POSITION], np.arange(len(KNOTS)), KNOTS)


def survival(time, risk):
    return np.exp(-risk * np.interp(time, KNOTS, CUMULATIVE))


def start_distribution(ends, risk, power):
    """(A.2), with Appendix B's form for overlap, as a Stieltjes sum over 100,000 steps."""
    opens, closes, left, right = ends
    edges = np.linspace(opens, closes, 100_001)
    beyond = np.interp(edges, [0, 1, 1.5 - 1e-9, 1.5, 2, 3, 5], [1, 0.8, 0.8, 0.7, 0.7, 0.3, 0]) ** power
    start = (edges[1:] + edges[:-1]) / 2
    if left == right:
        chance = survival(left - start - 1e-7, risk) - survival(left - start + 1e-7, risk)
    else:
        chance = survival(np.maximum(left, start) - start, risk) - (right < INF) * survival(
            right - start, risk
        )
    mass = -np.diff(beyond) * chance
    return start, mass / mass.sum()


CASES = {
    "apart": (0, 5, 6, 8),
    "narrow end": (0, 5, 5.7, 5.71),
    "overlapping": (0, 5, 2.5, 6),
    "one interval for both": (0, 5, 0, 5),
    "right-censored": (0, 5, 5.5, INF),
    "censored in the window": (0, 5, 2.2, INF),
    "exact end": (0, 5, 5.2, 5.2),
}


@pytest.mark.parametrize("ends", CASES.values(), ids=CASES)
@pytest.mark.parametrize(("risk", "power"), [(1.0, 1.0), (0.3, 2.5), (40.0, 0.4)])
def test_draws_match_numerical_integration(ends, risk, power):
    starts, durations = draw(ends, risk, power)
    start, mass = start_distribution(ends, risk, power)
    limit = 1.95 / np.sqrt(DRAWS)  # Kolmogorov's, at the 0.1% level.
    for point in np.linspace(0.01, 4.99, 60):
        assert abs((starts <= point).mean() - mass[start <= point].sum()) < limit
    left, right = ends[2:]
    if left < right < INF:
        low, high = survival(np.maximum(left - start, 0), risk), survival(right - start, risk)
        for point in np.linspace(0, 8, 33):
            share = np.clip((low - survival(point, risk)) / (low - high), 0, 1)
            assert abs((durations <= point).mean() - mass @ share) < limit
        assert np.all((starts + durations >= left - 1e-12) & (starts + durations <= right + 1e-12))
    else:
        assert np.allclose(durations, np.maximum(left - starts, 0))


def test_a_window_without_mass_is_uniform():
    starts, _ = draw((1.6, 1.9, 1.6, INF), 1.0, 1.0)
    assert np.allclose(np.quantile(starts, [0.1, 0.5, 0.9]), [1.63, 1.75, 1.87], atol=1e-3)


@pytest.mark.parametrize("spread", [1.0, 1e-3, 0.0])
def test_positions_are_sorted_however_crowded(spread):
    positions = np.append(2.0 + spread * np.random.default_rng(0).random(3_000), [0.0, 4.0])
    keys, order = np.empty(len(positions)), np.empty(len(positions), np.int32)
    sort_positions(positions, 4, np.empty(4 * len(positions) + 2, np.int32), keys, order)
    assert np.array_equal(keys, np.sort(positions))
    assert np.array_equal(positions[order], keys)


@pytest.mark.parametrize("overlap", [False, True])
def test_louis_gives_the_derivatives_of_the_likelihood(overlap):
    data = trials(overlap=overlap).with_row_index()
    exact = pl.col("index") % 5 == 0
    data = data.with_columns(left=pl.when(exact & data["right"].is_finite()).then("right").otherwise("left"))
    problem = data.ic.doubly_cox("arm + dose")._predictor.estimates.problem
    sieve, free, study = problem.likelihood, np.flatnonzero(problem.free[0]), np.array([0])
    theta = problem.start + np.random.default_rng(0).normal(0, 0.3, problem.start.shape)
    _, gradient, observed, complete = sieve.louis(theta, study)
    for slot in free:
        step = 1e-5 * (np.arange(theta.shape[1]) == slot)
        above, below = sieve.louis(theta + step, study), sieve.louis(theta - step, study)
        assert (above[0] - below[0]) / 2e-5 == pytest.approx(gradient[0, slot], abs=1e-6)
        assert np.allclose((below[1] - above[1])[0] / 2e-5, observed[0, slot], atol=1e-6)
    assert np.linalg.eigvalsh(complete[0] - observed[0]).min() > -1e-9  # It is a variance.


def test_the_likelihood_is_the_integral_over_the_start():
    estimates = trials(overlap=True).ic.doubly_cox("arm", start_dist="npmle")._predictor.estimates
    sieve, theta = estimates.problem.likelihood, estimates.problem.start + 0.3
    knots = sieve.knots[0, : sieve.pieces[0] + 1]
    hazard = np.exp(theta[0, 1 : len(knots)])
    cumulative = np.append(0, np.cumsum(hazard * np.diff(knots)))
    expected = hazard * np.minimum(np.diff(knots), np.append(INF, knots[1:-1]))
    total = PSEUDO_EVENTS * (np.log(expected) + 1 - expected).sum()
    times, beyond = np.minimum(sieve.cells[:, :2], 1e9).ravel(), sieve.cells[:, 2:].ravel()
    for (opens, closes, left, right), z, weight in zip(sieve.ends, sieve.z[:, 0], sieve.weight, strict=True):
        edges = np.linspace(opens, closes, 5_001)
        start, mass = (edges[1:] + edges[:-1]) / 2, -np.diff(np.interp(edges, times, beyond))
        low, high = (
            np.exp(-np.exp(0.3 * z) * np.interp(end - start, knots, cumulative)) for end in (left, right)
        )
        total += weight * np.log(mass @ (low - high * (right < INF)) / mass.sum())
    assert sieve.louis(theta, np.array([0]))[0][0] == pytest.approx(total, abs=0.1)
