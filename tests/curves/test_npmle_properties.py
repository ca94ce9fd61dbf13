"""The interval map and the NPMLE against a dense oracle, and what must not change them."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from benchmarks.workloads import make
from tests.curves.npmle_oracle import FLAGS, cliques, dense_masses, holds, incidence, tied_frames
from tests.support import INF, intervals


@given(tied_frames())
def test_turnbull_intervals_are_the_maximal_cliques(frame):
    times, probes = cliques(frame)
    found = frame.ic.turnbull(**FLAGS).drop("index")
    if frame["left"].min() == -INF:  # Shown as 0 when all times are positive.
        found = (
            found.with_columns(lower=found["lower"].clone().scatter(0, -INF))
            if _starts_open(frame, found)
            else found
        )
    assert [list(np.flatnonzero(row)) for row in holds(found, times)] == probes
    mapped = frame.ic.interval_map(**FLAGS)
    points = np.arange(len(probes))
    spans = (mapped["first_index"].to_numpy()[:, None] <= points) & (
        points <= mapped["last_index"].to_numpy()[:, None]
    )
    np.testing.assert_array_equal(spans, incidence(frame))


def _starts_open(frame, turnbull):
    return frame.ic.interval_map(**FLAGS).filter(first_index=0)["left"].max() == -INF


@pytest.mark.parametrize(
    "algorithm",
    [
        "auto",
        "em",
        "icm",
        "emicm",
        "support_reduction",
        "vertex_exchange",
        "intra_simplex",
        "projected_gradient",
    ],
)
@given(tied_frames(most=25))
def test_masses_are_the_oracles(algorithm, frame):
    matrix = incidence(frame)
    expected = dense_masses(matrix)
    curve = frame.ic.npmle(algorithm=algorithm, **FLAGS)
    np.testing.assert_allclose(curve["mass"], expected[expected > 1e-9], atol=1e-7)
    loglik = frame.ic.summary(algorithm=algorithm, **FLAGS)["loglik"].item()
    assert loglik == pytest.approx(np.log(matrix @ expected).sum(), abs=1e-7)


@given(tied_frames(), st.integers(0, 99))
def test_row_order_and_a_monotone_change_of_time_change_no_bit(frame, seed):
    changed = frame.sample(fraction=1, shuffle=True, seed=seed).with_columns(
        pl.col("left", "right").sinh() * 1e250
    )
    assert changed.ic.npmle(**FLAGS)["mass"].equals(frame.ic.npmle(**FLAGS)["mass"])


@given(tied_frames(), st.integers(0, 99))
def test_freq_is_repeated_rows(frame, seed):
    counts = np.r_[1, np.random.default_rng(seed).integers(0, 4, frame.height - 1)]
    weighted, repeated = frame.with_columns(count=counts), frame[np.repeat(np.arange(frame.height), counts)]
    for name in ("turnbull", "npmle", "summary"):
        by_freq = getattr(weighted.ic, name)(freq="count", **FLAGS)
        assert_frame_equal(by_freq, getattr(repeated.ic, name)(**FLAGS), check_exact=True)


@given(st.lists(tied_frames(), min_size=2, max_size=4))
def test_other_studies_change_no_bit(frames):
    frames = [frame.with_columns(study=place) for place, frame in enumerate(frames)]
    together = pl.concat(frames).sample(fraction=1, shuffle=True, seed=1)
    for name in ("turnbull", "npmle", "summary"):
        apart = pl.concat([getattr(frame.ic, name)(over="study", **FLAGS) for frame in frames])
        assert_frame_equal(getattr(together.ic, name)(over="study", **FLAGS), apart, check_exact=True)


@given(tied_frames(), st.integers(0, 99))
def test_rounding_noise_changes_no_mass(frame, seed):
    noise = 1 + np.random.default_rng(seed).integers(-9, 10, (2, frame.height)) * 2.0**-52
    noisy = frame.with_columns(pl.col("left") * noise[0], pl.col("right") * noise[1])
    assert_frame_equal(noisy.ic.npmle(**FLAGS), frame.ic.npmle(**FLAGS), rel_tol=1e-13, abs_tol=0)


@given(tied_frames())
def test_times_that_share_their_leading_bits_keep_their_order(frame):
    crowded = frame.with_columns(pl.col("left", "right") * 2e-7 + 1e6)
    assert crowded.ic.npmle(**FLAGS)["mass"].equals(frame.ic.npmle(**FLAGS)["mass"])


def test_a_chain_of_near_ties_makes_an_exact_time():
    times = 1 + 0.8e-13 * np.arange(3)
    curve = intervals([times[0], times[1], 2], [times[2], times[1], 3]).ic.npmle()
    assert curve.select("lower", "upper", "mass").rows() == [
        (1, 1, pytest.approx(2 / 3)),
        (2, 3, pytest.approx(1 / 3)),
    ]


@pytest.mark.parametrize("workload", ["visits", "continuous"])
def test_large_frames_merge_their_rows_correctly(workload):
    frame = make(workload, 600_000).with_columns(shut=pl.col("x") > 0)
    options = {"by": "arm", "left_closed": "shut"}
    counted = frame.group_by("arm", "left", "right", "shut").len()
    assert_frame_equal(frame.ic.npmle(**options), counted.ic.npmle(freq="len", **options), check_exact=True)
    turnbull = frame.ic.turnbull(**options)
    rows = (
        frame.ic.interval_map(**options)
        .with_columns(index=pl.col("last_index"))
        .join(turnbull, ["arm", "index"])
    )
    assert rows.height == frame.height
    assert rows.select(
        ((pl.col("lower") >= pl.col("left")) & (pl.col("upper") <= pl.col("right"))).all()
    ).item()


@given(tied_frames(), st.integers(0, 99))
def test_weights_that_span_twelve_orders_of_magnitude_converge(frame, seed):
    counts = 10 ** np.random.default_rng(seed).integers(0, 13, frame.height)
    assert frame.with_columns(count=counts).ic.summary(freq="count", **FLAGS)["converged"].item()
