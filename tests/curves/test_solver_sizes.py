"""Small curves start with exact solves and large ones do not. Both must reach one maximum."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from benchmarks.workloads import make


@pytest.mark.parametrize("workload", ["visits", "continuous", "partly"])
@pytest.mark.parametrize(("rows", "studies"), [(8, 200), (200, 20), (1_500, 2), (4_000, 1)])
def test_the_default_agrees_with_support_reduction(workload, rows, studies):
    # Support reduction takes neither the exact solves nor rough ones, and adds one point at a time.
    frame = make(workload, rows * studies).with_columns(study=pl.row_index() % studies)
    expected = frame.ic.npmle(over="study", algorithm="support_reduction")
    assert_frame_equal(frame.ic.npmle(over="study"), expected, rel_tol=0, abs_tol=1e-9)


@pytest.mark.parametrize("workload", ["visits", "continuous", "partly"])
def test_very_uneven_counts_get_the_certificate(workload):
    counts = 10 ** np.random.default_rng(1).integers(0, 7, 12_000)
    frame = make(workload, len(counts)).with_columns(count=counts, study=pl.row_index() % 200)
    assert frame.ic.summary(over="study", freq="count")["kkt_error"].max() <= 1e-9


def test_the_exact_solves_count_towards_max_iter():
    frame = make("visits", 200)
    with pytest.warns(match="did not converge"):
        assert frame.ic.summary(max_iter=2)["iterations"].item() == 2
