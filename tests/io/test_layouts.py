"""The outputs of tools give the results of ``data/layouts/expected.json``, and so do others of their kinds."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import countwise as cw
from tests.io.files import BIOM, LOOM, TENX, contents, fill, hdf5_file, warnings_in, write
from tests.io.test_cases import assert_right, command

pytestmark = pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr")

LAYOUTS = Path(__file__).parent / "data" / "layouts"
CASES = json.loads((LAYOUTS / "expected.json").read_text())
#: What the error says, where one is the right result.
REFUSALS = {
    "starsolo-umidedup": "of the same cells.*umiDedup-Exact.*umiDedup-NoDedup.*Pass the one to read",
    "alevin-fry-usa": "spliced, unspliced and ambiguous counts of each gene. Choose those to add up",
    "metaphlan-bases": "long reads counts their bases",
}


@pytest.mark.parametrize("name", CASES)
def test_each_layout(monkeypatch, name):
    monkeypatch.chdir(LAYOUTS / name)
    call, right = CASES[name]["call"], CASES[name]["right"]
    if "error" in right:
        with pytest.raises(ValueError, match=REFUSALS[name]):
            eval(call, {"cw": cw})
    else:
        assert_right(eval(call, {"cw": cw}), right)


def test_alevin_frys_counts_are_added_as_asked(tmp_path):
    path = LAYOUTS / "alevin-fry-usa/af_quant"
    assert contents(cw.io.read_counts(path, column="unspliced"))[2] == [[3, 0, 4], [1, 1, 6]]
    line = f"normalize {path.as_posix()} --alpha0 10 --column spliced --column ambiguous"
    assert command(line, tmp_path / "a.h5ad").exit_code == 0
    assert contents(ad.read_h5ad(tmp_path / "a.h5ad"))[1:] == (["ENSG01", "ENSG02", "ENSG03"], [[6, 2, 1], [1, 8, 3]])
    with pytest.raises(ValueError, match="Choose those to add up"):
        cw.io.read_counts(path, column="nascent")


def test_a_column_is_of_no_use_for_another_matrix(caplog):
    assert cw.io.read_counts(LAYOUTS / "htseq-mtx/counts.mtx", column="spliced").X.sum() == 15
    assert "no use for column=" in warnings_in(caplog)


def test_a_cell_of_kb_is_called_by_its_batch_and_its_barcode():
    adata = cw.io.read_counts(LAYOUTS / "kb-batch-barcodes/counts_unfiltered")
    assert adata.obs_names.tolist() == ["A" * 16 + "AAACCTGAGAAACCAT", "A" * 15 + "CAAACCTGAGAAACCAT"]


def stored(folder, names, ending):
    adata = ad.AnnData(pd.DataFrame([[5, 1, 0], [0, 7, 2]], ["S1", "S2"], names))
    getattr(adata, f"write_{ending}")(folder / f"a.{ending}")
    return folder / f"a.{ending}"


WITH_FEATURES = {
    "wide": lambda folder, names: write(folder, "gene\tS1\tS2\n{}\t5\t0\n{}\t1\t7\n{}\t0\t2\n".format(*names)),
    "by rows": lambda folder, names: write(folder, "cell_id,{},{},{}\nS1,5,1,0\nS2,0,7,2\n".format(*names)),
    "long": lambda folder, names: write(
        folder, "sample,gene,count\nS1,{0},5\nS1,{1},1\nS2,{1},7\nS2,{2},2\n".format(*names)
    ),
    "loom": lambda folder, names: hdf5_file(folder / "a.loom", LOOM | {"row_attrs/Gene": names}),
    "biom": lambda folder, names: hdf5_file(folder / "a.biom", BIOM | {"observation/ids": names}),
    "10x": lambda folder, names: hdf5_file(folder / "a.h5", TENX | {"matrix/features/name": names}),
    "h5ad": lambda folder, names: stored(folder, names, "h5ad"),
    "zarr": lambda folder, names: stored(folder, names, "zarr"),
}


@pytest.mark.parametrize("kind", WITH_FEATURES)
def test_unassigned_reads_are_no_gene_in_any_format(tmp_path, kind):
    adata = cw.io.read_counts(WITH_FEATURES[kind](tmp_path, ["Ga", "__no_feature", "Gc"]))
    assert adata.to_df().to_dict("list") == {"Ga": [5, 0], "Gc": [0, 2]}
    assert adata.obsm["summary_rows"].to_dict("list") == {"no_feature": [1, 7]}


@pytest.mark.parametrize(
    ("name", "is_gene"),
    [
        *((name, False) for name in ("X__no_feature", "X_ambiguous", "__ambiguous[Ga+Gb]", "N.noFeature", "unmapped")),
        *((name, False) for name in ("__TOO_LOW_AQUAL", "Unassigned_NoFeatures", "__alignment_not_unique")),
        *((name, True) for name in ("ambiguous", "empty", "Unassigned", "unclassified", "XIST", "N_gene")),
    ],
)
def test_unassigned_reads_are_known_in_any_spelling(tmp_path, name, is_gene):
    adata = cw.io.read_counts(WITH_FEATURES["wide"](tmp_path, ["Ga", name, "Gc"]))
    assert (name in adata.var_names, "summary_rows" in adata.obsm) == (is_gene, not is_gene)


def test_a_combined_table_of_brackens_reports(tmp_path):
    header = "#perc\ttot_all\ttot_lvl\ta_all\ta_lvl\tb_all\tb_lvl\tlvl_type\ttaxid\tname\n"
    rows = (
        "100\t30\t0\t10\t0\t20\t0\tR\t1\troot\n60\t18\t0\t6\t0\t12\t0\tG\t7\tAlpha\n40\t12\t4\t4\t4\t8\t0\tG\t8\tBeta\n"
    )
    assert contents(cw.io.read_counts(write(tmp_path, header + rows)))[2] == [[0, 6, 4], [0, 12, 8]]


def test_krakens_own_report_is_not_taken_for_brackens(tmp_path):
    report = (
        "9\t9\t9\tU\t0\tunclassified\n9\t30\t0\tR\t1\troot\n9\t30\t0\tG\t7\t  Alpha\n9\t30\t30\tS\t8\t    Alpha one\n"
    )
    fill(tmp_path, {"a.kreport": report, "b.kreport": report.replace("30\t0\tG", "34\t4\tG")})
    assert contents(cw.io.read_counts(tmp_path))[2] == [[9, 0, 0, 30], [9, 0, 4, 30]]


def test_deeptools_quotes_are_no_part_of_the_names(tmp_path):
    text = "#'chr'\t'start'\t'end'\t'a.bam'\t'b.bam'\nchr1\t0\t10\t5.0\t0.0\nchr1\t10\t20\t1.0\t7.0\n"
    expected = ["a.bam", "b.bam"], ["chr1:0-10", "chr1:10-20"], [[5, 1], [0, 7]]
    assert contents(cw.io.read_counts(write(tmp_path, text))) == expected


@pytest.mark.parametrize("measures", ["n1,n2", "day0,day7", "seen,kept", "count,count_2"])
def test_a_long_table_with_several_counts_asks_for_one(tmp_path, measures):
    path = write(tmp_path, f"sample,gene,{measures}\nS1,Ga,5,4\nS1,Gb,1,1\nS2,Gc,7,6\n")
    if measures.startswith("count"):
        assert cw.io.read_counts(path).X.sum() == 13
        return
    with pytest.raises(ValueError, match=f"table is long.*column='{measures.split(',')[1]}'"):
        cw.io.read_counts(path)
    assert contents(cw.io.read_counts(path, column=measures.split(",")[1]))[2] == [[4, 1, 0], [0, 0, 6]]


def test_the_table_of_a_spatialdata_store(tmp_path):
    import zarr

    root = zarr.open_group(path := tmp_path / "a.zarr", mode="w")
    root.create_group("images")
    with pytest.raises(ValueError, match="is SpatialData with no tables"):
        cw.io.read_counts(path)
    tables = root.create_group("tables")
    ad.io.write_elem(tables, "cells", ad.AnnData(np.eye(2)))
    assert cw.io.read_counts(path).shape == (2, 2)
    ad.io.write_elem(tables, "bins", ad.AnnData(np.eye(3)))
    with pytest.raises(ValueError, match=r"SpatialData, with the tables 'bins', 'cells'. Choose one with modality="):
        cw.io.read_counts(path)
    assert cw.io.read_counts(path, modality="bins").shape == (3, 3)


@pytest.mark.parametrize("prefix", ["", "GSM1_lung_"])
def test_xeniums_centroids_as_parquet_or_from_geo(tmp_path, prefix):
    pytest.importorskip("pyarrow")
    outs = LAYOUTS / "xenium-positions/outs"
    write(tmp_path, (outs / "cell_feature_matrix.h5").read_bytes(), f"{prefix}cell_feature_matrix.h5")
    pd.read_csv(outs / "cells.csv.gz")[::-1].to_parquet(tmp_path / f"{prefix}cells.parquet", index=False)
    assert cw.io.read_counts(tmp_path).obsm["spatial"].tolist() == [[10.5, 20.25], [30.5, 40.25]]


@pytest.mark.parametrize(
    ("folder", "name"), [("bracken-and-kraken/reports", "s1.bracken"), ("xenium-positions/outs", "cells.csv.gz")]
)
def test_headed_columns_may_come_in_any_order(tmp_path, folder, name):
    copy = shutil.copytree(LAYOUTS / folder, tmp_path / "copy")
    separator = "," if "csv" in name else "\t"
    pd.read_csv(copy / name, sep=separator).iloc[:, ::-1].to_csv(copy / name, sep=separator, index=False)
    ours, expected = cw.io.read_counts(copy), cw.io.read_counts(LAYOUTS / folder)
    assert contents(ours) == contents(expected)
    np.testing.assert_equal(dict(ours.obsm), dict(expected.obsm))


@pytest.mark.filterwarnings("ignore::FutureWarning:skbio")
def test_qiimes_valid_metadata_reads_as_scikit_bio_reads_it(tmp_path):
    """scikit-bio has QIIME 2's reader of metadata, and the files with which that is tested."""
    metadata = pytest.importorskip("skbio.metadata")
    paths = [path for path in Path(metadata.__file__).parent.glob("tests/data/valid/*") if "_sk" not in path.name]
    assert paths
    for path in paths:
        expected = metadata.SampleMetadata.load(str(path)).to_dataframe()
        ad.AnnData(np.ones((len(expected), 1)), obs=expected[[]].rename_axis(None)).write_h5ad(tmp_path / "a.h5ad")
        obs = cw.io.read_counts(tmp_path / "a.h5ad", metadata=path).obs
        assert obs.shape == expected.shape, path.name
        for (_, ours), (_, theirs) in zip(obs.items(), expected.items(), strict=True):
            ours, theirs = (column.astype(object).where(column.notna(), None).tolist() for column in (ours, theirs))
            if path.name == "numeric-column.tsv":  # Undeclared, 1e4 stays text: it may be a well of a plate.
                ours = [text and float(text) for text in ours]
            theirs = [re.sub("\r\n?", "\n", value) if isinstance(value, str) else value for value in theirs]
            assert ours == theirs, path.name


READ_WITHOUT_COMPILING = """
import sys
from numba.core.dispatcher import Dispatcher
import countwise as cw
Dispatcher.compile = lambda self, signature: sys.exit(f"{self} was compiled, or loaded from the cache")
for path in sys.argv[1:]:
    cw.io.read_counts(path)
"""


def test_reading_compiles_nothing(tmp_path):
    tables = fill(tmp_path, {"a.csv": 'gene;a;b\n"g1";1,0;2\ng2;3;4\n', "b.csv": "sample,gene,count\na,g,1\n"})
    paths = [*tables, LAYOUTS / "htseq-mtx/counts.mtx", LAYOUTS / "starsolo-samples-ex50pas/runs"]
    run = subprocess.run([sys.executable, "-c", READ_WITHOUT_COMPILING, *paths], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_a_stored_file_loses_no_feature_in_silence(tmp_path, caplog):
    ad.AnnData(np.ones((2, 2), int), var=pd.DataFrame(index=["gene", "__no_feature"])).write_h5ad(tmp_path / "a.h5ad")
    assert cw.io.read_counts(tmp_path / "a.h5ad").n_vars == 1
    assert "moved 'no_feature' from the features" in warnings_in(caplog)


def test_a_stored_file_keeps_its_own_summary_rows(tmp_path):
    adata = ad.AnnData(np.ones((2, 2), int), var=pd.DataFrame(index=["gene", "__no_feature"]))
    adata.obsm["summary_rows"] = np.full((2, 1), 7)
    adata.write_h5ad(tmp_path / "own.h5ad")
    found = cw.io.read_counts(tmp_path / "own.h5ad")
    assert (found.n_vars, found.obsm["summary_rows"].tolist()) == (2, [[7], [7]])
