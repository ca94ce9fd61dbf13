"""The NPMLE against papers, peers and closed forms."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.optimize import isotonic_regression

import icpolars as ic
from benchmarks.workloads import make
from tests.support import INF, REFERENCE, hiv_days, intervals, seven_rows

ALGORITHMS = ["auto", "em", "icm", "emicm", "support_reduction"]
ALGORITHMS += ["vertex_exchange", "intra_simplex", "projected_gradient"]
BCOS = ic.datasets.load("bcos")
ICENREG = {
    "bcos_pooled": (BCOS, {}),
    "bcos_Rad": (BCOS.filter(treatment="Rad"), {}),
    "bcos_RadChem": (BCOS.filter(treatment="RadChem"), {}),
    "bcos_pooled_closed_both": (BCOS, {"closed": "both"}),
    "hiv_dk_us0": (hiv_days().filter(us=0), {}),
    "hiv_dk_us1": (hiv_days().filter(us=1), {}),
    "marijuana": (ic.datasets.load("marijuana"), {"freq": "count"}),
}
TEN_ROWS = intervals([1, 8, 8, 7, 7, 17, 37, 46, 46, 45], [7, 8, 10, 16, 14, INF, 44, INF, INF, INF])


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("case", ICENREG)
def test_agrees_with_icenreg(case, algorithm):
    (frame, options), expected = ICENREG[case], REFERENCE["npmle"][case]
    curve = frame.ic.npmle(algorithm=algorithm, **options)
    summary = frame.ic.summary(algorithm=algorithm, **options).row(0, named=True)
    assert curve["lower"].to_list() == expected["lower"]
    assert curve["upper"].to_list() == [float(upper) for upper in expected["upper"]]
    assert curve["mass"].to_list() == pytest.approx(expected["mass"], abs=1e-6)
    assert curve["survival"].to_list() == pytest.approx(1 - np.cumsum(expected["mass"]), abs=1e-6)
    assert summary["loglik"] == pytest.approx(expected["loglik"], abs=1e-6)
    assert summary["converged"]
    assert summary["kkt_error"] <= 1e-9


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    ("frame", "closed", "expected", "loglik"),
    [  # From icenReg 2.0.16 and survival 3.5-3, or at sight.
        (
            TEN_ROWS,
            "right",
            {"(1,7]": 0.1, "[8,8]": 0.2, "(8,10]": 0.2, "(37,44]": 0.125, "(46,inf)": 0.375},
            -13.06911886,
        ),
        (
            TEN_ROWS,
            "both",
            {"[7,7]": 1 / 6, "[8,8]": 1 / 3, "[37,44]": 1 / 8, "[46,inf)": 3 / 8},
            -11.09035489,
        ),
        (
            intervals([2] + [3] * 5 + [1] * 5, [2] + [3] * 10),
            "right",
            {"[2,2]": 1 / 6, "[3,3]": 5 / 6},
            -2.70336725,
        ),
        (intervals([59, 61, 60], [160, 158, INF]), "right", {"(61,158]": 1}, 0),
        (
            intervals([-INF, -2, 0], [-3, 1, INF]),
            "right",
            {"(-inf,-3]": 1 / 3, "(0,1]": 2 / 3},
            np.log(4 / 27),
        ),
        (intervals([0, 0.3], [0.1 + 0.2, 1]), "right", {"(0,0.3]": 0.5, "(0.3,1]": 0.5}, np.log(1 / 4)),
    ],
)
def test_small_inputs_that_trip_other_packages(frame, closed, expected, loglik, algorithm):
    curve = frame.ic.npmle(closed=closed, algorithm=algorithm)
    found = {
        f"{'(['[has_lower]}{lower:g},{upper:g}{')]'[has_upper]}": mass
        for lower, upper, has_lower, has_upper, mass, _ in curve.iter_rows()
    }
    assert found == pytest.approx(expected, abs=1e-8)
    assert frame.ic.summary(closed=closed, algorithm=algorithm)["loglik"].item() == pytest.approx(
        loglik, abs=1e-8
    )


def test_fay_and_shaws_table_2_to_twelve_digits():
    assert seven_rows().ic.npmle()["mass"].to_list() == pytest.approx(
        [2 / 7, 2 / 7, 3 / 14, 3 / 14], abs=1e-13
    )


def test_censoring_counts_of_iclifetest_figure_4(bcos):
    counts = bcos.ic.summary(by="treatment").select(
        "treatment", "n", "n_left", "n_interval", "n_right", "n_exact"
    )
    assert counts.rows() == [("Rad", 46, 3, 18, 25, 0), ("RadChem", 48, 2, 33, 13, 0)]


@pytest.mark.parametrize(("algorithm", "rows"), [*((name, 60) for name in ALGORITHMS), ("auto", 50_000)])
def test_right_censored_data_gives_kaplan_meier(algorithm, rows):
    rng = np.random.default_rng(2)
    time, censored = np.round(rng.exponential(rows, rows)) + 1, rng.random(rows) < 0.4
    curve = (
        intervals(time, np.where(censored, INF, time))
        .ic.npmle(algorithm=algorithm)
        .filter(pl.col("upper") < INF)
    )
    expected = stats.ecdf(stats.CensoredData.right_censored(time, censored)).sf
    assert curve["upper"].to_list() == sorted(set(time[~censored]))
    np.testing.assert_allclose(curve["survival"], expected.evaluate(curve["upper"]), atol=1e-8)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_current_status_data_gives_isotonic_regression(algorithm):
    frame = make("current_status", 300)
    seen = frame.select(
        time=pl.when(pl.col("left") > 0).then("left").otherwise("right"), event=pl.col("left") == 0
    )
    seen = seen.sort("time")
    curve = frame.ic.npmle(algorithm=algorithm)
    failed = np.r_[0, curve["mass"].cum_sum()][np.searchsorted(curve["upper"], seen["time"], side="right")]
    np.testing.assert_allclose(failed, isotonic_regression(seen["event"].cast(float)).x, atol=1e-7)


@pytest.mark.parametrize("workload", ["visits", "continuous", "partly"])
def test_the_algorithms_agree_on_a_trial(workload):
    frame = make(workload, 250)
    fastest = frame.ic.npmle()
    for algorithm in ALGORITHMS[1:]:
        curve = frame.ic.npmle(algorithm=algorithm)
        assert curve["upper"].equals(fastest["upper"])
        np.testing.assert_allclose(curve["mass"], fastest["mass"], atol=1e-6)


@pytest.mark.parametrize(
    ("workload", "loglik"),
    [  # The maxima that icenReg and SurPyval reach.
        ("visits", -2266996.060734),
        ("continuous", -1536771.201842),
        ("current_status", -514143.281996),
        ("partly", -3674481.790703),
    ],
)
def test_the_certificate_holds_at_a_million_rows(workload, loglik):
    summary = make(workload, 1_000_000).ic.summary().row(0, named=True)
    assert summary["kkt_error"] <= 1e-9
    assert summary["loglik"] == pytest.approx(loglik, abs=2e-6)


def test_narrow_intervals_that_only_touch_their_neighbours():
    """No row is left- or right-censored, so the Hessian is a long, badly conditioned chain."""
    rng = np.random.default_rng(3)
    left = rng.uniform(0, 5_000, 50_000)
    assert intervals(left, left + rng.uniform(0.5, 3, len(left))).ic.summary()["converged"].item()


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_recovers_from_an_init_with_zeros_in_the_wrong_places(bcos, algorithm):
    expected = REFERENCE["npmle"]["bcos_pooled"]
    off_support = ~bcos.ic.turnbull()["upper"].is_in([float(upper) for upper in expected["upper"]]).to_numpy()
    lacks_one = (bcos.ic.turnbull()["upper"] != 7).to_numpy()
    for init in (off_support, lacks_one, np.arange(len(off_support)) == 0):
        curve = bcos.ic.npmle(algorithm=algorithm, init=init.astype(float))
        assert curve["mass"].to_list() == pytest.approx(expected["mass"], abs=1e-6)


def test_a_fit_given_as_init_needs_no_iteration(bcos):
    curves = bcos.ic.npmle(by="treatment")
    assert bcos.ic.summary(by="treatment", init=curves, algorithm="icm")["iterations"].to_list() == [0, 0]


@pytest.mark.parametrize("init", [[1.0, 2.0], [-1.0] * 31, [0.0] * 31, pl.DataFrame({"mass": [1.0]}), "flat"])
def test_an_unusable_init_is_refused(bcos, init):
    with pytest.raises(ic.InputError, match="init"):
        bcos.ic.npmle(init=init)


def test_running_out_of_iterations_gives_a_note_and_no_curve(bcos):
    with pytest.warns(ic.IcWarning, match="did not converge") as caught:
        summary = bcos.ic.summary(algorithm="em", max_iter=3).row(0, named=True)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert (summary["converged"], summary["iterations"]) == (False, 3)
    shortfall = REFERENCE["npmle"]["bcos_pooled"]["loglik"] - summary["loglik"]
    assert 0 < shortfall <= summary["n"] * summary["kkt_error"]
    with pytest.warns(ic.IcWarning, match="treatment='Rad'"):
        curve = bcos.ic.npmle(by="treatment", algorithm="em", max_iter=3)
    assert curve.rows() == [("Rad", *[None] * 6), ("RadChem", *[None] * 6)]


def test_events_are_the_subjects_who_are_not_right_censored(bcos):
    """Figure 4 of the ICLIFETEST paper has 25 of 46 and 13 of 48 right-censored."""
    assert bcos.ic.summary(by="treatment")["events"].to_list() == [21, 35]
