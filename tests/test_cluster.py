"""One result, wherever the counts are: in memory, in a backed file, on Dask's threads or on a cluster."""

import os
from contextlib import nullcontext

import anndata as ad
import dask
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata.experimental import read_elem_lazy
from distributed import Client, LocalCluster
from scipy import sparse

import countwise as cw
from tests.storage import assert_same, dense, out_of_core

pytestmark = [pytest.mark.compiled, pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr")]


def workflow(adata):
    cw.pp.dm_residuals(adata, batch_key="donor")
    cw.pp.dm_scores(adata)
    cw.pp.highly_deviant_genes(adata, n_top_genes=30)
    cw.pp.split_counts(adata, null="dm", rng=3)
    cw.tl.dm_test(adata, "substrain")
    cw.tl.dm_test(adata, "strain", sample_key="donor", key_added="by_donor")
    cw.tl.dm_deviance(adata, groupby="strain")
    cw.tl.dm_evalues(adata, rng=3)
    cw.tl.clipper(adata, "strain", group="A", rng=3)
    cw.tl.oasis_test(adata, table_key="anchor", rng=3)
    cw.tl.oasis_test(adata, within="strain", null="dm", key_added="within", rng=3)
    cw.tl.embedding_aggregation(adata, min_counts=10)
    cw.tl.counts_aggregation(adata, min_counts=10, rng=3)
    cw.tl.exchangeability_test(adata, method="chi2")
    return adata


@pytest.fixture(scope="module")
def counts():
    adata = cw.datasets.simulate_strains(60, 20, depth=30)
    adata.obs["donor"] = pd.Categorical(np.arange(60) % 7)
    return adata


@pytest.fixture(scope="module")
def expected(counts):
    return workflow(counts.copy())


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, memory_limit=0) as cluster, Client(cluster, set_as_default=False) as connection:
        yield connection


def lazily(adata, path, rows):
    import h5py
    import zarr

    getattr(adata, f"write_{path.suffix[1:]}")(path)
    lazy = adata.copy()
    with h5py.File(path) if path.suffix == ".h5ad" else nullcontext(zarr.open_group(path, mode="r")) as root:
        lazy.X = read_elem_lazy(root["X"], chunks=(rows, adata.n_vars))
    return lazy


def assert_same_results(found, expected):
    for slot in ("obs", "var", "obsm", "varm", "uns"):
        assert_same(getattr(found, slot), getattr(expected, slot), 1e-6)
    for key in ("dm_residuals", "dm_scores", "train", "test"):
        assert_same(found.layers[key], expected.layers[key], 1e-6)


def test_a_backed_file_gives_the_same_results(counts, expected, tmp_path):
    assert_same_results(workflow(out_of_core(counts, "backed_csr", tmp_path)), expected)


@pytest.mark.parametrize(("suffix", "rows", "form"), [("h5ad", 59, sparse.csr_matrix), ("zarr", 7, dense)])
def test_dask_threads_give_the_same_results(counts, expected, tmp_path, suffix, rows, form):
    adata = counts.copy()
    adata.X = form(adata.X)
    assert_same_results(workflow(lazily(adata, tmp_path / f"counts.{suffix}", rows)), expected)


@pytest.mark.parametrize(("suffix", "rows"), [("h5ad", 25), ("zarr", 13)])
def test_a_cluster_gives_the_same_results(counts, expected, client, tmp_path, suffix, rows):
    with dask.config.set(scheduler=client):
        assert_same_results(workflow(lazily(counts, tmp_path / f"counts.{suffix}", rows)), expected)


def test_a_bad_value_in_the_last_block_is_named_on_a_cluster(counts, client, tmp_path):
    adata = counts.copy()
    adata.X.data[-1] = -2
    place = f"cell '{adata.obs_names[-1]}', gene '{adata.var_names[adata.X.indices[-1]]}'"
    lazy = lazily(adata, tmp_path / "counts.h5ad", 25)
    with dask.config.set(scheduler=client), pytest.raises(ValueError, match=rf"holds -2 \({place}\)"):
        cw.pp.dm_residuals(lazy)
    assert "dm_residuals" not in lazy.uns


def test_a_worker_that_dies_changes_no_result(counts, expected, client, tmp_path):
    marker = str(tmp_path / "died")

    def die_once(block, block_id=None):
        if block_id[0] == 4 and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return block

    lazy = lazily(counts, tmp_path / "counts.h5ad", 10)
    lazy.X = lazy.X.map_blocks(die_once, meta=lazy.X._meta)
    with dask.config.set(scheduler=client):
        cw.tl.oasis_test(lazy, table_key="anchor", rng=3)
    assert os.path.exists(marker)
    assert_same(lazy.uns["oasis"], expected.uns["oasis"], 1e-6)


def test_scanpys_pca_runs_on_the_lazy_layer_restricted_to_deviant_genes(tmp_path):
    adata = cw.datasets.pbmc()
    lazy = lazily(adata, tmp_path / "counts.h5ad", 200)
    for data in (adata, lazy):
        cw.pp.dm_residuals(data)
        cw.pp.highly_deviant_genes(data, n_top_genes=100)
        sc.pp.pca(data, layer="dm_residuals", n_comps=3)
    assert np.count_nonzero(lazy.varm["PCs"][:, 0]) == 100
    np.testing.assert_allclose(np.abs(dense(lazy.obsm["X_pca"])), np.abs(adata.obsm["X_pca"]), atol=0.01)


@pytest.mark.parametrize("how", ["backed_csr", "dask_csr"])
@pytest.mark.parametrize(
    "call",
    [
        cw.pp.residuals,
        cw.pp.gdm_residuals,
        cw.pp.spatial_residuals,
        lambda adata: cw.pp.dtm_residuals(adata, "(feature_0,feature_1,feature_2);"),
        cw.tl.compare_nulls,
        cw.tl.alpha_profile,
        lambda adata: cw.tl.exchangeability_test(adata, method="permutation"),
    ],
)
def test_other_functions_say_that_they_need_memory(call, how, tmp_path):
    adata = ad.AnnData(cw.datasets.simulate_dm(10, 3).to_df(), obsm={"spatial": np.arange(20.0).reshape(10, 2)})
    with pytest.raises(ValueError, match="in memory"):
        call(out_of_core(adata, how, tmp_path))
