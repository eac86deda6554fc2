"""Run jobs as Dask tasks, on whichever scheduler is active."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import chain, pairwise
from operator import getitem
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from scipy import sparse

from ..arrays import Array
from .block import SparseRows
from .executor import CHUNK_ENTRIES, Chunk, Scan, Scanned, Split, Transform

#: Summaries merged by one task of the reduction tree.
FAN_IN = 8


class DaskEngine:
    """A Dask array, taken one block of whole rows at a time."""

    in_memory = False
    lazy = True

    def __init__(self, array: Any, place: str) -> None:
        if np.isnan(array.shape).any():
            raise ValueError(f"{place} has chunks of unknown size: call {place}.compute_chunk_sizes() first.")
        if array.numblocks[1] > 1 and sparse.issparse(array._meta):
            raise ValueError(
                f"{place} is a sparse Dask array chunked by columns, and blocks of whole rows are needed. Store "
                f"the file as CSR, or set {place} = {place}.map_blocks(scipy.sparse.csr_matrix)"
                ".rechunk((10_000, -1))."
            )
        if array.numblocks[1] > 1:
            array = array.rechunk((max(1, CHUNK_ENTRIES // array.shape[1]), -1))
        if 0 in array.chunks[0]:
            array = array.blocks[[k for k, size in enumerate(array.chunks[0]) if size]]
        self.array = array
        self.ranges = list(pairwise(np.cumsum([0, *array.chunks[0]]).tolist()))

    def _places(self, per_row: Sequence[Array]) -> list[_Place]:
        return [_Place(start, tuple(array[start:stop] for array in per_row)) for start, stop in self.ranges]

    def _tasks(self, task: Callable[..., Any], job: Any, per_row: Sequence[Array]) -> list[Any]:
        pairs = zip(self.array.to_delayed().ravel(), self._places(per_row), strict=True)
        return [dask.delayed(task)(job, stored, place) for stored, place in pairs]

    def scan(self, job: Scan, per_row: Sequence[Array]) -> Scanned:
        """Summarise each block and reduce by a tree, so that the driver receives one summary.

        What the blocks return leaves the tree at its first level, since no worker has room for all of it.
        """
        shared = _share(job)

        def level(combine: Callable[..., Scanned], parts: list[Any]) -> list[Any]:
            return [dask.delayed(combine)(shared, *parts[k : k + FAN_IN]) for k in range(0, len(parts), FAN_IN)]

        parts = first_level = level(_combine, self._tasks(_scan, shared, per_row))
        while len(parts) > 1:
            parts = level(_combine_summaries, parts)
        whole, *returned = dask.compute(*parts, *(part.returned for part in first_level))
        return whole._replace(returned=list(chain.from_iterable(returned)))

    def transform(self, job: Transform, per_row: Sequence[Array]) -> tuple[Any, None]:
        """Return a lazy array of ``csr_matrix`` blocks, the class that scanpy's PCA accepts."""
        places = np.empty(len(self.ranges), object)
        places[:] = self._places(per_row)
        lazy = da.blockwise(
            _transform,
            "ij",
            *(self.array, "ij", da.from_array(places, chunks=1, name=False), "i", _share(job), None),
            name=f"countwise-{uuid4().hex}",
            align_arrays=False,
            adjust_chunks={"i": self.array.chunks[0], "j": job.n_columns},
            meta=sparse.csr_matrix((0, 0), dtype=job.dtype),
        )
        return lazy, None

    def shuffle(
        self,
        job: Split,
        process: Callable[[Any, list[Any]], Any],
        batches: Sequence[Any],
        per_row: Sequence[Array],
    ) -> tuple[list[Any], int]:
        """Move pieces from worker to worker; only the batches' results reach the driver."""
        dealt = self._tasks(_split, _share(job), per_row)
        shared = _share(process)
        results = [
            dask.delayed(_process)(shared, _Opaque(batch), *(dask.delayed(getitem)(row, k) for row in dealt))
            for k, batch in enumerate(batches)
        ]
        *values, seen = dask.compute(*results, dask.delayed(sum)([row[-1] for row in dealt]))
        return values, seen


class _Opaque:
    """Hides a value from Dask, which would otherwise take containers and dataclasses apart."""

    def __init__(self, value: Any) -> None:
        self.value = value


class _Place:
    """Where a block starts, and its part of the per-row arrays."""

    def __init__(self, start: int, per_row: tuple[Array, ...]) -> None:
        self.start = start
        self.per_row = per_row

    def chunk(self, stored: Any) -> Chunk:
        rows = SparseRows.from_scipy(stored) if sparse.issparse(stored) else np.asarray(stored)
        return Chunk(rows, self.start, self.per_row)


def _share(value: Any) -> Any:
    """Make one node of the graph, so that a worker receives ``value`` once and not with every task."""
    return dask.delayed(_Opaque(value), name=f"countwise-job-{uuid4().hex}", traverse=False)


def _scan(job: _Opaque, stored: Any, place: _Place) -> Scanned:
    return job.value.run([place.chunk(stored)])


def _combine(job: _Opaque, *parts: Scanned) -> Scanned:
    return job.value.combine(*parts)


def _combine_summaries(job: _Opaque, *parts: Scanned) -> Scanned:
    return _combine(job, *parts)._replace(returned=[])


def _transform(stored: Any, place: Array, job: _Opaque) -> sparse.csr_matrix:
    return job.value.run(place[0].chunk(stored))


def _split(job: _Opaque, stored: Any, place: _Place) -> list[Any]:
    pieces, seen = job.value.run(place.chunk(stored))
    return [*pieces, seen]


def _process(process: _Opaque, batch: _Opaque, *pieces: Any) -> Any:
    return process.value(batch.value, list(pieces))
