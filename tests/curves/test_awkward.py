"""Awkward data give a sound result or a note, from every call and by every method."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

from tests.curves.oracles import truncated
from tests.support import INF, intervals

pytestmark = pytest.mark.filterwarnings("ignore::icpolars.IcWarning")

FRAMES = {
    "one row": intervals([1], [2]),
    "one exact row": intervals([2], [2]),
    "all censored": intervals([1, 2, 3], [INF] * 3),
    "never seen": intervals([0, 0], [INF] * 2),
    "all left-censored": intervals([None] * 3, [1, 2, 3]),
    "all tied": intervals([2] * 4, [2] * 4),
    "events at 0": intervals([0, 0, 1], [0, 1, INF]),
    "negative": intervals([-INF, -2, 0, -INF], [-3, 1, INF, 2]),
    "extremes": intervals([-1e308, 1e-300, 1, 1e300], [1e308, 1e-299, 3, 1.5e308]),
}
CALLS = [
    *(
        ("survival", {"se": se, "times": times})
        for se in ("bootstrap", "greenwood", "imputation", "likelihood")
        for times in (None, [-5, 0, 1.5, 2, 1e305])
    ),
    *(("quantiles", {"se": se, "within": "linear"}) for se in ("bootstrap", "greenwood", "imputation")),
    *(
        ("rmst", {"se": se, "tau": 2, "within": within})
        for se in ("bootstrap", "greenwood")
        for within in ("right", "linear")
    ),
    ("hazard", {}),
    ("hazard", {"bandwidth": 1e-300}),
    ("hazard", {"bandwidth": 1e300, "times": [0, 1]}),
]


def _check(table):
    assert table.height
    for column in table.select(pl.col(pl.Float64)):
        assert column.is_finite().all(), column
    main = next(name for name in ("survival", "rmst", "hazard", "estimate", "prob") if name in table.columns)
    assert (table[main].is_not_null() | table["note"].is_not_null()).all()
    if main == "survival":
        known = table.drop_nulls("survival")
        assert known["conf_low"].fill_null(-1).is_between(0, known["survival_max"] + 1e-12).all()
        assert known["conf_high"].fill_null(-1).is_between(known["survival_min"] - 1e-12, 1).all()


@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize("count", [1, 10**12])
def test_every_call(name, count):
    frame = FRAMES[name].with_columns(count=count)
    for call, options in CALLS:
        few = {"resamples": 20} if options.get("se") in ("bootstrap", "imputation") else {}
        _check(getattr(frame.ic, call)(freq="count", **options, **few))
    arms = pl.concat([frame.with_columns(arm=0), frame.head(2).with_columns(arm=1)])
    method = "auto" if count == 1 else "bootstrap"
    _check(arms.ic.rmst_test(by="arm", tau=1, freq="count", method=method, resamples=20))


@pytest.mark.parametrize("window", [["entry"], ["horizon"], ["entry", "horizon"]])
def test_many_tiny_truncated_studies(window):
    frame = truncated(1200, 1, "entry" in window, "horizon" in window, digits=0)
    frame = frame.with_columns(study=pl.int_range(pl.len()) // 4)
    options = {"over": "study", **{name: name for name in window}}
    table = frame.ic.survival(times=[1, 3, 4.5, 9], resamples=20, **options)
    _check(table.filter(~pl.col("note").fill_null("").str.contains("resamples")))
    if len(window) == 1:
        _check(frame.ic.survival(times=[1, 3, 4.5, 9], se="likelihood", **options))
    _check(frame.ic.quantiles(resamples=20, **options))
    _check(frame.ic.rmst(tau=4, resamples=20, **options))
    _check(frame.ic.hazard(**options))


@pytest.mark.parametrize("unit", [2.0**-990, 2.0**990])
def test_the_unit_of_time_does_not_matter(bcos, unit):
    scaled = bcos.with_columns(pl.col("left", "right") * unit)
    for se in ("bootstrap", "greenwood"):
        numbers = pl.col("rmst", "std_error", "conf_low")
        assert_allclose(
            scaled.ic.rmst(tau=30 * unit, se=se).select(numbers / unit),
            bcos.ic.rmst(tau=30, se=se).select(numbers),
        )
    assert_allclose(scaled.ic.hazard()["hazard"].to_numpy() * unit, bcos.ic.hazard()["hazard"])


def test_odd_keys_chunks_and_lazy_frames(bcos):
    keyed = bcos.select("left", "right", pl.when(pl.col("treatment") == "Rad").then(1).alias("^a.*$"))
    chunked = pl.concat([keyed[50:], keyed[:50]], rechunk=False)
    for call, options in [
        ("survival", {}),
        ("quantiles", {}),
        ("rmst", {"tau": np.int64(30)}),
        ("hazard", {}),
    ]:
        table = getattr(chunked.lazy().ic, call)(by="^a.*$", **options).collect()
        assert list(dict.fromkeys(table["^a.*$"].to_list())) == [1, None]
        assert_frame_equal(table[:, 1:], getattr(bcos.ic, call)(by="treatment", **options)[:, 1:])
