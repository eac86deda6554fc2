import math

import anndata as ad
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize, sparse, stats

import countwise as cw
from countwise._core import checks
from tests.storage import dense

FAMILIES = {
    "multinomial": {},
    "binomial": {},
    "poisson": {},
    "negative_binomial": {"theta": 2.5},
    "dirichlet": {"alpha0": 40.0},
}


def residuals(counts, family, **options):
    adata = ad.AnnData(counts)
    cw.pp.residuals(adata, family=family, dtype="float64", key_added="out", **options)
    return adata


def table_12(family, x, n, pi, theta=None, alpha0=None):
    def x_log(x, mean):
        return x * mpmath.log(x / mean) if x else 0

    mean = n * pi
    term = x_log(x, mean)
    if family == "binomial":
        term += x_log(n - x, n - mean)
    elif family == "poisson":
        term -= x - mean
    elif family == "negative_binomial":
        term -= x_log(x + theta, mean + theta)
    elif family == "dirichlet":
        own, null = alpha0 * x / n, alpha0 * pi
        term = (own - null) * mpmath.log(x / n) - mpmath.loggamma(own) + mpmath.loggamma(null)
    return float(mpmath.sign(x - mean) * mpmath.sqrt(abs(term)))


@pytest.mark.parametrize("family", FAMILIES)
@given(counts=arrays(np.int64, (3, 3), elements=st.integers(0, 3) | st.integers(0, 10**8)).filter(np.any))
def test_residuals_match_the_formulas_in_high_precision(family, counts):
    rows, columns = np.flatnonzero(counts.any(1)), np.flatnonzero(counts.any(0))
    used, expected = counts[np.ix_(rows, columns)] + (family == "dirichlet"), np.zeros(counts.shape)
    with mpmath.workdps(50):
        for i, j in np.ndindex(used.shape):
            x, n, total = (mpmath.mpf(int(value)) for value in (used[i, j], used[i].sum(), used[:, j].sum()))
            expected[rows[i], columns[j]] = table_12(family, x, n, total / int(used.sum()), **FAMILIES[family])
    found = residuals(counts, family, **FAMILIES[family]).layers["out"]
    assert sparse.issparse(found) == (family == "multinomial")
    # A root turns the rounding of a term near 0 into an error of its square root.
    np.testing.assert_allclose(dense(found), expected, rtol=1e-6, atol=1e-6 + 3e-8 * math.sqrt(counts.max()))


def test_each_feature_gets_its_maximum_likelihood_size():
    generator = np.random.default_rng(0)
    means = np.outer(generator.lognormal(0, 1.5, 60), [0.03, 0.4, 3, 3, 20, 500, 0])
    counts = generator.poisson(
        means * generator.gamma(shape := np.array([1, 0.05, 1, 1e6, 8, 50, 1]), 1 / shape, (60, 7))
    )
    adata = residuals(counts, "negative_binomial")
    fitted, expected = adata.var["out_theta"].to_numpy(), np.outer(counts.sum(1), adata.var["out_pi"])
    assert fitted[-1] == math.inf
    for x, mean, size in zip(counts.T[:-1], expected.T, fitted, strict=False):

        def loss(log_size, x=x, mean=mean):
            return -stats.nbinom.logpmf(x, math.exp(log_size), 1 / (1 + mean / math.exp(log_size))).sum()

        best = optimize.minimize_scalar(loss, bounds=(-10, 14), method="bounded").fun
        assert (-stats.poisson.logpmf(x, mean).sum() if math.isinf(size) else loss(math.log(size))) < best + 1e-6
    one_size = residuals(counts, "negative_binomial", theta=fitted[1]).layers["out"]
    np.testing.assert_allclose(adata.layers["out"][:, 1], one_size[:, 1])


def test_underdispersed_features_are_poisson():
    counts = np.array([[5, 1, 9], [4, 1, 10], [5, 0, 10], [5, 1, 9]])
    adata = residuals(counts, "negative_binomial")
    assert np.isinf(adata.var["out_theta"]).all()
    np.testing.assert_allclose(adata.layers["out"], residuals(counts, "poisson").layers["out"])


def test_the_dirichlet_concentration_maximises_its_likelihood():
    counts = cw.datasets.simulate_dm(15, 6, alpha0=10, depth=np.arange(15) * 20 + 30).X.toarray()
    adata, shares = residuals(counts, "dirichlet"), (counts + 1) / (counts + 1).sum(1, keepdims=True)
    pi = adata.var["out_pi"].to_numpy()
    best = optimize.minimize_scalar(lambda a: -stats.dirichlet.logpdf(shares.T, a * pi).sum(), bounds=(0.1, 1e3))
    assert adata.uns["out"]["alpha0"] == pytest.approx(best.x, rel=1e-5)


@pytest.mark.parametrize("counts", [[[3, 4], [3, 4]], [[3], [9]], [[1, 2, 3]]])
def test_the_dirichlet_says_when_it_has_nothing_to_estimate_from(counts):
    with pytest.raises(ValueError, match="every sample has the same composition"):
        residuals(np.array(counts), "dirichlet")


def test_another_family_under_the_same_key_leaves_nothing_of_the_first():
    adata = residuals(np.array([[1, 8], [7, 0], [3, 3]]), "negative_binomial")
    cw.pp.residuals(adata, family="binomial", key_added="out")
    assert (list(adata.var), adata.layers["out"].dtype) == (["out_pi"], np.float32)


def test_a_dense_result_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(checks, "memory_limit", lambda: 1 << 29)
    counts = sparse.csr_matrix(([1, 2], ([0, 1], [0, 1])), shape=(5000, 20_000))
    with pytest.raises(MemoryError, match="family='multinomial'"):
        residuals(counts, "poisson")


@pytest.mark.compiled
def test_blocks_fill_their_own_rows():
    counts = np.random.default_rng(0).poisson(1.0, (900, 700))
    means = np.outer(counts.sum(1), counts.sum(0)) / counts.sum()
    halved = stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, means)
    np.testing.assert_allclose(residuals(counts, "poisson").layers["out"] ** 2, halved, atol=1e-9)
