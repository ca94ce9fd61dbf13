"""A slow, obvious NPMLE on a dense matrix. It shares no code with the package."""

import numpy as np
import polars as pl
from hypothesis import strategies as st
from scipy.optimize import nnls

from tests.support import INF

FLAGS = {"left_closed": "has_left", "right_closed": "has_right"}


@st.composite
def tied_frames(draw, most=14):
    """Small data on a coarse grid, so with many ties, and any mix of open and closed ends."""
    row = st.tuples(
        st.integers(-2, 7), st.sampled_from([0, 1, 1, 2, 3, 5, INF, -INF]), st.booleans(), st.booleans()
    )
    rows = [
        (-INF, time, *flags) if width == -INF else (time, time + width, flags[0] or width == 0, flags[1])
        for time, width, *flags in draw(st.lists(row, min_size=1, max_size=most))
    ]
    schema = {"left": pl.Float64, "right": pl.Float64, "has_left": pl.Boolean, "has_right": pl.Boolean}
    return pl.DataFrame(rows, schema, orient="row")


def holds(frame, times):
    """Whether each row (left, right, has_left, has_right) holds each time."""
    left, right, has_left, has_right = (column.to_numpy()[:, None] for column in frame[:, :4])
    exact = left == right
    return ((times > left) | (times == left) & (has_left | exact)) & (
        (times < right) | (times == right) & (has_right | exact)
    )


def cliques(frame):
    """Probe times, and for each maximal set of rows with a common time, the probes that they share."""
    ends = np.unique(frame[["left", "right"]].to_numpy())
    ends = ends[np.isfinite(ends)]
    times = np.sort(np.concatenate([ends, (ends[1:] + ends[:-1]) / 2, [ends[0] - 1, ends[-1] + 1]]))
    sets = [frozenset(np.flatnonzero(column)) for column in holds(frame, times).T]
    maximal = dict.fromkeys(one for one in sets if not any(one < other for other in sets))
    return times, [[probe for probe, one in enumerate(sets) if one == clique] for clique in maximal]


def incidence(frame):
    times, probes = cliques(frame)
    return holds(frame, times[[first for first, *_ in probes]]).astype(float)


def dense_masses(matrix):
    """Wang's (2007) constrained Newton method, with SciPy's non-negative least squares."""
    rows, points = matrix.shape
    mass = np.full(points, 1 / points)
    for step in [0.5] * 25 + [1.0] * 5:
        scaled = matrix / (matrix @ mass)[:, None]
        target = nnls(np.vstack([scaled - 2, np.ones(points)]), np.r_[np.zeros(rows), 1.0])[0]
        mass += step * (target / target.sum() - mass)
    assert (matrix.T @ (1 / (matrix @ mass))).max() <= rows * (1 + 1e-11), "the oracle did not converge"
    return mass
