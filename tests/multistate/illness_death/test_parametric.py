"""The parametric fits against peers, against the likelihood written out, and where they reduce to others."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.linalg import expm

import icpolars as ic
from icpolars.doors.validation.checks import Data
from icpolars.doors.validation.illness_death import REFERENCE, checks
from tests.multistate.illness_death.support import INF, histories, row_loglik, weibull_logliks
from tests.support import external, external_path

BASELINES = ["weibull", "piecewise", "spline"]
MIXED = histories(160, exact=0.2, late=True)


def parameter(fit, name, column="estimate"):
    return fit.baseline.filter(parameter=name)[column].to_numpy()


def test_the_fits_agree_with_algebra_smoothhazard_and_msm():
    found = list(checks(Data(external_path("paq1000").parent)))
    assert len(found) > 100
    assert [check for check in found if check.failed] == []


@pytest.mark.parametrize("name", ["paq1000_weibull", "paq1000_weibull_two_covariates"])
def test_predictions_and_the_null_model_agree_with_smoothhazard(name):
    reference, expected = REFERENCE[name], REFERENCE[name]["prediction"]
    fit = external("paq1000").ic.illness_death(reference["terms"], exit="time", entry="entry")
    ratio = 2 * (reference["loglik"] - reference["loglik_no_covariates"])
    assert fit.summary["lr_statistic"].item() == pytest.approx(ratio, abs=1e-4)
    found = fit.predict({"certif": 1, "gender": 0}, start=70, times=80)["survival", "progressed"].row(0)
    assert_allclose(found, [expected["stay_well"], expected["alive_progressed"]], 1e-5)


def test_the_spline_likelihood_is_smoothhazards_and_the_fits_are_close():
    """Its penalty is not ours, so the likelihood is compared at its estimates."""
    reference, frame = REFERENCE["paq1000_splines"], external("paq1000")
    knots, beta = np.array(reference["knots"]), np.ravel(reference["beta"])
    fit = frame.ic.illness_death("certif", exit="time", entry="entry", baseline="spline", knots=knots)
    padded, (mean, spread) = np.pad(knots, 3, mode="edge"), (frame["certif"].mean(), frame["certif"].std(0))
    weights = np.array(reference["m_spline_coefficients"]) * 4 / (padded[4:] - padded[:-4])
    theta = np.append(beta * spread, np.log(weights) + beta[:, None] * mean)[None]
    likelihood = fit._predictor.likelihood
    unpenalised = type(likelihood).__base__.evaluate(likelihood, theta, np.array([0]))[0]
    assert unpenalised.item() == pytest.approx(reference["unpenalised_loglik"], abs=1e-4)
    assert (
        np.abs(fit.coefficients["estimate"].to_numpy() - beta) < 0.3 * np.ravel(reference["beta_se"])
    ).all()
    found = fit.predict({"certif": 1}, start=70, times=80)
    assert found["conf_low"].item() < reference["stay_well"] < found["conf_high"].item()


@pytest.mark.parametrize(("shape", "late", "gap"), [(0.4, False, 1.0), (1.0, True, 1.0), (2.5, False, 2.0)])
def test_weibull_is_at_the_maximum_of_the_likelihood_written_out(shape, late, gap):
    frame = histories(70, seed=2, exact=0.3, shape=shape, late=late, gap=gap)
    fit = frame.ic.illness_death("arm", entry="entry")
    found = np.array(
        [*np.log([parameter(fit, "shape"), parameter(fit, "rate")]), fit.coefficients["estimate"]]
    )
    step = 1e-4 * np.random.default_rng(1).normal(size=found.shape)
    below, at, above = (weibull_logliks(frame, *(found + sign * step)).sum() for sign in (-1, 0, 1))
    assert fit.summary["loglik"].item() == pytest.approx(at, abs=1e-7)
    assert abs(above - below) < 0.01 * (2 * at - above - below)


def test_the_spline_likelihood_is_the_one_written_out():
    frame, knots = MIXED.head(60), np.array([0, 1.5, 3, 8])
    fit = frame.ic.illness_death(entry="entry", baseline="spline", knots=knots, smoothing=0.5)
    weights = np.exp(fit._predictor.estimates.maximum.theta.reshape(3, -1))
    hazards = [BSpline(np.pad(knots, 3, mode="edge"), own, 3) for own in weights]
    totals = [hazard.antiderivative() for hazard in hazards]
    expected = sum(
        row_loglik(row, lambda k, time: hazards[k](time), lambda k, time: totals[k](time), knots)
        for row in frame.iter_rows(named=True)
    )
    assert fit.summary.select(pl.col("loglik") + pl.col("penalty")).item() == pytest.approx(
        expected, abs=1e-8
    )
    assert_allclose(parameter(fit, "hazard"), np.ravel([hazard(knots) for hazard in hazards]))


@pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
@pytest.mark.parametrize("common", [False, True])
@pytest.mark.parametrize("baseline", BASELINES)
def test_derivatives_match_differences(baseline, common):
    frame = MIXED.with_columns(block=pl.row_index() % 3 == 0)
    fit = frame.ic.illness_death(
        "arm + x", death_after_formula="x", common=common, baseline=baseline, entry="entry", strata="block"
    )
    problem, study = fit._predictor.estimates.problem, np.array([0])
    theta = problem.start + np.random.default_rng(0).normal(0, 0.3, problem.start.shape)
    _, gradient, information = problem.likelihood.evaluate(theta, study)
    for place, step in enumerate(1e-5 * np.eye(theta.shape[1])):
        above, below = (problem.likelihood.evaluate(theta + sign * step, study) for sign in (1, -1))
        assert_allclose((above[0] - below[0]) / 2e-5, gradient[0, place], atol=1e-5)
        assert_allclose((below[1] - above[1])[0] / 2e-5, information[0, place], atol=1e-5)


@pytest.mark.parametrize(("start", "end"), [(0, 0.01), (0, 30), (0, 400), (40, 90)])
@pytest.mark.parametrize("baseline", ["weibull", "piecewise"])
def test_the_quadrature_holds_where_the_hazards_are_large(baseline, start, end):
    """With constant hazards the chances are a matrix exponential."""
    fit = MIXED.ic.illness_death(baseline=baseline, **({"pieces": 1} if baseline == "piecewise" else {}))
    ill, direct, after = rates = np.array([0.3, 0.1, 0.9])
    states = fit._predictor
    states.estimates.maximum.theta[:] = states.baseline.constant(np.log(rates)[None]).ravel()
    generator = np.array([[-ill - direct, ill, direct], [0, -after, after], [0, 0, 0]])
    found = fit.predict(start=start, times=end)["survival", "progressed", "dead"].row(0)
    assert_allclose(found, expm(generator * (end - start))[0], 1e-7)


@pytest.mark.parametrize("baseline", ["weibull", "piecewise"])
def test_with_no_deaths_it_is_the_model_of_one_event(baseline, bcos):
    frame = bcos.with_columns(exit=pl.max_horizontal("left", pl.col("right").replace(INF, None)), dead=False)
    cuts = {"breaks": [12, 24]} if baseline == "piecewise" else {}
    with pytest.warns(ic.IcWarning, match="'death' is 0.*'death_after' is 0"):
        fit = frame.ic.illness_death("treatment", baseline=baseline, **cuts)
    plain = bcos.ic.piecewise("treatment", **cuts) if cuts else bcos.ic.aft("treatment")
    assert fit.summary["loglik"].item() == pytest.approx(plain.summary["loglik"].item(), abs=1e-7)
    assert fit.summary["lr_df"].item() == 1
    expected = plain.ratios.filter(effect="hazard ratio")["ratio", "conf_low", "conf_high"].row(0)
    assert fit.ratios["ratio", "conf_low", "conf_high"].rows() == [
        pytest.approx(expected, 1e-5),
        *[(None,) * 3] * 2,
    ]
    new = {"treatment": "RadChem"}
    for asked in ({"times": [10, 30]}, {"probs": [0.25, 0.5]}):
        theirs = plain.predict(new, **asked).select(pl.selectors.float())
        assert_allclose(fit.predict(new, **asked)[theirs.columns], theirs, 1e-5)


@pytest.mark.parametrize("baseline", ["weibull", "piecewise"])
def test_watched_subjects_give_three_separate_fits(baseline):
    frame, seen = histories(200, exact=1.0, late=True), pl.col("right").is_finite()
    cuts = {"breaks": [2, 4]} if baseline == "piecewise" else {}
    fit = frame.ic.illness_death("arm", entry="entry", baseline=baseline, **cuts)
    death = pl.when("dead").then("exit")
    parts = [
        frame,
        frame.with_columns(right=pl.when(~seen).then(death)),
        frame.filter(seen).with_columns(entry="left", left="exit", right=death),
    ]
    fits = [(part.ic.piecewise if cuts else part.ic.aft)("arm", entry="entry", **cuts) for part in parts]
    assert fit.summary["loglik"].item() == pytest.approx(sum(one.summary["loglik"].item() for one in fits))
    ratios = pl.concat(one.ratios for one in fits).filter(effect="hazard ratio")
    assert_allclose(fit.ratios["ratio", "conf_low"], ratios["ratio", "conf_low"], 1e-5)


def test_if_progression_leaves_death_alone_the_likelihood_is_that_of_two_models():
    """One is interval-censored, for progression. The other is right-censored, for death."""
    frame = histories(100)
    death = frame.with_columns(left="exit", right=pl.when("dead").then("exit"))
    ill, died = (part.ic.piecewise(breaks=[2]) for part in (frame, death))
    theta = np.log(np.concatenate([one.baseline["hazard"] for one in (ill, died, died)]))[None]
    likelihood = frame.ic.illness_death(baseline="piecewise", breaks=[2])._predictor.likelihood
    expected = ill.summary["loglik"].item() + died.summary["loglik"].item()
    assert likelihood.evaluate(theta, np.array([0]))[0].item() == pytest.approx(expected)


def test_weibull_with_shapes_of_one_has_constant_hazards():
    constant = MIXED.ic.illness_death(entry="entry", baseline="piecewise", pieces=1)
    weibull = MIXED.ic.illness_death(entry="entry")._predictor
    theta = weibull.baseline.constant(np.log(parameter(constant, "hazard"))[None]).reshape(1, -1)
    found = weibull.likelihood.evaluate(theta, np.array([0]))[0].item()
    assert found == pytest.approx(constant.summary["loglik"].item(), abs=1e-8)


@pytest.mark.filterwarnings("ignore:.*do not fit")  # Its huge counts make a slight misfit significant.
def test_robust_errors_are_the_infinitesimal_jackknife():
    frame = histories(60, seed=2, exact=0.5).with_columns(pair=pl.row_index() // 2)
    plain, robust = frame.ic.illness_death("arm"), frame.ic.illness_death("arm", cluster="pair")
    found = np.array(
        [*np.log([parameter(plain, "shape"), parameter(plain, "rate")]), plain.coefficients["estimate"]]
    )
    # A weight on one pair moves the estimates by its influence, which the sandwich sums the squares of.
    many = frame.join(pl.DataFrame({"study": range(30)}), how="cross")
    many = many.with_columns(count=10**5 + (pl.col("pair") == pl.col("study")))
    moved = many.ic.illness_death("arm", over="study", freq="count").coefficients["estimate"].to_numpy()
    influence = (moved.reshape(30, 3) - found[2]) * 10**5
    assert_allclose(robust.coefficients["std_error"], np.sqrt((influence**2).sum(axis=0)), 0.01)
