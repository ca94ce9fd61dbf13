"""What holds for all four models: invariances, awkward data, and data with no answer."""

import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import icpolars as ic
from benchmarks.workloads import make
from icpolars.doors.polars.namespace import analyses
from tests.models.oracle import trial
from tests.support import INF, intervals

pytestmark = pytest.mark.parametrize("model", ["aft", "cox", "odds", "piecewise"])
FRAME = trial(180, truncated=True)


def fit_of(model, frame, *formula, **options):
    return getattr(frame.ic, model)(*formula, **options)


def slopes(fit, terms=("arm", "x")):
    return fit.coefficients.filter(pl.col("term").is_in(terms))["estimate", "std_error"].to_numpy()


def assert_sound(model, fit, new):
    for name, columns in analyses()[model].tables.items():
        assert list(getattr(fit, name).schema.items())[-len(columns) :] == list(columns.items())
    tables = [fit.coefficients, fit.summary, fit.ratios, fit.covariance, fit.baseline, fit.residuals()]
    tables += [fit.predict(new, times=[0, 2, 300]), fit.predict(new, probs=0.5)]
    tables += [fit.test_terms(), fit.test_terms("score")]
    assert not any(column.is_nan().any() for table in tables for column in table if column.dtype.is_float())
    assert (fit.summary["converged"] | fit.summary["note"].is_not_null()).all()
    assert repr(fit)


def test_counts_are_repeated_rows_in_any_order(model):
    repeated = FRAME[np.repeat(np.arange(FRAME.height), FRAME["count"])].sample(
        fraction=1, shuffle=True, seed=1
    )
    options = {"strata": "site", "entry": "entry", "cluster": "family"}
    one, other = (
        fit_of(model, FRAME, "arm + x", freq="count", **options),
        fit_of(model, repeated, "arm + x", **options),
    )
    for name in ("coefficients", "baseline", "ratios"):
        assert_frame_equal(getattr(one, name), getattr(other, name))
    assert_allclose(
        one.summary["n", "events", "loglik", "bic"], other.summary["n", "events", "loglik", "bic"]
    )


def test_huge_counts(model):
    fit = fit_of(model, FRAME.with_columns(count=10**12), "arm + x", freq="count", **one_break(model))
    assert_allclose(
        slopes(fit) * [1, 1e6], slopes(fit_of(model, FRAME, "arm + x", **one_break(model))), rtol=1e-4
    )


def one_break(model):
    return {"pieces": 2} if model == "piecewise" else {}


def test_copies_in_a_cluster_add_nothing(model):
    options = {"cluster": "family", **one_break(model)}
    copies = fit_of(model, pl.concat([FRAME] * 3, rechunk=False), "arm + x", **options)
    assert_allclose(slopes(copies), slopes(fit_of(model, FRAME, "arm + x", **options)), rtol=1e-5)
    assert copies.summary["lr_p_value"][0] is None
    with pytest.warns(ic.IcWarning, match="more clusters"):
        assert fit_of(model, FRAME, "arm + x", cluster="arm").coefficients["std_error"].is_null().all()


@pytest.mark.parametrize("unit", [1e-300, 1e-9, 1e12, 1e300])
def test_units_do_not_matter(model, unit):
    scaled = FRAME.with_columns(pl.col("left", "right", "entry") * unit, x=(pl.col("x") + 2000) * unit)
    fit, plain = (fit_of(model, frame, "arm + x", entry="entry") for frame in (scaled, FRAME))
    assert_allclose(slopes(fit) * [[1], [unit]], slopes(plain), rtol=1e-5)
    one, other = fit.predict(scaled.head(3), times=200 * unit), plain.predict(FRAME.head(3), times=200)
    assert_allclose(one["survival", "conf_low"], other["survival", "conf_low"], rtol=1e-5)
    assert_sound(model, fit, scaled.head(1))


def test_one_wild_covariate_value_is_not_separation(model):
    wild = FRAME.head(1).with_columns(left=100.0, right=INF, x=-1e4)
    fit, plain = (
        fit_of(model, frame, "arm + x", **one_break(model)) for frame in (pl.concat([FRAME, wild]), FRAME)
    )
    assert_allclose(slopes(fit), slopes(plain), rtol=1e-3)


def test_studies_are_separate_and_a_bad_one_stops_nothing(model):
    frame = FRAME.with_columns(site=pl.col("site").replace("c", None))
    frame = frame.with_columns(right=pl.when(site="a").then(INF).otherwise("right"))
    with pytest.warns(ic.IcWarning, match="site='a': There are no events") as caught:
        fit = fit_of(model, frame.lazy(), "arm + x", over="site")
    assert len(caught) == 1
    assert fit.summary["site", "converged"].rows() == [("a", False), ("b", True), (None, True)]
    assert fit.coefficients.filter(site="a")["estimate"].is_null().all()
    alone = fit_of(model, frame.filter(site="b"), "arm + x")
    for name in ("coefficients", "summary", "baseline", "covariance"):
        assert_frame_equal(
            getattr(fit, name).filter(site="b").drop("site"), getattr(alone, name), check_exact=True
        )


def test_constant_and_collinear_terms_are_named_and_left_out(model):
    frame = FRAME.with_columns(one=0.1, twice=2 * pl.col("x") - pl.col("arm"), word=pl.lit("w"))
    with pytest.warns(ic.IcWarning, match="constant: 'one', 'word'.*collinear with earlier terms: 'twice'"):
        fit = fit_of(model, frame, "one + arm + x + twice + word")
    assert_allclose(slopes(fit), slopes(fit_of(model, FRAME, "arm + x")))
    assert np.isnan(slopes(fit, ["one", "twice", "word"])).all()
    assert fit.summary["lr_df"][0] == 2


@pytest.mark.parametrize("level", ["a", "z"])
def test_a_level_without_events_is_named_and_the_rest_is_the_limit(model, level):
    quiet = pl.col("right").is_infinite() & (pl.col("site") == "a")
    frame = FRAME.with_columns(kind=pl.when(quiet).then(pl.lit(level)).otherwise(pl.lit("m")))
    with pytest.warns(ic.IcWarning, match=r"No finite estimate for 'kind\[T\..\]':"):
        fit = fit_of(model, frame, "arm + x + kind", **one_break(model))
    assert fit.coefficients.filter(pl.col("term").str.starts_with("kind"))["estimate"].to_list() == [None]
    assert_allclose(
        slopes(fit), slopes(fit_of(model, frame.filter(~quiet), "arm + x", **one_break(model))), 1e-4
    )
    assert not fit.summary["converged"][0]


def test_a_term_that_orders_the_events_is_named(model):
    frame = intervals([0] * 6 + [5] * 6, [5] * 6 + [INF] * 6, dose=np.arange(12.0))
    with pytest.warns(ic.IcWarning, match="'dose'|'log_scale'"):
        assert fit_of(model, frame, "dose").coefficients["estimate"].is_null().all()


@pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
@pytest.mark.parametrize(
    ("left", "right"),
    [
        ([1], [10]),
        ([3], [3]),
        ([0], [INF]),
        ([1, 2, 3, 4], [INF] * 4),
        ([0] * 4, [1, 2, 3, 4]),
        ([2] * 4, [2] * 4),
        ([1] * 4, [2] * 4),
        ([1e-300, 1, 1e300, 5], [1e-300, 2, 1e300, INF]),
    ],
)
@pytest.mark.parametrize("formula", ["1", "x"])
def test_awkward_data_gives_a_result_or_a_note(model, left, right, formula):
    frame = intervals(left, right, x=[0.0, 1.0, 1.0, 0.0][: len(left)])
    assert_sound(model, fit_of(model, frame, formula), frame.head(1))


def test_many_tiny_studies_give_results_or_notes(model):
    frame = make("partly", 600).with_columns(study=pl.int_range(600) // 10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ic.IcWarning)
        fit = fit_of(model, frame, "arm + x", over="study")
        assert_sound(model, fit, {"arm": 0, "x": 0})
    assert fit.summary["converged"].mean() > 0.7
    assert np.nanmax(np.abs(slopes(fit))) < 100


def test_missing_values_are_invalid_rows(model):
    frame = FRAME.with_columns(site=pl.when(pl.int_range(pl.len()) > 0).then("site"))
    for options in ({"formula": "site"}, {"strata": "site"}, {"cluster": "site"}):
        with pytest.raises(ic.InputError, match="is missing: row 0"):
            fit_of(model, frame, **options)


def test_sql_gives_the_same_coefficients(model):
    connection = ic.connect()
    connection.register("trial", FRAME.select("arm", "x", "site", lo="left", hi="right").to_arrow())
    call = f"ic_{model}(lo, hi, {{'arm': arm, 'x': x}})"
    query = f"SELECT site, unnest({call}, recursive := true) FROM trial GROUP BY site"
    table = connection.sql(query).pl().sort("site", maintain_order=True)
    assert_frame_equal(table, fit_of(model, FRAME, "arm + x", over="site").coefficients)
