"""A zarr store that lacks a chunk is refused, however it is opened; an untidy matrix is not."""

from functools import cache

import anndata as ad
import numpy as np
import pytest
import zarr
from click.testing import CliRunner
from scipy import sparse

import countwise as cw
from countwise.cli import main
from tests.storage import FORMATS

pytestmark = pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr")

COUNTS = np.random.default_rng(0).poisson(2, (90, 200))
N_CHUNKS = 4


@cache
def whole_store(form, n_chunks):
    """The files of a store whose three arrays have so many chunks each."""
    counts, files = form(COUNTS), {}
    root = zarr.open_group(files, mode="w", zarr_format=2)
    ad.io.write_elem(root, "/", ad.AnnData(counts, obs={"group": ["a", "b"] * 45}))
    for name in ("indptr", "indices", "data"):
        values = getattr(counts, name)
        root["X"].create_array(name, data=values, chunks=(len(values) // n_chunks + 1,), overwrite=True)
    return files


def store_without(folder, array, chunk, form=sparse.csr_matrix, n_chunks=N_CHUNKS):
    path = folder / "cells.zarr"
    for name, content in whole_store(form, n_chunks).items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(content.to_bytes())
    (path / "X" / array / str(chunk)).unlink()
    return path


OPENERS = {
    "memory": lambda group: ad.io.read_elem(group),
    "backed": lambda group: ad.io.sparse_dataset(group),
    "dask": lambda group: ad.experimental.read_elem_lazy(group, chunks=(20, 200)),
}


@pytest.mark.parametrize("how", OPENERS)
@pytest.mark.parametrize("chunk", [0, 1, N_CHUNKS - 1])
@pytest.mark.parametrize("array", ["indices", "data", "indptr"])
def test_a_missing_chunk_is_named(tmp_path, array, chunk, how):
    counts = OPENERS[how](zarr.open_group(store_without(tmp_path, array, chunk), mode="r")["X"])
    with pytest.raises(ValueError, match=f"corrupt sparse matrix: .*'{array}'.* a chunk is probably missing"):
        cw.stats.fit_dm(counts)


@pytest.mark.parametrize("how", OPENERS)
@pytest.mark.parametrize("array", ["indices", "data", "indptr"])
def test_a_missing_array_is_named(tmp_path, array, how):
    counts = OPENERS[how](zarr.open_group(store_without(tmp_path, array, 0, n_chunks=1), mode="r")["X"])
    with pytest.raises(ValueError, match=r"zarr store.* chunk"):
        cw.stats.fit_dm(counts)


@pytest.mark.parametrize("array", ["indices", "data", "indptr"])
def test_a_missing_chunk_of_a_csc_matrix_is_named(tmp_path, array):
    adata = ad.read_zarr(store_without(tmp_path, array, 1, sparse.csc_matrix))
    with pytest.raises(ValueError, match=rf"adata\.X is a corrupt sparse matrix: .*'{array}'"):
        cw.pp.dm_residuals(adata)


@pytest.mark.parametrize("command", [["normalize"], ["compare", "--groupby", "group"]])
def test_the_command_refuses_and_writes_nothing(tmp_path, command):
    path = store_without(tmp_path, "indices", 1)
    result = CliRunner().invoke(main, [*command, str(path), "-o", str(tmp_path / "out.h5ad")])
    assert result.exit_code == 1
    assert "a chunk is probably missing" in result.stderr
    assert not (tmp_path / "out.h5ad").exists()


def test_read_counts_refuses_before_anything_adds_the_repeats_up(tmp_path):
    with pytest.raises(ValueError, match=r"cells\.zarr is a corrupt sparse matrix"):
        cw.io.read_counts(store_without(tmp_path, "indices", 1))


def zeroed(where):
    """Counts with stored zeros, as assigning to a sparse matrix leaves them."""
    counts = sparse.csr_matrix(COUNTS)
    is_zeroed = np.zeros(COUNTS.shape, bool)
    is_zeroed[where] = True
    counts.data[is_zeroed[COUNTS > 0]] = 0
    return counts


def pooled(columns, counts=COUNTS):
    """Counts whose features were pooled by renaming their columns, with the repeats left in."""
    counts = sparse.csr_matrix(counts)
    return sparse.csr_matrix((counts.data, columns[counts.indices], counts.indptr), counts.shape)


FEATURES = np.arange(200)
SAMPLES = np.arange(90)[:, None]
UNTIDY = {
    "shuffled, with repeats and zeros": FORMATS["untidy"](COUNTS),
    "whole rows zeroed": zeroed(slice(10, 40)),
    "a part of a row zeroed": zeroed((5, slice(20, 180))),
    "many features zeroed": zeroed((slice(None), abs(FEATURES - 100) > 20)),
    "small counts zeroed": zeroed((COUNTS < 2) | (SAMPLES // 10 == 3)),
    "the first features pooled": pooled(np.maximum(FEATURES - 120, 0)),
    "features pooled in runs": pooled(FEATURES // 75),
    "empty rows, then repeats": pooled(FEATURES // 2, np.where(SAMPLES < 9, 0, COUNTS + (SAMPLES == 9))),
    "rows of only the first feature": sparse.vstack(
        [zeroed((0, slice(5, 9))), sparse.csr_matrix(np.tile(FEATURES == 0, (80, 1)))], format="csr"
    ),
}


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("name", UNTIDY)
def test_an_untidy_matrix_is_read_as_its_sums(name, form):
    counts = UNTIDY[name]
    expected = counts.toarray().sum(axis=0)
    np.testing.assert_allclose(cw.stats.fit_dm(counts.asformat(form), alpha0=1).pi, expected / expected.sum())


def test_the_cure_for_an_honest_matrix_works():
    counts = sparse.csr_matrix(COUNTS)
    counts.data[100:1000] = 0
    with pytest.raises(ValueError, match=r"call its eliminate_zeros\(\)"):
        cw.stats.fit_dm(counts)
    counts.eliminate_zeros()
    assert cw.stats.fit_dm(counts).n_counts == counts.sum()
