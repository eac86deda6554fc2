"""A valid file is read or named for what it is, and never called damaged."""

import gzip
import json
import pickle
import shutil

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import zstandard
from scipy import sparse

import countwise as cw
from tests.io.files import biom_hdf5, contents, hdf5_file, write, zipped

pytestmark = pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr")


@pytest.fixture
def stored():
    return ad.AnnData(sparse.csr_matrix([[5, 0], [0, 2]]), obs=pd.DataFrame({"day": [1, 2]}, index=["a", "b"]))


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(("packing", "inner"), [("zip", "."), ("zip", "a.zarr"), ("gztar", "a.zarr")])
def test_a_packed_zarr_store_is_read(tmp_path, stored, zarr_format, packing, inner):
    import zarr

    ad.io.write_elem(zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=zarr_format), "/", stored)
    root = tmp_path / "a.zarr" if inner == "." else tmp_path
    adata = cw.io.read_counts(shutil.make_archive(tmp_path / "packed", packing, root, inner))
    assert (contents(adata), adata.obs["day"].tolist()) == (contents(stored), [1, 2])


def test_a_missing_hdf5_filter_is_named(tmp_path, stored):
    stored.write_h5ad(tmp_path / "a.h5ad")
    with h5py.File(tmp_path / "a.h5ad", "a") as file:
        del file["X/data"]
        data = file.create_dataset("X/data", (2,), "i8", chunks=(2,), compression=32099, allow_unknown_filter=True)
        data.id.write_direct_chunk((0,), b"packed by a plugin")
    with pytest.raises(ValueError, match="filter number 32099, which needs a plugin: pip install hdf5plugin") as caught:
        cw.io.read_counts(tmp_path / "a.h5ad")
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize("reader", ["read_biom", "read_counts"])
def test_the_metadata_of_biom_2_0(tmp_path, reader):
    records = [{"taxonomy": ["k__Bacteria", "p__Aaa"]}, None, {"taxonomy": ["k__Archaea"]}]
    path = biom_hdf5(tmp_path, {"observation/metadata": [json.dumps(records)], "sample/metadata": ["null"]})
    adata = getattr(cw.io, reader)(path)
    assert adata.var["taxonomy"].tolist() == ["k__Bacteria; p__Aaa", np.nan, "k__Archaea"]
    assert adata.X.toarray().tolist() == [[5, 1, 0], [0, 7, 2]]
    with pytest.raises(ValueError, match=r"damaged.*metadata is not a JSON list"):
        cw.io.read_biom(biom_hdf5(tmp_path, {"observation/metadata": ["[1, 2"]}))


def test_zstd_is_read_frame_after_frame_and_a_cut_is_noticed(tmp_path):
    packed = zstandard.compress(b"gene,a\ng1,1\n") + zstandard.compress(b"g2,2\n")
    assert contents(cw.io.read_counts(write(tmp_path, packed, "a.csv.zst"))) == (["a"], ["g1", "g2"], [[1, 2]])
    for damaged in (packed[:-2], packed + b"and more"):
        with pytest.raises(ValueError, match="truncated or damaged"):
            cw.io.read_counts(write(tmp_path, damaged, "a.csv.zst"))


FOREIGN = {
    "an R data file": gzip.compress(b"RDX3\nX\n\0\0\0\3"),
    "an Arrow": b"ARROW1\0\0\xff\xff",
    "a NumPy array": b"\x93NUMPY\1\0",
    "a NumPy archive": zipped({"data.npy": "x", "shape.npy": "y"}),
    "a Python pickle": pickle.dumps({"a": 1}),
    "a MATLAB file": b"MATLAB 5.0 MAT-file, Platform" + bytes(99),
    "an SQLite database": b"SQLite format 3\0",
    "a BAM": gzip.compress(b"BAM\1\0\0"),
    "a 7-Zip archive": b"7z\xbc\xaf\x27\x1c\0",
    "an OpenDocument file": zipped({"mimetype": "x", "content.xml": "<a/>"}),
    "a Git LFS pointer": "version https://git-lfs.github.com/spec/v1\nsize 12\n",
    "a web page": "<!DOCTYPE html>\n<p>404 1</p>\n",
    "a VCF file": "##fileformat=VCFv4.2\n",
    "a GTF": '#!genome\n1\thavana\tgene\t11\t99\t.\t+\t.\tgene_id "E1";\n',
    "a FASTQ file": "@r1\nACGT\n+\nIIII\n",
    "a FASTA file": ">a\nACGTACGTACGT\n",
    "a tree": "(a:1,b:2);\n",
    "Kraken's verdict": "C\tread1\t562\t150\t562:13 0:4\n",
    "a mothur count table in compressed form": "#Compressed Format: groupIndex,abundance. For example 1,6\n",
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_a_format_that_is_not_read_is_named(tmp_path, kind):
    with pytest.raises(ValueError, match=f"counts.txt is {kind}") as caught:
        cw.io.read_counts(write(tmp_path, FOREIGN[kind]))
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize(
    ("keys", "kind"), [(["assays/RNA", "cell.names"], "h5Seurat"), (["umi", "count", "barcodes"], "molecule_info")]
)
def test_so_is_another_kind_of_hdf5(tmp_path, keys, kind):
    with pytest.raises(ValueError, match=kind):
        cw.io.read_counts(hdf5_file(tmp_path / "a.h5", {key: [1] for key in keys}))


def test_running_out_of_memory_has_words(tmp_path, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("countwise.io._layout.counts.CountReader.read", exhausted)
    with pytest.raises(MemoryError, match=r"counts\.txt needs more memory than this process may use"):
        cw.io.read_counts(write(tmp_path, "gene,a\ng1,1\n"))
