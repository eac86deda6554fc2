"""Each original file gives the counts and names of the h5ad that was made from it by other means."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import countwise as cw
from tests.shared import real_data, shared_file

pytestmark = pytest.mark.compiled


def original(name):
    return shared_file(f"data/{name}")


def assert_same(adata, expected):
    assert adata.obs_names.tolist() == expected.obs_names.tolist()
    assert adata.var_names.tolist() == expected.var_names.tolist()
    assert (sparse.csr_matrix(expected.X) != adata.X).nnz == 0
    assert adata.X.dtype == np.int32


def test_airway_with_its_sample_sheet():
    adata = cw.io.read_counts(original("airway/airway_rawcounts.csv"), metadata=original("airway/airway_metadata.csv"))
    expected = real_data("airway")
    assert_same(adata, expected)
    assert adata.obs.to_dict() == expected.obs.to_dict()


@pytest.mark.parametrize(
    ("name", "file", "column"),
    [("crispr_hap1", "reads_hap1.txt", "GENE"), ("crispr_leukemia", "leukemia.new.csv", "Gene")],
)
def test_screens(name, file, column):
    adata, expected = cw.io.read_counts(original(f"{name}/{file}")), real_data(name)
    assert_same(adata, expected)
    assert adata.var[column].tolist() == expected.var["gene"].tolist()


def test_mageck_design_matrix_is_a_sample_sheet():
    folder = original("crispr_leukemia")
    adata = cw.io.read_counts(folder / "leukemia.new.csv", metadata=folder / "designmat.txt")
    assert adata.obs.to_dict("list") == {
        "baseline": [1, 1, 1, 1],
        "HL60_HAEMATOPOIETIC_AND_LYMPHOID_TISSUE": [0, 0, 1, 0],
        "KBM7": [0, 0, 0, 1],
    }


@pytest.mark.parametrize("file", ["table.qza", "feature-table.biom"])
@pytest.mark.parametrize("taxonomy", ["taxonomy.qza", "taxonomy.tsv"])
def test_moving_pictures(file, taxonomy):
    folder, expected = original("moving_pictures"), real_data("moving_pictures")
    adata = cw.io.read_biom(folder / file, metadata=folder / "sample_metadata.tsv", taxonomy=folder / taxonomy)
    assert_same(adata, expected)
    assert_same(cw.io.read_counts(folder / file), expected)
    assert adata.obs.to_dict() == expected.obs.to_dict()
    assert adata.var["Taxon"].tolist() == expected.var["Taxon"].tolist()
    np.testing.assert_allclose(adata.var["Confidence"], expected.var["Confidence"])
    assert adata.var["genus"].iloc[0] == "Bacteroides"


def test_pasilla_genes_with_a_sheet_that_names_files():
    folder, expected = original("pasilla_genes"), real_data("pasilla_genes")
    adata = cw.io.read_counts(folder / "pasilla_gene_counts.tsv", metadata=folder / "pasilla_sample_annotation.csv")
    assert_same(adata[expected.obs_names].copy(), expected)
    assert adata.obs["condition"].to_dict() == expected.obs["condition"].to_dict()
    assert adata.obs["type"].to_dict() == expected.obs["library_type"].to_dict()


def test_pasilla_exons_from_their_folder():
    folder, expected = original("pasilla_exons"), real_data("pasilla_exons")
    assert_same(cw.io.read_counts(folder, metadata=expected.obs), expected)
    adata = cw.io.read_counts(folder, metadata=folder / "pasilla_sample_annotation.csv")
    assert adata.obs_names.tolist() == [f"{name}fb" for name in expected.obs_names]
    assert adata.obs["type"].tolist() == expected.obs["library_type"].tolist()
    assert adata.obsm["summary_rows"].loc["treated1fb", "empty"] == 11173758


def test_yeast_archives_and_their_list_of_bad_replicates():
    folder, expected = original("yeast_snf2"), real_data("yeast_snf2")
    archives = [folder / "WT_countdata.tar.gz", folder / "Snf2_countdata.tar.gz"]
    assert_same(cw.io.read_counts(archives, metadata=pd.DataFrame(index=expected.obs_names)), expected)
    adata = cw.io.read_counts(folder, metadata=folder / "exclude.lst")
    short_names = [name.split("_MID")[0] for name in adata.obs_names]
    assert dict(zip(short_names, adata.obs["exclude"], strict=True)) == expected.obs["bad_replicate"].to_dict()


@pytest.mark.parametrize("reader", ["read_splash", "read_counts"])
def test_anchors_and_targets(reader):
    adata = getattr(cw.io, reader)(original("anchor_target_airway/sample_anchor_target_count.tsv.gz"))
    expected = real_data("anchor_target_airway")
    assert_same(adata, expected)
    assert adata.var.to_dict("list") == expected.var.to_dict("list")


@pytest.mark.parametrize("reader", ["read_splash", "read_counts"])
@pytest.mark.parametrize("file", ["test.after_correction.scores.tsv", "south_africa_covid_omicron_anchors_pvals.tsv"])
def test_splash_scores_are_not_taken_for_counts(reader, file):
    with pytest.raises(ValueError, match="SPLASH"):
        getattr(cw.io, reader)(original(f"splash_outputs/{file}"))
