import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import countwise as cw
from tests.core.limits import thin
from tests.stats.test_dm_pca import clusters
from tests.storage import FORMATS, OUT_OF_CORE, assert_same, out_of_core, round_trip


@pytest.fixture
def adata():
    adata = ad.AnnData(sparse.csr_matrix(clusters(60, 55)))
    adata.obs["batch"] = pd.Categorical(np.repeat(["x", "y/z"], 30))
    return adata


def run(adata, **options):
    return cw.pp.dm_pca(adata, copy=True, **(options if "fit_from" in options else {"n_comps": 4, **options}))


def assert_same_place(left, right):
    np.testing.assert_allclose(left.obsm["X_pca"], right.obsm["X_pca"], atol=2e-3)


@pytest.mark.compiled
@pytest.mark.parametrize("form", FORMATS)
def test_the_format_does_not_matter(adata, form):
    expected = run(adata, n_jobs=1)
    adata.X = FORMATS[form](adata.X.toarray())
    assert_same_place(run(adata), expected)


@pytest.mark.compiled
@pytest.mark.parametrize("how", OUT_OF_CORE)
def test_files_and_dask_give_the_same(adata, how, tmp_path):
    held = out_of_core(adata, how, tmp_path)
    cw.pp.dm_pca(held, n_comps=4, batch_key="batch")
    assert_same_place(held, run(adata, batch_key="batch"))


@pytest.mark.compiled
def test_a_cluster_gives_the_same(adata, tmp_path):
    from distributed import Client

    expected, held = run(adata, batch_key="batch"), out_of_core(adata, "dask_csr", tmp_path)
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", memory_limit=0, dashboard_address=None):
        cw.pp.dm_pca(held, n_comps=4, batch_key="batch")
    assert_same_place(held, expected)


@pytest.mark.compiled
@pytest.mark.filterwarnings("ignore:::scanpy")
def test_scanpy_follows(adata, tmp_path):
    saved = round_trip(run(adata), tmp_path, "h5ad")
    assert not [name for name in saved.layers if name is not None]
    before = saved.obsm["X_pca"].copy()
    sc.pp.neighbors(saved, n_neighbors=5)
    rows, columns = saved.obsp["distances"].nonzero()
    assert np.mean(rows % 4 == columns % 4) > 0.95
    np.testing.assert_array_equal(saved.obsm["X_pca"], before)
    assert "%" in sc.pl.pca(saved, color="batch", annotate_var_explained=True, show=False).get_xlabel()
    sc.pl.pca_loadings(saved, show=False)
    sc.pl.pca_variance_ratio(saved, n_pcs=4, show=False)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
@pytest.mark.parametrize("batch_key", [None, "batch"])
def test_fitted_cells_project_onto_themselves(adata, tmp_path, suffix, batch_key):
    adata.obs.loc[["3", "40"], "batch"] = np.nan
    fitted = run(adata, batch_key=batch_key, mask_var=np.arange(55) > 4)
    saved = round_trip(fitted, tmp_path, suffix)
    assert_same(saved, fitted)
    saved.varm["PCs"] = -saved.varm["PCs"]
    projected = run(adata[35:45, ::-1], fit_from=saved, batch_key=batch_key)
    assert_same_place(projected, fitted[35:45])
    assert_same_place(run(adata[35:45], fit_from=projected, batch_key=batch_key), projected)


def test_new_cells_may_lack_and_add_features(adata):
    fitted = run(adata[:, :50])
    assert_same_place(run(adata, fit_from=fitted), fitted)
    lacking = run(adata[:, 3:], fit_from=fitted)
    assert np.corrcoef(lacking.obsm["X_pca"][:, 0], fitted.obsm["X_pca"][:, 0])[0, 1] > 0.95


@pytest.mark.compiled
@pytest.mark.parametrize("subset", ["query", "reference", "both"])
def test_cells_keep_their_places_on_a_third_of_the_genes(subset):
    cells = ad.AnnData(clusters(200, 900))
    fitted = run(cells, n_comps=3)
    query = cells if subset == "reference" else cells[:, ::3]
    placed = run(query, fit_from=fitted if subset == "query" else fitted[:, ::3]).obsm["X_pca"]
    assert np.linalg.norm(placed - fitted.obsm["X_pca"]) < 0.25 * np.linalg.norm(fitted.obsm["X_pca"])


def test_too_few_shared_genes_get_a_warning_and_stay_in_range(adata, caplog):
    fitted = run(adata)
    weakest = np.argsort((fitted.varm["PCs"] ** 2).sum(axis=1))[:4]
    placed = run(adata[:, weakest], fit_from=fitted).obsm["X_pca"]
    assert "The 4 features shared with the reference carry only" in caplog.text
    assert placed.std() < 2 * fitted.obsm["X_pca"].std()


@pytest.mark.parametrize("batch_key", [None, "batch"])
def test_a_new_batch_gets_its_own_centre(adata, batch_key):
    reference = run(adata[:30], batch_key=batch_key)
    again = adata[:30].copy()
    again.obs["batch"] = "new"
    assert_same_place(run(again, fit_from=reference, batch_key="batch"), reference)
    again.X = sparse.csr_matrix(again.X.toarray() * np.where(np.arange(55) % 2, 4, 1))
    own, pooled = (run(again, fit_from=reference, batch_key=key).obsm["X_pca"] for key in ("batch", None))
    assert np.linalg.norm(own.mean(axis=0)) < np.linalg.norm(pooled.mean(axis=0)) / 2


def test_a_mask_is_a_subset(adata):
    mask = np.arange(55) % 3 > 0
    masked = run(adata, mask_var=mask)
    assert_same_place(masked, run(adata[:, mask]))
    assert not masked.varm["PCs"][~mask].any()


def test_another_key_leaves_scanpys_slots_alone_and_a_second_call_replaces_the_first(adata):
    found = run(run(adata, key_added="mine", batch_key="batch"), key_added="mine")
    assert (set(found.obsm), set(found.uns)) == ({"mine"}, {"mine"})
    assert_same(found, run(adata, key_added="mine"))
    assert_same_place(run(adata, fit_from=found), run(adata))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_comps": 0}, ValueError, "n_comps"),
        ({"tol": 0}, ValueError, "tol must lie"),
        ({"mask_var": np.arange(55) == 1}, ValueError, "two features"),
        ({"batch_key": "btch"}, KeyError, "Did you mean"),
        ({"fit_from": ad.AnnData()}, KeyError, "Run countwise.pp.dm_pca"),
        ({"fit_from": ad.AnnData(), "shrink": False}, ValueError, "combined with shrink"),
    ],
)
def test_bad_arguments_leave_adata_alone(adata, options, error, message):
    before = adata.copy()
    with pytest.raises(error, match=message):
        cw.pp.dm_pca(adata, **options)
    assert_same(adata, before)


def test_a_damaged_reference_is_named(adata):
    fitted = run(adata)
    del fitted.varm["dm_pca_means"]
    with pytest.raises(KeyError, match="lost 'dm_pca_means'"):
        run(adata, fit_from=fitted)


@pytest.mark.compiled
@pytest.mark.parametrize(
    ("shape", "n_comps", "batch_key"),
    [((60_000, 60), 50, None), ((20_000, 20_000), 3, None), ((3000, 3000), 3, "group")],
)
def test_the_memory_that_is_refused_is_what_would_be_held(adata, monkeypatch, shape, n_comps, batch_key):
    run(adata, batch_key="batch")  # Loads the kernels, which is not to be measured.
    large = thin(*shape, n_groups=60)
    options = {"n_comps": n_comps, "batch_key": batch_key, "tol": 0.9, "n_jobs": 1, "out": True}
    tracemalloc.start()
    cw.pp.dm_pca(large, **options)
    held = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setenv("COUNTWISE_MEMORY_LIMIT", str(held))
    with pytest.raises(MemoryError, match="COUNTWISE_MEMORY_LIMIT"):
        cw.pp.dm_pca(large, **options)
    monkeypatch.setenv("COUNTWISE_MEMORY_LIMIT", str(4 * held))
    assert cw.pp.dm_pca(large, **options).shape == (shape[0], n_comps)


@pytest.mark.compiled
def test_a_projection_is_held_to_the_memory_limit_too(adata, monkeypatch):
    fitted = run(adata, n_comps=50)
    monkeypatch.setenv("COUNTWISE_MEMORY_LIMIT", "20MB")
    with pytest.raises(MemoryError, match="50 components of 30,000 samples"):
        run(thin(30_000, 55), fit_from=fitted)
