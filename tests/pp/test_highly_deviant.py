import anndata as ad
import numpy as np
import pytest

import countwise as cw
from tests.storage import out_of_core


@pytest.fixture
def adata():
    """Genes 0-2 mark a cell type, 3-5 mark a batch, and 29 has no counts."""
    means = np.full((80, 30), 2.0)
    means[::2, :3], means[:40, 3:6], means[40:, 3:6], means[:, 29] = 0.1, 8.0, 0.0, 0.0
    return ad.AnnData(np.random.default_rng(0).poisson(means), obs={"batch": np.repeat(["x", "y"], 40)})


def marked(adata, **options):
    cw.pp.highly_deviant_genes(adata, **options)
    return np.flatnonzero(adata.var["highly_variable"]).tolist()


def test_markers_are_chosen_and_batch_genes_only_without_batch_key(adata):
    assert marked(adata, n_top_genes=6) == [0, 1, 2, 3, 4, 5]
    assert marked(adata, n_top_genes=3) == [3, 4, 5]
    assert marked(adata, n_top_genes=3, batch_key="batch") == [0, 1, 2]
    cw.tl.dm_deviance(adata, batch_key="batch", key_added="same")
    np.testing.assert_allclose(adata.var["dm_deviance"], adata.var["same"])


def test_genes_with_no_counts_are_never_chosen(adata):
    assert marked(adata) == list(range(29))


def test_subset_keeps_the_chosen_genes(adata, tmp_path):
    with pytest.raises(ValueError, match="backed AnnData cannot be subset"):
        cw.pp.highly_deviant_genes(out_of_core(adata, "backed_csr", tmp_path), subset=True)
    copied = cw.pp.highly_deviant_genes(adata, n_top_genes=3, subset=True, copy=True, key_added="top")
    assert (adata.n_vars, list(copied.var_names), list(copied.var)) == (30, ["3", "4", "5"], ["top", "top_deviance"])
    cw.pp.highly_deviant_genes(adata, n_top_genes=3, subset=True)
    assert (adata.X == copied.X).all()


@pytest.mark.compiled
def test_scanpys_pca_uses_the_chosen_genes(adata):
    import scanpy as sc

    cw.pp.dm_scores(adata)
    chosen = marked(adata, n_top_genes=6)
    adata.X = adata.layers["dm_scores"]
    sc.pp.pca(adata, n_comps=2)
    assert np.flatnonzero(adata.varm["PCs"].any(axis=1)).tolist() == chosen


def rank(adata, **options):
    cw.pp.highly_deviant_genes(adata, n_top_genes=3, batch_key="batch", **options)


@pytest.mark.parametrize("calls", ["rd", "dr", "rdd", "drr", "rdrd"])
def test_the_ranking_and_dm_deviance_both_survive(adata, calls, caplog):
    ranked = adata.copy()
    rank(ranked)
    summed = cw.tl.dm_deviance(adata, copy=True).var["dm_deviance"]
    assert not caplog.text
    assert not np.allclose(ranked.var["dm_deviance"], summed)
    for call in calls:
        {"r": rank, "d": cw.tl.dm_deviance}[call](adata)
    np.testing.assert_array_equal(adata.var["dm_deviance"], ranked.var["dm_deviance"])
    np.testing.assert_array_equal(adata.var[adata.uns["dm_deviance"]["var_column"]], summed)
    assert "dm_deviance_by_feature" in caplog.text


@pytest.mark.parametrize("first", [rank, cw.tl.dm_deviance])
def test_results_that_do_not_name_their_column_are_kept_too(adata, first):
    first(adata)
    before = adata.var["dm_deviance"].copy()
    for entry in adata.uns.values():
        del entry["var_column"]
    (cw.tl.dm_deviance if first is rank else rank)(adata)
    np.testing.assert_array_equal(adata.var["dm_deviance" if first is rank else "dm_deviance_by_feature"], before)


def test_other_keys_clash_no_more_and_leave_nothing_stale(adata):
    rank(adata, key_added="top")
    cw.tl.dm_deviance(adata, key_added="top_deviance")
    assert set(adata.var) == {"top", "top_deviance", "top_deviance_by_feature"}
    del adata.uns["top"]
    cw.tl.dm_deviance(adata, key_added="top_deviance")
    assert set(adata.var) == {"top", "top_deviance"}
