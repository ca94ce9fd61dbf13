"""DuckDB's settings change no answer, and its collations decide which labels are one."""

import duckdb
import pytest

import icpolars as ic

Z = -2.6684  # Fay and Shaw (2010).
TABLE = """
CREATE TABLE pfs AS SELECT
    "left"::HUGEINT AS lo, "right" AS hi, treatment AS arm, treatment = 'RadChem' AS treated,
    md5(treatment)::UUID AS uuid, row_number() OVER () AS n,
    TIMESTAMPTZ '2020-01-01 00:00Z' AS start, start + to_hours(24 * "left"::INT) AS seen,
    CASE WHEN isfinite("right") THEN start + to_hours(24 * "right"::INT) END AS found
FROM bcos
"""
CALLS = [
    "ic_logrank(lo, hi, treated, trend := false, seed := 0::HUGEINT).z",
    "-abs(ic_logrank(lo, hi, uuid).z)",
    "ic_logrank(seen, found, arm, origin := start).z",
    "ic_logrank(lo, hi, arm, right_closed := true, strata := {'all': true}).z",
]


@pytest.fixture(scope="module")
def connection():
    with ic.connect() as opened:
        opened.register("bcos", ic.datasets.load("bcos").to_arrow())
        opened.execute(TABLE)
        yield opened


@pytest.mark.parametrize(
    "settings",
    [
        {"arrow_lossless_conversion": True},
        {"TimeZone": "PST"},
        {"TimeZone": "Asia/Kolkata", "Calendar": "japanese"},
        {"arrow_large_buffer_size": True},
        {"arrow_output_version": "1.5", "produce_arrow_string_view": True, "arrow_output_list_view": True},
        {"default_order": "DESC", "default_null_order": "NULLS_FIRST", "integer_division": True},
        {"preserve_insertion_order": False, "ieee_floating_point_ops": False, "default_collation": "nocase"},
    ],
    ids=str,
)
def test_a_setting_changes_nothing(connection, settings):
    query = f"SELECT {', '.join(CALLS)}, ic_survival(lo, hi, times := [10, 20.5], se := 'greenwood') FROM pfs"
    expected = connection.sql(query).fetchall()[0]
    try:
        for name, value in settings.items():
            connection.execute(f"SET {name} = {value!r}")
        assert connection.sql(query).fetchall()[0] == expected
    finally:
        connection.execute("; ".join(f"RESET {name}" for name in settings))
    assert expected[:-1] == pytest.approx([Z] * len(CALLS), abs=1e-4)


@pytest.mark.parametrize("collation", ["C", "NOCASE", "NOACCENT", "NFC", "NOCASE.NOACCENT", "de"])
def test_the_groups_are_duckdbs_own(connection, collation):
    spellings = "[arm, upper(arm), replace(arm, 'a', chr(225)), replace(arm, 'a', 'a' || chr(769))]"
    rows = f"(SELECT lo, hi, n, ({spellings}[n % 4 + 1]) COLLATE {collation} AS label FROM pfs)"
    (groups,) = connection.sql(f"SELECT count(*) FROM (SELECT label FROM {rows} GROUP BY label)").fetchall()[
        0
    ]
    calls = "ic_logrank(lo, hi, label).df + 1, len(ic_aft_ratios(lo, hi, {'n': n, 'my arm': label})) / 2"
    assert connection.sql(f"SELECT {calls} FROM {rows}").fetchall()[0] == (groups, groups)


def test_registering_again_after_a_rollback():
    with duckdb.connect() as connection:
        connection.begin()
        ic.register(connection).rollback()
        assert len(ic.register(connection).sql("SELECT ic_turnbull(1, 2)").fetchall()[0][0]) == 1
    with pytest.raises(ic.InputError, match="cannot use this connection"):
        ic.register(connection)
