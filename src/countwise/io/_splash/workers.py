"""Run a task on every bin, on threads or on a Dask client."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from ..._core.engine.threads import progress, run_threads, stream_on
from .._files.source import open_source
from .run import Bin

if TYPE_CHECKING:
    from distributed import Client

P = TypeVar("P")

#: Bins handed to a cluster at a time, for each of its threads. Finished ones would otherwise pile up there.
_BINS_IN_FLIGHT = 2


@dataclass(frozen=True)
class Workers:
    """Threads, or a Dask client if there is one."""

    n_jobs: int
    client: Client | None

    def threads_a_bin(self, n_bins: int) -> int:
        """Return the threads that one bin may use while the others run."""
        return 1 if self.client is not None else max(1, self.n_jobs // n_bins)

    def run(
        self, task: Callable[[Bin], Iterator[P]], bins: Sequence[Bin], keep: Callable[[int, P], object], label: str
    ) -> None:
        """Call ``keep(number of the bin, piece)`` in this process, for each piece that ``task`` yields of a bin."""
        if self.client is None:
            self._on_threads(task, bins, keep, label)
            return
        client = self.client

        def n_ahead() -> int:
            return _BINS_IN_FLIGHT * sum(client.nthreads().values())

        with client.get_executor(pure=False) as executor:
            parcels = [_Parcel(task, file) for file in bins]
            for number, pieces in enumerate(stream_on(executor, _Parcel.run, parcels, n_ahead, label)):
                for piece in pieces:
                    keep(number, piece)

    def _on_threads(
        self, task: Callable[[Bin], Iterator[P]], bins: Sequence[Bin], keep: Callable[[int, P], object], label: str
    ) -> None:
        """Let threads take bins in turn. An error or Ctrl-C stops them at their next piece."""
        waiting = iter(range(len(bins)))

        def share() -> Iterator[tuple[int, P]]:
            for number in waiting:
                for piece in task(bins[number]):
                    yield number, piece
                advance(1)

        def keep_all(pieces: Iterator[tuple[int, P]]) -> None:
            for number, piece in pieces:
                keep(number, piece)

        with progress(len(bins), label, "bins") as advance:
            run_threads(keep_all, [share() for _ in range(min(self.n_jobs, len(bins)))], 0, "")


class _Parcel:
    """A task and its bin. It is no dataclass, which Dask would take apart, and reads a packed bin only when sent."""

    def __init__(self, task: Callable[[Bin], Iterator[Any]], file: Bin) -> None:
        self.task = task
        self.file = file

    def __getstate__(self) -> dict[str, Any]:
        return {"task": self.task, "file": _portable(self.file)}

    def run(self) -> list[Any]:
        return list(self.task(self.file))


def _portable(file: Bin) -> Bin:
    """Refer to a file by its whole path, or carry its bytes if it is a member of an archive."""
    source = file.source
    if source.on_disk is not None:
        return replace(file, source=open_source(source.on_disk.absolute()))
    with source.open_packed() as packed:
        return replace(file, source=replace(source, open_packed=partial(io.BytesIO, packed.read())))
