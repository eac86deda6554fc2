import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import countwise as cw
from tests.storage import round_trip


def test_points_and_medians_are_the_stored_estimates(tmp_path):
    adata = cw.datasets.simulate_tree(40, 12, alpha0=3, depth=200, pi=np.ones(12))
    cw.pp.dtm_residuals(adata, adata.uns["tree"])
    ax = cw.pl.tree_dispersion(round_trip(adata, tmp_path, "h5ad"), show=False)
    nodes, points = adata.uns["dtm_residuals"]["nodes"], ax.collections[0].get_offsets()
    np.testing.assert_array_equal(np.rint(points[:, 0]), nodes["depth"])
    np.testing.assert_allclose(points[:, 1], nodes["alpha0"])
    medians = nodes.groupby("depth")["alpha0"].quantile(0.5, interpolation="lower")
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), medians)
    assert ax.get_yscale() == "log"


def test_limits_stand_on_labelled_rows_and_unknown_nodes_are_left_out():
    counts = pd.DataFrame([[8, 0, 4, 4, 2, 0], [0, 8, 4, 4, 2, 0]], index=["x", "y"], columns=list("abcdef"))
    adata = ad.AnnData(counts)
    cw.pp.dtm_residuals(adata, "((a,b),(c,d),(e,f));", key_added="fit")
    ax = plt.subplots()[1]
    assert cw.pl.tree_dispersion(adata, ax=ax) is ax
    labels = {tick.get_position()[1]: tick.get_text() for tick in ax.get_yticklabels()}
    heights = ax.collections[0].get_offsets()[:, 1]
    assert [labels[height] for height in heights] == ["∞", "0", "∞"]
    assert ax.get_ylim()[0] < min(heights) < max(heights) < ax.get_ylim()[1]


def test_a_long_order_is_summarised_in_runs_of_stages():
    adata = cw.datasets.simulate_dm(10, 100, depth=3000)
    cw.pp.gdm_residuals(adata)
    ax = cw.pl.tree_dispersion(adata, show=False)
    assert ax.get_xlabel() == "Stage"
    assert 20 < len(ax.lines[-1].get_xdata()) <= 40


def test_nothing_to_plot_is_an_error():
    adata = ad.AnnData(np.eye(3))
    with pytest.raises(KeyError, match=r"Run countwise\.pp\.dtm_residuals"):
        cw.pl.tree_dispersion(adata)
    cw.pp.gdm_residuals(adata)
    with pytest.raises(ValueError, match="nothing to plot"):
        cw.pl.tree_dispersion(adata)
