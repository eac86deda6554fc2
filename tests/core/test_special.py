"""The special functions against mpmath, alone and in the vectorised loops of the likelihood."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaln

from countwise._core.numerics import special
from countwise._core.numerics.concentration import gain, gain_slopes

counts = st.one_of(st.integers(1, 15), st.integers(1, 10**8))
concentrations = st.floats(-12, 15).map(lambda power: 10**power)
shares = st.floats(-16, 0).map(lambda power: 10**power)

#: Long enough to use both the vector loop and its remainder.
N = 19


def filled(*values):
    return [np.full(N, float(value)) for value in values]


def exact(alpha0, share, x):
    """The excess, its two slopes, and the rise."""
    with mpmath.workdps(80):
        b = mpmath.mpf(alpha0) * share
        excess = mpmath.loggamma(b + x) - mpmath.loggamma(b) - x * mpmath.log(b)
        rise = b * (mpmath.digamma(b + x) - mpmath.digamma(b))
        fall = b * b * (mpmath.psi(1, b) - mpmath.psi(1, b + x))
        return np.array([excess, rise - x, rise - fall, rise], float)


@pytest.mark.parametrize("b", [1e-14, 1e-6, 0.03, 1.0, 7.5, 11.9999, 12.0, 150.0, 3e4, 1e9, 1e15])
def test_the_functions_of_one_count(b):
    for x in [1.0, 2.0, 5.0, 12.0, 13.0, 14.0, 40.0, 1e3, 1e8]:
        found = [special.log_rising_excess(b, x), *special.excess_slopes(b, x), special.scaled_digamma_rise(b, x)]
        np.testing.assert_allclose(found, exact(b, 1, x), rtol=1e-11, atol=1e-50)


@given(counts, concentrations, shares)
def test_the_gain_and_its_slopes(x, alpha0, share):
    terms = filled(share, x, 2 / N)
    found = [gain(*terms, alpha0), *gain_slopes(*terms, alpha0)]
    np.testing.assert_allclose(found, 2 * exact(alpha0, share, x)[:3], rtol=1e-11, atol=1e-50)


@pytest.mark.parametrize("x", [1.0, 7.0, 1e8])
def test_an_infinite_concentration_is_the_multinomial(x):
    assert gain(*filled(0.5, x, 1), np.inf) == special.log_rising_excess(np.inf, x) == 0
    assert special.scaled_digamma_rise(np.inf, x) == x


def test_lane_log_matches_the_library_logarithm():
    values = [*np.geomspace(1e-300, 1e300, 201), *np.linspace(0.5, 2, 101)]
    assert [special.lane_log(value) for value in values] == pytest.approx(np.log(values), rel=1e-15, abs=0)


@given(st.lists(st.integers(0, 10**12) | st.integers(0, 30) | st.floats(12, 1e6), min_size=1, max_size=20))
def test_log_factorials_are_scipys(counts):
    counts = np.array(counts, np.float64)
    weights = np.arange(1.0, len(counts) + 1)
    assert special.sum_log_factorials(counts, weights) == pytest.approx(
        weights @ gammaln(counts + 1.0), rel=1e-13, abs=1e-13
    )
