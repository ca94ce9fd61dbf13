"""What is read from a frailty fit, and what is refused."""

import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from scipy.special import softmax

import icpolars as ic
from tests.models.frailty.oracle import GRID, clustered, derivatives, joint_of, log_density, loglik
from tests.models.frailty.test_estimates import MODELS, common_visits, fitted, pieces

FRAME = clustered(40, 5, seed=1)
NEW = {"arm": [1], "x": [0.5], "cluster": [7]}
KINDS = ("population", "one", "cluster")


@pytest.fixture(
    scope="module", params=[("cox", "gamma"), ("piecewise", "normal"), ("spline", "gamma")], ids=str
)
def case(request):
    return fitted(FRAME, *request.param), *request.param


def test_the_three_curves_are_one_curve_under_three_frailties(case):
    fit, _, kind = case
    whole, one, own = tables = [fit.predict(NEW, times=[0.5, 1.0, 2.0], frailty=given) for given in KINDS]
    weights = softmax(log_density(kind, fit.summary["frailty_variance"][0], GRID))
    hazard = -np.log(one["survival"].to_numpy())
    assert whole["survival"].to_numpy() == pytest.approx(
        np.exp(-np.outer(hazard, np.exp(GRID))) @ weights, abs=1e-7
    )
    assert own["survival"].to_numpy() == pytest.approx(np.exp(-hazard * fit.frailties["frailty"][7]))
    assert_frame_equal(fit.predict(NEW, times=[0.5, 1.0, 2.0]), whole)
    for table in tables:
        assert table.select(pl.col("survival").is_between("conf_low", "conf_high", "none").all()).item()


@pytest.mark.parametrize("given", KINDS)
def test_a_quantile_is_where_its_curve_crosses(case, given):
    time, low, high = case[0].predict(NEW, probs=0.3, frailty=given)["time", "conf_low", "conf_high"].row(0)
    before, after = case[0].predict(NEW, times=[time - 1e-6, time + 1e-6], frailty=given)["survival"]
    assert before > 0.7 > after
    assert low < time < high


def test_each_curve_s_error_is_the_delta_method_s_on_the_oracle():
    fit = fitted(FRAME, "piecewise")
    at = np.array(
        [*fit.coefficients["estimate"], *np.log(fit.baseline["hazard"]), fit.summary["frailty_variance"][0]]
    )
    covariance = np.linalg.inv(
        -derivatives(lambda at: loglik(FRAME, "gamma", at[5], at[:2], *pieces(at[2:5])), at)[1]
    )

    def link(at):
        return np.log(pieces(at[2:5])[0](np.ones(1))[0]) + at[0] + 0.5 * at[1]

    def posterior(at):
        return softmax(joint_of(FRAME.filter(cluster=7), "gamma", at[5], at[:2], *pieces(at[2:5]))[0])

    log_hazards = {
        "one": link,
        "population": lambda at: np.log(np.log1p(at[5] * np.exp(link(at))) / at[5]),
        "cluster": lambda at: link(at) + posterior(at) @ GRID,
    }
    for given, function in log_hazards.items():
        gradient = derivatives(function, at)[0]
        variance = gradient @ covariance @ gradient
        if given == "cluster":
            own = posterior(at) @ GRID**2 - (posterior(at) @ GRID) ** 2
            doubt = (fit.summary["frailty_conf_high"][0] ** 0.5 - at[5] ** 0.5) / stats.norm.ppf(0.975)
            variance += own + doubt**2 * (own / at[5]) ** 3
        survival, error = fit.predict(NEW, times=1.0, frailty=given)["survival", "std_error"].row(0)
        assert error == pytest.approx(-survival * np.log(survival) * variance**0.5, rel=1e-3), given


@pytest.mark.parametrize("given", KINDS)
def test_on_common_visits_cox_has_the_errors_of_a_piece_for_each(given):
    fits = fitted(common_visits(), "cox"), fitted(common_visits(), "piecewise", breaks=[0.5, 1, 1.5])
    tables = (fit.predict(NEW, times=[0.5, 1.5], frailty=given)["survival", "std_error"] for fit in fits)
    assert_frame_equal(*tables, rel_tol=1e-4)


@pytest.mark.parametrize("given", KINDS)
def test_a_spline_s_hazard_is_the_slope_of_its_curve(given):
    fit = fitted(FRAME, "spline", "normal")
    before, after = np.log(fit.predict(NEW, times=[0.999, 1.001], frailty=given)["survival"])
    hazard, low, high = fit.hazard(NEW, times=1.0, frailty=given)["hazard", "conf_low", "conf_high"].row(0)
    assert hazard == pytest.approx((before - after) / 0.002, rel=1e-4)
    assert low < hazard < high


def test_marginal_curves_average_the_population_s(case):
    fit = case[0]
    table = fit.marginal("arm", times=1.0)
    means = [fit.predict(FRAME.select("x", arm=arm), times=1.0)["survival"].mean() for arm in (0, 1)]
    assert table["survival"].to_list() == pytest.approx(means)
    assert table["difference_low"][1] < means[1] - means[0] < table["difference_high"][1]


@pytest.mark.parametrize("model", MODELS)
def test_with_nothing_else_to_average_over_the_marginal_error_is_the_prediction_s(model):
    fit = fitted(FRAME, model, formula="arm")
    tables = fit.marginal("arm", times=1.0), fit.predict({"arm": [0, 1]}, times=1.0)
    assert_frame_equal(*(table["survival", "std_error"] for table in tables), rel_tol=1e-6)


def test_concordance_ranks_by_the_terms_and_its_error_allows_for_the_clusters():
    robust = FRAME.ic.cox("x", cluster="cluster").concordance()
    assert_frame_equal(fitted(FRAME, "cox", formula="x").concordance(), robust)


def test_residuals_are_those_of_the_population_s_curve(case):
    rows = case[0].residuals().filter(pl.col("left") < pl.col("right")).head(3)
    for row in rows.iter_slices(1):
        survival = case[0].predict(row["arm", "x"], times=row["left"][0])["survival"][0]
        assert row["cox_snell_left"][0] == pytest.approx(-np.log(survival), abs=1e-9)


def test_it_prints_draws_and_pickles(case):
    fit = pickle.loads(pickle.dumps(case[0]))
    assert all(words in repr(fit) for words in ("40 clusters", "test of no frailty"))
    assert "none is given" not in repr(fit)
    assert all(chart().to_dict() for chart in (fit.plot.survival, fit.plot.check, fit.plot.forest))


def test_nested_frailty_fits_are_compared_and_others_refused(case):
    fit, model, kind = case
    small = fitted(FRAME, model, kind, "1")
    assert ic.compare(small, fit)["statistic", "p_value"].row(0) == pytest.approx(
        fit.summary["lr_statistic", "lr_p_value"].row(0)
    )
    with pytest.raises(ic.InputError, match="frailty_p_value"):
        ic.compare(getattr(FRAME.ic, model)("arm", **MODELS[model]), fit)
    with pytest.raises(ic.InputError, match="differ in `frailty`"):
        ic.compare(fitted(FRAME, model, "gamma" if kind == "normal" else "normal", "arm"), fit)
    with pytest.raises(ic.InputError, match="differ in `cluster`"):
        ic.compare(fitted(FRAME.with_columns(pl.col("cluster") // 2), model, kind, "arm"), fit)


def test_few_clusters_widen_the_limits_only_of_what_differs_between_them():
    """In a balanced linear mixed model the exact limits are t's on 6 df, with a variance 8/6 of ML's."""
    frame = clustered(8, 40).with_columns(arm=pl.col("cluster") % 2, x=pl.row_index() % 2)
    table = fitted(frame, "piecewise").coefficients
    reach = (table["conf_high"] - table["estimate"]) / table["std_error"]
    assert reach.to_list() == pytest.approx([stats.t.ppf(0.975, 6) * (8 / 6) ** 0.5, 1.96], abs=2e-3)


def test_a_cluster_must_be_named_and_known():
    frame = pl.concat(
        [FRAME.with_columns(study=0), FRAME.filter(pl.col("cluster") != 7).with_columns(study=1)]
    )
    fit = fitted(frame, "piecewise", over="study")
    with pytest.warns(ic.IcWarning, match="not seen this cluster"):
        table = fit.predict(NEW, times=[1.0, 2.0], frailty="cluster")
    assert table["survival"].is_null().to_list() == [False, False, True, True]
    with pytest.raises(ic.InputError, match="no cluster with cluster=99"):
        fit.predict(NEW | {"cluster": [99]}, times=1.0, frailty="cluster")
    with pytest.raises(ic.InputError, match="needs each row's cluster"):
        fit.predict({"arm": [1], "x": [0.0]}, times=1.0, frailty="cluster")
    with pytest.raises(ic.InputError, match="frailty"):
        fit.predict(NEW, times=1.0, frailty="gamma")


@pytest.mark.parametrize("model", MODELS)
def test_a_study_with_no_answer_has_a_note_and_stops_no_other(model):
    studies = {
        None: FRAME,
        "one cluster": FRAME.with_columns(pl.col("cluster") * 0),
        "no events": FRAME.with_columns(right=np.inf),
        "takes up the frailty": FRAME.with_columns(cluster=pl.col("site")),
        "fewer than 5": FRAME.with_columns(pl.col("cluster") // 10),
    }
    frame = pl.concat([one.with_columns(study=number) for number, one in enumerate(studies.values())])
    with pytest.warns(ic.IcWarning):
        fit = fitted(frame, model, over="study", strata="site")
    with pytest.warns(ic.IcWarning, match="no complete answer"):
        curves = [
            fit.predict(NEW | {"site": [0], "cluster": [0]}, times=1.0, frailty=given) for given in KINDS
        ]
    for expected, note in zip(studies, fit.summary["note"], strict=True):
        assert note is None if expected is None else expected in note
    for values in (fit.summary["frailty_variance"], *(curve["conf_low"] for curve in curves)):
        assert values.is_null().to_list() == [False, True, True, True, False]


def test_clusters_of_one_without_terms_say_nothing_in_cox():
    with pytest.warns(ic.IcWarning, match="baseline of any shape takes up"):
        assert fitted(clustered(50, 1), "cox", formula="1").summary["frailty_variance"][0] is None


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        ("cox", {"cluster": None}, "needs `cluster`"),
        ("cox", {"likelihood": "partial"}, "another `likelihood`"),
        ("cox", {"se": "bootstrap"}, "bootstrap"),
        ("cox", {"seed": 3}, "`seed`"),
        ("cox", {"selected": "subjects"}, "both `frailty` and `entry`"),
        (
            "piecewise",
            {"frailty": None, "entry": "entry", "selected": "subjects"},
            "both `frailty` and `entry`",
        ),
        ("spline", {"scale": "odds"}, "multiplies the hazard"),
        *((model, {"weights": "site"}, "no sum over its subjects") for model in MODELS),
    ],
)
def test_a_pair_of_options_with_no_meaning_is_refused(model, options, reason):
    with pytest.raises(ic.InputError, match=reason):
        getattr(FRAME.ic, model)("arm", **{"cluster": "cluster", "frailty": "gamma"} | options)


def test_large_clusters_are_not_silently_taken_to_have_been_selected_whole():
    frame = clustered(20, 10, late=True)
    with pytest.warns(ic.IcWarning, match="selected='subjects'"):
        fitted(frame, "piecewise", entry="entry")
    assert fitted(frame, "piecewise", entry="entry", selected="subjects").summary["note"][0] is None


def test_too_many_pieces_for_the_rows_are_refused():
    with pytest.raises(ic.InputError, match="100,000,000 at most"):
        fitted(pl.concat([FRAME] * 300), "piecewise", breaks=list(np.arange(1, 1_900) / 1_000))


def test_sql_has_one_summary_for_fits_with_a_frailty_and_without():
    with ic.connect() as connection:
        connection.register("frame", FRAME.to_arrow())

        def ask(table, more=""):
            query = f"""SELECT ic_cox_{table}("left", "right", {{'arm': arm}}{more}) FROM frame"""
            return connection.sql(query).fetchall()[0][0]

        found = ask("summary", ", cluster := cluster, frailty := 'gamma'")["frailty_variance"]
        assert found == pytest.approx(fitted(FRAME, "cox", formula="arm").summary["frailty_variance"][0])
        assert ask("summary")["frailty_variance"] is None
        with pytest.raises(Exception, match="has no frailties"):
            ask("frailties")
