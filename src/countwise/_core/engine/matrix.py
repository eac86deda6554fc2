"""A matrix as a sequence of validated row blocks, whatever its format and wherever it is stored.

A method summarises each block, adds the summaries, solves a small problem, and maps each block. Written
against :class:`Matrix` it runs unchanged in memory, on a backed file and on Dask. Values are validated as
blocks are read, so the first pass raises for bad input.

Every operation takes ``per_row`` arrays, with one entry per row of the matrix. The callback receives each
block's part of them as extra arguments, so that a Dask task carries only its own rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import sparse

from ..arrays import Array, Bools, Ints, MatrixLike
from ..checks import listing
from .block import MAX_COUNT, Block, Domain, InvalidValueError, Reader, SparseRows, check_compressed, stack
from .damage import DamagedError
from .executor import Scan, Split, ThreadEngine, Transform, add_up
from .threads import resolve_jobs

if TYPE_CHECKING:
    from .dask_executor import DaskEngine

R = TypeVar("R")


@dataclass(frozen=True)
class Origin:
    """The function that reads a matrix, how the user would spell the matrix, and its names."""

    caller: str
    place: str = "the matrix"
    row_names: Any = None
    column_names: Any = None
    #: Called only after a failure, to say where counts can be found instead.
    suggest: Callable[[], str] | None = None
    #: How the user would spell the table that describes the rows, if the matrix came with one.
    row_table: str | None = None

    def invalid(self, domain: Domain, value: float, row: int, column: int) -> ValueError:
        """Describe an entry outside the domain."""
        if self.row_names is None:
            where = f"row {row}, column {column}"
        else:
            where = f"cell {str(self.row_names[row])!r}, gene {str(self.column_names[column])!r}"
        shown = "NaN" if math.isnan(value) else f"{value:.4g}"
        if math.isfinite(value) and value % 1 and float(shown) % 1 == 0:
            shown = repr(value)
        needs = "raw counts" if domain == "counts" else "finite values"
        message = f"{self.caller} needs {needs}, but {self.place} holds {shown} ({where})."
        if domain != "counts" or not math.isfinite(value):
            cure = "Drop or fill in the samples or features that hold such values."
        elif value >= MAX_COUNT:
            cure = "Counts must be below 2**53."
        else:
            cure = "Counts are whole numbers from 0 up: pass them as they were before any normalisation."
        return ValueError(f"{message}\n{self._suggestion(domain) or cure}")

    def empty(self) -> ValueError:
        """Describe a matrix with no counts."""
        message = f"{self.caller} needs counts, but {self.place} is all zero."
        cure = "Check the layer and any filtering, and that a zarr store lacks no chunk."
        return ValueError(f"{message}\n{self._suggestion('counts') or cure}")

    def _suggestion(self, domain: Domain) -> str:
        return self.suggest() if self.suggest is not None and domain == "counts" else ""


@dataclass
class Matrix:
    """Made by :func:`as_matrix`."""

    engine: ThreadEngine | DaskEngine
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
        """Leave counts stored as float32 or int32 in that type, for the fastest kernels.

        Widening would add 20 to 30% to the time of ``dm_residuals`` and ``dm_test``.
        """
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
        except DamagedError as error:
            raise error.naming(self.origin.place) from None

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
    try:
        engine = _engine(data, origin, threads)
    except DamagedError as error:
        raise error.naming(origin.place) from None
    shape = (int(data.shape[0]), int(data.shape[1]))
    reader = Reader(shape[1], domain, kept={} if engine.in_memory else None)
    return Matrix(engine, reader, shape, origin, threads, allow_empty)


def refuse_damage(data: Any, place: str) -> None:
    """Refuse a sparse matrix that was loaded from a damaged store. Even ``data.sum()`` would hide the damage."""
    try:
        if sparse.issparse(data):
            check_compressed(data)
    except DamagedError as error:
        raise error.naming(place) from None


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


def _engine(data: Any, origin: Origin, n_jobs: int) -> ThreadEngine | DaskEngine:
    if hasattr(data, "__dask_graph__"):
        from .dask_executor import DaskEngine

        return DaskEngine(data, origin.place)
    stored = data
    in_memory = isinstance(data, np.ndarray)
    if sparse.issparse(data):
        stored = SparseRows.from_scipy(data)
        in_memory = True
    elif getattr(data, "format", None) == "csr":
        stored = SparseRows.of(data.group["indptr"], data.group["indices"], data.group["data"])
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


@dataclass(frozen=True)
class Stack:
    """Matrices of one width, read as if they were stacked. Per-row arrays span them all."""

    matrices: Sequence[Matrix]

    @property
    def n_features(self) -> int:
        """The number of columns."""
        return self.matrices[0].shape[1]

    def scan(
        self,
        start: Callable[[], Any],
        add: Callable[..., Any],
        *per_row: Array,
        merge: Callable[[Any, Any], Any] = add_up,
    ) -> tuple[Any, list[Any]]:
        """Make one pass, as :meth:`Matrix.scan` does."""
        scans = [matrix.scan(start, add, *part, merge=merge) for matrix, part in self._parts(per_row)]
        return reduce(merge, (summary for summary, _ in scans)), [value for _, values in scans for value in values]

    def map_rows(self, function: Callable[..., Array], *per_row: Array) -> Array:
        """Concatenate ``function(block, *per_row)`` over all blocks."""
        return np.concatenate([matrix.map_rows(function, *part) for matrix, part in self._parts(per_row)])

    def _parts(self, per_row: Sequence[Array]) -> list[tuple[Matrix, list[Array]]]:
        stops = np.cumsum([matrix.shape[0] for matrix in self.matrices])
        return [
            (matrix, [array[stop - matrix.shape[0] : stop] for array in per_row])
            for matrix, stop in zip(self.matrices, stops, strict=True)
        ]


def map_strata(
    matrix: Matrix, strata: Ints, n_strata: int, process: Callable[[int, Matrix | None, Ints], R]
) -> list[R]:
    """Return ``process(stratum, its matrix or None, its rows)`` for each stratum. One must fit in memory at a time."""
    gather = partial(_gather, process, matrix.origin.caller, matrix.reader.domain)
    return matrix.shuffle(partial(_deal, n_strata), gather, range(n_strata), strata, np.arange(len(strata)))


def _deal(n_strata: int, block: Block, strata: Ints, rows: Ints) -> list[tuple[sparse.csr_matrix, Ints]]:
    whole = block.to_csr()
    members = (np.flatnonzero(strata == stratum) for stratum in range(n_strata))
    return [(whole[own], rows[own]) for own in members]


def _gather(
    process: Callable[[int, Matrix | None, Ints], R],
    caller: str,
    domain: Domain,
    stratum: int,
    pieces: list[tuple[sparse.csr_matrix, Ints]],
) -> R:
    rows = np.concatenate([numbers for _, numbers in pieces])
    if not len(rows):
        return process(stratum, None, rows)
    stacked = sparse.vstack([piece for piece, _ in pieces], format="csr")
    return process(stratum, as_matrix(stacked, caller, domain=domain, n_jobs=1, allow_empty=True), rows)
