"""A matrix as a sequence of validated row blocks, whatever its format and wherever it is stored.

A method summarises each block, adds the summaries, solves a small problem, and maps each block. Written
against :class:`Matrix` it runs unchanged in memory, on a backed file and on Dask. Values are validated as
blocks are read, so the first pass raises for bad input.

Every operation takes ``per_row`` arrays, with one entry per row of the matrix. The callback receives each
block's part of them as extra arguments, so that a Dask task carries only its own rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import sparse

from ..arrays import Array, Bools, MatrixLike
from ..checks import listing
from .block import Block, Domain, InvalidValueError, Reader, SparseRows, stack
from .executor import Engine, ThreadEngine
from .jobs import Scan, Split, Transform, add_up
from .origin import Origin
from .threads import resolve_jobs

R = TypeVar("R")


@dataclass
class Matrix:
    """Made by :func:`as_matrix`."""

    engine: Engine
    reader: Reader
    shape: tuple[int, int]
    origin: Origin
    n_jobs: int
    allow_empty: bool
    #: The stored nonzeros, once a pass has validated them.
    n_nonzero: int | None = None
    parent: Matrix | None = None

    @property
    def in_memory(self) -> bool:
        """Whether the matrix is neither a Dask array nor in a file."""
        return self.engine.in_memory

    @property
    def feature_names(self) -> pd.Index:
        """The names of the columns, or else their numbers."""
        names = self.origin.column_names
        names = pd.RangeIndex(self.reader.n_stored_columns) if names is None else pd.Index(names)
        return names if self.reader.column_map is None else names[self.reader.column_map >= 0]

    @property
    def sample_names(self) -> pd.Index:
        """The names of the rows, or else their numbers."""
        names = self.origin.row_names
        return pd.RangeIndex(self.shape[0]) if names is None else pd.Index(names)

    def select_columns(self, mask: Bools) -> Matrix:
        """Keep the columns of a boolean mask. They are picked block by block, with no copy of the matrix."""
        before = self.reader.column_map
        after = np.append(np.where(mask, np.cumsum(mask) - 1, -1), -1).astype(np.int32)
        reader = replace(self.reader, column_map=after[:-1] if before is None else after[before])
        return replace(self, reader=reader, shape=(self.shape[0], int(np.count_nonzero(mask))))

    def unwidened(self) -> Matrix:
        """Leave counts stored as float32 or int32 in that type, for kernels so fast that widening would show."""
        return replace(self, reader=replace(self.reader, widen=False), parent=self)

    def scan(
        self,
        start: Callable[[], Any],
        add: Callable[..., Any],
        *per_row: Array,
        finish: Callable[[Any], Any] | None = None,
        merge: Callable[[Any, Any], Any] = add_up,
    ) -> tuple[Any, list[Any]]:
        """Make one pass; return the summary and, in row order, whatever ``add`` returned for each block.

        ``start()`` makes an empty summary for a thread or task, and ``add(summary, block, *per_row)`` updates
        it in place. ``finish`` may then compact it. ``merge`` joins two finished summaries into a new one.
        """
        with self._naming_errors():
            scanned = self.engine.scan(Scan(self.reader, start, add, finish, merge), per_row)
        self._saw(scanned.n_nonzero)
        return scanned.summary, [value for _, value in sorted(scanned.returned, key=lambda item: item[0])]

    def map_blocks(self, function: Callable[..., R], *per_row: Array) -> list[R]:
        """Return ``function(block, *per_row)`` for every block, in row order."""
        return self.scan(type(None), partial(_without_summary, function), *per_row)[1]

    def map_rows(self, function: Callable[..., Array], *per_row: Array) -> Array:
        """Concatenate ``function(block, *per_row)``, which has one entry per row."""
        return np.concatenate(self.map_blocks(function, *per_row))

    def map_values(self, fill: Callable[..., None], *per_row: Array, dtype: Any, drop_zeros: bool = False) -> Any:
        """Build a CSR matrix with the input's nonzero pattern: ``fill(block, out, *per_row)`` sets its values.

        The result shares no buffer with the input. For a Dask input it is lazy.
        """
        if self.engine.lazy and self.n_nonzero is None:
            self.map_blocks(_ignore)  # Bad input must fail in the call, not when the layer is first used.
        job = Transform(self.reader, fill, np.dtype(dtype), self.shape[1], drop_zeros)
        with self._naming_errors():
            result, n_nonzero = self.engine.transform(job, per_row)
        if n_nonzero is not None:
            self._saw(n_nonzero)
        return result

    def stream_values(self, fill: Callable[..., None], *per_row: Array, dtype: Any) -> Iterator[sparse.csr_matrix]:
        """Yield what :meth:`map_values` would return, a few rows at a time. Not for Dask, which has its own way."""
        job = Transform(self.reader, fill, np.dtype(dtype), self.shape[1], drop_zeros=False)
        with self._naming_errors():
            yield from cast(ThreadEngine, self.engine).stream(job, per_row)

    def shuffle(
        self,
        split: Callable[..., Sequence[Any]],
        process: Callable[[Any, list[Any]], R],
        batches: Sequence[Any],
        *per_row: Array,
    ) -> list[R]:
        """Regroup the entries, for work that needs whole columns or scattered rows, in one pass.

        ``split(block, *per_row)`` deals a large block out as one piece for each of ``batches``.
        ``process(batch, pieces)`` then gets a batch's pieces in row order, on a thread or a Dask worker.
        """
        with self._naming_errors():
            results, n_nonzero = self.engine.shuffle(Split(self.reader, split), process, batches, per_row)
        self._saw(n_nonzero)
        return results

    def require_memory(self, what: str | None = None) -> None:
        """Refuse a Dask array or a backed file; ``what`` names the option that needs it, if not the caller."""
        if not self.in_memory:
            raise ValueError(
                f"{what or self.origin.caller} needs the data in memory, but {self.origin.place} is a Dask array "
                "or backed by a file. Load it, or a subset of it, with adata.to_memory()."
            )

    def load(self) -> Block:
        """Return the whole of an in-memory matrix as one block."""
        self.require_memory()
        return stack(self.map_blocks(_identity))

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except InvalidValueError as error:
            raise self.origin.invalid(self.reader.domain, *error.args) from None

    def _saw(self, n_nonzero: int) -> None:
        if n_nonzero == 0 and self.reader.domain == "counts" and not self.allow_empty:
            raise self.origin.empty()
        self.n_nonzero = n_nonzero
        if self.parent is not None:
            self.parent.n_nonzero = n_nonzero


def as_matrix(
    data: MatrixLike,
    origin: Origin | str,
    *,
    domain: Domain = "counts",
    n_jobs: int | None = None,
    allow_empty: bool = False,
) -> Matrix:
    """Wrap any supported matrix. A :class:`Matrix` passes through; ``origin`` may be just the caller's name.

    Counts that are all zero are an error unless ``allow_empty``.
    """
    if isinstance(data, Matrix):
        return data
    origin = Origin(origin) if isinstance(origin, str) else origin
    if isinstance(data, Block):
        data = data.to_csr()
    elif isinstance(data, pd.DataFrame):
        data, origin = _from_frame(data, origin)
    elif not hasattr(data, "dtype") or isinstance(data, np.ndarray | pd.Series):
        data = np.ma.filled(data.astype(np.float64), np.nan) if np.ma.is_masked(data) else np.asarray(data)
    if len(data.shape) != 2 or 0 in data.shape:
        raise ValueError(
            f"{origin.caller} needs a matrix of samples x features, but {origin.place} has shape {data.shape}."
        )
    if np.dtype(data.dtype).kind not in "biuf":
        raise ValueError(f"{origin.caller} needs numbers, but {origin.place} has dtype {data.dtype}.")
    threads = resolve_jobs(n_jobs)
    engine = _engine(data, origin, threads)
    shape = (int(data.shape[0]), int(data.shape[1]))
    reader = Reader(shape[1], domain, kept={} if engine.in_memory else None)
    return Matrix(engine, reader, shape, origin, threads, allow_empty)


def restrict(matrix: Matrix, mask: Bools) -> Matrix:
    """Keep the masked features of a matrix."""
    return matrix if mask.all() else matrix.select_columns(mask)


def _from_frame(frame: pd.DataFrame, origin: Origin) -> tuple[Array, Origin]:
    text = [name for name, dtype in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(dtype)]
    if text:
        raise ValueError(
            f"{origin.caller} needs numbers, but these columns of {origin.place} are not numeric: {listing(text)}. "
            "Drop them, or make them the index."
        )
    if origin.row_names is None:
        origin = replace(origin, row_names=frame.index, column_names=frame.columns)
    return frame.to_numpy(dtype=np.float64, na_value=np.nan), origin


def _engine(data: Any, origin: Origin, n_jobs: int) -> Engine:
    if hasattr(data, "__dask_graph__"):
        from .dask_executor import DaskEngine

        return DaskEngine(data, origin.place)
    stored = data
    in_memory = isinstance(data, np.ndarray)
    if sparse.issparse(data):
        # Converting COO adds its duplicates, which could overflow a narrow type.
        rows = (data.astype(np.float64) if data.format == "coo" else data).tocsr()
        stored = SparseRows(rows.indptr.astype(np.int64), rows.indices, rows.data)
        in_memory = True
    elif getattr(data, "format", None) == "csr":
        stored = SparseRows(data.group["indptr"][...].astype(np.int64), data.group["indices"], data.group["data"])
    elif getattr(data, "format", None) == "csc":
        raise ValueError(
            f"{origin.caller} reads a file by rows, but {origin.place} is stored as CSC. Load it with "
            "adata.to_memory(), or store it again after adata.X = adata.X.tocsr()."
        )
    shape = (int(data.shape[0]), int(data.shape[1]))
    return ThreadEngine(stored, shape, in_memory=in_memory, n_jobs=n_jobs, label=origin.caller)


def _without_summary(function: Callable[..., R], _: None, block: Block, *per_row: Array) -> R:
    return function(block, *per_row)


def _identity(block: Block) -> Block:
    return block


def _ignore(block: Block) -> None:
    pass
