"""Find the column, or the columns, that name the rows of a wide table. The first rule that applies decides."""

# A rule's docstring states its reason, which is no command.
# ruff: noqa: D401

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._parsing.grid import COUNT, EMPTY
from . import words
from .columns import Columns

_NEVER_NAMES = ("taxonomy", "description", "chr", "chrom", "chromosome")
_CHROMOSOME = re.compile(r"(?i)(chr|scaffold|contig|N[CWT]_).+|\d{1,2}[LR]?|[XYZW]|MT?|[IVX]+")
_START = re.compile("(chrom|peak|bin|region|window)?(start|begin|from|left|pos|position)(pos|position|bp)?")
_END = re.compile("(chrom|peak|bin|region|window)?(end|stop|to|right)(pos|position|bp)?")


@dataclass(frozen=True)
class Naming:
    """The column of names, that of R's or pandas' row numbers, and the positions that complete a chromosome's name."""

    column: int
    row_numbers: int | None = None
    positions: tuple[int, ...] = ()


def _headed_as_names(columns: Columns) -> list[int]:
    return [k for k in np.flatnonzero(columns.is_text).tolist() if k and words.heads_names(columns.names[k])]


def _first_numbers(columns: Columns) -> np.ndarray | None:
    """Return the first column if it has a header above it and holds only numbers."""
    kinds, values = (part[:, 0] for part in columns.body.numbers([0]))
    return None if columns.header.row is None or (kinds >= EMPTY).any() or not len(values) else values


def _names_further_right(columns: Columns) -> Naming | None:
    """A chromosome or a description does not name a row, if a column such as ``peak_id`` does."""
    named = _headed_as_names(columns)
    return Naming(named[-1]) if named and words.plain(columns.names[0]) in _NEVER_NAMES else None


def _words_first(columns: Columns) -> Naming | None:
    """Names come first. So do chromosomes, though they may all be numbers."""
    is_first = _first_numbers(columns) is None or words.heads_chromosomes(columns.names[0])
    return Naming(0) if is_first else None


def _after_row_numbers(columns: Columns) -> Naming | None:
    """R and pandas write 1, 2, 3 or 0, 1, 2 under no heading, before the names."""
    values = _first_numbers(columns)
    if values is None or columns.names[0] or len(columns.names) <= 2:
        return None
    is_named = columns.is_text[1] or words.heads_chromosomes(columns.names[1])
    return Naming(1, row_numbers=0) if is_named and values[0] <= 1 and (np.diff(values) == 1).all() else None


def _numbers_headed_as_names(columns: Columns) -> Naming | None:
    """Entrez and probe ids are numbers, under no heading or one such as ``probeset_id``."""
    heading = columns.names[0]
    says_so = not heading or words.heads_names(heading) or words.plain(heading).endswith(("id", "name"))
    return Naming(0) if says_so and heading not in columns.listed else None


def _numbers_unlike_counts(columns: Columns) -> Naming | None:
    """Counts have no leading zeros, do not rise row by row, and repeat within two hundred rows."""
    values = _first_numbers(columns)
    if values is None or columns.names[0] in columns.listed:
        return None
    steps = np.diff(values)
    is_padded = any(map(words.is_padded, columns.body.column(0)))
    is_serial = (len(values) >= 3 and (steps == 1).all()) or (len(values) >= 8 and (steps > 0).all())
    is_distinct = len(values) >= 200 and len(np.unique(values)) == len(values)
    return Naming(0) if is_padded or is_serial or is_distinct else None


def _names_last(columns: Columns) -> Naming | None:
    """Some scripts append the names after the counts."""
    named = _headed_as_names(columns)
    counts_first = columns.names[0] in columns.listed or len(columns.names) == 2 or not columns.is_text[1:2].any()
    return Naming(named[-1]) if named and counts_first else None


RULES: tuple[Callable[[Columns], Naming | None], ...] = (
    _names_further_right,
    _words_first,
    _after_row_numbers,
    _numbers_headed_as_names,
    _numbers_unlike_counts,
    _names_last,
)


def find_naming(columns: Columns) -> Naming:
    """Apply the rules."""
    naming = next(filter(None, (rule(columns) for rule in RULES)), None)
    if naming is not None:
        return naming if columns.of_samples else replace(naming, positions=_positions(columns, naming.column))
    leads = columns.body.column(0)
    if len(set(leads)) < len(leads):
        problem = "the first column holds only numbers, which repeat and so are no names. Put a column of names first."
    else:
        problem = (
            "the first column holds only numbers, which may be names or counts. If they are names, head the column "
            "'id'; if they are counts, put a column of names before it."
        )
    raise columns.header.error(0, problem)


def _positions(columns: Columns, name: int) -> tuple[int, ...]:
    """Find the start and end that, with a chromosome, make up the name of a peak, a bin or a site."""
    leads = columns.body.column(name)
    is_headed = words.heads_chromosomes(columns.names[name])
    if not is_headed and not (len(set(leads)) < len(leads) and all(map(_CHROMOSOME.fullmatch, leads))):
        return ()
    headings = [words.plain(heading) for heading in columns.names[:12]]
    starts, ends = ([k for k, word in enumerate(headings) if pattern.fullmatch(word)] for pattern in (_START, _END))
    if starts:
        return (starts[0], *ends[:1])
    # Under other headings, or none, the next two columns are positions if they are in order and counts follow.
    pair = (name + 1, name + 2)
    if len(columns.names) <= name + 3 or any(columns.names[k] in columns.listed for k in pair):
        return ()
    kinds, values = columns.body.numbers(pair)
    is_ordered = (kinds == COUNT).all() and (values[:, 0] < values[:, 1]).all()
    return pair if is_ordered and len(set(leads)) < len(leads) else ()
