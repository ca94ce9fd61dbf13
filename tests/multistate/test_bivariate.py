"""The bivariate NPMLE, against a dense oracle, its special cases and MLEcens."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.optimize import linprog
from scipy.stats import kendalltau

import icpolars as ic
from icpolars.doors.validation.competing import ACTG_ENDS, FIGURES
from tests.multistate.competing_oracle import maximal_columns, maximum, rectangle_matrix, small_trial, spread
from tests.support import external

SECOND = {"left": "left_2", "right": "right_2"}


def pairs(seed, n=30, exact=0.1):
    first, second = (small_trial(each, n, exact=exact).drop("cause") for each in (seed, seed + 100))
    return first.hstack(second.rename(SECOND))


def cross():
    """Two bars each way. They meet in four squares, and either diagonal can take all the mass."""
    ends = [(0, 1, 0, 3), (2, 3, 0, 3), (0, 3, 0, 1), (0, 3, 2, 3)]
    return pl.DataFrame(ends, ["left", "right", "left_2", "right_2"], orient="row")


def within(row, x, y):
    inside = np.ones(len(x), bool)
    for suffix, time in (("", x), ("_2", y)):
        inside &= (time > row[f"lower{suffix}"]) | (
            (time == row[f"lower{suffix}"]) & row[f"lower_closed{suffix}"]
        )
        inside &= (time < row[f"upper{suffix}"]) | (
            (time == row[f"upper{suffix}"]) & row[f"upper_closed{suffix}"]
        )
    return inside


def test_actg181_is_mlecens():
    frame, theirs = external("actg181"), FIGURES["actg181"]
    table = frame.ic.bivariate_npmle(**ACTG_ENDS, closed="both")
    assert table["mass"].to_list() == pytest.approx(theirs["mass"], abs=1e-8)
    assert table["unique"].all()
    summary = frame.ic.bivariate_summary(**ACTG_ENDS, closed="both")
    expected = [theirs["tau"] + sign * theirs["unordered"] for sign in (-1, 1)]
    assert summary["tau_min", "tau_max"].row(0) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("closed", ["right", "left", "both"])
@pytest.mark.parametrize("seed", range(4))
def test_the_maximum_and_the_intersections_are_those_of_a_full_search(seed, closed):
    frame = pairs(seed)
    matrix, x, y = rectangle_matrix(frame, closed)
    summary, (loglik, probability) = frame.ic.bivariate_summary(closed=closed), maximum(matrix)
    assert summary["intersections"].item() == maximal_columns(matrix).shape[1]
    assert summary["loglik"].item() == pytest.approx(loglik, abs=1e-7)
    assert summary["kkt_error"].item() < 1e-9
    # Each rectangle is all that its rows have in common, and the masses give every row its probability.
    ours = np.zeros(frame.height)
    for row in frame.ic.bivariate_npmle(closed=closed).iter_rows(named=True):
        inside = within(row, x, y)
        holders = matrix[:, inside].all(axis=1)
        assert np.array_equal(matrix[holders].all(axis=0) & (x + y > 0), inside & (x + y > 0))
        ours += row["mass"] * holders
    assert ours == pytest.approx(probability, abs=1e-5)


def test_a_mass_is_unique_just_if_a_linear_programme_cannot_move_it():
    open_masses = 0
    for seed in range(20, 32):
        frame = pairs(seed, n=14, exact=0.0)
        matrix, x, y = rectangle_matrix(frame)
        probability, table = maximum(matrix)[1], frame.ic.bivariate_npmle()
        insides = [within(row, x, y) for row in table.iter_rows(named=True)]
        ranges = np.array([spread(matrix, probability, inside) for inside in insides])
        assert table["unique"].to_list() == list(np.ptp(ranges, axis=1) < 1e-4)
        assert spread(matrix, probability, ~np.any(insides, axis=0))[1] < 1e-4
        open_masses += (~table["unique"]).sum()
    assert open_masses > 10


def test_open_masses_are_the_most_even_and_tau_allows_for_all():
    table = cross().ic.bivariate_npmle()
    assert table["mass"].to_list() == pytest.approx([0.25] * 4)
    assert not table["unique"].any()
    # With all mass on one diagonal, half the pairs are ordered, and the others may all go the same way.
    assert cross().ic.bivariate_summary()["tau", "tau_min", "tau_max"].row(0) == pytest.approx((0, -1, 1))


@pytest.mark.parametrize("seed", range(20, 26))
def test_the_range_of_tau_holds_that_of_other_maximisers(seed):
    frame, rng = pairs(seed, n=14, exact=0.0), np.random.default_rng(seed)
    (matrix, x, y), table = rectangle_matrix(frame), frame.ic.bivariate_npmle()
    low, high = frame.ic.bivariate_summary()["tau_min", "tau_max"].row(0)
    columns = np.array([matrix[:, within(row, x, y)].all(axis=1) for row in table.iter_rows(named=True)]).T
    after = [
        table[f"lower{end}"].to_numpy()[:, None] >= table[f"upper{end}"].to_numpy() for end in ("", "_2")
    ]
    for _ in range(8):
        mass = linprog(rng.normal(size=table.height), A_eq=columns, b_eq=columns @ table["mass"].to_numpy()).x
        concordant, discordant = (2 * mass @ (after[0] & other) @ mass for other in (after[1], after[1].T))
        assert low - 1e-7 <= 2 * concordant - 1
        assert high + 1e-7 >= 1 - 2 * discordant


def test_one_second_interval_for_all_is_turnbull():
    bcos = ic.datasets.load("bcos").with_columns(left_2=0, right_2=1)
    columns = ["treatment", "lower", "upper", "mass"]
    assert_frame_equal(
        bcos.ic.bivariate_npmle(by="treatment")[columns], bcos.ic.npmle(by="treatment")[columns]
    )


def test_a_cause_as_the_second_time_is_competing_risks():
    frame, cause = small_trial(1, n=200, causes=3, unknown=0.1), pl.col("cause")
    frame = frame.with_columns(left_2=cause.replace(0, 1) - 1, right_2=cause.replace(0, 3))
    assert frame.ic.bivariate_summary()["loglik"].item() == pytest.approx(
        frame.ic.incidence_summary()["loglik"].item()
    )


def test_exact_times_give_the_sample_and_its_tau():
    x, y = np.random.default_rng(0).normal(size=(2, 60)).cumsum(axis=0)
    frame = pl.DataFrame({"left": x, "right": x, "left_2": y, "right_2": y})
    assert frame.ic.bivariate_npmle()["mass"].to_list() == pytest.approx([1 / 60] * 60)
    assert frame.ic.bivariate_summary()["tau"].item() == pytest.approx(kendalltau(x, y).statistic * 59 / 60)


@pytest.mark.parametrize("seed", range(20, 24))
def test_swapping_or_stretching_the_times_alters_nothing(seed):
    frame = pairs(seed, n=60, exact=0.0)
    swapped = frame.rename(SECOND | {new: old for old, new in SECOND.items()}).with_columns(
        pl.col("left", "right") ** 2
    )
    assert_frame_equal(swapped.ic.bivariate_summary(), frame.ic.bivariate_summary(), abs_tol=1e-7)


def test_too_many_rectangles_are_refused_and_repeats_do_not_count():
    times = np.arange(5_001.0)
    frame = pl.DataFrame({"left": times, "right": times + 1, "left_2": times, "right_2": times + 1})
    with pytest.raises(ic.InputError, match="at most 5,000 distinct"):
        frame.ic.bivariate_npmle()
    assert pl.concat([cross()] * 2_000).ic.bivariate_summary()["n"].item() == 8_000


def test_a_wrong_second_interval_is_named():
    with pytest.raises(ic.InputError, match="`left_2` is above `right_2`"):
        cross().ic.bivariate_npmle(left_2=pl.col("left_2") + 2)
    with pytest.raises(ic.InputError, match="the second interval is empty"):
        cross().ic.bivariate_npmle(right_2="left_2", closed="none")
