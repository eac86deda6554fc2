"""Sample sheets: read one, and join it to the samples."""

from __future__ import annotations

import logging
import re
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.checks import listing
from .._files.archives import single_file
from .._files.source import PathLike, Source, open_source
from .._parsing.cells import open_cells
from .._parsing.grid import Grid, quote
from . import words
from .header import Header, commonest, name_columns
from .sheet import Sheet
from .table import as_labels, as_numbers, first_repeat, labels_of, names_index

logger = logging.getLogger("countwise")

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
