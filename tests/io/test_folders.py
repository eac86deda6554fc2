"""One file for each sample, 10x matrices, stored AnnData, and the limits."""

import gzip
import os
import tarfile
import threading
from itertools import islice

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import countwise as cw
from countwise.io._files import archives, source
from countwise.io._parsing.text import MAX_LINE_BYTES
from tests.io.files import contents, fill, tarred, write, zipped

HTSEQ = {
    "rep10.counts.txt.gz": gzip.compress(b"NA\t3\ng2\t0\n__no_feature\t50\n__ambiguous\t6\n"),
    "rep2.counts.txt": "g2\t2\nNA\t1\n__no_feature\t40\n__ambiguous\t0\n",
}
EXPECTED = ["rep2", "rep10"], ["g2", "NA"], [[2, 1], [0, 3]]


@pytest.mark.parametrize("form", ["folder", "list", "tar.gz", "tar", "zip", "archive in a folder", "mapping"])
def test_htseq_files_in_any_container(tmp_path, form):
    files = {**HTSEQ, "README.md": "Counts.", ".DS_Store": "\0", "run.log": "done"}
    paths = fill(tmp_path / "run", files)
    packed = {f"run/{name}": content for name, content in files.items()}
    path = {
        "folder": tmp_path / "run",
        "list": [paths[1], str(paths[0])],
        "tar.gz": write(tmp_path, tarred(packed), "run.tar.gz"),
        "tar": write(tmp_path, tarred(packed, "w"), "run.tar"),
        "zip": write(tmp_path, zipped(packed), "run.zip"),
        "archive in a folder": write(tmp_path, tarred(packed), "outer/run.tgz").parent,
        "mapping": {"rep2": paths[1], "rep10": paths[0]},
    }[form]
    before = sorted(tmp_path.rglob("*"))
    adata = cw.io.read_counts(path)
    assert contents(adata) == EXPECTED
    assert adata.obsm["summary_rows"].to_dict("list") == {"no_feature": [40, 50], "ambiguous": [0, 6]}
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    "summary",
    [
        ["no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique"],
        ["_ambiguous", "_empty", "_lowaqual", "_notaligned"],
        ["N_unmapped", "N_noFeature"],
    ],
)
def test_summary_rows_of_other_versions_are_set_aside(tmp_path, summary):
    adata = cw.io.read_counts(write(tmp_path, "".join(f"{name}\t4\n" for name in ["_g1", *summary]), "s1.txt"))
    assert contents(adata) == (["s1"], ["_g1"], [[4]])
    assert adata.obsm["summary_rows"].shape == (1, len(summary))


@pytest.mark.parametrize(
    ("files", "names"),
    [
        ({"a.txt": "gene\tcount\ng1\t1\n", "b.txt": "gene\tcount\ng1\t2\n"}, ["a", "b"]),
        ({"a.txt": "gene\tout.bam\ng1\t1\n", "b.txt": "gene\tout.bam\ng1\t2\n"}, ["a", "b"]),
        ({"a.txt": "gene\tleft\ng1\t1\n", "b.txt": "right\ng1\t2\n"}, ["left", "right"]),
        ({"a.bam.gbgout": "g1\tA1\t1\n", "b.bam.gbgout": "g1\tA1\t2\n"}, ["a", "b"]),
        ({"a/counts.txt": "g1\t1\n", "b/counts.txt": "g1\t2\n"}, ["a", "b"]),
        ({"HL60.final": "g1\t1\n", "HL60.initial": "g1\t2\n"}, ["HL60.final", "HL60.initial"]),
    ],
)
def test_how_samples_are_named(tmp_path, files, names):
    fill(tmp_path, files)
    assert contents(cw.io.read_counts(tmp_path)) == (names, ["g1"], [[1], [2]])


def test_a_sheet_in_the_folder_is_no_sample_and_gives_its_names(tmp_path, caplog):
    fill(tmp_path, {"wt1_lane3.txt": "g1\t1\n", "wt2_lane4.txt": "g1\t2\n", "notes.csv": "a,b\n"})
    adata = cw.io.read_counts(tmp_path, metadata=write(tmp_path, "id\tday\nwt2\t7\nwt1\t0\n", "sheet.txt"))
    assert adata.obs["day"].to_dict() == {"wt1": 0, "wt2": 7}
    assert "Left out" in caplog.text
    assert "notes.csv" in caplog.text


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("g1\t1\n", r"b\.txt lacks features that .*a\.txt has: 'g2'.*truncated"),
        ("g1\t1\ng2\t1\ng3\t1\n", r"a\.txt lacks features that .*b\.txt has: 'g3'"),
        ("g2\t1\ng1\t1\ng1\t1\n", "repeat feature names"),
        ("g1\t1\ng2\t1.5\n", r"b\.txt, line 2, column 2"),
        ("g1\tNaN\ng2\t1\n", r"b\.txt, line 1, column 2"),
        ("g1\t\ng2\t1\n", r"b\.txt, line 1, column 2"),
        ("", r"b\.txt is empty"),
        ("gene\ta\ng1\t1\ng2\t1\n", "duplicate sample name 'a'"),
    ],
)
def test_a_faulty_file_is_never_skipped(tmp_path, other, message):
    fill(tmp_path, {"a.txt": "g1\t1\ng2\t2\n", "b.txt": other})
    with pytest.raises(ValueError, match=message):
        cw.io.read_counts(tmp_path)


def test_missing_summary_rows_are_reported(tmp_path, caplog):
    fill(tmp_path, {"a.txt": "g1\t1\n__no_feature\t2\n", "b.txt": "g1\t1\n"})
    np.testing.assert_array_equal(cw.io.read_counts(tmp_path).obsm["summary_rows"]["no_feature"], [2, np.nan])
    assert "b.txt lacks summary rows" in caplog.text


def test_wrong_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv' does not exist"):
        cw.io.read_counts(tmp_path / "absent.csv")
    for path, message in [(tmp_path, "holds no count files"), ([], "list of files is empty")]:
        with pytest.raises(ValueError, match=message):
            cw.io.read_counts(path)
    for path in (3, [3], pd.DataFrame({"a": [1]})):
        with pytest.raises(TypeError, match="path"):
            cw.io.read_counts(path)
    table = write(tmp_path, "gene,a,b\ng1,1,2\n")
    with pytest.raises(ValueError, match="is a folder"):
        cw.io.read_counts(table, metadata=tmp_path)
    with pytest.raises(ValueError, match="several samples"):
        cw.io.read_counts({"x": table})
    with pytest.raises(ValueError, match="must map to one file"):
        cw.io.read_counts({"x": write(tmp_path, tarred(HTSEQ), "run.tgz")})
    with pytest.raises(ValueError, match="should hold one file"):
        cw.io.read_counts(table, metadata=tmp_path / "run.tgz")


def test_damaged_archives(tmp_path):
    with pytest.raises(ValueError, match="truncated"):
        cw.io.read_counts(write(tmp_path, tarred(HTSEQ, "w")[:1024], "cut.tar"))
    with tarfile.open(tmp_path / "links.tar", "w") as archive:
        link = tarfile.TarInfo("a.txt")
        link.type, link.linkname = tarfile.SYMTYPE, "b.txt"
        archive.addfile(link)
    with pytest.raises(ValueError, match="is a link"):
        cw.io.read_counts(tmp_path / "links.tar")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=("gene,a\ng1,1\n",), daemon=True).start()
    assert contents(cw.io.read_counts(pipe)) == (["a"], ["g1"], [[1]])


def test_a_line_beyond_the_limit_is_refused(tmp_path):
    with pytest.raises(ValueError, match="line 2: longer than the limit of 64 MiB"):
        cw.io.read_counts(write(tmp_path, gzip.compress(b"gene,a\n" + b"x" * (MAX_LINE_BYTES + 1), 1)))


def test_an_open_quote_is_held_to_the_limit_on_a_line(tmp_path, monkeypatch):
    monkeypatch.setattr("countwise.io._parsing.cells.MAX_LINE_BYTES", 20)
    with pytest.raises(ValueError, match="line 3: longer than the limit"):
        cw.io.read_counts(write(tmp_path, 'gene,a\ng1,1\n"' + "g2,1\n" * 10))


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        lambda content: zipped({"a.txt": content}),
        lambda content: tarred({"a.txt": content}),
        lambda content: zipped({"a.txt.gz": gzip.compress(content)}),
    ],
)
def test_a_file_that_unpacks_beyond_the_limit_is_refused(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(source, "FREE_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        cw.io.read_counts(write(tmp_path, pack(b"\n" * (1 << 20))))


def test_the_limit_is_met_before_the_rows_are_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "FREE_BYTES", 4 << 20)
    monkeypatch.setattr(source, "_SUSPECT_BYTES", 1000)
    pieces = source.open_source(write(tmp_path, gzip.compress(b"\n" * (16 << 20)))).pieces()
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        list(islice(pieces, 3))


def test_what_is_held_whole_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "MAX_MEMBERS", 1)
    with pytest.raises(ValueError, match="limit of 1 files"):
        cw.io.read_counts(path := write(tmp_path, tarred(HTSEQ)))
    monkeypatch.setattr(source, "MAX_HELD_BYTES", 1000)
    with pytest.raises(ValueError, match="held in memory whole"):
        cw.io.read_counts(path)


MATRIX = "%%MatrixMarket matrix coordinate integer general\n%\n3 2 3\n1 1 4\n3 1 1\n2 2 7\n"
TENX = {
    "matrix.mtx": MATRIX,
    "barcodes.tsv": "AAAC-1\nAAAG-1\n",
    "features.tsv": "E1\tNA\tGene Expression\nE2\tCD3\tGene Expression\nE3\tCD3\tAntibody Capture\n",
}
FROM_TENX = ["AAAC-1", "AAAG-1"], ["NA", "CD3", "CD3-1"], [[4, 0, 1], [0, 7, 0]]


def test_10x_folders(tmp_path, caplog):
    new = {f"{name}.gz": gzip.compress(text.encode()) for name, text in TENX.items()}
    old = {"GSM1_" + name.replace("features", "genes"): text for name, text in TENX.items()}
    archive = write(tmp_path, tarred({f"filtered/hg19/{name}": content for name, content in new.items()}), "a.tar.gz")
    for path in (fill(tmp_path / "new", new)[0].parent, fill(tmp_path / "old", old)[0], archive):
        adata = cw.io.read_counts(path)
        assert (contents(adata), adata.var["gene_ids"].tolist()) == (FROM_TENX, ["E1", "E2", "E3"])
    assert "mixes 'Antibody Capture', 'Gene Expression'" in caplog.text


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"matrix.mtx": MATRIX[:-6]}, ValueError, "truncated"),
        ({"matrix.mtx": MATRIX.replace("3 2 3", "3 2 3000000000")}, ValueError, "fewer entries"),
        ({"matrix.mtx": MATRIX.replace(" 7", " 7.5")}, ValueError, "7.5 .sample 'AAAG-1', feature 'CD3'"),
        ({"barcodes.tsv": "AAAC-1\n"}, ValueError, "names 1 samples"),
        ({"barcodes.tsv": "AAAC-1\nAAAC-1\n"}, ValueError, "duplicate sample name"),
        ({"other.mtx": MATRIX}, ValueError, "several 10x matrices"),
        ({"barcodes.tsv": None}, FileNotFoundError, "needs barcodes.tsv"),
    ],
)
def test_faults_of_10x_folders(tmp_path, changes, error, message):
    fill(tmp_path, {name: text for name, text in (TENX | changes).items() if text})
    with pytest.raises(error, match=message):
        cw.io.read_counts(tmp_path)


@pytest.mark.parametrize("keys", [("features/id", "features/name", "features/feature_type"), ("genes", "gene_names")])
def test_10x_hdf5(tmp_path, keys):
    with h5py.File(tmp_path / "cells.h5", "w") as file:
        group = file.create_group("matrix" if len(keys) == 3 else "hg19")
        group.update(data=[1, 4, 7], indices=[2, 0, 1], indptr=[0, 2, 3], barcodes=np.array(FROM_TENX[0], "S"))
        for key, names in zip(keys, (["E1", "E2", "E3"], ["NA", "CD3", "CD3"], ["Gene Expression"] * 3), strict=False):
            group[key] = np.array(names, "S")
    assert contents(cw.io.read_counts(tmp_path / "cells.h5")) == FROM_TENX
    with h5py.File(tmp_path / "cells.h5", "a") as file:
        del file[next(iter(file))]["indptr"]
    with pytest.raises(ValueError, match="damaged"):
        cw.io.read_counts(tmp_path / "cells.h5")


def test_stored_anndata_comes_as_it_is(tmp_path, caplog):
    stored = ad.AnnData(sparse.csr_matrix([[0.5, 0], [0, 2]]), obs=pd.DataFrame({"day": [0, 0]}, index=["a", "b"]))
    stored.layers["counts"] = np.eye(2)
    stored.write_h5ad(tmp_path / "a.h5ad")
    stored.write_zarr(tmp_path / "a.zarr")
    content = (tmp_path / "a.h5ad").read_bytes()
    for path in (tmp_path / "a.h5ad", tmp_path / "a.zarr", write(tmp_path, gzip.compress(content), "a.h5ad.gz")):
        adata = cw.io.read_counts(path, metadata=pd.DataFrame({"day": [7, 3]}, index=["b", "a"]), samples="columns")
        assert (contents(adata), adata.obs["day"].tolist()) == (contents(stored), [3, 7])
        assert "counts" in adata.layers
    assert "replaces these columns of obs: 'day'" in caplog.text
    assert "records its own layout" in caplog.text
    with pytest.raises(ValueError, match="truncated or damaged"):
        cw.io.read_counts(write(tmp_path, content[:2000], "cut.h5ad"))
    with pytest.raises(ValueError, match="does not hold an AnnData"):
        cw.io.read_counts(write(tmp_path, "{", "bad.zarr/zarr.json").parent)


def test_samples_in_a_subfolder_are_not_left_out_silently(tmp_path, caplog):
    fill(tmp_path, dict.fromkeys(["a.txt", "b.txt", "later/c.txt"], "g1\t1\ng2\t2\n"))
    assert cw.io.read_counts(tmp_path).obs_names.tolist() == ["a", "b"]
    assert "left out" in caplog.text


QUANT = "Name\tLength\tEffectiveLength\tTPM\tNumReads\nt1\t900\t700\t5.5\t3\nt2\t800\t600\t1.5\t7\n"


@pytest.mark.parametrize("name", ["SJ", "analysis", "spatial"])
def test_a_sample_may_be_named_like_a_folder_of_by_products(tmp_path, name):
    fill(tmp_path, {"AB/quant.sf": QUANT, f"{name}/quant.sf": QUANT, "logs/run.txt": "done\n"})
    assert cw.io.read_counts(tmp_path).obs_names.tolist() == ["AB", name]


def test_results_that_lie_too_deep_are_pointed_out(tmp_path, caplog):
    fill(tmp_path, dict.fromkeys(["A/quant.sf", "B/quant.sf", "rerun/C/quant.sf"], QUANT))
    assert cw.io.read_counts(tmp_path).obs_names.tolist() == ["A", "B"]
    assert "rerun" in caplog.text


def test_a_right_side_is_no_script(tmp_path):
    fill(tmp_path, {"p.L": "g1\t1\ng2\t2\n", "p.R": "g1\t3\ng2\t4\n", "plot.R": "library(edgeR)\n"})
    assert cw.io.read_counts(tmp_path).X.sum() == 10


def test_a_merged_table_beside_its_samples_is_pointed_out(tmp_path, caplog):
    single = "".join(f"g{k}\t{k + 1}\n" for k in range(30))
    merged = "gene\tLIVER\tLUNG\n" + single.replace("\n", "\t1\n")
    fill(tmp_path, {"all.txt": merged, "liver.txt": single})
    cw.io.read_counts(tmp_path)
    assert "'LIVER' and 'liver' have the same counts" in caplog.text
