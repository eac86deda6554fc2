"""Small files that were once misread or refused give the results of ``data/cases/expected.json``."""

import json
import shlex
from pathlib import Path

import anndata as ad
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import sparse

import countwise as cw
from countwise.cli import main
from tests.io.files import contents, warnings_in
from tests.shared import shared_file

pytestmark = pytest.mark.filterwarnings("ignore:::anndata")

CASES = Path(__file__).parent / "data" / "cases"
RIGHT = {name: case["right"] for name, case in json.loads((CASES / "expected.json").read_text()).items()}

#: The path and the options of each case that is one reading.
READINGS = {
    "dada2-seqtab": ("seqtab.csv", {}),
    "cells-in-rows": ("cells.csv", {}),
    "qiime-barplot-numeric": ("level-2.csv", {}),
    "qiime-barplot-mixed": ("level-2.csv", {"samples": "rows"}),
    "star-gdc-headed": ("star_gene_counts.tsv", {}),
    "nested-clades": ("s1.mpa", {}),
    "bd-rhapsody-csv": ("x_MolsPerCell.csv", {}),
    "biom-json-no-matrix-type": ("table.biom", {}),
    "salmon-merged": ("salmon.merged.gene_counts.tsv", {"round_estimates": True}),
    "salmon-quant-folder": (".", {"round_estimates": True}),
    "star-readspergene": (".", {}),
    "mothur-shared": ("final.shared", {"samples": "rows"}),
    "geo-several-10x": (".", {}),
    "several-10x-h5": (".", {}),
    "cellranger-outs": (".", {}),
    "spaceranger-outs": (".", {}),
    "kb-counts": (".", {}),
    "parse-dge": (".", {}),
    "atac-peaks-bed": (".", {}),
    "bracken-folder": (".", {}),
    "kraken-report": ("S1.report.txt", {}),
    "gct-1-3": ("counts.gct", {}),
    "h5mu": ("x.h5mu", {"modality": "rna"}),
    "parquet": ("counts.parquet", {}),
    "loom": ("counts.loom", {}),
    "h5ad-counts-in-raw": ("cxg.h5ad", {"raw": True}),
    "sheet-nfcore-lanes": ("counts.csv", {"metadata": "samplesheet.csv"}),
    "sheet-transposed": ("counts.csv", {"metadata": "design.csv"}),
    "read-biom-taxa-in-columns": ("asv.csv", {"metadata": "sheet.csv", "taxonomy": "tax.csv"}),
}


@pytest.fixture
def enter(monkeypatch):
    def enter(name):
        if name == "parquet":
            pytest.importorskip("pyarrow")
        monkeypatch.chdir(CASES / name)
        return RIGHT[name].get("or_rna", RIGHT[name])

    return enter


def assert_right(adata, right):
    facts = {
        "shape": lambda: list(adata.shape),
        "obs_names": adata.obs_names.tolist,
        "var_names": adata.var_names.tolist,
        "X": lambda: sparse.csr_matrix(adata.X).toarray().tolist(),
        "total": lambda: adata.X.sum(),
        "obs_columns": adata.obs.columns.tolist,
        "var_columns": lambda: [column for column in adata.var if not column.startswith("dm_")],
        "obs_sample": lambda: adata.obs["sample"].tolist(),
        "obs_group": lambda: adata.obs["group"].tolist(),
        "var_genome": lambda: adata.var["genome"].tolist(),
        "obsm": lambda: list(adata.obsm),
        "obs": lambda: adata.obs.astype(object).where(adata.obs.notna(), None)[list(right["obs"])].to_dict("list"),
        "counts": lambda: adata.to_df().sum().loc[lambda totals: totals > 0].to_dict(),
        "obsm_spatial": lambda: adata.obsm["spatial"].tolist(),
    }
    expected = {key: value for key, value in right.items() if key not in ("needs", "alternative")}
    assert {key: facts[key]() for key in expected} == expected
    assert adata.obs_names.is_unique


def command(line, output):
    return CliRunner().invoke(main, [*shlex.split(line), "-o", str(output)], catch_exceptions=False)


@pytest.mark.parametrize("name", READINGS)
def test_from_python(enter, caplog, name):
    right = enter(name)
    path, options = READINGS[name]
    with caplog.at_level("INFO", "countwise"):
        assert_right(cw.io.read_counts(path, **options), right)
    summary = "{} samples x {} features, total {}.".format(*right["shape"], right["total"])
    assert sum(record.getMessage().endswith(summary) for record in caplog.records) == 1


@pytest.mark.parametrize("name", READINGS)
def test_from_the_command_line(enter, tmp_path, name):
    right = enter(name)
    path, options = READINGS[name]
    flags = [f"--{key.replace('_', '-')} {'' if value is True else value}" for key, value in options.items()]
    result = command(
        f"normalize {path} --alpha0 10 --tsv {tmp_path.as_posix()}/a.tsv {' '.join(flags)}", tmp_path / "a.h5ad"
    )
    assert result.exit_code == 0, result.output
    assert_right(ad.read_h5ad(tmp_path / "a.h5ad"), right)


@pytest.mark.parametrize("name", ["biom-json-no-matrix-type", "read-biom-taxa-in-columns"])
def test_read_biom(enter, name):
    right = enter(name)
    assert_right(cw.io.read_biom(READINGS[name][0], **READINGS[name][1]), right)


@pytest.mark.parametrize(
    ("name", "path", "message"),
    [("biom-empty", "empty.biom", "holds no counts"), ("h5mu", "x.h5mu", "MuData, with the modalities 'rna', 'prot'")],
)
def test_refusals(enter, tmp_path, name, path, message):
    enter(name)
    with pytest.raises(ValueError, match=message):
        cw.io.read_counts(path)
    result = command(f"normalize {path}", tmp_path / "a.h5ad")
    assert (result.exit_code, message in result.output) == (1, True)


def test_quotes_in_a_lineage_are_no_part_of_its_ranks(enter):
    right = enter("biom-quoted-lineage")
    ranks = cw.io.read_biom("table.biom").var.drop(columns="taxonomy").astype(object)
    assert ranks.where(ranks.notna(), None).to_dict("list") == right


def test_a_nexus_tree(enter, tmp_path):
    right = enter("nexus-tree")
    assert cw.io.read_newick("tree.nex").leaf_names.tolist() == right["leaf_names"]
    result = command("normalize ../sheet-transposed/counts.csv --tree tree.nex --alpha0 10", tmp_path / "a.h5ad")
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize(("name", "reference"), [("sheet-r-na", "rest"), ("sheet-label-case", "control")])
def test_groups_from_a_sheet(enter, tmp_path, caplog, name, reference):
    right = enter(name)
    adata = cw.io.read_counts("counts.csv", metadata="sheet.csv")
    assert right.get("warning", "") in warnings_in(caplog)
    cw.tl.dm_test(adata, "group", groups="drug", reference=reference)
    line = f"compare counts.csv --metadata sheet.csv --groupby group --group drug --reference {reference}"
    assert right.get("warning", "") in command(line, tmp_path / "a.h5ad").output
    for result in (adata, ad.read_h5ad(tmp_path / "a.h5ad")):
        sizes = result.uns["dm_test"]["comparisons"].loc["drug", ["n_group", "n_reference"]]
        np.testing.assert_array_equal(sizes, [right["n_group"], right["n_reference"]])


@pytest.mark.parametrize(
    ("name", "method", "groups"),
    [
        ("group-called-rest", "dm_test", "--group run --reference rest"),
        ("clipper-empty-pseudobulks", "clipper", "--group a --sample-key donor"),
    ],
)
def test_the_sizes_of_the_groups_that_are_compared(enter, tmp_path, name, method, groups):
    right = enter(name)
    adata = cw.io.read_counts("counts.csv", metadata="sheet.csv")
    if method == "dm_test":
        cw.tl.dm_test(adata, "group", groups="run", reference="rest")
    else:
        cw.tl.clipper(adata, "group", group="a", sample_key="donor")
    flags = groups + " --method clipper" * (method == "clipper")
    run = command(f"compare counts.csv --metadata sheet.csv --groupby group {flags}", tmp_path / "a.h5ad")
    assert run.exit_code == 0, run.output
    for result in (adata.uns[method], ad.read_h5ad(tmp_path / "a.h5ad").uns[method]):
        sizes = result["comparisons"].iloc[0] if method == "dm_test" else result
        assert all(sizes[key] == size for key, size in right.items() if key.startswith("n_"))


@pytest.mark.parametrize("inside", [".", "result_satc/bin0.satc"])
def test_a_splash_run_reads_as_with_read_splash(inside):
    path = shared_file("data/splash_runs/sarscov2_rbd/tab_layout_run") / inside
    assert contents(cw.io.read_counts(path)) == contents(cw.io.read_splash(path))
