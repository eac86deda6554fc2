"""A user's list of anchors."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from ..._core.arrays import Array
from .._files.archives import single_file
from .._files.source import PathLike, open_source
from .._parsing.cells import open_cells
from .._parsing.grid import quote

logger = logging.getLogger("countwise")

AnchorList: TypeAlias = PathLike | Iterable[str] | None

_DNA = re.compile("[ACGTN]+", re.IGNORECASE)
#: Rows among which the heading is sought, below any title.
_TITLE_ROWS = 20


def read_anchor_list(anchors: AnchorList, encoding: str | None) -> Array | None:
    """Return the anchors as sorted byte strings, from sequences or from a file."""
    if anchors is None:
        return None
    if isinstance(anchors, str) and _DNA.fullmatch(anchors) and not os.path.exists(anchors):
        anchors = [anchors]
    names = _from_file(anchors, encoding) if isinstance(anchors, str | os.PathLike) else list(anchors)
    for name in names:
        if not (isinstance(name, str) and _DNA.fullmatch(name)):
            raise ValueError(f"anchors must be DNA sequences or the path of a file of them, but holds {name!r}.")
    if not names:
        raise ValueError("anchors lists no anchor.")
    return np.unique(np.array([name.upper() for name in names], "S"))


def _from_file(path: PathLike, encoding: str | None) -> list[str]:
    """Read the column headed ``anchor``, as in SPLASH's scores, or else the first."""
    cells = open_cells(single_file(open_source(path)), encoding=encoding)
    column = 0
    first_line = 1
    for row in range(min(len(cells.head), _TITLE_ROWS)):
        headings = [cell.lower() for cell in cells.head.row(row)]
        if found := [k for k, heading in enumerate(headings) if heading in ("anchor", "anchors", "table")]:
            column = found[0]
            first_line = int(cells.head.lines[row]) + 1
            break
    names = []
    for grid in cells.grids(first_line):
        grid = grid[~grid.commented]
        for row, name in enumerate(grid.column(column)):
            if not _DNA.fullmatch(name):
                problem = f"{quote(name)} is not a DNA sequence. List one anchor a line, or head their column 'anchor'."
                raise grid.error(row, column, problem)
            names.append(name)
    return names


def report_absent(listed: Array | None, n_found: int, label: str) -> None:
    """Refuse a list of which the run has no anchor, and warn if it lacks some."""
    if listed is None or n_found >= len(listed):
        return
    if n_found == 0:
        raise ValueError(
            f"{label} has none of the {len(listed):,} listed anchors, such as {listed[0].decode()} "
            f"({len(listed[0])} bases). Check that they are of this run, and as long as its anchors."
        )
    logger.warning("%s lacks %s of the %s listed anchors.", label, f"{len(listed) - n_found:,}", f"{len(listed):,}")
