"""Where nothing changes, the fit is the ordinary one; where something does, it is the definition's."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.optimize import minimize

import icpolars  # noqa: F401
from tests.models.varying.support import (
    ROWS,
    cox_by_optimiser,
    dense,
    piecewise_by_quadrature,
    split,
    subjects,
)

pytestmark = pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
ROLES = [
    {},
    {"strata": "block"},
    {"entry": "entry"},
    {"cluster": "site"},
    {"freq": "count"},
    {"weights": "w", "freq": "count"},
    {"over": "block"},
    {"closed": "left"},
]
MODELS = [("cox", {}), ("cox", {"likelihood": "partial"}), ("piecewise", {})]


def close(ours, theirs, tolerance=1e-5):
    assert_frame_equal(ours, theirs, rel_tol=tolerance, abs_tol=tolerance)


@pytest.mark.parametrize("roles", ROLES, ids=str)
@pytest.mark.parametrize(("model", "options"), MODELS, ids=str)
def test_constant_covariates_give_the_ordinary_fit_however_the_rows_are_split(model, options, roles):
    frame = subjects(150, exact=1.0 if options else 0.2, late="entry" in roles)
    plain = getattr(frame.ic, model)("arm + x", **options, **roles)
    rows = split(frame).sample(fraction=1.0, shuffle=True, seed=2)
    fit = getattr(rows.ic, model)("arm + x", **ROWS, **options, **roles)
    close(fit.coefficients, plain.coefficients)
    shared = ["n", "events", "loglik", "aic", "lr_statistic", "parameters"]
    close(fit.summary[shared], plain.summary[shared], 1e-8)
    close(fit.test_terms("score"), plain.test_terms("score"))
    close(fit.test_proportional(), plain.test_proportional())
    close(fit.residuals().sort("id")["id", "martingale"], plain.residuals()["id", "martingale"])
    new = {"arm": [0, 1], "x": [0.5, -1.0], "block": 1}
    ours, theirs = (one.predict(new, times=[2.2, 4.0, 7.0]) for one in (fit, plain))
    close(ours["survival", "std_error"], theirs["survival", "std_error"])
    if model == "piecewise" or options:
        close(ours["conf_low", "conf_high"], theirs["conf_low", "conf_high"])
    close(
        fit.predict(new, probs=[0.3, 0.5]).select("time"), plain.predict(new, probs=[0.3, 0.5]).select("time")
    )
    if "entry" not in roles:  # An entry is a point here, and may start the interval before a jump.
        close(fit.baseline, plain.baseline)


def test_the_likelihood_ratio_limits_are_those_of_the_ordinary_fit():
    frame, new = subjects(150), {"arm": [0, 1]}
    fit, plain = split(frame).ic.cox("arm", **ROWS), frame.ic.cox("arm")
    ours, theirs = (one.predict(new, times=[0.2, 1.0, 2.2, 4.0, 7.0, 30.0]) for one in (fit, plain))
    close(ours["conf_low", "conf_high"], theirs["conf_low", "conf_high"], 2e-3)
    close(fit.predict(new, probs=[0.25, 0.5]), plain.predict(new, probs=[0.25, 0.5]))


@pytest.mark.parametrize(
    ("timed", "transform", "exact", "late"),
    [
        ((), "log", 0, False),
        (("x",), "log", 0, False),
        (("dose", "arm"), "linear", 0.3, False),
        (("x",), "log", 0.3, True),
    ],
)
def test_cox_reaches_the_maximum_of_a_general_optimiser(timed, transform, exact, late):
    rows, terms = split(subjects(120, 3, exact, late)), ["arm", "x", "dose"]
    products = {"time_varying": list(timed), "time_transform": transform} if timed else {}
    fit = rows.ic.cox(terms, **ROWS, **products, entry="entry" if late else None)
    loglik, estimates, errors = cox_by_optimiser(rows, terms, sorted(timed), transform, late)
    assert fit.summary["loglik"][0] == pytest.approx(loglik, abs=1e-6)
    assert fit.coefficients["estimate"].to_numpy() == pytest.approx(estimates, abs=1e-4)
    assert fit.coefficients["std_error"].to_numpy() == pytest.approx(errors, rel=1e-3)
    assert fit.summary["kkt_error"][0] < 1e-7


def person_periods(n=400, periods=5, seed=5):
    rng = np.random.default_rng(seed)
    dose = rng.normal(size=(n, periods))
    hit = rng.random((n, periods)) < -np.expm1(-0.2 * np.exp(0.6 * dose))
    left = np.where(hit.any(axis=1), hit.argmax(axis=1), rng.integers(2, periods + 1, n)).astype(float)
    subject, start = np.divmod(np.arange(n * periods), periods)
    ends = {"left": left[subject], "right": np.where(hit.any(axis=1), left + 1, np.inf)[subject]}
    return pl.DataFrame({"id": subject, "start": start, "stop": start + 1, "dose": dose.ravel(), **ends})


@pytest.mark.parametrize(("model", "options"), [("cox", {}), ("piecewise", {"breaks": [1, 2, 3, 4]})])
def test_common_visits_give_the_binomial_model_with_a_complementary_log_log_link(model, options):
    rows = person_periods()
    risk = rows.filter((pl.col("stop") <= pl.col("left")) | (pl.col("stop") == pl.col("right")))
    design = np.column_stack([risk["dose"], np.eye(5)[risk["start"]]])
    event = (risk["stop"] == risk["right"]).to_numpy()

    def loss(theta):
        hazard = np.exp(design @ theta)
        return -np.where(event, np.log(-np.expm1(-hazard)), -hazard).sum()

    best, fit = minimize(loss, np.zeros(6), tol=1e-9), getattr(rows.ic, model)("dose", **ROWS, **options)
    assert fit.summary["loglik"][0] == pytest.approx(-best.fun, abs=1e-6)
    assert fit.coefficients["estimate"][0] == pytest.approx(best.x[0], abs=1e-5)


@pytest.mark.parametrize("transform", ["log", "linear"])
def test_piecewise_has_the_likelihood_that_quadrature_gives(transform):
    rows = split(subjects(60, exact=0.3))
    fit = rows.ic.piecewise("dose + arm", breaks=[2, 5], **ROWS, time_varying="arm", time_transform=transform)
    assert fit.summary["loglik"][0] == pytest.approx(
        piecewise_by_quadrature(rows, fit, transform, 0.5), abs=1e-6
    )


@pytest.mark.parametrize(("model", "options"), MODELS, ids=str)
@pytest.mark.parametrize("transform", ["log", "linear"])
def test_the_derivatives_are_those_of_finite_differences(model, options, transform):
    rows = split(subjects(90, exact=1.0 if options else 0.3))
    call = {"time_varying": ["x", "dose"], "time_transform": transform, "cluster": "site", **ROWS, **options}
    estimates = getattr(rows.ic, model)("x + dose", **call)._predictor.estimates
    likelihood, theta, one = estimates.problem.likelihood, estimates.maximum.theta + 0.02, np.zeros(1, int)
    _, gradient, information = likelihood.evaluate(theta, one)
    assert likelihood.cluster_scores(theta, one).sum(axis=0) == pytest.approx(gradient[0], abs=1e-6)
    for slot, step in enumerate(1e-5 * np.eye(theta.shape[1])):
        above, below = likelihood.evaluate(theta + step, one), likelihood.evaluate(theta - step, one)
        assert (above[0] - below[0])[0] / 2e-5 == pytest.approx(gradient[0, slot], abs=1e-5)
        assert (below[1] - above[1])[0] / 2e-5 == pytest.approx(information[0, slot], abs=1e-3)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_product_in_the_partial_likelihood_is_a_split_at_every_event(ties):
    rows = split(subjects(100, exact=1.0))
    times = np.unique(rows["left"])
    values, first = dense(rows, ["x", "dose"], ["x"], "log", times)
    long = first[np.repeat(np.arange(100), len(times))].with_columns(
        begin=np.tile(np.append(0, times[:-1]), 100),
        end=np.tile(times, 100),
        **dict(zip(["x", "dose", "product"], values.reshape(-1, 3).T, strict=True)),
    )
    long = long.filter(pl.col("end") <= pl.col("left")).with_columns(
        left="end", right=pl.when(pl.col("end") == pl.col("right")).then("end")
    )
    call = {"likelihood": "partial", "ties": ties, "cluster": "id"}
    theirs = long.ic.cox("x + dose + product", entry="begin", **call)
    fit = rows.ic.cox("x + dose", **ROWS, time_varying="x", **call)
    close(fit.coefficients["estimate", "std_error"], theirs.coefficients["estimate", "std_error"])
    assert fit.summary["loglik"][0] == pytest.approx(theirs.summary["loglik"][0])


@pytest.mark.parametrize(("model", "options"), MODELS, ids=str)
def test_units_origins_and_the_reference_level_change_nothing(model, options):
    rows = split(subjects(100, exact=1.0 if options else 0.0))
    moved = rows.with_columns(pl.col("left", "right", "start", "stop") * 86_400, x=1e4 - 50 * pl.col("x"))
    fits = [getattr(one.ic, model)("dose + x", **ROWS, time_varying="x", **options) for one in (rows, moved)]
    assert fits[1].coefficients["z"][2] == pytest.approx(-fits[0].coefficients["z"][2], abs=1e-4)
    close(fits[1].test_proportional(), fits[0].test_proportional(), 1e-4)


def test_studies_with_different_levels_are_fitted_as_if_alone():
    rows = split(subjects(240)).with_columns(
        group=pl.format("g{}", pl.col("id") // 7 % (2 + pl.col("block"))),
        id=pl.col("id").rank("dense").over("block"),
    )
    call = {"formula": "group + dose", "time_varying": "group", **ROWS}
    for model in ("cox", "piecewise"):
        together = getattr(rows.ic, model)(over="block", **call)
        for (block,), own in rows.group_by("block"):
            alone = getattr(own.ic, model)(**call)
            for ask in (
                lambda fit: fit.coefficients,
                lambda fit: fit.test_proportional(),
                lambda fit: fit.ratios_over_time([2, 6]),
                lambda fit: fit.predict({"group": ["g1"], "dose": [0.3]}, times=4),
            ):
                close(ask(together).filter(block=block).drop("block"), ask(alone))


def test_the_bootstrap_draws_whole_subjects_whatever_the_order_of_the_rows():
    rows = person_periods().with_columns(arm=pl.col("id") % 2)
    call = {"formula": "dose + arm", "time_varying": "arm", **ROWS}
    drawn, again = (one.ic.cox(**call, se="bootstrap").coefficients for one in (rows, rows.reverse()))
    close(drawn, again)
    assert drawn["std_error"].to_numpy() == pytest.approx(
        rows.ic.cox(**call).coefficients["std_error"], rel=0.2
    )
