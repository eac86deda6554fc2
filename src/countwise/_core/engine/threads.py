"""Threads that live for one call, stop promptly and show progress."""

from __future__ import annotations

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from itertools import islice
from typing import Any, TypeVar

from ..checks import check_integer
from ..machine import usable_cores

T = TypeVar("T")
R = TypeVar("R")


def resolve_jobs(n_jobs: int | None) -> int:
    """Return the number of threads: every core the process may use for ``None`` or -1."""
    if n_jobs is not None and n_jobs != -1:
        return check_integer("n_jobs", n_jobs)
    return usable_cores()


def serial_blas() -> AbstractContextManager[object]:
    """Hold BLAS to one thread. Its idle threads spin, and would take the cores from the kernels that run next."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> Any:
    """Find the loaded libraries once, since that takes milliseconds."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def progress(total: int | None, label: str, unit: str = "it") -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar, which appears after two seconds in a terminal or notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not watched or (total is not None and total < 3):  # A step or two that last are only compiling.
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, unit=unit, unit_scale=unit != "it", delay=2, leave=False) as bar:
        yield bar.update


def run_threads(
    work: Callable[[Iterator[T]], R], shares: Sequence[Iterator[T] | Sequence[T]], total: int, label: str
) -> list[R]:
    """Run ``work`` over each share of items on a thread of its own, of which the first is the caller's.

    An error in one thread, or Ctrl-C, ends the other threads' iterators at their next item. No thread outlives the
    call, so a forked child inherits none.
    """
    results: dict[int, R] = {}
    # A thread that is cut short may fail in turn, so the cause is the first error.
    errors: list[BaseException] = []
    with progress(total, label) as advance:

        def watched(share: Iterator[T] | Sequence[T]) -> Iterator[T]:
            for item in share:
                if errors:
                    return
                yield item
                advance(1)

        def run(number: int) -> None:
            try:
                results[number] = work(watched(shares[number]))
            except BaseException as error:
                errors.append(error)

        helpers = [_Helper(partial(run, number)) for number in range(1, len(shares))]
        try:
            for helper in helpers:
                helper.start()
            run(0)
            for helper in helpers:
                helper.wait()
        except BaseException as error:  # Ctrl-C, while starting the others or waiting for them.
            errors.append(error)
            for helper in helpers:
                helper.wait()
    try:
        if errors:
            raise errors[0]
    finally:
        errors.clear()  # A traceback holds this frame, and the cycle would keep the failed task's arrays.
    return [results[number] for number in range(len(shares))]


class _Helper(threading.Thread):
    """A thread that can be waited for again after Ctrl-C. An interrupted ``join`` may take it to have ended."""

    def __init__(self, task: Callable[[], None]) -> None:
        super().__init__(name="countwise")
        self._task = task
        self._done = threading.Event()

    def run(self) -> None:
        try:
            self._task()
        finally:
            self._done.set()

    def wait(self) -> None:
        """Return once the thread has ended, or at once if it never started."""
        if self.ident is not None:
            self._done.wait()
            self.join()


def map_tasks(task: Callable[[T], R], items: Sequence[T], *, n_jobs: int | None, label: str) -> list[R]:
    """Return ``[task(item) for item in items]``, computed on threads.

    Keep a task under a second or so: Ctrl-C is honoured between tasks.
    """
    results: dict[int, R] = {}

    def work(positions: Iterator[int]) -> None:
        for position in positions:
            results[position] = task(items[position])

    queue = iter(range(len(items)))
    run_threads(work, [queue] * max(1, min(resolve_jobs(n_jobs), len(items))), len(items), label)
    return [results[position] for position in range(len(items))]


def stream_tasks(task: Callable[[T], R], items: Sequence[T], *, n_jobs: int, label: str) -> Iterator[R]:
    """Yield ``task(item)`` in order, while threads work at most ``n_jobs`` items ahead."""
    with ThreadPoolExecutor(n_jobs, thread_name_prefix="countwise") as executor:
        yield from stream_on(executor, task, items, lambda: n_jobs, label)


def stream_on(
    executor: Executor, task: Callable[[T], R], items: Sequence[T], n_ahead: Callable[[], int], label: str
) -> Iterator[R]:
    """Yield ``task(item)`` in order, while threads or a cluster, which may grow, work ``n_ahead()`` items ahead."""
    pending: deque[Future[R]] = deque()
    waiting = iter(items)
    with progress(len(items), label) as advance:
        try:
            for _ in items:
                n_free = max(n_ahead() + 1 - len(pending), 0)
                pending.extend(executor.submit(task, item) for item in islice(waiting, n_free))
                yield pending.popleft().result()
                advance(1)
        finally:
            for future in pending:
                future.cancel()
