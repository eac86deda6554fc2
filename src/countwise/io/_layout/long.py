"""Tables with a row for each sample and feature."""

from __future__ import annotations

import itertools
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array
from ..._core.checks import listing
from ..._core.engine.threads import progress
from .._parsing.cells import Cells
from .._parsing.grid import Grid, repeated_entry
from . import words
from .columns import text_columns
from .counts import CountReader, require_names
from .header import Header
from .measures import ask_for_a_measure, is_measure, lone_raw_measure
from .request import Request
from .table import Table, annotation_frame, narrowed

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class LongColumns:
    """Where a long table has what. Unless ``named``, the first two may be swapped."""

    sample: int
    feature: int
    count: int
    named: bool
    unread: Sequence[int] = ()


class Factor:
    """A column of many rows and few distinct names, which are numbered in the order of their first appearance."""

    def __init__(self) -> None:
        self._numbers = defaultdict[str, int](itertools.count().__next__)
        self._codes = [np.empty(0, np.int32)]

    def add(self, names: Sequence[str], places: Array) -> None:
        """Append rows, given as their places among some names."""
        self._codes.append(np.fromiter(map(self._numbers.__getitem__, names), np.int32, len(names))[places])

    def codes(self) -> Array:
        """Return the number of each row's name."""
        self._codes = [np.concatenate(self._codes)]
        return self._codes[0]

    def names(self) -> list[str]:
        """Return the names by number."""
        return list(self._numbers)


def read_long(cells: Cells, header: Header, columns: LongColumns, request: Request) -> Table:
    """Read the table, and give its further columns to the samples or the features."""
    cells.blocks_at_once = 5
    among = request.among
    counts = []
    unread = (columns.count, *columns.unread)
    others = {column: Factor() for column in range(len(header.names)) if column not in unread}
    with progress(None, f"Reading {cells.source.name}", "rows") as advance:
        for grid, values in CountReader(cells, header.names, [columns.count], request).read(header.first_line):
            counts.append(narrowed(values[:, 0]))
            for column, factor in others.items():
                factor.add(*grid.distinct(column))
            advance(len(grid))
    if not sum(map(len, counts)):
        raise header.error(0, "there are no rows of counts below this header.")
    names = {column: factor.names() for column, factor in others.items()}
    sample, feature = columns.sample, columns.feature
    if not columns.named and len(among(names[feature])) > len(among(names[sample])):
        sample, feature = feature, sample
    again = partial(cells.body, header.first_line, header.names)
    for column in (sample, feature):
        if "" in names[column]:
            for grid in again():
                require_names(grid, column, header.names)
    cells.warn_if_cut_short()
    if not columns.named and not among(names[sample]):
        logger.warning(
            "%s: a long table, with samples in column %d: %s.", cells.label, sample + 1, listing(names[sample], 4)
        )

    codes = {column: factor.codes() for column, factor in others.items()}
    shape = len(names[sample]), len(names[feature])
    matrix = assemble(codes[sample], codes[feature], np.concatenate(counts), shape, again)
    obs, var = _annotations(header, sample, feature, codes, names)
    orientation = f"a row for each sample and feature, with the samples in column {sample + 1}"
    return Table(matrix, obs, var, orientation=orientation, measure=header.names[columns.count])


@dataclass(frozen=True)
class _Headings:
    """The columns that are headed like samples, features and counts."""

    header: Header
    request: Request

    def headed(self, heads: Callable[[str], bool]) -> list[int]:
        return [column for column, name in enumerate(self.header.names) if heads(name)]

    @cached_property
    def samples(self) -> list[int]:
        return self.headed(words.heads_samples)

    @cached_property
    def sure_samples(self) -> list[int]:
        return self.headed(words.heads_only_samples)

    @cached_property
    def features(self) -> list[int]:
        return self.headed(words.heads_features)

    @cached_property
    def counts(self) -> list[int]:
        return self.headed(self.request.column.__contains__ if self.request.column else words.heads_counts)

    @cached_property
    def is_text(self) -> Array:
        return text_columns(self.header.body, self.header.names)

    @property
    def finest_feature(self) -> int:
        """Guides, not their genes."""
        return max(self.features, key=lambda column: len(set(self.header.body.column(column))))


def _headed_as_long(headings: _Headings) -> LongColumns | None:
    """Columns headed like ``sample``, ``gene`` and ``count`` say so."""
    sure = headings.sure_samples
    if len(headings.counts) != 1 or not headings.samples or not headings.features:
        return None
    if not sure and len(headings.header.names) != 3:
        return None
    return LongColumns((sure or headings.samples)[0], headings.finest_feature, headings.counts[0], named=bool(sure))


def _several_measures(headings: _Headings) -> LongColumns | None:
    """Beside ``sample`` and ``gene``, headings such as ``reads`` and ``umis`` are measures, not samples."""
    names = headings.header.names
    measures = [
        k for k, name in enumerate(names) if (k in headings.counts or is_measure(name)) and not headings.is_text[k]
    ]
    measures = [k for k in measures if k not in headings.features]
    if not headings.sure_samples or not headings.features or len(measures) < 2 or headings.request.column:
        return None
    if (raw := lone_raw_measure([names[k] for k in measures])) is None:
        raise headings.header.error(
            measures[0], f"the table is long, and {ask_for_a_measure([names[k] for k in measures])}"
        )
    return LongColumns(headings.sure_samples[0], headings.finest_feature, names.index(raw), named=True)


def _two_names_and_a_number(headings: _Headings) -> LongColumns | None:
    """Three columns may be long whatever their headings, and so may two of text beside the one that was asked for."""
    header = headings.header
    sure = headings.sure_samples
    features = headings.features
    columns = [k for k, name in enumerate(header.names) if name or len(header.names) == 3 or header.row is None]
    if headings.request.column:
        columns = [k for k in columns if headings.is_text[k] or k in headings.counts]
    if len(columns) != 3 or (count := _count_among(headings, columns)) is None:
        return None
    first, second = (k for k in columns if k != count)
    if {first, second} <= set(features):
        return None
    if second in sure or (first in features and first not in headings.samples):
        first, second = second, first
    is_named = first in sure and count in headings.counts and bool(headings.is_text[second])
    return LongColumns(first, second, count, is_named)


def _count_among(headings: _Headings, columns: list[int]) -> int | None:
    """Return the one of three columns that holds counts. Names may be numbers too, if their heading says so."""
    counts = headings.counts
    numeric = [k for k in columns if not headings.is_text[k]]
    if (
        len(counts) == 1
        and counts[0] in numeric
        and set(numeric) <= {*counts, *headings.sure_samples, *headings.features}
    ):
        return counts[0]
    is_only = len(numeric) == 1 or (headings.header.row is None and numeric == [0, 2])
    return numeric[-1] if is_only and not words.heads_names(headings.header.names[numeric[-1]]) else None


def find_long_columns(cells: Cells, header: Header, request: Request) -> LongColumns | None:
    """Find the columns of a table, if it is long."""
    if request.annotations or not 3 <= len(header.names) <= 50:
        return None
    headings = _Headings(header, request)
    columns = _headed_as_long(headings) or _several_measures(headings) or _two_names_and_a_number(headings)
    if columns is None or columns.named:
        return columns
    return None if _is_one_sample(cells, header, columns, request) else columns


def _is_one_sample(cells: Cells, header: Header, columns: LongColumns, request: Request) -> bool:
    """Tell guides beside their genes, or genes beside their symbols, from a long table, whose names both recur."""
    names: dict[int, dict[str, None]] = {columns.sample: {}, columns.feature: {}}
    n_rows = 0
    for grid in cells.preview(header.first_line, header.names):
        n_rows += len(grid)
        for column, seen in names.items():
            seen.update(dict.fromkeys(grid.column(column)))
        if n_rows > max(map(len, names.values())):
            return False
    first = min(names)
    starts_with_features = len(names[first]) > 1 or n_rows == 1 or words.heads_features(header.names[first])
    return starts_with_features and not request.among(list(names[columns.sample]))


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
    """Build the matrix from one entry per row. ``again`` reads the rows once more, to place a repeated entry."""
    matrix = sparse.csr_matrix((counts, (samples, features)), shape=shape)
    if matrix.nnz < len(counts):
        (first, row), (second, other) = find_rows(again(), repeated_entry(samples, features))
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
