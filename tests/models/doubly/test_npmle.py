"""`doubly_npmle` against `npmle` and De Gruttola and Lagakos's equations written out in full."""

import numpy as np
import polars as pl
import pytest

import icpolars as ic
from tests.models.doubly.support import ENDS, rows, trials
from tests.support import INF


def on_grid(table, name, size):
    """The masses at points 0 to `size` - 1; an interval's is put at its last point."""
    own = table.filter(distribution=name)
    return np.bincount(np.minimum(own["upper"].to_numpy(), size - 1).astype(int), own["mass"], size)


@pytest.mark.parametrize("overlap", [False, True])
def test_the_estimate_meets_the_kuhn_tucker_conditions(overlap):
    data = trials(overlap=overlap, subjects=100).select(
        pl.col("start_left", "left").floor(), pl.col("start_right", "right").ceil()
    )
    table, size = data.ic.doubly_npmle(), 60
    starts, durations = on_grid(table, "start", size), on_grid(table, "duration", size)
    start, duration = np.indices((size, size))
    opens, closes, left, right = (data[end].to_numpy()[:, None, None] for end in ENDS)
    second = (closes == INF) | ((left < start + duration) & (start + duration <= right))
    admissible = (opens < start) & (start <= closes) & second
    pull = (admissible / (admissible @ durations @ starts)[:, None, None]).mean(axis=0)
    for mass, derivative in [(starts, pull @ durations), (durations, starts @ pull)]:
        assert mass.sum() == pytest.approx(1)
        assert derivative.max() < 1 + 2e-3
        assert np.allclose(mass * derivative, mass, atol=1e-4)


def test_exact_starts_give_the_npmle_of_the_durations():
    bcos = ic.datasets.load("bcos")
    start = (pl.int_range(pl.len()) % 3).cast(pl.Float64)
    data = bcos.with_columns(pl.col("left", "right") + start, start_left=start, start_right=start)
    found = data.ic.doubly_npmle(by="treatment", tol=1e-9).filter(distribution="duration")
    expected = bcos.ic.npmle(by="treatment")
    assert found["treatment", "upper"].equals(expected["treatment", "upper"])
    assert np.allclose(found["survival"], expected["survival"], atol=1e-5)


def test_the_second_event_tells_where_the_start_was():
    """Every duration that is seen is 3, so the last subject, who ended at 5, started at 2."""
    table = rows((1, 1, 4, 4), (2, 2, 5, 5), (0, 2, 5, 5)).ic.doubly_npmle()
    assert table["distribution", "upper"].rows() == [("start", 1), ("start", 2), ("duration", 3)]
    assert np.allclose(table["mass"], [1 / 3, 2 / 3, 1], atol=1e-5)


def test_the_default_grid_is_the_datas_own_or_a_round_one():
    visits = ic.simulate(50, start_median=60, visits=0.7, median=2, follow_up=7).ic.doubly_npmle()
    steps = visits.filter(pl.col("upper") < INF)["upper"] / 0.7
    assert np.allclose(steps, steps.round())
    data = trials()
    assert 12.8 < (data["right"].replace(INF, None) - data["start_left"]).max() < 25.6
    assert data.ic.doubly_npmle().equals(data.ic.doubly_npmle(step=0.2))


def test_those_who_never_started_inform_only_the_start():
    data = rows((0, 1, 2, 3), (0, 1, 4, 5), (3, None, None, None), (3, None, 1, 2))
    table = data.ic.doubly_npmle()
    assert table.filter(distribution="start")["lower", "upper", "mass"].rows() == [(0, 1, 0.5), (3, INF, 0.5)]
    assert table.filter(distribution="duration")["upper", "mass"].rows() == [(2, 0.5), (4, 0.5)]


def test_no_answer_is_a_row_of_nulls():
    with pytest.warns(ic.IcWarning, match="No subject started"):
        assert rows((3, None, None, None)).ic.doubly_npmle()["mass"].to_list() == [1, None]
    with pytest.warns(ic.IcWarning, match="did not converge"):
        assert trials().ic.doubly_npmle(max_iter=1)["mass"].to_list() == [None, None]


def test_too_fine_a_grid_is_refused():
    with pytest.raises(ic.InputError, match="too fine"):
        trials().ic.doubly_npmle(step=1e-9)


@pytest.mark.parametrize("far", [5, 730, 1e13])
def test_a_far_censoring_time_does_not_set_the_step(far):
    """With exact starts this is Kaplan and Meier's estimate."""
    data = rows(*[(0, 0, time, time) for time in (1, 2, 3, 4)], (0, 0, far, None))
    table = data.ic.doubly_npmle().filter(distribution="duration")
    assert table["lower", "upper"].rows() == [(1, 1), (2, 2), (3, 3), (4, 4), (far + 1, INF)]
    assert np.allclose(table["mass"], 0.2, atol=1e-5)
    assert table["step"].to_list() == [1] * 5


def test_a_default_grid_that_merges_many_times_says_so():
    data = rows(*[(0, 0, time, time) for time in (1, 2, 3, 4, 730)])
    with pytest.warns(ic.IcWarning, match="smaller `step`"):
        table = data.ic.doubly_npmle()
    assert table.equals(data.ic.doubly_npmle(step=10))
    assert set(table["step"]) == {10}


@pytest.mark.parametrize("seed", range(3))
def test_a_grid_is_coarse_only_beside_the_subjects_own_intervals(seed):
    """Visits 56 days apart cluster within a step of 10, and lose little. One late event stretches it."""
    data = ic.simulate(150, start_median=60, jitter=5, seed=seed)
    assert data.ic.doubly_npmle(by="arm")["step"].max() <= 10
    with pytest.warns(ic.IcWarning, match="smaller `step`"):
        pl.concat([data[ENDS], rows((0, 56, 9_000, 9_056))]).ic.doubly_npmle()
