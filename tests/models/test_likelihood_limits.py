"""Limits of `cox` and `odds` that come from the likelihood itself, and the notes for sparse data."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import optimize, stats

import icpolars as ic
from calibration.designs import ALL
from tests.support import INF, external, intervals

both = pytest.mark.parametrize("model", ["cox", "odds"])
CRITICAL = stats.chi2.ppf(0.95, 1)
# Arm a is seen at 6 and 18, and arm b at 12.
INTERLEAVED = intervals([0, 6, 18, 0, 12], [6, 18, INF, 12, INF], arm=[0, 0, 0, 1, 1], n=[30, 30, 40, 30, 70])


def survival_at(model, level, score=0.0):
    return np.exp(-level * np.exp(score)) if model == "cox" else 1 / (1 + level * np.exp(score))


def interleaved_profile(model, beta):
    """By a general optimiser, over the baseline's jumps by 6, 12 and 18."""

    def loss(jumps):
        at_6, at_12, at_18 = survival_at(model, np.cumsum(jumps), np.array([0, beta, 0]))
        return -np.log([1 - at_6, at_6 - at_18, at_18, 1 - at_12, at_12]) @ INTERLEAVED["n"].to_numpy()

    return -optimize.minimize(loss, [0.3] * 3, bounds=[(1e-9, 9)] * 3, options={"ftol": 1e-15}).fun


@both
def test_a_flat_likelihood_gives_its_range_and_the_profiles_limits(model):
    """By algebra, the maxima are those that put arm b's 0.7 between arm a's 0.7 and 0.4."""
    least = np.log(np.log(0.7) / np.log(0.4)) if model == "cox" else np.log(3 / 7 / 1.5)
    with pytest.warns(ic.IcWarning, match=f"from {least:.4g} to 0.0 fits equally well"):
        fit = getattr(INTERLEAVED.ic, model)("arm", freq="n")
    row = fit.coefficients.row(0, named=True)
    assert (row["estimate"], row["p_value"]) == pytest.approx((least / 2, 1), abs=1e-4)
    heights = [interleaved_profile(model, row[name]) for name in ("estimate", "conf_low", "conf_high")]
    assert_allclose(2 * (heights[0] - np.array(heights[1:])), CRITICAL, rtol=1e-4)
    with pytest.warns(ic.IcWarning, match="rough"):
        curve = fit.predict({"arm": 0}, times=12).row(0, named=True)
    assert curve["conf_low"] < 0.4 < 0.7 < curve["conf_high"]


@pytest.mark.filterwarnings("ignore:.*far from a parabola")
def test_the_profiles_p_value_is_the_likelihood_ratio_tests_and_agrees_with_its_limits():
    frame = ALL["interleaved visits"].draw(5)
    frame = frame.with_columns(x=np.random.default_rng(0).normal(size=frame.height))
    fit, smaller = frame.ic.cox("arm + x", over="study"), frame.ic.cox("x", over="study")
    p_values = fit.coefficients.filter(term="arm")["p_value"]
    assert fit.summary["note"].str.contains("'arm' is far from").sum() == 5
    assert_allclose(p_values, ic.compare(smaller, fit)["p_value"], rtol=1e-3)
    study = (p_values - 0.2).abs().arg_min()
    edge = frame.filter(study=study).ic.cox("arm + x", confidence=1 - p_values[study])
    assert edge.coefficients["conf_high"][0] == pytest.approx(0, abs=1e-4)


@both
def test_with_one_visit_the_limits_are_the_binomial_likelihood_ratios(model):
    frame = intervals([0, 5], [5, INF], n=[12, 28])
    row = getattr(frame.ic, model)(freq="n").predict(times=5).row(0, named=True)
    heights = stats.binom.logpmf(28, 40, [0.7, row["conf_low"], row["conf_high"]])
    assert_allclose(2 * (heights[0] - heights[1:]), CRITICAL, rtol=1e-3)


@both
def test_with_no_events_yet_the_lower_limit_is_the_mid_p_one(model):
    """Half the chance of no event in 40 is 2.5%. At the origin, survival is 1 by definition."""
    frame = intervals([5, 9], [9, INF], n=[20, 20])
    curve = getattr(frame.ic, model)(freq="n").predict(times=[0, 3, 5])
    assert_allclose(curve["conf_low"], [1, 0.05 ** (1 / 40), 0.05 ** (1 / 40)], rtol=1e-4)
    assert curve["conf_high"].to_list() == [1, 1, 1]


@both
def test_a_quantiles_limits_are_where_those_of_survival_cross_it(model, bcos):
    fit, new = getattr(bcos.ic, model)("treatment"), {"treatment": "RadChem"}
    low, high = fit.predict(new, probs=0.5)["conf_low", "conf_high"].row(0)
    band = fit.predict(new, times=[low, low + 0.5, high - 0.5, high])
    assert band["conf_low"][0] > 0.5 >= band["conf_low"][1]
    assert band["conf_high"][2] > 0.5 >= band["conf_high"][3]


@both
@pytest.mark.filterwarnings("ignore:.*few are at risk early")
def test_a_ridge_under_truncation_is_climbed(model):
    """SciPy's maximum of the same likelihood."""
    frame = intervals(
        [3, 4, 9, 19, 24, 26, 15, 21, 23, 25, 38],
        [6, INF, INF, 22, 27, 28, 16, INF, 25, 26, INF],
        entry=[0, 0, 4, 9, 10, 11, 13, 16, 21, 21, 25],
    )
    assert getattr(frame.ic, model)(entry="entry").summary["loglik"][0] == pytest.approx(-11.312938, abs=1e-6)


@both
def test_a_row_that_says_nothing_changes_nothing(model):
    """R's `survfit` gives 2/3 and 1/3."""
    frame = intervals([1, 3, 5, 8], [INF, 4, 6, INF], entry=[1, 2, 2, 2])
    curve = getattr(frame.ic, model)(entry="entry").predict(times=[4, 6])
    assert_allclose(curve["survival"], [2 / 3, 1 / 3])
    assert_frame_equal(curve, getattr(frame[1:].ic, model)(entry="entry").predict(times=[4, 6]), rel_tol=1e-3)


@both
@pytest.mark.filterwarnings("ignore:.*few are at risk early")
def test_nor_do_the_paquid_subjects_with_no_follow_up(model):
    frame = external("paq1000")
    followed = frame.filter((pl.col("left") > pl.col("entry")) | pl.col("right").is_not_null())
    one, other = (getattr(each.ic, model)("gender + certif", entry="entry") for each in (frame, followed))
    assert (frame.height - followed.height, one.summary["converged"][0]) == (190, True)
    # Far from the estimate, the odds model's baseline has two maxima here.
    columns = one.coefficients.columns if model == "cox" else ["estimate"]
    assert_frame_equal(one.coefficients[columns], other.coefficients[columns], rel_tol=1e-4)


def test_a_thin_early_risk_set_is_noted_on_the_prediction_until_entry_is_raised():
    frame = ALL["late entry, 2,000"].draw(1)
    with pytest.warns(ic.IcWarning, match="few are at risk"):
        fit = frame.ic.cox("arm", entry="entry")
    with pytest.warns(ic.IcWarning, match="few are at risk"):
        assert fit.predict({"arm": 0}, times=400)["note"][0] is not None
    later = frame.filter(pl.col("left") >= 200).with_columns(pl.col("entry").clip(200))
    assert later.ic.cox("arm", entry="entry").predict({"arm": 0}, times=400)["note"][0] is None


def test_strata_get_a_note_with_one_inspection_and_none_with_scans():
    with pytest.warns(ic.IcWarning, match="many parameters for each event"):
        fit = ALL["four strata, one inspection"].draw(20).ic.cox("arm", strata="stratum", over="study")
    assert fit.summary["note"].count() >= 18
    assert (
        ALL["four strata"].draw(20).ic.cox("arm", strata="stratum", over="study").summary["note"].count() == 0
    )


def test_default_pieces_allow_for_a_hazard_that_changes_within_them():
    design = ALL["rising hazard"]
    frame, truth = design.draw(5).drop("study"), design.survival(30)
    fit = frame.ic.piecewise("arm")
    given = frame.ic.piecewise("arm", breaks=fit.baseline["lower"])
    free, held = (one.predict({"arm": 0}, times=30).row(0, named=True) for one in (fit, given))
    assert free["survival"] == pytest.approx(held["survival"])
    assert free["conf_low"] <= held["conf_low"] < held["conf_high"] < truth < free["conf_high"]
