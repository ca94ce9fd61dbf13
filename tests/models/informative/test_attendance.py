"""`attendance`, against `survival`, a general optimiser on the likelihood written out, and the truth."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.optimize import minimize
from scipy.special import expit, softmax
from scipy.stats import chi2

import icpolars as ic
from calibration.analyses.informative import Attending

VISITS = Attending(n=150, visits=4, staggered=True).draw(1, seed=2).drop("study")


VISIT = VISITS["time"].to_numpy() - 1
CAME, FOUND = VISITS["attended"].to_numpy(), VISITS["event"].fill_null(False).to_numpy()
STARTS = np.flatnonzero(VISIT == 0)
HAD = np.arange(5)[:, None] <= VISIT


def loglik(mass, before, after):
    """Of `VISITS`, summing over every visit at which the event may first have been there to find."""
    attends = np.where(HAD, after[VISIT], before[VISIT])
    terms = np.where(CAME, attends * (HAD == FOUND), 1 - attends)
    return np.log(mass @ np.multiply.reduceat(terms, STARTS, axis=1)).sum()


def maximum(cells, log_ratio=None, at_second=None):
    def parts(theta):
        mass, odds = softmax(theta[:5]), np.resize(theta[5 : 5 + cells], 4)
        if at_second is not None:
            mass = np.append((1 - at_second) * softmax(theta[:2]), at_second * softmax(theta[2:5]))
        return mass, expit(odds), expit(odds + (theta[-1] if log_ratio is None else log_ratio))

    best = minimize(lambda theta: -loglik(*parts(theta)), np.zeros(6 + cells), tol=1e-4)
    return -best.fun, *parts(best.x)


@pytest.mark.parametrize(("chances", "cells"), [("constant", 1), ("visit", 4)])
def test_the_maximum_and_its_limits(chances, cells):
    table = VISITS.ic.attendance(chances=chances)
    top, mass, before, after = maximum(cells)
    for name, expected in (
        ("survival", 1 - mass.cumsum()[:4]),
        ("attend_before", before),
        ("attend_after", after),
    ):
        assert table[name].to_numpy() == pytest.approx(expected, abs=3e-5)
    for end in ("conf_low", "conf_high"):
        assert 2 * (top - maximum(cells, at_second=table[end][1])[0]) == pytest.approx(3.8415, abs=0.005)
    # The ratio's limits and its test share one factor of at least 1, for visits that are not independent.
    factor = 2 * (top - maximum(cells, log_ratio=0)[0]) / chi2.isf(table["p_value"][0], 1)
    assert 0.999 < factor < 1.4
    for end in ("odds_ratio_low", "odds_ratio_high"):
        deviance = 2 * (top - maximum(cells, log_ratio=np.log(table[end][0]))[0])
        assert deviance / factor == pytest.approx(3.8415, abs=0.005)


def test_habits_and_leaving_by_a_sum_over_every_case():
    frame = Attending(n=400, visits=4, habit=1.0, quitting=(0.05, 0.15)).draw(1)
    came, found = (frame[name].fill_null(False).to_numpy().reshape(-1, 4) for name in ("attended", "event"))
    histories, counts = np.unique(np.hstack([came, found]), axis=0, return_counts=True)
    came, found = np.hsplit(histories, 2)
    visit = np.arange(4)
    had = visit >= np.arange(5)[:, None, None, None, None]  # Event, habit, leaving, history, visit.
    leaves = np.arange(5)[:, None, None]

    def height(theta):
        habit = theta[9] * np.sqrt(3) * np.array([-1, 0, 1])[:, None, None, None]
        attends, leave = (
            expit(theta[5:9] + habit + theta[10] * had),
            expit(np.where(had, theta[12], theta[11])),
        )
        stays = (1 - leave) * np.where(came, attends * (had == found), 1 - attends)
        terms = np.where(visit < leaves, stays, ~came * np.where(visit == leaves, leave, 1)).prod(axis=-1)
        total = np.einsum("k,h,khqs->s", softmax(theta[:5]), np.array([1, 4, 1]) / 6, terms)
        return counts @ np.log(total) + 0.25 * np.log(expit(theta[11:]) * expit(-theta[11:])).sum()

    best = minimize(lambda theta: -height(theta), [0] * 9 + [1, 0, -2, -2], tol=1e-4).x
    table = frame.ic.attendance()
    assert table["survival"].to_numpy() == pytest.approx(1 - softmax(best[:5]).cumsum()[:4], abs=2e-4)
    expected = [np.exp(best[10]), *expit(best[11:])]
    assert table["odds_ratio", "leave_before", "leave_after"].row(0) == pytest.approx(expected, abs=5e-4)


def test_a_given_odds_ratio():
    table = VISITS.ic.attendance(odds_ratio=0.3, chances="visit")
    assert table["survival"].to_numpy() == pytest.approx(
        1 - maximum(4, np.log(0.3))[1].cumsum()[:4], abs=1e-5
    )
    assert table["odds_ratio"].to_list() == [0.3] * 4


@pytest.mark.parametrize("chances", ["subject", "visit", "constant"])
def test_an_odds_ratio_of_1_gives_the_npmle(chances):
    expected = VISITS.ic.from_visits().ic.survival(times=[1, 2, 3, 4], se="likelihood")
    table = VISITS.ic.attendance(odds_ratio=1, chances=chances)
    assert_frame_equal(table[["survival"]], expected[["survival"]], abs_tol=1e-6)
    assert_frame_equal(table["conf_low", "conf_high"], expected["conf_low", "conf_high"], abs_tol=1e-4)
    beside = VISITS.ic.attendance(chances=chances)["survival_npmle"]
    assert beside.to_list() == pytest.approx(expected["survival"].to_list(), abs=1e-6)


@pytest.mark.parametrize(
    "changes", [{}, {"quitting": (0.02, 0.15)}, {"habit": 1.0}, {"before": 0.5, "after": 0.9}]
)
def test_it_removes_the_bias_of_the_npmle(changes):
    design = Attending(n=80_000, **changes)
    table = design.draw(1).ic.attendance()
    truth = design.survival(table["time"])
    assert np.abs(table["survival_npmle"] - truth).min() > 0.03
    assert np.abs(table["survival"] - truth).max() < 0.015


def test_freq_is_repeated_subjects():
    twice = pl.concat([VISITS, VISITS.filter(pl.col("subject") < 40).with_columns(pl.col("subject") + 900)])
    weighted = VISITS.ic.attendance(freq=1 + (pl.col("subject") < 40))
    assert_frame_equal(weighted, twice.ic.attendance(), abs_tol=1e-9)


def test_a_visit_that_nobody_made_leaves_a_range():
    second = pl.col("time") == 2
    table = VISITS.with_columns(attended=pl.col("attended") & ~second, event=pl.when(~second).then("event"))
    table = table.ic.attendance(chances="visit")
    assert table["survival_max", "survival_min"].row(1) == (table["survival"][0], table["survival"][2])
    assert table["survival_min"][1] < table["survival_max"][1] < table["conf_high"][1]


def test_no_events_give_the_mid_p_limit():
    """With everyone seen, (1 - p)^n = 0.05."""
    table = VISITS.with_columns(attended=True, event=False).ic.attendance(odds_ratio=1)
    assert table["conf_low"][0] == pytest.approx(0.05 ** (1 / 150), abs=1e-5)
    assert table["conf_high"][0] == 1


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (VISITS.filter("attended"), "No visit was missed"),
        (Attending(stops=True).draw(1), "No visit is due after"),
    ],
)
def test_notes(frame, words):
    with pytest.warns(ic.IcWarning, match=words):
        frame.ic.attendance()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": pl.col("time") // 2}, "repeated"),
        ({"time": pl.col("time") + pl.col("subject") / 1000}, "was planned"),
        ({"time": pl.col("time").replace(1, None)}, "no `time`"),
        ({"attended": pl.when("attended").then(True)}, "`attended` is missing"),
        ({"event": pl.col("event").fill_null(True)}, "missed visit found"),
        ({"by": "attended"}, "differs within a subject"),
        ({"freq": "time"}, "differs within a subject"),
        ({"odds_ratio": 1e9}, "must be between"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ic.InputError, match=message):
        VISITS.ic.attendance(**arguments)


def test_an_invalid_subject_is_dropped_whole():
    with pytest.warns(ic.IcWarning, match="Dropped"):
        table = pl.concat([VISITS, VISITS.head(1)]).ic.attendance(on_invalid="drop")
    assert_frame_equal(table, VISITS.filter(pl.col("subject") > 0).ic.attendance())
