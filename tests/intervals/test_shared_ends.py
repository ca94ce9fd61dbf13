"""The two ways to map rows, by their shared ends and by one sort, are each other's check."""

from unittest.mock import patch

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from benchmarks.workloads import make
from icpolars.core.arguments import SHARED_DEFAULTS
from icpolars.core.groups import Groups
from icpolars.intervals.check import check_intervals
from icpolars.intervals.map import map_intervals
from icpolars.intervals.shared_ends import map_shared_ends
from icpolars.kernels.intervals.merge import merge_pairs
from tests.curves.npmle_oracle import FLAGS, tied_frames
from tests.support import intervals


def read(frame, **options):
    return check_intervals(frame, SHARED_DEFAULTS | options), Groups.of(frame.select("study"), frame.height)


def assert_both_ways_agree(frame, **options):
    rows = read(frame, **options)
    assert map_shared_ends(*rows) is not None
    shared = map_intervals(*rows)
    with patch("icpolars.intervals.map.map_shared_ends", return_value=None):
        by_sort = map_intervals(*rows)
    assert_frame_equal(shared.turnbull, by_sort.turnbull, check_exact=True)
    for one, other in zip(
        *((m.offsets, m.span_of_row, *m.spans.arrays) for m in (shared, by_sort)), strict=True
    ):
        np.testing.assert_array_equal(one, other, strict=True)


@settings(max_examples=60)
@given(st.lists(tied_frames(), min_size=1, max_size=3), st.booleans())
def test_tied_rows_with_any_closure(frames, counted):
    frame = pl.concat(frame.with_columns(study=study) for study, frame in enumerate(frames))
    frame = frame.sample(fraction=1, shuffle=True, seed=0).with_columns(count=1 + pl.row_index() % 3)
    assert_both_ways_agree(frame, freq="count" if counted else None, **FLAGS)


@pytest.mark.parametrize("studies", [3, 500])
def test_shuffled_studies_on_several_threads(studies):
    assert_both_ways_agree(make("visits", 100_000).with_columns(study=pl.row_index() % studies))


def test_too_many_distinct_ends_are_left_to_the_sort():
    assert map_shared_ends(*read(make("continuous", 10_000).with_columns(study=0))) is None


def test_another_studys_times_do_not_join_two_that_are_apart():
    # Each time is within rounding of the next, but the outer two are not of each other.
    times = [1.0, 1 + 0.8e-13, 1 + 1.6e-13]
    found = intervals(times, times, study=["a", "b", "a"]).ic.turnbull(over="study")
    assert found.select("study", "upper").rows() == [("a", times[0]), ("a", times[2]), ("b", times[1])]


@pytest.mark.parametrize("size", [5, 200])
@pytest.mark.parametrize("weighted", [False, True])
def test_merged_pairs_are_numpys_unique_rows(size, weighted):
    rng = np.random.default_rng(size)
    keys, weight = rng.integers(0, size, (2, 1000), np.int32), rng.integers(1, 9, 1000).astype(float)
    *pairs, totals, place = merge_pairs(*keys, weight if weighted else np.empty(0), size, size)
    expected, inverse = np.unique(keys, axis=1, return_inverse=True)
    np.testing.assert_array_equal(pairs, expected)
    np.testing.assert_array_equal(place, inverse)
    np.testing.assert_array_equal(totals, np.bincount(inverse, weight if weighted else None))
