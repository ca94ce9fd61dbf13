"""The NPMLE of cumulative incidence, against a dense oracle, its special cases and its peers."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.optimize import brentq
from scipy.stats import binom, chi2

import icpolars as ic
from icpolars.doors.validation import competing
from icpolars.doors.validation.checks import Data
from icpolars.kernels.competing.ascent import step_length
from tests.multistate.competing_oracle import INF, cause_matrix, maximum, small_trial, spread
from tests.support import external_path

RANGE = ["incidence_min", "incidence_max"]


def rows(left, right, cause, **others):
    return pl.DataFrame({"left": left, "right": right, "cause": cause, **others}, strict=False)


def test_the_peers_agree_on_data_that_we_ship():
    checks = list(competing.checks(Data(None)))
    assert len(checks) == 9
    assert not [check for check in checks if check.failed]


def test_the_peers_agree_on_their_own_data():
    data = Data(external_path("menopause").parent)
    assert not [check for check in competing.checks(data) if check.failed]
    assert not data.skipped


@pytest.mark.parametrize("closed", ["right", "left", "both"])
@pytest.mark.parametrize("seed", range(4))
def test_the_maximum_is_that_over_every_half_day(seed, closed):
    frame = small_trial(seed, causes=2 + seed % 2, unknown=0.1 * seed)
    summary = frame.ic.incidence_summary(closed=closed).row(0, named=True)
    assert summary["loglik"] == pytest.approx(maximum(cause_matrix(frame, closed)[0])[0], abs=1e-7)
    assert summary["converged"]
    assert summary["kkt_error"] < 1e-9


@pytest.mark.parametrize("seed", range(10))
def test_the_range_is_that_of_all_maximisers(seed):
    frame = small_trial(seed, n=16, causes=2 + seed % 2, unknown=0.5 * (seed > 1), exact=0.1)
    matrix, cause, time = cause_matrix(frame)
    probability = maximum(matrix)[1]
    for row in frame.ic.incidence(times=[2, 4.5, 7, 13], se=None).iter_rows(named=True):
        expected = spread(matrix, probability, (cause == int(row["cause"])) & (time <= row["time"]))
        assert [row[name] for name in RANGE] == pytest.approx(expected, abs=2e-5)
        assert row["incidence_min"] - 1e-12 <= row["incidence"] <= row["incidence_max"] + 1e-12


def test_unknown_causes_can_leave_the_masses_open():
    # Either cause may have the early event, so long as the other has the late one.
    frame = rows([0, 0, 0, 5], [10, 10, 5, 10], [1, 2, None, None])
    table = frame.ic.incidence(times=[5, 10], se=None)
    assert table[RANGE].to_numpy() == pytest.approx(np.array([[0, 0.5], [0.5, 0.5]] * 2))


def test_mass_of_no_known_cause_is_shared_as_the_rest_is():
    table = rows([0, 0, 0, 5], [5, 5, 5, 9], [1, 1, 2, None]).ic.incidence(times=9, se=None)
    assert table["incidence"].to_list() == pytest.approx([2 / 3, 1 / 3])
    assert table[RANGE].to_numpy() == pytest.approx(np.array([[0.5, 0.75], [0.25, 0.5]]))


@pytest.mark.parametrize("seed", range(4))
def test_a_limit_is_where_the_likelihood_ratio_reaches_its_cut_off(seed):
    frame = small_trial(seed, n=40, causes=2 + seed % 2, unknown=0.1 * seed)
    matrix, cause, time = cause_matrix(frame)
    best, checked = maximum(matrix)[0], 0
    for row in frame.ic.incidence(times=[4.5, 7], confidence=0.9).iter_rows(named=True):
        held = (cause == int(row["cause"])) & (time <= row["time"])
        for limit in (row["conf_low"], row["conf_high"]):
            if limit > 1e-9 and row["incidence_max"] > 0:
                assert 2 * (best - maximum(matrix, held, limit)[0]) == pytest.approx(
                    chi2.ppf(0.9, 1), abs=2e-3
                )
                checked += 1
    assert checked >= 6


def test_one_inspection_gives_the_proportions_and_their_binomial_limits():
    frame = rows([0, 0, 6], [6, 6, None], ["a", "b", None], count=[12, 5, 33])
    table = frame.ic.incidence(times=[0, 3, 6, 9], freq="count").filter(cause="a")

    def excess(chance):
        return 2 * (binom.logpmf(12, 50, 0.24) - binom.logpmf(12, 50, chance)) - chi2.ppf(0.95, 1)

    low, high = brentq(excess, 0.01, 0.24), brentq(excess, 0.24, 0.9)
    assert table["incidence"].to_list() == pytest.approx([0, 0, 0.24, 0.24])
    assert table["incidence_max"].to_list() == pytest.approx([0, 0.24, 0.24, 0.9])
    assert table["conf_low"].to_list() == pytest.approx([0, 0, low, low], abs=1e-5)
    assert table["conf_high"][:3].to_list() == pytest.approx([0, high, high], abs=1e-5)


def test_a_cause_that_an_arm_lacks_has_the_rule_of_three():
    frame = rows([0, 0, 0, 6], [6, 6, 6, None], [1, 2, 1, 0], arm=list("aabb"), count=[5, 5, 10, 90])
    lacking = frame.ic.incidence(times=6, by="arm", freq="count").row(3, named=True)
    assert (lacking["arm"], lacking["cause"], lacking["incidence"], lacking["conf_low"]) == ("b", "2", 0, 0)
    assert lacking["conf_high"] == pytest.approx(1 - 0.05 ** (1 / 100), rel=1e-4)


def test_one_cause_is_turnbull():
    bcos = ic.datasets.load("bcos").with_columns(cause=pl.col("right").is_finite())
    options = {"by": "treatment", "times": [4.5, 12, 24, 39, 70], "se": None}
    ours, curve = bcos.ic.incidence(**options), bcos.ic.survival(**options)
    expected = 1 - curve["survival", "survival_max", "survival_min"].to_numpy()
    assert ours["incidence", *RANGE].to_numpy() == pytest.approx(expected, abs=1e-9)


def test_exact_times_are_aalen_and_johansen():
    rng = np.random.default_rng(3)
    time, cause = np.sort(rng.exponential(size=3_000)), rng.integers(0, 4, 3_000)
    table = rows(time, np.where(cause > 0, time, INF), cause).ic.incidence(se=None)
    at_risk = np.arange(3_000, 0, -1)
    before = np.append(1, np.cumprod(1 - (cause > 0) / at_risk))[:-1]
    expected = [np.cumsum(before * (cause == each) / at_risk)[cause == each] for each in (1, 2, 3)]
    assert table["incidence"].to_numpy() == pytest.approx(np.concatenate(expected), abs=1e-9)


def test_labels_of_any_kind_give_the_same_curves():
    frame = small_trial(5, n=60, unknown=0.1)
    expected = frame.ic.incidence(times=[3, 6])
    swapped = pl.col("cause").replace_strict({0: " ", 1: "z", 2: "y"}, return_dtype=pl.String)
    found = frame.ic.incidence(times=[3, 6], cause=swapped)
    assert found["cause"].to_list() == ["y", "y", "z", "z"]
    assert_frame_equal(found[[2, 3, 0, 1]].drop("cause"), expected.drop("cause"), abs_tol=1e-5)
    ordered = frame.ic.incidence(times=[3, 6], cause=swapped.cast(pl.Enum(["z", "y", " "])))
    assert_frame_equal(ordered.drop("cause"), expected.drop("cause"))
    assert_frame_equal(
        frame.ic.incidence(times=[3, 6], cause=pl.col("cause").replace(0, None) * 1.0), expected
    )


def test_many_times_get_limits_that_hold_the_exact_ones():
    frame, times = small_trial(2, n=60), np.linspace(0, 12, 601)
    many = frame.ic.incidence(times=times).filter(pl.col("time").is_in(times[::37].tolist()))
    few = frame.ic.incidence(times=times[::37])
    assert (many["conf_low"] <= few["conf_low"] + 1e-5).all()
    assert (many["conf_high"] >= few["conf_high"] - 1e-5).all()
    assert (many["conf_high"] - few["conf_high"]).median() < 1e-5


def test_a_study_with_no_cause_has_a_note_and_stops_no_other():
    frame = rows([0, 3, 4, 0, 2], [2, None, None, 3, None], [1, 0, 0, None, 0], study=[1, 1, 2, 3, 3])
    with pytest.warns(ic.IcWarning, match="No event has a known cause"):
        table = frame.ic.incidence(over="study")
    assert table["incidence"].to_list() == [0.5, None, None]
    assert table["cause"].to_list() == ["1", None, None]
    with pytest.warns(ic.IcWarning, match="No event has a known cause"):
        assert frame.filter(study=2).ic.incidence(times=1)["incidence"].to_list() == [None]


def test_censoring_written_as_a_cause_of_0_is_pointed_out():
    with pytest.warns(ic.IcWarning, match="make their `right` null"):
        rows([1, 2, 3], [1, 2, 3], [1, 0, 2]).ic.incidence(se=None)


def test_wrong_calls_are_refused():
    frame = rows([0, 3, 1], [2, None, 4], [1, 2, 2])
    with pytest.raises(ic.InputError, match="a `cause` but no `right`: row 1"):
        frame.ic.incidence()
    with pytest.warns(ic.IcWarning, match="Dropped 1"):
        assert frame.ic.incidence_summary(on_invalid="drop")["n"].item() == 2
    with pytest.raises(ic.InputError, match="`confidence` does not apply"):
        frame.ic.incidence(se=None, confidence=0.9)
    with pytest.raises(ic.InputError, match="text or numbers"):
        frame.ic.incidence(cause=pl.concat_list("cause"))
    with pytest.raises(ic.InputError, match="the limit is 30"):
        rows([0] * 31, [1] * 31, range(1, 32)).ic.incidence()


def test_a_step_leaves_every_row_some_probability():
    # However steep the slope, a whole step would leave the second row only a rounding error.
    assert step_length(np.array([1e6, 1]), np.array([0.5, 0.5]), np.array([0.01, 1e-16 - 0.5]), 2e4) == 0.5
