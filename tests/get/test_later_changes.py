"""Stored results after the user, scanpy or anndata has gone on working with the object."""

import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import countwise as cw
from tests.storage import round_trip
from tests.studies import CONTRAST, cells


@pytest.fixture
def markers():
    adata = cw.datasets.pbmc()
    cw.tl.dm_test(adata, "cell_type")
    return adata


def test_a_screen_yields_once_its_guides_are_tested_again(caplog, tmp_path):
    adata = cells()
    cw.tl.dm_regression(adata, "~ arm", contrast=CONTRAST)
    cw.tl.screen_test(adata, "gene")
    assert "n_guides" in cw.get.results(adata)
    cw.tl.dm_regression(adata, "~ donor + arm", contrast=CONTRAST)
    adata = round_trip(adata, tmp_path, "h5ad")
    assert len(cw.get.results(adata)) == adata.n_vars
    assert "has since been replaced" not in caplog.text
    assert "n_guides" in cw.get.results(adata, "screen_test")
    assert "has since been replaced" in caplog.text
    cw.tl.screen_test(adata, "gene")
    assert "n_guides" in cw.get.results(adata)


@pytest.mark.parametrize("key_added", ["rank_genes_groups_filtered", "strict"])
def test_scanpys_filtered_copy_is_no_second_result(markers, key_added):
    before = cw.get.results(markers)
    sc.tl.filter_rank_genes_groups(markers, key="dm_test", key_added=key_added)
    pd.testing.assert_frame_equal(cw.get.results(markers), before)
    assert cw.pl.volcano(markers, group="CD19+ B", show=False).get_title() == "CD19+ B against rest"
    assert cw.pl.pvalue_ecdf(markers, show=False).lines


def test_the_table_and_the_plots_follow_renamed_categories(markers):
    before = cw.get.results(markers, group="CD19+ B").drop(columns="group")
    names = list(markers.obs["cell_type"].cat.categories)
    markers.rename_categories("cell_type", ["B" if name == "CD19+ B" else name.lower() for name in names])
    pd.testing.assert_frame_equal(cw.get.results(markers, group="B").drop(columns="group"), before)
    assert cw.pl.features(markers, group="B", show=False).get_title() == "B against rest"


@pytest.mark.parametrize("read", [cw.get.results, cw.pl.volcano, cw.pl.features, cw.pl.pvalue_ecdf])
def test_a_result_that_concat_cut_down_says_so(read):
    parts = [cells()[start::2].copy() for start in (0, 1)]
    for part in parts:
        cw.tl.dm_test(part, "arm", groups="ctrl", compact=True)
    with pytest.raises(KeyError, match=r"uns\['dm_test'\] is incomplete.*concat.*again"):
        read(ad.concat(parts, uns_merge="same"))


def test_features_are_drawn_from_where_its_advice_says(markers):
    before = cw.pl.features(markers, "CD79A", group="CD19+ B", show=False).collections[0].get_offsets()
    markers.layers["counts"] = markers.X.copy()
    markers.X = markers.X.log1p()
    with pytest.raises(ValueError, match="pass layer='counts'"):
        cw.pl.features(markers, "CD79A", group="CD19+ B", show=False)
    drawn = cw.pl.features(markers, "CD79A", group="CD19+ B", layer="counts", show=False)
    np.testing.assert_array_equal(drawn.collections[0].get_offsets(), before)


@pytest.mark.compiled
def test_one_of_many_groups_is_read_without_a_copy_of_the_table():
    adata = ad.AnnData(np.random.default_rng(0).poisson(5, (400, 2000)))
    adata.obs["guide"] = np.repeat(np.arange(200), 2).astype(str)
    cw.tl.dm_test(adata, "guide")
    stored = adata.uns["dm_test"]["results"]
    tracemalloc.start()
    one = cw.get.results(adata, group="7")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(one) == adata.n_vars
    assert peak < stored.memory_usage().sum() / 5


def test_renaming_a_copy_leaves_the_originals_table_alone(markers):
    before = cw.get.results(markers)
    markers.copy().rename_categories("cell_type", list(markers.obs["cell_type"].cat.categories)[::-1])
    pd.testing.assert_frame_equal(cw.get.results(markers), before)


def test_a_table_that_is_already_in_order_can_be_written_to():
    adata = cells()
    cw.tl.oasis_test(adata)
    table = cw.get.results(adata)
    table.loc[0, ["pvalue", "log2_fold_change"]] = 2.0
    assert adata.uns["oasis"]["results"]["pvalue"].max() <= 1


def test_the_table_is_a_copy(markers):
    stored = markers.uns["dm_test"]["results"].copy()
    table = cw.get.results(markers)
    table.loc[:, table.select_dtypes(float).columns] = 0.0
    pd.testing.assert_frame_equal(markers.uns["dm_test"]["results"], stored)
