import os
import signal
import threading
from concurrent.futures import CancelledError

import numba
import numpy as np
import pytest
from scipy import stats

from countwise._core.matrix import as_matrix
from countwise.stats._oasis import lanes
from countwise.stats._oasis.batches import Layout, check_running, map_tables
from countwise.stats._oasis.lanes import if_positive, load, store, zero
from countwise.stats._oasis.products import FREE
from countwise.stats._oasis.random_pairs import best_pair
from countwise.stats._oasis.search import search
from countwise.stats._oasis.splits import composition, split


def as_tables(counts):
    matrix = as_matrix(counts, "test")
    return map_tables(matrix, Layout.single(matrix.shape), np.uint64(7), lambda tables, _: tables)[0]


def mix(array):
    total = zero(array)
    total += load(array, 0) * 3 - load(array, 1) * load(array, 2)
    store(array, 3, if_positive(total, 0.5 * total + 1, -1.0))


@pytest.mark.parametrize("array", [lanes.allocate(4), np.zeros(4)])
def test_compiled_lanes_do_what_their_python_bodies_do(array, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", False)
    array[:] = np.random.default_rng(0).integers(-5, 5, array.shape)
    expected = array.copy()
    mix(expected)
    numba.njit(mix)(array)
    np.testing.assert_array_equal(array, expected)


@pytest.mark.parametrize("alpha0", [np.inf, 6.0])
@pytest.mark.parametrize("count", [1, 3, 30, 200])
def test_splits_follow_the_binomial_or_the_beta_binomial(count, alpha0):
    tables = as_tables(np.full((750, 2), count))
    train, held_out = split(tables, 0, 0.3, np.array([alpha0]), composition(tables))
    drawn = (count - held_out.counts.values).astype(int)
    np.testing.assert_array_equal(train.counts.values, drawn[drawn > 0])
    law = stats.binom(count, 0.3) if alpha0 == np.inf else stats.betabinom(count, 0.3 * 3, 0.7 * 3)
    observed = np.cumsum(np.bincount(drawn, minlength=count + 1)) / len(drawn)
    assert np.abs(observed - law.cdf(np.arange(count + 1))).max() < 1.8 / np.sqrt(len(drawn))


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
