import os
import signal
import threading
from concurrent.futures import CancelledError

import numba
import numpy as np
import pytest
from scipy import sparse, stats

from countwise._core.engine.matrix import as_matrix
from countwise._core.numerics.jit import vectors
from countwise._core.numerics.jit.vectors import if_positive, load, store, zero
from countwise.stats._oasis import batches, gram
from countwise.stats._oasis.batches import Layout, check_running, map_tables
from countwise.stats._oasis.search import best_pair, search
from countwise.stats._oasis.splits import split
from countwise.stats._oasis.tables import FREE, composition, masses


def as_tables(counts):
    matrix = as_matrix(counts, "test")
    return map_tables(matrix, Layout.single(matrix.shape), np.uint64(7), lambda tables, _: tables)[0]


def mix(array):
    total = zero(array)
    total += load(array, 0) * 3 - load(array, 1) * load(array, 2)
    store(array, 3, if_positive(total, 0.5 * total + 1, -1.0))


@pytest.mark.parametrize("array", [vectors.allocate(4), np.zeros(4)])
def test_compiled_lanes_do_what_their_python_bodies_do(array, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", False)
    array[:] = np.random.default_rng(0).integers(-5, 5, array.shape)
    expected = array.copy()
    mix(expected)
    numba.njit(mix)(array)
    np.testing.assert_array_equal(array, expected)


@pytest.mark.parametrize(("count", "alpha0"), [(32, np.inf), (200, np.inf), (1, 6.0), (3, 6.0), (30, 6.0), (200, 6.0)])
def test_deep_or_overdispersed_rows_split_by_the_binomial_or_the_beta_binomial(count, alpha0):
    tables = as_tables(np.full((750, 2), count))
    train, held_out = split(tables, 0, 0.3, np.array([alpha0]), composition(tables))
    drawn = (count - held_out.counts.values).astype(int)
    np.testing.assert_array_equal(train.counts.values, drawn[drawn > 0])
    law = stats.binom(count, 0.3) if alpha0 == np.inf else stats.betabinom(count, 0.3 * 3, 0.7 * 3)
    observed = np.cumsum(np.bincount(drawn, minlength=count + 1)) / len(drawn)
    assert np.abs(observed - law.cdf(np.arange(count + 1))).max() < 1.8 / np.sqrt(len(drawn))


def training_counts(counts, fraction):
    tables = as_tables(counts)
    _, (held_out, _) = split(tables, 0, fraction, np.array([np.inf]), composition(tables))
    return counts - sparse.csr_matrix((held_out.values, held_out.columns, held_out.indptr)).toarray().astype(int)


@pytest.mark.parametrize("fraction", [0.25, 0.7])
@pytest.mark.parametrize("row", [(1, 1, 1), (2, 5, 1), (3, 1, 6), (60, 1, 2)])
def test_a_shallow_row_gives_its_exact_share_drawn_without_replacement(row, fraction):
    drawn = training_counts(np.tile(row, (1500, 1)), fraction)
    size, extra = divmod(fraction * sum(row), 1)
    outcomes = np.indices(np.add(row, 1)).reshape(3, -1).T
    chances = sum(
        share * stats.multivariate_hypergeom.pmf(outcomes, row, int(total))
        for total, share in ((size, 1 - extra), (size + 1, extra))
    )
    seen = (drawn[:, None] == outcomes).all(axis=2).sum(axis=0)
    assert not seen[chances == 0].any()
    assert stats.binom.sf(seen - 1, len(drawn), chances).min() > 1e-4
    assert stats.binom.cdf(seen, len(drawn), chances).min() > 1e-4


def test_the_halves_of_a_multinomial_row_are_independent_multinomials():
    counts = np.random.default_rng(0).multinomial(8, [0.3, 0.7], 4000)
    train = training_counts(counts, 0.25)[:, 0]
    held_out = (counts[:, 0] - train).clip(max=4)
    expected = np.outer(stats.binom.pmf(range(3), 2, 0.3), np.diff([*stats.binom.cdf(range(-1, 4), 6, 0.3), 1]))
    assert stats.chisquare(np.bincount(5 * train + held_out), len(counts) * expected.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("seed", range(8))
def test_batches_hold_the_tables_that_dense_indexing_gives(seed, monkeypatch):
    monkeypatch.setattr(batches, "_SMALLEST_BATCH", 1)
    monkeypatch.setattr("countwise._core.engine.executor.BLOCK_ENTRIES", 8)
    rng = np.random.default_rng(seed)
    counts = rng.poisson(0.8, (9, 20))
    layout = Layout(rng.integers(-1, 2, 9), rng.integers(-1, 4, 20), 4, list("abcdefgh"))
    found = np.zeros((8, *counts.shape))

    def unpack(tables, batch):
        indptr, columns, values, row_starts, column_starts = tables.counts
        for row, own in enumerate(tables.by_row(np.arange(len(tables)))):
            entries = slice(indptr[row], indptr[row + 1])
            features = layout.features(batch.first + own, tables.places[column_starts[own] + columns[entries]])
            found[batch.first + own, tables.samples[row], features] += values[entries]
            assert tables.depths[row] == values[entries].sum() > 0
        return row_starts[-1], column_starts[-1]

    sizes = map_tables(as_matrix(counts, "test", n_jobs=3), layout, np.uint64(0), unpack)
    expected = np.array(
        [counts * np.outer(layout.sample_groups == t // 4, layout.feature_sets == t % 4) for t in range(8)]
    )
    np.testing.assert_array_equal(found, expected)
    assert np.sum(sizes, axis=0).tolist() == [expected.any(axis=2).sum(), expected.any(axis=1).sum()]


def dense_gram(counts, alpha0):
    depths = counts.sum(axis=1)
    effective = depths / (1 + (depths - 1) / (alpha0 + 1))
    shares = counts / depths[:, None]
    centred = np.sqrt(effective)[:, None] * (shares - effective @ shares / effective.sum())
    return centred.T @ centred


@pytest.mark.parametrize(("width", "mean", "alpha0"), [(7, 2, np.inf), (18, 1, 20.0), (33, 1e9, np.inf), (88, 3, 9.0)])
def test_the_gram_kernels_agree_with_dense_algebra(width, mean, alpha0):
    rng = np.random.default_rng(width)
    counts = rng.poisson(mean, (12, width)) + np.eye(12, width, dtype=int)
    expected = dense_gram(counts, alpha0)
    whole, own = as_tables(counts).whole(np.array([alpha0])), gram.Gram.allocate()
    mass = masses(whole)[0]
    for _ in range(2):  # It is left ready for the next table.
        gram.fill(own, *whole, 0, mass)
        np.testing.assert_allclose(own.matrix[:width, :width], expected, atol=1e-5 * expected.max())

    f, found = vectors.allocate(width), vectors.allocate(3)
    f[:] = rng.choice([-1, 1], f.shape)
    before = np.einsum("jl,jk,kl->l", f, expected, f)
    one_sweep(own.matrix, f, found)
    after = np.einsum("jl,jk,kl->l", f, expected, f)
    np.testing.assert_allclose(found[[0, 2]], [before, after - before], atol=1e-4 * after.max())
    while found[2].any():
        one_sweep(own.matrix, f, found)
    np.testing.assert_allclose(found[1], np.einsum("jl,jk,kl->l", f, expected, f), rtol=1e-4)
    assert (f * (expected @ f) >= np.diag(expected)[:, None] - 1e-4 * expected.max()).all()

    start = f[:, 0].astype(float)
    gram.round_eigenvector(own, mass, 2, f)
    np.testing.assert_array_equal(
        f[:, 0], np.sign(expected @ np.linalg.matrix_power(expected / mass[:, None], 2) @ start)
    )


@numba.njit
def one_sweep(matrix, f, found):
    store(found, 0, gram.objective(matrix, len(f), f))
    value, gain = gram.sweep(matrix, len(f), f)
    store(found, 1, value)
    store(found, 2, gain)


def test_a_raised_flag_ends_the_searches():
    tables, stop = as_tables(np.eye(3) + 1), np.ones(1, np.uint8)
    whole = tables.whole(np.array([np.inf]))
    with pytest.raises(CancelledError):
        search(whole, FREE, tables.streams, 0, 10, 0, stop)
    with pytest.raises(CancelledError):
        best_pair(tables, whole, FREE, 10, stop)


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a thread")
def test_ctrl_c_raises_the_flag_of_a_running_batch():
    outcome = []

    def process(_, batch):
        threading.Event().wait(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        for _ in range(1000):
            threading.Event().wait(0.01)
            check_running(batch.stop)
        outcome.append("ran on")

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            map_tables(as_matrix(np.eye(2), "test"), Layout.single((2, 2)), np.uint64(0), process)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not outcome
