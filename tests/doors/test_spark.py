"""The Spark door on real executor processes, against the DataFrame's."""

import shutil
import sys
from datetime import datetime

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from benchmarks.workloads import make
from icpolars.doors.offers import offers
from tests.doors.calls import CALLS, call_of, in_polars, trial
from tests.project.test_docs import check_page
from tests.support import ROOT

sql = pytest.importorskip("pyspark.sql", reason="needs the spark extra")
pytestmark = [
    pytest.mark.skipif(shutil.which("java") is None, reason="needs Java 17"),
    # PySpark leaves sockets for the garbage collector to close.
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"),
]
STUDIES = make("studies", 4_000).with_columns(
    pl.col("study").replace(3, None),
    pl.col("arm").cast(pl.String).alias("arm.name"),
    opened=pl.lit(datetime(2020, 1, 1)),
)


@pytest.fixture(scope="module")
def cluster():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("SPARK_LOCAL_HOSTNAME", "localhost")
        # The executors get no path to the checkout: they use the package as it is installed.
        settings = {"spark.ui.enabled": "false", "spark.sql.shuffle.partitions": "4"}
        session = (
            sql.SparkSession.builder.master("local-cluster[2,1,2048]").config(map=settings).getOrCreate()
        )
        yield session.createDataFrame(STUDIES.to_arrow(compat_level=pl.CompatLevel.oldest()))
        session.stop()


def collected(frame):
    return pl.DataFrame(frame.toArrow())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("npmle", {"by": "arm.name"}),
        ("logrank", {"by": "arm", "method": "monte_carlo", "resamples": 99, "seed": 5}),
    ],
)
def test_gives_the_table_that_polars_gives(cluster, name, options):
    found = collected(ic.spark.apply(cluster, name, over="study", **options))
    assert_frame_equal(found, getattr(STUDIES.ic, name)(over="study", **options), check_exact=True)


def test_a_models_tables(cluster):
    fit = STUDIES.ic.aft(["arm", "x"], over="study")
    for name, expected in [("aft", fit.coefficients), ("aft_summary", fit.summary)]:
        assert_frame_equal(
            collected(ic.spark.apply(cluster, name, formula=["arm", "x"], over="study")), expected
        )


@pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
@pytest.mark.parametrize("name", ["illness_death", "incidence", "fine_gray", "bivariate_npmle", "subgroups"])
def test_the_analyses_of_several_events_and_of_subgroups(cluster, name):
    frame = trial(40, 2)
    found = ic.spark.apply(ic.spark.create(cluster.sparkSession, frame), name, over="study", **CALLS[name])
    assert_frame_equal(collected(found), in_polars(name, frame))


@pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("spline", {"weights": "day"}),
        ("cure", {}),
        ("piecewise", {"frailty": "gamma", "cluster": "centre"}),
        ("cox", {"time_varying": "x"}),
        ("cox_marginal", {}),
    ],
)
def test_the_further_models_and_a_fits_method(cluster, name, options):
    frame, arguments = trial(40, 2), call_of(offers()[name].declared) | options
    found = ic.spark.apply(ic.spark.create(cluster.sparkSession, frame), name, over="study", **arguments)
    assert_frame_equal(collected(found), in_polars(name, frame, **options))


def test_the_manuals_example(cluster):
    assert check_page(ROOT / "docs" / "spark.md")["spark"] is cluster.sparkSession


def test_a_result_for_each_row(cluster):
    found = collected(ic.spark.apply(cluster, "scores", over=["study", "arm.name"], batches=3))
    expected = STUDIES.ic.scores(over=["study", "arm.name"])
    assert_frame_equal(found.drop("opened"), expected.drop("opened"), check_row_order=False)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("logrnk", {}, "Did you mean 'logrank'"),
        ("npmle", {}, "needs `over=`"),
        ("npmle", {"over": "stdy"}, "Did you mean 'study'"),
        ("npmle", {"over": "study", "by": pl.col("x") > 0}, "by name"),
    ],
)
def test_a_wrong_call_raises_before_any_job(cluster, name, options, message):
    with pytest.raises(ic.InputError, match=message):
        ic.spark.apply(cluster, name, **options)


def test_levels_keep_their_order(cluster):
    ordered = STUDIES.select(
        "left", "right", pl.col("arm").cast(pl.String), site=(pl.row_index() % 2).cast(pl.String)
    )
    levels = {name: ordered[name].unique().sort(descending=True).to_list() for name in ("arm", "site")}
    enums = ordered.cast({name: pl.Enum(order) for name, order in levels.items()})
    expected = enums.ic.logrank(by="arm", over="site")["site", "z"].rows()
    session, options = cluster.sparkSession, {"by": "arm", "over": "site"}
    remembered = ic.spark.apply(
        ic.spark.create(session, enums).filter("site IS NOT NULL"), "logrank", **options
    )
    told = ic.spark.apply(ic.spark.create(session, ordered), "logrank", levels=levels, **options)
    assert collected(remembered)["site", "z"].rows() == collected(told)["site", "z"].rows() == expected


def test_only_the_columns_that_are_used_are_converted(cluster):
    awkward = cluster.selectExpr("*", "INTERVAL '1' MONTH AS months", "1 AS twice", "2 AS twice")
    assert_frame_equal(
        collected(ic.spark.apply(awkward, "turnbull", over="study")), STUDIES.ic.turnbull(over="study")
    )
    with pytest.raises(ic.InputError, match="cannot hold the column 'months'"):
        ic.spark.apply(awkward, "turnbull", over="study", by="months")


def test_a_time_and_a_status(cluster):
    rows = cluster.sparkSession.createDataFrame(
        [(1, 2.0, 0), (2, 5.0, 1)], "study long, AVAL double, CNSR long"
    )
    found = collected(ic.spark.apply(rows, "from_status", time="AVAL", censored="CNSR", over="study"))
    assert found.sort("study")["left", "right"].rows() == [(2, 2), (5, float("inf"))]
