"""A Matrix Market file with its names beside it: Cell Ranger, STARsolo, kallisto|bustools, Parse, ATAC peaks and R."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from .._files.companions import CELLS, FEATURES, PREFIXES, SYMBOLS, CompanionKind, companion, required_companion
from .._layout.table import Table, narrowed
from .._parsing.market import Market, is_market, open_market, read_market
from .base import FileFormat, InputFile
from .names import NameFile, cell_frame, feature_frame
from .spatial import with_positions

logger = logging.getLogger("countwise")

#: What kallisto|bustools, Parse and alevin call their files. They put cells in rows, and 10x features.
_CELLS_IN_ROWS = ("cells_x_", "all_genes", "cell_metadata", "quants_mat", ".barcodes.txt")
#: The endings of alevin-fry's three columns for each gene, in their order.
_SPLICING = {"spliced": "", "unspliced": "-U", "ambiguous": "-A"}


def _read(file: InputFile) -> Table:
    source = file.source
    encoding = file.request.encoding
    market = open_market(source, encoding)
    cells = NameFile.read(required_companion(source, CELLS), encoding)
    features = NameFile.read(required_companion(source, FEATURES), encoding)
    in_rows, reason = _has_cells_in_rows(market, cells, features, file.request.samples)
    n_cells, n_features = market.shape if in_rows else market.shape[::-1]
    obs = cell_frame(cells, n_cells, _further_names(file, PREFIXES, n_cells, "cells"))
    var = feature_frame(features, n_features, _further_names(file, SYMBOLS, n_features, "features"))

    def describe(row: int, column: int) -> str:
        cell, feature = (row, column) if in_rows else (column, row)
        return f"sample {obs.index[cell]!r}, feature {var.index[feature]!r}"

    counts = read_market(market, describe, transposed=not in_rows, fractions=file.request.round_estimates)
    orientation = f"took the {'rows' if in_rows else 'columns'} for samples, {reason}"
    table = Table(
        counts, obs, var, orientation=orientation, of_cells=True, key="gene_ids" if "gene_ids" in var else None
    )
    return with_positions(_by_gene(table, file), source, encoding)


def _has_cells_in_rows(market: Market, cells: NameFile, features: NameFile, samples: str) -> tuple[bool, str]:
    n_rows, n_columns = market.shape
    fitting = {"rows": (n_rows, n_columns), "columns": (n_columns, n_rows)}
    sides = [side for side, sizes in fitting.items() if cells.fits(sizes[0]) and features.fits(sizes[1])]
    if not sides or samples not in ("auto", *sides):
        problem = (
            f"the matrix is {n_rows:,} x {n_columns:,}, but {cells.rows.label} names {len(cells.rows):,} samples and "
            f"{features.rows.label} names {len(features.rows):,} features. "
        )
        cure = "Leave out samples=." if sides else "One of the files may be truncated, or belong to another matrix."
        raise market.error(market.size_line, None, problem + cure)
    if samples != "auto":
        return samples == "rows", "as asked"
    if len(sides) == 1:
        return sides == ["rows"], "as the numbers of names show"
    file_names = [label.replace("\\", "/").rpartition("/")[2] for label in (cells.rows.label, features.rows.label)]
    return any(word in name for word in _CELLS_IN_ROWS for name in file_names), "as is usual for files so named"


def _further_names(file: InputFile, purpose: CompanionKind, n_names: int, what: str) -> list[str] | None:
    """kallisto|bustools writes the genes' symbols, and the barcodes of the cells' batches, to files of their own."""
    if (source := companion(file.source, purpose)) is None:
        return None
    rows = NameFile.read(source, file.request.encoding).rows
    if len(rows) != n_names:
        raise ValueError(f"{source.label} has {len(rows):,} names for {n_names:,} {what}. It may be truncated.")
    return rows.column(0)


def _by_gene(table: Table, file: InputFile) -> Table:
    """Add up the counts that ``column=`` names, if each gene has spliced, unspliced and ambiguous ones."""
    names = table.var.index.tolist()
    n_genes = len(names) // len(_SPLICING)
    wanted = set(file.request.column)
    if not names or names != [gene + ending for ending in _SPLICING.values() for gene in names[:n_genes]]:
        if wanted:
            logger.warning("%s has one count for each feature, so there is no use for column=.", file.label)
        return table
    if not wanted or not wanted <= _SPLICING.keys():
        raise ValueError(
            f"{file.label} has spliced, unspliced and ambiguous counts of each gene. Choose those to add up: "
            "column=['spliced', 'ambiguous'] for cells, or column=['spliced', 'unspliced', 'ambiguous'] for nuclei."
        )
    parts = {
        kind: table.counts[:, k * n_genes : (k + 1) * n_genes] for k, kind in enumerate(_SPLICING) if kind in wanted
    }
    counts: Any = sum(part.astype(np.promote_types(part.dtype, np.int64)) for part in parts.values())
    counts.data = narrowed(counts.data)
    return replace(table, counts=counts, var=table.var.iloc[:n_genes].copy(), measure=" + ".join(parts))


MATRIX_MARKET = FileFormat(
    "Matrix Market", lambda file: is_market(file.source), _read, ("samples", "column", "round_estimates")
)
