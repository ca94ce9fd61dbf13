import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import integrate, optimize, stats

import icpolars as ic
from tests.models.oracle import trial
from tests.support import INF

FRAME = trial(240, truncated=True).with_columns(study=pl.col("family") % 2)


@pytest.mark.parametrize(
    ("model", "effect"),
    [("aft", "time ratio"), ("cox", "hazard ratio"), ("odds", "odds ratio"), ("piecewise", "hazard ratio")],
)
def test_the_report_names_the_effect_and_keeps_text_as_text(model, effect):
    fit = getattr(FRAME.rename({"x": "<b>x"}).ic, model)(["<b>x"], confidence=0.9)
    assert isinstance(fit, ic.Fit)
    ratio = np.exp(fit.coefficients.filter(term="<b>x")["estimate"][0])
    for report in (repr(fit), fit._repr_html_()):
        assert all(part in report for part in (effect, f"{ratio:#.4g}", "90% low", "Likelihood-ratio"))
    assert "<b>" not in fit._repr_html_()
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).residuals(), fit.residuals())


def test_a_report_of_many_studies_is_short():
    assert "and 2 more" in repr(FRAME.ic.aft("x", over=["study", "site"]))


@pytest.mark.parametrize(
    ("formula", "line"),
    [
        ("site + x", "Reference level: site='a'"),
        ("C(site, contr.treatment('b')) * C(arm)", "Reference levels: site='b', arm=0"),
        (["site", pl.col("x") > 0], "Reference levels: site='a', x=False"),
    ],
)
def test_the_report_names_the_strata_and_each_reference_level(formula, line):
    lines = repr(FRAME.ic.aft(formula, strata="study")).splitlines()
    assert {"Stratified by study: 0; 1", line} <= set(lines)


@pytest.mark.filterwarnings("ignore:.*many parameters for each event")
def test_predict_matches_studies_and_strata():
    fit = FRAME.ic.cox("x", over="study", strata="site")
    new = pl.DataFrame({"x": [0.0, 1.0], "site": ["c", "a"]})
    everywhere = fit.predict(new.lazy(), times=[100, 200])
    assert everywhere.columns[:5] == ["study", "x", "site", "time", "survival"]
    alone = FRAME.filter(study=1).ic.cox("x", strata="site").predict(new, times=[100, 200])
    assert_frame_equal(everywhere.filter(study=1).drop("study"), alone)
    assert_frame_equal(fit.predict(new.with_columns(study=1), times=[100, 200]).drop("study"), alone)


def test_a_level_that_one_study_lacks_is_a_note():
    fit = FRAME.filter((pl.col("study") == 0) | (pl.col("site") != "b")).ic.aft("site", over="study")
    with pytest.warns(ic.IcWarning, match="study=1: The fit has not seen the level 'b'"):
        assert fit.predict({"site": "b"}, times=9)["survival"].is_null().to_list() == [False, True]


@pytest.mark.parametrize(
    ("change", "asked", "message"),
    [
        ({"site": "z"}, {"times": 1}, "level 'z' of 'site'. It has 'a', 'b', 'c'"),
        ({"count": 7}, {"times": 1}, "level 7 of 'count'"),
        ({"arm": 2}, {"times": 1}, "stratum '2'"),
        ({"study": 5}, {"times": 1}, "no study with study=5"),
        ({"x": "high"}, {"times": 1}, "held numbers"),
        ({"x": float("nan")}, {"times": 1}, "missing"),
        ({"time": 1}, {"times": 1}, "overwrite"),
        ({}, {}, "either"),
        ({}, {"times": 1, "probs": 0.5}, "either"),
        ({}, {"probs": 1}, "between 0 and 1"),
        ({}, {"times": "soon"}, "finite numbers"),
    ],
)
def test_bad_predictions_are_explained(change, asked, message):
    fit = FRAME.ic.aft("site + C(count) + x", strata="arm", over="study")
    with pytest.raises(ic.InputError, match=message):
        fit.predict({"site": "a", "count": 1, "x": 0.0, "arm": 0, **change}, **asked)


@pytest.mark.parametrize("model", ["aft", "cox", "piecewise"])
def test_martingale_residuals_are_the_scores(model):
    frame = FRAME.with_columns(pl.col("count") - 1)
    options = {"entry": "entry", "freq": "count", "over": "study"}
    table = getattr(frame.ic, model)("x", **options).residuals()
    assert_frame_equal(table[frame.columns], frame)
    assert (table["martingale"].is_null() == (frame["count"] == 0)).all()
    weighted = table["martingale"] * table["count"]
    assert_allclose([weighted.sum(), (weighted * table["x"]).sum()], 0, atol=1e-4)


def test_residuals_follow_their_definitions():
    table = trial(30).ic.aft("x").residuals()
    for low, high, expected, deviance in table[
        "cox_snell_left", "cox_snell_right", "cox_snell", "deviance"
    ].rows():

        def loglik(log_risk, low=low, high=high):
            risk = np.exp(log_risk)
            return (
                log_risk - risk * low if low == high else np.log(-np.expm1(-risk * (high - low))) - risk * low
            )

        best = -optimize.minimize_scalar(lambda value: -loglik(value), bounds=(-25, 25)).fun
        mean = low if low == high else integrate.quad(lambda h: h * np.exp(-h - loglik(0)), low, high)[0]
        assert expected == pytest.approx(mean)
        assert deviance == pytest.approx(np.sign(1 - mean) * np.sqrt(2 * (best - loglik(0))), abs=1e-4)
    assert (table["cox_snell_right"] == INF).any()


@pytest.mark.parametrize("model", ["aft", "cox", "odds", "piecewise"])
def test_terms_are_tested_whole(model):
    fit_of = getattr(FRAME.ic, model)
    fit = fit_of("site + x")
    levels = pl.col("term_1").str.starts_with("site") & pl.col("term_2").str.starts_with("site")
    beta = fit.coefficients.filter(pl.col("term").str.starts_with("site"))["estimate"].to_numpy()
    wald = beta @ np.linalg.solve(fit.covariance.filter(levels)["covariance"].to_numpy().reshape(2, 2), beta)
    assert fit.test_terms().row(0) == (
        "site",
        pytest.approx(wald),
        2,
        pytest.approx(stats.chi2(2).sf(wald)),
        None,
    )
    ratio = ic.compare(fit_of("x"), fit)
    assert ratio["df"][0] == 2
    assert fit.test_terms("score")["statistic"][0] == pytest.approx(ratio["statistic"][0], rel=0.1)
    robust = fit_of("site + x", cluster="family")
    assert robust.test_terms("score")["statistic"][0] == pytest.approx(
        robust.test_terms()["statistic"][0], rel=0.2
    )


def test_compare_takes_wider_distributions_strata_and_breaks():
    on = FRAME.ic
    pairs = [
        (on.aft("x", dist="exponential"), on.aft("x + arm"), 2),
        (on.aft("x"), on.aft("x", dist="gengamma"), 1),
        (on.aft("x"), on.aft("bs(x, df=3)", strata="site"), 4),
        (on.piecewise("site", breaks=[200]), on.piecewise(breaks=[100, 200], strata="site"), 5),
    ]
    for small, large, df in pairs:
        gain = large.summary["loglik"][0] - small.summary["loglik"][0]
        assert ic.compare(small, large)["statistic", "df"].row(0) == (pytest.approx(2 * gain), df)
    assert ic.compare(on.cox(over="study"), on.cox("x", over="study"))["study"].to_list() == [0, 1]


def test_compare_refuses_what_is_not_nested():
    on = FRAME.ic
    for small, large, message in [
        (on.cox("arm + x"), on.cox("x"), "does not contain 'arm'"),
        (on.cox("arm"), on.odds("arm + x"), "not a special case"),
        (on.cox("arm"), FRAME[1:].ic.cox("arm + x"), "same rows"),
        (on.cox("arm"), on.cox("arm + x", entry="entry"), "same rows"),
        (on.cox("arm"), on.cox("arm", strata="site"), "strata"),
        (on.cox("arm"), on.cox("arm + x", cluster="family"), "cluster"),
        (on.piecewise(breaks=100), on.piecewise("x", breaks=200), "breaks"),
        (on.cox("arm"), FRAME, "must be a fitted model"),
    ]:
        with pytest.raises(ic.InputError, match=message):
            ic.compare(small, large)


def drawn(chart):
    return pl.DataFrame(next(iter(chart.to_dict()["datasets"].values())))


def test_the_forest_draws_the_ratios():
    fit = FRAME.ic.aft("arm + x", over="study")
    table = drawn(fit.plot.forest("hazard ratio"))
    assert_allclose(table["ratio"], fit.ratios.filter(effect="hazard ratio")["ratio"], rtol=1e-6)
    assert table["curve", "panel"].rows() == [("0", "arm"), ("0", "x"), ("1", "arm"), ("1", "x")]
    with pytest.raises(ic.InputError, match="must be one of"):
        fit.plot.forest("odds ratio")
    with pytest.raises(ic.InputError, match="no ratio"):
        FRAME.ic.cox().plot.forest()


@pytest.mark.parametrize("model", ["aft", "piecewise"])
def test_the_survival_chart_draws_the_predictions(model):
    fit = getattr(FRAME.ic, model)("arm + x")
    new = {"arm": 1, "x": FRAME["x"].mean()}
    for curve in (drawn(fit.plot.survival()).filter(curve="1"), drawn(fit.plot.survival(new))):
        expected = fit.predict(new, times=curve["time"])
        assert_allclose(curve["survival", "conf_low"], expected["survival", "conf_low"], atol=1e-5)


@pytest.mark.parametrize(("dtype", "labels"), [(pl.Int8, ["0", "1"]), (pl.Float64, ["0.0", "1.0"])])
def test_curves_are_labelled_as_the_covariate_is_written(dtype, labels):
    fit = FRAME.with_columns(pl.col("arm").cast(dtype)).ic.aft("arm + x")
    for chart in (fit.plot.survival(), fit.plot.check()):
        assert drawn(chart)["curve"].unique().sort().to_list() == labels


def test_the_check_draws_the_fit_over_the_npmle(bcos):
    fit = bcos.ic.cox("treatment")
    table = drawn(fit.plot.check()).filter(curve="Rad")
    assert_allclose(
        table.filter(source="NPMLE")["survival"][1:-1],
        bcos.filter(treatment="Rad").ic.npmle()["survival"],
        atol=1e-6,
    )
    model = table.filter(source="Model").unique("time", keep="first", maintain_order=True)
    assert_allclose(
        model["survival"], fit.predict({"treatment": "Rad"}, times=model["time"])["survival"], atol=1e-6
    )
    assert drawn(FRAME.ic.aft("x").plot.check(by="site"))["curve"].unique().sort().to_list() == [
        "a",
        "b",
        "c",
    ]
