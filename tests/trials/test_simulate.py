import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import icpolars as ic

BUSY = {
    "jitter": 10,
    "missed": 0.2,
    "dropout": 0.3,
    "deaths": 0.25,
    "start_median": 40,
    "strata": {"low": 1, "high": 2},
    "covariate": 1.5,
}
# SciPy's forms of each distribution with median 200 and shape 1.5.
BASELINES = {
    "weibull": stats.weibull_min(1.5, scale=200 / np.log(2) ** (1 / 1.5)),
    "lognormal": stats.lognorm(1 / 1.5, scale=200),
    "loglogistic": stats.fisk(1.5, scale=200),
}


@pytest.mark.parametrize("dist", BASELINES)
def test_true_times_follow_the_distribution_under_proportional_hazards(dist):
    trial = ic.simulate(
        5000, arms={"a": 1, "b": 0.5}, strata={"s": 1, "t": 3}, covariate=2, dist=dist, shape=1.5, truth=True
    )
    risk = np.where(trial["arm"] == "b", 0.5, 1) * np.where(trial["stratum"] == "t", 3, 1)
    survival = (1 - BASELINES[dist].cdf(trial["true_time"])) ** (risk * 2 ** trial["x"].to_numpy())
    assert stats.kstest(survival, "uniform").pvalue > 0.01


def test_a_start_event_delays_the_clock():
    trial = ic.simulate(5000, arms={"a": 1}, start_median=30, truth=True)
    for times, median in [(trial["true_start"], 30), (trial["true_time"] - trial["true_start"], 200)]:
        assert stats.kstest(times, stats.expon(scale=median / np.log(2)).cdf).pvalue > 0.01


def test_intervals_hold_the_true_times():
    trial = ic.simulate(2000, truth=True, **BUSY)
    for left, time, right in [("left", "true_time", "right"), ("start_left", "true_start", "start_right")]:
        assert trial.select(pl.col(time).is_between(left, right).all()).item()


def test_each_arm_has_its_size_and_schedule():
    trial = ic.simulate(
        {"b": 300, "a": 600}, arms={"b": 1, "a": 1}, visits={"a": [10, 90], "b": 30}, follow_up=90
    )
    assert trial["arm"].dtype == pl.Enum(["b", "a"])
    seen = trial.group_by("arm").agg(pl.len(), pl.col("left").unique().sort()).sort("arm")
    assert seen.rows() == [("b", 300, [0, 30, 60, 90]), ("a", 600, [0, 10, 90])]


def test_the_last_visit_survives_float_rounding():
    assert ic.simulate(visits=0.1, follow_up=0.3)["left"].max() == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"missed": 0.25}, 12 * 0.75),
        ({"dropout": 0.4}, sum(0.6 ** (k / 12) for k in range(1, 13))),
        ({"random_visits": True, "follow_up": 280}, 5),
    ],
)
def test_the_mean_number_of_visits(options, expected):
    visits = ic.simulate(10_000, median=1e12, output="visits", **options)
    assert (visits["time"] > 0).sum() / 20_000 == pytest.approx(expected, rel=0.01)


def test_jitter_is_uniform_about_the_planned_day():
    times = ic.simulate(2000, median=1e12, visits=[50], jitter=7)["left"]
    assert stats.kstest(times, stats.uniform(43, 14).cdf).pvalue > 0.01


def test_deaths_are_their_share_of_seen_events_and_do_not_change_who_is_censored():
    trial = ic.simulate(10_000, deaths=0.3, dropout=0.5, whole_days=True)
    events = trial.filter(pl.col("right").is_finite())
    assert (events["left"] == events["right"]).mean() == pytest.approx(0.3, abs=0.015)
    assert (events["right"] % 1 == 0).all()
    assert trial["right"].is_finite().equals(ic.simulate(10_000, dropout=0.5)["right"].is_finite())


@pytest.mark.parametrize("options", [BUSY, {"random_visits": True, "missed": 0.1}])
def test_more_studies_leave_the_earlier_ones_alone(options):
    few, many = (ic.simulate(15, studies=count, seed=3, **options) for count in (2, 5))
    assert_frame_equal(few, many.filter(pl.col("study") <= 2))
    assert not few.equals(ic.simulate(15, studies=2, seed=4, **options))


@pytest.mark.parametrize("options", [{"median": 1e-300, "shape": 0.01}, {"median": 1e300, "shape": 0.01}])
def test_extreme_times_give_valid_intervals(options):
    trial = ic.simulate(50, **options)
    assert (trial["left"] < trial["right"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "`n` must be"),
        ({"n": {"control": 5}}, "`n` names"),
        ({"arms": {"a": -1}}, r"`arms\['a'\]` must be"),
        ({"arms": {}}, "`arms` must be"),
        ({"dist": "weibul"}, "Did you mean 'weibull'"),
        ({"dist": "exponential", "shape": 2}, "no `shape`"),
        ({"visits": [0, 5]}, "above 0"),
        ({"visits": [5, 50], "follow_up": 20}, "past `follow_up`"),
        ({"random_visits": True, "jitter": 1}, "leave `jitter` out"),
        ({"missed": 1}, "`missed` must be"),
        ({"events": 201}, "has 200 subjects"),
        ({"events": 50, "dropout": 0.1}, "give that too"),
        ({"after_progression": {"control": 50}}, "`after_progression` names"),
        ({"n": 10**12}, "at most"),
        ({"visits": 1e-300, "follow_up": 1}, "at most"),
    ],
)
def test_wrong_calls_are_refused(options, message):
    with pytest.raises(ic.InputError, match=message):
        ic.simulate(**options)


def test_seeded_calls_give_the_rows_of_release_0_1_0():
    """The sums are that release's."""
    punctual, busy = (
        ic.simulate(dropout=0.3, deaths=0.2, seed=5),
        ic.simulate(whole_days=True, seed=5, **BUSY),
    )
    assert punctual["left"].sum() == pytest.approx(43905.6008008, abs=1e-6)
    assert (busy["left"].sum(), busy["start_left"].sum()) == (42658, 6310)


CUT = [{"cutoff": 400}, {"events": 40, "follow_up": 900}, {"events": 60, "cutoff": 350}]


@pytest.mark.parametrize("cut", CUT)
@pytest.mark.parametrize("straying", [{}, {"jitter": 9, "missed": 0.2}, {"whole_days": True, "jitter": 3}])
@pytest.mark.parametrize("after", [None, 60])
def test_visits_give_the_same_intervals(cut, straying, after):
    design = {"accrual": 380, "dropout": 0.2, "deaths": 0.2, "after_progression": after, "studies": 4}
    design |= cut | straying
    separate = {"death_as": "separate", "last_alive": "last_alive"} if after else {}
    visits = ic.simulate(50, output="visits", **design)
    found = visits.ic.from_visits(over="study", death="death", keep=["arm", "enrolled", "cutoff"], **separate)
    assert_frame_equal(found.drop("reason"), ic.simulate(50, **design))
    assert (visits["enrolled"] + visits["time"] <= visits["cutoff"] + 1e-9).all()


def test_a_cut_off_hides_only_what_came_later():
    design = {"accrual": 500, "jitter": 5, "follow_up": 600}
    whole, cut = ic.simulate(1000, **design), ic.simulate(1000, cutoff=400, **design)
    assert stats.kstest(whole["enrolled"], stats.uniform(0, 500).cdf).pvalue > 0.01
    whole = whole.filter(pl.col("enrolled") <= 400)
    seen = pl.when(pl.col("enrolled") + pl.col("right") <= 400).then("right").otherwise(np.inf)
    assert cut["right"].equals(whole.select(seen).to_series())


@pytest.mark.parametrize(
    "design", [{}, {"visits": 1}, {"dist": "loglogistic"}, {"covariate": 2, "missed": 0.5}]
)
@pytest.mark.parametrize("events", [5, 100, 180])
def test_each_study_is_cut_at_its_target(design, events):
    trials = ic.simulate(accrual=300, events=events, studies=20, **design).filter(pl.col("right").is_finite())
    last = trials.group_by("study").agg(
        pl.len(), late=(pl.col("enrolled") + pl.col("right") - pl.col("cutoff")).max()
    )
    assert last.select("len", "late").unique().rows() == [(events, 0)]


def test_too_few_events_warn():
    with pytest.warns(ic.IcWarning, match="In 2 of 2 simulated trials"):
        assert ic.simulate(events=190, follow_up=112, studies=2)["cutoff"].is_infinite().all()


def test_deaths_hide_progressions_as_often_as_algebra_says():
    """One visit at 100. With rates a and b, a progression and then a death both come by then with chance
    1 - (b exp(-100 a) - a exp(-100 b)) / (b - a), which for medians of 100 and 50 is 1/4."""
    trial = ic.simulate(
        40_000, arms={"a": 1}, median=100, deaths=0.2, after_progression=50, visits=[100], truth=True
    )
    hidden = trial.filter(pl.col("dead"), pl.col("true_time") < pl.col("true_death"))
    assert hidden["right"].is_infinite().all()
    assert hidden.height / 40_000 == pytest.approx(0.8 / 4, abs=0.006)
    assert trial["right"].is_finite().mean() == pytest.approx(0.8 * (1 / 2 - 1 / 4), abs=0.006)
    assert (trial["exit"] == np.minimum(trial["true_death"], 100)).all()
