import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import countwise as cw
from tests.core.limits import thin
from tests.stats.test_dm_pca import bulk, clusters, standardised
from tests.storage import FORMATS, OUT_OF_CORE, assert_same, out_of_core, round_trip


@pytest.fixture
def adata():
    adata = ad.AnnData(sparse.csr_matrix(clusters(60, 55)))
    adata.obs["batch"] = pd.Categorical(np.repeat(["x", "y/z"], 30))
    adata.obs["share"] = adata.X[:, 0].toarray().ravel() / np.ravel(adata.X.sum(axis=1))
    adata.obs["phase"] = pd.Categorical(["G1", "S", "G2M"] * 20)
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
def test_a_cluster_gives_the_same(adata, tmp_path, monkeypatch):
    from distributed import Client

    monkeypatch.setattr("countwise.stats._pca.axes.MOST_ROWS", 20)  # Or else the driver would do the solving.
    options = {"batch_key": "batch", "covariates": "~ share"}
    expected, held = run(adata, **options), out_of_core(adata, "dask_csr", tmp_path)
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", memory_limit=0, dashboard_address=None):
        cw.pp.dm_pca(held, n_comps=4, **options)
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


def test_residuals_can_take_the_fit_of_components_of_all_features(adata):
    expected = cw.pp.dm_residuals(adata, batch_key="batch", out=True)
    found = cw.pp.dm_residuals(adata, batch_key="batch", fit_from=run(adata, batch_key="batch"), out=True)
    assert_same(found, expected, 1e-6)
    with pytest.raises(KeyError, match="dm_residuals"):
        cw.pp.dm_residuals(adata, fit_from=run(adata, mask_var=np.arange(55) > 4))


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
        ({"batch_key": []}, ValueError, "empty list"),
        ({"batch_key": ["batch", "phse"]}, KeyError, "Did you mean"),
        ({"covariates": "~ phse"}, KeyError, "Did you mean"),
        ({"covariates": ["phase"]}, TypeError, "must be a formula"),
        ({"fit_from": ad.AnnData()}, KeyError, "Run countwise.pp.dm_pca"),
        ({"fit_from": ad.AnnData(), "shrink": False}, ValueError, "combined with shrink"),
    ],
)
def test_bad_arguments_leave_adata_alone(adata, options, error, message):
    before = adata.copy()
    with pytest.raises(error, match=message):
        cw.pp.dm_pca(adata, **options)
    assert_same(adata, before)


@pytest.mark.parametrize(("slot", "name"), [("varm", "dm_pca_means"), ("var", "dm_pca_weight")])
def test_a_damaged_reference_is_named(adata, slot, name):
    fitted = run(adata)
    del getattr(fitted, slot)[name]
    with pytest.raises(KeyError, match=f"lost '{name}'"):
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


@pytest.mark.compiled
@pytest.mark.parametrize("how", ["memory", *OUT_OF_CORE])
def test_covariates_match_a_dense_regression_wherever_the_counts_are(adata, how, tmp_path):
    held = adata.copy() if how == "memory" else out_of_core(adata, how, tmp_path)
    cw.pp.dm_pca(held, n_comps=3, covariates="~ share + phase", common_depth=False, shrink=False, tol=1e-4)
    design = pd.get_dummies(adata.obs[["share", "phase"]], dtype=float)
    e = standardised(adata.X.toarray(), held.uns["dm_pca"]["alpha0"], design=design)
    left, singular, _ = np.linalg.svd(e * held.var["dm_pca_weight"].to_numpy(), full_matrices=False)
    np.testing.assert_allclose(np.abs(held.obsm["X_pca"]), np.abs(left * singular)[:, :3], atol=5e-3)


@pytest.mark.parametrize(
    ("covariates", "same_as"),
    [
        ("~ one", None),
        ("~ site + batch", None),
        ("~ share + rest + I(3 * share) + one", "~ share"),
        ("0 + share", "~ share"),
    ],
)
def test_constant_and_collinear_covariates_add_nothing(adata, caplog, covariates, same_as):
    adata.obs = adata.obs.assign(one=0.1, site="here", rest=(1 - adata.obs["share"]).astype(np.float32))
    found = run(adata, batch_key="batch", covariates=covariates)
    assert caplog.text.count("remove nothing") == (same_as is None)
    assert_same_place(found, run(adata, batch_key="batch", covariates=same_as))


@pytest.mark.parametrize(
    ("values", "covariates", "message"),
    [
        (np.r_[np.nan, np.ones(59)], "~ odd", "'odd'.* missing"),
        ([None, *"ab" * 29, "a"], "~ odd", "'odd'.* missing"),
        (np.linspace(0, 1, 60), "~ log(odd)", r"'log\(odd\)' is not finite"),
        ([f"cell {k}" for k in range(60)], "~ odd", "'odd' has a label of its own"),
        ([f"pair {k // 2}" for k in range(60)], "~ odd * phase", "explain all differences"),
    ],
)
def test_bad_covariates_are_named(adata, values, covariates, message):
    adata.obs["odd"] = values
    with pytest.raises(ValueError, match=message):
        run(adata, covariates=covariates)


def test_new_cells_lose_the_covariates_that_they_are_given(adata, tmp_path, caplog):
    options = {"batch_key": ["batch", "phase"], "covariates": "~ share"}
    fitted = round_trip(run(adata, **options), tmp_path, "h5ad")
    assert_same_place(run(adata, fit_from=fitted, **options), fitted)
    assert not caplog.text
    kept = run(adata, fit_from=fitted, batch_key=options["batch_key"])
    assert "Pass covariates='~ share'" in caplog.text
    assert np.abs(kept.obsm["X_pca"] - fitted.obsm["X_pca"]).max() > 0.1


def test_several_batch_keys_are_their_combinations(adata):
    adata.obs["lane"] = [np.nan, 2, *[1, 2] * 29]
    adata.obs["both"] = (adata.obs["batch"].astype(str) + adata.obs["lane"].astype(str)).where(adata.obs["lane"] > 0)
    fitted = run(adata, batch_key=["batch", "obs.lane"])
    assert_same_place(fitted, run(adata, batch_key="both"))
    assert list(fitted.uns["dm_pca"]["batches"]) == ["x, 1", "x, 2", "y/z, 1", "y/z, 2"]
    query = adata[1:9].copy()
    query.obs["lane"] = query.obs["lane"].astype(int)
    assert_same_place(run(query, fit_from=fitted, batch_key=["batch", "lane"]), fitted[1:9])


@pytest.mark.compiled
def test_weights_are_stored_and_a_fit_without_them_projects_unweighted(tmp_path):
    cells = ad.AnnData(bulk(np.linspace(5, 10, 300), slice(60), 2))
    fitted = round_trip(run(cells, common_depth=False, shrink=False), tmp_path, "h5ad")
    assert fitted.uns["dm_pca"]["least_weight"] < 0.8
    assert_same_place(run(cells[:, ::-1], fit_from=fitted), fitted)
    del fitted.var["dm_pca_weight"], fitted.uns["dm_pca"]["least_weight"]
    unweighted = standardised(cells.X, fitted.uns["dm_pca"]["alpha0"]) @ fitted.varm["PCs"]
    np.testing.assert_allclose(run(cells, fit_from=fitted).obsm["X_pca"], unweighted, atol=2e-3)
