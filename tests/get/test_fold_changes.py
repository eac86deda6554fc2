"""The plain and the shrunk fold change mean the same for every test."""

import anndata as ad
import numpy as np
import pytest

import countwise as cw

PLAIN, SHRUNK = "log2_fold_change_plain", "log2_fold_change_shrunk"
N_DOWN = 30


@pytest.fixture(scope="module")
def knocked_down():
    """Shallow cells in which a guide lowers the first genes by 70%, tested by each method."""
    rng = np.random.default_rng(0)
    means = np.tile(np.r_[np.full(N_DOWN, 0.5), np.geomspace(0.01, 1, 570)], (2000, 1))
    means[:1000, :N_DOWN] *= 0.3
    adata = ad.AnnData(rng.poisson(means * rng.gamma(2, 0.5, means.shape)))
    adata.obs["guide"] = np.repeat(["target", "control"], 1000)
    adata.obs["donor"] = [f"d{cell // 200}" for cell in range(2000)]
    cw.tl.dm_test(adata, "guide", groups="target")
    cw.tl.clipper(adata, "guide", group="target", sample_key="donor")
    cw.tl.dm_regression(adata, "~ guide", contrast=("guide", "target", "control"), sample_key="donor")
    return adata


@pytest.mark.compiled
@pytest.mark.parametrize("key", ["dm_test", "clipper", "dm_regression"])
def test_a_clear_change_stays_in_both_columns_and_noise_only_in_the_plain(knocked_down, key):
    table = cw.get.results(knocked_down, key).query("tested")
    is_down = table["feature"].astype(int) < N_DOWN
    assert table.loc[is_down, PLAIN].mean() == pytest.approx(np.log2(0.3), abs=0.15)
    assert table.loc[is_down, SHRUNK].mean() == pytest.approx(np.log2(0.3), abs=0.4)
    assert table.loc[~is_down, SHRUNK].std() < 0.7 * table.loc[~is_down, PLAIN].std()
    assert (table[SHRUNK] * table[PLAIN] >= 0).all()
    assert (table[SHRUNK].abs() <= table[PLAIN].abs()).all()


@pytest.mark.compiled
@pytest.mark.parametrize("key", ["dm_test", "clipper", "dm_regression"])
def test_the_filter_keeps_what_the_volcano_colours(knocked_down, key):
    kept = cw.get.results(knocked_down, key, fdr=0.05, min_log2_fold_change=1, direction="down")
    assert set(kept["feature"].astype(int)) >= set(range(N_DOWN))
    coloured = cw.pl.volcano(knocked_down, key, min_log2_fold_change=1, show=False).collections[1].get_offsets()
    np.testing.assert_allclose(np.sort(coloured[:, 0]), np.sort(kept[PLAIN]))


def test_a_filter_does_not_change_the_shrinkage():
    adata = cw.datasets.pbmc()
    cw.tl.dm_test(adata, "cell_type")
    some = cw.get.results(adata, group="CD19+ B", fdr=0.01).set_index("feature")[SHRUNK]
    every = cw.get.results(adata).query("group == 'CD19+ B'").set_index("feature")[SHRUNK]
    np.testing.assert_array_equal(some, every[list(some.index)])
