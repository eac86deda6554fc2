"""Calls from threads, forked children and awkward installs; and stopping a call."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import repeat

import numba
import numpy as np
import pytest

import countwise as cw
from countwise._core.engine import threads
from countwise._core.engine.threads import run_threads
from countwise._core.numerics import jit
from tests.storage import assert_same


def analyse(seed):
    adata = cw.datasets.simulate_strains(20, 30, rng=seed)
    cw.pp.dm_residuals(adata, n_jobs=2)
    cw.tl.oasis_test(adata, table_key="anchor", n_jobs=2)
    cw.tl.dm_test(adata, "strain", n_jobs=2)
    return {"layer": adata.layers["dm_residuals"], **{key: adata.uns[key]["results"] for key in ("oasis", "dm_test")}}


@pytest.mark.compiled
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("pool", ["threads", *(["fork"] if sys.platform == "linux" else [])])
def test_concurrent_calls_after_a_first_call_agree_with_serial_ones(pool, monkeypatch):
    monkeypatch.setattr("countwise._core.engine.executor.BLOCK_ENTRIES", 100)
    expected = [analyse(seed) for seed in range(4)]
    if pool == "threads":
        with ThreadPoolExecutor(4) as workers:
            found = list(workers.map(analyse, range(4), timeout=120))
    else:
        with multiprocessing.get_context("fork").Pool(2) as workers:
            found = workers.map_async(analyse, range(4)).get(timeout=120)
    for left, right in zip(found, expected, strict=True):
        assert_same(left, right)


@pytest.mark.skipif(os.name != "posix", reason="sends itself SIGINT")
@pytest.mark.parametrize("n_jobs", [1, 3])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interrupt_or_an_error_stops_every_thread(n_jobs, error):
    started = []

    def task(item):
        started.append(item)
        if item == 5 and error is KeyboardInterrupt:
            os.kill(os.getpid(), signal.SIGINT)
        elif item == 5:
            raise error
        time.sleep(0.01)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs inherit SIGINT ignored.
    try:
        with pytest.raises(error):
            threads.map_tasks(task, range(3000), n_jobs=n_jobs, label="test")
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(started) < 1000
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("countwise")]


def test_progress_is_shown_on_a_terminal_only(monkeypatch):
    steps = []
    monkeypatch.setattr("tqdm.tqdm.update", lambda _, n: steps.append(n))
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    threads.map_tasks(abs, range(3), n_jobs=1, label="test")
    assert not steps
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    threads.map_tasks(abs, range(3), n_jobs=1, label="test")
    assert steps == [1, 1, 1]


@pytest.mark.compiled
def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    def refuse(_):
        raise PermissionError

    def double(values):
        return 2 * values[0]

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(double)
    assert jit.kernel(double)(np.array([21])) == 42


def test_a_thread_that_is_cut_short_does_not_hide_the_cause():
    def work(items):
        for item in items:
            if item == "bad":
                raise ValueError("the cause")
        raise RuntimeError("cut short")

    with pytest.raises(ValueError, match="the cause"):
        run_threads(work, [repeat("good"), ["bad"]], 2, "threads")


@pytest.mark.skipif(os.name != "posix", reason="sends itself SIGINT")
def test_an_interrupt_while_waiting_still_waits_for_the_other_thread():
    finished = []

    def work(items):
        for _ in items:
            time.sleep(0.1)
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.2)
            finished.append(True)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_threads(work, [[], ["slow"]], 1, "threads")
    finally:
        signal.signal(signal.SIGINT, handler)
    assert finished


@pytest.mark.parametrize("shares", [[["bad"], []], [[], ["bad"]]])
def test_a_failed_task_frees_its_arrays_without_the_garbage_collector(shares):
    made = []

    def work(items):
        for _ in items:
            array = np.zeros(1)
            made.append(weakref.ref(array))
            raise MemoryError

    gc.disable()
    try:
        with suppress(MemoryError):
            run_threads(work, shares, 1, "threads")
        assert made[0]() is None
    finally:
        gc.enable()
