"""The quick ways through a large file, against the careful ones that a small file takes."""

import itertools
import random
from datetime import date, timedelta

import polars as pl
import pytest

from icpolars.files import quick_dates
from tests.files.test_fuzz import outcome

ROWS = "12,1.5,abc\n" * 50


@pytest.fixture
def both_ways(read, small_head, monkeypatch):
    def agreed(content):
        quick = outcome(read, content)
        with monkeypatch.context() as patch:
            patch.setattr("icpolars.files.delimited.read_regular", lambda *_: None)
            patch.setattr("icpolars.files.cells.quick_dates", lambda *_: None)
            assert quick == outcome(read, content), content[-200:]
        return quick

    return agreed


@pytest.mark.parametrize(
    "line",
    [
        *("007,1,a", '"007",1,a', " 007,1,a", "7,1,007", "7,1, a", "7,1,a\t", '7,1,"a "', "7,1,a\u00a0b"),
        *('7,1,""', '7,1,"a""b"', '7,1,"a\n,b"', '7,1,"a\n"', '7,1,a"b"', '7,1,"a"b', '7,1,"a', '7,1,"1,5"'),
        *("7,1", "7,1,a,", "7,1\n7,1,a,b", "7,1,a\r7,1,a", "7,1,a\r\n\r", "", ",,", "7,1,\0", "7,1,u\u0308"),
    ],
    ids=ascii,
)
def test_a_surprise_is_seen_where_it_crosses_from_one_block_to_the_next(both_ways, line):
    for shift in range(0, 6, 2):  # The first block would end inside the line, or just before it.
        both_ways(f"a,b,c\n{ROWS}1,2.5,{'x' * (1 + shift)}\n{line}\n{ROWS}")


@pytest.mark.parametrize("separator", ",;\t|", ids=ascii)
def test_a_late_point_that_may_group_thousands(both_ways, separator):
    for first, other, last in itertools.product(["840", "Inf", "1.234"], ["a", "0.5"], ["1.400", "1,400"]):
        rows = [("x", "y"), *[("12", other), (first, "10")] * 60, (f'"{last}"', "10")]
        both_ways("".join(separator.join(row) + "\n" for row in rows))


def test_a_file_cut_after_a_quote_prints_nothing(both_ways, capfd):
    assert "Line 102 has a quote" in both_ways("a,b\n" + '"1",2\n' * 100 + '"')
    assert "panic" not in capfd.readouterr().err


def test_random_lines(both_ways):
    rng = random.Random(0)
    cells = ["", "0", "7", "007", "1.5", "a", '"a"', '""', '"0,1"', '"a""\n"', " ", '"', "\r", "é", "NA"]
    for _ in range(100):
        line = ",".join(rng.choices(cells, k=rng.choice([3, 3, 3, 3, 2, 4])))
        both_ways(f"a,b,c\n{ROWS}{line}" + rng.choice(["", "\n", "\r\n", "\n\n", f"\n{ROWS}"]))


@pytest.mark.usefixtures("small_head")
@pytest.mark.parametrize("ending", ["\n", "\r\n"], ids=["LF", "CRLF"])
def test_a_file_from_r_takes_the_quick_way(read, monkeypatch, ending):
    monkeypatch.delattr("icpolars.files.delimited._read_carefully")
    rows = '"007","Leeds, UK",0,Inf,NA\n"010","",NA,0.5,"2021-03-04"\n' * 40
    found = read(('"id","site","left","right","day"\n' + rows).replace("\n", ending))
    expected = [("007", "Leeds, UK", 0, float("inf"), None), ("010", None, None, 0.5, date(2021, 3, 4))]
    assert found.rows() == expected * 40


def test_days_are_those_of_pythons_calendar():
    days = [date(1000, 1, 1), date(9999, 12, 31), *(date(year, 3, 1) for year in range(1000, 10_000, 50))]
    days += [date(1896, 1, 1) + timedelta(day) for day in range(40_000)]
    cells = pl.Series([day.isoformat() for day in days])
    assert quick_dates._dates(cells).to_list() == days
    assert quick_dates._dates(pl.concat([cells[5:9], cells[1:3]])).to_list() == days[5:9] + days[1:3]


def test_nothing_else_is_a_day():
    whole = "2020-02-29"
    cells = [
        whole[:at] + other + whole[at + 1 :] for at in range(10) for other in [*map(chr, range(200)), ""]
    ]
    cells += map(
        "{}-{:02}-{:02}".format, *zip(*itertools.product([1900, 2000], range(15), range(34)), strict=True)
    )

    def expected(cell):
        try:
            day = date.fromisoformat(cell)
        except ValueError:
            return None
        return day if day.isoformat() == cell and day.year >= 1000 else None

    cells += [whole + "0", whole + " and more"]
    assert quick_dates._dates(pl.Series(cells)).to_list() == list(map(expected, cells))


@pytest.mark.parametrize(
    "usual", ["2021-03-04", "2021-03-04 00:00", "2021-03-04T10:30:05", "2021-03-04T10:30:05Z"]
)
def test_a_late_surprise_among_dates(both_ways, usual):
    times = ["", "T10", "T10:30", " 24:00", "T10:30:60", "T10:30:05.25", "T10:30:05.1234567", "T1030"]
    zones = ["T10:30Z", "T10+01:00", "T10:30:05-0330", "T10:30:05+01"]
    others = ["", "NA", "Inf", "2021", "2021-03", "2021-02-29", "2021/03/25", "0021-03-04", "soon"]
    for cell in [*(f"2021-03-25{rest}" for rest in times + zones), *others]:
        both_ways("n,day\n" + f"1,{usual}\n" * 60 + f"2,{cell}\n")
