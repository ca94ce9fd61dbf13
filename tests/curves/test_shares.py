"""`shares`, `multipliers` and `expected_events`, against the dense matrix of rows by intervals."""

import numpy as np
import polars as pl
import pytest

import icpolars as ic


def dense(frame, **options):
    """Which Turnbull intervals each row holds, from the ends alone, and the masses."""
    table = frame.ic.turnbull(**options).join(frame.ic.npmle(**options), on=["lower", "upper"], how="left")
    table = table.sort("index")
    left, right = frame["left"].fill_null(0).to_numpy(), frame["right"].fill_null(np.inf).to_numpy()
    holds = (left[:, None] <= table["lower"].to_numpy()) & (table["upper"].to_numpy() <= right[:, None])
    return holds, table["mass"].fill_null(0).to_numpy()


def test_shares_are_the_masses_scaled_within_each_row(bcos):
    holds, mass = dense(bcos)
    expected = holds * mass / (holds @ mass)[:, None]
    table = bcos.with_row_index("row").ic.shares()
    assert table.select("row", "index").rows() == list(zip(*np.nonzero(expected), strict=True))
    np.testing.assert_allclose(table["share"], expected[expected > 0], rtol=1e-12)


def test_weighted_shares_average_to_each_group_s_masses(bcos):
    """Turnbull's self-consistency."""
    cohort = bcos.with_columns(w=1 + pl.row_index() % 3 / 2)
    table = cohort.ic.shares(by="treatment", weights="w")
    sums = table.group_by("treatment", "index").agg(events=(pl.col("w") * pl.col("share")).sum())
    mass = sums.sort("treatment", "index").select(pl.col("events") / pl.sum("events").over("treatment"))
    np.testing.assert_allclose(
        mass["events"], cohort.ic.npmle(by="treatment", weights="w")["mass"], atol=1e-9
    )


def test_a_row_of_no_subjects_keeps_its_place_with_nulls():
    frame = pl.DataFrame({"left": [0, 5, 0, 1], "right": [1, 6, 2, 2], "n": [1, 0, 4, 3]})
    table = frame.ic.shares(freq="n")
    assert table["n"].to_list() == [1, 0, 4, 4, 3]
    assert table["share"].round(9).to_list() == [1, None, 0.25, 0.75, 1]


def test_a_curve_that_does_not_exist_has_no_shares_and_no_multipliers():
    residents = ic.datasets.load("channing")
    with pytest.warns(ic.IcWarning, match="falls to 0"):
        table = residents.ic.shares(by="sex", entry="entry")
    assert table.filter(pl.col("share").is_null(), pl.col("left") > pl.col("entry"))["sex"].n_unique() == 1
    with pytest.warns(ic.IcWarning, match="falls to 0"):
        table = residents.ic.multipliers(by="sex", entry="entry")
    assert table["multiplier"].is_null().equals(table["note"].is_not_null(), check_names=False)
    assert table.filter(pl.col("mass") > 0)["multiplier"].abs().max() < 1e-5


def test_multipliers_are_gentleman_and_geyer_s(bcos):
    table = bcos.ic.multipliers(by="treatment")
    for (arm,), rows in bcos.group_by("treatment"):
        holds, mass = dense(rows)
        own, derivative = table.filter(treatment=arm), (1 / (holds @ mass)) @ holds
        np.testing.assert_allclose(own["derivative"], derivative, rtol=1e-9)
        np.testing.assert_allclose(own["multiplier"], rows.height - derivative, atol=1e-8)
    assert table["multiplier"].min() > -1e-7
    assert (table["multiplier"] * table["mass"]).abs().max() < 1e-8


def test_expected_events_are_sums_of_shares(bcos):
    holds, mass = dense(bcos)
    shares = (holds * mass / (holds @ mass)[:, None])[:, mass > 0]
    events = np.stack(
        [shares[(bcos["treatment"] == arm).to_numpy()].sum(axis=0) for arm in ("Rad", "RadChem")]
    )
    at_risk = events[:, ::-1].cumsum(axis=1)[:, ::-1]
    expected = at_risk * events.sum(axis=0) / at_risk.sum(axis=0)
    table = bcos.ic.expected_events(by="treatment")
    for name, values in {"events": events, "at_risk": at_risk, "expected": expected}.items():
        np.testing.assert_allclose(table[name], values.ravel(), atol=1e-8)


@pytest.mark.parametrize(
    "family",
    [
        {},
        {"scores": "finkelstein"},
        {"scores": "wilcoxon"},
        {"scores": "fleming_harrington", "rho": 1, "gamma": 1},
        {"scores": "oller_gomez", "rho": 1, "gamma": 1},
        {"scores": "mean", "tau": 30},
    ],
)
def test_the_table_adds_up_to_the_scores(bcos, family):
    """Fay and Shaw (2010), equations 5 and 6."""
    frame = bcos.with_columns(four=pl.row_index() % 4, block=pl.row_index() % 3, n=1 + pl.row_index() % 5)
    shared = {"strata": "block", "freq": "n", **family}
    table = frame.ic.expected_events(by="four", **shared).group_by("level")
    found = table.agg(score=(pl.col("weight") * (pl.col("events") - pl.col("expected"))).sum()).sort("level")
    scores = frame.ic.scores(**shared).group_by("four").agg(pl.col("score").dot("n")).sort("four")
    np.testing.assert_allclose(found["score"], scores["score"], atol=1e-7)


def test_scores_without_a_curve_are_refused(bcos):
    with pytest.raises(ic.InputError, match="no curve"):
        bcos.ic.expected_events(by="treatment", scores="ranks")
