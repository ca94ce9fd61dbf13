"""Adjusted curves. The oracle is `predict` for every subject, which shares none of the averaging."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.doors.calls import trial

pytestmark = pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
TRIAL = trial(40, 1).with_columns(
    w=1 + pl.row_index() * 7 % 3, site=pl.row_index() // 3 % 2, family=pl.row_index() % 20
)
EXACT, TIMES = TRIAL.ic.impute(), [120.0, 300.0]
FITS = {
    "aft": lambda formula: TRIAL.ic.aft(formula, dist="loglogistic"),
    "normal": lambda formula: TRIAL.ic.aft(formula, dist="normal"),
    "cox": lambda formula: TRIAL.ic.cox(formula),
    "robust cox": lambda formula: TRIAL.ic.cox(formula, cluster="family"),
    "partial": lambda formula: EXACT.ic.cox(formula, likelihood="partial"),
    "robust partial": lambda formula: EXACT.ic.cox(formula, likelihood="partial", cluster="family"),
    "odds": lambda formula: TRIAL.ic.odds(formula),
    "piecewise": lambda formula: TRIAL.ic.piecewise(formula),
    "spline": lambda formula: TRIAL.ic.spline(formula),
    "bayes_cox": lambda formula: TRIAL.ic.bayes_cox(formula, draws=100, warmup=100, chains=2),
    "doubly_aft": lambda formula: TRIAL.ic.doubly_aft(formula),
    "doubly_cox": lambda formula: TRIAL.ic.doubly_cox(formula, imputations=5),
    "illness_death": lambda formula: TRIAL.ic.illness_death(formula),
}


def mean_prediction(fit, column="survival", weights=None, **values):
    new = TRIAL["arm", "x", "site"].with_columns(**{name: pl.lit(value) for name, value in values.items()})
    return np.average(fit.predict(new, times=TIMES)[column].to_numpy().reshape(TRIAL.height, -1), 0, weights)


@pytest.mark.parametrize("model", FITS)
def test_it_is_the_mean_of_the_predictions(model):
    fit = FITS[model]("arm * x")
    table = fit.marginal("arm", times=TIMES)
    control, treated = (mean_prediction(fit, arm=arm) for arm in ("control", "treatment"))
    np.testing.assert_allclose(table["survival"], [*control, *treated], 1e-9)
    np.testing.assert_allclose(table["difference"], [np.nan, np.nan, *(treated - control)], 1e-8)
    assert table.select(pl.col("difference").is_between("difference_low", "difference_high").all()).item()


@pytest.mark.parametrize("model", FITS)
def test_with_nothing_to_average_over_the_limits_are_those_of_predict(model):
    fit = FITS[model]("arm")
    ours, theirs = (
        fit.marginal("arm", times=TIMES),
        fit.predict({"arm": ["control", "treatment"]}, times=TIMES),
    )
    columns = ["survival", "std_error", "conf_low", "conf_high"]
    # These two put their own limits on other scales than the log-log.
    assert_frame_equal(ours[columns], theirs[columns], abs_tol=0.02 if model in ("odds", "spline") else 1e-7)


def test_the_error_is_the_delta_method_plus_that_of_sampling_the_subjects():
    fit = TRIAL.ic.aft("x", weights="w", cluster="family")
    x, w, family = (TRIAL[name].to_numpy() for name in ("x", "w", "family"))

    def each(theta):
        return np.exp(-((120 / np.exp(theta[0] + theta[1] * x)) ** np.exp(-theta[2])))

    theta, share = fit.coefficients["estimate"].to_numpy(), w / w.sum()
    gradient = np.array(
        [share @ (each(theta + step) - each(theta - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    )
    variance = gradient @ fit.covariance["covariance"].to_numpy().reshape(3, 3) @ gradient
    variance += np.sum(np.bincount(family, share * (each(theta) - share @ each(theta))) ** 2)
    found = fit.marginal(times=120).select("survival", "std_error").row(0)
    assert found == pytest.approx((share @ each(theta), np.sqrt(variance)), 1e-6)


def test_competing_causes_have_an_incidence_each():
    fit = TRIAL.ic.fine_gray("arm + x", cause="cause")
    table = fit.marginal("arm", times=TIMES).filter(level="treatment")
    control, treated = (mean_prediction(fit, "incidence", arm=arm) for arm in ("control", "treatment"))
    assert table["cause"].to_list() == ["1", "1", "2", "2"]
    np.testing.assert_allclose(
        table["incidence", "difference"].to_numpy().T, [treated, treated - control], 1e-8
    )
    fit, columns = TRIAL.ic.fine_gray(cause="cause"), ["incidence", "std_error"]
    assert_frame_equal(fit.marginal(times=TIMES)[columns], fit.predict(times=TIMES)[columns])


@pytest.mark.parametrize("model", ["cox", "illness_death"])
def test_the_curves_of_two_strata_are_independent(model):
    options = {"baseline": "nonparametric", "resamples": 50} if model == "illness_death" else {}
    fit = getattr(TRIAL.ic, model)(strata="arm", **options)
    table, own = fit.marginal("arm", times=200), fit.predict({"arm": ["control", "treatment"]}, times=200)
    assert table["difference_std_error"][1] == pytest.approx(np.hypot(*own["std_error"]))
    assert_frame_equal(table["conf_low", "conf_high"], own["conf_low", "conf_high"], rel_tol=1e-6)


def test_values_set_a_number_through_every_term_that_reads_it():
    fit = TRIAL.ic.cox(["arm", "x", (pl.col("x") ** 2).alias("square")], strata="site", weights="w")
    table = fit.marginal("x", values=[1, -0.5], times=TIMES)
    expected = [mean_prediction(fit, weights=TRIAL["w"], x=value) for value in (1.0, -0.5)]
    assert table["level"].to_list() == ["1.0", "1.0", "-0.5", "-0.5"]
    np.testing.assert_allclose(table["survival"], np.ravel(expected), 1e-9)


def test_freq_is_repeated_rows_and_studies_are_apart():
    repeated = TRIAL[np.repeat(np.arange(TRIAL.height), TRIAL["w"])].filter(site=1).reverse()
    both = TRIAL.ic.cox("arm + x", freq="w", over="site").marginal("arm", times=TIMES)
    alone = repeated.ic.cox("arm + x").marginal("arm", times=TIMES)
    assert_frame_equal(both.filter(site=1).drop("site"), alone, rel_tol=1e-4)


def test_a_study_without_a_fit_or_a_level_gets_a_note():
    parts = [TRIAL, TRIAL.filter(arm="treatment"), TRIAL.with_columns(right=np.inf)]
    frame = pl.concat([part.with_columns(study=study) for study, part in enumerate(parts)])
    table = frame.ic.aft("arm + x", over="study").marginal("arm", values=["control", "treatment"], times=120)
    assert table["survival"].is_null().to_list() == [False, False, True, False, True, True]
    assert table["difference"].is_not_null().to_list() == [False, True, False, False, False, False]
    starts = [None, None, "The fit has not", "The first level", "The fit has no ", "The fit has no "]
    assert table["note"].str.head(15).to_list() == starts
    assert parts[2].ic.aft("arm").marginal("arm", times=120)["note"].null_count() == 0


def test_past_follow_up_the_difference_can_be_as_large_as_the_ratio_allows():
    early = EXACT.with_columns(
        left=pl.col("left").clip(upper_bound=120), right=pl.when(pl.col("right") <= 120).then("right")
    )
    for likelihood in ("full", "partial"):
        fit = early.ic.cox("arm", likelihood=likelihood)
        ratio, baseline = fit.ratios["ratio"][0], np.linspace(0, 1, 101)
        assert fit.marginal("arm", times=1000)["difference_high"][1] > np.max(baseline**ratio - baseline)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "site"}, "formula or strata"),
        ({"by": "study"}, "`over` keys"),
        ({"by": "x"}, "50 values of 'x' at most"),
        ({"by": "arm", "values": ["placebo"]}, "has not seen the level 'placebo'"),
        ({"by": "x", "values": ["high"]}, "In `values`"),
        ({"by": "x", "values": [1, 1]}, "twice"),
        ({"by": "x", "values": [np.inf]}, "missing or infinite"),
        ({"values": [1]}, "name that too"),
        ({"by": "x", "values": range(50), "times": range(10**6)}, "10,000,000 rows at most"),
    ],
)
def test_wrong_calls_are_refused(options, message):
    with pytest.raises(ic.InputError, match=message):
        TRIAL.ic.aft("arm + x", over="study").marginal(**{"times": 100} | options)


def test_the_chart_draws_the_table():
    fit = TRIAL.ic.aft("arm + x")
    for difference, column in ((False, "survival"), (True, "difference")):
        drawn = fit.plot.marginal("arm", difference=difference).data.filter(curve="treatment")
        table = fit.marginal("arm", times=drawn["time"]).filter(level="treatment")
        np.testing.assert_allclose(drawn[column], table[column], atol=1e-6)
    with pytest.raises(ic.InputError, match="no difference to draw"):
        fit.plot.marginal(difference=True)
