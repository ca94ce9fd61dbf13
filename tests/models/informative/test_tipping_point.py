"""`tipping_point`, against `cox`, the method notes' own figures, and data that are completed by hand."""

import tracemalloc
from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from calibration.analyses.informative import Leaving
from icpolars.models.dropout import pooling
from tests.support import INF

BCOS = ic.datasets.load("bcos").with_columns(dropout=pl.col("left") < 36)
TRIAL = Leaving(n=300, ratio=0.55, strata=2).both(1, seed=3)[0].drop("study")
QUICK = {"by": "arm", "deltas": [1, 4], "imputations": 10}
NUMBERS = ["ratio", "conf_low", "conf_high", "p_value"]


@pytest.mark.parametrize("strata", [None, "stratum"])
def test_a_delta_of_1_is_cox(strata):
    row = TRIAL.ic.tipping_point(**QUICK, strata=strata, confidence=0.9).row(0, named=True)
    fit = TRIAL.ic.cox("arm", strata=strata, confidence=0.9)
    expected = [*fit.ratios[NUMBERS[:3]].row(0), fit.coefficients["p_value"][0]]
    assert [row[name] for name in NUMBERS] == pytest.approx(expected, rel=1e-7)


def test_the_imputations_by_themselves_give_back_cox(monkeypatch):
    """Or the change from a delta of 1 would hide part of delta's effect. These hazards cross."""
    found, pool = [], pooling.Pooling.pool
    monkeypatch.setattr(pooling.Pooling, "pool", lambda *given: found.append(pool(*given)) or found[-1])
    BCOS.ic.tipping_point(by="treatment", arm="Rad", deltas=2, imputations=200)
    term = BCOS.ic.cox("treatment").coefficients
    assert found[0].estimate[0, 0] == pytest.approx(term["estimate"][0], abs=0.03)
    assert found[0].variance[0, 0] == pytest.approx(term["std_error"][0] ** 2, rel=0.08)


@pytest.mark.parametrize(
    ("arm", "expected"),
    [  # From a separate calculation of the mean of the subjects' conditional survival.
        ("Rad", [0.5864379637, 0.5587205325, 0.5195701758, 0.4477489061]),
        ("RadChem", [0.1104128278, 0.06592965701, 0.04744080905, 0.04439136199]),
    ],
)
def test_the_arms_curve(arm, expected):
    table = BCOS.ic.tipping_point(by="treatment", arm=arm, deltas=[1, 2, 4, 1e6], time=36, imputations=10)
    assert table["arm_survival"].to_list() == pytest.approx(expected, abs=1e-7)


def test_a_huge_delta_puts_the_event_before_the_next_visit():
    trial = ic.simulate(200, dropout=0.4, visits=50, follow_up=400).with_columns(dropout=pl.col("left") < 400)
    lost = pl.col("dropout") & pl.col("right").is_infinite() & (pl.col("arm") == "treatment")
    by_hand = trial.with_columns(right=pl.when(lost).then(pl.col("left") + 50).otherwise("right"))
    row = trial.ic.tipping_point(by="arm", deltas=1e9, imputations=200).row(0, named=True)
    expected = by_hand.ic.cox("arm").ratios[NUMBERS[:3]].row(0)
    assert row["dropouts"] == trial.filter(lost).height
    assert row["mc_error"] < 0.005
    assert [row[name] for name in NUMBERS[:3]] == pytest.approx(expected, rel=0.015)


def test_a_tiny_delta_censors_at_the_last_visit_by_until():
    trial = ic.simulate(200, dropout=0.4, visits=50, follow_up=400).with_columns(dropout=pl.col("left") < 300)
    lost = pl.col("dropout") & pl.col("right").is_infinite() & (pl.col("arm") == "control")
    by_hand = trial.with_columns(left=pl.when(lost).then(300.0).otherwise("left"))
    table = trial.ic.tipping_point(by="arm", arm="control", deltas=1e-9, until=320, imputations=200)
    assert table["ratio"][0] == pytest.approx(by_hand.ic.cox("arm").ratios["ratio"][0], rel=0.015)


@pytest.mark.parametrize("changes", [{}, {"exact": 1.0}, {"latest_entry": 200, "median": 300}])
@pytest.mark.filterwarnings("ignore:.*few are at risk early")
def test_the_true_delta_removes_the_bias(changes):
    design = Leaving(n=4_000, leave=0.2, **changes)
    seen, complete = design.both(1)
    table = seen.ic.tipping_point(by="arm", deltas=[1, 3], until="until", imputations=10, **design.roles)
    plain, mended = np.log(table["ratio"] / complete.ic.cox("arm", **design.roles).ratios["ratio"][0])
    assert plain < -0.3
    assert abs(mended) < 0.06


def test_a_limit_is_1_at_the_tipping_delta_and_other_deltas_change_no_row():
    table = TRIAL.ic.tipping_point(by="arm", imputations=20)
    tipping = table["tipping_delta"][0]
    again = TRIAL.ic.tipping_point(by="arm", deltas=[tipping, 5, 1000], imputations=20)
    assert again.filter(delta=tipping)["conf_high"][0] == pytest.approx(1, abs=0.004)
    assert again.filter(delta=5)[NUMBERS].equals(table.filter(delta=5)[NUMBERS])
    assert (table["ratio"].diff().drop_nulls() > 0).all()
    wide = TRIAL.ic.tipping_point(by="arm", deltas=1e6, imputations=20)
    assert wide["tipping_delta"][0] == pytest.approx(tipping, rel=0.05)


def test_the_controls_dropouts_may_fare_better():
    table = TRIAL.ic.tipping_point(by="arm", arm=0, deltas=[0.01, 0.5, 1], imputations=10)
    assert table["ratio"].is_sorted(descending=True)
    assert 0.01 < table["tipping_delta"][0] < 1


def test_mc_error_is_the_spread_over_seeds():
    rows = pl.concat(TRIAL.ic.tipping_point(**QUICK | {"deltas": 1.3}, seed=seed) for seed in range(12))
    assert rows["ratio"].log().std() == pytest.approx(rows["mc_error"].mean(), rel=0.5)


def test_freq_dates_closure_and_batches_change_nothing(monkeypatch):
    rows = TRIAL.select("arm", "left", "right", "dropout")
    expected = rows.ic.tipping_point(**QUICK)
    assert_frame_equal(rows.group_by(pl.all()).len().ic.tipping_point(**QUICK, freq="len"), expected)
    start = date(2020, 1, 1)
    dated = rows.with_columns(
        (pl.lit(start) + pl.duration(days=pl.col(end).replace(INF, None))).alias(end)
        for end in ("left", "right")
    )
    assert_frame_equal(dated.ic.tipping_point(**QUICK, origin=start), expected)
    # On whole days, (a, b] is [a + 1, b].
    closed = rows.with_columns(pl.col("left") + 1).ic.tipping_point(
        **QUICK | {"imputations": 30}, closed="both"
    )
    assert closed["ratio"].to_list() == pytest.approx(expected["ratio"].to_list(), rel=0.04)
    monkeypatch.setattr(pooling, "_BATCH_ROWS", 700)
    assert_frame_equal(rows.ic.tipping_point(**QUICK), expected)


def test_memory_does_not_grow_with_imputations(monkeypatch):
    monkeypatch.setattr(pooling, "_BATCH_ROWS", 4_000)

    def peak(imputations):
        tracemalloc.start()
        TRIAL.ic.tipping_point(by="arm", deltas=1.1, imputations=imputations)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(30) * 1.3 > peak(150)


def test_a_study_with_no_answer_has_a_note_and_stops_no_other():
    studies = {
        "fine": TRIAL,
        "no dropouts": TRIAL.with_columns(dropout=False),
        "no events": TRIAL.with_columns(right=pl.when(arm=0).then("right")),
        "one arm": TRIAL.filter(arm=0),
        "reversed": TRIAL.with_columns(arm=1 - pl.col("arm")),
    }
    frame = pl.concat(rows.with_columns(study=pl.lit(name)) for name, rows in studies.items())
    with pytest.warns(ic.IcWarning):
        table = frame.ic.tipping_point(**QUICK, over="study")
    assert_frame_equal(table.filter(study="fine").drop("study"), TRIAL.ic.tipping_point(**QUICK))
    last = table.filter(delta=4)
    words = ["delta changes nothing", "has no events", "only one arm", "control looks better"]
    assert all(word in note for word, note in zip(words, last["note"][1:], strict=True))
    assert last["ratio"].is_null().to_list() == [False, False, True, True, False]
    assert last["ratio"][1] == pytest.approx(table["ratio"][0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"deltas": [0, 1]}, "above 0"),
        ({"deltas": range(1, 300)}, "200 values"),
        ({"arm": 2}, "the arms are"),
        ({"by": pl.col("arm") + pl.col("stratum")}, "compares two arms"),
        ({"dropout": "until"}, "neither true"),
        ({"dropout": pl.when("dropout").then(True)}, "missing for a censored"),
        ({"until": 12}, "before the last visit"),
        ({"time": 100, "entry": pl.lit(0)}, "biased sample"),
        ({"imputations": 1}, "from 10"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ic.InputError, match=message):
        TRIAL.ic.tipping_point(**QUICK | arguments)


def test_the_chart_shows_the_table():
    arguments = QUICK | {"deltas": [1, 4, 50]}
    table, chart = TRIAL.ic.tipping_point(**arguments), TRIAL.ic.plot.tipping_point(**arguments)
    chart.to_dict()
    assert_frame_equal(chart.data["delta", *NUMBERS[:3]], table["delta", *NUMBERS[:3]])
    assert chart.data["tipping"].drop_nulls().to_list() == pytest.approx([table["tipping_delta"][0]])
