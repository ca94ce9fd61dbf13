"""Royston and Parmar's model, against its plain formula maximised by SciPy, and the models it reduces to."""

from contextlib import nullcontext

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import optimize, stats

import icpolars as ic
from icpolars.doors.validation import spline as published
from icpolars.doors.validation.checks import Data
from tests.models import test_every_model as every
from tests.models.oracle import hessian, jacobian, row_logliks, trial
from tests.support import INF, intervals

BCOS, KNOTS = ic.datasets.load("bcos"), [20, 150, 300, 900]
ERRORS = {"hazard": stats.gumbel_l, "odds": stats.logistic, "normal": stats.norm}
NEW = {"arm": [0, 1], "x": [0.3, -1.0]}


def basis(time, knots, power=3):
    """Royston and Parmar's (2002) truncated powers, or with `power=2` their slopes in log time."""
    u, k = np.log(np.maximum(time, 1e-300)), np.log(knots)

    def plus(at):
        return np.maximum(u - at, 0) ** power * (1 if power == 3 else 3)

    shares = (k[-1] - k[1:-1]) / (k[-1] - k[0])
    bends = [plus(at) - e * plus(k[0]) - (1 - e) * plus(k[-1]) for at, e in zip(k[1:-1], shares, strict=True)]
    return np.column_stack([*((np.ones(len(u)), u) if power == 3 else (0 * u, np.ones(len(u)))), *bends])


def law(theta, x, knots, scale):
    """Survival and density, for `theta` in the order of `coefficients`."""
    score, gamma, error = x @ theta[: x.shape[1]], theta[x.shape[1] :], ERRORS[scale]

    def survival(time):
        return np.where(time > 0, error.sf(basis(np.minimum(time, 1e6), knots) @ gamma + score), 1.0)

    return (
        survival,
        lambda time: error.pdf(basis(time, knots) @ gamma + score) * (basis(time, knots, 2) @ gamma) / time,
    )


def misfit():
    return pytest.warns(ic.IcWarning, match="Raise `knots`")


def estimates(fit):
    return fit.coefficients["estimate"].to_numpy(writable=True)


def covariance(fit):
    return fit.covariance["covariance"].to_numpy().reshape(fit.coefficients.height, -1)


def test_agrees_with_flexsurv():
    assert not [check for check in published.checks(Data(None)) if check.failed]


@pytest.mark.parametrize("scale", ERRORS)
def test_the_maximum_and_its_errors_are_those_of_the_plain_likelihood(scale):
    frame = trial(200, truncated=True).with_columns(weight=pl.col("count") / pl.col("count").mean())
    options = {"knots": KNOTS, "scale": scale, "entry": "entry"}
    fit = frame.ic.spline("arm + x", freq="count", **options)
    robust = frame.ic.spline("arm + x", weights="weight", cluster="family", **options)

    def rows(theta):
        return frame["count"].to_numpy() * row_logliks(
            frame, *law(theta, frame["arm", "x"].to_numpy(), KNOTS, scale)
        )

    theta, scores = estimates(fit), jacobian(rows, estimates(fit), 1e-6)
    inverse = np.linalg.inv(-hessian(lambda near: rows(near).sum(), theta, 2e-5))
    assert_allclose(fit.summary["loglik"][0], rows(theta).sum(), atol=1e-8)
    assert_allclose(inverse @ scores.sum(axis=0), 0, atol=1e-4)
    assert_allclose(fit.coefficients["std_error"], np.sqrt(np.diag(inverse)), rtol=5e-3)
    sums = pl.DataFrame(scores).group_by(frame["family"]).sum().drop("family").to_numpy()
    assert_allclose(estimates(robust), theta, atol=1e-5)
    assert_allclose(
        robust.coefficients["std_error"], np.sqrt(np.diag(inverse @ sums.T @ sums @ inverse)), rtol=1e-2
    )


@pytest.mark.parametrize("scale", ERRORS)
def test_predictions_follow_the_formula_and_the_delta_method(scale):
    fit, times = trial(200).ic.spline("arm + x", knots=KNOTS, scale=scale), [5, 100, 300, 1200]
    x, time = np.repeat(pl.DataFrame(NEW).to_numpy(), 4, axis=0), np.tile(times, 2).astype(float)

    def values(theta):
        survival, density = law(theta, x, KNOTS, scale)
        return np.append(survival(time), density(time) / survival(time))

    survival, hazard = fit.predict(NEW, times=times), fit.hazard(NEW, times=times)
    slopes = jacobian(values, estimates(fit), 1e-6)
    assert_allclose([*survival["survival"], *hazard["hazard"]], values(estimates(fit)), rtol=1e-7)
    errors = np.sqrt(np.einsum("ij,jk,ik->i", slopes, covariance(fit), slopes))
    assert_allclose([*survival["std_error"], *hazard["std_error"]], errors, rtol=1e-3)
    for row in fit.predict(NEW, probs=[0.01, 0.3, 0.995]).iter_rows(named=True):
        at = fit.predict(
            pl.DataFrame(row)["arm", "x"], times=[row["time"], row["conf_low"], row["conf_high"]]
        )
        assert_allclose(
            [at["survival"][0], at["conf_low"][1], at["conf_high"][2]], 1 - row["prob"], rtol=1e-6
        )


@pytest.mark.parametrize(
    ("scale", "dist"), [("hazard", "weibull"), ("odds", "loglogistic"), ("normal", "lognormal")]
)
def test_no_inner_knot_is_the_accelerated_model(scale, dist):
    frame = trial(truncated=True)
    expected = misfit if scale == "normal" else nullcontext  # These times are not log-normal.
    with expected():
        fit = frame.ic.spline("arm + x", knots=0, scale=scale, entry="entry")
    aft = frame.ic.aft("arm + x", dist=dist, entry="entry")
    intercept, *slopes, log_scale = estimates(aft)
    assert_allclose(
        estimates(fit), np.array([-slopes[0], -slopes[1], -intercept, 1]) / np.exp(log_scale), rtol=1e-6
    )
    assert_allclose(
        fit.summary["loglik", "aic", "lr_statistic"], aft.summary["loglik", "aic", "lr_statistic"]
    )
    assert_allclose(fit.residuals()["martingale"], aft.residuals()["martingale"], atol=1e-6)
    assert_frame_equal(fit.concordance(), aft.concordance())
    with expected():
        marginal = fit.marginal(by="arm", times=200)
    assert_frame_equal(marginal.drop("note"), aft.marginal(by="arm", times=200).drop("note"))


def test_a_knot_for_each_common_visit_is_the_cox_model():
    time = np.ceil(3 * np.random.default_rng(0).exponential(size=300) / (1 + np.arange(300) % 2))
    frame = intervals(np.minimum(time - 1, 4), np.where(time <= 4, time, INF), arm=np.arange(300) % 2)
    fit, cox = frame.ic.spline("arm", knots=2), frame.ic.cox("arm")
    assert_allclose(
        fit.coefficients["estimate", "std_error"][0], cox.coefficients["estimate", "std_error"], 1e-6
    )
    assert_allclose(fit.summary["loglik"], cox.summary["loglik"])


def test_a_change_of_unit_moves_gamma0_alone():
    months, days = (
        BCOS.ic.spline("treatment"),
        BCOS.with_columns(pl.col("left", "right") * 30).ic.spline("treatment"),
    )
    assert_allclose(
        estimates(days), estimates(months) - [0, np.log(30) * estimates(months)[2], 0, 0], rtol=1e-7
    )
    assert_allclose(days.baseline["knot"], 30 * months.baseline["knot"])


def two_waves(late, rows=150):
    """Early and late events with none between, and then a plateau: a free spline overshoots and falls."""
    rng = np.random.default_rng(2)
    arm, wave = rng.integers(0, 2, rows), rng.choice([2.0, late, 1e9], rows)
    time = wave * rng.lognormal(-0.1 * arm, 0.2)
    left, right = np.floor(2 * time) / 2, np.floor(2 * time) / 2 + 0.5
    return intervals(np.minimum(left, 100), np.where(time < 100, right, INF), arm=arm, entry=np.zeros(rows))


@pytest.mark.parametrize(("late", "knots"), [(4.0, [1, 3, 100]), (30.0, [1, 2.5, 6, 25, 100])])
def test_the_maximum_among_splines_that_never_fall(late, knots):
    """The oracle is SciPy's SLSQP, with the slope kept from going below 0 on a fine grid."""
    frame, grid = two_waves(late), np.geomspace(1, 100, 6000)
    with misfit():
        fit, slopes = frame.ic.spline("arm", knots=knots), basis(grid, knots, 2)

    def loss(theta):
        return -np.nan_to_num(
            row_logliks(frame, *law(theta, frame["arm",].to_numpy(), knots, "hazard")), nan=-1e3
        ).mean()

    rising = optimize.LinearConstraint(np.column_stack([0 * grid, slopes]), lb=0)
    start = np.append([0, -2, 0.5], np.zeros(len(knots) - 2))
    best = optimize.minimize(
        loss, start, method="SLSQP", jac="3-point", constraints=rising, tol=1e-15, options={"maxiter": 500}
    )
    assert (slopes @ best.x[1:]).min() < 1e-6
    assert fit.summary["constrained"][0]
    assert "held level" in repr(fit)
    assert_allclose(fit.summary["loglik"][0], -frame.height * best.fun, atol=1e-4)
    assert_allclose(estimates(fit), best.x, atol=2e-3)
    with misfit():
        assert (np.diff(fit.predict({"arm": 0}, times=grid)["survival"]) <= 0).all()
        assert (fit.hazard({"arm": 0}, times=grid)["hazard"] >= 0).all()
    assert not BCOS.ic.spline("treatment").summary["constrained"][0]


def test_default_knots_are_quantiles_of_the_log_event_times():
    """The rule in flexsurv's manual, which is for exact times."""
    time, count = np.random.default_rng(1).exponential(size=60), 1 + np.arange(60) % 3
    seen = np.arange(60) % 4 > 0
    fit = intervals(time, np.where(seen, time, INF), count=count).ic.spline(knots=2, freq="count")
    expected = np.exp(np.quantile(np.log(np.repeat(time[seen], count[seen])), [0, 1 / 3, 2 / 3, 1]))
    assert_allclose(fit.baseline["knot"], expected)
    assert "Knots: 4.000, 20.00, 60.00" in repr(BCOS.ic.spline(knots=[4, 20, 60]))


def test_few_visit_times_give_fewer_knots_or_no_curve():
    frame = intervals([0, 1, 2] * 2, [1, 2, INF] * 2, arm=[0, 0, 0, 1, 1, 1], count=[9, 7, 20, 14, 12, 8])
    with pytest.warns(ic.IcWarning, match="too few distinct times"):
        fewer = frame.ic.spline("arm", freq="count")
    with pytest.warns(ic.IcWarning, match="do not determine the spline"):
        vague = frame.ic.spline("arm", freq="count", knots=[0.5, 1.2, 1.6, 3])
    cox = estimates(frame.ic.cox("arm", freq="count"))
    assert_allclose(fewer.baseline["knot"], [1, 2])
    assert_allclose([estimates(fewer)[:1], estimates(vague)[:1]], [cox, cox], rtol=1e-5)
    assert vague.baseline["survival"].is_null().all()
    assert np.isnan(estimates(vague)[1:]).all()


def test_strata_have_a_spline_each_and_one_without_events_adds_nothing():
    frame = trial(240)
    together, apart = frame.ic.spline(strata="site"), frame.ic.spline(over="site")
    assert_allclose(
        together.coefficients["estimate", "std_error"], apart.coefficients["estimate", "std_error"], 1e-5
    )
    assert together.coefficients["term"][3] == "gamma0[b]"
    quiet = frame.with_columns(right=pl.when(site="a").then(INF).otherwise("right"))
    with pytest.warns(ic.IcWarning, match="do not determine the spline"):
        fit = quiet.ic.spline("arm", strata="site")
    assert_allclose(
        estimates(fit)[0], estimates(frame.filter(pl.col("site") != "a").ic.spline("arm", strata="site"))[0]
    )


def test_a_very_narrow_interval_is_an_exact_time():
    frame = trial()
    narrow = frame.with_columns(
        right=pl.when(left=pl.col("right")).then(pl.col("left") * (1 + 1e-11)).otherwise("right")
    )
    one, other = (each.ic.spline("arm", knots=KNOTS).coefficients for each in (frame, narrow))
    assert_allclose(one["estimate", "std_error"], other["estimate", "std_error"], rtol=1e-6)


def test_compare_needs_the_smaller_fit_s_knots():
    """The log-likelihoods are flexsurv's."""
    line, one, two = (BCOS.ic.spline("treatment", knots=knots) for knots in (0, [4, 20, 60], [4, 12, 25, 60]))
    assert_allclose(
        ic.compare(line, two)["statistic", "df"].row(0), [2 * (143.3208271 - 143.2401188), 2], 1e-5
    )
    with pytest.raises(ic.InputError, match="lacks some of the smaller's `knots`"):
        ic.compare(one, two)
    with pytest.raises(ic.InputError, match="not a special case"):
        ic.compare(line, BCOS.ic.spline("treatment", scale="odds"))


def test_pool_leaves_out_the_gammas():
    assert trial(240).ic.spline("arm + x", over="site").pool()["term"].to_list() == ["arm", "x"]


def test_the_chart_shows_the_predicted_hazards():
    fit = BCOS.ic.spline("treatment")
    chart = fit.plot.hazard({"treatment": ["Rad"]})
    assert chart.to_dict()
    assert_allclose(
        chart.data["hazard"], fit.hazard({"treatment": "Rad"}, times=chart.data["time"])["hazard"]
    )


@pytest.mark.parametrize("knots", [-1, 21, 2.5, [5], [0, 10], [10, 5], [4, 4, 60]])
def test_bad_knots(knots):
    with pytest.raises(ic.InputError, match="`knots`"):
        BCOS.ic.spline(knots=knots)


def test_other_refusals():
    with pytest.raises(ic.InputError, match="above 0"):
        BCOS.ic.spline().hazard(times=[0, 1])
    with pytest.raises(ic.InputError, match="'gamma1' of its own"):
        BCOS.rename({"treatment": "x"}).with_columns(gamma1=pl.row_index() % 2).ic.spline("gamma1")
    assert BCOS.ic.spline("treatment", scale="normal").ratios.is_empty()


@pytest.mark.parametrize(
    "check",
    [
        every.test_counts_are_repeated_rows_in_any_order,
        every.test_studies_are_separate_and_a_bad_one_stops_nothing,
        every.test_constant_and_collinear_terms_are_named_and_left_out,
        every.test_many_tiny_studies_give_results_or_notes,
        every.test_sql_gives_the_same_coefficients,
    ],
)
def test_what_holds_for_every_model(check):
    check("spline")


def levelling(n, cured, studies=1):
    """Weibull times, of which a share never come, seen about every eight weeks for three years."""
    rng, rows = np.random.default_rng(5), n * studies
    time = np.where(rng.random(rows) < cured, INF, 120 * rng.weibull(1.3, rows))[:, None]
    visits = rng.uniform(42, 70, (rows, 20)).cumsum(axis=1)
    left, right = (
        np.where(visits < time, visits, 0).max(axis=1),
        np.where(visits < time, INF, visits).min(axis=1),
    )
    columns = {"study": np.arange(rows) // n, "site": np.arange(rows) % 50, "w": rng.uniform(1, 3, rows)}
    return pl.DataFrame({"left": left, "right": right, **columns})


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}, {"weights": "w"}, {"strata": "half"}])
def test_a_curve_that_levels_off_is_noted_in_its_own_study(options):
    rows = pl.concat([levelling(600, 0.0), levelling(600, 0.3).with_columns(pl.col("study") + 1)])
    with misfit():
        fit = rows.with_columns(half=pl.col("site") % 2).ic.spline(over="study", **options)
    assert fit.summary["note"].is_not_null().to_list() == [False, True]
    for ask in (fit.predict, fit.hazard):
        with misfit():
            table = ask({"half": 0} if "strata" in options else None, times=75)
        assert table["note"].is_not_null().to_list() == [False, True]


def test_a_true_spline_is_seldom_noted():
    """A Weibull is a spline, so the test's level of 2.5% applies. The rule for any note is 5%."""
    with misfit():
        fit = levelling(100, 0.0, studies=400).ic.spline(over="study")
    assert fit.summary["note"].is_not_null().mean() < 0.05
