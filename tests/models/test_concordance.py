"""Concordance against a count of all pairs. `icpolars validate` has R's, on right-censored rows."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.doors.calls import trial

pytestmark = pytest.mark.filterwarnings("ignore::icpolars.IcWarning")


def tied_rows(seed, size=90):
    rng = np.random.default_rng(seed)
    x = rng.integers(4, size=size)
    left = rng.integers(2, 9, size) + x * rng.integers(2, size=size)
    right = left + rng.choice([0, 0, 1, 2, np.inf], size)
    return pl.DataFrame(
        {
            "x": x,
            "left": np.where(rng.random(size) < 0.1, -np.inf, left),
            "right": right,
            "shut": (rng.random(size) < 0.5) | (left == right),
            "ends": rng.random(size) < 0.5,
            "site": rng.integers(2, size=size),
            "w": rng.uniform(0.5, 3, size),
            "entry": left - rng.integers(1, 7, size),
            "horizon": left + rng.integers(2, 7, size),
        }
    ).filter(pl.col("left").is_finite() | pl.col("right").is_finite())


def counted(frame, risk, known, weight):
    """From the matrix of the pairs in which the row's event is known to come first."""
    known = known & (frame["site"].to_numpy()[:, None] == frame["site"].to_numpy())

    def share(w):
        return w @ (known * (np.sign(risk[:, None] - risk) + 1) / 2) @ w / (w @ known @ w)

    influence = [
        (share(weight * (1 + step)) - share(weight * (1 - step))) / 2e-5 for step in 1e-5 * np.eye(len(risk))
    ]
    return share(weight), np.linalg.norm(influence), known.sum()


@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_count_of_pairs_that_do_not_overlap(seed):
    frame = tied_rows(seed)
    fit = frame.ic.cox("x", strata="site", weights="w", left_closed="shut", right_closed="ends")
    left, right, shut, ends, w, x = (
        frame[name].to_numpy() for name in ("left", "right", "shut", "ends", "w", "x")
    )
    touch = (right[:, None] == left) & ~((ends | (left == right))[:, None] & shut)
    expected = counted(frame, x * fit.coefficients["estimate"][0], (right[:, None] < left) | touch, w)
    assert fit.concordance().row(0)[:3] == pytest.approx(expected, 1e-7)


@pytest.mark.parametrize("window", ["entry", "horizon"])
def test_truncation_keeps_the_pairs_in_which_either_order_could_have_been_seen(window):
    frame = tied_rows(3).filter(pl.col("left").is_finite())
    fit = frame.ic.aft("x", dist="normal", strata="site", **{window: window})
    left, right, entry, horizon, x = frame["left", "right", "entry", "horizon", "x"].to_numpy().T
    right = np.minimum(right, horizon) if window == "horizon" else right
    begun = left + 0.1 * (left < right)
    known = right[:, None] < begun
    known &= (entry < right[:, None]) if window == "entry" else (begun <= horizon[:, None])
    expected = counted(frame, -x * fit.coefficients["estimate"][1], known, np.ones(len(x)))
    assert fit.concordance().row(0)[:3] == pytest.approx(expected, 1e-7)


@pytest.mark.parametrize("model", ["aft", "odds", "piecewise", "spline", "bayes_cox"])
def test_every_model_ranks_one_strong_covariate_alike(model):
    frame, options = trial(50, 1), {"draws": 100, "warmup": 100} if model == "bayes_cox" else {}
    expected = frame.ic.cox("x").concordance()
    assert expected["conf_low"][0] > 0.5
    assert_frame_equal(getattr(frame.ic, model)("x", **options).concordance(), expected)


def test_new_rows_are_read_as_the_fitted_ones_and_go_to_their_own_study():
    frame = trial(30, 3).rename({"left": "lo"}).with_columns(n=pl.row_index() % 3, w=pl.row_index() % 5)
    fit = frame.ic.cox("arm + x", left="lo", over="study", freq="n", weights="w")
    assert_frame_equal(fit.concordance(frame.reverse()), fit.concordance())
    assert fit.concordance(frame.filter(study=2))["concordance"].is_null().to_list() == [True, False, True]
    with pytest.raises(ic.InputError, match=r"`new` is read as the fitted frame was.*'lo'"):
        fit.concordance(frame.drop("lo"))


def test_with_no_ordered_pair_or_no_fit_there_is_a_note():
    frame = trial(30, 1)
    overlapping = frame.with_columns(left=0.0, right=100.0)
    with pytest.warns(ic.IcWarning, match="whose order is known"):
        assert frame.ic.cox("x").concordance(overlapping).row(0)[:3] == (None, None, 0)
    assert "no complete answer" in frame.with_columns(right=np.inf).ic.cox("x").concordance()["note"][0]
    studies = trial(30, 2).with_columns(right=pl.when(pl.col("study") == 1).then("right"))
    both, alone = (
        rows.ic.cox("x", over="study").concordance() for rows in (studies, studies.filter(study=2))
    )
    assert_frame_equal(both[1:], alone)
    assert alone["pairs"][0] is None


def test_what_has_no_meaning_is_refused():
    frame = trial(30, 1)
    with pytest.raises(ic.InputError, match="no one risk"):
        frame.ic.illness_death("x").concordance()
    with pytest.raises(ic.InputError, match="fitted rows alone"):
        frame.ic.doubly_aft("x").concordance(frame)
    with pytest.raises(ic.InputError, match="not for both"):
        frame.ic.aft("x", entry=pl.lit(0), horizon=pl.lit(1e4)).concordance()
    with pytest.raises(ic.InputError, match="4,000,000,000 subjects"):
        frame.ic.aft("x", freq=pl.lit(10**9)).concordance()
