"""`cox(likelihood="partial")`. R's figures are among the validation checks."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.special import gammaln

import icpolars as ic
from icpolars.doors.validation.checks import Data
from icpolars.doors.validation.partial import checks, tied_trial
from tests.support import INF, intervals

TRIAL = tied_trial()


def cox(frame, formula="arm + x", **options):
    return frame.ic.cox(formula, likelihood="partial", **options)


def test_it_agrees_with_r():
    found = list(checks(Data(None)))
    assert len(found) > 200
    assert [check for check in found if check.failed] == []


@pytest.mark.parametrize(
    ("ties", "estimate", "loglik"), [("breslow", 1.475285, -3.824750), ("efron", 1.676857, -3.358975)]
)
def test_the_first_example_of_therneau_and_grambsch(ties, estimate, loglik):
    """Their appendix E.1: the hazard ratio is (3 + sqrt(33)) / 2, or a root of r^3 - 23 r - 30."""
    frame = intervals([1, 1, 6, 6, 8, 9], [1, None, 6, 6, None, 9], x=[1, 1, 1, 0, 0, 0])
    fit = cox(frame, "x", ties=ties)
    assert fit.coefficients["estimate"].item() == pytest.approx(estimate, abs=1e-6)
    assert fit.summary["loglik"].item() == pytest.approx(loglik, abs=1e-6)


@pytest.mark.parametrize("count", [97, 5_000, 10**12])
def test_efrons_sum_for_any_freq(count):
    """Without covariates its denominators are n, n - 1, ..., 1, whatever the ties."""
    frame = intervals([1, 2], [1, 2], count=[count, 3 * count])
    assert cox(frame, "1", freq="count").summary["loglik"].item() == pytest.approx(
        -gammaln(4 * count + 1), rel=1e-11
    )


def test_each_study_is_fitted_as_if_alone():
    options = {"strata": "arm", "entry": "entry", "cluster": "site", "freq": "count"}
    together = cox(TRIAL.sample(fraction=1, shuffle=True, seed=1), "x", over="block", **options)
    alone, new = cox(TRIAL.filter(block=2), "x", over="block", **options), {"arm": 1, "x": 0.2, "block": 2}
    assert_frame_equal(together.coefficients.filter(block=2), alone.coefficients)
    assert_frame_equal(together.baseline.filter(block=2), alone.baseline)
    for asked in ({"times": [0.5, 6, 99]}, {"probs": [0.01, 0.3]}):
        assert_frame_equal(together.predict(new, **asked), alone.predict(new, **asked))


def test_clustered_errors_of_survival_are_the_infinitesimal_jackknifes():
    """With Breslow's ties a `freq` is a weight, so each cluster's influence is a numerical derivative."""
    options, new = {"strata": "block", "entry": "entry", "ties": "breslow"}, {"arm": 1, "x": 0.5, "block": 1}
    trial = TRIAL.with_columns(pl.col("site") % 10)
    moved = pl.concat(
        trial.with_columns(moved=site, step=step, count=1_000 + step * (pl.col("site") == site))
        for site in range(10)
        for step in (-1, 1)
    )
    curves = cox(moved, over=["moved", "step"], freq="count", **options).predict(new, times=[3, 8])
    influence = 500 * np.diff(curves["survival"].to_numpy().reshape(10, 2, 2), axis=1)[:, 0]
    found = cox(trial, cluster="site", **options).predict(new, times=[3, 8])
    assert found["std_error"].to_numpy() == pytest.approx(np.sqrt((influence**2).sum(axis=0)), rel=1e-5)


def test_limits_before_the_first_event_and_after_follow_up():
    fit = cox(intervals([5] * 2 + [9] * 18, [5] * 2 + [None] * 18), "1")
    curve = fit.predict(times=[0, 4, 9, 10])
    assert curve["survival"].to_list() == pytest.approx([1, 1, *[np.exp(-1 / 20 - 1 / 19)] * 2])
    assert curve["conf_low"].gather([0, 1, 3]).to_list() == pytest.approx([1, 0.025 ** (1 / 20), 0])
    with pytest.warns(ic.IcWarning, match="that far"):
        assert fit.predict(probs=0.5).select("time", "conf_low", "conf_high").row(0) == (None, 9, INF)


def test_late_entrants_with_huge_risks_do_not_round_away_the_others():
    """Those who enter after the others have left are a stratum of their own."""
    late = TRIAL.with_columns(pl.col("left", "right", "entry") + 20, x=pl.col("x") - 400, era=1)
    both = pl.concat([TRIAL.with_columns(era=0), late])
    assert_frame_equal(
        cox(both, entry="entry").coefficients, cox(both, entry="entry", strata="era").coefficients
    )


def test_a_level_without_events_has_a_note_and_a_score_test():
    frame = intervals([1, 2, 3, 4], [1, 2, None, None], arm=[0, 0, 1, 1])
    with pytest.warns(ic.IcWarning, match="No finite estimate for 'arm'"):
        fit = cox(frame, "arm")
    assert fit.coefficients["estimate"].item() is None
    assert fit.baseline.is_empty()
    # The logrank statistic, by hand.
    assert fit.test_terms("score")["statistic"].item() == pytest.approx(
        (1 / 2 + 2 / 3) ** 2 / (1 / 4 + 2 / 9)
    )


def test_a_study_without_events_leaves_the_others():
    frame = TRIAL.with_columns(right=pl.when(pl.col("block") > 0).then("right"))
    with pytest.warns(ic.IcWarning, match="no events"):
        fit = cox(frame, over="block", cluster="site")
    with pytest.warns(ic.IcWarning, match="cannot predict"):
        curve = fit.predict({"arm": 0, "x": 0}, times=5)
    assert curve["conf_low"].is_null().to_list() == [True, False, False]


def test_the_bootstrap_is_near_the_information():
    resampled = cox(TRIAL, se="bootstrap", resamples=400).coefficients["std_error"]
    assert resampled.to_list() == pytest.approx(cox(TRIAL).coefficients["std_error"].to_list(), rel=0.2)


def test_compare_takes_like_with_like():
    large = cox(TRIAL)
    assert ic.compare(cox(TRIAL, "1"), large)["statistic"].item() == pytest.approx(2.4725136338)  # R's.
    full = TRIAL.ic.cox("arm")
    for pair in [(full, large), (cox(TRIAL, "1"), full), (cox(TRIAL, "arm", ties="breslow"), large)]:
        with pytest.raises(ic.InputError, match="partial likelihood can be compared only"):
            ic.compare(*pair)
    with pytest.raises(ic.InputError, match="different `strata`"):
        ic.compare(cox(TRIAL, "arm"), cox(TRIAL, strata="block"))


def test_refusals(bcos):
    for on_invalid in ("raise", "drop"):
        with pytest.raises(ic.InputError, match=r"56 rows.*`impute`"):
            cox(bcos, "treatment", on_invalid=on_invalid)
    for ties in ("efron", "breslow"):
        with pytest.raises(ic.InputError, match="`ties` applies only"):
            bcos.ic.cox("treatment", ties=ties)
