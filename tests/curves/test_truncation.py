import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.curves.oracles import channing, greatest_loglik, kuhn_tucker_breach, truncated
from tests.support import INF, REFERENCE, intervals

KINDS = [{"entry": "entry"}, {"horizon": "horizon"}, {"entry": "entry", "horizon": "horizon"}]


def test_channing_house_matches_survfit():
    table = channing(816).ic.survival(times=[900, 960, 1020, 1080], by="sex", entry="entry")
    assert_allclose(table["survival"], REFERENCE["truncation"]["survival"], atol=1e-9)


def test_greenwood_counts_only_those_who_have_entered():
    women = channing(816).filter(sex="female")
    table = women.ic.survival(entry="entry").filter(pl.col("survival") > 0)
    time = table["time"].to_numpy()[:, None]
    entry, left, right = (women[name].to_numpy() for name in ("entry", "left", "right"))
    at_risk, events = ((entry < time) & (time <= left)).sum(1), (right == time).sum(1)
    assert_allclose(
        table["std_error"] / table["survival"], np.sqrt(np.cumsum(events / at_risk / (at_risk - events)))
    )


def test_the_channing_men_get_the_time_and_the_remedy():
    with pytest.warns(
        ic.IcWarning, match=r"sex='male'.*falls to 0 at 781.*later time, such as 781"
    ) as caught:
        table = channing().ic.survival(times=[760, 900], by="sex", entry="entry")
    assert len(caught) == 1
    assert table["survival"].is_null().to_list() == [False, False, False, True]
    assert table["note"].is_null().to_list() == [True, True, False, False]
    with pytest.warns(ic.IcWarning, match="781"):
        assert channing().filter(sex="male").ic.npmle(entry="entry")["mass"].to_list() == [0.5, None]
    assert channing(781).ic.summary(by="sex", entry="entry")["note"].null_count() == 2


def test_entry_at_zero_changes_nothing():
    frame = intervals([0, 3, 4, 0, 6, 7], [2, 3, 4, 5, 6, 7], entry=[0] * 6)
    assert_allclose(frame.ic.npmle(entry="entry")["mass"], [2 / 9] * 3 + [1 / 6] * 2, atol=1e-10)
    assert_frame_equal(frame.ic.npmle(entry="entry"), frame.ic.npmle())


def test_a_left_censored_row_with_no_entry_starts_at_zero():
    frame = intervals([None, None, 1, 3, 2.5, 5], [2, 4, 5, 6, 3, INF], entry=[None, None, 0, 0, 0, None])
    assert_frame_equal(frame.ic.npmle(entry="entry"), frame.ic.npmle())


def test_entry_at_an_event_time_is_not_at_risk_for_it():
    times = [2, 3, 3, 4, 5, 6]
    curve = intervals(times, times, entry=[0, 0, 1, 1, 2, 2]).ic.npmle(entry="entry")
    assert_allclose(curve["survival"], [0.75, 0.45, 0.30, 0.15, 0], atol=1e-10)


def test_frydmans_intervals_end_at_entries_and_start_at_horizons():
    frame = intervals([0, 6], [5, 7], entry=[0, 3], horizon=[INF, INF])
    assert frame.ic.turnbull(entry="entry").select("lower", "upper").rows() == [(0, 3), (6, 7)]
    frame = intervals([0, 2], [1, 7], horizon=[4.0, INF])
    assert frame.ic.turnbull(horizon="horizon").select("lower", "upper").rows() == [(0, 1), (4, 7)]


def test_right_truncation_is_left_truncation_in_reverse():
    frame = truncated(150, 5, horizon=False, digits=6)
    mirror = frame.select(left=-pl.col("right"), right=-pl.col("left"), horizon=-pl.col("entry"))
    # A horizon is closed and an entry open, which matters only where a row's end meets one.
    forwards = frame.ic.npmle(entry="entry")
    backwards = mirror.ic.npmle(horizon="horizon").reverse()
    assert_allclose(backwards["mass"], forwards["mass"], atol=1e-9)
    assert_allclose(-backwards["lower"], forwards["upper"])


@pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_small_cases_agree_with_a_general_optimiser(kind):
    compared = 0
    for seed in range(12):
        frame = truncated(10, seed, "entry" in kind, "horizon" in kind, digits=0)
        summary = frame.ic.summary(**kind).row(0, named=True)
        if summary["note"] is None:
            assert summary["loglik"] == pytest.approx(greatest_loglik(frame), abs=1e-6)
            compared += 1
    assert compared >= 8


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("exact", [0, 0.3, 1])
def test_the_kuhn_tucker_conditions_hold_at_every_time(kind, exact):
    frame = truncated(300, 1, "entry" in kind, "horizon" in kind, exact, digits=2)
    breach, loglik = kuhn_tucker_breach(frame, frame.ic.npmle(**kind))
    assert breach < 1e-9
    assert frame.ic.summary(**kind)["loglik"].item() == pytest.approx(loglik, abs=1e-8)


def test_a_large_doubly_truncated_fit_converges():
    assert truncated(50_000, 1, exact=1, digits=7).ic.summary(**KINDS[2])["converged"].item()


@pytest.mark.parametrize(
    ("left", "right", "window", "words"),
    [
        ([0, 4], [3, 6], {"entry": [0, 2]}, "falls to 0 between 0 and 2"),
        ([1, 2, 6], [1, INF, 6], {"entry": [0, 0, 5]}, "Nobody is at risk between 2 and 5"),
        ([1, 5], [1, 5], {"horizon": [3, 9]}, "seen at 5.*earlier time"),
        ([1, 5], [1, 5], {"entry": [0, 4], "horizon": [2, 9]}, "does not exist"),
        ([1, 3, 3, 5], [1, 3, 3, 5], {"entry": [0, 0, 2, 0], "horizon": [2, 4, 6, 6]}, "does not exist"),
    ],
)
def test_an_estimate_that_does_not_exist_is_reported(left, right, window, words):
    frame, options = intervals(left, right, **window), {name: name for name in window}
    for call, more, column in [("survival", {"times": 4}, "survival"), ("rmst", {"tau": 4}, "rmst")]:
        with pytest.warns(ic.IcWarning, match=words):
            assert getattr(frame.ic, call)(**options, **more)[column].item() is None


def test_intervals_are_cut_to_their_windows():
    frame = truncated(60, 2)
    reaching = frame.with_columns(
        left=pl.when(pl.col("left") == pl.col("entry")).then(None).otherwise("left"),
        right=pl.when(
            pl.col("right") == pl.col("horizon"),
            pl.col("left") > pl.col("entry"),
            pl.col("left") < pl.col("right"),
        )
        .then(None)
        .otherwise("right"),
    )
    assert min(reaching["left"].null_count(), reaching["right"].null_count()) > 0
    assert_frame_equal(
        reaching.ic.survival(**KINDS[2], resamples=50), frame.ic.survival(**KINDS[2], resamples=50)
    )


@pytest.mark.parametrize("window", [{"entry": [3, 0]}, {"horizon": [1, 9]}])
def test_an_interval_wholly_outside_is_invalid(window):
    with pytest.raises(ic.InputError, match="1 row where the interval lies wholly outside"):
        intervals([1, 4], [3, 6], **window).ic.npmle(**{name: name for name in window})


@pytest.mark.parametrize(
    ("call", "options"),
    [
        ("survival", {"se": "imputation", **KINDS[0]}),
        ("survival", {"se": "greenwood", **KINDS[1]}),
        ("survival", {"se": "likelihood", **KINDS[2]}),
        ("npmle", {"algorithm": "em", **KINDS[0]}),
        ("rmst_test", {"by": "arm", "tau": 5, "method": "permutation", **KINDS[0]}),
    ],
)
def test_a_method_that_truncation_rules_out_is_refused(call, options):
    with pytest.raises(ic.InputError, match="is not valid"):
        getattr(truncated(40, 1).with_columns(arm=pl.int_range(40) % 2).ic, call)(**options)


@pytest.mark.parametrize("kind", KINDS)
def test_the_bootstrap_matches_refitting_resampled_frames(kind):
    frame, draws = truncated(80, 4, "entry" in kind, "horizon" in kind), 600
    picks = np.random.default_rng(0).integers(0, 80, 80 * draws)
    refitted = frame[picks].with_columns(draw=np.arange(80 * draws) // 80)
    with warnings.catch_warnings(action="ignore", category=ic.IcWarning):  # A few have a borrowed step.
        errors = refitted.ic.survival(times=4, over="draw", se=None, **kind)["survival"].std()
    assert frame.ic.survival(times=4, **kind)["std_error"].item() == pytest.approx(errors, rel=0.12)


def test_a_start_and_a_limit_on_iterations_apply():
    frame = truncated(200, 1, horizon=False)
    assert frame.ic.summary(entry="entry", init=frame.ic.npmle(entry="entry"))["iterations"].item() <= 1
    with pytest.warns(ic.IcWarning, match="did not converge"):
        assert not frame.ic.summary(entry="entry", max_iter=1)["converged"].item()


@pytest.mark.parametrize("closed", ["right", "both"])
def test_a_row_with_no_entry_starts_at_zero_whatever_the_other_studies(closed):
    """(0, 2] and 3 are disjoint and both at risk from 0, so each has half."""
    frame = intervals([None, 3, -2], [2, 3, -1], entry=[None, 0, -5], study=[1, 1, 2])
    curve = frame.ic.npmle(entry="entry", over="study", closed=closed).filter(study=1)
    assert curve.select("lower", "upper", "mass").rows() == [
        (0, 2, pytest.approx(0.5)),
        (3, 3, pytest.approx(0.5)),
    ]
