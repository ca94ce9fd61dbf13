"""The posterior against published figures, an independent sampler, and algebra."""

from functools import partial

import numpy as np
import polars as pl
import pytest
from scipy import special

from calibration.analyses.bayes import SIMULATIONS
from icpolars import IcWarning, simulate
from icpolars.core.arguments import SHARED_DEFAULTS
from icpolars.kernels.bayes.gibbs import sweep
from icpolars.kernels.bayes.posterior import log_posterior
from icpolars.models.bayes.settings import Priors, Settings
from icpolars.models.bayes.study import Spells, set_up
from icpolars.models.design.model_data import prepare
from tests.models.bayes.oracle import Plain
from tests.support import INF, external, intervals

KNOTS = [0.0, 1.0, 6.0]
PRIORS = {"prior_variance": 2.0, "prior_ratio": (2.0, 3.0), "prior_eta": (3.0, 2.0)}
OPTIONS = {"strata": "stratum", "entry": "entry", "freq": "freq", "knots": KNOTS, **PRIORS}


@pytest.fixture(scope="module", params=[1, 2], ids=["one stratum", "two strata"])
def small(request):
    """Every kind of row, with late entry and counts."""
    data = SIMULATIONS["I"].draw(1, 24, seed=5).filter(pl.col("left") < 6, ~pl.col("right").is_between(6, 99))
    row = pl.int_range(pl.len())
    return data.with_columns(
        pl.col("x1") + 5,
        stratum=row % request.param,
        entry=pl.when(row % 3 == 0).then(pl.col("left") / 2).otherwise(0.0),
        freq=pl.when(row == 4).then(20).otherwise(1 + (row % 5 == 0)),
    )


@pytest.fixture(scope="module")
def plain(small):
    return Plain(small, ["x1", "x2"], [False, True], KNOTS, variance=2.0, ratio=(2, 3), eta=(3, 2))


@pytest.fixture(scope="module")
def theirs(plain):
    beta, _, weights = plain.sample()
    return beta, weights


@pytest.fixture(scope="module")
def fit(small):
    return small.ic.bayes_cox("x1 + x2", draws=5_000, thin=6, **OPTIONS)


@pytest.fixture(scope="module")
def study(small):
    options = {**SHARED_DEFAULTS, "freq": "freq"}
    data = prepare(small, "x1 + x2", options, over=None, strata="stratum", entry="entry")
    settings = Settings(2, np.array(KNOTS), "equal", Priors(*PRIORS.values()), 1, 50, 0, 1, 0)
    return set_up(data, Spells.of(data), 0, np.ones(2, bool), settings)


def as_arrays(fit):
    values = fit.draws["value"].to_numpy().reshape(fit.draws["term"].n_unique(), -1).T
    return values[:, :2], values[:, 2:].reshape(len(values), -1, 3)


def assert_same_distribution(ours, theirs):
    ours, theirs = (
        np.column_stack([beta, weights.reshape(len(beta), -1) ** 0.25]) for beta, weights in (ours, theirs)
    )
    # In standard deviations. The weights have long tails, even as roots, and so more Monte Carlo error.
    allowed = np.where(np.arange(ours.shape[1]) < 2, 0.05, 0.1) * theirs.std(axis=0)
    for summary in (np.mean, np.std, *(partial(np.quantile, q=prob) for prob in (0.25, 0.5, 0.75))):
        np.testing.assert_array_less(np.abs(summary(ours, axis=0) - summary(theirs, axis=0)), allowed)
    np.testing.assert_allclose(np.corrcoef(ours.T), np.corrcoef(theirs.T), atol=0.08)


def test_the_posterior_is_that_of_a_plain_sampler(small, fit, theirs):
    kinds = {(left == 0, left == right, right == INF) for left, right in small["left", "right"].rows()}
    assert len(kinds) == 4
    assert_same_distribution(as_arrays(fit), theirs)


def test_the_gibbs_sweep_alone_has_that_posterior(study, theirs):
    """The joint moves could hide a fault in it."""
    (meaning, sample), stream = study, np.array([7], np.uint64)
    position = np.zeros(3 * meaning.strata + 2)
    positions = np.empty((100_000, len(position)))
    for draw in positions:
        sweep(stream, sample, meaning.prior, position)
        draw[:] = position
    assert_same_distribution((positions[:, -2:] / meaning.terms.scale, np.exp(positions[:, :-2])), theirs)


def test_the_gradient_agrees_with_finite_differences(study):
    meaning, sample = study
    position, gradient = np.random.default_rng(0).normal(size=(2, 3 * meaning.strata + 2))

    def density(point):
        return log_posterior(sample, meaning.prior, point, gradient, np.empty(len(sample.weight)))

    slopes = [
        (density(position + step) - density(position - step)) / 2e-6 for step in 1e-6 * np.eye(len(position))
    ]
    density(position)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-6)


def test_dic_and_lpml_are_those_of_all_the_draws_at_once(fit, plain):
    assert fit.summary.select("dic", "lpml").row(0) == pytest.approx(
        plain.criteria(*as_arrays(fit)), rel=1e-9
    )


def test_tables_and_predictions_sum_up_the_draws(fit, plain):
    beta, weights = as_arrays(fit)
    expected = [beta.mean(0), beta.std(0, ddof=1), *np.quantile(beta, [0.025, 0.975], axis=0)]
    np.testing.assert_allclose(
        fit.coefficients["estimate", "std_error", "conf_low", "conf_high"].to_numpy().T, expected
    )
    np.testing.assert_allclose(fit.covariance["covariance"], np.cov(beta.T).ravel())

    def survival(x, times):
        return np.exp(
            -weights[:, 0] @ plain.integrals(times).T * np.exp(beta @ (x - plain.centre[0]))[:, None]
        )

    new, times = {"x1": 5.2, "x2": 1, "stratum": 0}, [0.0, 0.4, 3.0, 6.0]
    draws = survival(np.array([5.2, 1]), times)
    expected = [draws.mean(0), draws.std(0, ddof=1), *np.quantile(draws, [0.05, 0.95], axis=0)]
    predicted = fit.predict(new, times=times, confidence=0.9)[
        "survival", "std_error", "conf_low", "conf_high"
    ]
    np.testing.assert_allclose(predicted.to_numpy().T, expected, atol=1e-12)

    grid = np.linspace(0, 3, 601)
    quartiles = grid[(survival(np.array([5.2, 1]), grid) > 0.75).sum(axis=1) - 1] + 0.0025
    found = fit.predict(new, probs=0.25).select("time", "conf_low", "conf_high").row(0)
    assert found == pytest.approx(np.quantile(quartiles, [0.5, 0.025, 0.975]), abs=0.003)

    baseline = fit.baseline.filter(stratum="0")
    assert baseline["time"].to_list() == KNOTS
    np.testing.assert_allclose(baseline["survival"], survival(np.zeros(2), KNOTS).mean(0))
    hazards = weights[:, 0] @ plain.integrals(KNOTS, nu=1).T * np.exp(-beta @ plain.centre[0])[:, None]
    np.testing.assert_allclose(baseline["hazard"], hazards.mean(0))


def test_residuals_are_at_the_posterior_mean(fit, plain):
    beta, weights = (part.mean(axis=0) for part in as_arrays(fit))
    expected = np.exp(plain.covariates @ beta) * (weights[plain.stratum] * plain.at_left).sum(axis=1)
    np.testing.assert_allclose(fit.residuals()["cox_snell_left"], expected, atol=1e-12)


def test_one_constant_hazard_has_a_gamma_posterior():
    """With eta held at 2, three events in 2.5 times the last time give Gamma(1 + 3, 2 + 2.5)."""
    data = intervals([1, 2, 3, 4], [1, 2, 3, INF])
    draws = data.ic.bayes_cox(degree=1, knots=2, prior_eta=(2e8, 1e8), draws=5_000).draws["value"]
    assert draws.mean() == pytest.approx(4 / 4.5, rel=0.02)
    assert draws.log().mean() == pytest.approx(special.digamma(4) - np.log(4.5), abs=0.02)
    assert draws.std() == pytest.approx(2 / 4.5, rel=0.03)


def test_the_colorectal_cancer_trial():
    """PICBayes gives -0.200 (0.086), 0.150 (0.086) and an LPML of -1559.9."""
    fit = external("mcrc").ic.bayes_cox("treatment + kras", prior="paper")
    assert fit.coefficients["estimate"].to_list() == pytest.approx([-0.202, 0.149], abs=0.012)
    assert fit.coefficients["std_error"].to_list() == pytest.approx([0.086, 0.086], abs=0.004)
    assert fit.summary["lpml"][0] == pytest.approx(-1560, abs=2)


def test_the_priors_of_many_small_strata_do_not_pull_on_a_binary_term():
    """The truth is 0.7. Events are slow beside the prior's baseline, which an uncentred term would absorb."""
    random, site = np.random.default_rng(1), np.arange(1_200) // 6
    arm = random.integers(0, 2, len(site))
    times = random.exponential(size=len(site)) / np.exp(0.7 * arm + random.normal(0, 0.5, 200)[site])
    data = intervals(np.minimum(times, 1), np.where(times < 1, times, INF), arm=arm, site=site)
    with pytest.warns(IcWarning, match="not mixed"):
        fit = data.ic.bayes_cox("arm", strata="site", chains=1, draws=150, warmup=100)
    assert fit.coefficients["estimate"][0] == pytest.approx(0.7, abs=0.2)


@pytest.mark.parametrize("prior", ["neutral", "paper"])
@pytest.mark.parametrize(("strata", "median"), [(4, 1_500), (8, 1_500), (8, 200)])
def test_strata_add_nothing_to_the_pull_of_the_baselines_prior(strata, median, prior):
    """The yardstick is the maximum likelihood estimate, which has no prior."""
    sites = {f"s{each}": 1 + each / 4 for each in range(strata)}
    data = simulate(300, arms={"a": 1, "b": 0.5}, median=median, strata=sites, jitter=7)
    ours, free = (
        model("arm", strata="stratum").coefficients.row(0, named=True)
        for model in (partial(data.ic.bayes_cox, prior=prior), data.ic.cox)
    )
    assert ours["estimate"] == pytest.approx(free["estimate"], abs=0.4 * free["std_error"])
    assert ours["std_error"] == pytest.approx(free["std_error"], rel=0.06)


@pytest.mark.parametrize("term", ["arm", "I(2 * arm)"])
def test_the_pull_that_remains_with_strata_gets_a_note(term):
    """Each stratum has 2 and 8 events in arms of 1,000: a hazard ratio of 1/4."""
    times = [3, 8, *range(1, 9)]
    data = intervals(
        [*times, 8, 8], [*times, INF, INF], arm=[1] * 2 + [0] * 8 + [1, 0], n=[1] * 10 + [1_000] * 2
    ).join(pl.DataFrame({"site": range(4)}), how="cross")
    fit = partial(data.ic.bayes_cox, term, strata="site", freq="n", prior="paper", prior_ratio=(0.01, 0.01))
    with pytest.warns(IcWarning, match="baseline's prior shifts"):
        pulled, spread = fit().coefficients["estimate", "std_error"].row(0)
    mended, truth = (
        fit(prior_eta=(0.01, 1e-6)).coefficients["estimate"][0],
        np.log(1 / 4) / (1 + (term != "arm")),
    )
    assert pulled - truth > 0.5 * spread
    assert mended == pytest.approx(truth, rel=0.07)


def test_matched_pairs_as_strata_give_numbers_and_a_note():
    """Each stratum's share of the prior is so small that its tails pass the range of floats."""
    data = simulate(1_000, jitter=7).with_columns(pair=pl.int_range(pl.len()).over("arm"))
    with pytest.warns(IcWarning, match="strata have few events"):
        fit = data.ic.bayes_cox("arm", strata="pair", knots=4, chains=1, draws=100, warmup=100)
    assert fit.coefficients["estimate"].is_finite().to_list() == [True]
    assert fit.draws["value"].is_finite().all()


def test_simulation_two_mixes():
    """The paper has 135 effective draws in 10,000."""
    fit = SIMULATIONS["II"].draw(1).ic.bayes_cox("x1 + x2", draws=2_500)
    assert fit.coefficients["ess"].min() > 700


def test_nearly_collinear_covariates_mix():
    noise = np.random.default_rng(0).normal(0, 0.1, 200)
    data = SIMULATIONS["I"].draw(1, 200).with_columns(x1=10 * pl.col("x1"), x3=10 * pl.col("x1") + noise)
    assert data.ic.bayes_cox("x1 + x2 + x3").coefficients["ess"].min() > 1_500
