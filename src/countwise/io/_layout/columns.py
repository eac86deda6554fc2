"""Judge each column of a wide table by itself. The first rule that applies gives its role."""

# A rule's docstring states its reason, which is no command.
# ruff: noqa: D401

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from ..._core.arrays import Array
from .._parsing.grid import EMPTY, TEXT, Grid
from . import words
from .header import Header
from .request import Request

_EXTENT = ("start", "end", "stop")
_POSITIONS = (*_EXTENT, "pos", "tss")


class Role(Enum):
    """What a column is. ``TEXT`` is an annotation that only its first cells show to be one."""

    COUNTS = auto()
    ANNOTATION = auto()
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
    return Role.TEXT if not columns.starts_with_a_number[k] and _has_only_a_heading(columns, k) else None


def _has_only_a_heading(columns: Columns, k: int) -> bool:
    return words.heads_features(columns.names[k]) and not (columns.body.numbers([k])[0] < EMPTY).any()


def _blank(columns: Columns, k: int) -> Role | None:
    """A spreadsheet may leave an empty column as a gap."""
    is_blank = not columns.names[k] and columns.header.row is not None and not any(columns.body.column(k))
    return Role.NOTHING if is_blank else None


RULES: tuple[Callable[[Columns, int], Role | None], ...] = (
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
    for rule in RULES:
        if (role := rule(columns, k)) is not None:
            return role
    return Role.COUNTS
