"""What tl.dm_test stores, as scanpy and files read it."""

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import countwise as cw
from tests.storage import assert_same, round_trip

GROUPS = ["CD4/CD8", "B", "NK é"]


@pytest.fixture
def adata():
    """Gene k marks group k."""
    codes = np.arange(45) % 3
    rates = 3.0 + 20 * (codes[:, None] == np.arange(8))
    adata = ad.AnnData(np.random.default_rng(0).poisson(rates).astype(np.float32))
    adata.var_names = [f"g{j}" for j in range(8)]
    adata.obs["group"] = pd.Categorical.from_codes(codes, GROUPS)
    return adata


def tick_labels():
    return {
        label.get_text() for ax in plt.gcf().axes for label in [*ax.get_xticklabels(), *ax.get_yticklabels(), *ax.texts]
    } | {ax.get_ylabel() for ax in plt.gcf().axes}


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_scanpy_reads_the_flat_table_from_a_file(adata, suffix, tmp_path):
    cw.tl.dm_test(adata, "group", mask_var=np.arange(8) < 7)
    back = round_trip(adata, tmp_path, suffix)
    assert_same(back.uns["dm_test"], adata.uns["dm_test"])
    table, flat = sc.get.rank_genes_groups_df(back, None, key="dm_test"), adata.uns["dm_test"]["results"]
    names = {"names": "feature", "scores": "score", "logfoldchanges": "log2_fold_change", "pvals": "pvalue"}
    assert_same(
        table.rename(columns={**names, "pvals_adj": "pvalue_adj"}), flat[["group", *names.values(), "pvalue_adj"]], 1e-6
    )
    assert table["names"][::7].tolist() == ["g0", "g1", "g2"]
    assert table.groupby("group", observed=True)["scores"].is_monotonic_decreasing.all()


@pytest.mark.compiled
@pytest.mark.parametrize(
    "plot", ["", "_violin", "_dotplot", "_matrixplot", "_heatmap", "_tracksplot", "_stacked_violin"]
)
def test_scanpy_plots_the_markers_from_a_file(adata, plot, tmp_path):
    cw.tl.dm_test(adata, "group")
    back = round_trip(adata, tmp_path, "h5ad")
    getattr(sc.pl, f"rank_genes_groups{plot}")(back, key="dm_test", n_genes=1, show=False)
    assert tick_labels() & set(adata.var_names) >= ({"g2"} if plot == "_violin" else {"g0", "g1", "g2"})


def test_scanpy_filters_the_markers(adata):
    cw.tl.dm_test(adata, "group")
    sc.tl.filter_rank_genes_groups(adata, key="dm_test", min_fold_change=0.5, max_out_group_fraction=1.1)
    assert pd.DataFrame(adata.uns["rank_genes_groups_filtered"]["names"]).dropna().to_numpy().tolist() == [
        ["g0", "g1", "g2"]
    ]


@pytest.mark.parametrize(
    ("values", "reference", "tested"),
    [([1, 2, 10], 2, ("1", "10")), ([True, False, False], False, ("True",)), ([1, 2, np.nan], 2, ("1.0",))],
)
def test_labels_that_are_not_text_get_a_column_that_scanpy_can_plot(adata, values, reference, tested):
    adata.obs["number"] = values * 15
    cw.tl.dm_test(adata, "number", reference=reference)
    assert adata.uns["dm_test"]["names"].dtype.names == tested
    plot = sc.pl.rank_genes_groups_dotplot(adata, key="dm_test", n_genes=1, dendrogram=False, return_fig=True)
    assert plot.dot_color_df["g0"].idxmax() == tested[0]

    cw.tl.dm_test(adata, "dm_test_groups")
    assert "dm_test_groups" in adata.obs
    cw.tl.dm_test(adata, "group")
    assert "dm_test_groups" not in adata.obs


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_copy_key_added_and_duplicate_names(adata):
    adata.var_names = list("aabcdefg")
    copied = cw.tl.dm_test(adata, "group", groups="B", key_added="markers", copy=True)
    assert not adata.uns
    assert sorted(copied.uns["markers"]["results"]["feature"]) == list("aabcdefg")
