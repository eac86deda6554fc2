"""Recognise the layouts of a dump."""

from __future__ import annotations

import re
from dataclasses import dataclass

from .._text import words
from .._text.cells import Cells
from .._text.grid import Grid

_BASES = re.compile("[ACGTN]+", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\d[\d.,eE+-]*")
_LAYOUTS = {
    3: ("count", "sequence", "sample"),
    4: ("sample", "anchor", "target", "count"),
    5: ("sample", "barcode", "anchor", "target", "count"),
}


@dataclass(frozen=True)
class Layout:
    """What each column of a dump holds, and the line on which its rows start."""

    columns: list[str]
    first_line: int


def find_layout(head: Grid, *, sure: bool) -> Layout | None:
    """Recognise a dump. Unless ``sure`` that it is one, a header must name anchors, and sequences must be long."""
    above: list[str] = []
    for row in range(min(len(head), 20)):
        cells = head.row(row) if head.used[row] < 20 else []
        names = [_role(cell) for cell in cells]
        if {"sample", "anchor", "target", "count"} <= set(names):
            return Layout(names, int(head.lines[row]) + 1)
        if (columns := _LAYOUTS.get(len(cells))) is not None:
            found = dict(zip(columns, cells, strict=True))
            sequence = found.get("sequence") or found.get("anchor", "") + found.get("target", "")
            if _NUMBER.fullmatch(found["count"]) and _BASES.fullmatch(sequence):
                headed = len(above) == len(cells)
                if not sure and (not any("anchor" in cell.lower() for cell in above) if headed else len(sequence) < 4):
                    return None
                if not sure and len(cells) == 3 and not headed and head.separator != " " and len(sequence) < 32:
                    return None
                # A faulty first row must not pass for a header.
                faulty = headed and any(_NUMBER.fullmatch(cell) or _is_sequence(cell) for cell in above)
                return Layout(list(columns), int(head.lines[row - faulty]))
        if any(map(_is_sequence, above)) or any(map(_NUMBER.fullmatch, above[2:])):
            break
        above = [] if head.commented[row] else cells
    return None


def is_dump(cells: Cells) -> bool:
    """Say whether a table of unknown kind is a dump."""
    return find_layout(cells.head, sure=False) is not None


def _is_sequence(cell: str) -> bool:
    return len(cell) > 3 and bool(_BASES.fullmatch(cell))


def _role(heading: str) -> str:
    word = words.plain(heading)
    if word in ("barcode", "cellbarcode", "cbc"):
        return "barcode"
    return "sample" if words.heads_samples(heading) else "count" if words.heads_counts(heading) else word
