import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import icpolars as ic
from icpolars.models.cox.semiparametric import profile_problem
from tests.models.oracle import jacobian, semiparametric_logliks, trial
from tests.support import INF, REFERENCE, external, hiv_days, intervals

both = pytest.mark.parametrize("model", ["cox", "odds"])


@both
@pytest.mark.parametrize("name", ["bcos", "hiv_dk_us_partners", "mcrc"])
def test_agrees_with_icenreg(name, model, bcos):
    expected = REFERENCE["semiparametric"][name][model]
    frame = bcos if name == "bcos" else external("mcrc") if name == "mcrc" else hiv_days()
    fit = getattr(frame.ic, model)("treatment" if name == "bcos" else expected["term"])
    assert_allclose(fit.coefficients["estimate"], expected["estimate"], atol=1e-5)
    assert fit.summary["loglik"][0] == pytest.approx(expected["loglik"], abs=1e-7)
    assert fit.summary["kkt_error"][0] < 1e-7


def test_standard_errors_on_mcrc():
    fit = external("mcrc").ic.cox("treatment + kras")
    assert_allclose(fit.coefficients["std_error"], [0.0864, 0.0866], atol=5e-5)


@pytest.mark.parametrize(("model", "scores"), [("cox", "finkelstein"), ("odds", "wilcoxon")])
def test_score_tests_are_those_of_the_interval_package(model, scores, bcos):
    blocks = bcos.with_columns(four=(pl.int_range(94) % 4).cast(pl.String))
    for name, term, df in (("bcos", "treatment", 1), ("bcos_four", "four", 3)):
        test = getattr(blocks.ic, model)(term).test_terms("score")
        expected = REFERENCE["logrank"][name][scores]["score_test_p_value"]
        assert test["term", "df", "p_value"].row(0) == (term, df, pytest.approx(expected, rel=1e-5))


def test_close_to_the_partial_likelihood_on_right_censored_data():
    channing = ic.datasets.load("channing").filter(pl.col("left") > pl.col("entry"))
    with pytest.warns(ic.IcWarning, match="few are at risk early"):
        estimate, std_error = channing.ic.cox("sex", entry="entry").coefficients.row(0)[1:3]
    assert estimate == pytest.approx(0.31625777, abs=0.01)  # survival's coxph, with Efron's ties.
    assert std_error == pytest.approx(0.17313371, abs=0.001)


@both
def test_without_covariates_it_is_the_npmle(model, bcos):
    fit, curves = getattr(bcos.ic, model)(strata="treatment"), bcos.ic.npmle(by="treatment")
    assert_frame_equal(fit.baseline.rename({"stratum": "treatment"}).drop("cumulative_hazard"), curves)
    assert fit.summary["loglik"][0] == pytest.approx(-58.060021954 - 65.6369649077)


@both
def test_entry_at_an_event_time_is_not_at_risk_for_it(model):
    frame = intervals([2, 3, 3, 4, 5, 6], [2, 3, 3, 4, 5, 6], entry=[0, 0, 1, 1, 2, 2])
    assert_allclose(getattr(frame.ic, model)(entry="entry").baseline["survival"], [0.75, 0.45, 0.3, 0.15, 0])


def test_limits_without_covariates_are_greenwoods():
    frame = intervals([1, 2, 3, 4, 5, 6], [1, 2, INF, 4, INF, INF])
    row = frame.ic.cox().predict(times=4).row(0, named=True)
    greenwood = 4 / 9 * np.sqrt(1 / 30 + 1 / 20 + 1 / 6)
    assert (row["survival"], row["std_error"]) == pytest.approx((4 / 9, greenwood))


@both
@pytest.mark.parametrize("truncated", [False, True])
def test_meets_the_kuhn_tucker_conditions_of_the_plain_likelihood(model, truncated):
    frame = trial(truncated=truncated)
    fit, (logliks, times) = (
        getattr(frame.ic, model)("arm + x", entry="entry"),
        semiparametric_logliks(frame, model == "odds"),
    )
    steps = fit.baseline.filter(pl.col("upper").is_finite())
    hazard = np.minimum(steps["cumulative_hazard"].to_numpy(), 60)
    beta, jumps = fit.coefficients["estimate"].to_numpy(), np.zeros(len(times))
    jumps[np.searchsorted(times, steps["upper"])] = np.diff(
        np.expm1(hazard) if model == "odds" else hazard, prepend=0
    )
    slopes = jacobian(lambda near: logliks(beta, near).sum(), jumps, 1e-6)
    assert fit.summary["loglik"][0] == pytest.approx(logliks(beta, jumps).sum(), abs=1e-8)
    assert_allclose(jacobian(lambda near: logliks(near, jumps).sum(), beta), 0, atol=1e-4)
    assert_allclose(slopes[jumps > 0], 0, atol=1e-4)
    assert slopes.max() < 1e-4 < -slopes.min()


@both
def test_profile_derivatives_match_finite_differences(model):
    data = getattr(trial(truncated=True).ic, model)("arm + x", entry="entry", strata="site")._data
    likelihood, point = profile_problem(data, model == "odds").likelihood, np.array([0.3, 0.1])

    def at(beta):
        return [part[0] for part in likelihood.evaluate(beta[None], np.arange(1))]

    _, gradient, information = at(point)
    assert_allclose(gradient, jacobian(lambda beta: at(beta)[0], point, 1e-4), rtol=1e-5)
    assert_allclose(information, -jacobian(lambda beta: at(beta)[1], point, 1e-4), rtol=1e-4)


@both
def test_robust_variance_is_the_infinitesimal_jackknife(model):
    frame = trial(80, truncated=True).with_columns(pl.col("family") % 6)

    def estimate(weights):
        counted = frame.with_columns(count=pl.Series(np.round(1e6 * weights)[frame["family"].to_numpy()]))
        fit = getattr(counted.ic, model)("arm + x", entry="entry", freq="count")
        return fit.coefficients["estimate"].to_numpy()

    influence = jacobian(estimate, np.ones(6), 1e-3)
    fit = getattr(frame.ic, model)("arm + x", entry="entry", cluster="family")
    assert_allclose(fit.covariance["covariance"], (influence @ influence.T).ravel(), rtol=5e-3)


def test_a_risk_set_that_dies_out_leaves_the_coefficients():
    frame = trial().with_columns(pl.col("left", "right", "entry") + 10)
    early = pl.concat([frame, frame.head(1).with_columns(entry=0.0, left=1.0, right=2.0)])
    with pytest.warns(ic.IcWarning, match="falls to 0"):
        fit = early.ic.cox("arm + x", entry="entry")
    assert_frame_equal(fit.coefficients, frame.ic.cox("arm + x").coefficients, rel_tol=1e-4)
    assert fit.baseline["upper", "survival"].rows() == [(2.0, 0.0)]
    with pytest.warns(ic.IcWarning, match="say nothing of an odds ratio"):
        assert early.ic.odds("arm + x", entry="entry").coefficients["estimate"].is_null().all()


@both
def test_only_the_order_of_times_matters(model):
    frame = trial()
    moved = frame.with_columns(pl.col("left", "right").log())
    one, other = (getattr(each.ic, model)("arm + x").coefficients for each in (frame, moved))
    assert_frame_equal(one, other)


@both
def test_predictions_follow_the_baseline(model, bcos):
    fit = getattr(bcos.ic, model)("treatment")
    base, ratio, times = fit.baseline["survival"].to_numpy(), fit.ratios["ratio"][0], fit.baseline["upper"]
    curve = fit.predict({"treatment": "RadChem"}, times=times)
    expected = base**ratio if model == "cox" else base / (base + ratio * (1 - base))
    assert_allclose(curve["survival"], expected)
    assert ((curve["conf_low"] <= curve["survival"]) & (curve["survival"] <= curve["conf_high"])).all()
    median = fit.predict({"treatment": "RadChem"}, probs=0.5).row(0, named=True)
    assert median["conf_low"] < median["time"] == times.to_numpy()[expected <= 0.5][0] < median["conf_high"]


def test_a_quantile_beyond_the_data_is_null():
    with pytest.warns(ic.IcWarning, match="do not determine"):
        row = hiv_days().ic.cox("us").predict({"us": 0}, probs=0.9).row(0, named=True)
    assert (row["time"], row["conf_low"], row["conf_high"]) == (None, 3057.0, INF)


def test_bootstrap_is_near_the_profile_and_depends_on_the_data_alone():
    frame = trial(150, "visits")
    options = {"se": "bootstrap", "resamples": 150}
    repeated = frame[np.repeat(np.arange(150), frame["count"])].sample(fraction=1, shuffle=True, seed=1)
    fit = frame.ic.cox("arm + x", freq="count", **options)
    errors = fit.coefficients["std_error"]
    assert_allclose(errors, repeated.ic.cox("arm + x").coefficients["std_error"], rtol=0.2)
    studies = pl.concat([repeated.with_columns(study=2), trial(100, seed=5).with_columns(study=1)])
    assert_allclose(
        studies.ic.cox("arm + x", over="study", **options).coefficients["std_error"][2:], errors, 1e-5
    )
    assert (
        frame.ic.cox("arm + x", freq="count", seed=1, **options).coefficients["std_error"] != errors
    ).all()
    assert "150 bootstrap resamples" in repr(fit)


def test_bootstrap_resamples_clusters():
    frame = trial(150, "visits").with_row_index("subject")
    tripled = pl.concat([frame] * 3).ic.cox("arm + x", cluster="subject", se="bootstrap", resamples=150)
    assert_allclose(
        tripled.coefficients["std_error"], frame.ic.cox("arm + x").coefficients["std_error"], rtol=0.2
    )


def test_failed_resamples_are_counted(bcos):
    with pytest.warns(ic.IcWarning, match="of 50 resamples had no finite estimate: too many"):
        fit = bcos.with_columns(rare=pl.int_range(94) == 1).ic.cox("rare", se="bootstrap", resamples=50)
    assert fit.coefficients["estimate"][0] > 0
    assert fit.coefficients["std_error"][0] is None


@pytest.mark.parametrize("options", [{"resamples": 10}, {"seed": 1}, {"se": "bootstrap", "resamples": 1}])
def test_bootstrap_options_are_checked(options, bcos):
    with pytest.raises(ic.InputError, match="resamples"):
        bcos.ic.cox("treatment", **options)


@both
def test_ties_under_truncation_do_not_hold_the_fit_at_zero(model):
    frame = trial(4_000, "current_status", truncated=True).with_columns(study=pl.int_range(pl.len()) % 10)
    fit = getattr(frame.ic, model)("x", entry="entry", over="study")
    assert fit.summary["iterations"].max() < 12
    assert fit.coefficients["z"].is_between(3, 9).all()
    assert fit.test_terms("score")["statistic"].is_between(9, 120).all()


@pytest.mark.parametrize("model", ["cox", "odds", "piecewise"])
def test_many_small_strata_get_a_note(model):
    with pytest.warns(ic.IcWarning, match="biases the coefficients"):
        fit = getattr(trial().ic, model)("x", strata="family")
    assert fit.coefficients["estimate"][0] > 0
