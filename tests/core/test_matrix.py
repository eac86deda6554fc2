import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import sparse

from countwise._core.design.comparisons import Design
from countwise._core.design.labels import Labels
from countwise._core.design.replicates import sum_replicates
from countwise._core.engine import block as block_module
from countwise._core.engine import executor as engine
from countwise._core.engine.block import Block, stack
from countwise._core.engine.dask_executor import FAN_IN
from countwise._core.engine.matrix import as_matrix
from countwise._core.engine.totals import column_totals
from tests.storage import FORMATS, OUT_OF_CORE, dense, out_of_core

COUNTS = np.random.default_rng(0).poisson(0.8, (101, 17))
COUNTS[[0, 50, 100]] = 0


@pytest.fixture(autouse=True)
def tiny_blocks(monkeypatch):
    monkeypatch.setattr(block_module, "BLOCK_ENTRIES", 60)
    monkeypatch.setattr(engine, "BLOCK_ENTRIES", 60)
    monkeypatch.setattr(engine, "CHUNK_ENTRIES", 200)


@pytest.fixture(params=[*FORMATS, *OUT_OF_CORE])
def matrix(request, tmp_path):
    if request.param in FORMATS:
        return as_matrix(FORMATS[request.param](COUNTS), "test", n_jobs=3)
    return as_matrix(out_of_core(ad.AnnData(COUNTS), request.param, tmp_path).X, "test", n_jobs=3)


def scale_rows(block, out, factors):
    out[:] = block.data * np.repeat(factors, np.diff(block.indptr))


def by_column_parity(block):
    return [block.to_csr()[:, parity::2] for parity in (0, 1)]


def restack(batch, pieces):
    return batch, sparse.vstack(pieces).toarray()


def test_sums_match_numpy(matrix):
    np.testing.assert_array_equal(column_totals(matrix), COUNTS.sum(0))
    np.testing.assert_array_equal(matrix.map_rows(Block.row_totals), COUNTS.sum(1))


@pytest.mark.parametrize("drop_zeros", [False, True])
def test_mapped_values_keep_the_canonical_pattern(matrix, drop_zeros):
    factors = np.arange(len(COUNTS)) % 3
    result = matrix.map_values(scale_rows, factors, dtype="float32", drop_zeros=drop_zeros)
    result = result.compute() if hasattr(result, "compute") else result
    expected = COUNTS * factors[:, None]
    np.testing.assert_array_equal(result.toarray(), expected)
    np.testing.assert_array_equal(result.indices, sparse.csr_matrix(expected if drop_zeros else COUNTS).indices)
    result.check_format()


def test_shuffle_delivers_every_entry_in_row_order(matrix):
    for parity, (name, table) in enumerate(matrix.shuffle(by_column_parity, restack, ["even", "odd"])):
        assert name == ["even", "odd"][parity]
        np.testing.assert_array_equal(table, COUNTS[:, parity::2])


def test_column_selections_compose(matrix):
    outer = np.arange(17) % 3 > 0
    inner = np.arange(outer.sum()) % 2 == 0
    picked = matrix.select_columns(outer).select_columns(inner)
    result = picked.map_values(scale_rows, np.ones(len(COUNTS)), dtype="float64")
    np.testing.assert_array_equal(dense(result), COUNTS[:, outer][:, inner])


def test_replicates_match_a_pandas_groupby(matrix):
    groups, samples = np.arange(101) % 3 - 1, np.arange(101) % 4
    expected = pd.DataFrame(COUNTS).groupby([groups, samples]).sum().drop(-1)
    labels = [Labels(codes, list("abcd"), name) for codes, name in ((groups, "groups"), (samples, "samples"))]
    found = sum_replicates(matrix, Design(labels[0], (0,), samples=labels[1]))
    np.testing.assert_array_equal(found.totals, expected)
    assert list(zip(found.groups, found.samples, strict=True)) == list(expected.index)


@given(
    arrays(np.int64, array_shapes(min_dims=2, max_dims=2, max_side=20), elements=st.integers(0, 100)),
    st.sampled_from(["uint8", "int8", "int32", "uint64", "float16", "float32", "float64", "longdouble", ">i4"]),
    st.sampled_from(list(FORMATS)),
)
def test_any_dtype_and_format_loads_to_the_same_block(counts, dtype, form):
    for data in (counts.astype(dtype), FORMATS[form](counts)):
        block = as_matrix(data, "test", allow_empty=True).load()
        expected = sparse.csr_matrix(counts)
        for found, wanted in zip(block.arrays, (expected.indptr, expected.indices, expected.data), strict=True):
            np.testing.assert_array_equal(found, wanted)
        assert [array.dtype for array in block.arrays] == [np.int64, np.int32, np.int64]


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.coo_matrix])
def test_duplicates_do_not_overflow_a_narrow_dtype(form):
    data = sparse.csr_matrix((np.array([200, 200], np.uint8), [0, 0], [0, 2]), shape=(1, 2))
    assert as_matrix(form(data), "test").load().data.tolist() == [400]


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (-1, "-1"),
        (1.386, "1.386"),
        (1000.0001, "1000.0001"),
        (np.nan, "NaN"),
        (np.inf, "inf"),
        (1e17, r"1e\+17"),
    ],
)
@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_array, da.from_array])
def test_a_bad_value_is_named_with_its_place(value, shown, form):
    data = COUNTS.astype(float)
    data[99, 5] = value
    with pytest.raises(ValueError, match=rf"test needs raw counts, but the matrix holds {shown} \(row 99, column 5\)"):
        as_matrix(form(data), "test").map_values(scale_rows, np.ones(101), dtype="float32")


def test_real_domains_allow_what_they_say():
    data = np.array([[-1.5, 0.0], [np.nan, 2.0]])
    np.testing.assert_array_equal(as_matrix(data, "test", domain="real_or_nan").load().to_csr().toarray(), data)
    with pytest.raises(ValueError, match=r"needs finite values, but the matrix holds NaN \(row 1, column 0\)"):
        as_matrix(data, "test", domain="real").load()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros((3, 3)), "all zero"),
        (np.ones(3), "samples x features"),
        (np.ones((0, 3)), "samples x features"),
        (np.array([["a"]]), "needs numbers"),
        (pd.DataFrame({"n": [1], "name": ["a"]}), "not numeric: 'name'"),
        (pd.DataFrame({"g": [0.5]}, index=["c"]), "cell 'c', gene 'g'"),
        (np.ma.masked_equal([[1, 2]], 2), "NaN"),
        (sparse.csr_matrix(([1], [7], [0, 1]), shape=(1, 2)), "corrupt"),
        (da.ones((3, 3)), "needs the data in memory"),
        (da.ones((3, 3))[da.ones(3) > 0], "compute_chunk_sizes"),
    ],
)
def test_unusable_matrices_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        as_matrix(data, "test").load()


def test_dense_dask_blocks_of_any_shape_are_rechunked():
    for chunks in [(10, 5), ((50, 0, 51), (17,))]:
        np.testing.assert_array_equal(column_totals(as_matrix(da.from_array(COUNTS, chunks), "test")), COUNTS.sum(0))


def test_no_dask_task_holds_what_all_blocks_return():
    n_held = []
    with Callback(posttask=lambda key, result, *_: n_held.append(len(getattr(result, "returned", ())))):
        starts = as_matrix(da.from_array(COUNTS, (1, -1)), "test").map_blocks(lambda block: block.start)
    assert starts == list(range(len(COUNTS)))
    assert max(n_held) == FAN_IN


def test_the_advice_for_sparse_column_chunks_works():
    lazy = da.from_array(sparse.csc_matrix(COUNTS), chunks=(-1, 5), asarray=False)
    with pytest.raises(ValueError, match=r"map_blocks\(scipy.sparse.csr_matrix\).rechunk\(\(10_000, -1\)\)"):
        as_matrix(lazy, "test")
    fixed = lazy.map_blocks(sparse.csr_matrix).rechunk((10_000, -1))
    np.testing.assert_array_equal(column_totals(as_matrix(fixed, "test")), COUNTS.sum(0))


def test_a_backed_csc_file_is_refused_with_the_cure(tmp_path):
    ad.AnnData(sparse.csc_matrix(COUNTS)).write_h5ad(tmp_path / "csc.h5ad")
    with pytest.raises(ValueError, match="tocsr"):
        as_matrix(ad.read_h5ad(tmp_path / "csc.h5ad", backed="r").X, "test")


def test_blocks_stack_back_to_the_matrix(matrix):
    blocks = matrix.map_blocks(lambda block: block)
    assert len(blocks) > 5
    np.testing.assert_array_equal(stack(blocks).to_csr().toarray(), COUNTS)
