import gzip
from datetime import UTC, date, datetime

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.support import INF

CLEAN = "id,site,left,right,seen\n001,Zürich,0,4.5,2021-03-04\n010,São Paulo,1.25,,2021-03-25\n"
TABLE = pl.DataFrame(
    {
        "id": ["001", "010"],
        "site": ["Zürich", "São Paulo"],
        "left": [0, 1.25],
        "right": [4.5, None],
        "seen": [date(2021, 3, 4), date(2021, 3, 25)],
    },
    strict=False,
)
SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("4.5", '"4,5"').replace("1.25", '"1,25"'),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "title": "Table 1\n" + CLEAN,
    "padded titles": "Trial 7,,,,\nExported:,2021-05-01,,,\n,,,,\n" + CLEAN,
    "title with commas": "# Trial 7, visits, all sites\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,,\n"),
    "empty columns": "".join(f",{line.replace(',', ',,')},\n" for line in CLEAN.splitlines()),
    "separator after each row": CLEAN.replace("4\n", "4,\n").replace("5\n", "5,\n"),
    "no-break spaces": CLEAN.replace(" ", "\u00a0"),
    "combining accents": CLEAN.replace("ü", "u\u0308"),
    "spaces": CLEAN.replace(",", " , ").replace("Zürich", '"Zürich"'),
    **{word: CLEAN.replace(",,", f",{word},") for word in ("NA", ".", "#N/A", "NULL", '""')},
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, way):
    assert_frame_equal(read(SAVED[way]), TABLE)


def column(read, cells, **options):
    return read("n\tx\n" + "".join(f"1\t{cell}\n" for cell in cells), **options)["x"].to_list()


@pytest.mark.parametrize(
    "cells",
    [
        ("04/03/2021", "25/03/2021"),
        ("3/4/2021", "3/25/2021"),
        ("4.3.2021", "25.3.2021"),
        ("3/4/21", "3/25/21"),
        ("2021/03/04", "2021/3/25"),
        ("04MAR2021", "25MAR2021"),
        ("04MAR2021:00:00:00", "2021-03-25 00:00"),
        ("4-Mar-21", "25-Mar-21"),
        ("March 4, 2021", "Thursday, 25th March 2021"),
    ],
)
def test_spellings_of_dates(read, cells):
    assert column(read, [*cells, "NA", "Inf"]) == [date(2021, 3, 4), date(2021, 3, 25), None, None]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["3/25/2021 12:05 AM", "3/25/2021 1:05:09 PM"], [(0, 5), (13, 5, 9)]),
        (["2021-03-25", "2021-03-25T13:05:09.25"], [(), (13, 5, 9, 250_000)]),
    ],
)
def test_times_of_day(read, cells, expected):
    assert column(read, cells) == [datetime(2021, 3, 25, *time) for time in expected]
    assert column(read, ["2021-03-25T13:00+01:00"]) == [datetime(2021, 3, 25, 12, tzinfo=UTC)]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["Inf", "-inf", "∞", "2"], [INF, -INF, INF, 2]),
        (["1,234.5", "12"], [1234.5, 12]),
        (["1.234,5", "\u22121,5e3"], [1234.5, -1500]),
        (["1 234", "1'000'000"], [1234, 10**6]),
        (["1,234,567", "1,234"], [1234567, 1234]),
        (["0,234", "1,234"], [0.234, 1.234]),
        (["1.234"], [1.234]),
        (["TRUE", "NA", "false"], [True, None, False]),
        (["007", "NA", "12"], ["007", None, "12"]),
        (["2014-03", "NA", "2014-03-05", "2015"], ["2014-03", None, "2014-03-05", "2015"]),
    ],
)
def test_spellings_of_numbers_and_gaps(read, cells, expected):
    assert column(read, cells) == expected


@pytest.mark.parametrize(
    "cells",
    [
        ["01.010", "01.100"],
        ["12E3", "15"],
        ["12345678901234567890123", "1"],
        ["01-01-1015", "01-02-1016"],
        ["EU", "NA"],
        ["1", "2", "<5"],
        ["1,5", "2.5"],
        ["2021-02-28", "2021-02-30"],
    ],
)
def test_what_is_not_all_numbers_or_dates_stays_as_written(read, cells):
    assert column(read, cells) == cells


@pytest.mark.parametrize(
    ("content", "argument", "answers"),
    [
        ("x\n03/04/2021\n", "date_order", {"dmy": date(2021, 4, 3), "mdy": date(2021, 3, 4)}),
        ("x\n13/04/21\n", "date_order", {"dmy": date(2021, 4, 13), "ymd": date(2013, 4, 21)}),
        ('x,n\n"1,234",1\n', "decimal", {".": 1234, ",": 1.234}),
        ("x;n\n1.234;1\n", "decimal", {".": 1.234, ",": 1234}),
        ("x\tn\n1.400\t1\n840\t2\n", "decimal", {".": 1.4, ",": 1400}),
        ('x,n\n"1,2",1.5\n', "decimal", {".": "1,2", ",": 1.2}),
        ("x\n03/04/2021\n", "text", {"X": "03/04/2021"}),
    ],
)
def test_ambiguity_names_the_column_and_the_argument(read, content, argument, answers):
    with pytest.raises(ic.InputError, match=f"column 'x'.*{argument}="):
        read(content)
    for value, expected in answers.items():
        assert read(content, **{argument: value})["x"][0] == expected


def test_two_digit_years_that_cross_the_pivot_are_ambiguous(read):
    births = [f"01JAN{year:02}" for year in range(10, 100, 3)]
    with pytest.raises(ic.InputError, match="first_year="):
        column(read, births)
    assert column(read, births, first_year=1900) == [date(year, 1, 1) for year in range(1910, 2000, 3)]


def test_one_column_settles_another(read):
    found = read("a;b;c;d\n03/04/2021;25/04/2021;1.234;0,5\n")
    assert found.rows() == [(date(2021, 4, 3), date(2021, 4, 25), 1234, 0.5)]


def test_digits_alone_are_dates_only_on_request(read):
    assert column(read, ["20210304"]) == [20210304]
    assert column(read, ["20210304"], date_order="ymd") == [date(2021, 3, 4)]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (",x\n0,1.5\n1,2\n", {}, {"column_1": [0, 1], "x": [1.5, 2]}),
        ("a,b\nx,y\nz,w\n", {}, {"a": ["x", "z"], "b": ["y", "w"]}),
        ("a,b\nx,NA\nz,1\nw,2\n", {}, {"a": ["x", "z", "w"], "b": [None, 1, 2]}),
        ("a,b\nx,ND\ny,ND\nz,1\nw,2\n", {}, {"a": list("xyzw"), "b": ["ND", "ND", "1", "2"]}),
        ("a,b\n\nx,ND\ny,1\nx,2\n", {}, {"a": list("xyx"), "b": ["ND", "1", "2"]}),
        ("id,2019\n1,5\n", {}, {"id": [1], "2019": [5]}),
        ("id,2019\nA,5\n", {"header_line": 1}, {"id": ["A"], "2019": [5]}),
        ("p,q\na,b\n1,2\n", {"header_line": 2}, {"a": [1], "b": [2]}),
        ("a,b\n1,2\nTotal,2\n\nSource: us\n", {"skip_footer": 2}, {"a": [1], "b": [2]}),
        ("a,b\nx,2\nTotal,2\n", {"skip_footer": 0}, {"a": ["x", "Total"], "b": [2, 2]}),
        ("a;b\n1,5;1.1\n", {}, {"a": [1.5], "b": [1.1]}),
        ("Trial 7, all sites\n\na,b\nx,2\n", {}, {"a": ["x"], "b": [2]}),
        ("a,b\n", {}, {"a": [], "b": []}),
        ("x\n1,5\n2\n", {}, {"x": [1.5, 2]}),
        ('a,b\n5" disc,"two\n""lines"""\n', {}, {"a": ['5" disc'], "b": ['two\n"lines"']}),
        ("^a.*$,*\n1,x\n", {}, {"^a.*$": [1], "*": ["x"]}),
        ("a b\n1 2\n", {"separator": " "}, {"a": [1], "b": [2]}),
        ("a,b\n1,Москва\n".encode("cp1251"), {"encoding": "cp1251"}, {"a": [1], "b": ["Москва"]}),
    ],
)
def test_layouts(read, content, options, expected):
    assert read(content, **options).to_dict(as_series=False) == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,b,c\n1,2,3\n\n4,5\n6,7,8\n", {}, "Line 4 has 2 cells"),
        ("a,b,c\n1,2,3\n4,5,6,\n7,8,9\n", {}, "Line 3 has 4 cells"),
        ("a,b,c\n1,2\n4,5\n", {}, "Line 2 has 2 cells"),
        ("a,b\n1,2,3\n4,5,6\n", {}, "Line 2 has 3 cells"),
        ('a,b\n1,x\n2,"cut of', {}, "Line 3 has a quote"),
        ("a,b\n1,é\n2,é".encode()[:-1], {}, "Line 3 is not utf-8"),
        ("a,b\n1,Москва\n".encode("cp1251"), {}, "Line 2 .*encoding="),
        pytest.param(gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "cut off", id="cut gzip"),
        (b"\x89PNG\r\n\x1a\n\0\0", {}, "not text"),
        ("1,2\n3,4\n", {}, "Line 1 looks like data"),
        ("a,a\n1,2\n", {}, "two columns 'a'"),
        ("x\n25/03/2021\n03/26/2021\n27/03/2021\n", {}, "'03/26/2021' is none"),
        ("x\n25/03/2021\n", {"date_order": "mdy"}, "'25/03/2021' is none"),
        ("id,x\nA,1\nB,2\nTotal:,3\n", {}, "'Total:'.*skip_footer=1"),
        ("", {}, "empty"),
        (CLEAN, {"header_line": 9}, "that line is empty"),
        (CLEAN, {"sheet": "a"}, "`sheet` does not apply"),
        (CLEAN, {"encoding": "klingon"}, "`encoding` must be"),
        (CLEAN, {"separator": ";;"}, "`separator` must be"),
        (CLEAN, {"text": "sites"}, "Did you mean 'site'"),
        ('[{"a":1,"b":2}]', {"name": "table.json"}, "not read"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(ic.InputError, match=message):
        read(content, **options)


def test_a_missing_file(tmp_path):
    (tmp_path / "trial.csv").touch()
    with pytest.raises(ic.InputError, match=r"no such file\. Did you mean 'trial\.csv'"):
        ic.read(tmp_path / "trail.csv")
    with pytest.raises(ic.InputError, match="cannot be read"):
        ic.read(tmp_path)


@pytest.mark.parametrize(
    ("last", "expected"),
    [
        ("7,2.5,inf,2021-03-04", (7, 2.5, INF, date(2021, 3, 4))),
        ("007,1,NA,", ("007", 1, None, None)),
        ("7,1,2,2021-03", (7, 1, 2, "2021-03")),
        ("7,1,2,2021-03-04,", "Line 100002 has 5 cells"),
        ('7,1,2,"', "Line 100002 has a quote"),
        ("7,1,2", "Line 100002 has 3 cells"),
    ],
)
def test_a_surprise_after_100_000_rows(read, last, expected):
    content = "id,left,right,day\n" + "12,1,2,2021-03-04\n" * 100_000 + last
    if isinstance(expected, str):
        with pytest.raises(ic.InputError, match=expected):
            read(content)
    else:
        assert read(content).row(100_000) == expected


def test_capital_names_reach_an_analysis(read, bcos):
    found = read(bcos.rename(lambda name: f" {name.upper()}").write_csv())
    assert_frame_equal(found.ic.turnbull(), bcos.ic.turnbull())


def test_digits_of_other_scripts_are_read_and_labels_keep_theirs(read):
    def wide(text):
        return "".join(chr(ord(letter) + 0xFEE0) for letter in text)

    found = read(f"n,day,site\n{wide('12.5')},{wide('2021/03/25')},{wide('A1')}\n\u0663,2021-03-26,B\n")
    assert found.rows() == [(12.5, date(2021, 3, 25), wide("A1")), (3, date(2021, 3, 26), "B")]
