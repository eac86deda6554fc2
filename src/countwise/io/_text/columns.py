"""Decide which columns of a wide table hold names, annotations and counts."""

from __future__ import annotations

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array
from ..._core.checks import alternatives, listing
from . import kernels, words
from .grid import Grid, quote
from .header import Header

logger = logging.getLogger("countwise")

_POSITIONS = ("start", "end", "stop", "pos", "tss")
_NEVER_NAMES = ("taxonomy", "description", "chr", "chrom", "chromosome")
_LOCATIONS = ("chr", "chrom", "chromosome", "seqname", "seqnames", "contig", "strand")


@dataclass(frozen=True)
class Roles:
    """The column of row names, those of annotations and of counts, and the annotations known only by their text."""

    name: int
    annotations: list[int]
    counts: list[int]
    guessed: list[int]


def text_columns(body: Grid, names: Sequence[str]) -> Array:
    """Say which columns hold more words than counts, or any word under a heading such as ``gene``."""
    kinds, _ = body.numbers(np.arange(len(names)))
    n_numbers, n_texts = (kinds < kernels.EMPTY).sum(axis=0), (kinds == kernels.TEXT).sum(axis=0)
    is_text = np.zeros(len(names), bool)
    for column in np.flatnonzero(n_texts).tolist():
        cells = body.column(column)
        texts = [cell for cell, kind in zip(cells, kinds[:, column], strict=True) if kind == kernels.TEXT]
        spelled = sum(map(words.is_number_like, texts))
        n_words = len(texts) - spelled - sum(map(words.is_missing, texts))
        n_counts = n_numbers[column] + spelled - sum(map(words.is_padded, cells))
        is_text[column] = n_words > (0 if words.heads_features(names[column]) else n_counts)
    return is_text


def assign_roles(header: Header, *, of_samples: bool, listed: Collection[str], annotations: Collection[str]) -> Roles:
    """Sort the columns. Rows are samples if ``of_samples``; else the ``listed`` headings are known to be samples."""
    names, label = header.names, header.body.label
    body = header.body[~header.body.commented | (header.body.used == len(names))]
    for name in annotations:
        if name not in names:
            raise ValueError(f"annotations names {name!r}, which {label} lacks. {alternatives(name, names)}")
    is_text = text_columns(body, names)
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
            not of_samples and _describes_feature(column, names, body, located=located)
        ):
            known.append(column)
        elif is_text[column] or (words.heads_features(name) and not _has_numbers(body, column)):
            guessed.append(column)
        elif name or header.row is None or any(body.column(column)):
            counts.append(column)
    for column in [column for column in counts if words.is_total(names[column]) and names[column] not in listed]:
        # A sample may be called "Total", as in total RNA; it is not at least the sum of the others in every row.
        values = body.numbers(counts)[1]
        if len(counts) > 2 and (2 * values[:, counts.index(column)] >= values.sum(axis=1)).all():
            counts.remove(column)
            known.append(column)
    if not counts:
        raise header.error(len(names) - 1, f"none of the columns holds counts: {listing(names)}.")

    # Annotations stand before or after the counts. Text among them means that a column is not what it seems.
    texts = [column for column in sorted(known + guessed) if is_text[column] and names[column] not in annotations]
    between = [column for column in texts if counts[0] < column < counts[-1]]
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


def _describes_feature(column: int, names: list[str], body: Grid, *, located: bool) -> bool:
    """Tell a feature's start, end and GC content from samples with such names."""
    word = words.plain(names[column]) if len(names[column]) < 8 else ""
    if word == "gc":
        return bool(body.numbers([column])[1].max() <= 100)
    if word not in _POSITIONS or located:
        return word in _POSITIONS
    columns = [k for k, other in enumerate(names) if words.plain(other) in _POSITIONS[:3]]
    if len(columns) != 2 or column not in columns:
        return len(names) > 3 and column in columns
    start, end = body.numbers(columns)[1].T
    return len(names) > 3 and bool((start <= end).all())


def _name_column(header: Header, body: Grid, is_text: Array, listed: Collection[str]) -> tuple[int, int | None]:
    """Return the column of row names, and that of the row numbers which R and pandas write before it."""
    heading = header.names[0]
    kinds, values = (part[:, 0] for part in body.numbers([0]))
    named = [
        column for column in np.flatnonzero(is_text).tolist() if column and words.heads_names(header.names[column])
    ]
    if header.row is None or (kinds >= kernels.EMPTY).any():
        return named[-1] if named and words.plain(heading) in _NEVER_NAMES else 0, None
    steps = np.diff(values)
    if not heading and len(is_text) > 2 and is_text[1] and values[0] <= 1 and (steps == 1).all():
        return 1, 0
    if heading not in listed:
        padded = any(map(words.is_padded, body.column(0)))
        distinct = len(np.unique(values)) == len(values)
        serial = (len(values) >= 3 and (steps == 1).all()) or (len(values) >= 8 and (steps > 0).all())
        says_so = not heading or words.heads_names(heading) or words.plain(heading).endswith(("id", "name"))
        if says_so or padded or serial or (distinct and len(values) >= 200):
            return 0, None
    if named and (heading in listed or not is_text[1] or len(is_text) == 2):
        return named[-1], None
    raise header.error(
        0,
        "the first column holds only numbers, which may be names or counts. If they are names, head the column "
        "'id'; if they are counts, put a column of names before it.",
    )
