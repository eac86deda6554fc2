"""Counts in `raw` and `obsm`: what follows a call, and the files and commands that read them."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import countwise as cw
from countwise.cli import main
from tests.storage import assert_same, dense_table, round_trip

KEPT = [7, 0, 3, 4]


@pytest.fixture
def whole():
    adata = cw.datasets.simulate_strains(12, 6, depth=40, error_rate=0.005, strain_fraction=0.5, substrain_fraction=0.2)
    adata.var["symbol"] = [f"S{k}" for k in range(adata.n_vars)]
    adata.obsm["X_umap"] = np.random.default_rng(0).normal(size=(12, 2))
    return adata


@pytest.fixture
def adata(whole):
    """As scanpy's tutorial leaves it: a few genes, normalised, with the counts of all in `raw`, and in `obsm` too."""
    adata = whole.copy()
    adata.raw = whole.copy()
    adata.X = adata.X.log1p()
    adata.obsm["table"] = dense_table(whole)
    adata.obsm["sparse"] = whole.X.copy()
    return adata[:, KEPT].copy()


def drawn(ax):
    marks = [mark.get_offsets() for mark in ax.collections] + [image.get_array() for image in ax.images]
    marks += [mark.get_array() for mark in ax.collections if mark.get_array() is not None]
    words = [text.get_text() for text in (*ax.texts, *ax.get_xticklabels(), *ax.get_yticklabels())]
    assert marks
    return {"marks": dict(enumerate(marks)), "words": words}


def test_a_mask_over_the_genes_of_adata_selects_them_in_raw(adata, whole):
    adata.var["chosen"] = chosen = np.array([True, True, False, True])
    expected = cw.tl.dm_deviance(whole, mask=whole.var_names.isin(adata.var_names[chosen]), out=True)
    for mask in ("chosen", chosen, adata.var["chosen"][::-1], whole.var_names.isin(adata.var_names[chosen])):
        assert_same(cw.tl.dm_deviance(adata, use="raw", mask=mask, out=True), expected)


def test_var_prevails_over_the_older_columns_of_raw(adata):
    adata.var["symbol"] = list("abcd")
    cw.tl.dm_test(adata, "strain", use="raw")
    symbols = cw.get.results(adata, group="A", annotations="var.symbol").set_index("feature")["symbol"]
    assert symbols[adata.raw.var_names[[7, 0, 1]]].tolist() == ["a", "b", "S1"]
    del adata.raw
    assert cw.get.results(adata, group="A", annotations="symbol")["symbol"].count() == len(KEPT)


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_genes_that_cannot_be_matched_are_refused_with_a_cure_that_works(adata, whole):
    adata.var_names = [adata.var_names[0]] * 4
    with pytest.raises(ValueError, match="repeat"):
        cw.pp.dm_residuals(adata, use="raw")
    adata.var_names = list("abcd")
    with pytest.raises(ValueError, match=r"lacks 4 of the 4 .* adata = adata\.raw\.to_adata\(\)"):
        cw.pp.dm_residuals(adata, use="raw")
    assert_same(cw.pp.dm_residuals(adata.raw.to_adata(), out=True), cw.pp.dm_residuals(whole, out=True))


def test_a_missing_matrix_is_named(adata, whole):
    with pytest.raises(ValueError, match=r"adata\.raw is empty"):
        cw.pp.dm_residuals(whole, use="raw")
    with pytest.raises(KeyError, match="Did you mean 'table'"):
        cw.pp.dm_residuals(adata, use="obsm.tables")
    with pytest.raises(ValueError, match=r"adata\.obsm\['X_umap'\] holds"):
        cw.pp.dm_residuals(adata, use="obsm.X_umap")


def test_subset_keeps_the_marked_genes_that_adata_has(adata, whole):
    marked = cw.pp.highly_deviant_genes(whole, n_top_genes=8, subset=True, out=True).index
    expected = [name for name in adata.var_names if name in marked]
    with pytest.raises(ValueError, match="subset=True keeps genes of adata"):
        cw.pp.highly_deviant_genes(adata, use="obsm.table", subset=True)
    cw.pp.highly_deviant_genes(adata, use="raw", n_top_genes=8, subset=True)
    assert list(adata.var_names) == expected


@pytest.mark.parametrize("use", ["raw", "obsm.table"])
@pytest.mark.parametrize("function", [cw.pp.dm_scores, cw.pp.dm_pca])
def test_a_saved_fit_keeps_the_features_that_adata_lacks(adata, whole, use, function, tmp_path):
    function(adata, use=use, batch_key="strain")
    del adata.raw
    expected = function(whole, batch_key="strain", fit_from=function(whole, batch_key="strain", copy=True), out=True)
    assert_same(function(whole, batch_key="strain", fit_from=round_trip(adata, tmp_path, "zarr"), out=True), expected)


@pytest.mark.parametrize(
    ("analyse", "options", "plot", "shown"),
    [
        (cw.pp.dm_residuals, {}, cw.pl.shrinkage, {}),
        (cw.pp.highly_deviant_genes, {"n_top_genes": 5}, cw.pl.highly_deviant_genes, {"feature_names": "var.symbol"}),
        (cw.tl.oasis_test, {"table_key": "anchor", "within": "strain"}, cw.pl.oasis_table, {"color": "obs.strain"}),
        (cw.tl.dm_test, {"groupby": "strain", "groups": "A"}, cw.pl.features, {"feature_names": "var.symbol"}),
        (cw.tl.dm_regression, {"design": "~ strain", "tree": ["anchor"]}, cw.pl.tree, {}),
    ],
)
def test_plots_follow_a_saved_result_to_raw(adata, whole, analyse, options, plot, shown, tmp_path):
    analyse(whole, **options)
    analyse(adata, use="raw", **options)
    saved = round_trip(adata, tmp_path, "h5ad")
    assert_same(drawn(plot(saved, show=False, **shown)), drawn(plot(whole, show=False, **shown)))


@pytest.mark.parametrize("use", ["raw", "obsm.table"])
def test_an_embedding_is_coloured_by_a_feature_that_adata_lacks(adata, whole, use):
    color = whole.var_names[1]
    expected = drawn(cw.pl.embedding(whole, "umap", color=color, use="X", show=False))
    assert_same(drawn(cw.pl.embedding(adata, "umap", color=color, use=use, show=False)), expected)


def test_aggregation_follows_the_test_to_raw(adata, whole):
    cw.tl.oasis_test(whole, table_key="anchor")
    cw.tl.oasis_test(adata, table_key="anchor", use="raw")
    assert_same(*(cw.tl.embedding_aggregation(data, min_counts=10, out=True) for data in (adata, whole)))
    assert_same(cw.io.describe_anchors(adata, use="raw"), cw.io.describe_anchors(whole))


@pytest.mark.parametrize("how", ["backed", "dask"])
def test_raw_may_stay_out_of_memory(adata, how, tmp_path):
    expected = cw.pp.dm_residuals(adata, use="raw", copy=True)
    if how == "backed":
        adata.write_h5ad(tmp_path / "in.h5ad")
        adata = ad.read_h5ad(tmp_path / "in.h5ad", backed="r")
    else:
        blocks = pytest.importorskip("dask.array").from_array(adata.raw.X, chunks=(5, -1), asarray=False)
        adata.raw = ad.AnnData(blocks, var=adata.raw.var)
    cw.pp.dm_residuals(adata, use="raw")
    assert_same(adata.layers["dm_residuals"], expected.layers["dm_residuals"], 1e-6)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
@pytest.mark.parametrize("use", ["raw", "obsm.table", "obsm.sparse"])
def test_a_streamed_file_gets_what_the_function_stores(adata, use, suffix, tmp_path):
    adata.write_h5ad(tmp_path / "in.h5ad")
    cw.io.transform_file(tmp_path / "in.h5ad", tmp_path / f"out.{suffix}", use=use, batch_key="obs.strain")
    cw.pp.dm_residuals(adata, use=use, batch_key="strain")
    assert_same(getattr(ad, f"read_{suffix}")(tmp_path / f"out.{suffix}"), adata, 1e-6)


def run(folder, line, source="in.h5ad"):
    command, *options = line.split()
    paths = [str(folder / source), "-o", str(folder / "out.h5ad"), "--force"]
    return CliRunner().invoke(main, [command, *paths, *(word.replace("@", f"{folder}/") for word in options)])


@pytest.mark.parametrize("use", ["raw", "obsm.table"])
@pytest.mark.parametrize(
    ("line", "columns"),
    [
        ("normalize", ["feature", "dm_residuals"]),
        ("compare --groupby strain", ["feature", "pvalue"]),
        ("oasis --table-key anchor", ["pvalue"]),
        ("exchangeability --n-perms 9", ["pvalue"]),
        ("exchangeability --n-perms 9 --transform scores", ["pvalue"]),
    ],
)
def test_every_command_takes_use(whole, use, line, columns, tmp_path):
    whole.write_h5ad(tmp_path / "whole.h5ad")
    whole.raw = whole.copy()
    whole.obsm["table"] = dense_table(whole)
    whole.X = whole.X.log1p()
    whole.write_h5ad(tmp_path / "in.h5ad")
    result = run(tmp_path, f"{line} --use {use} --tsv @found.tsv")
    if "anchor" in line and use != "raw":
        assert "does not describe the columns" in result.output
        return
    assert result.exit_code == 0, result.output
    run(tmp_path, f"{line} --tsv @expected.tsv", "whole.h5ad")
    assert_same(*(pd.read_csv(tmp_path / f"{name}.tsv", sep="\t")[columns] for name in ("found", "expected")))


def test_the_command_streams_raw_and_refuses_two_sources(adata, tmp_path):
    adata.write_h5ad(tmp_path / "in.h5ad")
    assert "Streaming" in run(tmp_path, "normalize --use raw").output
    assert ad.read_h5ad(tmp_path / "out.h5ad").layers["dm_residuals"].shape == adata.shape
    assert run(tmp_path, "normalize --use raw --raw").exit_code == 2
    assert run(tmp_path, "normalize --use raw --layer counts").exit_code == 2
    adata.var_names = list("abcd")
    adata.write_h5ad(tmp_path / "in.h5ad")
    assert run(tmp_path, "normalize --use raw").output.endswith("pass --raw instead.\n")
