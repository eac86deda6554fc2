"""Read a Matrix Market file as strictly as a text table, a piece at a time."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ..._core.arrays import Array, Floats, Ints
from ..._core.engine.block import MAX_COUNT
from ..._core.engine.threads import progress
from .._files.source import Source, check_memory
from .delimited import split
from .grid import DOUBTFUL, ESTIMATES_OR_NORMALISED, FRACTION, RAW_COUNTS, CountColumns, Grid, quote, repeated_entry
from .text import text_blocks, warn_of_no_line_end

#: Says which sample and feature a row and a column, counted from 0, stand for.
Describe: TypeAlias = Callable[[int, int], str]

_BANNER = re.compile(r"\s*%%?MatrixMarket\s+matrix\s+(\S+)\s+(\S+)\s+(\S+)\s*", re.IGNORECASE)
_KNOWN = (
    ("coordinate", "array"),
    ("integer", "unsigned-integer", "real", "double", "pattern"),
    ("general", "symmetric"),
)
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
#: Row, column and count as they are read, and then column and count in the CSR matrix.
_BYTES_AN_ENTRY = 20
_COMMENT = re.compile(r"^[ \t]*%.*", re.MULTILINE)
_MAX_INT32 = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Market:
    """What the banner and the size line declare. The entries follow ``size_line``."""

    source: Source
    encoding: str | None
    shape: tuple[int, int]
    n_entries: int
    #: Three for a row, a column and a count; two if every count is 1; one in a dense file.
    n_fields: int
    symmetric: bool
    size_line: int

    def error(self, line: int, column: int | None, problem: str) -> ValueError:
        """Describe a problem at a line, or at one of its fields."""
        place = f"line {line}" if column is None else f"line {line}, column {column + 1}"
        return ValueError(f"{self.source.label}, {place}: {problem}")


def is_market(source: Source) -> bool:
    """Say whether a file is named, or starts, as a Matrix Market file is."""
    return source.name.lower().endswith(".mtx") or source.starts_with(rb"(?i)\s*%%?MatrixMarket")


def open_market(source: Source, encoding: str | None) -> Market:
    """Read the header, and refuse a size that the file or the memory cannot hold."""
    stripped = (text.strip(" \t\n") for block in text_blocks(source, encoding) for text in io.StringIO(block))
    lines = ((line, text) for line, text in enumerate(stripped, 1) if text)
    line, text = next(lines, (1, ""))
    if not (banner := _BANNER.fullmatch(text)):
        raise ValueError(
            f"{source.label}, line {line}: {quote(text)} is not the banner of a Matrix Market file, such as "
            "'%%MatrixMarket matrix coordinate integer general'. The file may be truncated."
        )
    storage, field, symmetry = declared = [word.lower() for word in banner.groups()]
    for word, known in zip(declared, _KNOWN, strict=True):
        if word not in known or (word, storage) == ("pattern", "array"):
            raise ValueError(f"{source.label}, line {line}: a Matrix Market file of kind {quote(word)} has no counts.")
    line, text = next(((k, text) for k, text in lines if not text.lstrip().startswith("%")), (line + 1, ""))
    sizes = _sizes(text, dense=storage == "array", symmetric=symmetry == "symmetric")
    if sizes is None:
        wanted = "rows and columns" if storage == "array" else "rows, columns and entries"
        raise ValueError(
            f"{source.label}, line {line}: {quote(text)} does not give the numbers of {wanted} of a {symmetry} "
            "matrix. The file may be truncated."
        )
    n_fields = 1 if storage == "array" else 2 if field == "pattern" else 3
    market = Market(source, encoding, sizes[:2], sizes[2], n_fields, symmetry == "symmetric", line)
    if 2 * n_fields * market.n_entries > source.most_bytes():  # A field takes a digit and a blank at least.
        problem = f"the file is truncated: it has fewer entries than the {market.n_entries:,} that this line declares."
        raise market.error(line, None, problem)
    if n_fields > 1:  # The zeros of a dense file are not kept.
        _check_memory(market, market.n_entries)
    return market


def _sizes(text: str, *, dense: bool, symmetric: bool) -> tuple[int, int, int] | None:
    """Return the numbers of rows, columns and entries. R writes a round number as ``1e+05``."""
    fields = text.split()
    if len(fields) != (2 if dense else 3) or not all(map(_NUMBER.fullmatch, fields)):
        return None
    if not all(0 <= float(field) < MAX_COUNT and float(field).is_integer() for field in fields):
        return None
    n_rows, n_columns, *listed = (int(float(field)) for field in fields)
    if symmetric and n_rows != n_columns:
        return None
    if not dense:
        return n_rows, n_columns, listed[0]
    return n_rows, n_columns, n_rows * (n_rows + 1) // 2 if symmetric else n_rows * n_columns


def _check_memory(market: Market, n_entries: int) -> None:
    what = f"{market.source.label}, line {market.size_line}: {n_entries:,} entries"
    check_memory(_BYTES_AN_ENTRY * n_entries, what, "Read a filtered matrix, or use a machine with more memory.")


def read_market(market: Market, describe: Describe, *, transposed: bool, fractions: bool) -> sparse.csr_matrix:
    """Read the entries: as integers, or as floats if ``fractions`` are allowed."""
    rows, columns, counts = _read_entries(market, describe, fractions)
    if market.symmetric:
        mirrored = rows != columns
        rows, columns = np.append(rows, columns[mirrored]), np.append(columns, rows[mirrored])
        counts = np.append(counts, counts[mirrored])
    places, shape = ((columns, rows), market.shape[::-1]) if transposed else ((rows, columns), market.shape)
    matrix = sparse.csr_matrix((counts, places), shape=shape)
    if matrix.nnz < len(counts):
        raise _repeated(market, rows, columns, describe)
    matrix.eliminate_zeros()
    return matrix


def _read_entries(market: Market, describe: Describe, fractions: bool) -> tuple[Array, Array, Array]:
    """Return the row and column, from 0, and the count of each entry."""
    pieces: tuple[list[Array], ...] = ([], [], [])
    n_read = n_kept = 0
    last_line = market.size_line
    with progress(market.n_entries, f"Reading {market.source.name}", "entries") as advance:
        for entries, lines in _scan(market, describe, fractions):
            if n_read + len(lines) > market.n_entries:
                problem = f"more entries than the {market.n_entries:,} that line {market.size_line} declares."
                raise market.error(lines[market.n_entries - n_read], None, problem)
            parts = _dense(market, entries[0], n_read) if market.n_fields == 1 else _listed(market, entries, lines)
            for so_far, part, is_whole in zip(pieces, parts, (True, True, not fractions), strict=True):
                whole_type = np.int32 if part.max(initial=0) <= _MAX_INT32 else np.int64
                so_far.append(part.astype(whole_type if is_whole else np.float64))
            n_read += len(lines)
            n_kept += len(parts[0])
            last_line = lines[-1] if len(lines) else last_line
            if market.n_fields == 1:
                _check_memory(market, n_kept)
            advance(len(lines))
    if n_read < market.n_entries:
        problem = f"the file is truncated: it has fewer entries ({n_read:,}) than the {market.n_entries:,} declared."
        raise market.error(last_line, None, problem)
    joined = []
    for so_far in pieces:
        joined.append(np.concatenate(so_far))
        so_far.clear()
    return joined[0], joined[1], joined[2]


def _scan(market: Market, describe: Describe, fractions: bool) -> Iterator[tuple[Array, Ints]]:
    """Yield the entries (fields x entries) of each piece of the file, and their lines."""
    line = 1
    for block in text_blocks(market.source, market.encoding):
        text = block if block.endswith("\n") else block + "\n"
        if line <= market.size_line:
            *skipped, text = text.split("\n", market.size_line + 1 - line)
            line += len(skipped)
        if (entries := _plain_entries(text, market.n_fields)) is not None:
            yield entries, line + np.arange(entries.shape[1])
            line += entries.shape[1]
        else:
            yield _spelled_entries(market, text, line, describe, fractions)
            line += text.count("\n")
        if not block.endswith("\n"):
            warn_of_no_line_end(market.source.label)


def _plain_entries(text: str, n_fields: int) -> Ints | None:
    """Read lines of digits and single blanks, as nearly all tools write them. numpy would pass over anything else."""
    digits = text.encode()
    gaps = digits.translate(None, b"0123456789")
    n_lines = len(gaps) // n_fields
    if gaps != (b" " * (n_fields - 1) + b"\n") * n_lines or text.isspace():
        return None
    values = np.fromstring(digits, np.int64, sep=" ")
    if len(values) != n_lines * n_fields or values.max(initial=0) >= MAX_COUNT:
        return None
    return values.reshape(n_lines, n_fields).T


def _spelled_entries(market: Market, text: str, line: int, describe: Describe, fractions: bool) -> tuple[Floats, Ints]:
    """Read lines with comments or with numbers in any spelling. The point is the only decimal mark."""
    text = _COMMENT.sub("", text) if "%" in text else text
    if '"' in text:
        raise market.error(line + text.count("\n", 0, text.index('"')), None, "a quote, which is no part of a number.")
    n_fields = market.n_fields
    places = CountColumns([0, 1]) if n_fields > 1 else None
    grid = split(market.source.label, text, " ", line, places)[0]
    kinds, values = grid.reals(range(n_fields))
    if grid.counts is not None:
        values[:, :2] = grid.counts
    is_bad = kinds > DOUBTFUL
    if fractions and n_fields != 2:
        is_bad[:, -1] = kinds[:, -1] > FRACTION
    if "," in text:
        is_bad |= grid.holds(",", range(n_fields))
    faults = np.column_stack([is_bad, grid.used > n_fields])
    if faults.any():
        row, field = divmod(int(faults.argmax()), n_fields + 1)
        raise grid.error(row, field, _problem(market, grid[row : row + 1], values[row, :field], describe))
    return values.T, grid.lines


def _problem(market: Market, entry: Grid, place: Floats, describe: Describe) -> str:
    """Say what is wrong with the field that follows ``place``, the fields that were read."""
    n_found = int(entry.used[0])
    if len(place) in (n_found, market.n_fields):
        found = f"{n_found} field{'s' * (n_found > 1)} where an entry has {market.n_fields}."
        return found + (" If this is the last line, the file is truncated." if n_found < market.n_fields else "")
    cell = entry.cell(0, len(place))
    if market.n_fields > 1 and len(place) < 2:
        return f"{quote(cell)} is not the number of a {('row', 'column')[len(place)]}."
    if not _NUMBER.fullmatch(cell):
        return f"{quote(cell)} is not a count. Write a whole number in the digits 0-9, with no separator."
    shown = cell[:80]
    if len(place) == 2 and (place >= 1).all() and (place <= market.shape).all():
        shown += f" ({describe(int(place[0]) - 1, int(place[1]) - 1)})"
    if cell.startswith("-"):
        return f"{shown} is negative. {RAW_COUNTS}"
    if float(cell) >= MAX_COUNT:
        return f"{shown} is too large: counts must be below 2**53."
    return f"{shown} is not a whole number. {ESTIMATES_OR_NORMALISED}"


def _listed(market: Market, entries: Floats, lines: Ints) -> tuple[Array, Array, Array]:
    for field, (axis, size) in enumerate(zip(("row", "column"), market.shape, strict=True)):
        outside = (entries[field] < 1) | (entries[field] > size)
        if outside.any():
            at = outside.argmax()
            problem = f"there is no {axis} {entries[field, at]:.0f}: they are numbered from 1 to {size}."
            raise market.error(lines[at], field, problem)
    counts = entries[2] if market.n_fields == 3 else np.ones(len(lines))
    return entries[0] - 1, entries[1] - 1, counts


def _dense(market: Market, values: Floats, first: int) -> tuple[Array, Array, Array]:
    """Place values that run down each column in turn; a symmetric file starts each column at the diagonal."""
    kept = np.flatnonzero(values)
    n_rows = market.shape[0]
    if not market.symmetric:
        columns, rows = np.divmod(first + kept, max(n_rows, 1))
        return rows, columns, values[kept]
    starts = np.append(0, np.cumsum(np.arange(n_rows, 0, -1)))
    columns = np.searchsorted(starts, first + kept, side="right") - 1
    return columns + first + kept - starts[columns], columns, values[kept]


def _repeated(market: Market, rows: Array, columns: Array, describe: Describe) -> ValueError:
    """Find the first place that has two entries, and read the file again for their lines."""
    rows, columns = rows[: market.n_entries], columns[: market.n_entries]
    if market.symmetric:
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    earlier, later = repeated_entry(rows, columns)
    lines = np.concatenate([lines for _, lines in _scan(market, describe, fractions=True)])
    problem = (
        f"a duplicate of line {lines[earlier]}, with the same row and column "
        f"({describe(int(rows[later]), int(columns[later]))}). Remove one, or add their counts up."
    )
    return market.error(lines[later], 0, problem)
