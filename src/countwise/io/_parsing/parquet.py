"""A Parquet file as cells, by pyarrow. Its headings count as line 1."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from json import JSONDecodeError
from typing import Any

import numpy as np

from .._files.source import DamagedError, Source
from .grid import Cell, CountColumns, Grid, StoredValues, number_columns, number_rows
from .text import composed

_CELLS_AT_ONCE = 1 << 20


def is_parquet(source: Source) -> bool:
    """Say whether a file starts as Parquet does: its mark, then the binary header of a page or of the schema."""
    return source.opening.startswith(b"PAR1\x15")


def parquet_head(source: Source, n_rows: Callable[[int], int]) -> Grid:
    """Return the headings and the first rows, whose number depends on that of the columns."""
    with _opened(source) as (file, order):
        headings = [composed(re.sub(r"__index_level_\d+__", "", name)) for name in file.schema_arrow.names]
        batch = next(file.iter_batches(n_rows(max(len(order), 1)), use_threads=False), None)
        columns = [] if batch is None else [_cells(batch.column(k)) for k in order]
        distinct, codes, widths = number_rows([[headings[k] for k in order], *zip(*columns, strict=True)])
    return Grid.of(source.label, StoredValues(distinct), codes, widths, 1 + np.arange(len(widths)))


def parquet_grids(source: Source, wanted: CountColumns | None) -> Iterator[Grid]:
    """Yield the rows below the headings."""
    with _opened(source) as (file, order):
        n_read = 0
        for stored in file.iter_batches(max(_CELLS_AT_ONCE // len(order), 256), use_threads=False):
            batch = [stored.column(k) for k in order]
            counts = None if wanted is None else _counts(batch, wanted)
            counted = set() if wanted is None or counts is None else set(wanted.places)
            others = {k: np.array(_cells(column), object) for k, column in enumerate(batch) if k not in counted}
            cells, codes, widths = number_columns(others, (len(stored), len(batch)))
            yield Grid.of(source.label, StoredValues(cells), codes, widths, n_read + 2 + np.arange(len(stored)), counts)
            n_read += len(stored)
        if n_read != file.metadata.num_rows:
            raise OSError(f"it has {n_read:,} of the {file.metadata.num_rows:,} rows that it declares")


@contextmanager
def _opened(source: Source) -> Iterator[tuple[Any, list[int]]]:
    """Yield the file and an order of its columns. pandas stores its index last; here it comes first, as in text."""
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        raise ImportError(
            f"{source.label} is a Parquet file, which needs the extra parquet: pip install pyarrow."
        ) from None
    try:
        with parquet.ParquetFile(source.in_place(), page_checksum_verification=True) as file:
            names = file.schema_arrow.names
            index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
            yield file, sorted(range(len(names)), key=lambda k: names[k] not in index)
    except pa.ArrowNotImplementedError as error:
        raise ValueError(
            f"{source.label} is a Parquet file with columns that are not plain values ({error})."
        ) from None
    except (pa.ArrowException, OSError, UnicodeError, JSONDecodeError) as error:
        raise DamagedError(f"{source.label} is a truncated or damaged Parquet file ({error}).") from None


def _counts(batch: list[Any], wanted: CountColumns) -> np.ndarray | None:
    """Return the wanted columns, if they hold nothing but counts."""
    columns = [batch[k].to_numpy(zero_copy_only=False) for k in wanted.places]
    if any(column.dtype.kind not in "iuf" for column in columns):
        return None
    counts = np.column_stack(columns)
    return counts if wanted.admit(counts) else None


def _cells(column: Any) -> Sequence[Cell]:
    """Keep numbers, and spell what else a column holds. So too narrow floats, of which 0.1 would gain digits."""
    import pyarrow as pa

    if pa.types.is_integer(column.type) or pa.types.is_float64(column.type):
        return ["" if value is None or math.isnan(value) else value for value in column.to_pylist()]
    texts = [composed(text or "") for text in column.cast(pa.string()).to_pylist()]
    if any("\0" in text for text in texts):
        raise OSError("a name has a NUL byte")
    return texts
