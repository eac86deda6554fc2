import mpmath as mp
import pytest

from countwise._core.numerics import special

PARAMETERS = [1e-14, 1e-6, 0.03, 1.0, 7.5, 11.9999, 12.0, 150.0, 3e4, 1e9, 1e15]
COUNTS = [1, 2, 5, 12, 13, 14, 40, 1000, 10**8]


@pytest.fixture(autouse=True)
def high_precision():
    with mp.workdps(80):
        yield


def log_rising(b, x):
    return mp.loggamma(mp.mpf(b) + x) - mp.loggamma(b)


@pytest.mark.parametrize("b", PARAMETERS)
def test_single_parameter_functions_match_mpmath(b):
    for x in COUNTS:
        rise = b * (mp.psi(0, mp.mpf(b) + x) - mp.psi(0, b))
        fall = mp.mpf(b) ** 2 * (mp.psi(1, b) - mp.psi(1, mp.mpf(b) + x))
        expected = [log_rising(b, x) - x * mp.log(b), rise, rise - x, rise - fall]
        found = [
            special.log_rising_excess(b, float(x)),
            special.scaled_digamma_rise(b, float(x)),
            *special.excess_slopes(b, float(x)),
        ]
        assert found == pytest.approx([float(value) for value in expected], rel=1e-10, abs=1e-50)


def test_infinite_concentration_is_the_multinomial():
    inf = float("inf")
    assert special.log_rising_excess(inf, 50.0) == 0
    assert special.scaled_digamma_rise(inf, 50.0) == 50
