"""Tables with a row for each sample and feature."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array
from ..._core.checks import listing
from ..._core.threads import progress
from .._table import Table, annotation_frame, narrowed
from . import words
from .cells import Cells
from .columns import text_columns
from .counts import CountReader, require_names
from .grid import Grid
from .header import Among, Header
from .vocabulary import Vocabulary

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class _Columns:
    """Where a long table has what. Unless ``named``, the first two may be swapped, or the table may be wide."""

    sample: int
    feature: int
    count: int
    named: bool


def read_long(cells: Cells, header: Header, among: Among) -> Table | None:
    """Read the table if it is long."""
    if (columns := _find_columns(header)) is None:
        return None
    reader, counts = CountReader([columns.count], header.names), []
    others = {column: Vocabulary() for column in range(len(header.names)) if column != columns.count}
    with progress(None, f"Reading {cells.source.name}", "rows") as advance:
        for grid in cells.body(header.first_line, header.names):
            counts.append(narrowed(reader.read(grid)[:, 0]))
            for column, vocabulary in others.items():
                vocabulary.add(grid.text, *grid.spans(column))
            advance(len(grid))
    reader.finish()
    values = np.concatenate(counts)
    names = {column: vocabulary.names() for column, vocabulary in others.items()}
    sample, feature = columns.sample, columns.feature
    if not columns.named:
        sizes = len(names[sample]), len(names[feature])
        # Guides beside their genes, or genes beside their symbols, are the counts of one sample.
        lone = len(names[min(names)]) > 1 or len(values) == 1 or words.heads_features(header.names[min(names)])
        if len(values) in sizes and lone and not among(names[sample]):
            return None
        if len(among(names[feature])) > len(among(names[sample])):
            sample, feature = feature, sample
    for column in (sample, feature):
        if "" in names[column]:
            for grid in cells.body(header.first_line, header.names):
                require_names(grid, column, header.names)
    cells.warn_if_cut_short()
    level = logging.INFO if columns.named or among(names[sample]) else logging.WARNING
    logger.log(
        level, "%s: a long table, with samples in column %d: %s.", cells.label, sample + 1, listing(names[sample], 4)
    )

    codes = {column: vocabulary.codes() for column, vocabulary in others.items()}
    shape = len(names[sample]), len(names[feature])
    matrix = assemble(codes[sample], codes[feature], values, shape, lambda: cells.body(header.first_line, header.names))
    obs, var = _annotations(header, sample, feature, codes, names)
    return Table(matrix, obs, var).without_summary_rows()


def _find_columns(header: Header) -> _Columns | None:
    names = header.names
    if not 3 <= len(names) <= 50:
        return None
    samples, features, counts = (
        [column for column, name in enumerate(names) if heads(name)]
        for heads in (words.heads_samples, words.heads_features, words.heads_counts)
    )
    # A barcode names a cell in one table and a feature in another.
    sure = [column for column in samples if not words.plain(names[column]).startswith("barcode")]
    is_text = text_columns(header.body, names)
    if len(counts) == 1 and samples and features and (sure or len(names) == 3):
        finest = max(features, key=lambda column: len(set(header.body.column(column))))  # Guides, not their genes.
        return _Columns((sure or samples)[0], finest, counts[0], named=bool(sure))
    columns = [column for column, name in enumerate(names) if name or len(names) == 3 or header.row is None]
    numeric = [column for column in columns if not is_text[column]]
    if len(columns) != 3:
        return None
    if len(counts) == 1 and not is_text[counts[0]] and set(numeric) <= {*counts, *sure, *features}:
        count = counts[0]
    elif len(numeric) == 1 or (header.row is None and numeric == [0, 2]):
        count = numeric[-1]
    else:
        return None
    first, second = (column for column in columns if column != count)
    if first in features and second in features:
        return None
    if second in sure or (first in features and first not in samples and second not in features):
        first, second = second, first
    return _Columns(first, second, count, named=first in sure and count in counts and bool(is_text[second]))


def _annotations(
    header: Header, sample: int, feature: int, codes: dict[int, Array], names: dict[int, list[str]]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give each further column to the samples or the features, whichever it is constant for."""
    found: dict[int, list[tuple[str, list[str]]]] = {sample: [], feature: []}
    for column in sorted(codes.keys() - found.keys()):
        of_feature = words.heads_annotation(header.names[column], of_samples=False)
        for owner, columns in sorted(found.items(), key=lambda item: (item[0] == feature) != of_feature):
            value = np.empty(len(names[owner]), np.int32)
            value[codes[owner]] = codes[column]
            if np.array_equal(value[codes[owner]], codes[column]):
                columns.append((header.names[column] or f"column_{column + 1}", [names[column][k] for k in value]))
                break
        else:
            if header.names[column]:
                logger.warning("%s: left out column %r, which varies by row.", header.body.label, header.names[column])
    obs, var = (annotation_frame(found[owner], names[owner], header.body.label) for owner in (sample, feature))
    return obs, var


def assemble(
    samples: Array, features: Array, counts: Array, shape: tuple[int, int], again: Callable[[], Iterable[Grid]]
) -> sparse.csr_matrix:
    """Build the matrix from one entry a row. ``again`` reads the rows once more, to place a repeated entry."""
    matrix = sparse.csr_matrix((counts, (samples, features)), shape=shape)
    if matrix.nnz < len(counts):
        keys = samples.astype(np.int64) * shape[1] + features
        later = int(pd.Index(keys).duplicated().argmax())
        (first, row), (second, other) = find_rows(again(), [int((keys == keys[later]).argmax()), later])
        place = f"line {first.lines[row]}" + ("" if first.label == second.label else f" of {first.label}")
        problem = f"a duplicate of {place}, with the same sample and feature. Remove one, or add their counts up."
        raise second.error(other, 0, problem)
    matrix.eliminate_zeros()
    return matrix


def find_rows(grids: Iterable[Grid], numbers: Sequence[int]) -> Iterator[tuple[Grid, int]]:
    """Yield the grid and the row within it for each of some rising row numbers."""
    start = 0
    for grid in grids:
        yield from ((grid, number - start) for number in numbers if start <= number < start + len(grid))
        start += len(grid)
        if start > numbers[-1]:
            return
