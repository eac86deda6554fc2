from itertools import permutations, product

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse, stats

import countwise as cw
from countwise._core.engine import block
from countwise.stats._vtest import cost, squared
from countwise.stats._vtest.null import log_upper_tail
from tests.shared import reference
from tests.stats.vtest import oracle
from tests.storage import FORMATS, assert_same


def assert_matches_definition(X, blocks=None, power=2, **options):
    expected = oracle.weights(X, blocks, power)
    for form in (X, sparse.csr_array(X)):
        result = cw.stats.v_test(form, blocks, power=power, method="chi2", **options)
        assert result.statistic == pytest.approx(oracle.statistic(X, power), rel=1e-9, abs=1e-11)
        assert result.weights == pytest.approx(expected, rel=1e-9, abs=1e-11)


@pytest.mark.compiled
def test_reference_cases():
    for case in reference("vtest")["cases"]:
        X, expected, options = np.array(case["X"]), case["expected"], {"power": case["power"]}
        tables = oracle.block_distances(X, case["blocks"], **options)
        for method in ("chi2", "normal"):
            for result in (
                cw.stats.v_test(X, case["blocks"], method=method, **options),
                cw.stats.v_test(sparse.csr_array(X), case["blocks"], method=method, **options),
                cw.stats.v_test_distances(tables, method=method, n_features=X.shape[1]),
            ):
                found = [result.statistic, result.null_mean, *result.weights, *result.degrees_of_freedom, result.pvalue]
                names = ["V", "alpha", "w1", "w2", "df1", "df2", f"p_{method}"]
                np.testing.assert_allclose(found, [expected[name] for name in names], rtol=1e-8, err_msg=case["name"])


@pytest.mark.parametrize("kind", ["binary", "counts", "sparse", "real"])
@pytest.mark.parametrize("shape", [(24, 9), (7, 30)])
@pytest.mark.parametrize("power", [2, 1, 0.5, 3])
def test_statistic_and_weights_match_their_definitions(kind, shape, power):
    X = oracle.example(kind, *shape)
    assert_matches_definition(X, None, power)
    assert_matches_definition(X, np.minimum(np.arange(shape[1]) % 7, 4), power)


@given(
    arrays(float, st.tuples(st.integers(4, 7), st.integers(1, 7)), elements=st.sampled_from([0, 0, 1, -1.5, 2])),
    st.sampled_from([1, 2, 1.5]),
    st.integers(1, 7),
)
def test_any_small_matrix_matches_the_definition(X, power, n_blocks):
    assert_matches_definition(X, np.arange(X.shape[1]) % n_blocks, power)


@pytest.mark.parametrize("blas_operation", [0.0, 1e9])
@pytest.mark.parametrize("shape", [(30, 20), (15, 40)])
def test_tiles_and_passes_change_nothing(monkeypatch, shape, blas_operation):
    monkeypatch.setattr(squared, "PASS_ENTRIES", 200)
    monkeypatch.setattr(block, "BLOCK_ENTRIES", 150)
    monkeypatch.setattr(squared, "SLAB_ENTRIES", 30)
    monkeypatch.setattr(cost, "BLAS_OPERATION", blas_operation)
    assert_matches_definition(oracle.example("counts", *shape), np.arange(shape[1]) % 6, n_jobs=2)


@pytest.mark.compiled
def test_a_distance_that_takes_many_tasks_matches_scipy():
    from scipy.spatial.distance import pdist

    X = oracle.example("real", 700, 60)
    result = cw.stats.v_test(X, power=1.5, method="chi2")
    tables = [pdist(column[:, None]) ** 1.5 for column in X.T]
    assert result.statistic == pytest.approx(sum(tables).var() / 60, rel=1e-9)
    assert result.null_mean == pytest.approx(np.mean([table.var() for table in tables]), rel=1e-9)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("method", ["chi2", "permutation"])
def test_every_format_gives_the_same_result(form, method):
    X = oracle.example("counts", 12, 8).astype(int)
    expected = cw.stats.v_test(X, method=method, n_perms=10)
    assert_same(vars(cw.stats.v_test(FORMATS[form](X), method=method, n_perms=10)), vars(expected), 1e-12)


@pytest.mark.parametrize("kind", ["binary", "counts", "real"])
@pytest.mark.parametrize("shape", [(40, 12), (9, 70)])
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (2.0**30, 1), (0, 1e-60), (-3, 1e60)])
def test_a_dense_array_is_measured_as_it_lies_with_the_same_result(kind, shape, offset, unit, monkeypatch):
    X = (oracle.example(kind, *shape) + offset) * unit
    X[:, 1], X[:, 4] = 0, X[0, 4]
    expected = cw.stats.v_test(sparse.csr_array(X - offset * unit), method="chi2")
    monkeypatch.delattr(block, "_compress")
    result = cw.stats.v_test(X, method="chi2")
    assert result.n_blocks == expected.n_blocks
    for name in ("statistic", "neg_log10_pvalue", "null_mean", "null_sd", "weights"):
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("method", ["chi2", "normal", "permutation", "bootstrap", "auto"])
@pytest.mark.parametrize(("kind", "power"), [("binary", 2), ("counts", 2), ("real", 2), ("counts", 1), ("sparse", 3)])
def test_scale_changes_no_pvalue(method, kind, power):
    X = oracle.example(kind, 10, 12)
    expected = cw.stats.v_test(X, power=power, method=method, n_perms=20)
    for factor in (1e-3, 1e30):
        result = cw.stats.v_test(X * factor, power=power, method=method, n_perms=20)
        assert result.pvalue == pytest.approx(expected.pvalue, rel=1e-9)
        assert result.statistic == pytest.approx(expected.statistic * factor ** (2 * power), rel=1e-9)


@pytest.mark.parametrize("shape", [(30, 8), (8, 30)])
@pytest.mark.parametrize("power", [1, 2])
def test_a_large_offset_does_not_cancel(shape, power):
    X = oracle.example("counts", *shape)
    near, far = (cw.stats.v_test(values, power=power, method="chi2") for values in (X, X + 1e9))
    assert far.pvalue == pytest.approx(near.pvalue, rel=1e-5)


def test_null_moments_are_those_of_all_permutations():
    X = oracle.example("real", 4, 3)
    orders = [list(order) for order in permutations(range(4))]
    values = [oracle.statistic(np.column_stack([X[:, 0], X[a, 1], X[b, 2]])) for a, b in product(orders, orders)]
    result = cw.stats.v_test(X, method="chi2")
    assert (result.null_mean, result.null_sd) == pytest.approx((np.mean(values), np.std(values)), rel=1e-10)
    assert result.z_score == pytest.approx((values[0] - np.mean(values)) / np.std(values))


@pytest.mark.parametrize("degrees", [(3, 2), (49, 1175), (99_999, 4_999_850_000)])
@pytest.mark.parametrize("z", [-1.5, 0.0, 0.01, 2.0, 25.0])
def test_tail_with_equal_weights_is_one_chi_square(degrees, z):
    df = sum(degrees)
    value = df + z * np.sqrt(2 * df)
    expected = stats.chi2.logsf(value, df)
    assert log_upper_tail(1e-20 * value, (1e-20, 1e-20), degrees) == pytest.approx(expected, rel=1e-7)
    assert log_upper_tail(value, (0.0, 1.0), (5, df)) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("degrees", [(3, 2), (246, 30_134), (99_999, 4_999_850_000)])
@pytest.mark.parametrize("share", [1e-300, 1e-30, 1e-15, 1e-12, 1e-9])
def test_tail_is_one_within_rounding_of_zero(share, degrees):
    mean = degrees[0] + 0.3 * degrees[1]
    assert log_upper_tail(share * mean, (1.0, 0.3), degrees) == pytest.approx(0, abs=1e-12)


@given(st.floats(1e-6, 0.95), st.floats(0.01, 1e9))
def test_tail_of_two_exponentials_has_a_closed_form(weight, value):
    with mpmath.workdps(40):
        w, half = mpmath.mpf(weight), mpmath.mpf(value) / 2
        expected = float(mpmath.log((mpmath.exp(-half) - w * mpmath.exp(-half / w)) / (1 - w)))
    assert log_upper_tail(value, (1.0, weight), (2, 2)) == pytest.approx(expected, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("z", [-2, 1, 10, 1000])
@pytest.mark.parametrize(("weight", "df"), [(0.3, 54), (1e-3, 5000), (1e-5, 5e9), (1e-12, 5e15)])
def test_far_tail_matches_a_convolution_with_an_exponential(weight, df, z):
    with mpmath.workdps(40):
        w, shape = mpmath.mpf(weight), mpmath.mpf(df) / 2
        value = float(2 + w * df + z * mpmath.sqrt(4 + 2 * df * w * w))
        sd, limit = mpmath.sqrt(shape), value / (2 * w)

        def integrand(x):
            density = (shape - 1) * mpmath.log(x) - x - mpmath.loggamma(shape)
            return mpmath.exp(density + min(w * x, value / 2) - w * shape)

        knots = sorted({max(shape + k * sd, 0) for k in (-30, -4, 0, 4, 12, 60)} | {min(limit, shape + 60 * sd)})
        expected = float(mpmath.log(mpmath.quad(integrand, knots, method="gauss-legendre")) + w * shape - value / 2)
    assert log_upper_tail(value, (1.0, weight), (2, df)) == pytest.approx(expected, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("method", ["chi2", "normal", "permutation"])
def test_null_histogram_has_the_null_mean(method):
    result = cw.stats.v_test(oracle.example("real", 10, 12), method=method, n_perms=150)
    probabilities, edges = result.null_histogram(30)
    assert probabilities.sum() == pytest.approx(1, abs=2e-3)
    assert probabilities @ (edges[1:] + edges[:-1]) / 2 == pytest.approx(result.null_mean, abs=result.null_sd / 4)


def test_strong_results_rank_after_the_pvalue_underflows():
    X = oracle.example("real", 80, 40)
    weak, strong = (cw.stats.v_test(X + shift * (np.arange(80) % 2)[:, None], method="chi2") for shift in (5, 50))
    assert weak.pvalue == strong.pvalue == 0
    assert 308 < weak.neg_log10_pvalue < strong.neg_log10_pvalue < np.inf
