"""Awkward data through every analysis and door: a sound result, a note or an InputError, and no more."""

import warnings

import duckdb
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import icpolars as ic
from icpolars.doors.polars.namespace import analyses
from tests.doors.calls import CALLS, in_polars, in_sql, trial, with_other_columns
from tests.support import INF

BASE = trial(8, 2).select("study", "arm", "x", "left", "right")
ENDS = pl.col("left", "right")
AWKWARD = {
    "one row": BASE.head(1),
    "two rows": BASE.group_by("arm", maintain_order=True).first().with_columns(study=1),
    "all right-censored": BASE.with_columns(right=INF),
    "all left-censored": BASE.with_columns(left=pl.lit(None, pl.Float64), right=pl.col("left") + 1),
    "all censored at 0": BASE.with_columns(left=0.0, right=INF),
    "all one interval": BASE.with_columns(left=100.0, right=300.0),
    "all one time": BASE.with_columns(left=250.0, right=250.0),
    "all at time 0": BASE.with_columns(left=0.0, right=0.0),
    "tiny times": BASE.with_columns(ENDS * 1e-302),
    "huge times": BASE.with_columns(ENDS * 1e298),
    "tiny and huge times": BASE.with_columns(ENDS * pl.when(pl.col("x") > 0).then(1e298).otherwise(1e-302)),
    "negative times": BASE.with_columns(ENDS - 150),
    "null keys": BASE.with_columns(pl.col("study").replace(1, None)),
    "a constant covariate": BASE.with_columns(x=1.0, arm=pl.lit("one")),
    "a huge covariate": BASE.with_columns(pl.col("x") * 1e150),
}
PROBABILITIES = {
    "mass",
    "survival",
    "survival_min",
    "survival_max",
    "p_value",
    "p_low",
    "p_high",
    "p_adjusted",
}
ANSWERS = {"mass", "survival", "p_value", "estimate", "rmst", "hazard", "loglik"}


@pytest.fixture(scope="module")
def connection():
    with ic.connect() as opened:
        yield opened


def assert_sound(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ic.IcWarning)
        try:
            table = call()
        except ic.InputError:
            return
        except duckdb.InvalidInputException as error:
            assert str(error).startswith("Invalid Input Error: ic_")  # noqa: PT017
            return
    # DuckDB decides how many batches a query has, and each may warn.
    assert len(caught) <= 1 or all(str(warning.message).startswith("ic_") for warning in caught)
    for column in table.select(pl.selectors.float()):
        assert not column.is_nan().any(), column.name
        if column.name in PROBABILITIES:
            assert column.is_between(0, 1 + 1e-12).all(), column.name
        # Three groups have no difference in means to estimate.
        if (
            column.name in ANSWERS
            and column.has_nulls()
            and (column.name, "groups" in table) != ("estimate", True)
        ):
            assert caught, f"{column.name} is null with no word of why"


def through_every_door(name, connection, frame):
    weighted = (
        {"freq": "count"} if "count" in frame and "freq" in analyses()[name].signature.parameters else {}
    )
    frame = with_other_columns(frame)
    assert_sound(lambda: in_polars(name, frame, **weighted))
    assert_sound(lambda: in_polars(name, frame.lazy(), **weighted))
    assert_sound(lambda: in_sql(name, connection, frame, **weighted))


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data(case, name, connection):
    through_every_door(name, connection, AWKWARD[case])


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    "count", [pl.lit(10**12), 10 ** (pl.row_index().cast(pl.Int64) % 13)], ids=["even", "uneven"]
)
def test_huge_freq(name, count, connection):
    through_every_door(name, connection, BASE.with_columns(count=count))


@pytest.mark.parametrize("name", CALLS)
def test_thousands_of_small_studies(name, connection):
    frame = trial(2_500, 1).with_columns(study=np.arange(5_000) % 2_100)
    assert_sound(lambda: in_polars(name, frame))


TIMES = st.sampled_from([0.0, 1e-300, 1.0, 1.0 + 1e-15, 100.0, 150.0, 200.0, 400.0, 1e300])
ROW = st.tuples(
    st.sampled_from([0, 0, 0, None]),
    st.sampled_from(["a", "b", "c"]),
    st.sampled_from([0.0, 1.0, -2.5, 1e6]),
    TIMES,
    TIMES | st.just(INF),
    st.sampled_from([0, 1, 1, 1, 2, 50]),
)


@pytest.mark.parametrize("name", CALLS)
@settings(max_examples=12)
@given(rows=st.lists(ROW, min_size=1, max_size=12))
def test_generated_data(name, connection, rows):
    schema = {
        "study": pl.Int64,
        "arm": pl.String,
        **dict.fromkeys(["x", "left", "right"], pl.Float64),
        "count": pl.Int64,
    }
    frame = pl.DataFrame(rows, schema, orient="row")
    through_every_door(
        name, connection, frame.with_columns(left=pl.min_horizontal(ENDS), right=pl.max_horizontal(ENDS))
    )


@pytest.mark.parametrize("name", ["logrank", "pairwise", "permutation_test"])
def test_a_test_of_100_000_levels_is_refused(name):
    frame = trial(50_000, 1).with_columns(arm=pl.row_index())
    with pytest.raises(ic.InputError, match="100,000"):
        in_polars(name, frame)
