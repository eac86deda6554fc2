import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from countwise._core.numerics.quadrature import fill_gauss_rules

POWERS = np.arange(8)


def gauss_rules(sums):
    nodes, weights = np.empty((2, len(sums), 4))
    fill_gauss_rules(sums, nodes, weights)
    return nodes, weights


def power_sums(points, weights):
    return (np.asarray(weights)[..., None] * np.asarray(points)[..., None] ** POWERS).sum(axis=-2)


def test_the_even_measure_gives_legendres_rule():
    nodes, weights = gauss_rules(np.array([(POWERS % 2 == 0) * 2 / (POWERS + 1)]))
    order = np.argsort(nodes[0])
    np.testing.assert_allclose([nodes[0, order], weights[0, order]], np.polynomial.legendre.leggauss(4), rtol=1e-13)


@pytest.mark.compiled
@given(st.lists(st.tuples(st.floats(-1, 1), st.integers(1, 10**6)), min_size=1, max_size=12), st.integers(0, 8))
def test_a_rule_has_the_power_sums_of_its_points_however_close_they_lie(pairs, narrowing):
    points, repeats = np.array(pairs).T
    sums = power_sums(points[0] + (points - points[0]) * 10.0**-narrowing, repeats)
    nodes, weights = gauss_rules(sums[None])
    assert (weights >= 0).all()
    assert (np.abs(nodes) < 1.5).all()
    errors = np.abs(power_sums(nodes, weights)[0] - sums) / sums[0]
    assert errors[:2].max() < 1e-13
    assert errors.max() < 1e-9


def test_few_points_come_back_as_themselves_in_every_strip():
    points = np.sort(np.random.default_rng(0).permuted(np.tile(np.arange(-8, 8) / 8, (150, 1)), axis=1)[:, :3])
    nodes, weights = gauss_rules(power_sums(points, np.full(points.shape, 2.0)))
    np.testing.assert_allclose(np.sort(nodes[weights > 0].reshape(-1, 3)), points, atol=1e-9)
    np.testing.assert_allclose(weights[weights > 0], 2, rtol=1e-8)
