"""mothur's shared file: a row for each sample, after the distance at which its OTUs were made and their number."""

from __future__ import annotations

import logging
import re
from dataclasses import replace

import numpy as np

from ..._core.checks import listing
from .._files.companions import neighbours
from .._files.source import Source
from .._layout import words
from .._layout.columns import NameColumns
from .._layout.header import Header
from .._layout.roles import Roles
from .._layout.sheet import sheet_of
from .._layout.table import Table
from .._layout.taxonomy import with_taxonomy
from .._layout.wide import read_wide
from .._parsing.grid import Grid
from .base import FileFormat, InputFile

logger = logging.getLogger("countwise")


def _recognises(file: InputFile) -> bool:
    """Know the header, whose third word is ``numOtus``, ``numASVs`` or ``numPhylos``."""
    headings = " ".join(words.plain(file.cells.head.cell(0, k)) for k in range(3))
    return re.fullmatch(r"label group num\w+s", headings) is not None


def _read(file: InputFile) -> Table:
    cells = file.cells
    head = file.cells.head
    if len(head) < 2 or head.used[0] < 4:
        raise head.error(0, None, "the shared file holds no counts. It may be truncated.")
    label, others = head.cell(1, 0), set[str]()

    def has_first_label(grid: Grid) -> np.ndarray:
        """Keep a row of another label only if it is the stump of a cut file, which is then reported."""
        labels = grid.column(0)
        others.update(labels)
        return (np.array(labels, dtype=object) == label) | (grid.used < 4)

    cells.keep = has_first_label
    header = Header(head.row(0), head[1:], head[:1])
    roles = Roles(NameColumns(1), [], list(range(3, len(header.names))))
    table = read_wide(cells, header, roles, file.request, samples_in_rows=True)
    if others := others - {label}:
        logger.warning(
            "%s: read the OTUs of label %r, as mothur would, and not %s.", file.label, label, listing(sorted(others))
        )
    if file.request.taxonomy is None and (source := _own_taxonomy(file.source, label)) is not None:
        lineages = sheet_of(source, file.request.encoding)
        if lineages.match(table.var.index.tolist(), loosely=False) is not None:
            logger.info("%s: joined the taxonomy in %s.", file.label, source.name)
            table = replace(table, var=with_taxonomy(table.var, lineages))
    return replace(table, orientation="took the rows for samples, as mothur has them")


def _own_taxonomy(shared: Source, label: str) -> Source | None:
    """classify.otu calls its result after the shared file and the label."""
    stem = shared.name.removesuffix(".shared")
    names = (f"{stem}.{label}.cons.taxonomy", f"{stem}.cons.taxonomy")
    return next(iter(neighbours(shared, lambda name: name in names, ".")), None)


MOTHUR = FileFormat("mothur's shared file", _recognises, _read, ("round_estimates", "sheet"))
