"""pandas, Arrow and DuckDB tables, and the words that people bring from other packages."""

from datetime import date, datetime, timedelta

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from icpolars.core.frames import as_polars

ORDER = ["RadChem", "Rad"]
Z = 2.6684  # Fay and Shaw (2010) print -2.6684 for the other order of the arms.


def _relation(table):
    relation = duckdb.connect().from_arrow(table.to_arrow())
    return relation.project("* REPLACE (treatment::ENUM('RadChem', 'Rad') AS treatment)")


def _pandas(table):
    frame = table.to_pandas().replace(np.inf, np.nan)
    return frame.assign(treatment=pd.Categorical(frame["treatment"], ORDER, ordered=True))


TABLES = {
    "pandas": _pandas,
    "nullable pandas": lambda table: _pandas(table).convert_dtypes(),
    "indexed pandas": lambda table: _pandas(table).set_index("treatment"),
    "Arrow": lambda table: pa.Table.from_pandas(_pandas(table)),
    "Arrow stream": lambda table: pa.Table.from_pandas(_pandas(table)).to_reader(10),
    "DuckDB": _relation,
}


@pytest.mark.parametrize("kind", TABLES)
def test_each_table_keeps_its_levels_in_order(bcos, kind):
    assert ic.on(TABLES[kind](bcos)).logrank(by="treatment")["z"].item() == pytest.approx(Z, abs=1e-4)
    fit = bcos.ic.aft("treatment")
    found = fit.predict(TABLES[kind](bcos), times=20)["survival"]
    assert found.to_list() == fit.predict(bcos, times=20)["survival"].to_list()


def test_pandas_own_types():
    frame = pd.DataFrame(
        {
            0: [1.5, "Inf", None],
            "day": pd.to_datetime(["2020-01-02", None, None]),
            "gap": pd.to_timedelta([1, None, None], unit="D"),
            "month": pd.PeriodIndex(["2020-01", None, None], freq="M"),
            "dose": pd.Categorical([10, 5, None], [10, 5]),
            "sparse": pd.arrays.SparseArray([1.0, np.nan, np.nan]),
        }
    )
    found = as_polars(frame)
    assert found.row(0) == ("1.5", datetime(2020, 1, 2), timedelta(1), "2020-01", "10", 1)
    assert found.row(2) == (None,) * 6
    assert found["dose"].dtype == pl.Enum(["10", "5"])


def test_nat_and_infinite_dates_are_open_ends():
    days = pd.DataFrame({"left": pd.to_datetime(["2020-01-03"]), "right": pd.to_datetime([None])})
    relation = duckdb.connect().sql("""SELECT DATE '2020-01-03' AS "left", DATE 'infinity' AS "right" """)
    for table in (days, relation):
        assert ic.on(table).turnbull(origin=date(2020, 1, 1))["lower", "upper"].rows() == [(2, np.inf)]


@pytest.mark.parametrize("lossless", [False, True])
def test_no_unused_duckdb_type_is_in_the_way(lossless):
    connection = duckdb.connect(config={"arrow_lossless_conversion": lossless})
    relation = connection.sql(
        'SELECT * EXCLUDE (large_enum), 1 AS "left", 2 AS "right" FROM test_all_types()'
    )
    assert ic.on(relation).turnbull().height == 1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "2 columns named 'a'"),
        (pa.table([[1], [2]], ["a", "a"]), "2 columns named 'a'"),
        (pd.Series([1]), "not a Series"),
        ("trial.csv", "`ic.read` reads a file"),
    ],
)
def test_what_is_no_table(table, message):
    with pytest.raises(ic.InputError, match=message):
        ic.on(table)


def test_a_name_is_found_across_the_gaps_between_its_words(bcos):
    frame = bcos.rename({"treatment": "Study Arm", "left": "Last.Clear"})
    for given in (frame, frame.lazy()):
        assert given.ic.aft("C(study_arm)", left="last_clear").summary["n"].item() == bcos.height
    with pytest.raises(ic.InputError, match="fits each of"):
        frame.with_columns(StudyArm=1).ic.turnbull(by="study_arm", left="last_clear")
    with pytest.raises(ic.InputError, match="no column 'dose_10'"):
        bcos.with_columns(dose_1_0=1).ic.turnbull(by="dose_10")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": "w"}, "Did you mean 'freq'"),
        ({"event": "status"}, "from_status"),
        ({"duration_col": "time"}, "from_status"),
        ({}, "from_status"),
        ({"left": "time", "right": "status"}, "from_status"),
        ({"group": "arm"}, "Did you mean 'by'"),
        ({"alpha": 0.05}, "confidence=0.95"),
    ],
)
def test_other_packages_words_get_ours(options, message):
    with pytest.raises(ic.InputError, match=message):
        pl.DataFrame({"time": [3, 4], "status": [1, 0]}).ic.survival(**options)


@pytest.mark.parametrize("make", [list, np.array, pl.Series])
def test_a_lazy_call_keeps_its_arguments_as_they_were(bcos, make):
    times, by = make([10.0, 20.0]), ["treatment"]
    lazy = bcos.lazy().ic.survival(times=times, by=by, se="greenwood")
    times[0], by[0] = 30.0, "left"
    assert_frame_equal(lazy.collect(), bcos.ic.survival(times=[10, 20], by="treatment", se="greenwood"))


def test_an_analysis_that_takes_no_weights_says_so():
    with pytest.raises(ic.InputError, match="whole counts as `freq=`"):
        ic.datasets.load("bcos").ic.logrank(by="treatment", weights="w")
