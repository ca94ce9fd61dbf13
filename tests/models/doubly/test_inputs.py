"""What the three analyses share: their rows, studies and doors."""

import warnings
from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.models.doubly.support import ENDS, numbers, rows, trials
from tests.support import INF

CALLS = {
    "cox": lambda data, **options: data.ic.doubly_cox("arm", imputations=20, **options).coefficients,
    "cox with a start model and bootstrap": lambda data, **options: (
        data.ic.doubly_cox(
            "arm", start_formula="dose", se="bootstrap", resamples=10, imputations=5, tol=0.2, **options
        ).coefficients
    ),
    "cox with a Weibull start and bootstrap": lambda data, **options: (
        data.ic.doubly_cox(
            "arm",
            start_formula="dose",
            start_dist="weibull",
            se="bootstrap",
            resamples=10,
            imputations=5,
            tol=0.2,
            **options,
        ).coefficients
    ),
    "aft": lambda data, **options: data.ic.doubly_aft("arm", **options).coefficients,
    "npmle": lambda data, **options: data.ic.doubly_npmle(by="arm", **options),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
each_analysis = pytest.mark.parametrize("name", ["doubly_cox", "doubly_aft", "doubly_npmle"])


def same(one, other):
    assert_frame_equal(one, other, rel_tol=1e-7, abs_tol=1e-9)


@every_call
def test_row_order_and_freq_change_nothing(call):
    data = trials().with_columns(count=pl.int_range(pl.len()) % 3)
    repeated = data[np.repeat(np.arange(data.height), data["count"])].sample(fraction=1, shuffle=True, seed=1)
    same(call(data, freq="count"), call(repeated))


@every_call
def test_a_study_does_not_depend_on_the_others(call):
    data = trials(2).filter((pl.col("trial") == 0) | (pl.int_range(pl.len()) % 3 > 0))
    nobody_started = data.head(3).with_columns(trial=pl.lit(None, pl.Int64), start_right=INF)
    with pytest.warns(ic.IcWarning, match="trial=null.*No subject started"):
        together = call(pl.concat([nobody_started, data]).reverse(), over="trial")
    for trial in (0, 1):
        same(together.filter(trial=trial).drop("trial"), call(data.filter(trial=trial)))


@every_call
def test_dates_are_days_since_the_origin(call):
    days = trials().with_columns(
        (pl.col("start_left", "left") * 30).floor(), (pl.col("start_right", "right") * 30).ceil()
    )
    origin = date(2020, 1, 1)
    dated = days.with_columns(
        (origin + pl.duration(days=pl.col(end).replace(INF, None).cast(pl.Int64))).alias(end) for end in ENDS
    )
    same(call(dated, origin=origin), call(days))


@pytest.mark.parametrize("unit", [1e-300, 1e300])
def test_the_unit_of_time_does_not_matter(unit):
    data = trials()
    scaled = data.with_columns(pl.col(ENDS) * unit, pl.col("arm") * 1e-9)
    plain, fit = data.ic.doubly_cox("arm"), scaled.ic.doubly_cox("arm")
    assert np.allclose(numbers(fit.coefficients) * 1e-9, numbers(plain.coefficients), atol=0.02)
    assert np.allclose(fit.baseline["upper"] / unit, plain.baseline["upper"])
    assert fit.predict({"arm": [0]}, probs=0.5)["time"][0] / unit == pytest.approx(
        plain.predict({"arm": [0]}, probs=0.5)["time"][0], rel=0.02
    )
    plain, fit = data.ic.doubly_aft("arm"), scaled.ic.doubly_aft("arm")
    assert np.allclose(numbers(fit.coefficients)[1] * 1e-9, numbers(plain.coefficients)[1])
    assert np.allclose(scaled.ic.doubly_npmle()["mass"], data.ic.doubly_npmle()["mass"], atol=1e-3)


def test_the_output_of_from_visits_is_taken_as_it_is():
    visits = ic.simulate(60, start_median=300, deaths=0.2, missed=0.1, output="visits")
    data = visits.ic.from_visits(start_event="start_event", death="death", keep="arm")
    never = (data["start_right"] == INF).sum()
    assert never > 10
    for fit in (data.ic.doubly_cox("arm"), data.ic.doubly_aft("arm")):
        assert fit.summary.select("n", "n_never_started", "converged").row(0) == (120 - never, never, True)
        assert fit.residuals().height == 120 - never
    assert data.ic.doubly_npmle()["mass"].sum() == pytest.approx(2)


def test_those_who_never_started_need_no_covariates_and_inform_only_the_start():
    started = trials().filter(pl.col("start_right") < INF)
    others = started.head(25).with_columns(start_right=INF, arm=pl.lit(None, pl.Int64))
    data = pl.concat([started, others])
    same(data.ic.doubly_aft("arm").coefficients, started.ic.doubly_aft("arm").coefficients)
    with_them, without = (
        numbers(frame.ic.doubly_cox("arm", start_dist="npmle").coefficients) for frame in (data, started)
    )
    assert 0 < abs(with_them[0, 0] - without[0, 0]) < 0.3 * without[0, 1]


@each_analysis
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((5, 6, 3, 4), "wholly before the first"),
        ((5, 6, 3, 5), "wholly before the first"),
        ((6, 5, 7, 8), "`start_left` is above `start_right`"),
        ((1, 2, 8, 7), "`left` is above `right`"),
        ((1, 2, None, None), "both `left` and `right` are missing"),
        ((None, -1, 3, 4), "`start_left` is missing"),
    ],
)
def test_an_invalid_row_is_raised_or_dropped(name, row, message):
    good = trials(subjects=30)[ENDS]
    analyse = getattr(pl.concat([good, rows(row)]).ic, name)
    with pytest.raises(ic.InputError, match=f"1 row where .*{message}.* row 30"):
        analyse()
    with pytest.warns(ic.IcWarning, match="Dropped 1 invalid row") as caught:
        assert repr(analyse(on_invalid="drop")) == repr(getattr(good.ic, name)())
    assert len(caught) == 1


AWKWARD = {
    "one row": [(0, 1, 2, 3)],
    "all censored": [(0, 1, 2, INF), (0, 2, 4, INF), (1, 1, 3, INF), (0, 1, 1, INF)],
    "all tied": [(0, 1, 2, 3)] * 4,
    "all tied and exact": [(1, 1, 2, 2)] * 4,
    "one interval for everything": [(0, 1, 0, 1)] * 4,
    "never followed": [(0, 0, 0, INF)] * 4,
    "negative": [(-5, -4, -3, -1), (-9, -4, -2, 6), (-3, 0, 1, 2), (-7, -7, 3, 3)],
    "far apart": [(0, 1e-200, 1e-100, 1e-50), (0, 1, 2, 3), (1, 2, 1e100, 1e200), (0, 5, 1, 1e300)],
    "narrow": [(1, 1 + 1e-12, 2, 2 + 1e-12), (1, 2, 5, 5 + 1e-11), (0, 1, 3, 4), (0, 3, 4, 9)],
}


@pytest.mark.parametrize("ends", AWKWARD.values(), ids=AWKWARD)
def test_awkward_data_give_numbers_or_a_note(ends):
    data = rows(*ends, x=[0, 1, 1, 0][: len(ends)])
    with warnings.catch_warnings(action="ignore", category=ic.IcWarning):
        fits = [data.ic.doubly_cox("x", method=method) for method in ("stochastic_em", "midpoint", "reduced")]
        fits += [data.ic.doubly_aft("x", dist=dist) for dist in ("weibull", "gamma")]
        tables = [data.ic.doubly_npmle()]
    for fit in fits:
        assert fit.summary["note"][0] or np.isfinite(numbers(fit.coefficients)).all()
        tables += [fit.coefficients, fit.summary, fit.baseline, fit.covariance]
    for table in tables:
        assert not any(column.is_nan().any() for column in table if column.dtype.is_float())


def test_a_huge_freq_only_narrows_the_limits():
    data = trials()
    plain, heavy = (
        numbers(data.ic.doubly_aft("arm", start_dist="uniform", freq=pl.lit(n)).coefficients)
        for n in (1, 1e12)
    )
    assert np.allclose(heavy * [1, 1e6], plain, rtol=1e-5)
    plain, heavy = (
        numbers(data.ic.doubly_cox("arm", method="midpoint", freq=pl.lit(n)).coefficients) for n in (1, 1e12)
    )
    assert np.allclose(heavy * [1, 1e6], plain, rtol=1e-5)


def test_the_tables_have_their_declared_schemas():
    from icpolars.doors.polars.namespace import analyses

    data = trials(2).with_columns(pl.col("trial").cast(pl.String).alias("^study.*$"))
    calls = [("doubly_aft", {}), *(("doubly_cox", {"method": m}) for m in ("stochastic_em", "reduced"))]
    for name, options in calls:
        fit = getattr(data.lazy().ic, name)("arm", over="^study.*$", **options)
        for table, columns in analyses()[name].tables.items():
            assert getattr(fit, table).schema == pl.Schema({"^study.*$": pl.String, **columns})


def test_sql_gives_the_same_numbers():
    data, connection = trials(2), ic.connect()
    connection.register("trials", data)
    ends = 'start_left, start_right, "left", "right"'
    calls = {
        f"ic_doubly_cox({ends}, {{'arm': arm}}, start_formula := {{'dose': dose}})": (
            data.ic.doubly_cox("arm", start_formula="dose", over="trial").coefficients
        ),
        f"ic_doubly_aft({ends}, dist := 'gamma')": data.ic.doubly_aft(
            dist="gamma", over="trial"
        ).coefficients,
        f"ic_doubly_npmle({ends})": data.ic.doubly_npmle(over="trial"),
    }
    for call, expected in calls.items():
        query = f"SELECT trial, unnest({call}, recursive := true) FROM trials GROUP BY trial"
        same(connection.sql(query).pl().sort("trial", maintain_order=True)[expected.columns], expected)


@each_analysis
def test_progress_is_shown_on_request(name, capsys):
    getattr(trials().ic, name)(progress=True)
    assert "%|" in capsys.readouterr().err
