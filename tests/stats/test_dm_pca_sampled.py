"""``dm_pca`` on counts that are larger than its sample, which is made small here to keep them so."""

from functools import cache

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import countwise as cw
from countwise._core.engine.block import SparseRows
from countwise._core.engine.matrix import as_matrix
from countwise._core.engine.sample import while_sampling
from countwise._core.engine.totals import column_totals
from countwise.stats._pca import axes, spectrum
from tests.stats.test_dm_pca import assert_is_the_svd, clusters, standardised

pytestmark = pytest.mark.compiled

N_CELLS, N_GENES, N_SAMPLED, N_TYPES, N_RARE, N_COMPS = 12_000, 400, 1500, 12, 3, 20


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(axes, "MOST_ROWS", N_SAMPLED)


@cache
def atlas():
    """Cells sorted by type, and three types of 20 to 40 cells, with markers of their own, that the sample misses."""
    generator = np.random.default_rng(0)
    base = generator.lognormal(-1.2, 1.2, N_GENES)
    is_marker = generator.random((N_TYPES + N_RARE, N_GENES)) < 0.15
    means = base * generator.lognormal(0, 1.2, is_marker.shape) ** is_marker
    means[:, : 40 * N_RARE] = 0
    means[N_TYPES:] = means[0]
    sizes = 1 / np.arange(1, N_TYPES + 1)
    types = np.sort(generator.choice(N_TYPES, N_CELLS, p=sizes / sizes.sum()))
    placeholder = as_matrix(np.ones((N_CELLS, 1)), "test")
    sampled = while_sampling(column_totals, placeholder, N_SAMPLED, N_CELLS, np.random.default_rng(0))[1].rows
    missed = np.setdiff1d(np.arange(N_CELLS), sampled)
    for rare in range(N_RARE):
        types[missed[100 + 50 * rare : 120 + 60 * rare]] = N_TYPES + rare
        means[N_TYPES + rare, 40 * rare : 40 * rare + 40] = 2
    counts = generator.poisson(means[types] * generator.lognormal(0, 0.4, (N_CELLS, 1)))
    counts[sampled[0]] = counts[missed[0]] = 0
    return counts, types


def nuisance(kind):
    """Batches, of which one is too small to be sampled, and covariates, of which one is constant in the sample."""
    if kind == "plain":
        return {}
    counts, types = atlas()
    batch = np.arange(N_CELLS) % 3
    batch[np.flatnonzero(types == N_TYPES)[:2]] = 3
    is_odd = np.arange(N_CELLS) == np.flatnonzero(types == N_TYPES + 1)[0]
    share = counts[:, 200] / np.maximum(counts.sum(axis=1), 1)
    return {"batch": batch, "covariates": np.column_stack([share, np.log1p(counts.sum(axis=1)), is_odd])}


def stored(how, folder, counts):
    """Return the counts in a file or as Dask blocks, and a list that gains the rows of each read."""
    counts, reads = sparse.csr_matrix(counts, dtype=np.float32), []

    def note(block):
        reads.append(block.shape[0])
        return block

    if how == "dask":
        blocks = da.from_array(counts, chunks=(1300, -1), asarray=False, name=False)
        return blocks.map_blocks(note, meta=counts[:0], name="noted"), reads
    ad.AnnData(counts).write_h5ad(folder / "counts.h5ad")
    return ad.read_h5ad(folder / "counts.h5ad", backed="r").X, reads


@pytest.fixture
def counted(tmp_path, monkeypatch):
    def make(how, counts):
        held, reads = stored(how, tmp_path, counts)
        cut = SparseRows.cut

        def noting_cut(rows, start, stop):
            reads.extend([stop - start] * (not isinstance(rows.data, np.ndarray)))
            return cut(rows, start, stop)

        monkeypatch.setattr(SparseRows, "cut", noting_cut)
        return held, reads

    return make


@pytest.mark.parametrize("kind", ["plain", "batches and covariates"])
def test_components_above_the_noise_are_the_exact_ones(kind, caplog):
    counts, types = atlas()
    options = nuisance(kind)
    result = cw.stats.dm_pca(counts, n_comps=N_COMPS, common_depth=False, shrink=False, **options)
    assert not caplog.text
    e = standardised(counts, result.fit.alpha0, options.get("batch"), options.get("covariates"))
    e *= result.feature_weights
    _, singular, exact = np.linalg.svd(np.linalg.qr(e, "r"))
    variances = singular**2 / (N_CELLS - 1)
    n_signal = np.count_nonzero(variances > 1.1 * result.noise_edge)
    assert n_signal >= N_TYPES + N_RARE - 1
    assert result.n_signal >= n_signal
    np.testing.assert_allclose(result.variance[:n_signal], variances[:n_signal], rtol=3e-3)
    np.testing.assert_allclose(result.variance_ratio, result.variance / variances.sum(), rtol=1e-4)
    assert np.linalg.svd(exact[:n_signal] @ result.loadings[:, :n_signal], compute_uv=False).min() > 0.995
    np.testing.assert_allclose(result.scores, e @ result.loadings, atol=1e-4 * singular[0])
    for rare in range(N_TYPES, N_TYPES + N_RARE):
        lengths = [np.linalg.norm(e[types == rare] @ found[:, :n_signal]) for found in (result.loadings, exact.T)]
        assert lengths[0] == pytest.approx(lengths[1], rel=0.02)
        assert lengths[0] > 0.7 * np.linalg.norm(e[types == rare])


@pytest.mark.parametrize("kind", ["plain", "batches and covariates"])
@pytest.mark.parametrize("how", ["backed", "dask"])
def test_four_reads_give_what_memory_does(how, kind, counted, monkeypatch):
    counts, _ = atlas()
    expected = cw.stats.dm_pca(counts, n_comps=N_COMPS, n_jobs=1, **nuisance(kind))
    monkeypatch.setattr("countwise._core.engine.executor.BLOCK_ENTRIES", 50_000)
    monkeypatch.setattr("countwise._core.engine.executor.CHUNK_ENTRIES", 100_000)
    held, reads = counted(how, counts)
    found = cw.stats.dm_pca(held, n_comps=N_COMPS, n_jobs=3, **nuisance(kind))
    assert sum(reads) == 4 * N_CELLS
    assert found.converged
    assert found.n_signal == expected.n_signal
    signal = slice(found.n_signal)
    np.testing.assert_allclose(found.variance[signal], expected.variance[signal], rtol=1e-4)
    errors = np.linalg.norm(found.scores - expected.scores, axis=0) / np.linalg.norm(expected.scores, axis=0)
    assert errors[signal].max() < 0.01


@pytest.mark.parametrize("how", ["backed", "dask"])
def test_counts_that_fit_in_the_sample_are_read_twice(how, counted):
    held, reads = counted(how, clusters())
    cw.stats.dm_pca(held)
    assert sum(reads) == 2 * 90


def test_a_smaller_tol_buys_exactness_with_more_reads(counted):
    counts = atlas()[0][::3]
    held, reads = counted("dask", counts)
    result = cw.stats.dm_pca(held, n_comps=N_COMPS, tol=1e-4, common_depth=False)
    assert sum(reads) > 4 * len(counts)
    assert_is_the_svd(result, counts, 5)


def test_a_refinement_that_stops_early_says_so(monkeypatch, caplog):
    monkeypatch.setattr(spectrum, "MAX_PRODUCTS", 2)
    assert not cw.stats.dm_pca(atlas()[0], n_comps=N_COMPS, tol=1e-5).converged
    assert "did not reach" in caplog.text


@pytest.mark.parametrize("n_sampled", [1, 3, 30])
@pytest.mark.parametrize(("n_features", "n_distinct"), [(6, 90), (70, 90), (150, 90), (150, 3)])
def test_any_sample_and_rank(n_sampled, n_features, n_distinct, monkeypatch):
    monkeypatch.setattr(axes, "MOST_ROWS", n_sampled)
    counts = np.resize(clusters(n_distinct, n_features), (90, n_features))
    counts[::2] = 0
    assert_is_the_svd(cw.stats.dm_pca(counts, n_comps=5, tol=1e-4, common_depth=False), counts, 0)


def test_samples_without_a_batch_are_centred_alike_with_and_without_a_sample(monkeypatch):
    counts = clusters(400, 150)
    options = {"batch": np.where(np.arange(400) % 5, np.arange(400) % 3, np.nan), "covariates": counts[:, :2]}
    whole = cw.stats.dm_pca(counts, n_comps=3, tol=1e-4, **options)
    monkeypatch.setattr(axes, "MOST_ROWS", 50)
    np.testing.assert_allclose(cw.stats.dm_pca(counts, n_comps=3, tol=1e-4, **options).scores, whole.scores, atol=0.01)


def test_identical_rows_are_not_refined(monkeypatch):
    monkeypatch.setattr(axes, "MOST_ROWS", 50)
    found = cw.stats.dm_pca(np.tile(clusters(1, 300), (400, 1)), n_comps=5)
    assert (found.converged, found.n_signal) == (True, 0)


def test_the_sample_shrinks_with_the_memory(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setenv("COUNTWISE_MEMORY_LIMIT", "1GB")
    assert 0.2e9 < 14 * axes.sample_limits()[1] <= 0.25e9
