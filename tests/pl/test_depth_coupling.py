import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.decomposition import PCA

import countwise as cw
from tests.storage import out_of_core, round_trip


@pytest.fixture
def adata():
    rng = np.random.default_rng(0)
    kind = np.arange(60) % 2
    counts = rng.poisson(np.outer(rng.uniform(5, 20, 60) * (1 + 4 * kind), np.arange(1, 9)))
    layers = {"$shares": sparse.csr_matrix(counts / counts.sum(axis=1, keepdims=True))}
    obsm = {"X_mine": np.column_stack([kind, rng.normal(size=(60, 4))]), "spatial": rng.normal(size=(60, 2))}
    return ad.AnnData(sparse.csr_matrix(counts), obs={"kind": kind.astype(str)}, layers=layers, obsm=obsm)


def rows(ax):
    ax.figure.canvas.draw()
    values, places = np.asarray(ax.collections[0].get_offsets()).T
    return {label.get_text(): values[places == k] for k, label in enumerate(ax.get_yticklabels())}


def correlations(components, adata):
    return np.abs(np.corrcoef(np.log(np.ravel(adata.X.sum(axis=1))), components.T)[0, 1:])


def test_each_layer_and_embedding_is_correlated_with_log_depth(adata, tmp_path):
    ax = cw.pl.depth_coupling(round_trip(adata, tmp_path, "h5ad"), n_comps=3, show=False)
    expected = {
        "X (the counts)": correlations(PCA(3).fit_transform(adata.X.toarray()), adata),
        "\\$shares": correlations(PCA(3).fit_transform(adata.layers["$shares"].toarray()), adata),
        "X_mine": correlations(adata.obsm["X_mine"][:, :3], adata),
    }
    assert list(rows(ax)) == list(expected)
    np.testing.assert_allclose(list(rows(ax).values()), list(expected.values()), atol=1e-8)
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], np.max(list(expected.values()), axis=1))


def test_groups_that_differ_in_depth_do_not_count_as_coupling(adata):
    assert rows(cw.pl.depth_coupling(adata, "mine", show=False))["X_mine"][0] > 0.8
    found = rows(cw.pl.depth_coupling(adata, "obsm.X_mine", groupby="kind", show=False))["X_mine"]
    values = pd.DataFrame({"depth": np.log(np.ravel(adata.X.sum(axis=1))), "noise": adata.obsm["X_mine"][:, 1]})
    centred = values - values.groupby(adata.obs["kind"].to_numpy()).transform("mean")
    np.testing.assert_allclose(found[:2], [0, abs(centred.corr().iloc[0, 1])])


def test_empty_samples_and_components_past_the_rank_are_harmless(adata):
    adata.layers["counts"] = adata.X.multiply(np.arange(60)[:, None] > 0).tocsr()
    adata.layers["constant"] = np.ones(adata.shape)
    adata.X = None
    found = rows(cw.pl.depth_coupling(adata, layer="counts", show=False))
    assert found["counts (the counts)"][0] > 0.9
    assert found["\\$shares"][-1] == 0
    assert not found["constant"].any()


def test_a_backed_file_gives_the_depths_of_an_embedding(adata, tmp_path):
    backed = out_of_core(adata, "backed_csr", tmp_path)
    found = rows(cw.pl.depth_coupling(backed, "mine", show=False))["X_mine"]
    np.testing.assert_allclose(found, correlations(adata.obsm["X_mine"], adata))
    with pytest.raises(ValueError, match="name embeddings alone"):
        cw.pl.depth_coupling(backed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keys": "X_mien"}, "Did you mean 'X_mine'"),
        ({"keys": []}, "nothing to draw"),
        ({"layer": "$shares"}, "raw counts"),
        ({"layer": "rarefied"}, "Depth does not vary"),
    ],
)
def test_mistakes_are_named(adata, options, message):
    adata.layers["rarefied"] = np.random.default_rng(0).multinomial(50, np.full(8, 1 / 8), 60)
    with pytest.raises((KeyError, ValueError), match=message):
        cw.pl.depth_coupling(adata, **options)
