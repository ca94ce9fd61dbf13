"""Files from SAS, Stata, SPSS, R and CDISC: their own types, formats, labels and encodings."""

import bz2
import gzip
import json
import lzma
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import icpolars as ic
from icpolars.files.formats import from_truncated
from tests.files.test_formats import sample
from tests.support import INF


@pytest.fixture
def written(tmp_path):
    def write(kind, columns, **options):
        getattr(pyreadstat, f"write_{kind}")(pl.DataFrame(columns), tmp_path / "written", **options)
        return (tmp_path / "written").read_bytes()

    return write


def test_statas_floats_are_the_decimals_that_were_typed(tmp_path):
    table = pd.DataFrame({"left": [0, 0.1], "right": [0.1, 0.3], "id": [2**30, np.nan]}, dtype=np.float32)
    table.to_stata(tmp_path / "a.dta", write_index=False)
    assert ic.read(tmp_path / "a.dta").rows() == [(0, 0.1, 2**30), (0.1, 0.3, None)]


@pytest.mark.parametrize("width", [3, 4, 5, 6, 7])
def test_sass_short_numbers_are_too(width):
    """SAS keeps the leading bytes of a double."""
    typed = np.array([0.1, 0.3, -12.7, 365.0, 0.0, np.nan])
    stored = (typed.view(np.uint64) >> np.uint64(64 - 8 * width) << np.uint64(64 - 8 * width)).view(
        np.float64
    )
    found = from_truncated(pl.Series(stored, nan_to_null=True), width, transport=False)
    assert found.to_list() == [0.1, 0.3, -12.7, 365, 0, None]


def test_a_short_number_in_a_transport_file(read, written):
    """In IBM's form 0.1 is 40 19 99 99 99 99 99 9A. A variable's length is its third field."""
    content = bytearray(written("xport", {"x": [0.1]}, file_format_version=5))
    content[content.index(b"NAMESTR") + 60 + 5] = 4
    content[-76:-72] = b"    "
    assert read(bytes(content)).rows() == [(0.1,)]


@pytest.mark.parametrize(
    ("formats", "expected"),
    [
        ("EURDFDE DEUDFWDX JULDAY WEEKV YYWEEKU MINGUO NENGO NLDATEYMM", date(1961, 1, 1)),
        ("E8601LX B8601DX EURDFDT NLDATMTM DTWKDATX", datetime(1960, 1, 1, 0, 6, 6)),
        ("E8601TZ B8601LZ E8601TX NLTIME NLTIMAP HOUR", timedelta(seconds=366)),
        ("BEST DOLLAR DAYS YEARGRP", 366),
    ],
)
def test_sas_formats(read, written, formats, expected):
    """SAS counts from 1960, which has 366 days."""
    names = formats.split()
    content = written(
        "xport", dict.fromkeys(names, 366.0), variable_format={name: f"{name}12." for name in names}
    )
    assert read(content).row(0) == (expected,) * len(names)


def test_statas_clocks(read, written):
    """Stata's manual has 27 leap seconds by 2017. Months and weeks since 1960 are times as they stand."""
    ticks = (datetime(2020, 1, 1) - datetime(1960, 1, 1)).total_seconds() * 1000
    columns = {"plain": [ticks], "leap": ticks + 27_000, "month": 720.0}
    content = written("dta", columns, variable_format={"plain": "%tc", "leap": "%tC", "month": "%tm"})
    assert read(content).row(0) == (datetime(2020, 1, 1), datetime(2020, 1, 1), 720)
    with pytest.raises(ic.InputError, match="marked as dates"):
        read(written("dta", {"day": [1e30]}, variable_format={"day": "%td"}))


@pytest.mark.parametrize(("kind", "options"), [("xport", {}), ("dta", {"version": 12})])
def test_a_file_that_names_no_encoding_is_judged_as_text_is(read, written, kind, options):
    content = written(kind, {"site": ["??????"]}, **options)

    def site(text, stored_as, **given):
        return read(content.replace(b"??????", text.encode(stored_as)), **given).item()

    assert site("Zürich", "latin-1", encoding="latin-1") == site("Zürich", "cp1252") == "Zürich"
    assert site("Köln!", "utf-8") == "Köln!"
    assert site("Москва", "cp1251", encoding="Windows-1251") == "Москва"
    with pytest.raises(ic.InputError, match="encoding='cp1251'"):
        site("Москва", "cp1251")


@pytest.mark.parametrize("compress", [False, True])
def test_spss(read, written, compress):
    columns = {
        "arm": [2.0, 1.0],
        "age": [40.0, 999.0],
        "dose": [1.0, 2.5],
        "day": [date(2021, 3, 4), None],
        "moment": [datetime(2021, 3, 4, 10, 30), None],
        "gap": [86_400.0, None],
        "site": ["Zürich", ""],
    }
    content = written(
        "sav",
        columns,
        compress=compress,
        variable_value_labels={"arm": {2: "Drug", 1: "Placebo"}, "dose": {1: "usual"}},
        missing_ranges={"age": [999]},
        variable_format={"gap": "DTIME11"},
    )
    found = read(content, name="trial.sav")
    assert found.row(0) == (
        "Drug",
        40,
        1,
        date(2021, 3, 4),
        datetime(2021, 3, 4, 10, 30),
        timedelta(1),
        "Zürich",
    )
    assert found.row(1) == ("Placebo", None, 2.5, None, None, None, None)
    assert found["arm"].dtype == pl.Enum(["Placebo", "Drug"])
    assert read(content, labels=False)["arm"].to_list() == [2, 1]
    with pytest.raises(ic.InputError, match="cut off"):
        read(content[:-60])


def test_statas_labels_are_applied_on_request(read, written):
    content = written("dta", {"arm": [2, 1]}, variable_value_labels={"arm": {2: "Drug", 1: "Placebo"}})
    assert read(content)["arm"].to_list() == [2, 1]
    assert read(content, labels=True)["arm"].dtype == pl.Enum(["Placebo", "Drug"])


# Invented rows, written by R 4.2 with `saveRDS`, and with `save` beside a matrix and a string.
@pytest.mark.parametrize(("name", "options"), [("trial.rds", {}), ("trial.rda", {"sheet": "trial"})])
def test_rs_classes(read, name, options):
    found = read(sample(name), name=name, **options)
    assert found.to_dict(as_series=False) == {
        "id": [1, 2, 3],
        "arm": ["b", "a", None],
        "site": ["Zürich", "São", None],
        "right": [0.1, INF, None],
        "seen": [True, None, False],
        "day": [date(2021, 3, 4), None, None],
        "moment": [datetime(2021, 3, 4, 10, 30, tzinfo=ZoneInfo("Europe/Paris")), None, None],
        "gap": [timedelta(14), None, None],
        "y.time": [1, 2, 3],
        "y.status": [1, 0, 1],
        "coded": ["high", "low", None],
    }
    assert (found["arm"].dtype, found["coded"].dtype) == (pl.Enum(["b", "a"]), pl.Enum(["low", "high"]))


def test_a_workspace_with_several_tables(read):
    with pytest.raises(ic.InputError, match=r"\['trial', 'counts'\].*sheet='trial'"):
        read(sample("trial.rda"))
    assert read(sample("trial.rda"), sheet=2).to_dict(as_series=False) == {"left": [1, 2], "right": [3, 4]}


def test_a_cut_off_r_file_says_so(read):
    content = gzip.decompress(sample("trial.rds"))
    for length in range(20, len(content), 97):
        with pytest.raises(ic.InputError, match="cut off"):
            read(content[:length])


@pytest.mark.parametrize("packing", [gzip, bz2, lzma])
def test_each_compression(read, packing):
    assert read(packing.compress(b"a,b\n1,2\n")).rows() == [(1, 2)]
    with pytest.raises(ic.InputError, match="cut off"):
        read(packing.compress(b"a,b\n1,2\n")[:-9])


# Each type of CDISC's specification of version 1.1, a value, and what it stands for.
COLUMNS = [
    ({"dataType": "string"}, "007", "007"),
    ({"dataType": "integer"}, 7, 7),
    ({"dataType": "decimal", "targetDataType": "decimal"}, "1,234.5", 1234.5),
    ({"dataType": "double"}, 0.1, 0.1),
    ({"dataType": "boolean"}, True, True),
    ({"dataType": "date", "targetDataType": "integer"}, "2014-01-02", date(2014, 1, 2)),
    ({"dataType": "date"}, "2014-01", "2014-01"),
    ({"dataType": "datetime"}, "2014-01-02T10:30", datetime(2014, 1, 2, 10, 30)),
    ({"dataType": "time", "targetDataType": "integer"}, "10:30:00", timedelta(hours=10.5)),
]
HEAD = {
    "datasetJSONVersion": "1.1.0",
    "records": 2,
    "columns": [{"name": f"V{place}", **column[0]} for place, column in enumerate(COLUMNS)],
}
ROWS = [[column[1] for column in COLUMNS], ["", *[None] * (len(COLUMNS) - 1)]]


def test_dataset_json(read):
    expected = [tuple(column[2] for column in COLUMNS), (None,) * len(COLUMNS)]
    assert read(json.dumps(HEAD | {"rows": ROWS}, indent=1), name="dm.json").rows() == expected
    assert read("\r\n".join(map(json.dumps, [HEAD, *ROWS])), name="dm.ndjson").rows() == expected
    items = [
        {"name": "ITEMGROUPDATASEQ", "type": "integer"},
        {"name": "ADT", "type": "integer", "displayFormat": "DATE9."},
    ]
    first = {
        "clinicalData": {"itemGroupData": {"IG": {"records": 1, "items": items, "itemData": [[1, 366]]}}}
    }
    assert read(json.dumps(first), name="dm.json").to_dicts() == [{"ADT": date(1961, 1, 1)}]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEAD, ROWS[0]], "1 of 2 rows"),
        ([HEAD, ROWS[0], [1]], "Row 1 does not"),
        ([HEAD, ROWS[0], ["a", "seven", *ROWS[1][2:]]], "row 1 has 'seven'"),
        ([{"datasetJSONVersion": "1.1.0"}], "damaged"),
        ([{"a": 1}], "not read"),
    ],
)
def test_faulty_dataset_json(read, lines, message):
    with pytest.raises(ic.InputError, match=message):
        read("\n".join(map(json.dumps, lines)), name="dm.json")
