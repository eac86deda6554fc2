"""Judge each column of a wide table by itself, and find those that name its rows.

In each list of rules, the first that applies decides.
"""

# A rule's docstring states its reason, which is no command.
# ruff: noqa: D401

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from ..._core.arrays import Array
from .._parsing.grid import COUNT, EMPTY, TEXT, Grid
from . import words
from .header import Header
from .request import Request

_EXTENT = ("start", "end", "stop")
_POSITIONS = (*_EXTENT, "pos", "tss")


class Role(Enum):
    """What a column is."""

    COUNTS = auto()
    #: Read as counts, with a warning.
    DOUBT = auto()
    ANNOTATION = auto()
    #: An annotation that only its first cells show to be one.
    TEXT = auto()
    NOTHING = auto()


def text_columns(body: Grid, names: Sequence[str]) -> Array:
    """Say which columns hold more words than counts, or any word under a heading such as ``gene``."""
    kinds, _ = body.numbers(np.arange(len(names)))
    n_numbers = (kinds < EMPTY).sum(axis=0)
    n_texts = (kinds == TEXT).sum(axis=0)
    is_text = np.zeros(len(names), bool)
    for column in np.flatnonzero(n_texts).tolist():
        cells = body.column(column)
        texts = [cell for cell, kind in zip(cells, kinds[:, column], strict=True) if kind == TEXT]
        spelled = sum(map(words.is_number_like, texts))
        n_words = len(texts) - spelled - sum(map(words.is_missing, texts))
        n_counts = n_numbers[column] + spelled - sum(map(words.is_padded, cells))
        is_text[column] = n_words > (0 if words.heads_features(names[column]) else n_counts)
    return is_text


@dataclass(frozen=True)
class Columns:
    """The evidence on a table's columns. Rows are samples if ``of_samples``; else the ``listed`` headings are."""

    header: Header
    request: Request
    of_samples: bool
    listed: Collection[str] = frozenset()

    @property
    def names(self) -> list[str]:
        """The headings."""
        return self.header.names

    @cached_property
    def body(self) -> Grid:
        """The first rows, without comments."""
        rows = self.header.body
        return rows[~rows.commented | (rows.used == len(self.names))]

    @cached_property
    def is_text(self) -> Array:
        """Which columns hold words."""
        return text_columns(self.body, self.names)

    @cached_property
    def starts_with_a_number(self) -> Array:
        """Which columns have a number in the first row."""
        return np.asarray((self.body[:1].numbers(np.arange(len(self.names)))[0] < EMPTY).any(axis=0))

    @cached_property
    def located(self) -> bool:
        """Whether a column names a chromosome or a strand."""
        return any(words.heads_chromosomes(name) or words.plain(name) == "strand" for name in self.names[:50])

    @cached_property
    def extent(self) -> list[int]:
        """The columns headed ``start``, ``end`` or ``stop``."""
        return [k for k, name in enumerate(self.names) if words.plain(name) in _EXTENT]


def _named_by_the_user(columns: Columns, k: int) -> Role | None:
    """``annotations=`` and ``column=`` overrule all evidence."""
    if columns.names[k] in columns.request.annotations:
        return Role.ANNOTATION
    return Role.COUNTS if columns.names[k] in columns.request.column else None


def _sample_of_the_sheet(columns: Columns, k: int) -> Role | None:
    """A column that the sample sheet names is a sample, even if it is called ``Length``."""
    return Role.COUNTS if columns.names[k] in columns.listed else None


def _column_of_the_sheet(columns: Columns, k: int) -> Role | None:
    """QIIME's bar plots repeat the columns of the sample sheet after the taxa."""
    sheet = columns.request.metadata
    is_repeated = columns.of_samples and sheet is not None and columns.names[k] and columns.names[k] in sheet.headings
    return Role.ANNOTATION if is_repeated else None


def _usual_heading(columns: Columns, k: int) -> Role | None:
    """Pipelines head their annotations alike: ``Length``, ``entrez_id``, ``batch``."""
    return Role.ANNOTATION if words.heads_annotation(columns.names[k], of_samples=columns.of_samples) else None


def _gc_content(columns: Columns, k: int) -> Role | None:
    """``GC`` is a percentage, or else a sample of germinal centre or gastric cancer. ``Gc`` is a mouse gene."""
    if columns.of_samples or words.plain(columns.names[k]) != "gc" or columns.names[k] == "Gc":
        return None
    return Role.ANNOTATION if columns.body.numbers([k])[1].max(initial=0) <= 100 else None


def _position(columns: Columns, k: int) -> Role | None:
    """``start`` and ``end`` are time points too, and ``pos`` a control, unless they lie on a chromosome or in order."""
    if columns.of_samples or words.plain(columns.names[k]) not in _POSITIONS:
        return None
    if columns.located:
        return Role.ANNOTATION
    if len(columns.names) <= 3 or k not in columns.extent:
        return None
    if len(columns.extent) != 2:
        return Role.ANNOTATION
    start, end = columns.body.numbers(columns.extent)[1].T
    return Role.ANNOTATION if (start <= end).all() else None


def _words(columns: Columns, k: int) -> Role | None:
    """Words are no counts."""
    return Role.TEXT if columns.is_text[k] else None


def _missing_names(columns: Columns, k: int) -> Role | None:
    """A column of symbols may start with hundreds of ``NA``."""
    is_headed = not columns.starts_with_a_number[k] and words.heads_features(columns.names[k])
    return Role.TEXT if is_headed and not (columns.body.numbers([k])[0] < EMPTY).any() else None


def _blank(columns: Columns, k: int) -> Role | None:
    """A spreadsheet may leave an empty column as a gap."""
    is_blank = not columns.names[k] and columns.header.row is not None and not any(columns.body.column(k))
    return Role.NOTHING if is_blank else None


ROLE_RULES: tuple[Callable[[Columns, int], Role | None], ...] = (
    _named_by_the_user,
    _sample_of_the_sheet,
    _column_of_the_sheet,
    _usual_heading,
    _gc_content,
    _position,
    _words,
    _missing_names,
    _blank,
)


def role_of(columns: Columns, k: int) -> Role:
    """Apply the rules; a column to which none applies holds counts."""
    return next(filter(None, (rule(columns, k) for rule in ROLE_RULES)), Role.COUNTS)


_NEVER_NAMES = ("taxonomy", "description", "chr", "chrom", "chromosome")
_CHROMOSOME = re.compile(r"(?i)(chr|scaffold|contig|N[CWT]_).+|\d{1,2}[LR]?|[XYZW]|MT?|[IVX]+")
_START = re.compile("(chrom|peak|bin|region|window)?(start|begin|from|left|pos|position)(pos|position|bp)?")
_END = re.compile("(chrom|peak|bin|region|window)?(end|stop|to|right)(pos|position|bp)?")


@dataclass(frozen=True)
class NameColumns:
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


def _names_further_right(columns: Columns) -> NameColumns | None:
    """A chromosome or a description does not name a row, if a column such as ``peak_id`` does."""
    named = _headed_as_names(columns)
    return NameColumns(named[-1]) if named and words.plain(columns.names[0]) in _NEVER_NAMES else None


def _words_first(columns: Columns) -> NameColumns | None:
    """Names come first. So do chromosomes, though they may all be numbers."""
    is_first = _first_numbers(columns) is None or words.heads_chromosomes(columns.names[0])
    return NameColumns(0) if is_first else None


def _after_row_numbers(columns: Columns) -> NameColumns | None:
    """R and pandas write 1, 2, 3 or 0, 1, 2 under no heading, before the names."""
    values = _first_numbers(columns)
    if values is None or columns.names[0] or len(columns.names) <= 2:
        return None
    is_named = columns.is_text[1] or words.heads_chromosomes(columns.names[1])
    return NameColumns(1, row_numbers=0) if is_named and values[0] <= 1 and (np.diff(values) == 1).all() else None


def _numbers_headed_as_names(columns: Columns) -> NameColumns | None:
    """Entrez and probe ids are numbers, under no heading or one such as ``probeset_id``."""
    heading = columns.names[0]
    says_so = not heading or words.heads_names(heading) or words.plain(heading).endswith(("id", "name"))
    return NameColumns(0) if says_so and heading not in columns.listed else None


def _numbers_unlike_counts(columns: Columns) -> NameColumns | None:
    """Counts have no leading zeros, do not rise row by row, and repeat within two hundred rows."""
    values = _first_numbers(columns)
    if values is None or columns.names[0] in columns.listed:
        return None
    steps = np.diff(values)
    is_padded = any(map(words.is_padded, columns.body.column(0)))
    is_serial = (len(values) >= 3 and (steps == 1).all()) or (len(values) >= 8 and (steps > 0).all())
    is_distinct = len(values) >= 200 and len(np.unique(values)) == len(values)
    return NameColumns(0) if is_padded or is_serial or is_distinct else None


def _names_last(columns: Columns) -> NameColumns | None:
    """Some scripts append the names after the counts."""
    named = _headed_as_names(columns)
    counts_first = columns.names[0] in columns.listed or len(columns.names) == 2 or not columns.is_text[1:2].any()
    return NameColumns(named[-1]) if named and counts_first else None


NAMING_RULES: tuple[Callable[[Columns], NameColumns | None], ...] = (
    _names_further_right,
    _words_first,
    _after_row_numbers,
    _numbers_headed_as_names,
    _numbers_unlike_counts,
    _names_last,
)


def find_naming(columns: Columns) -> NameColumns:
    """Apply the rules."""
    naming = next(filter(None, (rule(columns) for rule in NAMING_RULES)), None)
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
