import calendar
import random
import re
from datetime import date, datetime, timedelta

import polars as pl
import pytest

import icpolars as ic
from icpolars.intervals.iso import parse_iso


def by_the_standard_library(text):
    """The first and last times, and the offset, for the forms that `datetime` can check; or None."""
    text = text.strip()
    try:
        if re.fullmatch(r"[0-9]{4}", text):
            return datetime(int(text), 1, 1), datetime(int(text), 12, 31), None
        if re.fullmatch(r"[0-9]{4}-[0-9]{2}", text):
            first = datetime.strptime(text, "%Y-%m")
            return first, first.replace(day=calendar.monthrange(first.year, first.month)[1]), None
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return moment.replace(tzinfo=None), moment.replace(tzinfo=None), moment.utcoffset()


def test_damaged_dates_are_read_as_the_standard_library_reads_them_or_not_at_all():
    rng = random.Random(0)
    sound, damaged = [], []
    for _ in range(5000):
        moment = datetime(1900, 1, 1) + timedelta(days=rng.uniform(0, 70_000))
        length = rng.choice([4, 7, 10, 13, 16, 19, 23, 26])
        zone = rng.choice(["", "", "Z", "+05:30", "-0800", "+01"]) if length > 10 else ""
        sound.append(moment.isoformat(rng.choice("T "), "microseconds")[:length] + zone)
        place = rng.randrange(len(sound[-1]))
        stray = rng.choice([*"0123456789:.T٣é\n", ""])
        damaged.append(sound[-1][:place] + stray + sound[-1][place + rng.randint(0, 1) :])
    texts = sound + damaged
    parsed = parse_iso(pl.Series(texts))
    assert not parsed["first"][: len(sound)].has_nulls()
    readable = parsed.with_columns(text=pl.Series(texts)).filter(pl.col("first").dt.year() > 0)
    assert len(sound) + 500 < readable.height < len(texts) - 2000
    for text, *found in readable.select("text", "first", "last", "offset").rows():
        if "--" not in text:
            assert tuple(found) == by_the_standard_library(text), text


@pytest.mark.parametrize(
    ("text", "first", "last"),
    [
        ("2016-02", date(2016, 2, 1), date(2016, 2, 29)),
        ("2014---31", date(2014, 1, 31), date(2014, 12, 31)),
        ("2014-03--T10:30", date(2014, 3, 1), date(2014, 3, 31)),
        ("2014-03-15T-:30", date(2014, 3, 15), date(2014, 3, 15)),
        ("2014-03/2014-05", date(2014, 3, 1), date(2014, 5, 31)),
    ],
)
def test_sdtm_forms(text, first, last):
    assert parse_iso(pl.Series([text])).select(pl.col("first", "last").dt.date()).row(0) == (first, last)


@pytest.mark.parametrize(
    "text",
    ["", "03-04-21", "--03-15", "2014-13", "2014-02-30", "2014-03-01T24:00", "2015/2014", "2014/", None],
)
def test_text_that_is_no_date(text):
    assert parse_iso(pl.Series([text], dtype=pl.String))["first"].to_list() == [None]


def test_other_analyses_read_whole_dates_and_refuse_partial_ones():
    frame = pl.DataFrame({"left": ["2014-01-02", "2014-01-05 12:00"], "right": ["2014-01-03", ""]})
    assert frame.ic.turnbull(origin=date(2014, 1, 1))["lower"].to_list() == [1, 4.5]
    with pytest.raises(ic.InputError, match="`right` is a partial date"):
        frame.with_columns(right=pl.lit("2014-03")).ic.turnbull(origin=date(2014, 1, 1))
