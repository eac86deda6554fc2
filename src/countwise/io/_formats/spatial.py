"""The positions that Space Ranger writes for the spots of a matrix, and Xenium for its cells."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._core.checks import listing
from .._files.companions import CENTROIDS, POSITIONS, CompanionKind, companion, neighbours
from .._files.source import Source
from .._layout import words
from .._layout.table import Table, first_repeat
from .._parsing.cells import Cells, open_cells
from .._parsing.grid import Grid, quote

logger = logging.getLogger("countwise")

#: The columns that follow the barcodes. The last two are y and x.
_OF_SPOTS = ("in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres")
_OF_CELLS = ("y_centroid", "x_centroid")


def with_positions(table: Table, matrix: Source, encoding: str | None) -> Table:
    """Add the spots' places on the array to ``obs``, and their pixels or the cells' centroids as (x, y)."""
    if (source := _find(matrix, POSITIONS, r"tissue_positions(_list)?\.(csv|parquet)", "spatial")) is not None:
        positions = _read_positions(open_cells(source, encoding), _OF_SPOTS)
    elif (source := _find(matrix, CENTROIDS, r"cells\.(csv|parquet)", ".")) and _has_centroids(source, encoding):
        positions = _read_positions(open_cells(source, encoding), _OF_CELLS)
    else:
        return table
    if len(absent := table.obs.index.difference(positions.index, sort=False)):
        logger.warning("Left out %s, which lacks barcodes of %s: %s.", source.label, matrix.label, listing(absent, 4))
        return table
    positions = positions.loc[table.obs.index]
    *on_array, y, x = positions.columns
    obs = table.obs.assign(**{name: positions[name].to_numpy(np.int64) for name in on_array})
    return replace(table, obs=obs, spatial=positions[[x, y]].to_numpy())


def _find(matrix: Source, purpose: CompanionKind, usual_name: str, usual_folder: str) -> Source | None:
    """Look for a file that is named for the matrix, as GEO has it, and then where the pipeline leaves it."""
    if (named := companion(matrix, purpose)) is not None:
        return named
    has_own_folder = matrix.name.lower().endswith(".mtx") and matrix.path.parent.name.endswith("_matrix")
    folders = [usual_folder, f"../{usual_folder}"] if has_own_folder else [usual_folder]
    return next(iter(neighbours(matrix, re.compile(usual_name).fullmatch, *folders)), None)


def _has_centroids(source: Source, encoding: str | None) -> bool:
    """Tell Xenium's table of cells from any other file by that name, which need not be readable."""
    try:
        return set(_OF_CELLS) <= set(open_cells(source, encoding).head.row(0))
    except (ValueError, ImportError):
        return False


def _read_positions(cells: Cells, columns: Sequence[str]) -> pd.DataFrame:
    """Read the columns by their headings, or by their order: Space Ranger writes a header only since version 2."""
    headings = [words.plain(heading) for heading in cells.head.row(0)]
    wanted = [words.plain(name) for name in columns]
    is_headed = set(wanted) <= set(headings)
    places = [headings.index(name) for name in wanted] if is_headed else list(range(1, len(columns) + 1))
    names = cells.head.row(0) if is_headed else ["barcode", *columns]
    barcode = next((k for k, heading in enumerate(headings) if heading in ("barcode", "cellid")), 0)
    barcodes: list[str] = []
    lines: list[int] = []
    numbers = [np.empty((0, len(places)))]
    for grid in cells.body(int(cells.head.lines[0]) + is_headed, names):
        barcodes += grid.column(barcode)
        lines += grid.lines.tolist()
        numbers.append(np.column_stack([_numbers(grid, column) for column in places]))
    if repeat := first_repeat(barcodes):
        earlier, later = (lines[row] for row in repeat)
        raise ValueError(
            f"{cells.label}, line {later}: the barcode {quote(barcodes[repeat[0]])} is also on line {earlier}."
        )
    cells.warn_if_cut_short()
    return pd.DataFrame(np.concatenate(numbers), index=barcodes, columns=list(columns))


def _numbers(grid: Grid, column: int) -> np.ndarray:
    cells = grid.column(column)
    values = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(np.float64)
    if len(bad := np.flatnonzero(~(np.abs(values) < 1e15))):
        raise grid.error(int(bad[0]), column, f"{quote(cells[bad[0]])} is not a position.")
    return values
