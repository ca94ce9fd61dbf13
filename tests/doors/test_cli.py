"""The `icpolars` command."""

import inspect
import io
import json
import sys

import openpyxl
import polars as pl
import pytest

import icpolars as ic
from icpolars.doors.cli import main, parser
from icpolars.doors.cli.display import render
from icpolars.doors.validation import checks
from tests.support import ROOT

TEST = 'SELECT unnest(ic_logrank("left", "right", treatment)) FROM {}'
PUBLISHED_Z = "-2.66839"  # Fay and Shaw (2010) print -2.6684.


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: (main([str(word) for word in words]), *capsys.readouterr())


def test_runs_a_file_on_the_example_data(run):
    status, out, _ = run("sql", ROOT / "sql" / "cosmesis.sql")
    assert status == 0
    assert PUBLISHED_Z in out
    assert ["Rad", "4", "5", "0.0463468", "0.953653"] in [line.split() for line in out.splitlines()]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_reads_standard_input_and_hides_no_column(run, monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEST.format("bcos").encode(encoding))))
    status, out, _ = run("sql")
    assert status == 0
    assert all(word in out for word in (PUBLISHED_Z, "covariance", "note"))


def test_says_how_many_rows_it_does_not_show(run):
    assert "and 800 more rows" in run("sql", "-c", "FROM range(1000)")[1]


def test_a_users_table_may_have_an_examples_name(run):
    pl.DataFrame({"mine": [1]}).write_csv("mine.csv")
    assert "mine" in run("sql", "--table", "bcos=mine.csv", "-c", "FROM bcos")[1]
    assert run("sql", "--database", "db.duckdb", "-c", "CREATE TABLE bcos AS SELECT 1 AS stored")[0] == 0
    assert "stored" in run("sql", "--database", "db.duckdb", "-c", "FROM bcos")[1]


def test_a_flag_settles_an_ambiguous_file(run, tmp_path):
    (tmp_path / "seen.csv").write_text("id,seen\n1,03/04/2021\n")
    words = ["sql", "-c", "SELECT monthname(seen) FROM t", "--table", "t=seen.csv"]
    status, _, error = run(*words)
    assert status == 1
    assert "--date-order" in error
    assert "April" in run(*words, "--date-order", "dmy")[1]


def test_every_argument_of_read_is_a_flag():
    flags = vars(parser().parse_args(["sql"]))
    assert set(inspect.signature(ic.read).parameters) - {"path"} <= set(flags)


@pytest.mark.parametrize("ending", ["csv", "parquet", "json", "xlsx"])
def test_writes_the_last_result(run, bcos, ending):
    bcos.write_parquet("trial.parquet")
    query = "SELECT 1; " + TEST.format("t")
    assert run("sql", "--table", "t=trial.parquet", "-c", query, "--output", f"z.{ending}")[0] == 0
    written = pl.read_json("z.json") if ending == "json" else ic.read(f"z.{ending}")
    assert written["z"].item() == pytest.approx(float(PUBLISHED_Z), abs=1e-5)


def test_a_label_stays_text_in_excel(run):
    run("sql", "-c", "SELECT '=1+1' AS label, INTERVAL 2 DAY AS gap", "--output", "labels.xlsx")
    cell = openpyxl.load_workbook("labels.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-c", 'SELECT ic_npmle("right", "left") FROM bcos'], "`left` is above `right`"),
        (["-c", "SELECT 1; SELEC 2"], "syntax error"),
        (["-c", "FROM nowhere"], "nowhere"),
        (["-c", "-- nothing"], "no statement"),
        (["-c", "SELECT 1 AS a, 2 AS a"], "distinct column names"),
        (["absent.sql"], "absent.sql"),
        (["-c", "FROM t", "--table", "t=absent.csv"], "absent.csv"),
        (["-c", "FROM t", "--table", "trial.csv"], "NAME=FILE"),
    ],
)
def test_a_failure_is_one_message_and_leaves_the_output_alone(run, tmp_path, words, message):
    (tmp_path / "result.csv").write_text("earlier")
    status, _, error = run("sql", *words, "--output", "result.csv")
    assert status == 1
    assert error.count("error: ") == 1
    assert message in error
    assert "Traceback" not in error
    assert (tmp_path / "result.csv").read_text() == "earlier"


def test_shows_progress_on_request(run):
    assert "Query" in run("sql", "-c", "SELECT 1", "--progress")[2]
    assert "Query" not in run("sql", "-c", "SELECT 1")[2]


def test_validate_passes_and_writes_its_report(run, tmp_path):
    status, out, _ = run("validate", "--output", "report.md")
    assert status == 0, out
    assert "mcrc.csv" in out
    assert "| -2.6684 | -2.668387152 |" in (tmp_path / "report.md").read_text()


def test_validate_fails_on_a_figure_outside_its_tolerance(run, monkeypatch):
    monkeypatch.setitem(checks.REFERENCE["npmle"]["marijuana"], "loglik", -289.52732)
    status, out, _ = run("validate")
    assert status == 1
    assert "marijuana: log-likelihood" in out


def test_wide_letters_keep_the_columns_in_line():
    """By Unicode's widths, each of these two letters takes two cells."""
    lines = render(["site", "n"], [("東京", 1), ("Paris", 2)], 2, 80, [False, True]).splitlines()
    assert lines[2:] == ["東京   1", "Paris  2"]


def test_a_label_that_the_terminal_cannot_spell_is_escaped(monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr("sys.stdout", terminal)
    assert main(["sql", "-c", "SELECT 'Zürich' AS site"]) == 0
    assert rb"Z\xfcrich" in terminal.buffer.getvalue()


PIVOT = "PIVOT (VALUES ('a', 7)) AS t(k, v) ON k USING sum(v)"


@pytest.mark.parametrize(
    "query",
    [
        PIVOT,
        f"SELECT 1; {PIVOT}; CREATE TABLE u AS {PIVOT}; CHECKPOINT",
        "CREATE TABLE t(a INT); INSERT INTO t VALUES (1); INSERT INTO t VALUES (7) RETURNING a; TRUNCATE t",
        "CREATE TABLE t AS SELECT 5 AS a; UPDATE t SET a = a + 1; UPDATE t SET a = a + 1 RETURNING a",
        "PREPARE p AS SELECT 7 AS a; EXECUTE p; DEALLOCATE p",
    ],
)
def test_any_statement_with_a_result_is_printed_or_written(run, query):
    assert run("sql", "-c", query)[1].split()[-3:] == ["a", "-", "7"]
    assert run("sql", "-c", query, "--output", "last.csv")[0] == 0
    assert ic.read("last.csv").to_dicts() == [{"a": 7}]


def test_values_are_shown_as_duckdb_shows_them(run, tmp_path):
    query = "SELECT DATE 'infinity' d, INTERVAL 14 MONTH i, sum(1) s, 0.95 p, {'at': [DATE '-infinity']} n"
    assert (
        run("sql", "-c", query)[1].splitlines()[2] == "infinity  1 year 2 months  1  0.95  {at: [-infinity]}"
    )
    run("sql", "-c", query, "--output", "values.json")
    expected = {"d": "infinity", "i": "1 year 2 months", "s": 1, "p": 0.95, "n": {"at": ["-infinity"]}}
    assert json.loads((tmp_path / "values.json").read_text()) == [expected]


@pytest.mark.parametrize("setting", ["", "SET arrow_lossless_conversion = true; SET TimeZone = 'PST';"])
def test_the_extremes_of_every_type_are_printed_and_written(run, setting):
    query = (
        f"{setting} SELECT * EXCLUDE (large_enum), [{{'b': bool, 't': now()}}] AS own FROM test_all_types()"
    )
    assert "170141183460469231731687303715884105727" in run("sql", "-c", query)[1]
    for ending in ("csv", "parquet", "json", "xlsx"):
        assert run("sql", "-c", query, "--output", f"all.{ending}") == (0, "", "")
    assert ic.read("all.parquet")["hugeint"][1] == str(2**127 - 1)


@pytest.mark.parametrize("writer", ["Polars", "pandas"])
def test_a_files_levels_keep_their_order(run, bcos, writer):
    frame = bcos.cast({"treatment": pl.Enum(["RadChem", "Rad", "it's"])})
    if writer == "Polars":
        frame.write_parquet("trial.parquet")
    else:
        frame.to_pandas().to_parquet("trial.parquet")
    out = run("sql", "--table", "t=trial.parquet", "-c", TEST.format("t"))[1]
    assert PUBLISHED_Z[1:] in out.split()


@pytest.mark.parametrize(
    ("query", "hint"),
    [
        ("SELECT ic_npmle(Left, Right) FROM bcos", 'write "Left"'),
        ('SELECT ic_logrank("left", "right", treatment, weights := 1) FROM bcos', "`freq=`"),
    ],
)
def test_a_slip_gets_what_to_write(run, query, hint):
    assert hint in run("sql", "-c", query)[2]
