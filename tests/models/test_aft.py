import math

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import icpolars as ic
from benchmarks.workloads import make
from icpolars.kernels.models.errors import EXTREME, GAMMA, LOGISTIC, NORMAL, log_probability
from icpolars.kernels.models.gamma import shape_constants
from tests.models.oracle import aft_law, hessian, jacobian, row_logliks, trial
from tests.support import INF, REFERENCE, external, hiv_days, intervals

DISTS = ["weibull", "exponential", "lognormal", "loglogistic"]
ERRORS = [(EXTREME, 0.0), (LOGISTIC, 0.0), (NORMAL, 0.0), (GAMMA, -2.5), (GAMMA, 0.1), (GAMMA, 0.7)]


def terms(family, low, high, q=0.0, width=None):
    width = high - low if width is None else width
    return np.array(log_probability(family, float(low), float(high), float(width), shape_constants(q)))


@pytest.mark.parametrize("dist", DISTS)
@pytest.mark.parametrize("name", ["hiv_dk_us_partners", "mcrc"])
def test_agrees_with_survreg(name, dist):
    expected = REFERENCE["aft"][name][dist]
    fit = (external("mcrc") if name == "mcrc" else hiv_days()).ic.aft(expected["term"][1:3], dist=dist)
    assert_allclose(fit.coefficients["estimate"], expected["estimate"], atol=1e-5)
    assert_allclose(fit.coefficients["std_error"], expected["std_error"], atol=1e-5)
    assert fit.summary["loglik"][0] == pytest.approx(expected["loglik"], abs=1e-7)


def test_fays_tutorial():
    hiv = hiv_days()
    weibull, logistic = hiv.ic.aft("us"), hiv.ic.aft("us", dist="loglogistic")
    assert weibull.coefficients.row(1)[1:3] == pytest.approx((-1.17, 0.463), abs=5e-3)
    assert logistic.coefficients.row(1)[1:3] == pytest.approx((-1.229, 0.466), abs=5e-4)
    assert weibull.ratios.row(0)[3:] == pytest.approx((0.3088391, 0.1246499, 0.7651960), abs=1e-6)
    assert weibull.ratios.row(1)[1:4] == ("hazard ratio", None, pytest.approx(1.96, abs=5e-3))
    assert weibull.summary["lr_statistic", "lr_p_value"].row(0) == pytest.approx((7.2, 0.0073), rel=0.01)
    test = ic.compare(hiv.ic.aft("partners"), hiv.ic.aft("us + partners"))
    assert test["statistic", "df", "p_value"].row(0) == pytest.approx((3.703415, 1, 0.05430123), abs=1e-6)


@pytest.mark.parametrize(
    ("left", "right", "dist", "expected"),  # From survreg.
    [
        ([1, 10, 100], [10, 100, 1000], "weibull", [4.29583041, 0.42609254, -3.71521771]),
        (range(11), range(1, 12), "lognormal", [1.45958828, -0.21388174, -29.80443779]),
    ],
)
def test_wide_intervals_and_a_left_end_of_zero(left, right, dist, expected):
    fit = intervals(left, right).ic.aft(dist=dist)
    assert_allclose([*fit.coefficients["estimate"], fit.summary["loglik"][0]], expected, atol=1e-6)


def test_strata_clusters_and_quantiles_agree_with_survreg(bcos):
    bcos = bcos.with_columns(block=pl.int_range(94) % 3, pair=pl.int_range(94) // 2)
    with pytest.warns(ic.IcWarning, match="little of each stratum's scale"):
        fit = bcos.ic.aft("treatment", strata="block")
    assert fit.coefficients["term"][2:].to_list() == ["log_scale[0]", "log_scale[1]", "log_scale[2]"]
    assert_allclose(
        fit.coefficients["estimate"], [3.901506, -0.559733, -0.547933, -0.425617, -0.43838], atol=1e-5
    )
    assert_allclose(
        fit.coefficients["std_error"], [0.141716, 0.176856, 0.182135, 0.210857, 0.225689], atol=1e-5
    )
    # Without a scale, because survreg's scores for it do not add up to 0 on interval-censored rows.
    robust = bcos.ic.aft("treatment", dist="exponential", cluster="pair")
    assert_allclose(robust.coefficients["std_error"], [0.17529477, 0.22349783], atol=1e-6)
    times = bcos.ic.aft("treatment").predict({"treatment": "RadChem"}, probs=[0.25, 0.5])
    assert_allclose(np.log(times["time"]), [2.5600907739, 3.1047296896], atol=1e-6)
    assert_allclose(
        np.log(times["conf_high"] / times["time"]) / 1.959964, [0.13932959, 0.10921026], atol=1e-6
    )


@pytest.mark.parametrize("dist", ["weibull", "lognormal", "loglogistic", "gengamma"])
def test_truncated_fit_is_the_maximum_of_scipys_likelihood(dist):
    frame = trial(300, truncated=True)
    x = frame.select(pl.lit(1.0), "arm", "x").to_numpy()

    def law(point, rows=x):
        return aft_law(dist, rows @ point[:3], np.exp(point[3]), point[-1])

    def logliks(point):
        fitted = law(point)
        return row_logliks(frame, fitted.sf, fitted.pdf)

    fit = frame.ic.aft("arm + x", dist=dist, entry="entry")
    point = fit.coefficients["estimate"].to_numpy()
    scores, covariance = jacobian(logliks, point), np.linalg.inv(-hessian(lambda p: logliks(p).sum(), point))
    assert fit.summary["loglik"][0] == pytest.approx(logliks(point).sum(), abs=1e-8)
    assert_allclose(scores.sum(axis=0), 0, atol=1e-4)
    assert_allclose(fit.covariance["covariance"], covariance.ravel(), rtol=1e-3, atol=1e-7)

    shares = np.eye(100)[frame["family"].to_numpy()].T @ scores @ covariance
    robust = frame.ic.aft("arm + x", dist=dist, entry="entry", cluster="family")
    assert_allclose(robust.covariance["covariance"], (shares.T @ shares).ravel(), rtol=1e-3, atol=1e-7)

    def delta(function):
        gradient = jacobian(lambda p: function(law(p, np.array([1, 1, 0.5]))), point)
        return math.sqrt(gradient @ covariance @ gradient)

    new, subject = {"arm": 1, "x": 0.5}, law(point, np.array([1, 1, 0.5]))
    curve, time = (
        fit.predict(new, times=200).row(0, named=True),
        fit.predict(new, probs=0.3).row(0, named=True),
    )
    assert (curve["survival"], time["time"]) == pytest.approx((subject.sf(200), subject.ppf(0.3)))
    assert curve["std_error"] == pytest.approx(delta(lambda own: own.sf(200)), rel=1e-3)
    margin = 1.959964 * delta(lambda own: np.log(own.ppf(0.3)))
    assert math.log(time["conf_high"] / time["time"]) == pytest.approx(margin, rel=1e-3)


def test_hazard_ratio_limits_follow_the_delta_method(bcos):
    fit = bcos.ic.aft("treatment")
    point, covariance = fit.coefficients["estimate"].to_numpy(), fit.covariance["covariance"].to_numpy()
    gradient = jacobian(lambda p: -p[1] / np.exp(p[2]), point)
    margin = 1.959964 * math.sqrt(gradient @ covariance.reshape(3, 3) @ gradient)
    expected = np.exp(-point[1] / np.exp(point[2]) + np.array([0, -margin, margin]))
    assert_allclose(fit.ratios.row(1)[3:], expected, rtol=1e-6)


@pytest.mark.parametrize(("family", "q"), ERRORS)
@pytest.mark.parametrize(
    ("low", "high"),
    [(-INF, -9), (-INF, 0.4), (-0.7, INF), (3, INF), (-1, 2), (-8, -7), (2, 2.5), (0.3, 0.31), (0.3, 0.3)],
)
def test_derivatives_match_finite_differences(family, q, low, high):
    def at(point):
        shift, log_scale, shape = point
        scale, width = math.exp(log_scale), high - low
        own = terms(
            family, (low - shift) / scale, (high - shift) / scale, shape * (family == GAMMA), width / scale
        )
        return np.array([own[0] - log_scale * (width == 0), own[1] / scale, own[2], own[3]])

    own, slopes = terms(family, low, high, q), jacobian(at, np.array([0, 0, q]), 1e-6)
    expected = [*slopes[0], slopes[1, 0], slopes[1, 1], slopes[2, 1], *slopes[1:, 2]]
    used = np.arange(9) if family == GAMMA else [0, 1, 3, 4, 5]
    assert_allclose(own[1:][used], np.array(expected)[used], rtol=1e-5, atol=1e-6 * (1 + abs(own[0])))


@pytest.mark.parametrize(("family", "q"), ERRORS)
@pytest.mark.parametrize("z", [-6.0, 0.2, 5.0])
def test_a_very_narrow_interval_is_a_density_times_its_width(family, q, z):
    expected = terms(family, z, z, q)
    expected[0] += math.log(1e-14)
    assert_allclose(
        terms(family, z, z + 1e-14, q, 1e-14)[[0, 1, 2, 4, 5, 6]], expected[[0, 1, 2, 4, 5, 6]], atol=1e-6
    )


def test_far_tails_agree_with_scipy():
    for z in (-300.0, -30.0, -11.0, 11.0, 30.0, 300.0):
        assert terms(NORMAL, z, INF)[0] == pytest.approx(special.log_ndtr(-z), rel=1e-10, abs=1e-300)
        assert terms(LOGISTIC, -INF, z)[0] == pytest.approx(special.log_expit(z), rel=1e-12, abs=0)
    assert terms(NORMAL, 50.0, 51.0)[0] == pytest.approx(special.log_ndtr(-50), rel=1e-12)
    assert terms(EXTREME, -900.0, -899.0)[0] == pytest.approx(-900 + math.log(math.e - 1))
    assert terms(EXTREME, 10.0, 11.0)[0] == pytest.approx(-math.exp(10))
    for q in (-4.0, -0.3, 0.05, 1.0, 6.0):
        for z in (-1.5, -0.1, 0.5, 1.0):
            tail = stats.gamma(q**-2).logsf if q > 0 else stats.gamma(q**-2).logcdf
            assert terms(GAMMA, z, INF, q)[0] == pytest.approx(tail(math.exp(q * z) / q**2), rel=1e-9)


def test_narrow_intervals_give_the_fit_of_exact_times():
    exact = trial().with_columns(left=pl.col("left") + 1).with_columns(right="left")
    narrow = exact.with_columns(right=pl.col("left") * (1 + 1e-12))
    for dist in DISTS:
        one, other = (frame.ic.aft("arm", dist=dist).coefficients for frame in (exact, narrow))
        assert_allclose(one["estimate", "std_error"], other["estimate", "std_error"], rtol=1e-6)


def test_a_large_study_agrees_with_its_counts():
    counted = make("visits", 1_000).with_columns(count=pl.lit(120))
    repeated = counted[np.tile(np.arange(1_000), 120)]
    one, other = counted.ic.aft("arm + x", freq="count"), repeated.ic.aft("arm + x")
    assert_allclose(
        one.coefficients["estimate", "std_error"], other.coefficients["estimate", "std_error"], rtol=1e-5
    )


def test_refusals(bcos):
    with pytest.raises(ic.InputError, match="exponential has none"):
        bcos.ic.aft(dist="exponential", strata="treatment")
    with pytest.raises(ic.InputError, match="times above 0"):
        intervals([-1, 1], [2, 3]).ic.aft()
    with pytest.raises(ic.InputError, match="'log_scale' of its own"):
        bcos.with_columns(log_scale=pl.int_range(94)).ic.aft("log_scale")


def test_the_score_test_takes_its_information_in_the_coefficients_over_the_scale():
    """Against finite differences of SciPy's likelihood in (intercept / scale, beta / scale, 1 / scale)."""
    frame = trial(30)
    x = frame["x"].to_numpy()

    def loglik(theta):
        law = aft_law("weibull", (theta[0] + theta[1] * x) / theta[2], 1 / theta[2])
        return row_logliks(frame, law.sf, law.pdf).sum()

    intercept, log_scale = frame.ic.aft().coefficients["estimate"]
    null = np.array([intercept, 0, 1]) / np.exp(log_scale)
    score = np.ravel(jacobian(loglik, null))
    expected = score @ np.linalg.solve(-hessian(loglik, null), score)
    assert frame.ic.aft("x").test_terms("score")["statistic"].item() == pytest.approx(expected, rel=1e-3)
