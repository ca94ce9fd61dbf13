"""The neutral priors against algebra and quadrature, and the paper's beside them."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import icpolars as ic
from calibration.analyses.bayes import inspected
from calibration.trials import Design
from tests.models.bayes.oracle import m_splines
from tests.support import INF, intervals

SHORT = {"draws": 50, "warmup": 20, "chains": 1}
ignoring_notes = pytest.mark.filterwarnings("ignore::icpolars.IcWarning")


def with_reference(data, **orders):
    return data.with_columns(
        pl.col(name).cast(pl.String).cast(pl.Enum(order)) for name, order in orders.items()
    )


@pytest.fixture(scope="module")
def factors():
    """Three doses, one of them rare, in two sexes and two sites."""
    data, random = Design(n=90, median=400).draw(1), np.random.default_rng(3)
    levels = {"dose": (["a", "b", "c"], [0.5, 0.35, 0.15]), "sex": (["f", "m"], None), "site": ([1, 2], None)}
    columns = {name: pl.Series(random.choice(values, 90, p=p)) for name, (values, p) in levels.items()}
    return data.with_columns(**columns, age=pl.Series(random.normal(0.6, 0.1, 90)))


def test_either_arm_as_the_reference_gives_one_answer(bcos):
    one, other = (
        with_reference(bcos, treatment=order).ic.bayes_cox("treatment").coefficients.row(0, named=True)
        for order in (["Rad", "RadChem"], ["RadChem", "Rad"])
    )
    assert one["estimate"] == pytest.approx(-other["estimate"], abs=0.02)
    assert one["conf_low"] == pytest.approx(-other["conf_high"], abs=0.06)


@ignoring_notes
@pytest.mark.parametrize("strata", [None, "site"])
@pytest.mark.parametrize("formula", ["dose", "dose * sex", "dose * age + sex"])
def test_no_coding_changes_the_prior_of_the_subjects_risks(factors, formula, strata):
    """The likelihood knows no coding, so the posteriors are equal if these are."""

    def prior(data):
        fit = data.ic.bayes_cox(formula, strata=strata, **SHORT)
        study = fit._posteriors[0].study
        z = study.terms.apply(fit._data.x, fit._data.strata.of_row)
        return np.append(z / study.prior.precision @ z.T, study.prior[4:])

    recoded = with_reference(factors, dose=["c", "a", "b"], sex=["m", "f"]).with_columns(pl.col("age") * -1e3)
    np.testing.assert_allclose(prior(recoded), prior(factors), atol=1e-8)


def test_no_coding_changes_the_predictions(factors):
    new = {"dose": ["a", "b", "c"], "sex": ["m", "f", "f"], "site": 1}
    one, other = (
        data.ic.bayes_cox("dose + sex", strata="site").predict(new, times=300)
        for data in (factors, with_reference(factors, dose=["c", "a", "b"], sex=["m", "f"]))
    )
    assert ((one["survival"] - other["survival"]).abs() < 0.1 * one["std_error"]).all()


@pytest.mark.parametrize("treated", [10, 3])
def test_two_constant_hazards_have_the_posterior_that_quadrature_gives(treated):
    """The log ratio is Normal(0, 3^2) whatever the allocation, and the level is that of the mean subject."""
    data = intervals([2, 4, 1, 4], [2, INF, 1, INF], arm=[0, 0, 1, 1], n=[4, 6, 1, treated - 1])
    fit = data.ic.bayes_cox("arm", freq="n", degree=1, knots=2, draws=10_000)
    beta, level = np.meshgrid(np.linspace(-12, 8, 500), np.exp(np.linspace(-9, 3, 500)))
    share, exposure = treated / (10 + treated), np.array([8, treated - 0.75])
    hazards = level * np.exp(beta * np.array([-share, 1 - share])[:, None, None])
    rate = 0.05 * (5.5 / exposure.sum()) / 0.5
    density = hazards[0] ** 4 * hazards[1] * np.exp(-np.tensordot(exposure, hazards, 1) - beta**2 / 18)
    density *= level**0.5 / (rate + level) ** 0.55
    mean = np.average(beta, weights=density)
    expected = mean, np.sqrt(np.average((beta - mean) ** 2, weights=density))
    assert fit.coefficients["estimate", "std_error"].row(0) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("arm", [0, 1])
def test_an_arm_with_no_events_has_a_proper_posterior_and_a_note(arm):
    data = Design(n=60).draw(1).with_columns(right=pl.when(arm=arm).then(INF).otherwise("right"))
    with pytest.warns(ic.IcWarning, match="prior shifts 'arm'.*no events"):
        fit = data.ic.bayes_cox("arm", draws=3_000)
    limits = np.array(fit.coefficients["conf_low", "conf_high"].row(0)) * (1 - 2 * arm)
    assert fit.summary["converged"][0]
    assert 1 < limits.min() < limits.max() < 3 * 3.5  # The prior's standard deviation is 3.


def test_the_papers_priors_depend_on_the_reference_and_say_so(bcos):
    with pytest.warns(ic.IcWarning, match="baseline's prior shifts"):
        pulled = bcos.ic.bayes_cox("treatment", prior="paper")
    neutral = bcos.ic.bayes_cox("treatment").coefficients.row(0, named=True)
    assert neutral["estimate"] - pulled.coefficients["estimate"][0] > 0.5 * neutral["std_error"]


@ignoring_notes
def test_stated_priors_keep_their_meaning_even_at_the_signatures_values(factors):
    def draws(**priors):
        return factors.ic.bayes_cox("dose + age", **SHORT, **priors).draws

    papers = {"prior_variance": 100.0, "prior_ratio": (1.0, 1.0), "prior_eta": (1.0, 1.0)}
    assert_frame_equal(draws(**papers), draws(prior="paper"), check_exact=True)
    assert_frame_equal(draws(prior_ratio=None), draws(), check_exact=True)
    assert not any(draws(**{name: value}).equals(draws()) for name, value in papers.items())


def test_one_stated_prior_leaves_the_others_neutral(factors):
    """A prior that is far narrower than the likelihood is the posterior."""
    sharp = factors.ic.bayes_cox("sex + age", prior_ratio=(2e4, 1e4)).coefficients
    assert sharp["estimate", "std_error"].row(0) == pytest.approx((np.log(2), 2e4**-0.5), rel=0.05)
    sharp = factors.ic.bayes_cox("sex + age", prior_variance=1e-4).coefficients
    assert sharp["std_error"][1] == pytest.approx(0.01, rel=0.05)
    assert sharp["std_error"][0] > 0.2


def test_sql_tells_a_stated_prior_from_none(bcos):
    connection = ic.connect()
    connection.register("bcos", bcos)
    for words, priors in [("", {}), (", prior_ratio := [1, 1]", {"prior_ratio": (1, 1)})]:
        call = f"""ic_bayes_cox("left", "right", {{'treatment': treatment}}{words})"""
        found = connection.sql(f"SELECT unnest({call}, recursive := true) FROM bcos").pl()
        assert found.equals(bcos.ic.bayes_cox("treatment", **priors).coefficients)


@ignoring_notes
def test_parameters_from_the_prior_have_uniform_ranks_among_the_draws():
    """Simulation-based calibration: that holds for any right sampler."""
    random, knots, grid = np.random.default_rng(3), [0.0, 1.0, 2.0, 3.0], np.linspace(0, 3, 3_001)
    integrals, x2, studies, truths = m_splines(knots, 2).antiderivative()(grid), np.arange(30) % 2, [], []
    for study in range(200):
        weights = random.exponential(1 / random.gamma(4, 1 / 2), 4)
        beta, x1 = [random.normal(), np.log(random.gamma(3, 1 / 3))], random.normal(60, 0.5, 30) + x2
        reached = random.exponential(size=30) / np.exp(beta[0] * (x1 - x1.mean()) + beta[1] * x2)
        ends = inspected(random, np.interp(reached, integrals @ weights, grid, right=INF), 3.0)
        studies.append(pl.DataFrame({"study": study, "x1": x1, "x2": x2, **ends}))
        truths.append([*beta, *weights])
    priors = {"prior_variance": 1.0, "prior_ratio": (3.0, 3.0), "prior_eta": (4.0, 2.0)}
    fit = pl.concat(studies).ic.bayes_cox(
        "x1 + x2", over="study", knots=knots, chains=1, draws=99, thin=4, warmup=100, **priors
    )
    truths = np.array(truths)[fit.draws["study"].unique().sort()]
    ranks = (fit.draws["value"].to_numpy().reshape(-1, 6, 99) < truths[:, :, None]).sum(axis=2)
    for own in ranks.T:
        assert stats.chisquare(np.bincount(own // 20, minlength=5)).pvalue > 0.002
