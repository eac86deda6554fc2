"""Sizes that cannot fit are refused with their cause, before the memory is taken."""

import gzip
import io
import random
import tarfile
import tracemalloc
import zipfile

import h5py
import pytest

import countwise as cw
from countwise._core import checks
from countwise.io._files import archives, source
from tests.io.files import biom_hdf5, write

BANNER = "%%MatrixMarket matrix coordinate integer general\n"


@pytest.fixture(autouse=True)
def two_gigabytes(monkeypatch):
    monkeypatch.setattr(checks, "memory_limit", lambda: 2_000_000_000)


def assert_refused_in_little_memory(read, path, message, error=ValueError):
    tracemalloc.start()
    try:
        with pytest.raises(error, match=message):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def hollow(folder, start, name, size):
    """A file that starts with some text, and takes no room on disk for the rest."""
    with (path := write(folder, start, name)).open("r+b") as file:
        file.truncate(size)
    return path


def test_a_matrix_of_five_gibibytes(tmp_path):
    path = hollow(tmp_path, BANNER + "30000 900000 400000000\n" + "1 1 1\n" * 400_000, "matrix.mtx", 5 << 30)
    message = r"matrix\.mtx, line 2: 400,000,000 entries would take 8\.0 GB"
    assert_refused_in_little_memory(cw.io.read_counts, path, message, MemoryError)


@pytest.mark.parametrize("kind", [h5py.string_dtype(), "S8", "i1"])
@pytest.mark.parametrize("axis", ["sample", "observation"])
def test_a_biom_file_that_claims_a_hundred_million_ids(tmp_path, axis, kind):
    path = biom_hdf5(tmp_path, {f"{axis}/ids": ((10**8,), kind)})
    assert_refused_in_little_memory(cw.io.read_biom, path, f"100,000,000 values of /{axis}/ids would take")


def test_ids_that_would_fit_but_were_never_written(tmp_path):
    path = biom_hdf5(tmp_path, {"observation/ids": ((10**6,), "S8")})
    assert_refused_in_little_memory(cw.io.read_biom, path, "holds only 0 bytes of them")


@pytest.mark.parametrize(
    ("read", "start"),
    [("read_counts", '{"id": "' + "a" * (2 << 20)), ("read_newick", "(" + "a," * (1 << 20))],
    ids=["json", "tree"],
)
@pytest.mark.parametrize(("size", "message"), [(5 << 30, "over the limit of 4 GiB"), (1 << 30, r"would take 6\.4 GB")])
def test_text_that_is_held_whole(tmp_path, read, start, size, message):
    assert_refused_in_little_memory(getattr(cw.io, read), hollow(tmp_path, start, "file", size), message)


def test_the_size_of_a_compressed_file_is_foreseen(tmp_path, monkeypatch):
    """The file breaks off below the limit, so only its rate of unpacking can have shown its size."""
    monkeypatch.setattr(source, "MAX_HELD_BYTES", 8 << 20)
    monkeypatch.setattr(source, "_TELLING_BYTES", 2 << 20)
    member = gzip.compress(random.Random(0).randbytes(1 << 13).hex().encode() * 16, 1)
    with pytest.raises(ValueError, match="held in memory whole"):
        cw.io.read_newick(write(tmp_path, member * 20 + b"damage" * (30 * len(member))))


def test_members_are_counted_before_they_are_listed(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "MAX_MEMBERS", 2)
    monkeypatch.setattr(zipfile, "ZIP_FILECOUNT_LIMIT", 2)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name in "abcde":
            archive.writestr(name, "")
    monkeypatch.delattr(zipfile, "ZipFile")
    monkeypatch.delattr(tarfile, "open")
    for content in (packed.getvalue(), tarfile.TarInfo("a").tobuf() * 3 + bytes(1024)):
        with pytest.raises(ValueError, match="more than the limit of 2 files"):
            cw.io.read_counts(write(tmp_path, content))
