"""What tl.dm_test stores, as scanpy and files read it."""

import pickle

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
    names = {"names": "feature", "scores": "score", "logfoldchanges": "log2_fold_change_pooled", "pvals": "pvalue"}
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


def test_scanpy_filters_on_the_true_fold_change():
    rates = np.full((600, 200), 1.0)
    rates[:300, 0] *= 4
    rng = np.random.default_rng(0)
    adata = ad.AnnData(rng.poisson(rates * rng.gamma(3, 1 / 3, rates.shape)), obs={"group": np.repeat(["a", "b"], 300)})
    cw.tl.dm_test(adata, "group")
    kept = sc.get.rank_genes_groups_df(adata, "a", key="dm_test", log2fc_min=1)
    assert kept["names"].tolist() == ["0"]
    assert kept["logfoldchanges"].item() == pytest.approx(2, abs=0.25)


def test_scanpy_plots_comparisons_within_a_label(adata):
    adata.obs["site"] = ["x", "y"] * 22 + ["x"]
    cw.tl.dm_test(adata, "group", groups="B", within="site")
    assert sc.get.rank_genes_groups_df(adata, "y|B", key="dm_test")["names"][0] == "g1"
    plot = sc.pl.rank_genes_groups_dotplot(adata, key="dm_test", n_genes=1, dendrogram=False, return_fig=True)
    assert plot.dot_color_df["g1"].iloc[:, 0].idxmax().endswith("|B")


@pytest.mark.compiled
@pytest.mark.parametrize(
    ("n_groups", "prefix", "kept"), [(1000, "g/", False), (400, "g" * 120, False), (700, "g", True)]
)
def test_any_number_of_groups_can_be_saved(n_groups, prefix, kept, tmp_path):
    names = [f"{prefix}{k}" for k in range(n_groups)]
    adata = ad.AnnData(np.random.default_rng(0).poisson(9, (2 * n_groups, 4)), obs={"guide": pd.Categorical(names * 2)})
    cw.tl.dm_test(adata, "guide", alpha0=100.0)
    adata = pickle.loads(pickle.dumps(adata.copy()))
    assert len(sc.get.rank_genes_groups_df(adata, names[7], key="dm_test")) == 4
    assert set(adata.uns["dm_test"]["names"].dtype.names) == set(names)
    for suffix in ("h5ad", "zarr"):
        back = round_trip(adata, tmp_path, suffix).uns["dm_test"]
        assert_same(back["results"], adata.uns["dm_test"]["results"])
        assert isinstance(back["names"], str) != kept
