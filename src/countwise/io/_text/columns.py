"""Decide which columns of a wide table hold names, annotations and counts."""

from __future__ import annotations

import logging
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array
from ..._core.checks import alternatives, listing
from . import kernels, words
from .grid import Grid, quote
from .header import Header

logger = logging.getLogger("countwise")

_POSITIONS = ("start", "end", "stop")
_LOCATIONS = ("chr", "chrom", "chromosome", "seqname", "seqnames", "contig", "strand")


@dataclass(frozen=True)
class Roles:
    """The column of row names, those of annotations and of counts, and the annotations known only by their text."""

    name: int
    annotations: list[int]
    counts: list[int]
    guessed: list[int]


def text_columns(body: Grid, width: int) -> Array:
    """Say which columns hold more words than numbers."""
    kinds, _ = body.numbers(np.arange(width))
    n_numbers, n_words = (kinds < kernels.EMPTY).sum(axis=0), (kinds == kernels.TEXT).sum(axis=0)
    is_text = n_words > n_numbers
    for column in np.flatnonzero(is_text).tolist():
        cells = [cell for cell, kind in zip(body.column(column), kinds[:, column], strict=True) if kind == kernels.TEXT]
        spelled = sum(map(words.is_number_like, cells))
        missing = sum(words.is_missing(cell) for cell in cells if cell not in ("-", "."))
        is_text[column] = len(cells) - spelled - missing > n_numbers[column] + spelled
    return is_text


def assign_roles(header: Header, *, of_samples: bool, listed: Collection[str], annotations: Collection[str]) -> Roles:
    """Sort the columns. Rows are samples if ``of_samples``; else the ``listed`` headings are known to be samples."""
    names, label = header.names, header.body.label
    body = header.body[~header.body.commented | (header.body.used == len(names))]
    for name in annotations:
        if name not in names:
            raise ValueError(f"annotations names {name!r}, which {label} lacks. {alternatives(name, names)}")
    is_text = text_columns(body, len(names))
    name_column, row_numbers = _name_column(header, body, is_text, listed)
    located = any(words.plain(name) in _LOCATIONS for name in names[:50])

    known, guessed, counts = [], [], []
    for column, name in enumerate(names):
        if column in (name_column, row_numbers):
            continue
        if name in annotations:
            known.append(column)
        elif name in listed:
            counts.append(column)
        elif words.heads_annotation(name, of_samples=of_samples) or (
            len(name) < 8 and not of_samples and _is_position(name, names, body, located=located)
        ):
            known.append(column)
        elif is_text[column] or (words.heads_features(name) and not _has_numbers(body, column)):
            guessed.append(column)
        elif name or header.row is None or any(body.column(column)):
            counts.append(column)
    if not counts:
        raise header.error(len(names) - 1, f"none of the columns holds counts: {listing(names)}.")

    # Annotations stand before or after the counts. Text among them means that a column is not what it seems.
    between = [column for column in guessed if counts[0] < column < counts[-1]]
    if between and not all(names[column] in listed for column in counts):
        before = [column for column in counts if column < between[-1]]
        if not listed or any(names[column] in listed for column in before):
            raise header.error(
                between[-1],
                f"this column holds text ({quote(max(body.column(between[-1]), key=len))}) between columns of numbers. "
                f"Correct it, or say which columns are not counts, as in annotations={[names[before[0]]]!r}, or move "
                "it next to the names.",
            )
        known, counts = sorted(known + before), counts[len(before) :]
    if numeric := [names[column] for column in known if not is_text[column] and names[column] not in annotations]:
        level = logging.INFO if located or set(map(words.plain, numeric)) <= {"length"} else logging.WARNING
        logger.log(level, "%s: took %s for annotations, not for counts.", label, listing(numeric))
    return Roles(name_column, sorted(known + guessed), counts, guessed)


def _has_numbers(body: Grid, column: int) -> bool:
    return bool((body.numbers([column])[0] < kernels.EMPTY).any())


def _is_position(name: str, names: list[str], body: Grid, *, located: bool) -> bool:
    """Tell the start and end of a feature from the start and end of an experiment."""
    if words.plain(name) not in _POSITIONS:
        return False
    columns = [column for column, other in enumerate(names) if words.plain(other) in _POSITIONS]
    if located or len(columns) != 2:
        return located or len(names) > 3
    start, end = body.numbers(columns)[1].T
    return len(names) > 3 and bool((start <= end).all())


def _name_column(header: Header, body: Grid, is_text: Array, listed: Collection[str]) -> tuple[int, int | None]:
    """Return the column of row names, and that of the row numbers which R and pandas write before it."""
    heading = header.names[0]
    kinds, values = (part[:, 0] for part in body.numbers([0]))
    if header.row is None or (kinds >= kernels.EMPTY).any():
        return 0, None
    steps = np.diff(values)
    if not heading and len(is_text) > 2 and is_text[1] and values[0] <= 1 and (steps == 1).all():
        return 1, 0
    if heading not in listed:
        padded = any(cell.startswith("0") and cell.isdigit() and cell != "0" for cell in body.column(0))
        distinct = len(np.unique(values)) == len(values)
        serial = (len(values) >= 3 and (steps == 1).all()) or (len(values) >= 8 and (steps > 0).all())
        says_so = not heading or words.heads_names(heading) or words.plain(heading).endswith(("id", "name"))
        if says_so or padded or serial or (distinct and len(values) >= 200):
            return 0, None
    for column in reversed(np.flatnonzero(is_text).tolist()):
        if words.heads_names(header.names[column]) and (heading in listed or not is_text[1] or len(is_text) == 2):
            return column, None
    raise header.error(
        0,
        "the first column holds only numbers, which may be names or counts. If they are names, head the column "
        "'id'; if they are counts, put a column of names before it.",
    )
