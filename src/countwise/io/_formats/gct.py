"""GCT 1.3, whose second line says how many columns and rows hold annotations. GCT 1.2 is an ordinary table."""

from __future__ import annotations

import logging
from dataclasses import replace

from .._layout.columns import NameColumns
from .._layout.header import Header
from .._layout.roles import Roles
from .._layout.table import Table, annotation_frame
from .._layout.wide import read_wide
from .._parsing.grid import COUNT
from .base import FileFormat, InputFile
from .tables import unnamed_if_lone

logger = logging.getLogger("countwise")

#: What cmapR and Morpheus write for a missing annotation.
_MISSING = ("na", "NA", "-666")


def _read(file: InputFile) -> Table:
    cells = file.cells
    head = file.cells.head
    kinds, sizes = head[1:2].numbers(range(4))
    if len(head) < 4 or (kinds != COUNT).any():
        raise head.error(min(len(head) - 1, 1), None, "GCT 1.3 needs four sizes on its second line, a header and rows.")
    n_features, n_samples, n_var, n_obs = sizes[0].tolist()
    names = head.row(2)
    if len(names) != 1 + n_var + n_samples or not n_samples:
        problem = (
            f"{len(names)} headings, but line {head.lines[1]} declares {n_var} annotations and {n_samples} samples."
        )
        raise head.error(2, None, problem)
    if 3 + n_obs >= len(head):
        raise head.error(1, 3, f"no counts follow {n_obs} rows of annotations. The file may be truncated.")
    described = head[3 : 3 + n_obs]
    counts = range(1 + n_var, len(names))
    header = Header(names, head[3 + n_obs :], head[2:3])
    roles = Roles(NameColumns(0), list(range(1, 1 + n_var)), list(counts))
    table = read_wide(cells, header, roles, file.request)
    if (n_read := len(table.var)) != n_features:
        logger.warning(
            "%s declares %d features and has %d: check that it was not cut short.", file.label, n_features, n_read
        )
    rows = [described.row(row) + [""] * len(names) for row in range(n_obs)]
    columns = [(row[0] or "annotation", ["" if row[k] in _MISSING else row[k] for k in counts]) for row in rows]
    obs = annotation_frame(columns, table.obs.index.tolist(), file.label)
    return unnamed_if_lone(replace(table, obs=obs, orientation="took the columns for samples, as GCT has them"))


GCT = FileFormat("GCT 1.3", lambda file: file.cells.head.row(0) == ["#1.3"], _read, ("round_estimates", "sheet"))
