"""The latent counts against SciPy's Poisson distribution."""

import numpy as np
import pytest
from scipy import stats

from icpolars.kernels.bayes.poisson import poisson, positive_poisson, positive_poisson_sum

DRAWS = 40_000


def sample(draw, *arguments, size=DRAWS):
    stream = np.array([2024], np.uint64)
    return np.array([draw(stream, *arguments) for _ in range(size)])


def assert_follows(draws, counts, cumulative):
    """The Dvoretzky-Kiefer-Wolfowitz band at a level of 1 in 1,000."""
    seen = np.searchsorted(np.sort(draws), counts, side="right") / len(draws)
    assert np.abs(seen - cumulative).max() < np.sqrt(np.log(2_000) / (2 * len(draws)))


@pytest.mark.parametrize("mean", [1e-12, 1e-6, 1e-2, 0.5, 1.0, 5.0, 29.9, 30.1, 100.0, 750.0, 1e4])
def test_zero_truncated_draws(mean):
    draws, counts = sample(positive_poisson, mean), np.arange(1, 2 * mean + 40)
    chances = stats.poisson.pmf(counts, mean) / -np.expm1(-mean)
    assert draws.min() >= 1
    assert np.all(draws == np.round(draws))
    assert_follows(draws, counts, np.cumsum(chances))
    expected = mean / -np.expm1(-mean)
    assert draws.mean() == pytest.approx(expected, abs=4 * np.sqrt(mean / DRAWS))


@pytest.mark.parametrize("mean", [0.0, 3.0, 45.0, 1e9, 1e20])
def test_plain_draws(mean):
    draws = sample(poisson, mean) - mean
    assert abs(draws.mean()) <= 4 * np.sqrt(mean / DRAWS)
    assert draws.var() == pytest.approx(mean, rel=0.04)


@pytest.mark.parametrize("mean", [0.05, 2.0, 35.0, 60.0])
@pytest.mark.parametrize("subjects", [3, 20])
def test_sums_follow_the_convolution(mean, subjects):
    one = np.append(0, stats.poisson.pmf(np.arange(1, 200), mean) / -np.expm1(-mean))
    chances = one
    for _ in range(subjects - 1):
        chances = np.convolve(chances, one)
    draws = sample(positive_poisson_sum, mean, subjects, size=10_000)
    assert_follows(draws, np.arange(len(chances)), np.cumsum(chances))


def test_a_tiny_mean_still_gives_second_events():
    """A draw is 2 with chance mean / 2, so 1e13 subjects have Poisson(5) events to spare."""
    spare = sample(positive_poisson_sum, 1e-12, 10**13, size=10_000) - 1e13
    assert_follows(spare, np.arange(30), stats.poisson.cdf(np.arange(30), 5))
