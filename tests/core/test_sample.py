import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from countwise._core.engine.matrix import as_matrix
from countwise._core.engine.sample import while_sampling
from countwise._core.engine.totals import column_totals


def counts(n_rows, seed=0):
    generator = np.random.default_rng(seed)
    dense = generator.poisson(generator.uniform(0, 1, (n_rows, 1)), (n_rows, 300))
    dense[::7] = 0
    dense[-1, -1] = 70_000
    return dense


def draw(stored, most_rows, most_entries, n_jobs=1):
    matrix = as_matrix(stored, "test", n_jobs=n_jobs)
    return while_sampling(column_totals, matrix, most_rows, most_entries, np.random.default_rng(0))


@pytest.mark.compiled
@given(st.integers(1, 80), st.integers(1, 100), st.integers(1, 9000), st.integers(5, 40))
def test_the_sample_is_the_same_rows_within_the_budget_for_any_chunks(n_rows, most_rows, most_entries, chunk):
    dense = counts(n_rows)
    rows = draw(dense, most_rows, most_entries)[1].rows
    if n_rows <= most_rows and np.count_nonzero(dense) <= most_entries:
        assert len(rows) == n_rows
    assert 0 < len(rows) <= most_rows
    assert len(rows) == n_rows or len(rows) <= (n_rows + 1) // 2
    assert np.count_nonzero(dense[rows]) <= most_entries + dense.shape[1]

    sums, sample, totals = draw(da.from_array(dense, chunks=(chunk, -1)), most_rows, most_entries)
    np.testing.assert_array_equal(sample.rows, rows)
    np.testing.assert_array_equal(sums, dense.sum(axis=0))
    np.testing.assert_array_equal(totals, dense.sum(axis=1))
    _, blocks = sample.scan(type(None), lambda _, block: block.to_csr())
    np.testing.assert_array_equal(sparse.vstack(blocks).toarray(), dense[rows])


@pytest.mark.compiled
def test_threads_draw_the_rows_that_one_does_from_all_over(monkeypatch):
    monkeypatch.setattr("countwise._core.engine.executor.BLOCK_ENTRIES", 1000)
    monkeypatch.setattr("countwise._core.engine.executor.CHUNK_ENTRIES", 8000)
    monkeypatch.setattr("countwise._core.engine.sample.BLOCK_ENTRIES", 1000)
    dense = counts(3000)
    one, several = (draw(sparse.csr_matrix(dense), 1000, 40_000, n_jobs)[1] for n_jobs in (1, 5))
    np.testing.assert_array_equal(one.rows, several.rows)
    assert np.bincount(one.rows // 1000).min() > len(one.rows) / 4
    _, blocks = several.scan(type(None), lambda _, block, rows: (block.to_csr(), rows), several.rows)
    assert len(blocks) > 5
    for block, rows in blocks:
        np.testing.assert_array_equal(block.toarray(), dense[rows])
