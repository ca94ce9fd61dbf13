"""The integral over one frailty, against algebra and a very fine grid."""

import numpy as np
import pytest
from scipy.special import gammaln, logsumexp

from icpolars.kernels.frailty.moments import CENSORED, EXACT, INTERVAL
from icpolars.kernels.frailty.parametric import parametric_studies
from icpolars.models.frailty.population import link_reaching, population
from tests.models.frailty.oracle import log_density


def one_cluster(kind, variance, before, within, seen):
    size, none = len(before), np.zeros((len(before), 0))
    clusters = np.array([0, size]), np.ones(1), np.ones(size), np.full(size, seen, np.int32)
    hazards = before.copy(), within.copy(), none, none, np.zeros(size, np.int32)
    results, tasks = (np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1, 1))), np.array([[0, 1, 0]])
    model = kind == "gamma", np.sqrt([variance]), clusters, hazards, np.zeros((1, 0), np.int64), 0
    parametric_studies(0, 1, np.zeros(1, np.bool_), tasks, *model, *results, np.zeros((0, 0)))
    return results[0][0]


# The hazard survived, and the hazards in up to five kinds of interval.
SHAPES = {
    "ordinary": (0.7, [0.1, 0.2, 0.3, 0.5, 1.0]),
    "narrow intervals": (1.0, [1e-9, 1e-7, 1e-6, 1e-5, 1e-3]),
    "all left-censored": (0.0, [0.3] * 5),
    "far above the model": (1e-4, [1e-4, 1e-3, 1e-3, 1e-2, 1e-2]),
    "far below it": (60.0, [1.0, 30.0, 100.0, 1e3, 1e5]),
}


@pytest.mark.parametrize("kind", ["gamma", "normal"])
@pytest.mark.parametrize("shape", SHAPES)
def test_clusters_of_1_to_1000_agree_with_a_fine_grid(kind, shape):
    before, gaps = SHAPES[shape]
    for variance in (1e-6, 0.01, 1.0, 20.0):
        u = np.linspace(-45, 45, 30_001) if variance > 1e-3 else np.linspace(-0.2, 0.2, 2_001)
        each = np.log(-np.expm1(-np.outer(gaps, np.exp(u)))) - before * np.exp(u)
        prior = log_density(kind, variance, u) + np.log(u[1] - u[0])
        for size in (1, 2, 5, 30, 1_000):
            expected = logsumexp(np.bincount(np.arange(size) % 5, minlength=5) @ each + prior)
            found = one_cluster(kind, variance, np.full(size, before), np.resize(gaps, size), INTERVAL)
            assert found == pytest.approx(expected, abs=1e-7), (variance, size)


@pytest.mark.parametrize("variance", [1e-4, 0.5, 5.0, 60.0])
@pytest.mark.parametrize("size", [1, 7, 1_000])
def test_a_gamma_frailty_has_its_closed_forms(variance, size):
    before, within, shape = np.full(size, 0.8), np.full(size, 1.7), 1 / variance
    survived = -shape * np.log1p(variance * before.sum())
    events = gammaln(shape + size) - gammaln(shape) + size * np.log(1.7 / (shape + before.sum()))
    assert one_cluster("gamma", variance, before, within, CENSORED) == pytest.approx(survived, abs=1e-8)
    assert one_cluster("gamma", variance, before, within, EXACT) == pytest.approx(survived + events, abs=1e-8)


@pytest.mark.parametrize("kind", ["gamma", "normal"])
@pytest.mark.parametrize("variance", [0.0, 1e-30, 1e-14])
def test_no_digit_is_lost_as_the_variance_goes_to_0(kind, variance):
    before, within = np.random.default_rng(0).exponential(size=(2, 1_000))
    independent = np.sum(np.log(-np.expm1(-within)) - before)
    assert one_cluster(kind, variance, before, within, INTERVAL) == pytest.approx(independent, abs=1e-8)


def test_the_population_of_a_gamma_frailty_has_its_closed_form():
    link, sigma = np.linspace(-40, 40, 33), np.full(33, 1.5)
    hazard = np.log1p(sigma**2 * np.exp(link)) / sigma**2
    assert population(True, sigma, link)[0] == pytest.approx(hazard, rel=1e-4, abs=0)
    assert link_reaching(True, sigma[12:], hazard[12:]) == pytest.approx(link[12:], abs=1e-5)
