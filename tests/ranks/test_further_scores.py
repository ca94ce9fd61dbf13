"""The two tests of %ICSTEST, and Oller and Gómez's scores."""

import numpy as np
import polars as pl
import pytest
from scipy.integrate import quad, solve_ivp

import icpolars as ic
from icpolars.doors.validation import more_ranks
from icpolars.doors.validation.checks import Data, bcos
from tests.ranks.oracle import METHODS, numerical_score_test, row, support, three_arms

LINKED = ("sun_zhao_zhao", "oller_gomez")


def scores_of(frame, **options):
    return frame.ic.scores(**options)["score"].to_numpy()


def test_the_reference_figures():
    """From glrt, FHtest, a listing of all orders and a separate sampler."""
    checks = list(more_ranks.checks(Data(None)))
    assert len(checks) > 50
    assert [check for check in checks if check.failed] == []


def test_sun_zhao_zhao_takes_exact_times():
    """The formula worked out separately, since glrt refuses them."""
    test = more_ranks.partly_exact().ic.logrank(by="treatment", scores="sun_zhao_zhao")
    assert test["statistic"].item() == pytest.approx(7.557876144, abs=1e-6)


def test_the_identities_between_families():
    def linked(name, rho, gamma):
        return scores_of(bcos(), scores=name, rho=rho, gamma=gamma)

    for name in LINKED:
        assert linked(name, 0, 0) == pytest.approx(scores_of(bcos(), scores="finkelstein"), abs=1e-12)
        assert linked(name, 0, 0) == pytest.approx(linked(name, 1, 0) + linked(name, 0, 1), abs=1e-12)
    assert linked("oller_gomez", 1, 0) == pytest.approx(scores_of(bcos(), scores="wilcoxon"), abs=1e-12)
    theirs, ours = (row(bcos().ic.logrank(by="four", scores=name)) for name in ("finkelstein", LINKED[0]))
    assert ours["statistic"] == pytest.approx(theirs["statistic"] * 94 / 93)


def test_pairs_keep_their_variance_under_sun_zhao_zhao():
    pairs = ic.simulate(50, seed=2).with_columns(pair=pl.int_range(pl.len()).over("arm"))
    theirs, ours = (
        pairs.ic.logrank(by="arm", strata="pair", scores=name)["statistic"].item()
        for name in ("finkelstein", "sun_zhao_zhao")
    )
    assert 1 < ours / theirs < 1.03


def link(name, rho, gamma):
    """The papers' definitions, the second by quadrature."""

    def one(s):
        if not 0 < s < 1:
            return 0.0
        if name == "sun_zhao_zhao":
            return s * np.log(s) * s**rho * (1 - s) ** gamma
        return -s * quad(lambda u: u ** (rho - 1) * (1 - u) ** gamma, s, 1, epsabs=1e-13)[0]

    return np.vectorize(one)


@pytest.mark.parametrize("name", LINKED)
@pytest.mark.parametrize(("rho", "gamma"), [(0, 0.5), (0.3, 2.5), (1e-9, 1), (0, 12)])
def test_fractional_powers_follow_the_definition(name, rho, gamma):
    mass, holds = support(bcos())
    levels = link(name, rho, gamma)(np.r_[1, 1 - np.cumsum(mass)[:-1], 0])
    expected = holds @ -np.diff(levels) / (holds @ mass)
    assert scores_of(bcos(), scores=name, rho=rho, gamma=gamma) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("name", LINKED)
def test_the_score_form_is_that_of_the_flow_along_the_link(name):
    """Survival's derivative in the effect is the link. Powers (1, 1) have it in closed form."""
    slope = {LINKED[0]: lambda s: s**2 * np.log(s) * (1 - s), LINKED[1]: lambda s: -s * (1 - s) ** 2 / 2}[
        name
    ]

    def survival_given(null, effect):
        moved = solve_ivp(lambda _, s: effect.sum() / 48 * slope(s), (0, 1), null, rtol=1e-12, first_step=1)
        return np.where(treated, moved.y[:, -1], null)

    treated = (bcos()["treatment"] == "RadChem").to_numpy()[:, None]
    score, information = numerical_score_test(bcos(), 1.0 * treated, survival_given)
    test = bcos().ic.logrank(by="treatment", scores=name, rho=1, gamma=1, method="score")
    assert test["statistic"].item() == pytest.approx(score.item() ** 2 / information.item(), rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"trend": True}, {"strata": "half"}, {"scores": "wilcoxon"}])
def test_zhao_sun_is_the_ordinary_test_without_intervals(options):
    """Nothing is random then. The ordinary test is checked against `survdiff`."""
    frame = three_arms(seed=3).ic.impute(at="right").with_columns(half=pl.row_index() % 2)
    theirs, ours = (
        row(frame.ic.logrank(by="arm", method=one, **options)) for one in ("hypergeometric", "zhao_sun")
    )
    assert ours["statistic"] == pytest.approx(theirs["statistic"], rel=1e-7)


def test_zhao_sun_tells_a_censored_row_from_an_event_with_the_same_span():
    """By hand. Two events at 1, with 5 at risk; then one of each arm at 3, where the censored row is gone."""
    frame = pl.DataFrame({"left": [1.0, 1, 2, 2, 2], "right": [1, 1, 3, 3, None], "arm": [0, 0, 0, 1, 1]})
    test = row(frame.ic.logrank(by="arm", method="zhao_sun"))
    assert test["covariance"][0][0] == pytest.approx(2 * (3 / 5) * (2 / 5) * (3 / 4))
    assert test["groups"][0]["score"] == pytest.approx(2 - 2 * 3 / 5)


def test_zhao_sun_adds_the_variance_between_imputations():
    """A separate program found 11.573 within and 0.259 between."""
    test = row(bcos().ic.logrank(by="treatment", method="zhao_sun", resamples=20_000))
    assert test["covariance"][0][0] == pytest.approx(11.573 + 0.259, abs=0.02)


@pytest.mark.parametrize("method", [*METHODS, "zhao_sun"])
@pytest.mark.parametrize(
    ("name", "rho", "same"), [("oller_gomez", 1, "wilcoxon"), ("sun_zhao_zhao", 0, "finkelstein")]
)
def test_every_method_gives_what_the_equal_family_does(method, name, rho, same):
    frame = three_arms(7, seed=5)
    ours = frame.ic.pairwise(by="arm", scores=name, rho=rho, method=method)
    theirs = frame.ic.pairwise(by="arm", scores=same, method=method)
    if (name, method) == ("sun_zhao_zhao", "asymptotic"):
        assert (ours["z"] / theirs["z"]).is_between(1.03, 1.05).all()
    else:
        assert ours["p_value"].to_list() == pytest.approx(theirs["p_value"].to_list(), abs=1e-7)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"scores": "oller_gomez", "method": "hypergeometric"}, "Kaplan-Meier"),
        ({"scores": "oller_gomez", "gamma": 1, "method": "score"}, "rejects too often"),
        ({"scores": "sun_zhao_zhao", "tau": 3}, "`tau` belongs"),
        ({"method": "zhao_sun", "resamples": 1}, "2 or more"),
        ({"method": "zhao_sun", "entry": "block"}, "late entry"),
    ],
)
def test_what_has_no_meaning_is_refused(options, reason):
    with pytest.raises(ic.InputError, match=reason):
        bcos().ic.logrank(by="treatment", **options)
