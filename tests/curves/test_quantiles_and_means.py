from itertools import combinations

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.curves.oracles import channing
from tests.curves.test_survival import AML
from tests.support import INF, intervals


def test_quantiles_and_the_mean_match_survfit():
    """survival 3.5-3, with log-log limits and rmean = 40."""
    table = AML.ic.quantiles(probs=[0.5, 0.25, 0.75, 0.9])
    assert table.select("time", "conf_low", "conf_high").rows() == [
        (31, 13, None),
        (18, 9, 34),
        (48, 31, None),
        (None, 34, None),
    ]
    assert_allclose(AML.ic.rmst(tau=40).select("rmst", "std_error").row(0), [28.89772727273, 3.46757767889])


@pytest.mark.parametrize("within", ["right", "linear", "left"])
def test_a_median_that_is_not_reached_is_null_with_its_bound(within):
    table = intervals([1, 7, 9], [3, INF, INF]).ic.quantiles(probs=0.5, within=within)
    assert table.select("time", "time_min", "time_max", "conf_high", "note").row(0) == (
        None,
        9,
        None,
        None,
        None,
    )


@pytest.mark.parametrize(
    ("within", "quartile", "mean"), [("right", 6, 8), ("linear", 4, 6.75), ("left", 2, 5)]
)
def test_where_the_mass_is_put(within, quartile, mean):
    frame = intervals([2, 8], [6, 12])
    assert frame.ic.quantiles(probs=0.25, within=within, se=None).row(0)[1:4] == (quartile, 2, 6)
    assert frame.ic.rmst(tau=10, within=within, se=None).row(0)[1:4] == (mean, 5, 8)


def test_bootstrap_limits_for_a_quantile_invert_those_for_survival(bcos):
    low, high = bcos.ic.quantiles(probs=0.5).select("conf_low", "conf_high").row(0)
    band = bcos.ic.survival(times=[low - 0.5, low + 0.5, high - 0.5, high])
    assert band["conf_low"][0] > 0.5 >= band["conf_low"][1]
    assert band["conf_high"][2] > 0.5 >= band["conf_high"][3]


def test_probabilities_are_checked(bcos):
    with pytest.raises(ic.InputError, match="between 0 and 1"):
        bcos.ic.quantiles(probs=[50])


def test_a_tau_beyond_follow_up_is_not_extrapolated():
    frame = intervals([2, 8], [2, INF])
    assert frame.ic.rmst(tau=8)["rmst"].item() == 5
    with pytest.warns(ic.IcWarning, match="beyond the end of follow-up at 8"):
        assert frame.ic.rmst(tau=10).row(0)[1:5] == (None, 5, 6, None)


def test_the_bootstrap_error_of_a_plain_mean():
    times = np.random.default_rng(1).gamma(2, 3, 200)
    mean, error = intervals(times, times).ic.rmst(tau=9, se="bootstrap").select("rmst", "std_error").row(0)
    assert mean == pytest.approx(np.minimum(times, 9).mean())
    assert error == pytest.approx(np.minimum(times, 9).std() / 200**0.5, rel=0.08)


def test_the_difference_is_second_minus_first(bcos):
    means = bcos.ic.rmst(tau=36, by="treatment")
    test = bcos.ic.rmst_test(by="treatment", tau=36).row(0, named=True)
    assert test["estimate"] == pytest.approx(means["rmst"][1] - means["rmst"][0])
    assert test["std_error"] == pytest.approx(np.hypot(*means["std_error"]), rel=0.1)
    assert test["conf_low"] < test["estimate"] < test["conf_high"]


def test_the_permutation_p_value_matches_every_relabelling():
    frame = intervals([0, 1, 2, 3, 5, 4, 6, 8], [2, 4, 5, 3, 7, 9, 10, 11])
    splits = pl.concat(
        frame.with_columns(split=number, arm=pl.int_range(8).is_in(chosen))
        for number, chosen in enumerate(combinations(range(8), 3))
    )
    means = splits.ic.rmst(tau=9, by="arm", over="split", se=None)["rmst"].to_numpy()
    differences = np.abs(means[1::2] - means[::2])
    exact = np.mean(differences >= differences[1] - 1e-9)
    p_value = splits.filter(split=1).ic.rmst_test(by="arm", tau=9, resamples=10_000)["p_value"].item()
    assert p_value == pytest.approx(exact, abs=4 * (exact * (1 - exact) / 10_000) ** 0.5)


@pytest.mark.parametrize("within", ["right", "linear"])
def test_weights_over_time(bcos, within):
    def estimate(**options):
        return bcos.ic.rmst_test(by="treatment", within=within, resamples=39, **options)["estimate"].item()

    late = estimate(tau=36) - estimate(tau=16.5)
    assert estimate(tau=36, weight=[0, 2], breaks=[16.5]) == pytest.approx(2 * late)
    times = (np.arange(3600) + 0.5) / 100
    curves = bcos.ic.survival(times=times, by="treatment", within=within, se=None)["survival"].to_numpy()
    integral = np.sum(np.sqrt(times) * (curves[3600:] - curves[:3600])) / 100
    assert estimate(tau=36, weight=np.sqrt) == pytest.approx(integral, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"weight": [1, 2]},
        {"breaks": [3]},
        {"weight": [1, 2], "breaks": [50]},
        {"weight": np.negative},
        {"weight": str},
    ],
)
def test_a_wrong_weight_is_refused(bcos, options):
    with pytest.raises(ic.InputError, match="weight"):
        bcos.ic.rmst_test(by="treatment", tau=36, **options)


def test_twin_groups_are_resampled_apart(bcos):
    twins = pl.concat([bcos.with_columns(arm=0), bcos.with_columns(arm=1)])
    test = twins.ic.rmst_test(by="arm", tau=36, method="bootstrap").row(0, named=True)
    assert test["std_error"] == pytest.approx(2**0.5 * bcos.ic.rmst(tau=36)["std_error"].item(), rel=0.1)
    assert test["p_value"] > 0.8


def test_one_bad_study_does_not_stop_the_others(bcos):
    short = intervals([1, 2], [INF, 3], treatment=["Rad", "RadChem"])
    parts = [bcos.filter(treatment="Rad"), bcos.reverse(), short]
    studies = pl.concat(part.with_columns(study=number) for number, part in enumerate(parts))
    with pytest.warns(ic.IcWarning, match=r"only one group(.|\n)*beyond the end of follow-up"):
        table = studies.ic.rmst_test(by="treatment", tau=36, over="study")
    assert table["p_value"].is_null().to_list() == [True, False, True]
    assert_frame_equal(table[1].drop("study"), bcos.ic.rmst_test(by="treatment", tau=36), check_exact=True)


def test_under_truncation_the_test_is_a_bootstrap():
    test = channing(816).ic.rmst_test(by="sex", tau=1080, entry="entry", resamples=400).row(0, named=True)
    greenwood = np.hypot(*channing(816).ic.rmst(by="sex", tau=1080, entry="entry")["std_error"])
    assert test["method"] == "bootstrap"
    assert test["std_error"] == pytest.approx(greenwood, rel=0.15)


@pytest.mark.parametrize("entry", [None, pl.lit(0)])
def test_limits_for_a_quantile_take_in_the_times_that_survivals_limits_allow(entry):
    """The oracle reads survival's limits in the middle of every day."""
    trial = ic.simulate(60, visits=56, jitter=7, whole_days=True, studies=3)
    options = {"by": "arm", "over": "study", "entry": entry, "resamples": 39}
    band = trial.ic.survival(times=np.arange(800) + 0.5, **options).group_by(
        "study", "arm", maintain_order=True
    )
    for prob in (0.1, 0.25, 0.5):
        expected = band.agg(
            (pl.col("time") - 0.5).filter(pl.col(side) <= 1 - prob + 1e-9).min().alias(side)
            for side in ("conf_low", "conf_high")
        )
        assert_frame_equal(trial.ic.quantiles(probs=prob, **options)[expected.columns], expected)
