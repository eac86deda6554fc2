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
