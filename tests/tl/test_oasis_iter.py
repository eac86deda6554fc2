import anndata as ad
import numpy as np
import pytest

import countwise as cw
from tests.storage import assert_same, round_trip


def test_three_groups_give_two_orthonormal_directions():
    adata = cw.datasets.simulate_planted(12, 6, n_groups=3, depth=200)
    cw.tl.oasis_iter(adata, mask_var=np.arange(6) < 5, n_splits=2)
    c, stored = adata.obsm["X_oasis_iter"], adata.uns["oasis_iter"]
    assert stored["n_components"] == 2
    assert stored["results"]["significant"].tolist() == [True, True, False]
    np.testing.assert_allclose(c.T @ c, np.eye(2), atol=1e-12)
    np.testing.assert_allclose(c[:, 0], cw.stats.oasis_test(adata.X[:, :5]).c)
    np.testing.assert_allclose(c[:, 1], cw.stats.oasis_test(adata.X[:, :5], orthogonal_to=c[:, 0]).c)
    assert np.isnan(adata.varm["oasis_iter"]).all(axis=1).tolist() == [False] * 5 + [True]
    cw.tl.oasis_iter(adata, max_comps=1, n_splits=1)
    assert adata.obsm["X_oasis_iter"].shape == (12, 1)


@pytest.mark.parametrize(("counts", "n"), [([[900, 0], [0, 900], [450, 450]], 1), ([[5, 5]], 0), (900 * np.eye(3), 2)])
def test_the_search_ends_when_the_table_is_used_up(counts, n):
    adata = cw.tl.oasis_iter(ad.AnnData(np.array(counts)), copy=True)
    assert adata.uns["oasis_iter"]["n_components"] == n


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_overdispersion_gives_no_direction_under_the_dm_null(suffix, tmp_path):
    adata = cw.datasets.simulate_dm(20, 5, alpha0=20)
    cw.tl.oasis_iter(adata, key_added="plain", n_splits=1)
    cw.tl.oasis_iter(adata, null="dm", n_splits=1)
    assert adata.uns["plain"]["n_components"] > 0
    assert adata.obsm["X_oasis_iter"].shape == (20, 0)
    assert_same(round_trip(adata, tmp_path, suffix), adata)


@pytest.mark.compiled
@pytest.mark.parametrize(("n_samples", "n_features", "n_groups", "depth"), [(20, 10, 3, 20), (100, 20, 5, 300)])
def test_the_number_of_groups_is_found_and_rarely_overshot(n_samples, n_features, n_groups, depth):
    found = []
    for seed in range(60):
        adata = cw.datasets.simulate_planted(n_samples, n_features, n_groups=n_groups, depth=depth, rng=seed)
        cw.tl.oasis_iter(adata, rng=seed)
        found.append(adata.uns["oasis_iter"]["n_components"] + 1)
    assert np.mean(np.equal(found, n_groups)) >= 0.85
    assert np.mean(np.greater(found, n_groups)) <= 0.05
