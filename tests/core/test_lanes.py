"""The whole-array special functions, against mpmath."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaln

from countwise._core.numerics.lanes import (
    lane_log,
    sum_excess,
    sum_excess_slopes,
    sum_log_factorials,
)

counts = st.one_of(st.integers(1, 15), st.integers(1, 10**8))
concentrations = st.floats(-12, 15).map(lambda power: 10**power)
shares = st.floats(-16, 0).map(lambda power: 10**power)

#: Long enough to use both the vector loop and its remainder.
N = 19


def filled(*values):
    return [np.full(N, float(value)) for value in values]


def log_rising(b, x):
    return mpmath.loggamma(b + x) - mpmath.loggamma(b)


@given(counts, concentrations, shares)
def test_the_excess_and_its_slopes(x, alpha0, share):
    with mpmath.workdps(80):
        b = mpmath.mpf(alpha0) * share
        rise = b * (mpmath.digamma(b + x) - mpmath.digamma(b))
        fall = b * b * (mpmath.psi(1, b) - mpmath.psi(1, b + x))
        expected = [float(value) for value in (log_rising(b, x) - x * mpmath.log(b), rise - x, rise - fall)]
    terms = filled(share, x, 2 / N)
    found = [sum_excess(*terms, alpha0), *sum_excess_slopes(*terms, alpha0)]
    np.testing.assert_allclose(found, 2 * np.array(expected), rtol=1e-11, atol=1e-50)


@pytest.mark.parametrize("x", [1, 7, 10**8])
def test_an_infinite_concentration_is_the_multinomial(x):
    assert sum_excess(*filled(0.5, x, 1), np.inf) == 0


def test_lane_log_matches_the_library_logarithm():
    values = [*np.geomspace(1e-300, 1e300, 201), *np.linspace(0.5, 2, 101)]
    assert [lane_log(value) for value in values] == pytest.approx(np.log(values), rel=1e-15, abs=0)


@given(st.lists(st.integers(0, 10**12) | st.integers(0, 30) | st.floats(12, 1e6), min_size=1, max_size=20))
def test_log_factorials_are_scipys(counts):
    counts = np.array(counts, np.float64)
    weights = np.arange(1.0, len(counts) + 1)
    assert sum_log_factorials(counts, weights) == pytest.approx(weights @ gammaln(counts + 1.0), rel=1e-13, abs=1e-13)
