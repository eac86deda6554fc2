"""A count table that no tool's layout describes: long or wide, with the samples on either side."""

from __future__ import annotations

import logging
from dataclasses import replace

import pandas as pd
from scipy import sparse

from ..._core.checks import listing
from .._layout import words
from .._layout.columns import Columns
from .._layout.header import find_header
from .._layout.long import find_long_columns, read_long
from .._layout.orientation import DEFAULT, AxisNames, Side, find_side, holds_cells, is_doubtful_shape
from .._layout.roles import Roles, assign_roles
from .._layout.table import Table, annotation_frame, names_index, narrowed
from .._layout.wide import read_wide
from .base import FileFormat, InputFile

logger = logging.getLogger("countwise")


def _read(file: InputFile) -> Table:
    """Find the layout and read the table. A lone column of counts with no name of its own is called ``""``."""
    cells, request = file.cells, file.request
    header = find_header(cells.head, request.among)
    if request.metadata is not None:
        request = replace(request, metadata=request.metadata.facing([*header.names[1:], *header.body.column(0)]))
    if (columns := find_long_columns(cells, header, request)) is not None:
        return replace(read_long(cells, header, columns, request), format=cells.kind)
    axes = AxisNames(header, request)
    side = find_side(axes)
    if request.samples == "auto" and not request.column:
        _refuse_a_sample_sheet(axes)
    listed = set() if side.in_rows else {*request.among(header.names[1:]), *request.among(header.names)}
    roles = assign_roles(Columns(header, request, side.in_rows, listed))
    table = read_wide(cells, header, roles, request, samples_in_rows=side.in_rows)
    unmatched = request.samples == "auto" and header.row is not None and not any(axes.listed)
    if unmatched and not side.in_rows and request.among(table.var.index.tolist()):  # Its samples come after the head.
        side = Side(True, "as the sample sheet shows")
        table = _transposed(table, roles, Columns(header, request, of_samples=True))
    elif not side.in_rows:
        table = unnamed_if_lone(table if roles.measures is None else roles.measures.choose(table, header, request))
    if not side.sure or (side is DEFAULT and is_doubtful_shape(*table.counts.shape)):
        logger.warning(
            "%s: check the orientation. Its %s %s are read as samples, %s. If they are features, pass samples=%r.",
            cells.label,
            f"{len(table.obs):,}",
            side.name,
            side.reason,
            "columns" if side.in_rows else "rows",
        )
    is_list_of_taxa = len(table.obs) == 1 and axes.sure_kinds[1] is words.LINEAGES
    return replace(
        table,
        format=cells.kind,
        orientation=f"took the {side.name} for samples, {side.reason}",
        of_cells=holds_cells(axes, side),
        is_partial=is_list_of_taxa,
    )


def _transposed(table: Table, as_read: Roles, columns: Columns) -> Table:
    """Take the rows for samples after all. Then ``GC`` is a gene and no annotation, and ``batch`` the reverse."""
    roles = assign_roles(columns)
    annotations = dict(zip(as_read.annotations, (table.var[key] for key in table.var), strict=False))
    whole = {
        k: values.to_numpy() for k, values in annotations.items() if values.dtype.kind == "i" and values.min() >= 0
    }
    places = {k: place for place, k in enumerate([*as_read.counts, *whole])}
    is_read = places.keys() >= set(roles.counts) and places.keys() | annotations.keys() >= set(roles.annotations)
    if not is_read or as_read.naming != roles.naming or not table.var.index.is_unique:
        raise columns.header.error(0, "the sample sheet names rows far down in this table. Pass samples='rows'.")
    numbers = sparse.vstack([table.counts, *map(sparse.csr_matrix, map(narrowed, whole.values()))], format="csr")
    of_rows = [
        (
            columns.names[k] or f"column_{k + 1}",
            annotations[k].array if k in annotations else numbers[places[k]].toarray()[0],
        )
        for k in roles.annotations
    ]
    obs = annotation_frame(of_rows, table.var.index.tolist(), columns.body.label)
    var = pd.DataFrame(index=names_index(columns.names[k] for k in roles.counts))
    return Table(numbers[[places[k] for k in roles.counts]].T.tocsr(), obs, var)


def unnamed_if_lone(table: Table) -> Table:
    """Drop the name of a lone sample if it says only that these are counts."""
    if len(table.obs) == 1 and len(name := table.obs.index[0]) > 1 and words.heads_counts(name):
        return replace(table, obs=table.obs.set_axis(names_index([""])))
    return table


def _refuse_a_sample_sheet(axes: AxisNames) -> None:
    """Know a sheet by headings such as ``condition``, and by at least as many columns of words as of numbers."""
    header = axes.header
    top, left = axes.likely_kinds
    if len(header.names) > 200 or any(kind is not None and kind.of == "features" for kind in (top, left)):
        return
    is_text = Columns(header, axes.request, of_samples=True).is_text
    texts = [name for name, holds_words in zip(header.names[1:], is_text[1:], strict=True) if holds_words]
    numbers = [name for name in header.names[1:] if name not in texts]
    n_usual = sum(map(words.describes_samples, texts))
    names_samples = left is not None or words.heads_samples(axes.corner)
    if words.heads_features(axes.corner) or any(map(words.heads_counts, numbers)) or any(axes.listed):
        return
    if (
        n_usual >= (1 if names_samples else 2)
        and len(texts) >= len(numbers)
        and not any(map(words.is_numbered, numbers))
    ):
        raise header.no_counts(
            f"this is a sample sheet, which holds no counts: its columns are {listing(header.names[1:], 6)}. Pass it "
            "as metadata= with the count table.",
        )


TABLE = FileFormat(
    "a table", lambda _: True, _read, ("samples", "annotations", "column", "strand", "round_estimates", "sheet")
)
