import anndata as ad
import numpy as np
import pandas as pd
import pytest

import countwise as cw


@pytest.fixture
def adata():
    counts = cw.datasets.simulate_dm(12, 9, alpha0=6, depth=40).X.toarray()
    counts[3], counts[:, 4] = 0, 0
    return ad.AnnData(counts)


def contrasts(counts, alpha0, pi):
    pi, out = np.broadcast_to(pi, counts.shape), np.zeros(counts.shape)
    for i, j in zip(*counts.nonzero(), strict=True):
        m = np.arange(counts[i, j])
        out[i, j] = np.log((alpha0 * counts[i, j] / counts[i].sum() + m) / (alpha0 * pi[i, j] + m)).sum()
    return out


def test_cells_genes_and_blocks_are_sums_of_the_contrast(adata, caplog):
    adata.obs["kind"] = pd.Categorical(["a/b"] * 6 + ["one", None] + ["c"] * 4, ["c", "unused", "a/b", "one"])
    adata.var["set"] = [1, 1, 1, 2, 2, 2, 2, np.nan, 1]
    cw.tl.dm_deviance(adata, groupby="kind", var_groupby="set")
    entry = adata.uns["dm_deviance"]
    terms = 2 * contrasts(adata.X, entry["alpha0"], adata.X.sum(0) / adata.X.sum())
    np.testing.assert_allclose(adata.obs["dm_deviance"], terms.sum(1))
    np.testing.assert_allclose(adata.var["dm_deviance"], terms.sum(0))
    assert entry["deviance"] == pytest.approx(terms.sum())
    assert entry["blocks"]["group"].tolist() == ["c", "c", "a/b", "a/b", "one", "one"]
    for block in entry["blocks"].itertuples():
        inside = np.ix_(adata.obs["kind"] == block.group, adata.var["set"] == float(block.var_group))
        assert (block.deviance, block.unsigned_deviance) == pytest.approx(
            (terms[inside].sum(), abs(terms[inside]).sum())
        )
        assert (block.n_counts, block.n_samples, block.n_features) == (adata.X[inside].sum(), *terms[inside].shape)
    assert "1 samples have no label" in caplog.text


def test_an_axis_without_labels_is_one_group(adata):
    adata.obs["treated"] = np.arange(12) < 5
    cw.tl.dm_deviance(adata, groupby="treated")
    blocks = adata.uns["dm_deviance"]["blocks"]
    assert blocks[["group", "var_group"]].to_numpy().tolist() == [["False", "all"], ["True", "all"]]
    np.testing.assert_allclose(blocks["deviance"], adata.obs.groupby("treated")["dm_deviance"].sum())


def test_each_batch_has_its_composition_even_where_a_gene_is_absent(adata):
    adata.X[:6, 0] = 0
    adata.obs["batch"] = np.repeat([0, 1], 6)
    cw.tl.dm_deviance(adata, batch_key="batch", alpha0=5)
    pi = np.repeat([part.sum(0) / part.sum() for part in (adata.X[:6], adata.X[6:])], 6, axis=0)
    np.testing.assert_allclose(adata.var["dm_deviance"], 2 * contrasts(adata.X, 5, pi).sum(0))


def test_a_stored_fit_is_applied_by_name(adata):
    cw.pp.dm_residuals(adata)
    new = adata[:3, ::-1].copy()
    cw.tl.dm_deviance(adata)
    cw.tl.dm_deviance(new, fit_from=adata)
    np.testing.assert_allclose(new.obs["dm_deviance"], adata.obs["dm_deviance"].iloc[:3])
    with pytest.raises(ValueError, match="cannot be combined with alpha0"):
        cw.tl.dm_deviance(new, fit_from=adata, alpha0=3)


def test_masked_features_are_in_no_block_and_get_zero(adata):
    adata.var["set"], mask = list("aaabbbccc"), np.arange(9) % 3 > 0
    part = cw.tl.dm_deviance(adata[:, mask], var_groupby="set", copy=True)
    cw.tl.dm_deviance(adata, var_groupby="set", mask_var=mask)
    pd.testing.assert_frame_equal(adata.uns["dm_deviance"]["blocks"], part.uns["dm_deviance"]["blocks"])
    np.testing.assert_allclose(adata.var["dm_deviance"][mask], part.var["dm_deviance"])
    assert not adata.var["dm_deviance"][~mask].any()
