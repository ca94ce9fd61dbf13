"""The bases against SciPy's B-splines and their integrals."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from icpolars.models.bayes.basis import Basis
from tests.models.bayes.oracle import m_splines

KNOTS = np.array([0.0, 0.3, 0.35, 2.0, 5.0, 7.0])
TIMES = np.concatenate([KNOTS, np.random.default_rng(0).uniform(0, 7, 50)])


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("knots", [KNOTS, KNOTS[[0, -1]]], ids=["inner knots", "none"])
def test_bases_agree_with_scipy(knots, degree):
    basis, splines = Basis(knots, degree), m_splines(knots, degree)
    assert len(basis) == len(knots) - 2 + degree
    integrals = BSpline.antiderivative(splines)
    np.testing.assert_allclose(basis.i_splines(TIMES), integrals(TIMES), atol=1e-13)
    np.testing.assert_allclose(basis.i_splines(knots[-1:]), 1, rtol=1e-13)
    # SciPy's steps belong to the later piece, and ours to the earlier.
    times = TIMES[len(KNOTS) :] if degree == 1 else TIMES
    np.testing.assert_allclose(basis.m_splines(times) / basis.unit, splines(times), atol=1e-12)


def test_a_step_at_a_knot_belongs_to_the_earlier_piece_despite_rounding():
    heights = Basis(np.array([0.0, 0.3, 1.0]), 1).m_splines(np.array([0.3, 0.1 + 0.2]))
    np.testing.assert_allclose(heights, [[1 / 0.3, 0]] * 2)


def test_a_narrow_interval_loses_no_digits():
    basis, low, width = Basis(np.array([0.0, 0.5, 1.0]), 2), np.array([0.75]), 2.0**-42
    bands = basis.bands(low, low + width, np.array([True]))
    np.testing.assert_allclose(bands.values / width, m_splines(basis.knots, 2)(0.75)[1:], rtol=1e-10)
