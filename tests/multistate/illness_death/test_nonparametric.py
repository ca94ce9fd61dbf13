"""The nonparametric estimate against references, a plain EM over every place, and its reductions."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import icpolars as ic
from icpolars.doors.validation.illness_death import REFERENCE
from tests.multistate.illness_death.support import INF, frydman_em, histories, rows
from tests.support import external

pytestmark = pytest.mark.filterwarnings("ignore:.*(rest on which deaths|between visits):icpolars.IcWarning")


def fitted(frame, **options):
    return frame.ic.illness_death(baseline="nonparametric", **{"resamples": 0} | options)


@pytest.mark.parametrize("name", ["cav", "cav_first_30_rows", "paq1000_time_since_entry"])
def test_references(name):
    reference, frame = REFERENCE[f"npmle_{name}"], external("paq1000" if "paq" in name else "cav_idm")
    frame = frame.with_columns(
        (pl.col("left", "right", "time") - pl.col("entry")).round(4 if "paq" in name else 9)
    )
    fit = fitted(frame.head(30) if "30" in name else frame, exit="time")
    assert fit.summary["loglik"].item() == pytest.approx(reference["loglik"], abs=1e-4)
    found = fit.predict(times=reference["times"])
    lowest, highest = np.sort(reference["pfs_over_starts"], axis=0)
    assert (found["survival_min"].to_numpy() < lowest + 1e-3).all()
    assert (found["survival"].to_numpy() > highest - 1e-3).all()
    if name == "cav":
        assert_allclose(found["survival_min", "survival"], np.column_stack([lowest, highest]), atol=1e-3)


@pytest.mark.parametrize(("seed", "digits"), [(0, 1), (1, 1), (2, 2), (3, 2)])
def test_every_maximum_of_a_plain_em_lies_in_the_range(seed, digits):
    frame, rng = histories(14, seed, gap=1.5, exact=0.15, digits=digits), np.random.default_rng(seed)
    fit = fitted(frame)
    for _ in range(2):
        loglik, times, survival = frydman_em(frame, rng, 1_500)
        assert fit.summary["loglik"].item() == pytest.approx(loglik, abs=2e-3)
        found = fit.predict(times=times)
        assert (found["survival_min"].to_numpy() - 5e-3 < survival).all()
        assert (found["survival_max"].to_numpy() + 5e-3 > survival).all()


def test_one_death_does_not_draw_the_progressions_to_it():
    """By algebra, the 30 progressions can lie anywhere in (0, 42], and the death can follow one."""
    frame = rows((0, INF, 11, True), *[(0, 42, 42, False)] * 30, *[(42, INF, 42, False)] * 30)
    found = fitted(frame, resamples=200).predict(times=[5, 12, 42])
    assert_allclose(found["survival"], [1, 60 / 61, 30 / 61])
    assert_allclose(found["survival_min"], [30 / 61] * 3)
    assert (found["conf_low"] < 30 / 61).all()
    assert fitted(frame).predict(probs=0.25)["time", "time_min", "time_max"].row(0) == (42, 0, 42)


@pytest.mark.parametrize("closed", ["right", "both", "left"])
def test_with_no_deaths_it_is_turnbulls_estimate(closed, bcos):
    frame = bcos.with_columns(exit=pl.max_horizontal("left", pl.col("right").replace(INF, None)), dead=False)
    fit, times = fitted(frame, closed=closed), np.arange(1, 47, 0.5)
    assert fit.summary["loglik"].item() == pytest.approx(bcos.ic.summary(closed=closed)["loglik"].item())
    expected = bcos.ic.survival(times=times, closed=closed)["survival_min", "survival_max"]
    assert_allclose(fit.predict(times=times)[expected.columns], expected, atol=1e-5)


def test_watched_subjects_give_the_estimates_of_aalen_and_johansen():
    frame = histories(80, exact=1.0)
    left, right, end, dead = (frame[name].to_numpy() for name in ("left", "right", "exit", "dead"))
    times, state, expected, jumps = np.unique([left, end]), np.array([1.0, 0.0, 0.0]), [], []
    for time in times:
        well, ill = max((left >= time).sum(), 1), max(((right < time) & (end >= time)).sum(), 1)
        died, seen = dead & (end == time), right < INF
        one, two, three = (right == time).sum() / well, (died & ~seen).sum() / well, (died & seen).sum() / ill
        state = state @ [[1 - one - two, one, two], [0, 1 - three, three], [0, 0, 1]]
        expected.append(state)
        jumps += [three] * bool(three)
    fit = fitted(frame)
    found = fit.predict(times=times)
    assert_allclose(found["survival", "progressed", "dead"], expected, atol=1e-8)
    assert_allclose(found["survival_min"], found["survival"], atol=1e-8)
    assert_allclose(fit.baseline.filter(parameter="hazard")["estimate"], jumps, atol=1e-8)
    assert found["note"].is_null().all()


def test_the_bootstrap_of_complete_data_is_binomial():
    frame = rows(*[(time, time, time, False) for time in range(1, 101)])
    found = fitted(frame, resamples=2_000).predict(times=[0.5, 30, 100])
    assert found["std_error"][1] == pytest.approx((0.3 * 0.7 / 100) ** 0.5, rel=0.05)
    assert_allclose(found["conf_low", "conf_high"].row(1), [0.61, 0.79], atol=0.011)
    # Clopper and Pearson's limits, where every resample agrees.
    assert_allclose([found["conf_low"][0], 1 - found["conf_high"][2]], 0.025**0.01)
    twins = pl.concat([frame.with_row_index("pair")] * 4)
    together = fitted(twins, cluster="pair", resamples=2_000).predict(times=30)
    assert together["std_error"].item() == pytest.approx(found["std_error"][1], rel=0.07)


def test_order_counts_and_other_strata_change_nothing():
    frame = histories(60, digits=1).with_columns(count=1 + pl.row_index() % 3)
    repeated = frame.select(pl.all().repeat_by("count").explode()).sample(fraction=1, shuffle=True, seed=1)
    one = fitted(frame, strata="arm", freq="count", resamples=30).predict({"arm": 1}, times=[1, 2, 3])
    other = fitted(repeated.filter(arm=1), resamples=30).predict(times=[1, 2, 3])
    assert_frame_equal(one.drop("arm"), other, check_exact=True)
    assert not other.equals(fitted(repeated.filter(arm=1), resamples=30, seed=1).predict(times=[1, 2, 3]))


def test_quantiles_are_read_from_the_curves():
    fit = fitted(histories(100), resamples=50)
    with pytest.warns(ic.IcWarning, match="rest on which deaths"):
        curve = fit.predict(times=np.arange(1, 600) / 100)
    median = fit.predict(probs=0.5).row(0, named=True)
    for name, column in (("time", "survival"), ("time_min", "survival_min"), ("conf_low", "conf_low")):
        assert median[name] == pytest.approx(curve.filter(pl.col(column) <= 0.5)["time"][0], abs=0.0101)
    with pytest.warns(ic.IcWarning, match="do not determine"):
        assert fit.predict(times=9)["survival"].item() is None


def test_a_value_between_scheduled_visits_has_a_note_and_a_limit_that_allows_for_it():
    trial = ic.simulate(1_000, arms={"one": 1}, median=75, visits=56, deaths=0.15, after_progression=90)
    fit = fitted(trial, resamples=50)
    assert fit.predict(times=[56, 100, 112])["note"].str.contains("between visits").to_list() == [0, 1, 0]
    with pytest.warns(ic.IcWarning, match="between visits"):
        median = fit.predict(probs=0.5)
    assert median["conf_low"].item() < 75 < median["time"].item()


def test_too_many_rows_are_refused_at_once():
    with pytest.raises(ic.InputError, match="20,000 distinct rows"):
        fitted(histories(30_000, exact=1.0))
