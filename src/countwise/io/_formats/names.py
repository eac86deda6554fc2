"""The files that name a matrix's cells and features, as Cell Ranger, kallisto|bustools, Parse and R write them."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique

from ..._core.checks import listing
from .._files.source import Source
from .._layout import words
from .._layout.table import annotation_frame, as_labels, first_repeat, names_index
from .._parsing.delimited import split
from .._parsing.grid import Grid, quote
from .._parsing.text import whole_text

logger = logging.getLogger("countwise")

#: What R calls a column that has no name, and other headings that :mod:`words` does not take for those of names.
_HEADING = re.compile(r"x|v1|0|value|bcwells|chr|chrom|seqnames|(row|col)names.*", re.IGNORECASE)
_BARCODE = re.compile("bcwells|(cell)?barcodes?")
_SYMBOL = re.compile("(gene|feature|externalgene)?(short)?(name|symbol)s?")
_ID = re.compile("(ensembl)?(gene|feature)?ids?|ensembl")
_TYPE = re.compile("featuretypes?")
#: Of a features file with no header: the id, the symbol and the type. Further columns may be ragged, and are not read.
_POSITIONAL = 3


@dataclass(frozen=True)
class NameFile:
    """The rows of a file of names. Whether the first is a header depends on how many the matrix needs."""

    rows: Grid

    @classmethod
    def read(cls, source: Source, encoding: str | None) -> NameFile:
        """Split a file into cells."""
        text = whole_text(source, encoding)
        text += "" if text.endswith("\n") else "\n"
        rows, n_lines, unfinished = split(source.label, text, _separator(source.name, text[:10_000]))
        if unfinished:
            raise ValueError(f"{source.label}, line {n_lines + 1}: a quote is never closed.")
        if not len(rows):
            raise ValueError(f"{source.label} is empty.")
        if source.name.lower().endswith(".bed"):
            rows = rows[~rows.commented]
        return cls(rows)

    def fits(self, n_names: int) -> bool:
        """Say whether the file has so many names."""
        return len(self.rows) == n_names or (len(self.rows) == n_names + 1 and self._may_have_header)

    @property
    def _may_have_header(self) -> bool:
        first = self.rows.row(0)
        is_short = len(self.rows) > 1 and self.rows.widths[0] == self.rows.widths[1:].min() - 1
        is_headed = _HEADING.fullmatch(words.plain(first[0])) or words.heads_names(first[0])
        return bool(not first[0] or is_short or is_headed or any(_ID.fullmatch(words.plain(cell)) for cell in first))

    def columns(self, n_names: int, n_needed: int) -> tuple[list[str], list[list[str]], Grid]:
        """Return the headings, empty if there is no header, the columns less R's row numbers, and the rows."""
        body = self.rows[len(self.rows) - n_names :]
        headed = len(body) < len(self.rows)
        width = int(body.widths.max(initial=1))
        numbered = width > 1 and words.are_row_numbers(body.column(0))
        if not headed:
            width = min(width, n_needed + numbered)
        if len(short := np.flatnonzero(body.widths < width)):
            found = int(body.widths[short[0]])
            problem = f"a ragged row, with {found} field{'s' * (found > 1)} where others have {width}. Complete it."
            raise body.error(int(short[0]), found, problem)
        headings = self.rows.row(0) if headed else []
        if headed and self.rows.widths[0] == width - 1:  # R leaves out the heading of its row names.
            headings = ["", *headings]
        headings = [*headings, *[""] * width][:width]
        first = int(numbered and not headings[0])
        columns = [body.column(column) for column in range(first, width)]
        if "" in columns[0]:
            raise body.error(columns[0].index(""), first, "an empty cell where a name is needed.")
        return headings[first:], columns, body


def _separator(name: str, start: str) -> str:
    """Take tabs, unless the file's ending or R's habits say otherwise: a name may hold blanks and commas."""
    if "\t" in start:
        return "\t"
    if name.lower().endswith(".csv") or '","' in start or re.match(r"ENS\w+(\.\d+)?[,;]|.*[,;]Gene Expression", start):
        return ";" if start.count(";") > start.count(",") else ","
    is_from_r = '" "' in start or re.match(r"(.*\n)?1 \S.*\n2 \S", start)
    return " " if is_from_r or name.lower().endswith(".bed") else "\t"


def cell_frame(file: NameFile, n_cells: int, prefixes: list[str] | None = None) -> pd.DataFrame:
    """Make ``obs``. The barcodes, or else the first column, name the cells; others are kept if they have headings."""
    headings, columns, body = file.columns(n_cells, 1)
    at = next((k for k, heading in enumerate(headings) if _BARCODE.fullmatch(words.plain(heading))), 0)
    if at and headings[0]:
        headings.insert(0, headings.pop(at))
        columns.insert(0, columns.pop(at))
    if prefixes is not None:
        columns[0] = [prefix + barcode for prefix, barcode in zip(prefixes, columns[0], strict=True)]
    if repeat := first_repeat(columns[0]):
        name = quote(columns[0][repeat[0]])
        line = body.lines[repeat[0]]
        raise body.error(repeat[1], 0, f"the duplicate sample name {name} is also on line {line}.")
    others = [(heading, cells) for heading, cells in zip(headings[1:], columns[1:], strict=True) if heading]
    return annotation_frame(others, columns[0], body.label)


def feature_frame(file: NameFile, n_features: int, symbols: list[str] | None = None) -> pd.DataFrame:
    """Make ``var`` from ids, symbols and types, or from the coordinates of peaks."""
    if _holds_peaks(file.rows[len(file.rows) - n_features :]):
        return _peak_frame(file.rows[len(file.rows) - n_features :])
    headings, columns, body = file.columns(n_features, _POSITIONAL)
    plain = [words.plain(heading) for heading in headings]
    id_at, symbol_at, type_at = (
        next((k for k, word in enumerate(plain) if pattern.fullmatch(word)), None) for pattern in (_ID, _SYMBOL, _TYPE)
    )
    if id_at is None and symbol_at is None:
        unnamed = [k for k, word in enumerate(plain) if k == 0 or re.fullmatch(r"v?\d*", word)]
        id_at, symbol_at, type_at = [*unnamed, None, None][:_POSITIONAL]
    ids = columns[id_at or 0]
    if len(ids) > 2 and len(set(ids)) == 1:
        raise body.error(0, id_at or 0, f"every feature has the id {quote(ids[0])}. Put the ids first.")
    others = [
        (heading, cells)
        for k, (heading, cells) in enumerate(zip(headings, columns, strict=True))
        if heading and k not in (id_at or 0, symbol_at, type_at)
    ]
    symbols = symbols if symbol_at is None else columns[symbol_at]
    return gene_frame(ids, symbols, None if type_at is None else columns[type_at], others, body.label)


def gene_frame(
    ids: list[str], symbols: list[str] | None, types: list[str] | None, others: Sequence[tuple[str, Any]], label: str
) -> pd.DataFrame:
    """Name the features as scanpy does: by their symbols, made unique."""
    names = ids if symbols is None else [symbol or name for name, symbol in zip(ids, symbols, strict=True)]
    own: list[tuple[str, Any]] = [("gene_ids", names_index(ids).array)]
    if types is not None:
        own.append(("feature_types", as_labels(types)))
    var = annotation_frame(list(chain(own, others)), names, label)
    return var.set_axis(make_index_unique(var.index))


def warn_of_mixed_types(var: pd.DataFrame, label: str) -> None:
    """Say so if genes stand beside antibodies, guides or peaks, whose counts do not share a total."""
    if "feature_types" in var and len(kinds := sorted(set(var["feature_types"].dropna()))) > 1:
        logger.warning("%s mixes %s: select one by var['feature_types'].", label, listing(kinds))


def _holds_peaks(rows: Grid) -> bool:
    """Say whether the rows are those of a BED file, whatever the file is called."""
    first = rows[:20]
    return len(first) > 0 and all(cell.isdecimal() for column in (1, 2) for cell in first.column(column))


def _peak_frame(rows: Grid) -> pd.DataFrame:
    chromosomes, starts, ends = (rows.column(column) for column in range(3))
    for column, cells in ((1, starts), (2, ends)):
        for row, cell in enumerate(cells):
            if not cell.isdecimal():
                raise rows.error(row, column, f"{quote(cell)} is not a position on a chromosome.")
    names = [f"{name}:{start}-{end}" for name, start, end in zip(chromosomes, starts, ends, strict=True)]
    return annotation_frame([("chrom", as_labels(chromosomes)), ("start", starts), ("end", ends)], names, rows.label)
