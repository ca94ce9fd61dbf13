"""Mixture cure models, against their plain likelihoods and the models that they reduce to."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import optimize, stats
from scipy.special import expit

import icpolars as ic
from calibration.analyses.cure import Cure
from icpolars.doors.polars.namespace import analyses
from icpolars.doors.validation import cure as published
from icpolars.doors.validation.checks import Data
from tests.models.oracle import hessian, jacobian, row_logliks, trial
from tests.support import INF, external_path, intervals

both = pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
NEW = {"arm": [0, 1], "x1": [0.3, -1.0]}


def cured_trial(seed=0, **design):
    """Some are censored early, so that it is not known who is cured."""
    frame = Cure(**{"noise": 1, "follow": (60, 1500)} | design).draw(1, seed)
    return frame.with_columns(count=1 + pl.row_index() % 3, family=pl.row_index() // 4).drop("study", "time")


FRAME = cured_trial(exact=0.15)


def estimates(fit):
    return fit.coefficients["estimate"].to_numpy(writable=True)


def weibull_law(theta, x):
    """Survival and density with incidence in arm and x1, and latency in arm."""
    chance = expit(theta[0] + x @ theta[1:3])
    law = stats.weibull_min(np.exp(theta[5]), scale=np.exp(theta[4] - theta[3] * x[:, 0] / np.exp(theta[5])))
    return (lambda time: 1 - chance * law.cdf(time)), (lambda time: chance * law.pdf(time))


def sandwich(inverse, scores, cluster):
    sums = pl.DataFrame(scores).group_by(cluster).sum().drop(cluster.name).to_numpy()
    return np.sqrt(np.diag(inverse @ sums.T @ sums @ inverse))


def test_agrees_with_algebra():
    assert not [check for check in published.checks(Data(None)) if check.failed]


def test_agrees_with_a_general_optimiser_on_haemophilia():
    checks = list(published.checks(Data(external_path("hemophilia").parent)))
    assert len(checks) > 30
    assert not [check for check in checks if check.failed]


def test_weibull_is_the_maximum_of_the_plain_likelihood():
    frame, options = cured_trial(exact=0.15, latest_entry=60), {"incidence": "arm + x1", "entry": "entry"}
    fit = frame.ic.cure("arm", freq="count", **options)
    robust = frame.ic.cure("arm", weights="count", cluster="family", **options)

    def rows(theta):
        return frame["count"].to_numpy() * row_logliks(
            frame, *weibull_law(theta, frame["arm", "x1"].to_numpy())
        )

    theta, scores = estimates(fit), jacobian(rows, estimates(fit))
    inverse = np.linalg.inv(-hessian(lambda near: rows(near).sum(), theta))
    assert fit.coefficients["part"].to_list() == ["incidence"] * 3 + ["latency"] * 3
    assert_allclose(fit.summary["loglik"][0], rows(theta).sum(), atol=1e-8)
    assert_allclose(inverse @ scores.sum(axis=0), 0, atol=1e-6)
    assert_allclose(fit.covariance["covariance"], inverse.ravel(), rtol=1e-3, atol=1e-6)
    assert_allclose(robust.coefficients["std_error"], sandwich(inverse, scores, frame["family"]), rtol=1e-4)

    x, time = np.repeat(pl.DataFrame(NEW).to_numpy(), 3, axis=0), np.tile([20.0, 150, 1e6], 2)
    slopes, found = (
        jacobian(lambda near: weibull_law(near, x)[0](time), theta),
        fit.predict(NEW, times=time[:3]),
    )
    assert_allclose(found["survival"], weibull_law(theta, x)[0](time))
    assert_allclose(found["std_error"], np.sqrt(np.einsum("ij,jk,ik->i", slopes, inverse, slopes)), rtol=1e-3)
    assert_allclose(fit.cured(NEW)["cured", "std_error"], found.filter(time=1e6)["survival", "std_error"])
    ends = weibull_law(theta, frame["arm", "x1"].to_numpy())[0]
    expected = np.log(ends(frame["entry"].to_numpy()) / ends(frame["left"].to_numpy()))
    assert_allclose(fit.residuals()["cox_snell_left"], expected, atol=1e-9)


def step_rows(frame, times):
    """Each row's log-likelihood, in the coefficients and jumps at `times`; at the last, all fail."""
    left, right, x = frame["left"].to_numpy(), frame["right"].to_numpy(), frame["arm", "x1"].to_numpy()
    before = np.where((left == right)[:, None], times < left[:, None], times <= left[:, None])

    def rows(theta):
        chance, risk = expit(theta[0] + x @ theta[1:3]), np.exp(x @ theta[3:5])
        low, high = (
            np.exp(-risk * (past[:, :-1] @ theta[5:])) * ~past[:, -1]
            for past in (before, times <= right[:, None])
        )
        return np.log(np.maximum(chance * (low - high) + (1 - chance) * (right == INF), 1e-300))

    return rows


@pytest.mark.parametrize("seed", range(3))
def test_nonparametric_is_the_maximum_over_jumps_at_every_right_end(seed):
    frame = cured_trial(seed, n=100, exact=0.05)
    fit, times = (
        frame.ic.cure("arm + x1", baseline="nonparametric"),
        frame["right"].unique().sort().to_numpy()[:-1],
    )
    left = frame["left"].to_numpy()
    times = times[: np.searchsorted(times, left[left < times[-1]].max(), "right") + 1]
    rows, bounds = step_rows(frame, times), [(None, None)] * 5 + [(0, None)] * (len(times) - 1)
    start = np.append(np.zeros(5), np.full(len(times) - 1, 0.05))
    best = optimize.minimize(
        lambda theta: -rows(theta).sum(), start, bounds=bounds, tol=1e-14, options={"maxfun": 10**6}
    )
    assert_allclose(fit.summary["loglik"][0], -best.fun, atol=1e-4)
    assert_allclose(estimates(fit), best.x[:5], atol=1e-3)


def test_nonparametric_errors_are_those_of_the_information_on_the_support():
    frame = cured_trial(gaps=(60, 60), jitter=0)
    fit, robust = (
        frame.ic.cure("arm + x1", baseline="nonparametric", cluster=each) for each in (None, "family")
    )
    times, levels = fit.baseline["upper"].to_numpy(), fit.baseline["cumulative_hazard"].to_numpy()[:-1]
    rows, theta = step_rows(frame, times), np.append(estimates(fit), np.diff(levels, prepend=0))
    inverse = np.linalg.inv(-hessian(lambda near: rows(near).sum(), theta))
    assert_allclose(fit.coefficients["std_error"], np.sqrt(np.diag(inverse))[:5], rtol=1e-4)
    expected = sandwich(inverse, jacobian(rows, theta), frame["family"])
    assert_allclose(robust.coefficients["std_error"], expected[:5], rtol=1e-4)

    def survival(near):
        return 1 + expit(near[0] + near[1]) * np.expm1(-np.exp(near[3]) * np.cumsum(near[5:]))

    slopes, found = jacobian(survival, theta), fit.predict({"arm": 1, "x1": 0}, times=times[:-1])
    assert_allclose(found["survival"], survival(theta))
    assert_allclose(found["std_error"], np.sqrt(np.einsum("ij,jk,ik->i", slopes, inverse, slopes)), rtol=1e-3)


def test_without_covariates_it_is_turnbull_s_estimate():
    fit, npmle = FRAME.ic.cure(baseline="nonparametric"), FRAME.ic.npmle()
    assert npmle["upper"][-1] == INF
    assert_allclose([fit.cured()["cured"][0], fit.summary["cured"][0]], npmle["mass"][-1], rtol=1e-6)
    assert_allclose(fit.summary["loglik"], FRAME.ic.summary()["loglik"], atol=1e-6)
    assert_allclose(fit.predict(times=npmle["upper"][:-1])["survival"], npmle["survival"][:-1], atol=1e-6)


def test_with_nobody_cured_it_is_the_weibull_or_the_cox_model():
    frame = (
        Cure(cured=0, follow=(0, 600), shape=3.0)
        .draw(1, 1)
        .filter(pl.col("right").is_finite() | (pl.col("left") < 60))
    )
    with pytest.warns(ic.IcWarning, match="no plateau: they are fitted as well with nobody cured"):
        fits = [frame.ic.cure("arm", incidence="1", baseline=each) for each in ("weibull", "nonparametric")]
    assert frame["right"].is_infinite().sum() > 10
    for fit, plain in zip(fits, (frame.ic.spline("arm", knots=0), frame.ic.cox("arm")), strict=True):
        assert fit.coefficients["estimate"][0] is None
        assert fit.summary["cured"][0] < 1e-6
        assert_allclose(
            fit.coefficients["estimate", "std_error"][1], plain.coefficients["estimate", "std_error"][0], 1e-4
        )
    plain = frame.ic.aft("arm"), frame.ic.cox("arm")
    assert_allclose(
        [fit.summary["loglik"] for fit in fits], [fit.summary["loglik"] for fit in plain], atol=1e-6
    )


@both
@pytest.mark.parametrize(
    "design",
    [
        {"follow": (150, 250)},
        {"follow": (170, 170), "jitter": 0, "missed": 0},
        {"cured": 0, "median": 600, "shape": 1},
    ],
)
def test_no_plateau_is_noted_even_if_many_are_censored_after_the_last_event(baseline, design):
    with pytest.warns(ic.IcWarning):
        fit = Cure(**design).draw(20).ic.cure(baseline=baseline, over="study")
    with pytest.warns(ic.IcWarning):
        cured = fit.cured()
    assert fit.summary["note"].str.contains("no plateau").sum() >= 18
    assert cured["note"].is_not_null().sum() >= 18


def test_other_starts_find_a_higher_maximum():
    """Nelder and Mead's search from scattered starts is the oracle, in trials that stop too early."""
    frame = Cure(n=100, noise=1, follow=(150, 300)).draw(30)
    with pytest.warns(ic.IcWarning):
        fit = frame.ic.cure("arm", incidence="arm + x1", over="study")
    for study in (16, 26, 27):
        own = frame.filter(study=study).with_columns(entry=0.0)
        left, right, x = own["left"].to_numpy(), own["right"].to_numpy(), own["arm", "x1"].to_numpy()

        def loss(theta, left=left, right=right, x=x):
            low, high = (
                np.exp(-np.exp(theta[3] * x[:, 0]) * (end / np.exp(theta[4])) ** np.exp(theta[5]))
                for end in (left, right)
            )
            chance = expit(theta[0] + x @ theta[1:3])
            return -np.log(chance * (low - high) + (1 - chance) * (right == INF) + 1e-300).sum()

        ends = [-optimize.minimize(loss, [a, b, 0, 0, 5, 0]).fun for a in (0, 3) for b in (-2, 2)]
        assert max(ends) - min(ends) > 0.01
        assert fit.summary["loglik"][study] > max(ends) - 1e-4


@both
def test_quantiles_invert_survival_and_some_are_never_reached(baseline):
    fit = FRAME.ic.cure("arm + x1", baseline=baseline)
    with pytest.warns(ic.IcWarning, match="ever to have the event"):
        found = fit.predict(pl.DataFrame(NEW)[0], probs=[0.4, 0.99])
    assert found["time", "conf_low", "conf_high"].row(1) == (None, INF, INF)
    for time, curve in (("time", "survival"), ("conf_low", "conf_low"), ("conf_high", "conf_high")):
        before, after = fit.predict(pl.DataFrame(NEW)[0], times=found[time][0] * np.array([0.999, 1.001]))[
            curve
        ]
        assert before > 0.6 > after


@both
def test_marginal_curves_average_the_predictions_and_concordance_ranks_them(baseline):
    fit = FRAME.ic.cure("x1", incidence="arm", baseline=baseline)
    means = [fit.predict(FRAME.select("x1", arm=arm), times=130)["survival"].mean() for arm in (0, 1)]
    assert_allclose(fit.marginal(by="arm", times=130)["survival"], means)
    alone = FRAME.ic.cure("arm", baseline=baseline)
    columns, times = ["survival", "std_error"], [130, 2000]
    assert_allclose(
        alone.marginal(by="arm", times=times)[columns],
        alone.predict({"arm": [0, 1]}, times=times)[columns],
        1e-3,
    )
    assert_frame_equal(alone.concordance(), FRAME.ic.cox("arm").concordance())
    assert_frame_equal(fit.concordance(FRAME), fit.concordance())


@both
def test_counts_order_units_and_other_studies_do_not_matter(baseline):
    frame = cured_trial(n=240, strata=2)
    options = {"incidence": "arm + x1", "baseline": baseline, "strata": "stratum", "cluster": "family"}
    repeated = frame[np.repeat(np.arange(frame.height), frame["count"])].sample(
        fraction=1, shuffle=True, seed=1
    )
    studies = pl.concat([repeated.with_columns(study=1), frame.with_columns(study=0, right=INF)])
    with pytest.warns(ic.IcWarning, match="study=0: There are no events"):
        other = studies.ic.cure("arm", over="study", **options)
    fit = frame.ic.cure("arm", freq="count", **options)
    for name in ("coefficients", "ratios", "baseline", "covariance"):
        assert_frame_equal(
            getattr(fit, name), getattr(other, name).filter(study=1).drop("study"), rel_tol=1e-4
        )
    scaled = frame.with_columns(
        pl.col("left", "right") * 1e200, x1=pl.col("x1") * 1e-100, count=pl.col("count") * 10**9
    )
    assert_allclose(
        estimates(scaled.ic.cure("arm", freq="count", **options))[:4],
        estimates(fit)[:4] * [1, 1, 1e100, 1],
        1e-5,
    )


def test_each_part_has_its_own_formula():
    frame = FRAME.with_columns(dose=pl.row_index() % 3)
    fit = frame.ic.cure("dose + I(x1 ** 2)", incidence="C(dose)")
    plain = frame.with_columns(square=pl.col("x1") ** 2, level=pl.col("dose").cast(pl.String))
    listed = plain.ic.cure(["dose", "square"], incidence="level")
    assert_allclose(estimates(fit), estimates(listed))
    assert_allclose(fit.cured(plain.head(5))["cured"], listed.cured(plain.head(5))["cured"])
    assert fit.test_terms()["part", "term", "df"].rows()[:2] == [
        ("incidence", "C(dose)", 2),
        ("latency", "dose", 1),
    ]
    assert fit.ratios["effect"].to_list() == ["odds ratio"] * 2 + ["hazard ratio"] * 2
    assert all(
        chart.to_dict() for chart in (fit.plot.forest("hazard ratio"), fit.plot.survival(), fit.plot.check())
    )


def test_compare_and_pool_keep_the_parts_apart():
    latency, incidence = FRAME.ic.cure("arm", incidence="1"), FRAME.ic.cure("x1", incidence="arm")
    assert ic.compare(latency, FRAME.ic.cure("arm"))["df"][0] == 1
    with pytest.raises(ic.InputError, match="lacks a term of the first's latency"):
        ic.compare(latency, incidence)
    pooled = Cure().draw(3).ic.cure("arm", baseline="nonparametric", over="study").pool()
    assert pooled["part", "term"].rows() == [
        ("incidence", "Intercept"),
        ("incidence", "arm"),
        ("latency", "arm"),
    ]


def test_sql_takes_a_struct_for_each_part():
    connection = ic.connect()
    connection.register("trial", FRAME.select("arm", "x1", lo="left", hi="right").to_arrow())
    call = "ic_cure(lo, hi, {'arm': arm}, incidence := {'arm': arm, 'x1': x1})"
    table = connection.sql(f"SELECT unnest({call}, recursive := true) FROM trial").pl()
    assert_frame_equal(table, FRAME.ic.cure("arm", incidence="arm + x1").coefficients)


def test_refusals():
    with pytest.raises(ic.InputError, match="`entry` needs baseline='weibull'"):
        trial(truncated=True).ic.cure(baseline="nonparametric", entry="entry")
    with pytest.raises(ic.InputError, match=r"`incidence`.*'dose'"):
        FRAME.ic.cure("arm", incidence="dose")
    with pytest.raises(ic.InputError, match="differ in what they call 'x1'"):
        FRAME.ic.cure("x1", incidence=[pl.col("x1").abs()])
    with pytest.raises(ic.InputError, match=r"is missing.*row 0"):
        FRAME.with_columns(x1=pl.when(pl.row_index() > 0).then("x1")).ic.cure("arm", incidence="x1")
    with pytest.raises(ic.InputError, match="no score test"):
        FRAME.ic.cure("arm").test_terms("score")


@both
@pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
def test_awkward_and_tiny_studies_give_results_or_notes(baseline):
    ends = [
        ([1], [10]),
        ([3], [3]),
        ([0], [INF]),
        ([0] * 4, [1, 2, 3, 4]),
        ([2] * 4, [2] * 4),
        ([1e-300, 1, 1e300, 5], [1e-300, 2, 1e300, INF]),
    ]
    awkward = [intervals(*pair, study=[-1 - place] * len(pair[0])) for place, pair in enumerate(ends)]
    frame = pl.concat([*awkward, Cure(n=10, exact=0.2, follow=(0, 600)).draw(40)["left", "right", "study"]])
    for formula in ("1", "x"):
        fit = frame.with_columns(x=pl.row_index() % 2).ic.cure(formula, baseline=baseline, over="study")
        for name, columns in analyses()["cure"].tables.items():
            assert list(getattr(fit, name).schema.items())[1:] == list(columns.items())
        asked = [
            fit.predict({"x": 0}, times=[0, 2, 300]),
            fit.predict({"x": 1}, probs=0.3),
            fit.cured({"x": 0}),
        ]
        for table in [fit.coefficients, fit.summary, fit.baseline, fit.residuals(), *asked]:
            assert not any(column.is_nan().any() for column in table if column.dtype.is_float())
        assert all((table["conf_low"].is_not_null() | table["note"].is_not_null()).all() for table in asked)
        assert (fit.summary["converged"] | fit.summary["note"].is_not_null()).all()
        assert repr(fit)
