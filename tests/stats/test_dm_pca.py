import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import digamma
from scipy.stats import binom

import countwise as cw
from countwise._core.engine.matrix import as_matrix
from countwise.stats._pca import spectrum
from countwise.stats._pca.spectrum import noise_edge, separable_edge
from countwise.stats._pca.standardised import SparsePart


def clusters(n_samples=90, n_features=40, n_types=4, seed=0):
    generator = np.random.default_rng(seed)
    means = generator.lognormal(-0.5, 1.3, n_features) * generator.lognormal(0, 0.9, (n_types, n_features))
    return generator.poisson(means[np.arange(n_samples) % n_types] * generator.uniform(0.5, 3, (n_samples, 1)))


def standardised(counts, alpha0, batch=None, design=None):
    """The dense matrix, straight from the formula."""
    batch = np.zeros(len(counts)) if batch is None else batch
    centred, depths = np.zeros(counts.shape), np.zeros((len(counts), 1))
    for name in np.unique(batch):
        rows = (batch == name) & counts.any(axis=1)
        seen = counts[rows].any(axis=0)
        x = counts[np.ix_(rows, seen)]
        pi, n = x.sum(axis=0) / x.sum(), x.sum(axis=1, keepdims=True)
        if np.isinf(alpha0):
            depth, t = n, x / n / np.sqrt(pi)
        else:
            b, w = alpha0 * pi, digamma(n + alpha0) - digamma(alpha0)
            depth, t = alpha0 * w, b * (digamma(x + b) - digamma(b)) / (w * np.sqrt(alpha0 * (b + 0.1)))
        centred[np.ix_(rows, seen)], depths[rows] = t - t.mean(axis=0), depth
    if design is not None:
        rows = counts.any(axis=1)
        columns = np.column_stack([batch[:, None] == np.unique(batch), design]).astype(float)[rows]
        centred[rows] -= columns @ np.linalg.lstsq(columns, centred[rows], rcond=1e-10)[0]
    return np.sqrt(depths) * centred


def assert_is_the_svd(result, counts, n_distinct, batch=None, design=None):
    e = standardised(counts, result.fit.alpha0, batch, design) * result.feature_weights
    _, singular, axes = np.linalg.svd(e, full_matrices=False)
    k, variances = len(result.variance), singular**2 / (len(e) - 1)
    np.testing.assert_allclose(result.variance, variances[:k], rtol=1e-3, atol=1e-5 * variances[0])
    np.testing.assert_allclose(result.variance_ratio, variances[:k] / variances.sum(), rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(result.loadings.T @ result.loadings, np.eye(k), atol=1e-4)
    np.testing.assert_allclose(np.linalg.norm(axes[:n_distinct] @ result.loadings[:, :n_distinct], axis=0), 1, 1e-4)
    np.testing.assert_allclose(result.scores, e @ result.loadings * result.shrinkage, atol=1e-4 * singular[0])
    return e


@pytest.mark.parametrize("alpha0", [None, 3.0, np.inf])
@pytest.mark.parametrize("batch", [None, np.arange(90) % 3])
def test_it_is_the_svd_of_the_dense_matrix(alpha0, batch):
    counts = clusters()
    counts[5], counts[:, 7], counts[::3, 8], counts[0, 0] = 0, 0, 0, 500
    result = cw.stats.dm_pca(counts, n_comps=20, alpha0=alpha0, batch=batch, tol=1e-3, common_depth=False)
    assert_is_the_svd(result, counts, 3, batch)
    assert not result.scores[5].any()
    assert not result.loadings[7].any()


@pytest.mark.compiled
@given(st.integers(2, 45), st.integers(5, 70), st.integers(1, 3), st.integers(0, 100))
def test_any_shape_and_rank(n_samples, n_features, n_repeats, seed):
    counts = np.tile(
        clusters(n_samples, n_features, seed=seed) + np.eye(n_samples, n_features, dtype=int), (n_repeats, 1)
    )
    result = cw.stats.dm_pca(counts, tol=1e-3, common_depth=False)
    assert result.scores.shape[1] == min(50, len(counts) - 1, counts.any(axis=0).sum() - 1)
    assert_is_the_svd(result, counts, 0)


@pytest.mark.compiled
def test_the_default_tolerance_on_real_cells():
    counts = cw.datasets.pbmc().X.toarray()
    result = cw.stats.dm_pca(counts)
    e = standardised(counts, result.fit.alpha0) * result.feature_weights
    _, singular, axes = np.linalg.svd(e, full_matrices=False)
    np.testing.assert_allclose(result.variance, singular[:50] ** 2 / 699, rtol=0.02)
    np.testing.assert_allclose(result.variance[:10], singular[:10] ** 2 / 699, rtol=1e-4)
    signal = slice(result.n_signal)
    assert np.linalg.svd(axes[signal] @ result.loadings[:, signal], compute_uv=False).min() > 0.999


def test_restarts_lose_nothing(monkeypatch):
    monkeypatch.setattr(spectrum, "_BLOCKS_HELD", 2)
    values = np.linspace(1, 0, 300, dtype=np.float32)
    found = spectrum.leading_eigenvectors(lambda v: values[:, None] * v, 300, 10, 4, 1e-3, np.random.default_rng(0))
    assert found.converged
    assert found.n_products > 10
    np.testing.assert_allclose(found.values, values[:10], rtol=1e-3)


def test_a_search_that_stops_early_says_so(monkeypatch, caplog):
    monkeypatch.setattr(spectrum, "MAX_PRODUCTS", 1)
    assert not cw.stats.dm_pca(clusters(), n_comps=5).converged
    assert "did not reach" in caplog.text


def test_the_edge_of_equal_variances_is_marchenko_and_pasturs():
    assert separable_edge(np.full(400, 900.0), np.full(900, 400.0)) == pytest.approx((20 + 30) ** 2)


def test_the_edge_of_unequal_variances_is_that_of_simulated_noise():
    generator = np.random.default_rng(0)
    noise = generator.normal(size=(500, 700)) * generator.uniform(0.3, 2, (500, 1)) * generator.uniform(0.3, 2, 700)
    edge = separable_edge((noise**2).sum(axis=1), (noise**2).sum(axis=0))
    assert edge == pytest.approx(np.linalg.norm(noise, 2) ** 2, rel=0.04)


@pytest.mark.compiled
@pytest.mark.parametrize("n_types", [1, 4, 9])
def test_the_signal_is_counted_and_the_noise_is_shrunk(n_types):
    counts = clusters(900, 400, n_types)
    result, plain = (cw.stats.dm_pca(counts, n_comps=20, shrink=shrink) for shrink in (True, False))
    assert n_types - 1 <= result.n_signal <= n_types + 1
    assert (result.shrinkage[: n_types - 1] > 0.7).all()
    assert (result.shrinkage[n_types - 1 :] < 0.35).all()
    np.testing.assert_allclose(result.scores, plain.scores * result.shrinkage, atol=1e-4)


@pytest.mark.compiled
@pytest.mark.parametrize("kept", [1 / 2, 1 / 3])
def test_thinned_cells_stay_where_they_were(kept):
    counts = clusters(800, 300)
    counts[::8] = np.random.default_rng(1).binomial(counts[::8], kept)
    scores = cw.stats.dm_pca(counts, n_comps=3).scores
    shallow, deep = scores[::8].mean(axis=0), scores[4::8].mean(axis=0)
    assert np.linalg.norm(shallow - deep) < 0.1 * np.linalg.norm(deep)


def test_values_move_along_the_slope_of_their_mean_under_thinning():
    counts = np.array([[1, 2, 7, 40, 300]])
    pi = np.array([[0.001, 0.3, 0.02, 0.2, 0.479]])
    alpha0, kept = 25.0, 0.9999

    def expected_rise(b, n):
        x = np.arange(n + 1)
        return binom.pmf(x, n, kept) @ (b * (digamma(x + b) - digamma(b)))

    rises = np.array([expected_rise(alpha0 * share, n) for share, n in zip(pi[0], counts[0], strict=True)])
    thinned = rises / np.sqrt(pi[0] + 0.1 / alpha0) / expected_rise(alpha0, counts.sum())
    part, block, codes = SparsePart(alpha0, pi), as_matrix(counts, "test").load(), np.zeros(1, np.int64)
    own = part.of(block, codes)
    moved = part.moved(block, codes, own, counts.sum() * 1.5)
    exact = alpha0 * pi[0] * (digamma(counts[0] + alpha0 * pi[0]) - digamma(alpha0 * pi[0]))
    exact /= np.sqrt(pi[0] + 0.1 / alpha0) * alpha0 * (digamma(counts.sum() + alpha0) - digamma(alpha0))
    change = np.log(thinned / exact) / np.log(kept) * np.log(1.5)
    np.testing.assert_allclose(own.entries, exact, rtol=1e-5)
    np.testing.assert_allclose(moved / exact, np.where(change > 0, 1 + change, 1 / (1 - change)), rtol=1e-4)


@pytest.mark.parametrize("common_depth", [True, False])
def test_fitted_samples_project_onto_their_scores(common_depth):
    counts, batch = clusters(), np.arange(90) % 3
    result = cw.stats.dm_pca(counts, n_comps=5, batch=batch, common_depth=common_depth)
    np.testing.assert_allclose(result.project(counts, batch=batch), result.scores, atol=1e-3)


@pytest.mark.compiled
def test_more_components_than_a_panel_holds_on_several_tiles():
    counts = clusters(700, 90)
    assert_is_the_svd(cw.stats.dm_pca(counts, n_comps=70, tol=1e-3, common_depth=False), counts, 3)


def test_identical_samples_have_no_components():
    result = cw.stats.dm_pca(np.tile([3, 1, 4, 1, 5], (8, 1)))
    np.testing.assert_allclose(result.scores, 0, atol=1e-5)
    assert result.n_signal == 0
    assert (result.variance_ratio <= 1).all()


def test_new_samples_need_the_same_features():
    with pytest.raises(ValueError, match="40 features, but the counts have 39"):
        cw.stats.dm_pca(clusters(), n_comps=2).project(clusters()[:, 1:])


@pytest.mark.compiled
@pytest.mark.parametrize("n_columns", [2, 19])
@pytest.mark.parametrize("batch", [None, np.arange(600) % 3])
def test_covariates_match_a_dense_regression(batch, n_columns):
    counts = clusters(600, 150)
    counts[5], counts[:, 7] = 0, 0
    design = np.random.default_rng(0).normal(100, 1, (600, n_columns))
    design[:, 0] = counts[:, 0] / np.maximum(counts.sum(axis=1), 1)
    result = cw.stats.dm_pca(counts, n_comps=20, batch=batch, covariates=design, tol=1e-3, common_depth=False)
    e = assert_is_the_svd(result, counts, 2, batch, design)
    edge = noise_edge(e @ result.loadings, result.loadings, (e**2).sum(axis=1), (e**2).sum(axis=0), n_columns)
    assert result.noise_edge == pytest.approx(edge / 599, rel=1e-3)
    assert result.feature_weights.min() < 0.9
    assert not result.scores[5].any()


def test_a_formula_a_frame_and_a_matrix_are_one_design_and_leave_no_trace():
    counts = clusters()
    obs = pd.DataFrame({"share": counts[:, 0] / counts.sum(axis=1), "phase": list("abc") * 30})
    design = pd.get_dummies(obs, dtype=float).to_numpy()
    scores = cw.stats.dm_pca(counts, n_comps=3, covariates="~ share + phase", obs=obs).scores
    for same in (obs, design):
        np.testing.assert_allclose(cw.stats.dm_pca(counts, n_comps=3, covariates=same).scores, scores, atol=1e-3)
    np.testing.assert_allclose(design.T @ scores, 0, atol=1e-2)


def test_a_covariate_of_an_empty_sample_alone_removes_nothing():
    counts = clusters()
    counts[5] = 0
    found = cw.stats.dm_pca(counts, n_comps=3, covariates=np.eye(90)[:, [5]])
    np.testing.assert_allclose(found.scores, cw.stats.dm_pca(counts, n_comps=3).scores, atol=1e-3)


@pytest.mark.compiled
def test_what_many_covariates_leave_of_noise_is_not_signal():
    design = np.random.default_rng(0).normal(size=(100, 50))
    result = cw.stats.dm_pca(clusters(100, 2000, n_types=1), covariates=design)
    assert result.scores.shape[1] == 49
    assert result.n_signal <= 2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"covariates": "~ age"}, TypeError, "needs obs="),
        ({"covariates": np.arange(90)}, TypeError, "a DataFrame or a matrix"),
        ({"covariates": np.ones((89, 1))}, ValueError, "89 rows"),
        ({"covariates": np.eye(90)}, ValueError, "explain all differences among 90 samples"),
    ],
)
def test_bad_covariates_are_named(options, error, message):
    with pytest.raises(error, match=message):
        cw.stats.dm_pca(clusters(), **options)


def bulk(log_means, changed, fold):
    """Two groups of ten deep samples, in which every gene has a coefficient of variation of 0.15."""
    generator = np.random.default_rng(1)
    means = np.exp(log_means) * generator.lognormal(0, 0.15, (20, len(log_means)))
    means[:10, changed] *= fold
    return generator.poisson(means)


@pytest.mark.compiled
def test_a_few_abundant_genes_do_not_lead_deep_counts():
    counts = bulk(np.r_[np.random.default_rng(0).uniform(5, 9, 1000), np.linspace(10, 14, 10)], slice(60), 2)
    result = cw.stats.dm_pca(counts, n_comps=3)
    groups = np.arange(20) < 10
    unweighted = np.linalg.svd(standardised(counts, result.fit.alpha0), full_matrices=False)[0][:, 0]
    assert np.corrcoef(unweighted, groups)[0, 1] ** 2 < 0.5
    assert np.corrcoef(result.scores[:, 0], groups)[0, 1] ** 2 > 0.9


@pytest.mark.compiled
def test_genes_of_every_abundance_vary_alike_in_deep_counts():
    counts = bulk(np.repeat([0.0, 6, 8, 10], 500), slice(0), 1)
    result = cw.stats.dm_pca(counts, n_comps=3)
    squares = (standardised(counts, result.fit.alpha0) ** 2).sum(axis=0)
    before, after = (
        np.median((squares * weights**2).reshape(4, -1), axis=1) for weights in (1, result.feature_weights)
    )
    assert min(before[0], before[3]) > 5 * before[1]
    assert after.max() < 1.5 * after.min()
    np.testing.assert_allclose(cw.stats.dm_pca(counts[:, ::-1]).feature_weights[::-1], result.feature_weights, 1e-3)


@pytest.mark.compiled
def test_shallow_counts_keep_their_weights():
    deep = bulk(np.random.default_rng(0).uniform(5, 10, 1000), slice(0), 1)
    shallow = np.random.default_rng(0).binomial(deep, 1e-3)
    weights = [cw.stats.dm_pca(counts, n_comps=3, alpha0=1e5).feature_weights for counts in (deep, shallow)]
    assert weights[0].min() < 0.2
    assert weights[1].min() > 0.95
