"""Lines of text as cells: plain counts by ``np.loadtxt``, and whatever is quoted, ragged or faulty by ``csv``."""

from __future__ import annotations

import csv
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.arrays import Array, Bools, Ints
from .grid import BLANKS, COUNT, EMPTY, CountColumns, Grid, Spellings, number_cells, number_columns, number_rows
from .text import MAX_LINE_BYTES

#: Room for a count that is no plain integer, such as ``239.0``: two words, which are compared as numbers.
_SPELLED = np.dtype("S16")


class _Rows(NamedTuple):
    """What a parser found: the distinct ``cells``, and those of the rows by their places among them."""

    cells: list[str]
    codes: Array
    widths: Ints
    #: The line, from 0, on which each row starts, and then the number of all their lines.
    lines: Ints
    counts: Array | None = None
    #: Whether a row follows whose quote is still open.
    is_open: bool = False


def split(
    label: str, text: str, separator: str, first_line: int = 1, wanted: CountColumns | None = None
) -> tuple[Grid, int, str]:
    """Split whole lines. A space as ``separator`` means any run of blanks.

    Returns the rows, the number of their lines, and the text from a row on whose quote is still open.
    """
    marked = text.replace("\t", " ") if separator == " " else text
    if '"' in text:
        # Both parsers drop quotes, but R tells "NA" from NA by them and DEXSeq's names hold some. Tripled, they stay.
        marked = _with_doubled_quotes(marked, separator).replace('"', '"""')
    rows = (
        (_load_counts(marked, separator, wanted) if wanted else None)
        or _split_rectangle(marked, separator)
        or _read_rows(marked, separator)
    )
    spellings = _spellings(rows.cells, has_quotes='"' in text)
    grid = Grid.of(label, spellings, rows.codes, rows.widths, first_line + rows.lines[:-1], rows.counts)
    n_lines = int(rows.lines[-1])
    unfinished = text.split("\n", n_lines)[-1] if rows.is_open else ""
    return replace(grid, separator=separator), n_lines, unfinished


def _spellings(cells: Sequence[str], *, has_quotes: bool) -> Spellings:
    stripped = [cell.strip(BLANKS) for cell in cells]
    return Spellings(*zip(*map(_unquoted, stripped), strict=True)) if has_quotes and cells else Spellings(stripped)


def _unquoted(cell: str) -> tuple[str, bool]:
    """Return a cell's text, and whether it was in quotes. With text after them, as in "5" UTR, they are the name's."""
    inner = cell[1:-1]
    if len(cell) > 1 and cell[0] == cell[-1] == '"' and '"' not in inner.replace('"""', ""):
        return inner.replace('"""', '"').strip(BLANKS), True
    return cell.replace('"""', '"'), False


def _with_doubled_quotes(text: str, separator: str) -> str:
    """Double the quotes within quoted cells, which R's ``write.table`` marks with a backslash instead."""
    if '\\"' not in text:
        return text
    gap = re.escape(separator) + r"\n"
    quoted_cell = rf'(?<![^{gap}])"((?:\\"|[^"\n])*)"(?=[{gap}])'
    return re.sub(quoted_cell, lambda cell: '"' + cell[1].replace('\\"', '""') + '"', text)


def _reader(lines: Iterable[str], separator: str) -> Any:
    # featureCounts lists all exons of a gene in one cell, which may be longer than csv allows by default.
    csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_LINE_BYTES))
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _read_rows(text: str, separator: str) -> _Rows:
    """Read any lines, up to a quote that stays open."""
    reader = _reader((f"{line}\n" for line in text.split("\n")), separator)
    rows = []
    starts = [0]
    for row in reader:
        rows.append(row)
        starts.append(reader.line_num)
    # The last row is the nothing after the last line end, unless an open quote took that in.
    return _Rows(*number_rows(rows[:-1]), np.array(starts[:-1]), is_open=bool(rows[-1]))


def _split_rectangle(text: str, separator: str) -> _Rows | None:
    """Split equally wide lines without quotes in one go, which spares a list for each of millions of short rows."""
    gaps = text.encode().translate(None, bytes(set(range(256)) - {ord(separator), ord("\n")}))
    width = gaps.find(b"\n") + 1
    if not width or '"' in text or gaps != gaps[:width] * (n_rows := len(gaps) // width):
        return None
    cells, codes, widths = number_cells(text.replace("\n", separator).split(separator), np.full(n_rows, width))
    has_runs_of_blanks = separator == " " and "" in cells
    return None if has_runs_of_blanks else _Rows(cells, codes, widths, np.arange(n_rows + 1))


def _load_counts(text: str, separator: str, wanted: CountColumns) -> _Rows | None:
    """Read the ``wanted`` counts beside the other columns, if each line is a row and all are equally wide."""
    lines = text.split("\n")[:-1]
    if not lines or not _suits_loadtxt(text, lines[-1], separator):
        return None
    width = len(next(_reader([lines[-1].strip(" ")], separator)))
    places, order = np.unique(wanted.places, return_inverse=True)
    if places[-1] >= width:
        return None
    is_count = np.isin(np.arange(width), places)
    # Letters beyond ASCII in a column of integers crash loadtxt. A float hides whether its point marked thousands.
    count_types = [np.int64] * text.isascii() + [np.float64 if wanted.fractions else _SPELLED]
    runs = next(filter(None, (_load_runs(lines, separator, is_count, kind) for kind in count_types)), None)
    if not runs or len(runs[0]) < len(lines):
        return None
    counts = np.hstack([run for run in runs if run.dtype != object])
    texts = (column for run in runs if run.dtype == object for column in run.T)
    columns = dict(zip(np.flatnonzero(~is_count).tolist(), texts, strict=True))
    cells, codes, widths = number_columns(columns, (len(lines), width))
    starts = np.arange(len(lines) + 1)
    if counts.dtype != _SPELLED:
        return _Rows(cells, codes, widths, starts, counts.take(order, axis=1)) if wanted.admit(counts) else None
    spellings, of_count = _factorize_bytes(counts.ravel())
    if max(map(len, spellings)) == _SPELLED.itemsize:  # It may have been cut.
        return None
    codes[np.tile(is_count, len(lines))] = len(cells) + of_count
    return _Rows(cells + spellings, codes, widths, starts)


def _factorize_bytes(cells: Array) -> tuple[list[str], Ints]:
    """Return the distinct cells and each one's place among them, without making a string of each."""
    (starts, distinct_starts), (ends, _) = map(pd.factorize, cells.view(np.uint64).reshape(-1, 2).T)
    codes, keys = pd.factorize(ends * len(distinct_starts) + starts)
    examples = np.empty(len(keys), np.int64)
    examples[codes] = np.arange(len(codes))
    return [cell.decode("latin-1") for cell in cells[examples].tolist()], codes


def _suits_loadtxt(text: str, last_line: str, separator: str) -> bool:
    """Unlike csv, loadtxt overlooks a quote that stays open or follows a blank, and splits at a no-break space."""
    if not last_line.strip() or (separator == " " and not text.isascii()):
        return False
    if '"' not in text:
        return True
    is_padded = separator != " " and ' "' in text and re.search(f'(?m)(^|{re.escape(separator)}) +"', text)
    return last_line.count('"') % 2 == 0 and not is_padded


def _load_runs(lines: list[str], separator: str, is_count: Bools, count_type: Any) -> list[Array]:
    """Read each run of neighbouring columns of counts, or of text, as rows x columns; or none at all."""
    runs = [(count_type if are_counts else object, (len(list(run)),)) for are_counts, run in groupby(is_count.tolist())]
    fields = [(f"run{k}", *run) for k, run in enumerate(runs)]
    delimiter = None if separator == " " else separator
    try:
        # Before numpy 2.3, loadtxt reads 1.5 as the integer 1, and only warns.
        with warnings.catch_warnings():
            warnings.filterwarnings("error", r"loadtxt\(\): Parsing an integer via a float", DeprecationWarning)
            table = np.loadtxt(lines, fields, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
    except ValueError:
        return []
    return [table[name] for name, _, _ in fields]


def find_separator(opening: str) -> str:
    """Take tabs, else the sign that gives the most rows of one width and then the most numbers, else blanks."""
    lines = opening.split("\n", 100)[:-1]
    lines = lines if sum(map(len, lines)) < 1 << 20 else lines[:20]
    sample = "\n".join([*lines, ""])
    scores = {}
    for separator in "\t;,|":
        if separator not in sample:
            continue
        grid = split("", sample, separator)[0]
        grid = grid if grid.commented.all() else grid[~grid.commented]
        is_split = grid.widths > 1
        if not is_split[-3:].any() or (2 * is_split.sum() <= len(grid) and not is_split[-2:].all()):
            continue
        if separator == "\t":
            return separator
        frequency = np.bincount(grid.widths[is_split])
        kinds, _ = grid[-20:].numbers(np.arange(min(int(frequency.argmax()), 1000)))
        scores[separator] = frequency.max(), np.count_nonzero(kinds < EMPTY)
    if not scores:
        return " " if any(" " in line.strip() for line in lines if not line.startswith("#")) else "\t"
    best = max(scores, key=scores.__getitem__)
    return " " if _has_blank_header(split("", sample, " ")[0], best) else best


def _has_blank_header(grid: Grid, sign: str) -> bool:
    """Say whether blanks separate rows of counts, under a header that lacks a ``sign`` which the names hold."""
    if not len(grid) or (width := grid.used[-1]) < 2 or any(cell.endswith(sign) for cell in grid.row(-1)):
        return False
    counted = (grid[len(grid) // 2 + 1 :].numbers([width - 1])[0] == COUNT).all()
    full = np.flatnonzero(grid.used == width)
    return bool(counted and (np.diff(full) == 1).all() and sign not in "".join(grid.row(full[0])))
