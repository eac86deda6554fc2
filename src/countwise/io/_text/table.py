"""Read a text or Excel count table of any layout."""

from __future__ import annotations

import logging
from collections.abc import Collection
from dataclasses import replace
from typing import Literal, TypeAlias

from .._table import Table
from . import words
from .cells import Cells
from .header import Among, Header, find_header
from .long import read_long
from .wide import read_wide

logger = logging.getLogger("countwise")

Samples: TypeAlias = Literal["auto", "columns", "rows"]


def read_table(cells: Cells, among: Among, samples: Samples, annotations: Collection[str] = ()) -> Table:
    """Find the layout and read the table. A lone column of counts with no name of its own is called ``""``."""
    header = find_header(cells.head, among)
    if header.names[0] == "anchor" and any(name.startswith("effect_size") for name in header.names[:50]):
        raise header.error(
            0, "these are SPLASH's scores, not counts. Run it with --dump_sample_anchor_target_count_txt."
        )
    if not annotations and (table := read_long(cells, header, among)) is not None:
        return table

    def read(*, in_rows: bool, listed: Collection[str] = ()) -> Table:
        return read_wide(cells, header, samples_in_rows=in_rows, listed=listed, annotations=annotations)

    if samples == "rows":
        return read(in_rows=True)
    in_header = among(header.names[1:])
    listed = {*in_header, *among(header.names)}
    if samples == "columns" or header.row is None:
        return _unnamed_if_lone(read(in_rows=False, listed=listed))
    in_rows = among(header.body.column(0))
    if in_rows and len(in_rows) == len(in_header):
        raise header.error(0, "the sample sheet names as many rows as columns. Pass samples='columns' or 'rows'.")
    if len(in_rows) <= len(in_header):
        table = read(in_rows=False, listed=listed)
        if in_header or not among(table.var.index.tolist()):
            _log_choice(header, table, "columns", by_sheet=bool(in_header))
            return _unnamed_if_lone(table)
    table = read(in_rows=True)
    _log_choice(header, table, "rows", by_sheet=True)
    return table


def _log_choice(header: Header, table: Table, choice: str, *, by_sheet: bool) -> None:
    reason = "as the sample sheet shows" if by_sheet else "by default (pass samples='rows' if they are features)"
    doubtful = not by_sheet and words.heads_samples(header.names[0])
    message = "%s: took the %s for samples, %s: %d samples x %d features."
    logger.log(
        logging.WARNING if doubtful else logging.INFO, message, header.body.label, choice, reason, *table.counts.shape
    )


def _unnamed_if_lone(table: Table) -> Table:
    if len(table.obs) == 1 and len(name := table.obs.index[0]) > 1 and words.heads_counts(name):
        return replace(table, obs=table.obs.set_axis([""]))
    return table
