"""A model fitted to a LazyFrame a batch of studies at a time, against the same model of a DataFrame."""

import gc
import pickle
import tempfile

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from icpolars.doors.polars import batches
from icpolars.doors.polars.batched_fit import BatchedFit

TRIALS = ic.simulate(60, covariate=1.3, studies=9, seed=1).sample(fraction=1.0, shuffle=True, seed=1)
TRIALS = TRIALS["study", "arm", "x", "left", "right"]
NEW = {"arm": TRIALS["arm"].unique().sort(), "x": [0.0, 1.0]}


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 400)


def _both(frame=TRIALS, model="cox", formula="arm + x", **arguments):
    fits = [
        getattr(one.ic, model)(formula, **{"over": "study", **arguments}) for one in (frame.lazy(), frame)
    ]
    assert isinstance(fits[0], BatchedFit)
    return fits


@pytest.mark.parametrize("model", ["cox", "aft", "piecewise"])
def test_the_tables_and_the_report_are_the_same_and_no_rows_are_kept(model):
    batched, whole = _both(model=model)
    for table in ("coefficients", "ratios", "summary", "covariance", "baseline"):
        assert_frame_equal(getattr(batched, table), getattr(whole, table))
    assert repr(batched) == repr(whole)
    assert_frame_equal(batched.pool(), whole.pool())
    assert_frame_equal(batched.plot.pool().data, whole.plot.pool().data)
    assert_frame_equal(batched.test_terms("score"), whole.test_terms("score"))
    for new in (NEW, NEW | {"study": [7, 2]}):
        assert_frame_equal(batched.predict(new, times=[90, 200]), whole.predict(new, times=[90, 200]))
    assert "_in_memory" not in vars(batched)


def test_what_needs_every_row_is_the_same_too():
    batched, whole = _both(model="aft")
    assert_frame_equal(batched.residuals(), whole.residuals())
    assert_frame_equal(batched.plot.forest().data, whole.plot.forest().data)
    small = _both(model="aft", formula="arm")
    assert_frame_equal(ic.compare(small[0], batched), ic.compare(small[1], whole))


def test_an_expression_sees_the_whole_table():
    high = (pl.col("x") > pl.col("x").median()).alias("high")
    batched, whole = _both(formula=["arm", high], over=(pl.col("study") % 5).alias("part"))
    assert_frame_equal(batched.coefficients, whole.coefficients)
    assert_frame_equal(batched.test_terms(), whole.test_terms())


def test_notes_and_dropped_rows_are_each_warned_of_once():
    spoilt = TRIALS.with_columns(
        right=pl.when(pl.col("study") % 4 == 0).then(None).otherwise("right"),
        x=pl.when(pl.col("x") < 2).then("x"),
    )
    with pytest.warns(ic.IcWarning) as warned:
        fit = spoilt.lazy().ic.aft("arm + x", over="study", on_invalid="drop")
    dropped, noted = (str(warning.message) for warning in warned)
    assert f"Dropped {spoilt['x'].null_count()} invalid" in dropped
    assert "study=4: There are no events" in noted
    with pytest.warns(ic.IcWarning) as warned:
        fit.predict(NEW, times=90)
    assert len(warned) == 1


def test_wrong_new_rows_are_named_as_the_user_numbered_them():
    batched, _ = _both(model="aft")
    with pytest.raises(ic.InputError, match="row 1: the fit has no study with study=99"):
        batched.predict(NEW | {"study": [7, 99]}, times=90)
    with pytest.raises(ic.InputError, match="row 1: The fit has not seen the level 'other'"):
        batched.predict(NEW | {"arm": [NEW["arm"][0], "other"], "study": [7, 2]}, times=90)


def test_its_files_go_with_it_and_a_pickle_needs_none_of_them(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    batched, whole = _both(model="aft")
    stored = pickle.dumps(batched)
    assert list(tmp_path.iterdir())
    del batched
    gc.collect()
    assert not list(tmp_path.iterdir())
    assert_frame_equal(pickle.loads(stored).predict(NEW, probs=0.5), whole.predict(NEW, probs=0.5))
