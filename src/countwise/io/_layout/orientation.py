"""Decide which side of a wide table holds the samples. The first rule that sees evidence decides."""

# A rule's docstring states its reason, which is no command.
# ruff: noqa: D401

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from .._parsing.grid import TEXT
from . import words
from .header import Header
from .request import Request
from .words import Kind, kind_of

#: A table of samples in columns seldom has this many of them, unless they are cells, which their names then show.
_MANY_COLUMNS = 500


@dataclass(frozen=True)
class Side:
    """Where the samples are and why. Unless ``sure``, the user is told how to overrule it."""

    in_rows: bool
    reason: str
    sure: bool = True

    @property
    def name(self) -> str:
        """The value of ``samples=`` that chooses this side."""
        return "rows" if self.in_rows else "columns"


DEFAULT = Side(in_rows=False, reason="by default")


@dataclass(frozen=True)
class AxisNames:
    """The names along the top and down the left of a table, as far as its first rows show them."""

    header: Header
    request: Request

    @cached_property
    def _name_column(self) -> int:
        names = self.header.names
        body = self.header.body
        has_row_numbers = not names[0] and len(names) > 2 and all(map(str.isdigit, body.column(0)))
        return int(has_row_numbers and bool((body.numbers([1])[0] == TEXT).all()))

    @property
    def corner(self) -> str:
        """The heading of the row names."""
        return self.header.names[self._name_column]

    @cached_property
    def headings(self) -> list[str]:
        """The other headings."""
        return self.header.names[self._name_column + 1 :]

    @cached_property
    def row_names(self) -> list[str]:
        """The names of the first rows."""
        return self.header.body.column(self._name_column)

    @cached_property
    def listed(self) -> tuple[list[str], list[str]]:
        """The headings, and the names of rows, that the sample sheet has."""
        return self.request.among(self.headings), self.request.among(self.row_names)

    @cached_property
    def sure_kinds(self) -> tuple[Kind | None, Kind | None]:
        """What the headings, and the names of rows, certainly are."""
        return kind_of(self.headings, sure=True), kind_of(self.row_names, sure=True)

    @cached_property
    def likely_kinds(self) -> tuple[Kind | None, Kind | None]:
        """What the headings, and the names of rows, probably are."""
        top, left = self.sure_kinds
        return top or kind_of(self.headings, sure=False), left or kind_of(self.row_names, sure=False)

    @property
    def is_flat(self) -> bool:
        """Whether there are as many columns as rows, or as the first rows that are looked at."""
        return len(self.headings) >= len(self.row_names)


def _said_by_the_user(axes: AxisNames) -> Side | None:
    """``samples=`` overrules all evidence."""
    return None if axes.request.samples == "auto" else Side(axes.request.samples == "rows", "as asked")


def _no_header(axes: AxisNames) -> Side | None:
    """A list of names and counts is one sample, as HTSeq writes it."""
    return Side(False, "as there is no header") if axes.header.row is None else None


def _named_by_the_sample_sheet(axes: AxisNames) -> Side | None:
    """The sheet names the samples. Numbers may match on both sides, and then settle nothing."""
    on_top, on_left = axes.listed
    return Side(bool(on_left), "as the sample sheet shows") if bool(on_top) != bool(on_left) else None


def _named_by_the_taxonomy(axes: AxisNames) -> Side | None:
    """The taxonomy names the features."""
    if (taxonomy := axes.request.taxonomy) is None:
        return None
    on_top, on_left = (taxonomy.match(names, loosely=False) is not None for names in (axes.headings, axes.row_names))
    return Side(on_top, "as the taxonomy shows") if on_top != on_left else None


def _by_kinds(top: Kind | None, left: Kind | None) -> Side | None:
    votes = {}
    if left is not None:
        votes[left.of == "samples"] = f"as the rows are {left.name}"
    if top is not None:
        votes[top.of == "features"] = f"as the headings are {top.name}"
    return Side(*votes.popitem()) if len(votes) == 1 else None


def _telling_names(axes: AxisNames) -> Side | None:
    """Sequences, lineages and gene ids are features, and cell barcodes samples, whatever the corner says."""
    top, left = axes.sure_kinds
    if left is not None and left.of == "samples" and words.heads_features(axes.corner):
        # Guides may be called by their sequence and a number, so such a corner yields only if the headings agree.
        return _by_kinds(*axes.likely_kinds) if axes.likely_kinds[0] is not None else None
    return _by_kinds(top, left)


def _feature_corner(axes: AxisNames) -> Side | None:
    """A first column headed ``gene`` or ``#OTU ID`` holds features."""
    is_headed = words.heads_features(axes.corner)
    return Side(False, f"by default, and the rows are headed {axes.corner!r}") if is_headed else None


def _likely_names(axes: AxisNames) -> Side | None:
    """Gene symbols, bare barcodes and names like ``S1`` are weaker: down the left, they also need a flat table."""
    top, left = axes.likely_kinds
    side = _by_kinds(top, left)
    if side is None or not side.in_rows:
        return side
    if top is None and not axes.is_flat and not words.heads_samples(axes.corner):
        return Side(False, f"by default, though the rows are {left.name if left else ''}", sure=False)
    is_confirmed = (top is not None and left is not None) or words.heads_only_samples(axes.corner)
    return Side(True, side.reason, sure=is_confirmed) if top or axes.is_flat or is_confirmed else None


def _sample_corner(axes: AxisNames) -> Side | None:
    """``Cell_Index`` heads cells. ``Sample`` may instead label the row of headings, as it does in a tall table."""
    if not words.heads_samples(axes.corner):
        return None
    is_cells = words.plain(axes.corner).startswith(("cell", "spot")) and words.plain(axes.corner) != "cell"
    is_tall = len(axes.row_names) >= 400 and len(axes.headings) < 50
    if is_cells or (words.heads_only_samples(axes.corner) and not is_tall):
        return Side(True, f"as they are headed {axes.corner!r}", sure=is_cells)
    return Side(False, f"by default, though the rows are headed {axes.corner!r}", sure=False)


def _named_most_by_the_sample_sheet(axes: AxisNames) -> Side | None:
    """If the sheet matches both sides and nothing else tells, the side with more matches has the samples."""
    on_top, on_left = axes.listed
    if on_left and len(on_left) == len(on_top):
        raise axes.header.error(
            0, "the sample sheet names as many rows as columns. Pass samples='columns' or samples='rows'."
        )
    return Side(len(on_left) > len(on_top), "as the sample sheet shows") if on_left else None


RULES: tuple[Callable[[AxisNames], Side | None], ...] = (
    _said_by_the_user,
    _no_header,
    _named_by_the_sample_sheet,
    _named_by_the_taxonomy,
    _telling_names,
    _feature_corner,
    _named_most_by_the_sample_sheet,
    _likely_names,
    _sample_corner,
)


def find_side(axes: AxisNames) -> Side:
    """Apply the rules."""
    return next(filter(None, (rule(axes) for rule in RULES)), DEFAULT)


def is_doubtful_shape(n_samples: int, n_features: int) -> bool:
    """Say whether a table looks transposed: studies mostly have fewer samples than features."""
    return n_samples > n_features or n_samples >= _MANY_COLUMNS


def holds_cells(axes: AxisNames, side: Side) -> bool:
    """Say whether the samples are cells, whose names may recur in another file."""
    kind = axes.likely_kinds[side.in_rows]
    is_headed = side.in_rows and words.plain(axes.corner).startswith("cell")
    return is_headed or kind in (words.CELL_BARCODES, words.BARE_BARCODES)
