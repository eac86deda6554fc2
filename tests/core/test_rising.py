"""The contrast and the score in lanes, against mpmath."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from countwise._core.numerics.rising import (
    Strip,
    evaluate_contrasts,
    evaluate_rises,
    fits_single_precision,
    set_contrast,
)

counts = st.one_of(st.integers(1, 15), st.integers(1, 10**8))
#: For each precision: the powers of ten that the concentration spans, that of the least share, and the tolerance.
RANGES = {np.float64: ((-12, 15), -20, 1e-11), np.float32: ((-6, 12), -12, 2e-6)}
#: More than one row of lanes, and more than one word of marks.
N = 70


def powers_of_ten(low, high):
    return st.sampled_from([float(f"1e{low}"), float(f"1e{high}")]) | st.floats(low, high).map(lambda power: 10**power)


def log_rising(b, x):
    return mpmath.loggamma(b + x) - mpmath.loggamma(b)


def contrasts(dtype, places, *entry):
    """Evaluate a strip that has ``entry`` at ``places``, and elsewhere a count of 1 at twice its share."""
    strip = Strip.empty(dtype)
    for place in range(N):
        set_contrast(strip.entries, place, *map(float, entry if place in places else (1, 0.5, 0.25, 3)))
    out = np.empty(N, dtype)
    evaluate_contrasts(strip, False, out)
    np.testing.assert_allclose(np.delete(out, places), np.log(2), rtol=1e-6)
    return out[places]


@pytest.mark.parametrize("dtype", RANGES)
@given(counts, st.sampled_from([[0], [5, 63, 64, 69], list(range(1, N))]), st.booleans(), st.data())
def test_the_contrast_whether_few_counts_have_a_tail_or_many(dtype, x, places, close, data):
    concentrations, least_share, tolerance = RANGES[dtype]
    alpha0 = data.draw(powers_of_ten(*concentrations))
    expected = data.draw(powers_of_ten(least_share, 0))
    observed = expected * (1 - 1e-9) if close else data.draw(powers_of_ten(least_share, 0))
    with mpmath.workdps(80):
        exact = log_rising(mpmath.mpf(alpha0) * observed, x) - log_rising(mpmath.mpf(alpha0) * expected, x)
    found = contrasts(dtype, places, x, observed, expected, alpha0)
    np.testing.assert_allclose(found, float(exact), rtol=tolerance, atol=2e-11 if dtype is np.float32 else 1e-17)


@pytest.mark.parametrize("x", [1, 7, 10**8])
def test_an_infinite_concentration_is_the_multinomial(x):
    np.testing.assert_allclose(contrasts(np.float64, [3], x, 0.5, 1e-20, np.inf), x * np.log(0.5e20), rtol=1e-12)


@pytest.mark.parametrize("dtype", RANGES)
@given(counts, st.data())
def test_the_rise(dtype, x, data):
    (lowest, highest), least_share, tolerance = RANGES[dtype]
    mass = data.draw(powers_of_ten(lowest + least_share, highest))
    entries = Strip.empty(dtype).entries
    entries.counts[:] = x
    entries.masses[:] = mass
    entries.extras[:] = 3
    found = np.empty(N, dtype)
    evaluate_rises(entries, 0.25, found)
    with mpmath.workdps(80):
        rise = mass * (mpmath.digamma(mpmath.mpf(mass) + x) - mpmath.digamma(mass))
    np.testing.assert_allclose(found, 3 * float(rise) / np.sqrt(mass + 0.25), rtol=tolerance)


def test_single_precision_is_used_only_where_it_is_tested():
    assert fits_single_precision(1e-6, 1e-12)
    assert fits_single_precision(1e12, 1e-12)
    assert not any(fits_single_precision(*case) for case in ((9e-7, 0.5), (2e12, 0.5), (np.inf, 0.5), (1, 9e-13)))
