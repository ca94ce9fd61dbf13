"""`smooth`, against polspline, ICE, algebra and general optimisers."""

import json
from importlib.resources import files

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

import icpolars as ic
from benchmarks.workloads import make
from calibration.trials import Design
from icpolars.kernels.curves.local_em import local_em

REFERENCE = json.loads((files("icpolars.doors.validation") / "smooth.json").read_text())
METHODS = ["logspline", "kernel"]


def rows(left, right, **others):
    return pl.DataFrame({"left": np.asarray(left, float), "right": np.asarray(right, float), **others})


def seen_at_visits(time, gap, end, rng):
    """Visits every `gap` from a random day, until `end`."""
    first = rng.uniform(0, gap, len(time))
    left = first + gap * np.floor((np.minimum(time, end) - first) / gap)
    return rows(np.maximum(left, 0), np.where(left + gap > end, np.inf, left + gap))


@pytest.mark.parametrize("case", REFERENCE["logspline"])
def test_logspline_deletes_polspline_s_knots_and_gives_its_curves(bcos, case):
    theirs, frame = REFERENCE["logspline"][case], bcos if "pooled" in case else bcos.filter(treatment=case)
    for options in (
        {"knots": theirs["kept_knots"]},
        {"knots": theirs["start_knots"], "penalty": theirs["penalty"]},
    ):
        ours = frame.ic.smooth(times=theirs["times"], **options)
        assert ours["knots"][0].to_list() == theirs["kept_knots"]
        np.testing.assert_allclose(ours["survival"], theirs["survival"], rtol=1e-5)
        np.testing.assert_allclose(ours["density"], theirs["density"], rtol=1e-5)


def test_given_knots_are_all_kept(bcos):
    knots = REFERENCE["logspline"]["pooled"]["start_knots"]
    assert bcos.ic.smooth(times=12, knots=knots)["knots"][0].to_list() == knots
    assert len(bcos.ic.smooth(times=12, knots=4)["knots"][0]) == 6


@pytest.mark.parametrize("knots", [0, [0, 60], [5, 9]])
def test_no_inner_knot_is_the_exponential_fit(bcos, knots):
    rate = np.exp(-bcos.ic.aft("1", dist="exponential").coefficients["estimate"][0])
    table = bcos.ic.smooth(knots=knots)
    np.testing.assert_allclose(table["hazard"], rate, rtol=1e-6)
    np.testing.assert_allclose(table["survival"], np.exp(-rate * table["time"]), rtol=1e-6)


@pytest.mark.parametrize("kind", ["entry", "horizon", "negative"])
def test_logspline_is_a_general_optimiser_s_maximum(kind):
    """The oracle's spline is SciPy's, in its heights at the knots, and is integrated on a fine grid."""
    rng = np.random.default_rng(3)
    time = rng.gamma(3, 1, 300) - 3 * (kind == "negative")
    entry = rng.choice([0.5, 1, 2], 300) if kind == "entry" else np.full(300, -40.0 * (kind == "negative"))
    horizon = rng.choice([5.0, 8], 300) if kind == "horizon" else np.full(300, 80.0)
    exact, kept = rng.random(300) < 0.3, (entry < time) & (time <= horizon)
    left, right = np.where(exact, time, np.floor(2 * time) / 2), np.where(exact, time, np.ceil(2 * time) / 2)
    frame = rows(left, right, entry=entry, horizon=horizon).filter(kept)
    knots, grid = (
        np.array([-2, -0.5, 1, 4] if kind == "negative" else [1, 2, 4, 7]),
        np.arange(-40, 80.01, 0.01),
    )

    def curves(heights):
        spline, near = CubicSpline(knots, [0, *heights], bc_type="natural"), grid.clip(knots[0], knots[-1])
        log_density = spline(near) + spline(near, 1) * (grid - near)
        return log_density, cumulative_simpson(np.exp(log_density.clip(None, 30)), x=grid, initial=0)

    def deviance(heights):
        log_density, failed = curves(heights)
        low, high, opens, closes = (np.interp(column, grid, failed) for column in frame)
        chance = np.where(exact[kept], np.exp(np.interp(frame["left"], grid, log_density)), high - low)
        return -np.log(chance / (closes - opens)).sum()

    failed = curves(minimize(deviance, [0.5, 0, -2], method="Nelder-Mead", tol=1e-5).x)[1]
    start, end, *at = np.interp([entry.min(), horizon.max(), 1, 2, 4], grid, failed)
    table = frame.ic.smooth(times=[1, 2, 4], knots=knots, **({} if kind == "negative" else {kind: kind}))
    np.testing.assert_allclose(table["survival"], (end - at) / (end - start), atol=2e-5)


def test_the_kernel_on_ice_s_grid_gives_ice_s_density(bcos):
    """ICE's points 0, 1, ..., 100 are the middles of cells, and its rows hold those strictly inside them."""
    left, right = bcos["left"].fill_null(0).to_numpy(), bcos["right"].fill_null(100).clip(0, 100).to_numpy()
    table = np.column_stack([left + 1, right, *np.tile([[0.0], [101], [1]], 94)])
    theirs, no = REFERENCE["ickde"], np.zeros(1, np.bool_)
    grids = (np.array([101]), np.array([4.0]), np.zeros((1, 2), np.bool_), no)
    found, asked = np.zeros((7, 2)), (np.array([0, 7]), np.add(theirs["times"], 0.5))
    local_em(0, 1, no, np.array([0]), (np.array([0, 94]), table), False, grids, asked, found, np.zeros(1))
    np.testing.assert_allclose(found[:, 1], theirs["density"], rtol=1e-6)


@pytest.mark.parametrize(("boundary", "shift"), [("none", 0), ("reflect", 0), ("reflect", -1)])
def test_exact_times_give_the_ordinary_kernel_estimate(boundary, shift):
    time = np.random.default_rng(1).exponential(size=50) + shift
    table = rows(time, time).ic.smooth(method="kernel", bandwidth=0.3, boundary=boundary)
    centres = np.append(time, -time) if boundary == "reflect" and not shift else time
    kernels = stats.norm(centres[:, None], 0.3)
    np.testing.assert_allclose(table["density"], kernels.pdf(table["time"]).sum(axis=0) / 50, atol=1e-12)
    np.testing.assert_allclose(table["survival"], kernels.sf(table["time"]).sum(axis=0) / 50, atol=1e-12)


@pytest.mark.parametrize("truncated", [False, True])
def test_a_shrinking_bandwidth_gives_the_npmle(bcos, truncated):
    frame = bcos.with_columns(entry=pl.col("left").fill_null(0).clip(0, 8) * (pl.row_index() % 2))
    options = {"times": [10, 14, 22, 28, 42], "entry": "entry" if truncated else None}
    steps = frame.ic.survival(se=None, **options)["survival"]
    gaps = [
        (frame.ic.smooth(method="kernel", bandwidth=h, **options)["survival"] - steps).abs().max()
        for h in (1, 0.3, 0.05)
    ]
    assert gaps[0] > gaps[1] > gaps[2] < 0.01


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("workload", ["visits", "current_status", "partly"])
def test_survival_is_the_integral_of_the_density(method, workload):
    frame = make(workload, 300)
    table = frame.ic.smooth(times=np.linspace(0, 600, 601), method=method)
    np.testing.assert_allclose(
        table["survival"], 1 - cumulative_simpson(table["density"], initial=0), atol=1e-7
    )
    np.testing.assert_allclose(table["hazard"] * table["survival"], table["density"])


SHAPES = {
    "plateau": (lambda p: np.where(p < 0.6, stats.gamma(2).ppf(p / 0.6), 1e9), 1, 50),
    "two humps": (
        lambda p: np.where(p < 0.5, stats.norm(5, 1).ppf(2 * p), stats.norm(15, 2).ppf(2 * p - 1)),
        1,
        30,
    ),
    "far from 0": (stats.norm(1000, 10).ppf, 5, 1100),
    "long tail": (stats.lognorm(1.5).ppf, 0.1, 1e5),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", SHAPES)
def test_the_defaults_follow_awkward_shapes(method, shape):
    """With 1,000 subjects the standard error of survival is at most about 0.018."""
    (quantile, gap, end), rng = SHAPES[shape], np.random.default_rng(2)
    frame, probs = (
        seen_at_visits(quantile(rng.random(1000)), gap, end, rng),
        np.array([0.15, 0.3, 0.45, 0.55]),
    )
    table = frame.ic.smooth(times=quantile(probs), method=method)
    np.testing.assert_allclose(table["survival"], 1 - probs, atol=0.05)
    if shape == "plateau":
        np.testing.assert_allclose(frame.ic.smooth(times=[15, 45], method=method)["survival"], 0.4, atol=0.04)


def test_the_kernel_settles_where_long_strides_go_round_in_circles():
    frame = Design().draw(100).filter(arm=0, study=84)
    assert frame.ic.smooth(times=150, method="kernel")["survival"][0] == pytest.approx(0.5, abs=0.15)


def test_an_end_next_to_0_makes_no_knot():
    frame = rows([0, 0, 0, 1, 2], [1e-300, 2, 3, 3, 4], n=[1, 5, 5, 5, 5])
    assert frame.ic.smooth(times=1, freq="n")["knots"][0][1] > 0.1


def test_a_tail_too_long_for_one_bandwidth_gets_a_note_and_suits_logspline():
    truth, rng = stats.lognorm(2.5), np.random.default_rng(2)
    frame, probs = seen_at_visits(truth.ppf(rng.random(1000)), 0.1, 1e9, rng), np.array([0.2, 0.5, 0.9])
    with pytest.warns(ic.IcWarning, match="blurs"):
        frame.ic.smooth(times=1, method="kernel")
    np.testing.assert_allclose(frame.ic.smooth(times=truth.ppf(probs))["survival"], 1 - probs, atol=0.05)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_the_unit_of_time_does_not_matter(bcos, method, unit):
    plain = bcos.ic.smooth(method=method)
    scaled = bcos.with_columns(pl.col("left", "right") * unit).ic.smooth(method=method)
    np.testing.assert_allclose(scaled["survival"], plain["survival"], rtol=1e-6)
    np.testing.assert_allclose(scaled["hazard"] * unit, plain["hazard"], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_freq_repeats_rows_and_silent_rows_change_nothing(bcos, method):
    repeated = pl.concat([bcos, bcos, bcos.head(5).with_columns(left=0.0, right=np.inf)])
    options = {"times": [12, 30], "method": method, "se": "bootstrap", "resamples": 39}
    assert_frame_equal(bcos.ic.smooth(freq=pl.lit(2), **options), repeated.ic.smooth(**options))


@pytest.mark.parametrize("method", METHODS)
def test_the_limits_take_in_those_that_assume_no_shape(bcos, method):
    free = bcos.ic.survival(times=[2, 12, 30], se="likelihood")
    table = bcos.ic.smooth(times=[2, 12, 30], method=method, se="bootstrap", resamples=39)
    assert (table["conf_low"] <= free["conf_low"] + 1e-9).all()
    assert (table["conf_high"] >= free["conf_high"] - 1e-9).all()


def test_the_limits_of_an_exponential_fit_are_those_of_its_mean():
    """Its survival is exp(-t / mean), and the bootstrap's mean of 400 times is nearly normal."""
    time = np.random.default_rng(4).exponential(size=400)
    row = rows(time, time).ic.smooth(times=1, knots=0, se="bootstrap", confidence=0.8, resamples=499)
    means = time.mean() + np.array([-1.2816, 1.2816]) * time.std() / 20
    np.testing.assert_allclose(row.select("conf_low", "conf_high").row(0), np.exp(-1 / means), atol=0.004)


@pytest.mark.parametrize(
    ("frame", "options", "note"),
    [
        (rows([1, 2], [np.inf] * 2), {}, "no event"),
        (rows([0, 0], [0, 0]), {}, "no length"),
        (rows([0, 0], [0, 0]), {"method": "kernel"}, "no length"),
        (rows([0, 0.5, 2], [0.5, 2, np.inf]), {"knots": [0, 0.4, 1, 2]}, "too few distinct times"),
        (rows([-1, 0, 1], [0, 1, 2]), {"knots": 0}, "two tails"),
        (rows([1] * 30 + [0, 2, 3], [1] * 30 + [5, 4, 6]), {"knots": [0, 0.9, 1, 1.1, 6]}, "heap of exact"),
        (rows([0, 1], [1, 2]), {"method": "kernel", "bandwidth": 1e-9}, "raise it"),
        (rows([0, 1], [1, 2]), {"method": "kernel", "bandwidth": 1e9}, "lower it"),
        (rows([0, 1, 2], [1, 3, 1e300]), {}, "stands for no event"),
        (rows([0, 0.2], [0.2, 0.5]), {}, "outside follow-up"),
    ],
)
def test_a_curve_with_no_answer_says_why(frame, options, note):
    with pytest.warns(ic.IcWarning, match=note):
        table = frame.ic.smooth(times=1, **options)
    assert table.select("survival", "density", "hazard").row(0) == (None, None, None)


@pytest.mark.parametrize("method", METHODS)
def test_tiny_studies_get_a_curve_or_a_note_and_spoil_no_other(bcos, method):
    rng = np.random.default_rng(0)
    left = rng.integers(-1, 5, 150).astype(float)
    tiny = rows(left, left + rng.choice([0, 1, 3, np.inf], 150), study=rng.integers(1, 60, 150))
    both = pl.concat([bcos.select("left", "right", study=pl.lit(0, pl.Int64)), tiny])
    with pytest.warns(ic.IcWarning):
        table = both.ic.smooth(over="study", method=method)
    assert table["survival"].is_null().equals(table["note"].is_not_null(), check_names=False)
    assert table.select(pl.col("survival").diff().over("study").max()).item() < 1e-12
    assert_frame_equal(table.filter(study=0).drop("study"), bcos.ic.smooth(method=method), rel_tol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": 3},
        {"boundary": "none"},
        {"knots": 2, "method": "kernel"},
        {"penalty": 2, "method": "kernel"},
        {"resamples": 50},
        *({"knots": knots} for knots in (-1, 2.5, [3], [0, 9, 9], 10**9, [0, 1e9])),
    ],
)
def test_options_without_a_meaning_are_refused(bcos, options):
    with pytest.raises(ic.InputError, match=next(iter(options))):
        bcos.ic.smooth(**options)


def test_the_chart_draws_the_table_over_the_steps(bcos):
    drawn = bcos.ic.plot.smooth(by="treatment", method="kernel", bands=True, resamples=39)
    drawn.to_dict()
    table = bcos.ic.smooth(by="treatment", method="kernel", se="bootstrap", resamples=39)
    smooth = drawn.data.filter(part="smooth")
    np.testing.assert_allclose(smooth["value", "low"], table["survival", "conf_low"], atol=1e-6)
    steps = bcos.ic.plot.survival(by="treatment").data
    assert_frame_equal(drawn.data.filter(part="line")[steps.columns], steps, abs_tol=1e-6)
    np.testing.assert_allclose(
        bcos.ic.plot.smooth(show="hazard").data["value"], bcos.ic.smooth()["hazard"], 1e-6
    )
    for options in ({"bands": True, "show": "hazard"}, {"seed": 1}):
        with pytest.raises(ic.InputError, match="bands"):
            bcos.ic.plot.smooth(**options)
