"""Sample sheets: read one, match its names to the samples', and join its columns to them."""

from __future__ import annotations

import logging
import re
import unicodedata
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array
from ..._core.checks import listing
from .._files.archives import single_file
from .._files.source import PathLike, Source, open_source
from .._parsing.cells import open_cells
from .._parsing.grid import Grid, quote
from . import words
from .header import Header, commonest, name_columns
from .table import annotation_frame, as_labels, as_numbers, first_repeat, labels_of, names_index

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class Match:
    """The sheet's column of names, the sheet's row for each name that has one, and whether spellings are equal."""

    column: int
    rows: dict[int, int]
    exact: bool


@dataclass(frozen=True)
class Sheet:
    """Columns as typed, with the ``typed`` values of those whose type is given. A bare list has no ``headings``."""

    label: str
    headings: list[str]
    cells: list[list[str]]
    #: How to call each row in a message, and the line of the header if there is one.
    lines: Sequence[int] | None = None
    typed: dict[int, Any] = field(default_factory=dict)
    source: Source | None = None
    #: Rows that start with "#", which count only if they name a sample.
    comments: frozenset[int] = frozenset()
    #: The cells with those that stand for a missing value made empty, if any do. A sample may still be called NA.
    labels: list[list[str]] | None = None

    @property
    def is_list(self) -> bool:
        """Whether it is a bare list of names in a file."""
        return len(self.cells) == 1 and not self.headings[0] and self.source is not None

    def facing(self, names: Sequence[str]) -> Sheet:
        """Return the sheet with a row for each sample: transposed, if its headings name them and no column does."""
        # One name may match by chance.
        n_upright = 0 if (match := self.match(names)) is None else len(match.rows)
        if len(self.cells) < 2 or n_upright > 1:
            return self
        rows = [row for row in range(len(self.cells[0])) if row not in self.comments]
        cells = [self.headings[1:], *([column[row] for column in self.cells[1:]] for row in rows)]
        labels = [self.headings[1:], *([column[row] for column in (self.labels or self.cells)[1:]] for row in rows)]
        headings = [self.headings[0], *(self.cells[0][row] for row in rows)]
        turned = Sheet(self.label, headings, cells, source=self.source, labels=labels)
        return turned if len(turned.among(names)) > max(n_upright, min(len(names), len(cells[0])) / 2) else self

    def match(self, names: Sequence[str], *, loosely: bool = True, any_column: bool = True) -> Match | None:
        """Find the column that names the most of ``names``: the first, one headed as samples, or any fit to be."""
        columns = [
            column
            for column, cells in enumerate(self.cells)
            if column == 0 or words.heads_samples(self.headings[column]) or (any_column and _can_name(cells))
        ]
        found = [Match(column, _match_exactly(names, self.cells[column]), exact=True) for column in columns]
        # Row numbers, or each sample's partner, may match as many as the column that is called "sample".
        best = max(found, key=lambda match: (len(match.rows), _says_sample(self.headings[match.column])))
        if loosely and len(best.rows) < min(len(names), len(self.cells[0]) - len(self.comments)):
            for column in columns:
                kept = [rows[-1] for rows in self._rows_by_name(column).values()]
                pairs = _match_loosely(names, [self.cells[column][row] for row in kept])
                rows = {place: kept[row] for place, row in pairs.items()}
                if len(rows) > len(best.rows) and best.rows.items() <= rows.items():
                    return Match(column, rows, exact=False)
        return best if best.rows else None

    def among(self, names: Sequence[str]) -> list[str]:
        """Return those of ``names`` that are samples. Other columns are not asked, since they may name genes."""
        match = self.match(names, any_column=False)
        return [names[place] for place in match.rows] if match else []

    def frame(self, match: Match, names: Sequence[str], what: str) -> pd.DataFrame:
        """Return the other columns with a row for each of ``names``, and report the names that have no partner."""
        self._refuse_row_numbers(match, names, what)
        merged = self._merged(match.column, what)
        self._report(match, names, what)
        rows = np.array([match.rows.get(place, -1) for place in range(len(names))])
        if self.is_list and self.source is not None:
            flag = without_endings(self.source.name).rsplit(".", 1)[0]
            return annotation_frame([(flag, rows >= 0)], names, self.label)
        columns = [
            (heading or f"column_{column + 1}", self._taken(column, rows, merged))
            for column, heading in enumerate(self.headings)
            if column != match.column and not self._is_filler(column)
        ]
        return annotation_frame(columns, names, self.label)

    def _refuse_row_numbers(self, match: Match, names: Sequence[str], what: str) -> None:
        """Numbers under no heading may count the rows, and match numbered samples that another column names."""
        keys = self.cells[match.column]
        if self.headings[match.column] or not all(map(str.isdecimal, keys)):
            return
        is_rising = all(int(earlier) < int(later) for earlier, later in pairwise(keys))
        for heading, cells in zip(self.headings, self.cells, strict=True):
            rows = _match_exactly(names, cells)
            is_rival = len(rows) > len(match.rows) or (is_rising and len(rows) == len(match.rows))
            if heading and is_rival and rows != match.rows and len(set(cells)) == len(cells):
                raise ValueError(
                    f"{self.label}: both the numbers of its rows and its column {heading!r} match the {what}s, in "
                    f"different orders. Make the one that names them the first column, and head it {what!r}."
                )

    def _is_filler(self, column: int) -> bool:
        """Say whether a column has no heading, and is empty or numbers the rows."""
        return not self.headings[column] and (not any(self.cells[column]) or words.are_row_numbers(self.cells[column]))

    def _taken(self, column: int, rows: Array, merged: dict[int, list[str]]) -> Any:
        if column in self.typed and column not in merged:
            return _storable(pd.api.extensions.take(self.typed[column], rows, allow_fill=True))
        cells = merged.get(column) or (self.labels or self.cells)[column]
        return [cells[row] if row >= 0 else "" for row in rows]

    def _report(self, match: Match, names: Sequence[str], what: str) -> None:
        keys = self.cells[match.column]
        if not match.exact:
            place, row = next((place, row) for place, row in match.rows.items() if names[place] != keys[row])
            logger.warning(
                "%s spells the names differently: took its %r for %r, and so on.", self.label, keys[row], names[place]
            )
        taken = {keys[row] for row in match.rows.values()}
        if unused := [key for key in self._rows_by_name(match.column) if key not in taken]:
            level = logging.WARNING if what == "sample" else logging.INFO
            logger.log(level, "%s names %ss that have no counts: %s.", self.label, what, listing(unused))
        absent = [name for place, name in enumerate(names) if place not in match.rows]
        if absent and not self.is_list:
            logger.warning(
                "%s lacks these %ss, whose annotations are left missing: %s.", self.label, what, listing(absent)
            )

    def _rows_by_name(self, column: int) -> dict[str, list[int]]:
        rows: dict[str, list[int]] = {}
        for row, key in enumerate(self.cells[column]):
            if key and row not in self.comments:
                rows.setdefault(key, []).append(row)
        return rows

    def _merged(self, name_column: int, what: str) -> dict[int, list[str]]:
        """Return the columns in which the rows of one sample differ, with each such cell listing all its lanes."""
        repeated = [rows for rows in self._rows_by_name(name_column).values() if len(rows) > 1]
        if repeated and len(self.cells) == 1:
            raise self._duplicate(name_column, repeated[0], what, "")
        merged: dict[int, list[str]] = {}
        for column, cells in enumerate(self.labels or self.cells):
            is_filler = self._is_filler(column)
            for rows in repeated:
                if len({cells[row] for row in rows}) == 1:
                    continue
                values = list(dict.fromkeys(cells[row] for row in rows if cells[row]))
                if len(values) > 1 and not is_filler and not words.differs_by_lane(self.headings[column], values):
                    raise self._duplicate(name_column, rows, what, f", with another {self.headings[column]!r}")
                if column not in merged:
                    merged[column] = list(cells)
                for row in rows:
                    merged[column][row] = "; ".join(values)
        return merged

    def _duplicate(self, column: int, rows: list[int], what: str, difference: str) -> ValueError:
        unit = "row" if self.lines is None else "line"
        earlier, later = (row + 1 if self.lines is None else self.lines[row] for row in (rows[0], rows[-1]))
        return ValueError(
            f"{self.label}, {unit} {later}, column {column + 1}: the duplicate {what} name "
            f"{quote(self.cells[column][rows[0]])} is also on {unit} {earlier}{difference}. Keep one row for each."
        )

    def mismatch(self, names: Sequence[str], what: str) -> ValueError:
        """Describe a sheet that has none of ``names``."""
        return ValueError(
            f"{self.label} names none of the {what}s. The counts have {listing(names, 4)}; its first column has "
            f"{listing(self.cells[0], 4)}. Spell the names alike, and check which side of the table holds the {what}s. "
            "Names that are numbers must be in the first column."
        )


def _says_sample(heading: str) -> bool:
    return words.heads_samples(heading) and words.plain(heading).startswith("sample")


def _can_name(cells: list[str]) -> bool:
    """Say whether a column is fit to name the rows; numbers could match samples called 1, 2, 3 by chance."""
    filled = [cell for cell in cells if cell]
    return len(set(filled)) == len(filled) and not all(cell.isdigit() for cell in filled)


def _storable(values: Any) -> Any:
    if isinstance(values, pd.Categorical):
        return values.remove_unused_categories()
    if values.dtype.kind in "biuf":
        return values
    return as_labels(["" if pd.isna(value) else str(value) for value in values])


Metadata: TypeAlias = PathLike | pd.DataFrame | None

#: QIIME 2's metadata has tabs, and a header that starts with one of these.
_QIIME_ID = re.compile(r"(?i:id|(sample|feature)[ -]?id)|#Sample ?ID|#OTU ?ID|sample_name")
#: What a column may hold for a missing value, if its cell in the row ``#q2:missing`` says ``INSDC:missing``.
_INSDC_MISSING = ("not applicable", "missing", "not collected", "not provided", "restricted access")


def read_sheet(metadata: Metadata, encoding: str | None, *, qza_member: str | None = None) -> Sheet | None:
    """Read a sample sheet, or a like table of features, from a file or a DataFrame."""
    if metadata is None:
        return None
    if isinstance(metadata, pd.DataFrame):
        return _from_frame(metadata)
    return sheet_of(single_file(open_source(metadata), qza_member), encoding)


def sheet_of(source: Source, encoding: str | None) -> Sheet:
    """Read a sheet from a file."""
    cells = open_cells(source, encoding=encoding)
    header = _qiime_header(cells.head)
    cells.has_short_rows |= header is not None
    header = header or _find_header(cells.head)
    names = header.names
    if repeat := first_repeat([name or f"\0{column}" for column, name in enumerate(names)]):
        raise header.error(repeat[1], f"a duplicate column name, also in column {repeat[0] + 1 - header.shift}.")
    columns: list[list[str]] = [[] for _ in names]
    labels: list[list[str]] = [[] for _ in names]
    lines: list[int] = []
    for grid in cells.body(header.first_line, names):
        lines += grid.lines.tolist()
        for column, heading in enumerate(names):
            columns[column] += grid.column(column)
            labels[column] += labels_of(grid, column, heading)
    if not lines:
        raise header.error(0, "there are no rows below this header.")
    if cells.has_short_rows and not columns[-1][-1]:
        cells.warn_if_cut_short()
    missing, types = (_find_directive(columns, name) for name in ("#q2:missing", "#q2:types"))
    comments = frozenset(row for row, cell in enumerate(columns[0]) if cell.startswith("#"))
    comments |= {directive[0] for directive in (missing, types) if directive}
    if missing:
        columns = [_without_insdc_terms(own) if own[missing[0]] == "INSDC:missing" else own for own in columns]
    if missing or types:  # To QIIME 2, NA is a label.
        labels = columns
    typed = _declared_types(source.label, names, columns, lines, comments, *types) if types else {}
    return Sheet(source.label, names, columns, lines, typed, source, comments, labels)


def _find_directive(columns: list[list[str]], name: str) -> tuple[int, int] | None:
    """Return the row and column of one of QIIME 2's directives. R may have put row numbers before it."""
    places = (
        (row, k) for k, cells in enumerate(columns) for row, cell in enumerate(cells[:20]) if cell.lower() == name
    )
    return next(places, None)


def _without_insdc_terms(cells: list[str]) -> list[str]:
    return ["" if cell in _INSDC_MISSING else cell for cell in cells]


def _from_frame(frame: pd.DataFrame) -> Sheet:
    parts = [frame.index.to_series(), *(frame.iloc[:, column] for column in range(frame.shape[1]))]
    headings = [str(frame.index.name or ""), *map(str, frame.columns)]
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None and frame.shape[1]:
        parts = parts[1:]
        headings = headings[1:]
    cells = [["" if pd.isna(value) else str(value) for value in part.to_numpy(object)] for part in parts]
    typed = {k: part.to_numpy() if isinstance(part.dtype, np.dtype) else part.array for k, part in enumerate(parts)}
    return Sheet("metadata", headings, cells, typed={k: values for k, values in typed.items() if headings[k]})


def _qiime_header(head: Grid) -> Header | None:
    """Return the header of QIIME 2's metadata, which only comments precede and no row is longer than."""
    for row, lead in enumerate(head.column(0)):
        if _QIIME_ID.fullmatch(lead):
            body = head[row + 1 :]
            is_tabbed = head.separator == "\t" or head.used[row] == 1
            fits = len(body) and (body.used[~body.commented] <= head.used[row]).all()
            return Header(head.row(row), body, head[row : row + 1]) if is_tabbed and fits else None
        if not lead.startswith("#"):
            break
    return None


def _find_header(head: Grid) -> Header:
    """Take the first row that is as wide as the rows below it; QIIME's ``#SampleID`` is no comment."""
    commented = head.commented
    leads = head.column(0)
    plain = np.flatnonzero(~commented)
    if not len(plain):
        raise head.error(0, None, "there are only comments, and no rows below a header.")
    width = commonest(head.used[plain[len(plain) // 3 :]])
    if head.used[plain].max() == 1:
        named = words.heads_names(leads[plain[0]]) and len(plain) > 1
        return (
            Header(leads[plain[0] : plain[0] + 1], head[plain[1] :], head[plain[:1]]) if named else Header([""], head)
        )
    width = max(width, 2)
    fits = (head.used >= max(width - 1, 2)) | ((width == 2) & np.array([" " not in lead for lead in leads]))
    wide = [row for row in np.flatnonzero(fits).tolist() if not commented[row] or words.heads_names(leads[row])]
    if not wide:
        raise head.error(0, None, "the header is missing. Add a line that names the columns.")
    # Titles and export details are narrower than the header or set apart from it. R's header is narrower too.
    row = wide[0]
    apart = np.diff(head.lines, prepend=-1) > 1
    for later in wide[1:30]:
        narrower = head.used[row] < width <= head.used[later]
        headed = words.heads_names(leads[later])
        if (narrower and (headed or apart[later])) or (headed and apart[later]):
            row = later
        if head.used[row] >= width and words.heads_names(leads[row]):
            break
        if head.used[later] >= width and head.used[row] < width:
            break
    if row == len(head) - 1:
        raise head.error(row, None, "there are no rows below this header.")
    return name_columns(head[row : row + 1], head[row + 1 :], width)


def _declared_types(
    label: str,
    names: list[str],
    columns: list[list[str]],
    lines: list[int],
    comments: frozenset[int],
    row: int,
    marked: int,
) -> dict[int, Any]:
    """Type the columns as QIIME's ``#q2:types`` says, which stands in a ``row`` and a ``marked`` column."""
    typed: dict[int, Any] = {}
    for column in sorted(set(range(len(names))) - {marked}):
        declared = columns[column][row].lower()
        cells = ["" if k in comments else cell for k, cell in enumerate(columns[column])]
        place = f"column {column + 1} ({quote(names[column])})"
        if declared == "categorical":
            typed[column] = as_labels(cells)
        elif declared == "numeric":
            values = pd.to_numeric(
                pd.Series(cells, dtype=object).str.replace(r",(?!\d{3}$)", ".", regex=True), "coerce"
            )
            for k in np.flatnonzero(values.isna()):
                if not words.is_missing(cells[k]):
                    problem = f"{quote(cells[k])} is not a number, but #q2:types says numeric."
                    raise ValueError(f"{label}, line {lines[k]}, {place}: {problem}")
            whole = as_numbers([cell for k, cell in enumerate(cells) if k not in comments])
            is_whole = whole is not None and whole.dtype.kind == "i"
            typed[column] = values.fillna(0).to_numpy(np.int64) if is_whole else values.to_numpy(np.float64)
        elif declared:
            problem = f"the type {quote(declared)} is neither 'categorical' nor 'numeric'."
            raise ValueError(f"{label}, line {lines[row]}, {place}: {problem}")
    return typed


def join_samples(adata: AnnData, sheet: Sheet | None, *, rename: bool = False) -> AnnData:
    """Add the sheet's columns to ``obs``. With ``rename``, matched samples take the sheet's spelling."""
    if sheet is None:
        return adata
    names = adata.obs_names.tolist()
    codes = np.arange(len(names))
    sheet = sheet.facing([*names, *(adata.obs["sample"].astype(str).unique() if "sample" in adata.obs else ())])
    match = sheet.match(names, loosely="barcode" not in adata.obs)
    if match is None and "sample" in adata.obs:  # Cells take the annotations of the sample that they came from.
        codes, samples = pd.factorize(adata.obs["sample"].astype(str).to_numpy(object))
        if (match := sheet.match(samples.tolist())) is not None:
            names = samples.tolist()
            rename = False
    if match is None:
        raise sheet.mismatch(names, "sample")
    if (heading := sheet.headings[match.column]) in names and heading not in sheet.cells[match.column]:
        raise ValueError(f"{sheet.label} starts with the sample {heading!r}. Add a header line that names the columns.")
    frame = sheet.frame(match, names, "sample")
    _warn_of_letter_case(frame, sheet.label)
    if rename:
        keys = sheet.cells[match.column]
        adata.obs_names = names_index(keys[match.rows[k]] if k in match.rows else name for k, name in enumerate(names))
    if replaced := [column for column in frame if column in adata.obs]:
        logger.warning("%s replaces these columns of obs: %s.", sheet.label, listing(replaced))
    for column in frame:
        adata.obs[column] = frame[column].iloc[codes].set_axis(adata.obs_names)
    return adata


def _warn_of_letter_case(frame: pd.DataFrame, label: str) -> None:
    for column in frame.select_dtypes("category"):
        labels = [str(name) for name in frame[column].cat.categories]
        if repeat := first_repeat([name.casefold() for name in labels]):
            logger.warning(
                "%s, column %r: %r and %r differ only in letter case, and are separate groups.",
                label,
                column,
                labels[repeat[0]],
                labels[repeat[1]],
            )


_ENDINGS = re.compile(
    r"(\.(gz|bz2|xz|txt|tsv|csv|tab|xlsx|out|counts?|htseq|featurecounts|bam|sam|cram|sorted|fastq|fq|mpa|zst|parquet))+$",
    re.IGNORECASE,
)


def without_endings(name: str) -> str:
    """Strip the endings of file formats, unless nothing else is left."""
    return _ENDINGS.sub("", name) or name


def _match_exactly(names: Sequence[str], keys: Sequence[str]) -> dict[int, int]:
    """Map the place of each name to that of the equal key."""
    places = {unicodedata.normalize("NFC", key): place for place, key in enumerate(keys) if key}
    found = (places.get(name if name.isascii() else unicodedata.normalize("NFC", name)) for name in names)
    return {place: key for place, key in enumerate(found) if key is not None}


def _match_loosely(names: Sequence[str], keys: Sequence[str]) -> dict[int, int]:
    """Match names that differ by folders, file endings, R's respelling or a tail, if that is beyond doubt.

    Every name or every key must find exactly one partner, and no two may find the same.
    """
    reduced = [_reduce(name) for name in names], [_reduce(key) for key in keys]
    for pairs in (_equal(*reduced), _extending(*reduced), [pair[::-1] for pair in _extending(*reduced[::-1])]):
        left, right = Counter(pair[0] for pair in pairs), Counter(pair[1] for pair in pairs)
        if len(pairs) == len(left) == len(right) == min(len(names), len(keys)):
            return dict(pairs)
    return {}


def _reduce(name: str) -> str:
    """Drop folders and endings, and undo what R's ``make.names`` does: ``1-a`` and ``X1.a`` both give ``1.a``."""
    stem = without_endings(name)
    if stem != name:
        stem = re.split(r"[/\\]", stem)[-1]
    return re.sub(r"[\W_]", ".", re.sub(r"^X(?=\d)", "", stem)).casefold()


def _equal(names: Sequence[str], keys: Sequence[str]) -> list[tuple[int, int]]:
    if len(set(keys)) < len(keys):
        return []
    return list(_match_exactly(names, keys).items())


def _extending(short: Sequence[str], long: Sequence[str]) -> list[tuple[int, int]]:
    """Pair names with those that go on after a separator, or that all go on with the same word."""
    order = sorted(range(len(long)), key=long.__getitem__)
    ordered = [long[place] for place in order]
    found: list[tuple[int, int, str]] = []
    for place, name in enumerate(short):
        start, stop = bisect_left(ordered, name), bisect_left(ordered, name + "\U0010ffff")
        if not name or len(found) > 20 * (len(short) + len(long)):
            return []
        found += [(place, order[k], ordered[k][len(name) :]) for k in range(start, stop)]
    separated = [(place, other) for place, other, tail in found if tail.startswith(".")]
    tails = Counter(tail for _, _, tail in found if tail[:1].isalpha())
    if separated or not tails:
        return separated
    word, n_with_word = tails.most_common(1)[0]
    return [(place, other) for place, other, tail in found if tail == word and n_with_word > 1]
