"""`cox` and `odds` by the marginal likelihood of ranks."""

import pickle
from functools import partial
from math import log

import numpy as np
import polars as pl
import pytest

import icpolars as ic
from icpolars.doors.validation.checks import bcos
from icpolars.doors.validation.more_ranks import FIGURES, SCORES, eight_rows
from tests.ranks.orders_oracle import allowed_orders, always_sample, awkward_rows, loglik
from tests.support import INF, intervals

BOTH = pytest.mark.parametrize("model", ["cox", "odds"])


def fitted(model, frame, formula, **options):
    return getattr(frame.ic, model)(formula, likelihood="ranks", **options)


def figures(fit):
    return fit.coefficients["estimate", "std_error"].to_numpy()


@BOTH
def test_the_eight_rows(model):
    """From a listing of all 40,320 orders, of which 456 are allowed."""
    theirs = FIGURES["eight_rows"][model]
    null, one, two = (fitted(model, eight_rows(), formula) for formula in ("1", "z", "z + x"))
    assert null.summary["loglik"].item() == pytest.approx(log(456 / 40_320), abs=1e-10)
    expected = theirs["two_covariates"]
    assert figures(two).T.ravel() == pytest.approx([*expected["estimate"], *expected["std_error"]], abs=1e-5)
    assert two.coefficients["mc_error"].to_list() == [0, 0]
    assert one.test_terms("score")["statistic"].item() == pytest.approx(theirs["score_chi_square"], abs=1e-6)
    assert ic.compare(one, two)["statistic"].item() == pytest.approx(
        2 * (expected["loglik"] - theirs["loglik"])
    )


@BOTH
@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_the_fit_maximises_a_listing_of_the_orders(model, seed):
    parts = [awkward_rows(10 * seed + block, 6).with_columns(block=block) for block in range(3)]
    fit, listed = fitted(model, pl.concat(parts), "x", strata="block"), [allowed_orders(one) for one in parts]
    (estimate, error), step = figures(fit)[0], 1e-3
    below, at, above = (
        sum(
            loglik(model, own, np.exp(beta * part["x"].to_numpy()))
            for part, own in zip(parts, listed, strict=True)
        )
        for beta in (estimate - step, estimate, estimate + step)
    )
    assert fit.summary["loglik"].item() == pytest.approx(at, abs=1e-9)
    assert (above - below) / (2 * step) == pytest.approx(0, abs=1e-5)
    assert error**-2 == pytest.approx((2 * at - above - below) / step**2, rel=1e-4)


def test_the_integral_for_odds_holds_at_its_largest():
    """With no effect all orders are equally likely: here one in 60 factorial, or its share for two blocks."""
    time = np.arange(1.0, 61)
    for ends, expected in (
        (time, -np.log(time).sum()),
        (1 + (time > 30), 2 * np.log(time[:30]).sum() - np.log(time).sum()),
    ):
        assert fitted("odds", intervals(ends, ends), "1").summary["loglik"].item() == pytest.approx(
            expected, abs=1e-7
        )


def test_untied_right_censored_rows_give_the_partial_likelihood():
    frame = ic.simulate(400, covariate=1.5, seed=1).with_columns(jitter=pl.row_index() / 1e4)
    frame = frame.ic.impute(at="right").with_columns(pl.col("left", "right") + pl.col("jitter"))
    ours, theirs = fitted("cox", frame, "arm + x"), frame.ic.cox("arm + x", likelihood="partial")
    assert figures(ours) == pytest.approx(figures(theirs), abs=1e-6)
    assert ours.summary["loglik"].item() == pytest.approx(theirs.summary["loglik"].item())


@BOTH
def test_the_sampler_finds_the_exact_fit(model, monkeypatch):
    frame = pl.concat([eight_rows(), eight_rows().head(5), eight_rows()[6]])
    exact = figures(fitted(model, frame, "z + x"))
    always_sample(monkeypatch)
    drawn = fitted(model, frame, "z + x", sweeps=50_000)
    errors = drawn.coefficients["mc_error"].to_numpy()
    assert ((errors > 0) & (errors < 0.01) & (np.abs(figures(drawn) - exact)[:, 0] < 3.5 * errors)).all()
    assert figures(drawn)[:, 1] == pytest.approx(exact[:, 1], rel=0.02)
    assert drawn.summary.select("loglik", "aic", "lr_p_value", "note").row(0) == (None,) * 4


@BOTH
def test_the_stated_error_is_the_spread_over_seeds(model):
    fits = pl.concat(
        fitted(model, bcos(), "treatment", sweeps=400, seed=one).coefficients for one in range(80)
    )
    assert 0.7 < fits["mc_error"].mean() / fits["estimate"].std() < 1.4


@BOTH
def test_order_freq_units_and_other_studies_leave_no_trace(model):
    frame = bcos()["left", "right", "treatment", "four"]
    counted = frame.group_by(pl.all()).len().with_columns(pl.col("left", "right").sqrt())
    both = pl.concat([counted.head(50).with_columns(study=0), counted.with_columns(study=1)])
    ours = fitted(model, both, "treatment + four", freq="len", over="study", sweeps=300)
    assert figures(ours)[2:] == pytest.approx(
        figures(fitted(model, frame, "treatment + four", sweeps=300)), abs=1e-7
    )


@BOTH
@pytest.mark.parametrize(
    "frame", [eight_rows(), bcos().select("left", "right", z=pl.col("treatment") == "Rad")]
)
def test_a_level_with_no_events_has_no_estimate_and_spares_the_others(model, frame):
    frame = frame.select("left", "right", pl.col("z").cast(pl.Int64), rare=0)
    more = pl.concat([frame, frame.head(2).with_columns(left=9.0, right=INF, rare=1)], how="vertical_relaxed")
    with pytest.warns(ic.IcWarning, match="No finite estimate for 'rare'"):
        fit = fitted(model, more, "z + rare")
    assert fit.coefficients["estimate"][1] is None
    assert figures(fit)[0] == pytest.approx(figures(fitted(model, frame, "z"))[0], abs=0.02)


@BOTH
@pytest.mark.parametrize("size", [6, 200])
def test_a_group_that_wholly_precedes_the_other_has_no_estimate(model, size):
    left = np.arange(size) + 100.0 * (np.arange(size) >= size / 2)
    frame = intervals(left, left + 20, late=left >= 100)
    with pytest.warns(ic.IcWarning, match="No finite estimate"):
        assert fitted(model, frame, "late").coefficients["estimate"].item() is None


@BOTH
def test_rows_that_all_overlap_have_a_likelihood_of_one(model):
    frame = intervals([1, 2, 3], [5, 6, 7], x=[0, 1, 0])
    with pytest.warns(ic.IcWarning, match="is flat"):
        assert fitted(model, frame, "x").summary["loglik"].item() == 0


@BOTH
def test_the_score_test_is_that_of_logrank(model):
    fit = fitted(model, eight_rows(), "C(z)").test_terms("score")
    test = eight_rows().ic.logrank(by="z", scores=SCORES[model], method="score")
    assert fit["statistic"].item() == pytest.approx(test["statistic"].item(), abs=1e-7)


def test_the_bootstrap_allows_for_clusters():
    """Each subject twice over tells no more than once."""
    twice = pl.concat([bcos().with_row_index("subject")] * 2)
    fit = fitted("cox", twice, "treatment", cluster="subject", se="bootstrap", resamples=80, sweeps=100)
    assert figures(fit)[0, 1] == pytest.approx(0.29, rel=0.25)


def test_the_fit_prints_its_error_pickles_and_has_no_curves():
    fit = pickle.loads(pickle.dumps(fitted("cox", bcos(), "treatment", sweeps=200)))
    assert "mc_error" in repr(fit)
    assert fit.baseline.is_empty()
    assert fit.plot.forest().to_dict()
    # With one term, only the sign of its coefficient matters.
    assert fit.concordance().equals(bcos().ic.cox("treatment").concordance())
    curves = (
        partial(fit.predict, {"treatment": ["Rad"]}, times=9),
        partial(fit.marginal, by="treatment", times=9),
    )
    for call in (*curves, fit.residuals, fit.plot.survival, fit.plot.check):
        with pytest.raises(ic.InputError, match="no baseline"):
            call()
    with pytest.raises(ic.InputError, match="not a special case"):
        ic.compare(bcos().ic.cox("1"), fit)


def test_sql_gives_the_same_and_shows_the_error():
    fit = fitted("odds", bcos(), ["treatment"], sweeps=200)
    arguments = """"left", "right", {'treatment': treatment}, likelihood := 'ranks', sweeps := 200"""
    with ic.connect() as database:
        database.register("bcos", bcos().to_arrow())
        summary = database.sql(f"SELECT ic_odds_summary({arguments}) FROM bcos").fetchall()[0][0]
    share = fit.coefficients.select(pl.col("mc_error") / pl.col("std_error")).item()
    assert summary["mc_share"] == pytest.approx(share)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"entry": pl.lit(0.0)}, "late entry"),
        ({"cluster": "four"}, "bootstrap"),
        ({"weights": pl.col("four") + 1}, "`weights`"),
        ({"resamples": 50}, "only to se='bootstrap'"),
        ({"likelihood": "full", "sweeps": 500}, "`sweeps` applies"),
    ],
)
def test_what_has_no_meaning_is_refused(options, reason):
    with pytest.raises(ic.InputError, match=reason):
        bcos().ic.cox("treatment", **{"likelihood": "ranks"} | options)


@BOTH
def test_a_level_top_in_the_full_likelihood_is_no_lack_of_an_estimate(model):
    """The arms are seen on different days. The maximum is that of a listing of the orders."""
    frame = intervals([0, 2, 4, 1, 3, 5], [2, 4, 6, 3, 5, 7], x=[0.0, 0, 0, 1, 1, 1])
    with pytest.warns(ic.IcWarning, match="fits equally well"):
        getattr(frame.ic, model)("x")
    estimate, listed = figures(fitted(model, frame, "x"))[0, 0], allowed_orders(frame)
    below, at, above = (
        loglik(model, listed, np.exp((estimate + step) * frame["x"].to_numpy())) for step in (-1e-3, 0, 1e-3)
    )
    assert below < at > above
