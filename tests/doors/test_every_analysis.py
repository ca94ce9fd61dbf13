"""What holds for every analysis and every door."""

import os
import pickle
import subprocess
import sys

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from icpolars.doors.offers import offers
from icpolars.doors.polars.namespace import analyses
from tests.doors.calls import CALLS, call_of, in_polars, in_sql, trial
from tests.support import ROOT

# Such short chains and few resamples earn a note.
pytestmark = pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
TRIAL = trial()
MAIN_TABLES = list(analyses())


@pytest.fixture(scope="module")
def connection():
    with ic.connect() as opened:
        yield opened


def _input_of(name):
    return TRIAL.drop("left", "right") if name == "from_status" else TRIAL


def test_every_analysis_has_a_call_here():
    assert set(CALLS) == set(analyses())


def test_sql_lacks_no_analysis_and_no_option(connection):
    macros = dict(
        connection.sql(
            "SELECT function_name, parameters FROM duckdb_functions() WHERE function_name ^@ 'ic_'"
        ).fetchall()
    )
    listed = dict(connection.sql("SELECT name, help FROM ic_functions()").fetchall())
    assert set(listed) == set(macros) - {"ic_functions"}
    assert all(line.endswith(".") for line in listed.values())
    for name in (name for name in dir(TRIAL.ic) if name[0] != "_" and name not in ("plot", "report")):
        grouped = {"over", "keep"} | ({"by"} if "by" in getattr(analyses()[name], "keys", ()) else set())
        assert set(getattr(TRIAL.ic, name).__signature__.parameters) - grouped <= set(macros[f"ic_{name}"])
    assert all(f"ic_{name}_summary" in macros for name in CALLS if "formula" in CALLS[name])


@pytest.mark.parametrize("name", offers())
def test_sql_gives_the_table_that_polars_gives(name, connection):
    expected, found = in_polars(name, TRIAL), in_sql(name, connection, TRIAL)
    assert expected.schema == offers()[name].schema(
        _input_of(name), offers()[name].declared.bind(over="study", **call_of(offers()[name].declared))
    )
    shared = [column for column in found.columns if column in expected.columns]
    assert set(expected.columns) - set(shared) <= set(TRIAL.columns)
    assert_frame_equal(found[shared], expected[shared], rel_tol=1e-9, abs_tol=1e-12)


@pytest.mark.parametrize("name", MAIN_TABLES)
def test_a_lazy_frame_gives_the_same(name):
    assert_frame_equal(in_polars(name, TRIAL.lazy()), in_polars(name, TRIAL), check_exact=True)


@pytest.mark.parametrize("name", MAIN_TABLES)
def test_row_order_chunks_and_other_studies_change_nothing(name):
    shuffled = TRIAL.filter(pl.col("study") > TRIAL["study"].min()).sample(fraction=1, shuffle=True, seed=1)
    chunked = pl.concat([TRIAL.head(3), *shuffled.iter_slices(17)], rechunk=False).slice(3)
    found, expected = (
        in_polars(name, chunked),
        in_polars(name, TRIAL).filter(pl.col("study") > TRIAL["study"].min()),
    )
    if offers()[name].rows == "input":
        found = found.sort("subject")
    assert_frame_equal(found, expected, rel_tol=1e-9, abs_tol=1e-12)


def test_the_number_of_threads_changes_nothing(tmp_path):
    script = (
        "import pickle, sys, warnings; from tests.doors.calls import *; warnings.simplefilter('ignore');"
        "frame = trial(60, 12);"
        "pickle.dump({name: in_polars(name, frame.lazy()) for name in CALLS}, open(sys.argv[1], 'wb'))"
    )
    here = {name: in_polars(name, trial(60, 12)) for name in CALLS}
    threads = "1" if pl.thread_pool_size() > 1 else "3"
    environment = {**os.environ, "POLARS_MAX_THREADS": threads}
    subprocess.run([sys.executable, "-c", script, tmp_path / "tables"], cwd=ROOT, env=environment, check=True)
    for name, table in pickle.loads((tmp_path / "tables").read_bytes()).items():
        assert_frame_equal(table, here[name], rel_tol=1e-12, abs_tol=0)


@pytest.mark.parametrize("name", MAIN_TABLES)
def test_names_that_look_like_patterns_are_only_names(name):
    frame = pl.DataFrame({f"^{column.name}.*$": column for column in _input_of(name)})
    declared = analyses()[name]
    options = {key: key for key in declared.positional} | CALLS[name] | {"over": "study"}
    for key in options.keys() & declared.column_arguments:
        options[key] = [f"^{one}.*$" for one in options[key]] if key == "formula" else f"^{options[key]}.*$"
    expected = in_polars(name, TRIAL)
    for given in (frame, frame.lazy()):
        result = getattr(given.ic, name)(**options)
        table = result.coefficients if hasattr(result, "coefficients") else result.lazy().collect()
        assert table.shape == expected.shape
        table.columns = [column.removeprefix("^").removesuffix(".*$") for column in table.columns]
        numbers = [column for column in expected.select(pl.selectors.numeric()).columns if column in table]
        assert_frame_equal(table[numbers], expected[numbers])
