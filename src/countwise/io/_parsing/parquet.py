"""A Parquet file as cells, by pyarrow. Its headings count as line 1."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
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


def parquet_grids(
    source: Source, n_head_rows: Callable[[int], int], wanted: Callable[[], CountColumns | None]
) -> Iterator[Grid]:
    """Yield the headings with the first rows, and then the other rows with the counts that are ``wanted`` by then."""
    with _opened(source) as (file, order):
        width = max(len(order), 1)
        batches = file.iter_batches(max(_CELLS_AT_ONCE // width, 256), use_threads=False)
        first = list(islice(batches, 1))
        n_read = min(n_head_rows(width), sum(map(len, first)))
        headings = [composed(re.sub(r"__index_level_\d+__", "", name)) for name in file.schema_arrow.names]
        columns = [_cells(stored.column(k)[:n_read]) for stored in first for k in order]
        cells, codes, widths = number_rows([[headings[k] for k in order], *zip(*columns, strict=True)])
        yield Grid.of(source.label, StoredValues(cells), codes, widths, 1 + np.arange(len(widths)))
        for stored in chain([stored[n_read:] for stored in first], batches):
            yield _grid(source.label, [stored.column(k) for k in order], n_read + 2, wanted())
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


def _grid(label: str, columns: list[Any], first_line: int, wanted: CountColumns | None) -> Grid:
    """Take the ``wanted`` columns as they are if they hold nothing but counts, and the others as cells."""
    others = dict(enumerate(columns))
    counts = None
    if wanted is not None:
        arrays = [columns[k].to_numpy(zero_copy_only=False) for k in wanted.places]
        if all(array.dtype.kind in "iuf" for array in arrays) and wanted.admit(values := np.column_stack(arrays)):
            counts = values
            others = {k: others[k] for k in others.keys() - wanted.places}
    shape = len(columns[0]), len(columns)
    cells, codes, widths = number_columns({k: np.array(_cells(column), object) for k, column in others.items()}, shape)
    return Grid.of(label, StoredValues(cells), codes, widths, first_line + np.arange(shape[0]), counts)


def _cells(column: Any) -> Sequence[Cell]:
    """Keep numbers, and spell what else a column holds. So too narrow floats, of which 0.1 would gain digits."""
    import pyarrow as pa

    if pa.types.is_integer(column.type) or pa.types.is_float64(column.type):
        return ["" if value is None or math.isnan(value) else value for value in column.to_pylist()]
    texts = [composed(text or "") for text in column.cast(pa.string()).to_pylist()]
    if any("\0" in text for text in texts):
        raise OSError("a name has a NUL byte")
    return texts
